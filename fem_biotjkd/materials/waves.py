"""Plane waves in any direction, from the exact dispersion relation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fem_biotjkd.errors import InputError
from fem_biotjkd.materials import voigt
from fem_biotjkd.materials.base import Coefficients
from fem_biotjkd.materials.poroelastic import Poroelastic
from fem_biotjkd.materials.single_phase import Elastic, Fluid

Material = Poroelastic | Elastic | Fluid


@dataclass(frozen=True, eq=False)
class PlaneWave:
    """One mode, proportional to exp(−attenuation · x) exp(iω (x/speed − t)) along its direction.

    Attributes:
        speed: Phase speed, in m/s.
        attenuation: In Np/m.
        polarisation: (3,) complex unit vector of the solid's motion (in a fluid, the fluid's), in mesh
            axes, with its largest component real and positive.
    """

    speed: float
    attenuation: float
    polarisation: np.ndarray


def plane_waves(material: Material, direction: ArrayLike, frequency: float) -> dict[str, PlaneWave]:
    """The plane waves of a uniform material, with the exact JKD tortuosity.

    The most longitudinal modes are the P waves, whatever their speed: a slow P wave may outrun S.

    Args:
        material: The medium.
        direction: (3,) direction of travel in mesh axes, of any length.
        frequency: In Hz.

    Returns:
        "fast P", "S1", "S2" and "slow P" in a porous medium; "P", "S1" and "S2" in an elastic one; "P"
        in a fluid. S1 is the faster shear wave.
    """
    if not 0 < frequency < np.inf:
        raise InputError(f"frequency = {frequency}: must be positive and finite, in Hz")
    normal = unit_vector(direction)
    medium = uniform_coefficients(material)
    omega = 2 * np.pi * frequency
    if isinstance(material, Fluid):
        speed = float(medium.storage * medium.inertia[0]) ** -0.5
        return {"P": PlaneWave(speed, 0.0, _normalise(normal))}

    mobile = mobility(material, -1j * omega) if isinstance(material, Poroelastic) else None
    squares, shapes = line_modes(*line_system(medium, normal, mobile))
    pressure_labels = ["P"] if mobile is None else ["fast P", "slow P"]
    slowness = 1 / np.sqrt(squares.astype(complex))
    transverse = np.linalg.norm(np.cross(normal, shapes[:3].T), axis=1)  # The shapes have unit length.
    order = np.argsort(transverse)
    count = len(pressure_labels)
    pressure, shear = (part[np.argsort(slowness.real[part])] for part in (order[:count], order[count:]))
    motions = shapes[:3].astype(complex)
    if abs(squares[shear[0]] / squares[shear[1]] - 1) < 1e-9:
        motions[:, shear] = np.linalg.qr(motions[:, shear])[0]
    modes = dict(zip([*pressure_labels, "S1", "S2"], [*pressure, *shear], strict=True))
    return {
        label: PlaneWave(
            float(1 / slowness[mode].real),
            float(abs(omega * slowness[mode].imag)),
            _normalise(motions[:, mode] if motions[:, mode].any() else normal),
        )
        for label, mode in sorted(modes.items(), key=lambda item: item[0] == "slow P")
    }


def unit_vector(direction: ArrayLike) -> np.ndarray:
    """A direction (3,), normalised."""
    vector = np.asarray(direction, dtype=float)
    if vector.shape != (3,) or not 0 < np.linalg.norm(vector) < np.inf:
        raise InputError(f"direction = {vector.tolist()}: give three finite numbers, not all zero")
    return vector / np.linalg.norm(vector)


def uniform_coefficients(material: Material) -> Coefficients:
    """The coefficients of a uniform material (or of one cell), without the leading axis."""
    if material.cell_count not in (None, 1):
        raise InputError("the material varies from cell to cell: pass one cell, as material.select([cell])")
    return Coefficients(**{key: rows[0] for key, rows in vars(material.coefficients()).items()})


def mobility(material: Poroelastic | Fluid, s: ArrayLike) -> np.ndarray:
    """The inverse (..., 3, 3) of the fluid's dynamic inertia ρf T(s)/φ, in mesh axes and m³/kg.

    T is exact JKD wherever the material has a viscous length, and otherwise that of its poles.
    """
    medium = uniform_coefficients(material)
    s = np.asarray(s, dtype=complex)[..., None]
    inertia = medium.inertia + medium.resistivity / s
    if isinstance(material, Poroelastic) and material.has_memory:
        for j in range(3):
            if material.viscous_length is None and material.poles is not None:
                inertia[..., j] += medium.memory_scale * material.poles[j].memory(s[..., 0])
            else:
                tortuosity = np.reshape(material.jkd(j)(s.ravel()), s.shape[:-1])
                inertia[..., j] = medium.memory_scale * tortuosity
    return np.einsum("ja,...j,jb->...ab", medium.axes, 1 / inertia, medium.axes)


def line_system(
    medium: Coefficients, normal: np.ndarray, mobile: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The matrices of s² U = inverse_mass · stiffness · U″ for fields that vary along `normal` only.

    U holds the solid's displacement and, in a porous medium, the fluid's relative one along `normal`.

    Args:
        medium: Of a uniform solid, without the leading axis.
        normal: (..., 3) unit vectors.
        mobile: (..., 3, 3) from `mobility`, broadcasting with `normal`; None in an elastic solid.

    Returns:
        The inverse mass and the stiffness, each (..., 4, 4), or (..., 3, 3) in an elastic solid.
    """
    strain = voigt.strain_operator(normal)
    christoffel = strain.swapaxes(-1, -2) @ medium.stiffness @ strain
    if mobile is None:
        return np.eye(3) / medium.density, christoffel
    coupling = np.insert(normal @ voigt.to_tensor(medium.biot), 3, 1.0, axis=-1)
    stiffness = coupling[..., :, None] * coupling[..., None, :] / medium.storage
    stiffness[..., :3, :3] += christoffel
    flow = (mobile @ normal[..., None])[..., 0]
    dragged = np.zeros((*flow.shape[:-1], 4, 3), dtype=complex)
    dragged[..., :3, :] = np.eye(3)
    dragged[..., 3, :] = -medium.fluid_density * flow
    solid = np.linalg.inv(medium.density * np.eye(3) - medium.fluid_density**2 * mobile)
    inverse_mass = dragged @ solid @ dragged.swapaxes(-1, -2)
    inverse_mass[..., 3, 3] += (flow * normal).sum(axis=-1)
    return inverse_mass, stiffness


def line_modes(inverse_mass: np.ndarray, stiffness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squared complex speeds (..., m) of a `line_system`, and its modes as unit columns (..., m, m)."""
    operator = inverse_mass @ stiffness
    # The symmetric solver keeps modes of equal speed apart.
    squares, shapes = np.linalg.eig(operator) if np.iscomplexobj(operator) else np.linalg.eigh(operator)
    # In a tight rock the diffusive mode drowns in the others' round-off, but the determinant keeps it.
    slowest = np.arange(squares.shape[-1]) == np.argmin(np.abs(squares), axis=-1, keepdims=True)
    others = np.where(slowest, 1, squares).prod(axis=-1)
    smallest = np.linalg.det(inverse_mass) * np.linalg.det(stiffness) / others
    return np.where(slowest, smallest[..., None], squares), shapes


def _normalise(motion: np.ndarray) -> np.ndarray:
    motion = motion.astype(complex) / motion[np.argmax(np.abs(motion))]
    return motion / np.linalg.norm(motion)
