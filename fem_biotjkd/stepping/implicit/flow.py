"""The flux q and the memory variables Θ in a batch of cells.

They are discontinuous, so their rows of the weak form are divided by the cell's mass matrix and
hold node by node. In a fluid there is only q, and nothing here touches v.
"""

import numpy as np

from fem_biotjkd.formulation.medium import Region
from fem_biotjkd.stepping.implicit import kernels
from fem_biotjkd.stepping.implicit.cells import CellOperators
from fem_biotjkd.stepping.implicit.nodal import PRESSURE, SOLID, Entries, NodalFields


class Flow:
    """One flux block of the state (see `kernels`), and its part of the equations.

    Args:
        rows: The cells' rows in the region's arrays, or the single row of a uniform material.
        start: Where the block begins in the state.
    """

    def __init__(self, operators: CellOperators, region: Region, rows: np.ndarray, start: int) -> None:
        self.operators, values = operators, region.coefficients
        self._porous = region.material.kind == "poroelastic"
        self._axes, self._inertia = values.axes[rows], values.inertia[rows]
        self._fluid_density = values.fluid_density[rows, None, None]
        self._rates = np.ascontiguousarray(region.rates[rows])
        self._strengths = region.strengths[rows] / self._inertia[:, :, None]
        self._darcy = values.resistivity[rows] / self._inertia
        self._damping = self._darcy + self._strengths.sum(axis=2)
        self._kappa = np.sqrt(self._strengths * self._rates)
        self._scale = np.sqrt(operators.node_volumes[:, None] * self._inertia)[:, :, None]
        self._ratios = np.insert(self._kappa / self._rates, 0, 1.0, axis=2)
        self._gain = self._scale / self._inertia[:, :, None]
        self._from_force = self._gain * self._axes
        self._to_flux = np.ascontiguousarray((self._axes / self._scale).mT)
        count, size = operators.nodes.shape
        self._shape = (count, 3, 1 + self._rates.shape[2], size)
        self.part = slice(start, start + int(np.prod(self._shape)))

    def block(self, state: np.ndarray) -> np.ndarray:
        """A view of the flux block."""
        return state[self.part].reshape(self._shape)

    def flux_indices(self, chosen: np.ndarray) -> np.ndarray:
        """Where q of the chosen cells lies in the state, shape (chosen cells, 3, nodes)."""
        return np.arange(self.part.start, self.part.stop).reshape(self._shape)[chosen, :, 0]

    def physical(self, state: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The block's rows for the chosen cells, in m/s. A pole that an axis lacks gives zero."""
        block, scales = self.block(state)[chosen], self._scales(chosen)
        return np.divide(block, scales, out=np.zeros_like(block), where=scales > 0)

    def set_physical(self, values: np.ndarray, state: np.ndarray) -> None:
        """The inverse of `physical`, for all cells."""
        self.block(state)[:] = values * self._scales(slice(None))

    def _scales(self, chosen: np.ndarray | slice) -> np.ndarray:
        rows = chosen if len(self._ratios) > 1 else slice(None)
        return (self._scale[chosen] * self._ratios[rows])[..., None]

    def set_shift(self, shift: float) -> None:
        """Prepare `solve` and `entries` for ∂t = `shift`."""
        self._shift, self._beta = shift, 1 / (shift + self._rates)
        self._response = 1 / (shift + self._darcy + shift * (self._strengths * self._beta).sum(axis=2))

    def force(self, fields: NodalFields, pressure_gradient: np.ndarray | None) -> np.ndarray:
        """ρf ∂t v + ∇p as it enters the rows of q. A gradient that is given replaces ∇p."""
        operators, force = self.operators, pressure_gradient
        if force is None:
            force = operators.gradient(operators.gather(fields.vp, PRESSURE))[:, 0]
        if self._porous:
            force = force + self._fluid_density * operators.gather(fields.rates, SOLID)
        return self._from_force @ force

    def load(self, moments: np.ndarray) -> np.ndarray:
        """The same for ∫ g φ along the principal axes, shape (cells, 3, nodes)."""
        return self._gain * self.operators.unweigh(moments)

    def residual(self, force: np.ndarray, y: np.ndarray, ydot: np.ndarray, out: np.ndarray) -> None:
        """Write the block's rows of the residual."""
        blocks = self.block(y), self.block(ydot)
        kernels.flux_residual(*blocks, force, self._damping, self._kappa, self._rates, self.block(out))

    def solve(self, force: np.ndarray, right: np.ndarray, out: np.ndarray | None) -> np.ndarray:
        """Solve the block's rows into `out`, or without it for q alone. Returns the scaled q."""
        block = np.empty_like(force)[:, :, None] if out is None else self.block(out)
        kernels.flux_solve(self.block(right), force, self._response, self._kappa, self._beta, block)
        return block[:, :, 0]

    def moments(self, scaled: np.ndarray) -> np.ndarray:
        """∫ q φ along the mesh axes, shape (cells, 3, nodes), from a scaled q."""
        return self.operators.weigh(self._to_flux @ scaled)

    def add_to_rows(self, moments: np.ndarray, rate_moments: np.ndarray, rows: np.ndarray) -> None:
        """Add ∫ ρf ∂t q·δv − q·∇δp to a nodal array, from the `moments` of q and of ∂t q."""
        self.operators.scatter(-self.operators.gradient_transposed(moments[:, None]), rows, PRESSURE)
        if self._porous:
            self.operators.scatter(self._fluid_density * rate_moments, rows, SOLID)

    def entries(self, gradients: np.ndarray, mass: np.ndarray, divergences: np.ndarray) -> Entries:
        """What eliminating the block leaves in the matrix of (v, p): Biot's terms with the drag at σ.

        Args:
            gradients, mass: D and W.
            divergences: The transpose of W D_j for each j.
        """
        nodes = self.operators.nodes
        count, size = nodes.shape
        mobility = self._axes.mT @ ((self._response / self._inertia)[:, :, None] * self._axes)
        fluxes = (mobility @ gradients.reshape(count, 3, -1)).reshape(gradients.shape)
        diffusion = (divergences @ fluxes).sum(axis=1)
        if not self._porous:
            return Entries(nodes, nodes, PRESSURE, PRESSURE, diffusion[:, :, None, :, None])
        coupling = self._shift * self._fluid_density
        carried = (coupling * mobility).mT @ divergences.reshape(count, 3, -1)
        values = np.empty((count, size, 4, size, 4))
        values[:, :, :3, :, :3] = -mass[:, :, None, :, None] * (coupling**2 * mobility)[:, None, :, None, :]
        values[:, :, :3, :, 3] = -((coupling * mass)[:, None] @ fluxes).swapaxes(1, 2)
        values[:, :, 3, :, :3] = np.moveaxis(carried.reshape(divergences.shape), 1, 3)
        values[:, :, 3, :, 3] = diffusion
        return Entries(nodes, nodes, slice(0, 4), slice(0, 4), values)

    def energy(self, state: np.ndarray, vp: np.ndarray) -> float:
        """½ ∫ 2 ρf v·q + m q² + Σ (c/λ) Θ², in J."""
        operators, block = self.operators, self.block(state)
        values = block.reshape(len(block), -1, block.shape[3])
        energy = (np.einsum("ckn,ckn->c", values, operators.weigh(values)) / operators.node_volumes).sum() / 2
        if self._porous:
            energy += (self._fluid_density * operators.gather(vp, SOLID) * self.moments(block[:, :, 0])).sum()
        return float(energy)
