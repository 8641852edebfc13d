"""Solving from today on, the loop that does so, and soft limits. The costs are closed forms."""

from math import cosh, tanh
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import transcribe as tr
from benchmarks.references import EPIDEMICS
from tests import known
from tests.test_events import heating


def budgeted(**control):
    """Spending is worth less as time goes on, and the whole budget is spent: u = 2.5 - t."""
    p = tr.Problem(origin="2027-01-04", unit="days")
    _, u = p.state("x", initial=0), p.control("u", bounds=(0, None), **control)
    p.horizon(2)
    p.dynamics(x=p.parameter("gain", 1) * u)
    p.subject_to(p.integral(u) <= 3, name="budget")
    p.minimize(p.integral((u - 4 + p.t) ** 2))
    return p


def test_the_cost_is_what_is_to_come():
    p = known.regulator()
    for guess in (None, tr.solve(p), tr.simulate(p, {"u": 0})):
        update = tr.solve(p, since=(0.3, {"x": 2}), guess=guess)
        assert update.cost == pytest.approx(4 * tanh(0.7), rel=1e-6) and tr.check(update).ok
        assert update.t[[0, -1]].tolist() == [0.3, 1] and update("x", 0.3) == pytest.approx(2)
        assert update(p.integral(p["u"])) == pytest.approx(2 / cosh(0.7) - 2, rel=1e-4)
    assert tr.simulate(p, update).cost == pytest.approx(update.cost, rel=1e-6)


def test_a_free_end_needs_no_guess(solved):
    p, best = solved("minimum_time_sir")
    assert tr.solve(p, since=(30, best))["tf"] == pytest.approx(best["tf"], rel=1e-5)


def test_budgets_remember_what_was_spent(tmp_path):
    p = budgeted()
    update = tr.solve(p, since=("2027-01-05", {"x": 0}), guess=tr.solve(p))
    assert update.cost == pytest.approx(1.5**2, rel=1e-5)
    assert update.multiplier("budget") == pytest.approx(3, rel=1e-4)
    update.save(tmp_path / "update")
    later = tr.solve(p, since=(1.5, tr.load(tmp_path / "update")))
    assert later.cost == pytest.approx(1.5**2 / 2, rel=1e-5)
    assert tr.solve(p, since=(1, {"x": 0, "budget": 1})).cost == pytest.approx(0.5**2, rel=1e-6)
    assert tr.solve(p, since=(1, {"x": 0, "budget": 3 + 1e-6})).cost == pytest.approx(19 / 3, 1e-6)
    with pytest.raises(tr.ModelError, match="'budget' depends on what happened before t=1"):
        tr.solve(p, since=(1, {"x": 0}))


def test_signals_dates_and_impulses_stay_where_they_are():
    p = tr.Problem()
    x, u = p.state("x", initial=0), p.control("u", changes_at=[1, 2, 3])
    p.horizon(4)
    p.dynamics(x=u)
    p.impulse(1, {"x": x + 100}, cost=7, name="past")
    p.impulse(3, {"x": x + 10}, cost=1, name="future")
    p.subject_to(p.at(0.5, x) <= 1e3)
    p.minimize(p.integral((u - p.signal("goal", [0, 2.5], [1, 3])) ** 2) + p.at(0.5, x))
    update = tr.solve(p, since=(1.5, {"x": 0}), guess=tr.simulate(p, {"u": 0}))
    assert update("u", [1.6, 2.1, 2.9, 3.5]) == pytest.approx([1, 2, 2, 3], rel=1e-5)
    assert update.cost == pytest.approx(2) and update.impulses == {"future": 3}
    assert update("x", 4) == pytest.approx(15.5, rel=1e-5)


@pytest.mark.parametrize("has_free_control", [False, True])
def test_a_held_control_changes_only_on_its_dates(has_free_control):
    """It is set for [1, 2] from what was measured at 0.8, and the planner's forecast from there."""
    p = tr.Problem()
    x, u = p.state("x", initial=0), p.control("u", changes_at=[1])
    other = p.control("other") - 1 if has_free_control else 0
    p.horizon(2)
    p.dynamics(x=p.parameter("gain", 1) * u)
    p.minimize(p.integral(u**2 + other**2) + (p.final(x) - 3) ** 2)
    closed = tr.replan(p, 0.4, {"gain": 2})
    assert closed("u", [0.1, 0.9, 1.1, 1.9]) == pytest.approx([1, 1, 0.6, 0.6], rel=1e-4)
    starts = [0, 0.4, 0.8, 1.2, 1.6] if has_free_control else [0, 1]
    assert [each.t[0] for each in closed.plans] == pytest.approx(starts)


