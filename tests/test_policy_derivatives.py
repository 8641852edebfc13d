"""`sensitivity(of=)` and `gain`, against Riccati's equation and other closed forms."""

import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are
from scipy.optimize import brentq

import transcribe as tr

TIMES = np.array([0, 0.13, 0.5, 0.77, 1])
A, B = np.array([[0, 1], [-2, -0.3]]), np.array([[0.2, 0], [1, -0.5]])
Q, R = np.diag([3, 1.0]), np.diag([0.5, 2])


def near(expected, share=1e-3):
    return pytest.approx(np.array(expected), abs=share * np.abs(expected).max() + 1e-7)


def moving(horizon=1.0, initial=1.0, final=None, **control):
    p = tr.Problem()
    x = p.state("x", initial=p.parameter("x0", initial), final=final)
    u = p.control("u", **{k: x(p) if callable(x) else x for k, x in control.items()})
    p.horizon(horizon(p) if callable(horizon) else horizon)
    p.dynamics(x=u)
    return p, x, u


def regulator(start, horizon=3.0):
    p = tr.Problem()
    y = p.state("y", initial=p.parameter("y0", start), labels=["place", "speed"])
    u = p.control("u", size=2)
    p.horizon(horizon)
    p.dynamics(y=A @ y + B @ u)
    p.minimize(
        p.integral(ca.bilin(Q, y, y) + ca.bilin(R, u, u))
        + 2 * p.final(ca.sumsqr(y)) * (horizon < np.inf)
    )
    return p


def riccati_gain(time):
    def rate(_, P):
        P = P.reshape(2, 2)
        return -(A.T @ P + P @ A - P @ B @ np.linalg.solve(R, B.T) @ P + Q).ravel()

    P = solve_ivp(rate, [3, time], 2 * np.eye(2).ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    return -np.linalg.solve(R, B.T @ P.reshape(2, 2))


@pytest.mark.parametrize("start", [[1, -1], [0, 0], [2e6, 0]])
def test_the_gain_is_riccatis_wherever_the_path_runs(start):
    solution = tr.solve(regulator(start))
    table = solution.gain([0, 1.7, 3])
    for time in (0, 1.7, 3):
        assert table.loc[time].to_numpy() == near(riccati_gain(time))
    one = solution.gain(1.7)
    assert (list(one.index), list(one.columns)) == (["u[0]", "u[1]"], ["y[place]", "y[speed]"])
    assert solution.sensitivity("y0", of="u", t=0) == near(riccati_gain(0))
    assert solution.sensitivity("y0", of="y[speed]", t=[0, 0]) == near([[0, 1]] * 2)


@pytest.mark.parametrize("start", [[1, -1], [0, 0]])
def test_without_an_end_the_gain_is_the_algebraic_riccati_one(start):
    expected = -np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))
    solution = tr.solve(regulator(start, np.inf))
    assert solution.gain(0.5).to_numpy() == near(expected)


def test_a_weight_moves_states_controls_and_outputs():
    """x = cosh(k(1 - t))/cosh k."""
    p, x, u = moving()
    k = p.parameter("k", 2)
    p.output("square", x**2)
    p.output("total", p.integral(x))
    p.minimize(p.integral(k**2 * x**2 + u**2))
    solution = pickle.loads(pickle.dumps(tr.solve(p)))

    def slope(function):
        return function(2 + 1e-20j).imag / 1e-20

    def path(k):
        return np.cosh(k * (1 - TIMES)) / np.cosh(k)

    assert solution.sensitivity("k", of="x", t=TIMES) == near(slope(path))
    of_u = slope(lambda k: -k * np.sinh(k * (1 - TIMES)) / np.cosh(k))
    assert solution.sensitivity("k", of="u", t=TIMES) == near(of_u)
    assert solution.sensitivity("k", of="square", t=TIMES) == near(slope(lambda k: path(k) ** 2))
    assert solution.sensitivity("k", of="total") == near(slope(lambda k: np.tanh(k) / k))
    assert solution.sensitivity("k", of="cost") == near(slope(lambda k: k * np.tanh(k)))
    assert solution.sensitivity("k", of="x").shape == solution.t.shape
    assert tr.solve(p).sensitivity("k", of=k * x, t=0) == near(1)


