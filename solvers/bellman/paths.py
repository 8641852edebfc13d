"""Many paths side by side: under extreme decisions to see how far they go, or under a law."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array, finite
from transcribe.laws.law import Law
from transcribe.modelling.case import Bounds
from transcribe.solvers.bellman.coverage import refusal
from transcribe.solvers.bellman.design import Design
from transcribe.solvers.bellman.moves import through
from transcribe.solvers.bellman.noise import branches_of, kicked
from transcribe.solvers.bellman.survey import Survey
from transcribe.solvers.bellman.system import CLEAR, Effect

# The integrator's step is short enough if halving it changes a move by less than this share.
_STEP_ERROR = 3e-3
# For this share of the moves. The rest may cross a kink, which no step resolves.
_MOST = 0.95
# A move of less than this share of the region needs no relative accuracy.
_SHORT_MOVE = 1e-3
# A model that needs more steps than this in a span is too stiff.
_MOST_STEPS = 4096
# How far paths can go is seen at this many times.
_LOOKS = 32
# They get this many times the noise. Beyond a grid's end no loss grows, and a law near it would
# gamble on that.
_LUCK = 2.0
# A law is followed from these shares of its horizon on.
_STARTS = (0.0, 0.5, 0.95)


def longest_step(survey: Survey, points: Array, span: float) -> float:
    """The longest step of the integrator that is accurate from these states."""
    system, (starts, controls) = survey.system, survey.paired(points)
    times = survey.times()
    origins = survey.coordinates(starts)

    def is_accurate(time: float, width: float) -> bool:
        whole = survey.moment(time)
        whole[1] = width
        halves = [whole.copy(), whole.copy()]
        halves[0][1] = halves[1][1] = width / 2
        halves[1][0] += width / 2
        rough, fine = (through(system.step, each)(starts, controls) for each in ([whole], halves))
        first, second = survey.coordinates(rough.after), survey.coordinates(fine.after)
        moves = np.abs(second - origins).max(axis=1) + _SHORT_MOVE
        errors = np.abs(first - second).max(axis=1) / moves
        size = np.abs(fine.cost) + _SHORT_MOVE * np.abs(finite(fine.cost)).mean() + TINY
        is_close = np.maximum(errors, np.abs(rough.cost - fine.cost) / size) <= _STEP_ERROR
        slopes = system.slopes(starts, controls, whole)
        is_defined = np.isfinite(slopes.rates.sum(axis=1) + slopes.cost[:, 0])
        return bool(np.mean(is_close | ~is_defined) >= _MOST)

    width = span / 8
    for time in times:
        while not is_accurate(time, width):
            if (width := width / 1.5) < span / _MOST_STEPS:
                raise refusal(f"a model this stiff: it needs over {_MOST_STEPS:,} explicit steps")
    return width


def reach(survey: Survey, starts: Array, span: float, longest: float) -> Bounds:
    """The least and the greatest states under extreme decisions. Each changes once, at random."""
    system, generator = survey.system, np.random.default_rng(0)
    points, controls = survey.paired(starts)
    later, switches = (
        generator.permutation(controls),
        generator.integers(2 * _LOOKS, size=len(points)),
    )
    edges, seen = system.schedule.start + np.linspace(0, span, _LOOKS + 1), [points]
    for look, (first, last) in enumerate(itertools.pairwise(edges)):
        for which, jump in enumerate(system.jumps, 1):
            if jump.earliest <= last and first <= jump.latest:
                sizes = generator.permutation(survey.paired(points, which)[1])[: len(points)]
                after = through(jump.effect, [survey.moment(max(first, jump.earliest))])(
                    points, sizes
                )
                seen.append(after.after)
                acts = (
                    switches % _LOOKS == look if jump.earliest < jump.latest else switches % 2 > 0
                )
                points = np.where(acts[:, None], after.after, points)
        advance = through(system.step, survey.moments(first, last - first, longest))
        applied = np.where(switches[:, None] <= look, later, controls)
        points = advance(points, applied).after
        if len(system.noisy):
            kicks = _LUCK * generator.normal(size=points.shape) * np.sqrt(last - first)
            points = kicked(survey, points, applied, survey.moment(first), kicks)[0]
        seen.append(points)
    states = np.vstack(seen)
    states[~np.isfinite(states) | (survey.is_log & (states <= 0))] = np.nan
    return Bounds(np.nanmin(states, axis=0), np.nanmax(states, axis=0))


class Paths(NamedTuple):
    """By step and path: the `states` and `modes` after any impulses, and whether a path
    `is_under_way`. By path: the cost that was `promised`, or NaN if none was feasible; what was
    `paid`; and the worst violation. `decisions` has, by step, the controls that were applied, and
    then of each impulse's sizes."""

    steps: Array
    states: Array
    modes: Array
    is_under_way: Array
    promised: Array
    paid: Array
    violations: Array
    decisions: list[list[Array]]


def starting_times(law: Law, on_steps: bool) -> Array:
    """An endless law is the same from all later times. `on_steps` moves each back to a table's."""
    times = np.unique(law.times[0] + np.array(_STARTS) * np.ptp(law.times))
    return law.times[np.searchsorted(law.times, times, "right") - 1] if on_steps else times


