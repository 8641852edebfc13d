"""The mesh that should supply what a pass still lacks."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import TINY, Array, widen
from transcribe.collocation.schemes import Scheme
from transcribe.collocation.stiffness import parts_for_stability
from transcribe.evidence.junctions import junctions_of
from transcribe.evidence.verdict import allowed_drift, allowed_violation
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.solvers.refinement.penalties import flat_controls
from transcribe.solvers.refinement.records import Pass
from transcribe.trajectory.mesh import Mesh, remesh
from transcribe.trajectory.trajectory import Trajectory

# Estimates on a coarse mesh do not hold for intervals many times shorter.
_MOST_PARTS = 6
_FEWEST_INTERVALS = 20
# Above this error something is not resolved at all, and the scheme's order does not yet apply.
_UNRESOLVED = 0.05
# The next mesh can then gain no more than this factor.
_ROUGH_GAIN = 1e-2
# Controls that share a limit switch too often for each switch to get a mesh point, so the error
# falls with only this share of the scheme's order.
_SHARED_ORDER = 0.9
# The share of each tolerance that a new mesh aims for.
_AIM = 0.25
# Junctions within this share of an interval of each other, or of an edge, are one place.
_SAME_PLACE = 0.3
# A switch within this share of an interval from a knot is at the knot.
_SWITCH_AT_KNOT = 1e-3
# The same for a corner, whose place matters less.
_CORNER_AT_KNOT = 0.1
# This many junctions always get a mesh point, and more on a large mesh.
_ALWAYS_ANCHORED = 12
# With more junctions than this the cost is too flat in each for another pass to place them.
_FEW_JUNCTIONS = 6
# Controls are good to about the tolerance's square root, of which one switch may take this share.
_WEDGE = 0.3
# Places within this share of the horizon are close.
_CLOSE = 0.02


def best_gain(scheme: Scheme, error: float) -> float:
    """The factor by which one refinement can at best reduce the error."""
    return (
        _ROUGH_GAIN if error > _UNRESOLVED else float(_MOST_PARTS ** -(min(scheme.order, 4) + 0.5))
    )


def next_mesh(found: Pass, tol: float, budget: int, nested: bool) -> Mesh | None:
    """Spread the error evenly. Cutting an interval into n parts divides its error by n^order.

    A `nested` mesh keeps the old edges, which is less thrifty but cannot lose ground. None means
    that the budget allows no finer mesh.
    """
    estimate, mesh = found.verdict.estimate, found.trajectory.mesh
    is_shared = hamiltonian(found.trajectory.model).mixed.any() and found.trajectory.model.nu > 1
    order = estimate.scheme.order * (_SHARED_ORDER if is_shared else 1)
    # A finer mesh does nothing for the part of the gap that the barrier leaves.
    barrier = np.minimum(estimate.gap + estimate.slackness, 0.5 * found.barrier / mesh.intervals)
    errors = np.nan_to_num((estimate.local - barrier) / estimate.cost_size, nan=1.0, posinf=1.0)
    roots = errors ** (1 / (order + 1))
    # Far from the goal the worst intervals spoil the others' estimates, so a nearer one is set.
    gain = best_gain(estimate.scheme, estimate.error)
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
    steps = found.trajectory.steps
    least = np.clip(_FEWEST_INTERVALS * steps / (steps.sum() + TINY), 0.5, 1.0)
    least = np.maximum(least, parts_for_stability(found.trajectory, estimate.scheme))
    parts = np.clip(parts, least, 1.5 * _MOST_PARTS)
    switches, corners, _ = _anchors(found, parts)
    if nested:
        parts = np.where(parts > 1, np.ceil(1.3 * parts), 1.0)
        counts = np.interp(np.append(switches, corners), mesh.edges, np.arange(mesh.intervals + 1))
        replaced = np.round(counts)[np.abs(counts - np.round(counts)) < _SAME_PLACE]
        corners = np.append(corners, np.delete(mesh.edges, replaced.astype(int)))
    timeline = found.trajectory.timeline
    finer = remesh(mesh, timeline, parts, switches, corners)
    if finer.intervals <= budget:
        return finer
    room = budget - len(switches) - timeline.segments
    if room < 1.1 * mesh.intervals:
        return None
    return remesh(mesh, timeline, parts * room / parts.sum(), switches, corners[:0])


def _anchors(found: Pass, parts: Array) -> tuple[Array, Array, Array]:
    """The places of the switches and corners that matter most, merged where they coincide, and
    the switches' jumps."""
    mesh = found.trajectory.mesh
    sharp = [
        each
        for junctions in junctions_of(found.verdict.estimate)
        for each in junctions[1:]
        if each.is_sharp
    ]
    if not sharp:
        return np.zeros(0), np.zeros(0), np.zeros(0)
    sharp.sort()
    places, jumps = np.array([(each.place, each.jump) for each in sharp]).T
    count = np.interp(places, mesh.edges, np.arange(mesh.intervals + 1))
    group = np.cumsum(np.diff(count, prepend=-1) > _SAME_PLACE) - 1
    weights = jumps + 1e-6
    places = np.bincount(group, weights * places) / np.bincount(group, weights)
    jumps = np.bincount(group, jumps)
    is_switch = jumps > 0

    interval = np.clip(np.searchsorted(mesh.edges, places) - 1, 0, mesh.intervals - 1)
    clear = (
        np.abs(places - np.round(places))
        > np.where(is_switch, _SWITCH_AT_KNOT, _CORNER_AT_KNOT) * mesh.widths[interval]
    )
    nearest = np.round(np.interp(places, mesh.edges, np.arange(mesh.intervals + 1))).astype(int)
    rank = np.argsort(np.argsort(-(widen(parts)[interval] + 2 * mesh.jumps[nearest])))
    kept = clear & (rank < max(_ALWAYS_ANCHORED, mesh.intervals // 3))
    return places[kept & is_switch], places[kept & ~is_switch], jumps[kept & is_switch]


def has_loose_switch(found: Pass, tol: float) -> bool:
    """Whether a control still jumps well away from a mesh point where it can. The wedge by which
    it makes up for that has the area of the jump times the distance."""
    trajectory, mesh = found.trajectory, found.trajectory.mesh
    if not flat_controls(trajectory).any():
        return False
    switches, corners, jumps = _anchors(found, np.ones(mesh.intervals))
    gaps = trajectory.time(switches)[:, None] - trajectory.time(mesh.edges[mesh.jumps])
    wedges = np.minimum(jumps, 1) * np.abs(gaps).min(axis=1) / np.ptp(trajectory.knot_times)
    is_few = len(switches) + len(corners) <= _FEW_JUNCTIONS
    return is_few and bool(np.any(wedges > _WEDGE * np.sqrt(tol)))


def sliding_mesh(trajectory: Trajectory, jump_time: float, together: bool) -> Mesh:
    """The same mesh, free to move at its switches and where H jumps."""
    mesh, places = trajectory.mesh, trajectory.mesh.switches
    times, near = trajectory.time(mesh.edges), _CLOSE * trajectory.steps.sum()
    if np.all(np.abs(np.append(times[places], trajectory.knot_times) - jump_time) > near):
        places = np.union1d(places, np.searchsorted(times, jump_time))
    if together:
        places = places[np.diff(times[places], prepend=-np.inf) > near]
    return Mesh(
        mesh.edges,
        mesh.jumps | np.isin(np.arange(len(times)), places),
        sliding=tuple(places.tolist()),
    )
