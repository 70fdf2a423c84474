"""Receivers, and the record of their samples."""

import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fem_biotjkd.errors import InputError
from fem_biotjkd.formulation.checks import check_fields
from fem_biotjkd.formulation.facets import sides_of
from fem_biotjkd.formulation.fields import FieldEvaluator
from fem_biotjkd.formulation.model import Model

EXTRA_FIELDS = ("u", "q", "stress", "theta")
_MOST_NAMED = 5


@dataclass(frozen=True)
class Receiver:
    """Records velocity and pressure at `position` in m, and any of "u", "q", "stress" and "theta".

    On a face between cells it takes the mean of those that have the field. Between a solid and a
    fluid its velocity is the solid's.
    """

    name: str
    position: Sequence[float]
    fields: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_fields(self, "position")


@dataclass(frozen=True)
class ReceiverLine:
    """`count` receivers, evenly spaced from `start` to `end` in m, named NAME_1, NAME_2 and so on."""

    name: str
    start: Sequence[float]
    end: Sequence[float]
    count: int
    fields: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_fields(self, "start", "end")
        if not isinstance(self.count, int | np.integer) or self.count < 1:
            raise InputError(f"count = {self.count!r}: give a whole number of receivers, 1 or more")

    def receivers(self) -> list[Receiver]:
        """The line's points."""
        positions = np.linspace(self.start, self.end, self.count).tolist()
        return [Receiver(f"{self.name}_{n}", x, self.fields) for n, x in enumerate(positions, start=1)]


@dataclass(frozen=True)
class SurfaceReceiver:
    """Records the mean over a face or a group of facets, as a receiving transducer does."""

    name: str
    boundary: str | int
    fields: Sequence[str] | None = None


AnyReceiver = Receiver | ReceiverLine | SurfaceReceiver


@dataclass(frozen=True)
class _Stencil:
    """For rows of (receiver, owned cell): a weight for each node of the cell."""

    receivers: np.ndarray
    cells: np.ndarray
    weights: np.ndarray

    def select(self, mask: np.ndarray) -> "_Stencil":
        return _Stencil(self.receivers[mask], self.cells[mask], self.weights[mask])

    def totals(self, comm: MPI.Comm, count: int) -> np.ndarray:
        """Each receiver's weights, summed over all ranks. Collective."""
        return comm.allreduce(np.bincount(self.receivers, self.weights.sum(axis=1), minlength=count))


def _create_stencil(model: Model, receivers: Sequence[Receiver | SurfaceReceiver]) -> _Stencil:
    grid, facets = model.grid, model.facets
    points = {index: one.position for index, one in enumerate(receivers) if isinstance(one, Receiver)}
    parts = [(np.empty(0, dtype=int), np.empty(0, dtype=np.int32), np.empty((0, len(grid.reference_nodes))))]
    problems = []
    if points:
        hits, indices = model.locator.locate(np.array(list(points.values()))), np.array(list(points))
        parts.append((indices[hits.points], hits.cells, grid.basis(hits.reference)))
        outside = indices[model.locator.count(hits, np.ones(hits.cells.size, dtype=bool), len(points)) == 0]
        low, high = grid.bounds.tolist()
        problems += [
            f"receiver {receivers[index].name!r} at position {list(points[index])} is outside the mesh, "
            f"which spans {low} to {high} m"
            for index in outside[:_MOST_NAMED]
        ]
        if outside.size > _MOST_NAMED:
            problems.append(f"{outside.size - _MOST_NAMED} more receivers are outside the mesh")
    for index, receiver in enumerate(receivers):
        if isinstance(receiver, SurfaceReceiver):
            try:
                sides = sides_of(facets.select(receiver.boundary))
            except InputError as error:
                problems.append(f"receiver {receiver.name!r}: {error}")
                continue
            weights = np.zeros((len(sides), len(grid.reference_nodes)))
            np.put_along_axis(weights, facets.nodes[sides[:, 1]], facets.node_weights(sides)[0], axis=1)
            parts.append((np.full(len(sides), index), sides[:, 0], weights))
    if problems:
        raise InputError(*problems)
    return _Stencil(*map(np.concatenate, zip(*parts, strict=True)))


def _component_names(field: str, poles: int) -> list[str]:
    if field == "theta":
        return [f"theta{pole}_{axis}" for pole in range(1, poles + 1) for axis in (1, 2, 3)]
    if field == "stress":
        return [f"s{pair}" for pair in ("xx", "yy", "zz", "yz", "xz", "xy")]
    return ["p"] if field == "p" else [field[0] + axis for axis in "xyz"]


