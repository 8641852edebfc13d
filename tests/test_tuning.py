"""Solves under a policy: by collocation, by a search, and on random runs."""

import math

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import transcribe as tr
from benchmarks.town import BEDS, TO_BEAT, exactly, town
from tests.test_laws import MONDAYS, epidemic, weekly
from tests.test_random_runs import assert_mean


def mover(initial=1, **control):
    p = tr.Problem()
    x, u = p.state("x", initial=initial), p.control("u", **control)
    p.horizon(1)
    p.dynamics(x=p.parameter("push", 0) + u)
    return p, x, u


def two_pushes():
    """Whatever distance d is left to u costs d²/2."""
    p = tr.Problem()
    x, u, v = p.state("x", initial=0), p.control("u"), p.control("v", bounds=(0, 1))
    p.horizon(1)
    p.dynamics(x=u + v)
    p.minimize(p.integral(u**2 + v**2) + (p.final(x) - 1) ** 2)
    return p


def wanderer(chance=0.9):
    """x(1) is normal about the push, with a standard deviation of one."""
    p, x, u = mover(0, bounds=(0, 4), changes_at=[])
    p.noise(x=1)
    p.subject_to(p.final(x) >= 0, name="goal", chance=chance)
    p.minimize(p.integral(u**2))
    return p


@pytest.mark.parametrize(
    ("law", "cost"),
    [
        (lambda p: 0, 1 / 2),
        (lambda p: 0.5, 1 / 4 + 1 / 8),
        (lambda p: lambda t: t, 1 / 3 + 1 / 8),
        (lambda p: p.t, 1 / 3 + 1 / 8),
        (lambda p: p.variable("slope") * p.t, 4 / 11),
    ],
)
def test_the_rest_is_optimised(law, cost):
    p = two_pushes()
    found = tr.solve(p, policy={"v": law(p)})
    assert (found.status, found.cost) == ("optimal", pytest.approx(cost, rel=1e-6))
    assert tr.check(found).ok
    assert tr.simulate(p, found).cost == pytest.approx(cost, rel=1e-6)
    assert tr.solve(p).cost == pytest.approx(1 / 3, rel=1e-6)


def test_the_best_constant_gain():
    p, x, u = mover()
    p.minimize(p.integral(x**2 + u**2))
    best = optimize.minimize_scalar(lambda k: (1 + k * k) * -np.expm1(-2 * k) / (2 * k), (0.1, 1))
    found = tr.solve(p, policy={"u": -p.variable("gain") * x})
    assert (found.status, found.cost) == ("optimal", pytest.approx(best.fun, rel=1e-6))
    assert found["gain"] == pytest.approx(best.x, rel=1e-3)
    assert tr.simulate(p, found, initial={"x": 2}).cost == pytest.approx(4 * best.fun, rel=1e-6)


def test_a_gain_that_is_read_on_dates():
    p, x, u = mover(changes_at=[0.5])
    p.minimize(p.integral(u**2) + p.final(x**2))
    best = optimize.minimize_scalar(lambda k: k * k * (1 + (1 - k / 2) ** 2) / 2 + (1 - k / 2) ** 4)
    found = tr.solve(p, policy={"u": -p.variable("gain", bounds=(0, 2)) * x})
    assert (found.status, found.cost) == ("optimal", pytest.approx(best.fun, rel=1e-6))
    assert found("u", [0.2, 0.7]) == pytest.approx([-best.x, -best.x * (1 - best.x / 2)], rel=1e-3)


def test_a_law_keeps_its_controls_bounds():
    p, x, u = mover(bounds=(-0.2, 0))
    p.minimize(p.final(x))
    assert tr.solve(p, policy={"u": -p.variable("gain") * x}).cost == pytest.approx(
        math.exp(-0.2), rel=1e-5
    )


