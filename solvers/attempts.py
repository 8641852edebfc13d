"""First solves: from one start after another, until one converges."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

from transcribe.arrays import Array
from transcribe.collocation.schemes import HERMITE_SIMPSON
from transcribe.modelling.case import Case
from transcribe.solvers import logarithms
from transcribe.solvers.first_mesh import prepared_start
from transcribe.solvers.passes import Approach, Pass, run_pass
from transcribe.solvers.refine import refine, solve_again
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts import Recipe
from transcribe.trajectory import Trajectory


class Attempt(NamedTuple):
    """`density` multiplies the first mesh; `choice` picks among the values of the variables."""

    recipe: Recipe
    density: int = 1
    protect: bool = True
    choice: int = 0


_DECADES = 12
_ATTEMPTS = (
    Attempt(Recipe()),
    Attempt(Recipe(simulate=False)),
    Attempt(Recipe(effort=0.95, obey=False), choice=1),
    Attempt(Recipe(), density=4, protect=False),
    Attempt(Recipe(effort=0.03, obey=False), density=2, choice=2),
    Attempt(Recipe(effort=-0.5, simulate=False, obey=False), density=2, protect=False, choice=-1),
)


def first_passes(case: Case, choices: list[Array], settings: Settings) -> Iterator[Pass]:
    """One pass for each attempt, converged or not, while there is time."""
    # Values of the variables that the fixed list does not reach get a plain attempt each.
    others = [Attempt(Recipe(), density=2, choice=index) for index in range(3, len(choices))]
    tried, logs_tried = False, False
    for attempt in (*_ATTEMPTS, *others):
        if tried and settings.monitor.out_of_time:
            return
        variables = choices[attempt.choice % len(choices)]
        start = prepared_start(case, variables, attempt.recipe, settings, attempt.density)
        if start is None:
            continue
        may_use_logs = (
            not logs_tried and start.extinct is None and logarithms.positive_states(start).any()
        )
        logs_first = (
            may_use_logs and attempt.recipe.simulate and logarithms.spans_decades(start, _DECADES)
        )
        if logs_first:
            yield from _by_logarithms(start, attempt.recipe, settings)
        is_scanned = not tried and len(case.model.events.inner_free) > 0
        iterations = 500 if tried else 150
        yield first_pass(
            start,
            settings,
            Approach(None, attempt.protect, is_scanned, iterations, patient=attempt.density > 1),
        )
        if may_use_logs and not logs_first:
            yield from _by_logarithms(start, attempt.recipe, settings)
        tried, logs_tried = True, bool(logs_tried or may_use_logs)


def first_pass(start: Trajectory, settings: Settings, approach: Approach) -> Pass:
    """A rough solve, since a small mesh does not deserve more; a large one may be the last."""
    settings.monitor.stage = f"{start.mesh.intervals} intervals"
    rough = 1e-4 * min(1.0, 30 / start.mesh.intervals) ** 2
    accuracy = max(rough, min(settings.accuracy, 1e-4), 1e-7)
    return run_pass(start, start.mesh, settings, accuracy, approach)


def _by_logarithms(like: Trajectory, recipe: Recipe, settings: Settings) -> Iterator[Pass]:
    """At most one pass, started from a rough solution in logarithms."""
    chosen = logarithms.positive_states(like)
    rough = dataclasses.replace(
        settings,
        scheme=HERMITE_SIMPSON,
        tol=1e-3,
        adaptive=True,
        intervals=None,
        max_intervals=2 * like.mesh.intervals + 200,
    )
    start = prepared_start(
        logarithms.in_logarithms(like.case, chosen), like.variables, recipe, rough
    )
    approach = Approach(protect=True, stay_near=len(like.model.events.inner_free) > 0)
    if start is None or not (found := first_pass(start, rough, approach)).converged:
        return
    logs = refine(found, rough).trajectory
    mesh = logarithms.mesh_for_exponentials(logs, chosen, settings.max_intervals)
    guess = logarithms.from_logarithms(logs, chosen, mesh, like)
    if guess.timeline.order == like.timeline.order:
        found = solve_again(guess, mesh if settings.adaptive else like.mesh, settings, 1e-3)
        yield dataclasses.replace(found, start=like)
