"""The written conditions are the papers' own, and solved costates and arcs obey them."""

import math
import pickle
import re

import casadi as ca
import numpy as np
import pytest
import sympy
from scipy.integrate import trapezoid

import transcribe as tr
from tests.compartmental import declare, tuberculosis
from transcribe.analysis import conditions


def is_same(found, expected):
    return sympy.simplify(found - expected) == 0


def times_of(solution, count=2001):
    return np.linspace(*solution.t[[0, -1]], count)


def assert_adjoints_hold(c, solution, t=None, rel=1e-3):
    t = times_of(solution) if t is None else t
    for state, rate in c.adjoints.items():
        costate = solution.costate(state, t)
        for part in np.array_split(np.arange(len(t)), 4):
            change = trapezoid(c.evaluate(rate, solution, t[part]), t[part])
            expected = costate[part[-1]] - costate[part[0]]
            assert change == pytest.approx(expected, abs=rel * np.abs(costate).max() + 1e-9)


def assert_laws_hold(c, solution, atol=2e-3):
    t = times_of(solution, 41)[1:-1] + 1e-4
    assert c.controls
    for name, law in c.controls.items():
        assert c.evaluate(law, solution, t) == pytest.approx(solution(name, t), abs=atol)


def assert_all_hold(p, **options):
    c, solution = conditions(p), tr.solve(p, search="local", **options)
    t = times_of(solution, 9)[1:-1] + 1e-4
    assert c.evaluate(c.hamiltonian, solution, t) == pytest.approx(
        solution.hamiltonian(t), abs=1e-3, rel=1e-3
    )
    assert_adjoints_hold(c, solution)
    assert_laws_hold(c, solution)
    for state, value in c.transversality.items():
        expected = solution.costate(state, solution.t[-1])
        assert c.evaluate(value, solution) == pytest.approx(expected, abs=1e-3, rel=1e-3)
    assert c.latex().count("{") == c.latex().count("}")
    return c, solution


def line(initial=1, end=1, **control):
    p = tr.Problem()
    x, u = p.state("x", initial=initial), p.control("u", **control)
    p.horizon(end)
    p.dynamics(x=u)
    return p, x, u


def test_theorem_1_of_iacoviello_and_liuzzi(solved):
    p, solution = solved("two_control_sir", 1e-8)
    c = conditions(p)
    x, y, lx, ly, u1, u2 = sympy.symbols("x y lambda_x lambda_y u1 u2")
    beta, gamma, b1, b2, c1, c2 = sympy.symbols("beta gamma b1 b2 c1 c2")
    assert c.controls["u1"] == sympy.Min(b1, sympy.Max(0, lx * x / (2 * c1)))
    assert c.controls["u2"] == sympy.Min(b2, sympy.Max(0, ly * y / (2 * c2)))
    assert c.adjoints["x"] == u1 * lx + beta * y**2 * (lx - ly) / (x + y) ** 2
    assert c.adjoints["y"] == (gamma + u2) * ly - 1 + beta * x**2 * (lx - ly) / (x + y) ** 2
    assert c.transversality == {"x": 0, "y": 0}
    assert_adjoints_hold(c, solution)
    assert_laws_hold(c, solution)


def test_a_free_time_and_its_threshold(solved):
    p, solution = solved("minimum_time_sir")
    c = conditions(p)
    assert c.slopes["tf"] == 1 + sympy.Symbol("H(tf)")
    assert c.transversality == {"x": 0, "y": c.multipliers["threshold"]}
    assert c.evaluate(c.slopes["tf"], solution) == pytest.approx(0, abs=1e-3)
    assert c.evaluate(c.controls["u2"], solution, [5, 40]) == pytest.approx(0.1)
    assert c.evaluate(c.transversality["y"], solution) == pytest.approx(
        solution.costate("y")[-1], rel=1e-3
    )


def test_the_jumps_of_medhin_and_wang(solved):
    p, solution = solved("multigroup_impulse")
    c = conditions(p)
    for k in "123":
        names = "a", f"c[{k}]", f"S[{k}](tau-)", f"lambda_S[{k}](tau+)", f"lambda_I[{k}](tau+)"
        a, share, S, xi, eta = map(sympy.Symbol, names)
        assert is_same(c.jumps["vaccination"][f"S[{k}]"], xi * (1 - share) + a * share**2 * S)
        assert c.jumps["vaccination"][f"I[{k}]"] == eta
        assert c.controls[f"c[{k}]"] == sympy.Min(1, sympy.Max(0, xi / (a * S)))
    for state, before in c.jumps["vaccination"].items():
        expected = solution.costate(state, 10, side="left")
        assert c.evaluate(before, solution) == pytest.approx(expected, abs=1e-5)
    assert_adjoints_hold(c, solution, np.linspace(0, 9.99, 500))
    assert_laws_hold(c, solution)
    assert r"\beta_{1,2} - u_{1,2}" in c.latex()


