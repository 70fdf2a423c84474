"""Wavefronts in a tilted epoxy-glass composite, whose stiffness and permeability depend on direction.

A force sends out a fast P front that is far from round, and an S front with cusps that here carries pore
pressure too. The slow P wave dies within millimetres. The curves in the picture are where plane waves
carry their energy in the same time.

Permeability, tortuosity and viscous length are materials S3 (along the layers) and S2 (across them) of
Ou and Woerdeman. The frame and the grains are illustrative.

    python demos/epoxy_glass_wavefronts.py [--small] [--output DIR]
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
parser.add_argument("--small", action="store_true", help="a smaller block and a shorter time")
parser.add_argument(
    "--output", type=Path, default=Path("output/epoxy_glass_wavefronts"), help="folder for the results"
)
arguments = parser.parse_args()
comm = MPI.COMM_WORLD

cosine, sine = np.cos(np.radians(30)), np.sin(np.radians(30))
stiffness = np.diag([39.4e9, 39.4e9, 13.1e9, 3e9, 3e9, 19.1e9])
stiffness[:3, :3] += 1.2e9 * (1 - np.eye(3))
epoxy_glass = bj.Poroelastic(
    porosity=0.2,
    solid_density=1815.0,
    solid_bulk_modulus=40e9,
    fluid_density=1040.0,
    fluid_bulk_modulus=2.5e9,
    viscosity=1e-3,
    frame_stiffness=stiffness,
    permeability=[6e-13, 6e-13, 1e-13],
    tortuosity=[2.0, 2.0, 3.6],
    viscous_length=[6.93e-6, 6.93e-6, 3.79e-6],
    axes=[[cosine, 0, sine], [0, 1, 0], [-sine, 0, cosine]],  # The layers rise by 30° along x.
)

# The plane y = 0 holds the force and the axis of the material, so half of the block will do.
travel, name = (5e-6, "half_block_small") if arguments.small else (14e-6, "half_block")
block = bj.read_mesh(Path(__file__).parents[1] / "meshes" / f"{name}.geo", comm, scale=1e-3)
wavelet = bj.Ricker(2e5, delay=6e-6)
force = dict(direction=(0.26, 0, 0.97), amplitude=1.0, wavelet=wavelet, width=2e-3)
model = bj.Model(
    materials={"epoxy_glass": epoxy_glass},
    boundaries={"default": "absorbing", "mirror": "slip"},
    sources=[bj.Force(position=(0, 0, 0), **force)],
    **block._asdict(),
)

positions = {"a": travel * np.array([1500, 0, 700]), "b": travel * np.array([-700, 400, 1300])}
end = wavelet.delay + travel
simulation = bj.Simulation(model, end=end, receivers=[bj.Receiver(*item) for item in positions.items()])
if comm.rank == 0:
    print(f"Taking {simulation.plan.steps(end)} steps with {model.max_poles} poles ...", flush=True)
simulation.advance()
plane = bj.SlicePlotter(block.mesh, "y", 0.0)
velocity, pressure = (plane.sample(simulation.field(field)) for field in ("v", "p"))

traces = simulation.traces()
exact = full_space(epoxy_glass, "force", list(positions.values()), traces.time, **force)
worst = max(misfit(traces, exact.columns(list(positions))).values())


def fronts():
    """For fast P and the S wave that moves within the plane: where they are, (2, n) in mm."""
    angles = np.linspace(0, 2 * np.pi, 361)
    speeds = []
    for angle in angles:
        waves = plane_waves(epoxy_glass, (np.cos(angle), 0, np.sin(angle)), wavelet.frequency)
        shear = min(waves["S1"], waves["S2"], key=lambda wave: abs(wave.polarisation[1]))
        speeds.append([waves["fast P"].speed, shear.speed])
    normal, tangent = np.array([np.cos(angles), np.sin(angles)]), np.array([-np.sin(angles), np.cos(angles)])
    return [1e3 * travel * (c * normal + np.gradient(c, angles) * tangent) for c in np.transpose(speeds)]


if comm.rank == 0:
    figure = Figure((12, 4.9), layout="constrained")
    half, curves = 1e3 * plane.points[..., 0].max(), fronts()
    pictures = (
        (1e6 * np.linalg.norm(velocity, axis=2), "Solid velocity |v|", "µm/s", "Greys", 0),
        (pressure[..., 0], "Pore pressure", "Pa", "RdBu_r", -1),
    )
    for panel, (values, title, unit, colours, lowest) in zip(figure.subplots(1, 2), pictures, strict=True):
        limit = np.quantile(np.abs(values), 0.997)
        style = dict(cmap=colours, vmin=lowest * limit, vmax=limit, interpolation="bicubic")
        image = panel.imshow(values, origin="lower", extent=(-half, half, -half, half), **style)
        for curve, label, colour in zip(curves, ("fast P", "S"), ("C2", "C1"), strict=True):
            panel.plot(*curve, color=colour, linewidth=0.9, label=label)
        panel.set(xlabel="x (mm)", ylabel="z (mm)", title=f"{title}, {1e6 * travel:g} µs after the pulse")
        panel.legend(loc="upper left")
        figure.colorbar(image, label=unit)
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "epoxy_glass_wavefronts.png", dpi=110)
    print(f"Worst misfit of two receivers to the exact solution: {worst:.2%}")
    print(f"Picture: {arguments.output / 'epoxy_glass_wavefronts.png'}")

assert worst < 0.01, worst
