"""First solves: from one start after another, until one converges."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.collocation.magnitudes import magnitudes
from transcribe.collocation.schemes import HERMITE_SIMPSON
from transcribe.modelling.case import Case
from transcribe.solvers import logarithms
from transcribe.solvers.first_mesh import prepared_start
from transcribe.solvers.passes import Approach, Pass, run_pass
from transcribe.solvers.refine import refine, solve_again
from transcribe.solvers.scan import best_recipe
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
_FALLBACKS = (
    Attempt(Recipe(simulate=False)),
    Attempt(Recipe(effort=0.95, obey=False), choice=1),
    Attempt(Recipe(), density=4, protect=False),
    Attempt(Recipe(effort=0.03, obey=False), density=2, choice=2),
    Attempt(Recipe(effort=-0.5, simulate=False, obey=False), density=2, protect=False, choice=-1),
)


def first_passes(case: Case, choices: list[Array], settings: Settings) -> Iterator[Pass]:
    """One pass after another, converged or not, while there is time."""
    for found in _all_passes(case, choices, settings):
        yield found
        if settings.monitor.out_of_time:
            return


def _all_passes(case: Case, choices: list[Array], settings: Settings) -> Iterator[Pass]:
    usual = prepared_start(case, choices[0], Recipe(), settings)
    quick = Approach(protect=True, stay_near=len(case.model.events.inner_free) > 0, iterations=150)
    # Over very many decades the usual start is unlikely to work, so it waits its turn.
    is_wide = usual is not None and logarithms.spans_decades(usual, _DECADES)
    if usual is not None and not is_wide:
        yield first_pass(usual, settings, quick)
    recipe = best_recipe(case, choices[0])
    if (tuned := prepared_start(case, choices[0], recipe, settings)) is not None:
        yield from _by_logarithms(tuned, recipe, settings)
        yield first_pass(usual if is_wide and usual else tuned, settings, quick)

    # Values of the variables that the fixed list does not reach get a plain attempt each.
    others = [Attempt(Recipe(), density=2, choice=index) for index in range(3, len(choices))]
    for recipe, density, protect, choice in (*_FALLBACKS, *others):
        start = prepared_start(case, choices[choice % len(choices)], recipe, settings, density)
        if start is not None:
            yield first_pass(
                start, settings, Approach(None, protect, iterations=500, patient=density > 1)
            )


def first_pass(start: Trajectory, settings: Settings, approach: Approach) -> Pass:
    """A rough solve, since a small mesh does not deserve more; a large one may be the last."""
    settings.monitor.stage = f"{start.mesh.intervals} intervals"
    rough = 1e-4 * min(1.0, 30 / start.mesh.intervals) ** 2
    accuracy = max(rough, min(settings.accuracy, 1e-4), 1e-7)
    return run_pass(start, start.mesh, settings, accuracy, approach)


def _by_logarithms(like: Trajectory, recipe: Recipe, settings: Settings) -> Iterator[Pass]:
    """At most one pass, started from a rough solution in logarithms."""
    chosen = logarithms.positive_states(like)
    if not chosen.any():
        return
    # In logarithms a fast decay is nonlinear, and intervals far longer than it go wrong.
    intervals = int(np.clip(magnitudes(like).lifetimes / 6, 20, 500))
    rough = dataclasses.replace(
        settings,
        scheme=HERMITE_SIMPSON,
        tol=1e-3,
        adaptive=True,
        intervals=intervals,
        max_intervals=2 * max(like.mesh.intervals, intervals) + 200,
    )
    start = prepared_start(logarithms.in_logarithms(like, chosen), like.variables, recipe, rough)
    # A long step in a logarithm overflows, so IPOPT is kept near the start.
    if start is None or not (found := first_pass(start, rough, Approach(stay_near=True))).converged:
        return
    if (found := refine(found, rough)).estimate.error > 0.1:
        return
    logs = found.trajectory
    mesh = logarithms.mesh_for_exponentials(logs, chosen, settings.max_intervals)
    guess = logarithms.from_logarithms(logs, chosen, mesh, like)
    if guess.timeline.order == like.timeline.order:
        found = solve_again(guess, mesh if settings.adaptive else like.mesh, settings, 1e-3)
        yield dataclasses.replace(found, start=like)