@pytest.mark.parametrize("growth", ["logistic", "exponential", "gompertz"])
def test_the_corrected_singular_control_of_ledzewicz_and_schaettler(growth):
    c = conditions(tr.problems.vaccination_treatment(growth=growth))
    N, S, I, lN, lS, lI = sympy.symbols("N S I lambda_N lambda_S lambda_I")
    mu, K, alpha, beta, delta, a, b = sympy.symbols("mu K alpha beta delta a b")
    F = (
        mu
        * N
        * {"logistic": 1 - (N / K) ** alpha, "exponential": 1, "gompertz": sympy.log(K / N)}[growth]
    )
    corrected = (
        (delta * lN - a) / (2 * lI)
        - F.diff(N) * (1 - delta * I / F) / 2
        + (delta / 2 - beta) * I / N
        + beta**2 * I * S**2 / (2 * N**2 * F)
        + F / S
        - F / (2 * N)
    )
    assert c.switching["u"] == b - lS * S
    # On the arc, the switching function and its derivative are zero.
    difference = (c.singular["u"] - corrected).subs({lS: b / S, lI: b * F * N / (beta * I * S**2)})
    point = dict(
        zip(sorted(difference.free_symbols, key=str), np.linspace(0.3, 2, 20), strict=False)
    )
    assert float(difference.subs(point)) == pytest.approx(0, abs=1e-10)


def test_the_singular_control_is_the_solved_arc(solved):
    p, solution = solved("vaccination_treatment")
    c, t = conditions(p), [10, 15, 20, 25]
    assert c.evaluate(c.singular["u"], solution, t) == pytest.approx(
        [0.1804, 0.1477, 0.1135, 0.0876], abs=3e-4
    )
    assert c.evaluate(c.switching["u"], solution, t) == pytest.approx(0, abs=1e-2)
    assert c.evaluate(c.legendre_clebsch["u"], solution, t).all()
    law = c.evaluate(c.controls["u"], solution, [3, 10, 50])
    assert law == pytest.approx([0.5, 0.1804, 0], abs=3e-4)
    assert pickle.loads(pickle.dumps(c)).singular == c.singular
    with pytest.raises(tr.ModelError, match="no singular control for 'v'"):
        c.singular["v"]


def test_a_singular_arc_of_a_maximum_and_one_of_second_order():
    p, x, r, K = declare({"x": 1}, r=1, K=4)
    effort = p.control("effort", bounds=(0, 1))
    p.horizon(20)
    p.dynamics(x=r * x * (1 - x / K) - effort * x)
    p.maximize(p.integral(effort * x))
    c = conditions(p)
    # The greatest sustainable yield is at half the capacity, with half the rate of growth.
    half = {"x": 2, "r": 1, "K": 4, "lambda_x": 1}
    assert c.singular["effort"].subs(half) == sympy.Rational(1, 2)
    assert c.legendre_clebsch["effort"].subs(half) == sympy.true
    fuller = conditions(tr.problems.classics.fuller())
    assert (fuller.singular["u"], fuller.legendre_clebsch["u"].lhs) == (0, 2)


def test_the_catalysts_singular_mix_is_jacksons():
    p = tr.problems.classics.catalyst_mixing()
    c, solution = conditions(p), tr.solve(p, search="local")
    assert c.evaluate(c.singular["u"], solution, 0.4) == pytest.approx(0.227142, abs=1e-3)


