"""A page of NumPy or CasADi for each task of `loops`, with nothing of this package.

Each has a mesh, scales and a guess that were chosen by hand, and gives no verdict.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import brentq, minimize

Array = Any
_WARM = {"warm_start_init_point": "yes", "mu_init": 1e-6, "print_level": 0, "sb": "yes"}
_WARM |= {"warm_start_bound_push": 1e-8, "warm_start_mult_bound_push": 1e-8}


def runge_kutta(rates: Callable[[Array], Array], y: Array, width: float) -> Array:
    first = rates(y)
    second = rates(y + width / 2 * first)
    third = rates(y + width / 2 * second)
    return y + width / 6 * (first + 2 * second + 2 * third + rates(y + width * third))


def _sidthe(y: Array, u: Array, beta: Array, gamma: Array) -> Array:
    new, found = beta * (1 - u) * y[0] * y[1], gamma * y[1]
    growth, threatened = new - (1 + 0.09 / 0.19) * found, 0.002 * y[2] - 0.025 * y[3]
    return np.array([-new, growth, found - 0.092 * y[2], threatened, 50 * y[3]])


def _sidthe_backwards(z: Array, u: Array, beta: Array, gamma: Array) -> Array:
    """`z` has S and I, their costates and those of D and T, and the cost's slope in u."""
    (S, I), gap = z[:2], beta * (z[3] - z[2])
    of_infected = gap * (1 - u) * S + gamma * (z[4] - (1 + 0.09 / 0.19) * z[3])
    new, recovered = beta * (1 - u) * S * I, (1 + 0.09 / 0.19) * gamma * I
    costates = [gap * (1 - u) * I, of_infected, 0.002 * z[5] - 0.092 * z[4], 50 - 0.025 * z[5]]
    return np.array([new, recovered - new, *costates, -gap * S * I])


def sidthe_runs(u: Array, beta: Array, gamma: Array, steps: int) -> tuple[Array, Array, Array]:
    """The costs; and for each fortnight, of so many `steps`, the highest T and the last states."""
    y, peaks, ends = np.multiply.outer([0.99, 0.008, 1.9e-4, 1e-4, 0], 1 + 0 * beta * u[0]), [], []
    for level in u:
        rates = partial(_sidthe, u=level, beta=beta, gamma=gamma)
        path = [y := runge_kutta(rates, y, 14 / steps) for _ in range(steps)]
        peaks.append(np.max([each[3] for each in path], axis=0))
        ends.append(y)
    return y[4] + 14 * np.sum(u**2, axis=0), np.array(peaks), np.array(ends)


def sidthe_plan(beta: Array, gamma: Array) -> float:
    """The least mean cost, with the limit held every two days in the scenarios that broke it."""

    def mean_cost(u: Array) -> tuple[float, Array]:
        (costs, _, ends), slopes = sidthe_runs(u, beta, gamma, 7), 28 * u
        z = np.zeros((7, len(beta)))
        for period in reversed(range(26)):
            z[:2], z[6] = ends[period, :2], 0
            for _ in range(7):
                z = runge_kutta(
                    partial(_sidthe_backwards, u=u[period], beta=beta, gamma=gamma), z, 2
                )
            slopes[period] += z[6].mean()
        return costs.mean(), slopes

    def room(u: Array) -> Array:
        """A column for each of the policies in those of `u`."""
        peaks = sidthe_runs(u[..., None], beta[kept], gamma[kept], 7)[1]
        return np.concatenate(1 - peaks.transpose(0, 2, 1) / 0.002)

    u, kept = np.full(26, 0.45), [int(np.argmax(beta / gamma))]
    limits = {"type": "ineq", "fun": lambda u: room(u[:, None])[:, 0]}
    limits["jac"] = lambda u: (room(u[:, None] + 1e-7 * np.eye(26)) - room(u[:, None])) / 1e-7
    arguments = {"jac": True, "bounds": [(0, 0.75)] * 26, "constraints": limits, "tol": 1e-5}
    while True:
        u = minimize(mean_cost, u, method="SLSQP", **arguments).x
        costs, peaks, _ = sidthe_runs(u, beta, gamma, 7)
        worst = set(peaks.argmax(axis=1)[peaks.max(axis=1) > 0.002 * (1 + 1e-4)].tolist())
        if worst <= set(kept):
            return float(costs.mean())
        kept += worst - set(kept)


def winter_trial(distancing: Array, doses: Array, beta: Array) -> Array:
    """The costs of weekly decisions, by steps of a quarter of a day."""
    y = np.multiply.outer([1.7e6, 2000, 2000, 100, 0], 1 + 0 * beta)
    for u, v in zip(distancing, doses, strict=True):

        def rates(y: Array, u: float = u, v: float = v) -> Array:
            new, cost = beta * (1 - u) * y[0] * y[2] / 2e6, u**2 + y[3] / 5e4 + v / 2e6
            admitted = 0.02 * y[2] / 6 - y[3] / 10
            return np.array([-new - 0.85 * v, new - y[1] / 3, y[1] / 3 - y[2] / 6, admitted, cost])

        for _ in range(28):
            y = runge_kutta(rates, y, 0.25)
    return y[4]


