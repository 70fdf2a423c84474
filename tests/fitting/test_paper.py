"""The paper's interpolants, tables and theorem."""

import csv
from pathlib import Path

import numpy as np
import pytest
from mpmath import mp

from fem_biotjkd.errors import InputError
from fem_biotjkd.fitting import JKD, PAPER_BAND, PAPER_MATERIALS, condition_numbers, fit, interpolate_matrix

DATA = Path(__file__).parents[1] / "data" / "paper"
APPROACHES = ["pade", "stieltjes"]


def read_rows(name, **wanted):
    with open(DATA / name) as file:
        return [row for row in csv.DictReader(file) if all(row[k] == str(v) for k, v in wanted.items())]


def test_materials_are_those_of_the_paper():
    listed = {
        row["material"]: JKD(**{key: float(row[key]) for key in list(row)[2:]})
        for row in read_rows("paper_materials.csv")
    }
    assert listed == PAPER_MATERIALS


@pytest.mark.parametrize("method", APPROACHES)
@pytest.mark.parametrize("grid", ["equal", "log"])
@pytest.mark.parametrize("material", PAPER_MATERIALS)
def test_reference_poles(material, grid, method):
    for count in (8, 10, 14):
        rows = read_rows("poles.csv", material=material, poles=count, grid=grid)
        result = fit(PAPER_MATERIALS[material], PAPER_BAND, poles=count, method=method, grid=grid)
        np.testing.assert_allclose(result.poles, [float(row["pole"]) for row in rows], rtol=1e-12)
        np.testing.assert_allclose(result.residues, [float(row["residue"]) for row in rows], rtol=1e-12)


@pytest.mark.parametrize("grid", ["equal", "log"])
@pytest.mark.parametrize("material", PAPER_MATERIALS)
def test_condition_numbers(material, grid):
    for count in (8, 14):
        rows = read_rows("condition_numbers.csv", material=material, poles=count, grid=grid)
        expected = {row["matrix"]: float(row["log10_recomputed"]) for row in rows}
        computed = condition_numbers(PAPER_MATERIALS[material], PAPER_BAND, count, grid)
        assert computed == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("method", APPROACHES)
def test_given_nodes_are_interpolated(method):
    jkd, nodes = PAPER_MATERIALS["S4"], np.array([3e5, 20.0, 7e3, 7.1e3])
    result = fit(jkd, (10, 1e6), method=method, grid=nodes)
    s = -2j * np.pi * nodes
    assert len(result) == 4
    np.testing.assert_allclose(result.memory(s), jkd.memory(s), rtol=1e-14)


@pytest.mark.parametrize("method", APPROACHES)
def test_tolerance_sets_the_count_on_a_grid(method):
    row = read_rows("fewest_poles.csv", material="S4", omega_min=125663.7061, tolerance=0.0001)[0]
    result = fit(PAPER_MATERIALS["S4"], (2e4, 6e5), tolerance=1e-4, method=method)
    assert len(result) == int(row["log_grid"])
    assert result.error <= 1e-4


@pytest.mark.parametrize("method", APPROACHES)
def test_precision_rises_far_and_is_restored(method):
    # Far below the transition all nodes merge at s = 0, where the Padé approximant of √(1 + x) is known.
    jkd, count = PAPER_MATERIALS["S2"], 10
    with mp.workdps(7):
        result = fit(jkd, (1e-9, 1e-8), poles=count, method=method)
        assert mp.dps == 7
    angles = np.pi * np.arange(1, count + 1) / (2 * count + 1)
    np.testing.assert_allclose(result.poles, -1 / (jkd.relaxation_time * np.cos(angles) ** 2), rtol=1e-13)
    np.testing.assert_allclose(
        result.residues, 2 * jkd.drag_rate * np.tan(angles) ** 2 / (2 * count + 1), rtol=1e-13
    )


def evaluate(points, residues, z):
    return np.einsum("kab,ik->iab", residues, 1 / (points - z[:, None]))


def matrix_problem(size, width, atoms, seed=0):
    """Points, u and v from a random function with `atoms` residues of rank one, and that function."""
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    columns, points = draw(atoms, size), np.geomspace(0.2, 20, atoms)
    residues = columns[:, :, None] * columns[:, None, :].conj()
    z, u = np.array([0.3 + 0.5j, -1 + 2j, 8 + 3j]), draw(3, size, width)
    return z, u, evaluate(points, residues, z) @ u, (points, residues)


@pytest.mark.parametrize(("size", "width"), [(1, 1), (3, 1), (3, 2), (2, 2)])
def test_matrix_theorem_interpolates_with_semidefinite_residues(size, width):
    z, u, v, _ = matrix_problem(size, width, atoms=20)
    points, residues = interpolate_matrix(z, u, v)
    assert residues.shape == (3 * width, size, size)
    assert points.min() >= 0
    np.testing.assert_allclose(evaluate(points, residues, z) @ u, v, rtol=1e-12)
    np.testing.assert_allclose(residues, residues.conj().transpose(0, 2, 1), rtol=1e-15, atol=1e-20)
    assert np.linalg.eigvalsh(residues).min() >= -1e-14 * np.abs(residues).max()


def test_matrix_theorem_recovers_a_rational_function():
    z, u, v, (points, residues) = matrix_problem(3, 2, atoms=6)
    found = interpolate_matrix(z, u, v)
    np.testing.assert_allclose(found[0], points, rtol=1e-8)
    np.testing.assert_allclose(found[1], residues, rtol=1e-7)


def test_matrix_theorem_keeps_the_digits_of_mpmath_data():
    with mp.workdps(80):
        z = [mp.mpc(0, k) / 1000 for k in range(1, 7)]
        v = [[[mp.fsum(1 / (d - point) for d in range(1, 7))]] for point in z]
    points, residues = interpolate_matrix(z, np.ones((6, 1, 1)), v)
    np.testing.assert_allclose(points, np.arange(1, 7), rtol=1e-14)
    np.testing.assert_allclose(residues, 1, rtol=1e-14)


def test_matrix_theorem_refuses_bad_data():
    z, u, v, _ = matrix_problem(2, 1, atoms=8)
    for arguments, cause in [
        ((z, u, -v), "conditions"),
        ((z, u, u / (-1 - z[:, None, None]) + 1e-3 * v), "conditions"),  # Mass at d = −1.
        ((z.conj(), u, v), "above the real axis"),
        ((z, u, v[:2]), "shapes"),
        ((z, u, v * np.nan), "finite"),
    ]:
        with pytest.raises(InputError, match=cause):
            interpolate_matrix(*arguments)
