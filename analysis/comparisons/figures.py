"""The numbers that are read off each solution, and how far apart two must be to differ."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from transcribe.arrays import Array, finite, stack
from transcribe.errors import ModelError, unknown_name
from transcribe.modelling.model import Model
from transcribe.modelling.scope import TIMELESS
from transcribe.modelling.values import as_labels, is_function
from transcribe.results.solution import Solution

# An expression, the name of an output, "cost" for the objective, or a function of the solution.
Quantity: TypeAlias = str | ca.SX | Callable[[Solution], float]

OBJECTIVE = "cost"
# A row with one of these statuses is shown, but never ranked.
UNSOUND = ("failed", "inaccurate")
# A figure may be wrong by this many times the relative error that its solution states.
ERRORS = 10
# Or by this many, if that is the standard error of random runs.
_STANDARD_ERRORS = 2
# The relative error of a figure that is otherwise exact.
ROUNDING = 1e-13
_ADVICE = "That varies in time: put it inside p.integral(...), p.final(...) or p.at(...)."


class Figure(NamedTuple):
    """One number of a solution. `read` gives it, and the size that its error is relative to."""

    name: str
    read: Callable[[Solution], Any]


class Values(NamedTuple):
    """Some figures of a solution, the margins within which each cannot be told from another, and
    the reason if any is missing."""

    values: Array
    margins: Array
    reason: str = ""


def values_of(wanted: Sequence[Figure], solution: Solution | None) -> Values:
    found, reason = np.full((len(wanted), 2), np.nan), ""
    if solution is None:
        return Values(*found.T)
    for row, figure in zip(found, wanted, strict=True):
        try:
            row[:] = figure.read(solution)
        except ModelError as fault:
            reason = reason or str(fault)
        if not np.isfinite(row[0]):
            reason = reason or f"{figure.name!r} is {row[0]}."
    values, sizes = found.T
    error = solution.error * (_STANDARD_ERRORS if solution.status == "sampled" else ERRORS)
    return Values(values, finite(error * sizes + ROUNDING * abs(values)), reason)


def figures(model: Model | None, given: Any, name: str) -> list[Figure]:
    """One for each component. Without a `model`, the solutions alone can say what is wrong."""
    if is_function(given):
        return [Figure(name, lambda solution: _one_number(given(solution), name))]
    if model is None:
        return [Figure(name, lambda solution: _one_number(_look_up(solution, given), name))]
    statement = model.statement
    taken = [each.name for each in (*statement.outputs, *statement.variables)]
    if isinstance(given, str) and given == OBJECTIVE and given not in taken:
        if statement.objective is None:
            raise ModelError(
                f"The problem has no objective, so {OBJECTIVE!r} means nothing. Give an output's "
                "name or an expression, such as p.final(R)."
            )
        return [Figure(name, lambda solution: _one_number(solution.cost, name))]
    column, labels = expression_of(model, given, name)
    reads = list(map(_with_size, column.elements()))
    if isinstance(given, str) and len(reads) == 1:
        reads = [functools.partial(_or_by_name, reads[0], given)]
    return list(map(Figure, labels, reads))


def title_of(model: Model, given: Any, otherwise: str) -> str:
    """A name as it is, and an output's expression by that output's name."""
    for output in model.statement.outputs if isinstance(given, ca.SX) else ():
        if output.symbol.shape == given.shape and ca.is_equal(output.symbol, given):
            return output.name
    return given if isinstance(given, str) else otherwise


def one_figure(model: Model | None, given: Any, argument: str) -> Figure:
    found = figures(model, given, given if isinstance(given, str) else argument)
    if len(found) != 1:
        raise ModelError(
            f"{argument} has {len(found)} components; expected one. casadi.sum1 adds a vector up."
        )
    return found[0]


def expression_of(model: Model, given: Any, name: str) -> tuple[ca.SX, tuple[str, ...]]:
    """A column that does not vary in time, from an expression or a name; and its labels."""
    statement, labels = model.statement, None
    if isinstance(given, str):
        items = (*statement.outputs, *statement.variables, *statement.states, *statement.controls)
        owner = next((x for x in items if given == x.name or given in x.labels), None)
        if owner is None:
            known = (each.name for each in (*statement.outputs, *statement.variables))
            raise unknown_name("output or variable", given, known)
        if given == owner.name and owner.size > 1:
            given, labels = owner.symbol, tuple(name + x[len(given) :] for x in owner.labels)
        else:
            given = owner.symbol[0 if owner.size == 1 else owner.labels.index(given)]
    column = model.scope.column(given, repr(name), TIMELESS, _ADVICE)
    return column, labels or as_labels(name, None, column.numel())


def merged(values: Array, margins: Array) -> Array:
    """Values that are within their margins of a smaller one take its place, and so tie."""
    found, lowest = values.copy(), None
    for each in np.argsort(values, kind="stable"):
        if lowest is None or values[each] - values[lowest] > margins[each] + margins[lowest]:
            lowest = each
        found[each] = values[lowest]
    return found


def _with_size(expression: ca.SX) -> Callable[[Solution], Any]:
    """A difference, such as infections averted, is only as accurate as its larger terms."""
    symbols = stack(ca.symvar(expression))
    terms = ca.gradient(expression, symbols) * symbols if symbols.numel() else ca.SX(0)
    both = stack([expression, ca.sum1(ca.fabs(terms))])
    return lambda solution: solution(both)


def _or_by_name(read: Callable[[Solution], Any], name: str, solution: Solution) -> Any:
    """A solution that is loaded, or is another problem's, has only the output's value."""
    try:
        return read(solution)
    except ModelError:
        return _one_number(solution(name), name)


def _look_up(solution: Solution, given: Any) -> Any:
    is_objective = isinstance(given, str) and given == OBJECTIVE
    if is_objective and given not in solution._record.constants:
        return solution.cost
    return solution(given)


def _one_number(value: Any, name: str) -> tuple[float, float]:
    if np.size(value) != 1 or np.asarray(value).dtype.kind not in "biuf":
        got = repr(value) if np.size(value) == 1 else f"{np.size(value)} values"
        raise ModelError(f"{name!r} gave {got} for a solution; expected one number.")
    number = float(np.asarray(value).item())
    return number, abs(number)
