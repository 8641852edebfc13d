"""Status "optimal" means a true error within the tolerance, in either direction."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import transcribe as tr
from benchmarks import accuracy
from benchmarks.references import CLASSICS, PAPERS
from tests import known
from transcribe.problems import classics
from transcribe.solvers import monitor
from transcribe.solvers.indirect import boundary_value_problem
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.refinement import one_pass


@pytest.mark.parametrize("tol", accuracy.TOLERANCES)
@pytest.mark.parametrize("name", PAPERS | CLASSICS)
def test_catalogue(name, tol):
    found = accuracy.measure((PAPERS | CLASSICS)[name], tol)
    assert found["verdict"].startswith("ok")
    assert found["estimated"] <= tol


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
@pytest.mark.parametrize("name", known.KNOWN)
def test_problems_with_closed_forms(name, tol):
    build, cost = known.KNOWN[name]
    solution = tr.solve(build(), tol=tol)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(cost, rel=3 * tol, abs=0)


@pytest.mark.parametrize("name", ["regulator", "quickest_stop", "investment", "lander"])
def test_smooth_and_bang_bang_problems_reach_eight_digits(name):
    build, cost = known.KNOWN[name]
    assert tr.solve(build(), tol=1e-8).cost == pytest.approx(cost, rel=3e-8)


@pytest.mark.parametrize("scheme", ["radau", "lobatto-5"])
@pytest.mark.parametrize("name", [*PAPERS, "goddard", "bryson_denham", "rayleigh_mixed"])
def test_the_higher_schemes_reach_the_references(name, scheme):
    build, cost, resolution = (PAPERS | CLASSICS)[name]
    solution = tr.solve(build(), scheme=scheme)
    assert (solution.status, solution.scheme) == ("optimal", scheme)
    assert solution.cost == pytest.approx(cost, rel=1e-6 + resolution)
    assert tr.check(solution).ok


def test_trapezoidal_refines_too():
    solution = tr.solve(known.sir(), scheme="trapezoidal", tol=1e-5)
    assert solution.cost == pytest.approx(305.04918016, rel=2e-5)


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
@pytest.mark.parametrize("intervals", [20, 33, 200, 2000, None])
def test_any_mesh_and_any_population(size, intervals):
    solution = tr.solve(known.sir(size=size), intervals=intervals)
    true_error = abs(solution.cost / size / 305.04918016 - 1)
    assert solution.status == "optimal"
    assert true_error <= 2 * solution.error + 1e-10
    assert solution.error < 1e-4
    assert intervals is None or len(solution.t) == intervals + 1


@pytest.mark.parametrize(
    ("scheme", "order", "meshes"),
    [
        ("trapezoidal", 2, [4, 8, 16, 32]),
        ("hermite-simpson", 4, [4, 8, 16, 32]),
        ("radau", 5, [4, 8, 16]),
        ("lobatto-5", 8, [1, 2, 3]),
    ],
)
def test_order_of_convergence(scheme, order, meshes):
    solutions = [tr.solve(known.regulator(), scheme=scheme, intervals=each) for each in meshes]
    errors = np.array([abs(each.cost / np.tanh(1) - 1) for each in solutions])
    assert -np.polyfit(np.log(meshes), np.log(errors), 1)[0] == pytest.approx(order, abs=0.15)
    # At order eight, the second-order terms that the estimate leaves out are a tenth of the error.
    least = 0.9 if order < 8 else 0.85
    assert all(
        least < each.error / error < 5 for each, error in zip(solutions, errors, strict=True)
    )


@given(*(st.floats(*span) for span in [(-3, 3), (0.2, 5), (-3, 3), (0.2, 8), (-6, 6)]))
def test_regulators_match_riccati(a, b, log_weight, horizon, log_start):
    weight, start = 10**log_weight, 10**log_start
    p = tr.Problem()
    x, u = p.state("x", initial=start), p.control("u")
    p.horizon(horizon)
    p.dynamics(x=a * x + b * u)
    p.minimize(p.integral(x**2 + weight * u**2))
    riccati = solve_ivp(
        lambda _, P: 1 + 2 * a * P - b**2 * P**2 / weight, (0, horizon), [0], rtol=1e-11, atol=1e-14
    )
    assert tr.solve(p).cost == pytest.approx(riccati.y[0, -1] * start**2, rel=3e-6, abs=0)


@given(st.floats(0.01, 0.5), st.floats(0.02, 0.3), st.floats(0.5, 3))
def test_epidemics_match_the_boundary_value_problem(beta, gamma, log_price):
    problem = tr.problems.two_control_sir(beta=beta, gamma=gamma, c1=10**log_price, c2=1000)
    assert tr.solve(problem).cost == pytest.approx(boundary_value_problem(problem).cost, rel=3e-6)


def test_lockdown_matches_a_search_over_its_start():
    def infected(start):
        y = [0.99, 0.01]
        for span, u in (((0, start), 0), ((start, start + 20), 0.5), ((start + 20, 100), 0)):

            def rates(_, y, u=u):
                new = 0.5 * (1 - u) * y[0] * y[1]
                return [-new, new - 0.25 * y[1]]

            y = solve_ivp(rates, span, y, "DOP853", rtol=1e-12, atol=1e-15).y[:, -1]
        return 0.99 - y[0]

    best = minimize_scalar(infected, bounds=(5, 30))
    solution = tr.solve(classics.sir_lockdown(), tol=1e-8)
    assert solution.cost == pytest.approx(best.fun, rel=3e-8)
    assert solution.arcs("u")[1].start == pytest.approx(best.x, abs=2e-3)


def test_an_outbreak_that_must_move_by_many_decades():
    p = tr.Problem()
    S, I = p.state("S", initial=1 - 1e-7), p.state("I", initial=1e-7)
    u = p.control("u", bounds=(0, 0.9))
    p.horizon(700)
    infections = 0.3 * (1 - u) * S * I
    p.dynamics(S=-infections, I=infections - 0.1 * I)
    p.minimize(p.integral(100 * I + u**2))
    solution = tr.solve(p)
    assert tr.check(solution).ok
    # Holding I constant takes u = 2/3 throughout.
    assert solution.cost < 700 * (2 / 3) ** 2


def test_a_cost_of_zero_is_reached():
    p = tr.Problem()
    x, u = known.integrator(p, 3, initial=0)
    p.minimize(p.integral((x - p.t**3) ** 2 + (u - 3 * p.t**2) ** 2))
    solution = tr.solve(p)
    assert solution.status == "optimal"
    assert 0 <= solution.cost < 1e-7


def test_a_state_may_go_negative_if_the_problem_says_so():
    p = tr.Problem()
    x, u = p.state("x", initial=1), p.control("u", bounds=(-1, 5))
    p.horizon(3)
    p.dynamics(x=u)
    p.minimize(p.final(x))
    assert tr.solve(p).cost == pytest.approx(-2, rel=1e-6)


def test_an_absent_disease_stays_absent():
    solution = tr.solve(tr.problems.two_control_sir(beta=2, y0=0))
    assert not solution["y"].any()
    assert solution.cost == pytest.approx(0, abs=1e-9)


def test_constraints_hold_between_mesh_points(solved):
    problem, solution = solved("metapopulation")
    times = np.linspace(0, 100, 20_001)
    doses = (solution("u", times) * solution("S", times)).sum(axis=1)
    assert np.max(doses / solution("M", times)) < 1 + 1e-5
    assert solution("u", times).min() >= 0
    assert tr.solve(classics.bryson_denham())("x", times / 100).max() < (1 + 1e-5) / 9


def test_a_spent_budget_of_intervals_returns_the_best_so_far():
    with pytest.warns(tr.AccuracyWarning, match="max_intervals"):
        solution = tr.solve(known.sir(), tol=1e-9, max_intervals=12)
    assert solution.status == "inaccurate"
    assert abs(solution.cost / 305.04918016 - 1) <= 2 * solution.error < 1e-2
    assert len(solution.t) - 1 <= 12


@pytest.fixture
def ticking(monkeypatch):
    """A clock on which every iteration takes a second, and nothing else takes any time."""
    clock, should_stop = SimpleNamespace(now=0.0), Monitor.should_stop

    def tick(monitor, after_step):
        clock.now += after_step
        return should_stop(monitor, after_step)

    monkeypatch.setattr(Monitor, "should_stop", tick)
    for module in (monitor, one_pass):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def test_a_spent_time_limit_returns_the_best_so_far(ticking):
    limit = tr.solve(known.sir(), tol=1e-9).iterations - 3
    with pytest.warns(tr.AccuracyWarning, match="Raise time_limit"):
        solution = tr.solve(known.sir(), tol=1e-9, time_limit=limit)
    assert solution.status == "inaccurate" and solution.iterations <= limit
    assert abs(solution.cost / 305.04918016 - 1) <= 2 * solution.error < 1e-3


@pytest.mark.parametrize("intervals", [None, 50_000])
def test_a_time_limit_before_any_answer_gives_no_solution(ticking, intervals):
    with pytest.warns(tr.AccuracyWarning, match="time_limit ran out.*no solution"):
        solution = tr.solve(known.sir(), intervals=intervals, time_limit=5)
    assert solution.iterations <= 5 and len(solution.t) < 1000


def test_a_hopeless_fixed_mesh_is_not_called_optimal():
    with pytest.warns(tr.AccuracyWarning, match="more intervals"):
        assert tr.solve(classics.hypersensitive(), intervals=10).status == "inaccurate"


def test_a_stiff_infection_that_starts_from_almost_nothing():
    p = tr.Problem()
    T, I, V = p.state("T", 1e6), p.state("I", 0), p.state("V", 1e-3)
    u = p.control("u", (0, 0.9))
    p.horizon(100)
    infections = 2.4e-8 * (1 - u) * T * V
    p.dynamics(T=1e4 - 0.01 * T - infections, I=infections - I, V=3000 * I - 23 * V)
    p.maximize(p.integral(T - 5e5 * u**2))
    solution = tr.solve(p)
    assert tr.check(solution).ok
    assert solution.cost > max(tr.simulate(p, {"u": each}).cost for each in (0.55, 0.6, 0.65))