def test_a_singular_control_that_is_too_long_to_print_keeps_the_switching_function_zero():
    p, _ = tuberculosis()
    c = conditions(p)
    assert "too long to print" in str(c)
    # CasADi differentiates twice along the flow, at a point where both derivatives before are zero.
    names = [x.name for x in p._statement.states]
    x, costates = ca.vertcat(*(p[each] for each in names)), ca.SX.sym("costates", 5)
    rates = ca.vertcat(*(p._statement.rates[each] for each in names))
    H = p["I"] + p["L2"] + 50 * p["u"] + 50 * p["v"] + ca.dot(costates, rates)
    both, flow = ca.vertcat(x, costates), ca.vertcat(rates, -ca.gradient(H, x))
    slopes = [ca.gradient(H, p["u"])]
    for _ in range(2):
        slopes.append(ca.jtimes(slopes[-1], both, flow))
    values = {"N": 30, "mu": 0.1, "beta": 3, "relapse": 0.2, "v": 1}
    values |= dict(zip(names, [9, 4, 3, 2, 5], strict=True))
    known = ca.substitute(
        ca.vertcat(*slopes), ca.vertcat(*map(p.__getitem__, values)), [*values.values()]
    )
    f = ca.Function("f", [costates, p["u"]], [known, ca.jacobian(known[:2], costates)])
    zero, slope = (each.full() for each in f(0, 0))
    on_arc = np.linalg.lstsq(slope, -zero[:2, 0], rcond=None)[0]
    point = values | {f"lambda_{x}": y for x, y in zip(names, on_arc, strict=True)}
    assert f(on_arc, float(c.singular["u"].subs(point)))[0].full() == pytest.approx(0, abs=1e-8)


def test_an_arc_that_is_a_maximum_of_the_cost_fails_legendre_clebsch():
    p, x, _ = line(bounds=(-1, 1))
    p.minimize(p.integral(-(x**2)))
    assert conditions(p).legendre_clebsch["u"].lhs == -2


def test_tuberculosis():
    p, _ = tuberculosis()
    c, solution = conditions(p), tr.solve(p, search="local")
    assert_adjoints_hold(c, solution)
    assert_laws_hold(c, solution)


def test_a_shared_supply_has_its_multiplier_in_each_switching_function(solved):
    p, solution = solved("metapopulation")
    c = conditions(p)
    S, costate = sympy.Symbol("S[3]"), sympy.Symbol("lambda_S[3]")
    assert is_same(c.switching["u[3]"], S * (c.multipliers["supply"] - costate))
    slopes = [
        c.evaluate(c.switching[f"u[{k}]"] / sympy.Symbol(f"S[{k}]"), solution, 20) for k in "123"
    ]
    assert slopes[2] == pytest.approx(0, abs=1e-2) and min(slopes[:2]) > 0.05
    assert_adjoints_hold(c, solution)


@pytest.mark.parametrize("sense", [1, -1])
def test_a_mixed_constraint_on_one_control_is_a_bound_in_its_law(sense):
    p, S, I, supply = declare({"S": 0.9, "I": 0.1}, supply=0.02)
    u = p.control("u", bounds=(0, 1))
    p.horizon(20)
    p.dynamics(S=-0.5 * S * I - u * S, I=0.5 * S * I - 0.1 * I)
    p.subject_to(u * S <= supply, name="doses")
    (p.minimize if sense > 0 else p.maximize)(sense * p.integral(I + 10 * u**2))
    c, solution = assert_all_hold(p)
    assert solution.multiplier("doses", 1) > 0.1
    assert c.controls["u"].has(sympy.Symbol("supply") / sympy.Symbol("S"))
    assert c.evaluate(c.slopes["u"], solution, 1) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    "cost, bounds",
    [
        (lambda x, u: u**3, (0, 2)),
        (lambda x, u: u**1.5, (0, 2)),
        (lambda x, u: -ca.log(1 - u) / 2, (0, 0.9)),
        (lambda x, u: ca.exp(u) / 2, (None, None)),
        (lambda x, u: (u - 3) ** 4 / 40 - 2 * u, (0, 2.5)),
        (lambda x, u: (1 + x**2) * u**2, (0, 0.3)),
        (lambda x, u: (x - 0.5) * u**2 + 2 * u**2, (0, 1)),
        (lambda x, u: u**2 + ca.fabs(x - 5), (0, 1)),
    ],
)
def test_the_law_of_a_cost_that_is_no_plain_square(cost, bounds):
    p, x, u = line(0.0, 1, bounds=bounds)
    p.minimize(p.integral(cost(x, u) - 2 * x) - p.final(x) / 7)
    assert_all_hold(p)


@pytest.mark.parametrize("weight", [1, sympy.Symbol("x")])
def test_where_h_is_concave_the_control_is_on_the_better_bound(weight):
    p, x, u = line(initial=-1, bounds=(0, 2))
    p.minimize(p.integral(-(u**2) * (1 if weight == 1 else x)))
    law, tried = conditions(p).controls["u"], np.linspace(0, 2, 201)
    for state, costate in ((1, 1.9), (1, 2.1), (-1, -1), (-1, 3)):
        curvature = float(sympy.sympify(weight).subs("x", state))
        best = tried[np.argmin(costate * tried - curvature * tried**2)]
        assert float(law.subs({"x": state, "lambda_x": costate})) == pytest.approx(best)


