"""How the cost of each run responds to everything, by one march backwards."""

from __future__ import annotations

import functools
import weakref

import numpy as np

from transcribe.arrays import Array, finite, remembered
from transcribe.ensemble.runs import Runs
from transcribe.modelling.boundary import FIRST_IMPULSE
from transcribe.modelling.components import spread
from transcribe.simulation.integrator import just_inside
from transcribe.simulation.side_by_side import Rates, SideBySide

_NONE = np.zeros(0)
# A gradient enters the cost only at second order, so its tolerance is this many times the runs'.
_LOOSER = 100
# This many steps sum a smooth gradient well enough, even where the costates are constant.
_FEWEST_STEPS = 25


class Adjoint:
    """The derivatives of the costs without their charges, with a row for each copy: `in_constants`
    is in the variables and the parameters, `in_points` in the controls that are read at single
    times, and `outer` in the states before the start and after the end."""

    def __init__(self, runs: Runs) -> None:
        # The runs keep this, and a cycle would hold all their paths until it was collected.
        self._runs, schedule = weakref.proxy(runs), runs.schedule
        system, timeline, count = schedule.system, schedule.timeline, runs.count
        model, edges, nx = system.model, schedule.edges, system.model.nx
        self.in_constants, self._of_integrals, at_points = self._seeds(slice(1), 1.0)
        self.in_points = at_points[..., nx:].reshape(count, -1)
        links = [
            (knot, link % (len(timeline.impulses[knot]) + 1))
            for knot, link in timeline.boundary_links()
        ]
        integrator = SideBySide(
            count, np.ptp(edges), _LOOSER * runs.tolerance, nx, nx + model.nu, _FEWEST_STEPS
        )
        # The costates, and the sums of H's gradient in the controls and in the constants.
        z = np.zeros((nx + model.nu + runs.constants.shape[1], count))
        of_events = np.zeros((count, len(model.events.free)))
        for knot in reversed(range(timeline.segments + 1)):
            for piece in reversed(schedule.pieces_in(knot)):
                rates = functools.partial(self._rates, piece)
                z = integrator.advance(rates, z, -edges[piece + 1], -edges[piece])
            # A later event gives more time to what comes before it, and less to what follows.
            delay = -self._hamiltonian(knot, z, is_before=False)
            for link in reversed(range(len(timeline.impulses[knot]) + 1)):
                z[:nx] += at_points[:, [x == (knot, link) for x in links], :nx].sum(axis=1).T
                if link:
                    z[:nx] = self._before(timeline.impulses[knot][link - 1], z[:nx])
            delay += self._hamiltonian(knot, z, is_before=True)
            of_events[:, timeline.knots[knot].events[:1]] = delay[:, None]
        self._paths = integrator.paths()
        self.outer = np.stack([z[:nx].T, at_points[:, 1, :nx]], axis=1)
        is_given = spread(model.states, lambda each: each.initial.given, bool)
        (given,) = system.given_gradient(runs.constants, z[:nx].T * is_given, of_events, _NONE)
        self.in_constants = self.in_constants + given + z[nx + model.nu :].T

    def costates(self, times: Array, left: Array | bool, copy: int | None = None) -> Array:
        """Of all copies, in the shape (copies, times, states); or of one."""
        nx, later = self.outer.shape[2], ~np.asarray(left)
        if copy is None:
            return self._paths.of_all(-times, later)[..., :nx]
        return self._paths(np.full(len(times), copy), -times, later)[:, :nx]

    def in_controls(self, edges: Array) -> Array:
        """In a rise of each control between two edges, in the shape (copies, cells, controls)."""
        return -np.diff(self._paths.of_all(-edges)[..., self.outer.shape[2] :], axis=1)

    def _seeds(self, rows: slice, weights: Array | float) -> tuple[Array, Array, Array]:
        """The gradient of some of the boundary's outputs: in the constants, in the integrals, and
        in the states and controls at each of its points."""
        runs, system = self._runs, self._runs.schedule.system
        every = np.zeros((runs.count, system.model.boundary.outputs.numel()))
        every[:, rows] = weights
        lines = runs.schedule.timeline.boundary_lines()
        constants, integrals, points = system.ends_gradient(*runs.at_the_ends, every, lines)
        return constants, integrals, points.reshape(runs.count, runs.states.shape[1], -1)

    def _before(self, event: int, costates: Array) -> Array:
        """The costates before an impulse."""
        boundary, nx = self._runs.schedule.system.model.boundary, len(costates)
        number = event - FIRST_IMPULSE
        rows = slice(1 + number * nx, 1 + (number + 1) * nx)
        constants, _, points = self._seeds(rows, costates.T)
        self.in_constants = self.in_constants + constants
        return points[:, int(boundary.before[number]), :nx].T

    def _hamiltonian(self, knot: int, z: Array, is_before: bool) -> Array:
        """On one side of a knot. It is zero beyond the horizon."""
        runs, schedule = self._runs, self._runs.schedule
        piece = int(schedule.segments.searchsorted(knot)) - is_before
        if not 0 <= piece < len(schedule.segments):
            return np.zeros(runs.count)
        time = just_inside(*schedule.edges[piece : piece + 2])[is_before]
        copies = np.arange(runs.count)
        return self._evaluated(piece, copies, np.full(runs.count, time), z)[1][:, 0]

    def _rates(self, piece: int, copies: Array) -> Rates:
        def rates(reversed_times: Array, z: Array) -> tuple[Array, Array]:
            # A slope that is infinite at one instant, as that of sqrt(u) is at 0, adds nothing.
            return finite(self._evaluated(piece, copies, -reversed_times, z)[0].T), z[:0]

        return rates

    def _evaluated(self, piece: int, copies: Array, times: Array, z: Array) -> list[Array]:
        runs, schedule = self._runs, self._runs.schedule
        states = runs.paths(copies, times)
        prices = np.vstack([z[: states.shape[1]], self._of_integrals[copies].T]).T
        point = states, schedule.controls_in(piece, times), times[:, None], runs.constants[copies]
        lines = schedule.timeline.lines[schedule.segments[piece]]
        return schedule.system.adjoint(*point, prices, lines)


adjoint_of = remembered(Adjoint)
