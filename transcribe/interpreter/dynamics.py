"""A statement's own expressions as functions of numbers.

Between two crossings every comparison and floor keeps its value, which is its side. The rates take
the sides as given, so they are smooth, and each side has margins that stay positive while it holds.
"""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, depends, finite, remembered, rows, stack
from transcribe.modelling.algebraic import algebraic_places
from transcribe.modelling.components import placed, symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.operations import (
    COMPARISONS,
    is_linear,
    operations_in,
    rebuilt,
    rough_operations,
    spelt_out,
)
from transcribe.modelling.penalties import tight
from transcribe.modelling.windows import confined
from transcribe.simulation.integrator import Integrator
from transcribe.simulation.newton import Newton

_NO_MEMORY = ca.SX(0, 1)


class Dynamics:
    """A *point* is (y, t, inputs), where y has the states and then the `integrals`. The *constants*
    are the variables, parameters and `readings`. What is *fixed* on a stretch is the signals'
    intercepts and slopes, the constants, the laws' memory, and the sides.

    The `margins` that depend on the states are marked in `is_steered`. If it `is_linear_in_time`,
    all the others are straight lines, as those of windows and weekdays are.

    `law` gives each control from the others' inputs; without it, each is its own input. The
    `controls` are then those in effect. Unless it `locates_kinks`, those are left to the
    integrator.
    """

    def __init__(
        self,
        model: Model,
        law: ca.SX | None = None,
        locates_kinks: bool = True,
        memory: ca.SX = _NO_MEMORY,
    ) -> None:
        statement, t = model.statement, model.t
        self._model, self._memory = model, memory
        self.readings = model.declared_readings
        self.integrals = [each for each in self.readings if each.when == "integral"]
        signals = symbols_of(statement.signals)
        lines = ca.SX.sym("lines", signals.numel(), 2)
        constants = stack([symbols_of(statement.variables), model.p, symbols_of(self.readings)])
        self.running, self.constants = stack([model.x, model.u, signals, t]), constants
        self.controls = controls = in_effect(model, model.u if law is None else law)
        flowing = [
            stack(
                [
                    *(statement.rates[x.name] for x in model.states),
                    *(q.expression for q in self.integrals),
                ]
            ),
            model.declared_equations,
            stack([model.x, model.u, signals, *(delay.of for _, delay in statement.delays)]),
        ]
        flowing = ca.substitute(flowing, [model.u], [controls])
        flowing = ca.substitute(flowing, [signals], [lines[:, 0] + lines[:, 1] * t])
        rough = rough_operations(stack(flowing))
        live = spelt_out(stack(flowing), kinks=locates_kinks) if rough else stack(flowing)
        sides = Sides(live) if rough else Sides(stack([]))
        splits = np.cumsum([0, *(each.numel() for each in flowing)]).tolist()
        rates, equations, values = ca.vertsplit(sides.frozen, splits) if rough else flowing
        if rough:
            # Just past a crossing the old side may be undefined, as sqrt(x) is once x < 0.
            rates = ca.if_else(ca.fabs(rates) < np.inf, rates, flowing[0])

        point = stack([model.x, ca.SX.sym("integrals", rates.numel() - model.nx), t, model.u])
        known = stack([ca.vec(lines), constants, memory])
        fixed, roots = stack([known, sides.symbols]), rates.numel() + 1 + algebraic_places(model)
        self._roots = Newton(equations, point, fixed, roots) if len(roots) else None
        self._live_roots = Newton(flowing[1], point, known, roots) if len(roots) else None
        self.integrator = Integrator(rates, point, fixed, model.nx, self._roots)
        # A pulse in time or in a table could be stepped over.
        timed = ca.substitute(_undiscounted(rates, t), lines[:, 1], 0 * lines[:, 1])
        self.may_hide_pulse = ca.OP_CALL in rough or bool(depends(timed, t).any())
        self._values = Batch([point], fixed, [values])
        self._live = Batch([point], known, [flowing[2], sides.live])
        moving = stack([model.x, model.u])
        sizes = sides.sizes + ca.fabs(ca.jacobian(sides.margins, moving)) @ ca.fabs(moving)
        self.margins = Batch([point], fixed, [sides.margins, sizes])
        self.is_steered = depends(
            sides.margins, stack([model.x, rows(model.u, algebraic_places(model))])
        )
        timed = rows(sides.margins, np.flatnonzero(~self.is_steered))
        self.is_linear_in_time = not depends(timed, model.u).any() and is_linear(timed, t)

    @cached_property
    def one_step(self) -> Batch:
        """In discrete time, from the states, the other inputs, the laws' memory and the constants:
        the values in effect, the next states, what the integrals gain, and the delays' sources."""
        model, statement = self._model, self._model.statement
        assert statement.step is not None
        signals = symbols_of(statement.signals)
        outputs = [
            stack([model.x, model.u, signals]),
            stack([statement.step.after[each.name] for each in model.states]),
            statement.step.every * stack([each.expression for each in self.integrals]),
            stack([delay.of for _, delay in statement.delays]),
        ]
        inputs = [model.x, stack([model.u, signals, model.t]), self._memory]
        return Batch(inputs, self.constants, ca.substitute(outputs, [model.u], [self.controls]))

    def values(self, points: Array, fixed: Array) -> Array:
        """The states, the controls in effect, the signals and the delays' sources. The algebraic
        variables are solved for in `points` too."""
        if self._roots:
            self._roots.solve_rows(points, fixed)
        return self._values(points, fixed)[0]

    def at(self, point: Array, known: Array) -> tuple[Array, Array]:
        """The values at one point whose sides are not known, and those sides."""
        if self._live_roots:
            self._live_roots.solve_rows(point[None], known)
        values, sides = self._live.once(point, known)
        return values, finite(sides)


open_loop = remembered(Dynamics)


def _undiscounted(rates: ca.SX, t: ca.SX) -> ca.SX:
    """Without the exponentials of straight lines in time, which hide no pulse."""

    def plain(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        return ca.SX(1) if node.is_op(ca.OP_EXP) and is_linear(operands[0], t) else None

    is_discounted = ca.OP_EXP in operations_in(rates) and ca.depends_on(rates, t)
    return rebuilt(rates, plain) if is_discounted else rates


def in_effect(model: Model, law: ca.SX) -> ca.SX:
    """A control is zero outside its window, and a slack has the value that it stands for."""
    own = [confined(law[part], model.t, control.during) for control, part in placed(model.controls)]
    return ca.substitute(tight(model, model.u), model.u, stack(own))


class Sides:
    """`frozen` is an expression with `symbols` for its comparisons and floors, whose true values
    are `live`. `sizes` tells how much of each of the `margins` may be rounding."""

    def __init__(self, expression: ca.SX) -> None:
        symbols, live, margins, sizes = [], [], [], []

        def freeze(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
            if node.op() not in (*COMPARISONS, ca.OP_FLOOR):
                return None
            symbols.append(side := ca.SX.sym("side"))
            live.append(node)
            if node.is_op(ca.OP_FLOOR):
                own = [operands[0] - side, side + 1 - operands[0]]
            else:
                own = [(2 * side - 1) * (operands[1] - operands[0])]
            margins.extend(own)
            sizes.extend([sum(map(ca.fabs, operands))] * len(own))
            return side

        self.frozen = rebuilt(expression, freeze)
        self.symbols, self.live, self.margins, self.sizes = map(
            stack, (symbols, live, margins, sizes)
        )
