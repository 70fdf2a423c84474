"""Multiprecision that rises until a result has settled."""

from collections.abc import Callable, Sequence
from typing import Any

from mpmath import mp

from fem_biotjkd.errors import InputError

MAX_DIGITS = 8000
_AGREEMENT = 1e-20


def with_enough_digits[State, Result](
    prepare: Callable[[], tuple[Sequence[Any], State]], finish: Callable[[State], Result], size: int
) -> Result:
    """Double mpmath's precision until an ill-conditioned step has settled, then complete the work.

    The result is computed with twice the digits that already gave 20 correct ones. mpmath's global
    precision, which a user's function relies on, is restored afterwards.

    Args:
        prepare: The ill-conditioned step. It returns the numbers to watch, and whatever `finish` needs.
        finish: The rest, which runs once.
        size: The number of nodes, which sets the first precision.

    Raises:
        InputError: If the numbers never settle.
    """
    digits, previous = 30 + 4 * size, None
    while digits <= MAX_DIGITS:
        with mp.workdps(digits):
            try:
                watched, state = prepare()
            except ZeroDivisionError:  # Singular, at this precision.
                watched = None
            if watched is not None and previous is not None and _agree(watched, previous):
                return finish(state)
        digits, previous = 2 * digits, watched
    raise InputError(
        f"the interpolation problem is singular, even with {digits // 2} digits: use fewer poles "
        "if the function is rational, or fit_measured if it is noisy"
    )


def _agree(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return all(abs(a - b) < _AGREEMENT * abs(a) for a, b in zip(first, second, strict=True))
