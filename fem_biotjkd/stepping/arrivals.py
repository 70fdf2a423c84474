"""How soon a wave can reach each cell."""

from mpi4py import MPI

import numpy as np

from fem_biotjkd.formulation.model import Model
from fem_biotjkd.mesh.grid import chunks


def _driven_cells(model: Model) -> np.ndarray:
    """A mask of the owned cells that a wavelet acts on. Collective."""
    grid, constraints = model.grid, model.constraints
    cells, nodes = np.zeros(grid.cell_count, dtype=bool), np.zeros(grid.node_count, dtype=bool)
    for load in model.loads:
        cells[load.vector.fluid_force.indices] = True
        nodes[load.vector.force.indices] = nodes[load.vector.injection.indices % max(nodes.size, 1)] = True
    for drive in constraints.drives:
        nodes[constraints.velocity_nodes[drive.velocity.any(axis=1)]] = True
        nodes[constraints.pressure_nodes[drive.pressure != 0] % max(nodes.size, 1)] = True
    for barrier in model.pores.barriers:
        cells[barrier.sides[:, 0]] |= barrier.drive is not None
    return cells | grid.cells_at(grid.halo.union(np.flatnonzero(nodes)))


def arrival_times(model: Model, cells: slice = slice(None)) -> np.ndarray:
    """Bounds in s on when the model's fastest wave, on a straight line, enters and leaves owned cells.

    The shape is (2, cells). All are 0 if anything but wavelets may drive the model. Collective.
    """
    from scipy.spatial import KDTree

    grid, comm = model.grid, model.comm

    def spheres(some: np.ndarray) -> np.ndarray:
        """The centre and the radius around each cell, shape (cells, 4)."""
        found = np.column_stack([grid.centres[some], np.zeros(some.size)])
        for part in chunks(some.size, 4096):
            offsets = grid.coordinates(some[part]) - found[part, None, :3]
            found[part, 3] = np.sqrt((offsets**2).sum(axis=2).max(axis=1))
        return found

    own = spheres(np.arange(grid.cell_count)[cells])
    sources = np.concatenate(comm.allgather(spheres(np.flatnonzero(_driven_cells(model)))))
    if model.field_loads or not len(sources):
        return np.zeros((2, len(own)))
    speed = comm.allreduce(model.medium.fastest_speeds.max(initial=0.0), op=MPI.MAX)
    gaps = np.maximum(KDTree(sources[:, :3]).query(own[:, :3])[0] - sources[:, 3].max() - own[:, 3], 0.0)
    return np.array([gaps, gaps + 2 * own[:, 3]]) / speed
