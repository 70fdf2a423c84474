"""A model, its stepper and its receivers."""

import copy
import dataclasses
import math
import os
import warnings
import weakref
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from fem_biotjkd.advice.accuracy import accuracy_problems
from fem_biotjkd.advice.assessment import Assessment
from fem_biotjkd.advice.edges import growth_cause, warn_of_old_edges
from fem_biotjkd.advice.placement import point_receivers, point_sources
from fem_biotjkd.advice.steppers import explicit_gain
from fem_biotjkd.advice.summary import summarise
from fem_biotjkd.checkpoint import container
from fem_biotjkd.checkpoint.fingerprints import differences, fingerprint
from fem_biotjkd.errors import BiotJKDWarning, InputError
from fem_biotjkd.formulation.evaluation import FieldEvaluator, field_size, interpolate_initial
from fem_biotjkd.formulation.layer import GRADES
from fem_biotjkd.formulation.model import EDGES, Model
from fem_biotjkd.inputs.receivers import AnyReceiver
from fem_biotjkd.inputs.sources import Source
from fem_biotjkd.mesh.creation import without_optimiser
from fem_biotjkd.output import resampling
from fem_biotjkd.output.geometry import Geometry
from fem_biotjkd.output.map_request import MapRequest
from fem_biotjkd.output.maps import PressureMap, find_stored
from fem_biotjkd.output.marks import Scene
from fem_biotjkd.output.model_picture import plot_model
from fem_biotjkd.output.recorder import Recorder
from fem_biotjkd.output.series import FieldSeries, Write
from fem_biotjkd.output.traces import Traces
from fem_biotjkd.parallel import collective_errors
from fem_biotjkd.stepping.creation import create_stepper
from fem_biotjkd.stepping.dispersion import lookahead, unwarp_traces
from fem_biotjkd.stepping.growth import STEPS_BETWEEN_CHECKS, GrowthGuard
from fem_biotjkd.stepping.layer_trial import choose_grades
from fem_biotjkd.stepping.options import Options
from fem_biotjkd.stepping.plan import StepPlan, check_time, default_stepper, plan_steps
from fem_biotjkd.stepping.protocol import StateBlock, Stepper
from fem_biotjkd.stepping.small_cells import Filter
from fem_biotjkd.wavelets import spectrum

Callback = Callable[["Simulation"], bool | None]

_GAIN_TO_TELL = 2.0
_MOST_RETUNING = 2.0  # How far the peak of other sources may lie from the model's frequency, as a factor.


