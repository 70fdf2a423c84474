"""The tables [[sources]] and [boundaries], and the wavelets that drive them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_biotjkd.case import limits, values
from fem_biotjkd.case.keys import BadValue, Keys, Optional, Place, choice, complete, fold, read_kind
from fem_biotjkd.errors import InputError
from fem_biotjkd.fitting.limits import checked_band
from fem_biotjkd.wavelets import WAVELET_KINDS, Wavelet, read_waveform, source_band

FACES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


@dataclass(frozen=True)
class Item:
    """A source or a boundary as plain data, since their classes need DOLFINx.

    Attributes:
        key: Where it is in the case file, such as "sources[2]".
        kind: A key of `SOURCE_KINDS` or `BOUNDARY_KINDS`.
        arguments: Those of that kind's class.
    """

    key: str
    kind: str
    arguments: Mapping[str, Any]


_PULSE: Keys = {"frequency": values.positive, "delay": values.finite}
_WAVELET_KEYS: dict[str, Keys] = {
    "ricker": _PULSE,
    "gaussian": _PULSE,
    "tone_burst": {**_PULSE, "cycles": values.positive, "delay": Optional(values.finite)},
    "step": {"rise": values.positive, "delay": Optional(values.finite)},
    "file": {"file": values.file},
}


def _wavelet(table: Any, place: Place) -> Wavelet:
    if isinstance(table, dict) and [fold(key) for key in table] == ["file"]:
        table = {"kind": "file", **table}
    kind, given = read_kind(table, place, _WAVELET_KEYS)
    complete(given)
    with place.collecting(given), np.errstate(all="ignore"):
        if given.get("cycles", 0) > limits.CYCLES:
            raise InputError(f"cycles = {given['cycles']:g}: the limit is {limits.CYCLES:,}; use fewer")
        wavelet = read_waveform(given["file"]) if kind == "file" else WAVELET_KINDS[kind](**given)
        checked_band(source_band([wavelet]))
        return wavelet
    raise BadValue


_DRIVEN: Keys = {"amplitude": values.finite, "wavelet": _wavelet}
_LOCAL: Keys = {"position": values.point, **_DRIVEN, "width": Optional(values.positive)}
SOURCE_KEYS: dict[str, Keys] = {
    "force": {**_LOCAL, "direction": values.direction},
    "fluid_force": {**_LOCAL, "direction": values.direction},
    "injection": _LOCAL,
    "moment": {
        **_LOCAL,
        "amplitude": Optional(values.finite),
        "tensor": values.array((6,), values.finite, "six numbers in the order 11, 22, 33, 23, 13, 12"),
    },
}
BOUNDARY_KEYS: dict[str, Keys] = {
    "free": {},
    "sealed": {},
    "rigid": {},
    "slip": {},
    "piston": {**_DRIVEN, "center": Optional(values.point), "radius": Optional(values.positive)},
    "pressure": _DRIVEN,
    "traction": {**_DRIVEN, "direction": Optional(values.direction), "sealed": Optional(values.boolean)},
    "absorbing": {},
    "absorbing_layer": {"thickness": values.positive},
}


def read_source(table: Any, place: Place) -> Item:
    """Read one of [[sources]]. A wrong value is None, so that the others can still be checked."""
    return Item(place.key, *read_kind(table, place, SOURCE_KEYS))


def read_boundaries(table: Any, place: Place) -> dict[str | int, Item]:
    """Read [boundaries]. A boundary with a problem is left out."""
    if not isinstance(table, dict):
        raise BadValue('give a table, such as [boundaries] with default = "free"')
    boundaries: dict[str | int, Item] = {}
    for key, entry in table.items():
        name = (place / key).convert(key, values.group)
        item = (place / key).convert(entry, _read_boundary)
        if fold(key) == "default":
            name = "default"
        if name in boundaries:
            (place / key).note("is given twice; keep one")
        if name is not None and item is not None:
            boundaries[name] = item
    return boundaries


def _read_boundary(entry: Any, place: Place) -> Item:
    if isinstance(entry, str):
        kind = choice(*BOUNDARY_KEYS)(entry, place)
        if needed := [key for key, spec in BOUNDARY_KEYS[kind].items() if not isinstance(spec, Optional)]:
            raise BadValue(f'needs values; write {{ kind = "{kind}", {" = ..., ".join(needed)} = ... }}')
        return Item(place.key, kind, {})
    kind, given = read_kind(entry, place, BOUNDARY_KEYS)
    if ("center" in given) != ("radius" in given):
        place.note("a piston disc needs both center and radius; give both or neither")
    return Item(place.key, kind, given)
