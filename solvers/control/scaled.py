"""A window's programme in units that each step chooses afresh."""

from __future__ import annotations

import casadi as ca
import numpy as np

from transcribe.arrays import TINY, stack
from transcribe.modelling.case import Bounds
from transcribe.modelling.windows import is_open
from transcribe.solvers.control.interior import Interior
from transcribe.solvers.control.window import Window

# In the cost's unit, its curvature counts for a change of the unknowns by this share.
_CHANGE = 1e-2


class Scaled:
    """The parameters of its `method` are the window's data, and the units of the unknowns, the rows
    and the cost. `units` gives the last two, from a guess, the data and the first. `error` is
    relative, and takes the method's unknowns and parameters."""

    def __init__(self, window: Window) -> None:
        w, rows, cost, data = window.unknowns.values, window.rows.values, window.cost, window.data
        sizes, z = ca.SX.sym("sizes", w.numel()), ca.SX.sym("z", w.numel())

        def terms(values: ca.SX) -> ca.SX:
            total = ca.fabs(values) + ca.fabs(ca.jacobian(values, w)) @ sizes
            return stack([ca.if_else(ca.logic_and(total > TINY, total < np.inf), total, 1)])

        bend = ca.dot(ca.fabs(ca.diag(ca.hessian(cost, w)[0])), (_CHANGE * sizes) ** 2)
        of_cost = ca.fabs(ca.jacobian(cost, w)) @ sizes + bend
        of_cost = ca.if_else(ca.logic_and(of_cost > TINY, of_cost < np.inf), of_cost, 1)
        self.units = ca.Function("units", [w, data, sizes], [terms(rows), of_cost])

        per_row, per_cost = ca.SX.sym("rows", rows.numel()), ca.SX.sym("cost")
        parameters = stack([data, sizes, per_row, per_cost])
        first_states = sizes[len(window.held) :][: window.drifts.shape[0]]
        errors = ca.vec(ca.fabs(window.drifts) / ca.repmat(first_states, 1, window.drifts.shape[1]))
        of_quadrature = ca.fabs(window.checked_cost - cost) / per_cost
        error = ca.mmax(stack([errors, of_quadrature, window.between / terms(window.near)]))
        f, g, error = ca.substitute([cost / per_cost, rows / per_row, error], [w], [sizes * z])
        self.error = ca.Function("error", [z, parameters], [error])
        sides = (stack([window.unknowns[side], window.rows[side]]) for side in (1, 2))
        fixed = [[_whatever_the_unit(x) for x in each.elements()] for each in sides]
        self.method = Interior(z, parameters, f, g, Bounds(*np.array(fixed)))


def _whatever_the_unit(bound: ca.SX) -> float:
    """Zero, an infinity, or NaN."""
    return float(bound) if bound.is_zero() or is_open(bound) else np.nan
