"""Iacoviello and Liuzzi, "Fixed/free final time SIR epidemic models with multiple controls".

x are the susceptible and y the infected; u1 vaccinates and u2 treats. Every constant is a
parameter of the same name.
"""

from __future__ import annotations

from importlib import resources
from typing import TYPE_CHECKING

import casadi as ca

from transcribe.modelling.problem import Problem

if TYPE_CHECKING:
    import pandas as pd


def two_control_sir(
    *,
    beta: float = 0.044,
    gamma: float = 0.1,
    b1: float = 0.2,
    b2: float = 0.1,
    c1: float = 1,
    c2: float = 10,
    x0: float = 200,
    y0: float = 50,
    tf: float = 80,
) -> Problem:
    """Problem P1: minimise ∫ y + c1·u1² + c2·u2² over [0, tf].

    From Iacoviello and Liuzzi, "Fixed/free final time SIR epidemic models with multiple controls".
    x are the susceptible and y the infected. Each argument is also a parameter of that name.

    Parameters
    ----------
    beta : float, default 0.044
        The rate of transmission.
    gamma : float, default 0.1
        The rate of recovery.
    b1 : float, default 0.2
        The most vaccination, u1.
    b2 : float, default 0.1
        The most treatment, u2.
    c1 : float, default 1
        The weight of u1².
    c2 : float, default 10
        The weight of u2².
    x0 : float, default 200
        The susceptible at the start.
    y0 : float, default 50
        The infected at the start.
    tf : float, default 80
        The end of the horizon.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.two_control_sir()).cost, 1)
    305.0
    """
    return _fixed_time("two_control_sir", beta, gamma, b1, b2, c1, c2, x0, y0, tf)


def minimum_time_sir(
    *,
    beta: float = 0.044,
    gamma: float = 0.1,
    b1: float = 0.2,
    b2: float = 0.1,
    x0: float = 200,
    y0: float = 50,
    A: float = 0.01,
) -> Problem:
    """Problem P2: minimise the time tf at which the infected are down to A.

    From Iacoviello and Liuzzi, "Fixed/free final time SIR epidemic models with multiple controls".
    x are the susceptible and y the infected. Each argument is also a parameter of that name.

    Parameters
    ----------
    beta : float, default 0.044
        The rate of transmission.
    gamma : float, default 0.1
        The rate of recovery.
    b1 : float, default 0.2
        The most vaccination, u1.
    b2 : float, default 0.1
        The most treatment, u2.
    x0 : float, default 200
        The susceptible at the start.
    y0 : float, default 50
        The infected at the start.
    A : float, default 0.01
        The number of infected to get down to.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.minimum_time_sir()).cost, 2)
    48.71
    """
    p = Problem("minimum_time_sir")
    y, _, _ = _epidemic(p, beta, gamma, b1, b2, x0, y0)
    tf = p.variable("tf", bounds=(0, None))
    p.horizon(tf)
    p.subject_to(p.final(y) <= p.parameter("A", A), name="threshold")
    p.minimize(tf)
    return p


def measles_africa(
    *,
    beta: float = 0.0044,
    gamma: float = 0.05,
    b1: float = 0.2,
    b2: float = 0,
    c1: float = 1,
    c2: float = 10,
    x0: float = 14e6,
    y0: float = 1.4e6,
    tf: float = 25,
) -> Problem:
    """The case study: P1 in years from 1980, with vaccination only and the published fit.

    From Iacoviello and Liuzzi, "Fixed/free final time SIR epidemic models with multiple controls".
    x are the susceptible and y the infected. Each argument is also a parameter of that name.

    Parameters
    ----------
    beta : float, default 0.0044
        The rate of transmission.
    gamma : float, default 0.05
        The rate of recovery.
    b1 : float, default 0.2
        The most vaccination, u1.
    b2 : float, default 0
        The most treatment, u2.
    c1 : float, default 1
        The weight of u1².
    c2 : float, default 10
        The weight of u2².
    x0 : float, default 1.4e+07
        The susceptible at the start.
    y0 : float, default 1.4e+06
        The infected at the start.
    tf : float, default 25
        The end of the horizon.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> f"{tr.solve(tr.problems.measles_africa()).cost:.4g}"
    '2.063e+07'
    """
    return _fixed_time("measles_africa", beta, gamma, b1, b2, c1, c2, x0, y0, tf)


def measles_cases() -> pd.DataFrame:
    """Yearly measles cases in Africa, as column "y" against years since 1980.

    The counts are the World Health Organization's, as printed in the paper's Table II.

    Returns
    -------
    pandas.DataFrame
        A row for each year from 1980 to 2005.

    Examples
    --------
    >>> import transcribe as tr
    >>> tr.problems.measles_cases().shape
    (26, 1)
    """
    import pandas as pd

    with (resources.files(__package__) / "measles_africa.csv").open() as file:
        table = pd.read_csv(file, comment="#")
    years = pd.Index(table["year"] - 1980, name="t")
    return pd.DataFrame({"y": table["cases"].to_numpy()}, index=years)


def _fixed_time(
    name: str,
    beta: float,
    gamma: float,
    b1: float,
    b2: float,
    c1: float,
    c2: float,
    x0: float,
    y0: float,
    tf: float,
) -> Problem:
    p = Problem(name)
    y, u1, u2 = _epidemic(p, beta, gamma, b1, b2, x0, y0)
    p.horizon(p.parameter("tf", tf))
    p.minimize(p.integral(y + p.parameter("c1", c1) * u1**2 + p.parameter("c2", c2) * u2**2))
    return p


def _epidemic(
    p: Problem, beta: float, gamma: float, b1: float, b2: float, x0: float, y0: float
) -> tuple[ca.SX, ca.SX, ca.SX]:
    x = p.state("x", initial=p.parameter("x0", x0))
    y = p.state("y", initial=p.parameter("y0", y0))
    u1 = p.control("u1", bounds=(0, p.parameter("b1", b1)))
    u2 = p.control("u2", bounds=(0, p.parameter("b2", b2)))
    infections = p.parameter("beta", beta) * x * y / (x + y)
    p.dynamics(x=-infections - u1 * x, y=infections - p.parameter("gamma", gamma) * y - u2 * y)
    return y, u1, u2
