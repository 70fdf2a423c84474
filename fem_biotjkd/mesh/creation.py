"""Distributed meshes with their tags, from a file or as a box. They have no ghost cells."""

import numbers
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags

from fem_biotjkd.errors import BiotJKDWarning, InputError, refuse
from fem_biotjkd.files.writing import PathLike
from fem_biotjkd.inputs.checks import BadValue, Convert, point
from fem_biotjkd.inputs.grids import Gridded, Horizon, surface
from fem_biotjkd.mesh.cell_numbers import mark_fixed_order
from fem_biotjkd.mesh.cell_types import CELL_TYPES
from fem_biotjkd.mesh.checks import check_mesh
from fem_biotjkd.mesh.groups import TagNames, group_names
from fem_biotjkd.mesh.launch import separate_copies
from fem_biotjkd.mesh.partition import assign_ranks
from fem_biotjkd.mesh.parts import count_parts
from fem_biotjkd.mesh.readers.arrays import CELL_KINDS
from fem_biotjkd.mesh.routes import fetch_rows
from fem_biotjkd.mesh.slices import find_tagged_cells, read_slice, without_unused_points
from fem_biotjkd.mesh.tags import GroupTags, find_tag_sets, first_tags
from fem_biotjkd.mesh.terrain import create_terrain
from fem_biotjkd.mesh.thickness import corner_thickness, tetrahedron_thickness
from fem_biotjkd.parallel import collective_errors, on_root

_LEAST_CELL = 1e-8  # Of the largest coordinate. Smaller cells would have too few digits to their shape.

_scripts: WeakKeyDictionary[Mesh, tuple[Path, float]] = WeakKeyDictionary()  # With their scales.

type CellCost = Callable[[np.ndarray, np.ndarray, TagNames], np.ndarray]
"""Gives positive relative costs, shape (n,), from cell centres in m (n, 3), cell tags (n,; 0 for none)
and the tags' names. It is called for some of the cells on each rank, and must not communicate."""


class MeshData(NamedTuple):
    """A mesh and its groups, under the names that `Model` takes.

    Attributes:
        mesh: In m.
        cell_tags: The cells' groups, or None if there are none.
        facet_tags: The facets' groups, or None if there are none.
        tag_names: The dimension (3 or 2) and the tag of each named group. A surface that has the name
            of a volume is listed as "NAME (surface)"; a boundary may still be called just NAME.
    """

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    tag_names: dict[str, tuple[int, int]]


