"""The longest stable leapfrog step.

It is 2/ω for the highest frequency ω of the system without drag, since the trapezoidal drag and
damping are stable at any step. Lanczos' method finds ω with the kernels themselves. The highest
modes are local, so on a large mesh it uses only cells that a wave crosses soon, and those at
fluid-solid interfaces. Cutting them loose from the rest can only raise their frequencies.
On an irregular mesh that costs about a quarter of the step, which the whole mesh wins back for the
price of some seventy steps.
"""

from mpi4py import MPI

import numpy as np

from fem_biotjkd.formulation.grid import chunks
from fem_biotjkd.formulation.impedance import fastest_speeds
from fem_biotjkd.formulation.model import Model
from fem_biotjkd.stepping.explicit.leapfrog import Leapfrog

_SAMPLED_CELLS, _WITH_NEIGHBOURS = 1500, 40
_RANGE, _LATEST = 40, 400  # Ranges of crossing time are 4% wide, and end at 1.5 times the soonest.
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


def _critical_cells(model: Model, times: np.ndarray, soonest: float) -> np.ndarray:
    """A mask of the cells that may set the limit: the same cells on any partition.

    Crossing times rank cells only roughly, so each material has its share in each range of them.
    """
    medium, comm = model.medium, model.comm
    chosen = (model.facets.count_cells(medium.fluid) * model.facets.count_cells(medium.solid)).any(axis=1)
    # In thousandths of the logarithm. Ties go by the cell's number in the mesh as it was given.
    lateness = np.rint(1000 * np.log(times / soonest)).astype(np.int64)
    keys = (lateness << 40) + model.mesh.topology.original_cell_index[: times.size]
    classes = np.where(lateness < _LATEST, medium.region_of * _LATEST + lateness // _RANGE, -1)
    present = comm.allreduce(np.unique(classes[classes >= 0]), op=np.union1d)
    share = max(_SAMPLED_CELLS // present.size, 8)

    def first_of(members: np.ndarray, count: int) -> np.ndarray:
        found = comm.allreduce(np.sort(keys[members])[:count], op=lambda a, b: np.union1d(a, b)[:count])
        return members & (keys <= found[-1])

    for one in present:
        chosen |= first_of(classes == one, share)
    # The very worst cells keep their neighbours, or they would cost more step than they need.
    vertices = model.grid.cell_nodes[:, :8]
    worst = vertices[first_of(classes >= 0, _WITH_NEIGHBOURS)].ravel()
    return chosen | np.isin(vertices, model.grid.halo.assemble(worst, np.zeros(worst.size))[0]).any(axis=1)


def _excite(leapfrog: Leapfrog) -> None:
    """Set u and p to noise that depends on position alone."""
    grid = leapfrog.model.grid
    mixing = 1e3 * np.sqrt([[2, 3, 5, 7], [11, 13, 17, 19], [23, 29, 31, 37]])
    for group in leapfrog.groups:
        for cells in (group.cells[part] for part in chunks(len(group.cells))):
            x = (grid.positions(cells, grid.reference_nodes) - grid.bounds[0]) / leapfrog.units.length
            noise, nodes = np.sin(50 * np.sin(x @ mixing)), leapfrog.numbers[grid.cell_nodes[cells]]
            if group.key.solid:
                leapfrog.arrays["u"][nodes] = noise[..., :3]
            if group.key.wet:
                leapfrog.arrays["p"][nodes] = noise[..., 3]


def is_sampled(model: Model) -> bool:
    """Whether the mesh is so large that `stability_limit` by default looks at part of it."""
    return model.mesh.topology.index_map(3).size_global > 2 * _SAMPLED_CELLS


def is_regular(model: Model) -> bool:
    """Whether each material's cells are alike, so that a sample stands for all. Collective."""
    times, comm = crossing_times(model), model.comm
    return all(
        comm.allreduce(times[region.cells].max(initial=0.0), op=MPI.MAX)
        < 1.01 * comm.allreduce(times[region.cells].min(initial=np.inf), op=MPI.MIN)
        for region in model.regions
    )


def stability_limit(model: Model, *, whole_mesh: bool = False) -> float:
    """The longest stable step in s, for a model on hexahedra. Collective."""
    times = crossing_times(model)
    unit = model.comm.allreduce(times.min(initial=np.inf), op=MPI.MIN)
    cells, dtype = np.ones(times.size, dtype=bool), "float64"
    if is_sampled(model):
        cells, dtype = (cells, "float32") if whole_mesh else (_critical_cells(model, times, unit), dtype)
    leapfrog = Leapfrog(model, unit, dtype, lossless_cells=cells)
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
