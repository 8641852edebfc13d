"""Discrete time, against NumPy loops, Riccati's recursion and plain CasADi programmes."""

import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import transcribe as tr
from transcribe.modelling.problem import compiled
from transcribe.simulating import as_orders
from transcribe.solvers import indirect
from transcribe.solvers.tuning.imposing import needs_a_search


def counter(steps=6, every=1, start=0, initial=1, **control):
    p = tr.Problem()
    x, u = p.state("x", initial=initial), p.control("u", **control)
    p.horizon(start + steps * every, start)
    return p, x, u


def summing(**keywords):
    p, x, u = counter(**keywords)
    p.step(x=x + u)
    p.minimize(p.integral(x**2 + u**2))
    return p


def weekly(S, I, u, beta):
    new = S * (1 - ca.exp(-beta * (1 - u) * I))
    return S - new, I / 2 + new, new


def outbreak(weeks=12, seed=1e-3, cap=0.06, **control):
    p = tr.Problem()
    S, I = p.state("S", initial=1 - seed), p.state("I", initial=seed)
    u, beta = p.control("u", bounds=(0, 0.8), **control), p.parameter("beta", 1.5)
    p.horizon(7 * weeks)
    following = weekly(S, I, u, beta)
    p.step(every=7, S=following[0])
    p.step(every=7, I=following[1])
    p.output("cases", following[2] / 7)
    p.subject_to(cap >= I, name="cap")
    p.minimize(p.integral(u**2 + I))
    return p


def looped(law, weeks=12, beta=1.5, seed=1e-3):
    """The cost, and S and I at each step."""
    path, cost = [(1 - seed, seed)], 0
    for week in range(weeks):
        u = law(7 * week, path[-1][1])
        cost += 7 * (u**2 + path[-1][1])
        path.append(weekly(*path[-1], u, beta)[:2])
    return cost, np.array(path)


def optimum(programme):
    options = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
    programme.solver("ipopt", {"print_time": False, "expand": True}, options)
    return programme.solve()


