"""One small outbreak with any mix of features, and an independent simulation of it.

`declared` writes the problem in symbols. `resimulated` writes the same mathematics again in plain
Python, reads a solution by name and time, and integrates with SciPy.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

import transcribe as tr

FEATURES = (
    *("limit in a window", "control in a window", "cost in a window", "kink", "trigger"),
    *("rate", "dates", "choices", "dwell", "delayed state", "delayed control", "algebraic"),
    *("soft limit", "budget", "peak", "impulse", "free impulse", "optional impulse", "signal"),
    *("weekdays", "no end", "free end", "since", "scenarios", "worst", "learn_at"),
)
END, TODAY, LEARN_AT, DATES = 40.0, 12.0, 16.0, np.arange(4.0, 40, 4)
BETAS, CHOICES, DWELL, LAG = (0.28, 0.33), (0.0, 0.3, 0.6), 8.0, 4.0
CAP, BUDGET, FASTEST = 0.2, 14.0, 0.09


def is_refused(mix: Collection[str]) -> bool:
    """By the manual's table."""
    has_levels = "choices" in mix or "dwell" in mix
    has_delay = "delayed state" in mix or "delayed control" in mix
    return (
        (has_levels and "no end" in mix)
        or (has_levels and "rate" in mix and "dates" not in mix)
        or (has_levels and "learn_at" in mix and ("dwell" in mix or "rate" in mix))
        or (has_delay and ("free impulse" in mix or "free end" in mix))
    )


def is_contradictory(mix: Collection[str]) -> bool:
    return "no end" in mix and "free end" in mix


def declared(mix: Collection[str]) -> tr.Problem:
    p = tr.Problem(", ".join(mix))
    beta, S, I = p.parameter("beta", 0.3), p.state("S", initial=0.97), p.state("I", initial=0.03)
    u = p.control(
        "u",
        bounds=(0, 0.6),
        changes_at=DATES if "dates" in mix else None,
        choices=CHOICES if "choices" in mix or "dwell" in mix else None,
        dwell=DWELL if "dwell" in mix else None,
    )
    end = p.variable("end", bounds=(38, 50)) if "free end" in mix else END
    p.horizon(math.inf if "no end" in mix else end)
    effort = p.delayed(u, LAG, history=0) if "delayed control" in mix else u
    contacts, recovery, running, once = 1 - effort, 0.1, u**2 + 20 * I**2, 0.0
    if "algebraic" in mix:
        contacts, wanted = p.algebraic("contacts", bounds=(0, None)), contacts
        p.subject_to(contacts == wanted * ca.exp(-contacts * I))
    if "trigger" in mix:
        contacts = contacts * ca.if_else(S < 0.9, 0.9, 1)
    if "signal" in mix:
        contacts = contacts * p.signal("season", [0, 10, 25], [1, 1.15, 0.9])
    if "weekdays" in mix:
        contacts = contacts * ca.if_else(ca.fmod(p.t, 7) < 5, 1.05, 0.85)
    if "control in a window" in mix:
        v = p.control("v", bounds=(0, 0.05), during=(8, 22))
        recovery, running = recovery + v, running + 100 * v**2
    if "kink" in mix:
        running += 2 * ca.fmax(I - 0.06, 0)
    if "rate" in mix:
        p.subject_to(ca.fabs(p.rate(u)) <= FASTEST, name="pace")
        running += 10 * p.rate(u) ** 2
    if "limit in a window" in mix:
        p.subject_to(I <= CAP, during=(15, 30), name="cap")
    if "soft limit" in mix:
        p.subject_to(I <= 0.07, penalty=3, name="beds")
    if "budget" in mix:
        p.subject_to(p.integral(u) <= BUDGET, name="budget")
    if "peak" in mix:
        p.subject_to((peak := p.variable("peak")) >= I, name="highest")
        once += 10 * peak
    if "cost in a window" in mix:
        once += p.integral(2 * I, during=(10, 26))
    if "free end" in mix:
        once += 0.2 * (end - 44) ** 2
    if "impulse" in mix:
        share = p.variable("share", bounds=(0, 0.3))
        p.impulse(at=20, jump={"S": (1 - share) * S}, cost=20 * share**2, name="campaign")
    if "free impulse" in mix:
        when = p.variable("when", bounds=(5, 35))
        p.impulse(at=when, jump={"I": 0.8 * I}, cost=0.02 * (when - 18) ** 2, name="tracing")
    if "optional impulse" in mix:
        p.impulse(at=24, jump={"I": 0.7 * I}, cost=0.5, optional=True, name="testing")
    infections = beta * contacts * S * (p.delayed(I, LAG) if "delayed state" in mix else I)
    p.dynamics(S=-infections, I=infections - recovery * I)
    discount = ca.exp(-0.1 * p.t) if "no end" in mix else 1
    p.minimize(p.integral(discount * running) + once)
    return p


