"""Medhin and Wang, "Multi-group SIR model: stability and control".

The paper omits the birth rates Λ and the initial state. The defaults here (Λ = d,
S0 = (0.9, 0.85, 0.8), I0 = 0.1) are inferred: they reproduce its nine fixed policies.
"""

from __future__ import annotations

from typing import Any, Literal

import casadi as ca
import numpy as np
from scipy.optimize import fixed_point

from transcribe.arrays import Array
from transcribe.errors import ModelError, unknown_name
from transcribe.hints import Numbers
from transcribe.modelling.labels import aligned
from transcribe.modelling.problem import Problem
from transcribe.modelling.values import as_numbers, as_vector

_BETA = ((1, 0.05, 0.05), (0.05, 1, 0.05), (0.05, 0.05, 1))
_D = (0.1, 0.2, 0.1)
_GAMMA = (0.5, 1, 0.5)


def multigroup_impulse(
    *,
    beta: Numbers = _BETA,
    d: Numbers = _D,
    gamma: Numbers = _GAMMA,
    Lambda: Numbers | None = None,
    S0: Numbers = (0.9, 0.85, 0.8),
    I0: Numbers = 0.1,
    a: float = 1,
    b: float = 2,
    e: float = 1,
    T: float = 20,
    tau: float = 10,
    bounded: bool = True,
    jump: Literal["fraction", "amount"] = "fraction",
) -> Problem:
    """Restrict transport (u, the matrix u_kj row by row) and vaccinate once at tau (c).

    The defaults for Lambda, S0 and I0 are inferred, as the paper omits them.

    From Medhin and Wang, "Multi-group SIR model: stability and control".

    Parameters
    ----------
    beta : array_like, optional
        The matrix of transmission rates, to each row's group from each column's.
    d : array_like, optional
        Each group's death rate.
    gamma : array_like, optional
        Each group's rate of recovery.
    Lambda : array_like, optional
        Each group's birth rate. By default, `d`.
    S0 : array_like, optional
        The susceptible at the start.
    I0 : array_like, default 0.1
        The infected at the start.
    a : float, default 1
        The weight of the squared doses.
    b : float, default 2
        The weight of the squared infected, over time.
    e : float, default 1
        The weight of the squared infected at the end.
    T : float, default 20
        The end of the horizon.
    tau : float, default 10
        The time of the vaccination.
    bounded : bool, default True
        Whether to add 0 <= u <= β and 0 <= c <= 1, which the paper leaves out.
    jump : {"fraction", "amount"}, default "fraction"
        Whether c is the share vaccinated, or as in the paper's section 3.1 the number.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.multigroup_impulse()).cost, 4)
    0.4578
    """
    if jump not in ("fraction", "amount"):
        raise unknown_name("jump", jump, ("fraction", "amount"))
    by_group = {"d": d, "gamma": gamma, "Lambda": Lambda, "S0": S0, "I0": I0}
    beta, (d, gamma, Lambda, S0, I0) = aligned(beta, by_group)
    beta, d, gamma, Lambda = _constants(beta, d, gamma, Lambda)
    n = len(beta)
    groups = range(1, n + 1)
    p = Problem("multigroup_impulse")
    beta, d, gamma = p.parameter("beta", beta), p.parameter("d", d), p.parameter("gamma", gamma)
    Lambda = p.parameter("Lambda", Lambda)
    a, b, e = p.parameter("a", a), p.parameter("b", b), p.parameter("e", e)

    S = p.state("S", initial=p.parameter("S0", as_vector(S0, n, "S0")), labels=groups)
    I = p.state("I", initial=p.parameter("I0", as_vector(I0, n, "I0")), labels=groups)
    pairs = [f"{k},{j}" for k in groups for j in groups]
    u = p.control("u", bounds=(0, ca.vec(beta.T)) if bounded else None, labels=pairs)
    c = p.variable("c", bounds=(0, 1) if bounded else None, labels=groups)

    p.horizon(p.parameter("T", T))
    infections = S * ((beta - ca.reshape(u, n, n).T) @ I)
    p.dynamics(S=Lambda - infections - d * S, I=infections - (d + gamma) * I)
    doses = c * S if jump == "fraction" else c
    p.impulse(
        at=p.parameter("tau", tau),
        jump={"S": S - doses},
        cost=a / 2 * ca.sumsqr(doses),
        name="vaccination",
    )
    p.minimize(p.integral(b / 2 * ca.sumsqr(I) + ca.sumsqr(u) / 2) + e / 2 * p.final(ca.sumsqr(I)))
    return p