def test_a_switch_and_a_free_end_move():
    """From rest at d to rest at zero in the least time: T = 2·sqrt(d/a), with a switch half way."""
    p = tr.Problem()
    a, end = p.parameter("a", 1), p.variable("T", bounds=(0.1, 20))
    x, v = p.state("x", initial=p.parameter("d", 4), final=0), p.state("v", initial=0, final=0)
    u = p.control("u", bounds=(-a, a))
    p.horizon(end)
    p.dynamics(x=v, v=u)
    p.minimize(end)
    solution = tr.solve(p)
    assert solution.sensitivity("d", of="T") == near(0.5)
    assert solution.sensitivity("d", of="v", t=[1, 3]) == near([0, -0.5])
    assert solution.sensitivity("d", of=x, t=[1, 3]) == near([1, 0.5])
    assert solution.sensitivity("a", of="u", t=[1, 3]) == near([-1, 1])
    assert solution.gain(1).to_numpy() == near([[0, 0]])


def test_a_bound_holds_a_control_for_part_of_the_time():
    """u = min(c·t, 1), where c is set by the final value 1 - 1/(2c)."""
    p, x, u = moving(initial=0, bounds=(None, 1))
    p.subject_to(p.final(x) == p.parameter("goal", 0.75))
    p.minimize(p.integral((u - p.t) ** 2 / (p.t + 1e-9)))
    solution = tr.solve(p)
    assert solution.sensitivity("goal", of="u", t=[0.2, 0.4, 0.8]) == near([1.6, 3.2, 0], 3e-3)


def test_a_limit_on_the_state_moves_its_arc():
    """Bryson and Denham: until t = 3l, x = l·(1 - (1 - t/3l)³), and then l."""
    p = tr.Problem()
    x, v = p.state("x", initial=0, final=0), p.state("v", initial=1, final=-1)
    u = p.control("u")
    p.horizon(1)
    p.dynamics(x=v, v=u)
    p.subject_to(x <= p.parameter("l", 1 / 9))
    p.minimize(p.integral(u**2 / 2))
    left = 1 - 3 * np.array([0.1, 0.2])
    expected = [*(1 - left**3 - 3 * left**2 * (1 - left)), 1]
    assert tr.solve(p).sensitivity("l", of="x", t=[0.1, 0.2, 0.5]) == near(expected, 5e-3)


def test_a_singular_arc_moves_but_has_no_finite_gain():
    p, x, u = moving(2, bounds=(-2, 2))
    p.minimize(p.integral((x - p.parameter("a", 0.3) * p.t) ** 2))
    solution = tr.solve(p)
    assert solution.sensitivity("a", of="u", t=[0.2, 1, 1.5]) == near([0, 1, 1], 1e-2)
    with pytest.warns(tr.AccuracyWarning, match="singular"):
        assert np.isnan(solution.gain(1.2).loc["u", "x"])


@pytest.mark.parametrize(("side", "rise", "fall"), [((None, 1), 0, 1), ((1, None), 1, 0)])
def test_a_bound_that_is_just_met_makes_it_one_sided(side, rise, fall):
    p, x, u = moving(bounds=side)
    p.minimize(p.integral((u - p.parameter("wanted", 1)) ** 2 + 1))
    with pytest.warns(tr.AccuracyWarning, match="one-sided") as caught:
        assert tr.solve(p).sensitivity("wanted", of="x", t=1) == pytest.approx(rise, abs=1e-3)
    said = str(caught[0].message).split("but ")[1].split()[0]
    assert float(said) == pytest.approx(fall, abs=1e-3)


def test_a_held_control_answers_only_on_its_dates():
    p, x, u = moving(2, changes_at=[1])
    p.minimize(p.integral(u**2) + p.final(x) ** 2)
    solution = tr.solve(p)
    assert solution.gain([0, 0.5, 1, 1.5])["x"].to_numpy() == near([-1 / 3, 0, -1 / 2, 0])


def test_the_gain_remembers_a_budget():
    """The total of u is given, so only the first term's share of a surprise is undone early."""
    p, x, u = moving(2)
    p.subject_to(p.integral(u) == 1)
    p.minimize(p.integral(u**2 + x**2))
    # What is left is a regulator whose end moves with its start.
    assert tr.solve(p).gain(1).loc["u", "x"] == near((1 - np.cosh(1)) / np.sinh(1))


def test_a_horizon_an_impulse_and_a_rate():
    p, x, u = moving(lambda p: p.parameter("T", 2), final=3)
    p.impulse(p.parameter("when", 1), {"x": x + p.parameter("dose", 0.5)})
    p.minimize(p.integral(u**2 + p.rate(u) ** 2))
    solution = tr.solve(p)
    assert solution.sensitivity("T", of="u", t=[0.5, 2]) == near([-0.375] * 2)
    assert solution.sensitivity("dose", of="x", t=[0.5, 1, 2]) == near([-0.25, 0.5, 0])
    assert solution.sensitivity("when", of="x", t=[0.5, 1.5]) == near([0, 0])


