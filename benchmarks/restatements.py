"""Ways of writing a problem again that must not change its optimal cost.

Each takes the statement and a solution of it, which only tells how large things get, and returns
another statement, or None where it does not apply.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

import transcribe as tr
from transcribe.arrays import Array, rows, stack
from transcribe.modelling.model import Model
from transcribe.modelling.statement import (
    Constraint,
    Control,
    Delay,
    Pinned,
    Reading,
    State,
    Statement,
    Unknown,
)

Restatement = Callable[[Statement, tr.Solution], Statement | None]

# A horizon shorter than this, counted from 2020, has too few digits left for the tolerance.
_SHORTEST_FROM_2020 = 1e-3
# Far below every tolerance, yet enough to change all roundings, as another machine does.
JITTER = 1e-12


def as_problem(statement: Statement) -> tr.Problem:
    """The restatements change only the rates, so any next values are made from those."""
    if (step := statement.step) is not None:
        after = {x.name: x.symbol + step.every * statement.rates[x.name] for x in statement.states}
        statement = replace(statement, step=replace(step, after=after))
    problem = tr.Problem()
    problem.__setstate__(statement)
    return problem


def jitter_factors(seed: int) -> list[float]:
    """One for the rates and one for the objective. All rates share theirs, so that what the
    dynamics conserve stays conserved."""
    return (1 + JITTER * np.random.default_rng(seed).uniform(-1, 1, 2)).tolist()


def jittered(old: Statement, seed: int) -> Statement:
    on_rates, on_objective = jitter_factors(seed)
    rates = {name: on_rates * rate for name, rate in old.rates.items()}
    return replace(old, rates=rates, objective=on_objective * ca.SX(old.objective))


def other_clock(
    old: Statement, solved: tr.Solution, unit: float, origin: float
) -> Statement | None:
    """Time, and every variable that is a time, becomes origin + unit·t."""
    if origin and np.ptp(solved.t) < _SHORTEST_FROM_2020:
        return None

    def moved(time: Any) -> Any:
        return None if time is None else origin + unit * time

    def confined(item: Any) -> Any:
        return replace(item, during=item.during and tuple(map(moved, item.during)))

    def later(item: Any) -> Any:
        guess = item.guess
        return (
            replace(item, guess=lambda t: guess((t - origin) / unit)) if callable(guess) else item
        )

    dates = Model(old).events.times
    times = [each for each in old.variables if ca.depends_on(dates, each.symbol)]
    ends = [each for each in old.parameters if np.isinf(each.value).any()]
    symbols = stack([old.t, *(each.symbol for each in (*times, *ends))])
    rates = stack([rate.symbol for _, rate in old.paced])
    new = old.substituted(stack([symbols, rates]), stack([(symbols - origin) / unit, rates * unit]))

    def control(item: Control, before: Control) -> Control:
        source, levels = item.source, item.levels
        return replace(
            confined(later(item)),
            symbol=before.symbol,
            changes_at=moved(item.changes_at),
            source=replace(source, lag=unit * source.lag) if isinstance(source, Delay) else source,
            levels=levels and replace(levels, dwell=unit * levels.dwell),
        )

    return replace(
        new,
        t=old.t,
        horizon=tuple(map(moved, new.horizon or ())),
        signals=tuple(replace(each, times=moved(each.times)) for each in new.signals),
        states=tuple(map(later, new.states)),
        controls=tuple(map(control, new.controls, old.controls)),
        parameters=old.parameters,
        constraints=tuple(map(confined, new.constraints)),
        variables=tuple(
            replace(v, lower=moved(own.lower), upper=moved(own.upper), guess=moved(v.guess))
            if v in times
            else v
            for v, own in zip(old.variables, new.variables, strict=True)
        ),
        rates={name: rate / unit for name, rate in new.rates.items()},
        step=new.step and replace(new.step, every=unit * new.step.every),
        impulses=tuple(replace(each, time=moved(each.time)) for each in new.impulses),
        readings=[
            replace(each, expression=each.expression / unit)
            if each.when == "integral"
            else replace(each, time=moved(each.time))
            for each in new.readings
        ],
    )


def other_units(old: Statement, _: tr.Solution, factor: float | None) -> Statement:
    """Every state and control times `factor`, or else each by its own from 1e-6 to 1e9."""
    generator = np.random.default_rng(zlib.crc32(old.name.encode()))
    items = (*old.states, *old.controls)
    factors = {
        each.name: np.full(each.size, factor or 10 ** generator.uniform(-6, 9, each.size))
        for each in items
    }
    factors |= {rate.name: factors[control.name] for control, rate in old.paced}
    symbols = stack([each.symbol for each in items])
    originals = symbols / np.concatenate(list(factors.values()))
    new = old.map_expressions(lambda each: ca.substitute(each, symbols, originals))

    def converted(item: Any) -> Any:
        by, guess = factors[item.name], item.guess
        if guess is not None:
            item = replace(item, guess=(lambda t: by * guess(t)) if callable(guess) else by * guess)
        for which in ("initial", "final"):
            if end := getattr(item, which, None):
                item = replace(item, **{which: Pinned(end.value * by, end.given)})
        if levels := getattr(item, "levels", None):
            item = replace(item, levels=replace(levels, choices=levels.choices * by[0]))
        if isinstance(delay := getattr(item, "source", None), Delay):
            of = by * ca.substitute(delay.of, symbols, originals)
            item = replace(item, source=replace(delay, of=of, history=delay.history * by))
        return replace(item, lower=item.lower * by, upper=item.upper * by)

    def by_state(values: dict[str, ca.SX]) -> dict[str, ca.SX]:
        return {name: value * factors[name] for name, value in values.items()}

    return replace(
        new,
        states=tuple(map(converted, old.states)),
        controls=tuple(map(converted, old.controls)),
        rates=by_state(new.rates),
        impulses=tuple(replace(each, jump=by_state(each.jump)) for each in new.impulses),
    )


def far_bounds(old: Statement, solved: tr.Solution, distance: float) -> Statement:
    """±distance wherever there is no bound, or ten times the solution's size if that is more."""

    def bounded(item: Any) -> Any:
        far = ca.DM(np.maximum(distance, 10 * _size(solved, item)))
        lower = ca.if_else(ca.DM(_is_finite(item.lower) * 1.0), item.lower, -far)
        upper = ca.if_else(ca.DM(_is_finite(item.upper) * 1.0), item.upper, far)
        return replace(item, lower=stack([lower]), upper=stack([upper]))

    return _with_unknowns(old, bounded)


