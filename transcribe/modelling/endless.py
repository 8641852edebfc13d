"""A horizon without end is one whose end is a parameter, with the value infinity."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices


def end_parameter(case: Case) -> str | None:
    """Its name, if the horizon has no end."""
    is_open = np.isinf(case.p) & case.model.events.parameters_of[END]
    places = slices(case.model.statement.parameters).items() if is_open.any() else ()
    return next((name for name, part in places if is_open[part].any()), None)


def cut_at(case: Case, end: float) -> Case:
    return Case(case.model, np.where(np.isinf(case.p), end, case.p))


def dated_span(case: Case, variables: Array) -> tuple[float, float]:
    """The start, and the last time at which anything is declared to happen or to come back."""
    times = case.event_times(variables)
    dates = np.concatenate([times, *(each.times for each in case.model.statement.signals)])
    lags = case.lags if case.model.statement.delays else np.zeros(0)
    return float(times[START]), float(dates[np.isfinite(dates)].max() + lags.sum())
