"""Comparisons with time, such as if_else(p.t >= start, ...).

CasADi takes the derivative of a step to be zero, so a solver cannot see one move. Such a step is
therefore taken out of the expression and made an event.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca

from transcribe.modelling.operations import (
    COMPARISONS,
    constant_slope,
    rebuilt,
    spelt_out,
    steps_in,
)


class TimeSwitch(NamedTuple):
    """`phase` is a symbol that is 0 before `time` and 1 after it."""

    phase: ca.SX
    time: ca.SX


def slope_in_time(node: ca.SX, t: ca.SX, running: ca.SX) -> float | None:
    """Of a comparison that changes once, at a time that nothing `running` affects."""
    if node.op() not in COMPARISONS or ca.depends_on(node, running):
        return None
    difference = node.dep(0) - node.dep(1)
    return None if steps_in(difference) else constant_slope(difference, t)


def without_time_switches(
    expression: ca.SX, t: ca.SX, running: ca.SX
) -> tuple[ca.SX, list[TimeSwitch]]:
    """Replace each such comparison by a phase."""
    switches: list[TimeSwitch] = []

    def as_phase(node: ca.SX, _: list[ca.SX]) -> ca.SX | None:
        if (slope := slope_in_time(node, t, running)) is None:
            return None
        time = -ca.substitute(node.dep(0) - node.dep(1), t, 0) / slope
        same = next((each for each in switches if ca.is_equal(each.time, time, 8)), None)
        if same is None:
            switches.append(same := TimeSwitch(ca.SX.sym("phase"), time))
        return same.phase if slope < 0 else 1 - same.phase

    plain = rebuilt(expression, as_phase)
    # One may hide in another operation, as in copysign(1, t - 9).
    if any(slope_in_time(each, t, running) for each in steps_in(plain) if ca.depends_on(each, t)):
        plain = rebuilt(spelt_out(plain), as_phase)
    return plain, switches
