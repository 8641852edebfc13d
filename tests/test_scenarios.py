"""One plan for many futures, and trials of a plan. The costs are closed forms."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import transcribe as tr

GAINS = np.array([0.5, 1.0, 2.0, 3.5])
WEIGHTS = np.array([0.1, 0.2, 0.3, 0.4])
DRAWS = pd.DataFrame({"gain": GAINS})
WEIGHTED = DRAWS.assign(weight=10 * WEIGHTS)


def uncertain_gain(unit=1.0, sense=1, **control):
    """x' = gain·u from one, over a unit of time. The best open-loop u is a constant."""
    p = tr.Problem("uncertain gain")
    x, u = p.state("x", initial=1), p.control("u", **control)
    p.horizon(1)
    p.dynamics(x=p.parameter("gain", 1) * u)
    p.output("effort", p.integral(u**2))
    cost = unit * (p["effort"] + p.final(x) ** 2)
    p.minimize(cost) if sense > 0 else p.maximize(-cost)
    return p


def costs(u):
    return u**2 + (1 + GAINS * u) ** 2


def tail(values, weights, risk):
    order = np.argsort(-values)
    shares = np.diff(np.minimum(np.cumsum(weights[order]), 1 - risk + 1e-12), prepend=0)
    return shares @ values[order] / shares.sum()


def least(function):
    return minimize_scalar(function, bounds=(-2, 0), options={"xatol": 1e-11})


@pytest.mark.parametrize(("unit", "sense"), [(1, 1), (1e9, 1), (1e-6, -1)])
@pytest.mark.parametrize(("risk", "quantile"), [("mean", 0), (0.4, 0.4), (0.8, 0.8), ("worst", 1)])
def test_each_risk(risk, quantile, unit, sense):
    plan = tr.solve(uncertain_gain(unit, sense), scenarios=WEIGHTED, risk=risk)
    best = least(lambda u: tail(costs(u), WEIGHTS, quantile))
    assert plan.status == "optimal" and tr.check(plan).ok
    assert plan.cost == pytest.approx(sense * unit * best.fun, rel=1e-6)
    assert plan["u"] == pytest.approx(best.x, rel=1e-3)
    p = uncertain_gain(unit, sense)
    guided = tr.solve(p, scenarios=WEIGHTED, risk=risk, guess=tr.solve(p))
    assert guided.cost == pytest.approx(sense * unit * best.fun, rel=1e-6)
    assert [each.cost for each in plan.scenarios] == pytest.approx(
        sense * unit * costs(best.x), 1e-3
    )


def test_a_plan_reads_as_the_mean_of_its_scenarios(tmp_path):
    p = uncertain_gain()
    solved = tr.solve(p, scenarios=WEIGHTED)
    solved.save(tmp_path / "plan")
    u = -(WEIGHTS @ GAINS) / (1 + WEIGHTS @ GAINS**2)
    ends = 1 + GAINS * u
    for plan in (solved, tr.load(tmp_path / "plan")):
        assert [each("x", 1) for each in plan.scenarios] == pytest.approx(ends, 1e-4)
        assert [each["gain"] for each in plan.scenarios] == GAINS.tolist()
        assert plan("x", 1) == pytest.approx(WEIGHTS @ ends, 1e-4)
        assert plan(p["x"] ** 2, 1) == pytest.approx(WEIGHTS @ ends**2, 1e-4)
        assert plan.costate("x", 0) == pytest.approx(2 * WEIGHTS @ ends, 1e-4)
        assert plan.sensitivity("gain") == pytest.approx(2 * u * WEIGHTS @ ends, 1e-4)
        assert plan["effort"] == pytest.approx(u**2, 1e-4)
        assert list(plan.to_frame()) == ["x", "u"] and plan.arcs("u")[0].kind == "interior"
        assert [panel.get_ylabel() for panel in plan.plot()] == ["x", "u"]
        assert "in scenario" not in repr(plan) and plan.scenarios[0].status == "scenario"
        assert tr.solve(p, scenarios=WEIGHTED, guess=plan).cost == pytest.approx(solved.cost)
        assert tr.solve(p, guess=plan).cost == pytest.approx(0.5)
        assert tr.simulate(p, plan, parameters={"gain": 2}).cost == pytest.approx(costs(u)[2], 1e-4)


