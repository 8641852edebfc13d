"""Rates of controls, algebraic variables and delays. The costs are closed forms, but for one."""

import math

import casadi as ca
import numpy as np
import pytest

import transcribe as tr
from tests import known_ways
from tests.test_surfaces import is_right, mover


def ramp(limit=lambda rate: rate <= 1, **control):
    p, x, u = mover(4, initial=0, bounds=(0, 2), initial_control=0, **control)
    p.dynamics(x=p.parameter("gain", 1) * u)
    p.subject_to(limit(p.rate(u)), name="gently")
    p.maximize(p.final(x))
    return p


@pytest.mark.parametrize("limit", [lambda rate: rate <= 1, lambda rate: ca.fabs(rate) <= 1])
def test_a_limit_on_a_rate(limit, tmp_path):
    p = ramp(limit)
    solution = is_right(p, 6)
    assert [arc.kind for arc in solution.arcs("u")] == ["constrained", "upper"]
    assert len(solution.plot()) >= 3
    solution.save(tmp_path / "file")
    for each in (solution, tr.load(tmp_path / "file"), tr.simulate(p, solution)):
        assert each("u", [1, 3]) == pytest.approx([1, 2], abs=1e-4)
        assert each(p.rate(p["u"]), [1, 3]) == pytest.approx([1, 0], abs=1e-3)


def test_a_cost_on_a_rate_with_a_free_end():
    """Reaching x = 1 from rest in time T takes 3/T³."""
    p = tr.Problem()
    p.state("x", initial=0, final=1)
    u, end = p.control("u", initial=0), p.variable("T", bounds=(0.1, 10))
    p.horizon(end)
    p.dynamics(x=u)
    p.minimize(end + p.integral(p.rate(u) ** 2))
    assert is_right(p, 4 / 3**0.5)["T"] == pytest.approx(3**0.5, rel=1e-3)
    for policy in (p.t**2, lambda t: t**2):
        assert tr.simulate(p, {"u": policy}, {"T": 3}).cost == pytest.approx(39, rel=1e-6)
    with pytest.raises(tr.ModelError, match="'u' jumps at t=1"):
        tr.simulate(p, {"u": lambda t: t > 1}, {"T": 3})


def test_the_rate_of_a_held_control_is_each_step_over_the_time_since_the_last():
    p = ramp(lambda rate: rate <= 0.5, changes_at=[-1, 1, 3, 9])
    solution = is_right(p, 2.5)
    assert solution("u", [0.5, 2, 3.5]) == pytest.approx([0, 0.5, 1.5], abs=1e-5)
    given = tr.simulate(p, {"u": [0, 1, 2]})
    assert given("rate of u", [0.5, 2, 3.5]) == pytest.approx([1, 0.5, 0])
    is_right(p, 2.5, since=(1, solution))


def test_the_total_variation_of_a_held_control():
    """Following a step of one saves 2(2d - d²) and costs d."""
    p, _, u = mover(4, changes_at=[1, 2, 3], initial_control=0)
    p.dynamics(x=u)
    p.minimize(p.integral((u - (p.t >= 2)) ** 2 + ca.fabs(p.rate(u))))
    is_right(p, 2 * 0.25**2 + 0.75)


def test_rates_in_scenarios_and_from_today():
    p = ramp()
    is_right(p, 12, scenarios={"gain": [1, 3]})
    is_right(p, 5.5 + 7, since=(1, {"x": 7, "u": 1}))
    assert tr.replan(p, 1.5).cost == pytest.approx(6, rel=1e-5)
    with pytest.raises(tr.ModelError, match="today's value of 'u'"):
        tr.solve(p, since=(1, {"x": 7}))
    is_right(p, 12, scenarios={"gain": [1, 3]}, learn_at=1)


