"""Problems that are hard for a solver: the right answer, or else no claim to have it."""

import itertools
import warnings

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import ellipe, ellipk

import transcribe as tr
from benchmarks import robustness
from benchmarks.references import CATALOGUE, EPIDEMICS, HARDER_CLASSICS
from tests import pitfalls
from transcribe.problems import classics

# Each takes many seconds, so only the benchmark runs them.
SLOW = {"alp_rider", "acemoglu_targeted", "bubar", "quadrotor"}
QUICK_ROWS = [row for row in robustness.all_rows() if row[0] not in SLOW]


def optimal_cost(problem, **arguments):
    solution = tr.solve(problem, **arguments)
    assert solution.status == "optimal"
    assert tr.check(solution).ok
    return solution.cost


@pytest.mark.parametrize("name", pitfalls.PITFALLS)
def test_the_known_optimum_is_found(name, capfd):
    build, cost, resolution = pitfalls.PITFALLS[name]
    assert optimal_cost(build()) == pytest.approx(cost, rel=1e-6 + resolution)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", sorted((HARDER_CLASSICS | EPIDEMICS).keys() - SLOW))
def test_the_catalogue_as_stated(name):
    assert robustness.measure(name, "as stated")["verdict"] == robustness.RIGHT


@pytest.mark.parametrize("seed", range(6))
def test_a_sample_of_restatements(seed):
    rows = [robustness.measure(*row) for row in robustness.sample(QUICK_ROWS, 15, seed)]
    applicable = [row for row in rows if row is not None]
    assert applicable
    assert [row for row in applicable if row["verdict"] != robustness.RIGHT] == []


def test_the_benchmark_counts_a_wrong_optimal_apart(monkeypatch, tmp_path, capsys):
    reference = CATALOGUE["two_control_sir"]
    monkeypatch.setitem(CATALOGUE, "two_control_sir", reference._replace(cost=305.05))
    arguments = ["two_control_sir", "--written", "as stated", "--jobs", "1"]
    assert robustness.main([*arguments, "--csv", str(tmp_path / "table.csv")]) == 1
    assert f"100.0%  {robustness.WRONG}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("build", "limit"),
    [
        (classics.catalyst_mixing, lambda p: p["u"] * p["x1"] <= 10),
        (tr.problems.vaccination_treatment, lambda p: p["u"] * p["S"] <= 1e6),
    ],
)
def test_an_inactive_mixed_constraint_leaves_a_singular_arc_alone(build, limit):
    problem, reference = build(), CATALOGUE[build.__name__]
    problem.subject_to(limit(problem))
    assert optimal_cost(problem) == pytest.approx(reference.cost, rel=1e-6 + reference.resolution)


@pytest.mark.parametrize("build", [pitfalls.capped_sir, pitfalls.campaign])
@pytest.mark.parametrize("law", [lambda total: total == 1, lambda total: total <= 1])
def test_a_conservation_law_changes_nothing(build, law, capfd):
    assert optimal_cost(build(law=law)) == pytest.approx(optimal_cost(build(law=None)), rel=2e-6)
    assert capfd.readouterr() == ("", "")


def test_a_symmetric_saddle_is_left():
    assert 28.6304 < optimal_cost(pitfalls.reorientation(), tol=1e-4) < 0.99 * 34.311


@pytest.mark.parametrize("noise", [0, 1e-3, 3e-2])
def test_a_saddle_is_seen_through_the_noise_on_idle_controls(noise):
    p = pitfalls.reorientation()

    def about_one_axis(time):
        return [50 if time < 34.311 / 2 else -50, noise * np.sin(time), noise * np.cos(time)]

    turn = tr.simulate(p, {"u": about_one_axis}, {"T": 34.311})
    assert 28.6304 * (1 - 1e-4) < optimal_cost(p, guess=turn, tol=1e-4) < 0.99 * 34.311


@pytest.mark.parametrize("jitter", [1, 2, 3])
@pytest.mark.parametrize(
    "row", [("implicit_regulator", "inactive constraint"), ("moonlander_planar", "as stated")]
)
def test_rounding_decides_no_verdict(row, jitter):
    assert robustness.measure(*row, jitter)["verdict"] == robustness.RIGHT


