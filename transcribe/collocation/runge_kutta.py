"""The classical fourth-order Runge-Kutta step, as a kernel.

Its inputs are the states, and then the node kernel's other inputs at each of `MOMENTS` of the step.
Its data are the node kernel's and the step's width in progress. It gives the states' increment.
"""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca

from transcribe.arrays import Batch, remembered
from transcribe.collocation.lifted import FirstOrder, first_order_node, lifted_node
from transcribe.modelling.model import Model

MOMENTS = (0.0, 0.5, 1.0)
# For each stage: its place among the moments, and its weight. A stage follows the one before it.
STAGES = ((0, 1 / 6), (1, 1 / 3), (1, 1 / 3), (2, 1 / 6))


def classical_step(rates: Callable[[ca.SX, ca.SX], ca.SX], y: ca.SX, width: ca.SX) -> ca.SX:
    """The next y, for `rates` of y and of the time since the step began."""
    slope, after = 0 * y, y
    for moment, weight in STAGES:
        ahead = MOMENTS[moment] * width
        slope = rates(y + ahead * slope, ahead)
        after = after + weight * width * slope
    return after


@remembered
def step_kernel(model: Model) -> FirstOrder:
    node = lifted_node(model).kernel
    size = model.nx + len(MOMENTS) * (node.input_size - model.nx)
    sizes = size, node.data.numel() + 1, node.parameters.numel()
    return FirstOrder(lambda *given: _step(model, *given)[0], sizes, size, first_shown=model.nx)


@remembered
def stage_points(model: Model) -> Batch:
    """The stages' lifted points, one after the other, from the step kernel's arguments."""
    kernel = step_kernel(model)
    points = _step(model, kernel.inputs, kernel.data, kernel.parameters)[1]
    return Batch([kernel.inputs, kernel.data], kernel.parameters, [points])


@remembered
def node_beside_steps(model: Model) -> FirstOrder:
    """The node kernel where its rates go into no row."""
    return first_order_node(model, first_shown=model.nx)


def _step(model: Model, inputs: ca.MX, data: ca.MX, parameters: ca.MX) -> tuple[ca.MX, ca.MX]:
    node, x, width = lifted_node(model).function, inputs[: model.nx, 0], data[-1]
    others = ca.reshape(inputs[model.nx :, 0], -1, len(MOMENTS))
    rates = increment = ca.MX.zeros(model.nx)
    points = []
    for moment, weight in STAGES:
        here = ca.vertcat(x + MOMENTS[moment] * width * rates, others[:, moment])
        outputs, point = node(here, data[:-1, 0], parameters)
        rates = outputs[: model.nx, 0]
        increment = increment + weight * width * rates
        points.append(point)
    return increment, ca.vcat(points)
