"""Rows of tables that are spread over the ranks, sent to where they are needed. Every call is collective.

A table in slices has its first rows on rank 0, the next on rank 1, and so on. Any slice may be empty.
"""

from mpi4py import MPI

import numpy as np

_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Route:
    """The way of each of n rows to a rank, and of an answer back.

    Args:
        ranks: Where each row goes, shape (n,).
    """

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray) -> None:
        self._comm = comm
        if comm.size == 1:  # Nothing is copied.
            return
        self._order = np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """From this rank's rows (n, ...), those that arrive here (m, ...), in the order of the table."""
        if self._comm.size == 1:
            return rows
        return self._exchange(rows[self._order], self._sent, self._received)

    def answer(self, answers: np.ndarray) -> np.ndarray:
        """From an answer to each row that arrived (m, ...), those to this rank's rows (n, ...)."""
        if self._comm.size == 1:
            return answers
        returned = self._exchange(answers, self._received, self._sent)
        ordered = np.empty_like(returned)
        ordered[self._order] = returned
        return ordered

    def _exchange(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        arrived = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        # Counts of whole rows stay within MPI's 32 bits.
        row = MPI.BYTE.Create_contiguous(rows.itemsize * int(np.prod(rows.shape[1:]))).Commit()
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent, row], [arrived, received, row])
        row.Free()
        return arrived


def route_by_nodes(comm: MPI.Comm, nodes: np.ndarray) -> Route:
    """A route that spreads rows of nodes (n, k) evenly, and takes those with the same nodes to one rank."""
    scrambled = (nodes.sum(axis=1).astype(np.uint64) * _MIXER) >> np.uint64(32)
    return Route(comm, ((scrambled * np.uint64(comm.size)) >> np.uint64(32)).astype(np.int32))


def slice_starts(comm: MPI.Comm, length: int) -> np.ndarray:
    """The first row of each rank's slice, then the table's length, from this rank's; shape (ranks + 1,)."""
    return np.cumsum([0, *comm.allgather(length)])


def route_to_rows(comm: MPI.Comm, length: int, rows: np.ndarray) -> tuple[Route, np.ndarray]:
    """A route to the ranks that hold some rows (n,) of a table, and the places asked for in this slice."""
    starts = slice_starts(comm, length)
    route = Route(comm, np.searchsorted(starts, rows, side="right") - 1)
    return route, route.send(rows.astype(np.int64)) - starts[comm.rank]


def fetch_rows(comm: MPI.Comm, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Any rows (n,) of a table in slices, shape (n, ...)."""
    route, places = route_to_rows(comm, len(table), rows)
    return route.answer(table[places])
