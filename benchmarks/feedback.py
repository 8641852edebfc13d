"""How near a feedback's value and its closed loop come to the optimum, and in what time."""

from __future__ import annotations

import math
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import transcribe as tr
from benchmarks import strategies
from benchmarks.references import CATALOGUE
from benchmarks.table import Table, parser
from benchmarks.timing import restart_on_one_thread

# The targets for the relative errors of the value, and of the closed loop's cost.
_VALUE, _LOOP = 1e-2, 5e-3
# And for the seconds, by the number of states.
_SECONDS = {1: 5, 2: 5, 3: 60}
# And for the gigabytes.
_MEMORY = 2.0

SHARES = {"S": (0, 1), "I": (1e-6, 0.5)}


class Task(NamedTuple):
    """Without a known `optimum`, it is that of collocation, which shares no method with a grid."""

    build: Callable[[], tr.Problem]
    region: dict[str, Any]
    optimum: float | None = None


def regulator() -> tr.Problem:
    """The cost to go is tanh(1 - t)·x²."""
    p = tr.Problem("regulator")
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(1)
    p.dynamics(x=u)
    p.minimize(p.integral(x**2 + u**2))
    return p


def double_integrator() -> tr.Problem:
    """By Riccati's equation, the cost is √2."""
    p = tr.Problem("double_integrator")
    x, v, u = p.state("x", initial=1), p.state("v", initial=0), p.control("u")
    p.horizon(math.inf)
    p.dynamics(x=v, v=u)
    p.minimize(p.integral(x**2 + u**2))
    return p


def capped(**control: Any) -> tr.Problem:
    """Distancing under a limit on the infected."""
    p = tr.Problem("capped")
    S, I = p.state("S", initial=0.995), p.state("I", initial=0.005)
    u = p.control("u", **(control if "choices" in control else {"bounds": (0, 0.7)} | control))
    p.horizon(196)
    infections = p.parameter("beta", 0.3) * (1 - u) * S * I
    p.dynamics(S=-infections, I=infections - 0.1 * I)
    p.subject_to(I <= 0.08, name="beds")
    p.minimize(p.integral(u**2 + I))
    return p


def outbreak(
    end: float = 120,
    discount: float = 0,
    waning: float = 0,
    season: float = 0,
    has_vaccine: bool = False,
) -> tr.Problem:
    """Distancing, and perhaps a vaccine whose supply grows in steps."""
    p = tr.Problem("outbreak")
    S, I = p.state("S", initial=0.99), p.state("I", initial=0.01)
    u, doses = p.control("u", bounds=(0, 0.8)), 0
    if has_vaccine:
        doses = p.control("v", bounds=(0, 0.1)) * S
        p.subject_to(doses <= p.signal("supply", [0, 20, 60], [0, 0.004, 0.01]))
    p.horizon(end)
    infections = 0.3 * (1 + season * ca.cos(p.t / 10)) * (1 - u) * S * I
    p.dynamics(S=waning * (1 - S - I) - infections - doses, I=infections - 0.1 * I)
    p.minimize(p.integral(ca.exp(-discount * p.t) * (u**2 + 5 * I * (1 + 5 * I) + doses)))
    return p


def seir(cap: float | None = None) -> tr.Problem:
    p = tr.Problem("seir")
    S, E, I = p.state("S", initial=0.998), p.state("E", initial=1e-3), p.state("I", initial=1e-3)
    u = p.control("u", bounds=(0, 0.8))
    p.horizon(200)
    infections = 0.4 * (1 - u) * S * I
    p.dynamics(S=-infections, E=infections - 0.25 * E, I=0.25 * E - 0.15 * I)
    if cap:
        p.subject_to(cap >= I)
    p.minimize(p.integral(u**2 + (I if cap else 10 * I * (1 + 10 * I))))
    return p


def _published(name: str, region: dict[str, Any]) -> Task:
    return Task(CATALOGUE[name].build, region, CATALOGUE[name].cost)


