"""Redo the numerical section of Ou and Woerdeman's paper, then fit with fewer poles.

With s = −iω, the JKD tortuosity is T(s) = a/s + D(s). The paper interpolates D at M frequencies by

    D(s) ≈ α∞ + Σ r/(s − p),    r > 0,  p < 0,

in two ways: as a Padé approximant, and through a theorem on Stieltjes functions. Both give the same poles,
if they are given enough digits. For each of its five materials this demo

1. prints the table of condition numbers, which shows how many digits that is;
2. draws the error of ten poles, on equally spaced and on log-spaced frequencies;
3. draws the fourteen poles of both approaches on both grids, and checks that the approaches agree;
4. finds how few poles the method "optimal" needs to match the log grid's error.

    python demos/paper_fits.py [--small] [--output DIR]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fem_biotjkd.fitting import PAPER_BAND, PAPER_MATERIALS, condition_numbers, fit

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--small", action="store_true", help="one material and eight poles")
parser.add_argument("--output", type=Path, default=Path("output/paper_fits"), help="folder for the results")
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)

materials = {name: PAPER_MATERIALS[name] for name in (["S4"] if options.small else PAPER_MATERIALS)}
table_counts, curve_count, scatter_count = ([8], 8, 8) if options.small else ([8, 14], 10, 14)
colours = {"equal": "tab:blue", "log": "tab:red"}


def panels(title, **labels):
    """A figure with one logarithmic panel for each material."""
    figure = Figure(figsize=(1 + 4 * len(materials), 4), layout="constrained")
    figure.suptitle(title)
    axes = dict(zip(materials, figure.subplots(1, len(materials), squeeze=False)[0], strict=True))
    for name, panel in axes.items():
        panel.set(title=name, xscale="log", yscale="log", **labels)
    return figure, axes


# 1. A and B belong to the Padé approach, S1 and S2 to the theorem. Double precision has 16 digits.
lines = []
for name, jkd in materials.items():
    columns = {
        f"M={count} {grid}": condition_numbers(jkd, PAPER_BAND, count, grid)
        for count in table_counts
        for grid in colours
    }
    lines += [
        f"Material {name}: log10 of the condition numbers",
        "    " + "".join(f"{c:>12}" for c in columns),
    ]
    for matrix in ("A", "B", "S1", "S2"):
        lines.append(f"{matrix:4}" + "".join(f"{column[matrix]:12.4f}" for column in columns.values()))
    lines.append("")
print("\n".join(lines))
(options.output / "condition_numbers.txt").write_text("\n".join(lines))

# 2. The paper measures the error in D. Equal spacing misses the low frequencies, where D varies most.
figure, axes = panels(f"Relative error in D with {curve_count} poles", xlabel="ω (rad/s)", ylim=(1e-17, 10))
omega = 2 * np.pi * np.geomspace(*PAPER_BAND, 2000)
for name, jkd in materials.items():
    exact = jkd.memory(-1j * omega)
    for grid, colour in colours.items():
        pole_set = fit(jkd, PAPER_BAND, poles=curve_count, method="stieltjes", grid=grid)
        error = np.abs((pole_set.memory(-1j * omega) - exact) / (jkd.tortuosity + exact))
        axes[name].plot(omega, error, color=colour, linewidth=1, label=f"{grid} grid")
    axes[name].legend()
figure.savefig(options.output / "errors.png")

# 3. Each cross, from the theorem, lies in a circle, from the Padé approximant.
figure, axes = panels(f"{scatter_count} poles and their residues", xlabel="−p (1/s)", ylabel="r (1/s)")
for name, jkd in materials.items():
    for grid, colour in colours.items():
        pade, stieltjes = (
            fit(jkd, PAPER_BAND, poles=scatter_count, method=method, grid=grid)
            for method in ("pade", "stieltjes")
        )
        np.testing.assert_allclose([pade.poles, pade.residues], [stieltjes.poles, stieltjes.residues], 1e-14)
        for pole_set, marker in ((pade, "o"), (stieltjes, "+")):
            label = f"{pole_set.method}, {grid} grid"
            axes[name].plot(-pole_set.poles, pole_set.residues, marker, color=colour, mfc="none", label=label)
    axes[name].legend()
figure.savefig(options.output / "poles.png")

# 4. Every pole costs a simulation three unknowns at each point, so it pays to place them well.
print("Poles for the same error in T and Im T")
for name, jkd in materials.items():
    on_grid = fit(jkd, PAPER_BAND, poles=table_counts[0], method="stieltjes")
    optimal = fit(jkd, PAPER_BAND, tolerance=on_grid.error)
    print(
        f"{name}: log grid {len(on_grid)} ({on_grid.error:.1e}), optimal {len(optimal)} ({optimal.error:.1e})"
    )
    assert len(optimal) < len(on_grid) and optimal.error <= on_grid.error
print(f"Tables and figures are in {options.output}")
