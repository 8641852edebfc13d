"""One pass: transcribe on a mesh, solve, and estimate the error."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from transcribe.arrays import HAIR, Array
from transcribe.collocation import recovery
from transcribe.collocation.layout import path_kinds
from transcribe.collocation.magnitudes import Magnitudes, magnitudes
from transcribe.collocation.mesh import Mesh
from transcribe.collocation.projection import projected
from transcribe.collocation.scaling import Scales, scales
from transcribe.collocation.schemes import Scheme
from transcribe.collocation.transcription import Transcription
from transcribe.evidence.estimate import Estimate, estimate
from transcribe.modelling.case import Bounds
from transcribe.solvers import extinction
from transcribe.solvers.nlp import Result, Runner
from transcribe.solvers.penalties import penalty_weights
from transcribe.solvers.plugins import Effort
from transcribe.solvers.settings import Settings
from transcribe.trajectory import Trajectory

_log = logging.getLogger("transcribe")


@dataclass(frozen=True, eq=False)
class Pass:
    """`protected` says that provisional bounds kept the compartments positive.
    `guessed_sizes` are those that it was scaled by, if they came from an earlier solution. `start` is the
    guess behind the first pass of its line, and `stop` is why refinement ended short, if it did.
    `barrier` is the most that the solver's last barrier can have added to the cost."""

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

    @property
    def converged(self) -> bool:
        return self.result.converged and bool(np.isfinite(self.trajectory.cost))


def run_pass(
    guess: Trajectory,
    mesh: Mesh,
    settings: Settings,
    accuracy: float,
    *,
    distance: float | None = None,
    protect: bool = False,
    iterations: int = 500,
) -> Pass:
    """Solve on `mesh` until the cost is good to `accuracy`.

    `distance` is the relative error of a guess that has multipliers, for a warm start.
    """
    program, runner = _program(guess, mesh, settings.scheme)
    w = recovery.to_unknowns(program, guess)
    program.penalise(*np.zeros((2, mesh.intervals, guess.model.nu)))
    sizes = magnitudes(guess)
    scaling = scales(program, w, guess, sizes)
    program.penalise(*penalty_weights(guess, mesh, sizes.controls, scaling.cost, settings.adaptive))
    protect = protect and bool(np.any(guess.compartments & (guess.case.states.lower < 0)))
    bounds = _bounds(program, w, guess, protect)
    extinct = None if guess.extinct is None else extinction.locate(program, guess)
    if extinct is not None:
        w[extinct.states], held = 0.0, np.append(extinct.states, extinct.variables)
        bounds[0].lower[held] = bounds[0].upper[held] = w[held]
        bounds[1].lower[extinct.rows], bounds[1].upper[extinct.rows] = -np.inf, np.inf
    if distance is None or guess.duals is None:
        distance, start = None, recovery.Point(w, np.zeros(program.layout.rows), 0 * w)
    else:
        start = recovery.to_point(program, w, guess.duals)
    effort = _effort(guess, scaling, bounds, accuracy, distance, iterations)._replace(
        is_protected=protect
    )
    is_lost = _runaway_test(program, guess, scaling) if distance is not None else None
    result = runner.run(settings.plugin, effort, start, scaling, bounds, settings.monitor, is_lost)
    point = (
        result.point
        if extinct is None
        else extinction.with_multipliers(program, result.point, extinct)
    )
    trajectory = recovery.to_trajectory(program, point.w, guess)
    trajectory = recovery.with_duals(
        program, point, trajectory, with_sensitivities=bool(guess.duals)
    )
    if settings.adaptive:
        trajectory = projected(trajectory, settings.scheme, sizes.controls)
    guess.model.cache[_program] = program, runner
    if extinct is not None and result.converged and extinction.pulls_inward(trajectory):
        released = dataclasses.replace(trajectory, extinct=None, duals=None)
        return run_pass(released, mesh, settings, accuracy, protect=True)
    found = Pass(
        trajectory,
        result,
        settings.scheme,
        scaling.cost,
        protect,
        sizes if guess.duals else None,
        guess,
        effort.gap * _inequalities(bounds) * scaling.rows[0],
    )
    if _log.isEnabledFor(logging.DEBUG):
        _log.debug(
            "%d intervals%s: %s after %d iterations; cost %.10g, error %.1e, violation %.0e, drift %.0e",
            mesh.intervals,
            " (protected)" * protect,
            result.status,
            result.iterations,
            guess.model.statement.sense * trajectory.cost,
            found.estimate.error,
            found.estimate.violation.max(),
            found.estimate.drift.max(),
        )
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


