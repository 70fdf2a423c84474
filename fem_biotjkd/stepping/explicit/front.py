"""The cells that no wave has reached, which are not stepped.

A cell sleeps while both hold: the model's fastest wave cannot have come from any source, and the fields in
its neighbours are below a threshold. So no physical signal is lost, however weak it is. What is dropped is
the far tail of the mesh's own precursor. Which cells sleep does not depend on the partition.
"""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from fem_biotjkd.formulation.model import Model
from fem_biotjkd.mesh.grid import chunks
from fem_biotjkd.stepping.explicit.group import CellGroup

THRESHOLD = 1e-9  # Of the largest v and p so far at the sources.
_STEPS_BETWEEN_CHECKS = 8


def driven_cells(model: Model) -> np.ndarray:
    """A mask of the owned cells that a wavelet acts on."""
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


class Front:
    """Wakes the cells in the order of their distance from the sources. Creating one is collective.

    Args:
        driven: From `driven_cells`.
        step: In s.

    Attributes:
        arrivals: For each owned cell, the steps that the fastest wave needs to get there, or fewer.
        reach: The cells with arrivals up to this are awake. Infinite once all are.
        peak: The largest amplitude so far at the sources, in the stepper's units.
    """

    def __init__(self, model: Model, driven: np.ndarray, step: float) -> None:
        grid, self._comm = model.grid, model.comm
        self.arrivals, self.reach, self.peak = np.zeros(grid.cell_count, dtype=np.int32), math.inf, 0.0
        self._last = 0
        if self._comm.allreduce(int(driven.sum())) in (0, self._comm.allreduce(driven.size)):
            return
        radii = np.zeros(grid.cell_count)
        for part in chunks(grid.cell_count, 4096):
            radii[part] = np.linalg.norm(grid.coordinates(part) - grid.centres[part, None], axis=2).max(
                axis=1
            )
        sources = np.concatenate(self._comm.allgather(np.column_stack([grid.centres, radii])[driven]))
        travel = step * self._comm.allreduce(model.medium.fastest_speeds.max(initial=0.0), op=MPI.MAX)
        gaps = KDTree(sources[:, :3]).query(grid.centres)[0] - radii - sources[:, 3].max()
        self.arrivals[:] = np.clip(gaps / travel, 0, 2**30)
        # The reach that wakes all of a cell's neighbours, and lasts until the next check.
        self._exits = self.arrivals + np.maximum(2 * radii / travel + 1, _STEPS_BETWEEN_CHECKS + 4).astype(
            int
        )
        self._last, self.reach = self._comm.allreduce(self.arrivals.max(initial=0), op=MPI.MAX), 0.0

    def advance(self, steps: int, groups: Sequence[CellGroup]) -> None:
        """Wake all that the step after number `steps` may reach. Collective."""
        reach = max(self.reach, steps + 1)
        if self.reach < math.inf and (steps < _STEPS_BETWEEN_CHECKS or steps % _STEPS_BETWEEN_CHECKS == 0):
            at_sources = [group.amplitudes(self.arrivals[group.cells] == 0) for group in groups]
            largest = max([self.peak, *(float(one.max(initial=0.0)) for one in at_sources)])
            self.peak = self._comm.allreduce(largest, op=MPI.MAX)
            for group in groups:
                exits = self._exits[group.cells]
                at_edge = (self.arrivals[group.cells] <= self.reach) & (exits > reach)
                is_loud = group.amplitudes(at_edge) > THRESHOLD * self.peak
                reach = max(reach, int(exits[at_edge][is_loud].max(initial=0)))
            reach = self._comm.allreduce(reach, op=MPI.MAX)
        if reach > self.reach:
            self.wake(reach, groups)

    def wake(self, reach: float, groups: Sequence[CellGroup]) -> None:
        """Set `reach`. Does not communicate."""
        self.reach = math.inf if reach >= self._last else reach
        for group in groups:
            group.wake(self.reach)
