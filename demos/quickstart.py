"""Quick start: the three waves of a porous rock, against the exact solution.

A force at 200 kHz in a brine-saturated sandstone sends out a fast P wave, an S wave and Biot's slow P
wave, in which fluid and frame move against each other. The material is illustrative.

    python demos/quickstart.py [--small] [--output DIR]
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import fem_biotjkd as bj
from fem_biotjkd.analytic import full_space, misfit
from fem_biotjkd.materials import plane_waves

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--small", action="store_true", help="half the frequency, on a coarser mesh")
parser.add_argument("--output", type=Path, default=Path("output/quickstart"), help="folder for the results")
arguments = parser.parse_args()
comm = MPI.COMM_WORLD

sandstone = bj.Poroelastic(
    porosity=0.3,
    solid_density=2650.0,
    solid_bulk_modulus=36e9,
    fluid_density=1040.0,
    fluid_bulk_modulus=2.5e9,
    viscosity=1e-3,
    frame_bulk_modulus=9e9,
    frame_shear_modulus=7e9,
    permeability=1e-11,
    tortuosity=1.8,
    viscous_length=2.2e-5,
)

# The force points along x, so a quarter of the space will do: slip faces are mirrors. The other faces are
# lined with absorbing layers.
frequency, cell, cells = (1e5, 4e-3, (16, 11, 8)) if arguments.small else (2e5, 2e-3, (27, 18, 12))
layer = bj.AbsorbingLayer(thickness=0.016 if arguments.small else 0.010)
source, receiver = np.array([0.018, 0.0, 0.0]), np.array([0.040, 0.020, 0.002])
wavelet = bj.Ricker(frequency, delay=1.3 / frequency)
force = dict(direction=(1, 0, 0), amplitude=1.0, wavelet=wavelet, width=0.5 * cell)

model = bj.Model(
    bj.create_box(comm, cell * np.array(cells), cells).mesh,
    {"sandstone": sandstone},
    boundaries={"default": layer, "ymin": "slip", "zmin": "slip"},
    sources=[bj.Force(position=source, **force)],
)

# Run until the slowest wave has passed.
waves = plane_waves(sandstone, receiver - source, frequency)
distance = np.linalg.norm(receiver - source)
arrivals = {label: wavelet.delay + distance / waves[label].speed for label in ("fast P", "S1", "slow P")}
end = arrivals["slow P"] + 1.5 / frequency
simulation = bj.Simulation(model, end=end, receivers=[bj.Receiver("a", receiver)], correct_dispersion=True)
if comm.rank == 0:
    print(f"Taking {simulation.plan.steps(end)} steps with {model.max_poles} poles ...", flush=True)
simulation.advance()
traces = simulation.traces()

# The exact solution uses the JKD tortuosity itself, with no poles and no mesh.
exact = full_space(sandstone, "force", receiver - source, traces.time, **force).columns(["a"])
misfits = misfit(traces, exact)

if comm.rank == 0:
    figure = Figure((8, 6), layout="constrained")
    panels = figure.subplots(3, sharex=True)
    rows = (
        ("a.vx", 1e6, "solid $v_x$ (µm/s)"),
        ("a.vy", 1e6, "solid $v_y$ (µm/s)"),
        ("a.p", 1, "pore pressure (Pa)"),
    )
    for panel, (column, factor, label) in zip(panels, rows, strict=True):
        panel.plot(1e6 * traces.time, factor * exact[column], color="0.75", linewidth=4, label="exact")
        panel.plot(1e6 * traces.time, factor * traces[column], color="C0", linewidth=1.2, label="fem_biotjkd")
        panel.set(ylabel=label, xlim=(0, 1e6 * end))
        for arrival in arrivals.values():
            panel.axvline(1e6 * arrival, color="C3", linestyle=":", linewidth=1, zorder=0)
    labels = [f"{name.removesuffix('1')}\n{waves[name].speed:.0f} m/s" for name in arrivals]
    panels[0].secondary_xaxis("top").set_xticks(
        [1e6 * time for time in arrivals.values()], labels, color="C3"
    )
    panels[0].legend(loc="upper left", frameon=False)
    panels[-1].set_xlabel("time (µs)")
    figure.suptitle(
        f"{1e3 * distance:.0f} mm from a {frequency / 1e3:.0f} kHz force in brine-saturated sandstone"
    )
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "quickstart.png", dpi=120)
    bj.write_traces(arguments.output / "receivers.csv", traces)
    print(f"Misfit to the exact solution: velocity {misfits['a.v']:.2%}, pressure {misfits['a.p']:.2%}")
    print(f"Picture: {arguments.output / 'quickstart.png'}")

assert max(misfits.values()) < 0.01, misfits