def test_a_reactor_in_tiny_units():
    assert robustness.measure("park_ramirez", "units 1e-6")["verdict"] == robustness.RIGHT


def test_a_fine_mesh_shows_no_false_saddle():
    assert tr.solve(tr.problems.classics.hanging_chain(), intervals=10_000).status == "optimal"


def test_a_saddle_that_minimises_h_at_every_instant_is_left():
    """Past the conjugate point at π/2, staying at zero is no minimum. The pendulum's orbit that
    leaves zero and stops at t = 3 is."""
    p = tr.Problem()
    x, u = p.state("x", initial=0), p.control("u", guess=0)
    p.horizon(3)
    p.dynamics(x=u)
    p.minimize(p.integral(u**2 / 2 + ca.cos(x)))
    m = brentq(lambda m: ellipk(m) - 3, 0, 1)
    assert optimal_cost(p) == pytest.approx(4 * ellipe(m) + 3 * (2 * m - 3), rel=2e-6)


def test_a_cold_start_without_an_upper_bound_is_no_worse_than_with_one():
    bounded = pitfalls.PITFALLS["arrhenius"][1]
    assert bounded < optimal_cost(pitfalls.arrhenius(bounds=(0, None))) < 1.001 * bounded


def test_an_error_above_the_cost_is_called_no_solution():
    """Without c >= 0, the supremum lies beyond a pole and is not attained."""
    with pytest.warns(tr.AccuracyWarning, match="no solution.*Bound") as caught:
        solution = tr.solve(pitfalls.cake_with_pole(bounds=None))
    assert solution.status == "inaccurate" and not tr.check(solution).ok
    assert "smooth" not in str(caught[0].message).lower()


@pytest.mark.parametrize("start", [2, 6])
def test_a_long_discounted_tail_adds_nothing(start):
    short, long = (optimal_cost(pitfalls.fishery(start=start, T=T)) for T in (200, 500))
    assert long == pytest.approx(short, rel=2e-6)


def test_stiffness_turns_the_solver_to_radau():
    solution = tr.solve(pitfalls.penicillin())
    assert (solution.status, solution.scheme) == ("optimal", "radau")
    y, times = [1.5, 0, 0, 7], np.unique(solution.t)
    for span in itertools.pairwise(times):
        ends = solution("u", span[0]), solution("u", span[1], side="left")
        middle = solution("u", np.mean(span))
        feed = np.polynomial.Polynomial.fit(
            [span[0], np.mean(span), span[1]], [ends[0], middle, ends[1]], 2
        )
        y = solve_ivp(
            lambda t, y, feed=feed: pitfalls.penicillin_rates(*y, feed(t)),
            span,
            y,
            "LSODA",
            rtol=1e-9,
            atol=1e-12,
        ).y[:, -1]
    assert y[1] * y[3] == pytest.approx(solution.cost, rel=1e-5)
    assert y[3] < 10 * (1 + 1e-5) and solution.cost > 87.9397


def test_trapezoidal_does_not_ring_on_a_singular_arc():
    solution = tr.solve(classics.goddard(), scheme="trapezoidal")
    assert solution.cost == pytest.approx(CATALOGUE["goddard"].cost, rel=1e-6)
    assert [arc.kind for arc in solution.arcs("T")] == ["upper", "singular", "lower"]


@pytest.mark.parametrize("budget", [{}, {"max_intervals": 4}, {"time_limit": 1e-6}])
def test_the_result_is_never_worse_than_a_feasible_guess(budget):
    problem = pitfalls.immunotherapy()
    guess = tr.simulate(problem, {"v": 1})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.AccuracyWarning)
        solution = tr.solve(problem, guess=guess, tol=1e-4, **budget)
    assert solution.cost >= guess.cost - 1e-6 * abs(guess.cost)


@pytest.mark.parametrize("limit", [lambda I: I <= 0.05, lambda I: I + I**2 <= 0.0525])
def test_a_plan_restarts_from_its_own_state_on_a_cap(limit):
    problem = pitfalls.replanning(limit=limit)
    plan = tr.solve(problem)
    for _ in range(6):
        now = {"S0": plan("S", 7), "I0": plan("I", 7)}
        within = optimal_cost(problem, parameters=now | {"I0": min(now["I0"], 0.05)})
        plan = tr.solve(problem, parameters=now, guess=plan)
        assert plan.status == "optimal"
        assert plan.cost == pytest.approx(within, rel=1e-5)
    assert now["I0"] == pytest.approx(0.05, rel=1e-5)


