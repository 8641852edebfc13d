"""How often a fit's 95% intervals, draws and bands hold the truth, on epidemics that SciPy makes.

An SIR model gives weekly cases for 16 weeks, and two more to forecast. Its β and first cases are
estimated, and so is the size of the noise. Where β drifts, the size of its steps is estimated too.
"""

from __future__ import annotations

import multiprocessing
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, stats

import transcribe as tr
from benchmarks.table import Table, parser
from benchmarks.timing import restart_on_one_thread

_PEOPLE, _GAMMA, _BETA, _SEED = 1e6, 0.2, 0.28, 100.0
_WEEKS, _AHEAD = 16, 2
# Each with the noise's name and law, and the size of the weekly steps of log β.
CASES: dict[str, tuple[Any, Callable[[Any], Any], float]] = {
    "normal": ("normal", lambda means: stats.norm(means, 40), 0),
    "lognormal": ("lognormal", lambda means: stats.lognorm(0.3, scale=means), 0),
    "poisson": ("poisson", stats.poisson, 0),
    "neg. binomial": ("negative-binomial", lambda means: stats.nbinom(10, 10 / (10 + means)), 0),
    "drift, poisson": ("poisson", stats.poisson, 0.05),
    "drift, neg. bin.": (
        "negative-binomial",
        lambda means: stats.nbinom(50, 50 / (50 + means)),
        0.05,
    ),
}
CHECKS = ("β", "seed", "R today", "β draws", "seed draws", "I draws", "1 week", "2 weeks")
_WANTED = (0.92, 0.98)


def simulated(case: str, seed: int) -> tuple[Any, dict[str, float]]:
    """The counts, and the true values at the last of those that are fitted."""
    _, law, step = CASES[case]
    generator = np.random.default_rng(seed)
    betas = _BETA * np.exp(np.append(0, step * generator.normal(size=_WEEKS + _AHEAD)).cumsum())

    def rates(x: Any, _: float, beta: float) -> list[float]:
        new = beta * x[0] * x[1] / _PEOPLE
        return [-new, new - _GAMMA * x[1]]

    path = [np.array([_PEOPLE, _SEED])]
    for beta in betas[:-1]:
        path.append(integrate.odeint(rates, path[-1], [0, 7], (beta,), rtol=1e-11)[1])
    (S, I), beta = path[_WEEKS], betas[_WEEKS]
    counts = np.abs(law(-np.diff(np.array(path)[:, 0])).rvs(random_state=generator))
    return counts, {"beta": beta, "seed": _SEED, "R": beta * S / _PEOPLE / _GAMMA, "I": I}


def covers(case: str, seed: int) -> list[bool]:
    """For each of the `CHECKS`; and last, whether anything warned."""
    (noise, _, step), (counts, truth) = CASES[case], simulated(case, seed)
    p, weeks = tr.Problem("outbreak"), 7.0 * np.arange(1, _WEEKS + _AHEAD + 1)
    S, I = p.state("S", initial=_PEOPLE), p.state("I", initial=p.parameter("seed", 30))
    beta = p.parameter("beta", 0.33)
    p.horizon(weeks[-1])
    new = p.output("cases", beta * S * I / _PEOPLE)
    p.dynamics(S=-new, I=new - _GAMMA * I)
    data, ends = pd.DataFrame({"cases": counts}, weeks), [0.025, 0.975]
    wanted, drift = {"beta": (0.05, 2), "seed": (1, 1e4)}, {"beta": 7} if step else None
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", tr.AccuracyWarning)
        fit = tr.fit(p, data.iloc[:-_AHEAD], wanted, noise=noise, counts="cases", drift=drift)
        found = [
            *fit.intervals().to_numpy(),
            *fit.intervals(of={"R": beta * S / _PEOPLE / _GAMMA}).to_numpy(),
            *fit.sample(1000, seed).quantile(ends).to_numpy().T,
            *fit.forecast(weeks[[_WEEKS - 1]], ends, of="I").to_numpy(),
            *fit.forecast(weeks[-_AHEAD:], ends).to_numpy(),
        ]
    true = [*(truth[x] for x in ("beta", "seed", "R", "beta", "seed", "I")), *counts[-_AHEAD:]]
    return [*(low <= x <= high for x, (low, high) in zip(true, found, strict=True)), bool(told)]


def main() -> int:
    command = parser("coverage", __doc__)
    command.add_argument("cases", nargs="*", metavar="case", help=f"default: {', '.join(CASES)}")
    command.add_argument("--sets", type=int, default=300, help="of data, for each; default: 300")
    options = command.parse_args()
    restart_on_one_thread()
    columns = {name: (max(len(name), 5), ".1%") for name in (*CHECKS, "warned")}
    table = Table({"case": (16, ""), **columns, "verdict": (0, "")})
    with multiprocessing.get_context("spawn").Pool() as pool:
        for case in options.cases or CASES:
            shares = np.mean(pool.map(partial(covers, case), range(options.sets), 1), axis=0)
            is_met = _WANTED[0] <= shares[:-1].min() and shares[:-1].max() <= _WANTED[1]
            figures = dict(zip(columns, shares.tolist(), strict=True))
            table.add(case=case, **figures, verdict="ok" if is_met else "MISS: coverage")
    return table.finish(options.csv)


if __name__ == "__main__":
    raise SystemExit(main())
