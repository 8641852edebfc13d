"""The degree of each control on each interval of the next mesh.

A control is as plain as the scheme's order allows, and a straight line where H is linear in it,
since any further freedom lets the optimiser exploit the scheme's error. But a line cannot follow a
curved constraint, which would cost two orders; so where one is active, each point has a value.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from transcribe.arrays import Array, widen
from transcribe.collocation.schemes import Scheme
from transcribe.evidence.estimate import Estimate
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.model import Model
from transcribe.modelling.redundancy import conserved
from transcribe.solvers.refinement.penalties import flat_controls
from transcribe.trajectory.mesh import Mesh

# A constraint with less than this relative slack may well be active on the next mesh.
_NEARLY_ACTIVE = 1e-2


def with_degrees(mesh: Mesh, estimate: Estimate, scheme: Scheme) -> Mesh:
    trajectory, model = estimate.trajectory, estimate.trajectory.model
    plain = np.ones(model.nu, dtype=int)
    if scheme.control_degree > 1:
        plain[~flat_controls(trajectory) & ~model.held] = scheme.control_degree
    is_constrained = widen(_constrained(estimate))[trajectory.mesh.containing(mesh)]
    degrees = np.where(is_constrained & ~model.held, scheme.constrained_degree, plain)
    return _limited(mesh, degrees, scheme)


def with_first_degrees(mesh: Mesh, model: Model, scheme: Scheme) -> Mesh:
    """Before any solve, every mixed constraint may be active."""
    functions = hamiltonian(model)
    if not functions.mixed.any():
        return mesh
    steering = functions.mixed_steering
    is_constrained = np.isin(
        np.arange(model.nu), steering.controls[functions.mixed[steering.limits]]
    )
    return _limited(
        mesh, np.where(is_constrained & ~model.held, scheme.constrained_degree, 1), scheme
    )


def _limited(mesh: Mesh, degrees: Array, scheme: Scheme) -> Mesh:
    # After a jump only the collocated points decide a control; elsewhere its first value is given.
    most = np.where(mesh.jumps[:-1], max(len(scheme.collocated) - 1, 1), scheme.constrained_degree)
    return dataclasses.replace(mesh, degrees=np.minimum(degrees, most[:, None]))


def _constrained(estimate: Estimate) -> Array:
    trajectory, model = estimate.trajectory, estimate.trajectory.model
    functions = hamiltonian(model)
    on_states = (
        model.limits.equal & model.limits.imposed & ~functions.mixed & ~conserved(trajectory.case)
    )
    found = np.full((model.nu, trajectory.mesh.intervals), on_states.any())
    if functions.mixed.any():
        is_near = (estimate.slack.min(axis=1) < _NEARLY_ACTIVE) & functions.mixed
        steering = functions.mixed_steering
        np.logical_or.at(found, steering.controls, is_near.T[steering.limits])
    return found.T
