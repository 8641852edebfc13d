"""The best policy from every state of a region, by dynamic programming."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from transcribe.errors import AccuracyWarning, ModelError, listing
from transcribe.hints import Limits, Numbers
from transcribe.host import guest, warn
from transcribe.interpreter.following import Orders
from transcribe.laws.feedback import Feedback
from transcribe.laws.law import Law
from transcribe.laws.reading import by_label
from transcribe.modelling.arguments import pair
from transcribe.modelling.case import Bounds, Case, as_mapping, bind
from transcribe.modelling.components import labels_of, slices
from transcribe.modelling.problem import Problem, compiled
from transcribe.simulating import simulate_case
from transcribe.solvers.bellman.coverage import refusal
from transcribe.solvers.bellman.refinement import refined
from transcribe.solvers.bellman.survey import Survey
from transcribe.solvers.bellman.system import System
from transcribe.solvers.progress import progress_bar
from transcribe.solvers.settings import check_solvable

# A bound that the grid does not watch counts as kept to this share of the state's size.
_KEPT = 1e-6


@guest
def feedback(
    problem: Problem,
    region: Mapping[str, Limits],
    *,
    parameters: Mapping[str, Numbers] | None = None,
    progress: bool | None = None,
) -> Feedback:
    """Find the best decision at every time and state, by dynamic programming on a grid.

    Up to three states may matter. One that only adds to the cost, or affects nothing, does not
    count. The grid reaches beyond the region, to wherever the best paths from it go.

    With `Problem.noise`, it is the mean cost that is least. Flows count by their means alone.

    Parameters
    ----------
    problem : Problem
        Its horizon is fixed or endless, and its final states are free or have inequalities.
    region : dict
        ``(lower, upper)`` for each state that matters: where the law is to be known.
    parameters : dict, optional
        Values that replace the declared ones, by name.
    progress : bool, optional
        Whether to show progress. By default it shows after two seconds, in a terminal or a
        notebook.

    Returns
    -------
    Feedback
        The law, its values and its estimated error.

    Raises
    ------
    ModelError
        At once, if too many states matter or the problem has something that a grid cannot cover.
    SolveError
        If no state in the region is feasible, or an endless cost never settles.

    Warns
    -----
    AccuracyWarning
        If the estimated error is over 1%.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.problems.impulse_isolation()
    >>> law = tr.feedback(p, {"x": (0, 1.5), "y": (0, 30)})
    >>> law("isolation", 0, {"x": 1, "y": [0.05, 5, 12]}).tolist()
    [False, True, False]
    >>> round(law.value(0, {"x": 1, "y": 12}), 2)
    0.68
    """
    model = compiled(problem)
    check_solvable(model)
    case = bind(model, parameters)
    lower, upper = _ends(case, as_mapping(region, "region"))
    system = System(case, lower, has_noise=True)
    if missing := [label for label in system.labels if label not in lower]:
        raise ModelError(
            f"The best policy depends on {listing(missing)}, so the region needs a range for each, "
            f"as in {{{missing[0]!r}: (0, 1)}}."
        )
    ends = Bounds(*(np.array([each[label] for label in system.labels]) for each in (lower, upper)))
    survey = Survey(system, ends)
    _check_limits_allow_noise(survey)
    with progress_bar(problem.name, "grid", None, progress) as bar:
        law, _, lasts, doubt = refined(survey, bar.update)
    _check_unwatched(survey, law, lasts)
    if doubt:
        warn(doubt, AccuracyWarning)
    return Feedback(law)


def _ends(case: Case, region: dict[str, Any]) -> tuple[dict[str, float], dict[str, float]]:
    owners = {each.name: list(each.labels) for each in case.model.states}
    pairs = {name: pair(ends, f"region of {name!r}") for name, ends in region.items()}
    lower, upper = (
        by_label(owners, {name: each[side] for name, each in pairs.items()}, "the region")
        for side in (0, 1)
    )
    for label in lower.keys() | upper.keys():
        ends = lower.get(label, np.zeros(0)), upper.get(label, np.zeros(0))
        if ends[0].ndim or ends[1].ndim or not ends[0] < ends[1]:
            raise ModelError(
                f"The region of {label!r} must be two numbers (lower, upper) with lower < upper, "
                f"but is ({ends[0]}, {ends[1]})."
            )
    return {x: float(lower[x]) for x in lower}, {x: float(upper[x]) for x in upper}


def _check_limits_allow_noise(survey: Survey) -> None:
    system = survey.system
    if len(system.noisy) and (survey.has_limits or system.has_conditions):
        raise refusal(
            "a hard limit on the states beside p.noise, which can break any limit. Give it a "
            "penalty=; or tune a law under chance= with tr.solve(policy=, runs=)"
        )


def _check_unwatched(survey: Survey, law: Law, lasts: float) -> None:
    """A state that only has bounds is left off the grid, as the recovered usually can be. Closed
    loops from the initial state and from the region's corners must bear that out."""
    system, case = survey.system, survey.system.case
    if not len(unwatched := system.unwatched):
        return
    labels, is_broken = labels_of(case.model.states), np.isnan(case.initial[unwatched])
    corners = itertools.product(*np.transpose(survey.box))
    starts = np.array([survey.probes[0 if survey.has_start else 1], *corners])
    initial, population = np.nan_to_num(case.initial), np.inf
    for start in starts[law.is_feasible(law.times[0], 0, starts)]:
        initial[system.kept] = start
        if is_broken.any() or initial.sum() > population:
            continue
        given = {name: initial[part] for name, part in slices(case.model.states).items()}
        run = simulate_case(case, Orders(law, initial=given), until=lasts)
        paths = np.array([run(label, run.t) for label in labels]).T
        room = _KEPT * np.abs(paths).max(axis=0)
        is_beyond = (paths < case.states.lower - room) | (paths > case.states.upper + room)
        is_broken |= is_beyond.any(axis=0)[unwatched]
        if np.array_equal(initial, case.initial) and np.ptp(paths.sum(axis=1)) <= room.sum():
            # In a closed population, a corner with more people than there are is no real state.
            population = initial.sum() + room.sum()
    for index in unwatched[is_broken][:1]:
        raise ModelError(
            f"The bounds of {labels[index]!r} may bind, so the best policy depends on it. Give it "
            "a range in the region, or drop its bounds."
        )
