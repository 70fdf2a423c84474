"""The two halves of a leapfrog step, and its energy, in units where the step is 1.

`kick` advances v, q and Θ, and then u. `drift` advances p. Each updates the nodes that only its own
group of cells touches as soon as their last cell is done, while they are still in the cache.

Along each principal axis a cell stores Q = q + G v, and S_k = (Θ_k − γ_k q/2) / (γ_k β_k). Their
updates need no new value, so one sweep alone touches them. `coefficients.py` defines the symbols.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from fem_biotjkd.formulation.impedance import VOIGT
from fem_biotjkd.stepping.explicit.lanes import Value, Writer, values
from fem_biotjkd.stepping.explicit.nodes import update_pressures, update_velocities
from fem_biotjkd.stepping.explicit.sweep import Node, Recipe, Sweep
from fem_biotjkd.stepping.explicit.tables import TableLayout

_PAIRS = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
_EYE = np.eye(3, dtype=int).astype(object)


def _strain(gradient: np.ndarray) -> np.ndarray:
    return values([gradient[i, j] + gradient[j, i] if i != j else gradient[i, i] for i, j in _PAIRS])


def _stretched(sweep: Sweep, index: Any, memory: Any, size: int, first: int, parts: np.ndarray) -> np.ndarray:
    """Apply the layer's Λ_i to column i of `parts`, by the trapezoidal rule.

    The filters' state is entries `first` onward of the `size` that `memory` has for each node.
    """
    result, rates = parts.copy(), sweep.at(sweep.arrays.layer_rates, index, 3)
    # The first filters of a node fetch the state of all.
    state = memory.skip(sweep.place(index) * size + first) if first else sweep.at(memory, index, size)
    for axis in range(3):
        rate = rates[axis]
        gain = 1.0 / (sweep.read("layer_shift") + 2.0 + rate)
        for row, part in enumerate(parts[:, axis]):
            before = state[3 * row + axis]
            now = gain * (2.0 * before + part)
            state[3 * row + axis] = 2.0 * now - before
            result[row, axis] = part - rate * now
    return result


class _Flow:
    """Q at a node, q from it, and the principal axis of each pole."""

    def __init__(self, sweep: Sweep, index: Any, velocity: np.ndarray | None) -> None:
        self.stored = sweep.at(sweep.arrays.flux, index, 3)
        self.axis_of = np.repeat(np.arange(3), sweep.recipe.key.pole_counts).tolist()
        self.flux = values([self.stored[axis] for axis in range(3)])
        if velocity is not None:
            self.flux = self.flux - sweep.read("entrainment") * (sweep.read("axes") @ velocity)


def _advance_flow(sweep: Sweep, index: Any, pressure_gradient: np.ndarray) -> np.ndarray:
    """Update Q and the S_k at a node. Returns ΔQ in mesh axes."""
    velocity = sweep.arrays.v.gather_triples(sweep.nodes(index)) if sweep.recipe.key.solid else None
    flow, axes = _Flow(sweep, index, velocity), sweep.read("axes")
    change = -sweep.read("mobility") * (axes @ pressure_gradient) - sweep.read("drag") * flow.flux
    gains, decays = sweep.read("memory_gain"), sweep.read("memory_decay")
    memories = sweep.at(sweep.arrays.memory, index, len(flow.axis_of))
    for pole, axis in enumerate(flow.axis_of):
        memory = memories[pole]
        change[axis] += gains[pole] * memory
        memories[pole] = memory + (flow.flux[axis] - decays[pole] * memory)
    for axis in range(3):
        flow.stored[axis] += change[axis]
    return axes.T @ change


def kick(writer: Writer, arrays: SimpleNamespace, recipes: tuple[Recipe, TableLayout]) -> None:
    """Advance Q and S, add the cells' forces to the nodes, and advance the group's own v and u."""
    recipe, node_table = recipes
    key = recipe.key
    size = key.components()["kick_layer"]

    def gather(nodes: list[Value]) -> list[Value]:
        displacement = list(arrays.u.gather_triples(nodes)) if key.solid else []
        return displacement + ([arrays.p.gather(nodes)] if key.wet else [])

    def at_node(node: Node) -> tuple[Any, Any]:
        gradients = node.gradients
        if key.in_layer:
            gradients = _stretched(sweep, node.index, arrays.kick_layer, size, 0, gradients)
        inertia = values([0.0] * 3)
        if key.wet:
            inertia = _advance_flow(sweep, node.index, gradients[-1]) * sweep.read("fluid_density")
        if not key.solid:
            return [], []
        stress = sweep.read("stiffness") @ _strain(gradients)
        if key.wet:
            stress = stress - sweep.read("biot") * node.fields[3]
        if not key.in_layer:
            return stress[VOIGT], inertia
        # Each direction's part of the divergence is a result of its own, to be filtered.
        return [*(stress[VOIGT][:, :, None] * _EYE).reshape(9, 3), *0 * _EYE], [*[0.0] * 9, *inertia]

    def scatter(index: Any, results: np.ndarray) -> None:
        if key.in_layer:
            parts = _stretched(sweep, index, arrays.kick_layer, size, size - 9, results[:9].reshape(3, 3))
            results = parts.sum(axis=1) + results[9:]
        arrays.force.scatter_add_triples(sweep.nodes(index), results * -sweep.weight(index))

    with writer.loop(0, arrays.batch_count.integer(0)) as batch:
        used = [(arrays.u, 3), (arrays.v, 3), (arrays.force, 3)] * key.solid + [(arrays.p, 1)] * key.wet
        sweep = Sweep(writer, arrays, recipe, batch, used)
        needed = np.ones((3 * key.solid + key.wet, 3))
        sweep.run(gather, needed, at_node, scatter if key.solid else None)
        if key.solid:
            update_velocities(writer, arrays, node_table, batch)


def drift(writer: Writer, arrays: SimpleNamespace, recipes: tuple[Recipe, TableLayout]) -> None:
    """Add the cells' inflow, ∫ q·∇φ − α:ε(v) φ, to the nodes, and advance the group's own p."""
    recipe, node_table = recipes
    key = recipe.key

    def gather(nodes: list[Value]) -> list[Value]:
        return list(arrays.v.gather_triples(nodes)) if key.solid else []

    def at_node(node: Node) -> tuple[Any, Any]:
        flux = sweep.read("axes").T @ _Flow(sweep, node.index, node.fields if key.solid else None).flux
        squeeze = values([0.0] * 3)
        if key.solid:
            squeeze = -(sweep.read("biot")[VOIGT] * node.gradients).sum(axis=0)
        return (flux[:, None] * _EYE, squeeze) if key.in_layer else ([flux], [squeeze.sum()])

    def scatter(index: Any, results: np.ndarray) -> None:
        if key.in_layer:
            results = _stretched(sweep, index, arrays.drift_layer, 3, 0, results[None])
        arrays.inflow.scatter_add(sweep.nodes(index), results.sum() * sweep.weight(index))

    with writer.loop(0, arrays.batch_count.integer(0)) as batch:
        used = [(arrays.v, 3)] * key.solid + [(arrays.inflow, 1), (arrays.p, 1), (arrays.p_change, 1)]
        sweep = Sweep(writer, arrays, recipe, batch, used)
        needed = recipe.table.nonzero("biot")[VOIGT] if key.solid else np.zeros((0, 3))
        sweep.run(gather, needed.astype(float), at_node, scatter)
        update_pressures(writer, arrays, node_table, batch)


def energy(writer: Writer, arrays: SimpleNamespace, recipes: tuple[Recipe, TableLayout]) -> None:
    """Add twice each cell's energy to `cell_energy`; that of u and p as products of two levels."""
    recipe = recipes[0]
    key = recipe.key

    def gather(nodes: list[Value]) -> list[Value]:
        return [*arrays.u.gather_triples(nodes), *arrays.v.gather_triples(nodes)] if key.solid else []

    def at_node(node: Node) -> tuple[Any, Any]:
        density: Any = 0.0
        velocity = node.fields[3:] if key.solid else None
        if velocity is not None:
            strain = _strain(node.gradients[:3])
            density += (strain - _strain(node.gradients[3:])) @ (sweep.read("stiffness") @ strain)
            density += sweep.read("density") * (velocity @ velocity)
        if key.wet:
            flow, nodes = _Flow(sweep, node.index, velocity), sweep.nodes(node.index)
            pressure = arrays.p.gather(nodes)
            density += sweep.read("storage") * pressure * (pressure - arrays.p_change.gather(nodes))
            density += (sweep.read("inertia") * flow.flux) @ flow.flux
            if velocity is not None:
                density += 2.0 * sweep.read("fluid_density") * (flow.flux @ (sweep.read("axes") @ velocity))
            shares, decays, masses = (sweep.read(f"memory_{name}") for name in ("share", "decay", "inertia"))
            memories = sweep.at(arrays.memory, node.index, len(flow.axis_of))
            for pole, axis in enumerate(flow.axis_of):
                theta = shares[pole] * memories[pole] + 0.5 * decays[pole] * flow.flux[axis]
                density += masses[pole] * theta * theta
        arrays.cell_energy[batch] += density * node.metric.volume * sweep.weight(node.index)
        return [], []

    with writer.loop(0, arrays.batch_count.integer(0)) as batch:
        sweep = Sweep(writer, arrays, recipe, batch)
        sweep.run(gather, np.ones((6 * key.solid, 3)), at_node)
