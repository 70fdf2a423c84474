"""Cells that share kernels: their coefficients and the fields that are local to them."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fem_biotjkd.formulation.grid import chunks
from fem_biotjkd.formulation.model import Model
from fem_biotjkd.stepping.explicit import kernels
from fem_biotjkd.stepping.explicit.coefficients import Units, cell_coefficients, effective_density
from fem_biotjkd.stepping.explicit.compiler import bind
from fem_biotjkd.stepping.explicit.geometry import CellShapes
from fem_biotjkd.stepping.explicit.lanes import aligned_zeros, lane_count, to_lanes
from fem_biotjkd.stepping.explicit.lines import tensor_order
from fem_biotjkd.stepping.explicit.numbering import Numbering
from fem_biotjkd.stepping.explicit.sweep import GroupKey, Recipe
from fem_biotjkd.stepping.explicit.tables import create_table

_UPPER = np.triu_indices(3)
_FROM_UPPER = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


class CellGroup:
    """A group's arrays and kernels. Cell `cells[s]` is in lane s % lanes of batch s // lanes.

    Attributes:
        state: The cells' own fields, each of shape (batches, nodes in a cell, components, lanes).
        seam_mass, seam_storage: These cells' part of the seam nodes' mass (n, 3, 3) and storage (n,).
    """

    def __init__(
        self,
        model: Model,
        key: GroupKey,
        cells: np.ndarray,
        numbering: Numbering,
        runs: np.ndarray,
        units: Units,
        shared: Mapping[str, np.ndarray],
        lossless: bool,
    ) -> None:
        grid, self.key, self.cells = model.grid, key, cells
        self._dtype = dtype = shared["p"].dtype
        self._width = width = lane_count(dtype)
        order, batches = tensor_order(grid.reference_nodes), -(-len(cells) // width)
        self.shapes = CellShapes(grid, cells, order, units.length)
        distinct, self._like = model.medium.representatives(cells)
        self._coefficients = cell_coefficients(model.medium, distinct, key.pole_counts, units, lossless)
        rows = self.shapes.rows | {
            name: array.astype(dtype)[self._like] for name, array in self._coefficients.items()
        }

        rates = aligned_zeros((batches * key.in_layer, order.size, 3, width), dtype)
        if key.in_layer and model.layer is not None:
            rows["layer_shift"] = np.full(len(cells), model.layer.shift * units.time)
            for part in chunks(len(cells)):
                found = model.layer.rates(grid.positions(cells[part], grid.reference_nodes[order]))
                rates[part.start // width : -(-part.stop // width)] = to_lanes(found * units.time, dtype)
        layout, table = create_table(rows, dtype)
        del rows
        recipe = Recipe(grid.degree + 1, self.shapes.shape, key, layout)

        # A sweep looks one batch ahead.
        self._cell_nodes = aligned_zeros((batches + 1, order.size, width), np.int32)
        for part in chunks(len(cells), 2048):
            batch, lane = np.divmod(np.arange(part.start, part.stop), width)
            self._cell_nodes[batch, :, lane] = numbering.numbers[grid.cell_nodes[cells[part]]][:, order]
        node_layout, node_table = create_table(self._assemble_masses(numbering, runs), dtype)

        self.state = {
            name: aligned_zeros((batches, order.size, size, width), dtype)
            for name, size in key.components().items()
        }
        self._recipes = (recipe, node_layout)
        self._arrays = {
            **shared,
            **self.state,
            "batch_count": np.array([batches], dtype=np.int32),
            "cell_nodes": self._cell_nodes,
            "table": table,
            "metrics": self.shapes.stored_metrics(dtype),
            "layer_rates": rates,
            "runs": runs,
            "node_table": node_table,
            "cell_energy": aligned_zeros((batches, width), dtype),
        }
        self.kick = self._bind(kernels.kick)
        self.drift = self._bind(kernels.drift) if key.wet else lambda: None

    def _bind(self, body: Callable) -> Callable[[], None]:
        return bind(body, self._recipes, self._dtype, self._arrays)

    def _assemble_masses(self, numbering: Numbering, runs: np.ndarray) -> dict[str, np.ndarray]:
        """Lump the mass and storage. Returns their inverses at the group's own nodes."""
        density = effective_density(self._coefficients)
        isotropic = np.allclose(density, density[:, :1, :1] * np.eye(3), rtol=1e-14, atol=0)
        parts = np.column_stack(
            [self._coefficients["storage"], density[:, *_UPPER][:, : 1 if isotropic else 6]]
        )
        (first, last), (seam_first, seam_last) = (
            runs[[0, -1]] * self._width,
            numbering.seam_runs * self._width,
        )
        own = max(last - first, 1)
        sums = np.zeros((parts.shape[1], own + seam_last - seam_first))
        for part in chunks(len(self.cells), 1024):
            slots = np.arange(part.start, part.stop)
            nodes, volumes = self.nodes(slots), self.shapes.volumes(part)
            rows = np.where(
                (nodes >= first) & (nodes < last), nodes - first, nodes - seam_first + own
            ).ravel()
            for total, values in zip(sums, parts[self._like[part]].T, strict=True):
                np.add.at(total, rows, (volumes * values[:, None]).ravel())
        seam = sums[:, own : own + numbering.seam_nodes.size].copy()
        self.seam_storage = seam[0]
        self.seam_mass = seam[1, :, None, None] * np.eye(3) if isotropic else seam[1:].T[:, _FROM_UPPER]
        inverses = {}
        if self.key.wet:
            inverses["inverse_storage"] = reciprocal(sums[0, :own])
        if self.key.solid:
            inverses["inverse_mass"] = (
                reciprocal(sums[1, :own]) if isotropic else self._invert(sums[1:, :own])
            )
        return inverses

    def _invert(self, upper: np.ndarray) -> np.ndarray:
        """Inverses (n, 3, 3) of symmetric matrices given as upper triangles (6, n); zero of zero."""
        inverses = np.empty((upper.shape[1], 3, 3), dtype=self._dtype)
        for part in chunks(len(inverses), 16384):
            xx, xy, xz, yy, yz, zz = upper[:, part]
            minors = np.array([yy * zz - yz**2, xz * yz - xy * zz, xy * yz - xz * yy])
            minors = np.array([*minors, xx * zz - xz**2, xy * xz - xx * yz, xx * yy - xy**2])
            inverses[part] = (minors * reciprocal(xx * minors[0] + xy * minors[1] + xz * minors[2])).T[
                :, _FROM_UPPER
            ]
        return inverses

    def nodes(self, slots: np.ndarray) -> np.ndarray:
        """The numbers of the nodes of the cells `cells[slots]`, shape (n, nodes in a cell)."""
        return self._cell_nodes[slots // self._width, :, slots % self._width]

    def coefficient(self, name: str, slots: np.ndarray) -> np.ndarray:
        """A coefficient of the cells `cells[slots]`, shape (n, 1, ...)."""
        return self._coefficients[name][self._like[slots], None]

    def index(self, slots: np.ndarray) -> Any:
        """Picks the cells `cells[slots]` from an array of `state`, as (n, nodes in a cell, components)."""
        return np.s_[slots // self._width, :, :, slots % self._width]

    @cached_property
    def _energy_kernel(self) -> Callable[[], None]:
        return self._bind(kernels.energy)

    def energy(self) -> float:
        """The cells' energy, in the stepper's unit."""
        self._arrays["cell_energy"][:] = 0
        self._energy_kernel()
        return float(self._arrays["cell_energy"].sum(dtype=np.float64)) / 2


def reciprocal(array: np.ndarray) -> np.ndarray:
    """1/x, and 0 at nodes that lack the field."""
    return np.divide(1, array, out=np.zeros_like(array), where=array > 0)
