"""From a `Case` to a mesh, a model and a simulation. Everything here is collective."""

from collections.abc import Mapping
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from fem_biotjkd.case.consistency import check_groups, check_positions
from fem_biotjkd.case.costs import Method, cell_cost
from fem_biotjkd.case.keys import Place, fold
from fem_biotjkd.case.loads import FACES
from fem_biotjkd.case.reader import Case
from fem_biotjkd.case.receivers import ReceiverEntry
from fem_biotjkd.errors import InputError
from fem_biotjkd.formulation.boundaries import BOUNDARY_KINDS
from fem_biotjkd.formulation.groups import group_number
from fem_biotjkd.formulation.medium import Box, Selector
from fem_biotjkd.formulation.model import Model
from fem_biotjkd.formulation.sources import SOURCE_KINDS
from fem_biotjkd.io.meshes import MeshData, create_box, read_mesh
from fem_biotjkd.io.receivers import AnyReceiver, Receiver, ReceiverLine, SurfaceReceiver
from fem_biotjkd.simulation import Simulation

type TagNames = Mapping[str, tuple[int, int]]


def build_simulation(case: Case, comm: MPI.Comm, *, correct_dispersion: bool) -> Simulation:
    """The case's simulation. Its stepper, which takes most of the memory, is built on first use.

    Raises:
        InputError: For what only the mesh can show. Each line begins with the case file.
    """
    place = Place(case.path)
    with (place / "mesh").collecting():
        data = _build_mesh(case, comm)
    place.raise_problems()
    x = data.mesh.geometry.x
    corners = np.array(comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf))))
    bounds = np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)])
    check_positions(place, bounds, case.sources, case.receivers, case.output)
    check_groups(place, data.tag_names, case.materials, case.boundaries, case.receivers)
    place.raise_problems()
    with place.collecting():
        simulation = Simulation(
            _build_model(case, data),
            end=case.time.end,
            step=case.time.step,
            stepper=case.time.stepper,
            precision=case.time.precision,
            receivers=[_receiver(entry, data.tag_names) for entry in case.receivers],
            correct_dispersion=correct_dispersion,
        )
    place.raise_problems()
    return simulation


def _build_mesh(case: Case, comm: MPI.Comm) -> MeshData:
    mesh = case.mesh
    method = Method.of(case, mesh.box.cell_type if mesh.box else "hexahedron")

    def cost(centres: np.ndarray, tags: np.ndarray, names: TagNames) -> np.ndarray:
        """The time that each cell takes, for an even partition."""
        times = {name: cell_cost(entry.material, method).time for name, entry in case.materials.items()}
        regions = _regions(case, names)
        costs = np.full(len(tags), next((times[name] for name in times if name not in regions), 1e-6))
        for name, region in regions.items():
            with suppress(InputError):  # The model reports an unknown group.
                inside = region(centres.T) if callable(region) else tags == group_number(region, 3, names)
                costs[inside] = times[name]
        return costs

    if mesh.box is not None:
        return create_box(comm, mesh.box.size, mesh.box.cells, mesh.box.cell_type, cost=cost)
    assert mesh.file is not None
    return read_mesh(mesh.file, comm, scale=mesh.scale, cost=cost)


def _build_model(case: Case, data: MeshData) -> Model:
    boundaries = {}
    for key, item in case.boundaries.items():
        name = key if key == "default" else _spelt_as_in_mesh(key, data.tag_names, 2)
        if name in boundaries:
            raise InputError(f"{item.key}: is given twice; keep one")
        boundaries[name] = BOUNDARY_KINDS[item.kind](**item.arguments)
    return Model(
        data.mesh,
        {name: entry.material for name, entry in case.materials.items()},
        regions=_regions(case, data.tag_names),
        degree=case.mesh.degree,
        boundaries=boundaries,
        sources=[SOURCE_KINDS[item.kind](**item.arguments) for item in case.sources],
        cell_tags=data.cell_tags,
        facet_tags=data.facet_tags,
        tag_names=data.tag_names,
        band=case.fit.band,
        duration=case.duration,
    )


def _regions(case: Case, names: TagNames) -> dict[str, Selector]:
    return {
        name: Box(*region) if isinstance(region, tuple) else _spelt_as_in_mesh(region, names, 3)
        for name, entry in case.materials.items()
        if (region := entry.region) is not None
    }


def _receiver(entry: ReceiverEntry, names: TagNames) -> AnyReceiver:
    if entry.boundary is not None:
        return SurfaceReceiver(entry.name, _spelt_as_in_mesh(entry.boundary, names, 2), entry.fields)
    if entry.start is not None and entry.end is not None:
        return ReceiverLine(entry.name, entry.start, entry.end, entry.count, entry.fields)
    assert entry.position is not None
    return Receiver(entry.name, entry.position, entry.fields)


def _spelt_as_in_mesh(group: str | int, names: TagNames, dimension: int) -> str | int:
    """The one group or face that differs from `group` at most in letter case; else `group` itself."""
    known = [name for name, (its_dimension, _) in names.items() if its_dimension == dimension]
    for candidates in (known, FACES if dimension == 2 else ()):
        alike = [name for name in candidates if isinstance(group, str) and fold(name) == fold(group)]
        if alike:
            return alike[0] if len(alike) == 1 else group
    return group