@pytest.mark.parametrize(
    ("control", "learn_at", "known"),
    [
        ({}, 0.4, 0.4),
        ({"bounds": (-3, 3)}, 0.4, 0.4),
        ({"changes_at": [0.25, 0.5, 0.75]}, 0.4, 0.5),
        ({}, 0, 0),
        ({}, 1, 1),
    ],
)
def test_learning(control, learn_at, known):
    p = uncertain_gain(**control)
    plan = tr.solve(p, scenarios=WEIGHTED, learn_at=learn_at)
    stiffness = 1 / (1 + GAINS**2 * (1 - known))
    best = least(lambda u: known * u**2 + WEIGHTS @ (stiffness * (1 + GAINS * u * known) ** 2))
    assert plan.status == "optimal" and tr.check(plan).ok
    assert plan.cost == pytest.approx(best.fun, rel=1e-6)
    if 0 < known < 1:
        assert [each("u", known - 0.01) for each in plan.scenarios] == pytest.approx(
            [best.x] * 4, 1e-3
        )
        later = -GAINS * stiffness * (1 + GAINS * best.x * known)
        assert [each("u", 0.9) for each in plan.scenarios] == pytest.approx(later, 1e-3)
        assert tr.simulate(p, plan.scenarios[1]).cost == pytest.approx(plan.scenarios[1].cost)
        with pytest.raises(tr.ModelError, match="one of its .scenarios"):
            tr.simulate(p, plan)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_tail_with_learning(unit):
    stiffness = 1 / (1 + GAINS**2 / 2)
    best = least(lambda u: tail(u**2 / 2 + stiffness * (1 + GAINS * u / 2) ** 2, WEIGHTS, 0.4))
    plan = tr.solve(uncertain_gain(unit), scenarios=WEIGHTED, risk=0.4, learn_at=0.5)
    assert plan.status == "optimal" and plan.cost == pytest.approx(unit * best.fun, rel=1e-6)


def test_constraints_hold_in_every_scenario_and_name_those_that_bind():
    p = uncertain_gain()
    p.subject_to(p["x"] >= 0.3, name="floor")
    p.subject_to(p.integral(p["u"]) >= -1, name="budget")
    plan = tr.solve(p, scenarios=DRAWS)
    assert plan.cost == pytest.approx(costs(-0.2).mean(), rel=1e-6)
    assert plan.binding == {"floor": [3]} and "binds in scenario 3" in repr(plan)
    assert "binds" in [text.get_text() for text in plan.plot()[0].get_legend().get_texts()]


def test_scenarios_that_cannot_be_met_are_named():
    p = uncertain_gain(bounds=(-0.6, 0))
    p.subject_to(p.final(p["x"]) <= 0.1, name="goal")
    with pytest.raises(tr.SolveError, match=r"infeasible.*cannot meet: 0, 1\.") as caught:
        tr.solve(p, scenarios=DRAWS)
    assert caught.value.solution.scenarios[0]("x", 1) == pytest.approx(0.7, 1e-3)


@pytest.mark.parametrize(("risk", "quantile"), [("mean", 0), ("worst", 1)])
def test_impulses_variables_and_uncertain_bounds(risk, quantile):
    p = tr.Problem()
    gain, x = p.parameter("gain", 1), p.state("x", initial=1)
    size = p.variable("size", bounds=(-gain, 0))
    p.horizon(1)
    p.dynamics(x=0)
    p.impulse(0.5, {"x": x + gain * size}, cost=(x * size) ** 2)
    p.minimize(p.final(x) ** 2)
    best = minimize_scalar(
        lambda u: tail(costs(u), WEIGHTS, quantile), bounds=(-0.5, 0), options={"xatol": 1e-11}
    )
    plan = tr.solve(p, scenarios=WEIGHTED, risk=risk)
    assert plan.cost == pytest.approx(best.fun, rel=1e-6) and list(plan.to_frame()) == ["x"]
    assert [each.cost for each in plan.scenarios] == pytest.approx(costs(best.x), 1e-3)


def test_a_soft_limit_is_exceeded_in_each_scenario_by_itself():
    p = uncertain_gain()
    p.subject_to(p.final(p["x"]) <= 0.2, name="goal", penalty=0.5)
    best = least(lambda u: np.mean(costs(u) + 0.5 * np.maximum(0.8 + GAINS * u, 0)))
    plan = tr.solve(p, scenarios=DRAWS)
    assert plan.cost == pytest.approx(best.fun, rel=1e-6)
    excesses = [each["excess over goal"] for each in plan.scenarios]
    assert excesses == pytest.approx(np.maximum(0.8 + GAINS * best.x, 0), abs=1e-3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"scenarios": DRAWS.assign(gian=1)}, "Did you mean 'gain'"),
        ({"scenarios": DRAWS.assign(weight=[1, 1, -1, 1])}, "weight in row 2 is negative"),
        ({"scenarios": DRAWS.assign(weight=0)}, "weights are all zero"),
        ({"scenarios": {"gain": [1, np.nan]}}, "scenario 1: Parameter 'gain' contains NaN"),
        ({"scenarios": {"gain": [1, 2], "weight": [1]}}, "has 1 weights"),
        ({"scenarios": DRAWS[:0]}, "at least one value"),
        ({"scenarios": DRAWS, "risk": 90}, "risk must be"),
        ({"scenarios": DRAWS, "risk": "best"}, "risk must be"),
        ({"scenarios": DRAWS, "learn_at": 2}, "learn_at is t=2, outside"),
        ({"learn_at": 0.5}, "learn_at= needs scenarios="),
    ],
)
def test_faults_are_named(keywords, message):
    with pytest.raises(tr.ModelError, match=message):
        tr.solve(uncertain_gain(), **keywords)


