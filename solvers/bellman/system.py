"""A problem as a grid sees it: only the states that matter, and numbers for the parameters."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, depends, rows, stack, used
from transcribe.collocation.runge_kutta import classical_step
from transcribe.errors import listing
from transcribe.interpreter.dynamics import in_effect
from transcribe.modelling.case import Bounds, Case
from transcribe.modelling.components import labels_of, spread, symbols_of
from transcribe.modelling.operations import are_rough
from transcribe.modelling.penalties import tight
from transcribe.modelling.statement import Impulse
from transcribe.simulation.vectorised import Vectorised
from transcribe.solvers.bellman.coverage import check_covered, refusal
from transcribe.solvers.bellman.relevance import prices_of, that_matter
from transcribe.solvers.bellman.schedule import Schedule

# A fourth state would leave under twenty nodes an axis, in the memory of a laptop.
MOST_STATES = 3
# The violation, as a share of its range, of a limit that is far off or not in force.
CLEAR = -1.0
# An equality among choices holds if it is met to this.
_EQUAL = 1e-9


class Effect(NamedTuple):
    """Of a step or an impulse: the states `after` it and its `cost`; and the worst violation of the
    limits that involve a control, and of those that do not; and of the latter `before` it."""

    after: Any
    cost: Any
    mixed: Any
    violation: Any
    before: Any


class Slopes(NamedTuple):
    """The `rates`, their derivatives by the states and the controls, the running `cost` and its
    derivative by the time, and the limits' `residuals`."""

    rates: Any
    by_states: Any
    by_controls: Any
    cost: Any
    by_time: Any
    residuals: Any


class Inputs(NamedTuple):
    """The components that a step or an impulse chooses: their owners' `names`, their `labels` and
    `bounds`, and any `choices` that each is confined to."""

    names: list[str]
    labels: list[str]
    bounds: Bounds
    choices: list[Array | None]


class Jump(NamedTuple):
    """An impulse that may act from the `earliest` time to the `latest`. `effect` takes the states,
    the `sizes` and a moment, and `cost_slopes` gives its cost and that cost's rate of change."""

    name: str
    clock: str | None
    is_optional: bool
    earliest: float
    latest: float
    sizes: Inputs
    effect: Batch
    cost_slopes: Batch
    is_timed: bool


