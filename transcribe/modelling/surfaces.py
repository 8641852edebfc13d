"""The surfaces across which a model is not smooth: kinks and triggers.

A kink is fmax(a, b), as which fmin and fabs are taken too. A trigger is a comparison on the states.
Either has a level, which is zero on the surface.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Batch, depends, remembered, rows, stack, used
from transcribe.modelling.components import symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.operations import (
    COMPARISONS,
    constant_slope,
    is_logical,
    kinks_in,
    nodes_of,
    operands_of,
    rebuilt,
)
from transcribe.modelling.statement import Statement

# Two levels are the same function if they agree at this many random points.
_PROBES = 6
# That is, to this relative rounding.
_SAME = 1e-12
_LONGEST_NAME = 60
# Each kink doubles the branches, so a sum of more than this many is not split.
_MOST_KINKS = 3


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

        return self.model.statement.with_terms(lambda terms: rebuilt(terms, rule))


@remembered
def surfaces_of(model: Model) -> Surfaces | None:
    """None if the decisions meet none. Those in an impulse are left as they are."""
    if not (model.has_kinks or model.has_steps or kinks_in(model.boundary.outputs)):
        return None
    # The same kink, written twice, is one node from here on.
    statement = _with_kinks_outside_readings(model).with_terms(
        lambda terms: ca.cse(_without_kinks_in_triggers(terms, model.x)),
    )
    terms, signals = stack(statement.terms), symbols_of(statement.signals)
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
        for node in nodes_of(terms, (*COMPARISONS, ca.OP_SIGN))
        if depends(node, model.x).any() and not depends(node, model.u).any()
    ]
    triggers = _grouped(comparisons)
    return Surfaces(Model(statement), kinks, triggers) if kinks or triggers else None


def _with_kinks_outside_readings(model: Model) -> Statement:
    """p.final(fabs(x)) becomes fabs(p.final(x)). Readings that nothing uses count for nothing."""
    statement, in_use = model.statement.bare(), model.declared_readings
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
    if not is_changed or not all(map(is_logical, conditions)):
        return None
    if op == ca.OP_NOT:
        return 1 - operands[0]
    first, second = operands
    if op == ca.OP_IF_ELSE_ZERO:
        return ca.if_else(first, first * second, 0)
    return first * second if op == ca.OP_AND else first + second - first * second


def greatest_of(row: ca.SX) -> list[ca.SX]:
    """Rows of which it is the greatest. Each keeps all its symbols, and so is a constraint of
    the same kind."""
    kinks, value = kinks_in(row), ca.SX.sym("kink")
    for kink in kinks if len(kinks) <= _MOST_KINKS else ():
        outer = _with_symbol(row, kink, value)
        way, *sides = branches(kink.op(), operands_of(kink))
        if way * (constant_slope(outer, value) or 0) > 0:
            both = [ca.substitute(outer, value, way * side) for side in sides]
            if all(_symbols_in(each) == _symbols_in(row) for each in both):
                return [piece for each in both for piece in greatest_of(each)]
    return [row]


def _with_symbol(row: ca.SX, kink: ca.SX, symbol: ca.SX) -> ca.SX:
    return rebuilt(
        row, lambda node, _: symbol if node.element_hash() == kink.element_hash() else None
    )


def _symbols_in(row: ca.SX) -> set[int]:
    return {each.element_hash() for each in ca.symvar(row)}


def _without_kinks_in_triggers(terms: ca.SX, states: ca.SX) -> ca.SX:
    """|x - a| < b becomes two comparisons. A survey could miss the narrow band between them."""

    def split(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        if node.op() not in COMPARISONS or not depends(node, states).any():
            return None
        excess = operands[0] - operands[1]
        for way, join in ((1, ca.logic_and), (-1, ca.logic_or)):
            if len(parts := greatest_of(way * excess)) > 1:
                return functools.reduce(join, (ca.SX.binary(node.op(), way * x, 0) for x in parts))
        return None

    return rebuilt(terms, split)
