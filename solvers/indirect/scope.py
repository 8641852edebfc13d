"""What the indirect methods cover."""

from __future__ import annotations

import casadi as ca
import numpy as np

from transcribe.arrays import depends, rows, stack, used
from transcribe.errors import ModelError, listing
from transcribe.modelling.case import Case
from transcribe.modelling.components import labels_of
from transcribe.solvers.settings import check_solvable


def refusal(reason: str) -> ModelError:
    return ModelError(
        f"The indirect methods cannot take this problem: {reason}. They cover box controls with a "
        "regular Hamiltonian and impulses at fixed times; tr.solve covers the rest."
    )


def check_covered(case: Case) -> None:
    model = case.model
    check_solvable(model)

    def named(items: tuple, chosen: np.ndarray) -> str:
        return listing(
            label for label, is_chosen in zip(labels_of(items), chosen, strict=True) if is_chosen
        )

    flows = stack([model.rates, model.running_cost])
    is_curved = [
        depends(ca.densify(ca.jacobian(flows, control)), control).any()
        for control in model.u.elements()
    ]
    is_linear = ~np.array(is_curved, dtype=bool) & (case.controls.lower < case.controls.upper)
    constraints = listing(each.name for each in model.statement.constraints)
    is_pinned = np.concatenate(
        [np.zeros(0, dtype=bool), *(each.final.given for each in model.states)]
    )
    in_flows = used(model.v, flows)
    at_points = np.arange(model.nv + model.nq, model.boundary.inputs.numel()).reshape(
        len(model.boundary.points), -1
    )
    read_controls = rows(model.boundary.inputs, at_points[:, model.nx :].ravel())
    special = listing(u.name for u in model.controls if u.source or u.during or u.levels)
    reasons = [
        (model.statement.step, "it is in the discrete time of p.step"),
        (special, f"{special} is more than a plain control"),
        (model.optional, f"impulse {listing(model.optional)} is optional"),
        (np.isinf(case.p).any(), "the horizon has no end"),
        (model.events.free.any(), "a time is free"),
        (constraints, f"it has the constraint {constraints}"),
        (is_pinned.any(), f"the final value of {named(model.states, is_pinned)} is constrained"),
        (
            np.isnan(case.initial).any(),
            f"the initial value of {named(model.states, np.isnan(case.initial))} is free",
        ),
        (model.held.any(), f"{named(model.controls, model.held)} changes only on given dates"),
        (
            model.nq or model.auxiliaries,
            "an integral or a value is used other than as a term of the objective",
        ),
        (in_flows.any(), f"the variable {named(model.variables, in_flows)} acts between impulses"),
        (
            used(read_controls, model.boundary.outputs).any(),
            "the objective reads a control at one time",
        ),
        (
            is_linear.any(),
            f"the Hamiltonian is linear in {named(model.controls, is_linear)}, so the control is "
            "bang-bang or singular and not a function of the costates",
        ),
    ]
    for applies, reason in reasons:
        if applies:
            raise refusal(reason)
