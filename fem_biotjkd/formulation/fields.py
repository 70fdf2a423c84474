"""Physical fields, in mesh axes and SI units, from a stepper's values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from fem_biotjkd.errors import InputError
from fem_biotjkd.formulation.grid import JIT_OPTIONS, chunks
from fem_biotjkd.formulation.impedance import VOIGT
from fem_biotjkd.formulation.model import Model
from fem_biotjkd.parallel import collective_errors

FIELDS = ("u", "v", "p", "q", "theta", "stress", "velocity")
_CONTINUOUS = ("u", "v", "p")
_STRAIN = np.eye(6)[VOIGT].reshape(9, 6)  # From ∂_j u_i to Voigt strain, with doubled shears.


def _components(model: Model, name: str) -> int:
    if name not in FIELDS:
        raise InputError(f"field {name!r} is not known; use one of {', '.join(FIELDS)}")
    if name == "theta" and not model.max_poles:
        raise InputError("field 'theta': the model has no poles")
    return {"p": 1, "stress": 6, "theta": 3 * model.max_poles}.get(name, 3)


def interpolate_initial(model: Model, name: str, given: Any) -> np.ndarray:
    """A user's field at the nodes of all owned cells, as a stepper takes it. Collective."""
    grid, size = model.grid, _components(model, name)
    cells, points = np.arange(grid.cell_count, dtype=np.int32), grid.reference_nodes
    expression = (
        fem.Expression(given, points, comm=grid.comm, jit_options=JIT_OPTIONS)
        if isinstance(given, ufl.core.expr.Expr)
        else None
    )
    with collective_errors(grid.comm):
        if expression is not None:
            values = expression.eval(grid.mesh, cells).reshape(-1, expression.value_size).T
        elif callable(given):
            values = np.atleast_2d(given(grid.positions(cells, points).reshape(-1, 3).T))
        else:
            values = np.reshape(given, (-1, 1))
        if len(values) != size or not np.isfinite(values).all():
            raise InputError(f"initial {name}: give {size} finite components; it has {len(values)}")
        values = np.broadcast_to(values.T, (cells.size * len(points), size)).reshape(
            cells.size, len(points), size
        )
    return values @ model.medium.values("axes", cells).mT if name == "q" else values.astype(float)


class FieldEvaluator:
    """Fields at the nodes of cells, or as Functions.

    The fields are u (m) and v (m/s) of the solid; p (Pa); q (m/s), the flux relative to the solid,
    which in a fluid is its velocity; "velocity", v in a solid and q in a fluid; "stress" (Pa), total,
    tension positive, in the order 11, 22, 33, 23, 13, 12; and "theta" (m/s), with component 3 k + j
    for pole k of principal axis j. A field is zero where the medium lacks it.
    """

    def __init__(self, model: Model, cell_values: Callable[[str, np.ndarray], np.ndarray]) -> None:
        self._model, self._stored = model, cell_values
        self._derivatives = model.grid.basis_gradients(model.grid.reference_nodes)
        self._functions: dict[str, fem.Function] = {}

    def cell_values(self, name: str, cells: np.ndarray) -> np.ndarray:
        """A field in owned cells, shape (cells, nodes in a cell, components). Does not communicate."""
        medium = self._model.medium
        if name == "q":
            return self._stored("q", cells) @ medium.values("axes", cells)
        if name == "velocity":
            values, fluid = self._stored("v", cells), medium.fluid[cells]
            if fluid.any():
                values[fluid] = self._stored("q", cells[fluid])
            return values
        if name == "stress":
            grid = self._model.grid
            along_reference = np.moveaxis(self._derivatives @ self._stored("u", cells)[:, None], 1, -1)
            gradient = along_reference @ np.linalg.inv(grid.jacobians(cells, grid.reference_nodes))
            elastic = gradient.reshape(*gradient.shape[:2], 9) @ _STRAIN @ medium.values("stiffness", cells)
            biot = medium.values("biot", cells) + np.outer(medium.fluid[cells], [1, 1, 1, 0, 0, 0])
            return elastic - self._stored("p", cells) * biot[:, None]
        return self._stored(name, cells)

    def function(self, name: str) -> fem.Function:
        """The field as a Function: the same one on each call, brought up to date. Collective."""
        grid, medium, size = self._model.grid, self._model.medium, _components(self._model, name)
        if name not in self._functions:
            space = grid.create_space((size,) if name != "p" else (), discontinuous=name not in _CONTINUOUS)
            self._functions[name] = fem.Function(space, name=name)
        function = self._functions[name]
        values, dofs = function.x.array.reshape(-1, size), function.function_space.dofmap.list
        has_it = {"u": medium.solid, "v": medium.solid, "p": medium.wet}.get(name, np.ones_like(medium.wet))
        cells = np.flatnonzero(has_it).astype(np.int32)
        values[:] = 0.0
        written = np.zeros(len(values), dtype=bool)
        for part in chunks(cells.size):
            values[dofs[cells[part]]] = self.cell_values(name, cells[part])
            written[dofs[cells[part]]] = True
        if grid.comm.size > 1:
            # A node's owner may hold only cells that lack the field, so take the mean of those who have it.
            copies = la.vector(function.function_space.dofmap.index_map, dtype=np.float64)
            copies.array[:] = written
            copies.scatter_reverse(la.InsertMode.add)
            function.x.scatter_reverse(la.InsertMode.add)
            values /= np.maximum(copies.array, 1)[:, None]
            function.x.scatter_forward()
        return function
