"""Costates, multipliers, the Hamiltonian and sensitivities, against answers worked by hand."""

import numpy as np
import pytest

import transcribe as tr
from tests import known
from transcribe.problems import classics

TIMES = np.linspace(0.05, 0.95, 10)
SENSES = pytest.mark.parametrize("sense", [1, -1], ids=["minimize", "maximize"])


def set_objective(p, sense, cost):
    """The same problem either way: maximising -cost is minimising cost."""
    p.minimize(cost) if sense > 0 else p.maximize(-cost)


@SENSES
@pytest.mark.parametrize(("scheme", "error"), [("hermite-simpson", 1e-7), ("trapezoidal", 1e-4)])
def test_costate_and_hamiltonian(sense, scheme, error):
    p = tr.Problem()
    x, u = known.integrator(p, 1, initial=1)
    set_objective(p, sense, p.integral(x**2 + u**2))
    solution = tr.solve(p, scheme=scheme, intervals=100)
    times = np.linspace(0, 1, 14)
    exact = 2 * np.sinh(1 - times) / np.cosh(1)
    assert solution.costate("x", times) == pytest.approx(sense * exact, abs=error)
    assert solution.hamiltonian(times) == pytest.approx(sense / np.cosh(1) ** 2, abs=error)


@SENSES
def test_mixed_constraint(sense):
    """With x' = u <= x, growth is exponential, and λ = -ν = -e^(1-t)."""
    p = tr.Problem()
    x, u = known.integrator(p, 1, initial=1)
    p.subject_to(u <= x, name="growth")
    set_objective(p, sense, -p.final(x))
    solution = tr.solve(p, tol=1e-8)
    assert solution.costate("x", TIMES) == pytest.approx(-sense * np.exp(1 - TIMES), rel=1e-6)
    assert solution.multiplier("growth", TIMES) == pytest.approx(np.exp(1 - TIMES), rel=1e-3)
    assert solution.hamiltonian(TIMES) == pytest.approx(-sense * np.e, rel=1e-5)


def test_state_constraint():
    """On the boundary u and λ are zero, so the multiplier balances ∂L/∂x = -2."""
    p = tr.Problem()
    x, u = known.integrator(p, 3, initial=0)
    p.subject_to(x <= 1, name="ceiling")
    p.minimize(p.integral(u**2 - 2 * x))
    solution = tr.solve(p, tol=1e-8)
    assert solution.multiplier("ceiling", [0.5, 2, 2.5]) == pytest.approx([0, 2, 2], abs=2e-2)
    assert solution.costate("x", 0) == pytest.approx(-2 * np.sqrt(2), rel=1e-5)
    assert [arc.kind for arc in solution.arcs("u")] == ["interior", "constrained"]
    assert solution.arcs("u")[0].end == pytest.approx(np.sqrt(2), abs=5e-3)


@SENSES
@pytest.mark.parametrize("form", ["final", "integral", "equality"])
def test_point_and_integral_constraints(sense, form):
    """Reaching b in time 2 costs b²/2, whose slope at b = 3 is 3."""
    p = tr.Problem()
    x, u = known.integrator(p, 2, initial=0)
    reached = p.integral(u) if form == "integral" else p.final(x)
    p.subject_to(reached == 3 if form == "equality" else reached >= 3, name="goal")
    set_objective(p, sense, p.integral(u**2))
    solution = tr.solve(p)
    assert solution.multiplier("goal") == pytest.approx(-3 if form == "equality" else 3, rel=1e-6)
    assert solution.costate("x", 1) == pytest.approx(
        0 if form == "integral" else -3 * sense, abs=1e-6
    )
    assert solution.hamiltonian(1) == pytest.approx(-2.25 * sense, rel=1e-6)


@SENSES
@pytest.mark.parametrize("time", [0, 1, 2])
def test_costate_across_an_impulse(sense, time):
    """λ is 1 after the impulse, and before it 1/2 for the halving plus 3 for the cost."""
    p = tr.Problem()
    x, u = known.integrator(p, 2, initial=1)
    p.impulse(at=time, jump={"x": x / 2}, cost=3 * x)
    set_objective(p, sense, p.final(x) + p.integral(u**2))
    solution = tr.solve(p)
    assert solution.costate("x", time, side="left") == pytest.approx(3.5 * sense, rel=1e-6)
    assert solution.costate("x", time) == pytest.approx(sense, rel=1e-6)
    assert solution("x", time) == pytest.approx(solution("x", time, side="left") / 2, rel=1e-8)
    assert solution.cost == pytest.approx(
        sense * (3.5 - 3.5**2 * time / 4 - (2 - time) / 4), rel=1e-6
    )


def test_a_limit_that_binds_only_at_the_end_acts_like_a_final_condition():
    p = tr.Problem()
    x, u = known.integrator(p, 1, initial=0)
    p.subject_to(x <= 1)
    p.minimize(p.integral((u - 3) ** 2))
    solution = tr.solve(p)
    assert solution.costate("x", [0, 0.99, 1]) == pytest.approx(4, rel=1e-5)
    assert solution.arcs("u") == [("interior", 0, 1)]
    assert tr.check(solution).ok


