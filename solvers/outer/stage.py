"""What the stages of the chain share."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

from transcribe.errors import SolveError
from transcribe.modelling.case import Case
from transcribe.results.describe import describe
from transcribe.results.solution import Solution
from transcribe.solvers.outcome import Outcome, amended, restored
from transcribe.solvers.settings import Settings
from transcribe.trajectory.trajectory import Trajectory
from transcribe.transforms.transform import Transform

# The rest of the chain.
Solve = Callable[[Case, Settings, Solution | None], Outcome]


def through(
    transform: Transform, settings: Settings, guess: Solution | None, solve: Solve
) -> Outcome:
    """Solve the rewritten problem, and restore whatever comes of that."""
    with restoring(transform):
        return restored_outcome(
            transform, solve(transform.case, settings, lifted(transform, guess))
        )


def lifted(transform: Transform, guess: Solution | None) -> Solution | None:
    return guess and Solution(transform.lift(guess._record), guess._origin)


def restored_outcome(transform: Transform, outcome: Outcome) -> Outcome:
    return outcome._replace(
        solution=restored(transform, outcome.solution),
        doubt=outcome.doubt and outcome.doubt + transform.aside,
        relaxed=outcome.relaxed and restored_outcome(transform, outcome.relaxed),
        others=tuple(restored_outcome(transform, each) for each in outcome.others),
    )


@contextlib.contextmanager
def restoring(transform: Transform) -> Iterator[None]:
    """The last iterate of a failure."""
    try:
        yield
    except SolveError as error:
        nearest = error.solution and restored(transform, error.solution)
        raise SolveError(f"{error}{transform.aside}", nearest, error.reason) from None


def doubted(solution: Solution, doubt: str | None, error: float) -> Outcome:
    return Outcome(amended(solution, error=error), doubt)


def local(settings: Settings) -> Settings:
    return dataclasses.replace(settings, is_local=True)


def as_guess(start: Trajectory) -> Solution:
    return Solution(describe(start))
