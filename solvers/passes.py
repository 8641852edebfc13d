"""One pass: transcribe on a mesh, solve, and estimate the error."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.collocation import recovery
from transcribe.collocation.degeneracy import smallest_multipliers
from transcribe.collocation.magnitudes import Magnitudes, magnitudes
from transcribe.collocation.mesh import Mesh
from transcribe.collocation.projection import projected
from transcribe.collocation.scaling import Scales, scales
from transcribe.collocation.schemes import Scheme
from transcribe.collocation.transcription import Transcription
from transcribe.evidence.estimate import Estimate, estimate
from transcribe.solvers import extinction
from transcribe.solvers.bounds import count_inequalities, has_unprotected, working_bounds
from transcribe.solvers.nlp import Result, Runner
from transcribe.solvers.penalties import penalty_weights
from transcribe.solvers.plugins import Effort
from transcribe.solvers.settings import Settings
from transcribe.trajectory import Trajectory

_log = logging.getLogger("transcribe")


@dataclass(frozen=True, eq=False)
class Pass:
    """One solve on one mesh.

    `protected` says that provisional bounds kept the compartments positive. `guessed_sizes` are
    those that it was scaled by, if they came from an earlier solution. `barrier` is the most that
    the solver's last barrier can have added to the cost. Once refinement has ended short, `stop`
    says why, and `start` is the guess that it all began from.
    """

    trajectory: Trajectory
    result: Result
    scheme: Scheme
    cost_variation: float
    protected: bool
    guessed_sizes: Magnitudes | None
    start: Trajectory
    barrier: float
    stop: str = ""

    @cached_property
    def estimate(self) -> Estimate:
        return estimate(self.trajectory, self.scheme, self.cost_variation)

    @cached_property
    def is_rescaled(self) -> bool:
        """Whether the scales fitted the answer. If they were far too large, the solver's
        tolerances meant little, and the estimate cannot be trusted."""
        if self.guessed_sizes is None:
            return False
        cost = abs(self.trajectory.cost)
        if cost > 1e-3 * self.cost_variation or cost < 1e-20 * self.cost_variation:
            return True
        is_zero = cost <= 3 * self.estimate.error * self.estimate.cost_size
        before, after = (
            np.concatenate(each[:3]) for each in (self.guessed_sizes, magnitudes(self.trajectory))
        )
        return is_zero or bool(np.all(before < 100 * after))

    @property
    def lowest(self) -> float:
        """The least that the true cost may be, by a cautious reading of the estimate."""
        return self.trajectory.cost - 3 * self.estimate.error * self.estimate.cost_size

    @property
    def highest(self) -> float:
        return 2 * self.trajectory.cost - self.lowest

    def __str__(self) -> str:
        estimate, cost = self.estimate, self.trajectory.model.statement.sense * self.trajectory.cost
        return (
            f"{self.trajectory.mesh.intervals} intervals{' (protected)' * self.protected}: "
            f"{self.result.status} after {self.result.iterations} iterations; cost {cost:.10g}, "
            f"error {estimate.error:.1e}, violation {estimate.violation.max():.0e}, "
            f"drift {estimate.drift.max():.0e}"
        )

    @property
    def converged(self) -> bool:
        return self.result.converged and bool(np.isfinite(self.trajectory.cost))


class Approach(NamedTuple):
    """How to go at one solve.

    `distance` is the relative error of a guess that has multipliers, and makes the start warm.
    `protect` keeps the compartments positive. `stay_near` keeps a cold start in its own basin,
    and `patient` lowers its barrier step by step, which is slower but surer.
    """

    distance: float | None = None
    protect: bool = False
    stay_near: bool = False
    iterations: int = 300
    patient: bool = False


def run_pass(
    guess: Trajectory, mesh: Mesh, settings: Settings, accuracy: float, approach: Approach
) -> Pass:
    """Solve on `mesh` until the cost is good to `accuracy`."""
    program, runner = _program(guess, mesh, settings.scheme)
    w, sizes = recovery.to_unknowns(program, guess), magnitudes(guess)
    program.penalise(*np.zeros((2, mesh.intervals, guess.model.nu)))
    scaling = scales(program, w, guess, sizes)
    program.penalise(*penalty_weights(guess, mesh, sizes.controls, scaling.cost, settings.adaptive))

    approach = approach._replace(protect=approach.protect and has_unprotected(guess))
    extinct = extinction.locate(program, guess)
    bounds = working_bounds(program, w, guess, approach.protect, extinct)
    w = bounds[0].clip(w)
    if approach.distance is None:
        start, is_lost = recovery.Point(w, np.zeros(program.layout.rows), 0 * w), None
    else:
        assert guess.duals is not None
        start, is_lost = (
            recovery.to_point(program, w, guess.duals),
            _runaway_test(program, guess, scaling),
        )
    count = max(count_inequalities(bounds), 1)
    effort = _effort(guess, scaling, count, accuracy, approach)
    result = runner.run(settings.plugin, effort, start, scaling, bounds, settings.monitor, is_lost)

    point = extinction.with_multipliers(program, result.point, extinct) if extinct else result.point
    trajectory = recovery.to_trajectory(program, point.w, guess)
    trajectory = recovery.with_duals(program, point, trajectory, bool(guess.duals))
    if result.converged and (smallest := smallest_multipliers(program, point, trajectory)):
        trajectory = recovery.with_duals(program, smallest, trajectory, bool(guess.duals))
    guess.model.cache[_program] = program, runner
    if extinct and result.converged and extinction.pulls_inward(trajectory):
        released = dataclasses.replace(trajectory, extinct=None, duals=None)
        return run_pass(released, mesh, settings, accuracy, Approach(protect=True, stay_near=True))
    found = Pass(
        trajectory=projected(trajectory, settings.scheme, sizes.controls)
        if settings.adaptive
        else trajectory,
        result=result,
        scheme=settings.scheme,
        cost_variation=scaling.cost,
        protected=approach.protect,
        guessed_sizes=sizes if guess.duals else None,
        start=guess,
        barrier=effort.gap * count * scaling.rows[0],
    )
    _log.debug("%s", found)
    return found


def _program(guess: Trajectory, mesh: Mesh, scheme: Scheme) -> tuple[Transcription, Runner]:
    """The model's latest programme if it fits, or a new one. It leaves the cache while in use."""
    program, runner = guess.model.cache.pop(_program, (None, None))
    if program is not None and runner is not None:
        layout = program.layout
        if (layout.mesh, layout.scheme, layout.timeline.order) == (
            mesh,
            scheme,
            guess.timeline.order,
        ):
            program.rebind(guess.case, guess.timeline)
            return program, runner
    program = Transcription(guess.case, guess.timeline, mesh, scheme)
    return program, Runner(program.assembly)


