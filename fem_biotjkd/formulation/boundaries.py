"""The kinds of boundary. `n` is the outward normal."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fem_biotjkd.errors import InputError
from fem_biotjkd.formulation.checks import check_fields
from fem_biotjkd.formulation.facets import Facets, sides_of


@dataclass(frozen=True)
class Free:
    """No traction and open pores: p = 0."""


@dataclass(frozen=True)
class Sealed:
    """No traction and no flow. On a fluid, a hard wall."""


@dataclass(frozen=True)
class Rigid:
    """No motion and no flow."""


@dataclass(frozen=True)
class Slip:
    """No normal motion, no shear traction and no flow: a symmetry plane."""


@dataclass(frozen=True)
class Absorbing:
    """A first-order impedance condition, matched at normal incidence and the sources' peak frequency."""


@dataclass(frozen=True, kw_only=True)
class AbsorbingLayer:
    """The outermost `thickness` (m) of the mesh absorbs. For faces of the mesh's bounding box."""

    thickness: float

    def __post_init__(self) -> None:
        check_fields(self, "thickness")


@dataclass(frozen=True, kw_only=True)
class Piston:
    """As `Slip`, but moving into the domain at `amplitude` × `wavelet` m/s.

    With `center` and `radius` (m), only the part of the boundary within that distance moves.
    """

    amplitude: float
    wavelet: Callable[[float], float]
    center: Sequence[float] | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        check_fields(self, "amplitude", "wavelet", optional=("center", "radius"))
        if (self.center is None) != (self.radius is None):
            raise InputError("a piston disc needs both center and radius; give both or neither")


@dataclass(frozen=True, kw_only=True)
class Pressure:
    """p = P and total traction −P n, with P = `amplitude` × `wavelet` in Pa."""

    amplitude: float
    wavelet: Callable[[float], float]

    def __post_init__(self) -> None:
        check_fields(self, "amplitude", "wavelet")


@dataclass(frozen=True, kw_only=True)
class Traction:
    """Total traction `amplitude` × `wavelet` in Pa, with open pores unless `sealed`.

    It acts along `direction`, which is normalised, or else along n: a positive value then pulls.
    """

    amplitude: float
    wavelet: Callable[[float], float]
    direction: Sequence[float] | None = None
    sealed: bool = False

    def __post_init__(self) -> None:
        check_fields(self, "amplitude", "wavelet", optional=("direction",))


Boundary = Free | Sealed | Rigid | Slip | Absorbing | AbsorbingLayer | Piston | Pressure | Traction

BOUNDARY_KINDS: dict[str, type] = {
    "free": Free,
    "sealed": Sealed,
    "rigid": Rigid,
    "slip": Slip,
    "piston": Piston,
    "pressure": Pressure,
    "traction": Traction,
    "absorbing": Absorbing,
    "absorbing_layer": AbsorbingLayer,
}


@dataclass(frozen=True)
class Patch:
    """A boundary condition and this rank's sides that it holds on, shape (n, 2)."""

    name: str | int
    condition: Boundary
    sides: np.ndarray


def _condition(name: str | int, given: Boundary | str) -> Boundary:
    if isinstance(given, Boundary):
        return given
    if given not in BOUNDARY_KINDS:
        raise InputError(f"boundary {name!r} = {given!r}: use one of {', '.join(BOUNDARY_KINDS)}")
    kind = BOUNDARY_KINDS[given]
    try:
        return kind()
    except TypeError:
        raise InputError(f"boundary {name!r} = {given!r} needs values: give {kind.__name__}(...)") from None


def assign_boundaries(facets: Facets, boundaries: Mapping[str | int, Boundary | str]) -> list[Patch]:
    """Give each exterior side one condition: its group's, else its face's, else the default. Collective."""
    comm = facets.grid.comm
    patches = []
    problems: list[str] = []
    remaining, grouped = facets.exterior.copy(), np.zeros_like(facets.exterior)
    for name in sorted((name for name in boundaries if name != "default"), key=facets.is_face):
        try:
            condition, mask = _condition(name, boundaries[name]), facets.select(name)
        except InputError as error:
            problems += error.problems
            continue
        if comm.allreduce(int((mask & ~facets.exterior).sum())):
            problems.append(f"boundary {name!r} has facets inside the mesh; tag outer facets only")
        if not facets.is_face(name):
            if comm.allreduce(int((mask & grouped).sum())):
                problems.append(f"boundary {name!r} is given a condition twice; keep one")
            grouped |= mask
        patches.append(Patch(name, condition, sides_of(mask & remaining)))
        remaining &= ~mask
    if problems:
        raise InputError(*problems)
    default = _condition("default", boundaries.get("default", Free()))
    return [*patches, Patch("default", default, sides_of(remaining))]


def gather_sides(patches: Sequence[Patch], wanted: Callable[[Boundary], bool]) -> np.ndarray:
    """The sides of all patches with a wanted condition, shape (n, 2)."""
    found = [patch.sides for patch in patches if wanted(patch.condition)]
    return np.concatenate([np.empty((0, 2), dtype=np.int32), *found])
