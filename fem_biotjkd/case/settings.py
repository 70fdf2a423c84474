"""The tables [mesh], [time], [fit] and [output]."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_biotjkd.case import limits, values
from fem_biotjkd.case.keys import (
    BadValue,
    Keys,
    Optional,
    Place,
    choice,
    complete,
    list_of,
    read_keys,
    record,
)
from fem_biotjkd.fitting import GRIDS, MAX_POLES, METHODS
from fem_biotjkd.fitting.limits import request_problems

AXES = ("x", "y", "z")
FIELDS = ("u", "v", "q", "p", "stress", "theta")
COMPONENTS = {"u": AXES, "v": AXES, "q": AXES, "p": (), "stress": ("xx", "yy", "zz", "yz", "xz", "xy")}


@dataclass(frozen=True, kw_only=True)
class BoxMesh:
    """A box from the origin: its `size` in m, and its `cells` along each axis."""

    size: tuple[float, float, float]
    cells: tuple[int, int, int]
    cell_type: str = "hexahedron"

    @property
    def cell_count(self) -> int:
        """The number of cells. Six tetrahedra fill a brick."""
        return math.prod(self.cells) * (6 if self.cell_type == "tetrahedron" else 1)


@dataclass(frozen=True, kw_only=True)
class MeshSettings:
    """Either a `box`, or a `file` whose lengths times `scale` are in m."""

    box: BoxMesh | None = None
    file: Path | None = None
    scale: float = 1.0
    degree: int | None = None


@dataclass(frozen=True, kw_only=True)
class TimeSettings:
    """The arguments of `Simulation` of the same names. None leaves the choice to the run."""

    end: float
    step: float | None = None
    stepper: str | None = None
    precision: str = "double"
    correct_dispersion: bool | None = None


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """The arguments of `fitting.fit` of the same names, or a pole `file`."""

    band: tuple[float, float] | None = None
    tolerance: float | None = None
    poles: int | None = None
    method: str = "optimal"
    grid: str = "log"
    file: Path | None = None


@dataclass(frozen=True, kw_only=True)
class SnapshotSettings:
    """Whole fields, every `interval` s."""

    interval: float
    fields: tuple[str, ...] = ("v", "p")


@dataclass(frozen=True, kw_only=True)
class SliceSettings:
    """A picture of a field on the plane normal to `axis`, every `interval` s."""

    interval: float
    field: str
    axis: str
    position: float | None = None
    component: str | None = None


@dataclass(frozen=True, kw_only=True)
class OutputSettings:
    """What a run writes besides its traces."""

    checkpoint_steps: int | None = None
    checkpoint_minutes: float = 5.0
    final_checkpoint: bool | None = None
    receiver_fields: tuple[str, ...] = ()
    snapshots: SnapshotSettings | None = None
    slices: tuple[SliceSettings, ...] = ()

    @property
    def needs_fields(self) -> bool:
        """Whether whole fields are written during the run."""
        return self.snapshots is not None or bool(self.slices)


def field_names(value: Any, place: Place) -> tuple[str, ...]:
    """A list of fields, each once."""
    return tuple(dict.fromkeys(list_of(choice(*FIELDS))(value, place)))


def read_mesh_settings(table: Any, place: Place) -> MeshSettings:
    """Read [mesh]. A wrong degree is noted and left out, so that positions can still be checked."""
    box: Keys = {
        "size": values.array((3,), values.positive, "three lengths [x, y, z] in m"),
        "cells": values.array((3,), values.whole(1, limits.CELLS), "three whole numbers [x, y, z]"),
        "cell_type": Optional(choice(*limits.DEGREES)),
    }
    keys: Keys = {
        "box": Optional(record(BoxMesh, box)),
        "file": Optional(values.file),
        "scale": Optional(values.positive),
        "degree": Optional(values.whole(1, max(limits.DEGREES.values()))),
    }
    given = read_keys(table, place, keys)
    if ("box" in given) == ("file" in given):
        place.note("give either box or file")
        raise BadValue
    degree = given.pop("degree", None)
    mesh = MeshSettings(**complete(given), degree=degree)
    if mesh.box is not None:
        if mesh.scale != 1:
            (place / "scale").refuse(mesh.scale, "only a mesh file has a scale; give the box's size in m")
            raise BadValue
        if mesh.box.cell_count > limits.CELLS:
            fix = f"makes {mesh.box.cell_count:,} cells, above the limit of {limits.CELLS:,}; use fewer"
            (place / "box" / "cells").refuse(mesh.box.cells, fix)
        if (degree or 1) > (highest := limits.DEGREES[mesh.box.cell_type]):
            (place / "degree").refuse(degree, f"the limit on a {mesh.box.cell_type} is {highest}; lower it")
    return mesh


def read_time_settings(table: Any, place: Place) -> TimeSettings:
    """Read [time]."""
    keys: Keys = {
        "end": values.positive,
        "step": Optional(values.positive),
        "stepper": Optional(values.keyword),
        "precision": Optional(choice("double", "single")),
        "correct_dispersion": Optional(values.boolean),
    }
    time = TimeSettings(**complete(read_keys(table, place, keys)))
    if time.step is not None and time.step > time.end:
        (place / "step").refuse(time.step, f"is longer than end = {time.end:g}; give both in s")
    if time.step is not None and time.end / time.step > limits.STEPS:
        fix = f"makes {time.end / time.step:.3g} steps, above the limit of {limits.STEPS:,}; give it in s"
        (place / "step").refuse(time.step, fix)
    return time


def read_fit_settings(table: Any, place: Place, *, needs_file: bool = True) -> FitSettings:
    """Read [fit]. Without `needs_file` the pole file is ignored, as it may be yet to be made."""
    keys: Keys = {
        "band": Optional(values.array((2,), values.positive, "two frequencies [lowest, highest] in Hz")),
        "tolerance": Optional(values.positive),
        "poles": Optional(values.whole(0, MAX_POLES)),
        "method": Optional(choice(*METHODS)),
        "grid": Optional(choice(*GRIDS)),
        "file": Optional(values.file if needs_file else values.name),
    }
    given = read_keys(table, place, keys)
    if len(rivals := [key for key in ("tolerance", "poles", "file") if key in given]) > 1:
        place.note(f"{' and '.join(rivals)} exclude each other; keep one")
    if not needs_file:
        given.pop("file", None)
    fit = FitSettings(**complete(given))
    if problems := request_problems(fit.band or (1, 2), fit.tolerance):
        place.problems.extend(f"{place}.{problem}" for problem in problems)
        raise BadValue
    return fit


def read_output_settings(table: Any, place: Place) -> OutputSettings:
    """Read [output]."""
    snapshots: Keys = {"interval": values.positive, "fields": Optional(_some_fields)}
    keys: Keys = {
        "checkpoint_steps": Optional(values.whole(1, limits.STEPS)),
        "checkpoint_minutes": Optional(values.positive),
        "final_checkpoint": Optional(values.boolean),
        "receiver_fields": Optional(field_names),
        "snapshots": Optional(record(SnapshotSettings, snapshots)),
        "slices": Optional(list_of(_read_slice)),
    }
    return OutputSettings(**complete(read_keys(table, place, keys)))


def _some_fields(value: Any, place: Place) -> tuple[str, ...]:
    if value == []:
        raise BadValue(f"name one or more of {', '.join(FIELDS)}")
    return field_names(value, place)


def _read_slice(table: Any, place: Place) -> SliceSettings:
    keys: Keys = {
        "interval": values.positive,
        "field": choice(*COMPONENTS),
        "axis": choice(*AXES),
        "position": Optional(values.finite),
        "component": Optional(choice(*AXES, *COMPONENTS["stress"])),
    }
    picture = SliceSettings(**complete(read_keys(table, place, keys)))
    valid = COMPONENTS[picture.field]
    if picture.component not in (None, *valid):
        fix = f"use one of {', '.join(valid)}" if valid else "remove it"
        (place / "component").refuse(picture.component, f"is no component of {picture.field}; {fix}")
    return picture
