"""One pass: transcribe on a mesh, solve, and judge."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from transcribe.arrays import NEAR_ZERO, Array
from transcribe.collocation import recovery
from transcribe.collocation.degeneracy import smallest_multipliers
from transcribe.collocation.magnitudes import magnitudes
from transcribe.collocation.projection import projected
from transcribe.collocation.recovery import Point
from transcribe.collocation.scaling import Scales, scales
from transcribe.collocation.transcription import Transcription, transcribed
from transcribe.evidence.verdict import Verdict, allowed_violation
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.model import Model
from transcribe.solvers.backends.elimination import solve_reduced
from transcribe.solvers.backends.interface import Launch, Request, Result, Status
from transcribe.solvers.backends.settling import Allowance
from transcribe.solvers.refinement import extinction
from transcribe.solvers.refinement.bounds import Working, has_unprotected, working_bounds
from transcribe.solvers.refinement.penalties import penalty_weights
from transcribe.solvers.refinement.records import Pass, Start
from transcribe.solvers.settings import Settings

log = logging.getLogger("transcribe")

# IPOPT can end on a barrier within this range, in a scaled programme.
_LAST_BARRIER = (1e-14, 1e-4)
# It can start from one up to this.
_LARGEST_BARRIER = 1e-2
# It can reach residuals within this range.
_RESIDUAL = (1e-10, 1e-3)
# A cost under this share of its variation is solved for as if it were that large.
_SMALLEST_COST = 1e-9
# A warm start seldom comes back from scaled rows this large.
_RUNAWAY = 1e4
# Nor from a compartment that is this share of its size below zero.
_UNDERSHOOT = 0.1
# Nor from a cost that is off by this share.
_STRAYED = 0.1
# For that, no cost counts as less than this share of its variation.
_SMALL_COST = 1e-2
# A run that settles may leave in a row this share of the violation that the verdict allows.
_ROW_SHARE = 0.5
# Or this many times its accuracy, if that is more.
_ROW = 30
# With no more states than this, the programme's matrices are a narrow band.
_FEW_STATES = 10


def run_pass(start: Start, settings: Settings) -> Pass:
    guess, started = start.guess, time.monotonic()
    start = start._replace(protect=start.protect and has_unprotected(guess, start.scheme))
    with transcribed(guess.case, guess.timeline, start.mesh, start.scheme) as program:
        result, request = solved(program, start, settings)
        point = (
            _at_rest(program, result.point) if result.status is Status.CONVERGED else result.point
        )
        primal = recovery.to_trajectory(program, point.w, guess)
        trajectory = recovery.with_duals(program, point, primal)
        if result.status is Status.CONVERGED and (
            least := smallest_multipliers(program, point, trajectory)
        ):
            trajectory = recovery.with_duals(program, least, primal)
    if settings.adaptive:
        trajectory = projected(trajectory, start.scheme, magnitudes(guess).controls)
    verdict = Verdict(trajectory, start.scheme, settings.tol if settings.adaptive else None)
    inequalities = Working(request.unknowns, request.rows, False).inequalities
    barrier = request.gap * inequalities * request.scales.rows[0]
    found = Pass(start, result, verdict, barrier, time.monotonic() - started)
    log.debug("%s", found)
    return found


def solved(program: Transcription, start: Start, settings: Settings) -> tuple[Result, Request]:
    """The result, and what the back end was last asked."""
    guess, own = start.guess, program.bounds()
    w = recovery.to_unknowns(program, guess)
    scaling, extinct = scales(program, w, guess), extinction.locate(program, guess)
    weights = penalty_weights(
        guess, program.layout, scaling.cost, start.accuracy, settings.adaptive
    )
    program.penalise(weights)
    moved, backend = 0.0, settings.backend
    solve = partial(solve_reduced, backend) if start.scheme.is_explicit else backend.solve
    while True:
        bounds = working_bounds(
            program, w, start, scaling, extinct, allowed_violation(settings.tol), moved
        )
        request = _request(program, bounds.unknowns.clip(w), start, scaling, bounds, settings)
        if bounds.is_hopeless:
            return Result(
                request.point, Status.INFEASIBLE, "Fixed values break a constraint", 0
            ), request
        result = solve(program, request, settings.monitor)
        # If a bound that was left out as far turns out not to be, all as near come back.
        passed = np.abs(own.clip(result.point.w) - result.point.w) > NEAR_ZERO
        if not passed.any() or settings.monitor.out_of_time:
            break
        moved = np.max((np.abs(own.clip(result.point.w) - w) / scaling.unknowns)[passed])
    point = extinction.with_multipliers(program, result.point, extinct) if extinct else result.point
    # A provisional bound's multiplier is not the declared one's.
    is_provisional = (bounds.unknowns.lower > own.lower) & (
        bounds.unknowns.lower < bounds.unknowns.upper
    )
    point = point._replace(
        bounds=np.where(is_provisional, np.maximum(point.bounds, 0), point.bounds)
    )
    return result._replace(point=point), request


def _request(
    program: Transcription,
    w: Array,
    start: Start,
    scaling: Scales,
    bounds: Working,
    settings: Settings,
) -> Request:
    """The barrier adds its parameter to the cost once for every inequality."""
    guess, point, is_lost = start.guess, Point(w, np.eye(1, program.layout.rows)[0], 0 * w), None
    if start.launch is Launch.WARM and guess.duals is not None:
        point, is_lost = (
            recovery.to_point(program, w, guess.duals),
            _runaway_test(program, start, scaling),
        )
    size = np.clip(
        abs(guess.cost) if guess.duals else np.inf, _SMALLEST_COST * scaling.cost, scaling.cost
    )
    share = size / scaling.rows[0] / bounds.inequalities

    def rounded(value: float, least: float, most: float) -> float:
        # Equal options let a repeated solve keep its solver.
        return float(4 ** np.floor(np.log2(np.clip(np.nan_to_num(value), least, most)) / 2))

    gap = rounded(start.accuracy * share, *_LAST_BARRIER)
    violation = max(
        _ROW_SHARE * allowed_violation(settings.tol) * settings.adaptive, _ROW * start.accuracy
    )
    allowance = Allowance(start.accuracy * size / scaling.rows[0], violation)
    return Request(
        point=point,
        scales=scaling,
        unknowns=bounds.unknowns,
        rows=bounds.rows,
        launch=start.launch,
        barrier=rounded(start.distance * share, gap, _LARGEST_BARRIER),
        gap=gap,
        residual=rounded(10 * start.accuracy, *_RESIDUAL),
        iterations=start.iterations,
        is_lost=is_lost,
        allowance=None if _has_constraint_on_states(guess.model) else allowance,
        is_narrow=guess.model.nx <= _FEW_STATES,
        is_held=bool(guess.model.nu and guess.model.held.all()),
    )


def _has_constraint_on_states(model: Model) -> bool:
    """Along one, the verdict cannot see how much a valley still has to give."""
    return bool(np.any((model.limits.imposed & ~hamiltonian(model).mixed)[: model.path.numel()]))


def _runaway_test(
    program: Transcription, start: Start, scaling: Scales
) -> Callable[[Array, Array], bool]:
    guess, indices = start.guess, program.layout.states[..., start.guess.compartments]
    too_low = -_UNDERSHOOT * magnitudes(guess).states[guess.compartments]
    # Only a guess of this very problem knows roughly what the cost will be.
    share = max(_STRAYED, 10 * start.distance) if start.distance > start.accuracy else np.inf
    room = share * max(abs(guess.cost), _SMALL_COST * scaling.cost)

    def is_lost(w: Array, rows: Array) -> bool:
        has_strayed = abs(rows[0] * scaling.rows[0] - guess.cost) > room
        return bool(
            has_strayed or np.max(rows[1:], initial=0.0) > _RUNAWAY or np.any(w[indices] < too_low)
        )

    return is_lost


def _at_rest(program: Transcription, point: Point) -> Point:
    """If staying at zero is feasible and no dearer, exactly that. What the solver leaves of it
    has no size to measure an error against. See test_a_loop_that_gets_stuck_keeps_what_happened."""
    layout, case = program.layout, program.case
    if np.any(np.nan_to_num(np.append(case.initial, case.final)) != 0):
        return point
    w = point.w.copy()
    w[layout.states] = w[layout.boundary_states] = w[layout.controls[layout.controls >= 0]] = w[
        layout.integrals
    ] = 0.0
    w, rows = program.bounds().clip(w), program.row_bounds()
    values, before = program.assembly.values(w), program.assembly.values(point.w)
    is_no_worse = (np.abs(values - rows.clip(values)) <= np.abs(before - rows.clip(before)))[1:]
    return point._replace(w=w) if is_no_worse.all() and values[0] <= before[0] else point
