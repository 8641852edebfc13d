"""One record for many futures that were run one by one, each on times of its own."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from transcribe.arrays import Array, gauss_rule
from transcribe.evidence.verdict import status_of
from transcribe.results.record import Record, Series, mixed
from transcribe.results.tiers import mean_tiers
from transcribe.trajectory.curves import Curve

# A mean has at least this many intervals.
_INTERVALS = 200
# In each it is the polynomial through this many points. A mean of random runs is too rough for more
# than two.
_POINTS = {False: 5, True: 2}


def mean_of(records: Sequence[Record], weights: Array) -> Record:
    """They are finished, and become its scenarios. Its cost and status are still the first's."""
    first = records[0]
    common = first.edges
    for each in records:
        common = common[np.isin(common, each.edges)]
    start, end = min(x.edges[0] for x in records), max(x.edges[-1] for x in records)
    edges = np.union1d(common, [start, end])
    if len(edges) < _INTERVALS / 2 and not first.is_discrete:
        edges = np.union1d(edges, np.linspace(start, end, _INTERVALS + 1))

    def mean(name: str) -> Series:
        own = first.series[name]
        count = max(_POINTS[bool(first.runs)], own.coefficients.shape[1] * (own.kind == "control"))
        fractions = tuple(gauss_rule(1 if first.is_discrete else count)[0].tolist())
        values: Any = sum(
            weight * each.series[name].curve(each.edges).on(edges, fractions)
            for each, weight in zip(records, weights, strict=True)
        )
        ends = np.tensordot(weights, [each.series[name].ends for each in records], 1)
        coefficients = Curve.through(edges, fractions, values).coefficients
        return dataclasses.replace(own, coefficients=coefficients, ends=ends, edges=None)

    plan = dataclasses.replace(
        first,
        edges=edges,
        jumps=np.isin(edges, first.edges[first.jumps]),
        series={name: mean(name) for name in first.series},
        constants={
            name: each
            if each.kind == "variable" and not np.isnan(each.value).all()
            else mixed([x.constants[name] for x in records], weights, edges)
            for name, each in first.constants.items()
        },
        limits={},
        scenarios=[dataclasses.replace(each, status=status_of("scenario")) for each in records],
        weights=weights.tolist(),
        tiers=mean_tiers(records, weights.tolist()),
    )
    excess = {name: max(each.excess.get(name, 0.0) for each in records) for name in plan.binding()}
    return dataclasses.replace(plan, excess=excess)
