"""The Hamiltonian H = running cost + weights·integrands + λ·f and its derivatives.

The limits g are adjoined with densities ν, so that λ' = -∂(H + ν·g)/∂x.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, depends, nonzeros, remembered, rows, stack, used
from transcribe.modelling.model import Model

# A limit on states is differentiated this often at most in search of a control.
_HIGHEST_ORDER = 4


class Flows(NamedTuple):
    rates: Any
    running: Any
    integrands: Any
    limits: Any


class Adjoint(NamedTuple):
    """H, and the gradients of H + ν·g in the states and in time."""

    value: Any
    in_states: Any
    in_time: Any


class InControls(NamedTuple):
    """The gradient of H in the controls, the diagonal of the Hessian of H + ν·g, and the
    leverage |λ|ᵀ|∂f/∂u| that the gradient would have if its terms did not cancel."""

    slope: Any
    curvature: Any
    leverage: Any


class Steering(NamedTuple):
    """The non-zeros of how each limit responds to the controls, with their places."""

    evaluate: Batch
    limits: Array
    controls: Array


class Hamiltonian:
    """Every function takes rows of (x, u, t, signals), and those with multipliers then rows of
    (λ, ν). What is shared is (variables, parameters), then the integrals' weights if needed."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._limits = model.limits.residual
        self._point = [model.x, model.u, model.t, model.s]
        self._constants = stack([model.v, model.p])
        self._costate = ca.SX.sym("costate", model.nx)
        self._density = ca.SX.sym("density", self._limits.numel())
        self._weights = ca.SX.sym("weights", model.nq)
        self._running = model.running_cost + ca.dot(self._weights, model.integrands)
        self._value = self._running + ca.dot(self._costate, model.rates)
        self._adjoined = self._value + ca.dot(self._density, self._limits)
        flowing = rows(model.u, np.flatnonzero(~model.held))
        self.mixed = depends(self._limits, flowing) & model.limits.imposed

    @cached_property
    def flows(self) -> Batch:
        model = self._model
        outputs = Flows(model.rates, model.running_cost, model.integrands, self._limits)
        return Batch(self._point, self._constants, outputs)

    @cached_property
    def tight_controls(self) -> Batch:
        return Batch(self._point, self._constants, [self._model.tight_controls])

    @cached_property
    def rooted_controls(self) -> Batch:
        return Batch(self._point, self._constants, [self._model.rooted_controls])

    @cached_property
    def adjoint(self) -> Batch:
        """`in_time` has the slope in t itself, then in each signal."""
        model = self._model
        slopes = self._gradient(self._adjoined, stack([model.x, model.t, model.s]))
        parts = ca.vertsplit(slopes, [0, model.nx, slopes.numel()])
        return self._with_multipliers(Adjoint(self._value, *parts))

    @cached_property
    def in_decisions(self) -> Batch:
        """The gradient of H + ν·g in the variables, then in the controls."""
        decisions = stack([self._model.v, self._model.u])
        return self._with_multipliers([self._gradient(self._adjoined, decisions)])

    @cached_property
    def in_parameters(self) -> Batch:
        return self._with_multipliers([self._gradient(self._adjoined, self._model.p)])

    @cached_property
    def in_controls(self) -> Batch:
        slope = self._gradient(self._value, self._model.u)
        leverage = ca.fabs(self._costate).T @ ca.fabs(self._steered_rates)
        return self._with_multipliers(InControls(slope, _diagonal(self._control_hessian), leverage))

    @cached_property
    def stepped(self) -> Array:
        """The controls inside a step, which no derivative shows."""
        model = self._model
        return used(model.u, stack(model.steps))

    @cached_property
    def may_have_rival_minima(self) -> Array:
        """The controls in which H is more than quadratic, or has a kink that a slack hides."""
        model = self._model
        varies = depends(stack([_diagonal(self._control_hessian)]), model.u)
        if model.tight_controls is not model.u:
            varies |= used(model.u, model.tight_controls - model.u) & ~used(model.u, model.slacks)
        return (varies | self.stepped) & ~model.held

    @cached_property
    def coupled(self) -> Array:
        """The controls that change the slope of H in another."""
        first, second = np.array(self._control_hessian.sparsity().get_triplet(), dtype=int)
        flowing = ~self._model.held
        pairs = (first != second) & flowing[first] & flowing[second]
        return np.isin(np.arange(self._model.nu), first[pairs])

    @cached_property
    def nonlinear(self) -> Array:
        """The controls whose effect on the rates is not in proportion to them."""
        slopes, _, controls = nonzeros(self._steered_rates)
        varying = controls[depends(slopes, self._model.u)]
        return np.isin(np.arange(self._model.nu), varying) | self.stepped

    @cached_property
    def control_hessian(self) -> Batch:
        return self._with_multipliers([self._control_hessian])

    @cached_property
    def stiffness(self) -> Batch:
        """A bound on how strongly the cost curves when a control moves the state by its own
        direction B = ∂f/∂u:  |B|ᵀ|H_xx||B| + 2 |H_ux||f_x||B|, for each control."""
        model = self._model
        push = ca.fabs(self._steered_rates)
        in_states = self._gradient(self._adjoined, model.x)
        bend = ca.fabs(ca.jacobian(in_states, model.x))
        cross = ca.fabs(ca.jacobian(in_states, model.u))
        drift = ca.fabs(ca.jacobian(model.rates, model.x))
        total = ca.sum1(push * (bend @ push)) + 2 * ca.sum1(cross * (drift @ push))
        return self._with_multipliers([total])

    @cached_property
    def limit_terms(self) -> Batch:
        """Each limit's largest Σ|z ∂g/∂z| over one kind of input z: the size of what it weighs."""
        terms = ca.SX(self._limits.numel(), 1)
        for inputs in (self._model.x, self._model.u, self._model.s, self._model.v):
            if inputs.numel():
                terms = ca.fmax(terms, ca.fabs(ca.jacobian(self._limits, inputs)) @ ca.fabs(inputs))
        return Batch(self._point, self._constants, [terms])

    @cached_property
    def mixed_steering(self) -> Steering:
        return self._steering(self._limits)

    @cached_property
    def slack_steering(self) -> Steering:
        """By the controls that move no state, as the slack of a soft limit or of a kink."""
        model = self._model
        return self._steering(self._limits, ~used(model.u, model.rates) & ~model.held)

    @cached_property
    def state_steering(self) -> Steering:
        """For limits on states, the first derivative along the flow that a control appears in."""
        model = self._model
        derivative, found = self._limits, depends(self._limits, model.u)
        for _ in range(min(model.nx, _HIGHEST_ORDER)):
            if found.all():
                break
            along = ca.jtimes(derivative, model.x, model.rates).elements()
            pairs = zip(found, derivative.elements(), along, strict=True)
            derivative = stack([old if done else new for done, old, new in pairs])
            found = depends(derivative, model.u)
        return self._steering(derivative)

    @cached_property
    def _steered_rates(self) -> ca.SX:
        return ca.jacobian(self._model.rates, self._model.u)

    @cached_property
    def _control_hessian(self) -> ca.SX:
        return ca.jacobian(self._gradient(self._adjoined, self._model.u), self._model.u)

    def _steering(self, expression: ca.SX, among: Array | None = None) -> Steering:
        values, limits, controls = nonzeros(ca.jacobian(expression, self._model.u))
        if among is not None:
            kept = np.flatnonzero(among[controls])
            values, limits, controls = rows(values, kept), limits[kept], controls[kept]
        return Steering(Batch(self._point, self._constants, [values]), limits, controls)

    def _with_multipliers(self, outputs: Sequence[ca.SX]) -> Batch:
        inputs = [*self._point, self._costate, self._density]
        return Batch(inputs, stack([self._constants, self._weights]), outputs)

    @staticmethod
    def _gradient(scalar: ca.SX, symbols: ca.SX) -> ca.SX:
        return stack([ca.gradient(scalar, symbols)]) if symbols.numel() else symbols


def _diagonal(matrix: ca.SX) -> ca.SX:
    return ca.diag(matrix) if matrix.numel() else ca.SX(0, 1)


hamiltonian = remembered(Hamiltonian)
