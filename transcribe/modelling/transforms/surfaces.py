"""The surfaces across which a model is not smooth: kinks and triggers.

A kink is fmax(a, b), as which fmin and fabs are taken too. A trigger is a comparison on the states.
Either has a level, which is zero on the surface.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Batch, depends, remembered, rows, stack, used
from transcribe.modelling.components import symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Statement
from transcribe.modelling.switches import COMPARISONS, kinks_in, rebuilt, steps_in

_LOGIC = (*COMPARISONS, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR)
# Two levels are the same function if they agree to rounding at a few random points.
_PROBES, _SAME = 6, 1e-12
_LONGEST_NAME = 60


class Kink(NamedTuple):
    """`value` is the fmax of its branches. One that is not `running` has a single value."""

    node: ca.SX
    value: ca.SX
    level: ca.SX
    is_running: bool


class Trigger(NamedTuple):
    """`nodes` has each comparison with this level, by its hash: 1 if it is true above the surface,
    and -1 if below."""

    name: str
    level: ca.SX
    nodes: dict[int, float]


class Surfaces(NamedTuple):
    """`model` is the original in the form whose nodes these are."""

    model: Model
    kinks: list[Kink]
    triggers: list[Trigger]

    @property
    def levels(self) -> ca.SX:
        return stack(
            [*(each.level for each in self.kinks), *(each.level for each in self.triggers)]
        )

    def rewritten(
        self,
        maximum: Callable[[int, ca.SX, ca.SX], ca.SX],
        sign: Callable[[int, ca.SX], ca.SX | None],
    ) -> Statement:
        """With the `maximum` of each kink's two branches, and the `sign` of each trigger's level
        unless that is None, as these give them. The sign may lie between -1 and 1."""
        kinks = {each.node.element_hash(): number for number, each in enumerate(self.kinks)}
        triggers = {
            key: (number, way)
            for number, each in enumerate(self.triggers)
            for key, way in each.nodes.items()
        }

        def rule(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
            if (key := node.element_hash()) in kinks:
                factor, first, second = branches(node.op(), operands)
                return factor * maximum(kinks[key], first, second)
            if key not in triggers:
                return _blended(node, operands)
            number, way = triggers[key]
            if (side := sign(number, way * _level(operands))) is None:
                return None
            return way * side if node.is_op(ca.OP_SIGN) else (1 + way * side) / 2

        return _with_terms(self.model.statement, lambda terms: rebuilt(terms, rule))


@remembered
def surfaces_of(model: Model) -> Surfaces | None:
    """None if the decisions meet none. Those in an impulse are left as they are."""
    if not (model.has_kinks or model.has_steps or kinks_in(model.boundary.outputs)):
        return None
    # The same kink, written twice, is one node from here on.
    statement = _with_terms(_with_kinks_outside_readings(model), ca.cse)
    terms, signals = stack(_terms(statement)), symbols_of(statement.signals)
    steered, running = stack([model.x, model.u]), stack([model.x, model.u, model.t, signals])
    timeless = stack(
        [*(v.symbol for v in statement.variables), *(r.symbol for r in statement.readings)]
    )
    kinks = []
    for node in kinks_in(terms):
        _, first, second = branches(node.op(), operands_of(node))
        is_running = bool(depends(first - second, running).any())
        if depends(first - second, steered if is_running else timeless).any():
            kinks.append(Kink(node, ca.fmax(first, second), first - second, is_running))
    comparisons = [
        node
        for node in steps_in(terms)
        if node.op() in (*COMPARISONS, ca.OP_SIGN)
        and depends(node, model.x).any()
        and not depends(node, model.u).any()
    ]
    triggers = _grouped(comparisons)
    return Surfaces(Model(statement), kinks, triggers) if kinks or triggers else None


def _terms(statement: Statement) -> list[ca.SX]:
    assert statement.objective is not None
    return [
        statement.objective,
        *statement.rates.values(),
        *(each.residual for each in statement.constraints),
        *(each.expression for each in statement.readings if each.when == "integral"),
    ]


def _with_terms(statement: Statement, change: Callable[[ca.SX], ca.SX]) -> Statement:
    terms = _terms(statement)
    ends = np.cumsum([0, *(each.numel() for each in terms)]).tolist()
    changed = iter(ca.vertsplit(change(stack(terms)), ends))
    return dataclasses.replace(
        statement,
        objective=next(changed),
        rates={name: next(changed) for name in statement.rates},
        constraints=tuple(
            dataclasses.replace(each, residual=next(changed)) for each in statement.constraints
        ),
        readings=[
            dataclasses.replace(each, expression=next(changed)) if each.when == "integral" else each
            for each in statement.readings
        ],
    )


def _with_kinks_outside_readings(model: Model) -> Statement:
    """p.final(fabs(x)) becomes fabs(p.final(x)). Readings that nothing uses count for nothing."""
    statement, in_use = model.statement.bare(), model.scope.readings_behind(model.expressions)
    statement.readings[:] = [
        each if each in in_use else dataclasses.replace(each, expression=0 * each.expression)
        for each in statement.readings
    ]
    running = stack([model.x, model.u, model.t, *(each.symbol for each in statement.signals)])
    for number, reading in enumerate(statement.readings):
        reading = statement.readings[number]
        if reading.when != "integral" and kinks_in(reading.expression):
            inputs = rows(running, np.flatnonzero(used(running, reading.expression)))
            values = statement.read(reading.when, inputs, reading.time, reading.side)
            blank = ca.SX.sym(f"unused#{number}", reading.symbol.numel())
            statement.readings[number] = dataclasses.replace(reading, symbol=blank)
            outside = ca.substitute(reading.expression, inputs, values)
            statement = statement.substituted(reading.symbol, outside)
    return statement


def operands_of(node: ca.SX) -> list[ca.SX]:
    return [node.dep(index) for index in range(node.n_dep())]


def branches(op: int, operands: list[ca.SX]) -> tuple[int, ca.SX, ca.SX]:
    """A sign, and the two whose greater it multiplies."""
    if op == ca.OP_FABS:
        return 1, operands[0], -operands[0]
    way = 1 if op == ca.OP_FMAX else -1
    return way, way * operands[0], way * operands[1]


def _level(operands: list[ca.SX]) -> ca.SX:
    return operands[1] - operands[0] if len(operands) == 2 else operands[0]


def _grouped(comparisons: list[ca.SX]) -> list[Trigger]:
    """I > 0.1 and I <= 0.1 are crossed together."""
    if not comparisons:
        return []
    levels = stack([_level(operands_of(each)) for each in comparisons])
    symbols = stack(ca.symvar(levels))
    probes = np.random.default_rng(0).uniform(0.1, 1, (_PROBES, symbols.numel()))
    values = Batch([symbols], ca.SX(0, 1), [levels])(probes, np.zeros(0))[0].T
    triggers: dict[int, Trigger] = {}
    for number, node in enumerate(comparisons):
        same: Any = (
            (other, way)
            for other in triggers
            for way in (1.0, -1.0)
            if np.allclose(values[number], way * values[other], _SAME, 0)
        )
        first, way = next(same, (number, 1.0))
        trigger = triggers.setdefault(first, Trigger(_spelt(node), levels[number], {}))
        trigger.nodes[node.element_hash()] = way
    return list(triggers.values())


def _spelt(node: ca.SX) -> str:
    if node.is_op(ca.OP_SIGN):
        return f"{node.dep(0)} = 0"[-_LONGEST_NAME:]
    sides = sorted(operands_of(node), key=lambda side: side.is_constant())
    return "{} = {}".format(*sides)[-_LONGEST_NAME:]


def _blended(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
    """Logic as arithmetic, which means the same for 0 and 1 but also takes what lies between."""
    op = node.op()
    if op not in (ca.OP_NOT, ca.OP_AND, ca.OP_OR, ca.OP_IF_ELSE_ZERO):
        return None
    conditions = operands_of(node)[: 1 if op == ca.OP_IF_ELSE_ZERO else 2]
    is_changed = any(
        old.element_hash() != new.element_hash()
        for old, new in zip(conditions, operands, strict=False)
    )
    if not is_changed or not all(map(_is_logical, conditions)):
        return None
    if op == ca.OP_NOT:
        return 1 - operands[0]
    first, second = operands
    if op == ca.OP_IF_ELSE_ZERO:
        return ca.if_else(first, first * second, 0)
    return first * second if op == ca.OP_AND else first + second - first * second


def _is_logical(node: ca.SX) -> bool:
    return node.op() in _LOGIC or (
        node.is_op(ca.OP_MUL) and all(map(_is_logical, operands_of(node)))
    )
