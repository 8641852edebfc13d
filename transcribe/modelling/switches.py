"""Steps, kinks and poles hidden in expressions, such as if_else(p.t >= start, ...).

CasADi takes the derivative of a step to be zero, so a solver cannot see one move. A step in time
is therefore taken out of the expression and made an event.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Container
from typing import NamedTuple

import casadi as ca

from transcribe.arrays import depends, stack

COMPARISONS = (ca.OP_LT, ca.OP_LE)
_STEPS = (*COMPARISONS, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL)
_KINKS = (ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX)
_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)
_PARTIAL = (*_POWERS, ca.OP_DIV, ca.OP_INV, ca.OP_LOG)
_LEAVES = (ca.OP_CONST, ca.OP_PARAMETER, ca.OP_OUTPUT)
_KEEP_ZEROS = (*_POWERS, ca.OP_SQ, ca.OP_SQRT, ca.OP_FABS, ca.OP_NEG, ca.OP_DIV)


class TimeSwitch(NamedTuple):
    """`phase` is a symbol that is 0 before `time` and 1 after it."""

    phase: ca.SX
    time: ca.SX


def steps_in(expression: ca.SX) -> list[ca.SX]:
    """The subexpressions whose values jump."""
    return nodes_of(expression, _STEPS)


def kinks_in(expression: ca.SX) -> list[ca.SX]:
    """The subexpressions whose slopes jump."""
    return nodes_of(expression, _KINKS)


def roughness(expression: ca.SX) -> tuple[bool, bool]:
    """Whether it has steps, and whether kinks. One search serves for both, as it may be long."""
    found = {node.op() for node in nodes_of(expression, (*_STEPS, *_KINKS))}
    return not found.isdisjoint(_STEPS), not found.isdisjoint(_KINKS)


def divisors_in(expression: ca.SX) -> list[ca.SX]:
    """The factors at whose zeros `expression` may be infinite."""
    pending = []
    for node in nodes_of(expression, (*_PARTIAL, ca.OP_TAN)):
        op = node.op()
        if op in (ca.OP_INV, ca.OP_LOG) or (op in _POWERS and _may_be_negative(node.dep(1))):
            pending.append(node.dep(0))
        elif op in (ca.OP_DIV, ca.OP_TAN):
            pending.append(node.dep(1) if op == ca.OP_DIV else ca.cos(node.dep(0)))
    factors, seen = [], {}
    while pending:
        node = pending.pop()
        if node.is_constant() or node.element_hash() in seen:
            continue
        seen[node.element_hash()] = node
        # A square keeps its sign at a zero, so it is what is squared that must be watched.
        if node.op() in _KEEP_ZEROS or node.op() == ca.OP_MUL:
            pending += [node.dep(0), *([node.dep(1)] if node.op() == ca.OP_MUL else [])]
        else:
            factors.append(node)
    return factors


def is_defined_throughout(expression: ca.SX, symbols: ca.SX) -> bool:
    """Whether none of `symbols` is in a divisor, a root, a power or a logarithm."""
    operands = [
        node.dep(int(node.op() == ca.OP_DIV))
        for node in nodes_of(expression, (*_PARTIAL, ca.OP_SQRT))
    ]
    return not depends(stack(operands), symbols).any()


def _may_be_negative(exponent: ca.SX) -> bool:
    return not exponent.is_constant() or float(exponent) < 0


def without_time_switches(
    expression: ca.SX, t: ca.SX, running: ca.SX
) -> tuple[ca.SX, list[TimeSwitch]]:
    """Replace each comparison that is linear in `t`, and free of `running`, by a phase."""
    switches: list[TimeSwitch] = []

    def as_phase(node: ca.SX, _: list[ca.SX]) -> ca.SX | None:
        if node.op() not in COMPARISONS or ca.depends_on(node, running):
            return None
        difference = node.dep(0) - node.dep(1)
        slope = ca.densify(ca.jacobian(difference, t))
        if not slope.is_constant() or slope.is_zero() or steps_in(difference):
            return None
        time = -ca.substitute(difference, t, 0) / slope
        same = next((each for each in switches if ca.is_equal(each.time, time, 8)), None)
        if same is None:
            switches.append(same := TimeSwitch(ca.SX.sym("phase"), time))
        return same.phase if float(slope) < 0 else 1 - same.phase

    return rebuilt(expression, as_phase), switches


def rebuilt(expression: ca.SX, rule: Callable[[ca.SX, list[ca.SX]], ca.SX | None]) -> ca.SX:
    """From the leaves up, `rule` gets each node with its operands as they now are, and may give
    what takes its place."""
    changed: dict[int, ca.SX] = {}

    def current(node: ca.SX) -> ca.SX:
        return changed.get(node.element_hash(), node)

    for node in nodes_of(expression):
        parts = [node.dep(index) for index in range(node.n_dep())]
        operands = list(map(current, parts))
        if (replacement := rule(node, operands)) is not None:
            changed[node.element_hash()] = replacement
        elif any(map(operator.is_not, parts, operands)) and node.op() != ca.OP_CALL:
            build = ca.SX.binary if len(parts) == 2 else ca.SX.unary
            changed[node.element_hash()] = build(node.op(), *operands)
    return stack([current(row) for row in expression.elements()]) if changed else expression


def nodes_of(expression: ca.SX, wanted: Container[int] | None = None) -> list[ca.SX]:
    """The operations of the `wanted` kinds, or of all, each after those that it uses."""
    function = ca.Function("f", [], [expression], {"allow_free": True})
    kinds = map(function.instruction_id, range(function.n_instructions()))
    chosen = [
        index
        for index, kind in enumerate(kinds)
        if (kind not in _LEAVES if wanted is None else kind in wanted)
    ]
    return function.instructions_sx()[chosen].elements() if chosen else []
