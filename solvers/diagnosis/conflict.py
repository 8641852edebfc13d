"""Find the constraints that cannot hold together, by solving for the least violation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.collocation.magnitudes import condition_sizes, limit_sizes, magnitudes
from transcribe.evidence.convexity import is_convex
from transcribe.evidence.junctions import LOWER, UPPER, junctions_of
from transcribe.modelling.components import labels_of, slices
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.results.solution import Origin, Solution
from transcribe.simulation.rollout import boundary_terms
from transcribe.solvers.outcome import without_multipliers
from transcribe.solvers.refinement.records import Pass
from transcribe.solvers.rivals import Rival
from transcribe.solvers.search import Search
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts.guesses import FRACTIONS
from transcribe.solvers.starts.leads import leads
from transcribe.solvers.starts.reuse import as_trajectory
from transcribe.trajectory.trajectory import Trajectory
from transcribe.transforms.elastic import Demand, Elastic, Sizes

# The search for the least violation only has to name the constraints, so it is rough.
_TOL = 1e-4
# Its budget in intervals.
_BUDGET = 500
# With a larger error than this, it shows nothing.
_USELESS = 0.1
# A relative violation under this is none.
_NEGLIGIBLE = 1e-6
# A constraint is named as broken at this share of the worst violation.
_BROKEN = 1e-2
# A constraint or bound is named as holding things back at this multiplier, where a violation has
# one.
_PRESSED = 1e-4
_MOST_NAMED = 6


class Conflict(NamedTuple):
    """`message` is None if the constraints can all hold, as they do in `nearest`."""

    message: str | None
    nearest: Solution


def find_conflict(start: Trajectory, settings: Settings) -> Conflict | None:
    """None if even the problem of least violation could not be solved."""
    transform = Elastic(start.case, _sizes(start))
    if not (demands := transform.demands):
        return None
    rough = settings.rough(_TOL, _BUDGET + 4 * start.timeline.segments)
    answer = (
        Search(rough, Rival(transform.case, None, _TOL))
        .follow(leads(transform.case, rough, None))
        .best
    )
    if answer is None or answer.best.error > _USELESS:
        return None
    found, declared = answer.best, len(start.model.statement.variables)
    relaxed = without_multipliers(found.trajectory, settings, found.verdict.scheme.name)
    record = transform.restore(relaxed)
    nearest = Solution(
        record, Origin(as_trajectory(start.case, record), settings.scheme, settings.tol)
    )
    excesses = [relaxed[demand.excess] for demand in demands]
    if max(excesses) < max(_NEGLIGIBLE, found.highest - found.trajectory.cost):
        return Conflict(None, nearest)

    broken, partners = [], []
    for demand, excess in zip(demands, excesses, strict=True):
        if excess > _BROKEN * max(excesses):
            broken.append(_breach(relaxed, demand))
        elif (weights := _weights(found, demand.excess)).max() > _PRESSED:
            partners.append(demand.names[int(np.argmax(weights))])
    partners += _binding_bounds(found, declared)
    against = f" It is held back by {', '.join(partners[:_MOST_NAMED])}." if partners else ""
    # Only in a convex problem is the least violation that was found the least there is.
    opening = (
        "The problem is infeasible. At best"
        if is_convex(found.trajectory)
        else "No feasible policy was found, so the problem may be infeasible. In the nearest"
    )
    message = f"{opening}, {'; and '.join(broken[:_MOST_NAMED])}.{against} Relax one of these."
    return Conflict(message, nearest)


def _sizes(start: Trajectory) -> Sizes:
    samples, sizes = start.sample(FRACTIONS), magnitudes(start)
    limits = hamiltonian(start.model).flows(*samples, start.constants).limits
    return Sizes(
        limits=limit_sizes(start, samples, limits),
        conditions=np.maximum(condition_sizes(start), np.abs(boundary_terms(start)[1])),
        states=sizes.states,
        controls=sizes.controls,
        horizon=np.ptp(start.knot_times) or 1.0,
    )


def _breach(nearest: Solution, demand: Demand) -> str:
    origin = nearest._origin
    assert origin is not None
    trajectory = origin.trajectory
    is_running = trajectory.model.scope.is_running(demand.residual)
    times = trajectory.time(trajectory.mesh.places(FRACTIONS)).ravel()
    values = np.reshape(nearest(demand.residual, times), (len(times), -1))
    point, row = np.unravel_index(np.argmax(values / demand.sizes), values.shape)
    breach = f"{demand.names[row]} is violated by {values[point, row]:.4g}"
    if not is_running:
        return f"{breach} when the horizon ends at t={times[-1]:.4g}"
    during = times[values[:, row] > 0]
    span = f"between t={during[0]:.4g} and t={during[-1]:.4g}"
    return f"{breach} at t={times[point]:.4g} (and broken {span})"


def _weights(found: Pass, name: str) -> Array:
    """How hard each row of a demand presses."""
    trajectory = found.trajectory
    model, duals = trajectory.model, trajectory.duals
    assert duals is not None
    if name in model.boundary.constraint_rows:
        return duals.conditions[model.boundary.first_constraint :][
            model.boundary.constraint_rows[name]
        ]
    masses = trajectory.steps @ duals.densities.coefficients.mean(axis=1) + duals.atoms.sum(
        axis=(0, 1)
    )
    return masses[slices(model.path_constraints)[name]]


def _binding_bounds(found: Pass, declared: int) -> list[str]:
    trajectory, model = found.trajectory, found.trajectory.model
    bounds, names = trajectory.case.controls, []
    slacks = labels_of(
        [each for each in model.statement.named if each.name in model.statement.slacks]
    )
    for index, (label, junctions) in enumerate(
        zip(labels_of(model.controls), junctions_of(found.verdict.estimate), strict=True)
    ):
        for kind, end in ((LOWER, "lower"), (UPPER, "upper")):
            if label not in slacks and any(junction.kind == kind for junction in junctions):
                names.append(f"the {end} bound of {label!r} ({bounds[kind][index]:g})")
    assert trajectory.duals is not None
    pressure = trajectory.duals.variables * magnitudes(trajectory).variables
    for index, label in enumerate(labels_of(model.variables[:declared])):
        if label not in slacks and abs(pressure[index]) > _PRESSED:
            end = "upper" if pressure[index] > 0 else "lower"
            names.append(f"the {end} bound of {label!r} ({trajectory.variables[index]:.6g})")
    return names