def create_box(
    comm: MPI.Comm,
    size: Sequence[float],
    cells: Sequence[int],
    cell_type: str = "hexahedron",
    *,
    cost: CellCost | None = None,
    origin: Sequence[float] = (0.0, 0.0, 0.0),
    top: Gridded | float | None = None,
    horizons: Sequence[Horizon] = (),
) -> MeshData:
    """Mesh a box, or the ground within it. Collective.

    Args:
        comm: The ranks that share the mesh.
        size: The three sides, in m.
        cells: The number of hexahedra along each side.
        cell_type: "hexahedron", or "tetrahedron" to cut each into six.
        cost: Balances the partition. By default all cells cost the same.
        origin: The lowest corner, in m.
        top: The height z of the ground in m, as a grid over x and y. It must lie within the box.
        horizons: Surfaces below the top, from the highest down. The cells under each are a group of its
            name, and those above them all are the group "overburden".

    Raises:
        InputError: An argument is out of range, surfaces meet, or there are more ranks than cells.
    """
    problems = []
    for key, values, kind in (("size", size, numbers.Real), ("cells", cells, numbers.Integral)):
        if np.shape(values) != (3,) or not all(_is_positive(value, kind) for value in values):
            wanted = "whole numbers" if key == "cells" else "lengths in m"
            problems.append(f"box {key} = {values!r}: give three positive {wanted}")
    if cell_type not in CELL_TYPES:
        problems.append(f'box cell_type = {cell_type!r}: give "hexahedron" or "tetrahedron"')
    if not isinstance(horizons, Sequence) or not all(isinstance(one, Horizon) for one in horizons):
        problems.append('box horizons: give a list such as [Horizon(name="rock", z=-20.0)]')
    origin = _checked("origin", origin, point, problems)
    top = None if top is None else _checked("top", top, surface, problems)
    refuse(problems)
    counts, corners = np.array(cells, dtype=np.int64), np.array([origin, np.add(origin, size)])
    if (_LEAST_CELL * abs(corners).max(axis=0) > size / counts).any():
        raise InputError(f"box origin = {origin}: is too far from 0 for cells so small; move it nearer")
    terrain, names = None, group_names(horizons)
    if top is not None or horizons:
        terrain = on_root(comm, lambda: create_terrain(corners, counts.tolist(), top, horizons))
    _check_ranks(comm, int(counts.prod()) * CELL_TYPES[cell_type].per_brick)

    def ranks_of(vertices: np.ndarray) -> np.ndarray:
        # DOLFINx numbers a box's vertices along x first.
        rows = vertices.reshape(-1, CELL_TYPES[cell_type].vertex_count)
        lattice = np.unravel_index(rows.ravel(), tuple(counts + 1), order="F")
        centres = np.column_stack([index.reshape(rows.shape).mean(axis=1) for index in lattice])
        # Cuts across the side with the most cells, rather than the longest, cross the fewest faces.
        x, tags = corners[0] + centres * size / counts, np.zeros(len(rows), dtype=int)
        if terrain is not None:
            x[:, 2], tags = terrain.z(centres), terrain.tags(centres) * bool(names)
        return assign_ranks(comm, centres, _costs(comm, cost, x, tags, names))

    mesh = dolfinx.mesh.create_box(
        comm,
        list(corners),
        counts.tolist(),
        dolfinx.mesh.CellType[cell_type],
        ghost_mode=dolfinx.mesh.GhostMode.none,
        partitioner=_partitioner(comm, ranks_of),
    )
    cell_tags = None
    if terrain is not None:
        counted = np.round((mesh.geometry.x - corners[0]) / size * counts)
        mesh.geometry.x[:, 2] = terrain.z(counted)
        if names:
            tags = terrain.tags(counted[mesh.geometry.dofmaps[0]].mean(axis=1))
            cell_tags = dolfinx.mesh.meshtags(mesh, 3, np.arange(tags.size, dtype=np.int32), tags)
    return MeshData(mark_fixed_order(mesh), cell_tags, None, dict(names))


def read_mesh(
    path: PathLike,
    comm: MPI.Comm,
    *,
    scale: float = 1.0,
    cost: CellCost | None = None,
    facet_file: PathLike | None = None,
) -> MeshData:
    """Read a mesh of tetrahedra or hexahedra, of order 1 or 2, and share it. Collective.

    Each rank reads a slice of an XDMF mesh with HDF5 data. Rank 0 reads any other file whole.

    Args:
        path: A gmsh file (.msh), a gmsh script (.geo), which is run and meshed, or an XDMF file.
            Netgen improves a script's tetrahedra, unless it sets Mesh.OptimizeNetgen = 0.
        comm: The ranks that share the mesh.
        scale: The file's unit of length in m: 1e-3 for a mesh in mm. A script may state it instead, as
            its Mesh.ScalingFactor.
        cost: Balances the partition. By default all cells cost the same.
        facet_file: For an XDMF mesh, a second XDMF file with tags of its facets. For NAME.xdmf the
            default is NAME_facets.xdmf, if that exists.

    Raises:
        InputError: On every rank, if the file is unreadable or any part of it would be lost or wrong.
    """
    return MeshFile(path, comm, scale=scale, facet_file=facet_file).share(cost)


