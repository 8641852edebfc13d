"""A rough copy of a problem, with one number for each policy, on which many are quick to try.

Controls are constant on a few cells, states follow by fixed steps, and constraints become a
penalty. Every policy thus has its own trajectory, so a descent cannot tunnel from one strategy to
another as a collocation solver can.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, finite, stack, used
from transcribe.collocation.kernels import boundary_kernel
from transcribe.collocation.magnitudes import condition_sizes, limit_sizes, magnitudes
from transcribe.evidence.feasibility import state_sizes
from transcribe.modelling.algebraic import algebraic_places
from transcribe.modelling.boundary import FIRST_IMPULSE
from transcribe.modelling.case import Bounds
from transcribe.modelling.components import placed, spread
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.timeline import Timeline
from transcribe.simulation.integrator import IntegrationFailure
from transcribe.simulation.rollout import jump_maps, roll_out
from transcribe.solvers.starts.guesses import FRACTIONS, at_rest
from transcribe.solvers.starts.policies import useful_range
from transcribe.solvers.wide.steps import excess_of, explicit_step, implicit_step
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Trajectory

# A control that may change at any time has about this many values.
CELLS = 24
# A free time stays within this share of the horizon from where it was, to keep the steps short.
TIME_ROOM = 0.5
# A control without bounds is tried until it costs about this many times the known optimum.
_DEAREST_START = 10
# The integrator's tolerance, for a simulation that is to show up the copy's errors.
_ACCURACY = 1e-5


class Merits(NamedTuple):
    """A row for each policy. The `value` is its cost plus the `penalty` on its violations, over the
    cost's size, and `slope` is its gradient. `states` are at a few times, over their sizes."""

    value: Any
    penalty: Any
    slope: Any
    states: Any


