"""How long half a year of weekly plans takes."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import transcribe as tr
from benchmarks.table import Table, parser
from benchmarks.timing import fresh_processes, peak_megabytes, restart_on_one_thread


def winter(penalty: float | None = None) -> tr.Problem:
    """The model of the notebook "A planning study"."""
    p, people, weeks = tr.Problem("winter"), 2e6, np.arange(7, 182, 7)
    supply = p.signal("supply", [0, 28, 56, 84, 112], [0, 1500, 4000, 6500, 9000])
    S = p.state("S", initial=0.85 * people, bounds=(0, None))
    E, I, H = p.state("E", initial=2000), p.state("I", initial=2000), p.state("H", initial=100)
    distancing = p.control("distancing", bounds=(0, 0.7), changes_at=weeks)
    doses = p.control("doses", bounds=(0, None), changes_at=weeks)
    p.horizon(182)
    new = p.output("incidence", p.parameter("beta", 0.38) * (1 - distancing) * S * I / people)
    p.dynamics(S=-new - 0.85 * doses, E=new - E / 3, I=E / 3 - I / 6, H=0.02 * I / 6 - H / 10)
    p.subject_to(H <= 1500, name="beds", penalty=penalty)
    p.subject_to(doses <= supply, name="supply")
    p.minimize(p.integral(distancing**2 + H / 5e4 + doses / 2e6))
    return p


def _weekly(penalty: float | None, beta: float) -> bool:
    closed = tr.replan(winter(penalty), 7, {"beta": beta})
    return all(each.status == "optimal" for each in closed.plans)


# Each with its target in seconds.
TASKS: dict[str, tuple[Callable[[], bool], float]] = {
    "weekly": (partial(_weekly, None, 0.38), 2),
    "weekly_low": (partial(_weekly, None, 0.36), 2),
    "weekly_high_soft": (partial(_weekly, 1e-3, 0.40), 2),
}


def measure(name: str) -> dict[str, Any]:
    task, target = TASKS[name]
    # Loading the solver's library is not part of any timing.
    tr.solve(tr.problems.two_control_sir())
    started = time.process_time()
    is_right, seconds = task(), time.process_time() - started
    verdict = "MISS: wrong" if not is_right else "MISS: slow" if seconds > target else "ok"
    return {"seconds": seconds, "target": target, "MB": peak_megabytes(), "verdict": verdict}


def main() -> int:
    command = parser("planning", __doc__)
    command.add_argument("tasks", nargs="*", help=f"default: {' '.join(TASKS)}")
    options = command.parse_args()
    if unknown := set(options.tasks) - TASKS.keys():
        command.error(f"no such task: {', '.join(sorted(unknown))}")
    restart_on_one_thread()
    columns = {"task": (16, ""), "seconds": (7, ".1f"), "target": (6, ""), "MB": (5, ".0f")}
    table = Table(columns | {"verdict": (0, "")})
    with fresh_processes() as pool:
        for name in options.tasks or TASKS:
            table.add(task=name, **pool.apply(measure, (name,)))
    return table.finish(options.csv)


if __name__ == "__main__":
    raise SystemExit(main())