def followed(design: Design, law: Law, has_infeasible: bool = False) -> Paths:
    """From each probe at each of the starting times, or by default from the feasible ones."""
    survey, system = design.survey, design.survey.system
    starts = np.unique(np.searchsorted(law.times, starting_times(law, on_steps=True)))
    firsts, points = np.repeat(starts, len(survey.probes)), np.tile(survey.probes, (len(starts), 1))
    promised = np.concatenate(
        [feasible_values(law, law.times[step], survey.probes) for step in starts]
    )
    times = np.append(law.times, np.arange(law.times[-1], design.lasts, design.step)[1:])
    steps = np.minimum(np.arange(len(times)), len(law.times) - 1)
    modes, paid, worst = (
        np.zeros(len(points), int),
        np.zeros(len(points)),
        np.full(len(points), CLEAR),
    )
    history, decisions, generator = [], [], np.random.default_rng(0)
    for step, time, width in zip(
        steps.tolist(), times, np.diff(times, append=times[-1]), strict=True
    ):
        is_under_way = (firsts <= step) & np.isfinite(points.sum(axis=1) + paid)
        is_under_way &= has_infeasible | np.isfinite(promised)
        rows, controls = np.flatnonzero(is_under_way), np.zeros((0, len(law.controls.labels)))
        points[rows], modes[rows], cost, sizes = acted(
            design, law, step, time, points[rows], modes[rows]
        )
        paid[rows] += cost
        history.append((points.copy(), modes.copy(), is_under_way))
        if width:
            effect, controls = flowed(design, law, step, time, width, points[rows], modes[rows])
            if len(system.noisy):
                effect = _by_chance(
                    design, law, (time, width), points[rows], modes[rows], controls, generator
                )
            points[rows], paid[rows] = effect.after, paid[rows] + effect.cost
            worst[rows] = np.maximum(worst[rows], np.maximum(effect.mixed, effect.violation))
        decisions.append([controls, *sizes])
    if system.is_endless:
        # From here on the law is taken at its word.
        for mode in np.unique(modes):
            paid[modes == mode] += law.cost_to_go(times[-1], mode, points[modes == mode])
    else:
        cost, conditions = system.final(points, survey.moment(times[-1]))
        paid += cost[:, 0]
        worst = np.maximum(
            worst, (conditions * survey.condition_weights).max(axis=1, initial=CLEAR)
        )
    states, all_modes, under_way = map(np.array, zip(*history, strict=True))
    applied = list(map(list, zip(*decisions, strict=True)))
    return Paths(steps, states, all_modes, under_way, promised, paid, worst, applied)


def _by_chance(
    design: Design,
    law: Law,
    step: tuple[float, float],
    points: Array,
    modes: Array,
    controls: Array,
    generator: np.random.Generator,
) -> Effect:
    """Each path takes one branch of the noise. Its luck, as the law values that, is taken off its
    cost; this keeps the mean, and leaves one path enough to show the law's error."""
    survey, rows = design.survey, np.arange(len(points))
    branches = branches_of(survey, survey.moments(*step, design.longest))
    each = Effect(*map(np.array, zip(*(x(points, controls) for x in branches), strict=True)))
    taken, values = generator.integers(len(branches), size=len(points)), np.zeros(each.cost.shape)
    for mode in np.unique(modes):
        ends = each.after[:, modes == mode]
        values[:, modes == mode] = law.cost_to_go(sum(step), mode, np.concatenate(ends)).reshape(
            ends.shape[:2]
        )
    cost = (each.cost + values).mean(axis=0) - values[taken, rows]
    return Effect(*(part[taken, rows] for part in each))._replace(cost=cost)


def feasible_values(law: Law, time: float, points: Array) -> Array:
    """NaN where they are infeasible."""
    return np.where(law.is_feasible(time, 0, points), law.cost_to_go(time, 0, points), np.nan)


def acted(
    design: Design, law: Law, step: int, time: float, points: Array, modes: Array
) -> tuple[Array, Array, Array, list[Array]]:
    """The states and modes after the impulses of a step, their cost, and each one's sizes."""
    survey, costs, chosen = design.survey, np.zeros(len(points)), []
    points, modes = points.copy(), modes.copy()
    for action, jump in zip(law.actions, survey.system.jumps, strict=True):
        sizes = np.zeros((0, len(action.sizes.labels)))
        if len(rows := np.flatnonzero(action.acts(law.grid, step, modes, points))):
            sizes = action.sizes.at(law.grid, step - action.first, modes[rows], points[rows])
            effect = through(jump.effect, [survey.moment(time)])(points[rows], sizes)
            points[rows], modes[rows] = effect.after, np.take(action.leads_to, modes[rows])
            costs[rows] += effect.cost
        chosen.append(sizes)
    return points, modes, costs, chosen


def flowed(
    design: Design, law: Law, step: int, time: float, width: float, points: Array, modes: Array
) -> tuple[Effect, Array]:
    """With the controls that were held."""
    survey, controls = design.survey, law.controls.at(law.grid, step, modes, points)
    advance = through(survey.system.step, survey.moments(time, width, design.longest))
    return advance(points, controls), controls
