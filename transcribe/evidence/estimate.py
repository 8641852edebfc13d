"""The error of a collocation solution, interval by interval.

To first order the cost is wrong by two sums. Integration: ∫ λ·(f - x') + L, less the scheme's own
quadrature of L. Optimality: ∫ H(u) - min H, with the multiplier times the slack of each limit.
Both are measured between the collocation points, where the optimiser could not see them.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from transcribe.arrays import TINY, Array, finite, lobatto_points, widen
from transcribe.collocation.magnitudes import magnitudes
from transcribe.collocation.schemes import Scheme
from transcribe.evidence.descent import Descent, descend, distant_minima
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.simulation.rollout import boundary_terms
from transcribe.trajectory import Samples, Trajectory

# Lobatto's five points include every scheme's own, and come near the peaks of its errors.
FRACTIONS = lobatto_points(5)
WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180


@dataclass(frozen=True, eq=False)
class Estimate:
    """The first five fields have one entry an interval.

    `integration`, the `gap` in H and the `slackness` of limits on states are in the cost's units,
    as is the slackness `elsewhere`. `violation` is the worst excess over a limit, and `drift` the
    worst error that the interval adds to a state, both relative. Where an interval `is_trapped`,
    H is much lower at the distant `better_controls`. `slack` is relative, with shape (intervals,
    fractions, limits), and `active` marks the limits that hold each interval back.
    """

    integration: Array
    gap: Array
    slackness: Array
    violation: Array
    drift: Array
    elsewhere: float
    cost_size: float
    is_trapped: Array
    better_controls: Array
    slack: Array
    active: Array
    descent: Descent
    hamiltonian: Array
    trajectory: Trajectory
    cache: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def local(self) -> Array:
        return np.abs(self.integration) + self.gap + self.slackness

    @property
    def error(self) -> float:
        """The relative error of the cost. Intervals' errors are not trusted to cancel."""
        total = (self.local.sum() + self.elsewhere) / self.cost_size
        return float(total) if np.isfinite(total) else np.inf


@np.errstate(all="ignore")
def estimate(trajectory: Trajectory, scheme: Scheme, cost_variation: float) -> Estimate:
    """`cost_variation` is how much the cost changes when the trajectory changes by its own size."""
    model, duals, steps = trajectory.model, trajectory.duals, trajectory.steps
    assert duals is not None
    functions, samples = hamiltonian(model), trajectory.sample(FRACTIONS)
    sizes = magnitudes(trajectory)

    def by_interval(values: Array) -> Array:
        return values.reshape(len(steps), len(FRACTIONS), *values.shape[1:])

    rates, running, integrands, limits = functions.flows(*samples, trajectory.constants)
    rates, running = (
        by_interval(rates),
        by_interval(running[:, 0] + integrands @ duals.integral_weights),
    )
    multipliers = trajectory.multipliers(FRACTIONS)
    costates, densities = map(by_interval, multipliers[:2])
    residuals = steps[:, None, None] * rates - trajectory.states.changes().at_fractions(FRACTIONS)
    stages = [FRACTIONS.index(point) for point in scheme.points]
    integration = np.sum(costates * residuals, axis=2) @ WEIGHTS
    integration += steps * (running @ WEIGHTS - running[:, stages] @ scheme.weights)

    limit_sizes = sizes_of_limits(trajectory, samples, limits)
    slack = -by_interval(limits) / limit_sizes
    masses = steps[:, None] * (WEIGHTS @ densities)
    active = _active(trajectory, masses * limit_sizes / cost_variation, slack)

    pinned = np.repeat(active & ~functions.mixed, len(FRACTIONS), axis=0)
    descent = descend(trajectory, samples, multipliers, limits, pinned, sizes.controls)
    slackness = np.abs(masses * (WEIGHTS @ by_interval(limits)))[:, ~functions.mixed].sum(axis=1)
    gap = np.abs(steps * (by_interval(descent.gap) @ WEIGHTS))
    gains, better_controls = distant_minima(trajectory, sizes.controls)
    distant = steps * gains * ~np.any(active & ~functions.mixed, axis=1)
    is_trapped = distant > 10 * gap + 1e-12 * cost_variation
    gap = np.where(is_trapped, distant, gap)

    excess = np.where(model.limits.equal, np.abs(slack), -slack)
    largest = np.maximum(np.abs(samples.x).max(axis=0), sizes.states)
    drift = np.abs(WEIGHTS @ residuals) + (WEIGHTS @ np.abs(residuals)) / 20
    first, at_points = trajectory.mesh.knot_edges, by_interval(limits)
    at_ends = np.stack([at_points[first[:-1], 0], at_points[first[1:] - 1, -1]], axis=1)
    elsewhere = _point_errors(trajectory) + float(np.abs(duals.atoms * at_ends).sum())
    total = np.abs(integration).sum() + gap.sum() + slackness.sum() + elsewhere
    return Estimate(
        integration=integration,
        gap=gap,
        slackness=slackness,
        violation=np.max(excess, axis=(1, 2), initial=0.0),
        drift=np.max(drift / largest, axis=1, initial=0.0),
        elsewhere=elsewhere,
        cost_size=cost_size(trajectory.cost, total, cost_variation),
        is_trapped=is_trapped,
        better_controls=better_controls,
        slack=slack,
        active=active,
        descent=descent,
        hamiltonian=running + np.sum(costates * rates, axis=2),
        trajectory=trajectory,
    )


def cost_size(cost: float, error: float, variation: float) -> float:
    """What errors are relative to: the cost, unless it cannot be told from zero."""
    is_zero = abs(cost) <= 3 * error
    return max(abs(cost), (1e-4 if is_zero else 1e-12) * variation, TINY)


def sizes_of_limits(trajectory: Trajectory, samples: Samples, limits: Array) -> Array:
    """What each limit's violations are relative to: the largest quantity that it compares."""
    if not limits.shape[1]:
        return np.zeros(0)
    used = np.maximum(np.abs(samples.u), 1e-2 * magnitudes(trajectory).controls)
    samples = samples._replace(u=np.copysign(used, samples.u))
    (terms,) = hamiltonian(trajectory.model).limit_terms(*samples, trajectory.constants)
    both = np.vstack([terms, np.abs(limits)])
    sizes = np.max(finite(both), axis=0)
    return np.where(sizes > 0, sizes, 1.0)


def _active(trajectory: Trajectory, masses: Array, slack: Array) -> Array:
    """An interior-point method leaves multiplier × slack tiny; the larger of the two tells."""
    limits = trajectory.model.limits
    active = widen(np.abs(masses)) > slack.min(axis=1) * 1e2
    active &= (slack.min(axis=1) < 1e-3) & (widen(np.abs(masses)) > 1e-9)
    # A compartment that is merely small is not held up by its bound at zero.
    states = limits.lower_states
    idle = trajectory.compartments[states] & (trajectory.case.states.lower[states] <= 0)
    active[:, trajectory.model.path.numel() + np.flatnonzero(idle)] = False
    return active


def _point_errors(trajectory: Trajectory) -> float:
    """Multiplier times slack, for point conditions and the bounds on variables and durations."""
    duals, bounds = trajectory.duals, trajectory.case.variables
    assert duals is not None
    nearest = np.where(duals.variables > 0, bounds.upper, bounds.lower)
    distance = np.where(np.isfinite(nearest), nearest - trajectory.variables, 0.0)
    products = (
        duals.conditions * boundary_terms(trajectory)[1],
        duals.variables * distance,
        duals.durations * np.diff(trajectory.knot_times),
    )
    return float(np.abs(np.concatenate(products)).sum())