def _bounds(
    program: Transcription, w: Array, guess: Trajectory, protect: bool
) -> tuple[Bounds, Bounds]:
    layout, model = program.layout, guess.model
    unknowns, rows = program.bounds(), program.row_bounds()
    if protect:
        indices = layout.states[..., guess.compartments]
        indices = indices[(w[indices] > 0) & (unknowns.lower[indices] < 0)]
        unknowns.lower[indices] = 0.0
    if not np.isfinite(program.assembly.outputs(w)[0][0]).all():
        # x·log(x) and S·I/N have limits at an initial zero, which a hair above it gives.
        zeros = layout.tap_states[0, guess.case.initial == 0]
        w[zeros] = unknowns.lower[zeros] = unknowns.upper[zeros] = HAIR
    idle = layout.variables[model.idle_variables]
    unknowns.lower[idle] = unknowns.upper[idle] = w[idle]

    # A row that fixed end values already satisfy leaves no interior if it is active.
    for end, settled in zip((0, -1), path_kinds(model).settled, strict=True):
        if settled.any() and not guess.timeline.impulses[end]:
            indices = layout.path[end, end, settled]
            values = program.assembly.values(w)
            noise = 1e-12 * np.abs(values[layout.path[..., settled]]).max(axis=(0, 1))
            holds = (rows.lower[indices] - noise <= values[indices]) & (values[indices] <= noise)
            rows.lower[indices[holds]], rows.upper[indices[holds]] = -np.inf, np.inf
    return unknowns, rows


def _runaway_test(
    program: Transcription, guess: Trajectory, scaling: Scales
) -> Callable[[Array, Array], bool]:
    """A warm start that runs away, or makes a population negative, seldom comes back."""
    indices = program.layout.states[..., guess.compartments]
    too_low = -1e-2 * magnitudes(guess).states[guess.compartments] / scaling.unknowns[indices]
    return lambda w, rows: bool(np.max(rows, initial=0.0) > 1e4 or np.any(w[indices] < too_low))


def _inequalities(bounds: tuple[Bounds, Bounds]) -> int:
    sides = [np.isfinite(side) & (each.lower < each.upper) for each in bounds for side in each]
    return int(sum(map(np.count_nonzero, sides)))


def _effort(
    guess: Trajectory,
    scaling: Scales,
    bounds: tuple[Bounds, Bounds],
    accuracy: float,
    distance: float | None,
    iterations: int,
) -> Effort:
    """The barrier adds its parameter to the cost once for every inequality."""
    count = max(_inequalities(bounds), 1)
    size = abs(guess.cost) if guess.duals is not None else scaling.cost
    size = np.clip(size, 1e-6 * scaling.cost, scaling.cost) / scaling.rows[0]

    def rounded(value: float) -> float:
        # Equal options let a repeated solve keep its solver.
        return float(4 ** np.floor(np.log2(value) / 2))

    gap = rounded(np.clip(accuracy * size / count, 1e-14, 1e-4))
    barrier = (
        None
        if distance is None
        else max(rounded(np.clip(distance * size / count, 1e-12, 1e-2)), gap)
    )
    residual = rounded(np.clip(accuracy * 10, 1e-10, 1e-4))
    return Effort(barrier, gap, residual, iterations)