def test_hamiltonian_of_a_minimum_time_problem_is_minus_one(solved):
    solution = solved("minimum_time_sir")[1]
    assert solution.hamiltonian(TIMES * solution.cost) == pytest.approx(-1, rel=1e-4)


def test_costate_of_bryson_denham_jumps_as_published():
    solution = tr.solve(classics.bryson_denham(), tol=1e-8)
    assert solution.costate("x", [0.1, 0.9]) == pytest.approx([18, -18], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        *(("two_control_sir", each) for each in ("beta", "c2", "b1", "b2", "y0")),
        *(("minimum_time_sir", each) for each in ("gamma", "b2", "A", "x0")),
        *(("multigroup_impulse", each) for each in ("tau", "T", "a")),
        *(("impulse_isolation", each) for each in ("k", "y0", "beta")),
        *(("vaccination_treatment", each) for each in ("u_max", "T")),
    ],
)
def test_sensitivities_match_differences(solved, name, parameter):
    problem, solution = solved(name, 1e-8)
    step = 5e-3 * solution[parameter]
    above, below = (
        tr.solve(problem, tol=1e-8, parameters={parameter: solution[parameter] + each}).cost
        for each in (step, -step)
    )
    assert solution.sensitivity(parameter) == pytest.approx((above - below) / (2 * step), rel=1e-3)


@SENSES
def test_sensitivities_of_bounds_ends_and_times(sense):
    """The cost is (b - a)²/(T - s) + 5·least + cap."""
    p = tr.Problem()
    names = {"a": 1, "b": 4, "s": 1, "T": 3, "least": 2, "cap": 7}
    a, b, s, T, least, cap = (p.parameter(*each) for each in names.items())
    p.state("x", initial=a, final=b)
    z, u = p.state("z", bounds=(cap, None)), p.control("u")
    p.horizon(T, start=s)
    p.dynamics(x=u, z=0)
    set_objective(p, sense, p.integral(u**2) + 5 * p.variable("v", bounds=(least, 9)) + p.final(z))
    solution = tr.solve(p)
    slopes = [sense * solution.sensitivity(name) for name in names]
    assert slopes == pytest.approx([-3, 3, 2.25, -2.25, 5, 1], rel=1e-5)


def test_a_kink_in_a_parameter_is_reported():
    p = tr.Problem()
    price = p.signal("price", [0, 1], [1, 2])
    x, u = known.integrator(p, 2, initial=1)
    p.impulse(at=p.parameter("tau", 1), jump={"x": 0})
    p.minimize(p.integral(price * x + u**2))
    with pytest.raises(tr.ModelError, match="coincides"):
        tr.solve(p).sensitivity("tau")


def test_sensitivity_of_a_date_in_a_comparison():
    """With only the time after `date` to move in, the cost is 1/(5 - date)."""
    p = tr.Problem()
    p.state("x", initial=0, final=1)
    u = p.control("u")
    p.horizon(5)
    p.dynamics(x=u * (p.t > p.parameter("date", 3)))
    p.minimize(p.integral(u**2))
    solution = tr.solve(p)
    assert solution.sensitivity("date") == pytest.approx(1 / 4, rel=1e-6)
    assert tr.check(solution).ok


def test_a_supply_of_zero_has_the_multiplier_of_easing_it():
    """A unit of u at time t gains 2 - t."""
    p = tr.Problem()
    x, u = known.integrator(p, 2, (0, 1), initial=0)
    p.subject_to(u <= p.parameter("most", 0), name="supply")
    p.minimize(5 - p.integral(x))
    solution = tr.solve(p)
    assert solution.multiplier("supply", 0.5) == pytest.approx(1.5, rel=1e-5)
    assert solution.sensitivity("most") == pytest.approx(-2, rel=1e-5)
    assert tr.check(solution).ok


def test_a_budget_of_zero_has_the_multiplier_of_easing_it():
    """A unit of u gains 2 whenever it is spent."""
    p = tr.Problem()
    x, u = known.integrator(p, 2, (0, 1), initial=0)
    p.subject_to(p.integral(u) <= p.parameter("most", 0), name="budget")
    p.minimize(5 - 2 * p.final(x))
    solution = tr.solve(p)
    assert solution.multiplier("budget") == pytest.approx(2, rel=1e-5)
    assert solution.sensitivity("most") == pytest.approx(-2, rel=1e-5)
    assert tr.check(solution).ok


@pytest.mark.parametrize("is_budget", [True, False])
def test_a_variable_sets_the_price_where_the_control_is_idle(is_budget):
    """All goes to the variable, where a unit gains 1. It would gain only 0.01 in the control."""
    p = tr.Problem()
    x, u, v = p.state("x", initial=0), p.control("u", bounds=(0, 1)), p.variable("v")
    p.horizon(2)
    p.dynamics(x=0.01 * u + v)
    most = p.parameter("most", 0.5)
    p.subject_to((p.integral(u + v) if is_budget else u + v) <= most, name="limit")
    p.minimize(5 - p.final(x))
    solution = tr.solve(p)
    assert solution.sensitivity("most") == pytest.approx(-1 if is_budget else -2, rel=1e-4)
    assert solution.status == "optimal" and tr.check(solution).ok
