"""Solving from today on is the same problem with its past pinned."""

import math

import casadi as ca
import numpy as np
import pytest

import transcribe as tr
from tests.test_surfaces import is_right, mover


def test_a_window_cannot_move_into_the_past():
    p, x, u = mover(4, initial=0, bounds=(0, 2))
    cheapest, start = p.parameter("cheapest", 3), p.variable("start", bounds=(0, 3))
    p.dynamics(x=u)
    p.subject_to(u >= 1, during=(start, start + 1))
    p.minimize(p.integral(u * (1 + (p.t - cheapest) ** 2)))
    plan = tr.solve(p)
    is_right(p, 25 / 12, since=(1.5, plan), parameters={"cheapest": 1})
    # Once it has opened, it stays where it is.
    is_right(p, 0.5 + (2.5**3 - 8) / 3, since=(3, plan), parameters={"cheapest": 1})


def test_a_variable_that_has_not_acted_stays_free():
    p, x, u = mover(2, initial=0)
    size = p.variable("size")
    p.dynamics(x=u + size * ca.if_else(p.t > 1.5, 2, 0))
    p.minimize(p.integral(u**2) + size**2 + (p.final(x) - 1) ** 2)
    plan = tr.solve(p)
    is_right(p, 1 / 3, since=(1, {"x": 0}), guess=plan)
    left = 1 - plan["size"] / 2
    is_right(p, plan["size"] ** 2 + left**2 / 1.25, since=(1.75, {"x": 0}), guess=plan)


@pytest.mark.parametrize(
    ("window", "drift", "today", "cost"),
    [((2, None), 0, -1, -1.25), ((0, 2.5), -1, 2, 2), ((0, 2.5), -1, 0, 1), ((0, 0.5), -1, 5, 1)],
)
def test_a_peak_in_a_window(window, drift, today, cost):
    p, x, u = mover(3, initial=1, bounds=(-1, 1))
    peak = p.variable("peak")
    p.dynamics(x=u + drift)
    p.subject_to(x <= peak, during=window)
    p.minimize(peak + p.integral(u**2))
    is_right(p, cost, since=(1, {"x": today}), guess=tr.solve(p))


def test_a_past_penalty_is_shown_but_not_charged_again():
    p, x, u = mover(2, initial=0)
    p.dynamics(x=u)
    p.subject_to(p.at(0.5, x) >= 1, name="early", penalty=0.5)
    p.minimize(p.integral(u**2) + (p.final(x) - 1) ** 2)
    plan = tr.solve(p)
    update = is_right(p, (1 - plan("x", 1)) ** 2 / 2, since=(1, plan))
    assert update["excess over early"] == pytest.approx(1 - plan("x", 0.5))


def test_a_soft_budget_counts_what_is_spent():
    p, x, u = mover(2, initial=0)
    p.dynamics(x=u)
    p.subject_to(p.integral(u) <= 1, name="budget", penalty=1)
    p.minimize(p.integral((u - 2) ** 2))
    update = is_right(p, 0.25 + 2, since=(1, tr.solve(p)))
    assert update["excess over budget"] == pytest.approx(2, rel=1e-5)


def spending():
    p, x, u = mover(3, initial=0)
    price = p.parameter("price", 1)
    p.dynamics(x=u)
    p.subject_to(p.integral(price * u) <= 0.3, name="budget")
    p.minimize(p.integral(u**2) + (p.final(x) - 1) ** 2)
    return p


def test_each_scenario_has_its_own_past():
    p, futures = spending(), {"scenarios": {"price": [1, 2]}}
    for plan in (tr.solve(p, **futures), tr.simulate(p, {"u": 0.05})):
        update = is_right(p, 2 * 0.05**2 + 0.85**2, since=(1, plan), **futures)
        is_right(p, 0.05**2 + 0.85**2, since=(2, update), **futures)


def test_each_scenario_goes_on_from_its_own_state():
    p, x, u = mover(2, initial=0)
    p.dynamics(x=u + p.parameter("drift", 0))
    p.minimize(p.integral(u**2) + p.final(x) ** 2)
    futures = {"scenarios": {"drift": [-1, 1]}}
    is_right(p, 4, since=(1, tr.solve(p, **futures)), **futures)