def bounds_as_constraints(old: Statement, _: tr.Solution) -> Statement | None:
    constraints = _bound_constraints(
        tuple(filter(_has_own_bounds, (*old.states, *old.controls, *old.variables)))
    )

    def unbounded(item: Any) -> Any:
        infinite = ca.SX(ca.DM.inf(item.size))
        return replace(item, lower=-infinite, upper=infinite)

    return _adding(_with_unknowns(old, unbounded), *constraints) if constraints else None


def duplicate_constraints(old: Statement, _: tr.Solution) -> Statement:
    """Every constraint, bound on a control and final value, once more."""
    again = [replace(each, name=f"{each.name} again") for each in old.constraints]
    readings = list(old.readings)
    for state in old.states:
        if len(given := np.flatnonzero(state.final.given)):
            miss = rows(_final(readings, state.symbol) - state.final.value, given)
            again.append(Constraint(f"final {state.name}", miss, np.ones(len(given), dtype=bool)))
    return _adding(replace(old, readings=readings), *again, *_bound_constraints(old.controls))


def inactive_constraint(old: Statement, solved: tr.Solution) -> Statement | None:
    """Each control times the first state, as in u·S <= M, with ten times the room it needs."""
    first = old.states[0]
    constraints = [
        _at_most(
            f"ample {control.name}",
            control.symbol * first.symbol[0],
            10 * _size(solved, first)[0] * _size(solved, control).max() or 1.0,
        )
        for control in old.controls
        if _size(solved, control).any()
    ]
    return _adding(old, *constraints) if constraints else None


def conservation_law(old: Statement, _: tr.Solution, equal: bool) -> Statement:
    """One more state takes what the others lose, as R does in an SIR model."""

    def total(values: Any) -> ca.SX:
        return ca.sum1(stack(list(values)))

    rest, held = ca.SX.sym("rest"), total(each.symbol for each in old.states)
    impulses = []
    for impulse in old.impulses:
        after = total(impulse.jump.get(each.name, each.symbol) for each in old.states)
        impulses.append(replace(impulse, jump=impulse.jump | {"rest": rest + held - after}))
    new = _with_state(replace(old, impulses=tuple(impulses)), rest, -total(old.rates.values()))
    excess = held + rest - total(each.initial.value for each in old.states)
    return _adding(new, Constraint("conservation", excess, np.array([equal])))


