"""Beltritti and others, "An optimal control problem for a metapopulation SIR model with
vaccination". The paper has no numbers; the defaults are this project's instance."""

from __future__ import annotations

from typing import Any, Literal

import casadi as ca
import numpy as np

from transcribe import memory
from transcribe.errors import ModelError
from transcribe.modelling.labels import aligned
from transcribe.modelling.problem import Problem
from transcribe.modelling.values import as_count, as_numbers, as_vector

_CONTACTS = ((0.22, 0.03, 0.01), (0.03, 0.16, 0.02), (0.01, 0.02, 0.30))


def metapopulation(
    *,
    N: Any = (5e5, 3e5, 2e5),
    beta: Any = None,
    mu: float = 4e-5,
    alpha: float = 0.005,
    gamma: float = 0.1,
    I0: Any = (200, 20, 20),
    S0: Any = None,
    T: float = 100,
    M: Any = ((0, 20), (2000, 5000)),
    hold: Literal["step", "linear"] = "step",
    u_max: float | None = None,
    labels: Any = None,
) -> Problem:
    """Share a vaccine supply among patches to minimise ∫ ΣI; the constraint is "supply".

    `beta` is a dense or sparse matrix, by default the instance's contacts B_ij / N_j. S0 defaults
    to N - I0. M is a number, a pair (times, values) or a pandas Series held as `hold` says, or
    a function of the time symbol.
    """
    beta, (N, I0, S0) = aligned(beta, {"N": N, "I0": I0, "S0": S0}, labels)
    N = as_numbers(N, "N").ravel()
    n = len(N)
    if beta is None and n != len(_CONTACTS):
        raise ModelError(f"With {n} patches, give beta as a {n}x{n} matrix.")
    beta = np.atleast_2d(as_numbers(np.array(_CONTACTS) / N if beta is None else beta, "beta"))
    if beta.shape != (n, n):
        raise ModelError(f"beta has shape {beta.shape}, but N has {n} patches.")
    I0 = as_vector(I0, n, "I0")
    S0 = N - I0 if S0 is None else as_vector(S0, n, "S0")
    labels = range(1, n + 1) if labels is None else labels

    p = Problem("metapopulation")
    mu, alpha = p.parameter("mu", mu), p.parameter("alpha", alpha)
    gamma = p.parameter("gamma", gamma)
    S = p.state("S", initial=p.parameter("S0", S0), labels=labels)
    I = p.state("I", initial=p.parameter("I0", I0), labels=labels)
    u = p.control("u", bounds=(0, u_max), labels=labels)
    p.horizon(p.parameter("T", T))
    force = ca.sparsify(ca.DM(beta)) @ I
    p.dynamics(
        S=(mu + alpha) * ca.DM(N) - S * (force + u + mu + alpha) - alpha * I,
        I=S * force - (mu + gamma) * I,
    )
    p.subject_to(ca.dot(u, S) <= _supply(p, M, hold), name="supply")
    p.minimize(p.integral(ca.sum1(I)))
    return p


def ring(n: int = 10) -> Problem:
    """n patches in a ring, in fractions of their populations: the test of speed and size."""
    n = as_count(n, "n", least=3)
    memory.require(3 * n**2 * memory.BYTES_A_NUMBER, f"The contacts among {n:,} patches")
    neighbours = np.roll(np.eye(n), 1, axis=1)
    beta = np.diag(np.linspace(0.25, 0.4, n)) + 0.02 * (neighbours + neighbours.T)
    I0 = np.where(np.arange(n) == 0, 0.01, 0.001)
    return metapopulation(
        N=np.ones(n), beta=beta, mu=0, alpha=0, I0=I0, S0=0.99 - I0, T=60, M=0.01 * n, u_max=1
    )


def _supply(p: Problem, M: Any, hold: Literal["step", "linear"]) -> ca.SX:
    if callable(M):
        return M(p.t)
    if hasattr(M, "to_numpy"):
        return p.signal("M", M.index, M, hold)
    if isinstance(M, tuple | list) and len(M) == 2:
        return p.signal("M", M[0], M[1], hold)
    if as_numbers(M, "M").size != 1:
        raise ModelError("M must be a number, (times, values), a Series or a function of time.")
    return p.parameter("M", M)
