"""A case file as checked, plain data. Needs neither DOLFINx nor MPI."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fem_biotjkd.case.consistency import check_consistency
from fem_biotjkd.case.contents import Case, Shot
from fem_biotjkd.case.document import read_document
from fem_biotjkd.case.keys import (
    Keys,
    Optional,
    Place,
    anything,
    complete,
    keys_of,
    list_of,
    read_keys,
    record,
)
from fem_biotjkd.case.loads import read_boundaries, read_source
from fem_biotjkd.case.materials import MaterialEntry, read_materials
from fem_biotjkd.case.mesh_settings import read_mesh_settings
from fem_biotjkd.case.outputs import check_traces, recorded_fields
from fem_biotjkd.case.poles import give_poles
from fem_biotjkd.case.receivers import read_receivers, with_fields
from fem_biotjkd.case.settings import (
    FitSettings,
    OutputSettings,
    read_fit_settings,
    read_time_settings,
)
from fem_biotjkd.case.shots import check_shots, read_shots, with_names
from fem_biotjkd.inputs.base import Input
from fem_biotjkd.inputs.interfaces import Interface
from fem_biotjkd.wavelets import source_band


def _read_interface(table: Any, place: Place) -> Interface:
    return Interface.from_case(place.key, complete(read_keys(table, place, keys_of(Interface))))


_TABLES: Keys = {
    "mesh": read_mesh_settings,
    "materials": read_materials,
    "boundaries": Optional(read_boundaries),
    "interfaces": Optional(list_of(_read_interface)),
    "sources": Optional(list_of(read_source)),
    "receivers": Optional(list_of(read_receivers)),
    "shots": Optional(list_of(read_shots)),
    "time": read_time_settings,
    "fit": Optional(read_fit_settings),
    "output": Optional(record(OutputSettings)),
}


def read_case(path: str | os.PathLike[str], *, duration: float | None = None) -> Case:
    """Read and check a case file, as far as that is possible without its mesh. Not collective.

    Args:
        path: The TOML file.
        duration: Stands in for `end` where a wavelet's band depends on it, in s. A resumed run gives
            the end of its first part here, and so keeps its poles.

    Raises:
        InputError: With one line for every problem found.
    """
    place = Place(Path(path))
    tables = read_keys(read_document(place.path), place, _TABLES)
    time, output = tables["time"], tables.get("output") or OutputSettings()

    def recording(receivers: Iterable[Any]) -> tuple[Any, ...]:
        return tuple(with_fields(one, recorded_fields(output)) for one in receivers)

    shots: list[Shot] = []
    for line in filter(None, tables.get("shots") or ()):
        receivers = recording(line[0].receivers)  # The shots of one table share them.
        shots += [replace(shot, receivers=receivers) for shot in line]
    case = Case(
        path=place.path,
        mesh=tables["mesh"],
        materials=tables["materials"] or {},
        boundaries=tables.get("boundaries") or {},
        interfaces=tables.get("interfaces") or (),
        sources=tables.get("sources") or (),
        receivers=recording(one for entries in tables.get("receivers") or () for one in entries),
        time=time,
        fit=tables.get("fit", FitSettings()),
        output=output,
        duration=duration or (time and time.end),
        files=(place.path, *place.files),
        shots=with_names(shots),
    )
    (check_shots if shots else check_consistency)(place, case)
    check_traces(place, case)
    excited, fit = _band_of(_loads(case.sources, case.boundaries, shots), case.duration), case.fit
    # A band may be missing only because of a problem that is noted already.
    if fit is not None and (fit.band or excited or fit.file or not place.problems):
        fit = replace(fit, band=fit.band or excited)
        case = replace(case, fit=fit, materials=give_poles(place, case.materials, fit, excited))
    place.raise_problems()
    if excited is None:
        place.warn("nothing moves: there is no source and no driven boundary; add [[sources]]")
    for shot in {shot.key: shot for shot in shots}.values() if excited else ():
        if not _band_of(_loads(case.sources, case.boundaries, [shot]), case.duration):
            place.at(shot.key).warn("nothing moves in it; give it sources")
    if not (case.receivers or any(shot.receivers for shot in shots) or output.has_pictures or output.maps):
        place.warn("nothing is recorded but the energy; add [[receivers]] or snapshots")
    return case


def read_fit_request(path: str | os.PathLike[str]) -> tuple[dict[str, MaterialEntry], FitSettings]:
    """Read only what a fit needs: the materials, and [fit] with the wavelets' band as its default.

    The file may lack every other table. A pole file that it names is ignored.
    """
    place = Place(Path(path))
    keys = {**_TABLES, **dict.fromkeys(("mesh", "receivers", "output"), Optional(anything))}
    keys["time"] = Optional(read_time_settings)
    keys["fit"] = Optional(partial(read_fit_settings, needs_file=False))
    tables: dict[str, Any] = read_keys(read_document(place.path), place, keys)
    place.raise_problems()
    shots = [shot for line in tables.get("shots", ()) for shot in line]
    loads = _loads(tables.get("sources", ()), tables.get("boundaries", {}), shots)
    excited = _band_of(loads, tables["time"].end if "time" in tables else None)
    fit = tables.get("fit", FitSettings())
    return tables["materials"], replace(fit, band=fit.band or excited)


def _loads(sources: Iterable[Input], boundaries: Mapping[Any, Input], shots: Iterable[Shot]) -> list[Input]:
    """The sources and boundaries that all shots share, and those of each table of shots."""
    tables = {shot.key: shot for shot in shots}.values()
    return [
        *sources,
        *boundaries.values(),
        *(x for one in tables for x in (*one.sources, *one.boundaries.values())),
    ]


def _band_of(loads: Iterable[Input], duration: float | None) -> tuple[float, float] | None:
    wavelets = [wavelet for load in loads if (wavelet := load.arguments.get("wavelet")) is not None]
    return source_band(wavelets, duration) if wavelets else None
