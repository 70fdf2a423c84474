"""Estimates of a run's memory and time, from figures measured on one core of a present-day server."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from fem_biotjkd.case.poles import poles_of
from fem_biotjkd.case.reader import Case
from fem_biotjkd.formulation.grid import DEFAULT_DEGREE
from fem_biotjkd.materials import Material

_BYTES_FOR_A_RANK = 260e6  # The interpreter and its libraries.
_SECONDS_FOR_A_STEP = {True: 4e-4, False: 2e-3}  # Explicit and implicit, however few the cells.
_SHARE_OF_POROUS_TIME = {"poroelastic": 1.0, "elastic": 0.45, "fluid": 0.33}
_NODAL_UNKNOWNS = {"poroelastic": 4, "elastic": 3, "fluid": 1}


@dataclass(frozen=True)
class Method:
    """What the cost of a cell depends on, besides its material."""

    cell_type: str
    degree: int
    explicit: bool
    precision: str

    @classmethod
    def of(cls, case: Case, cell_type: str) -> Self:
        """The method of a case on that type of cell."""
        stepper = case.time.stepper or ("explicit" if cell_type == "hexahedron" else "cn")
        degree = case.mesh.degree or DEFAULT_DEGREE[cell_type]
        return cls(cell_type, degree, stepper == "explicit", case.time.precision)


@dataclass(frozen=True)
class Cost:
    """Peak memory in bytes, and the time of a step in s."""

    memory: float
    time: float


def cell_cost(material: Material, method: Method, *, in_layer: bool = False) -> Cost:
    """The cost of one cell, on one core. That of a direct solver is not included."""
    degree, is_hexahedron = method.degree, method.cell_type == "hexahedron"
    nodes = (degree + 1) ** 3 if is_hexahedron else math.comb(degree + 3, 3)
    own_nodes = degree**3 if is_hexahedron else degree**3 / 6
    poles = sum(map(len, poles_of(material)))
    unknowns = _NODAL_UNKNOWNS[material.kind]
    local = nodes * ((0 if material.kind == "elastic" else 3 + poles) + in_layer * 7 * unknowns)
    if method.explicit:
        size = 8 if method.precision == "double" else 4
        memory = size * (local + 3 * unknowns * own_nodes) + 30 * nodes + 1500
        at_node = 20.5e-9 * _SHARE_OF_POROUS_TIME[material.kind] + 0.7e-9 * poles
        return Cost(memory, nodes * at_node * (1 if size == 8 else 0.6) * (2.5 if in_layer else 1))
    # The matrix has a block for each pair of nodes that share a cell.
    entries = unknowns**2 * (own_nodes * (degree + 2) ** 3 if is_hexahedron else 0.85 * nodes**2)
    state = local + 2 * unknowns * own_nodes
    return Cost(13 * entries + 64 * state + 1500, (1e-9 if is_hexahedron else 7e-9) * entries + 20e-9 * state)


def run_cost(case: Case, method: Method, cells: Mapping[tuple[str, bool], int], ranks: int) -> Cost:
    """The memory of all ranks together, and the wall time of a step.

    Args:
        case: Gives the materials.
        method: How it is run.
        cells: How many there are, by material and by whether they lie in an absorbing layer.
        ranks: Their number.
    """
    costs = [
        (count, cell_cost(case.materials[name].material, method, in_layer=in_layer))
        for (name, in_layer), count in cells.items()
    ]
    return Cost(
        sum(count * cost.memory for count, cost in costs) + ranks * _BYTES_FOR_A_RANK,
        sum(count * cost.time for count, cost in costs) / ranks + _SECONDS_FOR_A_STEP[method.explicit],
    )


def least_box_cost(case: Case, ranks: int) -> Cost | None:
    """`run_cost` before the mesh is built, with every cell of the leanest material. None for a mesh file."""
    if (box := case.mesh.box) is None:
        return None
    method = Method.of(case, box.cell_type)
    costs = [run_cost(case, method, {(name, False): box.cell_count}, ranks) for name in case.materials]
    return min(costs, key=lambda cost: cost.memory)