def options(mix: Collection[str]) -> dict[str, Any]:
    """Of `tr.solve`, but for `since`."""
    if not {"scenarios", "worst", "learn_at"} & set(mix):
        return {}
    risk, learn_at = "worst" if "worst" in mix else "mean", LEARN_AT if "learn_at" in mix else None
    return {"scenarios": {"beta": BETAS}, "risk": risk, "learn_at": learn_at}


class Resimulation(NamedTuple):
    """`excess` is the worst violation of anything declared, relative to its size."""

    cost: float
    excess: float


def resimulated(
    mix: Collection[str], solution: tr.Solution, plan: tr.Solution | None
) -> Resimulation:
    """With a `plan`, that is followed until today, and the cost is what is to come."""
    if not solution.scenarios:
        return _Outbreak(mix, 0.3, solution, plan).result()
    plans = plan.scenarios if plan else [None] * len(BETAS)
    each = [
        _Outbreak(mix, *own).result() for own in zip(BETAS, solution.scenarios, plans, strict=True)
    ]
    times = np.linspace(solution.t[0], solution.t[-1], 101)[1:-1] + 1e-3
    times = times[times < (LEARN_AT if "learn_at" in mix else np.inf)]
    foresight = np.ptp([own("u", times) for own in solution.scenarios], axis=0).max()
    costs = [one.cost for one in each]
    cost = max(costs) if "worst" in mix else np.mean(costs)
    return Resimulation(float(cost), max(foresight, *(one.excess for one in each)))


