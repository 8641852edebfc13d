"""Piunovskiy, Plakhov and Tumanov, "Optimal impulse control of a SIR epidemic".

x are the susceptible and y the infected. Isolating a of the infected costs k + c·a, and each new
infection costs 1. The defaults are those of the paper's Figure 5.
"""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

from transcribe.errors import ModelError
from transcribe.modelling.problem import Problem
from transcribe.modelling.values import as_positive, is_infinity


def impulse_isolation(
    *,
    x0: float = 1,
    y0: float = 12,
    beta: float = 0.05,
    gamma: float = 0.1,
    k: float = 0.1,
    c: float = 0.05,
    T: float | None = None,
) -> Problem:
    """Decide whether to isolate (the impulse "isolation"), when (tau) and what share of y.

    The paper's horizon is infinite, and so is the parameter T unless it is given.
    """
    for name, value in {"x0": x0, "beta": beta, "gamma": gamma}.items() if T is None else ():
        as_positive(value, name)
    p = Problem("impulse_isolation")
    x = p.state("x", initial=p.parameter("x0", x0))
    y = p.state("y", initial=p.parameter("y0", y0))
    infections = p.parameter("beta", beta) * x * y / (x + y)
    p.dynamics(x=-infections, y=infections - p.parameter("gamma", gamma) * y)
    end = p._open_end("T") if T is None or is_infinity(T) else p.parameter("T", T)
    p.horizon(end)

    isolated = p.variable("share", bounds=(0, 1)) * y
    p.impulse(
        at=p.variable("tau", bounds=(0, end)),
        jump={"y": y - isolated},
        cost=p.parameter("k", k) + p.parameter("c", c) * isolated,
        optional=True,
        name="isolation",
    )
    p.minimize(p.integral(infections))
    return p


class Isolation(NamedTuple):
    """The best policy, its cost, and the time of the isolation (None for "never")."""

    policy: Literal["now", "wait", "never"]
    value: float
    time: float | None


def isolation_closed_form(
    *,
    x0: float = 1,
    y0: float = 12,
    beta: float = 0.05,
    gamma: float = 0.1,
    k: float = 0.1,
    c: float = 0.05,
) -> Isolation:
    """The paper's value function, with the exponent in its V3 corrected to β/(γ-β)."""
    if min(x0, beta, gamma) <= 0 or min(y0, k, c) < 0:
        raise ModelError("x0, beta and gamma must be positive, and y0, k and c not negative.")
    w = y0 / x0
    options = [
        Isolation("never", _infections_left(x0, w, beta, gamma), None),
        Isolation("now", k + c * y0, 0.0),
    ]
    if beta < gamma and 0 < c < (p := beta / (gamma - beta)):
        best_w = (beta + c * beta - c * gamma) / (c * gamma)
        if w > best_w:
            value = k + x0 + (c * best_w - 1) * x0 * ((1 + w) / (1 + best_w)) ** -p
            options.append(Isolation("wait", value, math.log(w / best_w) / (gamma - beta)))
    return min(options, key=lambda option: option.value)


def _infections_left(x: float, w: float, beta: float, gamma: float) -> float:
    if w == 0:
        return 0.0
    return x if beta >= gamma else -x * math.expm1(-beta / (gamma - beta) * math.log1p(w))
