"""What a solve hands back, until it is judged."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from transcribe.results.describe import describe
from transcribe.results.record import Scope
from transcribe.results.solution import Origin, Solution
from transcribe.solvers.refinement.records import Pass
from transcribe.solvers.settings import Settings
from transcribe.trajectory.trajectory import Trajectory
from transcribe.transforms.transform import Transform


class Outcome(NamedTuple):
    """`doubt` is the reason for calling the solution inaccurate, if there is one. One that is
    rounded to levels has the `relaxed` optimum. `others` are the runners-up in a search of that
    `scope`."""

    solution: Solution
    doubt: str | None = None
    relaxed: Outcome | None = None
    others: tuple[Outcome, ...] = ()
    scope: Scope = "local"


def as_solution(found: Pass, settings: Settings) -> Solution:
    verdict, error = found.verdict, found.error if found.converged else np.inf
    iterations = settings.monitor.iterations
    record = describe(verdict.trajectory, verdict.estimate, error, verdict.scheme.name, iterations)
    return Solution(record, Origin(verdict.trajectory, verdict.scheme, settings.tol))


def without_multipliers(
    trajectory: Trajectory, settings: Settings, method: str = "LSODA"
) -> Solution:
    """A policy that nothing shows to be optimal, so its distance from the optimum is unknown."""
    trajectory = dataclasses.replace(trajectory, duals=None)
    record = describe(trajectory, scheme=method, iterations=settings.monitor.iterations)
    return Solution(record, Origin(trajectory, settings.scheme, settings.tol))


def amended(solution: Solution, **changes: Any) -> Solution:
    return Solution(dataclasses.replace(solution._record, **changes), solution._origin)


def restored(transform: Transform, found: Solution) -> Solution:
    return Solution(transform.restore(found), found._origin)
