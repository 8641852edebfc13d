"""Sharing out doses, week by week."""

from __future__ import annotations

import casadi as ca
import numpy as np

from transcribe.modelling.problem import Problem

# The United States by decade of age, from Bubar and others' repository, vaccine_prioritization.
_CONTACTS = (
    (5.695, 1.185, 0.936, 1.693, 0.902, 0.549, 0.384, 0.161, 0.145),
    (1.705, 14.283, 1.302, 1.186, 1.566, 0.529, 0.232, 0.138, 0.145),
    (0.808, 1.906, 5.627, 2.82, 2.174, 1.437, 0.359, 0.118, 0.124),
    (1.612, 1.124, 2.382, 4.395, 2.852, 1.584, 0.572, 0.158, 0.106),
    (1.011, 1.723, 1.966, 2.924, 3.716, 1.694, 0.492, 0.188, 0.142),
    (1.331, 1.43, 2.344, 2.587, 2.902, 2.858, 0.809, 0.22, 0.17),
    (2.004, 1.31, 1.571, 2.332, 1.883, 1.769, 1.669, 0.475, 0.198),
    (1.315, 1.496, 0.639, 1.115, 1.342, 0.903, 1.121, 0.966, 0.532),
    (1.184, 1.184, 1.346, 0.575, 1.004, 1.208, 0.813, 1.527, 1.43),
)
_SHARES = (0.12, 0.1279, 0.1393, 0.1349, 0.1219, 0.1272, 0.1163, 0.0728, 0.0397)
_SUSCEPTIBILITY = (0.4, 0.38, 0.79, 0.86, 0.8, 0.82, 0.88, 0.74, 0.74)
_FATALITY_PERCENT = (0.00098, 0.00328, 0.01095, 0.0366, 0.1223, 0.4089, 1.366, 4.566, 15.26)


def bubar(*, R0: float = 1.5) -> Problem:
    """The fewest deaths from a year of daily doses v, shared among nine ages.

    The contacts, ages and fatality are from Bubar and others (2021). The simpler compartments and
    the weekly allocation are ours. S will take a vaccine; X will not, or it failed them.

    Parameters
    ----------
    R0 : float, default 1.5
        The basic reproduction number.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> tr.problems.epidemics.bubar()
    <Problem 'bubar'; states: S, X, E, I; controls: v>
    """
    p = Problem("bubar")
    N, ages = 331e6 * np.array(_SHARES), [f"{10 * decade}s" for decade in range(9)]
    latent, infectious, rollout = 3, 5, 662000
    transmission = np.diag(_SUSCEPTIBILITY) @ np.array(_CONTACTS)
    transmission *= R0 / infectious / np.abs(np.linalg.eigvals(transmission)).max()

    S = p.state("S", initial=0.7 * 0.995 * N, bounds=(0, None), labels=ages)
    X = p.state("X", initial=0.3 * 0.995 * N, labels=ages)
    E, I = (p.state(name, initial=0.0025 * N, labels=ages) for name in "EI")
    v = p.control("v", bounds=(0, rollout), labels=ages, changes_at=7 * np.arange(1, 52))
    p.horizon(7 * 52)
    force = ca.DM(transmission / N) @ I
    p.dynamics(
        S=-force * S - v,
        X=-force * X + 0.1 * v,
        E=force * (S + X) - E / latent,
        I=E / latent - I / infectious,
    )
    p.subject_to(ca.sum1(v) <= rollout, name="rollout")
    p.minimize(p.integral(ca.dot(ca.DM(_FATALITY_PERCENT) / 100, I) / infectious))
    return p


def stockpile() -> Problem:
    """The fewest infections when the doses given, V, cannot exceed those delivered so far.

    That constraint is Lemaitre and others'. Its reduction to one SIR patch is ours.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> f"{tr.solve(tr.problems.epidemics.stockpile()).cost:.4g}"
    '3.295e+06'
    """
    p = Problem("stockpile")
    N, weeks = 6e7, np.arange(13)
    S, I, V = p.state("S", initial=0.9 * N), p.state("I", initial=1e5), p.state("V", initial=0)
    v = p.control("v", bounds=(0, 5e5), changes_at=7 * weeks[1:])
    p.horizon(7 * len(weeks))
    infections = 0.25 * S * I / N
    p.dynamics(S=-infections - v, I=infections - 0.2 * I, V=v)
    p.subject_to(p.signal("delivered", 7 * weeks, 479700 * (weeks + 1)) >= V, name="stock")
    p.minimize(p.integral(infections))
    return p


def delayed_vaccination(*, lag: float = 5, T: float = 100) -> Problem:
    """Vaccinate against an infection that passes on only after a `lag`. The numbers are ours.

    Parameters
    ----------
    lag : float, default 5
        The time from infection until it passes on.
    T : float, default 100
        The end of the horizon.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.epidemics.delayed_vaccination()).cost, 3)
    4.642
    """
    p = Problem("delayed_vaccination")
    S, I = p.state("S", initial=0.99), p.state("I", initial=0.01)
    u = p.control("u", bounds=(0, 0.05))
    p.horizon(T)
    infections = 0.4 * S * p.delayed(I, lag, history=0.01)
    p.dynamics(S=-infections - u * S, I=infections - 0.1 * I)
    p.minimize(p.integral(I + 50 * u**2))
    return p