def without_optimiser(mesh: Mesh) -> MeshData | None:
    """If a script made the mesh: its mesh without Netgen, as the first release made it. Collective."""
    if mesh not in _scripts:
        return None
    path, scale = _scripts[mesh]
    return MeshFile(path, mesh.comm, scale=scale, optimise=False).share(None)


class MeshFile:
    """The first half of `read_mesh`: a checked mesh, of which each rank has a slice. Calls are collective.

    Args:
        optimise: Whether Netgen is to improve a script's tetrahedra, unless the script says otherwise.

    Attributes:
        cell_type: "hexahedron" or "tetrahedron", on which the cost of a cell may depend.
    """

    def __init__(
        self,
        path: PathLike,
        comm: MPI.Comm,
        *,
        scale: float = 1.0,
        facet_file: PathLike | None = None,
        optimise: bool = True,
    ) -> None:
        if not _is_positive(scale, numbers.Real):
            raise InputError(f"mesh scale = {scale!r}: give the file's unit in m, such as 1e-3 for mm")
        self._comm, self._path = comm, path
        self._script = (
            (Path(path).absolute(), scale) if optimise and Path(path).suffix.lower() == ".geo" else None
        )
        load = partial(self._load, Path(path), scale, None if facet_file is None else Path(facet_file))
        try:
            load(optimise=bool(self._script))
        except InputError:
            if not self._script:
                raise
            load(optimise=False)  # Netgen fails on some geometries that gmsh itself can mesh.
        self.cell_type, self._order, self._corners = CELL_KINDS[self._cells.shape[1]]
        _check_ranks(comm, comm.allreduce(len(self._cells)))

    def _load(self, path: Path, scale: float, facet_file: Path | None, *, optimise: bool) -> None:
        """Keep this slice's points in m, its cells in DOLFINx's order of nodes, and their groups."""
        comm = self._comm
        try:
            arrays = read_slice(comm, path, facet_file, optimise=optimise)
            tagged = find_tagged_cells(comm, arrays)
            if arrays.unit != 1 and not (scale == 1 or np.isclose(scale, arrays.unit, rtol=1e-9, atol=0)):
                raise InputError(
                    f"sets Mesh.ScalingFactor = {arrays.unit:g}, but scale = {scale:g}; keep one"
                )
            nodes = arrays.cells.shape[1]
            reorder = dolfinx.cpp.io.perm_gmsh if arrays.node_order == "gmsh" else dolfinx.cpp.io.perm_vtk
            cells = arrays.cells[:, reorder(dolfinx.mesh.CellType[CELL_KINDS[nodes][0]], nodes)]
            self._of_faces, self._face_sets = check_mesh(comm, arrays, cells)
        except InputError as error:
            named = (line if line.startswith(str(path)) else f"{path}: {line}" for line in error.problems)
            raise InputError(*named) from None
        points, self._cells = without_unused_points(comm, arrays.points, cells)
        self._points, self._names = (arrays.unit if scale == 1 else scale) * points, arrays.tag_names
        self._of_cells, self._cell_sets = find_tag_sets(comm, len(cells), *tagged)

    def _vertices(self) -> tuple[np.ndarray, np.ndarray]:
        """Points in m (m, 3), and as their rows the corners of this slice's cells (n, 4 or 8)."""
        corners = self._cells[:, : self._corners]
        nodes, rows = np.unique(corners, return_inverse=True)
        return fetch_rows(self._comm, self._points, nodes), rows.reshape(corners.shape)

    def cost_arguments(self) -> tuple[np.ndarray, np.ndarray, TagNames]:
        """What a `CellCost` gets on this rank: its slice's centres in m (n, 3), tags (n,) and their names."""
        points, corners = self._vertices()
        centres = np.column_stack([axis[corners].mean(axis=1) for axis in points.T])
        return centres, first_tags(self._of_cells, self._cell_sets), self._names

    def thickness(self) -> np.ndarray:
        """That of the same cells in m, from their vertices; shape (n,)."""
        points, corners = self._vertices()
        vertices = points[corners]
        if self.cell_type == "tetrahedron":
            return tetrahedron_thickness((vertices[:, 1:] - vertices[:, :1]).mT)
        cube = vertices.reshape(-1, 2, 2, 2, 3)
        return corner_thickness(
            np.stack([np.diff(cube, axis=axis).mean(axis=(1, 2, 3)) for axis in (1, 2, 3)], 2)
        )

    def share(self, cost: CellCost | None) -> MeshData:
        """Distribute the mesh. `cost` is as for `read_mesh`."""
        comm, points, cells = self._comm, self._points, self._cells

        def ranks_of(_: np.ndarray) -> np.ndarray:
            centres, tags, names = self.cost_arguments()
            return assign_ranks(comm, centres, _costs(comm, cost, centres, tags, names))

        domain = ufl.Mesh(basix.ufl.element("Lagrange", self.cell_type, self._order, shape=(3,)))
        mesh = dolfinx.mesh.create_mesh(comm, cells, domain, points, _partitioner(comm, ranks_of))
        if (parts := count_parts(mesh)) > 1:
            warnings.warn(
                f"{self._path}: falls into {parts} parts that share no face, so no wave passes between them; "
                "if they should touch, join the volumes with BooleanFragments or Coherence",
                BiotJKDWarning,
                stacklevel=3,
            )
        owned = np.asarray(mesh.topology.original_cell_index)
        of_cells, of_faces = (fetch_rows(comm, table, owned) for table in (self._of_cells, self._of_faces))
        cell_tags = facet_tags = None
        if any(self._cell_sets):
            cell_tags = GroupTags(mesh, 3, np.arange(len(of_cells)), of_cells, self._cell_sets)
        if any(self._face_sets):
            mesh.topology.create_connectivity(2, 3)
            facets, tagged = mesh.topology.connectivity(3, 2).array.reshape(of_faces.shape), of_faces > 0
            unique, first = np.unique(facets[tagged], return_index=True)
            facet_tags = GroupTags(mesh, 2, unique, of_faces[tagged][first], self._face_sets)
        if self._script:
            _scripts[mesh] = self._script
        return MeshData(mark_fixed_order(mesh), cell_tags, facet_tags, self._names)


