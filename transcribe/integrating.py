"""A policy's trajectory to ten digits, or the reason why it has none."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import TINY, Array, lobatto_points
from transcribe.errors import SolveError, listing
from transcribe.evidence.faults import undefined_term
from transcribe.modelling.case import Case
from transcribe.modelling.consistency import check_times
from transcribe.modelling.timeline import Timeline
from transcribe.results.describe import bare_record
from transcribe.results.record import Record
from transcribe.simulation.breaks import policy_jumps
from transcribe.simulation.integrator import IntegrationFailure
from transcribe.simulation.rollout import Policy, auxiliary_errors, may_hide_pulse, roll_out
from transcribe.trajectory.mesh import even_mesh, remesh
from transcribe.trajectory.trajectory import Samples, Trajectory

_FRACTIONS = lobatto_points(6)
_ACCURACY = 1e-11
_INTERPOLATION = 1e-7
ERROR = 1e3 * _ACCURACY
# The first mesh seldom needs refining: over a horizon, and over a short stretch of one. Where a
# pulse may be hidden it limits the steps, so it is never the second.
_INTERVALS, _BRIEF = 200, 8


def sketch(case: Case, policy: Policy) -> Record:
    """A bare record on as few intervals as will do, whose iterations are the integrator's steps."""
    before, trajectory = policy.flow.steps, integrated(case, policy, _BRIEF)
    return bare_record(trajectory, "simulated", ERROR, "LSODA", policy.flow.steps - before)


def integrated(case: Case, policy: Policy, intervals: int = _INTERVALS) -> Trajectory:
    try:
        trajectory = _resolved(
            case, policy, _INTERVALS if may_hide_pulse(case.model, policy) else intervals
        )
    except IntegrationFailure as failure:
        raise SolveError(_explain(case, policy, failure)) from None
    if not np.isfinite(trajectory.cost):
        raise SolveError(f"The objective is {trajectory.cost} under this policy.")
    return trajectory


def _timeline(case: Case, variables: Array) -> Timeline:
    events, times = case.model.events, case.event_times(variables)
    required = np.flatnonzero(events.required)
    check_times([events.names[index] for index in required], times[required], times[required])
    return Timeline(case, times, as_given=True)


def _resolved(case: Case, policy: Policy, intervals: int) -> Trajectory:
    """Integrate on finer meshes until the polynomials kept follow the true curves."""
    timeline = _timeline(case, policy.variables)
    mesh, none = even_mesh(timeline, intervals), np.zeros(0)
    jumps = policy_jumps(case, timeline, policy)
    mesh = remesh(mesh, timeline, np.ones(mesh.intervals), jumps, none)
    for _ in range(8):
        trajectory = roll_out(case, timeline, mesh, policy, _FRACTIONS, _ACCURACY)
        policy, trajectory = match_auxiliaries(policy, trajectory)
        mesh = trajectory.mesh
        parts = np.ones(mesh.intervals)
        for curve in (trajectory.states, trajectory.controls):
            # The highest difference of the coefficients is the size of the highest term.
            top = np.abs(np.diff(curve.coefficients, len(_FRACTIONS) - 1, axis=1))[:, 0] / 5e3
            sizes = np.abs(curve.coefficients).max(axis=(0, 1)) + TINY
            worst = np.max(top / sizes, axis=1, initial=0.0)
            parts = np.maximum(parts, np.minimum(np.ceil((worst / _INTERPOLATION) ** 0.2), 8))
        if parts.max() == 1 or parts.sum() > 20_000 + timeline.segments:
            break
        mesh = remesh(mesh, timeline, parts, jumps, none)
    return trajectory


def match_auxiliaries(policy: Policy, trajectory: Trajectory) -> tuple[Policy, Trajectory]:
    """Where the dynamics use a reading of the trajectory, repeat until the two agree."""
    for _ in range(100):
        errors = auxiliary_errors(trajectory)
        if np.all(np.abs(errors) <= 1e-9 * np.abs(policy.variables)):
            return policy, trajectory
        policy = policy._replace(variables=policy.variables + errors)
        trajectory = roll_out(
            trajectory.case, trajectory.timeline, trajectory.mesh, policy, _FRACTIONS, _ACCURACY
        )
    raise SolveError("The dynamics depend on readings of the trajectory that do not converge.")


def _explain(case: Case, policy: Policy, failure: IntegrationFailure) -> str:
    if failure.slides:
        return (
            f"The simulation failed: from t={failure.time:.4g} it is sliding along the threshold "
            "of a comparison on the states, as each side drives it to the other. Say what happens "
            "on the threshold, as with casadi.tanh."
        )
    timeline = _timeline(case, policy.variables)
    segment = np.searchsorted(timeline.times[1:-1], [failure.time], side="right")
    x, t = failure.state[None, : case.model.nx], np.array([[failure.time]])
    signals = timeline.signals(segment, t[0])
    inputs = policy.inputs(failure.time) if callable(policy.inputs) else policy.inputs
    constants = np.concatenate([policy.variables, case.p])
    u = policy.flow.controls(x, inputs[None], t, signals, constants)
    cause = undefined_term(case.model, Samples(x, u, t, signals), constants)
    if len(case.model.equations) and (np.isnan(u).any() or not cause):
        names = listing(each.name for each in case.model.controls if each.kind == "algebraic")
        cause = (
            f"near t={failure.time:g} the equations for {names} have no root that can be followed, "
            "or a state blows up"
        )
    cause = cause or f"the integrator cannot get past t={failure.time:g}, where a state blows up"
    return f"The simulation failed: {cause}. Check the policy, and the model's domain."
