"""First solves: from one start after another, until one converges."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.modelling.case import Case
from transcribe.solvers.first_mesh import prepared_start
from transcribe.solvers.passes import Pass, Settings, run_pass, E
from transcribe.solvers.starts import Recipe
from transcribe.trajectory import Trajectory


class Attempt(NamedTuple):
    """`density` multiplies the first mesh; `choice` picks among the values of the variables."""

    recipe: Recipe
    density: int = 1
    protect: bool = True
    choice: int = 0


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
    tried = False
    for attempt in _ATTEMPTS:
        if tried and settings.monitor.out_of_time:
            return
        variables = choices[attempt.choice % len(choices)]
        start = prepared_start(case, variables, attempt.recipe, settings, attempt.density)
        if start is not None:
            tried = True
            yield first_pass(start, settings, attempt.protect)


def first_pass(start: Trajectory, settings: Settings, protect: bool = True) -> Pass:
    """A rough solve: its mesh is too coarse, or its scales too uncertain, to deserve more."""
    settings.monitor.stage = f"{start.mesh.intervals} intervals"
    return run_pass(start, start.mesh, settings, E("FIRST",1e-5), protect=protect)
