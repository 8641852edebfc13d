"""Look for other local optima."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Unpack

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import SolveError
from transcribe.hints import (
    Numbers,
    SolveOptions,
)
from transcribe.host import guest
from transcribe.modelling.case import Case, bind
from transcribe.modelling.endless import cut_at, end_parameter
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.values import as_count
from transcribe.results.question import Question
from transcribe.results.solution import Solution
from transcribe.solvers.answering import answer, heading, judged
from transcribe.solvers.backends.interface import Launch
from transcribe.solvers.options import quiet_settings
from transcribe.solvers.outcome import Outcome, as_solution, restored
from transcribe.solvers.outer.chain import needs_rewriting
from transcribe.solvers.outer.endless import first_end
from transcribe.solvers.outer.stage import as_guess, local
from transcribe.solvers.progress import progress_bar
from transcribe.solvers.refinement.records import Stop
from transcribe.solvers.rivals import Rival
from transcribe.solvers.search import Search
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts.first_mesh import first_start, fitted_guess
from transcribe.solvers.starts.guesses import FRACTIONS
from transcribe.solvers.starts.horizon import horizon_choices
from transcribe.solvers.starts.policies import shaped
from transcribe.solvers.starts.scan import search_box
from transcribe.solvers.wide.optima import ranked
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.trajectory import Trajectory
from transcribe.transforms.steps import Steps

# A random policy is a broken line through this many values.
_TURNING_POINTS = 5
# Its strength is spread evenly in the logarithm, down to this share of the useful range: how much
# of a control matters is only known roughly.
_WEAKEST = 0.01
# This share of the starts have a state bent.
_BENT = 0.8
# The standard deviation of the logarithm of its factor.
_SPREAD = 0.7
# The range of shares of the horizon over which it bends.
_BENDING = (0.1, 0.4)


@guest
def multistart(
    problem: Problem,
    starts: int = 40,
    seed: int | None = 0,
    *,
    parameters: Mapping[str, Numbers] | None = None,
    progress: bool | None = None,
    **options: Unpack[SolveOptions],
) -> list[Solution]:
    """Look for other local optima.

    The first start is a whole `solve`, with its wide search, and the others are random policies.
    Finding no better optimum is evidence, not proof.

    Parameters
    ----------
    problem : Problem
        What to solve.
    starts : int, default 40
        How many to try.
    seed : int or None, default 0
        Of the random policies.
    parameters : dict, optional
        Values that replace the declared ones, by name.
    progress : bool, optional
        Whether to show progress. By default it shows after two seconds, in a terminal or a
        notebook.
    **options
        `tol`, `scheme`, `intervals`, `search`, `max_intervals`, `time_limit`, `solver` and
        `options`, as for `solve`. They apply to each solve, and `time_limit` is not for them all.

    Returns
    -------
    list of Solution
        The distinct optima that `solve` would call "optimal" or "rounded", best first.

    Raises
    ------
    SolveError
        If no start leads to one.

    Examples
    --------
    >>> import transcribe as tr
    >>> optima = tr.multistart(tr.problems.two_control_sir(), starts=3)
    >>> [round(each.cost, 2) for each in optima]
    [305.05]
    """
    model, starts = compiled(problem), as_count(starts, "starts")
    case, generator = bind(model, parameters), np.random.default_rng(seed)
    found: list[Solution] = []
    failure = SolveError(f"None of the {starts} starts led to an optimal solution.")
    with progress_bar(problem.name, "start", starts, progress) as bar:
        for number in range(starts):
            settings = quiet_settings(model, options)
            try:
                if number:
                    found += filter(None, [_from_random_start(case, settings, generator)])
                else:
                    settings_for = functools.partial(quiet_settings, options=options)
                    found += answer(Question(case), settings_for, None)[0].optima
            except SolveError as error:
                failure = error
            bar.update()
    if not (sure := [Outcome(each) for each in found if each._record.keeps_constraints]):
        raise failure
    optima = ranked(sure, model.statement.sense, settings.tol)
    best, *others = (heading(each.solution, [], "local") for each in optima)
    return list(heading(best, others, found[0]._record.scope).optima)


def _from_random_start(
    case: Case, settings: Settings, generator: np.random.Generator
) -> Solution | None:
    whole, steps = case, Steps(case) if Steps.accepts(case) else None
    case = steps.case if steps else case
    case = cut_at(case, first_end(case, settings.tol)[0]) if end_parameter(case) else case
    case = case.skipping(
        frozenset(name for name in case.model.optional if generator.random() < 0.5)
    )
    strength = _WEAKEST ** generator.random()
    lean = generator.uniform(-1, 1, case.model.nu)
    shape = strength * (lean + generator.uniform(-1, 1, (_TURNING_POINTS, case.model.nu))) / 2
    with settings.monitor:
        variables = _random_variables(case, generator)
        start = fitted_guess(case, variables, shaped(shape), settings) or fitted_guess(
            case, variables, shaped(shape), settings, simulate=False
        )
        assert start is not None
        if steps or needs_rewriting(whole):
            guess = restored(steps, as_guess(start)) if steps else as_guess(start)
            return answer(Question(whole), lambda _: local(settings), guess)[0]
        if generator.random() < _BENT:
            start = _bent(start, generator)
        lead = [first_start(start, settings, Launch.NEAR)]
        found = Search(settings, Rival(case, None, settings.tol)).follow([lead]).best
        if found is None or found.stop is not Stop.OPTIMAL:
            return None
        return judged(Question(whole), Outcome(as_solution(found.best, settings)), None)[0]


def _bent(start: Trajectory, generator: np.random.Generator) -> Trajectory:
    """Send one or two states the other way, or if they are compartments, higher or lower.

    Other optima often differ in which way a state goes, and random controls seldom try that.
    """
    count, mesh = start.model.nx, start.mesh
    is_chosen = generator.permutation(count) < generator.integers(1, 3)
    is_turned = is_chosen & ~start.compartments
    factors = np.where(is_chosen, generator.lognormal(0, _SPREAD, count), 1.0) * np.where(
        is_turned, -1, 1
    )
    times = start.time(mesh.places(FRACTIONS))
    elapsed = (times[..., None] - times[0, 0]) / np.ptp(times)
    passed = np.minimum(elapsed / generator.uniform(*_BENDING), 1)
    states = start.case.states.clip(
        start.states.at_fractions(FRACTIONS) * (1 + passed * (factors - 1))
    )
    return dataclasses.replace(
        start, states=Curve.through(mesh.edges, FRACTIONS, states), extinct=None
    )


def _random_variables(case: Case, generator: np.random.Generator) -> Array:
    """Anywhere within their bounds; without bounds, within a factor of the usual start."""
    usual = horizon_choices(case)[0]
    lower, upper = search_box(case, usual)
    within = lower + generator.random(len(usual)) * (upper - lower)
    nearby = case.variables.clip(usual * generator.lognormal(-0.5, 1.0, len(usual)))
    return np.where(upper > lower, within, nearby)
