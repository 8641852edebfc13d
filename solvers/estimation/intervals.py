"""Intervals for the estimates, or for any quantity."""

from __future__ import annotations

from typing import Any

import numpy as np

from transcribe.arrays import Array
from transcribe.solvers.estimation import forecasts
from transcribe.solvers.estimation.estimate import Estimate
from transcribe.solvers.estimation.profiles import Profiles


def intervals_of(estimate: Estimate, level: float, of: Any) -> tuple[list[str], Array]:
    """The labels, and a row of two ends for each."""
    coordinates, labels, asked = estimate.coordinates, estimate.coordinates.wanted.labels, None
    if of is not None:
        labels, asked = forecasts.read_quantities(coordinates.declared.model, of)
    if coordinates.levels:
        # A profile would take the size of a walk's steps as known.
        if asked is None:
            values = coordinates.natural(estimate.sampler.population().xs)[:, : len(labels)]
        else:
            today = forecasts.at_times(estimate, np.array([coordinates.last]))
            values = forecasts.runs(estimate, today, asked)[0][:, 0]
        return labels, np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0).T
    profiles = Profiles(estimate.posterior, estimate.peaks, estimate.spread, level)
    if asked is None:
        own = [profiles.interval(lambda xs, n=n: xs[:, n]) for n in range(len(labels))]  # type: ignore[misc]
        ends = coordinates.natural(np.transpose(own)).T
    else:
        ends = np.array(
            [profiles.interval(forecasts.today_of(estimate, x)) for x in asked.elements()]
        )
    profiles.warn_if_higher()
    return labels, ends