def plain_outbreak(betas=(1.5,), weeks=12, hold=1, seed=1e-3, cap=0.06):
    """By single shooting: the mean cost, the controls, and the first future's multipliers."""
    programme, cost, caps = ca.Opti(), 0, []
    values = programme.variable(weeks // hold)
    programme.subject_to(programme.bounded(0, values, 0.8))
    programme.set_initial(values, 0.7)
    for beta in betas:
        S, I, infected = 1 - seed, seed, []
        for week in range(weeks):
            cost += 7 * (values[week // hold] ** 2 + I) / len(betas)
            S, I, _ = weekly(S, I, values[week // hold], beta)
            infected.append(I)
        caps.append(ca.vcat(infected) <= cap)
        programme.subject_to(caps[-1])
    programme.minimize(cost)
    found = optimum(programme)
    controls = np.repeat(found.value(values), hold)
    return found.value(cost), controls, found.value(programme.dual(caps[0]))


def solved(p, **options):
    solution = tr.solve(p, **options)
    assert solution.status == "optimal" and tr.check(solution).ok
    return solution


@pytest.fixture(scope="module")
def plan():
    p = outbreak()
    return p, solved(p)


@pytest.mark.parametrize(("steps", "growth"), [(1, 1.1), (20, 1.1), (150, 1.3), (1000, 0.9)])
def test_a_regulator_follows_riccatis_recursion(steps, growth):
    """With a growth of 1.3, no replay survives without its restarts."""
    A, B, p = np.array([[growth, 0.1], [0, 1]]), np.array([[0], [0.1]]), tr.Problem()
    x, u = p.state("x", initial=[1, 0]), p.control("u")
    p.horizon(steps * 0.1)
    p.step(every=0.1, x=A @ x + B @ u)
    p.minimize(p.integral(ca.sumsqr(x) + u**2) + p.final(ca.sumsqr(x)))
    prices, gains, path = [np.eye(2)], [], [np.array([1.0, 0])]
    for _ in range(steps):
        gains.insert(0, -np.linalg.solve(0.1 + B.T @ prices[0] @ B, B.T @ prices[0] @ A))
        prices.insert(0, 0.1 * np.eye(2) + A.T @ prices[0] @ (A + B @ gains[0]))
    for gain in gains:
        path.append((A + B @ gain) @ path[-1])

    solution, times = solved(p), np.arange(steps + 1) * 0.1
    assert solution.scope == "convex"
    assert solution.cost == pytest.approx(prices[0][0, 0], rel=1e-9)
    assert_allclose(solution("x", times), path, atol=1e-8)
    assert_allclose(solution["x"], path, atol=1e-8)
    costates = 2 * np.einsum("kij,kj->ki", prices, path)
    assert_allclose(solution.costate("x", times), costates, atol=1e-7)
    if steps == 20:
        expected = np.vstack([gains[k] for k in (0, 7, 7, 19)])
        assert_allclose(solution.gain([0, 0.7, 0.75, 2]), expected, atol=1e-5)


def test_an_outbreak_agrees_with_a_plain_programme(plan):
    (_, solution), (cost, controls, multipliers) = plan, plain_outbreak()
    assert solution.cost == pytest.approx(cost, rel=1e-7)
    assert_allclose(solution["u"][:-1], controls, atol=1e-4)
    assert solution["I"][-1] == pytest.approx(0.06) and multipliers[-1] > 1
    assert_allclose(7 * solution.multiplier("cap")[1:], multipliers, rtol=1e-4, atol=1e-4)
    now, u, times = (solution("S", 21), solution("I", 21)), solution("u", 21), [21, 28]
    change = np.subtract(weekly(*now, u, 1.5)[:2], now) / 7
    later = [solution.costate(name, times[1]) for name in "SI"]
    assert solution.hamiltonian(21) == pytest.approx(u**2 + now[1] + change @ later, rel=1e-6)


def test_an_outbreak_from_one_case_in_a_hundred_million():
    cost = plain_outbreak(weeks=36, seed=1e-8)[0]
    assert solved(outbreak(36, seed=1e-8)).cost == pytest.approx(cost, rel=1e-6)


def test_sensitivities(plan):
    (p, solution), (low, high) = plan, (plain_outbreak([1.5 + x]) for x in (-1e-4, 1e-4))
    assert solution.sensitivity("beta") == pytest.approx((high[0] - low[0]) / 2e-4, rel=1e-4)
    slopes = solution.sensitivity("beta", of="u", t=7 * np.arange(12))
    assert_allclose(slopes, (high[1] - low[1]) / 2e-4, atol=1e-3)
    ends = [
        looped(lambda t, _, u=u: u[t // 7], beta=1.5 + x)[1][-1, 0]
        for x, u in ((-1e-4, low[1]), (1e-4, high[1]))
    ]
    slope = solution.sensitivity("beta", of=p.final(p["S"]))
    assert slope == pytest.approx(np.diff(ends)[0] / 2e-4, rel=1e-3)


@pytest.mark.parametrize(
    ("policy", "law"),
    [
        (lambda p: 0.2, lambda t, I: 0.2),
        (lambda p: lambda t: np.linspace(0, 0.5, 12)[round(t) // 7], lambda t, I: t / 154),
        (
            lambda p: ca.if_else(p["I"] > 0.02, 0.7, p.t / 99),
            lambda t, I: max(0.7 * (I > 0.02), t / 99 * (I <= 0.02)),
        ),
    ],
)
def test_a_simulation_is_the_loop(policy, law):
    p, (cost, path) = outbreak(), looped(law)
    run = tr.simulate(p, {"u": policy(p)})
    assert run.cost == pytest.approx(cost, rel=1e-13)
    assert_allclose(run.to_frame()[["S", "I"]], path, rtol=1e-13)
    assert_allclose(run("I", [7, 13.9, 14], side="left"), path[[0, 1, 1], 1], rtol=1e-13)
    assert_allclose(7 * run["cases"][:-1], -np.diff(path[:, 0]), rtol=1e-9)


def test_a_limit_that_only_the_last_state_breaks_is_reported():
    p, x, u = counter(3)
    p.step(x=x + u)
    p.subject_to(x <= 3.5, name="cap")
    p.subject_to(x + u <= 4, name="ahead")
    run = tr.simulate(p, {"u": 1})
    assert run._record.excess == {"cap": 0.5, "ahead": 0}
    assert tr.check(run).findings["constraints"].note == "'cap'"


@pytest.mark.parametrize("is_solved", [False, True])
def test_time_and_signals_hold_their_values(is_solved):
    """In floats, 3 * 0.7 is under 2.1 and 3 * 0.1 is over 0.3."""
    p, x, u = counter(5, 0.7)
    table = p.signal("table", np.arange(6) * 7 * 0.1, np.arange(6.0) ** 2)
    line = p.signal("line", [0, 7], [0, 14], "linear")
    p.step(every=0.7, x=x + u + (p.t == 2.1))
    total = p.output("total", p.integral(p.t**2 + table + line) + p.final(table) + p.at(2.8, x))
    p.minimize(total + p.integral((u - p.t) ** 2 + u * (p.t < 2.8) / -0.7))
    found, t = solved(p) if is_solved else tr.simulate(p, {"u": p.t}), 0.7 * np.arange(5)
    states = np.cumsum([1, *(t + [0, 0, 0, 1, 0])])
    expected = 0.7 * np.sum(t**2 + np.arange(5) ** 2 + 2 * t) + 25 + states[4]
    assert found["total"] == pytest.approx(expected)
    assert found.cost == pytest.approx(expected - t[:4].sum())
    assert_allclose(found("x", 0.7 * np.arange(6)), states, atol=1e-6)
    assert_allclose(found(p.t + line, [2.0, 3 * 0.7, 3.5]), [4.2, 6.3, 10.5])


FEATURES = (
    *("dates", "window", "limit", "bound", "equality", "soft", "budget", "delay", "free start"),
    *("final", "kink"),
)


def mixed(features):
    """A convex problem of eight steps of a half, from t=1."""
    p, has = tr.Problem(), features.__contains__
    x = p.state(
        "x",
        initial=None if has("free start") else 1,
        final=1.2 if has("final") else None,
        bounds=(0.6, None) if has("bound") else None,
    )
    u = p.control("u", changes_at=[2, 2.5, 4] if has("dates") else None)
    v = p.control("v", during=(1.7, 4) if has("window") else None)
    w = p.control("w")
    p.horizon(5, start=1)
    late = p.delayed(x + u, 1, history=p.t) if has("delay") else 0
    p.step(every=0.5, x=0.8 * x + u + v + w + late / 4)
    cost = p.integral(x**2 + p.t * u**2 + v**2 + 2 * w**2) + p.initial((x - 2) ** 2) + p.final(x**2)
    for feature, limit, keywords in (
        ("limit", x >= p.t / 3, {"during": (2, 3)}),
        ("equality", w == x / 10, {}),
        ("soft", x >= 0.9, {"penalty": 1}),
        ("budget", p.integral(v) >= 0.5, {}),
    ):
        if has(feature):
            p.subject_to(limit, **keywords)
    p.minimize(cost + p.integral(ca.fabs(v)) / 5 if has("kink") else cost)
    return p


def plain_mix(features):
    programme, has, t = ca.Opti(), features.__contains__, 1 + np.arange(9) / 2
    x, (u, v, w, short, size) = programme.variable(9), (programme.variable(8) for _ in range(5))
    late = ca.vertcat(0, 0.5, (x[:-1] + u)[:-2]) * has("delay")
    programme.subject_to([x[1:] == 0.8 * x[:-1] + u + v + w + late / 4, short >= 0])
    programme.subject_to([short >= 0.9 - x[:-1], size >= v, size >= -v])
    for applies, limit in (
        (not has("free start"), x[0] == 1),
        (has("final"), x[-1] == 1.2),
        (has("bound"), x >= 0.6),
        (has("dates"), u[[1, 4, 5, 7]] == u[[0, 3, 4, 6]]),
        (has("window"), v[[0, 1, 6, 7]] == 0),
        (has("limit"), x[2:5] >= t[2:5] / 3),
        (has("equality"), w == x[:-1] / 10),
        (has("budget"), ca.sum1(v) >= 1),
    ):
        if applies:
            programme.subject_to(limit)
    terms = x[:-1] ** 2 + t[:-1] * u**2 + v**2 + 2 * w**2
    # Slacks that the problem does not have are kept from drifting, at no cost to the optimum.
    terms += short if has("soft") else (short - 9) ** 2
    terms += size / 5 if has("kink") else (size - 9) ** 2
    programme.minimize(ca.sum1(terms) / 2 + (x[0] - 2) ** 2 + x[-1] ** 2)
    found = optimum(programme)
    return found.value(programme.f), found.value(x)


@pytest.mark.parametrize("features", [*([each] for each in FEATURES), FEATURES], ids=" + ".join)
def test_features_agree_with_a_plain_programme(features):
    p, (cost, states) = mixed(features), plain_mix(features)
    solution = solved(p)
    assert solution.cost == pytest.approx(cost, rel=1e-6)
    assert_allclose(solution["x"], states, atol=1e-3)
    assert tr.simulate(p, solution).cost == pytest.approx(cost, rel=1e-6)


def test_what_is_left_of_a_plan_with_a_delay_is_that_plan():
    p = mixed(["delay", "budget"])
    whole = tr.solve(p)
    rest = solved(p, since=(4.5, solved(p, since=(4, whole))))
    assert_allclose(rest["x"], whole["x"][-2:], atol=1e-5)


def test_a_state_that_a_guess_leaves_empty_can_fill():
    p = tr.Problem()
    first, second = p.state("first", initial=0), p.state("second", initial=0)
    u = p.control("u", bounds=(0, 1), guess=0)
    p.horizon(5)
    p.step(first=first + u, second=second + first)
    p.minimize(p.integral(u**2 + second / 1e9) - p.final(second) / 10)
    assert_allclose(solved(p)["u"][:4], [0.2, 0.15, 0.1, 0.05], atol=1e-4)


def test_choices_are_the_best_sequence():
    p, x, u = counter(5, choices=[0, 1, 2])
    p.step(x=0.9 * x + u - 0.7)
    p.minimize(p.integral((x - 2) ** 2 + u / 10))
    costs, states = 0, 1
    for levels in np.indices([3] * 5):
        costs, states = costs + (states - 2) ** 2 + levels / 10, 0.9 * states + levels - 0.7
    solution = tr.solve(p)
    assert solution.status == "rounded" and solution.cost == pytest.approx(costs.min())


def test_a_trigger_is_read_at_the_steps():
    """The state passes the threshold at its third step, whatever the control does."""
    p, x, u = counter(bounds=(0, 1))
    p.step(x=x + ca.if_else(x > 3.5, 0.1, 1) - u / 10)
    p.minimize(p.integral(u**2 + x / 10))
    assert_allclose(solved(p)["u"][:5], [0.025, 0.02, 0.015, 0.01, 0.005], atol=1e-4)


def test_a_law_need_keep_its_bounds_only_where_it_acts():
    p, x, u = counter(4, bounds=(0, 1))
    p.step(x=x + u)
    p.maximize(slope := p.variable("slope", bounds=(0, 9)))
    solution = solved(p, policy={"u": slope * p.t})
    assert_allclose(solution["u"], [0, 1 / 3, 2 / 3, 1, 1], atol=1e-6)


def test_a_threshold_is_searched_for_though_the_cost_is_flat_around_it():
    p, x, u = counter(4, initial=0, bounds=(0, 1))
    level = p.variable("level", bounds=(0, 3))
    p.step(x=x + u + p.parameter("gift", 0))
    p.minimize(p.final((x - 3) ** 2))
    found = tr.solve(p, policy={"u": x < level}, scenarios={"gift": [0, 0.01]})
    assert found.status == "searched" and 2 < found["level"] <= 3
    assert_allclose(found["x"], [0, 1.005, 2.01, 3.015, 3.02])
    p.control("free")
    model = compiled(p)
    assert needs_a_search(model, as_orders(model, {"u": x < level}, None, "policy"))


def test_dates_scenarios_and_sweeps():
    p = outbreak(changes_at=[21, 42, 63])
    plan = solved(p, scenarios={"beta": [1.3, 1.6]})
    assert plan.cost == pytest.approx(plain_outbreak([1.3, 1.6], hold=3)[0], rel=1e-6)
    table = tr.sweep(p, {"beta": [1.3, 1.6]})
    assert_allclose(table["cost"], [plain_outbreak([x], hold=3)[0] for x in (1.3, 1.6)], rtol=1e-6)
    betas = np.linspace(1, 2, 12)
    trials = tr.sweep(p, {"beta": betas}, policy=plan)
    assert_allclose(trials["cost"], [looped(lambda t, _: plan("u", t), beta=x)[0] for x in betas])


def test_a_folder_tells_discrete_time_from_continuous(tmp_path):
    p, x, u = counter()
    p.dynamics(x=((x + u) - x) / 1)
    p.minimize(p.integral(x**2 + u**2))
    costs = []
    for each in (p, summing()):
        each.parameter("idle", 0)
        costs.append(tr.sweep(each, {"idle": [0]}, folder=tmp_path)["cost"][0])
    assert_allclose(costs, [np.tanh(6), 144 / 89], rtol=1e-6)


def test_the_step_and_the_horizon_as_parameters():
    p = tr.Problem()
    x, u, every = p.state("x", initial=1), p.control("u"), p.parameter("every", 1)
    p.horizon(p.parameter("end", 2))
    p.step(every=every, x=x + u)
    p.minimize(p.integral(x**2 + u**2))
    table = tr.sweep(p, pd.DataFrame({"every": [1, 0.5, 0.3], "end": [2, 1.5, 1]}))
    assert_allclose(table["cost"], [3 / 2, 0.5 * 8 / 5, np.nan])
    with pytest.raises(tr.ModelError, match="no single derivative"):
        tr.solve(p).sensitivity("every")
    with pytest.raises(tr.ModelError, match=r"p\.step"):
        tr.solve(p, scenarios={"every": [1, 2]})
    with pytest.raises(tr.ModelError, match=r"p\.step"):
        tr.fit(p, pd.DataFrame({"x": [2, 3]}, index=[1, 2]), {"every": (0.1, 2)}, controls={"u": 1})


def test_replanning_a_true_model_changes_nothing(plan):
    p, solution = plan
    assert_allclose(tr.replan(p, every=28)["I"], solution["I"], atol=1e-5)


@pytest.mark.parametrize("power", [1, 2])
def test_a_plan_may_start_a_rounding_beyond_its_limit(power):
    p, x, u = counter(3)
    p.step(x=x + u)
    p.subject_to(x**power <= 1)
    p.minimize(p.integral((u - 1) ** 2))
    assert solved(p, since=(1, {"x": 1 + 1e-7})).cost == pytest.approx(2, rel=1e-5)
    with pytest.raises(tr.SolveError, match="at the start"):
        tr.solve(p, since=(1, {"x": 1.01}))


def test_multistart_finds_both_ways_round():
    p, x, u = counter(2, initial=0, bounds=(-2, 2))
    p.step(x=x + u)
    p.minimize(p.integral(u**2) + p.final((x**2 - 1) ** 2))
    ends = sorted(each["x"][-1] for each in tr.multistart(p, 6))
    assert_allclose(ends, [-(0.75**0.5), 0.75**0.5], atol=1e-4)


@pytest.mark.parametrize("drift", [None, {"beta": (42, 1.0)}])
def test_a_fit_recovers_its_rate(drift):
    path, noise = looped(lambda *_: 0.1, beta=1.2)[1], np.random.default_rng(0).normal(size=(2, 10))
    columns = {"I": path[1:11, 1], "cases": -np.diff(path[:11, 0])}
    data = pd.DataFrame(columns, index=7 * np.arange(1, 11)) + 1e-6 * noise.T
    known = {"controls": {"u": 0.1}, "counts": ["cases"], "noise": ("normal", 1e-6)}
    fit = tr.fit(outbreak(), data, {"beta": (0.5, 3)}, drift=drift, **known)
    assert fit.status == "optimal" and fit.parameters["beta"] == pytest.approx(1.2, rel=1e-4)
    assert_allclose(fit.solution("I", 7 * np.arange(11)), path[:11, 1], atol=1e-5)


def test_files_keep_the_steps(plan, tmp_path):
    p, solution = plan
    solution.save(tmp_path / "plan")
    loaded = tr.load(tmp_path / "plan")
    assert loaded.scheme == "discrete" and "12 steps" in repr(loaded)
    assert_allclose(loaded(p.t * p["I"], [10, 84]), [7, 84] * solution("I", [7, 84]))
    assert loaded.to_frame().equals(solution.to_frame())
    assert tr.simulate(pickle.loads(pickle.dumps(p)), loaded).cost == pytest.approx(solution.cost)


def test_a_state_that_blows_up_is_named():
    p, x, _ = counter(20, initial=2)
    p.step(x=x**2)
    with pytest.raises(tr.SolveError, match="from t=9 makes 'x' inf"):
        tr.simulate(p, {"u": 0})


@pytest.mark.parametrize(
    ("words", "declare"),
    [
        ("p.dynamics", lambda p, x, u: p.dynamics(y=u)),
        ("p.flow", lambda p, x, u: p.flow("x", "y", x)),
        ("p.noise", lambda p, x, u: p.noise(y=1)),
        ("p.impulse", lambda p, x, u: p.impulse(1, {"x": 0})),
        ("p.rate", lambda p, x, u: p.step(y=p.rate(u))),
        ("p.algebraic", lambda p, x, u: p.step(y=p.algebraic("z"))),
        ("No next value is given for 'y'", lambda p, x, u: None),
        ("already has a next value", lambda p, x, u: p.step(x=1)),
        ("the same", lambda p, x, u: p.step(every=2, y=1)),
        ("positive", lambda p, x, u: p.step(every=0, y=1)),
        ("cannot depend", lambda p, x, u: p.step(every=x, y=1)),
        ("a free time", lambda p, x, u: p.step(y=p.t > p.variable("when", bounds=(0, 5)))),
        ("a threshold", lambda p, x, u: p.step(y=x > p.variable("level", bounds=(0, 5)))),
        ("t=1 or t=2", lambda p, x, u: p.step(y=p.at(1.5, x))),
        ("t=2 or t=3", lambda p, x, u: p.step(y=p.control("v", changes_at=[2.5]))),
        ("whole number", lambda p, x, u: p.step(y=p.delayed(x, 1.5))),
    ],
)
def test_declarations_that_are_refused(words, declare):
    p = summing()
    p.state("y", initial=0)
    with pytest.raises(tr.ModelError, match=words) as caught:
        declare(p, p["x"], p["u"])
        tr.solve(p)
    assert "p.step" in str(caught.value)


@pytest.mark.parametrize(
    "call",
    [
        lambda p: tr.solve(summing(steps=2.5)),
        lambda p: tr.solve(summing(steps=1e9)),
        lambda p: tr.solve(summing(steps=np.inf)),
        lambda p: tr.solve(p, intervals=10),
        lambda p: tr.solve(p, scheme="radau"),
        lambda p: tr.solve(p, search="grid"),
        lambda p: tr.solve(p, runs=10),
        lambda p: tr.solve(p, since=(10, {"S": 0.9, "I": 0.01})),
        lambda p: tr.solve(p, scenarios={"beta": [1, 2]}, learn_at=10),
        lambda p: tr.solve(q := summing(changes_at=[3]), policy={"u": -q["x"]}),
        lambda p: tr.simulate(p, {"u": 0}, seed=0),
        lambda p: tr.replan(p, every=10),
        lambda p: tr.replan(p, every=7, window=10),
        lambda p: tr.replan(p, 7, learn={"beta": (1, 2)}, observe={"cases": ("normal", 1)}),
        lambda p: tr.feedback(p, {"S": (0, 1), "I": (0, 1)}),
        lambda p: tr.controller(p, every=7, window=14),
        lambda p: indirect.forward_backward_sweep(summing()),
        lambda p: indirect.boundary_value_problem(summing()),
    ],
)
def test_calls_that_are_refused(call):
    with pytest.raises(tr.ModelError, match=r"p\.step"):
        call(outbreak())
