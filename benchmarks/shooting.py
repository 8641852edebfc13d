"""The references that come from RK4 multiple shooting, in plain CasADi and without this toolkit."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

# The controls are nearly singular, so the barrier must end far below the digits that are wanted.
_IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0, "max_iter": 500}


class Shot(NamedTuple):
    """`controls` has a row for each step between `times`."""

    cost: float
    times: np.ndarray
    controls: np.ndarray


def shoot(
    rates: Callable[[Any, Any], Any],
    initial: list[float],
    times: np.ndarray,
    guess: list[float],
    constrain: Callable[[ca.Opti, Any], None],
) -> Shot:
    """`rates` gives those of the states and then the running cost, all of order one. Controls are
    constant over a step."""
    x, u, h = ca.SX.sym("x", len(initial)), ca.SX.sym("u", len(guess)), times[1] - times[0]
    slope = total = ca.DM.zeros(len(initial) + 1)
    for share, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
        slope = rates(x + share * h * slope[:-1], u)
        total = total + weight * h / 6 * slope
    step, steps = ca.Function("step", [x, u], [x + total[:-1], total[-1]]), len(times) - 1

    opti = ca.Opti()
    states, controls = opti.variable(len(initial), steps), opti.variable(len(guess), steps)
    ends, costs = step.map(steps)(ca.horzcat(ca.DM(initial), states[:, :-1]), controls)
    opti.subject_to(ca.vec(states - ends) == 0)
    constrain(opti, controls)
    opti.minimize(ca.sum2(costs))
    first = ca.repmat(ca.DM(guess), 1, steps)
    opti.set_initial(controls, first)
    opti.set_initial(states, step.mapaccum(steps)(initial, first)[0])
    opti.solver("ipopt", {"print_time": False, "detect_simple_bounds": True}, _IPOPT)
    found = opti.solve()
    return Shot(float(found.value(opti.f)), times, found.value(controls).T)


def vaccination_treatment(steps: int = 1920) -> Shot:
    """In thousands of people."""

    def rates(x: Any, controls: Any) -> Any:
        N, S, I, u, v = x[0], x[1], x[2], controls[0], controls[1]
        births, infections = 0.05 * N * (1 - N / 2), 0.5 * I * S / N
        cost = 1000 * I + 10 * u + 50 * v
        return ca.vertcat(
            births - 0.02 * I, births - infections - u * S, infections - (0.12 + v) * I, cost
        )

    def constrain(opti: ca.Opti, controls: Any) -> None:
        for row, most in enumerate((0.5, 0.2)):
            opti.subject_to(opti.bounded(0, controls[row, :], most))

    return shoot(rates, [1, 0.9, 0.05], np.linspace(0, 60, steps + 1), [0.2, 0.1], constrain)


def metapopulation(steps: int = 1600) -> Shot:
    """States are shares of each patch, and controls are thousands of doses a day."""
    N, times = np.array([5e5, 3e5, 2e5]), np.linspace(0, 100, steps + 1)
    contacts = ca.DM([[0.22, 0.03, 0.01], [0.03, 0.16, 0.02], [0.01, 0.02, 0.30]])
    mu, alpha, gamma, infected = 4e-5, 0.005, 0.1, np.array([200, 20, 20]) / N

    def rates(x: Any, doses: Any) -> Any:
        S, I = x[:3], x[3:]
        infections = S * (contacts @ I)
        inflow = (mu + alpha) * (1 - S) - alpha * I
        cost = ca.dot(ca.DM(N), I) / 1e3
        return ca.vertcat(
            inflow - infections - 1e3 * doses / N, infections - (mu + gamma) * I, cost
        )

    def constrain(opti: ca.Opti, doses: Any) -> None:
        opti.subject_to(ca.vec(doses) >= 0)
        opti.subject_to(np.where(times[1:] <= 20, 2, 5) >= ca.sum1(doses).T)

    shot = shoot(rates, [*(1 - infected), *infected], times, [0.6] * 3, constrain)
    return shot._replace(cost=1e3 * shot.cost, controls=1e3 * shot.controls)


def first_switch(shot: Shot) -> float:
    """When the metapopulation's third patch stops getting every dose, by the doses that it got."""
    supply = np.where(shot.times[1:] <= 20, 2000, 5000)
    shares = (shot.controls[:, 2] / supply)[shot.times[1:] < 50]
    return float(shares.sum() * shot.times[1])


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(f"vaccination_treatment  {vaccination_treatment().cost:.8g}")
    shot = metapopulation()
    print(f"metapopulation         {shot.cost:.8g}")
    print(f"  patch 3 has all until {first_switch(shot):.2f}")
    print("  mean doses a day, by patch:")
    for day in range(56, 72):
        means = shot.controls[(shot.times[:-1] >= day) & (shot.times[:-1] < day + 1)].mean(axis=0)
        print(f"    day {day}: " + "  ".join(f"{each:5.0f}" for each in means))


if __name__ == "__main__":
    main()
