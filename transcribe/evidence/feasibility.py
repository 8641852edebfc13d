"""How far a trajectory breaks each kind of constraint, relative to what that compares."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array, finite
from transcribe.collocation.magnitudes import condition_sizes, limit_sizes, magnitudes
from transcribe.collocation.reach import largest_states
from transcribe.evidence.conditions import Finding
from transcribe.modelling.components import labels_of
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.simulation.rollout import boundary_terms
from transcribe.trajectory.trajectory import Trajectory, flat


def state_sizes(trajectory: Trajectory) -> Array:
    """What errors in the states are relative to."""
    return np.maximum(largest_states(trajectory), magnitudes(trajectory).states)


def worst_violation(trajectory: Trajectory, fractions: tuple[float, ...], limit: float) -> Finding:
    model, case, sizes = trajectory.model, trajectory.case, magnitudes(trajectory)
    samples = trajectory.sample(fractions)
    if trajectory.duals is None:
        # Only a solve's controls are kept within their bounds.
        is_on = trajectory.timeline.controls_on[trajectory.mesh.segment, None]
        given = trajectory.controls.at_fractions(fractions)
        samples = samples._replace(u=flat(np.where(is_on, given, case.controls.clip(given))))
    limits = hamiltonian(model).flows(*samples, trajectory.constants).limits
    excess = np.where(model.limits.equal, np.abs(limits), limits)
    residuals = boundary_terms(trajectory)[1]
    unmet = np.where(model.boundary.equal, np.abs(residuals), residuals)
    misses = finite(np.abs(trajectory.boundary_states[1:2] - case.final))

    def named(template: str, kind: str) -> list[str]:
        return [template.format(label) for label in labels_of(getattr(model, kind))]

    def outside(values: Array, kind: str) -> tuple[Array, list[str]]:
        lower, upper = case.declared[kind]
        distances = np.maximum(lower - values, values - upper) / getattr(sizes, kind)
        return distances, named("the bounds of {!r}", kind)

    families = [
        (excess / limit_sizes(trajectory, samples, limits), model.limits.names, samples.t),
        (*outside(samples.u, "controls"), samples.t),
        (misses / state_sizes(trajectory), named("the final value of {!r}", "states"), None),
        (*outside(trajectory.variables[None], "variables"), None),
        (unmet[None] / condition_sizes(trajectory), model.boundary.names, None),
    ]
    findings = [Finding(0.0, limit)]
    for values, names, times in families:
        if values.size:
            point, row = np.unravel_index(np.argmax(values), values.shape)
            time = None if times is None else float(times[point, 0])
            findings.append(Finding(float(values[point, row]), limit, time, names[row]))
    return max(findings, key=lambda each: np.nan_to_num(each.value, nan=np.inf))
