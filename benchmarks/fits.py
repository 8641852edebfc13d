"""How long a fit takes, beside SciPy's least_squares on odeint from the same start.

Both get the same rates, bounds and data. SciPy works in logarithms where the bounds are positive.
With the path of Italy's returns, it also times nine weeks with drift, and the next week's update.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.optimize import least_squares

import transcribe as tr
from benchmarks import backtest
from benchmarks.table import Table, parser
from benchmarks.timing import fastest, restart_on_one_thread

# The targets with drift, in seconds.
_NINE_WEEKS, _UPDATE = 5.0, 2.0
# Our sum of squares may be above SciPy's by this share.
_AS_GOOD = 1e-4


class Task(NamedTuple):
    """`rates` takes the states, the time, the parameters, and NumPy or CasADi. `first` gives the
    initial states, and `seen` the columns from the states. The data are those at the `truth` with
    normal noise, unless they are given."""

    rates: Callable[..., list[Any]]
    first: Callable[[Any], list[Any]]
    seen: Callable[[Any], list[Any]]
    times: Any
    start: list[float]
    bounds: tuple[float, float]
    truth: list[float] | None = None
    noise: float = 0.0
    given: list[float] | None = None

    def modelled(self, k: Any, **tolerances: float) -> Any:
        times = np.union1d(0, self.times)
        path = odeint(self.rates, self.first(k), times, (k, np), mxstep=5000, **tolerances)
        return np.transpose(self.seen(path[-len(self.times) :].T))

    def data(self) -> Any:
        if self.given is not None:
            return np.array(self.given, dtype=float)[:, None]
        exact = self.modelled(self.truth, rtol=1e-10, atol=1e-12)
        return exact + self.noise * np.random.default_rng(0).normal(size=exact.shape)

    def problem(self) -> tr.Problem:
        p = tr.Problem()
        k = [p.parameter(f"k{n}", value) for n, value in enumerate(self.start)]
        x = [p.state(f"x{n}", initial=value) for n, value in enumerate(self.first(k))]
        p.horizon(self.times[-1])
        p.dynamics({f"x{n}": rate for n, rate in enumerate(self.rates(x, p.t, k, ca))})
        for n, column in enumerate(self.seen(x)):
            p.output(f"y{n}", column)
        return p

    def ours(self, data: Any, problem: tr.Problem | None = None) -> Any:
        table = pd.DataFrame(data, self.times, [f"y{n}" for n in range(data.shape[1])])
        wanted = {f"k{n}": self.bounds for n in range(len(self.start))}
        return tr.fit(problem or self.problem(), table, wanted, progress=False)

    def scipys(self, data: Any) -> float:
        """The sum of squares."""
        found = least_squares(
            lambda z: (self.modelled(np.exp(z)) - data).ravel(),
            np.log(self.start),
            bounds=np.log(self.bounds),
        )
        return 2 * found.cost


def _school(x: Any, t: Any, k: Any, _: Any) -> list[Any]:
    new = k[0] * x[0] * x[1] / 763
    return [-new, new - k[1] * x[1]]


def _wards(x: Any, t: Any, k: Any, library: Any) -> list[Any]:
    S, E, I, H, _ = x
    contacts = k[0] + (k[1] - k[0]) / (1 + library.exp((40 - t) / 3))
    new = contacts * S * I / 1e6
    return [-new, new - E / 3, E / 3 - I / 5, k[2] * I / 5 - k[3] * H, k[4] * H]


def _hares(x: Any, t: Any, k: Any, _: Any) -> list[Any]:
    return [x[0] * (k[0] - k[1] * x[1] / 30), x[1] * (k[3] * x[0] / 30 - k[2])]


def _ages(x: Any, t: Any, k: Any, _: Any) -> list[Any]:
    S, I = [x[n] for n in range(4)], [x[n] for n in range(4, 8)]
    new = [k[n] * S[n] * (I[n] + 0.3 * sum(I)) / 1e5 for n in range(4)]
    return [*(-each for each in new), *(new[n] - k[4 + n] * I[n] for n in range(4))]


def _stat5(x: Any, t: Any, k: Any, library: Any) -> list[Any]:
    """Boehm et al., "Identification of isoform-specific dynamics in phosphorylation-dependent
    STAT5 dimerization by quantitative mass spectrometry and mathematical modeling"."""
    binding, volumes = 1.25e-7 * k[5] * library.exp(-k[0] * t), 0.45 / 1.4
    # The three dimers are AB, AA and BB: in the cytoplasm, and then in the nucleus.
    formed = [binding * x[0] * x[1], binding * x[0] ** 2, binding * x[1] ** 2]
    entering = [k[3 + (n > 0)] * x[2 + n] for n in range(3)]
    leaving = [k[1 + (n > 0)] * x[5 + n] for n in range(3)]
    net = [volumes * leaving[n] - formed[n] for n in range(3)]
    return [
        *(net[0] + 2 * net[n] for n in (1, 2)),
        *(formed[n] - entering[n] for n in range(3)),
        *(entering[n] / volumes - leaving[n] for n in range(3)),
    ]


