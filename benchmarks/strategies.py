"""Problems with several local optima, and the best cost that is known for each."""

from __future__ import annotations

import csv
from functools import partial
from pathlib import Path

import casadi as ca
import numpy as np

from benchmarks.references import Reference
from transcribe import Problem
from transcribe.problems import classics

# A policy in held steps costs about this share more than the optimum in its basin, at most.
_HELD = 3e-3


def lockdown(
    recovery: float,
    reproduction: float,
    seed: float,
    end: float,
    most: float,
    waning: float,
    is_square: float,
    crowding: float,
    price: float,
) -> Problem:
    """Mitigate or suppress. If it `is_square`, an effort u leaves (1 - u)² of the contacts at a
    linear cost; otherwise 1 - u, at a quadratic one. `crowding` makes a case dearer among many."""
    p = Problem("lockdown")
    S, I = p.state("S", initial=1 - seed), p.state("I", initial=seed)
    u = p.control("u", bounds=(0, most))
    p.horizon(end)
    infections = reproduction * recovery * (1 - u) ** (1 + bool(is_square)) * S * I
    p.dynamics(S=waning * (1 - S - I) - infections, I=infections - recovery * I)
    cases = p.parameter("price", price) * I * (1 + crowding * I)
    p.minimize(p.integral((0.6 * u if is_square else u**2) + cases))
    return p


def lockdowns() -> dict[str, Reference]:
    """Sixty random draws. Each cost is that of a policy in 90 held steps, found by dynamic
    programming on a grid and simulated by Runge-Kutta steps, so the optimum is no higher."""
    with Path(__file__).with_name("lockdowns.csv").open(encoding="utf-8") as file:
        rows = [{name: float(x) for name, x in row.items()} for row in csv.DictReader(file)]
    costs = [row.pop("attained") for row in rows]
    return {
        f"lockdown {number}": Reference(partial(lockdown, **row), cost, _HELD)
        for number, (row, cost) in enumerate(zip(rows, costs, strict=True))
    }


def yeo() -> Problem:
    """On ten equal stages, as in Luus, "Iterative Dynamic Programming"."""
    p = Problem("yeo")
    x = p.state("x", initial=[0, -1, -np.sqrt(5)])
    u = p.control("u", bounds=(-4, 10), changes_at=np.arange(1, 10) / 10)
    p.horizon(1)
    drive = 16 * p.t - 8
    p.dynamics(x=[x[1], drive - x[2] * u, u])
    p.minimize(p.integral(ca.sumsqr(x[:2]) + 5e-4 * (x[1] + drive - x[2] * u**2 / 10) ** 2))
    return p


def bifunctional_catalyst() -> Problem:
    """The blend in each of a reactor's ten sections, for which Luus's book lists 25 optima."""
    p = Problem("bifunctional_catalyst")
    x = p.state("x", initial=np.eye(7)[0])
    blend = p.control("blend", bounds=(0.6, 0.9), changes_at=200 * np.arange(1, 10))
    p.horizon(2000)
    # From which species to which, and the cubic in the blend that gives the rate constant.
    reactions = {
        (0, 1): [0.2918487e-2, -0.8045787e-2, 0.6749947e-2, -0.1416647e-2],
        (1, 2): [9.509977, -35.00994, 42.83329, -17.33333],
        (1, 4): [26.82093, -95.56079, 113.0398, -44.29997],
        (4, 1): [208.7241, -719.8052, 827.7466, -316.6655],
        (4, 3): [1.350005, -6.850027, 12.16671, -6.666689],
        (3, 4): [0.01921995, -0.07945320, 0.1105666, -0.05033333],
        (5, 4): [0.1323596, -0.4696255, 0.5539323, -0.2166664],
        (4, 5): [7.339981, -25.27328, 29.93329, -11.99999],
        (4, 6): [-0.3950534, 1.679353, -1.777829, 0.4974987],
        (6, 4): [-0.2504665e-4, 0.01005854, -0.01986696, 0.009833470],
    }
    rates = ca.SX.zeros(7)
    for (source, target), cubic in reactions.items():
        flow = x[source] * sum(each * blend**power for power, each in enumerate(cubic))
        rates[source] -= flow
        rates[target] += flow
    p.dynamics(x=rates)
    p.maximize(1000 * p.final(x[6]))
    return p


def three_modes() -> Problem:
    """Egerstedt, Wardi and Axelsson's, with a floor on a state, as in the mintOC collection."""
    p = Problem("three_modes")
    x = p.state("x", initial=[0.5, 0.5], bounds=([0.4, None], None))
    is_on = p.control("mode", choices=[0, 1], size=3)
    p.horizon(1)
    modes = [[-1, 0], [1, 2]], [[1, 1], [1, -2]], [[1, -1], [1, 1]]
    p.dynamics(x=sum(is_on[number] * ca.DM(each) @ x for number, each in enumerate(modes)))
    p.subject_to(ca.sum1(is_on) == 1)
    p.minimize(p.integral(ca.sumsqr(x)))
    return p


PUBLISHED = {
    "luus_reactor": Reference(classics.luus_reactor, 0.133094, 2e-5),
    "yeo": Reference(yeo, 0.12011, 1e-4),
    "bifunctional_catalyst": Reference(bifunctional_catalyst, 10.0942, 1e-5),
    # mintOC's relaxed value, by 40 Euler steps.
    "three_modes": Reference(three_modes, 0.9959, 3e-3),
}
