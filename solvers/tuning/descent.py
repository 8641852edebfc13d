"""Follow the slopes of a mean over random runs, by SciPy's SLSQP.

A schedule has too many numbers for a search without gradients. But a mean over shared random
numbers is smooth in them at a coarse scale, so wide differences serve as its gradient.
"""

from __future__ import annotations

import functools

import numpy as np

from transcribe.arrays import TINY, Array
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.tuning.scores import Scorer

# Differences are taken over this share of each range, either way.
_STEP = 0.015
# The cost is scaled to this size, which makes SLSQP's first step about a tenth of a range.
_COST_SIZE = 0.05
# It stops once a step gains less than this share of the cost.
_GAIN = 3e-4
# It tries at most this many candidates for each step that it may take, as chance can stall its line
# search.
_TRIES_A_STEP = 3


class _Stopped(Exception):
    """It never reaches the caller."""


def descended(scorer: Scorer, start: Array, steps: int, monitor: Monitor) -> Array:
    """The candidates on its way, from the last to the `start`."""
    from scipy.optimize import minimize

    path, size = [start], len(start)

    def figures(shares: Array) -> Array:
        found = scorer(shares)
        if np.isnan(found.costs).any() or monitor.out_of_time:
            raise _Stopped
        return np.column_stack([found.costs, -found.margins])

    @functools.cache
    def values(point: tuple[float, ...]) -> Array:
        if values.cache_info().currsize > _TRIES_A_STEP * steps:
            raise _Stopped
        return figures(np.array([point]))[0]

    @functools.cache
    def slopes(point: tuple[float, ...]) -> Array:
        above, below = (np.clip(point + way * _STEP * np.eye(size), 0, 1) for way in (1, -1))
        higher, lower = np.split(figures(np.vstack([above, below])), 2)
        return (higher - lower).T / np.diag(above - below)

    try:
        scale = _COST_SIZE / (abs(values(tuple(start))[0]) + TINY)
        limits = {"fun": lambda x: values(tuple(x))[1:], "jac": lambda x: slopes(tuple(x))[1:]}
        minimize(
            lambda x: scale * values(tuple(x))[0],
            start,
            jac=lambda x: scale * slopes(tuple(x))[0],
            method="SLSQP",
            bounds=[(0, 1)] * size,
            constraints=[{"type": "ineq", **limits}] * bool(scorer.limits.each),
            callback=lambda x: path.append(x.clip(0, 1)),
            options={"maxiter": steps, "ftol": _GAIN * _COST_SIZE},
        )
    except _Stopped:
        pass
    return np.array(path[::-1])
