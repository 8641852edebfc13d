"""Where users wait: many futures, control loops and a large network, each beside plain code."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pandas as pd

import transcribe as tr
from benchmarks import plain
from benchmarks.planning import winter
from benchmarks.table import Table, parser
from benchmarks.timing import fastest, fresh_processes, peak_megabytes, restart_on_one_thread
from transcribe.evidence.verdict import Verdict
from transcribe.host import quiet
from transcribe.results.describe import describe


class Measured(NamedTuple):
    """`apart` is the relative difference between the two results. A solve that is repeated has the
    seconds of the `first`."""

    seconds: float
    MB: float
    plain: float
    apart: float
    is_right: bool
    note: str = ""
    first: float = np.nan


def _timed(run: Callable[[], Any]) -> tuple[float, Any]:
    started = time.process_time()
    value = run()
    return time.process_time() - started, value


def uncertain_sidthe(is_held: bool = True) -> tr.Problem:
    """The catalogue's `sidthe`, with a second uncertain rate and a cost that differs by
    scenario."""
    p = tr.Problem("sidthe")
    S, I = p.state("S", initial=0.99), p.state("I", initial=0.008)
    D, T = p.state("D", initial=1.9e-4), p.state("T", initial=1e-4)
    u = p.control("u", bounds=(0, 0.75), changes_at=range(14, 364, 14) if is_held else None)
    p.horizon(364)
    new, found = p.parameter("beta", 0.35) * (1 - u) * S * I, p.parameter("gamma", 0.1) * I
    p.dynamics(
        S=-new, I=new - (1 + 0.09 / 0.19) * found, D=found - 0.092 * D, T=0.002 * D - 0.025 * T
    )
    p.subject_to(T <= 0.002, name="icu")
    p.minimize(p.integral(u**2 + 50 * T))
    return p


def draws(count: int, **middles: float) -> pd.DataFrame:
    """Within a tenth of each."""
    generator = np.random.default_rng(0)
    return pd.DataFrame({k: x * generator.uniform(0.9, 1.1, count) for k, x in middles.items()})


def scenarios(count: int, risk: Any = "mean", is_held: bool = True) -> Measured:
    """A held plan's costs and its limit are confirmed in every scenario by the plain integrator."""
    table, p = draws(count, beta=0.35, gamma=0.1), uncertain_sidthe(is_held)
    seconds, plan = _timed(lambda: tr.solve(p, scenarios=table, risk=risk, progress=False))
    memory, rates, is_right = peak_megabytes(), table.to_numpy().T, plan.status == "optimal"
    if is_held:
        costs, peaks, _ = plain.sidthe_runs(
            plan("u", np.arange(7, 364, 14)), rates[0], rates[1], 56
        )
        is_right &= np.allclose(costs, [x.cost for x in plan.scenarios], rtol=1e-6)
        is_right &= peaks.max() <= 0.002 * (1 + 1e-5)
    if risk != "mean" or not is_held:
        return Measured(seconds, memory, np.nan, np.nan, is_right)
    baseline, cost = _timed(lambda: plain.sidthe_plan(*rates))
    return Measured(seconds, memory, baseline, cost / plan.cost - 1, is_right)


def trial() -> Measured:
    plan, table = tr.solve(p := winter()), draws(1000, beta=0.38)
    seconds, found = fastest(lambda: tr.sweep(p, table, policy=plan, n_jobs=1))
    u, v = (plan(name, np.arange(3.5, 182, 7)) for name in ("distancing", "doses"))
    baseline, costs = fastest(lambda: plain.winter_trial(u, v, table["beta"].to_numpy()))
    apart = float(np.abs(costs / found["cost"] - 1).max())
    return Measured(seconds, peak_megabytes(), baseline, apart, apart < 1e-6)


def reactor() -> tr.Problem:
    p = tr.Problem("reactor")
    c, T = p.state("c", initial=0.877), p.state("T", initial=324.5)
    flows = plain.reactor_flows(
        [c, T], p.control("coolant", bounds=(250, 350)), p.parameter("feed", 350)
    )
    p.horizon(100)
    p.dynamics(c=flows[0], T=flows[1])
    p.minimize(p.integral(flows[2]))
    return p


def controller() -> Measured:
    """The mean over 300 steps of one noisy loop, which both controllers see in turn."""
    mpc = tr.controller(reactor(), every=0.05, window=1)
    states, generator, rows = np.array([0.877, 324.5]), np.random.default_rng(0), []
    other = plain.Shooting(plain.reactor_flows, 20, 0.05, states, [250, 350])
    for time_now in 0.05 * np.arange(300):
        measured = {"c": states[0], "T": states[1]}
        seconds, controls = _timed(partial(mpc.step, time_now, measured))
        baseline, (coolant, _) = _timed(partial(other, states, 350))
        rows.append(
            [seconds, baseline, abs(coolant / controls["coolant"] - 1), mpc.status == "optimal"]
        )
        flows, y = (
            partial(plain.reactor_flows, coolant=controls["coolant"], feed=350),
            ca.DM([*states, 0]),
        )
        for _ in range(5):
            y = plain.runge_kutta(flows, y, 0.01)
        states = y.full().ravel()[:2] + generator.normal(size=2) * [0.002, 0.3]
    # The first step of the plain one is from a cold start.
    seconds, baseline, apart, optimal = np.mean(rows[1:], axis=0)
    return Measured(seconds, peak_megabytes(), baseline, apart, optimal == 1 and apart < 1e-3)


