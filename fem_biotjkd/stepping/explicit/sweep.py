"""One pass over a batch of cells: gather, differentiate, work at each node, test, scatter.

Lines along z are handled as they are gathered and scattered. All else goes plane by plane, so that
the work arrays stay in the first-level cache.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from fem_biotjkd.stepping.explicit.geometry import Metric, Shape, row_metrics
from fem_biotjkd.stepping.explicit.lanes import Memory, Value, Writer, is_zero, to_lanes, values
from fem_biotjkd.stepping.explicit.lines import cell_weights, differentiate, lobatto_line
from fem_biotjkd.stepping.explicit.tables import TableLayout

MOST_FIELDS = 12
_VECTORS_IN_A_LINE = 2  # Of the cache.


class GroupKey(NamedTuple):
    """What the cells of a group have in common. Sorting puts the solid groups first."""

    fluid: bool
    wet: bool
    pole_counts: tuple[int, ...]
    in_layer: bool

    @property
    def solid(self) -> bool:
        """Whether the cells have u and v."""
        return not self.fluid

    def components(self) -> dict[str, int]:
        """How many numbers each of a cell's own arrays has at a node."""
        return {
            "flux": 3 * self.wet,
            "memory": sum(self.pole_counts),
            "kick_layer": self.in_layer * (18 * self.solid + 3 * self.wet),
            "drift_layer": self.in_layer * 3 * self.wet,
        }


@dataclass(frozen=True)
class Recipe:
    """What the kernels of a group of cells are specialised to."""

    line_nodes: int
    shape: Shape
    key: GroupKey
    table: TableLayout


def constants(line_nodes: int, dtype: Any) -> np.ndarray:
    """The line's nodes, then the cell's weights, the same in every lane."""
    return to_lanes(np.concatenate([lobatto_line(line_nodes).nodes, cell_weights(line_nodes)])[None], dtype)


def scratch_vectors(line_nodes: int) -> int:
    """The size of the work array that any sweep needs."""
    return 2 * MOST_FIELDS * (line_nodes**3 + line_nodes**2)


@dataclass(frozen=True)
class Node:
    """What is known at one node of a batch of cells.

    Attributes:
        index: Within the cell.
        fields: The gathered values, shape (fields,).
        gradients: Their derivatives along x, y and z, shape (fields, 3).
    """

    index: Any
    fields: np.ndarray
    gradients: np.ndarray
    metric: Metric


