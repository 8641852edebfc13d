"""Beltritti and others, "An optimal control problem for a metapopulation SIR model with
vaccination". The paper has no numbers; the defaults are this project's instance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import casadi as ca
import numpy as np

from transcribe import memory
from transcribe.errors import ModelError
from transcribe.hints import Labels, Numbers, Scalar
from transcribe.modelling.labels import aligned
from transcribe.modelling.problem import Problem
from transcribe.modelling.values import as_count, as_numbers, as_vector

if TYPE_CHECKING:
    import pandas as pd

_CONTACTS = ((0.22, 0.03, 0.01), (0.03, 0.16, 0.02), (0.01, 0.02, 0.30))


def metapopulation(
    *,
    N: Numbers = (5e5, 3e5, 2e5),
    beta: Numbers | None = None,
    mu: float = 4e-5,
    alpha: float = 0.005,
    gamma: float = 0.1,
    I0: Numbers = (200, 20, 20),
    S0: Numbers | None = None,
    T: float = 100,
    M: float | Sequence[Numbers] | pd.Series | Callable[[ca.SX], Scalar] = ((0, 20), (2000, 5000)),
    hold: Literal["step", "linear"] = "step",
    u_max: float | None = None,
    labels: Labels | None = None,
) -> Problem:
    """Share a vaccine supply among patches to minimise ∫ ΣI. The constraint is "supply".

    From Beltritti and others, "An optimal control problem for a metapopulation SIR model with
    vaccination". The paper has no numbers; the defaults are ours.

    Parameters
    ----------
    N : array_like, optional
        Each patch's population. By default there are three.
    beta : array_like or sparse matrix, optional
        The transmission rates. By default the three patches' contacts B_ij / N_j.
    mu : float, default 4e-05
        The rate of birth and of death.
    alpha : float, default 0.005
        The rate at which immunity wanes.
    gamma : float, default 0.1
        The rate of recovery.
    I0 : array_like, optional
        The infected at the start.
    S0 : array_like, optional
        The susceptible at the start. By default N - I0.
    T : float, default 100
        The end of the horizon.
    M : float, (times, values), Series or callable, optional
        The doses a unit of time. A function gets the symbol for time. By default 2000, and 5000
        from t=20.
    hold : {"step", "linear"}, default "step"
        How `M` goes from one of its times to the next.
    u_max : float, optional
        The highest rate of vaccination in a patch. By default there is none.
    labels : iterable, optional
        The patches' names. By default 1, 2 and so on.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> f"{tr.solve(tr.problems.metapopulation()).cost:.4g}"
    '5.801e+06'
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
    """n patches in a ring, in fractions of their populations: the test of speed and size.

    Parameters
    ----------
    n : int, default 10
        The number of patches, at least 3.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.ring(3), tol=1e-4).cost, 2)
    15.97
    """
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
