"""Plane waves along a direction n: their speeds, and the impedance that absorbs them.

Such a wave moves w = (u, the fluid's relative displacement along n) by R ∂tt w = K ∂nn w.
"""

from dataclasses import dataclass

import numpy as np

from fem_biotjkd.formulation.facets import Facets
from fem_biotjkd.formulation.medium import Medium

# The Voigt index of each pair of axes.
VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])


def wave_matrices(
    medium: Medium, cells: np.ndarray, normals: np.ndarray, s: complex | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """K in Pa and R in kg/m³, each (n, 4, 4), for a unit normal in each cell.

    R includes the drag at Laplace frequency `s` in 1/s, or none without it. The rows that a medium
    lacks are uncoupled and stand for a wave of 1 m/s.
    """

    def value(name: str) -> np.ndarray:
        return medium.values(name, cells)

    wet, fluid = medium.wet[cells], medium.fluid[cells]
    strain = np.einsum("ijk,nj->nki", np.eye(6)[VOIGT], normals)
    coupling = np.concatenate(
        [np.einsum("nk,nki->ni", value("biot"), strain), np.ones((len(cells), 1))], axis=1
    )
    stiffness = (
        coupling[:, :, None] * coupling[:, None, :] / np.where(wet, value("storage"), 1.0)[:, None, None]
    )
    stiffness[:, :3, :3] += strain.mT @ value("stiffness") @ strain + fluid[:, None, None] * np.eye(3)

    inertia = np.where(wet[:, None], value("inertia"), 1.0)
    if s is not None:
        inertia = inertia + value("resistivity") / s + (value("strengths") / (s + value("rates"))).sum(axis=2)
    axes, fluid_density = value("axes"), value("fluid_density")[:, None, None]
    mobility = axes.mT @ (axes / inertia[:, :, None])
    # Flow across n follows the solid, and is eliminated.
    along = mobility @ normals[:, :, None]
    carried = np.concatenate([fluid_density * along, np.ones((len(cells), 1, 1))], axis=1)
    density = carried * carried.mT / (normals[:, None, :] @ along)
    density[:, :3, :3] += (value("density") + fluid)[:, None, None] * np.eye(3) - fluid_density**2 * mobility
    return stiffness, density


def squared_speeds(stiffness: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Squared wave speeds without drag, ascending along the last axis, in m²/s²."""
    inverse = np.linalg.inv(np.linalg.cholesky(density))
    return np.linalg.eigvalsh(inverse @ stiffness @ inverse.mT)


def fastest_speeds(medium: Medium, cells: np.ndarray) -> np.ndarray:
    """The highest speed without drag in each cell, over seven directions, in m/s."""
    distinct, like = medium.representatives(cells)
    directions = np.concatenate(
        [np.eye(3), np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]]) / 3**0.5]
    )
    squares = [
        squared_speeds(*wave_matrices(medium, distinct, np.tile(direction, (len(distinct), 1))))[:, -1]
        for direction in directions
    ]
    return np.sqrt(np.max(squares, axis=0))[like]


@dataclass(frozen=True)
class AbsorbingFacets:
    """The term ∫ (δv, δp)ᵀ H (v, p) dS on the left of the weak form.

    Attributes:
        sides: (cell, facet number) rows, shape (n, 2).
        matrices: H = [[Z, b], [−bᵀ, Y]] on each, shape (n, 4, 4), with Z symmetric in Pa s/m and
            Y ≥ 0 in m/(Pa s). Rows and columns of a field that the cell lacks are zero.
    """

    sides: np.ndarray
    matrices: np.ndarray


def create_absorbing(
    facets: Facets, medium: Medium, sides: np.ndarray, frequency: float | None
) -> AbsorbingFacets:
    """Match each side to outgoing waves along its mean normal, at `frequency` in Hz (None: no drag)."""
    normals = facets.node_weights(sides)[1].sum(axis=1)
    normals = np.round(normals / np.linalg.norm(normals, axis=1, keepdims=True), 10)
    distinct, like = medium.representatives(sides[:, 0])
    keys, inverse = np.unique(np.column_stack([like, normals + 0.0]), axis=0, return_inverse=True)
    cells = distinct[keys[:, 0].astype(int)]
    stiffness, density = wave_matrices(medium, cells, keys[:, 1:], frequency and 2j * np.pi * frequency)

    # (traction, −p) = −K (K⁻¹ R)^½ (v, q·n)
    factor = np.linalg.cholesky(stiffness)
    values, vectors = np.linalg.eig(
        np.linalg.solve(factor, np.linalg.solve(factor, density).mT).astype(complex)
    )
    impedance = factor @ (vectors * np.sqrt(values)[:, None, :]) @ np.linalg.inv(vectors) @ factor.mT

    # Solved for q·n, since the form holds p. The real values nearest in reflection are kept.
    admittance = 1 / impedance[:, 3, 3]
    coupling = impedance[:, :3, 3] * admittance[:, None]
    solid = (impedance[:, :3, :3] - coupling[:, :, None] * impedance[:, None, 3, :3]).real
    matrices = np.zeros((len(cells), 4, 4))
    matrices[:, :3, :3] = (solid + solid.mT) / 2 * medium.solid[cells, None, None]
    matrices[:, :3, 3] = coupling.real * medium.porous[cells, None]
    matrices[:, 3, :3] = -matrices[:, :3, 3]
    matrices[:, 3, 3] = abs(admittance) * medium.wet[cells]
    return AbsorbingFacets(sides, matrices[inverse])
