"""A law is a policy wherever a schedule is. The references are by SciPy, or closed forms."""

import math

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import transcribe as tr

MONDAYS = np.arange(0, 196, 7)


def epidemic(**control):
    p = tr.Problem()
    S, I = p.state("S", initial=0.995), p.state("I", initial=0.005)
    u = p.control("u", bounds=(0, 0.7), **control)
    p.horizon(196)
    new = p.parameter("beta", 0.3) * (1 - u) * S * I
    p.dynamics(S=-new, I=new - 0.1 * I)
    p.subject_to(I <= 0.08, name="beds")
    p.minimize(p.integral(u**2 + I))
    return p, I, u


def weekly(rule, beta=0.3):
    """The cost, the peak and the infected on each Monday, under rule(those so far, u until now)."""

    def rates(_, y):
        new = beta * (1 - u) * y[0] * y[1]
        return [-new, new - 0.1 * y[1], u * u + y[1]]

    y, u, seen, peak = [0.995, 0.005, 0], 0, [], 0
    for _ in MONDAYS:
        seen.append(y[1])
        u = rule(seen, u)
        week = solve_ivp(rates, (0, 7), y, t_eval=np.linspace(0, 7, 141), rtol=1e-10, atol=1e-13).y
        y, peak = week[:, -1], max(peak, week[1].max())
    return y[2], peak, np.array(seen)


def tiers(where, report, u):
    """Each tier is left at half of the level at which it is entered."""
    return where(
        report > where(u > 0.5, 0.025, 0.05), 0.7, where(report > where(u > 0, 0.01, 0.02), 0.4, 0)
    )


def thermostat(end=5):
    """x rises to 1 and falls to 0 in turn, each at the rate of one."""
    p = tr.Problem()
    x, u = p.state("x", initial=0), p.control("u", bounds=(0, 2))
    p.horizon(end)
    p.dynamics(x=1 - u)
    p.minimize(p.integral(u))
    return p, x, u


@pytest.mark.parametrize(
    ("law", "rule"),
    [
        (lambda p, I, u: 5 * I, lambda seen, u: 5 * seen[-1]),
        (lambda p, I, u: ca.if_else(I > 0.05, 0.7, 0), lambda seen, u: 0.7 * (seen[-1] > 0.05)),
        (lambda p, I, u: u / 2 + 2 * I, lambda seen, u: u / 2 + 2 * seen[-1]),
        (
            lambda p, I, u: tiers(ca.if_else, p.delayed(I, 7), u),
            lambda seen, u: float(tiers(np.where, seen[-2:][0], u)),
        ),
    ],
)
def test_a_law_is_read_on_its_dates_and_held(law, rule):
    p, I, u = epidemic(changes_at=MONDAYS[1:])
    run = tr.simulate(p, {"u": law(p, I, u)})
    cost, _, seen = weekly(rule)
    assert run.cost == pytest.approx(cost, rel=1e-6)
    assert run("I", MONDAYS) == pytest.approx(seen, rel=1e-5)
    assert run("u", MONDAYS + 0.1) == pytest.approx(run("u", MONDAYS + 6.9))


def test_a_law_reads_a_late_report_between_dates_too():
    """x' = -x(t - 1) from a history of one is 1 - t + (t - 1)²/2 on [1, 2]."""
    p = tr.Problem()
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(2)
    p.dynamics(x=u)
    assert tr.simulate(p, {"u": -p.delayed(x, 1)})("x", 2) == pytest.approx(-0.5, rel=1e-6)


def test_hysteresis():
    p, x, u = thermostat()
    run = tr.simulate(p, {"u": ca.if_else(x > ca.if_else(u > 0, 0, 1), 2, 0)})
    assert run("x", [0.5, 1, 1.5, 2, 3, 4.25]) == pytest.approx([0.5, 1, 0.5, 0, 1, 0.25], abs=1e-6)
    row = tr.compare({"rule": run}).to_frame().loc["rule"]
    assert [row["time at u = 0"], row["time at u = 2"]] == pytest.approx([3, 2], abs=1e-6)
    assert "0 for a time of 3, 2 for a time of 2" in repr(run)
    panel = run.plot("x")[0]
    levels = [line.get_ydata() for line in panel.lines if len(line.get_ydata()) == 2]
    assert {(0, 0), (1, 1)} <= set(map(tuple, np.round(levels, 6)))


