"""Read the arguments of declarations."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import casadi as ca
import numpy as np

from transcribe import memory
from transcribe.arrays import Array, stack
from transcribe.data.dates import as_times
from transcribe.errors import ModelError, listing, unknown_name
from transcribe.modelling import inheritance, layouts, values
from transcribe.modelling.consistency import declared_values
from transcribe.modelling.grids import Grid, by_columns, flat, matrix_shape
from transcribe.modelling.labels import Matcher, beside, for_new
from transcribe.modelling.lookup import search
from transcribe.modelling.scope import CONSTANT, DECIDED, Scope
from transcribe.modelling.statement import (
    Constraint,
    Levels,
    Output,
    Parameter,
    Pinned,
    Signal,
    Statement,
    Window,
)

TIME_ADVICE = "A time is a number, or an expression of parameters and variables."


def unknown(
    scope: Scope,
    statement: Statement,
    name: str,
    bounds: Any,
    size: Any,
    guess: Any,
    scale: Any,
    labels: Any,
    ends: Mapping[str, Any],
) -> dict[str, Any]:
    """The fields of a state, control or variable, all of one size."""
    sides = pair(bounds, f"bounds of {name!r}")
    declared = [beside(labels, each) for each in (*ends.values(), *sides, guess, scale)]
    # A guess does not tell the shape, since two rows of it are a start and an end.
    grid = layouts.of_unknown(statement, name, labels, declared[:-2], size)
    match, what = for_new(statement, name, grid or labels, declared), f"A value for {name!r}"
    if grid:
        labels, size = grid.words, None
    *firsts, lower, upper, guess, scale = (match(each, what) for each in declared)
    guess = match.results(guess, what) if values.is_function(guess) else guess
    columns, given = {}, {}
    for which, value in zip(ends, firsts, strict=True):
        what = f"The {which} value of {name!r}"
        column, given[which] = values.as_partial_column(value, what, 0.0)
        advice = "Relate it to the trajectory with p.subject_to."
        columns[which] = scope.checked(column, what, DECIDED, advice)
    for which, value, missing in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
        what = f"The {which} bound of {name!r}"
        advice = "Bounds take numbers and parameters; write any other limit with p.subject_to."
        column, _ = values.as_partial_column(value, what, missing)
        columns[which] = scope.checked(column, what, CONSTANT, advice)

    sizes = {which: column.numel() for which, column in columns.items() if column.numel() != 1}
    if size is not None:
        sizes["size"] = values.as_count(size, f"The size of {name!r}")
    if labels is not None:
        sizes["labels"] = len(values.label_words(labels))
    if len(set(sizes.values())) > 1 or 0 in sizes.values():
        found = ", ".join(f"{count} from {which}" for which, count in sizes.items())
        raise ModelError(f"{name!r} needs one size of at least 1, but gets {found}.")
    size = max(sizes.values(), default=1)
    memory.require(size * memory.BYTES_A_SYMBOL, f"{name!r}, of size {size:,},")

    if scale is not None:
        scale = values.as_vector(scale, size, f"The scale of {name!r}")
        if np.any(scale <= 0):
            raise ModelError(f"The scale of {name!r} must be positive, but is {scale}.")
    fields = {which: values.repeated(column, size) for which, column in columns.items()}
    for which in ends:
        fields[which] = Pinned(fields[which], np.broadcast_to(given[which], size))
    return fields | {
        "name": name,
        "symbol": ca.SX.sym(name, size),
        "labels": values.as_labels(name, labels, size),
        "orders": match.own,
        "guess": values.as_guess(guess, size, f"The guess for {name!r}"),
        "scale": scale,
    }


def parameter(statement: Statement, name: str, value: Any, labels: Any) -> Parameter:
    what, value = f"The value of parameter {name!r}", beside(labels, value)
    is_matrix = len(shape := getattr(value, "shape", ())) == 2 and min(shape) > 1
    grid = layouts.of_labels(statement, name, labels, bool(matrix_shape(value)), [value])
    match = for_new(statement, name, grid or labels, [value], 1 + is_matrix)
    numbers = values.as_numbers(match(value, what), what)
    if grid:
        is_matrix, labels = True, grid.words
        numbers = values.as_vector(numbers, len(labels), what).reshape(grid.shape)
    if numbers.ndim > 2 or numbers.size == 0:
        raise ModelError(
            f"Parameter {name!r} has shape {numbers.shape}; expected a scalar, a vector "
            "or a matrix."
        )
    memory.require(numbers.size * memory.BYTES_A_SYMBOL, f"Parameter {name!r}")
    orders = (None, None) if numbers.squeeze().ndim == 2 and not is_matrix else match.own
    labels = by_columns(values.as_labels(name, labels, numbers.size), numbers.shape)
    return Parameter(name, ca.SX.sym(name, *numbers.shape), labels, numbers, orders=orders)


def pair(bounds: Any, what: str, form: str = "(lower, upper)") -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    try:
        if isinstance(bounds, str | ca.SX | Mapping | set):
            raise TypeError
        lower, upper = bounds
    except (TypeError, ValueError):
        raise ModelError(f"The {what} must be a pair {form}, but got {bounds!r}.") from None
    return lower, upper


def levels(
    scope: Scope, statement: Statement, name: str, choices: Any, dwell: Any
) -> Levels | None:
    if choices is None:
        if dwell is not None:
            raise ModelError(f"dwell= of {name!r} needs choices=, the values to dwell on.")
        return None
    what = f"The choices of {name!r}"
    allowed = values.as_numbers(sorted(choices) if isinstance(choices, set) else choices, what)
    if allowed.ndim != 1 or len(np.unique(allowed)) < 2:
        raise ModelError(f"{what} must be a list of at least two different numbers: {choices!r}.")
    what = f"The dwell of {name!r}"
    time = scope.scalar(
        0 if dwell is None else dwell, what, CONSTANT, "It takes a number or a parameter."
    )
    if declared_values(statement, time)[0] < 0:
        raise ModelError(f"{what} is a time and cannot be negative, but is {time}.")
    return Levels(np.unique(allowed), time)


def within_levels(fields: dict[str, Any], statement: Statement, choices: Array) -> dict[str, Any]:
    """The fields of a control, with the least and greatest choice as its bounds."""
    lower, upper = (declared_values(statement, fields[side]) for side in ("lower", "upper"))
    if np.any(lower > choices[0]) or np.any(upper < choices[-1]):
        raise ModelError(
            f"Some choices of {fields['name']!r} are outside its bounds; it needs none."
        )
    ends = (ca.SX(ca.DM(np.full(len(lower), each))) for each in choices[[0, -1]])
    return fields | dict(zip(("lower", "upper"), ends, strict=True))


def window(scope: Scope, statement: Statement, during: Any, owner: str) -> Window | None:
    """`(from, until)`, in times or dates."""
    if during is None:
        return None
    what, ends = f"during= of {owner}", []
    for end, missing in zip(pair(during, what, "(from, until)"), (-np.inf, np.inf), strict=True):
        end = statement.calendar.times(end, what) if statement.calendar else end
        column = values.as_partial_column(end, f"An end of {what}", missing)[0]
        is_open = column.numel() == 1 and column.is_constant() and float(column) == missing
        ends.append(
            column if is_open else scope.scalar(end, f"An end of {what}", DECIDED, TIME_ADVICE)
        )
    first, last = declared_values(statement, stack(ends))
    if last <= first:
        raise ModelError(f"The {what} is from t={first:g} until t={last:g}; it must end later.")
    return None if (first, last) == (-np.inf, np.inf) else (ends[0], ends[1])


def signal(
    statement: Statement,
    name: str,
    times: Any,
    data: Any,
    hold: str,
    labels: Any,
    origin: Any,
    unit: str | None,
) -> Signal:
    if hold not in ("step", "linear"):
        raise unknown_name("kind of hold", hold, ("step", "linear"))
    what, of_values = f"The times of signal {name!r}", f"The values of signal {name!r}"
    if is_symbolic(times) or values.has_symbols(times):
        raise ModelError(
            f"{what} must be numbers or dates. To move a signal in time, use p.delayed; for one "
            "step at a time that is a symbol, compare that with p.t in casadi.if_else."
        )
    moments = np.atleast_1d(values.as_numbers(as_times(times, origin, unit, what), what))
    # The rows of a single column go by time, and not by component.
    is_wide = getattr(data, "ndim", 0) == 2 and data.shape[1] > 1
    rows = data.to_numpy() if hasattr(data, "iloc") else data
    is_listed = isinstance(rows, list | tuple | np.ndarray) and np.iterable(rows)
    first = next(iter(rows), None) if is_listed else None
    grid = layouts.of_labels(statement, name, labels, bool(matrix_shape(first)), [first])
    match = for_new(statement, name, grid or labels, [data if is_wide else None])
    data = _by_time(data, moments, origin, unit)
    data = match(data, of_values) if is_wide or grid else data
    labels = grid.words if grid else labels
    table = np.atleast_1d(values.as_numbers(data, of_values))
    if moments.ndim != 1 or table.ndim > 2 or len(table) != len(moments) or table.size == 0:
        raise ModelError(
            f"Signal {name!r} has times of shape {moments.shape} and values of shape "
            f"{table.shape}; expected one value, or one row of values, for each time."
        )
    for index in np.flatnonzero(np.diff(moments) <= 0)[:1]:
        earlier, later = (
            str(each).removesuffix(" 00:00:00") for each in list(times)[index : index + 2]
        )
        raise ModelError(
            f"{what} must increase, but {later} follows {earlier}. Sort them, and give each time "
            "one row."
        )
    table = table.reshape(len(moments), -1)
    symbol, labels = ca.SX.sym(name, table.shape[1]), values.as_labels(name, labels, table.shape[1])
    return Signal(name, symbol, labels, moments, table, hold, orders=match.own)


def _by_time(data: Any, moments: Array, origin: Any, unit: str | None) -> Any:
    """Rows that are indexed by these very times, but in another order, are sorted."""
    if not hasattr(data, "iloc") or (data.index.dtype.kind in "iu" and data.index.name is None):
        return data
    with contextlib.suppress(ModelError):
        own = values.as_numbers(as_times(data.index, origin, unit, "The index"), "The index")
        if np.array_equal(np.sort(own), moments):
            return data.take(np.argsort(own))
    return data


def output(scope: Scope, statement: Statement, name: str, expression: Any, labels: Any) -> Output:
    what = f"Output {name!r}"
    shape = matrix_shape(expression)
    if shape and labels is None and isinstance(expression, ca.SX):
        labels = inheritance.of_output(statement, expression)
    grid = layouts.of_labels(statement, name, labels, bool(shape), [expression])
    expression = for_new(statement, name, grid or labels, [expression])(expression, repr(name))
    column = scope.column(expression, what)
    if not column.numel():
        raise ModelError(f"{what} is empty; expected at least one component.")
    if labels is None and column.numel() > 1:
        labels = inheritance.of_output(statement, column)
    labels = values.as_labels(name, grid.words if grid else labels, column.numel())
    return Output(name, column[:, :], labels, orders=tuple(grid or [None]))


def comparisons(statement: Statement, constraint: ca.SX, price: Any) -> tuple[ca.SX, Any]:
    """A matrix of them as a column, and their penalty likewise. They go row by row if they have the
    shape of a quantity with two sets of labels, as that does; and else as in casadi.vec."""
    for item in statement.named:
        if (grid := Grid.of(item)) and grid.shape == matrix_shape(constraint):
            return flat(constraint), Matcher.of(statement, item)(price, "The penalty")
    return ca.vec(constraint), price


def history(statement: Statement, quantity: Any, value: Any) -> Any:
    """That of a delayed matrix, cell by cell. A declared quantity's is matched to it later."""
    column = flat(quantity)
    if column is quantity or any(
        Grid.of(each) and each.size == column.numel() and ca.is_equal(each.symbol, column)
        for each in statement.named
    ):
        return value
    grid, what = inheritance.of_output(statement, quantity), "The history in p.delayed"
    match = for_new(statement, "p.delayed", grid, [])
    return match.results(value, what) if values.is_function(value) else match(value, what)