def integrals_as_states(old: Statement, _: tr.Solution) -> Statement | None:
    new, readings = old, []
    for number, reading in enumerate(old.readings):
        if reading.when == "integral":
            total = ca.SX.sym(f"total{number}")
            new = _with_state(new, total, reading.expression)
            reading = Reading(reading.symbol, total, "final", side="right")
        readings.append(reading)
    return None if new is old else replace(new, readings=readings)


def longer_horizon(old: Statement, _: tr.Solution) -> Statement:
    assert old.horizon is not None
    start, end = old.horizon
    return replace(old, horizon=(start, start + 3 * (end - start)))


def no_guess(old: Statement, _: tr.Solution) -> Statement | None:
    if all(each.guess is None for each in (*old.states, *old.controls, *old.variables)):
        return None
    return _with_unknowns(old, lambda item: replace(item, guess=None))


RESTATEMENTS: dict[str, Restatement] = {
    "as stated": lambda statement, _: statement,
    "time in seconds": partial(other_clock, unit=86400, origin=0),
    "time from 2020": partial(other_clock, unit=1, origin=2020),
    "units 1e-6": partial(other_units, factor=1e-6),
    "units 1e9": partial(other_units, factor=1e9),
    "mixed units": partial(other_units, factor=None),
    "bounds at 1e3": partial(far_bounds, distance=1e3),
    "bounds at 1e9": partial(far_bounds, distance=1e9),
    "bounds as constraints": bounds_as_constraints,
    "duplicate constraints": duplicate_constraints,
    "inactive constraint": inactive_constraint,
    "conservation ==": partial(conservation_law, equal=True),
    "conservation <=": partial(conservation_law, equal=False),
    "integrals as states": integrals_as_states,
    "longer horizon": longer_horizon,
    "no guess": no_guess,
}


def _size(solved: tr.Solution, item: Unknown) -> Array:
    return np.nan_to_num(np.abs(np.reshape(solved[item.name], (-1, item.size)))).max(axis=0)


def _is_finite(bound: ca.SX) -> Array:
    return np.array([not each.is_constant() or each.is_regular() for each in bound.elements()])


def _at_most(name: str, smaller: Any, larger: Any) -> Constraint:
    residual = stack([smaller - larger])
    return Constraint(name, residual, np.zeros(residual.numel(), dtype=bool))


def _bound_constraints(items: tuple[Unknown, ...]) -> list[Constraint]:
    return [
        _at_most(f"{side} {item.name}", rows(excess, np.flatnonzero(_is_finite(bound))), 0)
        for item in items
        for side, bound, excess in (
            ("least", item.lower, item.lower - item.symbol),
            ("most", item.upper, item.symbol - item.upper),
        )
        if _is_finite(bound).any()
    ]


def _final(readings: list[Reading], expression: ca.SX) -> ca.SX:
    symbol = ca.SX.sym(f"final#{len(readings)}", expression.numel())
    readings.append(Reading(symbol, expression, "final", side="right"))
    return symbol


def _adding(old: Statement, *constraints: Constraint) -> Statement:
    return replace(old, constraints=(*old.constraints, *constraints))


def _has_own_bounds(item: Any) -> bool:
    """Levels set their control's, and rates and delayed values take none."""
    return not isinstance(item, Control) or not (item.levels or item.kind in ("rate", "delayed"))


def _with_unknowns(old: Statement, change: Callable[[Any], Any]) -> Statement:
    def changed(item: Any) -> Any:
        return change(item) if _has_own_bounds(item) else item

    states, controls, variables = (
        tuple(map(changed, items)) for items in (old.states, old.controls, old.variables)
    )
    return replace(old, states=states, controls=controls, variables=variables)


def _with_state(old: Statement, symbol: ca.SX, rate: ca.SX) -> Statement:
    name, zero, infinite = symbol.name(), ca.SX(0), ca.SX(np.inf)
    ends = Pinned(zero, np.array([True])), Pinned(zero, np.array([False]))
    state = State(name, symbol, (name,), -infinite, infinite, None, None, *ends)
    return replace(old, states=(*old.states, state), rates=old.rates | {name: rate})
