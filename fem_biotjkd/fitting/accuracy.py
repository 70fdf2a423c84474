"""The error of a fit."""

import math
from collections.abc import Callable

import numpy as np

from fem_biotjkd.fitting.closed_form import Array
from fem_biotjkd.fitting.limits import Band


def band_points(band: Band, fractions: Array) -> Array:
    """Map [0, 1] to a band, so that even steps crowd at its ends, as the peaks of an error do."""
    return band[0] * (band[1] / band[0]) ** np.sin(np.pi / 2 * fractions) ** 2


def peak_over_band(error: Callable[[Array], Array], band: Band, poles: int) -> float:
    """The highest value on a band of `error`, a function of frequency with about two peaks for each pole."""
    # With a power of two the grids are nested, so a costly function can reuse its samples.
    steps = 2 ** math.ceil(math.log2(64 * (poles + 2)))
    values = error(band_points(band, np.arange(steps + 1) / steps))
    peaks = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    if peaks.size == 0 or not np.isfinite(values).all():
        return float(values.max())
    rise, fall = values[peaks] - values[peaks - 1], values[peaks] - values[peaks + 1]
    vertices = peaks + (rise - fall) / (2 * (rise + fall))
    return float(max(values.max(), error(band_points(band, vertices / steps)).max()))


def error_curves(tortuosity: Array, difference: Array) -> tuple[Array, Array]:
    """|ΔT|/|T| and |Im ΔT|/|Im T|, from T and ΔT. Where there is no loss and no error in it, that is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        loss = np.where(difference.imag == 0, 0.0, np.abs(difference.imag / tortuosity.imag))
    return np.abs(difference / tortuosity), loss