def with_slices(statement: Statement, source: Any, target: Any) -> Statement:
    """For reading a flow: each end that is a row or a column of a state is a state of its own."""
    states, ends = {each.name: each for each in statement.states}, []
    for name, (owner, part) in ((x, at) for x in (source, target) if (at := search(x, states))):
        state, grid = states[owner], Grid.of(states[owner])
        if grid and isinstance(part, list):
            order = grid.columns if part[-1] - part[0] < len(grid.columns) else grid.rows
            state = dataclasses.replace(
                state,
                name=name,
                symbol=state.symbol[part],
                labels=tuple(state.labels[each] for each in part),
                orders=(order if len(part) > 1 else None,),
            )
        ends.append(state)
    if not (slices := [each for each in ends if each.name not in states]):
        return statement
    first, last = (each.orders[0] or () for each in (ends[0], ends[-1]))
    if first != last and sorted(first) == sorted(last):
        raise ModelError(
            f"The flow from {source!r} to {target!r} joins {listing(first)} to {listing(last)}. "
            "Declare both states with their labels in one order."
        )
    return dataclasses.replace(statement, states=(*statement.states, *slices))


def sized(column: ca.SX, size: int, what: str) -> ca.SX:
    """`column` with exactly `size` rows; only a plain number is repeated."""
    if column.numel() != size and not (column.numel() == 1 and column.is_constant()):
        raise ModelError(f"{what} has size {column.numel()}, but the state has size {size}.")
    return values.repeated(column, size)


