"""What goes into one solve on one mesh, what comes out, and how a series of them ends."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from transcribe.collocation.schemes import Scheme
from transcribe.evidence.verdict import Verdict
from transcribe.solvers.backends.interface import Launch, Result, Status
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Trajectory

# An unfinished solve counts if its error is below its guess's, and below this.
_USABLE = 0.2
# A cost that moves by less than this share of the tolerance, over many iterations, stands still.
_STILL = 0.01


class Start(NamedTuple):
    """Solve from `guess` until the cost is good to `accuracy`. `distance` is the guess's relative
    error, for a warm launch. With `protect`, provisional bounds keep the compartments positive."""

    guess: Trajectory
    mesh: Mesh
    scheme: Scheme
    accuracy: float
    launch: Launch
    protect: bool
    distance: float = 1.0
    iterations: int = 300


@dataclass(frozen=True, eq=False)
class Pass:
    """`barrier` is the most that the solver's last barrier can have added to the cost."""

    start: Start
    result: Result
    verdict: Verdict
    barrier: float
    seconds: float

    @property
    def trajectory(self) -> Trajectory:
        return self.verdict.trajectory

    @property
    def converged(self) -> bool:
        """By the solver's word, or near enough to go on from: its last digits are not needed.
        From a mere guess, another start is likelier to get there than more of this one."""
        is_spent = self.result.iterations >= self.start.iterations
        if self.result.status is Status.OUT_OF_ITERATIONS and is_spent and self.verdict.tol:
            errors = self.verdict.estimate
            usable = 0.0 if self.is_rough else min(self.start.distance, _USABLE)
            worst = max(errors.error, errors.unmet)
            return errors.drift.max() < _USABLE**2 and worst < max(usable, self.verdict.tol)
        return self.result.status is Status.CONVERGED and bool(np.isfinite(self.trajectory.cost))

    @property
    def is_rough(self) -> bool:
        """Whether it was scaled by a mere guess, and smoothed for want of multipliers."""
        return self.start.guess.duals is None

    @property
    def has_settled(self) -> bool:
        """A solver that is still moving may be in a long valley, which no local test can see. One
        that only rounding keeps from stopping is not."""
        if self.result.status is Status.CONVERGED:
            return True
        still = _STILL * (self.verdict.tol or 0.0)
        return self.converged and self.result.movement < still * self.verdict.estimate.cost_size

    @property
    def is_accurate(self) -> bool:
        """Whether it passes the verdict's cheap tests."""
        return self.has_settled and self.verdict.shortfall <= 1

    @property
    def is_optimal(self) -> bool:
        return self.has_settled and self.verdict.is_optimal

    @property
    def error(self) -> float:
        return self.verdict.estimate.error

    @property
    def lowest(self) -> float:
        return self.verdict.estimate.cost_range[0]

    @property
    def highest(self) -> float:
        return self.verdict.estimate.cost_range[1]

    def __str__(self) -> str:
        start, estimate, doubt = self.start, self.verdict.estimate, self.verdict.doubt
        cost = self.trajectory.model.statement.sense * self.trajectory.cost
        return (
            f"{start.mesh.intervals} intervals, {start.scheme.name}, {start.launch.name.lower()}"
            f"{', protected' * start.protect}: {self.result.words} after {self.result.iterations} "
            f"iterations; cost {cost:.10g}, error {estimate.error:.1e}, violation "
            f"{estimate.violation.max():.0e}, drift {estimate.drift.max():.0e}; "
            f"{doubt.name.lower() if doubt else 'no'} doubt"
        )


class Stop(enum.Enum):
    OPTIMAL = "the verdict has no doubt"
    BEATEN = "another answer is better whatever refinement does"
    FAILED = "the first solve did not converge"
    INFEASIBLE = "a finer mesh has no feasible point"
    STALLED = "refinement makes no headway"
    CRAWLS = "the solver runs out of iterations on every mesh"
    CHATTERS = "a control switches ever faster as the mesh is refined"
    OUT_OF_INTERVALS = "max_intervals"
    OUT_OF_TIME = "time_limit"


class Answer(NamedTuple):
    """The `best` pass that a start led to, the `last` one tried, and why there were no more."""

    start: Start
    best: Pass
    last: Pass
    stop: Stop