class Shooting:
    """Multiple shooting by one Runge-Kutta step a move, warm-started from its last solution.
    `flows` takes the states, the controls and one parameter, and gives the rates and then the
    running cost."""

    def __init__(
        self, flows: Callable[..., ca.SX], moves: int, width: float, guess: Array, limits: Array
    ) -> None:
        (lower, upper), count = np.reshape(limits, (2, -1)), len(guess)
        states, controls = ca.SX.sym("x", count, moves + 1), ca.SX.sym("u", len(lower), moves)
        parameter, gaps, cost = ca.SX.sym("p"), list[ca.SX](), 0
        for move in range(moves):
            u, start = controls[:, move], ca.vertcat(states[:, move], 0)
            end = runge_kutta(lambda y, u=u: flows(y, u, parameter), start, width)  # type: ignore[misc]
            gaps, cost = [*gaps, end[:-1] - states[:, move + 1]], cost + end[-1]
        problem = {"x": ca.veccat(controls, states[:, 1:]), "f": cost, "g": ca.vcat(gaps)}
        problem["p"] = ca.vertcat(states[:, 0], parameter)
        self._solver = ca.nlpsol("plain", "ipopt", problem, {"print_time": False, "ipopt": _WARM})
        free = np.full(count * moves, np.inf)
        self._given = {"lbg": 0, "ubg": 0, "lbx": ca.DM(np.append(np.tile(lower, moves), -free))}
        self._given["ubx"] = ca.DM(np.append(np.tile(upper, moves), free))
        self._given["x0"] = np.append(np.tile((lower + upper) / 2, moves), np.tile(guess, moves))

    def __call__(self, states: Array, parameter: float) -> tuple[float, float]:
        """The first control, and the cost."""
        found = self._solver(p=np.append(states, parameter), **self._given)
        self._given |= {f"{name}0": found[name] for name in ("x", "lam_x", "lam_g")}
        return float(found["x"][0]), float(found["f"])


def reactor_flows(y: Any, coolant: Any, feed: Any) -> ca.SX:
    """The stirred tank of Henson and Seborg, "Nonlinear process control", to be held at its
    unstable steady state."""
    reaction = 7.2e10 * ca.exp(-8750 / y[1]) * y[0]
    heat = feed - y[1] + 5e4 / 239 * reaction + 5e4 / 23900 * (coolant - y[1])
    cost = 100 * (y[0] - 0.5) ** 2 + 0.01 * (y[1] - 350) ** 2 + 1e-3 * (coolant - 300) ** 2
    return ca.vertcat(1 - y[0] - reaction, heat, cost)


def sir_flows(y: ca.SX, u: ca.SX, beta: ca.SX) -> ca.SX:
    new, cost = beta * y[0] * y[1] / (y[0] + y[1]), y[1] + u[0] ** 2 + 10 * u[1] ** 2
    return ca.vertcat(-new - u[0] * y[0], new - (0.1 + u[1]) * y[1], cost)


def ring_descent(count: int, iterations: int = 200) -> float:
    """The cost after accelerated projected gradient steps, on daily midpoint steps."""
    own, infected = np.linspace(0.25, 0.4, count), np.where(np.arange(count), 0.001, 0.01)

    def force(values: Array) -> Array:
        return own * values + 0.02 * (np.roll(values, 1) + np.roll(values, -1))

    def rates(y: Array, u: Array) -> Array:
        return np.array([-y[0] * (force(y[1]) + u), y[0] * force(y[1]) - 0.1 * y[1]])

    def pulled(y: Array, u: Array, prices: Array) -> Array:
        gap = prices[1] - prices[0]
        return np.array([gap * force(y[1]) - u * prices[0], force(gap * y[0]) - 0.1 * prices[1]])

    controls = before = np.full((60, count), 0.01)
    slopes, length = np.zeros_like(controls), 0.003
    cost, streak = np.inf, 0
    for _ in range(iterations):
        aims = controls - length * slopes + streak / (streak + 3) * (controls - before)
        before, controls, y, path = (
            controls,
            controls.copy(),
            np.array([0.99 - infected, infected]),
            [],
        )
        for aim, u in zip(aims, controls, strict=True):
            left = y[0] * np.exp(-(force(y[1]) + u) / 2)

            def over(price: float, aim: Array = aim, left: Array = left) -> float:
                return left @ np.clip(aim - price * left, 0, 1) - 0.01 * count

            price = brentq(over, 0, np.max(aim / left)) if over(0) > 0 else 0.0
            u[:] = np.clip(aim - price * left, 0, 1)
            path.append((y, middle := y + rates(y, u) / 2, price / length))
            y = y + rates(middle, u)
        last, cost = cost, float(sum(middle[1].sum() for _, middle, _ in path))
        prices, streak = np.zeros_like(y), (streak + 1) * (cost < last)
        for (y, middle, price), u, slope in list(zip(path, controls, slopes, strict=True))[::-1]:
            inner = pulled(middle, u, prices) + np.array([price * u, 1 + 0 * u])
            slope[:] = -middle[0] * prices[0] - y[0] * inner[0] / 2
            prices = prices + inner + pulled(y, u, inner) / 2
    return cost
