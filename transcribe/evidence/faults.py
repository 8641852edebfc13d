"""Name the equation, and the time, at which a model is NaN or infinite."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array
from transcribe.collocation.kernels import boundary_kernel
from transcribe.collocation.lifted import node_slopes
from transcribe.modelling.components import labels_of, row_names
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.model import Model
from transcribe.trajectory.trajectory import Samples, Trajectory


def undefined_term(model: Model, samples: Samples, constants: Array) -> str | None:
    """The earliest running term that is not a number at `samples`, with the values it uses."""
    values = np.hstack(hamiltonian(model).flows(*samples, constants))
    names = _term_names(model)
    for point, term in np.argwhere(~np.isfinite(values[:, : len(names)]))[:1]:
        value = "NaN" if np.isnan(values[point, term]) else "infinite"
        return f"{names[term]} is {value} at {_situation(model, samples, point, term)}"
    return None


def undefined_anywhere(trajectory: Trajectory) -> str | None:
    """The first value, or else derivative, that is not a number along `trajectory`."""
    model, fractions = trajectory.model, (0.0, 0.5, 1.0)
    samples = trajectory.sample(fractions)
    if found := undefined_term(model, samples, trajectory.constants):
        return found
    (outputs,) = boundary_kernel(model).values.once(
        trajectory.boundary_inputs(), trajectory.timeline.boundary_lines(), trajectory.case.p
    )
    names = ["the objective", *model.boundary.names]
    for term in np.flatnonzero(~np.isfinite(outputs[: len(names)]))[:1]:
        return f"{names[term]} is {outputs[term]}"

    jacobian = node_slopes(model)
    (slopes,) = jacobian.evaluate(*trajectory.node_inputs(fractions), trajectory.case.p)
    inputs = [*labels_of(model.states), *labels_of(model.controls), *labels_of(model.variables)]
    # The first point is left out: nothing is ever asked of a derivative at a fixed initial state.
    for point, entry in np.argwhere(~np.isfinite(slopes[1:]) & (jacobian.columns < len(inputs)))[
        :1
    ]:
        term = jacobian.rows[entry]
        return (
            f"{_term_names(model)[term]} has an infinite derivative in "
            f"{inputs[jacobian.columns[entry]]!r} at {_situation(model, samples, point + 1, term)}"
        )
    return None


def _term_names(model: Model) -> list[str]:
    names = [f"the rate of {label!r}" for label in labels_of(model.states)]
    names += ["the objective's integrand", *["the integrand of a p.integral"] * model.nq]
    return names + [
        f"constraint {name}" for each in model.path_constraints for name in row_names(each)
    ]


def _situation(model: Model, samples: Samples, point: int, term: int) -> str:
    jacobian = node_slopes(model)
    labels = [*labels_of(model.states), *labels_of(model.controls)]
    values = np.concatenate([samples.x[point], samples.u[point]])
    inputs = [column for column in jacobian.columns[jacobian.rows == term] if column < len(labels)]
    where = ", ".join(f"{labels[column]}={values[column]:.4g}" for column in inputs[:6])
    return f"t={samples.t[point, 0]:.6g}" + (f", where {where}" if where else "")
