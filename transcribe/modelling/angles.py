"""Controls that are angles: a whole turn changes nothing."""

from __future__ import annotations

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, remembered, stack, used
from transcribe.modelling.model import Model
from transcribe.modelling.operations import nodes_of


@remembered
def periods(model: Model) -> Array:
    """For each control, the least shift that leaves the running terms as they are, or zero."""
    terms, found = model.running_terms, np.zeros(model.nu)
    if not (waves := nodes_of(terms, (ca.OP_SIN, ca.OP_COS))):
        return found
    arguments = stack([wave.dep(0) for wave in waves])
    for control in np.flatnonzero(used(model.u, arguments)).tolist():
        slopes = ca.jacobian(arguments, model.u[control])
        if slopes.is_constant():
            rates = np.abs(ca.DM(slopes).nonzeros())
            found[control] = 2 * np.pi / rates[rates > 0].min(initial=np.inf)
    if not found.any():
        return found
    # An identity holds at any point, so one random point tells it from a coincidence.
    others = stack([model.x, model.t, model.s, model.v])
    generator = np.random.default_rng(0)
    u = (found + 1.0 * (found == 0)) * generator.random(model.nu) + np.vstack(
        [0 * found, np.diag(found)]
    )
    point = np.tile(generator.uniform(0.5, 1, others.numel()), (len(u), 1))
    (values,) = Batch([model.u, others], model.p, [terms])(u, point, model.declared_parameters)
    return found * np.isclose(values[1:], values[0], rtol=1e-9, atol=0, equal_nan=True).all(axis=1)
