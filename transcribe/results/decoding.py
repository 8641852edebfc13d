"""From a file's JSON to a record, taking nothing on trust.

Whatever is of the wrong type or shape raises an error here, and not in some later use.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from transcribe.arrays import Array
from transcribe.data.dates import Calendar
from transcribe.results.decoders import (
    array_of,
    built,
    by_name,
    count,
    flag,
    list_of,
    number,
    of_type,
    optional,
    require,
    text,
)
from transcribe.results.record import (
    SCOPES,
    STATUSES,
    Arc,
    Constant,
    GridValue,
    Limit,
    Record,
    Series,
    Threshold,
    Tier,
)
from transcribe.results.rules import ARITIES, Rule

_SERIES_KINDS = ("state", "control", "algebraic", "rate", "delayed", "signal", "output")


def decoded(data: Any, read_array: Callable[[str], Array]) -> Record:
    """Earlier versions lack some of the fields that have defaults."""

    floats, labels = array_of("f", read_array), list_of(text)
    series = built(
        Series,
        kind=text,
        labels=labels,
        coefficients=floats,
        ends=floats,
        bounds=floats,
        is_clipped=flag,
        edges=optional(floats),
    )
    constant = built(Constant, kind=text, labels=labels, value=floats, sensitivity=optional(floats))
    limit = built(
        Limit, value=series, limit=series, shares=optional(series), is_upper=flag, is_soft=flag
    )

    rule = built(
        Rule,
        inputs=labels,
        labels=labels,
        has_tiers=flag,
        constants=list_of(number),
        operations=labels,
        operands=list_of(list_of(count)),
        results=list_of(count),
        function=of_type(type(None)),
    )

    def record(fields: Any) -> Record:
        return _consistent(whole(fields))

    whole = built(
        Record,
        name=text,
        status=text,
        cost=number,
        error=number,
        scheme=text,
        iterations=count,
        edges=floats,
        jumps=array_of("b", read_array),
        series=by_name(series),
        constants=by_name(constant),
        impulses=by_name(optional(number)),
        costates=by_name(series),
        path_multipliers=by_name(series),
        point_multipliers=by_name(floats),
        hamiltonian=optional(series),
        arcs=by_name(list_of(list_of(_arc))),
        limits=by_name(limit),
        calendar=optional(built(Calendar.of, origin=text, unit=text)),
        excess=by_name(number),
        scenarios=list_of(record),
        weights=list_of(number),
        plans=list_of(record),
        relaxed=optional(record),
        scope=text,
        runners_up=list_of(record),
        grid=optional(built(GridValue, value=number, error=number)),
        rules=by_name(rule),
        thresholds=list_of(built(Threshold, quantity=text, level=number, name=text)),
        tiers=list_of(built(Tier, control=text, level=number, time=number)),
        runs=count,
        omits_noise=flag,
        follows_feedback=flag,
        breach=by_name(number),
    )
    return record(data)


def _arc(value: Any) -> Arc:
    kind, start, end = of_type(list)(value)
    return Arc(text(kind), number(start), number(end))


def _consistent(record: Record) -> Record:
    require(record.status in STATUSES and record.scope in SCOPES and record.series)
    require(record.jumps.shape == record.edges.shape)
    require(all(each.kind in _SERIES_KINDS for each in record.series.values()))
    functions: list[Series | None] = [*record.series.values(), *record.costates.values()]
    functions += [*record.path_multipliers.values(), record.hamiltonian]
    for limit in record.limits.values():
        require(len(limit.value.labels) == len(limit.limit.labels))
        functions += [limit.value, limit.limit, limit.shares]
    for series in filter(None, functions):
        _check_series(series, record)
    for constant in record.constants.values():
        require(0 < constant.value.size == len(constant.labels))
        require(constant.kind == "parameter" or constant.value.ndim == 1)
        require(constant.sensitivity is None or constant.sensitivity.shape == constant.value.shape)
    for name, arcs in record.arcs.items():
        require(len(arcs) == len(record.series[name].labels) and all(arcs))
    for name, rule in record.rules.items():
        _check_rule(rule, record.series[name])
    weights = np.array(record.weights)
    require(len(weights) == len(record.scenarios))
    require(not len(weights) or (weights.min() >= 0 and np.isclose(weights.sum(), 1)))
    for scenario in record.scenarios:
        require(_outline(scenario) == _outline(record))
    if record.scenarios:
        require(record.excess.keys() == record.binding().keys())
    return record


def _check_rule(rule: Rule, control: Series) -> None:
    """Each operation takes values that come before it."""
    known = len(rule.inputs) + len(rule.constants)
    for name, operands in zip(rule.operations, rule.operands, strict=True):
        require(len(operands) == ARITIES[name] and all(0 <= each < known for each in operands))
        known += 1
    require(rule.labels == control.labels and len(rule.results) in (0, len(rule.labels)))
    require(all(0 <= each < known for each in rule.results))


def _check_series(series: Series, record: Record) -> None:
    edges, size = record.edges if series.edges is None else series.edges, len(series.labels)
    require(edges.ndim == 1 and len(edges) > 1)
    # The last iterate of a failed solve may have any times.
    require(record.status == "failed" or np.all(np.diff(edges) >= 0))
    intervals, points, components = series.coefficients.shape
    require(intervals == len(edges) - 1 and points > 0 and components == size)
    require(series.ends.shape == series.bounds.shape == (2, size))


def _outline(record: Record) -> tuple[dict[str, Any], ...]:
    """What a plan and each of its scenarios have in common."""
    return (
        {name: (each.kind, each.labels) for name, each in record.series.items()},
        {name: len(each.labels) for name, each in record.constants.items()},
    )
