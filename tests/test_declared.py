"""Small problems whose meaning a rewrite could get wrong. The costs are closed forms."""

import itertools
import math

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import transcribe as tr
from tests.test_surfaces import is_right, mover


def doubled(at):
    p, x, u = mover(1, initial=1)
    z = p.algebraic("z")
    p.subject_to(z == 2 * x)
    p.dynamics(x=u)
    p.impulse(at=at, jump={"x": x + 1})
    return p, u, z


@pytest.mark.parametrize(
    ("at", "read", "cost"),
    [
        (0, lambda p, z: p.initial(z), 2),
        (0, lambda p, z: p.at(0, z, side="right"), 4),
        (0.5, lambda p, z: p.at(0.5, z), 1.5),
        (0.5, lambda p, z: p.at(0.5, z, side="right"), 3.5),
        (1, lambda p, z: p.at(1, z), 1),
        (1, lambda p, z: p.final(z), 3),
    ],
)
def test_an_algebraic_variable_on_each_side_of_an_impulse(at, read, cost):
    """Until the reading, u = -1 costs one a unit of time and saves two."""
    p, u, z = doubled(at)
    p.minimize(p.integral(u**2) + (reading := read(p, z)))
    solution = is_right(p, cost)
    assert solution(reading) == pytest.approx(cost - at, abs=1e-3)
    assert tr.simulate(p, solution).cost == pytest.approx(cost, rel=1e-6)


def test_an_algebraic_equation_with_a_kink():
    p, x, u = mover(1, initial=0, bounds=(0, 3))
    p.subject_to((z := p.algebraic("z")) == ca.fmin(u, 0.3))
    p.dynamics(x=z)
    p.minimize(p.integral(u**2) + (p.final(x) - 1) ** 2)
    is_right(p, 0.58)


def test_an_equation_is_not_imposed_before_the_start_of_a_delayed_problem():
    p, x, u = mover(2.5, initial=1)
    p.subject_to((z := p.algebraic("z")) == ca.sqrt(p.t + 0.1))
    p.dynamics(x=p.delayed(u, 1, history=0))
    p.minimize(p.integral(u**2 + z) + p.final(x) ** 2)
    is_right(p, 0.4 + (2.6**1.5 - 0.1**1.5) / 1.5)


def test_a_curved_hamiltonian_has_no_singular_arc():
    p = tr.Problem("lake")
    P, k = p.state("P", initial=2.0), p.control("k", bounds=(0, None))
    p.horizon(math.inf)
    p.dynamics(P=k - 0.65 * P + P**2 / (1 + P**2))
    p.maximize(p.integral(ca.exp(-0.03 * p.t) * (ca.log(k) - 0.5 * P**2)))
    assert [arc.kind for arc in tr.solve(p).arcs("k")] == ["interior"]


@pytest.mark.parametrize("level", [0.05, 0.1, 0.15, 0.2, 0.29])
def test_days_over_a_level(level):
    p = tr.Problem()
    S, I = p.state("S", initial=0.99), p.state("I", initial=0.01)
    p.horizon(150)
    p.dynamics(S=-0.3 * S * I, I=0.3 * S * I - 0.1 * I)
    p.minimize(p.integral(ca.if_else(level < I, 1, 0)))
    run = solve_ivp(
        lambda _, y: [-0.3 * y[0] * y[1], 0.3 * y[0] * y[1] - 0.1 * y[1]],
        (0, 150),
        [0.99, 0.01],
        rtol=1e-11,
        atol=1e-13,
        max_step=0.5,
        events=lambda _, y: y[1] - level,
    )
    assert tr.simulate(p).cost == pytest.approx(np.ptp(run.t_events[0]), rel=1e-8)


