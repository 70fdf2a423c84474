"""Tags of cells or facets that may be in several groups at once."""

from collections import Counter

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

type TagSets = list[tuple[int, ...]]  # Combinations of tags, each from its smallest group on; 0 is empty.


def find_tag_sets(
    comm: MPI.Comm, count: int, members: np.ndarray, tags: np.ndarray
) -> tuple[np.ndarray, TagSets]:
    """Which combination of tags each of `count` items has, shape (count,), and all combinations.

    Args:
        comm: The call is collective. Each item is on one rank, and all ranks get the same combinations.
        members, tags: Pairs of an item's number and one of its tags, each of shape (n,).
    """
    set_of: np.ndarray = np.zeros(count, dtype=np.int32)
    sets: TagSets = [()]
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    groups = dict(zip(values.tolist(), map(np.unique, np.split(members[order], starts)[1:]), strict=True))
    sizes = comm.allreduce(Counter({tag: len(items) for tag, items in groups.items()}))
    for tag, items in sorted(groups.items(), key=lambda group: sizes[group[0]]):
        before, which = np.unique(set_of[items], return_inverse=True)
        set_of[items] = len(sets) + which
        sets += [(*sets[index], tag) for index in before]
    places = {one: place for place, one in enumerate(sorted(comm.allreduce(set(sets), op=MPI.BOR)))}
    return np.array([places[one] for one in sets], dtype=np.int32)[set_of], list(places)


def first_tags(set_of: np.ndarray, sets: TagSets) -> np.ndarray:
    """The tag of each item's smallest group, or 0 if it is in none."""
    return np.array([(*tags, 0)[0] for tags in sets], dtype=np.int32)[set_of]


class GroupTags(MeshTags):
    """DOLFINx's tags, whose `values` name the smallest group of each entity. `find` sees all groups.

    Args:
        entities: Ascending local numbers of cells (dimension 3) or facets (2).
        set_of: For each, its place in `sets`.
    """

    def __init__(
        self, mesh: Mesh, dimension: int, entities: np.ndarray, set_of: np.ndarray, sets: TagSets
    ) -> None:
        plain = meshtags(mesh, dimension, entities.astype(np.int32), first_tags(set_of, sets))
        super().__init__(plain._cpp_object)
        self._set_of, self._sets = set_of, sets

    def find(self, value: int) -> np.ndarray:
        """The ascending entities of a group."""
        holding = [index for index, tags in enumerate(self._sets) if value in (tags or (0,))]
        return self.indices[np.isin(self._set_of, holding)]
