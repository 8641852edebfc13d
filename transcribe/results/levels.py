"""Put controls that were only a sequence of levels back into a record."""

from __future__ import annotations

import dataclasses

import numpy as np

from transcribe.arrays import Array
from transcribe.modelling.components import placed
from transcribe.modelling.model import Model
from transcribe.modelling.transforms.levels import Switched
from transcribe.results.expressions import evaluator
from transcribe.results.record import Arc, Record, Series, joined_arcs


def with_levels(record: Record, inner: Switched, model: Model) -> Record:
    """`record` is of the `inner` problem, which was made from `model`."""
    edges, jumps = record.edges, record.jumps.copy()
    series, arcs = dict(record.series), dict(record.arcs)
    for control, part in placed(model.controls):
        if control.levels:
            choices = control.levels.choices
            evaluate = evaluator(record, inner.case.model, inner.controls[part])[0]
            values = evaluate((edges[:-1] + edges[1:]) / 2, False)
            values = choices[np.abs(values[..., None] - choices).argmin(axis=2)]
            bounds = np.repeat(choices[[0, -1], None], control.size, axis=1)
            series[control.name] = Series(
                "control", list(control.labels), values[:, None], values[[0, -1]], bounds, True
            )
            arcs[control.name] = [_arcs(each, choices, edges) for each in values.T]
            jumps[1:-1] |= np.diff(values, axis=0).any(axis=1)
    return dataclasses.replace(record, series=series, arcs=arcs, jumps=jumps)


def _arcs(values: Array, choices: Array, edges: Array) -> list[Arc]:
    """One for each stay."""
    stays = joined_arcs(map(Arc, values.tolist(), edges[:-1].tolist(), edges[1:].tolist()))
    kinds = {choices[0]: "lower", choices[-1]: "upper"}
    return [stay._replace(kind=kinds.get(stay.kind, "interior")) for stay in stays]
