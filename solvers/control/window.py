"""The programme of one window, by Radau collocation, for any time, state and parameters.

Each control is held for a *move*, from one step to the next. Unknowns and rows come in one block
for each move and a last for the whole window, so a solution is shifted by moving its blocks.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial import polynomial

from transcribe.arrays import Array, depends, gauss_rule, rows, stack
from transcribe.modelling.case import Case
from transcribe.modelling.components import placed, slices, spread, symbols_of
from transcribe.modelling.memory import only_added
from transcribe.modelling.statement import Rate
from transcribe.modelling.windows import in_force, is_open
from transcribe.solvers.control.coverage import dates_of
from transcribe.solvers.planning.windows import longest_span

NODES = np.array(ca.collocation_points(3, "radau"))
# Times are read this share of a move inside it, so that a jump at either end is left out.
_INSIDE = 1e-7
# A budget that is overspent by less than this share is just used up.
_OVERSPENT = 1e-5
_CHECKS, _CHECK_WEIGHTS = gauss_rule(4)


def _lagrange(points: Array, at: Array, order: int = 0) -> Array:
    """From values at the `points`, a row each, to the polynomial or its slope `at` others."""
    powers = np.linalg.inv(polynomial.polyvander(points, len(points) - 1))
    return polynomial.polyval(at, polynomial.polyder(powers, order))


_SLOPES = _lagrange(np.append(0, NODES), NODES, order=1)
_WEIGHTS = _lagrange(NODES, _CHECKS) @ _CHECK_WEIGHTS


class Limited(NamedTuple):
    """Unknowns or rows, with their bounds."""

    values: ca.SX
    lower: ca.SX
    upper: ca.SX

    @classmethod
    def joined(cls, parts: list[Limited]) -> Limited:
        return cls(*(stack([ca.vec(ca.SX(x[side])) for x in parts]) for side in range(3)))

    @classmethod
    def of(cls, values: ca.SX, lower: Any, upper: Any, is_on: Any = 1) -> Limited:
        """Where it is not on, it has no bounds."""
        sides, ones = [], ca.SX.ones(values.numel())
        for bound, none in ((lower, -np.inf), (upper, np.inf)):
            pairs = zip((ones * bound).elements(), (ones * is_on).elements(), strict=True)
            sides.append(stack([x if is_open(x) else ca.if_else(on, x, none) for x, on in pairs]))
        return cls(values, *sides)


class Given(NamedTuple):
    """What a step knows. `before` has the controls of the last move, or NaN; `spent` the integrals
    so far."""

    time: ca.SX
    states: ca.SX
    parameters: ca.SX
    before: ca.SX
    spent: ca.SX


class Window:
    """`held` are the controls that make a policy, and `following` those that have a value at each
    node: slacks and algebraic variables. `kinds` numbers each unknown of a move among the states
    and the controls, and `moments` has its share of the move.

    It looks `length` ahead, which the horizon may shorten to its `reach`; and it `applies` at a
    time within that horizon. The programme's `data` are `read` from what is `given`. `integrals`
    has a column for each move. `drifts` are the errors that each interval adds to the states, and
    `between` has the limits between its nodes, each beside a row of `near` at a node.
    """

    def __init__(
        self, case: Case, every: float, window: float, terminal: frozenset[str], intervals: int
    ) -> None:
        self._case, self._model, self.every = case, case.model, every
        model, statement = case.model, case.model.statement
        assert statement.horizon is not None
        self.length = window
        self.reach = reach = min(window, longest_span(case))
        self.moves, self.intervals = int(np.ceil(reach / every - _INSIDE)), intervals
        is_held = spread(model.controls, lambda u: u.name in statement.decisions, bool)
        is_rate = spread(model.controls, lambda u: isinstance(u.source, Rate), bool)
        self.held, self._following = np.flatnonzero(is_held), np.flatnonzero(~is_held & ~is_rate)
        self._summed = [each for each in model.declared_readings if each.when == "integral"]
        self.given = given = Given(
            time=ca.SX.sym("time"),
            states=ca.SX.sym("states", model.nx),
            parameters=model.p,
            before=ca.SX.sym("before", len(self.held)),
            spent=ca.SX.sym("spent", symbols_of(self._summed).numel()),
        )
        self._data = [given.states, given.parameters, given.spent]
        self._read = list(self._data)
        self._functions()
        self._unknowns, self._rows = list[Limited](), list[Limited]()
        self._drifts, self._between, self._near = list[ca.SX](), list[ca.SX](), list[ca.SX]()
        self._between_nodes = ca.SX.zeros(given.spent.numel())
        end = ca.fmin(statement.horizon[1], given.time + reach)
        # Other parameters may put the end further off than the moves were built to reach.
        is_in_reach = ca.fmin(statement.horizon[1], given.time + window) <= end + _INSIDE * every
        self.applies = is_in_reach * (statement.horizon[0] <= given.time) * (given.time < end)
        states, before, integrals = given.states, self._datum(_known(given.before)), []
        for move in range(self.moves):
            start = given.time + move * every
            length = ca.fmin(ca.fmax(end - start, 0), every)
            states, before, last, own = self._move(move, start, length, states, before)
            integrals.append(own)
        self.integrals, self.block = ca.hcat(integrals), self._block_sizes()
        has_arrived = statement.horizon[1] <= end + _INSIDE * every
        self.cost, self.checked_cost = self._ending(states, last, end, has_arrived, terminal)
        self.unknowns, self.rows = Limited.joined(self._unknowns), Limited.joined(self._rows)
        self.data, self.read = stack(self._data), stack(self._read)
        self.drifts = ca.hcat(self._drifts)
        self.between, self.near = stack(self._between), stack(self._near)
        node = np.append(np.arange(model.nx), model.nx + self._following)
        self.kinds = np.append(model.nx + self.held, np.tile(node, intervals * len(NODES)))
        shares = (np.arange(intervals)[:, None] + NODES).ravel() / intervals
        self.moments = np.append(np.full(len(self.held), 0.5), shares.repeat(len(node)))

    def _block_sizes(self) -> tuple[int, int]:
        """The unknowns and the rows of one move."""
        counts = (sum(x.values.numel() for x in each) for each in (self._unknowns, self._rows))
        return next(counts) // self.moves, next(counts) // self.moves

    def _functions(self) -> None:
        model, statement = self._model, self._model.statement
        inputs = [model.x, model.u, stack([model.t, symbols_of(statement.signals)]), model.p]
        rates = stack([statement.rates[each.name] for each in model.states])
        path = stack([each.residual for each in model.path_constraints])
        integrands = stack([each.expression for each in self._summed])
        damping = ca.fabs(ca.diag(ca.jacobian(rates, model.x)))
        self._running = ca.Function("running", inputs, [rates, integrands, path, damping])
        self._finals = [each for each in model.declared_readings if each.when == "final"]
        self._final = ca.Function("final", inputs, [stack([x.expression for x in self._finals])])
        self._is_equal = model.limits.equal[: path.numel()]
        free, held = rows(model.u, self._following), rows(model.u, self.held)
        # A limit on the states alone holds at a move's start already, as the last one's end.
        rates_of = symbols_of(rate for _, rate in statement.paced)
        self._opens = np.flatnonzero(depends(path, stack([held, rates_of])) & ~depends(path, free))
        is_confined = spread(model.path_constraints, lambda each: each.during is not None, bool)
        self._runs = np.flatnonzero(depends(path, stack([model.x, free, inputs[2]])) | is_confined)
        self._on_states = ~depends(path, model.u)
        self._checked = np.setdiff1d(self._runs, np.flatnonzero(depends(path, free)))
        self._tables = [_table(x.times, x.values, x.hold == "step") for x in statement.signals]

    def _datum(self, value: ca.SX) -> ca.SX:
        """A symbol for something that is worked out once a step, and not at each iteration."""
        self._data.append(ca.SX.sym("datum", value.numel()))
        self._read.append(value)
        return self._data[-1]

    def _clock(self, time: ca.SX) -> ca.SX:
        return self._datum(stack([time, *(table(time) for table in self._tables)]))

    def _is_on(self, items: Any, time: ca.SX) -> ca.SX:
        return ca.substitute(in_force(self._model.t, items), self._model.t, time)

    def _move(
        self, move: int, start: ca.SX, length: ca.SX, states: ca.SX, before: ca.SX
    ) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
        """The states at its end, its held controls, all controls at its end, and its integrals.
        Beyond the horizon it has no length, and keeps the controls of the last."""
        model, every, held = self._model, self.every, self.held.tolist()
        is_live, lower, upper = length > _INSIDE * every, *model.limits.declared_bounds["controls"]
        is_on, was_on = (self._is_on(model.controls, start + x * every) for x in (0.5, -0.5))
        has_before = ca.SX.ones(len(held)) if move else _is_known(self.given.before)
        is_tied = has_before * (1 - is_live * self._may_change(start))
        is_tied *= ca.if_else(is_live, (is_on * was_on)[held], 1)
        own = ca.SX.sym("u", len(held))
        lower, upper = (ca.if_else(is_on, each, 0)[held] for each in (lower, upper))
        self._unknowns.append(Limited.of(own, lower, upper, 1 - is_tied))
        self._rows.append(Limited.of(own - before, 0, 0, is_tied))
        controls, places = ca.SX.zeros(model.nu), slices(model.controls)
        controls[held] = own
        steps = ca.SX.zeros(model.nu)
        steps[held] = (has_before if move else self._datum(has_before)) * (own - before)
        for control, rate in model.statement.paced:
            controls[places[rate.name]] = steps[places[control.name]] / every

        margin, width = _INSIDE * every, length / self.intervals
        integrals = ca.SX.zeros(self.given.spent.numel())
        path = self._running(states, controls, self._clock(start + margin), model.p)[2]
        self._limit(path, self._opens, start + margin, is_live)
        for interval in range(self.intervals):
            first = start + interval * width
            states, controls, added = self._interval(first, width, states, controls, is_live)
            integrals += added
        return states, own, controls, integrals

    def _may_change(self, time: ca.SX) -> ca.SX:
        """For each held control."""
        parts = []
        for control in self._model.controls:
            if control.name not in self._model.statement.decisions:
                continue
            may = ca.SX(1)
            if control.changes_at is not None:
                dates = dates_of(self._case, control.name)
                early = np.min(dates, initial=0) - self.every
                count = _table(np.append(early, dates), np.arange(len(dates) + 1.0)[:, None], True)
                may = count(time + self.every / 2) > count(time - self.every / 2)
            parts.append(ca.repmat(may, control.size))
        return stack(parts)

    def _interval(
        self, start: ca.SX, width: ca.SX, first: ca.SX, controls: ca.SX, is_live: ca.SX
    ) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The states and controls at its end, and its integrals."""
        model, following = self._model, self._following.tolist()
        bounds, margin = model.limits.declared_bounds, _INSIDE * self.every
        is_slack = spread(model.controls, lambda u: u.name in model.statement.slacks)[following]
        states, inputs, step = [first], list[ca.SX](), self._datum(width)
        rates, integrands = list[ca.SX](), list[ca.SX]()
        for node in NODES:
            time, x, own = start + node * width - margin, ca.SX.sym("x", model.nx), ca.SX(controls)
            self._unknowns.append(Limited.of(x, bounds["states"][0], bounds["states"][1], is_live))
            if following:
                own[following] = free = ca.SX.sym("z", len(following))
                is_idle = ca.DM(is_slack) * (
                    1 - is_live * self._is_on(model.controls, time)[following]
                )
                ends = (ca.if_else(is_idle, 0, each[following]) for each in bounds["controls"])
                self._unknowns.append(Limited.of(free, *ends))
            slope, integrand, path, _ = self._running(x, own, self._clock(time), model.p)
            self._limit(path, self._runs, time, is_live)
            states, inputs = [*states, x], [*inputs, own]
            rates, integrands = [*rates, slope], [*integrands, integrand]
        values = ca.hcat(states)
        self._rows.append(Limited.of(ca.vec(values @ _SLOPES - step * ca.hcat(rates)), 0, 0))

        drift = first - x
        between = values @ _lagrange(np.append(0, NODES), _CHECKS)
        controls_between = ca.hcat(inputs) @ _lagrange(NODES, _CHECKS)
        for k, (check, weight) in enumerate(zip(_CHECKS, _CHECK_WEIGHTS, strict=True)):
            point = between[:, k], controls_between[:, k], self._clock(start + check * width)
            slope, integrand, limits, damping = self._running(*point, model.p)
            self._between_nodes += step * weight * integrand
            drift += step * weight * slope
            is_on = self._datum(
                is_live * self._is_on(model.path_constraints, start + check * width)
            )
            self._between.append(rows(ca.if_else(is_on, limits, 0), self._checked))
            self._near.append(rows(path, self._checked))
            self._between += [
                bounds["states"][0] - between[:, k],
                between[:, k] - bounds["states"][1],
            ]
            self._near += [x, x]
        # A stiff state forgets an error before it can add up.
        self._drifts.append(drift / (1 + step * damping))
        return x, own, step * (ca.hcat(integrands) @ _WEIGHTS)

    def _limit(self, path: ca.SX, chosen: Array, time: ca.SX, is_live: ca.SX) -> None:
        """An algebraic variable needs its equation even where no time passes."""
        model = self._model
        is_defining = ca.DM(1.0 * np.isin(np.arange(path.numel()), model.equations))
        # A limit on the states holds from the very instant at which its window opens.
        opening = self._is_on(model.path_constraints, time + 2 * _INSIDE * self.every)
        is_on = ca.fmax(
            self._is_on(model.path_constraints, time), ca.DM(1.0 * self._on_states) * opening
        )
        is_on *= ca.fmax(is_live, is_defining)
        lower = ca.DM(np.where(self._is_equal, 0, -np.inf)[chosen])
        self._rows += [Limited.of(rows(path, chosen), lower, 0, rows(is_on, chosen))][: len(chosen)]

    def _ending(
        self,
        states: ca.SX,
        controls: ca.SX,
        end: ca.SX,
        has_arrived: ca.SX,
        terminal: frozenset[str],
    ) -> list[ca.SX]:
        """The cost, and the same with the integrals taken between the nodes. Its final terms apply
        at the window's end. Final limits wait for the horizon's, unless they are `terminal`."""
        model, statement, given = self._model, self._model.statement, self.given
        finals = self._final(states, controls, self._clock(end - _INSIDE * self.every), model.p)
        symbols, ahead = symbols_of([*self._summed, *self._finals]), ca.sum2(self.integrals)
        whole = stack([given.spent + ahead, finals])
        for variable in statement.variables:
            self._unknowns.append(Limited.of(variable.symbol, variable.lower, variable.upper))
        for state, part in placed(model.states):
            own, is_due = np.flatnonzero(state.final.given), state.name in terminal or has_arrived
            miss = rows(states[part] - state.final.value, own)
            self._rows += [Limited.of(miss, 0, 0, ca.SX(is_due))][: len(own)]
        for each in model.point_constraints:
            is_later = any(x.when == "final" for x in model.scope.readings(each.residual))
            is_due = not is_later or each.name in terminal or has_arrived
            residual = ca.substitute(each.residual, symbols, whole)
            lower = np.where(each.equal, 0, -np.inf)
            upper = (
                0
                if is_later or each.is_soft or each.equal.any()
                else self._overspent(each.residual)
            )
            self._rows.append(Limited.of(residual, ca.DM(lower), upper, ca.SX(is_due)))
        counts = [[each not in only_added(model)] * each.symbol.numel() for each in self._summed]
        past = ca.DM(np.concatenate([[], *counts])) * given.spent if counts else given.spent
        return [
            ca.substitute(statement.minimised, symbols, stack([past + each, finals]))
            for each in (ahead, self._between_nodes)
        ]

    def _overspent(self, budget: ca.SX) -> ca.SX:
        """What rounding has left over it, which no control could take back."""
        spent = self.given.spent
        excess = ca.substitute(budget, symbols_of(self._summed), spent)
        size = ca.fabs(ca.jacobian(excess, spent)) @ ca.fabs(spent)
        return stack([ca.if_else(excess < _OVERSPENT * size, ca.fmax(excess, 0), 0)])


def _is_known(values: ca.SX) -> ca.SX:
    return ca.fabs(values) < np.inf


def _known(values: ca.SX) -> ca.SX:
    return ca.if_else(_is_known(values), values, 0)


def _table(times: Array, values: Array, is_stepped: bool) -> Any:
    """A function of time that keeps its end values, and whose work does not grow with its
    length."""
    if len(times) == 1:
        return lambda _: ca.SX(ca.DM(values[0]))
    places = np.arange(len(times), dtype=float)
    place = ca.interpolant("place", "linear", [times], places)
    value = ca.interpolant("value", "linear", [places], values.ravel())

    def table(time: ca.SX) -> ca.SX:
        # The last time itself must not be rounded down to the one before it.
        at = ca.if_else(time >= times[-1], places[-1], place(ca.fmax(time, times[0])))
        return value(ca.floor(at) if is_stepped else at)

    return table
