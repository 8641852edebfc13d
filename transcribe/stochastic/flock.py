"""Take many copies from the start of the horizon to its end, by the interpreter's rules."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, stack
from transcribe.ensemble.schedule import resampled
from transcribe.errors import ModelError, SolveError
from transcribe.interpreter.policy import Policy
from transcribe.modelling.case import Case
from transcribe.modelling.components import labels_of
from transcribe.modelling.laws import JUST_AFTER
from transcribe.modelling.statement import Reading
from transcribe.simulation.integrator import just_inside
from transcribe.stochastic.cells import SAME, cells_of
from transcribe.stochastic.draws import uniforms
from transcribe.stochastic.feeds import Delays, Feedbacks, Schedules, feed
from transcribe.stochastic.process import Process
from transcribe.stochastic.steps import Cell, Copies, Fault, Layout, Observer, Stepper

# A count is whole if it misses by less than this share, as a share of a population does by
# rounding.
_WHOLE = 1e-9
# The random numbers that round after impulses start here, beyond those of any step.
_FOR_IMPULSES = 2**63


class Results(NamedTuple):
    """A row for each copy. The `costs` are minimised ones, and NaN for a copy with one of the
    `faults`. `worst` and `sizes` are those of the limits' rows. `ends` has the first and the last
    states, `impulses` the time of each that happened, and `constants` what a feedback left."""

    costs: Array
    worst: Array
    sizes: Array
    outputs: Array
    ends: Array
    impulses: Array
    constants: Array
    steps: Array
    faults: Array


class Flock:
    """`constants` has a row of the variables and the parameters for each copy. They must all give
    the times that the `case` and the `policy` have. They are left at the time `until`."""

    def __init__(
        self,
        case: Case,
        policy: Policy,
        process: Process,
        constants: Array,
        keys: Array,
        schedules: Schedules | None = None,
        observe: Observer | None = None,
        until: float = np.inf,
    ) -> None:
        self._case, self._policy, self._process = case, policy, process
        self._constants, self._schedules, count = constants, schedules, len(constants)
        self._readings = self._reading_times()
        times = [list(self._readings.values()), schedules.times if schedules else []]
        edges = cells_of(case, policy, process, np.concatenate(times))
        self._rounding = 2 * SAME * np.ptp(edges)
        self.edges = edges[edges <= until + self._rounding]
        if self.edges[-1] < edges[-1]:
            # What is still to be read is read where the run is left.
            self._readings = {x: min(time, self.edges[-1]) for x, time in self._readings.items()}
        self.table = resampled(policy.controls, self.edges)
        self._stepper = Stepper(process, self._fail, observe)
        self._faults = np.full(count, None, dtype=object)
        self._costs = np.zeros(count)
        self._impulses = np.full((count, len(case.model.impulses)), np.nan)
        self._found = {
            each: np.full((each.symbol.numel(), count), np.nan) for each in self._readings
        }
        self._delays = Delays(case, process, self.edges, count) if len(case.lags) else None
        self._feedbacks = policy.law and Feedbacks(
            case, policy, process, count, self._act, self._lose
        )
        self._dates = policy.ruling.laws.dates(case, policy.variables) if policy.ruling else []
        acting = {each.name for each in policy.law.actions} if policy.law else set()
        dates = case.event_times(policy.variables)[case.model.events.impulses]
        self._due = {
            number: time
            for number, (each, time) in enumerate(zip(case.model.impulses, dates, strict=True))
            if each.name not in policy.skipped | acting
        }
        layout = Layout.of(process)
        self._copies = Copies(layout, np.zeros((layout.steps.stop, count)), np.arange(count), keys)

    def results(self) -> Results:
        process, copies, cells = self._process, self._copies, self._cells()
        self._cell = cells[0]
        self._begin(copies)
        ends = np.stack([copies.x.T, np.full(copies.x.T.shape, np.nan)], axis=1)
        for cell in cells:
            self._cell = cell
            copies = self._at_a_stop(copies, cell, cell.start)
            if self._delays:
                self._delays.note(copies, cell, 0)
            if not (has_arrived := self._stepper.across(copies, cell)).all():
                copies = copies.among(np.flatnonzero(has_arrived))
            if self._delays:
                self._delays.note(copies, cell, 1)
        copies = self._at_a_stop(copies, cell, cell.end)
        self._stepper.watch(copies, copies.values(process.start, cell.shared))
        sizes = np.cumsum([each.symbol.numel() for each in process.integrals])
        found = {each: values[:, copies.numbers] for each, values in self._found.items()}
        found |= dict(zip(process.integrals, np.split(copies.integrals, sizes[:-1]), strict=False))
        readings = np.vstack([np.zeros((0, len(copies))), *(found[x] for x in process.readings)])
        cost, residuals, sizes, outputs = copies.values(process.totals, cell.shared, readings)

        def of_all(*parts: Array) -> Array:
            values = np.full((len(self._costs), sum(map(len, parts))), np.nan)
            values[copies.numbers] = np.vstack(parts).T
            return values

        costs, worst = self._costs + of_all(cost)[:, 0], of_all(copies.worst, residuals)
        for copy in np.flatnonzero(~np.isfinite(costs) & ~self._faults.astype(bool)):
            message = f"The objective is {costs[copy]} under this policy."
            self._faults[copy], costs[copy] = SolveError(message, reason="undefined"), np.nan
        ends[:, 1], constants = of_all(copies.x), self._constants.copy()
        constants[copies.numbers[:, None], list(process.form.varied)] = copies.own[
            process.constants
        ].T
        sizes = of_all(copies.sizes, sizes)
        return Results(
            costs,
            np.where(np.isnan(worst), np.inf, worst),
            np.where(np.isfinite(sizes), sizes, 0.0),
            of_all(outputs),
            ends,
            self._impulses,
            constants,
            of_all(copies.steps[None])[:, 0],
            self._faults,
        )

    def _reading_times(self) -> dict[Reading, float]:
        model = self._case.model
        assert model.statement.horizon is not None
        ends = dict(zip(("initial", "final"), model.statement.horizon, strict=True))
        taken = list(self._process.read)
        column = stack([ca.SX(ends.get(each.when, each.time)) for each in taken])
        (times,) = Batch([model.v], model.p, [column]).once(self._policy.variables, self._case.p)
        return dict(zip(taken, times.tolist(), strict=True))

    def _cells(self) -> list[Cell]:
        edges, form = self.edges, self._process.form
        middles, signals = (edges[:-1] + edges[1:]) / 2, self._case.model.statement.signals
        lines = [each.line(middles) for each in signals]
        powers = np.zeros((len(middles), form.terms, self._case.model.nu))
        powers[:, : self.table.coefficients.shape[1]] = self.table.powers()[:, : form.terms]
        shared = np.column_stack(
            [
                np.tile(self._constants[0, self._process.common], (len(middles), 1)),
                edges[:-1],
                np.diff(edges),
                *(each[part] for part in (0, 1) for each in lines),
                powers.reshape(len(middles), -1),
            ]
        )
        spans = itertools.pairwise(edges.tolist())
        return [Cell(number, *span, shared[number]) for number, span in enumerate(spans)]

    def _begin(self, copies: Copies) -> None:
        process, case, policy = self._process, self._case, self._policy
        copies.own[process.constants] = self._constants[:, process.form.varied].T
        copies.worst[:], copies.t[:] = -np.inf, self._cell.start
        declared, copies.own[process.memory] = copies.values(
            process.first_values, self._cell.shared
        )
        is_declared = case.initial_values(policy.variables) == policy.initial
        copies.x[:] = np.where(is_declared[:, None], declared, policy.initial[:, None])
        counts = copies.x[process.is_count]
        whole, labels = np.round(counts), np.array(labels_of(case.model.states))[process.is_count]
        for row, copy in np.argwhere(~(np.abs(counts - whole) <= _WHOLE * whole)):
            error = ModelError(
                f"{str(labels[row])!r} starts at {counts[row, copy]:g}, but a random run moves "
                "whole individuals along a flow. Give the states as counts, and not as shares; "
                "casadi.floor makes a count of an expression."
            )
            self._lose(copies, copy, error)
        copies.x[process.is_count] = whole

    def _at_a_stop(self, copies: Copies, cell: Cell, time: float) -> Copies:
        """Impulses act, laws are read, and readings are taken. The copies that are left."""
        process, late, is_last = self._process, time + self._rounding, time == cell.end
        copies.t[:] = np.where(np.isnan(copies.t), np.nan, time)
        before = copies.x.copy()
        for number in [number for number, date in self._due.items() if date <= late]:
            self._act(number, copies, np.arange(len(copies)), cell)
            del self._due[number]
        if self._feedbacks:
            self._feedbacks.decide(copies, cell, time)
        if is_last:
            copies.t += just_inside(cell.start, cell.end)[1] - time
        else:
            self._take_inputs(copies, cell, late)
        for reading in [
            x for x, date in self._readings.items() if abs(date - time) <= self._rounding
        ]:
            point = copies.x if reading.side == "right" else before, copies.t[None], copies.own
            (values,) = process.read[reading].by_columns(*point, cell.shared)
            self._found[reading][:, copies.numbers] = values
        is_lost = np.isnan(copies.t)
        return copies.among(np.flatnonzero(~is_lost)) if is_lost.any() else copies

    def _take_inputs(self, copies: Copies, cell: Cell, late: float) -> None:
        process = self._process
        if self._delays:
            self._delays.fill(copies, cell)
        if (schedules := self._schedules) is not None:
            first = schedules.at(cell.start, False, copies.numbers)
            last = schedules.at(cell.end, True, copies.numbers)
            feed(process, copies, schedules.places, first, last)
        if due := [row for row, dates in enumerate(self._dates) if len(dates) and dates[0] <= late]:
            point = copies.x, (copies.t + JUST_AFTER * np.ptp(self.edges))[None], copies.own
            copies.own[process.memory][due] = process.recall.by_columns(*point, cell.shared)[0][due]
            self._dates = [each[each > late] for each in self._dates]
        self._stepper.settle(copies, cell)

    def _act(self, number: int, copies: Copies, chosen: Array, cell: Cell) -> None:
        process, own = self._process, copies.among(chosen)
        after, cost = own.values(process.jumps[number], cell.shared)
        if process.is_count.any():
            # Rounding the running totals at random keeps each mean, and the sum if that is whole.
            totals = after[process.is_count].cumsum(axis=0)
            totals = np.floor(totals + uniforms(own.keys, _FOR_IMPULSES + number, 1))
            after[process.is_count] = np.diff(totals, axis=0, prepend=0.0)
            name = self._case.model.impulses[number].name
            for copy in chosen[(after[process.is_count] < 0).any(axis=0)]:
                self._lose(copies, copy, ModelError(f"Impulse {name!r} makes a count negative."))
        copies.x[:, chosen], self._impulses[own.numbers, number] = after, own.t
        self._costs[own.numbers] += cost[0]

    def _lose(self, copies: Copies, copy: int, error: Exception) -> None:
        number = copies.numbers[copy]
        self._faults[number], copies.t[copy] = self._faults[number] or error, np.nan

    def _fail(self, copies: Copies, fault: Fault) -> None:
        rates = copies.values(self._process.declared_rates, self._cell.shared)[0]
        for copy, time in enumerate(copies.t.tolist()):
            self._lose(copies, copy, self._explained(fault, time, rates[:, copy]))

    def _explained(self, fault: Fault, time: float, rates: Array) -> Exception:
        if fault == "unsettled":
            assert self._policy.ruling is not None
            return self._policy.ruling.laws.unsettled(time)
        if fault == "negative":
            flows, worst = self._case.model.statement.flows, int(np.nanargmin(rates))
            source, target = [
                x for each in flows for x in zip(each.sources, each.targets, strict=True)
            ][worst]
            return ModelError(
                f"At t={time:.4g} the flow from {source!r} to {target!r} has the negative rate "
                f"{rates[worst]:.4g}. Check the policy; or declare a flow each way, with "
                "casadi.fmax."
            )
        cause = {
            "undefined": "the model is NaN or infinite, or a state blows up",
            "sliding": "it is sliding along a threshold, as each side drives it to the other",
            "stiff": "the equations are too stiff for explicit steps",
        }[fault]
        reason = "sliding" if fault == "sliding" else "undefined"
        return SolveError(f"The run failed: at t={time:.4g} {cause}.", reason=reason)  # type: ignore[arg-type]
