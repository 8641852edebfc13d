"""Horizons without end. The costs are closed forms."""

import math
import warnings

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import transcribe as tr
from tests.test_surfaces import is_right, mover

END = "end of horizon"


def regulator(growth=0.0, discount=0.0, unit=1.0):
    p, x, u = mover(math.inf)
    p.dynamics(x=(p.parameter("a", growth) * x + u) / unit)
    p.minimize(p.integral(ca.exp(-discount * p.t / unit) * (x**2 + u**2) / unit))
    return p


def riccati(growth, discount=0.0):
    return growth - discount / 2 + math.hypot(growth - discount / 2, 1)


@pytest.mark.parametrize(
    ("growth", "discount", "unit"),
    [(1, 0, 1), (-1, 0, 1), (1, 3, 1), (1, 0.1, 1e4), (0, 0.1, 1e-4)],
)
def test_a_regulator(growth, discount, unit):
    assert is_right(regulator(growth, discount, unit), riccati(growth, discount)).error < 1e-6


def test_growth_under_a_discount_excuses_no_error():
    """Late decisions are discounted by e^-500, so rounding decides how far this solve gets. Its
    verdict and its estimate must be true of wherever that is."""
    short = tr.solve(regulator(1, 3), parameters={END: 33})
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", tr.AccuracyWarning)
        long = tr.solve(regulator(1, 3), parameters={END: 170}, guess=short, max_intervals=300)
    assert long.status == ("inaccurate" if doubts else "optimal")
    assert abs(long.cost / riccati(1, 3) - 1) <= (2 * long.error if doubts else 1e-6)


def test_the_tail_counts_in_the_error():
    p, x, u = mover(math.inf)
    p.dynamics(x=u)
    p.minimize(p.integral(x**2 + u**2 + 1 / (1 + p.t) ** 2))
    solution = tr.solve(p, tol=1e-3)
    assert 1e-6 < abs(solution.cost / 2 - 1) < 1.5 * solution.error < 1.5e-3


def test_a_harvest_by_the_most_rapid_approach(tmp_path):
    p, x, u = mover(math.inf, initial=0.2, bounds=(0, 1))
    p.dynamics(x=x * (1 - x) - u * x)
    p.maximize(p.integral(ca.exp(-0.1 * p.t) * u * x))
    solution = is_right(p, cost := (4 * 0.45 / 0.55) ** -0.1 * 0.45 * 0.55 / 0.1)
    solution.save(tmp_path / "file")
    loaded = tr.load(tmp_path / "file")
    assert loaded("x", 20) == pytest.approx(0.45, abs=1e-3) and loaded[END] == loaded.t[-1]
    assert tr.simulate(p, loaded).cost == pytest.approx(cost, rel=1e-6)
    assert len(loaded.plot()) == 2


def test_an_outbreak_that_has_yet_to_take_off_is_waited_for():
    """It costs the first state's decay, and the final size."""
    p, x, u = mover(math.inf)
    S, I = p.state("S", initial=1), p.state("I", initial=1e-11)
    p.dynamics(x=u - 5 * x, S=-0.3 * S * I, I=0.3 * S * I - 0.1 * I)
    p.minimize(p.integral(x**2 + u**2 + 0.3 * S * I))
    size = brentq(lambda z: 1 - z - math.exp(-3 * z), 0.5, 1)
    is_right(p, riccati(-5) + size)
    assert tr.simulate(p, {"u": 0}).cost == pytest.approx(0.1 + size, rel=1e-7)


def test_a_distant_target_and_a_late_date():
    p, x, u = mover(math.inf, initial=0, final=100, bounds=(0, 1), during=(400, None))
    p.dynamics(x=u)
    p.minimize(p.integral(100 - x))
    is_right(p, 45_000)


@pytest.mark.parametrize(("growth", "upkeep"), [(-1, 0.01), (1, 0)])
def test_a_cost_that_never_settles_is_named(growth, upkeep):
    p, x, u = mover(math.inf, bounds=(-0.5, 0.5))
    p.dynamics(x=u + growth * x)
    p.minimize(p.integral(x**2 + u**2 + upkeep))
    for run in (lambda: tr.solve(p), lambda: tr.simulate(p, {"u": 0})):
        with pytest.raises(tr.SolveError, match="cost never settles.*discount.*end of horizon"):
            run()


def test_simulations_run_until_the_cost_or_else_the_states_settle():
    p = regulator(-0.01)
    assert tr.simulate(p, {"u": 0}).cost == pytest.approx(50, rel=1e-8)
    assert tr.simulate(p, {"u": 0}, parameters={END: 2}).t[-1] == 2
    p, x, u = mover(math.inf)
    p.dynamics(x=u - 0.01 * x)
    assert tr.simulate(p, {"u": 1})["x"][-1] == pytest.approx(100, rel=1e-4)
    with pytest.raises(tr.SolveError, match="states never settle"):
        tr.simulate(p, {"u": x})


def test_with_a_free_impulse_a_kink_and_a_delay():
    p, x, _ = mover(math.inf, bounds=(0, 0))
    p.dynamics(x=p["u"] + 1)
    p.impulse(at=p.variable("when", bounds=(0, None)), jump={"x": x - 2}, cost=ca.exp(-p.t) * 6)
    p.minimize(p.integral(ca.exp(-p.t) * x**2 / 2))
    when = tr.solve(p)
    assert when["when"] == pytest.approx(3, abs=1e-2)
    assert when.cost == pytest.approx(2.5 - 2 * math.exp(-3), rel=1e-6)

    p, x, u = mover(math.inf)
    p.dynamics(x=u)
    p.minimize(p.integral(ca.fabs(x) + u**2 / 2))
    is_right(p, 2 * 2**0.5 / 3)

    p, x, u = mover(math.inf)
    p.dynamics(x=p.delayed(u, 2, history=0))
    p.minimize(p.integral(x**2 + u**2))
    is_right(p, 3)


