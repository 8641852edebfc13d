"""Profile-likelihood intervals, of the estimates or of any function of them.

The quantity is pulled towards a target as if it had been observed there, and all the unknowns
follow, along flat directions too. Wherever that ends is a point of the profile.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, stdtrit

from transcribe.arrays import TINY
from transcribe.errors import AccuracyWarning, ModelError
from transcribe.host import warn
from transcribe.solvers.estimation.climb import climb
from transcribe.solvers.estimation.posterior import Point, Posterior, Quantity
from transcribe.solvers.estimation.spread import Spread

# An end is found to this share of its distance.
_END_ACCURACY = 1e-3
# The search for it goes further at most this often.
_MOST_STRIDES = 20
# It goes this many times as far: where the profile is level, otherwise, and after the first step.
_STRIDES = (4.0, 2.0, 1.3)
# The profile is level if its excess is still under this multiple of the limit.
_LEVEL = -0.8
# The pull is as from an observation whose error is this share of the step.
_SLACK = 0.03
# A quantity that follows under this share of a step has met the bounds.
_STOPPED = 1e-6
# The fit has missed its peak if a profile gets higher by this.
_HIGHER = 0.1
# The quantity's slopes are taken over this share of each unknown's size.
_STEP = 1e-4


class Profiles:
    """At this `level` of confidence. The first of the `peaks` is the highest."""

    def __init__(
        self, posterior: Posterior, peaks: list[Point], spread: Spread, level: float
    ) -> None:
        self._posterior, self._peaks, self._spread = posterior, peaks, spread
        is_estimated = np.array([each.known is None for each in posterior.of_data])
        count = sum(len(x.rows) for x in posterior.of_data if x.known is None)
        freedom, share = spread.freedoms[is_estimated].sum(), (1 + level) / 2
        if count and not freedom:
            raise ModelError(
                "There are as many estimates as observations, so nothing shows the noise."
            )
        # With an estimated noise, this is exact for a linear model and tends to χ² with more data.
        squared = count * np.log1p(stdtrit(freedom, share) ** 2 / freedom) if count else 0.0
        self._limit = float(np.sqrt(squared) if count else ndtri(share))
        self._gain = 0.0

    def interval(self, quantity: Quantity) -> list[float]:
        """Where the data set no end, it is as far as the bounds allow. It spans every peak that
        is high enough."""
        peaks = [each for each in self._peaks if self._excess(each.height) < 0]
        peaks.sort(key=lambda each: quantity(each.x[None])[0])
        return [self._end(quantity, peaks[0], -1), self._end(quantity, peaks[-1], 1)]

    def can_pull(self, quantity: Quantity) -> bool:
        """Whether it has a slope at the peak."""
        return self._first_step(quantity, self._peaks[0]) > 0

    def warn_if_higher(self) -> None:
        if self._gain > _HIGHER:
            warn(
                f"A profile found a log-likelihood {self._gain:.3g} above the fit's, so the fit is "
                "not at the highest peak. Fit again with narrower bounds, or another guess=.",
                AccuracyWarning,
            )

    def _excess(self, height: float) -> float:
        """The root of the deviance, which is nearly linear in the distance, less its limit."""
        self._gain = max(self._gain, height - self._peaks[0].height)
        deviance = 2 * (self._peaks[0].height - height)
        return float(np.sqrt(np.clip(deviance, 0, (10 * self._limit) ** 2)) - self._limit)

    def _first_step(self, quantity: Quantity, peak: Point) -> float:
        posterior = self._posterior
        steps = posterior.inwards(peak.x, _STEP * (sizes := posterior.sizes(peak.x, peak.floors)))
        values = quantity(np.vstack([peak.x, peak.x + np.diag(steps)]))
        slopes = (values[1:] - values[0]) / steps
        error = self._limit * np.sqrt(slopes @ self._spread.covariance @ slopes)
        reach = np.linalg.norm(slopes * sizes)
        is_flat = np.any(np.isinf(self._spread.errors) & (slopes != 0))
        return float(max(error, _SLACK * reach) if is_flat else min(error, reach))

    def _end(self, quantity: Quantity, peak: Point, sign: int) -> float:
        centre = float(quantity(peak.x[None])[0])
        if not (outer := self._first_step(quantity, peak)) > 0:
            return centre
        visited = {0.0: (peak, centre, self._excess(peak.height))}

        @functools.cache
        def excess(distance: float) -> float:
            if distance not in visited:
                # From the inside, since a point beyond the end may be on another slope.
                nearest = max(x for x, (*_, own) in visited.items() if x < distance and own < 0)
                visited[distance] = self._pulled(
                    quantity, visited[nearest][0], centre + sign * distance, width
                )
            return visited[distance][2]

        inner = 0.0
        for _ in range(_MOST_STRIDES):
            width = _SLACK * (outer - inner)
            if excess(outer) > 0:
                brentq(excess, inner, outer, xtol=_END_ACCURACY * outer)
                inside = max(x for x, (*_, own) in visited.items() if own < 0)
                beyond = min(x for x in visited if x > inside)
                (_, near, under), (_, far, over) = visited[inside], visited[beyond]
                return near + (far - near) * under / (under - over) if np.isfinite(far) else near
            moved = sign * (visited[outer][1] - visited[inner][1])
            if moved < _STOPPED * (outer - inner):
                return visited[outer][1]
            is_level = excess(outer) < _LEVEL * self._limit
            inner, outer = outer, outer * (_STRIDES[0] if is_level else _STRIDES[1 + (not inner)])
        return sign * np.inf

    def _pulled(
        self, quantity: Quantity, start: Point, target: float, width: float
    ) -> tuple[Point, float, float]:
        """The point, the quantity there, and its excess."""
        posterior = self._posterior
        pulled = posterior.pulled(quantity, target, width + TINY)
        found = climb(
            pulled, pulled.start(start.x, "fair", np.append(start.dispersions, width)), "fair"
        )
        point = found._replace(means=found.means[:-1], dispersions=found.dispersions[:-1])
        height = float(posterior.heights(point.x, point.means, point.dispersions))
        return point, float(found.means[-1]), self._excess(height)
