"""Simulate a choice of levels, with every other decision left much as it was relaxed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array, finite
from transcribe.errors import SolveError
from transcribe.interpreter.course import Course, run, span_of
from transcribe.interpreter.demands import Yardsticks, demands_of
from transcribe.interpreter.dynamics import Dynamics
from transcribe.interpreter.march import Precision
from transcribe.interpreter.plans import under
from transcribe.interpreter.rates import with_rates
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices, spread
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.timeline import Timeline
from transcribe.results.record import Record, integrals_between
from transcribe.simulation.tables import breaks_of
from transcribe.solvers.rounding.grids import SAME, Grid
from transcribe.trajectory.curves import Curve

# A trial needs no polynomials between its points.
_PRECISION = Precision(tolerance=1e-8, intervals=50, interpolation=np.inf)
# Each limit counts by its worst in each of this many stretches of the horizon.
_STRETCHES = 50
# A relative excess over a constraint outweighs this many times as much of the cost.
PRICE = 1e3
# Under this, an excess is the integrator's error.
NO_EXCESS = 1e-7
# A level may pass a limit by this share of what the levels span, as the relaxed one may.
_TOUCHING = 1e-6
# The integrator's restarts take most of the time, so other controls go in about this many steps.
_STEPS = 16
# A restart takes about as long as this many steps.
_STEPS_A_RESTART = 100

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
    """Sizes are those of the first trial. `work` counts the integrator's restarts, and its steps as
    so many more, which unlike seconds are the same on every machine."""

    def __init__(self, case: Case, relaxed: Record, grids: list[Grid]) -> None:
        self._grids, statement = grids, case.model.statement
        self._case, self._policy, _ = under(case, [relaxed])
        self._policy = self._policy._replace(dynamics=Dynamics(case.model, locates_kinks=False))
        table, self.work = self._policy.controls, 0.0
        edges, self._span = table.edges, span_of(case, self._policy.variables, None)
        steps = np.union1d(edges[:: math.ceil(len(edges) / _STEPS)], edges[-1])
        for control in (each for each in statement.controls if each.changes_at is not None):
            own = Curve(edges, table.coefficients[..., slices(statement.controls)[control.name]])
            steps = (
                np.union1d(steps, edges[1:-1][own.jumps()])
                if control in dict(statement.paced)
                else steps
            )
        means = integrals_between(table, edges, steps) / np.diff(steps)[:, None]
        times = np.unique(np.clip(np.concatenate([*(x.edges for x in grids), steps]), *self._span))
        self._times = times[np.diff(times, prepend=-np.inf) > SAME * np.ptp(times)]
        self._middles = (self._times[:-1] + self._times[1:]) / 2
        self._others = means[np.searchsorted(steps[1:-1], self._middles)]
        # What follows from the decisions needs only a first value, and no restart for it.
        follows = spread(case.model.controls, lambda u: u.kind in ("algebraic", "delayed"), bool)
        follows |= spread(case.model.controls, lambda u: u.name in statement.slacks, bool)
        self._others[:, follows] = self._others[0, follows]
        self._relaxed, self._demands = relaxed, demands_of(case.model)
        self._sizes: tuple[float, Array] | None = None

    @property
    def cost_size(self) -> float:
        return self._sizes[0] if self._sizes else 1.0

    def __call__(self, choice: Choice) -> Trial | None:
        """None if the simulation breaks down."""
        return None if (course := self.course(choice)) is None else self._judged(course)

    def course(self, choice: Choice) -> Course | None:
        table = Curve(self._times, self._controls(choice)[:, None])
        policy = self._policy._replace(controls=table, breaks=breaks_of(table), corners=np.zeros(0))
        policy = with_rates(self._case, policy, None, self._span, known=self._relaxed.series)
        try:
            course = run(self._case, policy, None, _PRECISION)
        except SolveError:
            return None
        self.work += len(course.stops) + course.steps / _STEPS_A_RESTART
        return course if np.isfinite(course.cost) else None

    def allowed(self, earlier: Choice) -> Array:
        """For the next grid after those that are chosen, the levels in each cell that the limits on
        controls allow, at the relaxed states. The controls still open may be anywhere."""
        grid, model = self._grids[len(earlier)], self._case.model
        is_open = ~np.isin(
            np.arange(model.nu), [each.component for each in self._grids[: len(earlier)]]
        )
        relaxed, timeline = (
            self._relaxed,
            Timeline(self._case, self._case.event_times(self._policy.variables), True),
        )
        ends, is_left = np.repeat(self._times, 2)[1:-1], np.arange(2 * len(self._middles)) % 2 == 1
        states = [relaxed.series[x.name](relaxed.edges, ends, is_left) for x in model.states]
        x, t = np.column_stack([np.zeros((len(ends), 0)), *states]), ends[:, None]
        s = timeline.signals(
            np.repeat(np.searchsorted(timeline.times[1:-1], self._middles), 2), ends
        )
        u = np.repeat(self._controls(earlier), 2, axis=0)
        flows, constants = hamiltonian(model).flows, np.append(self._policy.variables, self._case.p)
        is_own, is_equal = np.arange(model.nu) == grid.component, model.limits.equal

        def excess(others: Array, level: float) -> Array:
            limits = finite(flows(x, np.where(is_own, level, others), t, s, constants).limits)
            return np.hstack([limits, -limits[:, is_equal]])

        bounds = self._case.controls
        extremes = [np.where(is_open & np.isfinite(z), z, u) for z in (bounds.clip(0.0), *bounds)]
        limits = np.array([[excess(z, level) for level in grid.choices] for z in (u, *extremes)])
        limits = limits.min(axis=0)
        # A limit that no level keeps is for something else to mend.
        ceiling = np.maximum(limits.min(axis=0), 0) + _TOUCHING * np.ptp(limits, axis=0)
        is_allowed = (limits <= ceiling).all(axis=2)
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

    def _judged(self, course: Course) -> Trial:
        excess = self._demands.excess(course)
        if self._sizes is None:
            sizes = self._demands.sizes(course, excess, Yardsticks.of(course, {}))
            self._sizes = abs(course.cost) + TINY, sizes
        cost, sizes = self._sizes
        of_running, of_once = np.split(sizes, [excess.running.shape[1]])
        stretch = np.searchsorted(np.linspace(*self._span, _STRETCHES + 1)[1:-1], excess.times)
        worst = np.full((_STRETCHES, len(of_running)), -1.0)
        np.fmax.at(worst, stretch, excess.running / of_running)
        worst = worst[:, ~self._demands.bounds_a_control]
        return Trial(course.cost / cost, np.append(worst, np.fmax(excess.once / of_once, -1.0)))
