"""Checks on the numbers that describe sources, boundaries and receivers."""

from typing import Any

import numpy as np

from fem_biotjkd.errors import InputError

_SIZES = {"position": 3, "center": 3, "direction": 3, "start": 3, "end": 3, "min": 3, "max": 3, "tensor": 6}
_POSITIVE = {"width", "radius", "thickness"}


def _problem(name: str, value: Any) -> str | None:
    """The fix for a bad value of the field `name`."""
    if name == "wavelet":
        return None if callable(value) else "give a wavelet, or any function of time"
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    shape = (_SIZES[name],) if name in _SIZES else ()
    if numbers.shape != shape or not np.isfinite(numbers).all():
        return f"give {shape[0]} finite numbers" if shape else "give a finite number"
    if name in _POSITIVE and numbers <= 0:
        return "give a length above 0, in m"
    if name == "direction" and not numbers.any():
        return "give a vector that is not zero"
    return None


def check_fields(owner: Any, *required: str, optional: tuple[str, ...] = ()) -> None:
    """Check the named fields of a frozen dataclass, and store vectors as tuples of floats."""
    names = [*required, *(name for name in optional if getattr(owner, name) is not None)]
    fixes = {name: _problem(name, getattr(owner, name)) for name in names}
    problems = [f"{name} = {getattr(owner, name)!r}: {fix}" for name, fix in fixes.items() if fix]
    if problems:
        raise InputError(*problems)
    for name in _SIZES.keys() & names:
        object.__setattr__(owner, name, tuple(map(float, getattr(owner, name))))
