"""Vaccines for a country, province by province."""

from __future__ import annotations

import casadi as ca
import numpy as np

from transcribe import memory
from transcribe.arrays import Array
from transcribe.modelling.problem import Problem
from transcribe.modelling.values import as_count

_PROVINCES, _PEOPLE, _WEEKS = 107, 60e6, 13
# Nationwide: the doses delivered each week, and the most that can be given in a day.
_DELIVERY, _CAPACITY = 479_700, 500_000
# The share of each province's contacts that are made elsewhere.
_AWAY = 0.05


def italy(n: int = _PROVINCES) -> Problem:
    """The fewest infections from sharing a national stock among `n` provinces, week by week.

    A look-alike of Lemaitre and others, "Optimal control of the spatial allocation of COVID-19
    vaccines: Italy as a case study" (2022). The nine compartments, their rates and the deliveries
    follow that study's repository. The populations, mobility, transmission and initial state are
    ours. With fewer than 107 provinces the country and its deliveries shrink in proportion.

    Parameters
    ----------
    n : int, default 107
        The number of provinces, at least 2.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> f"{tr.solve(tr.problems.epidemics.italy(10), tol=1e-4).cost:.3g}"
    '2.23e+05'
    """
    n = as_count(n, "n", least=2)
    memory.require(n**2 * memory.BYTES_A_SYMBOL, f"The mobility among {n:,} provinces")
    p = Problem("italy")
    people = (np.arange(n) + 2.0) ** -0.75
    people *= _PEOPLE * n / _PROVINCES / people.sum()
    mobility, beta = ca.DM(_mobility(people)), ca.DM(0.5 + 0.15 * _scattered(n, 0.618034))
    seeds = people * (0.0005 + 0.003 * _scattered(n, 0.41421, 0.3))
    immune = people * (0.03 + 0.15 * _scattered(n, 0.3183))

    names = [f"p{index}" for index in range(n)]
    infected = {"E": 1, "P": 0.4, "I": 0.2, "A": 1, "Q": 0.4, "H": 0.2}
    S = p.state("S", initial=people - immune - sum(infected.values()) * seeds, labels=names)
    E, P, I, A, Q, H = (
        p.state(name, initial=share * seeds, labels=names) for name, share in infected.items()
    )
    R, V = p.state("R", initial=immune, labels=names), p.state("V", initial=0, labels=names)
    weeks = 7 * np.arange(_WEEKS)
    v = p.control("v", bounds=(0, people * _CAPACITY / _PEOPLE), labels=names, changes_at=weeks[1:])
    p.horizon(7 * _WEEKS)

    # Doses go to all who show no symptoms. Those with symptoms stay in their own province.
    eligible = S + E + P + A + R
    sources = mobility.T @ (beta * (P + 0.022 * A)) + 0.022 * beta * I
    force = mobility @ (sources / (mobility.T @ (eligible + V) + I))
    dosed = v / eligible
    p.dynamics(
        S=-(force + dosed) * S,
        E=force * S - (1 / 4.6 + dosed) * E,
        P=E / 4.6 - (0.5 + dosed) * P,
        I=0.1 * P - (0.25 + 1 / 14 + 1 / 30) * I,
        A=0.4 * P - (1 / 7 + dosed) * A,
        Q=0.1125 * I - Q / 14,
        H=0.1375 * I - (1 / 14 + 1 / 30) * H,
        R=(I + Q + H) / 14 + A / 7 - dosed * R,
        V=v,
    )
    deliveries = _DELIVERY * n / _PROVINCES * np.arange(1, _WEEKS + 1)
    p.subject_to(ca.sum1(V) <= p.signal("delivered", weeks, deliveries), name="stock")
    p.minimize(p.integral(ca.dot(force, S)))
    return p


def _scattered(n: int, step: float, offset: float = 0.0) -> Array:
    """Numbers spread evenly over [0, 1) in no simple order, the same on every machine."""
    return (step * np.arange(n) + offset) % 1


def _mobility(people: Array) -> Array:
    """A gravity law: row i has the shares of province i's contacts that are made in each."""
    n = len(people)
    places = 55 * np.sqrt(n) * np.column_stack([_scattered(n, 0.7548777), _scattered(n, 0.5698403)])
    pull = people / (20 + np.linalg.norm(places[:, None] - places, axis=2)) ** 2
    np.fill_diagonal(pull, 0)
    return _AWAY * pull / pull.sum(axis=1, keepdims=True) + (1 - _AWAY) * np.eye(n)
