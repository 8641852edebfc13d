"""A model's functions, for many sets of parameters at once."""

from __future__ import annotations

import dataclasses
from functools import cached_property

import casadi as ca
import numpy as np

from transcribe.arrays import remembered, stack
from transcribe.modelling.components import symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.operations import COMPARISONS, is_linear, nodes_of, spelt_out, steps_in
from transcribe.modelling.penalties import tight
from transcribe.modelling.statement import Constraint, Reading
from transcribe.simulation.vectorised import Vectorised

_NOTHING = ca.SX(0, 1)


class System:
    """The `model` is the declared one with a last condition that shows every one of the `readings`,
    and with nothing charged for slacks. Its *constants* are the variables and the parameters, and
    each copy has its own."""

    def __init__(self, declared: Model) -> None:
        statement = declared.statement
        shown = stack([declared.expressions, *(each.symbol for each in statement.outputs)])
        self.readings = declared.scope.readings_behind(shown)
        values = symbols_of(self.readings)
        display = [Constraint.of("the readings", values, equal=True)] * bool(self.readings)
        readings = [
            dataclasses.replace(each, expression=tight(declared, each.expression))
            for each in self.readings
        ]
        if (watched := _curved_limits(declared)).numel():
            # Integrating them makes the steps short wherever they bend, so no peak is passed over.
            readings.append(Reading(ca.SX.sym("watched#", watched.numel()), watched, "integral"))
            display.insert(0, Constraint.of("the curved limits", readings[-1].symbol, equal=True))
        constraints = (*statement.constraints, *display)
        self.model = model = Model(
            dataclasses.replace(statement, readings=readings, constraints=constraints, charge=0.0),
            declared.skipped,
        )
        self.constants, self._lines = stack([model.v, model.p]), ca.SX.sym("lines", model.ns, 2)
        self.size = model.nx + model.nq
        self._flows = self._in_time(stack([model.rates, model.integrands]))

    @cached_property
    def is_plain(self) -> bool:
        """Whether explicit steps can follow it. A rate that jumps needs its crossing located, and a
        delay, an algebraic variable or a reading inside the dynamics needs more than one march."""
        model = self.model
        if model.statement.step is not None:
            return False
        if not model.nx or model.statement.delays or len(model.equations) or model.auxiliaries:
            return False
        if any(self._moves(each) for each in steps_in(model.rates)):
            return False
        return not any(map(self._moves, nodes_of(spelt_out(self._flows), [ca.OP_FLOOR])))

    @cached_property
    def rates(self) -> Vectorised:
        """Of the states and the integrals; and margins that change sign at their kinks."""
        comparisons = nodes_of(spelt_out(self._flows, kinks=True), COMPARISONS)
        margins = stack([x.dep(1) - x.dep(0) for x in comparisons if self._moves(x)])
        return self._running([], [self._flows, margins])

    @cached_property
    def adjoint(self) -> Vectorised:
        """Given prices of the states and the integrals: H's gradient in the states, the controls
        and the constants; and H."""
        prices, model = ca.SX.sym("prices", self.size), self.model
        hamiltonian = ca.dot(prices, self._flows)
        gradient = ca.gradient(hamiltonian, stack([model.x, model.u, self.constants]))
        return self._running([prices], [gradient, hamiltonian])

    @cached_property
    def jumps(self) -> list[Vectorised]:
        return [self._running([], [self._in_time(each)]) for each in self.model.boundary.jumps]

    @cached_property
    def given(self) -> Vectorised:
        """The initial values and the events' times."""
        return Vectorised([self.constants], _NOTHING, self._given)

    @cached_property
    def given_gradient(self) -> Vectorised:
        """Of their sum with some weights, in the constants."""
        weights = [ca.SX.sym("weights", each.numel()) for each in self._given]
        gradient = ca.gradient(ca.dot(stack(weights), stack(self._given)), self.constants)
        return Vectorised([self.constants, *weights], _NOTHING, [gradient])

    @cached_property
    def ends(self) -> Vectorised:
        """The boundary's outputs, from the constants, the integrals and the boundary points."""
        return Vectorised(
            self._at_the_ends, self.model.boundary.data, [self.model.boundary.outputs]
        )

    @cached_property
    def ends_gradient(self) -> Vectorised:
        """Of their sum with some weights, in each of those three."""
        boundary = self.model.boundary
        weights = ca.SX.sym("weights", boundary.outputs.numel())
        total = ca.dot(weights, boundary.outputs)
        gradients = [ca.gradient(total, each) for each in self._at_the_ends]
        return Vectorised([*self._at_the_ends, weights], boundary.data, gradients)

    @property
    def _given(self) -> list[ca.SX]:
        return [self.model.boundary.pinned[0], self.model.events.times]

    @property
    def _at_the_ends(self) -> list[ca.SX]:
        model = self.model
        return [self.constants, model.q, model.boundary.inputs[model.nv + model.nq :, 0]]

    def _running(self, more: list[ca.SX], outputs: list[ca.SX]) -> Vectorised:
        """A function of the states, the controls, the time, the constants and `more`. All copies
        share the signals' lines."""
        inputs = [self.model.x, self.model.u, self.model.t, self.constants, *more]
        return Vectorised(inputs, stack([ca.vec(self._lines)]), outputs)

    def _in_time(self, expression: ca.SX) -> ca.SX:
        signals = self._lines[:, 0] + self._lines[:, 1] * self.model.t
        return ca.substitute(expression, self.model.s, signals) if self.model.ns else expression

    def _moves(self, node: ca.SX) -> bool:
        model = self.model
        moving = {x.element_hash() for x in stack([model.x, model.u, model.t]).elements()}
        moving |= {x.element_hash() for x in symbols_of(model.statement.signals).elements()}
        return bool(np.any([each.element_hash() in moving for each in ca.symvar(node)]))


def _curved_limits(model: Model) -> ca.SX:
    """Those that are not linear in the states. Where they are not defined, they are zero."""
    path = stack([each.residual for each in model.path_constraints])
    path = ca.substitute(path, model.slacks, 0 * model.slacks)
    curved = [x for x in path.elements() if ca.depends_on(x, model.x) and not is_linear(x, model.x)]
    return stack([ca.if_else(ca.fabs(each) < np.inf, each, 0) for each in curved])


system_of = remembered(System)
