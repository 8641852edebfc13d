"""From a survey to a law: scout on coarse grids, then spend the budget where the error is."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import SolveError
from transcribe.laws.law import Law
from transcribe.solvers.bellman.budget import afforded, price
from transcribe.solvers.bellman.design import Design
from transcribe.solvers.bellman.paths import Paths, feasible_values, followed, starting_times
from transcribe.solvers.bellman.ranges import next_range, pressed
from transcribe.solvers.bellman.recursion import Recursion
from transcribe.solvers.bellman.scouting import adapted, ends_reached, first_design
from transcribe.solvers.bellman.survey import Survey

log = logging.getLogger("transcribe")

# The work of all the grids, by the number of states. It is about their time in nanoseconds.
_WORK = {1: 1.5e9, 2: 3e9, 3: 5e10}
# The grid on which each count is tried out gets this share of it.
_TRIAL = 0.03
# Its counts are at most this many times the first grid's.
_TRIAL_GROWTH = 4.0
# The last grid gets this share of what is left. The rest is for checking it.
_LAST = 0.7
# However long the scouting took, this share counts as left.
_LEAST_LEFT = 0.3
# The error that each count aims at, where the work allows.
_AIM = 2e-4
# No count grows by more than this factor from the trial grid to the last.
_MOST_GROWTH = 24.0
# An error is measured against a grid with this many times fewer.
_COARSER = 1.5
# It is the one that this share of the states is within.
_MOST = 0.9
# Where the cost to go jumps, no grid agrees with another. A difference counts up to this.
_AT_A_JUMP = 0.03
# Scouting ends after this many grids, if the ranges and the extent have not settled by then.
_MOST_SCOUTS = 10
# The last grid's ranges are widened at most this many times.
_MOST_WIDENINGS = 3
# A grid that is this many times as wide as its region should hold every path with room to spare.
_FAR = 3.0
# A larger estimated error is a doubt. So are paths that pass a limit by this share of its range.
_ACCURATE = 0.01


class Trial(NamedTuple):
    """`values` has the cost to go from each sample at each starting time, or NaN if infeasible. An
    endless law took this many `sweeps`."""

    design: Design
    law: Law
    sweeps: int
    is_drifting: bool
    values: Array

    def adapted(self) -> tuple[Design, bool]:
        # A final condition may be out of reach only for want of a wider range or grid.
        paths = followed(self.design, self.law, self.design.survey.system.has_conditions)
        return adapted(self.design, self.law, paths)


class Refined(NamedTuple):
    """`start_error` is the absolute error of the cost from the initial state. By the time `lasts`
    the paths have ended or settled. `doubt` says why the law may be inaccurate, if it may."""

    law: Law
    start_error: float
    lasts: float
    doubt: str | None


def refined(survey: Survey, report: Callable[[], object]) -> Refined:
    """`report` is called after each grid."""
    work = left = _WORK[len(survey.is_log)]

    def tried(design: Design) -> Trial:
        nonlocal left
        law, sweeps, is_drifting = Recursion(design).solved()
        trial = Trial(design, law, sweeps, is_drifting, _sampled(survey, law))
        left -= price(design, trial.sweeps)[0]
        log.debug("grid of %s, with %s steps and gaps", design.shape, design.counts[-2:].round())
        report()
        return trial

    design = first_design(survey)
    for number in range(_MOST_SCOUTS):
        trial = tried(design)
        design, has_moved = trial.adapted()
        # A second look places the nodes better, where it is cheap.
        if not has_moved and (number or left < (1 - _TRIAL) * work):
            break
    # More values of a decision bring less than more nodes or steps.
    powers = np.append(np.ones(len(design.counts) - 1), 0.5)
    trial = tried(
        afforded(design, trial.sweeps, _TRIAL * work, lambda x: _TRIAL_GROWTH ** (x * powers))
    )
    errors = np.zeros(len(design.counts))
    for which in np.flatnonzero(design.counts_matter):
        fewer = trial.design.scaled(np.where(np.arange(len(errors)) == which, 1 / _COARSER, 1.0))
        errors[which] = _gap(survey, tried(fewer).values, trial.values)
    log.debug("errors by count: %s", errors)

    def growth(effort: float) -> Array:
        """Each count's error falls as its square. At an effort of one they all meet the aim."""
        aim = _AIM * (errors.max() / _AIM + 1) ** (1 - effort)
        return np.clip(np.sqrt(errors / aim), 1, _MOST_GROWTH)

    design = afforded(
        trial.adapted()[0], trial.sweeps, _LAST * max(left, _LEAST_LEFT * work), growth
    )
    for _ in range(_MOST_WIDENINGS):
        coarser = tried(design.scaled(1 / _COARSER))
        # Shorter steps may ask for stronger decisions, which the last grid must have room for.
        decisions = followed(coarser.design, coarser.law).decisions
        if not any(each.any() for each in map(pressed, design.lattices, decisions)):
            break
        design = dataclasses.replace(
            design, ranges=tuple(map(next_range, design.lattices, decisions))
        )
    values = coarser.values
    del coarser, trial
    return _judged(tried(design), values)


