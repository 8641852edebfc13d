"""From a file's JSON to a record, taking nothing on trust.

Whatever is of the wrong type or shape raises an error here, and not in some later use.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from transcribe.arrays import Array
from transcribe.data.dates import Calendar
from transcribe.results.record import SCOPES, STATUSES, Arc, Constant, Limit, Record, Series

Decode = Callable[[Any], Any]

# JSON has no such numbers, so they are written as these words. Versions 1 and 2 left them bare.
NON_FINITE = {"inf": "Infinity", "-inf": "-Infinity", "nan": "NaN"}
_SERIES_KINDS = ("state", "control", "algebraic", "rate", "delayed", "signal", "output")


def decoded(data: Any, read_array: Callable[[str], Array]) -> Record:
    """Earlier versions lack some of the fields that have defaults."""

    def array(kind: str) -> Decode:
        def decode(name: Any) -> Array:
            values = read_array(_text(name))
            _require(values.dtype.kind == kind)
            return values

        return decode

    floats, labels = array("f"), _each(_text)
    series = _built(
        Series,
        kind=_text,
        labels=labels,
        coefficients=floats,
        ends=floats,
        bounds=floats,
        is_clipped=_flag,
        edges=_optional(floats),
    )
    constant = _built(
        Constant, kind=_text, labels=labels, value=floats, sensitivity=_optional(floats)
    )
    limit = _built(
        Limit, value=series, limit=series, shares=_optional(series), is_upper=_flag, is_soft=_flag
    )

    def record(fields: Any) -> Record:
        return _consistent(whole(fields))

    whole = _built(
        Record,
        name=_text,
        status=_text,
        cost=_number,
        error=_number,
        scheme=_text,
        iterations=_count,
        edges=floats,
        jumps=array("b"),
        series=_by_name(series),
        constants=_by_name(constant),
        impulses=_by_name(_optional(_number)),
        costates=_by_name(series),
        path_multipliers=_by_name(series),
        point_multipliers=_by_name(floats),
        hamiltonian=_optional(series),
        arcs=_by_name(_each(_each(_arc))),
        limits=_by_name(limit),
        calendar=_optional(_built(Calendar.of, origin=_text, unit=_text)),
        excess=_by_name(_number),
        scenarios=_each(record),
        weights=_each(_number),
        plans=_each(record),
        relaxed=_optional(record),
        scope=_text,
        runners_up=_each(record),
    )
    return record(data)


def _require(holds: Any) -> None:
    if not holds:
        raise ValueError("the record is damaged")


def _of_type(*kinds: type) -> Decode:
    def decode(value: Any) -> Any:
        _require(type(value) in kinds)
        return value

    return decode


_text, _flag, _count = _of_type(str), _of_type(bool), _of_type(int)


def _number(value: Any) -> float:
    return float(value if value in NON_FINITE.values() else _of_type(int, float)(value))


def _arc(value: Any) -> Arc:
    kind, start, end = _of_type(list)(value)
    return Arc(_text(kind), _number(start), _number(end))


def _optional(decode: Decode) -> Decode:
    return lambda value: None if value is None else decode(value)


def _each(decode: Decode) -> Decode:
    return lambda values: [decode(each) for each in _of_type(list)(values)]


def _by_name(decode: Decode) -> Decode:
    return lambda values: {name: decode(each) for name, each in _of_type(dict)(values).items()}


def _built(build: Callable[..., Any], **fields: Decode) -> Decode:
    """An unknown field is a KeyError, and one that is missing a TypeError."""
    return lambda values: build(
        **{name: fields[name](each) for name, each in _of_type(dict)(values).items()}
    )


def _consistent(record: Record) -> Record:
    _require(record.status in STATUSES and record.scope in SCOPES and record.series)
    _require(record.jumps.shape == record.edges.shape)
    _require(all(each.kind in _SERIES_KINDS for each in record.series.values()))
    functions: list[Series | None] = [*record.series.values(), *record.costates.values()]
    functions += [*record.path_multipliers.values(), record.hamiltonian]
    for limit in record.limits.values():
        _require(len(limit.value.labels) == len(limit.limit.labels))
        functions += [limit.value, limit.limit, limit.shares]
    for series in filter(None, functions):
        _check_series(series, record)
    for constant in record.constants.values():
        _require(0 < constant.value.size == len(constant.labels))
        _require(constant.kind == "parameter" or constant.value.ndim == 1)
        _require(constant.sensitivity is None or constant.sensitivity.shape == constant.value.shape)
    for name, arcs in record.arcs.items():
        _require(len(arcs) == len(record.series[name].labels) and all(arcs))
    weights = np.array(record.weights)
    _require(len(weights) == len(record.scenarios))
    _require(not len(weights) or (weights.min() >= 0 and np.isclose(weights.sum(), 1)))
    for scenario in record.scenarios:
        _require(_outline(scenario) == _outline(record))
    if record.scenarios:
        _require(record.excess.keys() == record.binding().keys())
    return record


def _check_series(series: Series, record: Record) -> None:
    edges, size = record.edges if series.edges is None else series.edges, len(series.labels)
    _require(edges.ndim == 1 and len(edges) > 1)
    # The last iterate of a failed solve may have any times.
    _require(record.status == "failed" or np.all(np.diff(edges) >= 0))
    intervals, points, components = series.coefficients.shape
    _require(intervals == len(edges) - 1 and points > 0 and components == size)
    _require(series.ends.shape == series.bounds.shape == (2, size))


def _outline(record: Record) -> tuple[dict[str, Any], ...]:
    """What a plan and each of its scenarios have in common."""
    return (
        {name: (each.kind, each.labels) for name, each in record.series.items()},
        {name: len(each.labels) for name, each in record.constants.items()},
    )
