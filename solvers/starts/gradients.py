"""A start for a large network, by accelerated gradient steps with its states eliminated.

A step costs two marches, where one of Newton's costs a factorisation. A few hundred come within a
thousandth of the cost, but not near enough to the optimality conditions to be an answer.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import TINY, Array, Batch, finite, nonzeros, remembered, rows, stack
from transcribe.collocation.kernels import boundary_kernel
from transcribe.collocation.magnitudes import magnitudes
from transcribe.collocation.runge_kutta import classical_step
from transcribe.collocation.schemes import ENDS, RUNGE_KUTTA
from transcribe.collocation.stiffness import parts_for_stability
from transcribe.evidence.descent import Box, best_multiplier
from transcribe.modelling.case import Case
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.model import Model
from transcribe.results.describe import describe
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.refinement.degrees import with_first_degrees
from transcribe.solvers.refinement.records import Start
from transcribe.solvers.refinement.warm_starts import warm_starts
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts import reuse
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import even_mesh
from transcribe.trajectory.trajectory import Duals, Trajectory

# With fewer states and controls than this, Newton's steps are cheap enough.
_LARGE = 400
# Each mixed limit needs a search for its multiplier in every interval, so there may be this many.
_MOST_LIMITS = 4
_MOST_STEPS = 300
# The mesh has at least this many intervals. It is twice the usual, so that one solve may do.
_INTERVALS = 44
# The solver takes the result to be off by this share of the cost.
_LEFT = 3e-4
# A start is projected onto the limits this often before it counts as feasible.
_PROJECTIONS = 3
# The first step changes the controls by this share of their sizes, in the root mean square.
_FIRST_STEP = 0.05
# A step that lowers the cost is followed by one that is longer by the first factor. One that fails
# without momentum is shortened by the second.
_CHANGES = (1.04, 0.5)
# The descent ends once this many steps have gained under the share of the cost that follows.
_PATIENCE = 20
_GAIN = 1e-4


def suits_gradients(case: Case, settings: Settings) -> bool:
    """Whether it is large, and all that limits it can be kept one interval at a time."""
    model = case.model
    if model.nx + model.nu < _LARGE or settings.scheme.is_explicit or settings.intervals:
        return False
    if not model.nu or model.nv or model.nq or model.boundary.count:
        return False
    if model.held.any() or model.has_windows or model.limits.equal.any():
        return False
    limits = _limits(model)
    are_mixed = hamiltonian(model).mixed[limits].all() and len(limits) <= _MOST_LIMITS
    return bool(are_mixed and np.isfinite(case.initial).all() and np.isnan(case.final).all())


def _limits(model: Model) -> Array:
    return np.flatnonzero(model.limits.imposed[: model.path.numel()])


class _Interval:
    """Its functions take the states, the controls, and a row with its start, width and signals'
    lines. `limits` gives their means, with the slopes of each in the controls that it has.
    `backward` also takes the next costates and the limits' multipliers."""

    def __init__(self, model: Model) -> None:
        width, lines = ca.SX.sym("width"), ca.SX.sym("lines", model.ns, 2)
        terms = stack([model.rates, model.running_cost, rows(model.path, _limits(model))])
        running = ca.Function("running", [model.x, model.u, model.t, model.s, model.p], [terms])

        def rates(y: ca.SX, ahead: ca.SX) -> ca.SX:
            time = model.t + ahead
            return running(y[: model.nx], model.u, time, lines @ ca.vertcat(1, time), model.p)

        inputs = [model.x, model.u, stack([model.t, width, ca.vec(lines)])]
        ends = classical_step(rates, stack([model.x, ca.SX.zeros(terms.numel() - model.nx)]), width)
        after, limits = ends[: model.nx + 1], stack([ends[model.nx + 1 :, 0] / width])
        slopes, self.rows, self.columns = nonzeros(ca.jacobian(limits, model.u))
        self.forward = Batch(inputs, model.p, [after, limits])
        self.limits = Batch(inputs, model.p, [limits, slopes])
        costates, prices = ca.SX.sym("costates", model.nx), ca.SX.sym("prices", limits.numel())
        gain = ca.dot(stack([costates, 1]), after)
        gradient = ca.gradient(gain + width * ca.dot(prices, limits), stack([model.x, model.u]))
        self.backward = Batch([*inputs, costates, prices], model.p, [gradient])


_interval = remembered(_Interval)


class _Policy(NamedTuple):
    """The controls are constant on each interval, and the limits' `prices` are per unit of time."""

    cost: float
    states: Array
    controls: Array
    prices: Array