def test_a_weekly_threshold_is_searched_for():
    """The best of a grid costs 30.4025."""
    p, I, _ = epidemic(changes_at=MONDAYS[1:])
    on, level = p.variable("on", bounds=(0, 0.1)), p.variable("level", bounds=(0, 0.7))
    found = tr.solve(p, policy={"u": ca.if_else(on < I, level, 0)})
    cost, peak, _ = weekly(lambda seen, u: found["level"] * (seen[-1] > found["on"]))
    assert (found.status, found.cost) == ("searched", pytest.approx(cost, rel=1e-6))
    assert cost <= 30.4025 and peak <= 0.08 * (1 + 1e-5)
    assert tr.simulate(p, found).cost == pytest.approx(cost, rel=1e-6)
    assert f"on {found['on']:.4g}" in [each.get_text() for each in found.plot("I")[0].texts]


def test_a_search_says_when_no_rule_keeps_the_limits():
    p, x, u = mover(0, changes_at=[0.5])
    p.subject_to(p.final(x) >= 2, name="goal")
    p.minimize(p.integral(u**2))
    with pytest.raises(tr.SolveError, match="keeps 'goal'") as failure:
        tr.solve(p, policy={"u": ca.if_else(x < p.variable("off", bounds=(0, 1)), 1, 0)})
    assert failure.value.reason == "infeasible"
    assert failure.value.solution("x", 1) == pytest.approx(1)


def test_one_schedule_for_all_pushes():
    p, x, u = mover()
    p.minimize(p.integral(x**2 + u**2))
    found = tr.solve(p, scenarios={"push": [-0.3, 0.3]})
    assert found.cost == pytest.approx(math.tanh(1) + 0.09 / 3, rel=1e-6)


@pytest.mark.parametrize(
    ("count", "chance", "waived"), [(20, 0.9, 2), (20, 0.99, 0), (200, 0.95, 10)]
)
@pytest.mark.parametrize(("start", "less", "goal"), [(0, 0, 4), (0, 4, 0), (-4, 0, 0)])
def test_a_chance_over_scenarios_is_a_quantile(count, chance, waived, start, less, goal):
    p, x, u = mover(start)
    p.subject_to(p.final(x) - less >= goal, name="goal", chance=chance)
    p.minimize(p.integral(u**2))
    pushes = np.random.default_rng(0).normal(size=count)
    found, least = tr.solve(p, scenarios={"push": pushes}), np.sort(pushes)[waived]
    assert found.cost == pytest.approx((4 - least) ** 2, rel=1e-5)
    assert len(found.binding["goal"]) == waived + 1
    # The chance below an order statistic has a beta distribution.
    assert stats.beta.ppf(0.95, waived + 1, count - waived) <= found.breach["goal"] < 0.5
    assert "independent draws" in repr(found)
    assert tr.check(found).ok
    assert tr.solve(p).cost == pytest.approx(16, rel=1e-6)


def test_a_chance_over_runs():
    p = wanderer()
    found = tr.solve(p, policy={"u": p.variable("level", bounds=(0, 4))}, runs=2000, seed=0)
    assert (found.status, found.cost) == ("sampled", pytest.approx(found["level"] ** 2))
    assert 0.06 < stats.norm.sf(found["level"]) < found.breach["goal"] <= 0.1
    assert "10,000 fresh runs" in repr(found)


def test_a_chance_over_scenarios_and_runs():
    p = wanderer()
    how = {"scenarios": {"push": [-1, 1]}, "runs": 1000, "seed": 0}
    found = tr.solve(p, policy={"u": p.variable("level", bounds=(0, 4))}, **how)
    assert 0.06 < stats.norm.sf(found["level"] + np.array([-1, 1])).mean() < found.breach["goal"]
    assert found.breach["goal"] <= 0.1


def test_a_schedule_on_random_runs():
    found = tr.solve(wanderer(), runs=1000, seed=0)
    assert found.status == "sampled" and 0.05 < stats.norm.sf(found("u", 0.5)) < 0.1


