"""A start from a rough solution in the logarithms of the compartments."""

from __future__ import annotations

import dataclasses

import numpy as np

from transcribe.arrays import TINY, Array, used
from transcribe.collocation.magnitudes import magnitudes
from transcribe.solvers.backends.interface import Launch
from transcribe.solvers.refinement.degrees import with_first_degrees
from transcribe.solvers.refinement.loop import refine
from transcribe.solvers.refinement.records import Start
from transcribe.solvers.refinement.warm_starts import warm_starts
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts.first_mesh import first_mesh, first_start, fitted_guess
from transcribe.solvers.starts.policies import Controls
from transcribe.trajectory.mesh import Mesh, remesh
from transcribe.trajectory.trajectory import Trajectory
from transcribe.transforms.logarithms import Logarithms

# Over more decades than this, a start in the states themselves is unlikely to work.
_MANY_DECADES = 12
# In logarithms a fast decay is nonlinear, so an interval holds this many time constants at most.
_DECAYS_AN_INTERVAL = 6
# The least and the most intervals of the first mesh.
_INTERVALS = (20, 500)
# The states themselves forgive little, so the solve in logarithms goes as far as this.
_FINEST_TOL = 1e-5
# With a larger error than this, it is no start.
_USELESS = 0.1


def spans_many_decades(guess: Trajectory) -> bool:
    """A zero does not count: that is a compartment which the start has overdrawn."""
    values = guess.states.at_fractions((1.0,))[:, 0, _positive_states(guess)]
    return bool(np.any((values > 0) & (values < 10**-_MANY_DECADES * values.max(axis=0))))


def starts_by_logarithms(like: Trajectory, controls: Controls, settings: Settings) -> list[Start]:
    """`like` is the original problem's guess under the same `controls`."""
    chosen = _positive_states(like)
    if not chosen.any():
        return []
    transform = Logarithms(like.case, chosen, _seeds(like) * (chosen & (like.case.initial == 0)))
    intervals = int(np.clip(magnitudes(like).lifetimes / _DECAYS_AN_INTERVAL, *_INTERVALS))
    tol = max(settings.tol, _FINEST_TOL)
    rough = settings.rough(tol, 2 * max(like.mesh.intervals, intervals) + 200)
    guess = fitted_guess(
        transform.case, like.variables, controls, dataclasses.replace(rough, intervals=intervals)
    )
    if guess is None:
        return []
    # A long step in a logarithm overflows, so the solver is kept near the start.
    found = refine(first_start(guess, rough, Launch.NEAR), rough).best
    if not found.converged or found.error > _USELESS:
        return []
    mesh = _mesh_for_exponentials(found.trajectory, chosen, settings.tol, settings.max_intervals)
    guess = transform.warm_start(found.trajectory, mesh)
    guess = dataclasses.replace(guess, compartments=like.compartments)
    mesh = mesh if settings.adaptive else first_mesh(guess.timeline, settings)
    mesh = with_first_degrees(mesh, guess.model, settings.scheme)
    starts = warm_starts(guess, mesh, settings.scheme, max(found.error, 10 * tol), settings)
    return [start for start in starts if start.protect] or starts


def _positive_states(guess: Trajectory) -> Array:
    """The compartments that no impulse empties, and that either begin above zero or fill at once
    and then feed others."""
    model = guess.model
    feeds = used(model.x, model.rates) & (guess.case.initial == 0)
    is_positive = (guess.boundary_states[0] > 0) | (feeds & (_seeds(guess) > 0))
    is_emptied = np.any(guess.boundary_states[model.boundary.after] == 0, axis=0)
    return guess.compartments & is_positive & ~is_emptied & (guess.extinct is None)


def _seeds(guess: Trajectory) -> Array:
    """What a compartment that starts empty is given instead: what it has very soon anyway."""
    return guess.states.at_fractions((0.5,))[0, 0] / 4


def _mesh_for_exponentials(logs: Trajectory, chosen: Array, tol: float, most: int) -> Mesh:
    """Polynomials follow an exponential only while it changes by a small factor an interval.
    Hermite-Simpson's relative error over a change of z in the logarithm is z⁵/720."""
    assert logs.duals is not None
    changes = np.ptp(logs.states.coefficients[..., chosen], axis=1)
    weights = np.abs(logs.duals.costates.coefficients[..., chosen]).max(axis=1)
    errors = np.sum(weights * changes**5, axis=1) / 720 / (abs(logs.cost) + TINY)
    for_cost = (errors / (tol * logs.mesh.widths / logs.timeline.segments)) ** 0.25
    steepest = changes.max(axis=1)
    parts = np.clip(for_cost, np.maximum(steepest / 2, 2), np.maximum(5 * steepest, 2))
    parts *= min(1.0, 0.8 * most / parts.sum())
    return remesh(logs.mesh, logs.timeline, parts, logs.mesh.edges[logs.mesh.switches], np.zeros(0))
