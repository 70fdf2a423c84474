"""A batch of cells with its cell-local unknowns: the flux block, the layer's filters, or both."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fem_biotjkd.formulation.model import Model
from fem_biotjkd.stepping.implicit.cells import CellOperators, create_operators
from fem_biotjkd.stepping.implicit.flow import Flow
from fem_biotjkd.stepping.implicit.layer import CellFilters, NodeFilters
from fem_biotjkd.stepping.implicit.nodal import Entries, NodalFields


@dataclass(frozen=True)
class Batch:
    """Cells of one region. Methods add to the nodal `rows` and to the layer's `pieces`."""

    operators: CellOperators
    region: int
    flow: Flow | None
    filters: CellFilters | None

    def residual(
        self,
        fields: NodalFields,
        y: np.ndarray,
        ydot: np.ndarray,
        out: np.ndarray,
        rows: np.ndarray,
        pieces: np.ndarray,
    ) -> None:
        """Write the cells' own rows of the residual to `out`."""
        flow, filters, filtered, moments = self.flow, self.filters, None, None
        if filters:
            gradients, memory = filters.gradients(fields), filters.memory(y)
            filters.residual(gradients, y, ydot, out)
            filters.add_to_rows(memory, filters.memory(ydot), rows)
            filtered = gradients - memory
        if flow:
            flow.residual(flow.force(fields, None if filtered is None else filtered[:, -1]), y, ydot, out)
            moments = flow.moments(flow.block(y)[:, :, 0])
            flow.add_to_rows(moments, flow.moments(flow.block(ydot)[:, :, 0]), rows)
        if filters and filtered is not None:
            filters.add_to_pieces(fields, filtered, moments, pieces)

    def solve(
        self,
        fields: NodalFields,
        right: np.ndarray,
        shift: float,
        pieces: np.ndarray,
        *,
        rows: np.ndarray | None = None,
        out: np.ndarray | None = None,
    ) -> None:
        """Solve the cells' own rows for given nodal fields; add the effect to `rows`, or write `out`."""
        flow, filters, filtered, moments = self.flow, self.filters, None, None
        if filters:
            gradients = filters.gradients(fields)
            memory = filters.solve(gradients, right, shift, out)
            if rows is not None:
                filters.add_to_rows(memory, shift * memory, rows)
            filtered = gradients - memory
        if flow:
            flux = flow.solve(flow.force(fields, None if filtered is None else filtered[:, -1]), right, out)
            if rows is not None or filters:
                moments = flow.moments(flux)
                if rows is not None:
                    flow.add_to_rows(moments, shift * moments, rows)
        if filters and filtered is not None:
            filters.add_to_pieces(fields, filtered, moments, pieces)

    def entries(self, shift: float) -> Iterator[Entries]:
        """What eliminating the cells' own unknowns adds to the matrix of (v, p)."""
        mass, gradients = self.operators.matrices()
        matrices = [gradients, gradients.mT @ mass[:, None]]
        if self.filters:
            plain, matrices = matrices, self.filters.filter_matrices(matrices, shift)
            yield from self.filters.entries(mass, plain, matrices, shift)
        if self.flow:
            yield self.flow.entries(matrices[0], mass, matrices[1])


def create_batches(model: Model, node_filters: NodeFilters | None, start: int) -> tuple[list[Batch], int]:
    """The batches of all owned cells that have unknowns of their own, and where those end in the state."""
    in_layer = np.zeros(model.grid.cell_count, dtype=bool)
    if model.layer is not None:
        in_layer[model.layer.cells] = True
    batches = []
    for index, region in enumerate(model.regions):
        wet, inside = region.material.kind != "elastic", in_layer[region.cells]
        groups = [(region.cells[inside], node_filters)] + wet * [(region.cells[~inside], None)]
        for cells, at_nodes in groups:
            for operators in create_operators(model.grid, cells):
                uniform = region.material.cell_count is None
                rows = model.medium.row_of[operators.cells[:1] if uniform else operators.cells]
                flow = Flow(operators, region, rows, start) if wet else None
                start = flow.part.stop if flow else start
                filters = CellFilters(operators, region, rows, start, at_nodes) if at_nodes else None
                start = filters.part.stop if filters else start
                batches.append(Batch(operators, index, flow, filters))
    return batches, start