def _runaway_test(
    program: Transcription, guess: Trajectory, scaling: Scales
) -> Callable[[Array, Array], bool]:
    """A warm start that runs away, or makes a population negative, seldom comes back."""
    indices = program.layout.states[..., guess.compartments]
    too_low = -1e-2 * magnitudes(guess).states[guess.compartments] / scaling.unknowns[indices]
    return lambda w, rows: bool(np.max(rows, initial=0.0) > 1e4 or np.any(w[indices] < too_low))


def _effort(
    guess: Trajectory, scaling: Scales, inequalities: int, accuracy: float, approach: Approach
) -> Effort:
    """The barrier adds its parameter to the cost once for every inequality."""
    size = abs(guess.cost) if guess.duals else scaling.cost
    share = np.clip(size, 1e-9 * scaling.cost, scaling.cost) / scaling.rows[0] / inequalities

    def rounded(value: float, least: float, most: float) -> float:
        # Equal options let a repeated solve keep its solver.
        return float(4 ** np.floor(np.log2(np.clip(np.nan_to_num(value), least, most)) / 2))

    gap = rounded(accuracy * share, 1e-14, 1e-4)
    return Effort(
        barrier=None
        if approach.distance is None
        else rounded(approach.distance * share, gap, 1e-2),
        gap=gap,
        residual=rounded(10 * accuracy, 1e-10, 1e-4),
        iterations=approach.iterations,
        is_protected=approach.protect,
        stays_near=approach.stay_near,
        is_patient=approach.patient,
    )
