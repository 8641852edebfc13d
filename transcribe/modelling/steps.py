"""Discrete time: its declaration, the times of its steps, and what it cannot be combined with.

A state's entry in `Statement.rates` is its change over a step, divided by the step's length. So a
rewrite that copies or adds rates works unchanged, and a rate of zero still means standing still.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import Array
from transcribe.errors import ModelError, listing
from transcribe.modelling.consistency import declared_values
from transcribe.modelling.scope import CONSTANT, Scope
from transcribe.modelling.statement import Signal, Statement, Step

# More steps than this are taken for a mistake in the units.
MOST_STEPS = 1_000_000
# A time is on a step if it is within this share of the largest time, which is only rounding.
_ROUNDING = 1e-12
# A number is taken to mean a fraction, as 0.1 means 1/10, if the denominator is at most this.
_LARGEST_DENOMINATOR = 10**6


def refusal(what: str, advice: str) -> ModelError:
    return ModelError(f"p.step cannot be combined with {what}. {advice}")


def with_step(scope: Scope, statement: Statement, every: Any, after: dict[str, ca.SX]) -> Statement:
    length = scope.scalar(every, "every= of p.step", CONSTANT, "It takes a number or a parameter.")
    _check_length(declared_values(statement, length)[0])
    if not after:
        raise ModelError("p.step needs a state's next value, as in p.step(x=2 * x).")
    step = statement.step or Step(length, {})
    if not ca.is_equal(step.every, length, 8):
        raise ModelError(
            f"p.step has every={length} here, but had every={step.every} before. All states step "
            "together, so give each call the same."
        )
    for name in after.keys() & step.after.keys():
        raise ModelError(f"State {name!r} already has a next value; p.step takes exactly one.")
    states = {each.name: each.symbol for each in statement.states}
    rates = {name: (each - states[name]) / length for name, each in after.items()}
    statement = dataclasses.replace(
        statement, rates=statement.rates | rates, step=Step(step.every, step.after | after)
    )
    _check_language(statement)
    return statement


def check_steps(statement: Statement) -> None:
    """Of a whole problem in discrete time."""
    _check_language(statement)
    if missing := [each.name for each in statement.states if each.name not in statement.rates]:
        raise ModelError(
            f"No next value is given for {listing(missing)}. Every state needs one: "
            f"p.step({missing[0]}=...)."
        )


def _check_language(statement: Statement) -> None:
    kinds = {each.kind for each in statement.controls}
    for is_used, what, advice in (
        (statement.drifts, "p.dynamics", "Give every state a next value, or every state a rate."),
        (statement.flows, "p.flow", "Take what moves from one next value, and add it to another."),
        (statement.noise, "p.noise", "For what is uncertain, give tr.solve scenarios=."),
        (
            statement.impulses,
            "p.impulse",
            "Put the jump into the next value, as with casadi.if_else(p.t == 14, ...).",
        ),
        ("rate" in kinds, "p.rate", "A control's change is u - p.delayed(u, every, history=...)."),
        ("algebraic" in kinds, "p.algebraic", "Make it a control, which its equation then binds."),
    ):
        if is_used:
            raise refusal(what, advice)


def _check_length(every: float) -> None:
    if not 0 < every < np.inf:
        raise ModelError(f"every= of p.step must be positive and finite, but is {every:g}.")


def step_count(length: float, every: float, what: str, largest_time: float = 0.0) -> int:
    """How many steps make up `length`, which must be a whole number of them."""
    count = round(length / every)
    if count < 1 or abs(count * every - length) > _ROUNDING * max(length, largest_time):
        fewer = max(length // every, 1)
        raise ModelError(
            f"{what} is {length:.12g} long, which is {length / every:.12g} steps of p.step's "
            f"every={every:.12g}; expected a whole number. Make it {fewer * every:.12g} or "
            f"{(fewer + 1) * every:.12g} long."
        )
    return count


def step_times(start: float, end: float, every: float) -> Array:
    """From the start to the end, each as a user would write it: three steps of 0.1 are at 0.3, and
    not at 0.30000000000000004. So comparisons with p.t come out as they read."""
    _check_length(every)
    if end == np.inf:
        raise refusal("a horizon without end", "Give it one, and lengthen that until it is ample.")
    if (count := (end - start) / every) > MOST_STEPS:
        raise ModelError(f"p.step makes {count:,.0f} steps; the limit is {MOST_STEPS:,}.")
    numbers = np.arange(step_count(end - start, every, "The horizon", max(-start, end)) + 1.0)
    first, step = (Fraction(x).limit_denominator(_LARGEST_DENOMINATOR) for x in (start, every))
    if not np.allclose([float(first), float(step)], [start, every], _ROUNDING / 100, 0):
        return np.linspace(start, end, len(numbers))
    numerators = first.numerator * step.denominator + numbers * step.numerator * first.denominator
    return numerators / (first.denominator * step.denominator)


def snapped(steps: Array, times: Any) -> Array:
    """With each time that misses one of the sorted `steps` only by rounding moved onto it."""
    nearest = steps[((steps[:-1] + steps[1:]) / 2).searchsorted(times)]
    return np.where(np.abs(times - nearest) <= _rounding(steps), nearest, times)


def last_steps(steps: Array, times: Array, left: Array | bool) -> Array:
    """The step whose values hold at each time."""
    times = snapped(steps, times)
    after = np.where(left, steps.searchsorted(times), steps.searchsorted(times, "right"))
    return steps[np.maximum(after - 1, 0)]


def on_a_step(steps: Array, time: float, what: str) -> float:
    """`time` without its rounding. Within the horizon, it must be that of a step."""
    time = float(snapped(steps, time))
    if steps[0] < time < steps[-1] and steps[after := steps.searchsorted(time)] != time:
        raise ModelError(
            f"{what} is at t={time:.12g}, between two steps of p.step. Move it to "
            f"t={steps[after - 1]:.12g} or t={steps[after]:.12g}."
        )
    return time


def covering(steps: Array, start: float, end: float) -> Array:
    """Those from `start` to the first that is not before `end`."""
    first, last = steps.searchsorted(snapped(steps, np.array([start, end])))
    return steps[first : last + 1]


def just_after(steps: Array) -> Array:
    """When to read what may change at each step, but for rounding."""
    return steps + _rounding(steps)


def signals_at(signals: Sequence[Signal], steps: Array) -> Array:
    """A row for each step."""
    columns, late = [np.zeros((len(steps), 0))], just_after(steps)
    for signal in signals:
        if signal.times[0] > late[0]:
            raise ModelError(
                f"Signal {signal.name!r} starts at t={signal.times[0]:g}, after the horizon does "
                f"at t={steps[0]:g}. Give it a value from the start."
            )
        intercepts, slopes = signal.line(late)
        columns.append(intercepts + slopes * steps[:, None])
    return np.hstack(columns)


def in_force(steps: Array, opens: Array, closes: Array, on_states: Array) -> Array:
    """For each step and each row of a limit. One `on_states` alone also holds at the step where its
    window closes, and at the last; there the others have no control to bind."""
    times = steps[:, None]
    is_before = np.where(on_states, times <= closes, times < np.minimum(closes, steps[-1]))
    return (opens <= times) & is_before


def _rounding(steps: Array) -> float:
    return _ROUNDING * max(-steps[0], steps[-1])