def _phosphorylated(x: Any) -> list[Any]:
    active = [x[2] + 0.214 * x[3], x[2] + 1.786 * x[4]]
    totals = [active[0] + 0.107 * x[0], active[1] + 0.893 * x[1]]
    return [*(100 * active[n] / totals[n] for n in (0, 1)), 100 * totals[0] / sum(totals)]


TASKS = {
    # British Medical Journal (1978), "Influenza in a boarding school".
    "school": Task(
        _school,
        lambda k: [762, 1],
        lambda x: [x[1]],
        np.arange(1.0, 15),
        [1, 0.3],
        (0.01, 10),
        given=[3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4],
    ),
    "wards": Task(
        _wards,
        lambda k: [1e6, 1000 * k[5], 1000 * k[5], 0, 0],
        lambda x: [x[2] / 10, x[3], x[4]],
        np.arange(1.0, 121),
        [0.4, 0.2, 0.03, 0.2, 0.02, 0.1],
        (1e-3, 2),
        [0.5, 0.15, 0.05, 0.1, 0.01, 0.05],
        10,
    ),
    "hares": Task(
        _hares,
        lambda k: [30 * k[4], 4 * k[5]],
        lambda x: [x[0], x[1]],
        np.arange(0.0, 21),
        [0.7, 1, 0.7, 1, 1, 1],
        (0.05, 5),
        [0.55, 0.84, 0.8, 0.72, 1.1, 1.4],
        3,
    ),
    "ages": Task(
        _ages,
        lambda k: [1e5] * 4 + [10] * 4,
        lambda x: [x[n] for n in range(4, 8)],
        np.arange(2.0, 121, 2),
        [0.2] * 8,
        (0.01, 2),
        [0.25, 0.2, 0.15, 0.1, 0.2, 0.18, 0.15, 0.1],
        200,
    ),
    "STAT5 (stiff)": Task(
        _stat5,
        lambda k: [143.9, 63.7, 0, 0, 0, 0, 0, 0],
        _phosphorylated,
        np.array([0, 2.5, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 120, 160, 200, 240]),
        [0.1, 0.1, 0.1, 0.1, 0.1, 1000],
        (1e-5, 1e5),
        [0.027, 1e-5, 0.006, 0.016, 1e5, 16000],
        4,
    ),
}


def _timed(task: Task, data: Any) -> tuple[float, float]:
    """Each on a new problem, whose declaration is not timed."""
    problems = [task.problem() for _ in range(5)]
    return fastest(lambda: task.ours(data, problems.pop()).sum_of_squares)


def _with_drift(table: Table, path: Path) -> None:
    returns, guess = backtest.read(path), None
    for name, weeks, target in (("Italy, 9 weeks", 9, _NINE_WEEKS), ("  and a 10th", 10, _UPDATE)):
        started = time.process_time()
        guess = backtest.fitted(returns.iloc[: 7 * weeks], guess)
        seconds = time.process_time() - started
        verdict = "MISS: unconverged" if guess.status == "inaccurate" else "ok"
        table.add(fit=name, seconds=seconds, verdict="MISS: slow" if seconds > target else verdict)


def main() -> int:
    command = parser("fits", __doc__)
    command.add_argument("italy", nargs="?", type=Path, help="as for benchmarks.backtest")
    options = command.parse_args()
    restart_on_one_thread()
    warnings.simplefilter("ignore")
    numbers = {"seconds": ".3f", "SciPy": ".3f", "ratio": ".2f", "squares": ".7g", "SciPy's": ".7g"}
    table = Table({"fit": (15, ""), **{k: (10, x) for k, x in numbers.items()}, "verdict": (0, "")})
    for name, task in TASKS.items():
        data = task.data()
        (seconds, ours), (peer, theirs) = _timed(task, data), fastest(partial(task.scipys, data))
        figures = dict(zip(numbers, (seconds, peer, seconds / peer, ours, theirs), strict=True))
        is_as_good = ours <= theirs * (1 + _AS_GOOD)
        table.add(fit=name, **figures, verdict="ok" if is_as_good else "MISS: worse")
    mean = float(np.exp(np.mean(np.log([row["ratio"] for row in table.rows]))))
    table.add(fit="geometric mean", ratio=mean, verdict="ok" if mean <= 1 else "MISS: slow")
    if options.italy:
        _with_drift(table, options.italy)
    return table.finish(options.csv)


if __name__ == "__main__":
    raise SystemExit(main())
