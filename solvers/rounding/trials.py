"""Simulate a choice of levels, with every other decision left much as it was relaxed."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array, finite, lobatto_points
from transcribe.collocation.magnitudes import condition_sizes, limit_sizes
from transcribe.evidence.feasibility import state_sizes
from transcribe.integrating import match_auxiliaries
from transcribe.modelling.case import Case
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.model import Model
from transcribe.modelling.timeline import Timeline
from transcribe.results.record import Record, integrals_between
from transcribe.simulating import under
from transcribe.simulation.integrator import IntegrationFailure
from transcribe.simulation.rollout import boundary_terms, roll_out
from transcribe.simulation.schedule import Schedule
from transcribe.solvers.rounding.grids import SAME, Grid
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import Mesh, even_mesh
from transcribe.trajectory.trajectory import Trajectory

_FRACTIONS, _INTERVALS, _ACCURACY = lobatto_points(6), 100, 1e-8
# Each limit counts by its worst in each of this many stretches of the horizon.
_STRETCHES = 50
# A relative excess over a constraint outweighs this many times as much of the cost. Under the
# second figure it is the integrator's error.
PRICE, NO_EXCESS = 1e3, 1e-7
# A level may pass a limit by this share of what the levels span, as the relaxed one may.
_TOUCHING = 1e-6
# The integrator's restarts take most of the time, so other controls go in about this many steps.
_STEPS = 16

Choice = list[Array]


class Trial(NamedTuple):
    """The cost and the residuals of the constraints, each over its size."""

    cost: float
    residuals: Array

    @property
    def excess(self) -> float:
        return max(float(np.max(self.residuals, initial=0.0)) - NO_EXCESS, 0.0)

    @property
    def merit(self) -> float:
        return self.cost + PRICE * self.excess


class Simulator:
    """Sizes are those of the first trial."""

    def __init__(self, case: Case, relaxed: Record, grids: list[Grid]) -> None:
        statement, self._grids = case.model.statement, grids
        undated = tuple(dataclasses.replace(each, changes_at=None) for each in statement.controls)
        case = Case(Model(dataclasses.replace(statement, controls=undated)), case.p)
        self._case, self._policy = under(case, [relaxed])
        schedule, times = self._policy.inputs, self._case.event_times(self._policy.variables)
        assert isinstance(schedule, Schedule)
        self._timeline = timeline = Timeline(self._case, times, as_given=True)
        knots, edges = np.arange(timeline.segments + 1.0), schedule.curve.edges
        steps = np.union1d(edges[:: math.ceil(len(edges) / _STEPS)], edges[-1])
        means = integrals_between(schedule.curve, edges, steps) / np.diff(steps)[:, None]
        inner = np.concatenate([*(each.edges for each in grids), steps])
        places = np.append(
            even_mesh(timeline, _INTERVALS).edges, np.interp(inner, timeline.times, knots)
        )
        self._places = np.unique(np.round(places / SAME) / round(1 / SAME))
        self._times = np.interp(self._places, knots, timeline.times)
        self._middles = (self._times[:-1] + self._times[1:]) / 2
        self._others = means[np.searchsorted(steps[1:-1], self._middles)]
        ends = np.repeat(self._times, 2)[1:-1]
        states = [
            relaxed.series[x.name](relaxed.edges, ends, np.arange(len(ends)) % 2 == 1)
            for x in statement.states
        ]
        signals = timeline.signals(np.repeat(self._places[:-1].astype(int), 2), ends)
        self._along_relaxed = (
            np.column_stack([np.zeros((len(ends), 0)), *states]),
            ends[:, None],
            signals,
        )
        self._sizes: tuple[float, Array, Array, Array] | None = None

    @property
    def cost_size(self) -> float:
        return self._sizes[0] if self._sizes else 1.0

    def __call__(self, choice: Choice) -> Trial | None:
        """None if the simulation breaks down."""
        values = self._controls(choice)[:, None]
        schedule = Schedule(Curve(self._times, values))
        mesh = Mesh(self._places, np.isin(self._times, schedule.breaks))
        policy = self._policy._replace(inputs=schedule)
        try:
            trajectory = roll_out(self._case, self._timeline, mesh, policy, _FRACTIONS, _ACCURACY)
            trajectory = match_auxiliaries(policy, trajectory)[1]
        except IntegrationFailure:
            return None
        return self._judged(trajectory) if np.isfinite(trajectory.cost) else None

    def allowed(self, earlier: Choice) -> Array:
        """For the next grid after those that are chosen, the levels in each cell that the limits on
        controls allow, at the relaxed states. The controls still open are relaxed, or at rest."""
        grid, model, rest = (
            self._grids[len(earlier)],
            self._case.model,
            self._case.controls.clip(0.0),
        )
        is_open = ~np.isin(
            np.arange(model.nu), [each.component for each in self._grids[: len(earlier)]]
        )
        x, t, s = self._along_relaxed
        u, is_allowed = np.repeat(self._controls(earlier), 2, axis=0), np.array(False)
        flows, constants = hamiltonian(model).flows, np.append(self._policy.variables, self._case.p)
        for others in (u, np.where(is_open, rest, u)):
            is_own = np.arange(model.nu) == grid.component
            limits = np.array(
                [
                    flows(x, np.where(is_own, each, others), t, s, constants).limits
                    for each in grid.choices
                ]
            )
            limits = finite(limits[..., ~model.limits.equal])
            # A limit that no level keeps is for something else to mend.
            ceiling = np.maximum(limits.min(axis=0), 0) + _TOUCHING * np.ptp(limits, axis=0)
            is_allowed = is_allowed | (limits <= ceiling).all(axis=2)
        firsts = 2 * np.searchsorted(self._middles, grid.edges[:-1])
        found = np.logical_and.reduceat(is_allowed.T, np.minimum(firsts, len(u) - 1))
        return found | ~found.any(axis=1, keepdims=True)

    def _controls(self, choice: Choice) -> Array:
        """On each interval. The grids that have no choice yet stay relaxed."""
        values = self._others.copy()
        for grid, chosen in zip(self._grids, choice, strict=False):
            cell = np.searchsorted(grid.edges[1:-1], self._middles)
            values[:, grid.component] = grid.choices[chosen[cell]]
        return values

    def _judged(self, trajectory: Trajectory) -> Trial:
        model, samples = trajectory.model, trajectory.sample(_FRACTIONS)
        limits = finite(hamiltonian(model).flows(*samples, trajectory.constants).limits)
        if self._sizes is None:
            sizes = limit_sizes(trajectory, samples, limits), condition_sizes(trajectory)
            self._sizes = abs(trajectory.cost) + TINY, *sizes, state_sizes(trajectory)
        cost, of_limits, of_conditions, of_states = self._sizes
        limits = np.where(model.limits.equal, np.abs(limits), limits) / of_limits
        middles = trajectory.time(trajectory.mesh.places((0.5,))[:, 0])
        ends = self._times[np.linspace(0, len(self._times) - 1, _STRETCHES + 1).astype(int)]
        worst = np.full((_STRETCHES, limits.shape[1]), -1.0)
        stretch = np.repeat(np.searchsorted(ends[1:-1], middles), len(_FRACTIONS))
        np.maximum.at(worst, stretch, limits)
        conditions = finite(boundary_terms(trajectory)[1]) / of_conditions
        misses = finite(trajectory.boundary_states[1] - self._case.final) / of_states
        residuals = worst.ravel(), conditions, -conditions[model.boundary.equal], misses, -misses
        return Trial(trajectory.cost / cost, np.concatenate(residuals))
