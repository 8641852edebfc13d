"""A model's rates as a function of its states alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from transcribe.analysis.dynamics import case_of, change_of, compartments
from transcribe.arrays import Array, Batch, stack
from transcribe.errors import ModelError, unknown_name
from transcribe.modelling.case import as_mapping
from transcribe.modelling.components import labels_of, symbols_of
from transcribe.modelling.labels import matched
from transcribe.modelling.operations import rough_operations
from transcribe.modelling.problem import Problem
from transcribe.modelling.values import is_function, repeated

# Jacobians are dense, and each of Newton's steps takes the cube of this.
_MOST_STATES = 400
# A weighted sum of the rates that is under this share of their sizes is rounding.
_ROUNDING = 1e-11
# Totals are sought at this many more random states than the model has dimensions.
_SPARE_SAMPLES = 10
# This share of a state's size is positive, and changes no smooth term.
_TRACE = 1e-100


class Field:
    """`rates` has the given inputs in their places. In discrete time it is the change in a step."""

    def __init__(
        self, problem: Problem, inputs: Any, parameters: Mapping[str, Any] | None, what: str
    ) -> None:
        self.case = case_of(problem, parameters)
        self.model = model = self.case.model
        self.labels, self.is_discrete = labels_of(model.states), model.statement.step is not None
        if not 0 < model.nx <= _MOST_STATES:
            raise ModelError(f"{what} takes 1 to {_MOST_STATES} states, but got {model.nx:,}.")
        self._what, self._inputs = what, self._read(as_mapping(inputs, "controls"))
        self.rates = self.with_inputs(change_of(model), "The model")
        self.jacobian = ca.jacobian(self.rates, model.x)
        self._batch = Batch([model.x], model.p, [self.rates, ca.vec(self.jacobian.T)])
        self._is_rough = bool(rough_operations(self.rates))
        start = np.abs(np.nan_to_num(self.case.initial))
        self.sizes = np.where(start > 0, start, start.max() or 1.0)

    def __call__(self, states: Array, parameters: Array | None = None) -> tuple[Array, Array]:
        """The rates and their Jacobian, at one row of `states` or at each of several."""
        rates, slopes = self._batch(
            np.atleast_2d(states), self.case.p if parameters is None else parameters
        )
        return rates.reshape(states.shape), slopes.reshape(*states.shape, self.model.nx)

    def from_above(self, slopes_at: Callable[[Array], Array], states: Array) -> Array:
        """A guard such as fmax(I, 0) has its kink just where a compartment is empty. The slope that
        counts is the one as it fills."""
        slopes = slopes_at(states)
        if not self._is_rough:
            return slopes
        above = slopes_at(self.just_above(states))
        return np.where(np.isfinite(slopes), above * (np.abs(above) > _TRACE**0.5), slopes)

    def just_above(self, states: Array) -> Array:
        return states + _TRACE * self.sizes * ((states == 0) & self._is_rough)

    def with_inputs(self, expression: ca.SX, subject: str) -> ca.SX:
        """It must then depend on states and parameters alone."""
        expression = ca.substitute(expression, *self._inputs)
        owners = self.model.scope.owners(expression, subject)
        kinds = {each.name: each.kind for each in self.model.controls}
        for owner in (each for each in owners if each.kind not in ("state", "parameter")):
            kind = kinds.get(owner.name, owner.kind)
            if kind in ("control", "variable", "signal"):
                raise ModelError(
                    f"{subject} uses {owner}, so {self._what} needs a constant for it, as in "
                    f"controls={{{owner.name!r}: 0}}."
                )
            cause = {"time": "p.t", "reading": owner.name}.get(kind, f"p.{kind}")
            raise ModelError(
                f"{subject} uses {cause}, but {self._what} needs rates that depend on the present "
                "states alone."
            )
        return expression

    @cached_property
    def is_compartment(self) -> Array:
        return compartments(self.case, self.rates)

    def behind(self, chosen: Array) -> Array:
        """The states on which the rates of the `chosen` depend, directly or through others."""
        depends_on = np.array(ca.DM.ones(self.jacobian.sparsity()), dtype=bool)
        found = depends_on[chosen].any(axis=0)
        while (more := found | depends_on[found].any(axis=0)).sum() > found.sum():
            found = more
        return found

    def random_states(self, count: int) -> Array:
        """Positive ones, of the usual sizes."""
        return self.sizes * np.random.default_rng(0).uniform(0.1, 1, (count, self.model.nx))

    def conserved(self, among: Array) -> Array:
        """A row of weights for each total of those states that never changes."""
        rates, _ = self(self.random_states(self.model.nx + _SPARE_SAMPLES))
        rates = rates[np.isfinite(rates).all(axis=1)][:, among]
        if len(rates) <= among.sum():
            return np.zeros((0, among.sum()))
        sizes = np.linalg.norm(rates, axis=0)
        sizes[sizes == 0] = 1
        weights = null_space(rates / sizes, _ROUNDING).T
        return np.where(np.abs(weights) > _ROUNDING, weights, 0) / sizes

    def _read(self, inputs: dict[str, Any]) -> tuple[ca.SX, ca.SX]:
        model, statement = self.model, self.model.statement
        controls = [each for each in statement.controls if each.source is None]
        known = {each.name: each for each in (*controls, *statement.variables, *statement.signals)}
        values = []
        for name, value in inputs.items():
            if name not in known:
                raise unknown_name("control, variable or signal", name, known)
            what, size = f"The value for {name!r}", known[name].size
            advice = "It takes a number, or an expression of states and parameters."
            if is_function(value):
                raise ModelError(f"{what} is a function. {advice}")
            value = matched(statement, name, value)
            column = model.scope.column(value, what, {"state", "parameter"}, advice)
            if column.numel() not in (1, size):
                raise ModelError(f"{what} has {column.numel()} components; expected {size}.")
            values.append(repeated(column, size))
        return symbols_of(known[name] for name in inputs), stack(values)