def dead_time(lag=2):
    p, y, u = mover(10, initial=0)
    p.dynamics(x=-2 * y + p.delayed(u, p.parameter("lag", lag), history=0))
    p.minimize(p.integral((y - 1) ** 2 + 0.1 * u**2))
    return p


@pytest.mark.parametrize("every", [1, 2, 2.7])
def test_planning_again_with_a_dead_time(every):
    """The cost is 2 for the dead time, and the Riccati value for the rest."""
    assert tr.replan(dead_time(), every).cost == pytest.approx(4.543112, rel=1e-5)


def test_a_saved_update_hands_on_what_is_in_the_pipeline(tmp_path):
    p = dead_time()
    plan = tr.solve(p)
    tr.solve(p, since=(1, plan)).save(tmp_path / "update")
    later = tr.solve(p, since=(1.5, tr.load(tmp_path / "update")))
    spent = 1.5 + plan(p.integral(0.1 * p["u"] ** 2, during=(0, 1.5)))
    assert later.cost == pytest.approx(4.543112 - spent, rel=1e-5) and tr.check(later).ok
    assert tr.simulate(p, later).cost == pytest.approx(later.cost, rel=1e-5)


def test_a_true_lag_that_the_planner_does_not_know():
    closed = tr.replan(dead_time(), 1, truth={"lag": 2.5}, window=4)
    assert closed("x", 2.4) == 0 < closed("x", 2.6)
    assert closed.plans[3]("u delayed by lag", 3.2) == pytest.approx(closed("u", 1.2), rel=1e-6)


def moves(discount=0.0):
    p, x, u = mover(4, initial=0, initial_control=0, changes_at=np.arange(0.5, 4, 0.5))
    p.dynamics(x=2 * (u - x))
    p.minimize(p.integral(ca.exp(-discount * p.t) * ((x - 1) ** 2 + p.rate(u) ** 2)))
    return p


def best_moves():
    """The cost is a quadratic in the seven values, by exact steps."""

    def residuals(values):
        x, found = 0.0, list(np.diff(values, prepend=0) * 2**0.5)
        points, weights = np.polynomial.legendre.leggauss(8)
        for u in [0, *values]:
            found += list((u + (x - u) * np.exp(-(points + 1) / 2) - 1) * np.sqrt(weights / 4))
            x = u + (x - u) / math.e
        return np.array(found)

    offset = residuals(np.zeros(7))
    slopes = np.column_stack([residuals(each) - offset for each in np.eye(7)])
    return np.linalg.lstsq(slopes, -offset, rcond=None)[1][0]


@pytest.mark.parametrize("every", [0.5, 0.3, 1.2])
def test_planning_again_with_a_price_on_each_move(every):
    assert tr.replan(moves(), every).cost == pytest.approx(best_moves(), rel=1e-5)


@pytest.mark.parametrize("today", [1, 1.2])
@pytest.mark.parametrize("discount", [0, 0.5])
def test_a_move_is_charged_over_its_whole_period(today, discount):
    p = moves(discount)
    plan = tr.solve(p)
    update = tr.solve(p, since=(today, plan))
    again = tr.solve(p, since=(today + 0.1, update))
    times = np.arange(1.4, 4, 0.5)
    for each in (update, again):
        assert tr.check(each).ok and each("u", times) == pytest.approx(plan("u", times), abs=1e-4)


def test_a_limit_on_a_step_holds_today():
    p, x, u = mover(3, initial=0, bounds=(0, 9), initial_control=0, changes_at=[1, 2])
    p.dynamics(x=u)
    p.subject_to(p.rate(u) <= 1)
    p.maximize(p.final(x))
    is_right(p, 2 + 3, since=(1, {"x": 0, "u": 1}))
    is_right(p, 0.5 + 2 + 3, since=(0.5, {"x": 0, "u": 1}))
    p.subject_to(p.rate(u) <= x + 1)
    with pytest.raises(tr.ModelError, match="they depend on the state 'x'"):
        tr.solve(p, since=(1, {"x": 0, "u": 1}))


