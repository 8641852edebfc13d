"""Where each control changes from one kind of arc to another.

A control in which H is curved meets its bound continuously, at the time when H's minimiser
does. A control in which H is linear jumps; on a mesh the jump is smeared over a few intervals,
and the sharp one with the same area is a far better estimate than any node.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array, remembered
from transcribe.collocation.magnitudes import magnitudes
from transcribe.evidence.estimate import Estimate
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.trajectory.curves import basis, interpolation
from transcribe.trajectory.trajectory import Trajectory

KINDS = ("lower", "upper", "constrained", "interior", "singular")
LOWER, UPPER, CONSTRAINED, INTERIOR, SINGULAR = range(5)

# A control within this share of its size from a bound is on it.
_AT_BOUND = 2e-3
# If the minimiser of H moves by this share of that size between two samples, H is as good as
# linear.
_SWEEP = 0.6
# A jump under this share is a bend.
_LEAST_JUMP = 0.02
# Keeps rounding from putting a minimiser that only touches a bound beyond it.
_ROUNDING = 1e-7
# A control whose distance from a bound costs less than this share of the cost is on it.
_IDLE = 1e-5
# A mesh smears a jump over this many intervals.
_SMEAR = 3
# A ripple beside it may have this share of the range.
_RIPPLE = 0.05
# However fine the mesh, a smear may last this share of the horizon: times are known no better.
_BRIEF = 1e-3
# A limit counts as met within a few times its worst excess, but within this range of slack.
_CLOSENESS = 3e-6, 1e-2
# An interval with less relative slack than this throughout is along a limit.
_ALONG = 1e-4
# The barrier makes a solution sag from a limit by no more than this.
_DEEPEST_SAG = 1e-3
# A root between two samples is interpolated among these shares of the way.
_SHARES = tuple(step / 8 for step in range(9))


class Junction(NamedTuple):
    """From `place` on, the control is on an arc of this `kind`. `jump` is relative to its size;
    `is_sharp` says that the place was located and is not just a mesh point."""

    place: float
    kind: int
    jump: float = 0.0
    is_sharp: bool = False


@remembered
def junctions_of(estimate: Estimate) -> list[list[Junction]]:
    """For each control, its junctions in order; the first is at the start."""
    trajectory = estimate.trajectory
    model, mesh, scheme = trajectory.model, trajectory.mesh, estimate.scheme
    shape = (mesh.intervals, len(scheme.check_points), model.nu)
    values = trajectory.controls.at_fractions(scheme.check_points)
    targets = estimate.descent.target.reshape(shape)
    sizes = magnitudes(trajectory).controls
    bounds = trajectory.case.controls
    on_limit, margins = _limits_felt(trajectory, estimate)
    sweeps = np.abs(np.diff(bounds.clip(targets), axis=1)).max(axis=(0, 1))
    is_curved = (sweeps < _SWEEP * sizes) & ~model.held
    is_on = trajectory.timeline.controls_on[mesh.segment]
    is_convex = np.mean(estimate.descent.curvature.reshape(shape) > 0, axis=1)
    is_curved &= is_convex.sum(axis=0) > is_on.sum(axis=0) / 2

    found, pace = [], trajectory.steps.sum() / estimate.cost_size
    for control in range(model.nu):
        lower, upper, size = bounds.lower[control], bounds.upper[control], sizes[control]
        if lower == upper:
            found.append([Junction(0.0, LOWER)])
        elif is_curved[control]:
            target = targets[..., control]
            excess = [(lower - target) / size - _ROUNDING, (target - upper) / size - _ROUNDING]
            found.append(_crossings(estimate, np.array([*excess, -margins[..., control]])))
        else:
            own = values[..., control]
            free = INTERIOR if model.held[control] else SINGULAR
            kinds = np.where(on_limit[:, control], CONSTRAINED, free)
            push = estimate.descent.push.reshape(shape)[..., control] * pace
            for kind, distance, pressed in (
                (UPPER, upper - own, -push),
                (LOWER, own - lower, push),
            ):
                # A control that is never used has no size, but what it costs can still be told.
                is_idle = np.all(pressed > 0) and np.all(distance * pressed < _IDLE)
                kinds[(distance.max(axis=1) < _AT_BOUND * size) | is_idle] = kind
            if model.held[control]:
                found.append(_steps(trajectory, kinds, own[:, 0]))
            else:
                found.append(
                    _switches(trajectory, kinds, own @ scheme.check_weights, (lower, upper), size)
                )
    return found


def _limits_felt(trajectory: Trajectory, estimate: Estimate) -> tuple[Array, Array]:
    """For each control: the intervals in which a limit on it is active, and at each sample a
    margin that is negative where one is."""
    model, functions = trajectory.model, hamiltonian(trajectory.model)
    count = trajectory.mesh.intervals
    on_limit = np.zeros((count, model.nu), dtype=bool)
    margins = np.full((*estimate.slack.shape[:2], model.nu), 1.0)
    touched = np.flatnonzero(estimate.active.any(axis=0))
    if not len(touched):
        return on_limit, margins
    only_mixed = functions.mixed[touched].all()
    steering = functions.mixed_steering if only_mixed else functions.state_steering
    for limit in touched:
        slack = estimate.slack[..., limit]
        closeness = np.clip(-4 * slack.min(), *_CLOSENESS)
        if functions.mixed[limit] and not model.limits.equal[limit]:
            margin = estimate.descent.margin[:, limit].reshape(slack.shape)
            margin = margin / (np.abs(margin).max() or 1.0)
        else:
            margin = _only_where_pressed(
                _without_sags(slack - closeness, 30 * closeness), estimate.active[:, limit]
            )
        controls = steering.controls[steering.limits == limit]
        along = (slack.max(axis=1) < max(closeness, _ALONG)) & (margin.min(axis=1) < closeness)
        along |= (slack.max(axis=1) < max(closeness, _ALONG)) & estimate.active[:, limit]
        on_limit[:, controls] |= along[:, None]
        margins[..., controls] = np.minimum(margins[..., controls], margin[..., None])
    return on_limit, margins


def _without_sags(margin: Array, depth: float) -> Array:
    """Close the shallow gaps between stretches on a limit. Where the multiplier is zero along an
    arc, the barrier makes the solution sag slightly away from it."""
    outside = (margin >= 0).ravel()
    stretch = np.cumsum(np.diff(outside, prepend=outside[0]))
    highest = np.maximum.reduceat(margin.ravel(), np.flatnonzero(np.diff(stretch, prepend=-1)))
    is_sag = (highest[stretch] < min(depth, _DEEPEST_SAG)) & (stretch > 0) & (stretch < stretch[-1])
    return np.where(is_sag.reshape(margin.shape), -np.abs(margin), margin)


def _only_where_pressed(margin: Array, active: Array) -> Array:
    """Clear the stretches of negative margin that no multiplier presses on."""
    inside = (margin < 0).ravel()
    stretch = np.cumsum(np.diff(inside, prepend=False))
    pressed = np.bincount(stretch, np.repeat(active, margin.shape[1]))[stretch] > 0
    return np.where(pressed.reshape(margin.shape), margin, np.abs(margin))


def _crossings(estimate: Estimate, excess: Array) -> list[Junction]:
    """`excess` is positive where the control is on its lower bound, upper bound, or a limit."""
    points = estimate.scheme.check_points
    places = estimate.trajectory.mesh.places(points).ravel()
    excess = np.nan_to_num(excess.reshape(3, -1), posinf=1e30, neginf=-1e30)
    kinds = np.where((excess > 0).any(axis=0), np.argmax(excess > 0, axis=0), INTERIOR)
    # A kind seen at a single mesh point only is a touch, not an arc.
    starts = np.flatnonzero(np.diff(kinds, prepend=-1))
    ends = np.append(starts[1:], len(kinds)) - 1
    is_node = (starts + 1) % len(points) < 2
    starts = starts[~is_node | (places[ends] > places[starts])]
    junctions = [Junction(0.0, int(kinds[starts[0]]))]
    for index in starts[1:]:
        old, new = junctions[-1].kind, int(kinds[index])
        if new != old:
            share = _root(excess[min(old, new)], index, points)
            place = places[index - 1] + share * (places[index] - places[index - 1])
            junctions.append(Junction(float(place), new, 0.0, is_sharp=True))
    return junctions


def _root(values: Array, index: int, points: tuple[float, ...]) -> float:
    """Where, between samples index - 1 and index, their interval's polynomial changes sign."""
    interval, sample = divmod(index, len(points))
    own = values.reshape(-1, len(points))[interval]
    if not sample or own[sample - 1] * own[sample] >= 0:
        return 0.5
    first, last = points[sample - 1 : sample + 1]
    fractions = tuple(first + share * (last - first) for share in _SHARES)
    curve = basis(len(points) - 1, fractions) @ interpolation(points) @ own
    return float(np.interp(0, np.maximum.accumulate(curve * np.sign(own[sample])), _SHARES))


