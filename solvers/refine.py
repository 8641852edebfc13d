"""Refine the mesh until the solution is as accurate as was asked."""

from __future__ import annotations

import dataclasses

import numpy as np

from transcribe.collocation.mesh import Mesh
from transcribe.curves import Curve
from transcribe.solvers.bounds import has_unprotected
from transcribe.solvers.next_mesh import best_gain, has_loose_junction, next_mesh, shortfall
from transcribe.solvers.passes import Approach, Pass, run_pass
from transcribe.solvers.settings import Settings
from transcribe.trajectory import Trajectory

_MOST_PASSES = 30
_MOST_STALE = 5
_ABSURD = 0.2


def is_accurate(found: Pass, settings: Settings) -> bool:
    """A fixed mesh has no tolerance to meet, but its answer must at least be of the right size."""
    if not settings.adaptive:
        return found.is_rescaled and found.estimate.error < _ABSURD
    return found.is_rescaled and shortfall(found, settings.tol) <= 1


def refine(first: Pass, settings: Settings) -> Pass:
    """The best pass that the budget allows, starting from a converged one."""
    found = _escaped(first, settings)
    found = _adapted(found, settings) if settings.adaptive else _rescaled(found, settings)
    if found.protected and is_accurate(found, settings):
        # The barrier on provisional bounds spoils the costates of nearly empty compartments.
        guess, accuracy = found.trajectory, settings.accuracy
        released = run_pass(
            guess, guess.mesh, settings, accuracy, Approach(accuracy, iterations=30)
        )
        found = released if released.converged and is_accurate(released, settings) else found
    return dataclasses.replace(found, start=first.start) if found.stop else found


def _rescaled(found: Pass, settings: Settings) -> Pass:
    """Solve on the same mesh until the scales fit the answer."""
    for _ in range(3):
        if found.is_rescaled:
            break
        again = solve_again(found.trajectory, found.trajectory.mesh, settings, found.estimate.error)
        if not again.converged:
            break
        found = again
    return found


def _adapted(found: Pass, settings: Settings) -> Pass:
    best, stale, polishes, stop = found, 0, 0, "stalled"
    for number in range(_MOST_PASSES):
        if found.converged and is_accurate(found, settings):
            if not number or polishes >= 2 or not has_loose_junction(found, settings.tol):
                break
            polishes += 1
        mesh = next_mesh(found, settings, nested=number >= 4 or stale > 0)
        if mesh is None or settings.monitor.out_of_time:
            stop = "budget"
            break
        error = found.estimate.error
        settings.monitor.stage = f"{mesh.intervals} intervals, error {error:.0e}"
        found = solve_again(found.trajectory, mesh, settings, error, number > 0 and found.protected)
        if not found.converged:
            if _is_promising(found, error):
                continue
            stop = "infeasible" if found.result.is_infeasible else "stalled"
            break
        found = _escaped(found, settings)
        miss, least = shortfall(found, settings.tol), shortfall(best, settings.tol)
        stale = 0 if miss < 0.7 * least else stale + 1
        if miss <= max(least, 1) or not best.is_rescaled:
            best = found
        if stale >= _MOST_STALE or (
            stale >= 2 and mesh.intervals > 200 + 4 * best.trajectory.mesh.intervals
        ):
            break
    return best if is_accurate(best, settings) else dataclasses.replace(best, stop=stop)


def solve_again(
    guess: Trajectory, mesh: Mesh, settings: Settings, error: float, wary: bool = False
) -> Pass:
    """Solve from a guess with multipliers and this relative error: warm and as stated if that
    works, and else with more and more care. If `wary`, going unprotected has failed before."""
    distance, accuracy = min(error, 1.0), settings.accuracy
    if not settings.adaptive:
        # Every digit of the scheme is wanted, down to far below its own error.
        accuracy = max(accuracy, 3e-3 * settings.barrier_share * min(distance, 1e-3))
        distance = min(distance, 1e-5)
    else:
        # A mesh that cannot reach the tolerance does not deserve the last digits.
        accuracy = max(accuracy, 1e-2 * distance * best_gain(settings.scheme))
    ways = [(distance, False), (distance, True), (None, True), (None, False)]
    if not has_unprotected(guess):
        ways = [ways[0], ways[3]]
    elif error > 3e-2 or (wary and error < 1e-3):
        ways = ways[1:]
    tried = []
    for warm, protect in ways:
        found = run_pass(guess, mesh, settings, accuracy, Approach(warm, protect, patient=True))
        is_sound = found.converged and found.estimate.error < max(
            100 * error, 1e-3 if settings.adaptive else _ABSURD
        )
        if (
            is_sound
            or (settings.adaptive and _is_promising(found, error))
            or settings.monitor.out_of_time
        ):
            return found
        tried.append(found)
    return min(tried, key=lambda each: each.estimate.error if each.converged else np.inf)


def _is_promising(unfinished: Pass, earlier_error: float) -> bool:
    """A pass that ran out of iterations is no answer, but if it got far it is a good guess."""
    is_near = unfinished.estimate.error < 0.1 * earlier_error
    return unfinished.result.status == "Maximum_Iterations_Exceeded" and is_near


def _escaped(found: Pass, settings: Settings) -> Pass:
    """Where the controls sit in a poor local minimum of H, move them to the better one."""
    for _ in range(3):
        trajectory, estimate = found.trajectory, found.estimate
        loss = estimate.gap[estimate.is_trapped].sum() / estimate.cost_size
        if loss < max(0.5 * settings.tol, 0.3 * estimate.error):
            break
        controls = trajectory.controls.coefficients.copy()
        controls[estimate.is_trapped] = estimate.better_controls[estimate.is_trapped, None]
        moved = dataclasses.replace(trajectory, controls=Curve(trajectory.mesh.edges, controls))
        rival = run_pass(
            moved, trajectory.mesh, settings, settings.accuracy, Approach(1e-3, protect=True)
        )
        if not (rival.converged and rival.trajectory.cost < trajectory.cost):
            break
        found = rival
    return found
