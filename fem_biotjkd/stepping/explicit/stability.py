"""The longest stable leapfrog step.

It is 2/ω for the highest frequency ω of the system without drag, since the trapezoidal drag and
damping are stable at any step. Lanczos' method finds ω with the kernels themselves. The highest
modes are local, so on a large mesh it uses only the cells that a wave crosses soonest; cutting them
loose from the rest can only raise their frequencies.
"""

from mpi4py import MPI

import numpy as np

from fem_biotjkd.formulation.grid import chunks
from fem_biotjkd.formulation.impedance import fastest_speeds
from fem_biotjkd.formulation.model import Model
from fem_biotjkd.stepping.explicit.leapfrog import Leapfrog

_CELLS_OF_A_KIND = 1500
_MOST_ITERATIONS = 80


def crossing_times(model: Model) -> np.ndarray:
    """Roughly how long the fastest wave takes over each owned cell's thinnest part, in s."""
    grid, cells = model.grid, np.arange(model.grid.cell_count)
    corners = grid.reference_nodes[: 8 if grid.is_hexahedral else 4]
    thinness = np.zeros(cells.size)
    for part in chunks(cells.size, 4096):
        tangents = np.moveaxis(grid.jacobians(part, corners), -1, 0)
        normals = np.cross(tangents[[1, 2, 0]], tangents[[2, 0, 1]])
        volumes = abs((tangents[0] * normals[0]).sum(axis=-1))
        thinness[part] = (np.sqrt((normals**2).sum(axis=(0, -1))) / volumes).max(axis=1)
    return 1 / (thinness * fastest_speeds(model.medium, cells))


def _critical_cells(model: Model, times: np.ndarray) -> np.ndarray:
    """The soonest crossed cells of each medium, and all at fluid-solid interfaces; on any partition."""
    medium, comm = model.medium, model.comm
    original = np.asarray(model.mesh.topology.original_cell_index[: times.size])
    # Times within 0.1% are ties, which go by the cell's number in the mesh file.
    keys = (np.floor(1000 * np.log(times) + 0.37).astype(np.int64) << 40) + original
    chosen = (model.facets.count_cells(medium.fluid) * model.facets.count_cells(medium.solid)).any(axis=1)
    for kind in (medium.porous, medium.fluid, ~medium.wet):
        smallest = comm.allreduce(
            np.sort(keys[kind])[:_CELLS_OF_A_KIND], op=lambda a, b: np.union1d(a, b)[:_CELLS_OF_A_KIND]
        )
        if smallest.size:
            chosen |= kind & (keys <= smallest[-1])
    return chosen


def _excite(leapfrog: Leapfrog) -> None:
    """Set u and p to noise that depends on position alone."""
    grid = leapfrog.model.grid
    mixing = 1e3 * np.sqrt([[2, 3, 5, 7], [11, 13, 17, 19], [23, 29, 31, 37]])
    for group in leapfrog.groups:
        x = (grid.positions(group.cells, grid.reference_nodes) - grid.bounds[0]) / leapfrog.units.length
        noise = np.sin(50 * np.sin(x @ mixing))
        nodes = leapfrog.numbers[grid.cell_nodes[group.cells]]
        if group.key.solid:
            leapfrog.arrays["u"][nodes] = noise[..., :3]
        if group.key.wet:
            leapfrog.arrays["p"][nodes] = noise[..., 3]


def stability_limit(model: Model) -> float:
    """The longest stable step in s, for a model on hexahedra. Collective."""
    times = crossing_times(model)
    unit = model.comm.allreduce(times.min(initial=np.inf), op=MPI.MIN)
    leapfrog = Leapfrog(model, unit, np.float64, lossless_cells=_critical_cells(model, times))
    u, v, p, p_change = (leapfrog.arrays[name] for name in ("u", "v", "p", "p_change"))
    velocities = [v, *(group.state["flux"] for group in leapfrog.groups)]

    def norm() -> float:
        u[:], p[:] = 0.0, 0.0
        return float(np.sqrt(2 * leapfrog.energy()))

    _excite(leapfrog)
    leapfrog.kick()
    previous, current = ([np.zeros_like(array) for array in velocities] for _ in range(2))
    size, diagonal = norm(), []
    beside: list[float] = []
    estimates: list[float] = []
    if not size:
        return float(unit)  # Every node is held.
    while len(estimates) < _MOST_ITERATIONS:
        previous, current = current, previous
        for array, kept in zip(velocities, current, strict=True):
            array /= size
            kept[:] = array
        # Displace by the velocities, stop, and see how the system pulls back.
        u[:] = v
        leapfrog.drift()
        for array in (*velocities, p_change):
            array[:] = 0.0
        diagonal.append(2 * leapfrog.energy())
        estimates.append(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))[-1])
        leapfrog.kick()
        for array, now, before in zip(velocities, current, previous, strict=True):
            before *= size
            before += diagonal[-1] * now
            array += before
            array *= -1
        size = norm()
        beside.append(size)
        if size <= 1e-8 * estimates[-1] or (len(estimates) >= 20 and estimates[-1] < 1.001 * estimates[-6]):
            break
    return float(2 * unit / np.sqrt(estimates[-1])) if estimates[-1] > 0 else float(unit)
