"""The mixed UFL form, which defines the model: mass(∂t y) + stiffness(y) = load(t)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from fem_biotjkd.formulation.model import Model

_SOLID, _WET, _POROUS = 1, 2, 3
_INTERFACE, _ABSORBING = 1, 2


class Fields(NamedTuple):
    """One thing for each field: its space, its trial function or its test function.

    u and v are along the mesh axes. q and each member of `theta`, one for each pole, are along the
    principal axes of the cell's material.
    """

    u: Any
    v: Any
    p: Any
    q: Any
    theta: tuple[Any, ...]


@dataclass(frozen=True, kw_only=True)
class Terms:
    """A user's additions to the left of the weak form, bilinear in `WeakForm.trial` and `.test`.

    Attributes:
        mass: Acts on the time derivatives of the fields.
        stiffness: Acts on the fields.
    """

    mass: ufl.Form | None = None
    stiffness: ufl.Form | None = None


def strain(u: Any) -> Any:
    """The strain of a UFL vector in Voigt order, with doubled shears."""
    g = ufl.grad(u)
    return ufl.as_vector([g[0, 0], g[1, 1], g[2, 2], g[1, 2] + g[2, 1], g[0, 2] + g[2, 0], g[0, 1] + g[1, 0]])


class WeakForm:
    """The bilinear forms of a model, in y = (u, v, p, q, Θ_1 … Θ_M). Creating one is collective.

    Tested with δu, δv, δp, δq and δΘ_k, the equations are

        ∂t u − v = 0
        ρ ∂t v + ρf ∂t q − div(C:ε(u) − α p) = f
        ∂t p / M + α:ε(v) + div q = injection
        ρf ∂t v + m ∂t q + (η/K0) q + Σ c_k (q − Θ_k) + ∇p = g
        (c_k/λ_k) ∂t Θ_k + c_k (Θ_k − q) = 0

    with both divergences integrated by parts. Every space covers the whole mesh; where a medium lacks
    a field or a pole, its rows and columns are zero. `model.constraints` and `model.layer` act on the
    nodes of these forms and are not part of them. The loads are `model.loads` and `model.field_loads`.

    Each form is built when first asked for, which is collective. Material values are coefficients, so
    other materials and other numbers of poles use the same compiled kernels.

    Attributes:
        trial, test: Arguments on a `ufl.MixedFunctionSpace`, so `ufl.extract_blocks` splits the forms.
        dx, ds: Over all cells and all outer facets, with the model's quadrature.
        dx_solid, dx_wet, dx_porous: Over the cells that have u and v, p and q, or all four.
        ds_interface: Over the solid's side of its contact with a fluid.
        ds_absorbing: Over the absorbing facets.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        grid, medium, mesh = model.grid, model.medium, model.mesh
        vectors, local = grid.create_space((3,)), grid.create_space((3,), discontinuous=True)
        self.spaces = Fields(vectors, vectors, model.nodes, local, (local,) * model.max_poles)
        mixed = ufl.MixedFunctionSpace(*self.spaces[:4], *self.spaces.theta)
        self.trial, self.test = (
            Fields(*parts[:4], tuple(parts[4:]))  # type: ignore[call-arg]
            for parts in (ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed))
        )
        self.dx = ufl.Measure("dx", domain=mesh, metadata=grid.quadrature_metadata)
        self.ds = ufl.Measure("ds", domain=mesh, metadata=grid.quadrature_metadata)
        masks = {_SOLID: medium.solid, _WET: medium.wet, _POROUS: medium.porous}
        cells = [(tag, np.flatnonzero(mask).astype(np.int32)) for tag, mask in masks.items()]
        self.dx_solid, self.dx_wet, self.dx_porous = (self.dx(tag, subdomain_data=cells) for tag in masks)
        sides = [(_INTERFACE, model.interface.ravel()), (_ABSORBING, model.absorbing.sides.ravel())]
        self.ds_interface, self.ds_absorbing = (self.ds(tag, subdomain_data=sides) for tag, _ in sides)
        self._coefficients: dict[str, fem.Function] = {}

    def scalar_space(self, field: int) -> fem.FunctionSpace:
        """The space of one component of a field, numbered from 0 in the order u, v, p, q, Θ_1 …"""
        return self.model.nodes if field < 3 else self._local_nodes

    @cached_property
    def _local_nodes(self) -> fem.FunctionSpace:
        return self.model.grid.create_space(discontinuous=True)

    def coefficient(self, name: str) -> fem.Function:
        """A field of `materials.Coefficients`, such as "resistivity" or "axes", constant in each cell."""
        if name not in self._coefficients:
            self._coefficients[name] = self._cellwise(lambda cells: self.model.medium.values(name, cells))
        return self._coefficients[name]

    @cached_property
    def poles(self) -> list[tuple[fem.Function, fem.Function]]:
        """λ_k in 1/s and c_k in kg/(m³ s) for each pole k, as vectors over the principal axes."""

        def of(name: str, pole: int) -> fem.Function:
            return self._cellwise(lambda cells: self.model.medium.values(name, cells)[:, :, pole])

        return [(of("rates", pole), of("strengths", pole)) for pole in range(self.model.max_poles)]

    @cached_property
    def mass(self) -> ufl.Form:
        """The form that acts on ∂t y."""
        kinematic = ufl.dot(self.trial.u, self.test.u) * self.dx_solid
        return kinematic + self.inertia + self.storage + self._flow_inertia

    @cached_property
    def stiffness(self) -> ufl.Form:
        """The form that acts on y."""
        (_, v, p, q, _), test = self.trial, self.test
        axes = self.coefficient("axes")
        return (
            -ufl.dot(v, test.u) * self.dx_solid
            + self.elasticity
            + self.coupling(p, test.v)
            - self.coupling(test.p, v)
            + self.contact(p, test.v)
            - self.contact(test.p, v)
            + (ufl.dot(axes * ufl.grad(p), test.q) - ufl.dot(axes * ufl.grad(test.p), q)) * self.dx_wet
            + self.drag
            + self.absorption
        )

    @cached_property
    def energy(self) -> ufl.Form:
        """Half its value with y as both arguments is the energy, in J."""
        return self._strain_energy(self.test.u) + self.inertia + self.storage + self._flow_inertia

    @cached_property
    def inertia(self) -> ufl.Form:
        """∫ ρ v·δv."""
        return self.coefficient("density") * ufl.dot(self.trial.v, self.test.v) * self.dx_solid

    @cached_property
    def storage(self) -> ufl.Form:
        """∫ p δp / M."""
        return self.coefficient("storage") * self.trial.p * self.test.p * self.dx_wet

    @cached_property
    def elasticity(self) -> ufl.Form:
        """∫ ε(δv):C:ε(u)."""
        return self._strain_energy(self.test.v)

    def coupling(self, p: Any, v: Any) -> ufl.Form:
        """−∫ p α:ε(v)."""
        return -p * ufl.dot(self.coefficient("biot"), strain(v)) * self.dx_porous

    def contact(self, p: Any, v: Any) -> ufl.Form:
        """∫ p n·v between a solid and a fluid, with n pointing out of the solid."""
        return p * ufl.dot(ufl.FacetNormal(self.model.mesh), v) * self.ds_interface

    @cached_property
    def drag(self) -> ufl.Form:
        """∫ (η/K0) q·δq + Σ c_k (q − Θ_k)·(δq − δΘ_k). On y and y it is the viscous loss, in W."""
        q, dq, values = self.trial.q, self.test.q, self.model.medium.values
        # Summed beforehand, so that this block does not depend on the number of poles.
        total = self._cellwise(lambda cells: values("resistivity", cells) + values("strengths", cells).sum(2))
        form = _weighted(total, q, dq) * self.dx_porous
        for (_, c), theta, dtheta in zip(self.poles, self.trial.theta, self.test.theta, strict=True):
            form += _weighted(c, theta, dtheta) * self.dx_porous
            form -= (_weighted(c, theta, dq) + _weighted(c, q, dtheta)) * self.dx_porous
        return form

    @cached_property
    def absorption(self) -> ufl.Form:
        """∫ (δv, δp)ᵀ H (v, p) over the absorbing facets."""
        model = self.model
        normals = basix.cell.facet_outward_normals(model.grid.cell_type)

        def on_sides(cells: np.ndarray) -> np.ndarray:
            matrices = np.zeros((len(cells), len(normals), 4, 4))
            matrices[tuple(model.absorbing.sides.T)] = model.absorbing.matrices
            return matrices

        # A cell holds a matrix for each of its facets; the reference normal tells which facet this is.
        matrices, normal = self._cellwise(on_sides), ufl.geometry.ReferenceNormal(model.mesh.ufl_domain())
        chosen = [ufl.conditional(ufl.dot(normal, ufl.as_vector(n.tolist())) > 0.99, 1, 0) for n in normals]
        H = ufl.dot(ufl.as_vector(chosen), matrices)
        Z = ufl.as_matrix([[H[i, j] for j in range(3)] for i in range(3)])
        b = ufl.as_vector([H[i, 3] for i in range(3)])
        v, p, dv, dp = self.trial.v, self.trial.p, self.test.v, self.test.p
        integrand = ufl.dot(Z * v, dv) + p * ufl.dot(b, dv) - dp * ufl.dot(b, v) + H[3, 3] * p * dp
        return integrand * self.ds_absorbing

    @cached_property
    def _flow_inertia(self) -> ufl.Form:
        trial, test, axes = self.trial, self.test, self.coefficient("axes")
        carried = ufl.dot(axes * trial.v, test.q) + ufl.dot(axes * test.v, trial.q)
        form = self.coefficient("fluid_density") * carried * self.dx_porous
        form += _weighted(self.coefficient("inertia"), trial.q, test.q) * self.dx_wet
        for (rate, strength), theta, dtheta in zip(self.poles, trial.theta, test.theta, strict=True):
            form += _weighted(ufl.elem_div(strength, rate), theta, dtheta) * self.dx_porous
        return form

    def _strain_energy(self, test: Any) -> ufl.Form:
        return ufl.dot(self.coefficient("stiffness") * strain(self.trial.u), strain(test)) * self.dx_solid

    def _cellwise(self, values_in: Callable[[np.ndarray], np.ndarray]) -> fem.Function:
        cells = np.arange(self.model.grid.cell_count)
        values = values_in(cells)
        shape = values.shape[1:]
        function = fem.Function(fem.functionspace(self.model.mesh, ("DG", 0, shape) if shape else ("DG", 0)))
        function.x.array.reshape(-1, *shape)[function.function_space.dofmap.list[cells, 0]] = values
        function.x.scatter_forward()
        return function


def _weighted(weights: Any, a: Any, b: Any) -> Any:
    return sum(weights[j] * a[j] * b[j] for j in range(3))