class Simulation:
    """A model in time, from rest at time 0. Creating one and all its methods are collective.

    It warns of whatever `biotjkd check` would. Printing it gives the same summary, and any rank may do
    that alone.

    Args:
        model: The problem.
        end: The time in s over which the step must stay accurate, and the default of `advance`.
        step: In s. By default the longest that is stable and accurate; `plan` says which set it.
        stepper: "explicit", the default on hexahedra, or a PETSc TS type; "cn" is the default on
            tetrahedra. "fastest" takes whichever of those two is predicted to be so.
        precision: "double", or with the explicit stepper "single".
        receivers: Sampled at every step.
        trace_interval: The time in s between the rows of `traces`; by default a step. What it would alias
            is filtered out.
        correct_dispersion: Step near the stability limit and remove leapfrog's time dispersion from
            the traces. The fields themselves are then not physical, so initial fields, `field` and
            callbacks are refused, and `add_snapshots` gives the physical ones. It applies to 100 or more
            explicit steps driven by wavelets alone.
        accuracy: The misfit to aim for, such as 0.01. It sets the automatic step, and a predicted misfit
            above it draws a warning. By default that is 2%.
        terms: For an implicit stepper: a function of the `WeakForm` that returns `Terms` to add to it.
        options_prefix: Of the TS and its solvers in PETSc's options.
        petsc_options: Further options, without the prefix. `ts_type`, `ts_time_step` and `ts_max_time`
            replace `stepper`, `step` and `end`.

    Attributes:
        plan: The stepper and step in use.
        model: The problem; a copy of it if the stepper lumps its tetrahedra, or if a face of its absorbing
            layer needed another grade.
        receivers: As they were given.
        geometry: Where the `sources` and, by name, the `receivers` lie, in m.
    """

    def __init__(
        self,
        model: Model,
        *,
        end: float,
        step: float | None = None,
        stepper: str | None = None,
        precision: str = "double",
        receivers: Sequence[AnyReceiver] = (),
        trace_interval: float | None = None,
        correct_dispersion: bool = False,
        accuracy: float | None = None,
        terms: Callable | None = None,
        options_prefix: str = "",
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._terms, self._prefix, self._options = terms, options_prefix, dict(petsc_options or {})
        options = Options(options_prefix, petsc_options)
        stepper, end = options.get("ts_type") or stepper, options.positive("ts_max_time") or end
        step = options.positive("ts_time_step") or options.positive("ts_dt") or step
        self.end, self.precision, self._interval = end, precision, trace_interval
        if precision not in ("double", "single"):
            raise InputError(f'precision = {precision!r}: use "double" or "single"')
        if problems := accuracy_problems(accuracy):
            raise InputError(f"accuracy = {accuracy!r}: {problems[0]}")
        check_time("end", end)
        if trace_interval is not None and (problems := resampling.interval_problems(trace_interval, end)):
            raise InputError(f"trace_interval = {trace_interval!r}: {problems[0]}")
        self._accuracy = accuracy
        self._plan_steps = partial(
            plan_steps, end=end, step=step, correct_dispersion=correct_dispersion, accuracy=accuracy
        )
        self._is_stepper_named, self._gain_missed = stepper not in (None, "", "fastest"), 0.0
        if not self._is_stepper_named:
            is_free = step is None and terms is None
            gain = explicit_gain(model, end, correct_dispersion) if is_free else 0.0
            is_explicit = stepper == "fastest" and (gain > 1 or precision == "single")
            stepper = "explicit" if is_explicit else default_stepper(model.grid.cell)
            self._gain_missed = 0.0 if stepper == "explicit" else gain
        self._set_up(model, receivers, str(stepper))

    def _set_up(
        self, model: Model, receivers: Sequence[AnyReceiver], stepper: str, known: StepPlan | None = None
    ) -> None:
        """All that depends on the sources and receivers.

        Args:
            known: The plan, if the model has been through this with other sources.
        """
        self.model = model = model.for_stepper(stepper)
        end, precision = self.end, self.precision
        weak = weakref.proxy(self)  # So that a shot's fields are freed as soon as it is dropped.
        self._fields = FieldEvaluator(model.grid, model.medium, lambda *of: weak.stepper.cell_values(*of))
        self.receivers, self.recorder = receivers, Recorder(model, receivers, self._fields)
        self.assessment = Assessment(model, receivers, end, self._accuracy)
        self.plan: StepPlan = self._plan_steps(
            model, stepper=stepper, predicted=self.assessment.accurate_step, known=known
        )
        if self.plan.stepper == "explicit" and self._terms is not None:
            raise InputError('added terms need an implicit stepper, such as stepper = "cn"')
        if self.plan.stepper != "explicit" and precision == "single":
            raise InputError(f'precision = "single" needs the explicit stepper, not {self.plan.stepper!r}')
        self._callbacks: list[Callback] = []
        self._is_from_rest = True
        self._maps: list[PressureMap] = []
        self._series = FieldSeries(end)
        if model.edges == EDGES and known is None:
            self.model = model.with_grades(choose_grades(model, end))
        self._guard = self._create_guard()
        self.assessment.judge_edges(self.model)
        self.assessment.judge_filter(self.plan)
        self.geometry = Geometry(
            tuple(tuple(at.tolist()) for *_, at in point_sources(model)),
            {one.name: tuple(at.tolist()) for one, at in point_receivers(model, receivers)},
        )
        for doubt in self._doubts():
            warnings.warn(doubt, BiotJKDWarning, stacklevel=3)

    def _doubts(self) -> list[str]:
        doubts = self.assessment.doubts(self.plan, self.precision)
        if self._gain_missed >= _GAIN_TO_TELL:
            times = f"{float(f'{self._gain_missed:.2g}'):g}"
            doubts.append(
                f'stepper = "explicit" should be {times} times as fast as the default; give it, or "cn"'
            )
        if self._interval is not None:
            lost = resampling.interval_doubts(self.model.wavelets, self._interval, self.plan.step, self.end)
            doubts += [f"trace_interval = {self._interval:g}: {doubt}" for doubt in lost]
        return doubts

    def with_sources(
        self, sources: Sequence[Source], receivers: Sequence[AnyReceiver] | None = None
    ) -> "Simulation":
        """Another shot: a new simulation at rest, with other sources and perhaps other receivers.

        It shares this one's mesh, materials, fits, boundaries, layers and stability limit, and has no
        callbacks, snapshots or maps. Those shared parts stay tuned to this model's frequency, so it warns if
        the new wavelets peak far from that.
        """
        model = self.model.with_sources(sources)
        peaks = [spectrum(one, model.duration or self.end).peak for one in model.wavelets]
        if peaks and model.frequency:
            peak = math.exp(np.log(peaks).mean())
            if not 1 / _MOST_RETUNING <= peak / model.frequency <= _MOST_RETUNING:
                doubt = (
                    f"the sources peak at {peak:.3g} Hz, and the model is tuned to {model.frequency:.3g} Hz"
                )
                warnings.warn(f"{doubt}; build a new Model for them", BiotJKDWarning, stacklevel=2)
        shot = copy.copy(self)
        shot.__dict__.pop("stepper", None)
        shot._set_up(model, self.receivers if receivers is None else receivers, self.plan.stepper, self.plan)
        return shot

    def plot(self, path: str | os.PathLike[str], *, title: str = "") -> None:
        """Save three sections through the model, with its materials, boundaries, sources and receivers."""
        plot_model(path, Scene(self.model, self.geometry, self.receivers), title)

    def __str__(self) -> str:
        lines = [f"Warning    {doubt}" for doubt in self._doubts()]
        return "\n".join([summarise(self.assessment, self.plan, self.precision), *lines])

    @property
    def predicted_misfit(self) -> float | None:
        """The relative L2 misfit that the worst receiver is expected to have, if one is predicted."""
        verdict = self.assessment.verdict(self.plan, self.precision)
        return verdict.worst.misfit if verdict else None

    def _create_guard(self) -> GrowthGuard:
        model = self.model
        is_known = not model.field_loads and self._terms is None  # A user's own may add energy at any time.
        return GrowthGuard(growth_cause(model, self.plan), model.wavelets if is_known else None)

    @cached_property
    def stepper(self) -> Stepper:
        """The stepper. It is built, and its memory taken, on first use."""
        return create_stepper(
            self.model, self.plan, self.end, self.precision, self._terms, self._prefix, self._options
        )

    @property
    def ts(self) -> PETSc.TS:
        """The stepper's TS."""
        return self.stepper.ts

    @property
    def time(self) -> float:
        """The time of the fields, in s."""
        return self.stepper.time

    @property
    def steps_taken(self) -> int:
        """Steps since time 0."""
        return self.stepper.steps_taken

    @property
    def _has_stepped(self) -> bool:
        """Unlike `steps_taken`, it does not build the stepper."""
        return "stepper" in vars(self) and self.steps_taken > 0

    def _require_physical_fields(self, what: str) -> None:
        if self.plan.corrected:
            raise InputError(f"{what} needs physical fields; set correct_dispersion to False")

    def set_initial(
        self, *, u: Any = None, v: Any = None, p: Any = None, q: Any = None, theta: Any = None
    ) -> None:
        """Set fields at time 0, in the units and axes of `field`; the others are zero.

        Each is a Function or UFL expression, a constant, or a function of points of shape (3, n)
        that returns shape (components, n).
        """
        self._require_physical_fields("an initial field")
        if self.steps_taken:
            raise InputError("initial fields must be set before the first step")
        given = {"u": u, "v": v, "p": p, "q": q, "theta": theta}
        at_nodes = partial(interpolate_initial, self.model.grid, self.model.medium)
        fields = {name: at_nodes(name, one) for name, one in given.items() if one is not None}
        self.stepper.set_initial(fields)
        self._is_from_rest, self.assessment.arrivals[:] = False, 0.0
        self._fields.update_followed()

    def add_callback(self, callback: Callback) -> None:
        """Call `callback(simulation)` after every step. True, on any rank, ends the current `advance`."""
        self._require_physical_fields("a callback")
        self._callbacks.append(callback)

    def add_snapshots(self, interval: float, fields: Sequence[str], write: Write) -> None:
        """Call `write(time, functions)` with physical fields at each multiple of `interval` in s.

        With `correct_dispersion` they are those of exactly that time, and come a few steps after it.
        Otherwise they are those of the first step at or after it.

        Args:
            fields: Names, as for `field`.
            write: Such as `SnapshotWriter.write`. It gets a Function for each name, which later calls reuse.
        """
        check_time("interval", interval)
        if isinstance(fields, str) or not fields or not callable(write):
            raise InputError(
                'snapshots: give a list of fields such as ["v", "p"], and a function to write them'
            )
        for name in fields:
            field_size(self.model.medium, name)
        self.assessment.expect_snapshots(self.plan, self.precision, interval, fields)
        self._series.add(interval, fields, write)

    def add_map(
        self,
        *,
        axis: str | None = None,
        position: float | None = None,
        min: Sequence[float] | None = None,
        max: Sequence[float] | None = None,
        spacing: float | None = None,
        frequencies: Sequence[float] = (),
        peak: bool = True,
    ) -> PressureMap:
        """Gather the rms and peak pressure, and its complex amplitude, on a lattice of points from time 0 on.

        Args:
            axis, position: The normal of a plane, and its coordinate in m; by default the middle. Without
                an axis the lattice fills a volume.
            min, max: Corners in m that bound the lattice; by default those of the mesh.
            spacing: Of the points, in m. By default it follows the mesh's nodes.
            frequencies: Those of the amplitudes, in Hz.
            peak: Whether to gather the peak, which `correct_dispersion` does not allow.

        Returns:
            An object whose `result()` gives the maps so far, and whose `write(path, picture)` saves them.
        """
        request = MapRequest(
            axis=axis,
            position=position,
            min=min,
            max=max,
            spacing=spacing,
            frequencies=frequencies,
            peak=peak,
        )
        if request.peak:
            self._require_physical_fields("a map with peak = True")
        if self._has_stepped:
            raise InputError("a map must be added before the first step, and before a resume")
        pressures = partial(self._fields.cell_values, "p")
        scene = Scene(self.model, self.geometry, self.receivers)
        self._maps.append(PressureMap(scene, request, self.plan, self.end, pressures))
        return self._maps[-1]

    def advance(
        self, time: float | None = None, monitor: Callback | None = None, *, agreed: bool = False
    ) -> None:
        """Step to `time` in s, by default to `end`. Fixed steps pass it by less than one step.

        Args:
            monitor: As a callback, for this call alone, and allowed with `correct_dispersion`.
            agreed: Whether the monitor answers alike on all ranks. They then need not ask each other.

        Raises:
            RunError: A field is not finite, the energy grows after the sources have ended, or a
                solver failed.
        """
        time = self.end if time is None else time
        if self.plan.corrected:
            if time > self.end:
                fix = "with correct_dispersion, give a later end"
                raise InputError(f"time = {time:g} is after end = {self.end:g}; {fix}")
            time = self.plan.steps(time) * self.plan.step
        stepper, callbacks = self.stepper, [*self._callbacks, *filter(None, [monitor])]
        must_ask = bool(self._callbacks) or not (monitor is None or agreed)
        self._start_record()
        self._series.start(self.model, self.plan, stepper)

        def check_energy() -> None:
            self._guard.check(stepper.energy(), stepper.steps_taken, stepper.time, max(time, self.end))

        def after_step() -> bool:
            self.recorder.sample(stepper.time)
            for one in self._maps:
                one.add(stepper.time)
            if stepper.steps_taken % STEPS_BETWEEN_CHECKS == 0 or stepper.steps_taken == 1:
                check_energy()
            self._series.after_step()
            if must_ask:
                stepper.require_finite()
            if callbacks:
                self._fields.update_followed()
            stops = [isinstance(stop := call(self), bool | np.bool_) and stop for call in callbacks]
            return self.model.comm.allreduce(any(stops), op=MPI.LOR) if must_ask else any(stops)

        stepper.advance(time, after_step)
        self._fields.update_followed()
        if stepper.time >= self.end * (1 - 1e-9):
            check_energy()

    def _start_record(self) -> None:
        if not self.steps_taken:
            self.recorder.restore(np.empty(0), np.empty((0, len(self.recorder.columns))))
            self.recorder.sample(self.time)
            for one in self._maps:
                one.start()

    def field(self, name: str, *, follow: bool = True) -> fem.Function:
        """A field at `time`, in SI units and mesh axes. Each name has one Function.

        Args:
            name: "u", "v" or "p", which are continuous; or "q", "velocity" (v in a solid, q in a
                fluid), "pressure" (p with its jumps across films and skins),
                "stress" (total; 11, 22, 33, 23, 13, 12) or "theta" (component 3 k + j for pole
                k along principal axis j), which are not. A field is zero where the medium lacks it.
            follow: Whether to bring it up to date before each callback and after each `advance`.
        """
        self._require_physical_fields("a field")
        self.stepper  # noqa: B018  Built on every rank, also one with no cell to read.
        function = self._fields.function(name)
        if follow:
            self._fields.followed[name] = None
        return function

    def energy(self) -> float:
        """The discrete energy of the whole mesh, in J."""
        return self.stepper.energy()

    def traces(self, *, everywhere: bool = True) -> Traces:
        """The receivers' samples so far, on every rank; unless `everywhere`, only rank 0 gets any rows."""
        self._start_record()
        times, rows = self.recorder.collect()
        comm, columns = self.model.comm, self.recorder.columns

        def finished() -> Traces:
            # Several ranks may take a few steps after one that failed.
            values = rows[: np.argmin([*np.isfinite(rows).all(axis=1), False])]
            if self.plan.corrected:
                averaged = np.isin(self.recorder.fields, ("u", "p", "stress"))
                valid = sum(step + lookahead(step) < len(values) for step in range(len(values)))
                values = unwarp_traces(values, averaged)[:valid]
            values = self.recorder.with_prescribed(times, values)
            return self._at_interval(Traces(times[: len(values)], columns, values, self.geometry))

        with collective_errors(comm):
            traces = (
                finished()
                if comm.rank == 0
                else Traces(np.empty(0), columns, np.empty((0, len(columns))), self.geometry)
            )
        return pkl5.Intracomm(comm).bcast(traces) if everywhere else traces  # A plain pickle ends at 2 GiB.

    def _at_interval(self, traces: Traces) -> Traces:
        if self._interval is None:
            return traces
        model, plan = self.model, self.plan
        is_known = model.wavelets and self._is_from_rest and not model.field_loads and self._terms is None
        filtered = not is_known or resampling.would_alias(model.wavelets, self._interval, plan.step, self.end)
        # The last step may pass the end, and the number of rows should not depend on it.
        is_at_end = plan.corrected or traces.time[-2:][0] < self.end
        return resampling.resample(
            traces, self._interval, self.end if is_at_end else math.inf, filtered=filtered
        )

    def _settings(self) -> dict[str, Any]:
        """What a checkpoint's state depends on, besides the model."""
        return {"stepper": self.plan.stepper, "precision": self.precision}

    def identity(self) -> dict[str, Any]:
        """JSON values from which `changes_since` tells whether another run has the same physics."""
        time = self.time if self._has_stepped else 0.0
        model, receivers = fingerprint(self.model, time), self.recorder.description
        return {"settings": self._settings(), "time": time, "model": model, "receivers": receivers}

    def changes_since(self, identity: Mapping[str, Any]) -> list[str]:
        """The parts that differ from those of an `identity`, or of a checkpoint's header."""
        changed = differences(identity["model"], fingerprint(self.model, identity["time"]))
        changed += [name for name, value in self._settings().items() if identity["settings"][name] != value]
        return changed + ["receivers"] * (identity["receivers"] != self.recorder.description)

    def write_checkpoint(self, path: str | os.PathLike[str], extra: Mapping[str, Any] | None = None) -> None:
        """Save the state and the traces in one file, atomically, with any JSON values of your own."""
        self._start_record()
        times, rows = self.recorder.collect()
        maps = [one.state() for one in self._maps]
        header = {
            **self.identity(),
            "step": self.plan.step,
            "corrected": self.plan.corrected,
            "small_cells": self.plan.small_cells and dataclasses.asdict(self.plan.small_cells),
            "stepper": self.stepper.state_header(),
            "edges": self.model.edges,
            "layer": [grade.name for grade in self.model.layer.grades] if self.model.layer else [],
            "guard": self._guard.record,
            "from_rest": self._is_from_rest,
            "maps": [described for described, _ in maps],
            "sums": self._series.header(),
            "extra": dict(extra or {}),
        }
        arrays = {"times": times, "samples": rows} | {f"map{i}": sums for i, (_, sums) in enumerate(maps)}
        container.write_checkpoint(path, self.model.mesh, self._state_blocks(), header, arrays)

    def _state_blocks(self) -> dict[str, StateBlock]:
        return self.stepper.state_blocks() | self._series.state_blocks()

    def _adopt_discretisation(self, header: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
        """Take the checkpoint's stepper if none was named, and a script's mesh as the checkpoint has it."""
        model, changed = self.model, self.changes_since(header)
        stepper = self.plan.stepper if self._is_stepper_named else header["settings"]["stepper"]
        if "mesh" in changed and (data := without_optimiser(model.mesh)) is not None:
            is_bound = bool(model.field_loads or self._terms) or any(
                one.material.cell_count is not None and not model.grids.lines.get(one.name)
                for one in model.regions
            )
            fix = "add Mesh.OptimizeNetgen = 0; to its script"
            if is_bound:
                raise InputError(
                    f"{path}: was written with a different mesh; if it is from release 0.1, {fix}"
                )
            with warnings.catch_warnings(action="ignore", category=BiotJKDWarning):
                plain = model.on_mesh(data)
            if "mesh" not in differences(header["model"], fingerprint(plain, header["time"])):
                model, doubt = (
                    plain,
                    f"{path}: was written before Netgen improved the mesh, so `model` now has the old one",
                )
                warnings.warn(f"{doubt}; to read that at once, {fix}", BiotJKDWarning, stacklevel=3)
        if (model is not self.model or stepper != self.plan.stepper) and not self._maps:
            kept, self._gain_missed = (self._callbacks, self._series), 0.0
            self.__dict__.pop("stepper", None)
            self._set_up(model, self.receivers, stepper)
            self._callbacks, self._series = kept

    def resume(self, path: str | os.PathLike[str]) -> dict[str, Any]:
        """Go on from a checkpoint, with its step, on any number of ranks. Returns its `extra`.

        If no stepper was named, the checkpoint's is taken.

        Raises:
            InputError: The file is damaged, or comes from other physics, receivers or settings.
        """
        header, arrays = container.read_checkpoint_header(path, self.model.comm)
        self._adopt_discretisation(header, path)
        places = [find_stored(one, header.get("maps", [])) for one in self._maps]
        changed = self.changes_since(header) + ["maps"] * (None in places)
        changed += ["step"] * (self.plan.reason == "given" and self.plan.step != header["step"])
        changed += ["correct_dispersion"] * (header["corrected"] and not self.plan.corrected)
        if changed:
            fix = "undo that, or start a new run"
            raise InputError(f"{path}: was written with different {', '.join(changed)}; {fix}")
        small_cells = Filter(**header["small_cells"]) if header.get("small_cells") else None
        stored = {"step": header["step"], "corrected": header["corrected"], "small_cells": small_cells}
        if dataclasses.replace(self.plan, **stored) != self.plan:
            limit = max(self.plan.stability_limit, header["step"])  # It has been stepped with.
            self.plan = dataclasses.replace(self.plan, **stored, reason="checkpoint", stability_limit=limit)
            self.assessment.judge_filter(self.plan)
            self.__dict__.pop("stepper", None)
        # The state belongs to the skins and the layer that it was stepped with.
        model = self.model
        if header.get("edges", 1) != model.edges:
            warn_of_old_edges(model, path)
            model = model.with_edges(header.get("edges", 1))
            self._fields.medium = model.medium
            self.recorder = Recorder(model, self.receivers, self._fields)
        if header.get("layer"):
            model = model.with_grades([GRADES[name] for name in header["layer"]])
        if model is not self.model:
            self.model = model
            self.__dict__.pop("stepper", None)
        self._guard.record = header.get("guard", {})
        self._series.restore(header.get("sums", []), self.stepper)
        container.load_checkpoint(path, self.model.mesh, self._state_blocks())
        self.stepper.restore(header["stepper"])
        self.recorder.restore(arrays["times"], arrays["samples"])
        self._is_from_rest = header.get("from_rest", True)
        for one, place in zip(self._maps, places, strict=True):
            one.restore(header["maps"][place], arrays[f"map{place}"], self.plan, self.time)
        self._fields.update_followed()
        return header["extra"]
