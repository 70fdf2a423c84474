"""The order of cells and nodes in memory.

Cells that share kernels form a group, and follow a Morton curve within it. A node is a group's own
if no other group, rank, filter or boundary condition concerns it. Own nodes are numbered by their last batch
and then by their first, so that those which two batches share fill few cache lines. The rest form the seam.
Solid groups come first and fluid ones after the seam, so that u and v are stored for no node inside a fluid.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from fem_biotjkd.formulation.model import Model
from fem_biotjkd.mesh.grid import chunks
from fem_biotjkd.stepping.explicit.sweep import GroupKey

_UNTOUCHED, _SEAM = -1, -2


def morton_order(points: np.ndarray) -> np.ndarray:
    """An order of points, shape (n, 3), in which neighbours in the list are neighbours in space."""
    spans = np.ptp(points, axis=0)
    spread = spans[spans > 1e-9 * spans.max()]
    spacing = (spread.prod() / len(points)) ** (1 / spread.size) if spread.size else 1.0
    boxes = np.minimum((points - points.min(axis=0)) / spacing + 0.5, 2**20 - 1).astype(np.int64)
    keys = np.zeros(len(points), dtype=np.int64)
    for bit in range(int(boxes.max()).bit_length()):
        keys |= ((boxes >> bit) & 1) @ (1 << (3 * bit + np.arange(3)))
    return np.argsort(keys, kind="stable")


@dataclass(frozen=True)
class Numbering:
    """New numbers for nodes, in runs of one node to a lane. Run 0 is unused: empty lanes point there.

    Attributes:
        numbers: For each local node of the grid; 0 for one that no cell uses.
        group_runs: For each group, the run at which each batch's completed nodes start, and the end.
        seam_runs: The seam's first run, and its end.
        order: The grid's nodes of a cell, in the kernels' order.
        width: Nodes in a run.
        count: Nodes in all, with padding.
        barrier_nodes: The grid's nodes whose pressures follow those, in a row of `pressure_count` for each.
    """

    numbers: np.ndarray
    group_runs: list[np.ndarray]
    seam_runs: np.ndarray
    order: np.ndarray
    width: int
    count: int
    barrier_nodes: np.ndarray
    pressure_count: int

    @property
    def pressure_size(self) -> int:
        """The length of the arrays of p."""
        return self.count + self.barrier_nodes.size * self.pressure_count

    def of_pressures(self, indices: np.ndarray) -> np.ndarray:
        """Where the arrays of p hold some indices of p."""
        if not self.barrier_nodes.size:
            return self.numbers[indices if self.pressure_count == 1 else indices % self.numbers.size]
        pressures, nodes = np.divmod(indices, self.numbers.size)
        rows = np.minimum(np.searchsorted(self.barrier_nodes, nodes), self.barrier_nodes.size - 1)
        in_row = self.count + rows * self.pressure_count + pressures
        return np.where(self.barrier_nodes[rows] == nodes, in_row, self.numbers[nodes])

    def nodes_in(self, runs: np.ndarray) -> slice:
        """The numbers from the first of `runs` to their end; at least one, since no table may be empty."""
        return slice(runs[0] * self.width, max(runs[-1] * self.width, runs[0] * self.width + 1))


def number_nodes(
    model: Model,
    groups: Mapping[GroupKey, np.ndarray],
    barrier_nodes: np.ndarray,
    filtered_nodes: Iterable[np.ndarray],
    order: np.ndarray,
    width: int,
) -> Numbering:
    """Number the nodes.

    Args:
        groups: The cells of each group, in order, with solid groups first.
        order: Of the nodes in a cell.
        width: Lanes in a vector.
    """
    grid, constraints = model.grid, model.constraints
    owner = np.full(grid.node_count, _UNTOUCHED, dtype=np.int16)
    coupled = model.facets.side_nodes(np.concatenate([model.absorbing.sides, model.interface]))
    constrained = constraints.velocity_nodes, constraints.pressure_nodes % max(grid.node_count, 1)
    for nodes in (grid.halo.nodes, *constrained, coupled, barrier_nodes, *filtered_nodes):
        owner[nodes] = _SEAM
    for index, cells in enumerate(groups.values()):
        for part in chunks(len(cells), 2048):
            nodes = grid.cell_nodes[cells[part]]
            before = owner[nodes]
            owner[nodes] = np.where((before == _UNTOUCHED) | (before == index), index, _SEAM)
    numbers = np.zeros(grid.node_count, dtype=np.int32)
    seam_nodes = np.flatnonzero(owner == _SEAM).astype(np.int32)
    start = 1

    def place(nodes: np.ndarray, completed: np.ndarray) -> np.ndarray:
        nonlocal start
        numbers[nodes] = np.arange(start * width, start * width + nodes.size, dtype=np.int32)
        runs = start + np.concatenate([[0], completed[:-1] // width, [-(-nodes.size // width)]])
        start = int(runs[-1])
        return runs.astype(np.int32)

    def place_group(index: int, cells: np.ndarray) -> np.ndarray:
        own, counts = [], []
        for part in chunks(len(cells), 2048):
            batches = np.arange(part.start, part.stop, dtype=np.int32) // width
            np.minimum.at(earliest, grid.cell_nodes[cells[part]].ravel(), batches.repeat(order.size))
        # Backwards, so that the first visit to a node is its last cell's.
        for part in reversed(list(chunks(len(cells), 2048))):
            nodes = grid.cell_nodes[cells[part]][:, order]
            visits = np.arange(nodes.size, dtype=np.int32).reshape(nodes.shape)
            is_last = owner[nodes] == index
            np.maximum.at(latest, nodes[is_last], visits[is_last])
            is_last &= latest[nodes] == visits
            batches = (part.start + np.nonzero(is_last)[0]) // width
            own.append(nodes[is_last][np.argsort((batches << 32) + earliest[nodes[is_last]], kind="stable")])
            counts.append(is_last.sum(axis=1))
            owner[own[-1]] = _UNTOUCHED
        per_batch = np.add.reduceat(np.concatenate(counts[::-1]), np.arange(0, len(cells), width))
        return place(np.concatenate(own[::-1]), np.cumsum(per_batch))

    latest, earliest = np.zeros(grid.node_count, np.int32), np.full(grid.node_count, 2**30, np.int32)
    group_runs = [place_group(index, groups[key]) for index, key in enumerate(groups) if key.solid]
    seam_runs = place(seam_nodes, np.array([seam_nodes.size]))
    group_runs += [place_group(index, groups[key]) for index, key in enumerate(groups) if not key.solid]
    return Numbering(
        numbers,
        group_runs,
        seam_runs,
        order,
        width,
        start * width,
        barrier_nodes,
        model.medium.pressure_count,
    )
