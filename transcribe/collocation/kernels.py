"""The functions of a single node, with their derivatives."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, Symbolic, nonzeros, remembered, stack
from transcribe.modelling.model import Model

# An output is wide if it depends on more inputs than this.
_WIDE = 200


class Derivative(NamedTuple):
    """A function that returns a matrix's non-zeros, and where they sit in it."""

    evaluate: Batch
    rows: Array
    columns: Array


class Kernel:
    """`outputs(inputs; data, parameters)` at one node. The solver moves the `moving` inputs."""

    def __init__(
        self, inputs: Symbolic, data: Symbolic, parameters: Symbolic, outputs: Symbolic, moving: int
    ) -> None:
        self.inputs, self.data, self.parameters, self.outputs = inputs, data, parameters, outputs
        self.input_size, self.output_size, self.moving = inputs.numel(), outputs.numel(), moving
        self._weights = type(inputs).sym("weights", outputs.numel())

    @cached_property
    def values(self) -> Batch:
        return Batch([self.inputs, self.data], self.parameters, [self.outputs])

    @cached_property
    def jacobian(self) -> Derivative:
        values, *where = nonzeros(_jacobian(self.outputs, self._moving))
        return Derivative(Batch([self.inputs, self.data], self.parameters, [values]), *where)

    @cached_property
    def hessian(self) -> Derivative:
        """The upper triangle of the Hessian of the outputs' weighted sum."""
        hessian = ca.hessian(ca.dot(self._weights, self.outputs), self._moving)[0]
        values, *where = nonzeros(ca.triu(hessian))
        return Derivative(self._weighted([values]), *where)

    @cached_property
    def gradient(self) -> Batch:
        """The gradient of the outputs' weighted sum, in all inputs and then the parameters."""
        total = ca.dot(self._weights, self.outputs)
        return self._weighted([ca.gradient(total, ca.vertcat(self.inputs, self.parameters))])

    @cached_property
    def _moving(self) -> Symbolic:
        return self.inputs[: self.moving, 0]

    def _weighted(self, outputs: list[Symbolic]) -> Batch:
        return Batch([self.inputs, self.data, self._weights], self.parameters, outputs)


def _jacobian(outputs: Symbolic, inputs: Symbolic) -> Symbolic:
    """CasADi works forwards or backwards, and one full row with one full column makes both ways
    quadratic. A cost over many scenarios that share a control has that, so wide rows go apart."""
    if inputs.numel() <= _WIDE or not outputs.numel():
        return ca.jacobian(outputs, inputs)
    entries = np.array(ca.jacobian_sparsity(outputs, inputs).row(), dtype=int)
    is_wide = np.bincount(entries, minlength=outputs.numel()) > _WIDE
    groups = [rows for rows in (np.flatnonzero(is_wide), np.flatnonzero(~is_wide)) if len(rows)]
    parts = ca.vcat([ca.jacobian(outputs[rows.tolist()], inputs) for rows in groups])
    return parts[np.argsort(np.concatenate(groups)).tolist(), :]


@remembered
def node_kernel(model: Model) -> Kernel:
    return _node_kernel(model, bool(model.events.free.any()))


@remembered
def sliding_node_kernel(model: Model) -> Kernel:
    """For a mesh whose points move even where no event does."""
    return node_kernel(model) if model.events.free.any() else _node_kernel(model, True)


def _node_kernel(model: Model, time_moves: bool) -> Kernel:
    """(x, u, v, t, duration) -> rates, running cost and integrands per unit of progress; path."""
    duration = ca.SX.sym("duration")
    intercept, slope = ca.SX.sym("intercept", model.ns), ca.SX.sym("slope", model.ns)
    flows = stack([model.rates, model.running_cost, model.integrands])
    outputs = stack([duration * flows, model.path])
    if model.ns:
        outputs = ca.substitute(outputs, model.s, intercept + slope * model.t)
    inputs = stack([model.x, model.u, model.v, model.t, duration])
    moving = inputs.numel() - (0 if time_moves else 2)
    return Kernel(inputs, stack([intercept, slope]), model.p, outputs, moving)


@remembered
def boundary_kernel(model: Model) -> Kernel:
    boundary = model.boundary
    return Kernel(
        boundary.inputs, boundary.data, model.p, boundary.outputs, boundary.inputs.numel()
    )


def _penalty_kernel() -> Kernel:
    value, weight = ca.SX.sym("value"), ca.SX.sym("weight")
    return Kernel(value, weight, ca.SX(0, 1), weight * value**2, 1)


PENALTY = _penalty_kernel()
