"""Whether slacks have the values that they stand for, as far as anything depends on it."""

from __future__ import annotations

import dataclasses

import numpy as np

from transcribe.arrays import Array, finite
from transcribe.collocation.schemes import Scheme
from transcribe.evidence.cost_size import cost_size
from transcribe.evidence.feasibility import state_sizes, worst_violation
from transcribe.evidence.verdict import allowed_drift, allowed_violation
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.simulation.rollout import boundary_terms
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.trajectory import Trajectory


def looseness(found: Trajectory, variables: Array, scheme: Scheme, tol: float) -> float:
    """The relative change in the cost if every slack is made tight; infinite if that moves a state
    or breaks a constraint. `variables` has the tight values of those that are variables.

    It is taken at the scheme's own points, since the estimate covers what happens between them.
    """
    assert found.duals is not None
    points, flows = scheme.points, hamiltonian(found.model).flows
    tight = dataclasses.replace(found, variables=variables)
    (controls,) = hamiltonian(found.model).tight_controls(*found.sample(points), tight.constants)
    curve = Curve.through(found.mesh.edges, points, found.by_interval(controls))
    tight = dataclasses.replace(tight, controls=curve)
    old, new = (flows(*each.sample(points), each.constants) for each in (found, tight))

    def total(values: Array) -> Array:
        return found.steps @ (scheme.weights @ found.by_interval(np.abs(finite(values))))

    rates, integrands = new.rates - old.rates, new.integrands - old.integrands
    change = (new.running - old.running)[:, 0] + integrands @ found.duals.integral_weights
    change += np.sum(found.multipliers(points)[0] * rates, axis=1)
    error = total(change[:, None])[0] + abs(boundary_terms(tight)[0] - boundary_terms(found)[0])
    # A slack that is a little short is a violation, which the verdict has measured already.
    enough = found.by_interval(np.maximum(controls, found.sample(points).u))
    raised = dataclasses.replace(
        found,
        variables=np.maximum(found.variables, variables),
        controls=Curve.through(found.mesh.edges, points, enough),
    )
    before, after = (worst_violation(each, points, 0.0).value for each in (raised, tight))
    is_still = np.all(total(rates) <= allowed_drift(tol) * state_sizes(found))
    is_harmless = is_still and after <= before + allowed_violation(tol)
    return float(error / cost_size(found, error)) if is_harmless else np.inf
