"""Refine the mesh until the solution is as accurate as was asked."""

from __future__ import annotations

import dataclasses, os

import numpy as np

from transcribe.arrays import Array, widen
from transcribe.collocation.mesh import Mesh, remesh
from transcribe.curves import Curve
from transcribe.solvers.passes import Pass, run_pass
from transcribe.solvers.settings import Settings
from transcribe.solvers.plugins import E
from transcribe.trajectory import Trajectory

_MOST_PASSES = 30
_MOST_STALE = 5
_ABSURD = 0.2
_MOST_PARTS = E("PARTS",6)
_AIM = E("AIM",0.4)


def allowed_violation(tol: float) -> float:
    """How far a limit may be exceeded between mesh points, relative to its size."""
    return 10 * tol


def allowed_drift(tol: float) -> float:
    """The error that one interval may add to a state, even one that the cost does not feel."""
    return min(30 * tol, 1e-2)


def shortfall(found: Pass, tol: float) -> float:
    """The worst of error, violation and drift, each over what is allowed; 1 or less is done."""
    estimate = found.estimate
    ratios = (
        estimate.error / tol,
        estimate.violation.max() / allowed_violation(tol),
        estimate.drift.max() / allowed_drift(tol),
    )
    return float(np.max(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf)))


def is_accurate(found: Pass, settings: Settings) -> bool:
    """A fixed mesh has no tolerance to meet, but its answer must at least be of the right size."""
    if not settings.adaptive:
        return found.is_rescaled and found.estimate.error < _ABSURD
    return found.is_rescaled and shortfall(found, settings.tol) <= 1


def refine(first: Pass, settings: Settings) -> Pass:
    """The best pass that the budget allows, starting from a converged one."""
    found = _escaped(first, settings)
    if settings.adaptive:
        found = _adapted(found, settings)
    for _ in range(0 if settings.adaptive else 3):
        if not found.is_rescaled:
            again = solve_again(found.trajectory, found.trajectory.mesh, settings, 1e-5)
            found = again if again.converged else found
    if found.protected and is_accurate(found, settings):
        # The barrier on provisional bounds spoils the costates of nearly empty compartments.
        guess, accuracy = found.trajectory, settings.accuracy
        released = run_pass(guess, guess.mesh, settings, accuracy, distance=accuracy, iterations=30)
        found = released if released.converged and is_accurate(released, settings) else found
    return dataclasses.replace(found, start=first.start) if found.stop else found


def _adapted(found: Pass, settings: Settings) -> Pass:
    best, stale, polishes, stop = found, 0, 0, "stalled"
    for _ in range(_MOST_PASSES):
        if is_accurate(found, settings):
            if polishes >= 2 or not _has_loose_switch(found, settings.tol):
                break
            polishes += 1
        mesh = _next_mesh(found, settings, may_coarsen=not stale)
        if mesh is None or settings.monitor.out_of_time:
            stop = "budget"
            break
        error = found.estimate.error
        settings.monitor.stage = f"{mesh.intervals} intervals, error {error:.0e}"
        found = solve_again(found.trajectory, mesh, settings, error)
        if not found.converged:
            stop = "infeasible" if found.result.is_infeasible else "stalled"
            break
        found = _escaped(found, settings)
        miss, least = shortfall(found, settings.tol), shortfall(best, settings.tol)
        stale = 0 if miss < 0.7 * least else stale + 1
        if miss <= max(least, 1) or not best.is_rescaled:
            best = found
        if stale >= _MOST_STALE:
            break
    return best if is_accurate(best, settings) else dataclasses.replace(best, stop=stop)


def solve_again(guess: Trajectory, mesh: Mesh, settings: Settings, error: float) -> Pass:
    """Solve from a guess with multipliers and this relative error: warm and as stated if that
    works, and else with more and more care."""
    distance, accuracy = min(error, 1.0), settings.accuracy
    if settings.adaptive:
        # A mesh that cannot reach the tolerance does not deserve the last digits.
        accuracy = max(accuracy, E("MID", 1e-2) * distance * _MOST_PARTS ** -(settings.scheme.order + 0.5))
    ways = [(distance, False), (distance, True), (None, True), (None, False)]
    if not np.any(guess.compartments & (guess.case.states.lower < 0)):
        ways = [ways[0], ways[3]]
    elif error > 3e-2:
        ways = ways[1:]
    tried = []
    for warm, protect in ways:
        found = run_pass(guess, mesh, settings, accuracy, distance=warm, protect=protect, iterations=300)
        is_sound = found.converged and found.estimate.error < max(100 * error, 1e-3 if settings.adaptive else _ABSURD)
        if is_sound or settings.monitor.out_of_time:
            return found
        tried.append(found)
    return min(tried, key=lambda each: each.estimate.error if each.converged else np.inf)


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
        rival = run_pass(moved, trajectory.mesh, settings, settings.accuracy, distance=1e-3, protect=True)
        if not (rival.converged and rival.trajectory.cost < trajectory.cost):
            break
        found = rival
    return found


