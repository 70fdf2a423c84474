"""The implicit stepper: a stock `PETSc.TS` whose Jacobian is solved by elimination."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

import numpy as np

from fem_biotjkd.errors import BiotJKDError, InputError, RunError
from fem_biotjkd.formulation.forms import Terms, WeakForm
from fem_biotjkd.formulation.model import Model
from fem_biotjkd.stepping.implicit.adaptivity import StepControl
from fem_biotjkd.stepping.implicit.schemes import check_scheme
from fem_biotjkd.stepping.implicit.solver import TOLERANCE
from fem_biotjkd.stepping.implicit.state import State
from fem_biotjkd.stepping.implicit.system import MASS_SHIFT, System
from fem_biotjkd.stepping.options import Options
from fem_biotjkd.stepping.protocol import StateBlock
from fem_biotjkd.stepping.ts_loop import run_steps

_STATE_FORMAT = 1
_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM
_THETA_FAMILY = ("cn", "theta", "beuler")


class _Callbacks:
    """The TS's functions, and the context of both its Jacobian and that one's preconditioner."""

    def __init__(self, system: System) -> None:
        self._system, self._shift, self._factor = system, 1.0, 1.0

    def function(self, ts: PETSc.TS, time: float, y: PETSc.Vec, ydot: PETSc.Vec, out: PETSc.Vec) -> None:
        self._system.residual(time, y.array_r, ydot.array_r, out.array)

    def jacobian(self, ts: PETSc.TS, t: float, y: PETSc.Vec, ydot: PETSc.Vec, shift: float, *_: Any) -> None:
        self._shift, self._factor = shift, 1.0

    def scale(self, matrix: PETSc.Mat, factor: float) -> None:
        # DIRK gets the mass matrix by scaling down a shift of 1/ε per second, which is not always large.
        self._shift, self._factor = MASS_SHIFT, factor * self._shift / MASS_SHIFT

    def mult(self, matrix: PETSc.Mat, y: PETSc.Vec, out: PETSc.Vec) -> None:
        scaled = self._factor * y.array_r
        self._system.residual(None, scaled, self._shift * scaled, out.array)

    def apply(self, pc: PETSc.PC, right: PETSc.Vec, out: PETSc.Vec) -> None:
        self._system.set_shift(self._shift)
        self._system.solve(right.array_r, out.array)
        if self._factor != 1.0:
            out.scale(1 / self._factor)


class ImplicitStepper:
    """Steps a model with a stock implicit TS type. See `Stepper` for the methods. Creating one is collective.

    Args:
        step: In s. For an adaptive scheme, the first step.
        scheme: One of `SCHEMES`. The option `ts_type` replaces it.
        terms: Takes the model's `WeakForm` and gives `Terms` to add to it. Their Functions and
            Constants may change between steps.
        options_prefix: Of this stepper's options in PETSc's global database.
        petsc_options: Options without the prefix, which give way to those in the database. `ts_*` go
            to the TS, and `ksp_*` and `pc_*` to the solver for (v, p).

    Attributes:
        ts: The TS. Its solution holds every field, scaled to its energy.
        ksp: The solver for (v, p).
        adaptive: Whether the TS chooses its steps.
    """

    def __init__(
        self,
        model: Model,
        step: float,
        *,
        scheme: str = "cn",
        terms: Callable[[WeakForm], Terms] | None = None,
        options_prefix: str = "",
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._options = options = Options(options_prefix, petsc_options)
        with _option_errors():
            self.ts, self.adaptive = _create_ts(model, step, scheme, options)
            self._system = system = System(model, terms, options, 1 / self.step)
            self._state = State(system)
            # Before the TS has its vectors, so that assembly adds nothing to the peak of memory.
            theta = self.ts.getTheta() if self.ts.getType() in _THETA_FAMILY else 0.5
            system.set_shift(1 / (theta * self.step))
            self._connect(system)
        options.warn_of_unread()
        self.ksp = system.solver.ksp
        self._control = StepControl(self.ts, model.wavelets)

    def _connect(self, system: System) -> None:
        ts, callbacks, vector = self.ts, _Callbacks(system), self._state.vector
        jacobian = PETSc.Mat().createPython((vector.getSizes(),) * 2, callbacks, comm=vector.comm)
        jacobian.setUp()
        ts.setSolution(vector)
        ts.setIFunction(callbacks.function, vector.duplicate())
        ts.setIJacobian(callbacks.jacobian, jacobian)
        outer = ts.getSNES().getKSP()
        outer.setType("preonly" if system.is_exact else "fgmres")
        outer.setTolerances(rtol=TOLERANCE, max_it=500)
        outer.getPC().setType("python")
        outer.getPC().setPythonContext(callbacks)
        with self._options.applied():
            outer.setFromOptions()

    @property
    def time(self) -> float:
        return self.ts.getTime()

    @property
    def step(self) -> float:
        return self.ts.getTimeStep()

    @property
    def steps_taken(self) -> int:
        return self.ts.getStepNumber()

    def advance(self, end: float, after_step: Callable[[], bool | None]) -> None:
        check_scheme(self.ts.getType())

        def is_due() -> bool:
            return self.time < end - 1e-6 * min(self.step, end)

        run_steps(self.ts, is_due, lambda: self._take_step(end), after_step)
        with self._options.applied():
            self.ts.viewFromOptions("-ts_view")

    def _take_step(self, end: float) -> None:
        ts, where = self.ts, f"step {self.steps_taken + 1}, from {self.time:g} s"
        if self._system.refresh():
            ts.restartStep()
        try:
            if self.adaptive:
                self._control.take_step(end)
            else:
                ts.step()
                # Sums of steps drift from their multiples.
                count = round(self.time / self.step)
                if abs(self.time - count * self.step) < 1e-6 * self.step:
                    ts.setTime(count * self.step)
        except PETSc.Error as error:
            if isinstance(error.__cause__, RunError):
                raise RunError(f"{where}: {error.__cause__}") from None
            if error.__cause__ is not None:
                raise error.__cause__ from None
            raise RunError(f"{where}: PETSc failed: {_summary(error)}") from error
        if not math.isfinite(self._state.vector.norm()):
            raise RunError(f"{where}: a field is not finite")
        self._state.update_nodes()

    def cell_values(self, name: str, cells: np.ndarray) -> np.ndarray:
        return self._state.cell_values(name, cells)

    def node_reader(self, name: str, indices: np.ndarray) -> Callable[[], np.ndarray]:
        return self._state.node_reader(name, indices)

    def lagged_jumps(self) -> list[np.ndarray]:
        return self._state.lagged_jumps()

    def set_initial(self, fields: Mapping[str, np.ndarray]) -> None:
        self._state.set_fields(fields)
        self.ts.restartStep()

    def require_finite(self) -> None:
        """Each step has checked that."""

    def energy(self) -> float:
        return self._system.energy(self._state.vector.array_r)

    def state_blocks(self) -> dict[str, StateBlock]:
        return self._state.blocks()

    def state_header(self) -> dict[str, Any]:
        clock = {"time": self.time, "step": self.step, "steps_taken": self.steps_taken}
        return {"implicit_format": _STATE_FORMAT, **clock, "largest_state": self._control.size}

    def restore(self, header: Mapping[str, Any]) -> None:
        if header.get("implicit_format") != _STATE_FORMAT:
            fix = "resume with the one that wrote it"
            raise InputError(f"the checkpoint is from another stepper or version; {fix}")
        self._state.adopt_nodes()
        self._control.size = header["largest_state"]
        self.ts.setTime(header["time"])
        self.ts.setTimeStep(header["step"])
        self.ts.setStepNumber(header["steps_taken"])
        self.ts.restartStep()


def _create_ts(model: Model, step: float, scheme: str, options: Options) -> tuple[PETSc.TS, bool]:
    """A TS with its options read, and whether it is adaptive."""
    name = options.get("ts_type") or scheme
    default = "basic" if check_scheme(name).adaptive else "none"
    adapt_type = options.get("ts_adapt_type") or default
    ts = PETSc.TS().create(model.comm)
    ts.setOptionsPrefix(options.prefix)
    ts.setType(name)
    if name == "dirk":
        ts.setDIRKType("es324sal")
    ts.setTimeStep(step)
    ts.setMaxSteps(np.iinfo(np.int32).max - 1)  # PETSc wants some limit; `advance` knows the time.
    ts.setTolerances(rtol=1e-4, atol=0.0)
    ts.getSNES().setType("ksponly")
    ts.getSNES().getKSP().setOptionsPrefix(options.prefix + "outer_")
    with options.applied(ts_adapt_type=adapt_type):
        ts.setFromOptions()
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    if not 0 < ts.getTimeStep() < math.inf:
        raise InputError(f"step = {ts.getTimeStep()}: give a positive time in s")
    if name == "theta" and ts.getTheta() < 0.5:
        raise InputError(f"ts_theta_theta = {ts.getTheta():g} makes waves grow; use 0.5 to 1")
    return ts, adapt_type != "none"


@contextmanager
def _option_errors() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        if isinstance(error.__cause__, BiotJKDError):
            raise error.__cause__ from None
        if error.ierr == _OUT_OF_MEMORY:
            raise RunError("PETSc ran out of memory; use fewer cells, or ranks on more machines") from error
        raise InputError(f"PETSc options: {_summary(error)}") from error


def _summary(error: PETSc.Error) -> str:
    """PETSc's message without its traceback."""
    lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:] if "() at " not in line]
    return "; ".join(line for line in lines if line) or str(error).splitlines()[0]
