"""Checks that need numbers: run at each declaration, and again when parameters change."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, depends, stack
from transcribe.errors import ModelError
from transcribe.modelling.components import symbols_of
from transcribe.modelling.statement import Impulse, Parameter, Statement, Unknown

# A solution may pass a bound by this share at the default tolerance, and must serve as a start.
_OVERSHOOT = 1e-5


def flatten(parameters: Sequence[Parameter]) -> tuple[ca.SX, Array]:
    """All parameters as one symbol, with their declared values in the same order."""
    symbol = stack(
        [
            parameter.symbol if parameter.value.ndim < 2 else ca.vec(parameter.symbol)
            for parameter in parameters
        ]
    )
    values = [parameter.value.ravel(order="F") for parameter in parameters]
    return symbol, np.concatenate([[], *values])


def declared_values(statement: Statement, expression: ca.SX) -> Array:
    """`expression` at the declared parameter values; NaN where it depends on a variable."""
    if not expression.is_constant():
        symbols, values = flatten(statement.parameters)
        variables = symbols_of(statement.variables)
        (found,) = Batch([variables], symbols, [expression]).once(
            np.zeros(variables.numel()), values
        )
        return np.where(depends(expression, variables), np.nan, found)
    return np.array([float(each) for each in expression.elements()])


def check_bounds(labels: Sequence[str], lower: Array, upper: Array) -> None:
    faulty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    for index in np.flatnonzero(faulty)[:1]:
        raise ModelError(
            f"The bounds of {labels[index]!r} are crossed: lower {lower[index]:g}, upper "
            f"{upper[index]:g}. Expected bounds=(lower, upper) with lower <= upper."
        )


def check_within(
    which: str, labels: Sequence[str], values: Array, lower: Array, upper: Array
) -> None:
    """NaN in `values` marks the components that have none."""
    rounding = _OVERSHOOT * np.abs(values)
    for index in np.flatnonzero((values + rounding < lower) | (values - rounding > upper))[:1]:
        raise ModelError(
            f"The {which} value of {labels[index]!r}, {values[index]:g}, is outside its bounds "
            f"[{lower[index]:g}, {upper[index]:g}]. Change the value or widen the bounds."
        )


def check_unknown(statement: Statement, unknown: Unknown) -> None:
    ends = {end: pinned for end in ("initial", "final") if (pinned := getattr(unknown, end, None))}
    columns = [unknown.lower, unknown.upper, *(each.value for each in ends.values())]
    lower, upper, *values = (declared_values(statement, column) for column in columns)
    check_bounds(unknown.labels, lower, upper)
    for (which, pinned), value in zip(ends.items(), values, strict=True):
        check_within(which, unknown.labels, np.where(pinned.given, value, np.nan), lower, upper)


def check_times(names: Sequence[str], earliest: Array, latest: Array) -> None:
    """Each time's range, start and end first; NaN is a range that is not known."""
    start, end = earliest[0], latest[1]
    if end <= start:
        raise ModelError(
            f"The horizon ends at {end:g} but starts at {start:g}; it must end later. "
            "The order is p.horizon(end, start=0)."
        )
    slack = 1e-12 * np.nan_to_num(end - start, posinf=0.0)
    for index in np.flatnonzero((latest < start - slack) | (earliest > end + slack))[:1]:
        low, high = earliest[index], latest[index]
        when = f"t={low:g}" if low == high else f"a time in [{low:g}, {high:g}]"
        span = f"[{start:g}, {end:g}]".replace("nan", "free")
        raise ModelError(
            f"{names[index]} is at {when}, outside the horizon {span}. "
            "Move it or lengthen the horizon."
        )


def until(statement: Statement, impulse: Impulse, end: ca.SX) -> Impulse:
    """One that may lapse, and is after a fixed `end`, moves there and does nothing. It acts if
    other parameters bring it within the horizon."""
    if not impulse.may_lapse:
        return impulse
    time, last = declared_values(statement, stack([impulse.time, end]))
    if not time > last:
        return impulse
    states = {each.name: each.symbol for each in statement.states}
    jump = {k: ca.if_else(impulse.time <= end, x, states[k]) for k, x in impulse.jump.items()}
    return dataclasses.replace(impulse, time=ca.fmin(impulse.time, end), jump=jump)


def check_declared_times(statement: Statement, times: Sequence[tuple[str, ca.SX]]) -> None:
    if statement.horizon is not None:
        column = stack([*statement.horizon, *(time for _, time in times)])
        values = declared_values(statement, column)
        check_times(["", "", *(name for name, _ in times)], values, values)
