"""The best solution over the choices that a local solver cannot make: which optional impulses
happen, and roughly when the free ones do."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from transcribe.arrays import Array
from transcribe.modelling.case import Case
from transcribe.modelling.timeline import Timeline
from transcribe.results.solution import Solution
from transcribe.solvers import reuse
from transcribe.solvers.attempts import first_pass, first_passes
from transcribe.solvers.first_mesh import first_mesh
from transcribe.solvers.next_mesh import shortfall
from transcribe.solvers.ordering import has_many_dates, refine_in_best_order, without_dates
from transcribe.solvers.passes import Approach, Pass, run_pass
from transcribe.solvers.refine import is_accurate
from transcribe.solvers.scan import promising_variables
from transcribe.solvers.settings import Settings
from transcribe.trajectory import Trajectory

_ROUGH = 1e-3
_MOST_STALLS = 2


@dataclass
class Outcome:
    """`best` is None if nothing converged. `unsettled` has the choices of skipped impulses that
    were neither solved nor found infeasible."""

    best: Pass | None = None
    failures: list[Pass] = field(default_factory=list)
    unsettled: list[frozenset[str]] = field(default_factory=list)


def search(case: Case, settings: Settings, guess: Solution | None = None) -> Outcome:
    optional = case.model.optional
    choices = [
        frozenset(names)
        for count in range(len(optional), -1, -1)
        for names in itertools.combinations(optional, count)
    ]
    outcome = Outcome()
    candidates: list[Pass] = []
    for skipped in choices:
        if (candidates or outcome.failures) and settings.monitor.out_of_time:
            outcome.unsettled.append(skipped)
            continue
        branch = case.skipping(skipped) if optional else case
        streams = _streams(branch, settings, guess)
        # Rivals are first told apart at a loose tolerance.
        is_alone = len(choices) == len(streams) == 1
        level = (
            settings if is_alone else dataclasses.replace(settings, tol=max(settings.tol, _ROUGH))
        )
        failures: list[Pass] = []
        found = [each for stream in streams if (each := settle(stream, level, failures))]
        if not found and not any(each.result.is_infeasible for each in failures):
            outcome.unsettled.append(skipped)
        candidates += found
        outcome.failures += failures
    outcome.best = candidates[0] if candidates and is_alone else _best(candidates, settings)
    return outcome


def settle(passes: Iterable[Pass], settings: Settings, failures: list[Pass]) -> Pass | None:
    """Refine the first of `passes` that converges; go on to later ones if refinement stalls."""
    stalled: list[Pass] = []
    attained = np.inf
    for first in passes:
        attained = min(attained, _attained_cost(first.start))
        if not first.converged:
            failures.append(first)
            continue
        found = refine_in_best_order(first, settings)
        if found.lowest > attained + 1e-2 * abs(attained) + 1e-6 * found.cost_variation:
            found = dataclasses.replace(found, stop="rival")
        elif is_accurate(found, settings) or found.stop == "budget":
            return min(
                [found, *(each for each in stalled if each.highest < found.lowest)], key=_highest
            )
        stalled.append(found)
        if len(stalled) >= _MOST_STALLS or (
            found.stop != "rival" and shortfall(found, settings.tol) < 30
        ):
            break
    return min(stalled, key=lambda each: shortfall(each, settings.tol), default=None)


def _attained_cost(start: Trajectory) -> float:
    """The cost of a simulated start that is sure to be feasible, which no optimum can exceed."""
    model, (lower, upper) = start.model, start.case.states
    is_constrained = bool(model.statement.constraints or model.echoes or model.held.any())
    is_constrained = is_constrained or any(each.final.given.any() for each in model.states)
    is_bounded = np.isfinite(upper) | (np.isfinite(lower) & ~(start.compartments & (lower <= 0)))
    is_in_order = np.array_equal(
        start.timeline.event_times, start.case.event_times(start.variables)
    )
    is_simulated = start.duals is None and np.isfinite(start.cost)
    return (
        start.cost
        if is_simulated and is_in_order and not (is_constrained or is_bounded.any())
        else np.inf
    )


def _best(candidates: list[Pass], settings: Settings) -> Pass | None:
    """Refine every candidate that could still be the best. A tie goes to the earlier one, which
    has fewer impulses."""
    refined: dict[int, Pass] = {}
    for index in sorted(range(len(candidates)), key=lambda index: candidates[index].highest):
        candidate = candidates[index]
        if all(candidate.lowest <= each.highest for each in refined.values()):
            refined[index] = refine_in_best_order(candidate, settings)
    if not refined:
        return None
    best = min(refined.values(), key=_highest)
    margin = settings.tol * best.estimate.cost_size
    ties = [each for _, each in sorted(refined.items()) if each.highest <= best.highest + margin]
    doubtful = [each for each in refined.values() if each.lowest < best.lowest - 10 * margin]
    doubtful += [each for each in candidates if each.stop == "rival"]
    if doubtful and settings.adaptive and is_accurate(best, settings):
        return dataclasses.replace(best, stop="rival")
    return next((each for each in ties if is_accurate(each, settings)), best)


def _highest(found: Pass) -> float:
    return found.highest


def _streams(case: Case, settings: Settings, guess: Solution | None) -> list[Iterator[Pass]]:
    """Each stream is a series of first passes aimed at one local optimum."""
    model, streams = case.model, []
    if guess is not None and all(
        (guess.impulses.get(name) is None) == (name in model.skipped) for name in model.optional
    ):
        streams.append(_from_guess(case, settings, guess))
    # A guess says little about when an impulse is best under other parameters.
    if not streams or settings.distrust_guess or len(model.events.inner_free):
        streams += [
            first_passes(case, group, settings) for group in _variable_groups(case, settings)
        ]
    return streams


def _variable_groups(case: Case, settings: Settings) -> list[list[Array]]:
    if not has_many_dates(case.model):
        return promising_variables(case, settings.monitor)
    likeness = without_dates(case)
    rough = dataclasses.replace(settings, tol=_ROUGH, adaptive=True, intervals=None)
    groups = []
    for group in promising_variables(likeness, settings.monitor):
        found = settle(first_passes(likeness, group, rough), rough, [])
        groups.append(group if found is None else _around(case, found.trajectory.variables) + group)
    return groups


def _around(case: Case, variables: Array) -> list[Array]:
    """The likeness's answer, then longer times in case dates make that one too short."""
    is_time = case.time_slopes(variables).any(axis=0)
    return [case.variables.clip(variables * (1 + more * is_time)) for more in (0.0, 0.05, 0.3)]


def _from_guess(case: Case, settings: Settings, guess: Solution) -> Iterator[Pass]:
    """Warm if the guess is of this very model; else by name; and failing that, from scratch."""
    origin = guess._origin
    start = origin and guess.status != "failed" and reuse.carried_over(case, origin.trajectory)
    if start:
        mesh = start.mesh if settings.intervals is None else first_mesh(start.timeline, settings)
        if mesh.intervals <= settings.max_intervals:
            accuracy = max(settings.accuracy, 0.2 * settings.tol * settings.adaptive)
            yield run_pass(start, mesh, settings, accuracy, Approach(distance=accuracy))
    variables = reuse.recorded_variables(case, guess._record)
    timeline = Timeline.at(case, variables)
    mesh = first_mesh(timeline, settings, density=2)
    by_name = reuse.sampled(case, timeline, mesh, variables, guess._record)
    yield first_pass(by_name, settings, Approach(protect=True, stay_near=True))
    for group in _variable_groups(case, settings):
        yield from first_passes(case, group, settings)
