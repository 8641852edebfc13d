"""From a region to a law: scout on coarse grids, then spend the budget where the error is."""

from __future__ import annotations

import dataclasses
import itertools
import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array, finite
from transcribe.errors import SolveError
from transcribe.laws.grid import EXTINCT
from transcribe.laws.law import Law
from transcribe.modelling.case import Bounds
from transcribe.solvers.bellman.design import Design
from transcribe.solvers.bellman.paths import STARTS, Paths, followed, longest_step, reach
from transcribe.solvers.bellman.recursion import Recursion, modes_of
from transcribe.solvers.bellman.spacing import Spacing
from transcribe.solvers.bellman.survey import Survey

log = logging.getLogger("transcribe")

# By the number of states: the work of the last grid, in nanoseconds of a laptop or so. It is counted
# and not timed, so every machine gives the same law.
_WORK = {1: 6e8, 2: 1.6e9, 3: 2e10}
# And the nodes on each axis of the first.
_FIRST_NODES = {1: 48, 2: 28, 3: 18}
# The first grid has this many steps, and gaps between the values of a decision.
_FIRST_STEPS, _FIRST_GAPS = 24, 4
# The grid on which each count is tried out gets this share of the work.
_TRIAL = 0.05
# No grid takes more bytes than this.
_MOST_BYTES = 1.1e9
# The error that each count aims at, where the work allows.
_AIM = 2e-4
# No count grows by more than this factor from the trial grid to the last.
_MOST_GROWTH = 8.0
# The error is that against a grid with this many times fewer of everything.
_COARSER = 1.5
# It is the error that this share of the probes is within. The rest may sit on a kink.
_MOST = 0.9
# Scouting ends after this many grids, if the ranges and the extent have not settled by then.
_MOST_SCOUTS = 10
# A range that decisions press against is widened by this factor.
_WIDER = 3.0
# One is narrowed if they use under this share of it.
_UNUSED = 0.3
# It then has this share of what they use to spare, on each side.
_SPARE = 0.3
# At first, a grid goes at most this many widths beyond its region.
_BEYOND = 4.0
# A logarithmic axis goes this factor further down at most, from where no outbreak returns in time.
_DEEPEST = 1e-20
# And at first this factor further up.
_HIGHEST = 100.0
# An endless recursion on the first grid gives up after this many steps.
_MOST_SWEEPS = 4000
# The bends along the paths are looked up at this many of their steps.
_LOOKS = 16
# The path from the initial state counts for this share of the others.
_OWN_PATH = 0.3


class Trial(NamedTuple):
    """`values` has the cost to go from each probe at each starting time, or NaN if infeasible."""

    design: Design
    law: Law
    sweeps: int
    values: Array


class Refined(NamedTuple):
    """`start_error` is the absolute error of the cost from the initial state. `violation` is how far
    the paths pass a limit, as a share of its range. By the time `lasts` they have ended or settled."""

    law: Law
    start_error: float
    violation: float
    lasts: float


