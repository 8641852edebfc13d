"""Plans from a fit, and loops that learn, against SciPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint

import transcribe as tr

PEOPLE, BEDS, TODAY, END = 1e6, 2e4, 28, 84
WANTED = {"beta": (0.1, 1), "seed": (1, 1e4)}
COUNTED = {"noise": "poisson", "counts": "cases"}


def outbreak(penalty=None, end=END):
    p = tr.Problem()
    beta, seed = p.parameter("beta", 0.2), p.parameter("seed", 100)
    S, I = p.state("S", initial=PEOPLE), p.state("I", initial=seed)
    u = p.control("u", bounds=(0, 0.9), changes_at=range(7, end, 7))
    p.horizon(end)
    new = beta * (1 - u) * S * I / PEOPLE
    p.output("cases", 0.05 * new)
    p.dynamics(S=-new, I=new - 0.1 * I)
    p.subject_to(p.parameter("beds", BEDS) >= I, name="beds", penalty=penalty)
    p.minimize(p.integral(u**2))
    return p


def lived(betas, seed, controls):
    """The susceptible and the infected, 28 times a week."""

    def rates(x, _, rate):
        return [-rate * x[0] * x[1] / PEOPLE, rate * x[0] * x[1] / PEOPLE - 0.1 * x[1]]

    path = np.array([[PEOPLE, seed]])
    for rate in betas * (1 - np.asarray(controls)):
        week = odeint(rates, path[-1], np.linspace(0, 7, 29), (rate,), rtol=1e-11)
        path = np.vstack([path, week[1:]])
    return path.T


def weekly(plan):
    return [plan("u", day + 3) if day >= plan.t[0] else 0.0 for day in range(0, END, 7)]


def counts(betas=0.25, controls=(0, 0, 0, 0)):
    means = -0.05 * np.diff(lived(betas, 60, controls)[0, ::28])
    days = 7 * np.arange(1, len(means) + 1)
    return pd.DataFrame({"cases": np.random.default_rng(0).poisson(means)}, days)


@pytest.fixture(scope="module")
def fit():
    return tr.fit(outbreak(), counts(), WANTED, controls={"u": 0}, **COUNTED)


def test_a_plan_goes_on_from_the_last_row_with_the_estimates(fit):
    plan = tr.solve(outbreak(), since=fit)
    infected = lived(*fit.parameters.values(), weekly(plan))[1]
    assert plan.t[0] == TODAY and plan["beta"] == fit.parameters["beta"]
    assert plan("I", TODAY) == pytest.approx(infected[4 * TODAY], rel=1e-6)
    assert infected.max() == pytest.approx(BEDS, rel=1e-4)


def test_parameters_change_the_future_alone(fit):
    plan = tr.solve(outbreak(), since=fit, parameters={"beta": 0.3})
    betas = np.where(np.arange(12) < 4, fit.parameters["beta"], 0.3)
    infected = lived(betas, fit.parameters["seed"], weekly(plan))[1]
    assert infected.max() == pytest.approx(BEDS, rel=1e-4)


@pytest.mark.parametrize("is_a_table", [False, True])
def test_each_draw_has_its_own_past(fit, is_a_table):
    draws = fit.sample(6, seed=0)
    plan = tr.solve(outbreak(), since=fit, scenarios=draws if is_a_table else 6)
    paths = np.array([lived(*row, weekly(plan))[1] for row in draws.to_numpy()])
    today = [each("I", TODAY) for each in plan.scenarios]
    assert plan.status == "optimal" and today == pytest.approx(paths[:, 4 * TODAY], rel=1e-6)
    assert paths.max() == pytest.approx(BEDS, rel=1e-4)


def test_each_draw_has_its_own_walk():
    fit = tr.fit(
        outbreak(), counts(), WANTED, controls={"u": 0}, drift={"beta": (7, 0.05)}, **COUNTED
    )
    plan = tr.solve(outbreak(), since=fit, scenarios=5)
    walks = np.array(
        [each("walk of beta", np.arange(TODAY + 3, END, 7)) for each in plan.scenarios]
    )
    assert np.diff(np.log(walks)).std() == pytest.approx(0.05, rel=0.3)
    peaks = []
    for each in plan.scenarios:
        infected = lived(each["beta"] + each["offsets of beta"][:12], each["seed"], weekly(plan))[1]
        assert each("I", [TODAY, END]) == pytest.approx(infected[[4 * TODAY, -1]], rel=1e-4)
        peaks.append(infected.max())
    assert plan.status == "optimal" and max(peaks) == pytest.approx(BEDS, rel=1e-4)

    nominal = tr.solve(outbreak(), since=fit)
    betas = fit.solution("beta", np.arange(3, END, 7))
    assert lived(betas, fit.parameters["seed"], weekly(nominal))[1].max() == pytest.approx(
        BEDS, 1e-4
    )
    with pytest.raises(tr.ModelError, match="not the walk"):
        tr.solve(outbreak(), since=fit, scenarios=fit.sample(3))


def test_a_budget_remembers_each_draws_past():
    p = tr.Problem()
    rate, u = p.parameter("rate", 1), p.control("u")
    p.state("x", initial=0)
    p.horizon(6)
    p.dynamics(x=rate)
    p.subject_to(p.integral(rate + u) <= 20)
    p.minimize(p.integral((u - 10) ** 2))
    data = pd.DataFrame({"x": [1.0, 3, 4, 7]}, [1, 2, 3, 4])
    how = {"controls": {"u": 1}, "noise": ("normal", 1e-3), "drift": {"rate": (1, 1)}}
    plan = tr.solve(p, since=tr.fit(p, data, {"rate": (-9, 9)}, **how))
    # 7 + 4 are spent, and the rate stays at 3.
    assert plan("u", 5) == pytest.approx((20 - 11) / 2 - 3, rel=1e-4)


def test_a_column_with_no_effect_is_warned_of(fit):
    draws, since = fit.sample(3, seed=0), (TODAY, fit.solution)
    with pytest.warns(tr.AccuracyWarning, match="'seed' can have no effect"):
        plan = tr.solve(outbreak(), since=since, scenarios=draws)
    assert np.ptp([each("I", TODAY) for each in plan.scenarios]) == 0
    with pytest.warns(tr.AccuracyWarning, match="'seed' can have no effect"):
        tr.sweep(outbreak(), draws, policy=plan)
    assert tr.solve(outbreak(), since=since, scenarios=draws[["beta"]]).cost == pytest.approx(
        plan.cost
    )


def test_a_forecast_follows_a_plan_from_each_draws_own_state(fit):
    plan = tr.solve(outbreak(), since=fit)
    ends = [lived(*row, weekly(plan))[1, -1] for row in fit.sample(300, seed=1).to_numpy()]
    found = fit.forecast(END, [0.25, 0.5, 0.75], of="I", controls=plan).iloc[0]
    assert [np.mean(np.array(ends) < each) for each in found] == pytest.approx(
        [0.25, 0.5, 0.75], abs=0.08
    )


def test_a_later_fit_needs_what_was_done_before_the_plan(fit):
    plan = tr.solve(outbreak(), since=fit)
    exact = -0.05 * np.diff(lived(0.25, 60, weekly(plan)[:7])[0, ::28])
    data = pd.DataFrame({"cases": exact}, 7 * np.arange(1, 8))
    with pytest.raises(tr.ModelError, match="starts at t=28, and says nothing of the rows before"):
        tr.fit(outbreak(), data, WANTED, controls=plan, **COUNTED)
    later = tr.fit(outbreak(), data, WANTED, controls=[fit.solution, plan], guess=fit, **COUNTED)
    assert later.parameters == pytest.approx({"beta": 0.25, "seed": 60}, rel=1e-5)


def test_a_plan_that_misses_the_start_is_refused():
    late = tr.Problem()
    late.horizon(10, start=2)
    late.dynamics(x=late.control("u") + 0 * late.state("x", initial=0))
    with pytest.raises(tr.ModelError, match=r"The plan covers \[2, 10\]"):
        data = pd.DataFrame({"x": [1.0, 2]}, [3, 4])
        tr.fit(unstable(), data, {"r": (0, 2)}, controls=tr.simulate(late, {"u": 0}))


def unstable(**calendar):
    p = tr.Problem(**calendar)
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(10)
    p.dynamics(x=p.parameter("r", 0.9) * x + p.parameter("gain", 1) * u)
    p.minimize(p.integral(x**2 + u**2))
    return p


def under_a_law(p):
    days = np.arange(1.0, 9)
    data = pd.DataFrame({"x": np.exp(-0.1 * days)}, days)
    return tr.fit(p, data, {"r": (0, 2)}, controls={"u": -1.1 * p["x"]}, noise=("normal", 0.02))


def test_each_draw_keeps_its_own_past_under_a_law():
    fit = under_a_law(p := unstable())
    slopes = np.arange(1, 9) * np.exp(-0.1 * np.arange(1, 9))
    error = 0.02 / np.linalg.norm(slopes)
    found = fit.forecast(8, [0.16, 0.84], of="x", controls=tr.solve(p, since=fit)).iloc[0]
    assert np.log(found).tolist() == pytest.approx([-0.8 - 8 * error, -0.8 + 8 * error], abs=0.006)


def test_a_fit_is_not_given_another_past():
    fit = under_a_law(unstable(origin="2021-01-01", unit="days"))
    with pytest.raises(tr.ModelError, match="same origin="):
        tr.solve(unstable(origin="2021-01-05", unit="days"), since=fit)
    how = {"since": fit, "observe": {"x": "normal"}, "parameters": {"gain": 2}}
    with pytest.raises(tr.ModelError, match="'gain' is 2 for the planner but was 1 in the fit"):
        tr.replan(unstable(), 1, **how)


def test_a_later_plan_cannot_change_a_variable_that_has_acted():
    p = tr.Problem()
    x, dose = p.state("x", initial=0), p.variable("dose", bounds=(0, 9))
    p.horizon(6)
    p.dynamics(x=p.parameter("r", 1))
    p.impulse(1.5, {"x": x + dose})
    p.minimize((dose - 7) ** 2)
    fit = tr.fit(
        p, pd.DataFrame({"x": [2.1, 7, 8.9]}, [1, 2, 3]), {"r": (0, 9)}, variables={"dose": 3}
    )
    joined = tr.simulate(p, [fit.solution, tr.solve(p, since=fit)], parameters={"r": 2})
    assert joined("x", 6) == pytest.approx(15)
    with pytest.raises(
        tr.ModelError, match="'dose' had acted by t=3 as 3, but the next plan has 7"
    ):
        fit.forecast(5, controls=tr.solve(p))


def tracking():
    p = tr.Problem()
    x, u = p.state("x", initial=0), p.control("u", bounds=(0, 5), changes_at=range(1, 12))
    p.horizon(12)
    p.dynamics(x=p.parameter("gain", 1) * u - x)
    p.minimize(p.integral((x - 1) ** 2 + 0.01 * u**2))
    return p


LOOP = {"every": 1, "window": 4, "truth": {"gain": 0.7}, "learn": {"gain": (0.5, 1.5)}}


def test_exact_states_reveal_a_gain_in_one_step():
    closed = tr.replan(tracking(), **LOOP)
    assert [each["gain"] for each in closed.plans] == pytest.approx([1] + [0.7] * 11, rel=1e-5)
    # The steady state that is best for this gain.
    assert closed("x", 8) == pytest.approx(0.49 / 0.5, abs=2e-3)


def test_noisy_states_give_the_least_squares_gain():
    closed = tr.replan(tracking(), **LOOP, observe={"x": ("normal", 0.05)}, seed=3)
    times, generator = np.arange(1, 12), np.random.default_rng(3)
    true = closed("x", times)
    seen, unit = np.array([generator.normal(each, 0.05) for each in true]), true / 0.7
    gains = np.cumsum(seen * unit) / np.cumsum(unit**2)
    assert [each["gain"] for each in closed.plans[1:]] == pytest.approx(gains, rel=1e-4)
    starts = [each("x", each.t[0]) for each in closed.plans[1:]]
    assert starts == pytest.approx(gains * unit, rel=1e-4)


@pytest.mark.parametrize("scenarios", [None, 4])
def test_a_loop_from_a_fit_learns_from_more_counts(fit, scenarios):
    truth = {"beta": 0.25, "seed": 60}
    how = {"since": fit, "observe": {"cases": "poisson"}, "seed": 0, "tol": 1e-4}
    closed = tr.replan(outbreak(penalty=1e-2), 7, truth, scenarios=scenarios, **how)
    infected = lived(0.25, 60, weekly(closed))[1]
    assert closed("I", [TODAY, END]) == pytest.approx(infected[[4 * TODAY, -1]], rel=1e-5)
    first, *_, last = (each["beta"] for each in closed.plans)
    assert last == pytest.approx(0.25, rel=0.01) and last != first
    # A plan for the best fit fills the beds, and one for several draws leaves a margin.
    assert infected.max() < BEDS if scenarios else infected.max() == pytest.approx(BEDS, rel=0.05)


def test_a_loop_with_no_fit_starts_from_its_own_guess_at_the_states():
    how = {"learn": WANTED, "observe": {"cases": "poisson"}, "counts": "cases", "seed": 0}
    closed = tr.replan(outbreak(1e-2), 14, {"beta": 0.25, "seed": 60}, tol=1e-4, **how)
    assert (closed.plans[0]("I", 0), closed("I", 0)) == pytest.approx((100, 60))
    assert closed.plans[-1]["beta"] == pytest.approx(0.25, rel=0.03)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"learn": None, "observe": {"x": "poisson"}}, "observe= needs learn="),
        ({"observe": {"x": "normal"}}, "needs the size of their noise"),
        ({"observe": {"y": "poisson"}}, "named 'y'"),
        ({"observe": {}}, "Name what is observed"),
        ({"observe": {"x": "poisson"}, "counts": "x"}, "'x' is a state"),
        ({"counts": "x"}, "counts= needs observe="),
        ({"scenarios": 5}, "needs observe="),
        ({"learn": None, "scenarios": 5}, "needs since=fit"),
        ({"learn": {"gian": (0, 1)}}, "Did you mean 'gain'"),
    ],
)
def test_faults_of_a_loop_are_named(keywords, message):
    with pytest.raises(tr.ModelError, match=message):
        tr.replan(tracking(), **LOOP | keywords)


def test_faults_of_a_plan_are_named(fit):
    with pytest.raises(tr.ModelError, match="last row is at t=28, outside the horizon"):
        tr.solve(outbreak(end=TODAY), since=fit)
    with pytest.raises(
        tr.ModelError, match="estimates 'beta', 'seed', which this problem does not"
    ):
        tr.solve(tracking(), since=fit)
    with pytest.raises(tr.ModelError, match="scenarios must be a whole number"):
        tr.solve(outbreak(), since=fit, scenarios=0.5)
