"""Ledzewicz and Schättler, "On optimal control for a general SIR-model with vaccination and
treatment". The paper has no numbers; the defaults are this project's instance."""

from __future__ import annotations

from typing import Literal

import casadi as ca

from transcribe.errors import unknown_name
from transcribe.modelling.problem import Problem


def vaccination_treatment(
    *,
    growth: Literal["exponential", "logistic", "gompertz"] = "logistic",
    mu: float = 0.05,
    K: float = 2000,
    alpha: float = 1,
    beta: float = 0.5,
    gamma: float = 0.1,
    delta: float = 0.02,
    a: float = 1,
    b: float = 10,
    c: float = 50,
    u_max: float = 0.5,
    v_max: float = 0.2,
    N0: float = 1000,
    S0: float = 900,
    I0: float = 50,
    T: float = 60,
) -> Problem:
    """Minimise ∫ a·I + b·u + c·v, where u vaccinates and v treats.

    From Ledzewicz and Schättler, "On optimal control for a general SIR-model with vaccination and
    treatment". The paper has no numbers; the defaults are ours.

    Parameters
    ----------
    growth : {"exponential", "logistic", "gompertz"}, default "logistic"
        The law by which the population grows.
    mu : float, default 0.05
        Its rate of growth.
    K : float, default 2000
        The size that it grows towards.
    alpha : float, default 1
        The exponent of the generalised logistic law.
    beta : float, default 0.5
        The rate of transmission.
    gamma : float, default 0.1
        The rate of recovery.
    delta : float, default 0.02
        The rate at which the infected die of the disease.
    a : float, default 1
        The weight of the infected.
    b : float, default 10
        The weight of vaccination.
    c : float, default 50
        The weight of treatment.
    u_max : float, default 0.5
        The most vaccination.
    v_max : float, default 0.2
        The most treatment.
    N0 : float, default 1000
        The population at the start.
    S0 : float, default 900
        The susceptible at the start.
    I0 : float, default 50
        The infected at the start.
    T : float, default 60
        The end of the horizon.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.vaccination_treatment()).cost, 1)
    507.8
    """
    p = Problem("vaccination_treatment")
    mu, K, alpha = p.parameter("mu", mu), p.parameter("K", K), p.parameter("alpha", alpha)
    beta, gamma = p.parameter("beta", beta), p.parameter("gamma", gamma)
    delta = p.parameter("delta", delta)
    a, b, c = p.parameter("a", a), p.parameter("b", b), p.parameter("c", c)

    N = p.state("N", initial=p.parameter("N0", N0))
    S = p.state("S", initial=p.parameter("S0", S0))
    I = p.state("I", initial=p.parameter("I0", I0))
    u = p.control("u", bounds=(0, p.parameter("u_max", u_max)))
    v = p.control("v", bounds=(0, p.parameter("v_max", v_max)))

    growths = {
        "exponential": mu * N,
        "logistic": mu * N * (1 - (N / K) ** alpha),
        "gompertz": -mu * N * ca.log(N / K),
    }
    if growth not in growths:
        raise unknown_name("growth", growth, growths)
    F, infections = growths[growth], beta * I * S / N
    p.horizon(p.parameter("T", T))
    p.dynamics(
        N=F - delta * I,
        S=F - infections - u * S,
        I=infections - (gamma + delta) * I - v * I,
    )
    p.minimize(p.integral(a * I + b * u + c * v))
    return p
