"""Tortuosity functions that the user writes."""

import cmath
from functools import cache

import numpy as np
import pytest
from mpmath import mp
from scipy.special import ive, jn_zeros

from fem_biotjkd.errors import InputError
from fem_biotjkd.fitting import METHODS, PAPER_BAND, PAPER_MATERIALS, fit

DIFFUSION_TIME = 1e-2  # radius²/kinematic viscosity


def tubes(s):
    """Biot's exact result for straight circular pores: α∞ = 1 and a = 8/DIFFUSION_TIME."""
    k = mp.sqrt(s * DIFFUSION_TIME)
    return mp.besseli(0, k) / mp.besseli(2, k)


def written_jkd(jkd, sqrt):
    a, time = jkd.drag_rate, float(jkd.relaxation_time)
    return lambda s: jkd.tortuosity + a / s * sqrt(1 + time * s)


@pytest.mark.parametrize("method", METHODS)
def test_circular_pores(method):
    band = (10, 1e3)
    result = fit(tubes, band, tolerance=1e-4, method=method)
    s = -2j * np.pi * np.geomspace(*band, 2001)
    k = np.sqrt(s * DIFFUSION_TIME)
    exact, fitted = ive(0, k) / ive(2, k), 1 + 8 / (DIFFUSION_TIME * s) + result.memory(s)
    assert max(np.abs(fitted / exact - 1).max(), np.abs(fitted.imag / exact.imag - 1).max()) <= 1e-4
    assert result.poles[0] == pytest.approx(-(jn_zeros(2, 1)[0] ** 2) / DIFFUSION_TIME, rel=0.02)


@pytest.mark.parametrize("method", ["pade", "stieltjes"])
def test_a_written_jkd_gives_the_poles_of_the_built_in_one(method):
    # With condition numbers near 1e60, this needs α∞ and a to far more than double precision.
    jkd = PAPER_MATERIALS["S2"]
    own, built_in = (fit(f, PAPER_BAND, poles=8, method=method) for f in (written_jkd(jkd, mp.sqrt), jkd))
    np.testing.assert_allclose([own.poles, own.residues], [built_in.poles, built_in.residues], rtol=1e-13)


def test_a_function_in_double_precision():
    jkd, band = PAPER_MATERIALS["S4"], (2e4, 6e5)
    function = written_jkd(jkd, cmath.sqrt)
    assert fit(function, band, poles=4).error == pytest.approx(fit(jkd, band, poles=4).error, rel=0.05)
    own, built_in = (fit(f, band, poles=4, method="pade") for f in (function, jkd))
    np.testing.assert_allclose(own.poles, built_in.poles, rtol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_rational_function_is_recovered(method):
    result = fit(
        lambda s: 2 + 50 / s + 7 / (s + 30) + 900 / (s + 4000), (1, 1e4), tolerance=1e-6, method=method
    )
    np.testing.assert_allclose([result.poles, result.residues], [[-30, -4000], [7, 900]], rtol=1e-5)


@pytest.mark.parametrize("method", ["pade", "stieltjes"])
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda s: 2 + 50 / s + 7 / (s + 30), "singular"),
        (lambda s: 2 + 50 / s + 7 / (s - 30) + 5 / (s + 900), "no passive function"),
        (lambda s: 2 + 50 / s - 7 / (s + 30) + 5 / (s + 900), "no passive function"),
        (lambda s: 2 + 50 / s + (s + 5) / (s * s + 10 * s + 900), "no passive function"),
        (lambda s: s + 50 / s, "limit of T"),
        (lambda s: 2 - 50 / s, "limit of s T"),
    ],
)
def test_unsuitable_functions_are_refused(function, cause, method):
    digits = mp.dps
    with pytest.raises(InputError, match=cause):
        fit(function, (1, 1e3), poles=2, method=method)
    assert mp.dps == digits


@pytest.mark.parametrize("method", ["pade", "stieltjes"])
def test_noise_in_a_function_never_gives_an_unstable_pole(method):
    jkd, rng = PAPER_MATERIALS["S4"], np.random.default_rng(0)

    def noisy(s):
        s = complex(s)
        return complex(jkd(s)) * (1 + 0.01 * complex(*rng.normal(size=2)) if s.imag else 1)

    for _ in range(20):
        with pytest.raises(InputError, match=r"no passive function.*fit_measured"):
            fit(cache(noisy), (2e4, 6e5), poles=6, method=method)
