"""Checks that need numbers: run at each declaration, and again when parameters change."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from transcribe.arrays import Array, depends, stack
from transcribe.errors import ModelError
from transcribe.modelling.statement import Parameter, State, Statement, Unknown


def flatten(parameters: Sequence[Parameter]) -> tuple[ca.SX, Array]:
    """All parameters as one symbol, with their declared values in the same order."""
    symbol = stack([ca.vec(parameter.symbol) for parameter in parameters])
    values = [parameter.value.ravel(order="F") for parameter in parameters]
    return symbol, np.concatenate([[], *values])


def declared_values(statement: Statement, expression: ca.SX) -> Array:
    """`expression` at the declared parameter values; NaN where it depends on a variable."""
    if not expression.is_constant():
        symbols, values = flatten(statement.parameters)
        variables = stack([variable.symbol for variable in statement.variables])
        function = ca.Function("values", [symbols, variables], [expression])
        return np.where(depends(expression, variables), np.nan, function(values, 0).full().ravel())
    return np.array(ca.DM(expression).nonzeros())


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
    for index in np.flatnonzero((values < lower) | (values > upper))[:1]:
        raise ModelError(
            f"The {which} value of {labels[index]!r}, {values[index]:g}, is outside its bounds "
            f"[{lower[index]:g}, {upper[index]:g}]. Change the value or widen the bounds."
        )


def check_unknown(statement: Statement, unknown: Unknown) -> None:
    lower, upper = np.split(declared_values(statement, stack([unknown.lower, unknown.upper])), 2)
    check_bounds(unknown.labels, lower, upper)
    if isinstance(unknown, State):
        for which, pinned in (("initial", unknown.initial), ("final", unknown.final)):
            if pinned.given.any():
                values = np.where(pinned.given, declared_values(statement, pinned.value), np.nan)
                check_within(which, unknown.labels, values, lower, upper)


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


def check_declared_times(statement: Statement, times: Sequence[tuple[str, ca.SX]]) -> None:
    if statement.horizon is not None:
        column = stack([*statement.horizon, *(time for _, time in times)])
        values = declared_values(statement, column)
        check_times(["", "", *(name for name, _ in times)], values, values)
