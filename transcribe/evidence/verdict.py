"""The verdict on an answer to the core language, and the only writer of a status.

The verdict sees the problem, the answer and the tolerance, and nothing of how the answer was
reached.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from transcribe.collocation.schemes import Scheme
from transcribe.evidence.conditions import Finding, optimality_conditions
from transcribe.evidence.cost_size import CAUTION
from transcribe.evidence.discontinuities import Crossing, crossings
from transcribe.evidence.estimate import Estimate, estimate
from transcribe.evidence.saddle import downhill
from transcribe.trajectory.trajectory import Trajectory

_Unproved = Literal["rounded", "searched", "sampled", "simulated", "failed", "scenario"]
Status = Literal["optimal", "inaccurate", _Unproved]

DEFAULT_TOL = 1e-6
# A fixed mesh has no tolerance to meet, but its answer must at least be of the right size.
FIXED_MESH_ERROR = 0.2


class Doubt(enum.Enum):
    """Why an answer is not optimal, from the gravest."""

    CROSSING = "it passes through a pole of the model, or a jump that the decisions move"
    ERROR = "the cost's estimated error is too large"
    VIOLATION = "a limit is exceeded between the mesh points"
    DRIFT = "an interval adds too large an error to a state"
    CONDITION = "one of Pontryagin's conditions fails"
    SADDLE = "the cost curves downwards from it"


def status_of(kind: Literal["solved", _Unproved], doubt: str | None = None) -> Status:
    """`doubt` is the first that any part of a solve had, this module's verdict among them."""
    if doubt:
        return "inaccurate"
    return "optimal" if kind == "solved" else kind


def allowed_violation(tol: float) -> float:
    """How far a limit may be exceeded between mesh points, relative to its size."""
    return 10 * tol


def allowed_drift(tol: float) -> float:
    """The error that one interval may add to a state, even one that the cost does not feel."""
    return min(30 * tol, 1e-2)


@dataclass(frozen=True, eq=False)
class Verdict:
    """`tol` is None on a fixed mesh. Each test is run only once the cheaper ones have passed."""

    trajectory: Trajectory
    scheme: Scheme
    tol: float | None

    @property
    def is_optimal(self) -> bool:
        return self.doubt is None

    @cached_property
    def doubt(self) -> Doubt | None:
        if self.crossing is not None:
            return Doubt.CROSSING
        for doubt, ratio in self._ratios.items():
            if ratio > 1:
                return doubt
        if self.failed_conditions:
            return Doubt.CONDITION
        return None if self.downhill is None else Doubt.SADDLE

    @cached_property
    def estimate(self) -> Estimate:
        return estimate(self.trajectory, self.scheme)

    @property
    def shortfall(self) -> float:
        """The worst of error, violation and drift, each over what is allowed."""
        return max(self._ratios.values())

    @cached_property
    def crossing(self) -> Crossing | None:
        return next((each for each in crossings(self.trajectory) if each.is_decided), None)

    @cached_property
    def conditions(self) -> dict[str, Finding]:
        return optimality_conditions(self.estimate, self.tol or FIXED_MESH_ERROR)

    @property
    def failed_conditions(self) -> dict[str, Finding]:
        return {name: each for name, each in self.conditions.items() if not each.ok}

    @cached_property
    def downhill(self) -> Trajectory | None:
        """If the answer is a saddle, a trajectory some way down from it."""
        errors = self.estimate
        return downhill(errors, CAUTION * max(self.tol or 0.0, errors.error) * errors.cost_size)

    @cached_property
    def _ratios(self) -> dict[Doubt, float]:
        errors, tol = self.estimate, self.tol
        ratios = {Doubt.ERROR: errors.error / (tol or FIXED_MESH_ERROR)}
        if tol is not None:
            worst = np.max(errors.violation, initial=errors.unmet)
            ratios[Doubt.VIOLATION] = worst / allowed_violation(tol)
            ratios[Doubt.DRIFT] = errors.drift.max() / allowed_drift(tol)
        return {doubt: np.inf if np.isnan(each) else float(each) for doubt, each in ratios.items()}