def _next_mesh(found: Pass, settings: Settings, may_coarsen: bool) -> Mesh | None:
    """Spread the error evenly. Cutting an interval into n parts divides its error by n^order."""
    estimate, mesh = found.estimate, found.trajectory.mesh
    order, tol = settings.scheme.order, settings.tol
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(estimate.local / estimate.cost_size, nan=1.0, posinf=1.0)
        roots = errors ** (1 / (order + 1))
        # Far from the goal the worst intervals spoil the others' estimates, so a nearer one is set.
        gain = _MOST_PARTS ** -(order + E("GAIN",0.5))
        goals = (
            max(_AIM * tol, gain * errors.sum()),
            max(_AIM * allowed_violation(tol), gain * estimate.violation.max()),
            max(_AIM * allowed_drift(tol), gain * estimate.drift.max()),
        )
        needs = (
            roots * (roots.sum() / goals[0]) ** (1 / order),
            (estimate.violation / goals[1]) ** (1 / min(order, 3)),
            (estimate.drift / goals[2]) ** (1 / order),
        )
    parts = np.nan_to_num(np.max(needs, axis=0), nan=_MOST_PARTS)
    parts = np.clip(parts, 0.5 if may_coarsen else 1.0, 1.5 * _MOST_PARTS)
    switches, corners = _anchors(found, parts)
    timeline = found.trajectory.timeline
    finer = remesh(mesh, timeline, parts, switches, corners)
    if finer.intervals <= settings.max_intervals:
        return finer
    room = settings.max_intervals - len(switches) - len(corners) - timeline.segments
    if room < 1.1 * mesh.intervals:
        return None if found.is_rescaled else mesh
    return remesh(mesh, timeline, parts * room / parts.sum(), switches, corners)


def _anchors(found: Pass, parts: Array) -> tuple[Array, Array]:
    """The places of the switches and corners that matter most, merged where they coincide."""
    mesh = found.trajectory.mesh
    sharp = [each for story in found.stories for each in story[1:] if each.is_sharp]
    if not sharp:
        return np.zeros(0), np.zeros(0)
    sharp.sort()
    places, jumps = np.array([(each.place, each.jump) for each in sharp]).T
    count = np.interp(places, mesh.edges, np.arange(mesh.intervals + 1))
    group = np.cumsum(np.diff(count, prepend=-1) > 0.3) - 1
    weights = jumps + 1e-6
    places = np.bincount(group, weights * places) / np.bincount(group, weights)
    is_switch = np.bincount(group, jumps) > 0

    interval = np.clip(np.searchsorted(mesh.edges, places) - 1, 0, mesh.intervals - 1)
    clear = np.abs(places - np.round(places)) > np.where(is_switch, 1e-3, 0.1) * mesh.widths[interval]
    nearest = np.round(np.interp(places, mesh.edges, np.arange(mesh.intervals + 1))).astype(int)
    rank = np.argsort(np.argsort(-(widen(parts)[interval] + 2 * mesh.jumps[nearest])))
    kept = clear & (rank < max(12, mesh.intervals // 3))
    return places[kept & is_switch], places[kept & ~is_switch]


def _has_loose_switch(found: Pass, tol: float) -> bool:
    """Whether a control still jumps inside an interval, or well away from where it may."""
    trajectory = found.trajectory
    switches = trajectory.time(_anchors(found, np.ones(trajectory.mesh.intervals))[0])
    if not 0 < len(switches) <= 6:
        return False
    allowed = trajectory.time(trajectory.mesh.edges[trajectory.mesh.jumps])
    distance = np.abs(switches[:, None] - allowed).min(axis=1)
    return bool(distance.max() > 0.3 * np.sqrt(tol) * np.ptp(trajectory.knot_times))
