"""One discretisation of a system: its grid, its steps and its lattices of decisions."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from transcribe.arrays import Array
from transcribe.laws.grid import Grid
from transcribe.modelling.case import Bounds
from transcribe.solvers.bellman.lattice import Lattice
from transcribe.solvers.bellman.spacing import Spacing
from transcribe.solvers.bellman.survey import FEWEST_VALUES, Survey

# The fewest nodes on an axis.
_FEWEST_NODES = 8
# Without an end, paths are followed until a discount has fallen this many times by a factor e.
_FADES = 2.0
# But for a number of spans between these.
_ENDLESS_SPANS = (8.0, 40.0)
# A simulation must read an endless law at each step. So there are at most this many in the time in
# which a discount falls by a factor e.
_STEPS_A_FADE = 500
# That limit is kept between these numbers of steps in a span.
_ENDLESS_STEPS = (12, 100)


@dataclass(frozen=True, eq=False)
class Design:
    """`counts` has the nodes on each axis, the steps in a `span` of time, and the gaps between the
    values of a decision. They need not be whole. The integrator's steps are at most the
    `longest`."""

    survey: Survey
    spacings: tuple[Spacing, ...]
    ranges: tuple[Bounds, ...]
    span: float
    longest: float
    counts: Array

    @property
    def shape(self) -> list[int]:
        return [max(round(each), _FEWEST_NODES) for each in self.counts[:-2]]

    @functools.cached_property
    def grid(self) -> Grid:
        return Grid([x.axis(count) for x, count in zip(self.spacings, self.shape, strict=True)])

    @property
    def step(self) -> float:
        count, discount = self.counts[-2], self.survey.discount
        if self.survey.system.is_endless:
            most = (
                max(_STEPS_A_FADE * discount * self.span, _ENDLESS_STEPS[0])
                if discount
                else math.inf
            )
            count = min(count, most, _ENDLESS_STEPS[1])
        return self.span / math.ceil(count)

    @property
    def lasts(self) -> float:
        """Until when paths are followed."""
        survey, spans = self.survey, 0.0
        if survey.system.is_endless:
            fading = _FADES / (survey.discount * self.span) if survey.discount else 0.0
            spans = float(np.clip(fading, *_ENDLESS_SPANS))
        return float(survey.system.schedule.dates[-1]) + spans * self.span

    @functools.cached_property
    def lattices(self) -> list[Lattice]:
        """Of the controls, and then of each impulse's sizes."""
        count = max(1 + round(self.counts[-1]), FEWEST_VALUES)
        pairs = zip(self.survey.inputs, self.ranges, strict=True)
        return [Lattice(inputs, ranges, count) for inputs, ranges in pairs]

    @property
    def counts_matter(self) -> list[bool]:
        has_range = any(each.strides for each in self.lattices)
        return [*[True] * len(self.spacings), not self.survey.system.schedule.is_held, has_range]

    def scaled(self, factors: Array | float) -> Design:
        counts = self.counts.astype(float)
        if len(self.survey.system.noisy) and self.survey.system.is_endless:
            # The steps may be at their limit, and a coarser design must still have fewer.
            counts[-2] = min(counts[-2], self.span / self.step)
        return replace(self, counts=np.asarray(counts * factors))