def lowest_peak():
    p = tr.Problem()
    x, u = known.integrator(p, 4, initial=0)
    peak = p.variable("peak")
    p.subject_to(x <= peak)
    p.minimize(peak + p.integral((u - 2 * ca.cos(p.t)) ** 2))
    return p


@pytest.mark.parametrize(
    ("build", "every"),
    [
        (known.regulator, 0.3),
        (budgeted, 0.5),
        (lambda: budgeted(changes_at=[0.6, 1.2]), 0.4),
        (lowest_peak, 0.7),
        (lambda: heating()[0], 1),
        (tr.problems.minimum_time_sir, 10),
        (lambda: tr.problems.impulse_isolation(T=100), 3),
        (tr.problems.multigroup_impulse, 5),
        (tr.problems.vaccination_treatment, 12),
        (tr.problems.epidemics.sidthe, 21),
    ],
)
def test_without_mismatch_the_loop_is_the_open_loop_optimum(build, every):
    p = build()
    best, closed = tr.solve(p), tr.replan(p, every)
    assert closed.cost == pytest.approx(best.cost, rel=1e-5) and not any(
        closed._record.excess.values()
    )
    assert len(closed.plans) > 2
    assert {each.status for each in closed.plans} == {"optimal"}


def steering(end=None):
    p = tr.Problem()
    x, u = p.state("x", initial=p.parameter("start", 1), final=end), p.control("u")
    p.horizon(2)
    p.dynamics(x=p.parameter("gain", 1) * u)
    p.minimize(p.integral(u**2) + p.final(x) ** 2)
    return p


@pytest.mark.parametrize("window", [None, 1.0])
@pytest.mark.parametrize("as_problem", [False, True])
def test_a_mismatch_is_fed_back(window, as_problem, tmp_path):
    p, truth = steering(), {"gain": 1.5, "start": 2}
    if as_problem:
        truth = tr.Problem()
        x, u = truth.state("x", initial=2), truth.control("u")
        truth.state("unmeasured", initial=0)
        truth.horizon(2)
        truth.dynamics(x=1.5 * u, unmeasured=x)
        truth.minimize(truth.integral(u**2) + truth.final(x) ** 2)
    x, cost = 2.0, 0.0
    for time in np.arange(0, 2, 0.5):
        u = -x / (1 + min(2 - time, window or 2))
        x, cost = x + 0.75 * u, cost + u**2 / 2
    tr.replan(p, 0.5, truth, window=window).save(tmp_path / "closed")
    closed = tr.load(tmp_path / "closed")
    assert (closed("x", 2), closed.cost) == pytest.approx((x, cost + x**2), rel=1e-5)
    assert [each.t[-1] for each in closed.plans] == ([1, 1.5, 2, 2] if window else [2] * 4)


def test_a_loop_may_start_late():
    closed = tr.replan(budgeted(), 0.25, since=(1, {"x": 5, "budget": 1}))
    assert closed.cost == pytest.approx(0.5**2, rel=1e-5) and len(closed.plans) == 4
    assert closed("x", [1, 2]) == pytest.approx([5, 7], rel=1e-5)


def test_a_final_value_waits_for_the_window():
    closed = tr.replan(steering(end=0), 1, window=1)
    assert closed("x", [1, 2]) == pytest.approx([0.5, 0], abs=1e-5)


def test_each_plan_may_be_for_scenarios():
    gains, x = np.array([0.5, 2.0]), 1.0
    for left in (2, 1):
        x -= x * gains.mean() / (1 + left * np.mean(gains**2))
    closed = tr.replan(steering(), 1, scenarios={"gain": gains})
    assert closed("x", 2) == pytest.approx(x, rel=1e-5) and len(closed.plans[1].scenarios) == 2


def overflowing(penalty=None, start=2):
    p = tr.Problem()
    x, u = p.state("x", initial=start), p.control("u", bounds=(0, None))
    p.horizon(3)
    p.dynamics(x=p.parameter("inflow", 0) - u)
    p.subject_to(x <= 1, name="beds", penalty=penalty)
    p.minimize(p.integral(u**2))
    return p