class _Outbreak:
    def __init__(
        self, mix: Collection[str], beta: float, solution: tr.Solution, plan: tr.Solution | None
    ) -> None:
        self._mix, self._beta, self._solution, self._plan = mix, beta, solution, plan
        self._end = float(solution.t[-1])
        self._starts: list[float] = []
        self._paths: list[Any] = []
        self._efforts: list[Any] = []
        self._excesses = [0.0]

    def result(self) -> Resimulation:
        mix, solution = self._mix, self._solution
        # S, I, the cost and what the budget has spent.
        y, stops = np.array([0.97, 0.03, 0.0, 0.0]), self._stops()
        for start, end in zip(stops, stops[1:], strict=False):
            if self._plan is not None and abs(start - TODAY) < 1e-9:
                y[2] = self._price_of_todays_step()
            y = self._stretch(self._after_impulses(y, start), start, end)
        self._check_the_control()
        cost = y[2] + (10 * solution["peak"] if "peak" in mix else 0)
        cost += 0.2 * (self._end - 44) ** 2 if "free end" in mix else 0
        self._excesses.append(y[3] / BUDGET - 1 if "budget" in mix else 0)
        return Resimulation(float(cost), max(self._excesses))

    def _source(self, time: float) -> tr.Solution:
        return self._plan if self._plan is not None and time < TODAY else self._solution

    def _stops(self) -> list[float]:
        weeks = np.arange(0, self._end, 7)
        times = [*self._solution.t, *weeks, *(weeks + 5), *DATES, 8, 10, 15, 22, 25, 26, 30]
        times += [] if self._plan is None else [*self._plan.t[self._plan.t < TODAY]]
        if {"delayed state", "delayed control"} & set(self._mix):
            times += [*(np.array(times) + LAG), *np.arange(0, self._end, LAG)]
        stops = np.unique(np.clip(times, 0, self._end))
        return stops[np.diff(stops, prepend=-1) > 1e-9].tolist()

    def _after_impulses(self, y: Any, time: float) -> Any:
        source = self._source(time + 1e-9)
        for name, at in source.impulses.items():
            if at is None or abs(at - time) > 1e-9:
                continue
            if name == "campaign":
                y = y * [1 - source["share"], 1, 1, 1] + [0, 0, 20 * source["share"] ** 2, 0]
            elif name == "tracing":
                y = y * [1, 0.8, 1, 1] + [0, 0, 0.02 * (at - 18) ** 2, 0]
            else:
                y = y * [1, 0.7, 1, 1] + [0, 0, 0.5, 0]
        return y

    def _read(self, name: str, start: float, end: float) -> Any:
        """Between two mesh times it is a polynomial, which is quicker to call."""
        times = np.interp(np.polynomial.chebyshev.chebpts1(5), (-1, 1), (start, end))
        return np.polynomial.Polynomial.fit(times, self._source((start + end) / 2)(name, times), 4)

    def _level(self, time: float) -> float:
        return float(self._source(time)("u", time))

    def _step_rate(self, time: float) -> float:
        """The next step, over the time between the dates on either side."""
        later = DATES[time < DATES]
        return (
            (self._level(later[0] + 1e-6) - self._level(later[0] - 1e-6)) / 4 if len(later) else 0.0
        )

    def _price_of_todays_step(self) -> float:
        if not ("rate" in self._mix and "dates" in self._mix):
            return 0.0
        weight = (
            (math.exp(-0.1 * (TODAY - 4)) - math.exp(-0.1 * TODAY)) / 0.1
            if "no end" in self._mix
            else 4
        )
        return 10 * self._step_rate(TODAY - 1) ** 2 * weight

    def _stretch(self, y: Any, start: float, end: float) -> Any:
        mix, middle, u = self._mix, (start + end) / 2, self._read("u", start, end)
        has_v = "control in a window" in mix and 8 < middle < 22
        v = self._read("v", start, end) if has_v else lambda _: 0.0
        step = self._step_rate(middle) if "dates" in mix else 0.0
        rate = (lambda _: step) if "dates" in mix or end - start < 1e-4 else u.deriv()
        factor = [1, 1.15, 0.9][bisect.bisect([10, 25], middle)] if "signal" in mix else 1
        factor *= (1.05 if middle % 7 < 5 else 0.85) if "weekdays" in mix else 1

        def then(pieces: list[Any], t: float, history: Any) -> Any:
            inside = min(max(t, start + 1e-9), end - 1e-9) - LAG
            return (
                history if inside < 0 else pieces[bisect.bisect(self._starts, inside) - 1](t - LAG)
            )

        def rates(t: float, y: Any) -> list[float]:
            S, I, effort = y[0], y[1], u(t)
            contacts = wanted = 1 - (
                then(self._efforts, t, 0.0) if "delayed control" in mix else effort
            )
            for _ in range(25 * ("algebraic" in mix)):
                contacts = wanted * math.exp(-contacts * I)
            contacts *= factor * (0.9 if "trigger" in mix and S < 0.9 else 1)
            infectious = then(self._paths, t, [0, 0.03])[1] if "delayed state" in mix else I
            infections = self._beta * contacts * S * infectious
            cost = effort**2 + 20 * I**2 + 100 * v(t) ** 2
            cost += 2 * max(I - 0.06, 0) * ("kink" in mix) + 10 * rate(t) ** 2 * ("rate" in mix)
            cost *= math.exp(-0.1 * t) if "no end" in mix else 1
            cost += 3 * max(I - 0.07, 0) * ("soft limit" in mix)
            cost += 2 * I * ("cost in a window" in mix and 10 < middle < 26)
            return [-infections, infections - (0.1 + v(t)) * I, cost, effort]

        run = solve_ivp(rates, (start, end), y, "DOP853", rtol=1e-9, atol=1e-12, dense_output=True)
        self._starts.append(start)
        self._paths.append(run.sol)
        self._efforts.append(u)
        times = np.linspace(start, end, 7)
        highest = run.sol(times)[1].max()
        self._excesses += [-u(times).min(), u(times).max() / 0.6 - 1, np.max(v(times)) / 0.05 - 1]
        self._excesses += [np.abs(rate(times)).max() / FASTEST - 1] * ("rate" in mix)
        self._excesses += [highest / CAP - 1] * ("limit in a window" in mix and 15 < middle < 30)
        self._excesses += [highest / self._solution["peak"] - 1] if "peak" in mix else []
        return run.y[:, -1]

    def _check_the_control(self) -> None:
        mix, edges = self._mix, np.array([*self._starts, self._end])
        is_real = np.diff(edges) > 1e-4
        pieces = [each for each, real in zip(self._efforts, is_real, strict=True) if real]
        starts, ends = edges[:-1][is_real], edges[1:][is_real]
        first, last = (
            np.array([u(t) for u, t in zip(pieces, x, strict=True)]) for x in (starts, ends)
        )
        jumps = np.abs(first[1:] - last[:-1])
        if "dates" in mix:
            is_date = np.abs(starts[1:, None] - DATES).min(axis=1) < 1e-4
            self._excesses += [np.abs(last - first).max(), jumps[~is_date].max(initial=0)]
        elif "rate" in mix:
            self._excesses.append(jumps.max())
        if "choices" in mix or "dwell" in mix:
            self._excesses.append(
                np.abs(np.append(first, last)[:, None] - CHOICES).min(axis=1).max()
            )
        if "dwell" in mix:
            self._excesses.append(
                1 - np.diff([0, *starts[1:][jumps > 0.1], self._end]).min() / DWELL
            )
