"""What `check` and `run` share: from the command line to a simulation that has not yet taken a step."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from fem_biotjkd.case import Case, limits, values
from fem_biotjkd.case.build import build_simulation
from fem_biotjkd.case.costs import Cost, Method, least_box_cost, run_cost
from fem_biotjkd.cli.memory import usable_memory
from fem_biotjkd.cli.petsc_options import take_option
from fem_biotjkd.errors import InputError
from fem_biotjkd.simulation import Simulation

_SHARE_TO_CHECK = 0.15  # Of the memory of a run, what its mesh and model take.
_BYTES_FOR_A_SAMPLE = 32  # A trace's sample, and its copies while it is corrected and written.
_BYTES_FOR_A_STEP = 200  # On each rank: the list of times, and the warped wavelets.


@dataclass(frozen=True)
class Job:
    """A case that is ready to run.

    Attributes:
        cells: How many each material has, on all ranks.
        layer_cells: How many of those lie in an absorbing layer.
        usable_memory: In bytes, on all nodes.
    """

    case: Case
    simulation: Simulation
    cells: dict[str, int]
    layer_cells: dict[str, int]
    usable_memory: float

    @property
    def steps(self) -> int:
        """From time 0 to the end, if the step stays as it is."""
        return self.simulation.plan.steps(self.case.time.end)

    @property
    def cost(self) -> Cost:
        """The expected memory of the whole run, and the wall time of a step."""
        model = self.simulation.model
        method = Method.of(self.case, model.mesh.topology.cell_type.name)
        cells = {(name, True): count for name, count in self.layer_cells.items()}
        cells |= {(name, False): count - self.layer_cells[name] for name, count in self.cells.items()}
        cost = run_cost(self.case, method, cells, model.comm.size)
        columns = sum(one.count * (4 + 4 * len(one.fields)) for one in self.case.receivers)
        for_a_step = _BYTES_FOR_A_SAMPLE * columns + _BYTES_FOR_A_STEP * model.comm.size
        return replace(cost, memory=cost.memory + for_a_step * self.steps)

    @property
    def shortage(self) -> str | None:
        """A message if the job does not fit in memory."""
        return _shortage(self.case, self.cost.memory, self.usable_memory)


def prepare(case: Case, comm: MPI.Comm, *, to_run: bool) -> Job:
    """Build a case's simulation, with the PETSc options that stand for keys of [time]. Collective.

    Args:
        case: The case.
        comm: The ranks.
        to_run: Whether to refuse a job that does not fit in memory. Otherwise only its mesh must fit.
    """
    case = _with_petsc_options(case)
    usable = usable_memory(comm)
    least = least_box_cost(case, comm.size)
    if least is not None and least.memory * (1 if to_run else _SHARE_TO_CHECK) > usable:
        raise InputError(_shortage(case, least.memory, usable))
    corrected = case.time.correct_dispersion is not False and not case.output.needs_fields
    simulation = build_simulation(case, comm, correct_dispersion=corrected)
    regions, layer = simulation.model.regions, simulation.model.layer
    cells = {region.name: comm.allreduce(region.cells.size) for region in regions}
    in_layer = np.empty(0) if layer is None else layer.cells
    layer_cells = {one.name: comm.allreduce(int(np.isin(one.cells, in_layer).sum())) for one in regions}
    job = Job(case, simulation, cells, layer_cells, usable)
    if job.steps > limits.STEPS:
        raise InputError(
            f"{case.path}: time.end = {case.time.end:g}: takes {job.steps:.3g} steps of "
            f"{simulation.plan.step:g} s, above the limit of {limits.STEPS:,}; give it in s, the mesh in m"
        )
    if to_run and job.shortage:
        raise InputError(job.shortage)
    return job


def _with_petsc_options(case: Case) -> Case:
    given = {
        "stepper": take_option("ts_type", values.keyword),
        "step": take_option("ts_time_step", values.positive) or take_option("ts_dt", values.positive),
        "end": take_option("ts_max_time", values.positive),
    }
    time = replace(case.time, **{key: value for key, value in given.items() if value is not None})
    if time.stepper is not None and time.stepper != "explicit":
        from fem_biotjkd.stepping.implicit.schemes import check_scheme

        try:
            check_scheme(time.stepper)
        except InputError as error:
            origin = "-" if given["stepper"] else f"{case.path}: time.stepper: "
            raise InputError(f"{origin}{error}, or explicit") from None
    return replace(case, time=time)


def _shortage(case: Case, needed: float, usable: float) -> str | None:
    if needed <= usable:
        return None
    return (
        f"{case.path}: needs about {needed / 1e9:,.1f} GB of memory, and {usable / 1e9:,.1f} GB is free; "
        'use more nodes, fewer cells, receivers or steps, a lower degree, or precision = "single"'
    )
