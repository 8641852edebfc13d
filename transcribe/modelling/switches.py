"""Steps, kinks and poles hidden in expressions, such as if_else(p.t >= start, ...).

CasADi takes the derivative of a step to be zero, so a solver cannot see one move. A step in time
is therefore taken out of the expression and made an event.
"""

from __future__ import annotations

from collections.abc import Container
from typing import NamedTuple

import casadi as ca

from transcribe.arrays import depends, stack

_COMPARISONS = (ca.OP_LT, ca.OP_LE)
_STEPS = (*_COMPARISONS, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL)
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
    changed: dict[int, ca.SX] = {}

    def current(node: ca.SX) -> ca.SX:
        return changed.get(node.element_hash(), node)

    for node in nodes_of(expression):
        parts = [node.dep(index) for index in range(node.n_dep())]
        if node.op() in _COMPARISONS and not ca.depends_on(node, running):
            difference = parts[0] - parts[1]
            slope = ca.densify(ca.jacobian(difference, t))
            if slope.is_constant() and not slope.is_zero() and not steps_in(difference):
                time = -ca.substitute(difference, t, 0) / slope
                same = [each for each in switches if ca.is_equal(each.time, time, 8)]
                switches += [] if same else [TimeSwitch(ca.SX.sym("phase"), time)]
                phase = (same or switches)[-1].phase
                changed[node.element_hash()] = phase if float(slope) < 0 else 1 - phase
                continue
        if any(part.element_hash() in changed for part in parts) and node.op() != ca.OP_CALL:
            build = ca.SX.binary if len(parts) == 2 else ca.SX.unary
            changed[node.element_hash()] = build(node.op(), *map(current, parts))
    return stack(
        [current(row) for row in expression.elements()]
    ) if switches else expression, switches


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
