"""What is read off a run to be set beside data: values at times, and integrals over periods."""

from __future__ import annotations

import functools
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, stack
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Side
from transcribe.results.record import Constant, Record, find, integrals_between
from transcribe.results.today import SAME_DATE


class Readout(NamedTuple):
    """A column for each of the `labels` of states, controls and outputs. One that `is_count` is
    the integral over each row's period, from `starts` to `ends`. The others are read at `times`,
    on that `side` of any jump."""

    labels: list[str]
    is_count: Array
    times: Array
    starts: Array
    ends: Array
    side: Side = "right"

    @property
    def moments(self) -> Array:
        """Every time that is needed, in order."""
        periods = [self.starts, self.ends] * bool(self.is_count.any())
        return np.unique(np.concatenate([*periods, *[self.times] * (not self.is_count.all())]))

    def among(self, chosen: Array) -> Readout:
        """With only these rows."""
        return self._replace(
            times=self.times[chosen], starts=self.starts[chosen], ends=self.ends[chosen]
        )

    def expressions(self, model: Model) -> ca.SX:
        items = {x.name: x for x in (*model.states, *model.controls, *model.statement.outputs)}
        found = [find("quantity", label, items) for label in self.labels]
        return stack([item.symbol[part] for item, part in found])

    def off(self, record: Record) -> Array:
        """A row for each time. Beyond a free end of the horizon, the last value holds."""
        times, starts, ends = (
            at_jumps(np.clip(each, *record.edges[[0, -1]]), record.edges[record.jumps])
            for each in (self.times, self.starts, self.ends)
        )
        moments, columns = np.union1d(starts, ends), []
        for label, is_count in zip(self.labels, self.is_count, strict=True):
            item, part = find("quantity", label, record.constants | record.series)
            if isinstance(item, Constant):
                columns.append(np.outer((ends - starts) ** is_count, np.ravel(item.value)[part]))
                continue
            is_left = self.side == "left" and not record.is_discrete
            curve = functools.partial(item.part(part), record.edges, left=is_left)
            if is_count:
                edges = record.edges if item.edges is None else item.edges
                parts = integrals_between(curve, edges, moments)
                columns.append(sums_between(parts, moments, starts, ends))
            else:
                columns.append(curve(times))
        return np.hstack(columns)


def sums_between(parts: Array, moments: Array, starts: Array, ends: Array) -> Array:
    """Of the `parts` from each of the `moments` to the next. A running total would lose the digits
    of a small count that follows large ones."""
    places = np.column_stack([moments.searchsorted(starts), moments.searchsorted(ends)])
    padded = np.concatenate([parts, np.zeros((1, *parts.shape[1:]))])
    sums = np.add.reduceat(padded, places.ravel())[::2]
    sums[places[:, 0] == places[:, 1]] = 0.0
    return sums


def at_jumps(times: Array, jumps: Array) -> Array:
    """With those that all but meet one of the sorted `jumps` moved onto it."""
    if not len(jumps):
        return times
    nearest = jumps[((jumps[:-1] + jumps[1:]) / 2).searchsorted(times)]
    rounding = SAME_DATE * np.abs(np.append(times, jumps)).max()
    return np.where(np.abs(times - nearest) <= rounding, nearest, times)