def test_a_gain_on_random_runs(tmp_path):
    p, x, u = mover()
    p.noise(x=0.5)
    p.minimize(p.integral(x**2 + u**2))
    policy = {"u": -p.variable("gain", bounds=(0, 3)) * ca.tanh(1 - p.t) * x}
    found = tr.solve(p, policy=policy, runs=500, seed=0)
    assert found["gain"] == pytest.approx(1, abs=0.15)
    assert found.cost == pytest.approx(0.870039, rel=4 * found.error)
    again = tr.sweep(p, policy=found, runs=5000, seed=1)["cost"]
    assert found.error * found.cost == pytest.approx(again.sem(), rel=0.1)
    found.save(tmp_path / "rule")
    loaded = tr.load(tmp_path / "rule")
    assert repr(loaded) == repr(found) and len(loaded.plot()) == 2
    assert tr.sweep(p, policy=loaded, runs=50, seed=1)["cost"].equals(again[:50])


def test_the_towns_rule():
    p, rule = town()
    found = tr.solve(p, policy=rule, runs=1000, seed=0)
    costs, peaks = exactly(found["on"], found["level"], 10_000)
    assert found.status == "sampled" and costs.mean() <= TO_BEAT
    assert_mean(costs, found.cost)
    assert max(np.mean(peaks > BEDS), found.breach["beds"]) <= 0.05


def test_a_limit_that_no_rule_can_keep_in_every_run():
    p = wanderer(chance=None)
    with pytest.raises(tr.SolveError, match="needs chance="):
        tr.solve(p, policy={"u": p.variable("level", bounds=(0, 1))}, runs=100, seed=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: tr.solve(p, runs=20), "too few"),
        (lambda p: tr.solve(p, runs=2.5), "runs"),
        (lambda p: tr.solve(p, policy={"w": 0}), "'w'"),
        (lambda p: tr.solve(p, policy=[0]), "a dict by control"),
        (lambda p: tr.solve(p, policy={"u": 5}), "outside its bounds"),
        (lambda p: tr.solve(p, policy={"u": p.variable("level")}, runs=100), "needs bounds"),
        (lambda p: tr.solve(p, since=(0.5, {"x": 0}), runs=100), "since="),
        (lambda p: tr.solve(two_pushes(), runs=100), "nothing random"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(tr.ModelError, match=message):
        call(wanderer())


@pytest.mark.parametrize("highest", [5, 10])
def test_the_middle_of_the_thresholds_that_do_the_same(highest):
    """x is read at 2 and at 4, and must have stopped by 5. It then rests, with a slope of zero."""
    p = tr.Problem()
    x, u = p.state("x", initial=0), p.control("u", bounds=(0, 1), changes_at=[2, 4, 6, 8])
    on = p.variable("on", bounds=(0, highest))
    p.horizon(10)
    p.dynamics(x=1 - u)
    p.subject_to(x <= 5)
    p.minimize(p.integral(u))
    assert tr.solve(p, policy={"u": x > on})["on"] == pytest.approx(3, abs=0.01)


def test_a_scenario_of_no_weight_is_waived():
    p, x, _ = mover(0)
    cap = p.variable("cap", bounds=(0, 20))
    p.subject_to(x <= cap, chance=0.9)
    p.minimize(cap)
    futures = pd.DataFrame({"push": [1, 2, 15], "weight": [1, 1, 0]})
    assert tr.solve(p, policy={"u": 0}, scenarios=futures).cost == pytest.approx(2)


@pytest.mark.parametrize("weight", [0, 1e-4])
def test_a_scenario_that_would_get_no_run_is_refused(weight):
    futures = pd.DataFrame({"push": [0, -10], "weight": [1, weight]})
    with pytest.raises(tr.ModelError, match="would get none"):
        tr.solve(wanderer(), scenarios=futures, runs=100, seed=0)


def test_candidates_that_cannot_be_run_are_owned_up_to():
    p = tr.Problem()
    first = p.variable("first", bounds=(0, 10))
    p.flow("n", None, p.state("n", initial=first) / 100)
    p.horizon(1)
    p.minimize((first - 3) ** 2)
    with pytest.warns(tr.AccuracyWarning, match="left out.* whole individuals"):
        tr.solve(p, runs=5, seed=0)
