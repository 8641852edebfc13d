"""Take copies across a cell of time, each by steps of its own.

Where few events are due, they happen one at a time, exactly, as in Gillespie's method. Otherwise a
step is the weak trapezoidal one of Anderson and Koyama, "Weak error analysis of numerical methods
for stochastic models of population processes", which has order two for flows and diffusion alike.
A noise-free step is Runge and Kutta's classical one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from transcribe.arrays import TINY, Array
from transcribe.modelling.laws import MOST_TIERS
from transcribe.stochastic.draws import never_negative, poisson, uniforms
from transcribe.stochastic.lengths import SHORTEST, SHORTEST_AT_A_THRESHOLD, Lengths
from transcribe.stochastic.process import End, Process, Start

Fault = Literal["negative", "undefined", "sliding", "stiff", "unsettled"]

# With fewer events than this in a step, taking them one by one is as quick.
_FEW_EVENTS = 4.0
# Where rates change between events, these are proposed this many times too often, and thinned.
_THINNING = 1.25
# A rate is negative beyond this share of all the rates, which is more than a solver's overshoot.
_NEGATIVE = 1e-5
# Or, if there are none, beyond this many events in the cell.
_NO_EVENTS = 1e-6
# A peak within a step is drawn if the worst so far is within this many standard deviations. It is
# higher than that once in a hundred million steps.
_WITHIN_REACH = 3.0
# A normal kick cannot reach a barrier that is this many standard deviations away.
_CLEAR_OF_A_BARRIER = 8.5
# A step of under this share of the cell has stalled.
_STALLED = 1e-6
# A copy is given up after this many stalls in one cell.
_MOST_STALLS = 60
# A random run that has stalled this often in a cell is sliding, and then steps across thresholds.
_STALLS_TO_SLIDE = 10
# A cell's steps are numbered within this range, for their random numbers.
_STEPS_A_CELL = 2**28


class Cell(NamedTuple):
    number: int
    start: float
    end: float
    shared: Array


class Layout(NamedTuple):
    """The rows of a table of copies. `worst` and `sizes` are those of the limits so far."""

    x: slice
    integrals: slice
    worst: slice
    sizes: slice
    own: slice
    t: slice
    stalls: slice
    steps: slice

    @classmethod
    def of(cls, process: Process) -> Layout:
        integrals = sum(each.symbol.numel() for each in process.integrals)
        limits, own = process.limits.running[0].numel(), process.changes.stop
        ends = np.cumsum([0, process.model.nx, integrals, limits, limits, own, 1, 1, 1]).tolist()
        return cls(*map(slice, ends, ends[1:]))


class Copies:
    """Views of the rows of a `table`, which has a column for each copy. `numbers` says which they
    are, and `keys` are their random streams."""

    def __init__(self, layout: Layout, table: Array, numbers: Array, keys: Array) -> None:
        self.layout, self.table, self.numbers, self.keys = layout, table, numbers, keys
        self.x, self.integrals, self.worst, self.sizes, self.own = (table[x] for x in layout[:5])
        self.t, self.stalls, self.steps = (table[x.start] for x in layout[5:])

    def __len__(self) -> int:
        return len(self.numbers)

    def among(self, chosen: Array) -> Copies:
        table = self.table.take(chosen, axis=1)
        return Copies(self.layout, table, self.numbers[chosen], self.keys[chosen])

    def values(self, function: Any, shared: Array, *more: Array) -> Any:
        return function.by_columns(self.x, self.t[None], self.own, *more, shared)


# Told of each step before it is taken: the copies, their sides, the states and times that it
# leads to, and which of them leap.
Observer = Callable[[Copies, Cell, Array, Array, Array, Array], None]


class Stepper:
    """`fail` is told of the copies that cannot go on, and why."""

    def __init__(
        self, process: Process, fail: Callable[[Copies, Fault], None], observe: Observer | None
    ) -> None:
        self._process, self._fail, self._observe = process, fail, observe
        self._flows, self._noisy = len(process.sources), process.noisy
        self._stage = self._flows + len(self._noisy)
        # Two stages, an event's time and kind, and each limit's peak.
        self._slots = 2 * self._stage + 2 + len(process.wandering)
        self._barriers = [
            (row, place, barrier, side)
            for row, place in enumerate(self._noisy.tolist())
            for barrier, side in zip(process.barriers[:, place].tolist(), (1, -1), strict=True)
            if np.isfinite(barrier)
        ]
        laws = process.ruling.laws if process.ruling else None
        self._hysteresis = np.flatnonzero(~laws.held) if laws else np.zeros(0, int)

    def across(self, copies: Copies, cell: Cell) -> Array:
        """They are changed in place. It says which of them have arrived."""
        copies.t[:], copies.stalls[:] = cell.start, 0
        moving, places, number = copies, np.arange(len(copies)), cell.number * _STEPS_A_CELL
        while len(moving):
            self._step(moving, cell, number * self._slots)
            number, is_running = number + 1, moving.t < cell.end
            if not is_running.all():
                if moving is not copies:
                    stopped = np.flatnonzero(~is_running)
                    copies.table[:, places[stopped]] = moving.table.take(stopped, axis=1)
                running = np.flatnonzero(is_running)
                moving, places = moving.among(running), places[running]
        return copies.t == cell.end

    def watch(self, copies: Copies, now: Start | End) -> None:
        np.maximum(copies.worst, now.residuals, out=copies.worst)
        np.fmax(copies.sizes, now.sizes, out=copies.sizes)

    def settle(self, copies: Copies, cell: Cell) -> None:
        """Each law with hysteresis takes the value that then keeps itself."""
        memory, chosen = copies.own[self._process.memory], self._hysteresis
        for _ in range(MOST_TIERS if len(chosen) else 0):
            new = copies.values(self._process.recall, cell.shared)[0][chosen]
            if not (has_changed := np.any(np.abs(new - memory[chosen]) > 0, axis=0)).any():
                return
            memory[chosen] = new
        if len(chosen):
            self._give_up(copies, has_changed, "unsettled")

    def _give_up(self, copies: Copies, is_lost: Array, fault: Fault) -> None:
        """A time that is NaN marks them."""
        if is_lost.any():
            self._fail(copies.among(np.flatnonzero(is_lost & (copies.t == copies.t))), fault)
            copies.t[is_lost] = np.nan

    def _step(self, copies: Copies, cell: Cell, slot: int) -> None:
        process = self._process
        self.settle(copies, cell)
        now = copies.values(process.start, cell.shared)
        self.watch(copies, now)
        lengths, left = Lengths(*now.lengths), cell.end - copies.t
        span = cell.end - cell.start
        is_sliding = copies.stalls > _STALLS_TO_SLIDE
        crossing = np.fmax(lengths.crossing, is_sliding * (SHORTEST_AT_A_THRESHOLD * span))
        width = _even(left, lengths.leap, np.fmin(lengths.leap_until, crossing))
        leaps, is_due = np.ones(len(copies), dtype=bool), np.zeros(len(copies), dtype=bool)
        total = bound = now.rates.sum(axis=0)
        if self._flows and not (leaps := ~(total * width < _FEW_EVENTS)).all():
            still = _even(left, lengths.still, np.fmin(lengths.still_until, crossing))
            if not process.is_steady:
                ahead = self._velocities(copies, cell, now, copies.x + still * now.drifts, still)
                bound = _THINNING * np.maximum(total, ahead.rates.sum(axis=0))
            wait = -np.log(uniforms(copies.keys, slot + 2 * self._stage, 1)[0]) / bound
            is_due, width = ~leaps & (wait < still), np.where(leaps, width, np.fmin(wait, still))
        self._check(copies, span, now, total, crossing if process.form.is_random else width)
        if not process.form.is_random:
            after = self._classical(copies, cell, now, width)
        elif process.is_steady and not leaps.all():
            after = self._steady(copies, cell, now, width, leaps, slot)
        else:
            after = self._trapezoidal(copies, cell, now, width, leaps, slot)
        if (is_lost := ~np.isfinite(after.sum(axis=0) + total + width)).any():
            is_stiff = (lengths.wanted < SHORTEST * span) & (copies.stalls > _STALLS_TO_SLIDE)
            self._give_up(copies, is_lost & is_stiff, "stiff")
            self._give_up(copies, is_lost, "undefined")
        later = np.where(width == left, cell.end, copies.t + width) + 0 * copies.t
        if self._observe:
            self._observe(copies, cell, now.sides, after, later, leaps)
        copies.x[:], copies.t[:] = after, later
        copies.steps += 1
        if is_due.any():
            rates = now.rates
            if not process.is_steady:
                rates = copies.values(process.middle, cell.shared, now.sides).rates
            level = bound * uniforms(copies.keys, slot + 2 * self._stage + 1, 1)[0]
            chosen = np.where(is_due, (rates.cumsum(axis=0) < level).sum(axis=0), -1)
            copies.x[:] = self._moved(copies.x, 1.0 * (np.arange(self._flows)[:, None] == chosen))

    def _check(self, copies: Copies, span: float, now: Start, total: Array, width: Array) -> None:
        if now.lowest.min() < 0:
            allowed = _NEGATIVE * total + _NO_EVENTS / span
            self._give_up(copies, now.lowest[0] < -allowed, "negative")
        is_stiff = Lengths(*now.lengths).wanted < SHORTEST * span
        copies.stalls += is_stiff | (width < _STALLED * span)
        if copies.stalls.max() > _MOST_STALLS:
            self._give_up(copies, (copies.stalls > _MOST_STALLS) & is_stiff, "stiff")
            self._give_up(copies, copies.stalls > _MOST_STALLS, "sliding")

    def _velocities(self, copies: Copies, cell: Cell, now: Start, x: Array, ahead: Array) -> Any:
        point = x, (copies.t + ahead)[None], copies.own
        return self._process.middle.by_columns(*point, now.sides, cell.shared)

    def _at_the_end(
        self, copies: Copies, cell: Cell, now: Start, x: Array, width: Array, moved: Array
    ) -> End:
        point = x, (copies.t + width)[None], copies.own
        end = self._process.end.by_columns(*point, now.sides, moved, width[None], cell.shared)
        self.watch(copies, end)
        return end

    def _classical(self, copies: Copies, cell: Cell, now: Start, width: Array) -> Array:
        stages: list[Any] = [now]
        for share in (0.5, 0.5, 1.0):
            x = copies.x + share * width * stages[-1].drifts
            stages.append(self._velocities(copies, cell, now, x, share * width))
        weighted = list(zip((1 / 6, 1 / 3, 1 / 3, 1 / 6), stages, strict=True))
        after = copies.x + width * sum(weight * each.drifts for weight, each in weighted)
        copies.integrals += width * sum(weight * each.integrands for weight, each in weighted)
        end = self._at_the_end(copies, cell, now, after, width, now.rates)
        if (turns := (now.slopes > 0) & (end.slopes < 0)).any():
            # On the cubic through both ends, where its slope is about zero.
            first, last, rise = (
                width * now.slopes,
                width * end.slopes,
                end.residuals - now.residuals,
            )
            share = first / (first - last)
            bend = (1 - share) * (first - rise) - share * (last - rise)
            peaks = now.residuals + share * (rise + (1 - share) * bend)
            np.fmax(copies.worst, peaks, out=copies.worst, where=turns)
        return after

    def _steady(
        self, copies: Copies, cell: Cell, now: Start, width: Array, leaps: Array, slot: int
    ) -> Array:
        """Those that wait for an event stand still."""
        copies.integrals += now.integrands * np.where(leaps, 0.0, width)
        after = copies.x.copy()
        if len(chosen := np.flatnonzero(leaps)):
            own, first = copies.among(chosen), Start(*(each.take(chosen, axis=1) for each in now))
            after[:, chosen] = self._trapezoidal(own, cell, first, width[chosen], True, slot)
            changed = slice(copies.layout.integrals.start, copies.layout.sizes.stop)
            copies.table[changed, chosen] = own.table[changed]
        return after

    def _trapezoidal(
        self, copies: Copies, cell: Cell, now: Start, width: Array, leaps: Any, slot: int
    ) -> Array:
        """Half a step as things are at the start; and half as they then promise to be."""
        half, shares = width / 2, uniforms(copies.keys, slot, 2 * self._stage)
        first = half * leaps * now.rates, half * now.drifts, half * now.noise**2
        x, early = self._stage_from(copies.x, first, shares[: self._stage])
        middle = self._velocities(copies, cell, now, x, half)
        second = width * leaps * middle.rates, width * middle.drifts, width * middle.noise**2
        rest = [one - other for one, other in zip(second, first, strict=True)]
        for _, place, barrier, _ in self._barriers:
            # What has died out must not be revived by a correction to its earlier drift.
            np.copyto(rest[1][place], half * middle.drifts[place], where=x[place] == barrier)
        x, late = self._stage_from(x, rest, shares[self._stage :])
        end = self._at_the_end(copies, cell, now, x, width, early + late)
        copies.integrals += half * (now.integrands + end.integrands)
        for number, row in enumerate(self._process.wandering.tolist()):
            self._peak(copies, row, now, end, slot + 2 * self._stage + 2 + number)
        return x

    def _stage_from(
        self, x: Array, expected: Sequence[Array], shares: Array
    ) -> tuple[Array, Array]:
        """The new states, and how many each flow moved."""
        means, drifts, variances = expected
        moved = poisson(means, shares[: self._flows]).reshape(means.shape)
        after = (self._moved(x, moved) if self._flows else x) + drifts
        if len(noisy := self._noisy):
            spreads, shares = np.sqrt(np.maximum(variances, 0)), shares[self._flows :]
            kicked = after[noisy] + spreads * ndtri(shares)
            for row, place, barrier, side in self._barriers:
                before, room = side * (x[place] - barrier), side * (after[place] - barrier)
                # Only a drift from the barrier itself takes a state across it.
                is_inside = (before > 0) | (before == 0) & (room >= 0)
                near = np.flatnonzero(
                    is_inside
                    & (room < _CLEAR_OF_A_BARRIER * spreads[row] + TINY)
                    & (room <= np.ptp(self._process.barriers[:, place]) / 2)
                )
                own = shares[row, near] if side > 0 else 1 - shares[row, near]
                kicked[row, near] = barrier + side * never_negative(
                    room[near], spreads[row, near], own
                )
                np.copyto(
                    kicked[row], barrier, where=is_inside & (side * (kicked[row] - barrier) < 0)
                )
            after[noisy] = kicked
        return after, moved

    def _moved(self, x: Array, counts: Array) -> Array:
        """Where more would leave a state than it has, each flow in turn takes what there is."""
        process = self._process
        after = x + process.moves @ counts
        if after.min() < 0 and len(
            short := np.flatnonzero((after[process.has_flows] < 0).any(axis=0))
        ):
            own = x[:, short]
            for flow, source in enumerate(process.sources):
                there = np.inf if source is None else np.maximum(own[source], 0)
                own += process.moves[:, flow, None] * np.minimum(counts[flow, short], there)
            after[:, short] = own
        return after

    def _peak(self, copies: Copies, row: int, now: Start, end: End, slot: int) -> None:
        """A limit may be passed between the ends of a step, as a Brownian bridge would pass it."""
        first, last, variance = now.residuals[row], end.residuals[row], end.variances[row]
        higher = np.maximum(first, last)
        gap = copies.worst[row] - higher
        if len(near := np.flatnonzero(gap * gap < _WITHIN_REACH**2 * variance)):
            apart, unit = np.abs(last - first)[near], end.units[row, near]
            luck = np.log(uniforms(copies.keys[near], slot, 1)[0])
            above = (np.sqrt(apart**2 - 2 * variance[near] * luck) - apart) / 2
            # A count rises by whole individuals.
            above = np.where(unit > 0, unit * np.floor(above / unit), above)
            copies.worst[row, near] = np.maximum(copies.worst[row, near], higher[near] + above)


def _even(left: Array, longest: Array, until: Array) -> Array:
    """Even steps are better than long ones and a sliver."""
    return np.fmin(left / np.fmax(np.ceil(left / longest), 1), until)
