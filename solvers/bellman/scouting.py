"""A first design from a survey, and a better one from where a law's own paths go."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np

from transcribe.arrays import Array, finite
from transcribe.laws.grid import EXTINCT
from transcribe.laws.law import Law
from transcribe.solvers.bellman.design import Design
from transcribe.solvers.bellman.paths import Paths, longest_step, reach
from transcribe.solvers.bellman.ranges import next_range, pressed
from transcribe.solvers.bellman.spacing import Spacing
from transcribe.solvers.bellman.survey import Survey

# By the number of states, the nodes on each axis of the first grid.
_FIRST_NODES = {1: 48, 2: 28, 3: 18}
# It has this many steps in a span.
_FIRST_STEPS = 24
# And this many gaps between the values of a decision.
_FIRST_GAPS = 4
# Without an end, the span is the time in which a path of this quantile of speed crosses the region.
_BRISK = 0.75
# And paths are followed for this many spans, to see how far they go.
_ENDLESS_SPANS = 4
# They start from the corners, and from one in this many probes.
_EVERY = 4
# The first grid goes at most this many widths beyond its region.
_BEYOND = 50.0
# A later one goes at most this many widths beyond the grid before.
_FURTHER = 4.0
# A logarithmic axis goes this factor further down at most, from where no outbreak returns in time.
_DEEPEST = 1e-20
# But it stays clear of what counts as zero.
_LOWEST = 1e3 * EXTINCT
# At first it goes at most this factor further up.
_HIGHEST = 100.0
# A path has left a grid if it is beyond it by this share of the region.
_LEFT = 0.01
# They are near a far end if they go this share short of it.
_NEAR = 0.3
# The bends along the paths are looked up in this many of a law's tables.
_LOOKS = 16
# The path from the initial state counts for this share of all the others.
_OWN_PATH = 0.3


def first_design(survey: Survey) -> Design:
    span, (lower, upper), is_log = span_of(survey), survey.box, survey.is_log
    longest = longest_step(survey, survey.probes, span)
    corners = np.array(list(itertools.product(*np.transpose(survey.box))))
    starts = np.vstack([corners, survey.probes[::_EVERY]])
    reached = reach(
        survey, starts, span * (_ENDLESS_SPANS if survey.system.is_endless else 1), longest
    )
    # A region from zero has states of any smallness. Without an end, what falls goes on falling.
    is_falling = survey.system.is_endless & (reached.lower < lower)
    reached.lower[is_log & (is_falling | (survey.region.lower == 0))] = 0.0
    beyond = _BEYOND * (upper - lower)
    lowest = np.where(is_log, np.maximum(_DEEPEST * lower, _LOWEST), lower - beyond)
    highest = np.where(is_log, _HIGHEST * upper, upper + beyond)
    extent = (np.clip(reached.lower, lowest, lower), np.clip(reached.upper, upper, highest))
    ends = np.transpose([survey.box, extent, survey.bounds], (2, 0, 1)).tolist()
    spacings = [Spacing(bool(x), *map(tuple, own)) for x, own in zip(is_log, ends, strict=True)]
    counts = np.array([*[_FIRST_NODES[len(is_log)]] * len(is_log), _FIRST_STEPS, _FIRST_GAPS])
    return Design(survey, tuple(spacings), tuple(survey.ranges), span, longest, counts)


def span_of(survey: Survey) -> float:
    schedule = survey.system.schedule
    if not survey.system.is_endless:
        return schedule.end - schedule.start
    slopes, (lower, upper) = survey.slopes(survey.probes), survey.box
    decades = np.log(np.divide(upper, lower, out=np.full(len(lower), np.inf), where=survey.is_log))
    speeds = np.abs(finite(slopes.rates)) / (upper - lower)
    speeds += np.abs(finite(slopes.by_states[:, :: len(lower) + 1])) / decades
    return 1 / (max(np.quantile(speeds.max(axis=1), _BRISK), survey.discount) or 1.0)


def adapted(design: Design, law: Law, paths: Paths) -> tuple[Design, bool]:
    """And whether its ranges or its extent have moved."""
    survey, states = design.survey, paths.states[paths.is_under_way]
    if not len(states):
        return design, False
    survey.ranges = list(map(next_range, design.lattices, paths.decisions))
    has_moved, spacings = not all(map(np.array_equal, survey.ranges, design.ranges)), []
    # Paths may run away only for want of a wider range.
    is_pressed = any(x.any() for x in map(pressed, design.lattices, paths.decisions))
    for spacing, axis, bends, visited in zip(
        design.spacings, law.axes, _bends(survey, law, paths), states.T, strict=True
    ):
        extent = spacing.extent if is_pressed else _extent(spacing, visited)
        has_moved |= extent != spacing.extent
        spacings.append(dataclasses.replace(spacing.needing(axis, bends), extent=extent))
    span, sample = span_of(survey), survey.generator.choice(states, len(survey.probes))
    longest = longest_step(survey, np.vstack([survey.probes, sample]), span)
    return Design(
        survey, tuple(spacings), tuple(survey.ranges), span, longest, design.counts
    ), has_moved


def ends_reached(spacing: Spacing, visited: Array) -> tuple[bool, bool]:
    """Whether paths leave an axis at each end. Far from the region it is enough that they come
    near: beyond the end nothing more can be gained, so that is where they stop."""
    (lower, upper), (bottom, top) = spacing.extent, spacing.box
    is_far = np.array([bottom - lower, upper - top]) > top - bottom
    slack = np.where(
        is_far, -_NEAR * np.array([bottom - lower, upper - top]), _LEFT * (top - bottom)
    )
    return bool(not spacing.is_log and visited.min() < lower - slack[0]), bool(
        visited.max() > upper + slack[1]
    )


def _extent(spacing: Spacing, visited: Array) -> tuple[float, float]:
    """At each end that paths reach, twice as far from the region as they went."""
    (lower, upper), (bottom, top) = spacing.extent, spacing.box
    (is_low, is_high), furthest = ends_reached(spacing, visited), _FURTHER * (upper - lower)
    if is_high:
        upper = min(2 * visited.max() - top, upper + furthest)
    if is_low:
        lower = max(2 * visited.min() - bottom, lower - furthest)
    if spacing.is_log and (least := visited[visited > EXTINCT].min(initial=lower)) < lower / 2:
        lower = min(lower, max(least**2 / lower, _DEEPEST * bottom, _LOWEST))
    return lower, upper


def _bends(survey: Survey, law: Law, paths: Paths) -> list[Array]:
    """For each cell of each axis, the relative second differences that the paths met in it."""
    grid, weights, is_feasible = (
        law.grid,
        np.zeros(len(paths.promised)),
        np.isfinite(paths.promised),
    )
    if is_feasible.any():
        weights[is_feasible] = 1 / survey.sizes(paths.promised[is_feasible])
    weights[: survey.has_start] *= _OWN_PATH * is_feasible.sum()
    totals = [np.zeros(count - 1) for count in grid.shape]
    for looks in np.array_split(np.arange(len(paths.steps)), min(_LOOKS, len(paths.steps))):
        for mode in np.unique(paths.modes[looks]):
            times, rows = np.nonzero(paths.is_under_way[looks] & (paths.modes[looks] == mode))
            points = paths.states[looks[times], rows]
            table = law.values[paths.steps[looks[len(looks) // 2]], mode]
            nodes, shares = grid.around(points)
            bends = np.einsum("cp,cpk->kp", shares, np.abs(grid.with_bends(table)[nodes, 1:]))
            for total, place, own in zip(totals, grid.places(points), bends, strict=True):
                total += np.bincount(place.cell, weights[rows] * own, len(total))
    return totals