def test_a_plan_for_a_few_scenarios_answers_a_change_in_all():
    p = tr.Problem()
    x, u = p.state("x", initial=0), p.control("u")
    p.horizon(1)
    p.dynamics(x=u + p.parameter("theta", 0))
    p.minimize(p.integral(u**2) + p.final(x) ** 2)
    plan = tr.solve(p, scenarios={"theta": [1, 2, 4]})
    assert plan.sensitivity("theta", of="u", t=0.5) == near(-0.5)
    with pytest.raises(tr.ModelError, match="no single quantity"):
        plan.sensitivity("theta", of="x", t=0.5)


@pytest.mark.parametrize(
    ("build", "name", "of", "times"),
    [
        (tr.problems.two_control_sir, "beta", "u1", [10, 28, 32]),
        (tr.problems.vaccination_treatment, "beta", "I", [5, 20, 40]),
    ],
)
def test_the_papers_agree_with_the_differences_of_fine_solves(build, name, of, times):
    solution = tr.solve(p := build(), search="local")
    step = 0.01 * solution[name]
    low, high = (
        tr.solve(p, parameters={name: solution[name] + x}, guess=solution, tol=1e-9)(of, times)
        for x in (-step, step)
    )
    assert solution.sensitivity(name, of=of, t=times) == near((high - low) / (2 * step), 1e-2)


def test_what_has_no_derivatives_says_why(tmp_path):
    p, x, u = moving()
    p.minimize(p.integral(x**2 + u**2))
    solution = tr.solve(p)
    solution.save(tmp_path / "s")
    for other in (tr.load(tmp_path / "s"), tr.simulate(p, {"u": 0})):
        with pytest.raises(tr.ModelError, match=r"fresh from tr\.solve"):
            other.gain(0.5)
    for call, message in [
        (lambda: solution.sensitivity("x0", of="w"), "'w'"),
        (lambda: solution.sensitivity("x1", of="u"), "'x1'"),
        (lambda: solution.sensitivity("x0", t=0.5), "no time"),
        (lambda: solution.gain(2), "outside the horizon"),
    ]:
        with pytest.raises(tr.ModelError, match=message):
            call()
    p.subject_to(p.delayed(x, 0.5) <= 5)
    with pytest.raises(tr.ModelError, match="a delay"):
        tr.solve(p).sensitivity("x0", of="u", t=0)


@pytest.mark.parametrize("where", ["rate", "cost", "soft limit"])
def test_a_kink_that_is_crossed_moves_too(where):
    """By shooting on Pontryagin's conditions, whose costate's rate jumps at x = a."""
    p = tr.Problem()
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(2)
    excess = ca.fmax(x - (a := p.parameter("a", 0.7)), 0)
    p.dynamics(x=u - excess * (where == "rate"))
    if where == "soft limit":
        p.subject_to(x <= a, penalty=2)
    p.minimize(p.integral(u**2 + x**2 + 2 * excess * (where == "cost")))

    def controls(a, x0):
        def rates(_, y):
            drag, push = (max(y[0] - a, 0), y[1]) if where == "rate" else (0, -2)
            return [-y[1] / 2 - drag, -2 * y[0] + push * (y[0] > a)]

        def run(costate):
            return solve_ivp(
                rates, (0, 2), [x0, costate], t_eval=[0, 1, 2], rtol=1e-11, atol=1e-12
            ).y

        return -run(brentq(lambda each: run(each)[1, -1], 1.2, 3, xtol=1e-12))[1, :2] / 2

    solution, step = tr.solve(p), 1e-3
    in_a = (controls(0.7 + step, 1) - controls(0.7 - step, 1)) / (2 * step)
    in_x = (controls(0.7, 1 + step) - controls(0.7, 1 - step)) / (2 * step)
    assert solution.sensitivity("a", of="u", t=[0, 1]) == near(in_a)
    assert solution.gain(0).loc["u", "x"] == near(in_x[0])


def test_a_table_of_the_states_is_refused():
    p, x, u = moving()
    p.minimize(p.integral(u**2 + ca.interpolant("f", "linear", [[-5, 0.2, 5]], [-9, 0.2, 5])(x)))
    with pytest.raises(tr.ModelError, match="A table"):
        tr.solve(p, tol=1e-3).gain(0)
