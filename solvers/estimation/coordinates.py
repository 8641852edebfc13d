"""The unknowns as one vector x: the estimates, and then the earlier levels of those that drift.

A drifting estimate is its latest level. One with a positive lower bound is in its logarithm.
"""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array
from transcribe.modelling.case import Bounds, Case
from transcribe.solvers.estimation.walks import walking
from transcribe.solvers.estimation.wanted import Wanted

# Bounds further apart than this ratio say that only the order of magnitude is open.
_WIDE = 30
# Where a bound is missing, starts and flat draws reach this many times the declared value.
_REACH = 10


class Coordinates:
    """For data until the time `last`. `declared` has the values of what is not estimated, and
    `case` is that with the walks' `dates`. `owners` has each coordinate's estimate, and `levels`
    each walk's coordinates in order of time."""

    def __init__(self, declared: Case, wanted: Wanted, last: float) -> None:
        self.declared, self.wanted, self.last = declared, wanted, last
        self.dates = {each.label: each.dates(last) for each in wanted.walks.values()}
        owners, self.levels = list(range(len(wanted.labels))), []
        for number, dates in zip(wanted.walks, self.dates.values(), strict=True):
            self.levels.append(np.append(len(owners) + np.arange(len(dates)), number))
            owners += [number] * len(dates)
        self.owners, self.size = np.array(owners), len(owners)
        self.bounds = Bounds(*(side[self.owners] for side in wanted.bounds))
        self.is_log = self.bounds.lower > 0
        self.is_wide = self.is_log & (self.bounds.upper > _WIDE * self.bounds.lower)
        self.box = Bounds(*map(self._of_natural, self.bounds))
        firsts = {number: own[0] for number, own in zip(wanted.walks, self.levels, strict=True)}
        # A walk's prior is for its first level.
        self.priors = {firsts.get(number, number): law for number, law in wanted.priors.items()}
        self.start = self.steady(declared.p[wanted.places])
        values = self.values(self.start[None])[0]
        self.case = Case(walking(declared.model, self.dates), values) if self.dates else declared
        self.is_varied = np.ones(len(values), dtype=bool)
        self.is_varied[: len(declared.p)] = np.isin(np.arange(len(declared.p)), wanted.places)

    def _of_natural(self, values: Array) -> Array:
        return np.where(self.is_log, np.log(np.where(self.is_log, values, 1.0)), values)

    def of(self, values: Array) -> Array:
        """From the natural value of each coordinate."""
        return self._of_natural(self.bounds.clip(values))

    def steady(self, estimates: Array) -> Array:
        """With walks that stand still, and at its median whatever a prior rules out."""
        estimates = self.wanted.bounds.clip(estimates)
        for number, law in self.wanted.priors.items():
            if not np.isfinite(law.logpdf(estimates[number])):
                estimates[number] = law.median()
        return self.of(estimates[self.owners])

    def natural(self, x: Array) -> Array:
        """On a bound, it is that bound to the last digit."""
        values = np.where(self.is_log, np.exp(x), x)
        values = np.where(x == self.box.lower, self.bounds.lower, values)
        return np.where(x == self.box.upper, self.bounds.upper, values)

    def values(self, xs: Array, ahead: list[Array] | None = None) -> Array:
        """The model's parameters, a row for each x. Each walk goes on with its levels `ahead`."""
        natural, count = self.natural(xs), len(self.wanted.places)
        parts = [np.tile(self.declared.p, (len(xs), 1))]
        parts[0][:, self.wanted.places] = natural[:, :count]
        for number, own in enumerate(self.levels):
            levels = np.hstack([natural[:, own], *([ahead[number]] if ahead else [])])
            parts.append(levels - natural[:, own[-1:]])
        return np.hstack(parts)

    def steps(self, xs: Array) -> list[Array]:
        return [np.diff(xs[:, own]) for own in self.levels]

    def reach(self, around: Array) -> Bounds:
        """The box, with a finite side in place of each missing one."""
        reach = np.where(self.is_log, np.log(_REACH), _REACH * (np.abs(around) + (around == 0)))
        return Bounds(
            *(
                np.where(np.isfinite(side), side, around + sign * reach)
                for side, sign in zip(self.box, (-1, 1), strict=True)
            )
        )