def refined(survey: Survey, report: Callable[[], object]) -> Refined:
    """`report` is called after each grid."""

    def tried(design: Design, like: Trial | None = None) -> Trial:
        most = (
            _MOST_SWEEPS
            if like is None
            else _MOST_SWEEPS * math.ceil(like.design.step / design.step)
        )
        law, sweeps = Recursion(survey, design).solved(most)
        log.debug("grid %s, counts %s, %d sweeps", design.shape, design.counts[-2:], sweeps)
        report()
        return Trial(design, law, sweeps, _at_probes(survey, law))

    design, work = _first_design(survey), _WORK[len(survey.is_log)]
    for number in range(_MOST_SCOUTS):
        scout = tried(design)
        design, has_moved = _adapted(scout)
        if number and not has_moved:
            break
    weights = np.append(np.ones(len(design.counts) - 1), 0.5)
    trial = tried(_afforded(design, scout, _TRIAL * work, lambda x: 2 ** (x * weights), 2.0), scout)
    errors = np.zeros(len(design.counts))
    for which in np.flatnonzero(_matters(design)):
        factors = np.where(np.arange(len(errors)) == which, 1 / _COARSER, 1.0)
        errors[which] = _gap(
            survey, tried(trial.design.scaled(factors), scout).values, trial.values
        )
    log.debug("errors by count: %s", errors)

    def growth(effort: float) -> Array:
        """Each count's error falls as its square. At an effort of one they all meet the aim."""
        aim = _AIM * (errors.max() / _AIM + 1) ** (1 - effort)
        return np.clip(np.sqrt(errors / aim), 1, _MOST_GROWTH)

    design = _afforded(_adapted(trial)[0], trial, work, growth, 1.0)
    del trial
    coarser = tried(design.scaled(1 / _COARSER), scout).values
    last = tried(design, scout)
    # With shorter steps of the integrator, so that its error shows too.
    closer = dataclasses.replace(design, longest=min(design.longest, design.step) / 2)
    paths = followed(closer, last.law, last.sweeps)
    _check_feasible(paths)
    _check_ranges(design, paths)
    gaps = _gap(survey, coarser, last.values), _gap(survey, paths.paid, paths.promised)
    log.debug("gaps: %s", gaps)
    start_error = max(abs(coarser[0] - last.values[0]), abs(paths.paid[0] - paths.promised[0]))
    violation = np.quantile(paths.violations[np.isfinite(paths.promised)], _MOST)
    lasts = last.law.times[-1] + last.sweeps * design.step
    return Refined(dataclasses.replace(last.law, error=max(gaps)), start_error, violation, lasts)


def _at_probes(survey: Survey, law: Law) -> Array:
    times = np.unique(law.times[0] + np.array(STARTS) * np.ptp(law.times))
    if law.is_held:
        times = law.times[np.searchsorted(law.times, times, side="right") - 1]
    rows = [
        np.where(law.is_feasible(t, 0, survey.probes), law.cost_to_go(t, 0, survey.probes), np.nan)
        for t in times
    ]
    return np.concatenate(rows)


def _gap(survey: Survey, other: Array, values: Array) -> float:
    """The relative difference at most probes, or at the initial state if that is larger."""
    counts = np.isfinite(values) & np.isfinite(other)
    if not counts.any():
        return 1.0
    gaps = np.abs(other - values)[counts] / survey.sizes(values[counts])
    return float(max(np.quantile(gaps, _MOST), gaps[0] * (survey.has_start and counts[0])))


def _first_design(survey: Survey) -> Design:
    span = _span(survey)
    longest = longest_step(survey, survey.probes, span)
    (lower, upper), is_log = survey.box, survey.is_log
    reached = reach(survey, span * (4 if survey.system.is_endless else 1), longest)
    lowest = np.where(
        is_log, np.maximum(_DEEPEST * lower, 1e3 * EXTINCT), lower - _BEYOND * (upper - lower)
    )
    highest = np.where(is_log, _HIGHEST * upper, upper + _BEYOND * (upper - lower))
    extent = (
        np.minimum(np.maximum(reached.lower, lowest), lower),
        np.minimum(reached.upper, highest),
    )
    spacings = tuple(
        Spacing(bool(is_log[n]), (lower[n], upper[n]), (extent[0][n], extent[1][n]))
        for n in range(len(is_log))
    )
    counts = np.array(
        [*[_FIRST_NODES[len(is_log)]] * len(is_log), _FIRST_STEPS, _FIRST_GAPS], float
    )
    return Design(survey, spacings, tuple(survey.ranges), span, longest, counts)


def _span(survey: Survey) -> float:
    """The horizon; or without an end, the time that brisk paths take to cross the region."""
    schedule = survey.system.schedule
    if not survey.system.is_endless:
        return schedule.end - schedule.start
    points = survey.paired(survey.probes)[0]
    rates = survey.slopes(survey.probes).rates.reshape(-1, *points.shape)
    lower, upper = survey.box
    widths = np.where(
        survey.is_log, points * np.log(np.abs(upper / (lower + TINY)) + TINY), upper - lower
    )
    pace = np.quantile(np.abs(finite(rates / widths)).max(axis=2), 0.75)
    return 1 / (max(pace, survey.discount) or 1.0)