def _steps(trajectory: Trajectory, kinds: Array, values: Array) -> list[Junction]:
    """A held control has one kind for each value that it holds."""
    piece = np.cumsum(np.diff(values, prepend=np.nan) != 0) - 1
    first = np.flatnonzero(np.diff(piece, prepend=-1))
    of_piece = np.minimum.reduceat(kinds, first)
    changes = np.flatnonzero(np.diff(of_piece, prepend=-1))
    return [Junction(float(trajectory.mesh.edges[first[i]]), int(of_piece[i])) for i in changes]


class _Run(NamedTuple):
    kind: int
    first: int
    stop: int
    is_brief: bool

    @property
    def length(self) -> int:
        return self.stop - self.first


def _switches(
    trajectory: Trajectory, kinds: Array, means: Array, bounds: tuple[float, float], size: float
) -> list[Junction]:
    starts = np.flatnonzero(np.diff(kinds, prepend=-1)).tolist()
    stops = [*starts[1:], len(kinds)]
    shares = np.add.reduceat(trajectory.steps, starts) / trajectory.steps.sum()
    runs = [
        _Run(int(kinds[first]), first, stop, stop - first <= _SMEAR + 1 or share < _BRIEF)
        for first, stop, share in zip(starts, stops, shares, strict=True)
    ]
    kept = [run for index, run in enumerate(runs) if not _is_smear(runs, index, means, bounds)]
    junctions = [Junction(0.0, kept[0].kind)]
    for before, after in zip(kept, kept[1:], strict=False):
        if after.kind != junctions[-1].kind:
            junction = _equal_area(trajectory, before, after, means, bounds, size)
            junctions.append(junction._replace(place=max(junction.place, junctions[-1].place)))
    return junctions


