"""Impulses, signals and controls that change on given dates."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import transcribe as tr
from tests import known
from transcribe import problems
from transcribe.solvers.starts import leads


def clock(p, horizon=10):
    x = p.state("x", initial=0)
    p.dynamics(x=1)
    p.horizon(horizon)
    return x


def test_free_impulses_keep_their_declared_order():
    """The first would rather be at 8 and the second at 2, so they meet at 5."""
    p = tr.Problem()
    clock(p)
    first, second = p.variable("first", (0, 10), guess=9), p.variable("second", (0, 10), guess=1)
    p.impulse(at=first, jump={}, cost=(first - 8) ** 2)
    p.impulse(at=second, jump={}, cost=(second - 2) ** 2)
    p.minimize(0)
    solution = tr.solve(p)
    assert [solution["first"], solution["second"]] == pytest.approx([5, 5], abs=1e-5)
    assert np.all(np.diff(solution.t) >= 0)


def test_bounds_overrule_the_declared_order():
    p = tr.Problem()
    x = clock(p)
    p.impulse(at=p.variable("late", (6, 10)), jump={"x": 0})
    p.impulse(at=p.variable("early", (0, 4)), jump={"x": 0})
    p.minimize(p.integral(x**2))
    assert tr.solve(p).cost == pytest.approx(1000 / 27, rel=1e-6)


@pytest.mark.parametrize(("wish", "time"), [(-5, 0), (20, 10)])
def test_a_free_impulse_stays_in_the_horizon(wish, time):
    p = tr.Problem()
    clock(p)
    tau = p.variable("tau")
    p.impulse(at=tau, jump={}, cost=(tau - wish) ** 2)
    p.minimize(0)
    assert tr.solve(p)["tau"] == pytest.approx(time, abs=1e-5)


@pytest.mark.parametrize("dates", [[0, 3.1], np.arange(0, 10, 0.25)], ids=["few", "many"])
def test_a_free_impulse_crosses_fixed_dates(dates):
    p = tr.Problem()
    x = clock(p)
    one = p.signal("one", dates, np.ones(len(dates)))
    p.impulse(at=1, jump={"x": 0})
    p.impulse(at=p.variable("tau", (0, 10), guess=0.5), jump={"x": 0})
    p.minimize(p.integral(one * x**2))
    solution = tr.solve(p)
    assert solution["tau"] == pytest.approx(5.5, abs=1e-3)
    assert solution.cost == pytest.approx((1 + 2 * 4.5**3) / 3, rel=1e-6)


def test_a_free_end_crosses_a_fixed_date():
    p = tr.Problem()
    x, end = p.state("x", initial=0), p.variable("end", (1, 20), guess=2)
    p.horizon(end)
    p.dynamics(x=p.signal("speed", [0, 5], [1, 2]))
    p.minimize((p.final(x) - 11) ** 2 + 0.4 * end)
    assert tr.solve(p)["end"] == pytest.approx(7.95, abs=1e-4)


def heating():
    """x rises at a chosen rate from a chosen time on, to follow a parabola that begins at 1.2."""
    p = tr.Problem()
    x, start, power = p.state("x", initial=0), p.variable("start", (0, 4)), p.variable("power")
    p.horizon(4)
    p.dynamics(x=ca.if_else(p.t > start, power, 0))
    p.minimize(p.integral((x - ca.fmax(p.t - 1.2, 0) ** 2) ** 2))
    # With the best rate for each start, by least squares.
    waits = np.linspace(0, 2, 200_001)
    overlaps = (2.8**4 - waits**4) / 4 - waits * (2.8**3 - waits**3) / 3
    return p, np.min(2.8**5 / 5 - 3 * overlaps**2 / (2.8 - waits) ** 3)


def test_a_switch_passes_a_corner_of_the_cost():
    p, cost = heating()
    assert tr.solve(p, search="local").cost == pytest.approx(cost, rel=2e-6)


def test_a_solve_that_fails_on_a_better_policy_casts_doubt(monkeypatch):
    """Beyond the corner, the solver gets too few iterations to finish."""
    whole = leads._in_order
    monkeypatch.setattr(
        leads, "_in_order", lambda *given: (x._replace(iterations=3) for x in whole(*given))
    )
    p, cost = heating()
    with pytest.warns(tr.AccuracyWarning):
        assert cost < tr.solve(p).cost < 2


def test_a_free_end_passes_many_dates_at_once():
    p = tr.Problem()
    p.state("x", initial=0, final=50)
    u = p.control("u", changes_at=np.arange(1, 100))
    p.horizon(end := p.variable("end", (1, 100), guess=3))
    p.dynamics(x=u)
    p.minimize(end + p.integral(2 * u**2))
    solution = tr.solve(p)
    assert solution.cost == pytest.approx(100 * 2**0.5, rel=1e-6)
    # Crossing the 68 dates one by one takes about ten iterations for each.
    assert solution.iterations < 100


def test_a_free_end_waits_for_a_fixed_impulse():
    p = tr.Problem()
    T = p.variable("T", (0, 20))
    clock(p, T)
    p.impulse(at=12, jump={"x": 0})
    p.minimize(T)
    assert tr.solve(p).cost == pytest.approx(12, rel=1e-6)


def test_impulses_at_one_time_act_in_declared_order():
    p = tr.Problem()
    x = clock(p)
    p.impulse(at=7, jump={"x": 10 * x})
    p.impulse(at=2, jump={"x": x + 1})
    p.impulse(at=2, jump={"x": 2 * x})
    p.minimize(p.final(x) + p.at(2, x) + 100 * p.at(2, x, side="right"))
    assert tr.solve(p).cost == pytest.approx(113 + 2 + 600)
    assert tr.simulate(p).cost == pytest.approx(113 + 2 + 600)


@pytest.mark.parametrize("price", [5, 20, 100, 300])
def test_optional_impulses_happen_only_if_they_pay(price):
    costs = [1000 / 3 / (count + 1) ** 2 + price * count for count in range(4)]
    solution = tr.solve(known.resets(cost=price, optional=True))
    assert solution.cost == pytest.approx(min(costs), rel=1e-6)
    assert sum(time is not None for time in solution.impulses.values()) == np.argmin(costs)


def test_an_optional_impulse_happens_if_nothing_else_is_feasible():
    p = tr.Problem()
    x = clock(p)
    p.impulse(at=5, jump={"x": 0}, cost=100, optional=True, name="reset")
    p.subject_to(x <= 6)
    p.minimize(p.final(x))
    solution = tr.solve(p)
    assert (solution.cost, solution.impulses) == (pytest.approx(105), {"reset": 5})


def test_forty_optional_impulses_are_refused():
    with pytest.raises(tr.ModelError, match="limit is 10"):
        tr.solve(known.resets(count=40, optional=True))


@given(*(st.floats(*span) for span in [(-1, 1.3), (-1.5, 1.6), (0.02, 0.3), (-1.5, 0.3), (-2, 0)]))
def test_isolation_matches_its_closed_form(x0, y0, beta, k, c):
    constants = {"x0": 10**x0, "y0": 10**y0, "beta": beta, "k": 10**k, "c": 10**c}
    solution = tr.solve(problems.impulse_isolation(**constants))
    assert solution.cost == pytest.approx(
        problems.isolation_closed_form(**constants).value, rel=3e-6
    )


def test_isolating_everyone_ends_an_epidemic_that_would_grow():
    solution = tr.solve(problems.impulse_isolation(x0=100, y0=1, beta=0.5, k=1, c=1), tol=1e-8)
    assert solution.cost == pytest.approx(2, rel=1e-7)
    assert solution["y"][-1] == 0
    assert tr.check(solution).ok


def test_signal_steps_are_mesh_points_where_controls_jump():
    p = tr.Problem()
    limit = p.signal("limit", [-1, 0.37, 2, 99], [1, 3, 2, 0])
    x, u = known.integrator(p, 3, initial=0)
    p.subject_to(u <= limit)
    p.maximize(p.final(x))
    solution = tr.solve(p, intervals=7)
    assert solution.cost == pytest.approx(0.37 + 3 * 1.63 + 2, rel=1e-8)
    assert solution["u"][solution.t == 0.37] == pytest.approx([1, 3], rel=1e-6)
    assert (solution("limit", 2, side="left"), solution("limit", 2)) == (3, 2)


def test_a_linear_signal_is_interpolated_and_then_held():
    p = tr.Problem()
    target = p.signal("target", [0, 1, 2], [0, 2, 1], hold="linear")
    x, u = known.integrator(p, 4, initial=0)
    p.minimize(p.integral((u - target) ** 2) + 1)
    solution = tr.solve(p)
    assert solution("x", 4) == pytest.approx(1 + 1.5 + 2, rel=1e-6)
    assert np.all(np.diff(solution.t) > 0)


def test_a_signal_must_cover_the_start():
    p = tr.Problem()
    x = clock(p)
    p.minimize(p.integral(x * p.signal("late", [3], [1])))
    with pytest.raises(tr.ModelError, match="'late' starts at t=3"):
        tr.solve(p)


@pytest.mark.parametrize("form", [pd.to_datetime, list, lambda dates: pd.to_datetime(dates).date])
def test_signals_take_dates(form):
    p = tr.Problem()
    dates = form(["2021-01-04", "2021-01-18"])
    supply = p.signal("supply", dates, [1, 10], origin="2021-01-04", unit="weeks")
    clock(p, 3)
    p.minimize(p.integral(supply))
    assert tr.simulate(p).cost == pytest.approx(2 + 10)


def test_a_held_control_is_the_mean_of_its_target_in_each_period():
    p = tr.Problem()
    u = p.control("u", bounds=(0, 5), changes_at=[3, 1, 99])
    p.state("x", initial=0)
    p.horizon(9)
    p.dynamics(x=u)
    p.minimize(p.integral((u - p.t) ** 2))
    solution = tr.solve(p)
    assert solution("u", [0, 0.9, 1, 2.9, 3, 9]) == pytest.approx([0.5, 0.5, 2, 2, 5, 5], abs=1e-5)
    assert solution.arcs("u") == [("interior", 0, 3), ("upper", 3, 9)]


def test_a_date_of_change_can_be_a_decision():
    p = tr.Problem()
    u = p.control("u", changes_at=[p.variable("date", bounds=(0, 4))])
    p.horizon(4)
    p.minimize(p.integral((u - p.t) ** 2))
    assert tr.solve(p)["date"] == pytest.approx(2, abs=1e-3)
