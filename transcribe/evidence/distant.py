"""Controls far from the present ones at which H is lower, which no local model shows.

Examples are u³ at u = 0, a flat response, a step, and two controls that do better by taking turns.
Every gain is that of H itself, at controls that keep the constraints, so none is a false alarm.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from transcribe.arrays import TINY, Array, finite
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.trajectory.trajectory import Trajectory

# One control is tried at these multiples of its size from where it is, and at its bounds.
_MOVES = np.linspace(-3, 3, 16)
# Coupled controls are tried from every corner of their box if there are no more than this many.
_MOST_CORNERS = 16
_SWEEPS = 3


def distant_minima(trajectory: Trajectory, sizes: Array, is_concave: Array) -> tuple[Array, Array]:
    """At each interval's middle, the most that H gains, and the controls that gain it."""
    model, functions = trajectory.model, hamiltonian(trajectory.model)
    x, u, t, s = trajectory.sample((0.5,))
    gains, best = np.zeros(len(u)), u.copy()
    alone = functions.may_have_rival_minima | (is_concave & ~model.held)
    if not alone.any() and not functions.coupled.any():
        return gains, best
    costates, _, constants = trajectory.multipliers((0.5,))

    def value_and_excess(trials: Array) -> tuple[Array, Array]:
        rows = np.resize(np.arange(len(u)), len(trials) * len(u))
        rest = t[rows], s[rows], trajectory.constants
        (controls,) = functions.tight_controls(x[rows], trials.reshape(-1, model.nu), *rest)
        flows = functions.flows(x[rows], controls, *rest)
        value = flows.running[:, 0] + flows.integrands @ constants[len(trajectory.constants) :]
        value += np.sum(costates[rows] * flows.rates, axis=1)
        excess = np.where(model.limits.equal, np.abs(flows.limits), flows.limits)[
            :, functions.mixed
        ]
        return value.reshape(len(trials), -1), excess.reshape(len(trials), len(u), excess.shape[1])

    now, excess_now = value_and_excess(u[None])
    for trials in itertools.chain(
        (_one_at_a_time(trajectory, u, each, sizes) for each in np.flatnonzero(alone).tolist()),
        _together(trajectory, sizes),
    ):
        values, excess = value_and_excess(trials)
        is_allowed = np.all(excess <= np.maximum(excess_now, 0), axis=2) & np.isfinite(values)
        gain = finite(now - np.where(is_allowed, values, np.inf))
        is_better = gain.max(axis=0) > gains
        best[is_better] = trials[gain.argmax(axis=0), np.arange(len(u))][is_better]
        gains = np.maximum(gains, gain.max(axis=0))
    return gains, functions.tight_controls(x, best, t, s, trajectory.constants)[0]


def _one_at_a_time(trajectory: Trajectory, u: Array, control: int, sizes: Array) -> Array:
    lower, upper = (bound[control] for bound in trajectory.case.controls)
    ends = np.clip(u[:, control] + _MOVES[[0, -1], None] * sizes[control], lower, upper)
    bounds = [np.full(len(u), bound) for bound in (lower, upper) if np.isfinite(bound)]
    levels = np.vstack([np.linspace(ends[0], ends[1], len(_MOVES)), *bounds])
    trials = np.tile(u, (len(levels), 1, 1))
    trials[..., control] = levels
    return trials


def _together(trajectory: Trajectory, sizes: Array) -> Iterator[Array]:
    """Minima of H's full quadratic model, by coordinate descent from the corners of the box."""
    functions, nu = hamiltonian(trajectory.model), trajectory.model.nu
    coupled = np.flatnonzero(functions.coupled)
    if not len(coupled):
        return
    arguments = (*trajectory.sample((0.5,)), *trajectory.multipliers((0.5,)))
    u, (lower, upper) = trajectory.sample((0.5,)).u, trajectory.case.controls
    slope = finite(functions.in_controls(*arguments).slope)[:, coupled]
    hessian = finite(functions.control_hessian(*arguments)[0]).reshape(-1, nu, nu)
    hessian = hessian[:, coupled][:, :, coupled]
    low = np.maximum(lower - u, _MOVES[0] * sizes)[:, coupled]
    high = np.minimum(upper - u, _MOVES[-1] * sizes)[:, coupled]
    steps = np.concatenate([np.where(_corners(len(coupled))[:, None], high, low), 0 * low[None]])
    for _, index in itertools.product(range(_SWEEPS), range(len(coupled))):
        steps[..., index] = 0.0
        force = slope[:, index] + np.sum(hessian[:, index] * steps, axis=2)
        curvature, ends = hessian[:, index, index], (low[:, index], high[:, index])
        lower_end = np.where(force + curvature * (ends[0] + ends[1]) / 2 > 0, *ends)
        inside = np.clip(-force / np.maximum(curvature, TINY**0.5), *ends)
        steps[..., index] = np.where(curvature > 0, inside, lower_end)
    trials = np.tile(u, (len(steps), 1, 1))
    trials[..., coupled] += steps
    yield trials


@functools.cache
def _corners(count: int) -> Array:
    if 2**count <= _MOST_CORNERS:
        return np.array(list(itertools.product([False, True], repeat=count)))
    corners = np.random.default_rng(0).random((_MOST_CORNERS, count)) < 0.5
    corners[0], corners[1] = False, True
    return corners