class System:
    """`kept` numbers the states that matter. Each of the others adds to the cost in proportion, by
    its `prices`, so its rate joins the running cost. One that matters only for its own bounds is
    kept if it is among the `named`, and is else `unwatched`.

    A *moment* is the time, a step's width, the signals' lines, and a weight for each limit. That is
    zero while it is not in force. `step` takes states, controls and a moment. It gives the parts of
    an `Effect`, and then how many of the fastest state's time constants the step holds.
    `noise` takes the same, and gives its size in each state; the `noisy` ones have any.
    """

    def __init__(self, case: Case, named: Collection[str], has_noise: bool = False) -> None:
        check_covered(case)
        self.case, model = case, case.model
        is_fixed = case.variables.lower == case.variables.upper
        self._known = stack([model.p, rows(model.v, np.flatnonzero(is_fixed))])
        self._numbers = np.append(case.p, case.variables.lower[is_fixed])
        self.schedule = Schedule(case)
        rates, cost, residuals = (
            self._plain(ca.substitute(each, model.u, model.tight_controls))
            for each in (model.rates, model.running_cost, model.limits.residual)
        )
        declared = model.statement.noise if has_noise else {}
        noise = stack([declared.get(x.name, ca.SX.zeros(x.size)) for x in model.states])
        noise = self._plain(ca.substitute(noise, model.u, in_effect(model, model.u)))
        residuals = ca.if_else(ca.DM(model.limits.equal), ca.fabs(residuals) - _EQUAL, residuals)
        final_cost, conditions = self._at_the_end()
        changes = [self._plain(jump) - model.x for jump in model.boundary.jumps]
        is_soft = spread(model.path_constraints, lambda each: each.is_soft, bool)
        paths = np.flatnonzero(model.limits.imposed[: len(is_soft)] & ~is_soft)

        prices = prices_of(model.x, final_cost, stack([model.x, model.s, model.t]))
        direct = [cost, rows(residuals, paths), conditions]
        direct += [self._plain(each.cost) for each in model.impulses]
        labels = labels_of(model.states)
        bounded = np.append(model.limits.lower_states, model.limits.upper_states).astype(int)
        is_bounded = np.isin(np.arange(model.nx), bounded)
        needed = used(model.x, stack(direct)) | (is_bounded & np.isin(labels, list(named)))
        matters = that_matter(model.x, needed, prices, rates, changes, noise)
        if not matters.any():
            matters = that_matter(model.x, is_bounded, prices, rates, changes, noise)
        self.kept, self.prices = np.flatnonzero(matters), np.where(matters, 0.0, prices)
        self.labels = [labels[index] for index in self.kept]
        self.unwatched = np.setdiff1d(bounded, self.kept)
        self._check_size()

        self.limits = np.append(paths, len(is_soft) + np.flatnonzero(matters[bounded]))
        self.is_mixed = depends(rows(residuals, self.limits), model.u)
        self.has_conditions = conditions.numel() > 0
        self.x, self._moment = rows(model.x, self.kept), _Moment(case, len(self.limits))
        is_decided = spread(model.controls, lambda u: u.name in model.statement.decisions, bool)
        self.decided = np.flatnonzero(is_decided)
        self.controls = _inputs(model.controls, case.controls, self.decided)
        self._build(
            rows(rates, self.kept), cost + self._priced(rates), rows(residuals, self.limits)
        )
        self._build_noise(rows(noise, self.kept))
        final_cost = self._without_others(final_cost)
        self.has_final_cost = not final_cost.is_zero()
        self.final = Batch(
            [self.x], self._moment.all, [*map(self._moment.at, (final_cost, conditions))]
        )
        self.jumps = [
            self._jump(*each) for each in enumerate(zip(model.impulses, changes, strict=True))
        ]

    def _plain(self, expression: ca.SX) -> ca.SX:
        return stack([ca.substitute(stack([expression]), self._known, ca.SX(self._numbers))])

    def _priced(self, changes: ca.SX) -> ca.SX:
        priced = np.flatnonzero(self.prices)
        return (
            ca.dot(ca.SX(self.prices[priced]), rows(changes, priced)) if len(priced) else ca.SX(0)
        )

    def _without_others(self, expression: ca.SX) -> ca.SX:
        model = self.case.model
        others = rows(model.x, np.setdiff1d(np.arange(model.nx), self.kept))
        return stack([ca.substitute(expression, others, ca.SX.zeros(others.numel()))])

    def _at_the_end(self) -> tuple[ca.SX, ca.SX]:
        """The final cost and conditions. What is read at the start has its declared value."""
        case, model = self.case, self.case.model
        hard = [each.residual for each in model.point_constraints if not each.is_soft]
        readings = [each for each in model.readings if each.when != "integral"]
        conditions = stack(hard)
        conditions = rows(conditions, np.flatnonzero(depends(conditions, symbols_of(readings))))
        values = [each.expression for each in readings]
        for number, reading in enumerate(readings):
            if reading.when == "initial":
                if np.isnan(case.initial[used(model.x, reading.expression)]).any():
                    raise refusal("p.initial of a state whose initial value is free")
                start = self.schedule.start
                given = np.concatenate([case.initial, self.schedule.signals(start), [start]])
                running = stack([model.x, model.s, model.t])
                values[number] = ca.substitute(reading.expression, running, ca.SX(given))
        cost, conditions = (
            self._plain(ca.substitute(each, symbols_of(readings), stack(values)))
            for each in (tight(model, model.objective), conditions)
        )
        return cost, conditions

    def _check_size(self) -> None:
        if not self.labels:
            raise refusal("a problem in which no state affects what is best. Use tr.solve")
        if len(self.labels) > MOST_STATES:
            raise refusal(
                f"{len(self.labels)} states that matter, as the limit is {MOST_STATES}. They are "
                f"{listing(self.labels)}"
            )

    def _build(self, rates: ca.SX, cost: ca.SX, residuals: ca.SX) -> None:
        model, moment, x = self.case.model, self._moment, self.x
        u, size = rows(model.u, self.decided), self.x.numel()
        flows = moment.at(stack([rates, cost]))
        if not model.is_defined_for_all_states:
            # A stage of a step may overshoot a bound of zero, beyond which a root is undefined.
            floors = np.where(self.case.states.lower[self.kept] == 0, 0.0, -np.inf)
            flows = ca.substitute(flows, x, stack([ca.if_else(x < floors, 0, x)]))
        residuals = moment.at(residuals)
        slopes = Slopes(
            flows[:size, 0],
            ca.vec(ca.jacobian(flows[:size, 0], x).T),
            ca.vec(ca.jacobian(flows[:size, 0], u).T),
            flows[size],
            ca.jacobian(flows[size], model.t),
            residuals,
        )
        self.slopes = Batch([x, u], moment.all, slopes)
        self.is_timed = self._is_timed(stack([flows[:size, 0], residuals]), flows[size])

        def later(expression: ca.SX, states: ca.SX, ahead: ca.SX) -> ca.SX:
            return ca.substitute(expression, stack([x, model.t]), stack([states, model.t + ahead]))

        change = classical_step(
            lambda moved, ahead: later(flows, x + moved[:size, 0], ahead), 0 * flows, moment.width
        )
        after = x + change[:size, 0]
        weights = moment.weights
        now = ca.if_else(weights > 0, weights * residuals, CLEAR)
        then = later(now, after, moment.width)
        mixed, pure = np.flatnonzero(self.is_mixed), np.flatnonzero(~self.is_mixed)
        worst = _worst(stack([rows(now, mixed), rows(then, mixed)])), _worst(rows(then, pure))
        before = _worst(rows(now, pure))
        decays = stack([ca.diag(ca.jacobian(flows[:size, 0], x))])
        stiffness = moment.width * ca.mmax(
            ca.fabs(stack([decays, later(decays, after, moment.width)]))
        )
        self.step = Vectorised(
            [x, u], moment.all, ca.cse([after, change[size], *worst, before, stiffness])
        )
        self.violation = Batch([x], moment.all, [before])

    def _build_noise(self, noise: ca.SX) -> None:
        inputs, noise = [self.x, rows(self.case.model.u, self.decided)], self._moment.at(noise)
        self.noisy = np.flatnonzero([not each.is_zero() for each in noise.elements()])
        self.is_noise_decided = bool(used(inputs[1], noise).any())
        self.noise = Vectorised(inputs, self._moment.all, [noise])
        self.is_timed |= bool(len(self.noisy)) and self._is_timed(noise, ca.SX(0))

    def _is_timed(self, terms: ca.SX, cost: ca.SX) -> bool:
        """Whether the terms change with time, or the cost has a step or kink in time, while the
        signals stay as they are."""
        slopes, t = self._moment.lines[:, 1], self.case.model.t
        terms, cost = ca.substitute([terms, cost], [slopes], [ca.SX.zeros(slopes.numel())])
        return bool(used(t, terms).any() or are_rough(t, cost).any())

    def _jump(self, number: int, declared: tuple[Impulse, ca.SX]) -> Jump:
        (impulse, change), case, model = declared, self.case, self.case.model
        is_clock = used(model.v, self._plain(impulse.time))
        clock = rows(model.v, np.flatnonzero(is_clock))
        terms = stack(
            [self.x + rows(change, self.kept), self._plain(impulse.cost) + self._priced(change)]
        )
        terms = ca.substitute(
            self._without_others(terms), clock, ca.repmat(model.t, clock.numel(), 1)
        )
        terms, chosen = self._moment.at(terms), np.flatnonzero(used(model.v, terms))
        # A size that changes nothing that matters must still be given some value.
        chosen = np.union1d(chosen, np.flatnonzero(used(model.v, change) & ~is_clock))
        inputs, (after, cost) = [self.x, rows(model.v, chosen)], (terms[:-1, 0], terms[-1])
        return Jump(
            impulse.name,
            labels_of(model.variables)[is_clock.argmax()] if is_clock.any() else None,
            impulse.optional,
            *self.schedule.windows[number],
            _inputs(model.variables, case.variables, chosen),
            Batch(inputs, self._moment.all, [after, cost, *[ca.SX(CLEAR)] * 3, ca.SX(0)]),
            Batch(inputs, self._moment.all, [cost, ca.jacobian(cost, model.t)]),
            self._is_timed(after, cost),
        )

    def moment(self, time: float, width: float, weights: Array) -> Array:
        """For a step within one segment; or for an instant, with what holds from then on."""
        segment = self.schedule.segment(time + width / 2)
        timeline = self.schedule.timeline
        weights = weights * timeline.limits_on[segment, self.limits]
        return np.concatenate([[time, width], timeline.lines[segment], weights])

    @property
    def is_endless(self) -> bool:
        return math.isinf(self.schedule.end)


