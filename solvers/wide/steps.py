"""One fixed step of a model, as a function that CasADi can repeat and differentiate.

It takes y, which has the states, the cost, the squared violations and the integrals. Then come the
controls, the time, the step's width and the signals' lines; and last the variables, the parameters
and a weight for each limit and each state. It gives the next y.
"""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import Array, remembered, stack
from transcribe.collocation.runge_kutta import classical_step
from transcribe.modelling.model import Model

# With this weight on the Jacobian, the implicit step damps the fastest decays completely.
_DAMPING = 1 - 1 / math.sqrt(2)


def excess_of(residuals: Any, is_equal: Array) -> Any:
    return ca.fmax(residuals, ca.DM(np.where(is_equal, -np.inf, 0.0)))


class _Rates:
    """A negative compartment counts as a violation, or a descent would seek out unstable steps."""

    def __init__(self, model: Model) -> None:
        excess = stack([excess_of(model.limits.residual, model.limits.equal), ca.fmin(model.x, 0)])
        weights = ca.SX.sym("weights", excess.numel())
        terms = [model.rates, model.running_cost, ca.sumsqr(weights * excess), model.integrands]
        flows = ca.substitute(stack(terms), model.u, model.tight_controls)
        flows = ca.substitute(flows, model.u, model.rooted_controls)
        self._model, self._constants = model, stack([model.v, model.p, weights])
        inputs = [model.x, model.u, model.t, model.s, self._constants]
        self._flows = ca.Function("flows", inputs, [flows])
        self.y, self.width = ca.SX.sym("y", flows.numel()), ca.SX.sym("width")
        self._lines = ca.SX.sym("lines", model.ns, 2)

    def __call__(self, y: ca.SX, ahead: ca.SX | float) -> ca.SX:
        model, t = self._model, self._model.t + ahead
        signals = self._lines @ ca.vertcat(1, t)
        return self._flows(y[: model.nx, 0], model.u, t, signals, self._constants)

    def step_to(self, after: ca.SX) -> ca.Function:
        inputs = stack([self._model.u, self._model.t, self.width, ca.vec(self._lines)])
        return ca.Function("step", [self.y, inputs, self._constants], [after], {"cse": True})


@remembered
def explicit_step(model: Model) -> ca.Function:
    """The classical Runge-Kutta step."""
    rates = _Rates(model)
    return rates.step_to(classical_step(rates, rates.y, rates.width))


@remembered
def implicit_step(model: Model) -> ca.Function:
    """Rosenbrock's of order two, as in Verwer, Spee, Blom and Hundsdorfer, "A second-order
    Rosenbrock method applied to photochemical dispersion problems"."""
    rates, nx = _Rates(model), model.nx
    y, width, slope = rates.y, rates.width, rates(rates.y, 0.0)
    matrix = ca.SX.eye(nx) - _DAMPING * width * ca.jacobian(slope, y)[:nx, :nx]

    def damped(slope: ca.SX) -> ca.SX:
        return stack([ca.solve(matrix, slope[:nx, 0]), slope[nx:, 0]])

    first = damped(slope)
    second = damped(rates(y + width * first, width) - 2 * first)
    return rates.step_to(y + width * (3 * first + second) / 2)