def test_a_cap_that_the_initial_value_breaks_blames_no_control():
    with pytest.raises(tr.SolveError, match="'beds'.*initial value of 'I' \\(0.05001") as caught:
        tr.solve(pitfalls.replanning(), parameters={"S0": 0.8, "I0": 0.05001})
    assert "'u'" not in str(caught.value)


def test_an_option_that_ipopt_cannot_use_is_named():
    with pytest.raises(tr.ModelError, match="options"):
        tr.solve(tr.problems.two_control_sir(), options={"linear_solver": "ma57"})


def test_every_study_gives_the_verdict_of_solve():
    problem, budget = tr.problems.two_control_sir(), {"tol": 1e-9, "max_intervals": 12}
    with pytest.warns(tr.AccuracyWarning):
        assert tr.solve(problem, **budget).status == "inaccurate"
    with pytest.raises(tr.SolveError, match="None of the 3 starts"):
        tr.multistart(problem, starts=3, **budget)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.AccuracyWarning)
        table = tr.sweep(problem, {"beta": [0.044]}, **budget)
    assert list(table["status"]) == ["inaccurate"]


@pytest.mark.parametrize("gain", [0, 1e-14, 1e-9])
@pytest.mark.parametrize(("lowest", "power"), [(None, 2), (0, 1)])
def test_a_control_too_weak_to_be_worth_its_cost(gain, lowest, power):
    p = tr.Problem()
    x, u, v = p.state("x", initial=1), p.control("u"), p.control("v", bounds=(lowest, None))
    p.horizon(30)
    p.dynamics(x=u - p.parameter("gain", gain) * v)
    p.minimize(p.integral(x**2 + u**2 + v**power))
    assert tr.solve(p).cost == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("size", [1e9, 1e12])
def test_a_variable_that_belongs_far_from_its_bound_of_zero(size):
    def build(final=None):
        p = tr.Problem()
        x, u = p.state("x", initial=1, final=final), p.control("u")
        p.horizon(2)
        p.dynamics(x=u)
        return p, x, u, p.variable("z", bounds=(0, None)) / size

    p, x, u, z = build()
    p.minimize(p.integral(x**2 + u**2) + (z - 1) ** 2)
    assert optimal_cost(p) == pytest.approx(np.tanh(2), rel=1e-6)
    p, x, u, z = build()
    p.subject_to(size * z >= size * p.final(x))
    p.minimize(p.integral(u**2) + z / 2)
    assert optimal_cost(p) == pytest.approx(0.375, rel=1e-6)
    p, x, u, z = build(final=2)
    p.subject_to(size * u <= size * z)
    p.minimize(z + p.integral(x) / 100)
    assert optimal_cost(p) == pytest.approx(0.53, rel=1e-6)


@pytest.mark.parametrize("price", [1e5, 1e9])
def test_a_steep_price_on_one_control_does_not_hide_what_another_gains(price):
    p = tr.Problem()
    x, u, v = p.state("x", initial=0), p.control("u", (0, 3)), p.control("v", (0, 3))
    p.state("y", initial=0)
    p.horizon(1)
    p.dynamics(x=u, y=v)
    p.minimize((1 - p.final(x)) ** 2 + price * p.integral(v))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.AccuracyWarning)
        solution = tr.solve(p)
    assert solution.status == "inaccurate" or solution.cost == pytest.approx(0, abs=1e-9)


def test_a_rate_that_is_only_the_rounding_of_a_control_is_replayed():
    p = tr.Problem()
    x, u = p.state("x", [0, 0]), p.control("u", ([0, 0], [1, 0]))
    c, z = p.control("c", (0.3, 1)), p.variable("z", (0, 2))
    p.horizon(1)
    p.dynamics(x=u + 1 - c)
    p.impulse(0.5, {"x": x + z})
    p.maximize(p.final(ca.sum1(x)) - p.integral(2 * ca.sumsqr(u) + 4 * (1 - c) ** 2) - 3 * z**2)
    solution = tr.solve(p, policy={"c": 1})
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(1 / 8 + 1 / 3))
