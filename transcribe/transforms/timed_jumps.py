"""Jumps that depend on time alone, such as fmod(p.t, 7) < 5, are located and become signals.

Such a signal also has the times of any pulse or corner, which puts mesh points there.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, finite, remembered, stack, used
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.operations import COMPARISONS, rebuilt, spelt_out, steps_in
from transcribe.modelling.statement import Signal
from transcribe.modelling.switches import slope_in_time
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.simulation.pulses import pulse_times
from transcribe.trajectory.crossings import SAME_TIME, changes, probes, tidied
from transcribe.transforms.transform import Transform, without_sensitivities

# Each jump is a mesh point, so with more than this many the steps are left as they are.
_MOST_JUMPS = 20_000
# The search starts from this many even pieces, and cuts those in which a level bends.
_PIECES = 64
# A corner within this share of the horizon from a jump or a date needs no mesh point of its own.
_SLIVER = 1e-8
_NAME = "the jumps in time"


def timed_steps(model: Model, terms: ca.SX) -> list[ca.SX]:
    """Each after those that it uses. A plain comparison with p.t is an event already, and one on
    signals that hold their values changes only on their dates."""
    signals = model.statement.signals
    clocks = stack([model.t, *(each.symbol for each in signals if each.hold == "linear")])
    decided = stack(
        [model.x, model.u, symbols_of([*model.statement.variables, *model.statement.readings])]
    )
    return [
        node
        for node in steps_in(terms)
        if ca.depends_on(node, clocks)
        and not ca.depends_on(node, decided)
        and slope_in_time(node, model.t, stack([model.x, model.u, symbols_of(signals)])) is None
    ]


@remembered
def _has_timed_steps(model: Model) -> bool:
    sources = [delay.of for _, delay in model.statement.delays]
    terms = [*sources, *(model.statement.terms if model.has_steps else ())]
    return bool(terms and timed_steps(model, stack(terms)))


def _pulses(case: Case) -> Array:
    unknown = np.full(symbols_of(case.model.statement.variables).numel(), np.nan)
    span = case.time_ranges.lower[START], case.time_ranges.upper[END]
    return pulse_times(case.model, np.append(unknown, case.p), *span)


class TimedJumps(Transform):
    @staticmethod
    def accepts(case: Case) -> bool:
        """Over a horizon that may have any length, there is no end to the jumps."""
        span = case.time_ranges.upper[END] - case.time_ranges.lower[START]
        return bool(np.isfinite(span) and (_has_timed_steps(case.model) or len(_pulses(case))))

    def apply(self) -> Case:
        case, statement = self.original, self.original.model.statement.bare()
        sources = [delay.of for _, delay in statement.delays]
        ends = np.cumsum([0, stack(statement.terms).numel(), *(each.numel() for each in sources)])
        terms = ca.cse(spelt_out(stack([*statement.terms, *sources])))
        self._steps = steps = timed_steps(case.model, terms)
        if (signal := _as_signal(case, steps)) is None:
            return case
        values = {node.element_hash(): signal.symbol[row] for row, node in enumerate(steps)}
        plain = rebuilt(terms, lambda node, _: values.get(node.element_hash()))
        first, *rest = ca.vertsplit(plain, ends.tolist())
        delayed = {
            control.name: dataclasses.replace(control, source=dataclasses.replace(delay, of=of))
            for (control, delay), of in zip(statement.delays, rest, strict=True)
        }
        return self.rewritten(
            dataclasses.replace(
                statement.with_terms(lambda _: first),
                signals=(*statement.signals, signal),
                controls=tuple(delayed.get(each.name, each) for each in statement.controls),
            )
        )

    def restore(self, found: Solution) -> Record:
        statement = self.original.model.statement
        return without_sensitivities(self.narrowed(found._record), statement, stack(self._steps))


def _as_signal(case: Case, steps: list[ca.SX]) -> Signal | None:
    """With a component for each step. None if there are too many jumps."""
    signals, t = case.model.statement.signals, case.model.t
    start, end = case.time_ranges.lower[START], case.time_ranges.upper[END]

    def on_times(expression: ca.SX) -> Callable[..., Array]:
        function = Batch([t, symbols_of(signals)], case.model.p, [expression])

        def evaluate(times: Array, left: Array | bool = False) -> Array:
            times = np.where(left, np.nextafter(times, -np.inf), times)
            lines = [each.line(times) for each in signals]
            values = [np.zeros((len(times), 0)), *(a + b * times[:, None] for a, b in lines)]
            return function(times[:, None], np.hstack(values), case.p)[0]

        return evaluate

    jumps, even = np.array([start, end]), np.linspace(start, end, _PIECES + 1)
    for node in steps:
        own = [each.times for each in signals if used(each.symbol, node).any()]
        jumps = np.unique(np.clip(np.concatenate([jumps, *own]), start, end))
        level = node.dep(1) - node.dep(0) if node.op() in COMPARISONS else node.dep(0)
        is_whole = node.op() in (ca.OP_FLOOR, ca.OP_CEIL)
        edges = np.union1d(jumps, even)
        times = np.union1d(
            probes(on_times(level), edges, is_whole), np.nextafter(edges[1:], -np.inf)
        )
        values = on_times(node)
        jumps = np.union1d(jumps, changes(values, times[:-1], times[1:], _MOST_JUMPS + 1))
        if len(jumps) > _MOST_JUMPS:
            return None
    pulses, dates = _pulses(case), case.time_ranges.lower[~case.model.events.free]
    gaps = np.abs(pulses[:, None] - np.append(jumps, dates)).min(axis=1)
    pulses = pulses[gaps > _SLIVER * (end - start)]
    times = np.append(start, np.union1d(tidied(jumps[1:-1]), pulses))
    times = times[np.diff(times, append=end) > SAME_TIME * (end - start)]
    times[0] = start
    table = on_times(stack(steps))((times + np.append(times[1:], end)) / 2, False)
    # A last component changes at each pulse and corner, so that controls may jump there too.
    table = np.column_stack([finite(table), np.searchsorted(pulses, times, side="right")])
    symbol = ca.SX.sym(_NAME, len(steps) + 1)
    return Signal(_NAME, symbol, (_NAME,) * symbol.numel(), times, table, "step")