def test_budgets_and_a_nonlinear_use_of_an_integral():
    p, x, u = line()
    p.subject_to(p.integral(u**2) <= 0.1, name="budget")
    p.minimize(p.integral(x**2) ** 2 + p.final(x) * p.integral(u**2))
    c, solution = assert_all_hold(p)
    assert solution.multiplier("budget") > 0.1 and "w2 = 2*q2" in str(c)


def test_an_average_cost_counts_its_free_time_once():
    p = tr.Problem()
    x, u, T = p.state("x", initial=0, final=1), p.control("u"), p.variable("T", bounds=(0.1, 9))
    p.horizon(T)
    p.dynamics(x=u + 0 * x)
    p.minimize(p.integral(u**2) / T + T)
    c, solution = assert_all_hold(p)
    assert solution["T"] == pytest.approx(2 ** (1 / 3), rel=1e-4)
    assert c.evaluate(c.slopes["T"], solution) == pytest.approx(0, abs=1e-4)


def test_consumption_with_a_power_utility():
    p, k, theta = declare({"k": 1}, theta=2)
    c = p.control("c", bounds=(0, None))
    p.horizon(5)
    p.dynamics(k=ca.sqrt(k) - c)
    p.maximize(p.integral(ca.exp(-p.t / 10) * c ** (1 - theta) / (1 - theta)) + p.final(k))
    assert_all_hold(p)


def test_free_and_decided_ends():
    p = tr.Problem()
    a, T = p.variable("a"), p.variable("T", bounds=(0.1, 5))
    x, y, u = p.state("x", initial=a**2 + a, final=3 * a), p.state("y"), p.control("u")
    p.horizon(T, start=a / 10)
    p.dynamics(x=u + a * y, y=-y)
    ends = p.initial((y - 2) ** 2) + p.final(x**2 + p.t**2)
    p.minimize(p.integral(u**2 + (x - 1) ** 2 + y * p.t) + (a - 1) ** 2 + ends - 4 * T)
    c, solution = assert_all_hold(p)
    assert [c.evaluate(c.slopes[each], solution) for each in "aT"] == pytest.approx(
        [0, 0], abs=1e-3
    )
    assert c.evaluate(c.initial_costates["y"], solution) == pytest.approx(
        solution.costate("y")[0], abs=1e-4
    )
    with pytest.raises(KeyError, match="final value is given"):
        c.transversality["x"]


def test_a_periodic_state():
    p = tr.Problem()
    x, u = p.state("x"), p.control("u")
    p.horizon(1)
    p.dynamics(x=u - x)
    p.subject_to(p.final(x) == p.initial(x), name="cycle")
    p.minimize(p.integral(u**2 + (x - ca.sin(2 * math.pi * p.t)) ** 2))
    c, _ = assert_all_hold(p)
    assert c.transversality["x"] == c.initial_costates["x"] and c.hamiltonian.has(sympy.pi)


@pytest.mark.parametrize("sense", [1, -1])
def test_impulses_and_readings_at_one_free_time(sense):
    p, x, u = line(end=2)
    when, size = p.variable("when", bounds=(0.2, 1.8)), p.variable("size")
    p.impulse(when, {"x": x * (1 - size)}, cost=size**2 * x + (p.t - 1) ** 2, name="first")
    p.impulse(when, {"x": x + x**2 / 4}, cost=x**2, name="second")
    read = p.at(when, x) ** 2 + 3 * p.at(when, x, side="right") ** 2 + p.at(0.1, x) ** 2
    (p.minimize if sense > 0 else p.maximize)(sense * (p.integral(u**2 + x**2) + read / 5))
    c, solution = conditions(p), tr.solve(p, search="local")
    for name, time in (("first", solution["when"]), ("t = 0.1", 0.1)):
        expected = solution.costate("x", time, side="left")
        assert c.evaluate(c.jumps[name]["x"], solution) == pytest.approx(expected, abs=1e-4)
    assert 0.21 < solution["when"] < 1.79
    assert [c.evaluate(c.slopes[x], solution) for x in ("when", "size")] == pytest.approx(
        [0, 0], abs=1e-3
    )