def test_faulty_rates():
    p, x, u = mover(1, initial_control=0)
    p.dynamics(x=u)
    p.minimize(p.integral(x**2))
    with pytest.raises(tr.ModelError, match="a state's rate is what p.dynamics"):
        p.rate(x)
    with pytest.raises(tr.ModelError, match="initial= of 'u' binds nothing"):
        tr.solve(p)
    with pytest.raises(tr.ModelError, match="jumps as it has during="):
        p.rate(p.control("v", during=(0, 0.5)))
    with pytest.raises(tr.ModelError, match="outside its bounds"):
        p.control("w", bounds=(0, 1), initial=2)


def implicit(size=1):
    """The regulator, whose push z follows from the control by a cubic."""
    p, x, u = mover(1)
    z = p.algebraic("z")
    p.dynamics(x=p.parameter("gain", 1) * z / size)
    p.subject_to((z / size) ** 3 + z / size == u)
    p.minimize(p.integral(x**2 + (z / size) ** 2))
    return p


@pytest.mark.parametrize("size", [1e-6, 1, 1e7])
def test_an_algebraic_variable_is_solved_for_and_is_no_decision(size, tmp_path):
    p = implicit(size)
    is_right(p, math.tanh(1)).save(tmp_path / "file")
    solution = tr.load(tmp_path / "file")
    assert solution("z", 0) == pytest.approx(-math.tanh(1) * size, rel=1e-3)
    assert tr.simulate(p, solution).cost == pytest.approx(math.tanh(1), rel=1e-6)
    assert tr.simulate(p, {"u": -10}).cost == pytest.approx(4 + 1 / 3, rel=1e-9)
    assert len(solution.plot()) == 3
    for ask in (lambda: solution.arcs("z"), lambda: tr.simulate(p, {"u": 0, "z": 0})):
        with pytest.raises(tr.ModelError, match="no control named 'z'"):
            ask()


def test_bounds_choose_the_root():
    for bounds, end in (((0, None), 4), ((None, 0), 0.25)):
        p = tr.Problem()
        x, z = p.state("x", initial=1), p.algebraic("z", bounds)
        p.horizon(2 if end == 4 else 1)
        p.dynamics(x=z)
        p.subject_to(z**2 == x)
        assert tr.simulate(p)["x"][-1] == pytest.approx(end, rel=1e-9)


def test_each_scenario_has_its_own_algebraic_variables():
    p, x, u = mover(1, initial=0)
    z = p.algebraic("z", size=2)
    p.dynamics(x=z[0])
    p.subject_to(ca.vertcat(z[0] + z[1] - 2 * p.parameter("gain", 1) * u, z[0] - z[1]) == 0)
    p.minimize(p.integral(u**2) + (p.final(x) - 1) ** 2)
    plan = is_right(p, 1 / 3, scenarios={"gain": [1, 3]})
    assert plan.scenarios[1]("z", 0.5) == pytest.approx([1, 1], rel=1e-4)


def test_a_higher_index_and_a_lost_root_are_named():
    p, x, u = mover(3)
    z = p.algebraic("z")
    p.dynamics(x=z + u)
    p.subject_to(x == ca.cos(p.t))
    with pytest.raises(tr.ModelError, match="Nothing determines .* 'z'.* index above one"):
        tr.simulate(p, {"u": 0})
    p.subject_to(z**2 == 1 - p.t)
    with pytest.raises(tr.SolveError, match="near t=(1|0.9).* equations for 'z' have no root"):
        tr.simulate(p, {"u": 0})
    w = p.algebraic("w", size=2)
    p.subject_to(ca.vertcat(w[0] + w[1] - x, 2 * w[0] + 2 * w[1]) == 0)
    with pytest.raises(tr.ModelError, match="cannot be solved for them"):
        tr.simulate(p, {"u": 0})


def test_delays_in_the_state_and_the_control(tmp_path):
    p = tr.problems.classics.delayed_product()
    solution = is_right(p, 2 + math.tanh(1))
    solution.save(tmp_path / "file")
    for each in (solution, tr.load(tmp_path / "file"), tr.simulate(p, solution)):
        assert each("u", [0, 1.5]) == pytest.approx([-math.tanh(1), 0], abs=1e-3)
        assert each("u delayed by 2", [1.9, 2]) == pytest.approx([0, -math.tanh(1)], abs=1e-3)
        assert each("x", 3) == pytest.approx(1 / math.cosh(1), rel=1e-4)
    assert solution.hamiltonian(0.5) == pytest.approx(1 + solution("u", 0.5) ** 2, rel=1e-5)
    assert len(solution.plot()) == 2 and solution.arcs("u")[-1].end == 3


