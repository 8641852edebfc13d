"""From the record of a stacked problem to one for each scenario and their mean, and back."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from transcribe.arrays import Array
from transcribe.modelling.model import Model
from transcribe.modelling.transforms.scenarios import Stack, name_in
from transcribe.results import expressions
from transcribe.results.outputs import with_outputs
from transcribe.results.record import Arc, Constant, Record, Series, joined_arcs


def unstacked(record: Record, stack: Stack, model: Model) -> Record:
    """In the names of `model`, the problem that was stacked."""
    weights = np.array(stack.outlook.weights)
    each = [_scenario(record, stack, model, number) for number in range(len(weights))]

    def combined(field: str, own: frozenset[str], is_sum: bool) -> dict[str, Any]:
        shares = np.ones(len(each)) if is_sum else weights
        return {
            name: _mixed([getattr(one, field)[name] for one in each], shares, record.edges)
            if name in own or getattr(item, "kind", "") == "output"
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
        excess={
            name: max(one.excess.get(name, 0.0) for one in each)
            for one in each
            for name in one.excess
        },
        scenarios=each,
        weights=weights.tolist(),
        relaxed=record.relaxed and unstacked(record.relaxed, stack, model),
    )


def as_stacked(guess: Record, stack: Stack) -> Record:
    """A guess for the stacked problem. Each scenario follows its namesake, if it has one."""
    count = len(stack.outlook.weights)
    sources = guess.scenarios if len(guess.scenarios) == count else [guess] * count

    def spread(field: str) -> dict[str, Any]:
        return getattr(guess, field) | {
            name_in(number, name): item
            for number, source in enumerate(sources)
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


def _scenario(record: Record, stack: Stack, model: Model, number: int) -> Record:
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
        status="failed" if record.status == "failed" else "scenario",
        series=series,
        constants=picked(record.constants, labels, stack.own),
        costates=picked(record.costates, labels, stack.own),
        path_multipliers=picked(record.path_multipliers, constraints, stack.own_constraints),
        point_multipliers=picked(record.point_multipliers, constraints, stack.own_constraints),
        arcs=arcs,
        relaxed=None,
    )
    cost = expressions.evaluate(own, stack.single, stack.cost, record.edges[:1], False)[0].item()
    declared = {each.name for each in model.statement.named}
    series, costates = (
        {name: each for name, each in items.items() if name in declared}
        for items in (own.series, own.costates)
    )
    own = dataclasses.replace(own, cost=statement.sense * cost, series=series, costates=costates)
    own = with_outputs(own, model)
    # The verdict has allowed what is left over a hard limit, whatever the tolerance was.
    kept = own.excess.keys() - model.soft_constraints if record.keeps_constraints else set()
    return dataclasses.replace(own, excess=own.excess | dict.fromkeys(kept, 0.0))


def _spliced(before: Series, after: Series, edges: Array, time: float) -> Series:
    is_before = (edges[:-1] + edges[1:]) / 2 < time
    coefficients = np.where(is_before[:, None, None], before.coefficients, after.coefficients)
    ends = np.array([coefficients[0, 0], coefficients[-1, -1]])
    return dataclasses.replace(after, coefficients=coefficients, ends=ends)


def _spliced_arcs(before: list[Arc], after: list[Arc], time: float) -> list[Arc]:
    first = [arc._replace(end=min(arc.end, time)) for arc in before if arc.start < time]
    rest = [arc._replace(start=max(arc.start, time)) for arc in after if arc.end > time]
    return joined_arcs(first + rest)


def _mixed(items: list[Any], shares: Array, edges: Array) -> Any:
    """A constant's sensitivity is to the same change in every scenario."""
    mix, first = functools.partial(np.tensordot, shares, axes=1), items[0]
    if isinstance(first, Constant):
        slope = (
            None
            if first.sensitivity is None
            else np.asarray(sum(each.sensitivity for each in items))
        )
        return dataclasses.replace(
            first, value=np.asarray(mix([each.value for each in items])), sensitivity=slope
        )
    if not isinstance(first, Series):
        return mix(items)
    if not all(np.array_equal(each.edges, first.edges) for each in items):  # type: ignore[arg-type]
        return Series.following(
            first.kind,
            first.labels,
            lambda times, left: mix([each(edges, times, left) for each in items]),
            edges,
        )
    bounds = np.array([each.bounds for each in items])
    return dataclasses.replace(
        first,
        coefficients=mix([each.coefficients for each in items]),
        ends=mix([each.ends for each in items]),
        bounds=np.array([bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)]),
    )
