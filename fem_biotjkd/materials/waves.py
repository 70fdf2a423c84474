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

    strain = voigt.strain_operator(normal)
    christoffel = strain.T @ medium.stiffness @ strain
    if isinstance(material, Elastic):
        squares, shapes = np.linalg.eigh(christoffel / medium.density)
        pressure_labels = ["P"]
    else:
        squares, shapes = _porous_modes(medium, christoffel, normal, mobility(material, -1j * omega))
        pressure_labels = ["fast P", "slow P"]

    slowness = 1 / np.sqrt(squares.astype(complex))
    transverse = np.linalg.norm(np.cross(normal, shapes[:3].T), axis=1)  # The shapes have unit length.
    order = np.argsort(transverse)
    count = len(pressure_labels)
    pressure, shear = (part[np.argsort(slowness.real[part])] for part in (order[:count], order[count:]))
    motions = shapes[:3].astype(complex)
    if np.isclose(*squares[shear], rtol=1e-9, atol=0):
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
                poles, residues = np.asarray(material.poles[j].poles), np.asarray(material.poles[j].residues)
                inertia[..., j] += medium.memory_scale * (residues / (s - poles)).sum(axis=-1)
            else:
                tortuosity = np.reshape(material.jkd(j)(s.ravel()), s.shape[:-1])
                inertia[..., j] = medium.memory_scale * tortuosity
    return np.einsum("ja,...j,jb->...ab", medium.axes, 1 / inertia, medium.axes)


def _porous_modes(
    medium: Coefficients, christoffel: np.ndarray, normal: np.ndarray, mobile: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Squared complex speeds, and as columns the solid's displacement and the normal relative one."""
    coupling = np.append(voigt.to_tensor(medium.biot) @ normal, 1.0)
    stiffness = np.pad(christoffel, (0, 1)) + np.outer(coupling, coupling) / medium.storage
    solid = np.linalg.inv(medium.density * np.eye(3) - medium.fluid_density**2 * mobile)
    dragged = np.vstack([np.eye(3), -medium.fluid_density * mobile @ normal])
    inverse_mass = dragged @ solid @ dragged.T
    inverse_mass[3, 3] += normal @ mobile @ normal
    squares, shapes = np.linalg.eig(inverse_mass @ stiffness)
    # In a tight rock the diffusive mode drowns in the others' round-off, but the determinant keeps it.
    slowest = np.argmin(np.abs(squares))
    determinant = np.linalg.det(solid @ christoffel) * (normal @ mobile @ normal) / medium.storage
    squares[slowest] = determinant / np.delete(squares, slowest).prod()
    return squares, shapes


def _normalise(motion: np.ndarray) -> np.ndarray:
    motion = motion.astype(complex) / motion[np.argmax(np.abs(motion))]
    return motion / np.linalg.norm(motion)
