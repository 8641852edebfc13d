"""Intervals for the estimates, or for any quantity."""

from __future__ import annotations

from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import Array, rows, stack
from transcribe.modelling.operations import rough_operations
from transcribe.solvers.estimation import forecasts
from transcribe.solvers.estimation.estimate import Estimate
from transcribe.solvers.estimation.profiles import Profiles


def intervals_of(estimate: Estimate, level: float, of: Any) -> tuple[list[str], Array]:
    """The labels, and a row of two ends for each. With a walk they are quantiles of the draws,
    since a profile would take the size of its steps as known."""
    coordinates, shares = estimate.coordinates, [(1 - level) / 2, (1 + level) / 2]
    profiles = None
    if not coordinates.levels:
        profiles = Profiles(estimate.posterior, estimate.peaks, estimate.spread, level)
    if of is not None:
        labels, asked = forecasts.read_quantities(coordinates.declared.model, of)
        ends = np.array([_profiled(estimate, profiles, each) for each in asked.elements()])
        if len(left := np.flatnonzero(np.isnan(ends[:, 0]))):
            today = forecasts.at_times(estimate, np.array([coordinates.last]))
            values = forecasts.runs(estimate, today, rows(asked, left))[0][:, 0]
            ends[left] = np.quantile(values, shares, axis=0).T
    elif profiles is None:
        labels, values = coordinates.wanted.labels, estimate.sampler.population().xs
        ends = np.quantile(coordinates.natural(values), shares, axis=0).T[: len(labels)]
    else:
        labels = coordinates.wanted.labels
        own = [profiles.interval(partial(np.take, indices=n, axis=1)) for n in range(len(labels))]
        ends = coordinates.natural(coordinates.box.clip(np.transpose(own))).T
    if profiles is not None:
        profiles.warn_if_higher()
    return labels, ends


def _profiled(estimate: Estimate, profiles: Profiles | None, expression: ca.SX) -> list[float]:
    """NaN if a profile cannot follow it, as where an excess over a limit is level at zero."""
    readings = estimate.coordinates.declared.model.scope.readings_behind(expression)
    if profiles is None or rough_operations(stack([expression, *(x.expression for x in readings)])):
        return [np.nan, np.nan]
    quantity = forecasts.today_of(estimate, expression)
    return profiles.interval(quantity) if profiles.can_pull(quantity) else [np.nan, np.nan]
