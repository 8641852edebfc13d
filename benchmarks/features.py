"""Small problems with closed forms, each for one thing that a statement can say."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca

from transcribe import Problem


def _steered(
    name: str, end: Any, state: dict[str, Any], **control: Any
) -> tuple[Problem, Any, Any]:
    p = Problem(name)
    x, u = p.state("x", **state), p.control("u", **control)
    p.horizon(end)
    return p, x, u


def least_fuel() -> Problem:
    """Push, coast and brake, with a cost on |u|."""
    p, _, u = _steered("least_fuel", 3, {"initial": 1, "final": 0}, bounds=(-1, 1))
    p.dynamics(x=p.state("v", initial=0, final=0), v=u)
    p.minimize(p.integral(ca.fabs(u)))
    return p


def rest_on_a_kink() -> Problem:
    """The state follows a parabola to zero at t = √2, and stays."""
    p, x, u = _steered("rest_on_a_kink", 3, {"initial": 1})
    p.dynamics(x=u)
    p.minimize(p.integral(ca.fabs(x) + u**2 / 2))
    return p


def faster_beyond() -> Problem:
    """The control has twice the effect beyond x = 1, and is constant."""
    p, x, u = _steered("faster_beyond", 1, {"initial": 0, "final": 2})
    p.dynamics(x=u * ca.if_else(x > 1, 2, 1))
    p.minimize(p.integral(u**2))
    return p


def limited_ramp() -> Problem:
    """The control climbs at its greatest rate to its bound."""
    p, x, u = _steered("limited_ramp", 4, {"initial": 0}, bounds=(0, 2), initial=0)
    p.dynamics(x=u)
    p.subject_to(p.rate(u) <= 1)
    p.maximize(p.final(x))
    return p


def endless_harvest() -> Problem:
    """A logistic stock is left to grow to 0.45, and is then held there for ever."""
    p, x, u = _steered("endless_harvest", math.inf, {"initial": 0.2}, bounds=(0, 1))
    p.dynamics(x=x * (1 - x) - u * x)
    p.maximize(p.integral(ca.exp(-0.1 * p.t) * u * x))
    return p


def one_pulse() -> Problem:
    """The dwell makes the first push last longer than the goal needs."""
    p, x, u = _steered("one_pulse", 10, {"initial": 0}, choices=[0, 1, 5], dwell=3)
    p.dynamics(x=u)
    p.subject_to(p.final(x) >= 2)
    p.minimize(p.integral((1 + p.t) * u))
    return p


def implicit_regulator() -> Problem:
    """The linear regulator, whose push follows from the control by a cubic equation."""
    p, x, u = _steered("implicit_regulator", 1, {"initial": 1})
    z = p.algebraic("z")
    p.dynamics(x=z)
    p.subject_to(z**3 + z == u)
    p.minimize(p.integral(x**2 + z**2))
    return p


def weekly_regulator() -> Problem:
    """In discrete time. Riccati's recursion gives ratios of Fibonacci numbers, as 3/2 and 8/5."""
    p, x, u = _steered("weekly_regulator", 35, {"initial": 1})
    p.step(every=7, x=x + u)
    p.minimize(p.integral(x**2 + u**2) / 7 + p.final(x**2))
    return p