def test_a_switch_at_a_free_time():
    p = tr.Problem()
    x, when = p.state("x", initial=1), p.variable("when", bounds=(0, 2))
    p.horizon(2)
    p.dynamics(x=ca.if_else(p.t < when, -x, x))
    p.minimize(p.integral(x) + when**2)
    c, solution = conditions(p), tr.solve(p, search="local")
    assert c.slopes["when"] == 2 * sympy.Symbol("when") + sympy.Symbol("H(when-)") - sympy.Symbol(
        "H(when+)"
    )
    assert c.evaluate(c.slopes["when"], solution) == pytest.approx(0, abs=1e-3)


def test_a_cap_on_a_state_has_a_multiplier_and_a_compartment_has_none():
    p = tr.Problem()
    x = p.state("x", initial=0, bounds=(0, None))
    y, u = p.state("y", initial=1, bounds=(0, 2)), p.control("u")
    p.horizon(3)
    p.dynamics(x=u, y=-y)
    p.subject_to(x <= 0.5, name="cap")
    p.minimize(p.integral(u**2 + (x - 1) ** 2))
    c = conditions(p)
    assert set(c.multipliers) == {"cap", "lower bound of x", "upper bound of y"}
    free = c.adjoints["x"].subs(c.multipliers["lower bound of x"], 0)
    solution = tr.solve(p, search="local")
    assert c.evaluate(free, solution, 2.5) == pytest.approx(0, abs=1e-2)
    with pytest.raises(tr.ModelError, match="p.subject_to"):
        c.evaluate(c.adjoints["x"], solution)


def test_a_soft_constraint_and_a_window():
    p, x, u = line(0, 2, during=(0.5, None))
    p.subject_to(x <= 0.1, name="cap", penalty=0.5)
    p.minimize(p.integral(u**2 + (x - 1) ** 2))
    assert_all_hold(p)


def test_a_delay_sends_its_effect_back():
    p = tr.Problem()
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(2)
    p.dynamics(x=x * p.delayed(x, 1) / 2 + u + p.delayed(u, 0.5, history=0))
    p.minimize(p.integral(x**2 + u**2))
    c, solution = conditions(p), tr.solve(p, search="local")
    assert_adjoints_hold(c, solution)
    assert_laws_hold(c, solution)
    assert "x(t - 1)" in str(p) and "history:\n  x = 1 for t < 0\n  u = 0 for t < 0" in str(p)


def test_a_control_with_a_rate_is_a_state():
    p, x, u = line(initial=1)
    p.minimize(p.integral(x**2 + p.rate(u) ** 2))
    c = conditions(p)
    assert c.adjoints["u"] == -sympy.Symbol("lambda_x")
    assert c.controls["rate of u"] == -sympy.Symbol("lambda_u") / 2


def test_discrete_time():
    p = tr.Problem()
    x, u = p.state("x", initial=1), p.control("u", bounds=(-0.5, 0.5))
    p.horizon(10)
    p.step(every=2, x=x + x**2 / 4 + u)
    p.subject_to(x >= 0.2, name="floor")
    p.minimize(p.integral(x**2 + u**2) + p.final(x**2))
    c, solution, t = conditions(p), tr.solve(p, search="local"), np.arange(0, 8, 2)
    assert "x(t + 2) =" in str(p) and c.adjoints["x"].has(sympy.Symbol("lambda_x(t + 2)"))
    assert c.evaluate(c.adjoints["x"], solution, t) == pytest.approx(
        solution.costate("x", t), abs=1e-4
    )
    assert c.evaluate(c.controls["u"], solution, t) == pytest.approx(solution("u", t), abs=1e-4)


@pytest.mark.parametrize(
    "control, cost, reason",
    [
        ({"changes_at": [0.5]}, lambda u: u**2, "held between dates"),
        ({"choices": [0, 1]}, lambda u: u**2, "choices"),
        ({}, lambda u: ca.fabs(u) + u**2, "kink"),
        ({"bounds": (-2, 2)}, lambda u: u**4 - u**2, "no closed form"),
    ],
)
def test_a_control_without_a_law_says_why(control, cost, reason):
    p, x, u = line(**control)
    p.minimize(p.integral(x**2 + cost(u)))
    c = conditions(p)
    assert c.slopes["u"].has(sympy.Symbol("lambda_x")) and reason in str(c)
    with pytest.raises(tr.ModelError, match=reason):
        c.controls["u"]


def test_what_has_no_formula_is_refused():
    p, x, u = line()
    with pytest.raises(tr.ModelError, match="no objective"):
        conditions(p)
    p.minimize(p.integral((x - p.final(x)) ** 2 + u**2))
    with pytest.raises(tr.ModelError, match="one another"):
        conditions(p)