def test_a_soft_limit_may_start_exceeded():
    """u falls linearly to zero as x reaches its limit at t=1, so the excess is (1 - t)²."""
    p = overflowing(penalty=4)
    plan = tr.solve(p)
    assert plan.status == "optimal" and tr.check(plan).ok
    assert plan.cost == pytest.approx(8 / 3, rel=1e-6)
    assert plan["penalty for beds"] == pytest.approx(4 / 3, rel=1e-3)
    assert plan("excess over beds", [0, 0.5, 2]) == pytest.approx([1, 0.25, 0], abs=1e-3)
    assert plan.multiplier("beds", 0.5) == pytest.approx(4, rel=1e-3)
    assert "exceeded" in [text.get_text() for text in plan.plot()[0].get_legend().get_texts()]
    assert tr.simulate(p, plan).cost == pytest.approx(8 / 3, rel=1e-5)
    idle = tr.simulate(p, {"u": 0})
    assert idle.cost == pytest.approx(12) and "exceeded by 1" in repr(idle)
    assert tr.solve(p, guess=idle).cost == pytest.approx(8 / 3, rel=1e-6)


@pytest.mark.parametrize(("price", "end"), [(1, 0.5), (9, 1)])
def test_a_soft_equality(price, end):
    p = tr.Problem()
    x, u = known.integrator(p, 1, initial=0)
    p.subject_to(p.final(x) == 1, name="goal", penalty=p.parameter("price", 1))
    p.maximize(-p.integral(u**2))
    plan = tr.solve(p, parameters={"price": price})
    assert plan.cost == pytest.approx(-(end**2) - price * (1 - end), rel=1e-6)
    assert plan["shortfall under goal"] == pytest.approx(1 - end, abs=1e-4)


def test_a_high_price_gives_the_hard_optimum():
    reference = EPIDEMICS["sidthe"]
    p = reference.build()
    p._edit(constraints=())
    p.subject_to(p["T"] <= 0.002, name="icu", penalty=1e7)
    plan = tr.solve(p)
    assert plan.status == "optimal" and plan.cost == pytest.approx(reference.cost, rel=1e-4)


def test_a_soft_limit_is_never_blamed():
    p = tr.Problem()
    x, u = p.state("x", initial=0, bounds=(0, None)), p.control("u", bounds=(0, 1))
    p.horizon(1)
    p.dynamics(x=u)
    p.subject_to(x <= 0.1, name="soft", penalty=1)
    p.subject_to(p.final(x) >= 2, name="hard")
    p.minimize(p.integral(u**2))
    with pytest.raises(tr.SolveError, match="'hard' is violated by 1 ") as caught:
        tr.solve(p)
    assert "soft" not in str(caught.value)


def test_a_loop_that_gets_stuck_keeps_what_happened():
    with pytest.raises(tr.SolveError, match="no plan at t=2.*'beds'.*penalty=") as caught:
        tr.replan(overflowing(start=0), 1, {"inflow": 0.6})
    assert caught.value.solution("x", 2) == pytest.approx(1.2, rel=1e-3)
    assert len(tr.replan(overflowing(4, start=0), 1, {"inflow": 0.6}).plans) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: tr.solve(p, since=(2, {"x": 1})), "since is at t=2, outside the horizon"),
        (lambda p: tr.solve(p, since=(-1, {"x": 1})), "since is at t=-1, outside"),
        (lambda p: tr.solve(p, since=(1, {})), "lacks 'x'"),
        (lambda p: tr.solve(p, since=(1, {"x": 1, "X": 1})), "named 'X'"),
        (lambda p: tr.solve(p, since=(1, {"x": np.nan})), "Today's 'x' contains NaN"),
        (lambda p: tr.solve(p, since=1), "since takes a time and the states"),
        (lambda p: tr.replan(p, 0), "every must be one positive number"),
        (lambda p: tr.replan(p, 1, window=0.5), "shorter than every"),
        (lambda p: tr.replan(p, 1, {"gian": 1}), "Did you mean 'gain'"),
        (lambda p: tr.replan(p, 1, known.sir()), "lacks 'x'"),
        (lambda p: p.subject_to(p["x"] <= 1, penalty=-1), "must be positive"),
        (lambda p: p.subject_to(p["x"] <= 1, penalty=p["x"]), "cannot depend on the state"),
    ],
)
def test_faults_are_named(call, message):
    with pytest.raises(tr.ModelError, match=message):
        call(steering())


def test_a_saved_loop_of_robust_plans_opens():
    """The sample is of `test_each_plan_may_be_for_scenarios`."""
    closed = tr.load(Path(__file__).parent / "samples" / "format-2-plans.solution")
    u = -1.25 / (1 + 2 * 2.125)
    assert closed("x", 1) == pytest.approx(1 + u, rel=1e-5) and len(closed.plot()) == 2
    assert closed.plans[0].scenarios[1]("x", 2) == pytest.approx(1 + 4 * u, rel=1e-3)
