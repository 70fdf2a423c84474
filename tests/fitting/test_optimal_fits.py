"""Optimal and cell-wise fits of JKD, judged against the function as its authors wrote it."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fem_biotjkd.errors import InputError
from fem_biotjkd.fitting import JKD, PAPER_MATERIALS, PoleSet, fit, fit_cellwise, fit_error, poles_needed

TIGHT_ROCK = JKD(
    fluid_density=1000, porosity=0.12, tortuosity=3, permeability=1e-15, viscosity=1e-3, viscous_length=4.5e-7
)
BAND = (6e3, 2.8e5)


def textbook_jkd(jkd, omega):
    density, porosity, alpha, permeability, viscosity, length = jkd.parameters.values()
    root = np.sqrt(1 - 4j * (alpha * permeability / (length * porosity)) ** 2 * density * omega / viscosity)
    return alpha * (1 - viscosity * porosity / (1j * omega * alpha * density * permeability) * root)


def dense_error(jkd, poles, residues, band, strict=False):
    omega = 2 * np.pi * np.geomspace(*band, 10_007)
    drag = jkd.viscosity * jkd.porosity / (jkd.fluid_density * jkd.permeability)
    fitted = jkd.tortuosity + 1j * drag / omega + (residues / (-1j * omega[:, None] - poles)).sum(axis=1)
    exact = textbook_jkd(jkd, omega)
    if strict:
        return (np.abs(fitted - exact) / exact.imag).max()
    return max(np.abs(fitted / exact - 1).max(), np.abs(fitted.imag / exact.imag - 1).max())


def random_jkd(rng, cells=None, permeabilities=(-20, -7)):
    def decades(low, high):
        return 10 ** rng.uniform(low, high, cells)

    porosity, tortuosity = rng.uniform(0.01, 0.99, cells), 1 + decades(-2, 1)
    permeability = decades(*permeabilities)
    return JKD(
        fluid_density=decades(0, 4) if cells is None else 1000,
        porosity=porosity,
        tortuosity=tortuosity,
        permeability=permeability,
        viscosity=decades(-5.5, 1) if cells is None else 1e-3,
        viscous_length=np.sqrt(8 * tortuosity * permeability / porosity) * decades(-1, 0.5),
    )


def select(jkd, cells):
    return JKD(**{name: value[cells] if np.ndim(value) else value for name, value in jkd.parameters.items()})


def test_jkd_is_the_textbook_function():
    omega = np.geomspace(1e-3, 1e9, 50)
    for jkd in PAPER_MATERIALS.values():
        np.testing.assert_allclose(jkd(-1j * omega), textbook_jkd(jkd, omega), rtol=1e-14)


def test_fewest_poles_table():
    with open(Path(__file__).parents[1] / "data" / "paper" / "fewest_poles.csv") as file:
        rows = list(csv.DictReader(file))
    counts = []
    for row in rows:
        jkd, tolerance = PAPER_MATERIALS[row["material"]], float(row["tolerance"])
        band = (float(row["omega_min"]) / (2 * np.pi), float(row["omega_max"]) / (2 * np.pi))
        result = fit(jkd, band, tolerance=tolerance)
        assert dense_error(jkd, result.poles, result.residues, band) <= tolerance, row
        assert len(result) <= int(row["levelled_nodes"]), row
        counts.append(len(result))
    assert len(counts) == 64
    assert sum(counts) <= 545


@pytest.mark.parametrize("seed", range(40))
def test_any_material_and_band_gets_a_passive_fit_within_tolerance(seed):
    rng = np.random.default_rng(seed)
    jkd, low = random_jkd(rng), 10 ** rng.uniform(-3, 7)
    band, tolerance = (low, low * (1 + 10 ** rng.uniform(-3, 7))), 10 ** rng.uniform(-8, -1)
    result = fit(jkd, band, tolerance=tolerance)
    error = dense_error(jkd, result.poles, result.residues, band)
    assert np.all(result.poles < 0) and np.all(result.residues > 0)
    assert error <= tolerance
    assert result.error == pytest.approx(error, rel=2e-3, abs=1e-14)
    if len(result):
        assert fit(jkd, band, poles=len(result) - 1, tolerance=tolerance).error > 0.99 * tolerance


@pytest.mark.parametrize(
    "request_",
    [
        {"band": BAND, "tolerance": 1e-15},
        {"band": (1e-3, 1e19), "tolerance": 1e-11},
        {"band": (1e-3, 1e6), "method": "pade", "grid": "equal"},
    ],
)
def test_a_tolerance_out_of_reach_is_refused(request_):
    with pytest.raises(InputError, match="out of reach"):
        fit(PAPER_MATERIALS["S1"], **request_)


def test_darcy_flow_needs_no_pole_but_may_have_any_number():
    band = (1.2, 55)
    assert len(fit(TIGHT_ROCK, band)) == 0
    assert dense_error(TIGHT_ROCK, np.empty(0), np.empty(0), band) < 3e-3
    for count in (1, 2, 14):
        result = fit(TIGHT_ROCK, band, poles=count)
        assert len(result) == count
        assert dense_error(TIGHT_ROCK, result.poles, result.residues, band) < 1e-13


@pytest.mark.parametrize("method", ["optimal", "pade", "stieltjes"])
def test_no_viscosity_means_no_poles(method):
    jkd = JKD(**TIGHT_ROCK.parameters | {"viscosity": 0})
    result = fit(jkd, BAND, poles=4, method=method)
    assert (len(result), result.error, jkd(-5j)) == (0, 0, 3)


@pytest.mark.parametrize("method", ["optimal", "stieltjes"])
def test_the_default_also_bounds_the_error_in_phase(method):
    for jkd in PAPER_MATERIALS.values():
        band = (6e4, 2.8e6)
        result = fit(jkd, band, method=method)
        assert dense_error(jkd, result.poles, result.residues, band) <= 3e-3
        assert dense_error(jkd, result.poles, result.residues, band, strict=True) <= 5e-3


def test_slack_in_the_tolerance_is_spent_on_the_phase():
    jkd, band = PAPER_MATERIALS["S1"], (6e4, 2.8e6)
    tight, slack = (fit(jkd, band, poles=5, tolerance=tolerance) for tolerance in (1e-4, 3e-3))
    assert tight.error < slack.error <= 3e-3
    strict = [dense_error(jkd, each.poles, each.residues, band, strict=True) for each in (tight, slack)]
    assert strict[1] < strict[0] / 2


def test_fit_error_sees_the_loss():
    jkd, band = PAPER_MATERIALS["S1"], (1e5, 3e6)
    result = fit(jkd, band, poles=2, method="pade")
    s = -2j * np.pi * np.geomspace(*band, 200)
    assert np.abs((result.memory(s) - jkd.memory(s)) / jkd(s)).max() < 0.02
    error = fit_error(jkd, PoleSet(result.poles, result.residues), band)
    assert error == pytest.approx(dense_error(jkd, result.poles, result.residues, band), rel=1e-4)
    assert error > 0.2


def test_all_bad_arguments_are_named_at_once():
    with pytest.raises(InputError) as caught:
        fit(TIGHT_ROCK, (10, 1), tolerance=0, poles=2.5, method="aaa", grid="cubic")
    assert {line.split()[0] for line in caught.value.problems} == {
        "band",
        "tolerance",
        "poles",
        "method",
        "grid",
    }
    with pytest.raises(InputError) as caught:
        JKD(**TIGHT_ROCK.parameters | {"porosity": 12, "viscosity": np.nan, "viscous_length": None})
    assert [line.split()[0] for line in caught.value.problems] == ["porosity", "viscosity", "viscous_length"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"grid": [1e4, 1e4], "method": "pade"}, "each frequency once"),
        ({"grid": [0, 1e4], "method": "pade"}, "positive"),
        ({"grid": [1e4], "poles": 2, "method": "pade"}, "omit poles"),
        ({"grid": [1e4]}, "own nodes"),
        ({"poles": 65}, "0 to 64"),
    ],
)
def test_bad_nodes_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        fit(TIGHT_ROCK, BAND, **options)


def test_a_fresh_process_gets_the_same_fit_without_heavy_imports():
    script = (
        "import sys\n"
        "from fem_biotjkd.fitting import PAPER_MATERIALS, fit\n"
        "assert 'mpmath' not in sys.modules\n"
        f"print(repr(fit(PAPER_MATERIALS['S4'], {BAND})))\n"
        "assert not {'dolfinx', 'mpi4py', 'petsc4py', 'scipy', 'matplotlib'} & set(sys.modules)\n"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr
    assert run.stdout.strip() == repr(fit(PAPER_MATERIALS["S4"], BAND))


@pytest.fixture(scope="module")
def cells():
    return random_jkd(np.random.default_rng(0), 10_000, permeabilities=(-12.5, -12))


def test_cellwise_fits_meet_the_tolerance(cells):
    count = poles_needed(cells, BAND, 3e-3)
    poles, residues, errors = fit_cellwise(cells, BAND, count)
    assert poles.shape == residues.shape == (10_000, count)
    assert np.all(poles < 0) and np.all(np.diff(poles) < 0) and np.all(residues > 0)
    assert errors.max() <= 3e-3
    for cell in [errors.argmax(), *range(100)]:
        assert (
            dense_error(select(cells, cell), poles[cell], residues[cell], BAND, strict=True) <= errors[cell]
        )
    assert count <= 1 + len(fit(select(cells, errors.argmax()), BAND))


def test_a_cell_does_not_depend_on_the_others(cells):
    count = poles_needed(cells, BAND)
    whole = fit_cellwise(cells, BAND, count)
    parts = np.split(np.argsort(cells.relaxation_time), [0, 1, 8, 3001])
    assert max(poles_needed(select(cells, part), BAND) for part in parts) == count
    for part in parts:
        for alone, together in zip(fit_cellwise(select(cells, part), BAND, count), whole, strict=True):
            np.testing.assert_array_equal(alone, together[part])


def test_cellwise_edge_cases():
    jkd = JKD(**PAPER_MATERIALS["S4"].parameters | {"viscosity": [0, 1e-3]})
    poles, residues, errors = fit_cellwise(jkd, BAND, 3)
    assert np.all(poles < 0) and np.all(residues[0] == 0) and np.all(residues[1] > 0) and errors[0] == 0
    assert fit_cellwise(jkd, BAND, 0)[0].shape == (2, 0)
    assert poles_needed(select(jkd, [0]), BAND) == poles_needed(select(jkd, []), BAND) == 0
    with pytest.raises(InputError, match="fit_cellwise"):
        fit(jkd, BAND)
