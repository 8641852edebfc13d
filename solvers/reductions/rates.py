"""Solve with the controls' rates as the decisions, and show the controls as controls again."""

from __future__ import annotations

import dataclasses

import numpy as np

from transcribe.modelling.case import Case
from transcribe.modelling.transforms.rates import with_rates_as_controls
from transcribe.results.record import Arc, Record, Series, joined_arcs
from transcribe.results.solution import Solution
from transcribe.solvers.conclusion import Outcome
from transcribe.solvers.reductions.reduction import Solve, restored, restoring_failures
from transcribe.solvers.settings import Settings

# A control within this share of its size from a bound, throughout an interval, is on it.
_AT_BOUND = 1e-3


def by_rates(case: Case, settings: Settings, guess: Solution | None, solve: Solve) -> Outcome:
    def restore(found: Solution) -> Solution:
        record = found._record
        series, arcs = dict(record.series), dict(record.arcs)
        for control, rate in case.model.statement.paced:
            series[rate.name] = dataclasses.replace(series[rate.name], kind="rate")
            if control.changes_at is None:
                own = dataclasses.replace(series[control.name], kind="control", is_clipped=True)
                series[control.name] = own
                if rate.name in arcs:
                    arcs[control.name] = [
                        _arcs(record, own.part(slice(row, row + 1)), each)
                        for row, each in enumerate(arcs[rate.name])
                    ]
        return restored(found, case.model, dataclasses.replace(record, series=series, arcs=arcs))

    with restoring_failures(restore):
        found, doubt = solve(with_rates_as_controls(case), settings, guess)
    return Outcome(restore(found), doubt)


def _arcs(record: Record, control: Series, of_rate: list[Arc]) -> list[Arc]:
    """It is constrained where its rate is at a limit. Its bounds are met at mesh points."""
    edges, values = record.edges, control.coefficients[..., 0]
    near = _AT_BOUND * np.abs(values).max()
    is_on = np.abs(values[..., None] - control.bounds[:, 0]).max(axis=1) <= near
    cuts = np.union1d(edges, [arc.start for arc in of_rate])
    middles = (cuts[:-1] + cuts[1:]) / 2
    is_limited = np.array([arc.kind not in ("interior", "singular") for arc in of_rate])
    is_limited = is_limited[np.searchsorted([arc.end for arc in of_rate[:-1]], middles)]
    on_lower, on_upper = is_on[np.searchsorted(edges[1:-1], middles)].T
    kinds = np.select(
        [on_lower, on_upper, is_limited], ["lower", "upper", "constrained"], "interior"
    )
    return joined_arcs(map(Arc, kinds.tolist(), cuts[:-1].tolist(), cuts[1:].tolist()))
