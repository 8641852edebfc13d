"""Put a mesh point wherever a solution crosses a kink.

The cost needs none there. But the costates' rates jump, and the time at which they do moves with a
parameter. No mesh can see that, unless the kink is a trigger, whose crossing is an unknown.
"""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from transcribe.arrays import finite, stack
from transcribe.errors import ModelError
from transcribe.modelling.components import symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.operations import kinks_in, nodes_of, operands_of, rebuilt, spelt_out
from transcribe.results import expressions
from transcribe.results.record import Record

# A path crosses a kink if it goes this share of its distance to both sides of it.
_BEYOND = 1e-4
_SAMPLES = np.linspace(0.1, 0.9, 5)


def with_triggers(model: Model, record: Record) -> Model:
    """With each kink that the record crosses as a comparison, and each soft limit that it passes as
    a term of the cost. If there is none, the model itself."""
    statement = model.statement
    if statement.step is not None:
        # Nothing moves within a step, so no kink is crossed there.
        return model
    moving = stack([model.x, symbols_of(statement.variables)])
    integrals = [each for each in model.declared_readings if each.when == "integral"]
    terms = stack([*statement.rates.values(), *(each.expression for each in integrals)])
    for call in nodes_of(terms, [ca.OP_CALL]):
        if ca.depends_on(stack(operands_of(call)), stack([moving, model.u])):
            raise ModelError(
                "A table of the states or controls may have corners, whose effect on a derivative "
                "no mesh can see. Solve again with the parameter changed, and this as guess=."
            )

    def crossed(expression: ca.SX) -> set[int]:
        kinks = [each for each in kinks_in(expression) if ca.depends_on(each, moving)]
        return {each.element_hash() for each in kinks if _is_crossed(each, model, record)}

    slacks = [u for u in statement.controls if crossed(statement.slacks.get(u.name, ca.SX(0)))]
    symbols, values = symbols_of(slacks), stack([statement.slacks[each.name] for each in slacks])
    if not (kinks := crossed(stack([terms, values]))):
        return model

    def located(expression: ca.SX) -> ca.SX:
        return rebuilt(expression, lambda node, parts: _spelt(node, parts, kinks))

    return Model(
        dataclasses.replace(
            statement,
            rates={name: located(each) for name, each in statement.rates.items()},
            readings=[
                dataclasses.replace(
                    x, expression=ca.substitute(located(x.expression), symbols, located(values))
                )
                for x in statement.readings
            ],
            controls=tuple(each for each in statement.controls if each not in slacks),
            constraints=tuple(
                x for x in statement.constraints if not ca.depends_on(x.residual, symbols)
            ),
            slacks={k: x for k, x in statement.slacks.items() if k not in {u.name for u in slacks}},
        )
    )


def _spelt(node: ca.SX, operands: list[ca.SX], kinks: set[int]) -> ca.SX | None:
    if node.element_hash() not in kinks:
        return None
    symbols = [ca.SX.sym("operand") for _ in operands]
    build = ca.SX.binary if len(operands) == 2 else ca.SX.unary
    return ca.substitute(
        spelt_out(build(node.op(), *symbols), kinks=True), stack(symbols), stack(operands)
    )


def _is_crossed(kink: ca.SX, model: Model, record: Record) -> bool:
    first, *second = operands_of(kink)
    times = (record.edges[:-1, None] + np.diff(record.edges)[:, None] * _SAMPLES).ravel()
    for each in record.scenarios or [record]:
        margin = finite(expressions.evaluate(each, model, first - sum(second), times, False)[0])
        if min(margin.max(), -margin.min()) > _BEYOND * np.ptp(margin):
            return True
    return False
