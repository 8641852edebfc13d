"""From data to a plan: how often intervals cover the truth, and how long weekly plans take."""

from __future__ import annotations

import multiprocessing
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, stats

import transcribe as tr
from benchmarks.table import Table, parser
from benchmarks.timing import fresh_processes, peak_megabytes, restart_on_one_thread
from transcribe.hints import NoiseName

_PEOPLE, _WEEKS = 1e5, np.arange(7.0, 141, 7)
_TRUTH = {"beta": 0.3, "seed": 50.0}
NOISES: dict[NoiseName, Callable[[Any], Any]] = {
    "normal": lambda means: stats.norm(means, 5),
    "lognormal": lambda means: stats.lognorm(0.3, scale=means),
    "poisson": stats.poisson,
    "negative-binomial": lambda means: stats.nbinom(10, 10 / (10 + means)),
}


def outbreak() -> tr.Problem:
    p = tr.Problem("outbreak")
    S, I = p.state("S", initial=_PEOPLE), p.state("I", initial=p.parameter("seed", 30))
    p.horizon(_WEEKS[-1])
    new = p.output("cases", p.parameter("beta", 0.33) * S * I / _PEOPLE)
    p.dynamics(S=-new, I=new - 0.2 * I)
    return p


def covers(noise: NoiseName, seed: int) -> list[bool]:
    """For each parameter, on counts that SciPy simulates."""

    def rates(_: float, x: Any) -> list[float]:
        new = _TRUTH["beta"] * x[0] * x[1] / _PEOPLE
        return [-new, new - 0.2 * x[1]]

    times, start = np.append(0, _WEEKS), [_PEOPLE, _TRUTH["seed"]]
    path = integrate.solve_ivp(rates, times[[0, -1]], start, "DOP853", times, rtol=1e-11)
    counts = np.abs(NOISES[noise](-np.diff(path.y[0])).rvs(random_state=seed))
    wanted = {"beta": (0.1, 1), "seed": (1, 1e4)}
    fit = tr.fit(
        outbreak(), pd.DataFrame({"cases": counts}, _WEEKS), wanted, noise=noise, counts="cases"
    )
    return [low <= _TRUTH[name] <= high for name, low, high in fit.intervals().itertuples()]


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
    command.add_argument(
        "--coverage", type=int, metavar="N", help="instead, fit N sets of data for each noise"
    )
    options = command.parse_args()
    if unknown := set(options.tasks) - TASKS.keys():
        command.error(f"no such task: {', '.join(sorted(unknown))}")
    restart_on_one_thread()
    if not options.coverage:
        table = Table(
            {
                "task": (16, ""),
                "seconds": (7, ".1f"),
                "target": (6, ""),
                "MB": (5, ".0f"),
                "verdict": (0, ""),
            }
        )
        with fresh_processes() as pool:
            for name in options.tasks or TASKS:
                table.add(task=name, **pool.apply(measure, (name,)))
        return table.finish(options.csv)
    table = Table({"noise": (17, ""), "beta": (6, ".1%"), "seed": (6, ".1%"), "verdict": (0, "")})
    least, most = np.array(stats.binom(options.coverage, 0.95).interval(0.99)) / options.coverage
    with multiprocessing.get_context("spawn").Pool() as pool:
        for noise in NOISES:
            shares = np.mean(pool.map(partial(covers, noise), range(options.coverage)), axis=0)
            verdict = "ok" if least <= shares.min() and shares.max() <= most else "MISS: coverage"
            table.add(noise=noise, beta=shares[0], seed=shares[1], verdict=verdict)
    return table.finish(options.csv)


if __name__ == "__main__":
    raise SystemExit(main())
