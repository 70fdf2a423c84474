"""Whether a mesh is in one piece."""

from mpi4py import MPI  # noqa: F401  Loads the MPI library before DOLFINx needs it.

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from fem_biotjkd.mesh.routes import slice_starts


def count_parts(mesh: Mesh) -> int:
    """The number of pieces that share no facet with each other, in a mesh without ghosts. Collective."""
    comm, topology = mesh.comm, mesh.topology
    topology.create_connectivity(3, 2)
    facets = topology.connectivity(3, 2).array.reshape(topology.index_map(3).size_local, -1)
    # Each rank numbers the pieces of its own cells. A shared facet then joins a piece to its owner's.
    owners = la.vector(topology.index_map(2), dtype=np.int64)
    count, pieces = _join(len(owners.array), facets[:, :-1].ravel(), facets[:, 1:].ravel())
    starts = slice_starts(comm, count)
    owners.array[:] = pieces = starts[comm.rank] + pieces
    owners.scatter_forward()
    joints = np.unique(np.column_stack([pieces, owners.array])[pieces != owners.array], axis=0)
    return _join(starts[-1], *np.concatenate(comm.allgather(joints)).T)[0]


def _join(count: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of pieces that `count` items form if pairs (n,) are joined, and the piece of each item."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)