def again() -> Measured:
    """`two_control_sir` with β 3% higher, from its earlier solution."""
    rows, start, higher = [], np.array([200.0, 50.0]), {"beta": 1.03 * 0.044}
    other = plain.Shooting(plain.sir_flows, 40, 2, start, [0, 0, 0.2, 0.1])
    for _ in range(15):
        declaring, p = _timed(tr.problems.two_control_sir)
        first, earlier = _timed(partial(tr.solve, p, search="local"))
        seconds, found = _timed(partial(tr.solve, p, parameters=higher, guess=earlier))
        other(start, 0.044)
        baseline, (_, cost) = _timed(partial(other, start, higher["beta"]))
        rows.append([seconds, baseline, declaring + first, _timed(partial(_judged, found))[0]])
    seconds, baseline, first, judging = np.min(rows, axis=0)
    note = f"a first solve takes {first:.3g} s, and the verdict and record alone {judging:.2g} s"
    apart, is_right = cost / found.cost - 1, found.status == "optimal"
    return Measured(seconds, peak_megabytes(), baseline, apart, is_right, note, first)


@quiet
def _judged(solution: tr.Solution) -> None:
    """Afresh, with nothing kept from the solve but its programme."""
    assert solution._origin is not None
    trajectory, scheme, tol, *_ = solution._origin
    verdict = Verdict(dataclasses.replace(trajectory), scheme, tol)
    assert verdict.is_optimal
    describe(verdict.trajectory, verdict.estimate)


def ring() -> Measured:
    seconds, found = _timed(
        lambda: tr.solve(tr.problems.ring(1000), tol=1e-3, search="local", progress=False)
    )
    memory, is_right = peak_megabytes(), found.status == "optimal" and tr.check(found).ok
    baseline, cost = _timed(partial(plain.ring_descent, 1000))
    return Measured(seconds, memory, baseline, cost / found.cost - 1, is_right)


class Task(NamedTuple):
    """With its targets. The `seconds` may follow from what was measured."""

    run: Callable[[], Measured]
    seconds: float | Callable[[Measured], float]
    megabytes: float = np.inf


TASKS = {
    "trial_1000": Task(trial, 2),
    "scenarios_1000": Task(partial(scenarios, 1000), 15, 1000),
    "scenarios_10000": Task(partial(scenarios, 10_000), 150, 3000),
    "worst_1000": Task(partial(scenarios, 1000, "worst"), np.inf),
    "tail_1000": Task(partial(scenarios, 1000, 0.9), np.inf),
    "free_1000": Task(partial(scenarios, 1000, is_held=False), np.inf),
    "controller": Task(controller, lambda found: found.plain),
    "again": Task(again, lambda found: found.first / 8),
    "ring_1000": Task(ring, 120, 2000),
}


def measure(name: str) -> dict[str, Any]:
    # Loading the solver's library is not part of any timing.
    tr.solve(tr.problems.two_control_sir())
    run, seconds, megabytes = TASKS[name]
    found = run()
    target = float(seconds(found) if callable(seconds) else seconds)
    misses = {
        "wrong": not found.is_right,
        "slow": found.seconds > target,
        "large": megabytes < found.MB,
    }
    verdict = next((f"MISS: {word}" for word, is_so in misses.items() if is_so), "ok")
    shown = {name: getattr(found, name) for name in ("seconds", "MB", "plain", "apart", "note")}
    return shown | {"target": target, "verdict": verdict}


def main() -> int:
    command = parser("loops", __doc__)
    command.add_argument("tasks", nargs="*", help=f"default: {' '.join(TASKS)}")
    options = command.parse_args()
    if unknown := set(options.tasks) - TASKS.keys():
        command.error(f"no such task: {', '.join(sorted(unknown))}")
    restart_on_one_thread()
    table = Table(
        {"task": (15, ""), "seconds": (8, ".3g"), "target": (8, ".3g"), "plain": (8, ".3g")}
        | {"apart": (8, ".0e"), "MB": (5, ".0f"), "verdict": (10, ""), "note": (0, "")}
    )
    with fresh_processes() as pool:
        for name in options.tasks or TASKS:
            table.add(task=name, **pool.apply(measure, (name,)))
    return table.finish(options.csv)


if __name__ == "__main__":
    raise SystemExit(main())
