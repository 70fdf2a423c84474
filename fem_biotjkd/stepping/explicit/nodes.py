"""Updates of v, u and p at runs of consecutive nodes, one node to a lane.

With the damping Z and Y and the coupling c of boundaries and interfaces, which most nodes lack:

    Δv = inverse_mass (force − Z v − c p)        Δp = inverse_storage (inflow + c·v − Y p)

Batch b completes the runs from `runs[b]` to `runs[b + 1]`. The sum of all new values goes to `check`,
which is therefore finite only if they are.
"""

from functools import partial
from types import SimpleNamespace
from typing import Any

from fem_biotjkd.stepping.explicit.lanes import Writer
from fem_biotjkd.stepping.explicit.tables import TableLayout


def _read(arrays: SimpleNamespace, table: TableLayout, run: Any, name: str) -> Any:
    return table.read(arrays.node_table, run - arrays.runs.integer(0), name)


def update_velocities(writer: Writer, arrays: SimpleNamespace, table: TableLayout, batch: Any = 0) -> None:
    """Advance v and then u, and clear the force."""
    with writer.loop(arrays.runs.integer(batch), arrays.runs.integer(batch + 1)) as run:
        read = partial(_read, arrays, table, run)
        force = arrays.force.triples(run)
        if "damping" in table:
            force = force - read("damping") @ arrays.v.triples(run) - read("coupling") * arrays.p[run]
        inverse = read("inverse_mass")
        arrays.v.add_triples(run, inverse @ force if table.nonzero("inverse_mass").ndim else force * inverse)
        velocities = [arrays.v[3 * run + part] for part in range(3)]
        for part, velocity in enumerate(velocities):
            arrays.u[3 * run + part] += velocity
            arrays.force[3 * run + part] = 0.0
        arrays.check[0] += sum(velocities)


def update_pressures(writer: Writer, arrays: SimpleNamespace, table: TableLayout, batch: Any = 0) -> None:
    """Advance p, keep its change, and clear the inflow."""
    with writer.loop(arrays.runs.integer(batch), arrays.runs.integer(batch + 1)) as run:
        read = partial(_read, arrays, table, run)
        inflow, pressure = arrays.inflow[run], arrays.p[run]
        if "damping" in table:
            inflow = inflow + read("coupling") @ arrays.v.triples(run) - read("leakage") * pressure
        change = read("inverse_storage") * inflow
        arrays.p[run], arrays.p_change[run], arrays.inflow[run] = pressure + change, change, 0.0
        arrays.check[0] += pressure + change
