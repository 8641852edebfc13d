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

    The population grows at rate mu towards K; `alpha` is the generalised logistic's exponent.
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
