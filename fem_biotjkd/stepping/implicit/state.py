"""The state vector seen cell by cell: for fields, initial values and checkpoints."""

from collections.abc import Iterator, Mapping
from functools import partial

from petsc4py import PETSc

import numpy as np

from fem_biotjkd.stepping.implicit.batch import Batch
from fem_biotjkd.stepping.implicit.nodal import PRESSURE, SOLID
from fem_biotjkd.stepping.implicit.system import System
from fem_biotjkd.stepping.protocol import StateBlock

# Each continuous field's nodal array and its columns there.
_CONTINUOUS = {"u": ("u", SOLID), "v": ("vp", SOLID), "p": ("vp", PRESSURE)}


class State:
    """The solution Vec, and a copy of its continuous fields at all local nodes, ghosts included."""

    def __init__(self, system: System) -> None:
        self._system, self._model = system, system.model
        self.vector = PETSc.Vec().createMPI((system.size, None), comm=self._model.comm)
        self._batch_of = np.full(self._model.grid.cell_count, -1, dtype=np.int32)
        self._row_of = np.zeros_like(self._batch_of)
        for index, batch in enumerate(system.batches):
            cells = batch.operators.cells
            self._batch_of[cells], self._row_of[cells] = index, np.arange(cells.size)
        medium = self._model.medium
        self._holders = {"u": medium.solid, "v": medium.solid, "p": medium.wet}
        self._nodal: dict[str, np.ndarray] = {}
        system.start_from_rest(self.vector.array)
        self.update_nodes()
        self.adopt_nodes(prescribed_at=0.0)

    def update_nodes(self) -> None:
        """Bring the copy up to date with the Vec. Collective."""
        y, system = self.vector.array_r, self._system
        self._nodal = {"u": system.nodes.read_u(y), "vp": system.nodes.read_vp(y)}
        if system.filters:
            self._nodal["layer"] = system.filters.read(y)

    def cell_values(self, name: str, cells: np.ndarray) -> np.ndarray:
        """See `Stepper.cell_values`."""
        nodes = self._model.grid.cell_nodes[cells]
        if name in _CONTINUOUS:
            array, columns = _CONTINUOUS[name]
            return np.where(self._holders[name][cells, None, None], self._nodal[array][nodes, columns], 0.0)
        first, count = {"q": (0, 1), "theta": (1, self._model.max_poles)}[name]
        values = np.zeros((*nodes.shape, count, 3))
        for batch, here, rows in self._locate(cells):
            if batch.flow:
                found = batch.flow.physical(self.vector.array_r, rows)[:, :, first : first + count]
                values[here, :, : found.shape[2]] = found.transpose(0, 3, 2, 1)
        return values.reshape(*nodes.shape, 3 * count)

    def set_fields(self, fields: Mapping[str, np.ndarray]) -> None:
        """Set fields at time 0. Others are zero, and constrained values as prescribed. Collective."""
        self.vector.zeroEntries()
        self.update_nodes()
        y, size = self.vector.array, self._model.grid.cell_nodes.shape[1]
        for name in _CONTINUOUS.keys() & fields.keys():
            cells = np.flatnonzero(self._holders[name])
            self._write_nodes(*_CONTINUOUS[name], cells, fields[name][cells])
        for flow in self._system.flows:
            cells, values = flow.operators.cells, flow.physical(y)
            if "q" in fields:
                values[:, :, 0] = fields["q"][cells].mT
            if "theta" in fields:
                given = fields["theta"][cells].reshape(cells.size, size, self._model.max_poles, 3)
                values[:, :, 1:] = given.transpose(0, 3, 2, 1)[:, :, : values.shape[2] - 1]
            flow.set_physical(values, y)
        self.adopt_nodes(prescribed_at=0.0)

    def adopt_nodes(self, prescribed_at: float | None = None) -> None:
        """Write the copy to the Vec, taking each value from the ranks whose cells hold it. Collective."""
        system, y, halo = self._system, self.vector.array, self._model.grid.halo
        held = system.nodes.zeros()
        for name in ("v", "p"):
            held[self._model.grid.cell_nodes[self._holders[name]], _CONTINUOUS[name][1]] = 1.0
        for array in self._nodal.values():
            shares = np.repeat(held, array.shape[1] // 4, axis=1)
            array *= shares
            halo.add_up(array, halo.nodes)
            halo.add_up(shares, halo.nodes)
            array /= np.maximum(shares, 1.0)
        vp, constraints = self._nodal["vp"], system.constraints
        if prescribed_at is not None:
            vp[constraints.nodes] = constraints.free_part(vp) + constraints.prescribed(prescribed_at)
        y[system.nodes.vp], y[system.nodes.u] = (
            system.nodes.scaled_vp(vp),
            system.nodes.scaled_u(self._nodal["u"]),
        )
        if system.filters:
            system.filters.write(self._nodal["layer"], y)
        self.update_nodes()

    def blocks(self) -> dict[str, StateBlock]:
        """See `Stepper.state_blocks`. After writing them, call `adopt_nodes`."""
        model, size = self._model, self._model.grid.cell_nodes.shape[1]
        nodal = {name: (*where, np.flatnonzero(self._holders[name])) for name, where in _CONTINUOUS.items()}
        if model.layer is not None:
            nodal["node_filters"] = ("layer", slice(0, 12), model.layer.cells)
        blocks = {
            name: StateBlock(
                cells,
                size * (columns.stop - columns.start),
                partial(self._read_nodes, array, columns),
                partial(self._write_nodes, array, columns),
            )
            for name, (array, columns, cells) in nodal.items()
        }
        for index, region in enumerate(model.regions):
            kind, local = region.material.kind, {}
            if kind != "elastic":
                local["flow"] = (region.cells, 3 * (1 + region.rates.shape[2]) * size)
            if model.layer is not None:
                fields = {"poroelastic": 4, "elastic": 3, "fluid": 1}[kind]
                local["filters"] = (np.intersect1d(region.cells, model.layer.cells), 3 * fields * size)
            for part, (cells, width) in local.items():
                access = partial(self._read_cells, part, width), partial(self._write_cells, part)
                blocks[f"{part}_{index}"] = StateBlock(cells, width, *access)
        return blocks

    def _locate(self, cells: np.ndarray) -> Iterator[tuple[Batch, np.ndarray, np.ndarray]]:
        """Each batch that holds some of `cells`, a mask of those, and their rows in it."""
        indices = self._batch_of[cells]
        for index in np.unique(indices[indices >= 0]):
            here = indices == index
            yield self._system.batches[index], here, self._row_of[cells[here]]

    def _read_nodes(self, array: str, columns: slice, cells: np.ndarray) -> np.ndarray:
        values = self._nodal[array][self._model.grid.cell_nodes[cells], columns]
        return values.reshape(len(cells), values.shape[1] * values.shape[2])

    def _write_nodes(self, array: str, columns: slice, cells: np.ndarray, rows: np.ndarray) -> None:
        nodes = self._model.grid.cell_nodes[cells]
        self._nodal[array][nodes, columns] = rows.reshape(*nodes.shape, columns.stop - columns.start)

    def _read_cells(self, part: str, width: int, cells: np.ndarray) -> np.ndarray:
        values = np.empty((len(cells), width))
        for batch, here, rows in self._locate(cells):
            values[here] = getattr(batch, part).block(self.vector.array_r)[rows].reshape(-1, width)
        return values

    def _write_cells(self, part: str, cells: np.ndarray, values: np.ndarray) -> None:
        for batch, here, rows in self._locate(cells):
            block = getattr(batch, part).block(self.vector.array)
            block[rows] = values[here].reshape(-1, *block.shape[1:])
