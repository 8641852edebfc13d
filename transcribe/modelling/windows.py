"""Stretches of time to which a constraint, an integral or a control is confined."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from transcribe.arrays import stack
from transcribe.modelling.statement import Constraint, Control, Window


def within(t: ca.SX, window: Window | None) -> ca.SX:
    """One inside the window, and zero outside."""
    if window is None:
        return ca.SX(1)
    first, last = window
    return stack([(1 if is_open(first) else t >= first) * (1 if is_open(last) else t < last)])


def confined(expression: ca.SX, t: ca.SX, window: Window | None) -> ca.SX:
    """Zero outside the window, even if it is not defined there."""
    return expression if window is None else stack([ca.if_else(within(t, window), expression, 0)])


def in_force(t: ca.SX, items: Sequence[Constraint | Control]) -> ca.SX:
    """`within`, for every component of every item."""
    return stack([ca.repmat(within(t, each.during), each.size, 1) for each in items])


def is_open(end: ca.SX) -> bool:
    return bool(end.is_constant() and not end.is_regular())