class _Moment:
    def __init__(self, case: Case, limits: int) -> None:
        self._model = model = case.model
        self.width, self.lines = ca.SX.sym("width"), ca.SX.sym("lines", model.ns, 2)
        self.weights = ca.SX.sym("weights", limits)
        self.all = stack([model.t, self.width, ca.vec(self.lines), self.weights])

    def at(self, expression: ca.SX) -> ca.SX:
        """With the signals on their lines."""
        model = self._model
        return stack([ca.substitute(expression, model.s, self.lines @ ca.vertcat(1, model.t))])


def _worst(violations: ca.SX) -> ca.SX:
    return ca.mmax(stack([violations, ca.SX(CLEAR)]))


def _inputs(items: Any, bounds: Bounds, chosen: Array) -> Inputs:
    owners = [item for item in items for _ in range(item.size)]
    levels = [getattr(owners[index], "levels", None) for index in chosen]
    lower, upper, labels = bounds.lower[chosen], bounds.upper[chosen], labels_of(items)
    choices = [
        each.choices[(each.choices >= low) & (each.choices <= high)]
        if each
        else (np.array([low]) if low == high else None)
        for each, low, high in zip(levels, lower, upper, strict=True)
    ]
    names = [owners[index].name for index in chosen]
    return Inputs(names, [labels[index] for index in chosen], Bounds(lower, upper), choices)
