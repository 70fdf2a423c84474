"""Nodes on boundaries, on interfaces, and between groups or ranks. They are updated after all cells."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fem_biotjkd.formulation.model import Model
from fem_biotjkd.stepping.explicit.coefficients import Units
from fem_biotjkd.stepping.explicit.compiler import bind
from fem_biotjkd.stepping.explicit.group import CellGroup, reciprocal
from fem_biotjkd.stepping.explicit.lanes import lane_count
from fem_biotjkd.stepping.explicit.nodes import update_pressures, update_velocities
from fem_biotjkd.stepping.explicit.numbering import Numbering
from fem_biotjkd.stepping.explicit.tables import create_table, without_noise


def seam_candidates(model: Model) -> np.ndarray:
    """The nodes that need more than a group's own update."""
    constraints = model.constraints
    coupled = model.facets.side_nodes(np.concatenate([model.absorbing.sides, model.interface]))
    return np.concatenate(
        [model.grid.halo.nodes, constraints.velocity_nodes, constraints.pressure_nodes, coupled.ravel()]
    )


class Seam:
    """The seam's updates, with trapezoidal damping and with constraints. All methods are collective.

    Args:
        included: Which owned cells are in `groups`.
        lossless: Leave out the damping.
    """

    def __init__(
        self,
        model: Model,
        included: np.ndarray,
        groups: Sequence[CellGroup],
        numbering: Numbering,
        units: Units,
        shared: Mapping[str, np.ndarray],
        lossless: bool,
    ) -> None:
        self._halo, self._arrays, self._units = model.grid.halo, shared, units
        self._constraints = constraints = model.constraints
        dtype, numbers, count = shared["p"].dtype, numbering.numbers, max(numbering.seam_nodes.size, 1)
        first = int(numbering.seam_runs[0]) * lane_count(dtype)
        self._shared = numbers[self._halo.nodes]

        mass, storage = np.zeros((count, 3, 3)), np.zeros(count)
        for group in groups:
            mass[: len(group.seam_mass)] += group.seam_mass
            storage[: len(group.seam_mass)] += group.seam_storage
            del group.seam_mass, group.seam_storage
        damping, coupling, leakage = np.zeros((count, 3, 3)), np.zeros((count, 3)), np.zeros(count)
        kept = included[model.absorbing.sides[:, 0]]
        sides, matrices = model.absorbing.sides[kept], model.absorbing.matrices[kept, None]
        rows, areas = numbers[model.facets.side_nodes(sides)] - first, model.facets.node_weights(sides)[0]
        areas = areas / units.length**2
        np.add.at(coupling, rows, areas[..., None] * matrices[..., :3, 3])
        if not lossless:
            np.add.at(damping, rows, areas[..., None, None] * matrices[..., :3, :3] / units.impedance)
            np.add.at(leakage, rows, areas * matrices[..., 3, 3] * units.impedance)
        sides = model.interface[included[model.interface[:, 0]]]
        rows = numbers[model.facets.side_nodes(sides)] - first
        np.add.at(coupling, rows, model.facets.node_weights(sides)[1] / units.length**2)
        self._leaky = first + np.flatnonzero(leakage), leakage[leakage != 0]
        for array in (mass, storage, damping, coupling, leakage):
            self._halo.add_up(array, self._shared - first)

        mass += damping / 2
        free = (mass[:, :1, :1] > 0) * np.eye(3)
        self._held = numbers[constraints.velocity_nodes]
        free[self._held - first] @= constraints.projectors
        inverse = free @ np.linalg.inv(free @ mass @ free + (np.eye(3) - free) * self._size(mass)) @ free
        inverse_storage = reciprocal(storage + leakage / 2)
        self._pinned = numbers[constraints.pressure_nodes]
        inverse_storage[self._pinned - first] = 0.0
        rows = np.flatnonzero(leakage * inverse_storage)
        self._undamped = first + rows, leakage[rows] / (2 * storage[rows])

        # A change of the prescribed part of v moves the free part too, where the mass couples them.
        self._moved = np.flatnonzero(sum((abs(d.velocity).sum(axis=1) for d in constraints.drives), 0.0))
        self._pressed = np.flatnonzero(sum((abs(d.pressure) for d in constraints.drives), 0.0))
        rows = self._held[self._moved] - first
        self._lift = (np.eye(3) - inverse[rows] @ mass[rows]) @ (np.eye(3) - free[rows])

        layout, table = create_table(
            {
                "inverse_mass": without_noise((inverse + inverse.mT) / 2),
                "inverse_storage": inverse_storage,
                "damping": without_noise(damping),
                "coupling": coupling,
                "leakage": leakage,
            },
            dtype,
            specialised=False,
        )
        arrays = {**shared, "runs": numbering.seam_runs, "node_table": table}
        self._update_velocities = bind(update_velocities, layout, dtype, arrays)
        self._update_pressures = bind(update_pressures, layout, dtype, arrays)

    @staticmethod
    def _size(mass: np.ndarray) -> np.ndarray:
        return np.where(mass[:, :1, :1] > 0, mass[:, :1, :1], 1.0)

    def _prescribed(
        self, field: str, rows: np.ndarray | slice, level: Callable[[Callable], float]
    ) -> np.ndarray:
        drives = self._constraints.drives
        total = sum(level(d.wavelet) * (d.velocity if field == "v" else d.pressure)[rows] for d in drives)
        return np.asarray(total) / self._units.of(field)

    def kick(self, level: Callable[[Callable], float]) -> None:
        """Advance v and u. `level` gives a wavelet's value at the new time of v."""
        self._halo.add_up(self._arrays["force"], self._shared)
        self._update_velocities()
        if self._moved.size:
            nodes = self._held[self._moved]
            miss = self._prescribed("v", self._moved, level) - self._arrays["v"][nodes]
            change = np.einsum("nij,nj->ni", self._lift, miss)
            self._arrays["v"][nodes] += change
            self._arrays["u"][nodes] += change

    def drift(self, level: Callable[[Callable], float]) -> None:
        """Advance p. `level` gives a wavelet's value at the new time of p."""
        self._halo.add_up(self._arrays["inflow"], self._shared)
        self._update_pressures()
        if self._pressed.size:
            nodes, target = self._pinned[self._pressed], self._prescribed("p", self._pressed, level)
            self._arrays["p_change"][nodes] = target - self._arrays["p"][nodes]
            self._arrays["p"][nodes] = target

    def undamp_change(self) -> None:
        """Make the last drift leak at the pressure it started from, not at its mean. Does not communicate."""
        nodes, ratio = self._undamped
        extra = ratio * self._arrays["p_change"][nodes]
        self._arrays["p_change"][nodes] += extra
        self._arrays["p"][nodes] += extra

    def share(self, array: np.ndarray, known: np.ndarray) -> None:
        """Give each shared node the mean of its rows of `array` on the ranks where it is `known`."""
        rows, counts = np.arange(self._shared.size), known[self._shared].astype(float)
        sums = (array[self._shared].T * counts).T
        self._halo.add_up(sums, rows)
        self._halo.add_up(counts, rows)
        array[self._shared] = (sums.T / np.maximum(counts, 1)).T

    def constrain(self, level: Callable[[Callable], float]) -> None:
        """Make initial v and p meet the constraints. Does not communicate."""
        velocity, everywhere = self._arrays["v"], np.s_[:]
        free = np.einsum("nij,nj->ni", self._constraints.projectors, velocity[self._held])
        velocity[self._held] = free + self._prescribed("v", everywhere, level)
        self._arrays["p"][self._pinned] = self._prescribed("p", everywhere, level)

    def energy(self) -> float:
        """This rank's term that makes leapfrog's energy fall by exactly Y p² through absorbing facets."""
        nodes, leakage = self._leaky
        change = self._arrays["p_change"][nodes].astype(float)
        return -float(leakage @ ((self._arrays["p"][nodes] - change / 2) * change)) / 4