class Sweep:
    """Writes the pass over batch number `batch`.

    Args:
        node_arrays: Up to four that the pass uses, each with its components. Their entries for the
            next batch are fetched while this one's arithmetic leaves the memory idle.
    """

    def __init__(
        self,
        writer: Writer,
        arrays: SimpleNamespace,
        recipe: Recipe,
        batch: Value,
        node_arrays: Sequence[tuple[Memory, int]] = (),
    ) -> None:
        self._to_prefetch = list(node_arrays)
        self.writer, self.arrays, self.recipe, self.batch = writer, arrays, recipe, batch
        self.count = n = recipe.line_nodes
        self._line = lobatto_line(n)
        # For each field: its values and its z part in the cell, and its x and y parts in one plane.
        sizes = [n**3, n**3, n**2, n**2]
        starts = np.cumsum([0, *sizes * MOST_FIELDS])[:-1].reshape(MOST_FIELDS, 4).tolist()
        self._values, self._z, self._x, self._y = (
            [arrays.scratch.skip(row[part]) for row in starts] for part in range(4)
        )

    def read(self, name: str) -> Any:
        """A coefficient of these cells."""
        return self.recipe.table.read(self.arrays.table, self.batch, name)

    def place(self, index: Any) -> Any:
        """Where a node of these cells stands in the group's arrays."""
        return self.batch * self.count**3 + index

    def at(self, array: Memory, index: Any, size: int) -> Memory:
        """A node's `size` entries in an array of the group. Asks for those of the next plane too."""
        entries = array.skip(self.place(index) * size)
        for entry in range(0, size, _VECTORS_IN_A_LINE):
            entries.prefetch((self.count**2 * size + entry) * self.writer.width)
        return entries

    def nodes(self, index: Any) -> list[Value]:
        """Each lane's number for the cell's node `index`."""
        return self.arrays.cell_nodes.integers(self.place(index))

    def weight(self, index: Any) -> Value:
        """What turns a result at a node into an integral."""
        return self.arrays.constants[self.count + index] * self.read("scale")

    def run(
        self,
        gather: Callable[[list[Value]], Sequence[Any]],
        needed: np.ndarray,
        at_node: Callable[[Node], tuple[Sequence[Any], Sequence[Any]]],
        scatter: Callable[[Any, np.ndarray], None] | None = None,
    ) -> None:
        """Write the pass.

        Args:
            gather: From each lane's node to the values of the fields there.
            needed: Which derivatives `at_node` uses, shape (fields, 3). Others may be wrong.
            at_node: Gives fluxes F, shape (results, 3), and sources S, shape (results,).
            scatter: Takes a node's index and ∫ F·∇φ + S φ there, shape (results,), over its `weight`.
        """
        n, line = self.count, self._line
        mixes = (
            self.recipe.table.nonzero("inverse_jacobian")
            if self.recipe.shape == "affine"
            else np.ones((3, 3))
        )
        needed = needed @ mixes.T > 0
        with self.writer.loop(0, n**2) as column:
            points = [column + k * n**2 for k in range(n)]
            gathered = [gather(self.nodes(point)) for point in points]
            for field, along in enumerate(map(list, zip(*gathered, strict=True))):
                self._put(self._values[field], points, along)
                if needed[field, 2]:
                    self._put(self._z[field], points, differentiate(line.derivative, along))
        with self.writer.loop(0, n) as k:
            for axis, parts in enumerate((self._x, self._y)):
                with self._plane_lines(axis, k) as points:
                    for field in np.flatnonzero(needed[:, axis]).tolist():
                        along = [self._values[field][k * n**2 + point] for point in points]
                        self._put(parts[field], points, differentiate(line.derivative, along))
            present = self._plane_nodes(k, needed, at_node)
            for axis, parts in enumerate((self._x, self._y)):
                with self._plane_lines(axis, k) as points:
                    for field in np.flatnonzero(present[:, axis]).tolist():
                        tested = differentiate(
                            line.weak_derivative, [parts[field][point] for point in points]
                        )
                        for point, value in zip(points, tested, strict=True):
                            self._values[field][k * n**2 + point] += value
        if scatter is not None:
            with self.writer.loop(0, n**2) as column:
                points = [column + k * n**2 for k in range(n)]
                results = values(
                    [[self._values[field][point] for point in points] for field in range(len(present))]
                )
                for field in np.flatnonzero(present[:, 2]).tolist():
                    results[field] += differentiate(
                        line.weak_derivative, [self._z[field][point] for point in points]
                    )
                for point, result in zip(points, results.T, strict=True):
                    scatter(point, result)

    @staticmethod
    def _put(array: Any, points: Sequence[Any], along: Sequence[Any]) -> None:
        for point, value in zip(points, along, strict=True):
            array[point] = value

    @contextmanager
    def _plane_lines(self, axis: int, k: Value) -> Iterator[list[Any]]:
        n = self.count
        with self.writer.loop(0, n) as line:
            if self._to_prefetch:
                array, size = self._to_prefetch.pop(0)
                for i in range(0, n, 2):  # Neighbours mostly share a cache line.
                    for node in self.nodes(n**3 + (k * n + line) * n + i):
                        array.prefetch(node * size)
            yield [line * n + i if axis == 0 else line + i * n for i in range(n)]

    def _plane_nodes(self, k: Value, needed: np.ndarray, at_node: Callable) -> np.ndarray:
        """Replace each node's derivatives by fluxes, and say which of those are not zero."""
        n, position = self.count, self.arrays.constants
        with self.writer.loop(0, n) as j:
            metrics = row_metrics(self.recipe.shape, self.read, position[j], position[k])
            with self.writer.loop(0, n) as i:
                in_plane = j * n + i
                index = k * n**2 + in_plane
                metric = metrics(position[i], partial(self.at, self.arrays.metrics, index))
                self.arrays.cell_nodes.prefetch(self.place(index + 2 * n**3) * self.writer.width)
                slots = [(self._x, in_plane), (self._y, in_plane), (self._z, index)]
                reference = [
                    [parts[field][at] if use else 0.0 for use, (parts, at) in zip(uses, slots, strict=True)]
                    for field, uses in enumerate(needed)
                ]
                fields = values([self._values[field][index] for field in range(len(needed))])
                gradients = values(reference).reshape(-1, 3) @ metric.inverse
                fluxes, sources = at_node(Node(index, fields, gradients, metric))
                mapped = values(fluxes).reshape(-1, 3) @ metric.adjugate.T
                for field, source in enumerate(sources):
                    self._values[field][index] = source * metric.volume
                    for flux, (parts, at) in zip(mapped[field], slots, strict=True):
                        if not is_zero(flux):
                            parts[field][at] = flux
        return ~np.vectorize(is_zero, otypes=[bool])(mapped)