class _Descent:
    def __init__(self, like: Trajectory) -> None:
        self._like, self._functions, self._p = like, _interval(like.model), like.case.p
        starts, lines = like.time(like.mesh.edges[:-1]), like.timeline.lines[like.mesh.segment]
        self._data = np.column_stack([starts, like.steps, lines])
        self.sizes = magnitudes(like).controls

    def step(self, last: _Policy, slopes: Array, momentum: Array, length: float) -> _Policy:
        """Each interval's controls are projected onto the limits, at the states that the new
        controls before it have led to. What little is left over a limit is charged at its price."""
        functions, (lower, upper) = self._functions, self._like.case.controls
        states, controls, prices = [last.states[0]], last.controls.copy(), last.prices.copy()
        curvature, cost = 1 / (length * self.sizes**2), 0.0
        for data, own, slope, price, push in zip(
            self._data, controls, slopes, prices, momentum, strict=True
        ):
            values, entries = functions.limits.once(states[-1], own, data, self._p)
            box, slope = (
                Box(curvature[None], (lower - own)[None], (upper - own)[None]),
                slope - curvature * push,
            )
            for row in [*range(len(price))] * min(len(price), 2):
                columns, weights = (
                    functions.columns[functions.rows == row],
                    entries[functions.rows == row],
                )
                rest = slope[columns] - price[row] * weights
                given = rest[None], weights[None], -values[row, None], box.columns(columns)
                price[row] = best_multiplier(*given, is_free=False)[0]
                slope[columns] = rest + price[row] * weights
            own += box.step(slope[None])[0]
            after, values = functions.forward.once(states[-1], own, data, self._p)
            states, cost = (
                [*states, after[:-1]],
                cost + after[-1] + data[1] * price @ np.maximum(values, 0),
            )
        policy = _Policy(cost, np.array(states), controls, prices)
        return policy._replace(cost=cost + self._at_the_ends(policy)[0])

    def gradient(self, policy: _Policy) -> tuple[Array, Array]:
        """The costates at the edges; and H's slope in the controls, with the limits at their
        prices."""
        nx = policy.states.shape[1]
        costates, slopes = [self._at_the_ends(policy)[1]], []
        for k in reversed(range(len(self._data))):
            point = policy.states[k], policy.controls[k], self._data[k], costates[-1]
            (gradient,) = self._functions.backward.once(*point, policy.prices[k], self._p)
            costates.append(finite(gradient[:nx]))
            slopes.append(finite(gradient[nx:]) / self._data[k, 1])
        return np.array(costates[::-1]), np.array(slopes[::-1])

    def _at_the_ends(self, policy: _Policy) -> tuple[float, Array]:
        """The final cost, and its gradient in the last states."""
        model, lines = self._like.model, self._like.timeline.boundary_lines()
        is_last = self._like.timeline.boundary_knots() > 0
        points = np.hstack([policy.states[-1 * is_last], policy.controls[-1 * is_last]])
        kernel = boundary_kernel(model)
        (gradient,) = kernel.gradient.once(points, lines, np.ones(1), self._p)
        in_points = gradient[: points.size].reshape(points.shape)
        return float(kernel.values.once(points, lines, self._p)[0][0]), in_points[
            is_last, : model.nx
        ].sum(axis=0)


def starts_by_gradients(usual: Trajectory, settings: Settings) -> list[Start]:
    timeline, count = usual.timeline, max(_INTERVALS, usual.mesh.intervals)
    mesh = even_mesh(timeline, min(count, settings.max_intervals))
    like = reuse.sampled(usual.case, timeline, mesh, usual.variables, describe(usual))
    # It takes one step for each interval, and that scheme two.
    if np.any(2 * parts_for_stability(like, RUNGE_KUTTA) > 1):
        return []
    if (guess := _descended(like, settings.monitor)) is None:
        return []
    mesh = with_first_degrees(mesh, guess.model, settings.scheme)
    return warm_starts(guess, mesh, settings.scheme, _LEFT, settings)[:1]


def _descended(like: Trajectory, monitor: Monitor) -> Trajectory | None:
    """From the controls of `like`, on its mesh; with multipliers. None if the marches break down.
    The momentum is Nesterov's, and restarts as in O'Donoghue and Candès, "Adaptive restart for
    accelerated gradient schemes"."""
    descent, controls = _Descent(like), like.controls.at_fractions((0.5,))[:, 0]
    prices = np.zeros((len(controls), len(_limits(like.model))))
    policy = _Policy(np.inf, like.case.initial[None], controls, prices)
    for _ in range(_PROJECTIONS):
        policy = descent.step(policy, 0 * controls, 0 * controls, 1.0)._replace(
            prices=prices.copy()
        )
    costates, slopes = descent.gradient(policy)
    length = _FIRST_STEP / (np.sqrt(np.mean((slopes * descent.sizes) ** 2)) + TINY)
    costs, before, streak = [policy.cost], policy.controls, 0
    for _ in range(_MOST_STEPS):
        momentum = streak / (streak + 3) * (policy.controls - before)
        trial = descent.step(policy, slopes, momentum, length)
        if trial.cost < policy.cost:
            before, policy, streak, length = (
                policy.controls,
                trial,
                streak + 1,
                _CHANGES[0] * length,
            )
            costates, slopes = descent.gradient(policy)
        else:
            streak, length = 0, _CHANGES[1] * length
        costs.append(policy.cost)
        gain = costs[-_PATIENCE:][0] - policy.cost
        if monitor.out_of_time or (len(costs) > _PATIENCE and gain < _GAIN * abs(policy.cost)):
            break
    return _as_trajectory(like, policy, costates) if np.isfinite(policy.cost) else None


def _as_trajectory(like: Trajectory, policy: _Policy, costates: Array) -> Trajectory:
    model, edges, count = like.model, like.mesh.edges, len(like.model.limits.equal)

    def lines(at_edges: Array) -> Curve:
        return Curve.through(edges, ENDS, np.stack([at_edges[:-1], at_edges[1:]], axis=1))

    def smoothed(values: Array) -> Curve:
        return lines((np.vstack([values[:1], values]) + np.vstack([values, values[-1:]])) / 2)

    densities, none = np.zeros((len(policy.prices), count)), np.zeros(0)
    densities[:, _limits(model)] = policy.prices
    segments = like.timeline.segments
    return dataclasses.replace(
        like,
        states=lines(policy.states),
        controls=smoothed(policy.controls),
        boundary_states=policy.states[-1 * (like.timeline.boundary_knots() > 0)],
        cost=policy.cost,
        duals=Duals(
            costates=lines(costates),
            densities=smoothed(densities),
            atoms=np.zeros((segments, 2, count)),
            integral_weights=none,
            conditions=none,
            variables=none,
            times=np.zeros(segments + 1),
            durations=np.zeros(segments),
            sensitivities=None,
        ),
    )
