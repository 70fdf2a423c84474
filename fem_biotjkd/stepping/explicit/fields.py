"""Between leapfrog's arrays and physical fields or checkpoint rows."""

import math
from collections.abc import Mapping

import numpy as np

from fem_biotjkd.formulation.grid import chunks
from fem_biotjkd.stepping.explicit.group import CellGroup
from fem_biotjkd.stepping.explicit.layer_interface import LayerInterface
from fem_biotjkd.stepping.explicit.leapfrog import Leapfrog, Level, group_keys
from fem_biotjkd.stepping.explicit.sweep import GroupKey
from fem_biotjkd.stepping.protocol import StateBlock


def _pole_columns(key: GroupKey) -> tuple[np.ndarray, np.ndarray]:
    """For each stored pole: its axis, and its component in "theta"."""
    axes = np.repeat(np.arange(3), key.pole_counts)
    return axes, 3 * np.concatenate([np.arange(count) for count in key.pole_counts]) + axes


def _entrained(leapfrog: Leapfrog, group: CellGroup, slots: np.ndarray) -> np.ndarray | float:
    """G v, along the principal axes."""
    if group.key.fluid:
        return 0.0
    velocity = leapfrog.arrays["v"][group.nodes(slots)] @ group.coefficient("axes", slots)[:, 0].mT
    return group.coefficient("entrainment", slots) * velocity


def read_field(leapfrog: Leapfrog, name: str, cells: np.ndarray, staggered: bool) -> np.ndarray:
    """As `Stepper.cell_values`. Unless `staggered`, u and p are still level with v."""
    model, arrays = leapfrog.model, leapfrog.arrays
    components = {"p": 1, "theta": 3 * model.max_poles}.get(name, 3)
    found = np.zeros((len(cells), leapfrog.order.size, components))
    if name in ("u", "v", "p"):
        has_it = (model.medium.wet if name == "p" else model.medium.solid)[cells]
        nodes = leapfrog.numbers[model.grid.cell_nodes[cells[has_it]]]
        values = arrays[name].take(nodes, axis=0)
        if staggered and name != "v":
            values = values - arrays["v" if name == "u" else "p_change"].take(nodes, axis=0) / 2
        found[has_it] = values.reshape(*nodes.shape, components)
        return found * leapfrog.units.of(name)
    for group, mask, slots in leapfrog.by_group(cells):
        if not group.key.wet:
            continue
        flux = group.state["flux"][group.index(slots)] - _entrained(leapfrog, group, slots)
        if name == "q":
            found[mask] = flux
        else:
            axes, columns = _pole_columns(group.key)
            theta = group.coefficient("memory_share", slots) * group.state["memory"][group.index(slots)]
            theta += group.coefficient("memory_decay", slots) / 2 * flux[..., axes]
            found[np.ix_(mask, np.arange(leapfrog.order.size), columns)] = theta
    return found[:, np.argsort(leapfrog.order)] * leapfrog.units.of(name)


def write_fields(leapfrog: Leapfrog, fields: Mapping[str, np.ndarray], level: Level) -> None:
    """Start from fields in all owned cells, or zero, with u and p level with v. Collective.

    `level` gives a wavelet's value at the start, for the constraints.
    """
    arrays = leapfrog.arrays
    pieces = [(g, np.arange(part.start, part.stop)) for g in leapfrog.groups for part in chunks(len(g.cells))]

    def given(name: str, cells: np.ndarray, components: int) -> np.ndarray:
        if name not in fields:
            return np.zeros((len(cells), leapfrog.order.size, components))
        return fields[name][cells][:, leapfrog.order] / leapfrog.units.of(name)

    for name, components in (("u", 3), ("v", 3), ("p", 1)):
        arrays[name][:] = 0.0
        for group, slots in pieces:
            if name in fields and (group.key.wet if name == "p" else group.key.solid):
                values = given(name, group.cells[slots], components)
                arrays[name][group.nodes(slots)] = values[..., 0] if name == "p" else values
    share_nodes(leapfrog)
    leapfrog.seam.constrain(level)
    for group, slots in pieces:
        if group.key.wet:
            cells, (axes, columns) = group.cells[slots], _pole_columns(group.key)
            flux, theta = (
                given("q", cells, 3),
                given("theta", cells, 3 * leapfrog.model.max_poles)[..., columns],
            )
            group.state["flux"][group.index(slots)] = flux + _entrained(leapfrog, group, slots)
            memory = theta - group.coefficient("memory_decay", slots) / 2 * flux[..., axes]
            group.state["memory"][group.index(slots)] = memory / group.coefficient("memory_share", slots)


