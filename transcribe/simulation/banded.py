"""Copies of a system as one, by LSODA. They share their steps, and their Jacobian is a narrow band.

LSODA weighs errors by the largest of them, so each copy is as accurate as it would be alone.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from transcribe.arrays import Array
from transcribe.simulation.integrator import IntegrationFailure, absolute_tolerances
from transcribe.simulation.lsoda import lsoda

# LSODA's own limit on the steps between two times.
MOST_STEPS = 50_000
_NO_CORNERS = np.zeros(0)


class Banded:
    """`y` has a row for each copy. `rates` takes them all in one row, and a time as the sum of two
    numbers."""

    def __init__(
        self,
        rates: Callable[..., Array],
        y: Array,
        span: tuple[float, float],
        tolerance: float,
        most_steps: int = MOST_STEPS,
        longest_step: float = 0.0,
    ) -> None:
        self._rates, (self._start, self._end), self._y, self._shape = (
            rates,
            span,
            y.ravel(),
            y.shape,
        )
        band = y.shape[1] - 1
        self._options = {"rtol": tolerance, "mxstep": most_steps, "hmax": longest_step}
        self._options |= {"ml": band, "mu": band} if len(y) > 1 else {}
        self._floors = absolute_tolerances(rates, self._y, np.array(span), tolerance)
        is_defined = np.isfinite(rates(self._y, self._start)).all()
        self._floor = next(self._floors) if is_defined else None

    def __call__(self, times: Array, corners: Array = _NO_CORNERS) -> Array:
        """In the shape (times, copies, components). No step passes one of the `corners`."""
        elapsed = np.unique(np.concatenate([times, corners, [self._start]]) - self._start)
        places = elapsed.searchsorted(times - self._start)
        while self._floor is not None:
            path, info, has_failed = lsoda(
                self._rates,
                self._y,
                elapsed,
                args=(self._start,),
                atol=self._floor,
                tcrit=np.append(corners - self._start, max(self._end - self._start, elapsed[-1])),
                **self._options,
            )
            has_arrived = np.all(info["tcur"] >= elapsed[1:] * (1 - 1e-9))
            if has_arrived and not has_failed and np.isfinite(path).all():
                return path[places].reshape(len(times), *self._shape)
            self._floor = next(self._floors, None)
        raise IntegrationFailure(self._start, self._y)