def _checked(key: str, value: Any, check: Convert, problems: list[str]) -> Any:
    try:
        return check(value, None)
    except BadValue as fix:
        problems.append(f"box {key} = {value!r}: {fix}")
        return value


def _is_positive(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool) and bool(np.inf > value > 0)  # type: ignore[operator]


def _check_ranks(comm: MPI.Comm, cells: int) -> None:
    if comm == MPI.COMM_WORLD and (problem := separate_copies(comm.size)):
        warnings.warn(problem, BiotJKDWarning, stacklevel=3)
    if cells < comm.size:
        raise InputError(f"the mesh has {cells} cells for {comm.size} ranks; use fewer ranks or more cells")


def _costs(
    comm: MPI.Comm, cost: CellCost | None, x: np.ndarray, tags: np.ndarray, names: TagNames
) -> np.ndarray:
    with collective_errors(comm):
        costs = np.ones(len(tags)) if cost is None else np.asarray(cost(x, tags, names), dtype=float)
        if costs.shape != tags.shape or not (np.isfinite(costs) & (costs > 0)).all():
            raise InputError("cost: must give one positive, finite number for each cell")
    return costs


def _partitioner(comm: MPI.Comm, ranks_of: Callable[[np.ndarray], np.ndarray]) -> Callable[..., Any] | None:
    """A DOLFINx partitioner, from a function of the vertices of the cells that a rank starts with."""

    def partition(_comm: MPI.Comm, _parts: int, _types: Any, vertices: list[np.ndarray]) -> Any:
        return dolfinx.cpp.graph.AdjacencyList_int32(ranks_of(vertices[0]).reshape(-1, 1))

    return partition if comm.size > 1 else None
