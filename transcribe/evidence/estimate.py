"""The error of a collocation solution, interval by interval.

To first order the cost is wrong by two sums. Integration: ∫ λ·(f - x') + L, less the scheme's own
quadrature of L. Optimality: ∫ H(u) - min H, with the multiplier times the slack of each limit.
Both are measured between the collocation points, where the optimiser could not see them.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from transcribe.arrays import Array, widen
from transcribe.collocation.magnitudes import (
    condition_sizes,
    cost_variation,
    limit_sizes,
    magnitudes,
)
from transcribe.collocation.schemes import Scheme
from transcribe.evidence.cost_size import CAUTION, cost_size
from transcribe.evidence.crossing_times import lost_at_crossings
from transcribe.evidence.descent import Descent, descend
from transcribe.evidence.distant import distant_minima
from transcribe.evidence.pontryagin import held_controls
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.simulation.rollout import boundary_terms
from transcribe.trajectory.trajectory import Trajectory

# A distant gain in H counts once it is this many times the local one.
_TRAPPED = 10
# And more than this share of the cost's variation.
_ROUNDING = 1e-12
# The share of the error that makes such gains the main fault.
_MOSTLY = 0.3
# A residual that cancels over an interval still moves the state inside it by about this share.
_EXCURSION = 1 / 20
# A limit is active only where its relative slack is under this.
_NEAR = 1e-3
# And its relative multiplier is over this.
_FAINT = 1e-9
# And over this many times the slack.
_PRESSED = 1e2


@dataclass(frozen=True, eq=False)
class Estimate:
    """The first five fields have one entry an interval.

    `integration`, the `gap` in H and the `slackness` of limits on states are in the cost's units,
    as is what is lost `elsewhere`: at single times, and by held controls. `violation` is the worst
    excess over a limit, `drift` the worst error that the interval adds to a state, and `unmet` the
    worst excess over a point condition, all relative. Where an interval `is_trapped`, H is much
    lower at the distant `better_controls`. `slack` is relative, with shape (intervals, check
    points, limits), and `active` marks the limits that hold each interval back.
    """

    integration: Array
    gap: Array
    slackness: Array
    violation: Array
    drift: Array
    elsewhere: float
    unmet: float
    cost_size: float
    is_trapped: Array
    better_controls: Array
    slack: Array
    active: Array
    descent: Descent
    hamiltonian: Array
    trajectory: Trajectory
    scheme: Scheme
    cache: dict[Any, Any] = field(default_factory=dict, init=False)

    @cached_property
    def local(self) -> Array:
        return np.abs(self.integration) + self.gap + self.slackness

    @cached_property
    def error(self) -> float:
        """The relative error of the cost. Intervals' errors are not trusted to cancel."""
        total = (self.local.sum() + self.elsewhere) / self.cost_size
        return float(total) if np.isfinite(total) else np.inf

    @property
    def is_mostly_trapped(self) -> bool:
        """Whether distant controls would gain a good part of the error, which no mesh can."""
        return bool(self.gap[self.is_trapped].sum() > _MOSTLY * self.error * self.cost_size)

    @property
    def cost_range(self) -> tuple[float, float]:
        """Where the true cost lies, by a cautious reading of the estimate."""
        margin = CAUTION * self.error * self.cost_size
        cost = self.trajectory.cost
        return (cost - margin, cost + margin) if np.isfinite(cost + margin) else (-np.inf, np.inf)


