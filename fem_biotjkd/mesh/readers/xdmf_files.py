"""Meshes from XDMF files as DOLFINx and meshio write them, with their cell and facet tags."""

from pathlib import Path

import numpy as np

from fem_biotjkd.errors import InputError, naming
from fem_biotjkd.mesh.readers.arrays import CELL_KINDS, WHOLE, MeshArrays, Slice
from fem_biotjkd.mesh.readers.xdmf_grids import Block, Rows, read_blocks

_CELLS = ("tetrahedron", "tetrahedron_10", "hexahedron", "hexahedron_27")
_FACET_CORNERS = {"triangle": 3, "triangle_6": 3, "quadrilateral": 4, "quadrilateral_9": 4}
_IGNORED = ("polyline", "polyvertex", "edge_3")


def read_xdmf(path: Path, facet_file: Path | None, part: Slice) -> MeshArrays:
    """Read the first grid of 3D cells, and as tags the whole numbers on the cells or facets of any grid.

    Args:
        path: The mesh.
        facet_file: More tags for it. By default NAME_facets.xdmf beside NAME.xdmf, if there is one.
        part: What to read. For a slice, the facet file must have the points of the mesh, or none.
    """
    blocks = [block for block in read_blocks(path, part) if block.kind not in _IGNORED]
    volume = next((block for block in blocks if block.kind in _CELLS), None)
    if volume is None or (points := volume.read_points()) is None:
        found = ", ".join(dict.fromkeys(block.kind for block in blocks)) or "no grid"
        fix = "use only tetrahedra of 4 or 10 nodes, or only hexahedra of 8 or 27"
        raise InputError(f"has no grid of supported cells (found: {found}); {fix}")
    cells = _checked_nodes(volume, points.total)
    shape, _, corners = CELL_KINDS[cells.shape[1]]
    facet_corners = 3 if shape == "tetrahedron" else 4
    # By their number of corners: the tagged cells or facets, and their tags.
    tagged = {count: [np.empty((0, count), dtype=np.int64)] for count in (corners, facet_corners)}
    tags = {count: [np.empty(0, dtype=int)] for count in tagged}
    layout: list[object] = [points.total]

    def add(block: Block, point_count: int, numbers: np.ndarray | None = None) -> None:
        """Note the block's tags, if it has any. `numbers` takes points of its own to those of the mesh."""
        count = _FACET_CORNERS.get(block.kind)
        if block.kind in _CELLS and block.kind.startswith(shape):
            count = corners
        elif count != facet_corners:
            raise InputError(f"mixes {shape} cells with a grid of type {block.kind}; keep one kind of cell")
        nodes = _checked_nodes(block, point_count)[:, :count]
        layout.append((block.kind, block.attribute))
        if block.tags is not None:
            nodes = nodes if numbers is None else numbers[nodes]
            if (nodes < 0).any():
                raise InputError("has points that are not in the mesh; export both files again, in one unit")
            tagged[count].append(nodes)
            tags[count].append(block.tags)

    for block in blocks:
        add(block, points.total)
        if block.tags is None and block.kind in _CELLS and not np.array_equal(block.nodes, cells):
            raise InputError(f"holds a second mesh, {block.name!r}; write one mesh to a file")
    beside = path.with_stem(f"{path.stem}_facets")
    if second := facet_file or (beside if beside.is_file() else None):
        with naming(f"its facet file {second.name}"):
            others = [block for block in read_blocks(second, part) if block.kind not in _IGNORED]
            own_points = next((x for one in others if (x := one.read_points()) is not None), points)
            numbers = _match_points(own_points, points, part)
            if all(block.tags is None for block in others):
                raise InputError("holds no tags; write them as whole numbers on its cells")
            for block in others:
                add(block, own_points.total, numbers)
    tagged_cells = np.concatenate(tagged[corners])
    if not len(tagged_cells) or np.array_equal(tagged_cells, cells[:, :corners]):
        tagged_cells = np.arange(len(tagged_cells))
    return MeshArrays(
        points=points.values,
        cells=cells,
        node_order="vtk",
        tagged_cells=tagged_cells,
        cell_tags=np.concatenate(tags[corners]),
        facets=np.concatenate(tagged[facet_corners]),
        facet_tags=np.concatenate(tags[facet_corners]),
        tag_names={},
        layout=tuple(layout),
    )


def _checked_nodes(block: Block, point_count: int) -> np.ndarray:
    if ((block.nodes < 0) | (block.nodes >= point_count)).any():
        raise InputError(f"refers to nodes beyond its {point_count} points; number the nodes from 0")
    return block.nodes


def _match_points(given: Rows, points: Rows, part: Slice) -> np.ndarray | None:
    """For each given point, the row of `points` at the same place, or -1. None if the two are the same."""
    if given.total == points.total and np.array_equal(given.values, points.values):
        return None
    if part != WHOLE:
        raise InputError("has points of its own, which cannot be matched in slices")
    from scipy.spatial import KDTree

    if not (np.isfinite(given.values).all() and np.isfinite(points.values).all()):
        raise InputError("has coordinates that are not finite, or its mesh has; export both again")
    distances, rows = KDTree(points.values).query(given.values)
    return np.where(distances <= 1e-6 * np.ptp(points.values, axis=0).max(), rows, -1)
