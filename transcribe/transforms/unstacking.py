"""From the record of a stacked problem to one for each scenario and their mean, and back."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, remembered
from transcribe.modelling.model import Model
from transcribe.modelling.penalties import tight
from transcribe.results import expressions
from transcribe.results.record import Arc, Record, Series, joined_arcs, mixed


class Stack(NamedTuple):
    """There is a copy for each scenario of those names in `single` that are `own`. An own control
    follows the shared one of its name until it `branches`."""

    single: Model
    numbers: tuple[int, ...]
    weights: tuple[float, ...]
    own: frozenset[str]
    own_constraints: frozenset[str]
    branches: dict[str, float]


def name_in(scenario: int, name: str) -> str:
    return f"{name} in scenario {scenario}"


def unstacked(record: Record, stack: Stack) -> Record:
    weights = np.array(stack.weights)
    each = [_scenario(record, stack, number) for number in stack.numbers]

    def combined(field: str, own: frozenset[str], is_sum: bool) -> dict[str, Any]:
        shares = np.ones(len(each)) if is_sum else weights
        return {
            name: mixed([getattr(one, field)[name] for one in each], shares, record.edges)
            if name in own
            else item
            for name, item in getattr(each[0], field).items()
        }

    return dataclasses.replace(
        record,
        series=combined("series", stack.own, is_sum=False),
        constants=combined("constants", stack.own, is_sum=False),
        costates=combined("costates", stack.own, is_sum=True),
        path_multipliers=combined("path_multipliers", stack.own_constraints, is_sum=True),
        point_multipliers=combined("point_multipliers", stack.own_constraints, is_sum=True),
        arcs={name: arcs for name, arcs in each[0].arcs.items() if name not in stack.own},
        scenarios=each,
        weights=weights.tolist(),
    )


def as_stacked(guess: Record, stack: Stack) -> Record:
    """A guess for the stacked problem. Each scenario follows its namesake, if it has one."""
    count = len(stack.weights)
    sources = guess.scenarios if len(guess.scenarios) == count else [guess] * count

    def spread(field: str) -> dict[str, Any]:
        return getattr(guess, field) | {
            name_in(number, name): item.pinned(source.edges) if field == "series" else item
            for number, source in zip(stack.numbers, sources, strict=True)
            for name, item in getattr(source, field).items()
            if name in stack.own
        }

    return dataclasses.replace(
        guess,
        series=spread("series"),
        constants=spread("constants"),
        scenarios=[],
        weights=[],
        relaxed=guess.relaxed and as_stacked(guess.relaxed, stack),
    )


def _scenario(record: Record, stack: Stack, number: int) -> Record:
    statement = stack.single.statement
    labels = {each.name: list(each.labels) for each in statement.named}
    constraints = {each.name: [each.name] * each.size for each in statement.constraints}

    def picked(
        items: dict[str, Any], names: dict[str, list[str]], own: frozenset[str]
    ) -> dict[str, Any]:
        found = {name: items.get(name_in(number, name) if name in own else name) for name in names}
        return {
            name: dataclasses.replace(each, labels=names[name]) if hasattr(each, "labels") else each
            for name, each in found.items()
            if each is not None
        }

    series, arcs = (picked(each, labels, stack.own) for each in (record.series, record.arcs))
    for name, time in stack.branches.items():
        if name in record.series:
            series[name] = _spliced(record.series[name], series[name], record.edges, time)
        if name in record.arcs:
            arcs[name] = [
                _spliced_arcs(*pair, time)
                for pair in zip(record.arcs[name], arcs[name], strict=True)
            ]
    own = dataclasses.replace(
        record,
        series=series,
        constants=picked(record.constants, labels, stack.own),
        costates=picked(record.costates, labels, stack.own),
        path_multipliers=picked(record.path_multipliers, constraints, stack.own_constraints),
        point_multipliers=picked(record.point_multipliers, constraints, stack.own_constraints),
        arcs=arcs,
    )
    # A slack may be loose in a scenario whose cost does not count.
    model, spent = _tight_cost(stack.single)
    cost = expressions.evaluate(own, model, spent, record.edges[:1], False)[0].item()
    return dataclasses.replace(own, cost=statement.sense * cost)


@remembered
def _tight_cost(model: Model) -> tuple[Model, ca.SX]:
    """And a model that can read it."""
    statement = model.statement
    if not statement.slacks:
        return model, statement.minimised
    readings = [
        dataclasses.replace(x, expression=tight(model, x.expression)) for x in statement.readings
    ]
    return Model(dataclasses.replace(statement, readings=readings)), tight(
        model, statement.minimised
    )


def _spliced(before: Series, after: Series, edges: Array, time: float) -> Series:
    is_before = (edges[:-1] + edges[1:]) / 2 < time
    coefficients = np.where(is_before[:, None, None], before.coefficients, after.coefficients)
    ends = np.array([coefficients[0, 0], coefficients[-1, -1]])
    return dataclasses.replace(after, coefficients=coefficients, ends=ends)


def _spliced_arcs(before: list[Arc], after: list[Arc], time: float) -> list[Arc]:
    first = [arc._replace(end=min(arc.end, time)) for arc in before if arc.start < time]
    rest = [arc._replace(start=max(arc.start, time)) for arc in after if arc.end > time]
    return joined_arcs(first + rest)
