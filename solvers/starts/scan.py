"""Choose values for free times, and for the variables that go with them, by simulation.

The cost is seldom convex in the time of an impulse, and is often flat far from the best one, so
a local solver has to be started near it.
"""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array, rows, used
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Bounds, Case
from transcribe.modelling.components import spread
from transcribe.modelling.timeline import Timeline
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.starts.guesses import at_rest
from transcribe.solvers.starts.horizon import horizon_choices
from transcribe.solvers.starts.merit import Merit, merit, merit_mesh
from transcribe.solvers.starts.policies import declared_or_usual

_SAMPLES = 24
# The variables that are then searched one by one, and the shares of a time's range that are tried.
_MOST_SWEPT = 8
_LEVELS = np.array([0, 0.003, 0.01, 0.03, 0.06, 0.12, 0.2, 0.3, 0.45, 0.6, 0.8, 1])
# Samples reach this far beyond a range and are put back on its ends, where optima gather.
_OVERHANG = 0.3
# Times that differ by this share of their range are taken to be in different basins.
_APART = 0.15


def promising_variables(case: Case, monitor: Monitor) -> list[list[Array]]:
    """Groups of values for the variables. Each group deserves a solve; within one, later values
    are for when earlier ones fail."""
    horizons, inner = horizon_choices(case), case.model.events.inner_free
    if not len(inner):
        return [horizons]
    return [[each] for each in _search(case, horizons[0], inner, monitor)]


def _search(case: Case, plain: Array, inner: Array, monitor: Monitor) -> list[Array]:
    model = case.model
    is_time = used(model.v, rows(model.events.times, inner))
    box = search_box(case, plain)
    movable = np.flatnonzero((box.upper > box.lower) & ~model.idle_variables)
    timeline = Timeline.at(case, plain)
    inputs = declared_or_usual(at_rest(case, timeline, merit_mesh(case, timeline), plain))
    tried: dict[bytes, tuple[Merit, Array]] = {}

    def best_of(candidates: list[Array]) -> Array:
        for each in candidates:
            if each.tobytes() not in tried and not (tried and monitor.out_of_time):
                tried[each.tobytes()] = merit(case, each, lambda _: inputs), each
        scored = [tried[each.tobytes()] for each in candidates if each.tobytes() in tried]
        return min(scored, key=lambda entry: entry[0])[1]

    def placed(fractions: Array | float) -> Array:
        values = plain.copy()
        values[movable] = (box.lower + fractions * (box.upper - box.lower))[movable]
        return values

    generator = np.random.default_rng(0)
    samples = [plain]
    for number in range(_SAMPLES):
        # Early times get more than their share, since most epidemics are best met early.
        fractions = np.clip(generator.uniform(-_OVERHANG, 1 + _OVERHANG, model.nv), 0, 1)
        fractions[is_time] = np.sort(generator.random(is_time.sum())) ** (1 + 3 * (number % 2))
        samples.append(placed(fractions))
    best = best_of(samples)
    swept = sorted(movable, key=lambda index: not is_time[index])[:_MOST_SWEPT]
    for index in [*swept[::-1], *swept]:
        levels = _LEVELS if is_time[index] else np.linspace(0, 1, 5)
        line = [np.where(np.arange(model.nv) == index, placed(level), best) for level in levels]
        best = best_of([best, *line])

    is_guessed = spread(model.variables, lambda each: each.guess is not None, bool)
    chosen = [best, plain] if is_guessed[is_time].any() else [best]
    # With controls at mere guesses the ranking is rough, so distant runners-up get a solve too.
    apart = _APART * (box.upper - box.lower)[is_time]
    for _, each in sorted(tried.values(), key=lambda entry: entry[0]):
        is_new = all(np.any(np.abs(each - other)[is_time] > apart) for other in chosen)
        if is_new and len(chosen) < (3 if model.nu else 2):
            chosen.append(each)
    return chosen


def search_box(case: Case, plain: Array) -> Bounds:
    """The variables' bounds, with times kept in the horizon and the unbounded left alone."""
    model, times = case.model, case.event_times(plain)
    is_time = used(model.v, rows(model.events.times, model.events.inner_free))
    lower, upper = case.variables
    in_horizon = used(model.v, model.events.times[: END + 1])
    lower = np.where(is_time & ~np.isfinite(lower), times[START], lower)
    upper = np.where(is_time & ~np.isfinite(upper), times[END], upper)
    is_open = ~np.isfinite(upper - lower) | in_horizon
    return Bounds(np.where(is_open, plain, lower), np.where(is_open, plain, upper))
