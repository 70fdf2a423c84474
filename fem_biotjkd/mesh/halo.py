"""Sums over the ranks that share a node."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI

import numpy as np
from dolfinx import common, la
from scipy import sparse

_TAG = 1301


def sum_copies(vector: la.Vector, values: np.ndarray) -> np.ndarray:
    """Give every copy of an entry the sum of all its copies, using `vector` as the buffer. Collective."""
    vector.array[:] = values.ravel()
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.reshape(values.shape)


def _as_rows(array: np.ndarray) -> np.ndarray:
    """A view with one item for each row, which NumPy moves several times faster."""
    flat = array.reshape(len(array), -1, copy=False)
    return flat.view(f"V{flat.itemsize * flat.shape[1]}")[:, 0]


class Halo:
    """The nodes that this rank shares with others. Exchanges touch those nodes alone.

    Args:
        among: A mask of the only nodes to count, on which all ranks that share a node agree.

    Attributes:
        nodes: Local indices of the shared nodes, ascending.
    """

    def __init__(self, index_map: common.IndexMap, among: np.ndarray | None = None) -> None:
        self.comm, self._index_map = index_map.comm, index_map  # The map owns the communicator.
        self.nodes = np.empty(0, dtype=np.int32)
        if self.comm.size == 1:
            return
        sharers = index_map.index_to_dest_ranks(_TAG)
        ranks = np.array(sharers.array)
        nodes = np.repeat(np.arange(sharers.num_nodes, dtype=np.int32), np.diff(sharers.offsets))
        if among is not None:
            nodes, ranks = nodes[among[nodes]], ranks[among[nodes]]
        self.nodes = np.unique(nodes)
        # One copy of each node for each rank that has it, this one too. Neighbours agree on their order.
        nodes = np.concatenate([nodes, self.nodes])
        ranks = np.concatenate([ranks, np.full(self.nodes.size, self.comm.rank)])
        order = np.lexsort((index_map.local_to_global(nodes), ranks))
        # This rank's own copies stay in the order of `nodes`.
        order[ranks[order] == self.comm.rank] = np.flatnonzero(ranks == self.comm.rank)
        self._copied, ranks = self.nodes.searchsorted(nodes[order]), ranks[order]
        self._buffers = cache(lambda shape, dtype: np.empty((2, order.size, *shape), dtype))
        self._parts = {
            rank: slice(*ranks.searchsorted([rank, rank + 1])) for rank in np.unique(ranks).tolist()
        }
        # It adds in the order of the ranks, so that all copies of a sum are equal to the last bit.
        entries = np.ones(order.size, dtype=np.float32), (self._copied, np.arange(order.size))
        self._sums = sparse.csr_array(entries, (self.nodes.size, order.size))

    @contextmanager
    def summing(self, array: np.ndarray, rows: np.ndarray) -> Iterator[None]:
        """As `add_up` for contiguous floats, while the context works on other rows. Collective."""
        if not self.nodes.size:
            yield
            return
        whole = _as_rows(array)
        sent, copies = self._buffers(array.shape[1:], array.dtype)
        requests = []
        for rank, part in self._parts.items():
            is_own = rank == self.comm.rank
            chosen = rows if is_own else rows.take(self._copied[part])
            whole.take(chosen, out=_as_rows((copies if is_own else sent)[part]), mode="clip")
            if not is_own:
                requests += [
                    self.comm.Irecv(copies[part], rank, _TAG),
                    self.comm.Isend(sent[part], rank, _TAG),
                ]
        MPI.Request.Testall(requests)  # Lets MPI begin the transfers.
        try:
            yield
        finally:
            MPI.Request.Waitall(requests)
        whole.put(rows, _as_rows(self._sums @ copies.reshape(len(copies), -1)))

    def add_up(self, array: np.ndarray, rows: np.ndarray) -> None:
        """Sum `array[rows]` over ranks, in place; `rows[i]` holds `nodes[i]`. Collective."""
        if self.nodes.size and array.size:
            shared = np.ascontiguousarray(array[rows], dtype=float)
            with self.summing(shared, np.arange(rows.size)):
                pass
            array[rows] = shared

    def average(self, array: np.ndarray, rows: np.ndarray, known: np.ndarray) -> None:
        """As `add_up`, but the mean over the ranks where a row is `known`, a mask over all rows."""
        counts = known[rows].astype(float)
        sums = (array[rows].T * counts).T
        for part in (sums, counts):
            self.add_up(part, np.arange(rows.size))
        array[rows] = (sums.T / np.maximum(counts, 1)).T

    def union(self, nodes: np.ndarray) -> np.ndarray:
        """The local nodes that any rank lists, ascending. Collective."""
        return self.assemble(nodes.ravel(), np.zeros(nodes.size))[0]

    def assemble(self, nodes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sum contributions to nodes, over repeats and over ranks. Collective.

        Args:
            nodes: Local node indices, shape (n,), which may repeat.
            values: Shape (n, ...).

        Returns:
            The local nodes that any rank contributed to, ascending, and their sums.
        """
        found, rows = np.unique(np.concatenate([nodes, self.nodes]), return_inverse=True)
        sums, counts = np.zeros((found.size, *values.shape[1:])), np.zeros(found.size)
        np.add.at(sums, rows[: nodes.size], values)
        counts[rows[: nodes.size]] = 1
        self.add_up(sums, rows[nodes.size :])
        self.add_up(counts, rows[nodes.size :])
        return found[counts > 0], sums[counts > 0]
