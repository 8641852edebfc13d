"""A weekly rule for a town of 5,000: the time of its random runs, and of tuning it on them."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

import transcribe as tr
from benchmarks import gillespie
from benchmarks.table import Table, parser
from benchmarks.timing import fresh_processes, peak_megabytes, restart_on_one_thread

PEOPLE, BEDS, CHANCE = 5000, 400, 0.95
# The best threshold and level on a grid, and its cost from 10,000 runs.
ON_A_GRID, TO_BEAT = {"on": 0.0125, "level": 0.54}, 51.8
# Two means agree within this many standard errors of their difference.
_AGREED = 4
_EXACT_RUNS = 20_000


def town() -> tuple[tr.Problem, dict[str, Any]]:
    """The problem, and the rule that distancing is at `level` while a share `on` is infected."""
    p = tr.Problem("town")
    S, I = p.state("S", initial=PEOPLE - 25), p.state("I", initial=25)
    u = p.control("u", bounds=(0, 0.7), changes_at=range(7, 196, 7))
    on, level = p.variable("on", bounds=(0, 0.1)), p.variable("level", bounds=(0, 0.7))
    p.horizon(196)
    p.flow("S", "I", p.parameter("beta", 0.3) * (1 - u) * S * I / PEOPLE)
    p.flow("I", None, 0.1 * I)
    p.subject_to(I <= BEDS, name="beds", chance=CHANCE)
    p.minimize(p.integral(u**2 + I / PEOPLE))
    return p, {"u": ca.if_else(on < I / PEOPLE, level, 0)}


def exactly(on: float, level: float, runs: int) -> gillespie.Town:
    return gillespie.town(
        lambda _, seen, u: np.where(seen[-1] / PEOPLE > on, level, 0), runs, seed=1
    )


def _runs(count: int) -> tuple[dict[str, float], float, float, float]:
    problem, rule = town()
    table = tr.sweep(problem, policy=rule, variables=ON_A_GRID, runs=count, seed=0, n_jobs=1)
    return (
        ON_A_GRID,
        table["cost"].mean(),
        table["cost"].sem(),
        table["excess of beds"].gt(0).mean(),
    )


def _tuned(seed: int) -> tuple[dict[str, float], float, float, float]:
    problem, rule = town()
    found = tr.solve(problem, policy=rule, runs=1000, seed=seed)
    values = {name: float(found[name]) for name in ON_A_GRID}
    return values, found.cost, found.error * found.cost, found.breach["beds"]


# Each with its target in seconds.
TASKS: dict[str, tuple[Callable[[], tuple[dict[str, float], float, float, float]], float]] = {
    "runs_10000": (partial(_runs, 10_000), 3),
    "runs_100000": (partial(_runs, 100_000), 30),
} | {f"tuned_{seed}": (partial(_tuned, seed), 60) for seed in range(5)}


def measure(name: str) -> dict[str, Any]:
    task, target = TASKS[name]
    started = time.process_time()
    values, cost, error, breach = task()
    seconds, megabytes = time.process_time() - started, peak_megabytes()
    costs, peaks = exactly(values["on"], values["level"], _EXACT_RUNS)
    apart = abs(cost - costs.mean()) / np.hypot(error, costs.std() / np.sqrt(_EXACT_RUNS))
    broken = float(np.mean(peaks > BEDS))
    is_right = apart < _AGREED and cost <= TO_BEAT and max(breach, broken) <= 1 - CHANCE
    verdict = "MISS: wrong" if not is_right else "MISS: slow" if seconds > target else "ok"
    figures = {"cost": cost, "exact cost": costs.mean(), "breach": breach, "exact breach": broken}
    usage = {"seconds": seconds, "target": target, "MB": megabytes}
    return values | figures | usage | {"verdict": verdict}


def main() -> int:
    command = parser("town", __doc__)
    command.add_argument("tasks", nargs="*", help=f"default: {' '.join(TASKS)}")
    options = command.parse_args()
    if unknown := set(options.tasks) - TASKS.keys():
        command.error(f"no such task: {', '.join(sorted(unknown))}")
    restart_on_one_thread()
    columns = {"task": (12, ""), "on": (6, ".4f"), "level": (6, ".4f"), "cost": (6, ".2f")}
    columns |= {"exact cost": (10, ".2f"), "breach": (6, ".2%"), "exact breach": (12, ".2%")}
    columns |= {"seconds": (7, ".1f"), "target": (6, ""), "MB": (5, ".0f"), "verdict": (0, "")}
    table = Table(columns)
    with fresh_processes() as pool:
        for name in options.tasks or TASKS:
            table.add(task=name, **pool.apply(measure, (name,)))
    return table.finish(options.csv)


if __name__ == "__main__":
    raise SystemExit(main())