def expand_receivers(receivers: Sequence[AnyReceiver]) -> list[Receiver | SurfaceReceiver]:
    """Receivers with each line replaced by its points, and their names and fields checked."""
    single = [x for one in receivers for x in (one.receivers() if isinstance(one, ReceiverLine) else [one])]
    counts = Counter(one.name for one in single)
    problems = [
        f"receiver name {name!r} is used {n} times; give each its own" for name, n in counts.items() if n > 1
    ]
    problems += [
        f"receiver {one.name!r}: field {field!r} is not known; use any of {', '.join(EXTRA_FIELDS)}"
        for one in receivers
        for field in one.fields or ()
        if field not in (*EXTRA_FIELDS, "v", "p")
    ]
    if problems:
        raise InputError(*problems)
    return single


class Recorder:
    """Samples receivers. Each rank keeps its own share of recent rows; rank 0 keeps the history.

    Attributes:
        columns: Titles, NAME.component.
        fields: The field of each column.
        description: A checksum of the columns and where they are taken.
    """

    def __init__(self, model: Model, receivers: Sequence[AnyReceiver]) -> None:
        self._comm, medium = model.comm, model.medium
        single = expand_receivers(receivers)
        stencil = _create_stencil(model, single)
        titles: list[str] = []
        self.fields: list[str] = []
        first = {field: np.full(len(single), -1) for field in ("velocity", "p", *EXTRA_FIELDS)}
        for index, receiver in enumerate(single):
            for field in first:
                if field not in EXTRA_FIELDS or field in (receiver.fields or ()):
                    names = _component_names(field, model.max_poles)
                    first[field][index] = len(titles) if names else -1
                    titles += [f"{receiver.name}.{name}" for name in names]
                    self.fields += [field] * len(names)
        self.columns = tuple(titles)
        places = [one.position if isinstance(one, Receiver) else str(one.boundary) for one in single]
        self.description = zlib.crc32(repr((titles, places)).encode())

        solid = medium.solid[stencil.cells]
        in_solid = stencil.select(solid).totals(self._comm, len(single)) > 0
        is_point = np.array([isinstance(one, Receiver) for one in single], dtype=bool)
        usable = {
            "velocity": solid | ~(in_solid & is_point)[stencil.receivers],
            "p": medium.wet[stencil.cells],
            "u": solid,
            "q": medium.wet[stencil.cells],
            "stress": np.ones_like(solid),
            "theta": medium.porous[stencil.cells],
        }
        self._parts = []
        for field, starts in first.items():
            part = stencil.select(usable[field] & (starts[stencil.receivers] >= 0))
            totals = part.totals(self._comm, len(single))
            if part.cells.size:
                columns = starts[part.receivers, None] + np.arange(
                    len(_component_names(field, model.max_poles))
                )
                self._parts.append(
                    (field, part.cells, (part.weights / totals[part.receivers, None])[:, None], columns)
                )
        self._mine = np.unique(
            np.concatenate([np.empty(0, dtype=int), *(part[3].ravel() for part in self._parts)])
        )
        self._recent: list[np.ndarray] = []
        self._times: list[float] = []
        self._history = np.empty((0, len(titles)))

    def sample(self, time: float, fields: FieldEvaluator) -> None:
        """Add a row. Does not communicate."""
        row = np.zeros(len(self.columns))
        for field, cells, weights, columns in self._parts:
            np.add.at(row, columns, (weights @ fields.cell_values(field, cells))[:, 0])
        self._recent.append(row[self._mine])
        self._times.append(time)

    def collect(self) -> tuple[np.ndarray, np.ndarray]:
        """All times (n,), and on rank 0 all rows (n, columns). Collective."""
        shares = self._comm.gather(
            (self._mine, np.reshape(self._recent, (len(self._recent), self._mine.size)))
        )
        if shares is not None:
            rows = np.zeros((len(self._recent), len(self.columns)))
            for columns, values in shares:
                rows[:, columns] += values
            self._history = np.concatenate([self._history, rows])
        self._recent = []
        return np.array(self._times), self._history

    def restore(self, times: np.ndarray, rows: np.ndarray) -> None:
        """Replace the record with one that `collect` gave."""
        self._times, self._recent = times.tolist(), []
        self._history = rows if self._comm.rank == 0 else rows[:0].copy()
