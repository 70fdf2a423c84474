"""Cells that share kernels: their coefficients and the fields that are local to them."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from fem_biotjkd.formulation.model import Model
from fem_biotjkd.mesh.grid import chunks
from fem_biotjkd.stepping.explicit import passes
from fem_biotjkd.stepping.explicit.coefficients import Units, cell_coefficients
from fem_biotjkd.stepping.explicit.compiler import bind
from fem_biotjkd.stepping.explicit.lanes import aligned_zeros, to_lanes
from fem_biotjkd.stepping.explicit.masses import NodeMasses
from fem_biotjkd.stepping.explicit.numbering import Numbering
from fem_biotjkd.stepping.explicit.schedule import Schedule, Touches
from fem_biotjkd.stepping.explicit.sweep import GroupKey, Recipe, Sweep
from fem_biotjkd.stepping.explicit.tables import TableLayout, create_shared_table, create_table


@dataclass(frozen=True)
class Workspace:
    """What the groups and the seam of one stepper share.

    Attributes:
        arrays: The nodes' arrays and the sweep's work arrays, by name.
        lossless: Whether to leave out drag, damping and the layer.
        at_rim, arrivals: For each owned cell: whether it touches another rank, and its `Front.arrivals`.
    """

    model: Model
    sweep: type[Sweep]
    numbering: Numbering
    units: Units
    arrays: Mapping[str, np.ndarray]
    lossless: bool
    at_rim: np.ndarray
    arrivals: np.ndarray

    def cell_numbers(self, field: str, cells: np.ndarray) -> np.ndarray:
        """Where a continuous field's array holds the nodes of cells, in the grid's order."""
        nodes = self.model.grid.cell_nodes[cells]
        if field == "p":
            return self.numbering.of_pressures(self.model.medium.pressure_indices(cells, nodes))
        return self.numbering.numbers[nodes]


def numbers_in_lanes(
    numbers_of: Callable[[np.ndarray], np.ndarray], cells: np.ndarray, numbering: Numbering
) -> np.ndarray:
    """Those of the cells' nodes, shape (batches, nodes in a cell, lanes). Empty lanes have 0."""
    order, width = numbering.order, numbering.width
    numbers = aligned_zeros((-(-len(cells) // width), order.size, width), np.int32)
    for part in chunks(len(cells), 2048):
        batch, lane = np.divmod(np.arange(part.start, part.stop), width)
        numbers[batch, :, lane] = numbers_of(cells[part])[:, order]
    return numbers


def _layer_filters(work: Workspace, cells: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The layer's rates and gains, shape (rows, nodes in a cell, 6, lanes), and each batch's row.

    On a regular mesh most batches share theirs, which then stays in the cache.
    """
    grid, layer, time = work.model.grid, work.model.layer, work.units.time
    nodes, width = grid.reference_nodes[work.numbering.order], work.numbering.width
    batches = -(-len(cells) // width)
    filters, rows = aligned_zeros((batches, len(nodes), 6, width), dtype), np.zeros(batches, dtype=np.int32)
    known: dict[bytes, int] = {}
    for part in chunks(len(cells)):
        assert layer is not None
        rates, shifts = layer.filters(grid.positions(cells[part], nodes))
        found = to_lanes(np.concatenate([rates * time, 1 / (2 + (shifts + rates) * time)], axis=2), dtype)
        for batch, values in enumerate(found, part.start // width):
            rows[batch] = known.setdefault(hashlib.sha1(values.round(13)).digest(), len(known))
            filters[rows[batch]] = values
    return filters[: len(known)], rows


class CellGroup:
    """A group's arrays and kernels. Cell `cells[s]` is in lane s % lanes of batch s // lanes.

    Attributes:
        state: The cells' own fields, each of shape (batches, nodes in a cell, components, lanes).
    """

    def __init__(
        self, key: GroupKey, cells: np.ndarray, runs: np.ndarray, work: Workspace, masses: NodeMasses
    ) -> None:
        model, grid, self.key, self.cells = work.model, work.model.grid, key, cells
        numbering, units, order = work.numbering, work.units, work.numbering.order
        dtype = work.arrays["p"].dtype
        self._width = width = numbering.width
        batches = -(-len(cells) // width)
        self.shapes = work.sweep.shapes(grid, cells, order, units.length)
        distinct, self._like = model.medium.representatives(cells)
        self._coefficients = cell_coefficients(model.medium, distinct, key, units, work.lossless)
        in_table = {name: one for name, one in self._coefficients.items() if not name.startswith("step_")}
        layout, table, table_rows = create_shared_table(in_table, self._like, dtype)
        shape_layout, geometry = create_table(self.shapes.rows, dtype)
        filters, filter_rows = _layer_filters(work, cells[: len(cells) * key.in_layer], dtype)

        at_barrier = key.wet and bool(numbering.barrier_nodes.size)
        self._work, self._awake = work, len(cells)
        self._numbers = {
            field: numbers_in_lanes(partial(work.cell_numbers, field), cells, numbering)
            for field in "vp"[: 1 + at_barrier]
        }
        cell_nodes, cell_pressures = self._numbers["v"], self._numbers.get("p", self._numbers["v"])
        parts = (np.arange(part.start, part.stop) for part in chunks(len(cells), 1024))
        weights = (
            (
                self._like[s],
                *(one[s // width, :, s % width] for one in (cell_pressures, cell_nodes)),
                self.shapes.volumes(s),
            )
            for s in parts
        )
        inverses = masses.add_group(self._coefficients, weights, runs)

        sizes = key.components()
        self.state = {name: aligned_zeros((batches, order.size, sizes[name], width), dtype) for name in sizes}
        touches, starts = Touches(cell_nodes, runs), np.arange(0, len(cells), width)
        self._arrivals, self._span = np.minimum.reduceat(work.arrivals[cells], starts), np.zeros(2, np.int32)
        self._schedule = Schedule(touches, np.logical_or.reduceat(work.at_rim[cells], starts), self._arrivals)
        self._by_arrival = np.argsort(work.arrivals[cells], kind="stable").astype(np.int32)
        self._sorted_arrivals = work.arrivals[cells[self._by_arrival]].astype(float)
        self._arrays = arrays = {
            **work.arrays,
            **self.state,
            "cell_nodes": cell_nodes,
            "cell_pressures": cell_pressures,
            "table": table,
            "table_rows": table_rows,
            "geometry": geometry,
            "metrics": self.shapes.stored_metrics(dtype),
            "layer_filters": filters,
            "filter_rows": filter_rows,
            "runs": runs,
            "new_runs": touches.new_runs,
            "tasks": self._schedule.tasks,
            "span": self._span,
            "chosen": np.zeros(batches + 1, dtype=np.int32),
            "by_cell": aligned_zeros((batches, width), dtype),
        }
        recipe = Recipe(
            work.sweep,
            grid.degree,
            self.shapes.shape,
            key,
            layout,
            shape_layout,
            TableLayout((), 0),
            at_barrier,
        )
        self._bind = cache(partial(bind, recipe=recipe, dtype=dtype, arrays=arrays))
        self._halves = {}
        for half, name in [(passes.kick, "inverse_mass"), (passes.drift, "inverse_storage")][: 1 + key.wet]:
            node_layout, node_table = create_table({name: inverses.pop(name)}, dtype)
            own = replace(recipe, node_table=node_layout)
            self._halves[half.__name__] = bind(half, own, dtype, arrays | {"node_table": node_table})

    def wake(self, reach: float) -> None:
        """Step the cells within `Front.reach` from now on. The others' lanes point to the unused node 0."""
        awake = int(self._sorted_arrivals.searchsorted(reach, "right"))
        changed = self._by_arrival[min(awake, self._awake) : max(awake, self._awake)]
        for slots in (changed[part] for part in chunks(changed.size, 2048)):
            for field, numbers in self._numbers.items():
                found = self.nodes(slots, field) if awake > self._awake else 0
                numbers[slots // self._width, :, slots % self._width] = found
        self._awake, self._reach, self._spans = awake, reach, self._schedule.spans(reach)

    def sweep(self, half: str, *, of_rim: bool) -> None:
        """Do the "kick" or the "drift" in the rim, or else in the rest."""
        first, end = self._spans[not of_rim]
        if first < end and half in self._halves:
            self._span[:] = first, end
            self._halves[half]()

    def _run(self, kernel: Callable, batches: np.ndarray) -> np.ndarray:
        """Run a kernel on some batches, and give its result for each of the group's cells."""
        self._arrays["by_cell"][:] = 0.0
        self._arrays["chosen"][: batches.size], self._span[1] = batches, batches.size
        self._bind(kernel)()
        return self._arrays["by_cell"].reshape(-1)[: len(self.cells)]

    def start_swelling(self) -> None:
        """Take up the initial fields' pull on Ψ and R."""
        if self.state["swelling"].size:
            self._run(passes.start_swelling, np.arange(self._arrivals.size))

    def amplitudes(self, mask: np.ndarray) -> np.ndarray:
        """The largest size of v and p in the cells `cells[mask]`, in the stepper's units."""
        return self._run(passes.amplitudes, np.unique(np.flatnonzero(mask) // self._width))[mask]

    def energy(self) -> float:
        """That of the cells that are awake, in the stepper's unit."""
        return (
            float(self._run(passes.energy, np.flatnonzero(self._arrivals <= self._reach)).sum(dtype=float))
            / 2
        )

    def nodes(self, slots: np.ndarray, field: str = "v") -> np.ndarray:
        """The numbers of a continuous field in the cells `cells[slots]`, shape (n, nodes in a cell)."""
        return self._work.cell_numbers(field, self.cells[slots])[:, self._work.numbering.order]

    def coefficient(self, name: str, slots: np.ndarray) -> np.ndarray:
        """A coefficient of the cells `cells[slots]`, shape (n, 1, ...)."""
        return self._coefficients[name][self._like[slots], None]

    def index(self, slots: np.ndarray) -> Any:
        """Picks the cells `cells[slots]` from an array of `state`, as (n, nodes in a cell, components)."""
        return np.s_[slots // self._width, :, :, slots % self._width]