def multigroup_r0(
    *,
    beta: Numbers = _BETA,
    d: Numbers = _D,
    gamma: Numbers = _GAMMA,
    Lambda: Numbers | None = None,
) -> float:
    """The basic reproduction number: the spectral radius of β_kj·Λ_k / (d_k·(d_k + γ_k)).

    From Medhin and Wang, "Multi-group SIR model: stability and control".

    Parameters
    ----------
    beta : array_like, optional
        The matrix of transmission rates, to each row's group from each column's.
    d : array_like, optional
        Each group's death rate.
    gamma : array_like, optional
        Each group's rate of recovery.
    Lambda : array_like, optional
        Each group's birth rate. By default, `d`.

    Returns
    -------
    float
        Above 1, the disease persists.

    Examples
    --------
    >>> import transcribe as tr
    >>> tr.problems.multigroup_r0(beta=[[1.2]], d=0.1, gamma=0.5)
    2.0
    """
    beta, d, gamma, Lambda = _constants(beta, d, gamma, Lambda)
    if np.any(d <= 0):
        raise ModelError(f"R0 and the equilibria need positive death rates, but d is {d}.")
    return float(np.abs(np.linalg.eigvals(beta * (Lambda / (d * (d + gamma)))[:, None])).max())


def multigroup_equilibria(
    *,
    beta: Numbers = _BETA,
    d: Numbers = _D,
    gamma: Numbers = _GAMMA,
    Lambda: Numbers | None = None,
) -> dict[str, tuple[Array, Array]]:
    """The equilibria of the groups without any control.

    From Medhin and Wang, "Multi-group SIR model: stability and control".

    Parameters
    ----------
    beta : array_like, optional
        The matrix of transmission rates, to each row's group from each column's.
    d : array_like, optional
        Each group's death rate.
    gamma : array_like, optional
        Each group's rate of recovery.
    Lambda : array_like, optional
        Each group's birth rate. By default, `d`.

    Returns
    -------
    dict
        ``(S, I)`` under "disease-free"; and if R0 > 1, under "endemic", which then attracts.

    Examples
    --------
    >>> import transcribe as tr
    >>> S, I = tr.problems.multigroup_equilibria(beta=[[1.2]], d=0.1, gamma=0.5)["endemic"]
    >>> S.round(6), I.round(6)
    (array([0.5]), array([0.083333]))
    """
    r0 = multigroup_r0(beta=beta, d=d, gamma=gamma, Lambda=Lambda)
    beta, d, gamma, Lambda = _constants(beta, d, gamma, Lambda)
    equilibria = {"disease-free": (Lambda / d, np.zeros(len(d)))}
    if r0 > 1:

        def newton_step(I: Array) -> Array:
            force, most = beta @ I, Lambda / (d + gamma)
            slopes = np.eye(len(d)) - (most * d / (d + force) ** 2)[:, None] * beta
            return I - np.linalg.solve(slopes, I - most * force / (d + force))

        # The equation is monotone and concave, so from above Newton cannot reach the root at zero.
        I = fixed_point(newton_step, Lambda / (d + gamma), xtol=1e-10, method="iteration")
        equilibria["endemic"] = (Lambda / (d + beta @ I), I)
    return equilibria


def _constants(beta: Any, d: Any, gamma: Any, Lambda: Any) -> tuple[Any, Any, Any, Any]:
    beta, (d, gamma, Lambda) = aligned(beta, {"d": d, "gamma": gamma, "Lambda": Lambda})
    beta = np.atleast_2d(as_numbers(beta, "beta"))
    n = len(beta)
    if beta.shape != (n, n):
        raise ModelError(f"beta has shape {beta.shape}; expected a square matrix.")
    births = as_vector(d if Lambda is None else Lambda, n, "d" if Lambda is None else "Lambda")
    return beta, as_vector(d, n, "d"), as_vector(gamma, n, "gamma"), births
