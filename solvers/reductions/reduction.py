"""What the reductions share."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

from transcribe.errors import SolveError
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.results.describe import bare_record
from transcribe.results.narrowing import narrowed
from transcribe.results.record import Record
from transcribe.results.solution import Solution, Source
from transcribe.solvers.conclusion import Outcome
from transcribe.solvers.settings import Settings
from transcribe.trajectory.trajectory import Trajectory

Solve = Callable[[Case, Settings, Solution | None], Outcome]


def restored(found: Solution, model: Model, record: Record | None = None) -> Solution:
    """A solution of a rewritten problem in the names of `model`; or `record` in its place."""
    return Solution(narrowed(record or found._record, model), found._origin, Source(model))


@contextlib.contextmanager
def restoring_failures(restore: Callable[[Solution], Solution]) -> Iterator[None]:
    try:
        yield
    except SolveError as error:
        raise SolveError(str(error), error.solution and restore(error.solution)) from None


def amended(solution: Solution, **changes: object) -> Solution:
    record = dataclasses.replace(solution._record, **changes)  # type: ignore[arg-type]
    return Solution(record, solution._origin, solution._source)


def doubted(solution: Solution, doubt: str | None, error: float) -> Outcome:
    """With this error, and "inaccurate" if there is a doubt."""
    return Outcome(
        amended(solution, status="inaccurate" if doubt else solution.status, error=error), doubt
    )


def local(settings: Settings) -> Settings:
    return dataclasses.replace(settings, is_local=True)


def as_guess(start: Trajectory) -> Solution:
    return Solution(bare_record(start, "simulated", 0.0, "", 0))