@pytest.mark.parametrize("kind", ["dict", "simulation", "file"])
def test_a_trial_runs_the_rule_and_not_what_it_once_did(kind, tmp_path):
    p, I, _ = epidemic(changes_at=MONDAYS[1:])
    policy = {"u": ca.if_else(I > 0.05, 0.7, 0)}
    if kind != "dict":
        policy = tr.simulate(p, policy)
    if kind == "file":
        policy.save(tmp_path / "rule")
        policy, p = tr.load(tmp_path / "rule"), epidemic(changes_at=MONDAYS[1:])[0]
    betas = np.linspace(0.25, 0.36, 12)
    trial = tr.sweep(p, {"beta": betas}, policy=policy)
    for row in (0, 11):
        cost, peak, _ = weekly(lambda seen, u: 0.7 * (seen[-1] > 0.05), betas[row])
        assert trial["cost"][row] == pytest.approx(cost, rel=1e-6)
        assert trial["excess of beds"][row] == pytest.approx(max(peak - 0.08, 0), abs=1e-5)


def test_a_folder_tells_laws_and_their_variables_apart(tmp_path):
    p, x, u = thermostat(1)
    gain = p.variable("gain")
    p.parameter("idle", 0)
    for law, value, cost in ((gain, 1, 1), (gain, 2, 2), (gain * p.t, 1, 0.5), (gain, 1, 1)):
        how = {"policy": {"u": law}, "variables": {"gain": value}, "folder": tmp_path}
        assert tr.sweep(p, {"idle": [0]}, **how)["cost"][0] == pytest.approx(cost)
    assert len(list(tmp_path.glob("*.solution"))) == 3


@pytest.mark.parametrize("is_a_solution", [False, True])
def test_a_fit_follows_the_rule(is_a_solution):
    p, I, u = epidemic(changes_at=MONDAYS[1:])
    policy = {"u": u / 2 + 2 * I}
    seen = weekly(lambda seen, u: u / 2 + 2 * seen[-1], beta=0.36)[2]
    data = pd.DataFrame({"I": seen[1:9]}, index=MONDAYS[1:9])
    controls = tr.simulate(p, policy) if is_a_solution else policy
    fit = tr.fit(p, data, {"beta": (0.1, 1)}, controls=controls)
    assert fit.parameters["beta"] == pytest.approx(0.36, rel=1e-5)


def test_compare_runs_any_policy():
    p = tr.Problem()
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(1)
    p.dynamics(x=u)
    p.minimize(p.integral(x**2 + u**2))
    policies = {"idle": {"u": 0}, "law": {"u": -x}, "best": tr.feedback(p, {"x": (-2, 2)})}
    costs = [1, 1 - math.exp(-2), math.tanh(1)]
    assert tr.compare(policies, problem=p).to_frame()["cost"].tolist() == pytest.approx(costs, 1e-4)
    table = tr.compare(policies | {"schedule": tr.solve(p)}).to_frame()
    assert table["cost"].tolist() == pytest.approx([*costs, costs[-1]], rel=1e-4)
    with pytest.raises(tr.ModelError, match="problem="):
        tr.compare(policies)


def test_a_law_with_a_table_is_not_saved_as_a_schedule(tmp_path):
    p, x, _ = thermostat(1)
    run = tr.simulate(p, {"u": ca.interpolant("table", "linear", [[0, 1]], [0, 1])(x)})
    assert tr.simulate(p, run, initial={"x": 1}).cost == pytest.approx(1)
    run.save(tmp_path / "run")
    assert (loaded := tr.load(tmp_path / "run")).cost == pytest.approx(1 / math.e, rel=1e-6)
    with pytest.raises(tr.ModelError, match="Give it again"):
        tr.simulate(p, loaded)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda p, x, u: u + x, "must move in steps"),
        (lambda p, x, u: ca.if_else(x > ca.if_else(u > 0, 1, 0.5), 2, 0), "never settles"),
        (lambda p, x, u: p.final(x), "A law takes"),
        (lambda p, x, u: p.variable("gain") * x, "gain"),
        (lambda p, x, u: ca.vertcat(x, x), "2 components"),
    ],
)
def test_bad_laws(law, message):
    p, x, u = thermostat()
    with pytest.raises(tr.ModelError, match=message):
        tr.simulate(p, {"u": law(p, x, u)})