def test_a_large_model_says_so():
    ring = tr.problems.ring(100)
    with pytest.raises(tr.ModelError, match="too large to write out: it has 200 states"):
        conditions(ring)
    p, x, u = line()
    for _ in range(60):
        x = ca.sin(x) * x
    p.minimize(p.integral(x + u**2))
    for each in (ring, p):
        assert "too large to write out" in str(each) and each._repr_latex_() is None


def test_a_problem_prints_its_equations_as_they_were_written():
    p, S, I, beta = declare({"S": 0.99, "I": 0.01}, beta=0.3)
    assert "S has no rate yet" in str(p)
    u = p.control("u", bounds=(0, 1))
    p.dynamics(S=-beta * (1 - u) * S * I, I=beta * (1 - u) * S * I - I / 7 - (0.1 + 1e-6) * I)
    p.horizon(50)
    p.subject_to(I <= 0.2, name="beds")
    p.maximize(p.final(S) - p.integral(u**2))
    for each in (
        "maximise:\n  S(50) - integral(u**2, t = 0..50)",
        "S' = -beta*(1 - u)*S*I\n",
        "I' = beta*(1 - u)*S*I - 0.242858142857*I\n",
        "S(0) = 0.99, I(0) = 0.01",
        "0 <= u <= 1",
        "I <= 0.2 (beds)",
        "beta = 0.3",
    ):
        assert each in str(p)
    assert r"S' = -\beta\,\left(1 - u\right)\,S\,I" in p._repr_latex_()
    assert repr(p).startswith("<Problem 'problem'; states: S, I")


OPERATIONS = """sqrt exp log sin cos tan asin acos atan sinh cosh tanh asinh atanh erf expm1
log1p fabs sign floor ceil atan2 hypot fmin fmax fmod remainder copysign power lt le eq ne logic_and
logic_or"""


@pytest.mark.parametrize("name", OPERATIONS.split())
def test_each_operation_has_its_value_and_its_slope(name):
    p, x, u = line(bounds=(0, 1))
    is_binary = OPERATIONS.split().index(name) >= OPERATIONS.split().index("atan2")
    term = getattr(ca, name)(*(x, p.t - 0.3)[: 1 + is_binary])
    p.minimize(p.integral(x * term + u**2))
    c, exact = conditions(p), ca.Function("f", [x, p.t], [x * term])
    for state, time in ((0.77, 0.5), (0.41, 0.1), (-0.6, 0.55)):
        point = {"x": state, "t": time, "u": 0, "lambda_x": 0}
        # By differences, since CasADi 3.7 has the wrong slope for copysign.
        below, value, above = (float(exact(state + each, time)) for each in (-1e-6, 0, 1e-6))
        if np.isfinite(value):
            assert float(c.hamiltonian.subs(point)) == pytest.approx(value, abs=1e-12)
            slope = (above - below) / 2e-6
            assert float(c.adjoints["x"].subs(point)) == pytest.approx(-slope, abs=1e-9)
    assert c.latex() and p._repr_latex_()


def test_a_table_is_a_named_function():
    p, x, u = line()
    table = ca.interpolant("price", "bspline", [np.arange(6.0)], np.arange(6.0) ** 2)
    p.minimize(p.integral(table(x) + u**2))
    c = conditions(p)
    assert "price(x)" in str(p) and c.adjoints["x"].has(sympy.Derivative) and c.latex()


def test_names_stay_text_and_stay_distinct():
    p = tr.Problem("<b>$\\input{x}$")
    odd = p.state(r"<img src=x>$\end{aligned}%", initial=1)
    x, taken = p.state("x", initial=1), p.parameter("lambda_x", 2)
    u = p.control("u_1")
    p.horizon(1)
    p.dynamics({r"<img src=x>$\end{aligned}%": -odd}, x=u * p.parameter("u1", 1))
    p.subject_to(x <= 9, name="50% <i>")
    p.minimize(p.integral(taken * x**2 + u**2 + odd))
    c, _ = assert_all_hold(p)
    assert c.hamiltonian.has(sympy.Symbol("lambda_x_"))
    for text in (c._repr_latex_(), p._repr_latex_()):
        assert not re.search(r"<\w|(?<!\\)[$%]|\\input", text[1:-1]) and text.count(r"\end{") == 1
        assert "u_{1}" in text and r"{\text{u}\_\text{1}}" in text