def pulse(**control):
    p, x, u = mover(8, initial=0, choices=[0, 1], dwell=2, **control)
    p.dynamics(x=u)
    p.minimize(p.integral(u * p.parameter("price", 1) + (1 - u) * 0.1))
    return p


@pytest.mark.parametrize("dates", [None, range(1, 8)])
@pytest.mark.parametrize(("on", "today", "left"), [(2, 3, 1), (2, 4, 0), (0, 5, 0), (2, 7, 1)])
def test_a_dwell_counts_the_time_served(dates, on, today, left):
    p = pulse(changes_at=dates)
    past = tr.simulate(p, {"u": lambda t: float(t >= on)})
    update = tr.solve(p, since=(today, past))
    assert update.status == "rounded" and tr.check(update).ok
    assert update.cost == pytest.approx(0.1 * (8 - today) + 0.9 * left, rel=1e-5)
    later = tr.solve(p, since=(today + 0.5 + 0.5 * bool(dates and today < 7), update))
    assert later("u", later.t[0]) == update("u", later.t[0] + 1e-3) or dates


def test_planning_again_keeps_the_dwell():
    p, x, u = mover(12, initial=0, choices=[0, 1], dwell=2)
    p.dynamics(x=u - p.parameter("use", 0.5))
    p.minimize(p.integral(x**2))
    closed, times = tr.replan(p, 1.5, truth={"use": 0.6}), np.arange(0.005, 12, 0.01)
    switches = times[1:][np.abs(np.diff(closed("u", times))) > 0.5]
    assert len(switches) > 1 and np.diff([0, *switches, 12]).min() > 2 - 0.02


@pytest.mark.parametrize("dates", [None, [1, 2, 3]])
def test_a_rate_is_common_until_the_scenario_is_known(dates):
    """The control waits at zero, and from t = 2 moves towards its target as fast as it may."""
    p, x, u = mover(4, initial=0, changes_at=dates)
    p.dynamics(x=u)
    p.subject_to(ca.fabs(p.rate(u)) <= 0.5)
    p.minimize(p.integral((u - p.parameter("target", 0)) ** 2))
    cost = 2 + (2 / 3 if dates is None else 0.25)
    plan = is_right(p, cost, scenarios={"target": [-1, 1]}, learn_at=2)
    assert [each("u", 3.99) for each in plan.scenarios] == pytest.approx([-1, 1], abs=0.01)


@pytest.mark.parametrize("window", [None, 8])
def test_planning_again_with_no_end(window):
    """The planner's gain is √2 - 1. In a world that decays twice as fast, the cost follows from
    it."""
    p, x, u = mover(math.inf, initial=1)
    p.dynamics(x=u - p.parameter("decay", 1) * x)
    p.minimize(p.integral(x**2 + u**2))
    assert tr.replan(p, 1, window=window).cost == pytest.approx(2**0.5 - 1, rel=1e-5)


@pytest.mark.parametrize("bounds", [(0, 2), (None, None)])
@pytest.mark.parametrize("today", [1, 1.5, 2, 2.5])
def test_a_cap_on_steps_that_is_used_up(today, bounds):
    p, x, u = mover(3, initial=0, initial_control=0, changes_at=[1, 2], bounds=bounds)
    p.dynamics(x=u)
    p.subject_to(p.integral(ca.fabs(p.rate(u))) <= 1)
    p.maximize(p.final(x))
    is_right(p, 2, since=(today, tr.solve(p)))


@pytest.mark.parametrize("today", [2.5, 3])
def test_a_cap_on_switches_that_is_used_up(today):
    p, x, u = mover(6, initial=0, choices=[0, 1], changes_at=range(1, 6))
    p.dynamics(x=u)
    p.subject_to(p.integral(ca.fabs(p.rate(u))) <= 2)
    p.minimize(p.final(x))
    is_right(p, 5, since=(today, tr.simulate(p, {"u": [1, 0, 1, 1, 1, 1]})))
