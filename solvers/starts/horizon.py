"""Lengths to try for a free horizon, from the model's own time scales."""

from __future__ import annotations

import math

import numpy as np

from transcribe.arrays import TINY, Array, finite, used
from transcribe.collocation.kernels import boundary_kernel
from transcribe.collocation.reach import effects
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import spread
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.timeline import Timeline
from transcribe.simulation.rollout import boundary_terms
from transcribe.solvers.starts.guesses import at_rest
from transcribe.solvers.starts.merit import merit
from transcribe.solvers.starts.policies import plain_variables
from transcribe.trajectory.mesh import even_mesh
from transcribe.trajectory.trajectory import Trajectory

_MULTIPLES = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)
# The first horizon that is tried holds this many time constants.
USUAL_LENGTH = 3
# Unless its bounds hold fewer than this many, and so tell its length themselves.
_NARROW = 300
# The share of the way to its upper bound that a horizon may start at.
_LONGEST = 0.95
# A control's push is followed through this many integrators.
_LONGEST_CHAIN = 4


def horizon_choices(case: Case) -> list[Array]:
    """The most promising values for the variables, and others for the last start."""
    model, plain = case.model, plain_variables(case)
    in_end = used(model.v, model.events.times[END]) & ~used(model.v, model.events.times[START])
    if not in_end.any():
        return [plain, case.variables.inside()]
    times, slopes = case.event_times(plain), case.time_slopes(plain)[END] * in_end
    shortest = plain - (times[END] - times[START]) * slopes / (slopes @ slopes + TINY)
    lower = case.variables.lower
    lower = np.where(
        np.isfinite(lower), lower if in_end.sum() > 1 else np.maximum(lower, shortest), shortest
    )
    width, centre = case.variables.upper - lower, plain - lower
    is_guessed = spread(model.variables, lambda each: each.guess is not None, bool)[in_end].all()
    # A guess at the shortest horizon allowed says nothing of its length, and has no multiples.
    is_guessed &= np.all(centre[in_end] > 0)
    if not is_guessed:
        timeline = Timeline.at(case, plain)
        scale = time_scale(at_rest(case, timeline, even_mesh(timeline, 1), plain)) / (
            np.abs(slopes) + TINY
        )
        centre = np.where((width < _NARROW * scale) & (centre > 0), centre, USUAL_LENGTH * scale)
    ladder = [
        np.where(in_end, lower + np.minimum(each * centre, _LONGEST * width), plain)
        for each in _MULTIPLES
    ]
    middle = _MULTIPLES.index(1)
    if is_guessed:
        return [plain, ladder[middle + 1]]
    best = _least_infeasible(case, ladder, middle)
    order = sorted(range(len(ladder)), key=lambda rung: (abs(rung - best), -rung))
    return list({ladder[rung].tobytes(): ladder[rung] for rung in order}.values())[:2]


def time_scale(resting: Trajectory) -> float:
    """The fastest state's time constant, or if longer, half the least time in which the controls
    could bring the states to their targets. It is one where neither tells."""
    model, flows = resting.model, hamiltonian(resting.model).flows
    x, u, t, s = (part[:1] for part in resting.sample((0.0,)))
    lower, upper = resting.case.controls
    extremes = np.vstack(
        [u, np.where(np.isfinite(lower), lower, u - 1), np.where(np.isfinite(upper), upper, u + 1)]
    )
    x, t, s = (np.repeat(part, len(extremes), axis=0) for part in (x, t, s))
    rates = np.abs(finite(flows(x, extremes, t, s, resting.constants).rates))
    pace = np.max(finite(rates[0] / np.abs(x[0])), initial=0.0)

    # Each derivative of the states, by the Taylor series, gives a time to cover the distance.
    rows, columns, slopes, *_ = effects(resting)
    among = (rows < model.nx) & (columns < model.nx) & (rows != columns)
    distance, derivative = _distances(resting), rates.max(axis=0)
    arrivals = np.full(model.nx, np.inf)
    for order in range(1, _LONGEST_CHAIN + 1):
        arrivals = np.fmin(arrivals, (math.factorial(order) * distance / derivative) ** (1 / order))
        derivative = np.bincount(
            rows[among], slopes[0, among] * derivative[columns[among]], model.nx
        )
    return max(1 / pace if pace else 0.0, np.max(finite(arrivals), initial=0.0) / 2) or 1.0


def _distances(resting: Trajectory) -> Array:
    """How far each state has to go, for its final value or to meet a condition alone."""
    model, jacobian = resting.model, boundary_kernel(resting.model).jacobian
    (slopes,) = jacobian.evaluate.once(
        resting.boundary_inputs(), resting.timeline.boundary_lines(), resting.case.p
    )
    residuals = boundary_terms(resting)[1]
    unmet = np.zeros(boundary_kernel(model).output_size)
    unmet[1 : 1 + len(residuals)] = np.where(
        model.boundary.equal, np.abs(residuals), np.maximum(residuals, 0)
    )
    state = jacobian.columns - (model.nv + model.nq + END * (model.nx + model.nu))
    is_alone = (state >= 0) & (state < model.nx) & (np.bincount(jacobian.rows)[jacobian.rows] == 1)
    distances = np.abs(finite(resting.case.final - resting.boundary_states[START]))
    np.maximum.at(
        distances, state[is_alone], finite(unmet[jacobian.rows] / np.abs(slopes))[is_alone]
    )
    return distances


def _least_infeasible(case: Case, ladder: list[Array], middle: int) -> int:
    """Climb up from the middle rung and then down, each while things get no worse."""
    best, least = middle, merit(case, ladder[middle]).infeasibility
    for rungs in (range(middle + 1, len(ladder)), range(middle - 1, -1, -1)):
        for rung in rungs:
            if least == 0 or (score := merit(case, ladder[rung]).infeasibility) > least:
                break
            if score < least:
                best, least = rung, score
            elif score == np.inf and rung > middle:
                break
    return best
