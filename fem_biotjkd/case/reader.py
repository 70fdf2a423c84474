"""A case file as checked, plain data. Needs neither DOLFINx nor MPI."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from fem_biotjkd.case.consistency import check_consistency
from fem_biotjkd.case.document import read_document
from fem_biotjkd.case.keys import Keys, Optional, Place, anything, list_of, read_keys
from fem_biotjkd.case.loads import Item, read_boundaries, read_source
from fem_biotjkd.case.materials import MaterialEntry, read_materials
from fem_biotjkd.case.poles import give_poles
from fem_biotjkd.case.receivers import ReceiverEntry, read_receivers
from fem_biotjkd.case.settings import (
    FitSettings,
    MeshSettings,
    OutputSettings,
    TimeSettings,
    read_fit_settings,
    read_mesh_settings,
    read_output_settings,
    read_time_settings,
)
from fem_biotjkd.wavelets import source_band

_TABLES: Keys = {
    "mesh": read_mesh_settings,
    "materials": read_materials,
    "boundaries": Optional(read_boundaries),
    "sources": Optional(list_of(read_source)),
    "receivers": Optional(list_of(read_receivers)),
    "time": read_time_settings,
    "fit": Optional(read_fit_settings),
    "output": Optional(read_output_settings),
}


@dataclass(frozen=True, kw_only=True)
class Case:
    """All that a case file says, with the files it names read and its poles fitted.

    Attributes:
        materials: By name. Each porous material with memory carries its poles.
        fit: Its band is the one that was used: None only if there is no wavelet.
        duration: The length of run for which the wavelets' spectra were taken, in s.
        files: The case file, and every file that it names.
    """

    path: Path
    mesh: MeshSettings
    materials: Mapping[str, MaterialEntry]
    boundaries: Mapping[str | int, Item]
    sources: tuple[Item, ...]
    receivers: tuple[ReceiverEntry, ...]
    time: TimeSettings
    fit: FitSettings
    output: OutputSettings
    duration: float
    files: tuple[Path, ...]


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
    mesh, time, output = tables["mesh"], tables["time"], tables.get("output") or OutputSettings()
    materials = tables["materials"] or {}
    boundaries, sources = tables.get("boundaries") or {}, tables.get("sources") or ()
    receivers = tuple(
        replace(receiver, fields=tuple(dict.fromkeys((*output.receiver_fields, *receiver.fields))))
        for listed in tables.get("receivers") or ()
        for receiver in listed
    )
    check_consistency(place, mesh, materials, boundaries, sources, receivers, time, output)

    duration = duration or (time.end if time else None)
    excited = _band_of([*sources, *boundaries.values()], duration)
    fit = tables.get("fit", FitSettings())
    # A band may be missing only because of a problem that is noted already.
    if fit is not None and (fit.band or excited or fit.file or not place.problems):
        fit = replace(fit, band=fit.band or excited)
        materials = give_poles(place, materials, fit, excited)
    place.raise_problems()
    if excited is None:
        place.warn("nothing moves: there is no source and no driven boundary; add [[sources]]")
    if not receivers and not output.needs_fields:
        place.warn("nothing is recorded but the energy; add [[receivers]] or snapshots")
    return Case(
        path=place.path,
        mesh=mesh,
        materials=materials,
        boundaries=boundaries,
        sources=sources,
        receivers=receivers,
        time=time,
        fit=fit,
        output=output,
        duration=duration or time.end,
        files=(place.path, *place.files),
    )


def read_fit_request(path: str | os.PathLike[str]) -> tuple[dict[str, MaterialEntry], FitSettings]:
    """Read only what a fit needs: the materials, and [fit] with the wavelets' band as its default.

    The file may lack every other table. A pole file that it names is ignored.
    """
    place = Place(Path(path))
    keys: Keys = {
        **_TABLES,
        **dict.fromkeys(("mesh", "receivers", "output"), Optional(anything)),
        "time": Optional(read_time_settings),
        "fit": Optional(partial(read_fit_settings, needs_file=False)),
    }
    tables: dict[str, Any] = read_keys(read_document(place.path), place, keys)
    place.raise_problems()
    loads = [*tables.get("sources", ()), *tables.get("boundaries", {}).values()]
    excited = _band_of(loads, tables["time"].end if "time" in tables else None)
    fit = tables.get("fit", FitSettings())
    return tables["materials"], replace(fit, band=fit.band or excited)


def _band_of(loads: Iterable[Item], duration: float | None) -> tuple[float, float] | None:
    wavelets = [wavelet for load in loads if (wavelet := load.arguments.get("wavelet")) is not None]
    return source_band(wavelets, duration) if wavelets else None
