"""From the solver's own records to a `Solution`."""

from __future__ import annotations

import dataclasses

import numpy as np

from transcribe.results.describe import describe
from transcribe.results.solution import Origin, Solution
from transcribe.solvers.refinement.records import Pass
from transcribe.solvers.settings import Settings
from transcribe.trajectory.trajectory import Trajectory


def as_solution(found: Pass, status: str, settings: Settings) -> Solution:
    verdict, error = found.verdict, found.error if found.converged else np.inf
    iterations = settings.monitor.iterations
    record = describe(
        verdict.trajectory, verdict.estimate, status, error, verdict.scheme.name, iterations
    )
    return Solution(record, Origin(verdict.trajectory, verdict.scheme, settings.tol))


def without_multipliers(
    trajectory: Trajectory, status: str, settings: Settings, method: str = "LSODA"
) -> Solution:
    """A policy that nothing shows to be optimal, so its distance from the optimum is unknown."""
    trajectory = dataclasses.replace(trajectory, duals=None)
    record = describe(trajectory, None, status, np.inf, method, settings.monitor.iterations)
    return Solution(record, Origin(trajectory, settings.scheme, settings.tol))