@pytest.mark.parametrize(
    "band",
    [
        lambda x, half: ca.logic_and(x > 1.005 - half, x < 1.005 + half),
        lambda x, half: ca.fabs(x - 1.005) < half,
        lambda x, half: (x - 1.005) ** 2 < half**2,
    ],
    ids=["and", "fabs", "square"],
)
@pytest.mark.parametrize("half", [0.25, 0.005, 1e-5])
def test_a_band_is_never_stepped_over(band, half):
    """The state crawls through it in one unit of time."""
    p, x, u = mover(3, initial=0, bounds=(0, 1))
    p.dynamics(x=ca.if_else(band(x, half), 2 * half, 1))
    p.minimize(p.integral(u**2) + p.final(x))
    assert tr.simulate(p, {"u": 0}).cost == pytest.approx(2 + 2 * half, rel=1e-6)


def test_a_narrow_band_is_solved_or_owned_up_to():
    def crawling(band):
        p, x, u = mover(3, initial=0, bounds=(0, 1))
        p.dynamics(x=ca.if_else(band(x - 1.005), 0.01, 1))
        p.minimize(p.integral(u**2) + p.final(x))
        return p

    is_right(crawling(lambda gap: ca.fabs(gap) < 0.005), 2.01)
    with pytest.warns(tr.AccuracyWarning):
        assert tr.solve(crawling(lambda gap: gap**2 < 0.005**2)).status == "inaccurate"


def test_crossings_where_the_old_side_is_undefined_or_blows_up():
    """A tank that empties at t = 2, and a state that would be infinite at t = 1."""
    p = tr.Problem()
    x, y = p.state("x", initial=1), p.state("y", initial=1)
    p.horizon(300)
    p.dynamics(x=ca.if_else(x > 0, -ca.sqrt(x), 0), y=ca.if_else(y < 100, y**2, 0))
    p.minimize(p.integral(x) + p.final(y))
    assert tr.simulate(p).cost == pytest.approx(2 / 3 + 100, rel=1e-8)


def test_hundreds_of_crossings():
    p = tr.Problem()
    x, v = p.state("x", initial=0), p.state("v", initial=1)
    p.horizon(400)
    p.dynamics(x=v, v=-ca.sign(x))
    p.minimize(p.integral(ca.fabs(x)))
    assert tr.simulate(p).cost == pytest.approx(400 / 3, rel=1e-8)


def test_failures_give_their_reasons():
    def reason(call, *arguments, **keywords):
        with pytest.raises(tr.SolveError) as caught:
            call(*arguments, **keywords)
        return caught.value.reason

    p, x, u = mover(2, initial=1)
    p.dynamics(x=u)
    p.minimize(p.final(x))
    assert reason(tr.solve, p) == "unbounded"
    assert reason(tr.simulate, p, {"u": -ca.sign(x)}) == "sliding"
    assert reason(tr.simulate, p, {"u": x**2}) == "undefined"
    p.subject_to(ca.fabs(u) <= 1)
    p.subject_to(p.final(x) >= 5)
    assert reason(tr.solve, p) == reason(tr.replan, p, 1) == "infeasible"


def test_a_saturating_input():
    p, x, u = mover(1, initial=0, bounds=(-3, 3))
    p.dynamics(x=ca.fmin(ca.fmax(u, -0.3), 0.3))
    p.minimize(p.integral(0.01 * u**2) + (p.final(x) - 1) ** 2)
    is_right(p, 0.4909)


def test_a_kink_in_a_control_that_branches():
    """Until t = 1, u rests on its kink. Then it is the target, less half the kink's price."""
    p, x, u = mover(2, initial=0)
    p.dynamics(x=u)
    p.minimize(p.integral((u - p.parameter("target", 0)) ** 2 + ca.fabs(u)))
    is_right(p, 1 + 0.75, scenarios={"target": [-1, 1]}, learn_at=1)


@pytest.mark.parametrize(
    "futures",
    [
        {"scenarios": {"w": [-1, 3]}, "risk": "worst"},
        {"scenarios": pd.DataFrame({"w": [-1, 3], "weight": [0, 1]})},
    ],
)
def test_the_cost_of_a_scenario_that_does_not_count(futures):
    p, x, u = mover(1, initial=0, bounds=(-1, 1))
    p.dynamics(x=u)
    p.subject_to(x >= p.parameter("w", 1) * p.t, penalty=1)
    p.minimize(p.integral(u**2))
    assert tr.solve(p, **futures).scenarios[0].cost == pytest.approx(1 / 12, rel=1e-2)


