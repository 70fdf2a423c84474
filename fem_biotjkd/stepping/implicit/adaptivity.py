"""What a PETSc step controller needs to be told about waves that start from rest."""

from collections.abc import Callable, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np

from fem_biotjkd.wavelets import sample


class StepControl:
    """Steers an adaptive TS from step to step.

    Errors are measured in the energy norm, against the largest state so far: no absolute tolerance
    could suit every source. At rest there is no such measure, and steps keep their first length.

    Attributes:
        size: The largest root mean square that the state has had.
    """

    def __init__(self, ts: PETSc.TS, wavelets: Sequence[Callable[[Any], Any]]) -> None:
        self._ts, self._wavelets = ts, wavelets
        self._first_step, self._least_atol = ts.getTimeStep(), ts.getTolerances()[1]
        self.size = 0.0

    def take_step(self, end: float) -> None:
        """Take one step that does not pass `end`, and choose the next."""
        ts, solution = self._ts, self._ts.getSolution()
        self.size = max(self.size, solution.norm() / np.sqrt(solution.getSize()))
        rtol = ts.getTolerances()[0]
        ts.setTolerances(rtol, max(self._least_atol, rtol * self.size) if self.size else 1e100)
        start, planned = ts.getTime(), ts.getTimeStep()
        allowed = min(self._before_turning_point(start, planned), end - start)
        ts.setTimeStep(allowed)
        ts.step()
        taken, proposed = ts.getTime() - start, ts.getTimeStep()
        accepted = taken > (1 - 1e-6) * allowed
        if accepted and allowed == end - start:
            ts.setTime(end)
        # Each new length costs a matrix and its factors, so small changes are not made.
        if not self.size or (accepted and 0.95 * taken < proposed < 1.5 * planned):
            ts.setTimeStep(planned)
        elif proposed < taken:
            ts.setTimeStep(0.85 * proposed)

    def _before_turning_point(self, start: float, step: float) -> float:
        """A step may not span a wavelet's peak, or a quiet spell could carry it over a whole pulse."""
        count = int(min(step / self._first_step, 1000))
        if count < 2:
            return step
        offsets = np.linspace(0, step, count + 1)
        for wavelet in self._wavelets:
            slopes = np.diff(sample(wavelet, start + offsets))
            turned = np.logical_or.accumulate(slopes > 0) & np.logical_or.accumulate(slopes < 0)
            if turned.any():
                step = min(step, offsets[turned.argmax()])
        return step