class Shooting:
    """A *policy* is a vector: the controls on their cells, the variables, and any free initial
    states, each over its size. The trajectory `like` gives the order of events and all sizes, and
    `own` is its policy, whose true cost is `to_beat` times the cost's size.

    For each value of a control, `passed` has the share of the horizon before it, `components` which
    control it is, and `useful` the range that could matter. If it `is_stiff`, its steps are
    linearly implicit.
    """

    def __init__(self, like: Trajectory, mesh: Mesh, cost_size: float, is_stiff: bool) -> None:
        self._step = (implicit_step if is_stiff else explicit_step)(like.model)
        case, model, sizes = like.case, like.model, magnitudes(like)
        self._like, self._mesh, self._span = like, mesh, np.ptp(like.knot_times)
        passed = (like.time(mesh.places((0.5,)))[:, 0] - like.knot_times[0]) / self._span
        self._places, first = _cells(like.timeline, mesh, passed)
        self.passed, self.components = passed[first // model.nu], first % model.nu
        self._is_free = ~spread(model.states, lambda each: each.initial.given, bool)

        def joined(controls: Array, variables: Array, states: Array) -> Array:
            return np.concatenate([controls[self.components], variables, states[self._is_free]])

        resting = at_rest(case, like.timeline, like.mesh, like.variables)
        # A state that only counts may be where the cost is summed.
        prices = ~used(model.x, model.running_terms) * cost_size / state_sizes(like)
        useful = useful_range(resting, _DEAREST_START * cost_size, prices)
        widths = np.where(useful.upper > useful.lower, useful.upper - useful.lower, sizes.controls)
        self._sizes = joined(widths, sizes.variables, sizes.states)
        self.useful = Bounds(*((each / widths)[self.components] for each in useful))
        room = TIME_ROOM * self._span / np.abs(case.time_slopes(like.variables)).max(axis=0)
        variables = case.variables.clip(like.variables + np.outer([-1, 1], room))
        sides = zip(case.controls, variables, case.states, strict=True)
        self.bounds = Bounds(*(joined(*each) / self._sizes for each in sides))

        places, values = self._places.ravel(), like.controls.on(mesh.edges, (0.5,)).ravel()
        means = np.bincount(places, values) / np.bincount(places)
        own = np.concatenate([means, like.variables, like.boundary_states[0, self._is_free]])
        self.own = self.bounds.clip(own / self._sizes)
        # The value of an algebraic variable is no decision, but where the search for it starts.
        for side in self.bounds:
            fixed = np.flatnonzero(np.isin(self.components, algebraic_places(model)))
            side[fixed] = self.own[fixed]
        self.to_beat = like.cost / cost_size
        self._splits = np.cumsum([0, len(first), model.nv, self._is_free.sum()]).tolist()
        self._merits = self._built(cost_size)

    def __call__(self, policies: Array, price: float) -> Merits:
        """A squared relative violation has this `price`. Where a model breaks down, the value is
        infinite."""
        value, penalty, slope, states = self._merits(policies, np.array([price]))
        value = np.where(np.isfinite(value[:, 0] + slope.sum(axis=1)), value[:, 0], np.inf)
        states = finite(states).reshape(len(policies), CELLS, self._like.model.nx)
        return Merits(value, penalty[:, 0], finite(slope), states / state_sizes(self._like))

    def simulated(self, policy: Array) -> Trajectory | None:
        """By an adaptive integrator. None if that fails, or the events have changed places."""
        case, edges, places = self._like.case, self._mesh.edges, self._places
        values, variables, free = np.split(policy * self._sizes, self._splits[1:-1])
        if (timeline := Timeline.at(case, variables)).order != self._like.timeline.order:
            return None
        changes = np.concatenate([[True], np.diff(places, axis=0).any(axis=1), [True]])
        start = at_rest(case, timeline, Mesh(edges, changes), variables)
        states = start.boundary_states.copy()
        states[0, self._is_free] = free
        start = dataclasses.replace(start, boundary_states=states)
        try:
            return roll_out(start, Curve(edges, values[places][:, None]), FRACTIONS, _ACCURACY)
        except IntegrationFailure:
            return None

    def _built(self, cost_size: float) -> Batch:
        like, mesh, model, case = self._like, self._mesh, self._like.model, self._like.case
        policy, price = ca.MX.sym("policy", len(self._sizes)), ca.MX.sym("price")
        values, variables, free = ca.vertsplit(policy * self._sizes, self._splits)
        controls = ca.reshape(values[self._places.ravel().tolist(), 0], model.nu, mesh.intervals)
        times = [model.events.times[x.events[0]] if x.free else x.time for x in like.timeline.knots]
        declared = ca.Function(
            "given", [model.v, model.p], [stack(times), model.boundary.pinned[0]]
        )
        knots, initial = declared(variables, case.p)
        if self._is_free.any():
            initial[np.flatnonzero(self._is_free).tolist()] = free
        path, sums, at_points = self._marched(
            initial, controls, knots, ca.vertcat(variables, case.p)
        )

        inputs = ca.vertcat(variables, sums[2:, 0], *at_points), like.timeline.boundary_lines()
        outputs = boundary_kernel(model).values.function(*inputs, case.p)
        weights = ~np.isnan(case.final) / state_sizes(like)
        misses = [weights * (path[:, -1] - np.nan_to_num(case.final))]
        misses.append(ca.fmin(ca.diff(knots), 0) / self._span)
        if count := model.boundary.count:
            excess = excess_of(outputs[1 : 1 + count], model.boundary.equal)
            misses.append(excess / condition_sizes(like))
        penalty = price * (sums[1] + ca.sumsqr(ca.vcat(misses)))
        value = (sums[0] + outputs[0]) / cost_size + penalty
        few = path[:, np.linspace(0, mesh.intervals, CELLS + 1).astype(int)[1:].tolist()]
        return Batch([policy], price, [value, penalty, ca.gradient(value, policy), few])

    def _marched(
        self, state: ca.MX, controls: ca.MX, knots: ca.MX, constants: ca.MX
    ) -> tuple[ca.MX, ca.MX, list[ca.MX]]:
        """The states at each edge; the cost, violations and integrals in all; and the states and
        controls at each boundary point."""
        like, mesh, model, timeline = self._like, self._mesh, self._like.model, self._like.timeline
        spans = ca.fmax(ca.diff(knots), 0)[mesh.segment.tolist(), 0]
        starts = knots[mesh.segment.tolist(), 0] + spans * (mesh.edges[:-1] - mesh.segment)
        lines = timeline.lines[mesh.segment].T
        inputs = ca.vertcat(controls, starts.T, (spans * mesh.widths).T, lines)
        samples = like.sample((0.5,))
        limits = limit_sizes(
            like, samples, hamiltonian(model).flows(*samples, like.constants).limits
        )
        weights = np.append(1 / limits, like.compartments / state_sizes(like)) / np.sqrt(self._span)

        sums, chains, path = ca.MX.zeros(2 + model.nq), {}, []
        stops = np.unique(timeline.boundary_knots()).tolist()
        for knot, following in zip(stops, [*stops[1:], None], strict=True):
            line = timeline.lines[min(knot, timeline.segments - 1)].reshape(2, -1).T
            chains[knot], signals = [state], ca.DM(line) @ ca.vertcat(1, knots[knot])
            for event in timeline.impulses[knot]:
                jump = jump_maps(model)[event - FIRST_IMPULSE].function
                chains[knot].append(state := jump(state, knots[knot], signals, constants))
            path.append(state)
            if following is not None:
                first, stop = mesh.knot_edges[[knot, following]].tolist()
                ends = self._step.mapaccum(stop - first)(
                    ca.vertcat(state, sums), inputs[:, first:stop], ca.vertcat(constants, weights)
                )
                path.append(ends[: model.nx, :-1])
                state, sums = ends[: model.nx, -1], ends[model.nx :, -1]
        following = np.minimum(mesh.knot_edges, mesh.intervals - 1).tolist()
        at_points = [
            ca.vertcat(chains[knot][link], controls[:, following[knot]])
            for knot, link in timeline.boundary_links()
        ]
        return ca.hcat(path), sums, at_points


def _cells(timeline: Timeline, mesh: Mesh, passed: Array) -> tuple[Array, Array]:
    """For each interval and control, its place in a policy; and where each place first appears."""
    count = timeline.model.nu
    cells = np.repeat((CELLS * passed).astype(int)[:, None], count, axis=1)
    for control, part in placed(timeline.model.controls):
        if control.changes_at is not None:
            cells[:, part] = timeline.pieces(control.name)[mesh.segment, None]
    keys = cells * count + np.arange(count)
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return places.reshape(keys.shape), first