def test_studies():
    p = regulator(-1)
    table = tr.sweep(p, {"a": [-1, 0.5], END: [math.inf, 40]})
    assert table.cost.tolist() == pytest.approx([riccati(each) for each in table.a], rel=1e-6)
    assert [each.cost for each in tr.multistart(p, 3)] == pytest.approx([riccati(-1)], rel=1e-6)
    assert tr.solve(p, since=(5, {"x": 2})).cost == pytest.approx(4 * riccati(-1), rel=1e-6)
    assert tr.solve(p, intervals=40).cost == pytest.approx(riccati(-1), rel=1e-4)
    known = tr.solve(p, scenarios={"a": [-1, 1]}, learn_at=0)
    assert known.cost == pytest.approx((riccati(-1) + riccati(1)) / 2, rel=1e-6)
    data = pd.DataFrame({"x": np.exp(-0.7 * np.arange(4))})
    assert tr.fit(p, data, {"a": (-2, -0.1)}, controls={"u": 0}).parameters["a"] == pytest.approx(
        -0.7
    )
    assert tr.replan(p, 1).cost == pytest.approx(riccati(-1), rel=1e-5)


def test_the_isolation_problem_keeps_its_horizon_as_an_argument():
    build, exact = tr.problems.impulse_isolation, tr.problems.isolation_closed_form().value
    for solution in (tr.solve(build(T=700)), tr.solve(build(), parameters={"T": 700})):
        assert solution["T"] == 700 and solution.cost == pytest.approx(exact, rel=1e-6)
    assert tr.solve(build(T=math.inf)).cost == pytest.approx(exact, rel=1e-6)


def test_infinity_is_no_limit_wherever_none_is():
    p, x, u = mover(2, bounds=(-math.inf, math.inf), during=(-math.inf, math.inf))
    p.dynamics(x=p.parameter("gain", 1) * u)
    p.subject_to(u * x <= math.inf)
    p.subject_to(x >= -1, penalty=math.inf)
    p.minimize(p.integral(x**2 + u**2))
    budget = {"time_limit": math.inf, "max_intervals": math.inf}
    is_right(p, math.tanh(2), scenarios={"gain": [1]}, learn_at=math.inf, **budget)
    assert tr.replan(p, 1, window=math.inf).cost == pytest.approx(math.tanh(2), rel=1e-5)


def test_what_stirs_long_after_the_cost_has_settled(tmp_path):
    p, x, u = mover(math.inf)
    p.dynamics(x=u - x)
    p.minimize(p.integral(x**2 + u**2 + p.delayed(x, 50, history=0) ** 2))
    is_right(p, 3**0.5 - 1).save(tmp_path / "file")
    assert tr.load(tmp_path / "file")[END] > 50

    p, x, u = mover(math.inf)
    y = p.state("y", initial=0)
    p.dynamics(x=u, y=0.01 * (1 - y))
    p.minimize(p.integral(x**2 + u**2 + ca.fmax(y - 0.5, 0) * (1 - y)))
    is_right(p, 13.5)

    pulse = tr.simulate(regulator(-1), {"u": lambda t: 100 < t < 101})
    assert pulse.cost == pytest.approx(1.5 + math.exp(-1), rel=1e-7)


def test_a_simulation_follows_a_compartment_through_a_deep_trough():
    p = tr.Problem()
    early, late = p.state("E", initial=1), p.state("I", initial=0)
    p.horizon(40)
    growth = (p.t - 20) / 2
    p.dynamics(E=growth * early - early + late, I=growth * late + early - late)
    assert tr.simulate(p)("I", 40) == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize("effort", [0, 0.15])
def test_a_cap_that_first_binds_long_after_the_start(effort, monkeypatch):
    """Nothing need be done until the cap is reached. I is then held there until S = 1/3, at a cost
    of ∫(1 - 1/(3S))dt with S' = -0.01."""
    monkeypatch.setattr("transcribe.solvers.outer.endless._EFFORT", effort)
    p, S, u = mover(math.inf, bounds=(0, 1))
    I, fast = p.state("I", initial=1e-7), p.state("fast", initial=1)
    infections = 0.3 * (1 - u) * S * I
    p.dynamics(x=-infections, I=infections - 0.1 * I, fast=-5 * fast)
    p.subject_to(I <= 0.1)
    p.minimize(p.integral(u))
    first = brentq(lambda S: 1 + 1e-7 - S + math.log(S) / 3 - 0.1, 1 / 3, 1)
    is_right(p, 100 * (first - 1 / 3 - math.log(3 * first) / 3))


def test_a_closed_season_is_not_the_end():
    p, x, u = mover(math.inf, initial=0, bounds=(0, 1))
    p.dynamics(x=u - x)
    p.maximize(p.integral(ca.exp(-p.t) * (u * (ca.fmod(p.t, 2) < 1) - u**2 / 2)))
    assert tr.solve(p, tol=1e-4).cost == pytest.approx(0.5 / (1 + math.exp(-1)), rel=1e-4)
