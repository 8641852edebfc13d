"""Stop an integration that slides along a trigger's threshold, which would all but never end."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from transcribe.arrays import Array

# To cross once takes the integrator some tens of tries. This many changes of side are no crossing.
_FLIPS = 1000
# The count starts again after this many calls on one side.
_CALM = 100


class Chatter:
    """Rates that turn NaN once they slide, which they do from `time`. Each call sets `sides`."""

    def __init__(self, rates: Callable[..., Array], sides: Array) -> None:
        self.time: float | None = None
        self._rates, self._sides = rates, sides
        self._last, self._flips, self._calm = np.nan, 0, 0

    def __call__(self, y: Array, t: float, since: float = 0.0) -> Array:
        rates = self._rates(y, t, since)
        self._calm += 1
        if self._sides[0] != self._last:
            self._flips = 1 if self._calm > _CALM else self._flips + 1
            self._last, self._calm = self._sides[0], 0
            if self._flips > _FLIPS and self.time is None:
                self.time = t + since
        return rates if self.time is None else np.nan * rates