@pytest.mark.parametrize(
    ("limit", "during", "cost"),
    [
        (lambda x: x <= 0.2, (1, 5), 0.32),
        (lambda x: x <= 0.2, (1, None), 0.32),
        (lambda x: x + x**3 <= 0.208, None, 0.32),
        (lambda x: x <= -0.5, (1, 2), 0.25),
    ],
)
def test_a_limit_after_an_impulse_at_the_end(limit, during, cost):
    p, x, u = mover(2, initial=0, bounds=(-1, 1))
    p.dynamics(x=u)
    p.impulse(at=2, jump={"x": x + 1})
    p.subject_to(limit(x), during=during)
    p.minimize(p.integral(u**2))
    is_right(p, cost)


@pytest.mark.parametrize("window", [lambda d: (1, 1 + d), lambda d: (1 - d, 1)])
def test_a_window_that_shrinks_to_an_instant_still_holds(window):
    p, x, u = mover(2, initial=0, bounds=(-1, 1))
    d = p.variable("d", bounds=(0, 1))
    p.dynamics(x=u)
    p.subject_to(x >= 0.5, during=window(d))
    p.minimize(p.integral(u**2) + d)
    is_right(p, 0.25)


NEED = np.array([0.8, 0.9, 0.6, 0.7, 0.2, 0.1, 0.0, 0.6, 0.9])


def stock(most):
    p, x, u = mover(9, initial=0, choices=[0, 1], changes_at=range(1, 9))
    p.dynamics(x=u - p.signal("need", range(9), NEED))
    p.subject_to(p.integral(ca.fabs(p.rate(u))) <= most, name="switches")
    p.minimize(p.integral(x**2))
    return p


def best_stock(most):
    def cost(levels):
        x = np.append(0, np.cumsum(levels - NEED))
        return np.sum(x[1:] ** 2 + x[1:] * x[:-1] + x[:-1] ** 2) / 3

    every = itertools.product((0, 1), repeat=9)
    return min(cost(each) for each in every if np.abs(np.diff(each)).sum() <= most)


@pytest.mark.parametrize("most", [0, 1, 2, 3, 4])
def test_a_cap_on_switches(most):
    solution = tr.solve(stock(most))
    assert solution.status == "rounded" and tr.check(solution).ok
    assert np.abs(np.diff(solution("u", np.arange(9) + 0.5))).sum() <= most
    assert solution.cost == pytest.approx(best_stock(most), rel=1e-6)


def test_a_cap_on_switches_counts_those_of_the_past():
    assert tr.replan(stock(2), every=1).cost == pytest.approx(best_stock(2), rel=1e-6)


@pytest.mark.parametrize("start", [-8e-24, 1e-12, 1e-5])
def test_a_state_that_starts_near_zero_sets_no_scale(start):
    """The rate falls as 50·(0.2 - t) until t=0.2, by when the control has reached one."""
    p, x, u = mover(3, initial=start, initial_control=0, bounds=(0, 2))
    p.dynamics(x=u)
    p.subject_to(p.integral(ca.fabs(p.rate(u))) <= 1)
    p.maximize(p.final(x) - 0.01 * p.integral(p.rate(u) ** 2))
    is_right(p, start + 3 - 2 / 15)


def test_a_state_comes_back_from_a_trough_at_a_date_of_change():
    p, x, u = mover(120, changes_at=[60])
    p.dynamics(x=u * x)
    assert tr.simulate(p, {"u": [-1, 1]})("x", 120) == pytest.approx(1, rel=1e-7)


def test_dynamics_that_use_their_own_integral():
    p, x, u = mover(2, initial=0)
    p.dynamics(x=u - p.integral(x))
    assert tr.simulate(p, {"u": 1})("x", 2) == pytest.approx(2 / 3, rel=1e-8)
