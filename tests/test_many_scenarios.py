"""Plans for more scenarios than are solved for at once."""

import pickle

import casadi as ca
import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize, minimize_scalar

import transcribe as tr
from transcribe.solvers.planning import representatives

DRIFTS = np.random.default_rng(0).lognormal(0, 0.5, 400) - 0.7


@pytest.fixture(autouse=True)
def never_all_at_once(monkeypatch):
    monkeypatch.setattr(representatives, "_FEW_STATES", 0)
    monkeypatch.setattr(representatives.Unsuited, "__init__", lambda _: pytest.fail("unsuited"))


def drifting(cap=None, penalty=None):
    """The best u is a constant a, which costs a² + exp(a + θ) - 3(a + θ) in scenario θ."""
    p = tr.Problem()
    x, u = p.state("x", initial=0), p.control("u")
    p.horizon(1)
    p.dynamics(x=u + p.parameter("theta", 0))
    if cap is not None:
        p.subject_to(p.final(x) <= cap, name="cap", penalty=penalty)
    p.output("square", x**2)
    p.output("last", p.final(x))
    p.minimize(p.integral(u**2) + ca.exp(p.final(x)) - 3 * p.final(x))
    return p


def costs(a, drifts=DRIFTS):
    return a**2 + np.exp(a + drifts) - 3 * (a + drifts)


def least(function):
    return minimize_scalar(function, bounds=(-5, 5), options={"xatol": 1e-11})


@pytest.mark.parametrize(("risk", "count"), [("mean", 400), (0.9, 40), (0.5, 200), ("worst", 1)])
def test_each_risk_has_its_closed_form(risk, count):
    best = least(lambda a: np.sort(costs(a))[-count:].mean())
    plan = tr.solve(drifting(), scenarios={"theta": DRIFTS}, risk=risk)
    assert plan.status == "optimal"
    assert plan.cost == pytest.approx(best.fun, rel=1e-6)
    assert plan("u", 0.3) == pytest.approx(best.x, abs=1e-3)
    assert [each.cost for each in plan.scenarios] == pytest.approx(costs(plan("u", 0.3)), abs=1e-4)


def test_a_regulator_for_thousands_of_drifts():
    p, drifts = tr.Problem(), np.random.default_rng(1).normal(size=2500)
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(1)
    p.dynamics(x=u + p.parameter("theta", 0))
    p.minimize(p.integral(x**2 + u**2))
    plan = tr.solve(p, scenarios={"theta": drifts - drifts.mean()})
    assert (plan.status, plan.scope) == ("optimal", "convex")
    assert plan.cost == pytest.approx(np.tanh(1) + drifts.var() / 3, rel=1e-6)
    assert "2500" in repr(plan)
    assert len(plan._record.scenarios._built) == 0


@pytest.fixture(scope="module")
def weighted():
    weights = np.random.default_rng(2).uniform(size=60) * (np.arange(60) != DRIFTS[:60].argmax())
    table = pd.DataFrame({"theta": DRIFTS[:60], "weight": weights / weights.sum()})
    return tr.solve(drifting(cap=1.5), scenarios=table), DRIFTS[:60], table["weight"].to_numpy()


def test_a_limit_holds_even_in_a_scenario_of_no_weight(weighted):
    plan, drifts, weights = weighted
    assert plan.cost == pytest.approx(weights @ costs(1.5 - drifts.max(), drifts), rel=1e-6)
    assert plan.binding == {"cap": [drifts.argmax()]}
    assert tr.check(plan).ok


def test_means_and_multipliers_are_of_all_scenarios(weighted):
    plan, drifts, weights = weighted
    a = 1.5 - drifts.max()
    own = weights * (np.exp(a + drifts) - 3)
    price = -2 * a - own.sum()
    own[drifts.argmax()] = price
    assert plan("x", 0.5) == pytest.approx(weights @ (a + drifts) / 2, 1e-5)
    assert plan("square", 0.5) == pytest.approx(weights @ (a + drifts) ** 2 / 4, 1e-5)
    assert (plan["last"], plan["theta"]) == pytest.approx(weights @ drifts + np.array([a, 0]), 1e-5)
    assert plan.multiplier("cap") == pytest.approx(price, 1e-3)
    assert (plan.costate("x", 0.4), plan.sensitivity("theta")) == pytest.approx([-2 * a] * 2, 1e-3)
    assert [x.costate("x", 0.4) for x in plan.scenarios] == pytest.approx(own, 1e-3, 1e-6)
    assert [x.sensitivity("theta") for x in plan.scenarios] == pytest.approx(own, 1e-3, 1e-6)
    assert [x("x", 1) for x in plan.scenarios] == pytest.approx(a + drifts, abs=1e-5)
    assert {x.status for x in plan.scenarios} == {"scenario"}


def test_such_a_plan_saves_pickles_plots_and_starts_another(weighted, tmp_path):
    plan, drifts, _ = weighted
    plan.save(tmp_path / "plan")
    for copy in (tr.load(tmp_path / "plan"), pickle.loads(pickle.dumps(plan))):
        assert (copy.cost, copy.binding) == (plan.cost, plan.binding)
        assert copy.scenarios[41]("x", 1) == pytest.approx(1.5 - drifts.max() + drifts[41], 1e-5)
    assert len(plan.plot(["x", "u"])) == 2
    again = tr.solve(drifting(), scenarios={"theta": drifts}, guess=plan)
    assert again.cost == pytest.approx(least(lambda a: costs(a, drifts).mean()).fun, rel=1e-6)


