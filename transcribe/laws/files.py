"""From a file's JSON to a law, taking nothing on trust."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from transcribe.arrays import Array
from transcribe.data.dates import Calendar
from transcribe.laws.grid import Axis
from transcribe.laws.law import Action, Decisions, Law
from transcribe.results.decoders import (
    array_of,
    built,
    by_name,
    count,
    flag,
    list_of,
    number,
    optional,
    require,
    text,
)
from transcribe.results.storage import Format


def _decoded(data: Any, read_array: Callable[[str], Array]) -> Law:
    floats, flags, words = array_of("f", read_array), array_of("b", read_array), list_of(text)
    decisions = built(
        Decisions, names=words, labels=words, discrete=flags, marks=floats, table=floats
    )
    action = built(
        Action,
        name=text,
        clock=optional(text),
        first=count,
        leads_to=list_of(count),
        gains=floats,
        sizes=decisions,
    )
    law: Law = built(
        Law,
        name=text,
        sense=count,
        labels=words,
        owners=by_name(words),
        region=floats,
        prices=by_name(number),
        initial=by_name(number),
        axes=list_of(built(Axis, nodes=floats, is_log=flag)),
        times=floats,
        dates=flags,
        is_held=flag,
        every=optional(number),
        discount=number,
        values=floats,
        violations=optional(floats),
        controls=decisions,
        actions=list_of(action),
        calendar=optional(built(Calendar.of, origin=text, unit=text)),
        error=number,
        has_noise=flag,
        has_flows=flag,
    )(data)
    _check(law)
    return law


def _check(law: Law) -> None:
    require(law.sense in (-1, 1) and law.labels and law.region.shape == (2, len(law.labels)))
    require({*law.labels, *law.prices} <= law.initial.keys() and len(law.axes) == len(law.labels))
    require({label for each in law.owners.values() for label in each} == law.initial.keys())
    for axis in law.axes:
        require(axis.nodes.ndim == 1 and len(axis.nodes) > 3 and np.all(np.diff(axis.nodes) > 0))
        require(not axis.is_log or axis.nodes[0] == 0)
    require(law.times.ndim == 1 and np.all(np.diff(law.times) >= 0) and law.rounding > 0)
    steps, modes, nodes = law.values.shape
    require((steps,) == law.times.shape == law.dates.shape and modes and nodes == law.grid.size)
    require(law.violations is None or law.violations.shape == law.values.shape)
    _check_decisions(law.controls, law.values.shape)
    for action in law.actions:
        require(action.gains.shape[1:] == (modes, nodes) and len(action.leads_to) == modes)
        require(0 <= action.first <= steps - len(action.gains))
        require(all(-1 <= each < modes for each in action.leads_to))
        _check_decisions(action.sizes, action.gains.shape)


def _check_decisions(decisions: Decisions, shape: tuple[int, ...]) -> None:
    size = len(decisions.labels)
    require(decisions.table.shape == (*shape, size) and decisions.discrete.shape == (size,))
    require(len(decisions.names) == size and decisions.marks.ndim == 1)


FEEDBACK = Format("transcribe feedback", 2, _decoded)