def _is_smear(runs: list[_Run], index: int, means: Array, bounds: tuple[float, float]) -> bool:
    """Whether a short run off the bounds is only the way from one arc to the next."""
    run = runs[index]
    if run.kind in (LOWER, UPPER) or not run.is_brief or len(runs) == 1:
        return False
    neighbours = [runs[other] for other in (index - 1, index + 1) if 0 <= other < len(runs)]
    kinds = {each.kind for each in neighbours}
    if len(kinds) == 2:
        return all(each.kind in (LOWER, UPPER) or each.length > run.length for each in neighbours)
    (kind,) = kinds
    if kind in (LOWER, UPPER):
        width = np.ptp(bounds) if np.isfinite(bounds).all() else np.abs(means).max()
        return bool(np.abs(means[run.first : run.stop] - bounds[kind]).max() < _RIPPLE * width)
    return run.length <= 2 and all(each.length > run.length for each in neighbours)


def _equal_area(
    trajectory: Trajectory,
    before: _Run,
    after: _Run,
    means: Array,
    bounds: tuple[float, float],
    size: float,
) -> Junction:
    mesh = trajectory.mesh
    times = trajectory.time(mesh.edges)
    centres = (times[:-1] + times[1:]) / 2

    def side(run: _Run, inwards: int) -> tuple[int, float, float]:
        """The window's edge in this run, and the line (value at that edge, slope) it follows."""
        edge = run.first if inwards > 0 else run.stop
        if run.kind in (LOWER, UPPER):
            # One interval on the bound joins the window, unless a knot lies between.
            return edge + inwards * int(not mesh.is_knot[edge]), bounds[run.kind], 0.0
        intervals = np.arange(run.first, run.stop)[::inwards]
        intervals = intervals[mesh.segment[intervals] == mesh.segment[intervals[0]]]
        skipped = min(_SMEAR, (len(intervals) - 1) // 2)
        clean = intervals[skipped : max(min(skipped + 3, len(intervals) - 2), skipped + 1)]
        run_up = centres[clean[-1]] - centres[clean[0]]
        slope = (means[clean[-1]] - means[clean[0]]) / run_up if run_up else 0.0
        edge += inwards * skipped
        return edge, means[clean].mean() + slope * (times[edge] - centres[clean].mean()), slope

    (first, left, left_slope), (stop, right, right_slope) = side(before, -1), side(after, 1)
    span = times[stop] - times[first]
    place, jump = float(mesh.edges[after.first]), abs(left - right) / size
    if span <= 0:
        return Junction(place, after.kind, jump, is_sharp=True)
    # With s the time into the window, the area above the right line is  step·s + bend·s²/2.
    right -= right_slope * span
    excess = means[first:stop] @ np.diff(times[first : stop + 1]) - span * (
        right + right_slope * span / 2
    )
    step, bend = left - right, left_slope - right_slope
    root = np.sqrt(max(step**2 + 2 * bend * excess, 0.0))
    if root < _LEAST_JUMP * size:
        return Junction(place, after.kind)
    elapsed = 2 * excess / (step + np.copysign(root, step))
    if not -0.5 * span <= elapsed <= 1.5 * span:
        return Junction(place, after.kind)
    window = slice(first, stop + 1)
    place = float(np.interp(times[first] + elapsed, times[window], mesh.edges[window]))
    return Junction(place, after.kind, root / size, is_sharp=True)
