"""Material values in the stepper's own units, and the trapezoidal drag's coefficients.

In units where the step is 1, along each principal axis and for each pole:

    β = 1 / (1 + λ/2)      γ = λ β      H = 1 / (m + (η/K0 + Σ c β) / 2)      G = H ρf
    ΔQ = H (g − ∂p) − H (η/K0 + Σ c β²) q + Σ H c γ β² S        ΔS = q − γ S
"""

from dataclasses import dataclass

import numpy as np

from fem_biotjkd.formulation.medium import Medium
from fem_biotjkd.stepping.explicit.tables import without_noise


@dataclass
class Units:
    """The SI values of the stepper's units. They keep all numbers near 1, as single precision needs.

    The equations are linear, so `velocity` scales fields and loads but no coefficient.
    """

    length: float
    time: float
    velocity: float = 1.0
    density: float = 1000.0

    @property
    def impedance(self) -> float:
        """In Pa s/m."""
        return self.density * self.length / self.time

    @property
    def modulus(self) -> float:
        """In Pa."""
        return self.impedance * self.length / self.time

    def of(self, quantity: str) -> float:
        """The unit of a field, a load or the energy."""
        speed, area = self.velocity, self.length**2
        return {
            "u": speed * self.time,
            "v": speed,
            "q": speed,
            "theta": speed,
            "p": speed * self.impedance,
            "force": speed * self.impedance * area,
            "injection": speed * area,
            "energy": speed**2 * self.density * self.length**3,
        }[quantity]


def cell_coefficients(
    medium: Medium, cells: np.ndarray, pole_counts: tuple[int, ...], units: Units, lossless: bool
) -> dict[str, np.ndarray]:
    """The kernels' coefficients, one row for each cell. Poles run axis after axis."""

    def value(name: str) -> np.ndarray:
        return medium.values(name, cells)

    def by_pole(array: np.ndarray) -> np.ndarray:
        return np.concatenate([array[:, axis, :count] for axis, count in enumerate(pole_counts)], axis=1)

    drag_unit = np.inf if lossless else units.density / units.time
    rates, strengths = value("rates") * units.time, value("strengths") / drag_unit
    resistivity, inertia = value("resistivity") / drag_unit, value("inertia") / units.density
    fluid_density = value("fluid_density") / units.density
    beta = 1 / (1 + rates / 2)
    gamma = rates * beta
    resistance = inertia + (resistivity + (strengths * beta).sum(axis=2)) / 2
    mobility = np.divide(1, resistance, out=np.zeros_like(resistance), where=resistance > 0)
    stiffness = value("stiffness") / units.modulus
    return {
        "stiffness": without_noise((stiffness + stiffness.mT) / 2),
        "biot": without_noise(value("biot")[:, None])[:, 0],
        "axes": value("axes"),
        "fluid_density": fluid_density,
        "entrainment": mobility * fluid_density[:, None],
        "mobility": mobility,
        "drag": mobility * (resistivity + (strengths * beta**2).sum(axis=2)),
        "memory_gain": by_pole(mobility[..., None] * strengths * gamma * beta**2),
        "memory_decay": by_pole(gamma),
        # The rest serve the energy and the physical fields, not the step.
        "memory_share": by_pole(gamma * beta),
        "memory_inertia": by_pole(strengths / rates),
        "density": value("density") / units.density,
        "inertia": inertia,
        "storage": value("storage") * units.modulus,
    }


def effective_density(coefficients: dict[str, np.ndarray]) -> np.ndarray:
    """ρ − ρf G in mesh axes, which multiplies Δv once Δq is eliminated. Shape (cells, 3, 3)."""
    axes = coefficients["axes"]
    principal = (
        coefficients["density"][:, None]
        - coefficients["fluid_density"][:, None] * coefficients["entrainment"]
    )
    return without_noise(axes.mT @ (principal[:, :, None] * axes))