def test_what_cannot_be_shared_is_refused():
    p = tr.Problem()
    x, u = p.state("x"), p.control("u")
    p.horizon(p.parameter("end", 1))
    p.dynamics(x=p.parameter("gain", 1) * u)
    p.minimize(p.integral(u**2 + (x - 1) ** 2))
    with pytest.raises(tr.ModelError, match="The end is at one time.*'end'"):
        tr.solve(p, scenarios={"end": [1, 2]})
    with pytest.raises(tr.ModelError, match="'x' has a free initial value"):
        tr.solve(p, scenarios=DRAWS)


@pytest.mark.parametrize(
    "name",
    [
        "minimum_time_sir",
        "impulse_isolation",
        "multigroup_impulse",
        "metapopulation",
        "vaccination_treatment",
    ],
)
def test_a_loaded_solution_is_a_policy(solved, name, tmp_path):
    p, best = solved(name)
    best.save(tmp_path / name)
    again = tr.simulate(p, tr.load(tmp_path / name))
    assert again.cost == pytest.approx(best.cost, rel=1e-5) and again.status == "simulated"
    assert again.impulses == pytest.approx(best.impulses)


def test_a_policy_must_cover_the_problem(solved):
    p = tr.Problem()
    p.state("x", initial=1)
    p.horizon(p.parameter("end", 1))
    p.dynamics(x=p.control("u"))
    plan = tr.solve(uncertain_gain())
    assert tr.simulate(p, plan, parameters={"end": 0.5})("x", 0.5) == pytest.approx(0.75)
    with pytest.raises(tr.ModelError, match=r"covers \[0, 1\], but the horizon is \[0, 2\]"):
        tr.simulate(p, plan, parameters={"end": 2})
    with pytest.raises(tr.ModelError, match="has no control 'u'"):
        tr.simulate(p, solved("two_control_sir")[1])


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_trial(n_jobs, tmp_path):
    p = uncertain_gain()
    p.subject_to(p["x"] >= 0.25, name="floor")
    p.subject_to(ca.fabs(p.final(p["x"])) <= 0.7, name="goal")
    plan = tr.simulate(p, {"u": -0.5})
    tr.sweep(p, WEIGHTED, policy=tr.simulate(p, {"u": 0}), folder=tmp_path)
    fresh, resumed = (
        tr.sweep(p, WEIGHTED, policy=plan, n_jobs=n_jobs, folder=tmp_path) for _ in "ab"
    )
    for trial in (fresh, resumed):
        assert trial["cost"].tolist() == pytest.approx(costs(-0.5))
        assert trial["excess of floor"].tolist() == pytest.approx([0, 0, 0.25, 1])
        assert trial["excess of goal"].tolist() == pytest.approx([0.05, 0, 0, 0.05])
        assert trial["solution"][3](p.integral(p["x"])) == pytest.approx(0.125)
        assert not tr.check(trial["solution"][3]).findings["constraints"].ok
    table = tr.compare({"trial": fresh, "list": list(fresh["solution"]), "one": plan}).to_frame()
    assert table["cost"].tolist() == pytest.approx([WEIGHTS @ costs(-0.5), costs(-0.5).mean(), 0.5])
    assert table["share over floor"].tolist() == pytest.approx([0.7, 0.5, 0])
    with pytest.raises(tr.ModelError, match="tol= has no use"):
        tr.sweep(p, DRAWS, policy=plan, tol=1e-3)


def test_a_trial_is_drawn_as_a_fan():
    p = uncertain_gain()
    trial = tr.sweep(p, {"gain": np.linspace(0, 1, 101)}, policy=tr.simulate(p, {"u": 1}))
    (panel,) = tr.compare({"trial": trial}).plot("x")
    assert panel.lines[0].get_ydata()[-1] == pytest.approx(1.5)
    corners = [each.get_paths()[0].vertices for each in panel.collections]
    ends = [np.unique(each[each[:, 0] == 1, 1]) for each in corners]
    assert np.ravel(ends) == pytest.approx([1, 2, 1.05, 1.95])