def _adapted(trial: Trial) -> tuple[Design, bool]:
    """The design that the law's own paths ask for, and whether its ranges or extent have moved."""
    design, survey = trial.design, trial.design.survey
    paths = followed(design, trial.law, trial.sweeps)
    states = paths.states[paths.is_under_way]
    if not len(states):
        return design, False
    ranges = [
        _range(x.inputs.bounds, x.ranges, used, x.is_discrete)
        for x, used in zip(design.lattices, paths.decisions, strict=True)
    ]
    has_moved = not all(map(np.array_equal, ranges, design.ranges))
    survey.ranges, spacings = ranges, []
    for spacing, axis, bends, visited in zip(
        design.spacings, design.grid.axes, _bends(trial, paths), states.T, strict=True
    ):
        extent = _extent(spacing, visited)
        has_moved |= extent != spacing.extent
        spacings.append(dataclasses.replace(spacing.needing(axis, bends), extent=extent))
    span = _span(survey)
    sample = states[np.linspace(0, len(states) - 1, len(survey.probes)).astype(int)]
    longest = longest_step(survey, np.vstack([survey.probes, sample]), span)
    log.debug(
        "ranges %s, extents %s, span %g, longest %g",
        ranges,
        [x.extent for x in spacings],
        span,
        longest,
    )
    return Design(survey, tuple(spacings), tuple(ranges), span, longest, design.counts), has_moved


def _range(bounds: Bounds, old: Bounds, used: Array, is_discrete: Array) -> Bounds:
    """Bounds that are declared and used stay, since a strategy may need all of them."""
    if not len(used):
        return old
    width, (least, most) = np.ptp(old, axis=0), (used.min(axis=0), used.max(axis=0))
    is_pressed = _pressed(bounds, old, used)
    wider = np.array(old) + (_WIDER - 1) / 2 * width * is_pressed * [[-1], [1]]
    spare = np.maximum(_SPARE * (most - least), _UNUSED**3 * width)
    is_loose = (
        (most - least < _UNUSED * width) & (most > least) & ~is_pressed.any(axis=0) & ~is_discrete
    )
    return Bounds(*bounds.clip(np.where(is_loose, [least - spare, most + spare], wider)))


def _pressed(bounds: Bounds, ranges: Bounds, used: Array) -> Array:
    """For each end of each range, whether decisions reach it although it is no bound."""
    near = 0.02 * np.ptp(ranges, axis=0)
    is_reached = [
        np.mean(used <= ranges.lower + near, axis=0),
        np.mean(used >= ranges.upper - near, axis=0),
    ]
    return (np.array(is_reached) > 0.002) & (np.array(ranges) != np.array(bounds))


def _extent(spacing: Spacing, visited: Array) -> tuple[float, float]:
    """Wider on each side on which paths have left it."""
    (lower, upper), least, most = spacing.extent, visited.min(), visited.max()
    slack = 0.01 * np.ptp(spacing.box)
    if most > upper + slack:
        upper = min(2 * most - upper, upper + _BEYOND * (upper - lower))
    if not spacing.is_log and least < lower - slack:
        lower = max(2 * least - lower, lower - _BEYOND * (upper - lower))
    if spacing.is_log and visited[visited > EXTINCT].min(initial=lower) < lower / 2:
        lower = min(lower, max(visited[visited > EXTINCT].min() / 10, _DEEPEST * spacing.box[0]))
    return lower, upper