@pytest.mark.parametrize("lag", [5, 7.3])
def test_a_delayed_epidemic_agrees_with_sweeps_of_the_advanced_adjoint(lag):
    p, (cost, *costates) = (
        tr.problems.epidemics.delayed_vaccination(lag=lag),
        known_ways.delayed_vaccination(lag),
    )
    solution = is_right(p, cost)
    assert [solution.costate(name, 0) for name in "SI"] == pytest.approx(costates, rel=1e-3)
    assert tr.simulate(p, solution).cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("history", [math.exp, np.exp, "expression"])
def test_a_history_may_vary(history):
    """e^t goes on solving x' = e·x(t - 1), and the control only costs."""
    p, x, u = mover(2.5)
    past = p.delayed(x, p.parameter("lag", 1), ca.exp(p.t) if history == "expression" else history)
    p.dynamics(x=math.e * past)
    p.minimize(p.integral(u**2) + p.final(x) + p.at(1.5, past))
    assert tr.simulate(p, {"u": 0}).cost == pytest.approx(math.exp(2.5) + math.exp(0.5), rel=1e-8)
    with pytest.raises(tr.ModelError, match="no single derivative in 'lag'"):
        is_right(p, math.exp(2.5) + math.exp(0.5)).sensitivity("lag")


def late_push(**control):
    p, x, u = mover(3.5, initial=0, **control)
    p.dynamics(x=p.delayed(u, p.parameter("lag", 1), history=0))
    return p, x, u


def test_delays_with_dates_signals_impulses_and_constraints():
    """Only the first 2.5 days of u count. They are capped at 1/2 until day 1.2, and x needs 2."""
    p, x, u = late_push(changes_at=[1.2, 2.5])
    p.subject_to(u <= p.signal("cap", [0, 1.2], [0.5, 9]), name="supply")
    p.impulse(at=2.2, jump={"x": x + 1}, name="gift")
    p.subject_to(p.final(x) >= 3, name="goal")
    p.minimize(p.integral(u**2))
    solution = is_right(p, 0.3 + 1.4**2 / 1.3)
    assert solution.impulses == {"gift": pytest.approx(2.2)}
    assert solution("x", solution.impulses["gift"]) == pytest.approx(1.6, rel=1e-5)
    assert solution.multiplier("goal") == pytest.approx(2.8 / 1.3, rel=1e-4)
    assert tr.simulate(p, solution)("x", 3.5) == pytest.approx(3, rel=1e-6)


def test_an_uncertain_lag_and_a_kink():
    p, x, u = late_push()
    p.minimize(p.integral(u**2) + 2 * ca.fmax(10 - p.final(x), 0))
    is_right(p, 20 - 2 - 0.5 / 4, scenarios={"lag": [1, 1.5]})


def test_what_delays_refuse():
    p, x, u = late_push()
    p.minimize(p.integral(u**2 + x + p.delayed(x, 1)))
    with pytest.raises(tr.ModelError, match="must be multiples of one step"):
        tr.solve(p, parameters={"lag": math.pi / 3})
    with pytest.raises(tr.ModelError, match="depends on what happened before t=1"):
        tr.solve(p, since=(1, {"x": 0}))
    with pytest.raises(tr.ModelError, match="history of 'u' is missing"):
        p.delayed(u, 1)
    with pytest.raises(tr.ModelError, match="lag must be positive"):
        p.delayed(x, -1)
    p.impulse(at=p.variable("when", bounds=(0, 3)), jump={"x": 0}, name="reset")
    with pytest.raises(tr.ModelError, match="needs fixed times, but impulse 'reset' is free"):
        tr.solve(p)
