"""The error of a fit."""

from collections.abc import Callable

import numpy as np

from fem_biotjkd.fitting.closed_form import Array
from fem_biotjkd.fitting.limits import Band


def band_points(band: Band, count: int) -> Array:
    """Frequencies over a band, ends included, that crowd at the ends as the peaks of an error do."""
    return band[0] * (band[1] / band[0]) ** np.sin(np.linspace(0, np.pi / 2, count)) ** 2


def peak_over_band(error: Callable[[Array], Array], band: Band, poles: int) -> float:
    """The highest value on a band of `error`, a function of frequency with about two peaks for each pole."""
    frequencies = band_points(band, 100 * (poles + 2))
    values = error(frequencies)
    inner = values[1:-1]
    peaks = np.flatnonzero((inner >= values[:-2]) & (inner >= values[2:]))
    peaks = peaks[np.argsort(-inner[peaks])[: 2 * poles + 2]]
    closer = np.linspace(frequencies[peaks], frequencies[peaks + 2], 41).ravel()
    return float(np.max(error(closer), initial=values.max()))


def error_curves(tortuosity: Array, difference: Array) -> tuple[Array, Array]:
    """|ΔT|/|T| and |Im ΔT|/|Im T|, from T and ΔT. Where there is no loss and no error in it, that is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        loss = np.where(difference.imag == 0, 0.0, np.abs(difference.imag / tortuosity.imag))
    return np.abs(difference / tortuosity), loss
