"""A plan as every copy follows it: the stops that they share, and the controls between those."""

from __future__ import annotations

from typing import Any

import numpy as np

from transcribe.arrays import Array, gauss_rule
from transcribe.ensemble.system import system_of
from transcribe.errors import ModelError
from transcribe.interpreter.plans import under
from transcribe.modelling.case import Case
from transcribe.modelling.endless import end_parameter
from transcribe.modelling.timeline import Timeline
from transcribe.results.record import Record
from transcribe.simulation.pulses import constants_in_pulses, pulse_times
from transcribe.simulation.tables import breaks_of
from transcribe.trajectory.curves import Curve

# A corner within this share of the horizon from a declared time is at that time.
_AT_A_DATE = 1e-9
# What changes by less than this share of its size is constant.
_ROUNDING = 1e-12


class Schedule:
    """The `edges` cut the horizon into pieces, each within one of the timeline's `segments`."""

    def __init__(self, case: Case, plan: Record) -> None:
        self.case, self._plan = case, plan
        policy = under(case, [plan])[1]
        self.system = system_of(case.model.skipping(policy.skipped))
        self.variables, self.initial = policy.variables, policy.initial
        shown = Case(self.system.model, case.p)
        self.timeline = Timeline.at(shown, self.variables)
        knots = self.timeline.times
        constants, margin = np.append(self.variables, case.p), _AT_A_DATE * np.ptp(knots)
        corners = np.union1d(
            breaks_of(policy.controls), pulse_times(case.model, constants, knots[0], knots[-1])
        )
        after = knots.searchsorted(corners).clip(1, len(knots) - 1)
        is_clear = np.minimum(corners - knots[after - 1], knots[after] - corners) > margin
        self.edges = np.union1d(knots, corners[is_clear])
        self.segments = knots.searchsorted(self.edges[:-1], side="right") - 1
        self.controls = resampled(policy.controls, self.edges)
        self._powers = np.ascontiguousarray(self.controls.powers().transpose(1, 2, 0))
        self._widths = np.diff(self.edges)

    def __reduce__(self) -> tuple[Any, ...]:
        return Schedule, (self.case, self._plan)

    def pieces_in(self, segment: int) -> range:
        return range(*self.segments.searchsorted([segment, segment + 1]))

    def piece_at(self, times: Array) -> Array:
        return self.edges[1:-1].searchsorted(times, side="right")

    def controls_in(self, piece: Array | int, times: Array) -> Array:
        """A row for each time."""
        terms = self._powers[..., np.atleast_1d(piece)]
        if len(terms) == 1:
            return (terms[0] + 0 * times).T
        fractions, values = (times - self.edges[piece]) / self._widths[piece], terms[-1]
        for term in terms[-2::-1]:
            values = values * fractions + term
        return values.T

    def inputs(self, pieces: Array, times: Array) -> tuple[Array, Array, Array]:
        """The controls, the signals and the time; a row for each time."""
        signals = self.timeline.signals(self.segments[pieces], times)
        return self.controls_in(pieces, times), signals, times[:, None]


def resampled(curve: Curve, edges: Array) -> Curve:
    """On other edges, between which it is one polynomial. Inner points cannot land on the wrong
    side of a jump."""
    values = curve.coefficients
    rounding = _ROUNDING * np.abs(values).max(axis=(0, 1))
    count = 1 if np.all(np.ptp(values, axis=1) <= rounding) else values.shape[1]
    fractions = tuple(gauss_rule(count)[0].tolist())
    return Curve.through(edges, fractions, curve.on(edges, fractions))


def may_go_side_by_side(case: Case, values: Array) -> bool:
    """Whether cases with these rows of parameters are plain, and have all their stops in common."""
    model, is_varied = case.model, np.any(values != case.p, axis=0)
    if end_parameter(case) or not np.isfinite(values).all() or model.auxiliaries:
        return False
    try:
        system = system_of(model)
    except ModelError:
        # An output may read a time that the problem itself could not.
        return False
    if not system.is_plain or system.model.events.parameters_of[:, is_varied].any():
        return False
    return not constants_in_pulses(model)[model.nv :][is_varied].any()
