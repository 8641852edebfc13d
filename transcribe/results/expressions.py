"""Evaluate CasADi expressions on a record, matching their symbols by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, gauss_rule, stack
from transcribe.errors import ModelError, unknown_name
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Reading
from transcribe.modelling.values import as_column
from transcribe.results.record import Record


def evaluate(
    record: Record, model: Model | None, expression: Any, times: Array, left: Array | bool
) -> tuple[Array, bool]:
    """One row for each time, and whether the expression varies in time."""
    function, is_running = evaluator(record, model, expression)
    return function(times, left), is_running


def evaluator(
    record: Record, model: Model | None, expression: Any
) -> tuple[Callable[[Array, Array | bool], Array], bool]:
    """With the `model` at hand, symbols from elsewhere are refused and readings can be used."""
    column = as_column(expression, "The expression")
    readings: dict[str, float] = {}
    if model is not None:
        for reading in model.scope.readings(column, "The expression"):
            value = _read(record, model, reading)
            readings.update(zip(_names(reading.symbol), value, strict=True))

    places, symbols = _places(record), ca.symvar(column)
    fixed, clocks = np.zeros(len(symbols)), []
    running: dict[str, list[tuple[int, int]]] = {}
    for index, symbol in enumerate(symbols):
        name = symbol.name()
        if name in readings:
            fixed[index] = readings[name]
        elif name == "t":
            clocks.append(index)
        else:
            owner, component = _owner(name, symbol, places, model)
            if owner in record.constants:
                fixed[index] = record.constants[owner].value.ravel(order="F")[component]
            else:
                running.setdefault(owner, []).append((index, component))
    batch = Batch([stack(symbols)], ca.SX(0, 1), [column])

    def function(times: Array, left: Array | bool) -> Array:
        inputs = np.tile(fixed, (len(times), 1))
        inputs[:, clocks] = times[:, None]
        for owner, pairs in running.items():
            indices, components = np.transpose(pairs)
            inputs[:, indices] = record.series[owner](record.edges, times, left)[:, components]
        return batch(inputs, np.zeros(0))[0]

    return function, bool(clocks or running)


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


def _read(record: Record, model: Model, reading: Reading) -> Array:
    edges = record.edges
    if reading.when == "integral":
        points, weights = gauss_rule(5)
        steps = np.diff(edges)[:, None]
        times = (edges[:-1, None] + steps * points).ravel()
        return (steps * weights).ravel() @ evaluate(
            record, model, reading.expression, times, False
        )[0]
    time = edges[:1] if reading.when == "initial" else edges[-1:]
    if reading.time is not None:
        time = evaluate(record, model, reading.time, time, False)[0][0]
        if not edges[0] <= time[0] <= edges[-1]:
            raise ModelError(f"p.at asks for t={time[0]:g}, which is outside the horizon.")
    states = evaluate(record, model, model.x, time, reading.side == "left")[0][0]
    rest = ca.substitute(reading.expression, model.x, ca.SX(ca.DM(states)))
    return evaluate(record, model, rest, time, False)[0][0]


def _names(symbol: ca.SX) -> list[str]:
    return [element.name() for element in symbol.elements()]
