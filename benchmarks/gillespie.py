"""Exact random runs of an SIR town, event by event. It shares no code with the toolkit."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]
# From the week's number, the infected on each Monday so far, and the control until now.
WeeklyRule = Callable[[int, list[Values], Values], Values]


class Town(NamedTuple):
    """For each run: the integral of u² + I/N, and the most who were infected at once."""

    costs: Values
    peaks: Values


def town(
    rule: WeeklyRule,
    runs: int,
    seed: int,
    people: int = 5000,
    infected: int = 25,
    weeks: int = 28,
    between: Callable[[Values, Values], Values] | None = None,
) -> Town:
    """β = 0.3(1 - u) and γ = 0.1. `between` may change u after each event, from I and u."""
    generator = np.random.default_rng(seed)
    S, I = np.full(runs, float(people - infected)), np.full(runs, float(infected))
    u, costs, peaks, mondays = np.zeros(runs), np.zeros(runs), I.copy(), []
    for week in range(weeks):
        mondays.append(I.copy())
        u = rule(week, mondays, u) + np.zeros(runs)
        live, left = np.arange(runs), np.full(runs, 7.0)
        while len(live):
            if between is not None:
                u[live] = between(I[live], u[live])
            infecting = 0.3 * (1 - u[live]) * S[live] * I[live] / people
            total = infecting + 0.1 * I[live]
            wait = generator.exponential(size=len(live)) / np.maximum(total, 1e-300)
            costs[live] += np.minimum(wait, left) * (u[live] ** 2 + I[live] / people)
            happens = wait < left
            is_case = (generator.random(len(live)) * total < infecting)[happens]
            live, left = live[happens], (left - wait)[happens]
            S[live] -= is_case
            I[live] += 2.0 * is_case - 1
            peaks[live] = np.maximum(peaks[live], I[live])
    return Town(costs, peaks)
