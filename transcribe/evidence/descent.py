"""How far the controls are from minimising the Hamiltonian, at many times at once.

At each time H is replaced by a separable convex quadratic in the step δ from the present controls,
and the limits by their linearisations  a·δ <= slack.  The gap is the dual value

    min over ν of  ν·slack + Σ_i max over the box of  -(H_u + νa)_i δ_i - ½ c_i δ_i²,

which bounds from above what that model can gain. The multipliers ν are found again at each time
because the interpolated ones are too rough: on an arc where H is linear in the controls, an error
in ν would enter the gap at first order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.trajectory.trajectory import Samples, Trajectory

# The curvature that a linear H is given, relative to its slope, so that a step is a quotient.
_FLAT = 1e-9
# A slope under this share of its terms is what is left of their cancelling.
_CANCELLED = 1e-2


class Descent(NamedTuple):
    """One row a time. `target` is where each control would go without its bounds, `curvature`
    is ∂²H/∂u², and `margin` is each mixed limit's slack after a step that ignores it. `slope`
    is that of H + ν·g in each control, and `push` the same but zero where its terms all but
    cancel."""

    gap: Array
    target: Array
    curvature: Array
    margin: Array
    slope: Array
    push: Array


class Box(NamedTuple):
    curvature: Array
    lower: Array
    upper: Array

    def step(self, slope: Array) -> Array:
        return np.minimum(np.maximum(-slope / self.curvature, self.lower), self.upper)

    def columns(self, indices: Array) -> Box:
        return Box(*(part[:, indices] for part in self))

    def curved_for(self, slope: Array, sizes: Array) -> Box:
        """With enough curvature that rounding in `slope` cannot swing a step from end to end."""
        floor = _FLAT * np.abs(slope) / sizes + TINY**0.5
        return self._replace(curvature=np.maximum(self.curvature, floor))


def descend(
    trajectory: Trajectory,
    samples: Samples,
    multipliers: tuple[Array, Array, Array],
    limits: Array,
    pinned: Array,
    sizes: Array,
) -> Descent:
    """`multipliers` is (costates, densities, constants). Where a limit on the states is `pinned`,
    steps that would move it do not count, since its multiplier can cancel their slope."""
    model = trajectory.model
    functions = hamiltonian(model)
    slope, curvature, leverage = functions.in_controls(*samples, *multipliers)
    reach = np.where(model.held, 0.0, sizes)
    bounds = trajectory.case.controls
    lower = np.minimum(np.maximum(bounds.lower - samples.u, -reach), 0)
    upper = np.maximum(np.minimum(bounds.upper - samples.u, reach), 0)
    box = Box(curvature, lower, upper).curved_for(slope, sizes)

    # Each row is (limit, its controls, their slopes, slack, whether ν may be negative). Limits on
    # states come first, or a mixed one with slack would take up a slope that they can cancel for
    # nothing.
    rows = []
    for steering_name, chosen in (
        ("state_steering", pinned.any(axis=0)),
        ("mixed_steering", functions.mixed),
    ):
        if not chosen.any():
            continue
        steering = getattr(functions, steering_name)
        (entries,) = steering.evaluate(*samples, trajectory.constants)
        for limit in np.intersect1d(np.flatnonzero(chosen), steering.limits):
            own = steering.limits == limit
            if functions.mixed[limit]:
                row = (entries[:, own], -limits[:, limit], model.limits.equal[limit])
            else:
                row = (entries[:, own] * pinned[:, limit, None], np.zeros(len(slope)), True)
            rows.append((limit, steering.controls[own], *row))

    densities = np.where(functions.mixed, multipliers[1], 0.0)
    for limit, controls, entries, _, _ in rows:
        slope[:, controls] += densities[:, limit, None] * entries
    margin = np.array(-limits)
    for _ in range(min(len(rows), 2)):
        for limit, controls, entries, slack, is_free in rows:
            rest = slope[:, controls] - densities[:, limit, None] * entries
            part = box.columns(controls).curved_for(rest, sizes[controls])
            margin[:, limit] = slack - np.sum(entries * part.step(rest), axis=1)
            densities[:, limit] = best_multiplier(rest, entries, slack, part, is_free)
            slope[:, controls] = rest + densities[:, limit, None] * entries

    step = box.step(slope)
    gains = -step * (slope + np.maximum(curvature, 0) * step / 2)
    slackness = -np.sum(np.where(functions.mixed, densities * limits, 0.0), axis=1)
    target = samples.u - slope / box.curvature
    push = np.where(np.abs(slope) > _CANCELLED * leverage, slope, 0.0)
    return Descent(gains.sum(axis=1) + slackness, target, curvature, margin, slope, push)


def best_multiplier(slope: Array, entries: Array, slack: Array, box: Box, is_free: bool) -> Array:
    """The root in ν of slack - a·δ(ν), which rises and is linear between the values of ν at
    which a control meets a bound: bisect over those values, then interpolate."""
    moves = (entries != 0) & (box.upper > box.lower)
    divisor = np.where(moves, entries, np.inf)
    at_ends = [-(slope + box.curvature * end) / divisor for end in (box.lower, box.upper)]
    corners = np.sort(np.hstack([*at_ends, np.zeros((len(slope), 1))]), axis=1)
    if not is_free:
        corners = np.maximum(corners, 0)
    each = np.arange(len(slope))

    def spare(index: Array) -> Array:
        step = box.step(slope + corners[each, index, None] * entries)
        return slack - np.sum(entries * step, axis=1)

    low, high = np.zeros(len(slope), dtype=int), np.full(len(slope), corners.shape[1] - 1)
    for _ in range((corners.shape[1] - 2).bit_length()):
        middle = (low + high) // 2
        short = spare(middle) < 0
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    below, above = spare(low), spare(high)
    share = np.clip(-below / np.where(above > below, above - below, np.inf), 0, 1)
    share = np.where(above < 0, 1.0, share)
    return corners[each, low] + share * (corners[each, high] - corners[each, low])