def _bends(trial: Trial, paths: Paths) -> list[Array]:
    """For each cell of each axis, the relative second differences that the paths met in it."""
    grid, survey = trial.law.grid, trial.design.survey
    weights = np.zeros(len(paths.promised))
    is_feasible = np.isfinite(paths.promised)
    weights[is_feasible] = 1 / survey.sizes(paths.promised[is_feasible])
    weights[: survey.has_start] *= _OWN_PATH * is_feasible.sum()
    totals = [np.zeros(count - 1) for count in grid.shape]
    for looks in np.array_split(np.arange(len(paths.steps)), min(_LOOKS, len(paths.steps))):
        for mode in np.unique(paths.modes[looks]):
            times, rows = np.nonzero(paths.is_under_way[looks] & (paths.modes[looks] == mode))
            points = paths.states[looks[times], rows]
            table = trial.law.values[paths.steps[looks[len(looks) // 2]], mode]
            nodes, shares = grid.around(points)
            bends = np.einsum("cp,cpk->kp", shares, np.abs(grid.with_bends(table)[nodes, 1:]))
            for total, place, own in zip(totals, grid.places(points), bends, strict=True):
                total += np.bincount(place.cell, weights[rows] * own, len(total))
    return totals


def _matters(design: Design) -> Array:
    """Which of the counts change anything."""
    is_held = design.survey.system.schedule.is_held
    has_range = any(each.strides for each in design.lattices)
    return np.array([*[True] * len(design.spacings), not is_held, has_range])


def _afforded(
    design: Design, like: Trial, work: float, growth: Callable[[float], Array], most: float
) -> Design:
    """With the `growth` of its counts at the greatest effort, up to the `most`, that is within the
    `work` and the memory."""
    for effort in np.linspace(most, 0, 41):
        scaled = design.scaled(growth(effort))
        needed, size = _price(scaled, like.sweeps * like.design.step / scaled.step)
        if needed <= work and size <= _MOST_BYTES:
            break
    return scaled


def _price(design: Design, sweeps: float) -> tuple[float, float]:
    """The work and the bytes of a recursion. The numbers are nanoseconds, as measured."""
    survey, system = design.survey, design.survey.system
    nodes, states = math.prod(design.shape), len(design.shape)
    weights, tables = 2**states * (1 + states), 1 + (survey.has_limits or system.has_conditions)
    modes, times = max(map(len, modes_of(survey)), default=1), system.schedule.times(design.step)
    steps = [(first, last - first) for first, last in itertools.pairwise(times) if last > first]
    steps += [(times[-1], design.step)] * system.is_endless
    # A sample of the steps tells how many need moves of their own.
    sample = np.unique(np.linspace(0, len(steps) - 1, 12).astype(int))
    moments = [
        [survey.moments(*steps[k], design.longest) for k in (n, max(n - 1, 0))] for n in sample
    ]
    fresh = np.mean([survey.key(x) is None or survey.key(x) != survey.key(y) for x, y in moments])
    calls = 2.5 * system.step.function.n_instructions() * np.mean([len(x) for x, _ in moments])
    work = size = 0.0
    for which, lattice in enumerate(design.lattices):
        count = len(steps) + sweeps
        if which and system.jumps[which - 1].earliest == system.jumps[which - 1].latest:
            count = 1
        sweep = tables * (lattice.size * (1.2 * weights + 8) + 40 * states) + 130 * len(
            lattice.strides
        )
        build = lattice.size * (12 * weights + (0 if which else calls * (1 + 2 * survey.has_mixed)))
        work += nodes * (count * modes * sweep + (1 + fresh * min(count, len(steps))) * build)
        size += nodes * lattice.size * (12 * weights + 120)
        size += 4 * nodes * modes * min(count, len(times)) * (tables + len(lattice.is_discrete))
    return work, size


def _check_feasible(paths: Paths) -> None:
    if not np.isfinite(paths.promised).any():
        raise SolveError(
            "No policy was found that keeps the constraints and keeps the model defined, from any "
            "state that was tried in the region.",
            reason="infeasible",
        )


def _check_ranges(design: Design, paths: Paths) -> None:
    for lattice, used in zip(design.lattices, paths.decisions, strict=True):
        is_pressed = _pressed(lattice.inputs.bounds, lattice.ranges, used) if len(used) else [[]]
        for index in np.flatnonzero(np.any(is_pressed, axis=0))[:1]:
            log.debug("pressed %s", lattice.inputs.labels[index])
