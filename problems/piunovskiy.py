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

    From Piunovskiy, Plakhov and Tumanov, "Optimal impulse control of a SIR epidemic". x are the
    susceptible and y the infected, and each new infection costs 1.

    Parameters
    ----------
    x0 : float, default 1
        The susceptible at the start.
    y0 : float, default 12
        The infected at the start.
    beta : float, default 0.05
        The rate of transmission.
    gamma : float, default 0.1
        The rate of recovery.
    k : float, default 0.1
        The fixed cost of an isolation.
    c : float, default 0.05
        The cost of each person who is isolated.
    T : float, optional
        The end of the horizon. By default there is none, as in the paper.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.impulse_isolation()).cost, 4)
    0.676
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
    """The best policy, as `isolation_closed_form` returns it.

    Attributes
    ----------
    policy : {"now", "wait", "never"}
        When to isolate all of the infected.
    value : float
        Its cost.
    time : float or None
        The time of the isolation, or None for "never".

    Examples
    --------
    >>> import transcribe as tr
    >>> tr.problems.isolation_closed_form(x0=1, y0=5)
    Isolation(policy='now', value=0.35, time=0.0)
    """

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
    """The paper's value function, with the exponent in its V3 corrected to β/(γ-β).

    From Piunovskiy, Plakhov and Tumanov, "Optimal impulse control of a SIR epidemic". x are the
    susceptible and y the infected, and each new infection costs 1.

    Parameters
    ----------
    x0 : float, default 1
        The susceptible at the start.
    y0 : float, default 12
        The infected at the start.
    beta : float, default 0.05
        The rate of transmission.
    gamma : float, default 0.1
        The rate of recovery.
    k : float, default 0.1
        The fixed cost of an isolation.
    c : float, default 0.05
        The cost of each person who is isolated.

    Returns
    -------
    Isolation
        The best policy, its cost and its time.

    Examples
    --------
    >>> import transcribe as tr
    >>> best = tr.problems.isolation_closed_form(x0=1, y0=12)
    >>> best.policy, round(best.value, 4), round(best.time, 4)
    ('wait', 0.676, 4.6723)
    """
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
