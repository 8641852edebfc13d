"""What a pass still lacks, and the mesh that should supply it."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import TINY, Array, widen
from transcribe.collocation.mesh import Mesh, remesh
from transcribe.collocation.schemes import Scheme
from transcribe.evidence.junctions import stories
from transcribe.solvers.passes import Pass
from transcribe.solvers.settings import Settings

_MOST_PARTS = 6
_FEWEST_INTERVALS = 20
# The share of each tolerance that a new mesh aims for.
_AIM = 0.25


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


def best_gain(scheme: Scheme) -> float:
    """The factor by which one refinement can at best reduce the error."""
    return float(_MOST_PARTS ** -(scheme.order + 0.5))


def next_mesh(found: Pass, settings: Settings, nested: bool) -> Mesh | None:
    """Spread the error evenly. Cutting an interval into n parts divides its error by n^order.

    A `nested` mesh keeps the old edges, which is less thrifty but cannot lose ground. None means
    that the budget allows no finer mesh.
    """
    estimate, mesh = found.estimate, found.trajectory.mesh
    order, tol = settings.scheme.order, settings.tol
    with np.errstate(all="ignore"):
        # A finer mesh does nothing for the part of the gap that the barrier leaves.
        barrier = np.minimum(
            estimate.gap + estimate.slackness, 0.5 * found.barrier / mesh.intervals
        )
        errors = np.nan_to_num((estimate.local - barrier) / estimate.cost_size, nan=1.0, posinf=1.0)
        roots = errors ** (1 / (order + 1))
        # Far from the goal the worst intervals spoil the others' estimates, so a nearer one is set.
        gain = best_gain(settings.scheme)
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
    parts = np.clip(parts, least, 1.5 * _MOST_PARTS)
    switches, corners = _anchors(found, parts)
    if nested:
        parts = np.where(parts > 1, np.ceil(1.3 * parts), 1.0)
        counts = np.interp(np.append(switches, corners), mesh.edges, np.arange(mesh.intervals + 1))
        replaced = np.round(counts)[np.abs(counts - np.round(counts)) < 0.3]
        corners = np.append(corners, np.delete(mesh.edges, replaced.astype(int)))
    timeline = found.trajectory.timeline
    finer = remesh(mesh, timeline, parts, switches, corners)
    if finer.intervals <= settings.max_intervals:
        return finer
    room = settings.max_intervals - len(switches) - timeline.segments
    if room < 1.1 * mesh.intervals:
        return None if found.is_rescaled else mesh
    return remesh(mesh, timeline, parts * room / parts.sum(), switches, corners[:0])


def _anchors(found: Pass, parts: Array) -> tuple[Array, Array]:
    """The places of the switches and corners that matter most, merged where they coincide."""
    mesh = found.trajectory.mesh
    sharp = [each for story in stories(found.estimate) for each in story[1:] if each.is_sharp]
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
    clear = (
        np.abs(places - np.round(places)) > np.where(is_switch, 1e-3, 0.1) * mesh.widths[interval]
    )
    nearest = np.round(np.interp(places, mesh.edges, np.arange(mesh.intervals + 1))).astype(int)
    rank = np.argsort(np.argsort(-(widen(parts)[interval] + 2 * mesh.jumps[nearest])))
    kept = clear & (rank < max(12, mesh.intervals // 3))
    return places[kept & is_switch], places[kept & ~is_switch]


def has_loose_junction(found: Pass, tol: float) -> bool:
    """Whether a control still jumps or bends well away from a mesh point where it can."""
    trajectory, mesh = found.trajectory, found.trajectory.mesh
    switches, corners = _anchors(found, np.ones(mesh.intervals))
    near = np.sqrt(tol) * np.ptp(trajectory.knot_times)

    def distance(places: Array, edges: Array) -> float:
        gaps = trajectory.time(places)[:, None] - trajectory.time(edges)
        return float(np.abs(gaps).min(axis=1).max(initial=0.0))

    # With many junctions the cost is too flat in each for another pass to settle them.
    return len(switches) + len(corners) <= 6 and (
        distance(switches, mesh.edges[mesh.jumps]) > 0.3 * near
        or distance(corners, mesh.edges) > near
    )
