"""From a tortuosity function to poles and residues."""

import numpy as np

from fem_biotjkd.errors import InputError
from fem_biotjkd.fitting.accuracy import error_curves, peak_over_band
from fem_biotjkd.fitting.closed_form import exact_scaled_poles
from fem_biotjkd.fitting.jkd import JKD
from fem_biotjkd.fitting.limits import *
from fem_biotjkd.fitting.optimal import best_factors, estimate_count
from fem_biotjkd.fitting.pole_set import PoleSet


def fit_error(function, pole_set, band):
    def error(frequencies):
        s = -2j * np.pi * frequencies
        return np.maximum(*error_curves(function(s), pole_set.memory(s) - function.memory(s)))

    return peak_over_band(error, band, len(pole_set))


def fit(function, band, *, tolerance=DEFAULT_TOLERANCE, poles=None, method="optimal", grid="log"):
    if problems := request_problems(band, tolerance, poles):
        raise InputError(*problems)
    band = checked_band(band)
    if function.viscosity == 0:
        return PoleSet((), (), band, 0.0, method, function.parameters)
    time = function.relaxation_time
    scaled = (2 * np.pi * time * band[0], 2 * np.pi * time * band[1])
    inertia = function.tortuosity / (2 * function.static_memory)

    def with_count(count):
        p, r = exact_scaled_poles(best_factors(scaled, inertia, count))
        p, r = p / time, r * function.drag_rate
        return PoleSet(p, r, band, fit_error(function, PoleSet(p, r), band), method, function.parameters)

    if poles is not None:
        return with_count(poles)
    best = with_count(estimate_count(scaled, inertia, tolerance))
    while not meets(best.error, tolerance):
        if len(best) == MAX_POLES:
            raise out_of_reach(tolerance, band, len(best), best.error)
        best = with_count(len(best) + 1)
    while len(best) and meets((fewer := with_count(len(best) - 1)).error, tolerance):
        best = fewer
    return best
