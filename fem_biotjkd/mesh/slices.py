"""A mesh file as `MeshArrays` in slices, one for each rank. Every call is collective."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_biotjkd.errors import InputError
from fem_biotjkd.mesh.readers import XDMF_SUFFIXES, read_mesh_arrays
from fem_biotjkd.mesh.readers.arrays import CELL_KINDS, MeshArrays, Slice, find_sets, label_equal_sets
from fem_biotjkd.mesh.routes import route_by_nodes, route_to_rows, slice_starts
from fem_biotjkd.parallel import collective_errors


def read_slice(comm: MPI.Comm, path: Path, facet_file: Path | None, *, optimise: bool) -> MeshArrays:
    """This rank's slice. If the file cannot be read in even slices, that of rank 0 is the whole mesh.

    Raises:
        InputError: On every rank, as from `read_mesh_arrays`.
    """
    if comm.size > 1 and path.suffix.lower() in XDMF_SUFFIXES:
        # Only the whole file tells a fault from a layout that slices do not serve.
        with suppress(InputError):
            with collective_errors(comm):
                arrays = read_mesh_arrays(path, facet_file, part=Slice(comm.rank, comm.size))
            if comm.allreduce(arrays.layout == comm.bcast(arrays.layout), op=MPI.LAND):
                return arrays
    with collective_errors(comm):
        if comm.rank == 0:
            arrays = read_mesh_arrays(path, facet_file, optimise=optimise)
    empty = comm.bcast(_emptied(arrays) if comm.rank == 0 else None)
    return arrays if comm.rank == 0 else empty


def _emptied(arrays: MeshArrays) -> MeshArrays:
    tables: dict = {name: one[:0] for name, one in vars(arrays).items() if isinstance(one, np.ndarray)}
    return replace(arrays, **tables)


def find_tagged_cells(comm: MPI.Comm, arrays: MeshArrays) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a row in this rank's slice of the cells and one of its tags, each of shape (n,).

    Raises:
        InputError: On every rank, if cells that are given by their corners are unknown or have two tags.
    """
    tagged, tags = arrays.tagged_cells, arrays.cell_tags
    if comm.allreduce(tagged.ndim == 1, op=MPI.LAND):
        return tagged, tags
    cells = arrays.cells[:, : CELL_KINDS[arrays.cells.shape[1]][2]]
    tagged = cells[tagged] if tagged.ndim == 1 else tagged
    of_cells, of_tagged = route_by_nodes(comm, cells), route_by_nodes(comm, tagged)
    cells, tagged, tags = of_cells.send(cells), of_tagged.send(tagged), of_tagged.send(tags)
    rows = find_sets(*label_equal_sets(tagged, cells))
    if comm.allreduce(int((rows < 0).sum())):
        raise InputError("tags cells that are not in its mesh; write the mesh and its tags together")
    last, is_tagged = np.zeros(len(cells), dtype=int), np.zeros(len(cells), dtype=bool)
    last[rows], is_tagged[rows] = tags, True
    # Two sets of tags may use one number for different things, such as a material and a rank.
    if comm.allreduce(int((last[rows] != tags).sum())):
        raise InputError("gives a cell two different tags; keep one set of cell tags")
    rows = np.flatnonzero(of_cells.answer(is_tagged))
    return rows, of_cells.answer(last)[rows]


def without_unused_points(
    comm: MPI.Comm, points: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points (n, 3) of this slice that any cell has, and its cells (m, nodes) with the new numbers."""
    nodes, of_cells = np.unique(cells, return_inverse=True)
    route, places = route_to_rows(comm, len(points), nodes)
    used, numbers = np.unique(places, return_inverse=True)
    numbers = route.answer(slice_starts(comm, len(used))[comm.rank] + numbers)
    return points[used], numbers[of_cells].reshape(cells.shape)
