"""Weighted sums of the fields of several steps."""

import copy
from collections.abc import Collection

import numpy as np

from fem_biotjkd.fields import CONTINUOUS, stored_parts
from fem_biotjkd.mesh.grid import chunks
from fem_biotjkd.stepping.explicit import fields
from fem_biotjkd.stepping.explicit.leapfrog import Leapfrog
from fem_biotjkd.stepping.protocol import StateBlock

_CACHED = 16384  # Numbers at a time, so that no product goes out to memory.


class LeapfrogSum:
    """Follows `protocol.FieldSum`. It reads a shallow copy of a `Leapfrog`, with sums for some arrays."""

    def __init__(self, leapfrog: Leapfrog, names: Collection[str]) -> None:
        self._names, self._view = names, copy.copy(leapfrog)
        self._view.groups = [copy.copy(group) for group in leapfrog.groups]
        self._terms: list[tuple[str, np.ndarray, np.ndarray]] = []
        wanted = {
            part for region in leapfrog.model.regions for part in stored_parts(names, region.material.kind)
        }
        self._nodal = wanted & CONTINUOUS.keys()
        self._view.arrays = self._with_sums(leapfrog.arrays, self._nodal)
        for group in self._view.groups:
            group.state = self._with_sums(group.state, stored_parts(names, group.key.kind))

    def _with_sums(self, arrays: dict[str, np.ndarray], parts: set[str]) -> dict[str, np.ndarray]:
        sums = {name: np.zeros(one.shape, one.dtype) for name, one in arrays.items() if name in parts}
        self._terms += [(name, one.reshape(-1), arrays[name].reshape(-1)) for name, one in sums.items()]
        return arrays | sums

    def add(self, whole: float, half: float) -> None:
        for name, total, values in self._terms:
            weight = half if name in fields.CHANGES else whole
            for part in chunks(total.size, _CACHED):
                total[part] += weight * values[part]

    def cell_values(self, name: str, cells: np.ndarray) -> np.ndarray:
        return fields.field_reader(self._view, name, cells)(False)

    def state_blocks(self) -> dict[str, StateBlock]:
        return fields.field_blocks(self._view, self._nodal, lambda key: stored_parts(self._names, key.kind))
