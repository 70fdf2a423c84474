"""The tables [[receivers]]: points, lines, surfaces, and lists in CSV files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_biotjkd.case import limits, values
from fem_biotjkd.case.keys import BadValue, Keys, Optional, Place, complete, fold, read_keys
from fem_biotjkd.case.settings import AXES, field_names
from fem_biotjkd.textfiles import Column, read_table

_FIELDS: Keys = {"fields": Optional(field_names)}
_FORMS: dict[str, Keys] = {
    "point": {"name": values.name, "position": values.point, **_FIELDS},
    "line": {
        "name": values.name,
        "start": values.point,
        "end": values.point,
        "count": values.whole(2, limits.RECEIVERS),
        **_FIELDS,
    },
    "surface": {"name": values.name, "boundary": values.group, **_FIELDS},
    "file": {"file": values.file, "scale": Optional(values.positive), **_FIELDS},
}
_COLUMNS = [
    Column("name", ("receiver", "station", "id", "label"), text=True),
    *(Column(axis, unit="m") for axis in AXES),
]


@dataclass(frozen=True, kw_only=True)
class ReceiverEntry:
    """A receiver as plain data: a `position`, a line of `count` points, or a `boundary`.

    Attributes:
        key: Where it is given, for messages.
        fields: What it records besides v and p.
    """

    key: str
    name: str
    position: tuple[float, ...] | None = None
    start: tuple[float, ...] | None = None
    end: tuple[float, ...] | None = None
    count: int = 1
    boundary: str | int | None = None
    fields: tuple[str, ...] = ()


def read_receivers(table: Any, place: Place) -> list[ReceiverEntry]:
    """Read one of [[receivers]]. Its keys say which form it has."""
    keys = {fold(key) for key in table} if isinstance(table, dict) else set()
    form = max(_FORMS, key=lambda form: len(keys & _FORMS[form].keys()))
    given = complete(read_keys(table, place, _FORMS[form]))
    if form != "file":
        return [ReceiverEntry(key=place.key, **given)]
    with (place / "file").collecting():
        return _read_list(place, **given)
    raise BadValue


def _read_list(
    place: Place, file: Path, scale: float = 1.0, fields: tuple[str, ...] = ()
) -> list[ReceiverEntry]:
    table = read_table(file, _COLUMNS)
    entries = []
    for line, text, *position in zip(
        table.lines, table.texts["name"], *(table[a] for a in AXES), strict=True
    ):
        row = place.at(f"{place.key}({file.name}, line {line})")
        if (name := (row / "name").convert(text, values.name)) is not None:
            point = tuple(scale * float(coordinate) for coordinate in position)
            entries.append(ReceiverEntry(key=row.key, name=name, position=point, fields=fields))
    return entries