def estimate(trajectory: Trajectory, scheme: Scheme) -> Estimate:
    model, duals, steps = trajectory.model, trajectory.duals, trajectory.steps
    assert duals is not None
    points, weights, by_interval = scheme.check_points, scheme.check_weights, trajectory.by_interval
    functions, samples, sizes = (
        hamiltonian(model),
        trajectory.sample(points),
        magnitudes(trajectory),
    )
    variation = max(cost_variation(trajectory), abs(trajectory.cost))

    flows = functions.flows(*samples, trajectory.constants)
    rates, limits = by_interval(flows.rates), by_interval(flows.limits)
    running, collocated = (
        by_interval(each.running[:, 0] + each.integrands @ duals.integral_weights)
        for each in (
            flows,
            functions.flows(*trajectory.sample(scheme.points), trajectory.constants),
        )
    )
    multipliers = trajectory.multipliers(points)
    costates, densities = map(by_interval, multipliers[:2])
    residuals = steps[:, None, None] * rates - trajectory.states.changes().at_fractions(points)
    integration = np.sum(costates * residuals, axis=2) @ weights
    integration += steps * (running @ weights - collocated @ scheme.weights)

    scales = limit_sizes(trajectory, samples, flows.limits)
    slack, masses = -limits / scales, steps[:, None] * (weights @ densities)
    excess = np.where(model.limits.equal, np.abs(slack), -slack)
    slack = np.where(trajectory.timeline.limits_on[trajectory.mesh.segment, None], slack, 1.0)
    active = _active(trajectory, steps.sum() * (weights @ densities) * scales / variation, slack)
    slackness = np.abs(masses * (weights @ limits))[:, ~functions.mixed].sum(axis=1)

    pinned = active & ~functions.mixed
    at_points = np.repeat(pinned, len(points), axis=0)
    descent = descend(trajectory, samples, multipliers, flows.limits, at_points, sizes.controls)
    gap = np.abs(steps * (by_interval(descent.gap) @ weights))
    is_concave = np.any(descent.curvature < 0, axis=0)
    gains, better_controls = distant_minima(trajectory, sizes.controls, is_concave)
    distant = steps * gains * ~pinned.any(axis=1)
    is_trapped = distant > _TRAPPED * gap + _ROUNDING * variation
    gap = np.maximum(distant, gap)
    # The gap already has what the barrier leaves of this.
    slackness += np.maximum(lost_at_crossings(trajectory, scheme, masses, limits) - gap, 0)

    first = trajectory.mesh.knot_edges
    at_ends = np.stack([limits[first[:-1], 0], limits[first[1:] - 1, -1]], axis=1)
    elsewhere = float(np.abs(duals.atoms * at_ends).sum())
    elsewhere += held_controls(trajectory, scheme).gain
    # Nothing is taken on trust from the solver, not even that its sums are the quadrature's.
    ends, conditions = boundary_terms(trajectory)
    summed = (
        ends + steps @ collocated @ scheme.weights - duals.integral_weights @ trajectory.integrals
    )
    elsewhere += abs(summed - trajectory.cost) + _point_errors(trajectory, conditions)
    total = np.abs(integration).sum() + gap.sum() + slackness.sum() + elsewhere
    largest = np.maximum(np.abs(samples.x).max(axis=0), sizes.states)
    drift = np.abs(weights @ residuals) + _EXCURSION * (weights @ np.abs(residuals))
    return Estimate(
        integration=integration,
        gap=gap,
        slackness=slackness,
        violation=np.max(excess, axis=(1, 2), initial=0.0),
        drift=np.max(drift / largest, axis=1, initial=0.0),
        elsewhere=elsewhere,
        unmet=_unmet(trajectory, steps @ (weights @ by_interval(flows.integrands))),
        cost_size=cost_size(trajectory, total),
        is_trapped=is_trapped,
        better_controls=better_controls,
        slack=slack,
        active=active,
        descent=descent,
        hamiltonian=running + np.sum(costates * rates, axis=2),
        trajectory=trajectory,
        scheme=scheme,
    )


def _active(trajectory: Trajectory, densities: Array, slack: Array) -> Array:
    """An interior-point method leaves multiplier × slack tiny; the larger of the two tells."""
    limits = trajectory.model.limits
    active = widen(np.abs(densities)) > slack.min(axis=1) * _PRESSED
    active &= (slack.min(axis=1) < _NEAR) & (widen(np.abs(densities)) > _FAINT)
    # A compartment that is merely small is not held up by its bound at zero.
    states = limits.lower_states
    idle = trajectory.compartments[states] & (trajectory.case.states.lower[states] <= 0)
    active[:, trajectory.model.path.numel() + np.flatnonzero(idle)] = False
    return active


def _unmet(trajectory: Trajectory, integrals: Array) -> float:
    """The worst relative violation of a point condition, given the integrals' true values."""
    boundary = trajectory.model.boundary
    if not boundary.count:
        return 0.0
    residuals = boundary_terms(dataclasses.replace(trajectory, integrals=integrals))[1]
    excess = np.where(boundary.equal, np.abs(residuals), residuals)
    return float(np.max(excess / condition_sizes(trajectory), initial=0.0))


def _point_errors(trajectory: Trajectory, conditions: Array) -> float:
    """Multiplier times slack, for point conditions and the bounds on variables and durations."""
    duals, bounds = trajectory.duals, trajectory.case.variables
    assert duals is not None
    nearest = np.where(duals.variables > 0, bounds.upper, bounds.lower)
    distance = np.where(np.isfinite(nearest), nearest - trajectory.variables, 0.0)
    products = (
        duals.conditions * conditions,
        duals.variables * distance,
        duals.durations * np.diff(trajectory.knot_times),
    )
    return float(np.abs(np.concatenate(products)).sum())