def penalty(scope: Scope, statement: Statement, constraint: Constraint, value: Any) -> ca.SX:
    """The price of a unit of excess, for all rows or for each."""
    what = f"The penalty of {constraint.name!r}"
    value = Matcher.of(statement)(value, what)
    price = scope.column(value, what, CONSTANT, "It takes numbers and parameters.")
    if price.numel() not in (1, constraint.size):
        raise ModelError(f"{what} has {price.numel()} components; expected {constraint.size}.")
    if not np.all(declared_values(statement, price) > 0):
        raise ModelError(f"{what} must be positive, but is {price}.")
    return price


def entry_name(kind: str, name: str | None, taken: Collection[str]) -> str:
    """The name of a constraint or an impulse; a numbered one if none is given."""
    if name is None:
        number = len(taken) + 1
        while f"{kind} {number}" in taken:
            number += 1
        return f"{kind} {number}"
    if not isinstance(name, str) or not name.strip():
        raise ModelError(f"The name of the {kind} must be a non-empty string, but is {name!r}.")
    if name in taken:
        raise ModelError(f"The {kind} name {name!r} is already declared. Choose another.")
    return name


def is_symbolic(value: Any) -> bool:
    if isinstance(value, list | tuple) or (hasattr(value, "dtype") and np.ndim(value) == 1):
        return len(value) > 0 and all(isinstance(item, ca.SX) for item in value)
    return isinstance(value, ca.SX)


def check_side(side: str) -> None:
    if side not in ("left", "right"):
        raise unknown_name("side", side, ("left", "right"))