def test_a_soft_limit_is_paid_for_wherever_it_is_passed():
    best = least(lambda a: np.mean(costs(a) + 20 * np.maximum(a + DRIFTS - 2, 0)))
    plan = tr.solve(drifting(cap=2, penalty=20), scenarios={"theta": DRIFTS})
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(best.fun, rel=1e-6))
    assert plan.binding["cap"] == list(np.flatnonzero(best.x + DRIFTS > 2 - 1e-4))


def test_a_free_end_and_many_uncertain_parameters():
    """x = T·u·(a + b·u + ...) for a constant u, which is maximised at a price."""
    p, names = tr.Problem(), [f"c{k}" for k in range(8)]
    gains = np.random.default_rng(3).uniform(0.5, 1.5, (300, 8))
    x, end = p.state("x", initial=0), p.variable("T", bounds=(0.1, 10))
    u = p.control("u", bounds=(0, 1), size=8, changes_at=[])
    p.horizon(end)
    p.dynamics(x=ca.dot(ca.vertcat(*(p.parameter(name, 1) for name in names)), u))
    p.maximize(-ca.exp(-p.final(x)) - p.integral(0.1 + ca.sumsqr(u)))
    best = minimize(
        lambda z: np.exp(-z[0] * gains @ z[1:]).mean() + z[0] * (0.1 + z[1:] @ z[1:]),
        [1] + [0.1] * 8,
        tol=1e-12,
    )
    plan = tr.solve(p, scenarios=pd.DataFrame(gains, columns=names))
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(-best.fun, rel=1e-6))
    assert plan["T"] == pytest.approx(best.x[0], 2e-3)


def test_from_today_on():
    drifts = DRIFTS[:30]
    best = least(
        lambda a: np.mean(a**2 / 2 + np.exp(1 + (a + drifts) / 2) - 1.5 * (2 + a + drifts))
    )
    plan = tr.solve(drifting(), scenarios={"theta": drifts}, since=(0.5, {"x": 1}))
    assert plan.cost == pytest.approx(best.fun, rel=1e-6)
    assert plan.scenarios[20]["last"] == pytest.approx(1 + (best.x + drifts[20]) / 2, abs=1e-3)


def test_scenarios_that_cannot_be_met_are_named_by_their_rows():
    p, drifts = tr.Problem(), np.linspace(0, 1, 50)
    x, u = p.state("x", initial=0), p.control("u", bounds=(-1, 1))
    p.horizon(1)
    p.dynamics(x=u + p.parameter("theta", 0))
    p.subject_to(p.final(x) <= -0.03, name="cap")
    p.minimize(p.integral(u**2))
    with pytest.raises(tr.SolveError, match=r"cannot meet: 48, 49\.") as caught:
        tr.solve(p, scenarios={"theta": drifts})
    assert "in scenario 49" in str(caught.value)
    assert len(caught.value.solution.scenarios) == 50


def test_both_of_two_strategies_are_followed_up():
    p, tilts = tr.Problem(), np.linspace(0.0, 0.2, 40)
    x, u = p.state("x", initial=0), p.control("u", bounds=(-2, 2))
    p.horizon(1)
    p.dynamics(x=u + p.parameter("theta", 0))
    p.minimize(p.integral(0.1 * u**2) + (p.final(x) ** 2 - 1) ** 2 + 1)

    def cost(a):
        return 0.1 * a**2 + np.mean(((a + tilts) ** 2 - 1) ** 2) + 1

    optima = [minimize(lambda a: cost(a[0]), [start], tol=1e-12).fun for start in (1, -1)]
    plan = tr.solve(p, scenarios={"theta": tilts})
    assert [each.cost for each in plan.optima] == pytest.approx(optima, rel=1e-6)


def test_blocks_of_scenarios_and_trials_go_to_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    p, best = drifting(), least(lambda a: costs(a).mean())
    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.Client(**local, host="127.0.0.1") as client,
        joblib.parallel_config(backend="dask"),
    ):
        with distributed.get_task_stream(client) as planning:
            plan = tr.solve(p, scenarios={"theta": DRIFTS})
        with distributed.get_task_stream(client) as trying:
            trial = tr.sweep(p, {"theta": DRIFTS}, policy=plan)
    assert min(len(planning.data), len(trying.data)) >= 2
    assert (plan.cost, trial["cost"].mean()) == pytest.approx([best.fun] * 2, rel=1e-6)
    assert trial["solution"][399]("x", 1) == pytest.approx(best.x + DRIFTS[399], abs=1e-3)


def test_scenarios_in_which_a_plan_breaks_down_become_members():
    """With a constant u, x = 1 + u - θ at the end, and only the last θ keeps u above zero."""
    p, drifts = tr.Problem(), np.linspace(0, 1.5, 30)
    x, u = p.state("x", initial=1), p.control("u", changes_at=[])
    p.horizon(1)
    p.dynamics(x=u - p.parameter("theta", 0))
    p.minimize(p.integral(u**2) - 0.3 * ca.log(p.final(x)))
    best = minimize_scalar(lambda a: a**2 - 0.3 * np.log(1 + a - drifts).mean(), bounds=(0.5001, 2))
    assert tr.solve(p, scenarios={"theta": drifts}).cost == pytest.approx(best.fun, rel=1e-6)


@pytest.mark.parametrize(("options", "share"), [({"tol": 1e-9}, 1e-9), ({"intervals": 10}, 1e-6)])
def test_a_fine_tolerance_and_a_fixed_mesh(options, share):
    plan = tr.solve(drifting(), scenarios={"theta": DRIFTS}, **options)
    assert plan.cost == pytest.approx(least(lambda a: costs(a).mean()).fun, rel=share)
