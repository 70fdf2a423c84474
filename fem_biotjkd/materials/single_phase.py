"""Elastic solids and fluids."""

from dataclasses import dataclass
from typing import ClassVar

from numpy.typing import ArrayLike

from fem_biotjkd.materials.base import Coefficients, Medium
from fem_biotjkd.materials.validation import AXES, SCALAR, STIFFNESS, Layout


@dataclass(frozen=True, kw_only=True, eq=False)
class Elastic(Medium):
    """An impermeable elastic solid. Any value may have a leading axis over cells.

    Args:
        density: In kg/m³.
        bulk_modulus: In Pa; with `shear_modulus`, for an isotropic solid.
        shear_modulus: In Pa.
        stiffness: Instead of the moduli: 6×6 in Pa, in Voigt order 11, 22, 33, 23, 13, 12 along `axes`.
        axes: Rows are the material's directions in mesh coordinates. Default: the mesh's axes.
    """

    density: ArrayLike
    bulk_modulus: ArrayLike | None = None
    shear_modulus: ArrayLike | None = None
    stiffness: ArrayLike | None = None
    axes: ArrayLike | None = None

    kind: ClassVar[str] = "elastic"
    _layouts: ClassVar[dict[str, Layout]] = {
        "density": SCALAR,
        "bulk_modulus": SCALAR,
        "shear_modulus": SCALAR,
        "stiffness": STIFFNESS,
        "axes": AXES,
    }

    def __post_init__(self) -> None:
        review = self._start_review(optional=("bulk_modulus", "shear_modulus", "stiffness", "axes"))
        review.require_positive(density="kg/m³")
        review.check_frame(self, prefix="")
        review.raise_problems()
        review.doubt_units("density", "bulk_modulus", "shear_modulus", "stiffness")
        review.conclude()

    def coefficients(self) -> Coefficients:
        """The coefficients of the equations."""
        stiffness, axes = self._frame(prefix="")
        return self._coefficients(density=self._rows("density"), stiffness=stiffness, axes=axes)


@dataclass(frozen=True, kw_only=True, eq=False)
class Fluid(Medium):
    """An inviscid acoustic fluid. Either value may be an array over cells.

    Args:
        density: In kg/m³.
        bulk_modulus: In Pa.
    """

    density: ArrayLike
    bulk_modulus: ArrayLike

    kind: ClassVar[str] = "fluid"
    _layouts: ClassVar[dict[str, Layout]] = {"density": SCALAR, "bulk_modulus": SCALAR}

    def __post_init__(self) -> None:
        review = self._start_review()
        review.require_positive(density="kg/m³", bulk_modulus="Pa")
        review.raise_problems()
        review.doubt_units("density", "bulk_modulus")
        review.conclude()

    def coefficients(self) -> Coefficients:
        """The coefficients of the equations."""
        inertia = self._rows("density")[:, None]
        return self._coefficients(storage=1 / self._rows("bulk_modulus"), inertia=inertia)