_EXPOSED = {"S": (0, 1), "E": (1e-6, 0.3), "I": (1e-6, 0.3)}
TASKS = {
    "regulator": Task(regulator, {"x": (-2, 2)}, math.tanh(1)),
    "double integrator": Task(double_integrator, {"x": (-2, 2), "v": (-2, 2)}, math.sqrt(2)),
    "isolation": _published("impulse_isolation", {"x": (0, 1.5), "y": (0, 30)}),
    "two controls": _published("two_control_sir", {"x": (0, 250), "y": (0, 100)}),
    "Luus's reactor": _published(
        "luus_reactor", {"temperature": (-0.1, 0.3), "concentration": (-0.5, 0.2)}
    ),
    "flatten the curve": _published("flatten_curve", SHARES),
    "Miclo": _published("miclo", {"S": (0, 1), "I": (1e-6, 0.05)}),
    "cap": Task(capped, SHARES),
    "cap, weekly": Task(partial(capped, changes_at=7 * np.arange(1, 28)), SHARES),
    "seasons": Task(partial(outbreak, season=0.3), SHARES),
    "vaccine supply": Task(partial(outbreak, has_vaccine=True), SHARES),
    "endless": Task(partial(outbreak, math.inf), SHARES),
    "endemic, discounted": Task(partial(outbreak, math.inf, 0.01, 0.01), SHARES),
    "SEIR": Task(seir, _EXPOSED),
    "SEIR, cap": Task(partial(seir, 0.05), _EXPOSED),
    "Yeo": Task(
        strategies.yeo, {"x": ([-0.4, -1.2, -2.5], [0.2, 0.8, 3])}, strategies.PUBLISHED["yeo"].cost
    ),
}


def measure(task: Task) -> dict[str, Any]:
    p = task.build()
    optimum = tr.solve(p, progress=False).cost if task.optimum is None else task.optimum
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.AccuracyWarning)
        started = time.process_time()
        law = tr.feedback(p, task.region, progress=False)
        seconds, states, memory = time.process_time() - started, len(law._law.labels), None
        if states == 3:
            # Tracing slows it down, so this is a run of its own.
            tracemalloc.start()
            tr.feedback(p, task.region, progress=False)
            memory = tracemalloc.get_traced_memory()[1] / 1e9
            tracemalloc.stop()
    run = tr.simulate(p, law)
    start = {name: law._law.initial[name] for name in law._law.labels}
    value, loop = law.value(run.t[0], start) / optimum - 1, run.cost / optimum - 1
    misses = {
        "value": abs(value) > _VALUE,
        "loop": abs(loop) > _LOOP,
        "time": seconds > _SECONDS[states],
        "memory": (memory or 0) > _MEMORY,
    }
    missed = [name for name, is_missed in misses.items() if is_missed]
    row = {"states": states, "value off by": value, "loop off by": loop, "estimate": law.error}
    verdict = f"MISS: {', '.join(missed)}" if missed else "ok"
    return row | {"seconds": seconds, "GB": memory, "verdict": verdict}


def main(arguments: list[str] | None = None) -> int:
    tasks = TASKS | {name: Task(x.build, SHARES) for name, x in strategies.lockdowns().items()}
    command = parser("feedback", __doc__)
    command.add_argument("names", nargs="*", help="default: all, with the sixty lockdowns")
    options = command.parse_args(arguments)
    table = Table(
        {"problem": (20, ""), "states": (6, ""), "value off by": (12, "+.1e")}
        | {"loop off by": (11, "+.1e"), "estimate": (8, ".1e"), "seconds": (7, ".1f")}
        | {"GB": (4, ".1f"), "verdict": (4, "")}
    )
    # Loading libraries is not part of any timing.
    tr.feedback(regulator(), {"x": (-1, 1)})
    for name in options.names or tasks:
        table.add(problem=name, **measure(tasks[name]))
    return table.finish(options.csv)


if __name__ == "__main__":
    restart_on_one_thread()
    raise SystemExit(main())
