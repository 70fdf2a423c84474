"""The poles of a case's materials: fitted, measured, or imported from a pole file."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from fem_biotjkd.case.keys import Place, fold
from fem_biotjkd.case.materials import MaterialEntry
from fem_biotjkd.case.settings import FitSettings
from fem_biotjkd.errors import BiotJKDWarning, InputError
from fem_biotjkd.fitting import PoleSet, fit_error, read_pole_file
from fem_biotjkd.fitting.methods import function_problems
from fem_biotjkd.materials import Material, Poroelastic, fit_poles

type Band = tuple[float, float]
type PoleSets = tuple[PoleSet, PoleSet, PoleSet]

# A set that records nothing about its origin is judged by its error, which no fit leaves this large.
_FOREIGN_ERROR = 0.05
_FLOW_KEYS = ("fluid_density", "porosity", "tortuosity", "permeability", "viscosity", "viscous_length")


def poles_of(material: Material) -> PoleSets:
    """The pole sets that a material carries. They are empty if it has no memory."""
    if isinstance(material, Poroelastic) and material.has_memory and material.poles is not None:
        return material.poles
    return PoleSet(), PoleSet(), PoleSet()


def give_poles(
    place: Place, materials: Mapping[str, MaterialEntry | None], fit: FitSettings, excited: Band | None
) -> dict[str, MaterialEntry]:
    """The valid materials, those with memory carrying their poles. Problems are noted at `place`.

    Args:
        place: The case file.
        materials: As `read_materials` gives them.
        fit: How to fit, or the file to import.
        excited: The band of the wavelets in Hz, if there are any. Poles that fall short draw a warning.
    """
    stored = None
    if fit.file is not None:
        with (place / "fit" / "file").collecting():
            stored = read_pole_file(fit.file)
    result = {name: entry for name, entry in materials.items() if entry is not None}
    for name, entry in result.items():
        material, here = entry.material, place / "materials" / name
        if not (isinstance(material, Poroelastic) and material.has_memory) or (fit.file and stored is None):
            continue
        with here.collecting():
            if fit.file is not None and stored is not None:
                sets = _imported(fit.file, stored, name)
                _doubt_origin(fit.file, material, sets, fit.band)
            elif fit.band is None and material.poles is None:
                raise InputError("no wavelet gives a band for its poles; add a source, or band to [fit]")
            elif entry.measurements and fit.method != "optimal":
                raise InputError(*function_problems(entry.measurements[0], fit.method))
            else:
                options = {key: getattr(fit, key) for key in ("tolerance", "poles", "method", "grid")}
                sets = material.poles or fit_poles(material, fit.band or (0, 0), **options)
            _doubt_band(sets, excited)
            with warnings.catch_warnings(action="ignore", category=BiotJKDWarning):  # Issued once already.
                result[name] = replace(entry, material=replace(material, poles=sets))
    return result


def _imported(file: Path, stored: Mapping[str, PoleSets], name: str) -> PoleSets:
    found = [name] if name in stored else [other for other in stored if fold(other) == fold(name)]
    if len(found) != 1:
        names = ", ".join(map(repr, stored)) or "none"
        raise InputError(f"is not in the pole file {file} (it has {names}); remake that with `biotjkd fit`")
    return stored[found[0]]


def _doubt_origin(file: Path, material: Poroelastic, sets: PoleSets, band: Band | None) -> None:
    phrases = []
    for direction, pole_set in enumerate(sets):
        given = {key: value for key in _FLOW_KEYS if (value := getattr(material, key)) is not None}
        phrases += pole_set.mismatches({key: np.broadcast_to(v, 3)[direction] for key, v in given.items()})
        within = pole_set.band or band
        if not pole_set.made_for and within and material.viscous_length is not None:
            error = fit_error(material.jkd(direction), pole_set, within)
            if error > max(_FOREIGN_ERROR, 2 * (pole_set.error or 0)):
                phrases.append(f"it is {error:.0%} off from {within[0]:.3g} to {within[1]:.3g} Hz")
    if phrases:
        warnings.warn(
            f"the pole file {file} was made for other parameters ({'; '.join(dict.fromkeys(phrases))}); "
            "remake it with `biotjkd fit`",
            BiotJKDWarning,
            stacklevel=1,
        )


def _doubt_band(sets: PoleSets, excited: Band | None) -> None:
    narrow = next((one.band for one in sets if excited and not one.covers(excited)), None)
    if excited and narrow:
        warnings.warn(
            f"the sources have energy from {excited[0]:.3g} to {excited[1]:.3g} Hz, outside the band of its "
            f"poles, {narrow[0]:.3g} to {narrow[1]:.3g} Hz; fit over a wider band",
            BiotJKDWarning,
            stacklevel=1,
        )
