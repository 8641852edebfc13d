"""Evaluate CasADi expressions on a record, matching their symbols by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, stack
from transcribe.errors import ModelError, unknown_name
from transcribe.modelling.memory import past_of
from transcribe.modelling.model import Model
from transcribe.modelling.operations import rough_operations, steps_in
from transcribe.modelling.statement import Reading
from transcribe.modelling.steps import last_steps, snapped
from transcribe.modelling.values import as_column
from transcribe.results.record import Record, integrals_between
from transcribe.trajectory.following import following

_MOST_KEPT = 100
# A time that is worked out, as from 0.1·t >= 0.3, is within this many roundings of the true one.
_ROUNDINGS = 4


def evaluate(
    record: Record, model: Model | None, expression: Any, times: Array, left: Array | bool
) -> tuple[Array, bool]:
    """One row for each time, and whether the expression varies. Over scenarios, its mean."""
    if record.scenarios:
        found = [evaluate(each, model, expression, times, left) for each in record.scenarios]
        return np.tensordot(record.weights, [values for values, _ in found], 1), found[0][1]
    function, is_running = evaluator(record, model, expression)
    return function(times, left), is_running


def evaluator(
    record: Record, model: Model | None, expression: Any, counts_the_past: bool = False
) -> tuple[Callable[..., Array], bool]:
    """With the `model` at hand, symbols from elsewhere are refused and readings can be used. The
    integrals of a record that starts late are from then on, unless it `counts_the_past`."""
    symbols, names, batch, used_readings, steps_with_time = _compiled(model, expression)
    readings: dict[int, float] = {}
    for reading in used_readings:
        assert model is not None
        keys = [each.element_hash() for each in reading.symbol.elements()]
        past = record.constants.get(past_of(reading))
        if past is None or not counts_the_past:
            values = read(record, model, reading)
        elif reading.when == "integral":
            values = past.value + read(record, model, reading)
        else:
            values = past.value.ravel()
        readings.update(zip(keys, values, strict=True))

    places, fixed, clocks = _places(record), np.zeros(len(symbols)), []
    running: dict[str, list[tuple[int, int]]] = {}
    for index, (symbol, name) in enumerate(zip(symbols, names, strict=True)):
        if readings and symbol.element_hash() in readings:
            fixed[index] = readings[symbol.element_hash()]
        elif name == "t":
            clocks.append(index)
        else:
            owner, component = _owner(name, symbol, places, model)
            if owner in record.constants:
                fixed[index] = record.constants[owner].value.ravel(order="F")[component]
            else:
                running.setdefault(owner, []).append((index, component))

    # From the left, a comparison with the time has not changed yet.
    just_before = _ROUNDINGS * np.spacing(np.abs(record.edges).max()) * steps_with_time

    def function(times: Array, left: Array | bool, states_left: bool = False) -> Array:
        inputs = np.tile(fixed, (len(times), 1))
        if record.is_discrete:
            times = last_steps(record.edges, times, left)
            left = states_left = False
        inputs[:, clocks] = (times - (left & (times > record.edges[0])) * just_before)[:, None]
        for owner, pairs in running.items():
            indices, components = np.transpose(pairs)
            series = record.series[owner]
            side = left | (states_left and series.kind in ("state", "algebraic"))
            inputs[:, indices] = series(record.edges, times, side)[:, components]
        return batch(inputs, np.zeros(0))[0]

    return function, bool(clocks or running)


class _Compiled(NamedTuple):
    symbols: list[ca.SX]
    names: list[str]
    batch: Batch
    readings: list[Reading]
    steps_with_time: bool


def _compiled(model: Model | None, expression: Any) -> _Compiled:
    """A model keeps the last few, since a study evaluates the same ones on every record."""
    column = as_column(expression, "The expression")
    # The batch keeps its expression alive, so no other can take over these addresses.
    key = tuple(each.element_hash() for each in column.elements())
    kept = {} if model is None else model.cache.setdefault(_Compiled, {})
    if (found := kept.get(key)) is None:
        readings = [] if model is None else model.scope.readings(column, "The expression")
        symbols = ca.symvar(column)
        batch = Batch([stack(symbols)], ca.SX(0, 1), [column])
        if len(kept) >= _MOST_KEPT:
            kept.clear()
        names = [each.name() for each in symbols]
        steps_with_time = "t" in names and bool(steps_in(column))
        found = kept[key] = _Compiled(symbols, names, batch, readings, steps_with_time)
    return found


def _places(record: Record) -> dict[str, list[tuple[str, int]]]:
    """CasADi calls the components of a vector S_0, S_1, and so on."""
    places: dict[str, list[tuple[str, int]]] = {}
    for name, item in (record.series | record.constants).items():
        size = len(item.labels) * (item.kind != "output")
        for component in range(size):
            key = name if size == 1 else f"{name}_{component}"
            places.setdefault(key, []).append((name, component))
    return places


def _owner(
    name: str, symbol: ca.SX, places: dict[str, list[tuple[str, int]]], model: Model | None
) -> tuple[str, int]:
    if "#" in name and name not in places:
        raise ModelError("A loaded solution cannot evaluate p.integral, p.at and their like.")
    if name not in places:
        raise unknown_name("symbol", name, places)
    if len(places[name]) == 1:
        return places[name][0]
    if model is None:
        raise ModelError(f"The symbol {name!r} is ambiguous in a loaded solution; ask by name.")
    owner = model.scope.owners(symbol, "The expression")[0].name
    return next(place for place in places[name] if place[0] == owner)


def integral(record: Record, model: Model, expression: ca.SX, start: float, end: float) -> Array:
    """Before the record's start, everything but the time has the value that it had then."""
    function, edges = evaluator(record, model, expression)[0], np.union1d(record.edges, start)
    if rough_operations(expression) and not record.is_discrete:
        edges = following(function, edges).edges
    span = np.array([start, end])
    return integrals_between(lambda times: function(times, times < record.edges[0]), edges, span)[0]


def read(record: Record, model: Model, reading: Reading) -> Array:
    edges = record.edges
    if reading.when == "integral":
        return integral(record, model, reading.expression, edges[0], edges[-1])
    time = edges[:1] if reading.when == "initial" else edges[-1:]
    if reading.time is not None:
        time = evaluate(record, model, reading.time, time, False)[0][0]
        time = snapped(edges, time) if record.is_discrete else time
        if not edges[0] <= time[0] <= edges[-1]:
            raise ModelError(f"p.at asks for t={time[0]:g}, which is outside the horizon.")
    function = evaluator(record, model, reading.expression)[0]
    return function(time, False, reading.side == "left")[0]
