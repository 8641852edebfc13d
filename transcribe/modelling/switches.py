"""Steps hidden in expressions, such as if_else(p.t >= start, ...).

CasADi takes the derivative of a step to be zero, so a solver cannot see one move. A step in time
is therefore taken out of the expression and made an event.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import casadi as ca

from transcribe.arrays import stack

_COMPARISONS = (ca.OP_LT, ca.OP_LE)
_STEPS = (*_COMPARISONS, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL)


class TimeSwitch(NamedTuple):
    """`phase` is a symbol that is 0 before `time` and 1 after it."""

    phase: ca.SX
    time: ca.SX


def steps_in(expression: ca.SX) -> list[ca.SX]:
    """The subexpressions whose values jump."""
    return [node for node in _nodes(expression) if node.op() in _STEPS]


def without_time_switches(
    expression: ca.SX, t: ca.SX, running: ca.SX
) -> tuple[ca.SX, list[TimeSwitch]]:
    """Replace each comparison that is linear in `t`, and free of `running`, by a phase."""
    switches: list[TimeSwitch] = []
    changed: dict[int, ca.SX] = {}

    def current(node: ca.SX) -> ca.SX:
        return changed.get(node.element_hash(), node)

    for node in _nodes(expression):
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


def _nodes(expression: ca.SX) -> list[ca.SX]:
    """Every operation, each after those it uses; none if there is no step among them."""
    function = ca.Function("f", [stack(ca.symvar(expression))], [expression])
    # Reading the listing is far quicker than visiting the nodes.
    if not re.search(r"<|sign|floor|ceil", function.str(True)):
        return []
    nodes = function.instructions_sx().elements()
    return [node for node in nodes if not node.is_leaf() and not node.is_output()]