def _node_block(leapfrog: Leapfrog, name: str, has_it: np.ndarray) -> StateBlock:
    array, cell_nodes = leapfrog.arrays[name], leapfrog.model.grid.cell_nodes
    shape = (leapfrog.order.size, *array.shape[1:])

    def read(cells: np.ndarray) -> np.ndarray:
        return array[leapfrog.numbers[cell_nodes[cells]]].reshape(len(cells), math.prod(shape))

    def write(cells: np.ndarray, rows: np.ndarray) -> None:
        array[leapfrog.numbers[cell_nodes[cells]]] = rows.reshape(len(cells), *shape)

    return StateBlock(np.flatnonzero(has_it), math.prod(shape), read, write)


def _cell_block(leapfrog: Leapfrog, key: GroupKey, name: str, components: int) -> StateBlock:
    groups = [group for group in leapfrog.groups if group.key == key]
    shape = (leapfrog.order.size, components)

    def read(cells: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(cells), *shape))
        for group, mask, slots in leapfrog.by_group(cells):
            rows[mask] = group.state[name][group.index(slots)]
        return rows.reshape(len(cells), math.prod(shape))

    def write(cells: np.ndarray, rows: np.ndarray) -> None:
        for group, mask, slots in leapfrog.by_group(cells):
            group.state[name][group.index(slots)] = rows[mask].reshape(-1, *shape)

    return StateBlock(
        np.sort(groups[0].cells) if groups else np.empty(0, dtype=int), math.prod(shape), read, write
    )


def _interface_block(interface: LayerInterface, facet: int) -> StateBlock:
    sides = np.flatnonzero(interface.sides[:, 1] == facet)
    owners, shape = interface.sides[sides, 0], interface.state.shape[1:]

    def read(cells: np.ndarray) -> np.ndarray:
        return interface.state[sides[np.searchsorted(owners, cells)]].reshape(len(cells), math.prod(shape))

    def write(cells: np.ndarray, rows: np.ndarray) -> None:
        interface.state[sides[np.searchsorted(owners, cells)]] = rows.reshape(len(cells), *shape)

    return StateBlock(owners, math.prod(shape), read, write)


def state_blocks(leapfrog: Leapfrog) -> dict[str, StateBlock]:
    """As `Stepper.state_blocks`. The names and the rows' layout are part of the checkpoint format."""
    medium = leapfrog.model.medium
    holders = {"u": medium.solid, "v": medium.solid, "p": medium.wet, "p_change": medium.wet}
    blocks = {name: _node_block(leapfrog, name, has_it) for name, has_it in holders.items()}
    for key in sorted({key for key, _ in group_keys(leapfrog.model)}):
        kind = "fluid" if key.fluid else "porous" if key.wet else "elastic"
        label = "_".join([kind, *map(str, key.pole_counts), *["layer"] * key.in_layer])
        for name, components in key.components().items():
            if components:
                blocks[f"{label}.{name}"] = _cell_block(leapfrog, key, name, components)
    if leapfrog.layer_interface is not None:
        blocks |= {
            f"interface_layer.{facet}": _interface_block(leapfrog.layer_interface, facet)
            for facet in range(6)
        }
    return blocks


def share_nodes(leapfrog: Leapfrog) -> None:
    """Once nodes are set from cells, fill in shared ones where this rank lacks a field. Collective."""
    medium, grid = leapfrog.model.medium, leapfrog.model.grid
    for names, has_it in ((("u", "v"), medium.solid), (("p", "p_change"), medium.wet)):
        written, cells = np.zeros(len(leapfrog.arrays[names[0]]), dtype=bool), np.flatnonzero(has_it)
        for part in chunks(cells.size, 2048):
            written[leapfrog.numbers[grid.cell_nodes[cells[part]]]] = True
        for name in names:
            leapfrog.seam.share(leapfrog.arrays[name], written)
