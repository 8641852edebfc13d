"""Declare the inputs that follow from others: a control's rate, and a value from the past."""

from __future__ import annotations

import dataclasses
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import stack, used
from transcribe.errors import ModelError
from transcribe.modelling.components import symbols_of
from transcribe.modelling.consistency import declared_values
from transcribe.modelling.labels import Matcher
from transcribe.modelling.scope import CONSTANT, DECIDED, Scope
from transcribe.modelling.statement import Control, Delay, Named, Rate, Statement
from transcribe.modelling.values import as_vector, is_function, repeated


def rate_of(control: Control) -> Control:
    if control.source is not None:
        raise ModelError(f"p.rate takes controls, but {control.name!r} is no decision.")
    if control.during is not None:
        raise ModelError(f"p.rate cannot take {control.name!r}, which jumps as it has during=.")
    if control.levels is not None and control.changes_at is None:
        raise ModelError(
            f"p.rate of {control.name!r} would be infinite at each switch between its choices=. "
            "Give it changes_at=, and its rate is then each step over the time since the last date."
        )
    name = f"rate of {control.name}"
    rate = Control.free(
        name, control.size, changes_at=control.changes_at, source=Rate(control.symbol)
    )
    return dataclasses.replace(rate, labels=tuple(f"rate of {each}" for each in control.labels))


def delayed(scope: Scope, statement: Statement, expression: Any, lag: Any, history: Any) -> Control:
    what = "The expression in p.delayed"
    of = scope.column(expression, what, DECIDED | {"state", "control", "signal", "time"})
    if not scope.is_running(of):
        raise ModelError(f"{what} is {of}; expected a state, a control or an expression of them.")
    lag = scope.scalar(lag, "The lag", CONSTANT, "It takes a number or a parameter.")
    if not declared_values(statement, lag)[0] > 0:
        raise ModelError(
            f"The lag must be positive, but is {declared_values(statement, lag)[0]:g}."
        )
    item = next((each for each in statement.named if _is_same(each.symbol, of)), None)
    stem, ending = item.name if item else "a term", f" delayed by {lag}"
    taken = [each.name for each in statement.controls if each.name.startswith(stem + ending)]
    ending += f" ({len(taken) + 1})" * bool(taken)
    source = Delay(of, lag, _history(scope, statement, of, history, item))
    control = Control.free(stem + ending, of.numel(), source=source)
    stems = item.labels if item else [f"{stem}[{row}]" for row in range(of.numel())]
    return dataclasses.replace(
        control, labels=tuple(each + ending for each in (stems if of.numel() > 1 else [stem]))
    )


def _is_same(symbol: ca.SX, expression: ca.SX) -> bool:
    return symbol.shape == expression.shape and bool(ca.is_equal(symbol, expression))


def _history(
    scope: Scope, statement: Statement, of: ca.SX, history: Any, item: Named | None
) -> Any:
    what = f"The history of {item.name!r}" if item else "The history in p.delayed"
    if history is None:
        return _as_at_the_start(scope, statement, of, what)
    match = Matcher.of(statement, item)
    if is_function(history):
        return match.results(history, what)
    advice = "It takes numbers, parameters, variables and p.t, or a function of time."
    column = scope.column(match(history, what), what, DECIDED | {"time"}, advice)
    if column.numel() not in (1, of.numel()):
        raise ModelError(f"{what} has {column.numel()} components; expected {of.numel()}.")
    return repeated(column, of.numel())


def _as_at_the_start(scope: Scope, statement: Statement, of: ca.SX, what: str) -> ca.SX:
    states = [each for each in statement.states if used(each.symbol, of).any()]
    symbols, values = (
        symbols_of(states),
        stack([each.initial.value for each in states]),
    )
    constant = ca.substitute(of, symbols, values)
    if scope.is_running(constant) or not all(each.initial.given.all() for each in states):
        raise ModelError(
            f"{what} is missing. Give its value before the start as history=; only a state with an "
            "initial value has that by default."
        )
    return constant


def history_at(control: Control, delay: Delay, time: float) -> np.ndarray:
    """Of one that is a function."""
    assert not isinstance(delay.history, ca.SX)
    what = f"The history for {control.name!r} at t={time:g}"
    return as_vector(delay.history(time), control.size, what)