def _judged(last: Trial, coarser: Array) -> Refined:
    """Against the values of a `coarser` grid, and against what the law's own paths pay. Those take
    shorter steps of the integrator, so that its error shows too."""
    design, survey = last.design, last.design.survey
    closer = dataclasses.replace(design, longest=min(design.longest, design.step) / 2)
    paths = followed(closer, last.law)
    if not np.isfinite(paths.promised).any():
        raise SolveError(
            "No policy was found that keeps the constraints and keeps the model defined, from any "
            "state that was tried in the region.",
            reason="infeasible",
        )
    if len(survey.system.noisy):
        # The error then falls only as the step does, so the gap to a coarser grid understates it.
        coarser = last.values + (coarser - last.values) / (_COARSER - 1)
    pairs = (coarser, last.values), (paths.paid, paths.promised)
    law = dataclasses.replace(last.law, error=max(_gap(survey, *each) for each in pairs))
    start_error = float(np.max([abs(other[0] - values[0]) for other, values in pairs]))
    return Refined(law, start_error, design.lasts, _doubt(last._replace(law=law), paths))


def _doubt(last: Trial, paths: Paths) -> str | None:
    design, law = last.design, last.law
    if last.is_drifting:
        return (
            "The cost to go was still changing slowly as the horizon grew, so it may be far off or "
            "infinite. Give the horizon an end, or the cost a discount."
        )
    for lattice, used in zip(design.lattices, paths.decisions, strict=True):
        for side, index in np.argwhere(pressed(lattice, used))[:1]:
            label, end = lattice.inputs.labels[index], lattice.ranges[side][index]
            return (
                f"The feedback takes {label!r} to {end:.4g}, which is the furthest that was tried. "
                "Further may be better; give it bounds."
            )
    for label, spacing, visited in zip(
        law.labels, design.spacings, paths.states[paths.is_under_way].T, strict=True
    ):
        if np.ptp(spacing.extent) > _FAR * np.ptp(spacing.box) and any(
            ends_reached(spacing, visited)
        ):
            return (
                f"The best paths take {label!r} to the end of the grid, which is far outside the "
                "region. The cost may be unbounded."
            )
    if not law.error <= _ACCURATE:
        return f"The feedback's estimated error is {law.error:.1%}. A smaller region may lessen it."
    violations = paths.violations[np.isfinite(paths.promised)]
    violation = max(np.quantile(violations, _MOST), violations[0])
    if violation > _ACCURATE:
        return f"Paths under the feedback pass a limit by {violation:.1%} of its range."
    return None


def _sampled(survey: Survey, law: Law) -> Array:
    times = starting_times(law, on_steps=law.is_held)
    return np.concatenate([feasible_values(law, each, survey.samples) for each in times])


def _gap(survey: Survey, other: Array, values: Array) -> float:
    """The relative difference: at most states, in the mean square, or at the initial state,
    whichever is largest."""
    counts = np.isfinite(values) & np.isfinite(other)
    if not counts.any():
        return 1.0
    gaps = np.abs(other - values)[counts] / survey.sizes(values[counts])
    spread = np.sqrt(np.mean(np.minimum(gaps, _AT_A_JUMP) ** 2))
    return float(max(np.quantile(gaps, _MOST), spread, gaps[0] * (survey.has_start and counts[0])))
