"""What real data need, and what they leave open; against SciPy on closed-form means."""

import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import odeint

import transcribe as tr
from tests.test_likelihood import (
    DISTRIBUTIONS,
    SPREADS,
    WANTED,
    WEEKS,
    counted,
    most_likely,
    new_cases,
    outbreak,
)

COUNTED = {"noise": "poisson", "counts": "new"}


def two_species():
    p = tr.Problem()
    k, a = p.parameter("k", 0.2), p.state("a", initial=1)
    p.state("b", initial=0)
    p.horizon(16)
    p.dynamics(a=-k * a, b=100 * k * a)
    return p


def species(k):
    return np.column_stack([np.exp(-k * WEEKS), 100 * (1 - np.exp(-k * WEEKS))])


@pytest.mark.parametrize(
    ("noise", "loss"),
    [
        ({"a": "normal", "b": "normal"}, lambda squares: np.log(squares).sum()),
        ({"a": ("normal", 0.02), "b": ("normal", 10)}, lambda squares: squares @ [2500, 0.01]),
        ({"a": "normal", "b": ("normal", 10)}, lambda x: 16 * np.log(x[0]) + x[1] / 100),
    ],
)
def test_each_column_has_its_own_noise(noise, loss):
    values = species(0.3) + np.random.default_rng(0).normal(size=(16, 2)) * [0.02, 10]
    data = pd.DataFrame(values, WEEKS, ["a", "b"])
    best = optimize.minimize_scalar(lambda k: loss(((values - species(k)) ** 2).sum(0)), (0.2, 0.4))
    fit = tr.fit(two_species(), data, {"k": (0, 2)}, noise=noise)
    assert fit.parameters["k"] == pytest.approx(best.x, rel=1e-4)
    with pytest.warns(tr.AccuracyWarning, match="in one column as in another"):
        tr.fit(two_species(), data, {"k": (0, 2)})


def line(level=0):
    p = tr.Problem()
    p.state("x", initial=p.parameter("level", level))
    p.horizon(20)
    p.dynamics(x=p.parameter("slope", 1))
    return p


POINTS = pd.DataFrame({"x": [2.1, 2.6, 4.4, 4.7, 6.3]}, [1, 2, 3, 4, 5])
FREE = {"level": (None, None), "slope": (None, None)}
DESIGN = np.vander(POINTS.index, 2, increasing=True)


def test_a_normal_prior_gives_the_conjugate_law():
    priors = {"slope": stats.norm(0.5, 0.1)}
    fit = tr.fit(line(), POINTS, FREE, noise=("normal", 0.5), priors=priors)
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / 0.25 + np.diag([0, 100]))
    law = stats.norm(
        covariance @ (POINTS["x"] @ DESIGN / 0.25 + [0, 50]), np.diag(covariance) ** 0.5
    )
    assert list(fit.parameters.values()) == pytest.approx(law.mean(), rel=1e-5)
    assert list(fit.standard_errors.values()) == pytest.approx(law.std(), rel=1e-4)
    assert pytest.approx(np.array(law.interval(0.95)), rel=1e-3) == fit.intervals().to_numpy().T
    assert fit.sample(4000, seed=0).cov().to_numpy() == pytest.approx(covariance, rel=0.1)


def test_a_prior_is_all_that_is_known_of_what_has_no_effect():
    p, prior = outbreak(), stats.lognorm(0.5, scale=3)
    p.parameter("unused", 0)
    wanted = WANTED | {"unused": (None, None)}
    fit = tr.fit(p, counted("poisson"), wanted, priors={"unused": prior}, **COUNTED)
    assert fit.parameters["unused"] == pytest.approx(3 * np.exp(-0.25), rel=1e-3)
    shares = prior.cdf(fit.sample(2000, seed=0)["unused"].quantile([0.05, 0.5, 0.95]))
    assert shares == pytest.approx([0.05, 0.5, 0.95], abs=0.03)


def test_intervals_draws_bands_and_forecasts_all_follow_students_law():
    fit = tr.fit(p := line(), POINTS, FREE)
    best, (squares,), *_ = np.linalg.lstsq(DESIGN, POINTS["x"], rcond=None)
    covariance, student = squares / 3 * np.linalg.inv(DESIGN.T @ DESIGN), stats.t(3)

    def law(time, is_new):
        row = np.array([1, time])
        return stats.t(3, row @ best, np.sqrt(row @ covariance @ row + is_new * squares / 3))

    ends = fit.intervals(of={"later": p["level"] + 9 * p["slope"], "now": p["x"]}).to_numpy()
    assert ends == pytest.approx(np.array([law(t, 0).interval(0.95) for t in (9, 5)]), rel=1e-3)
    slopes = (fit.sample(3000, seed=0)["slope"] - best[1]) / covariance[1, 1] ** 0.5
    assert stats.kstest(slopes, student.cdf).pvalue > 0.01
    shares = law(9, 1).cdf(fit.forecast(9, [0.025, 0.5, 0.975]).iloc[0])
    assert shares == pytest.approx([0.025, 0.5, 0.975], abs=0.005)
    corners = fit.plot()[0].collections[0].get_paths()[0].vertices
    band = np.unique(corners[corners[:, 0] == 5, 1])
    assert law(5, 1).cdf(band) == pytest.approx([0.025, 0.975], abs=0.005)


def test_the_interval_of_a_ratio_is_fiellers():
    fit = tr.fit(p := line(), POINTS, FREE, noise=("normal", 0.5))
    best = np.linalg.lstsq(DESIGN, POINTS["x"], rcond=None)[0]
    form = np.outer(best, best) - stats.chi2(1).ppf(0.95) * 0.25 * np.linalg.inv(DESIGN.T @ DESIGN)
    ends = np.sort(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]))
    found = fit.intervals(of={"ratio": p["level"] / p["slope"]})
    assert found.loc["ratio"].tolist() == pytest.approx(ends, abs=2e-3)


def test_a_profile_follows_a_flat_direction():
    p = tr.Problem()
    beta, gamma = p.parameter("beta", 0.5), p.parameter("gamma", 0.4)
    p.horizon(16)
    p.dynamics(x=(beta - gamma) * p.state("x", initial=20))
    values = 20 * np.exp(0.3 * WEEKS) * np.random.default_rng(0).lognormal(0, 0.1, 16)
    wanted = {"beta": (0, 1), "gamma": (0, 0.5)}
    fit = tr.fit(p, pd.DataFrame({"x": values}, WEEKS), wanted, noise=("lognormal", 0.1))
    growth = stats.norm(WEEKS @ np.log(values / 20) / (WEEKS @ WEEKS), 0.1 / np.linalg.norm(WEEKS))
    low, high = growth.interval(0.95)
    assert fit.intervals().to_numpy() == pytest.approx(
        np.array([[low, high + 0.5], [0, 0.5]]), 1e-3
    )
    derived = fit.intervals(of={"growth": beta - gamma, "R0": beta / gamma})
    assert derived.loc["growth"].tolist() == pytest.approx([low, high], rel=1e-3)
    assert derived.loc["R0", "lower"] == pytest.approx(1 + low / 0.5, rel=1e-3)
    assert derived.loc["R0", "upper"] > 1e3
    # The data's own future is identified all the same.
    median = fit.forecast(16, 0.5, of="x").iloc[0, 0]
    assert median == pytest.approx(20 * np.exp(16 * growth.mean()), rel=0.01)


@pytest.mark.parametrize("is_slow", [False, True])
def test_draws_follow_a_curved_ridge(is_slow):
    """The data fix a·b well and b poorly. A trigger that never fires makes each run a slow one."""
    p = tr.Problem()
    a, b, x = p.parameter("a", 1), p.parameter("b", 1), p.state("x", initial=0)
    p.horizon(5)
    p.dynamics(x=ca.if_else(x < 1e9, a * b, 0) if is_slow else a * b)
    p.dynamics(y=0 * p.state("y", initial=b))
    data = pd.DataFrame({"x": 2.0 * np.arange(1, 5), "y": 1.0}, np.arange(1, 5))
    noise = {"x": ("normal", 0.05), "y": ("normal", 0.4)}
    draws = tr.fit(p, data, {"a": (0, 20), "b": (0, 3)}, noise=noise).sample(2000, seed=0)
    grid = np.linspace(0.1, 3, 3000)
    shares = np.cumsum(stats.norm.pdf(grid, 1, 0.2) / grid)
    found = np.interp(draws["b"].quantile([0.025, 0.5, 0.975]), grid, shares / shares[-1])
    assert found == pytest.approx([0.025, 0.5, 0.975], abs=0.02)
    assert (draws["a"] * draws["b"]).std() == pytest.approx(0.05 / 30**0.5, rel=0.1)


def test_draws_for_the_boarding_school_fit_its_data():
    bed = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])

    def rates(x, _, k):
        new = k[0] * x[0] * x[2] / 763
        return [-new, new - x[1], x[1] - k[1] * x[2], k[1] * x[2] - k[2] * x[3]]

    p = tr.Problem()
    k = p.parameter("k", [2, 0.5, 0.5, 1])
    p.horizon(14)
    p.dynamics(x=rates(p.state("x", initial=[762, 0, k[3], 0]), 0, k))
    wanted, data = (
        {"k": ([0.5, 0.1, 0.1, 0.01], [20, 5, 3, 20])},
        pd.DataFrame({"x[3]": bed}, WEEKS[:14]),
    )
    fit = tr.fit(p, data, wanted, noise=("negative-binomial", 24))
    paths = [odeint(rates, [762, 0, x[3], 0], range(15), (x,)) for x in fit.sample(200, 0)["k"]]
    heights = stats.nbinom.logpmf(bed, 24, 24 / (24 + np.array(paths)[:, 1:, 3])).sum(axis=1)
    assert np.mean(2 * (fit.log_likelihood - heights) > stats.chi2(4).ppf(0.99)) < 0.04


def test_one_component_is_estimated_and_used_by_its_label():
    p = tr.Problem()
    p.horizon(16)
    p.dynamics(x=-p.state("x", initial=p.parameter("x0", [1, 1])))
    fit = tr.fit(p, pd.DataFrame({"x[1]": 2 * np.exp(-WEEKS)}, WEEKS), {"x0[1]": (0, 5)})
    assert fit.parameters == pytest.approx({"x0[1]": 2})
    assert tr.simulate(p, parameters=fit.parameters)("x", 0) == pytest.approx([1, 2])
    swept = tr.sweep(p, fit.sample(2, seed=0), policy=fit.solution)
    assert swept["solution"][0]("x", 0) == pytest.approx([1, 2])


@pytest.mark.parametrize("noise", ["poisson", "negative-binomial", "normal", "lognormal"])
def test_censored_values_count_by_their_chance(noise):
    values, whole = counted(noise)["new"].to_numpy(), 1.0 * ("normal" not in noise)
    is_low, is_high = values < 30, values >= 400
    cells = np.where(is_low, "<30", np.where(is_high, ">= 400", values.astype(object)))
    cells[8] = pd.Interval(40, 150)
    is_plain = ~is_low & ~is_high & (np.arange(16) != 8)

    def log_likelihood(start, rate, spread):
        law = DISTRIBUTIONS[noise](new_cases(start, rate), spread)
        plain = (law.logpmf if whole else law.logpdf)(values)[is_plain].sum()
        limits = law.logcdf(30 - whole)[is_low].sum() + law.logsf(400 - whole)[is_high].sum()
        return plain + limits + np.log((law.cdf(150) - law.cdf(40))[8])

    fit = tr.fit(outbreak(), pd.DataFrame({"new": cells}, WEEKS), WANTED, noise=noise, counts="new")
    best, height = most_likely(log_likelihood, [20, 0.3, SPREADS[noise]])
    assert fit.log_likelihood == pytest.approx(height, abs=1e-4)
    assert list(fit.parameters.values()) == pytest.approx(best[:2], rel=2e-3)
    assert fit.residuals["new"].notna().tolist() == is_plain.tolist()


def test_censored_values_make_no_outliers_of_the_rest():
    for seed in range(15):
        values = 20 * np.exp(-0.6 * WEEKS) * np.random.default_rng(seed).lognormal(0, 0.3, 16)
        data = pd.DataFrame({"x": np.where(values < 1, "<1", values.astype(object))}, WEEKS)
        fit = tr.fit(outbreak(), data, {"start": (1, 99), "rate": (-2, 0)}, noise="lognormal")
        assert fit.status == "optimal"


def test_counts_of_zero_leave_an_exponential_law():
    p = line()
    p.output("new", p["slope"])
    fit = tr.fit(p, pd.DataFrame({"new": [0] * 5}, WEEKS[:5]), {"slope": (0, 10)}, **COUNTED)
    assert fit.intervals().iloc[0].tolist() == pytest.approx(
        [0, stats.chi2(1).ppf(0.95) / 10], 1e-3
    )
    assert stats.kstest(fit.sample(500, seed=0)["slope"], stats.expon(0, 0.2).cdf).pvalue > 0.01


def test_an_excess_that_is_zero_at_the_estimate_still_has_an_interval():
    fit = tr.fit(p := line(), POINTS, {"slope": (None, None)}, noise=("normal", 0.5))
    law = stats.norm(POINTS["x"] @ POINTS.index / 55, 0.5 / 55**0.5)
    ends = fit.intervals(of={"excess": ca.fmax(p["slope"] - 1.35, 0)}).iloc[0]
    assert ends.tolist() == pytest.approx([0, law.ppf(0.975) - 1.35], abs=2e-3)


def test_a_prior_with_a_cusp_has_an_error_like_its_width():
    priors = {"slope": stats.laplace(1.3, 0.05)}
    fit = tr.fit(line(), POINTS, {"slope": (0, 3)}, noise=("normal", 50), priors=priors)
    assert 0.25 < fit.standard_errors["slope"] / priors["slope"].std() < 1


def test_a_forecast_ends_where_a_free_horizon_does():
    p = tr.Problem()
    p.state("x", initial=p.parameter("level", 0))
    p.horizon(p.variable("T", bounds=(1, 30)))
    p.dynamics(x=p.parameter("slope", 1))
    with pytest.raises(tr.ModelError, match="ends at t=6, before t=10"):
        tr.fit(p, POINTS, FREE, variables={"T": 6}).forecast(10)


def test_a_table_keeps_its_limits_for_a_fit(tmp_path):
    path = tmp_path / "returns.csv"
    path.write_text("week;new\n1;<8\n2;≤ 9,5\n3;\n4;1.017,5\n", encoding="utf-8")
    table = tr.read_table(path, index="week", censored="keep")
    assert table["new"].fillna(-1).tolist() == ["<8", "<=9.5", -1, 1017.5]


def dated():
    p = tr.Problem(origin="2020-12-28", unit="days")
    rate, x = p.parameter("rate", 0.05), p.state("x", initial=p.parameter("start", 5))
    p.horizon(120)
    p.dynamics(x=p.output("new", rate * x))
    return p


@pytest.mark.parametrize(
    ("index", "edges"),
    [
        (pd.period_range("2020-12-28", periods=4, freq="W-SUN"), [[0, 7, 14, 21], [7, 14, 21, 28]]),
        (pd.PeriodIndex(["2021-03", "2021-01"], freq="M"), [[63, 4], [94, 35]]),
        (pd.IntervalIndex.from_arrays([3, 5, 30], [10, 6, 31]), [[3, 5, 30], [10, 6, 31]]),
    ],
)
def test_counts_belong_to_their_periods(index, edges):
    (exact,) = np.diff(1e4 * np.exp(0.02 * np.array(edges)), axis=0)
    wanted = {"rate": (0, 1), "start": (1, 1e6)}
    fit = tr.fit(dated(), pd.DataFrame({"new": exact}, index), wanted, **COUNTED)
    assert fit.parameters == pytest.approx({"rate": 0.02, "start": 1e4}, rel=1e-5)
    forecast = fit.forecast(index, 0.5)
    assert forecast.index.equals(index) and forecast["new", 0.5].tolist() == pytest.approx(
        exact, 0.01
    )


def test_a_forecast_counts_over_a_period_like_the_datas():
    days = pd.date_range("2021-01-04", periods=4, freq="7D")
    exact = np.diff(1e5 * np.exp(0.02 * np.arange(0, 29, 7)))
    wanted = {"rate": (0, 1), "start": (1, 1e6)}
    fit = tr.fit(dated(), pd.DataFrame({"new": exact}, days), wanted, **COUNTED)
    week = 1e5 * (np.exp(0.02 * 42) - np.exp(0.02 * 35))
    for times in (42, "2021-02-08", [34, 42], pd.date_range("2021-02-01", periods=2, freq="7D")):
        assert fit.forecast(times)["new", 0.5].iloc[-1] == pytest.approx(week, rel=2e-3)


@pytest.mark.parametrize("is_since_the_start", [False, True])
def test_a_first_count_after_a_long_wait_is_read_as_the_data_bear_out(is_since_the_start):
    exact = new_cases(200, 0.1)
    values = np.append(exact[:10].sum() if is_since_the_start else exact[9], exact[10:])
    fit = tr.fit(outbreak(), pd.DataFrame({"new": values}, WEEKS[9:]), WANTED, **COUNTED)
    assert fit.parameters == pytest.approx({"start": 200, "rate": 0.1}, rel=1e-4)
    assert f"first row is taken to count from t={0 if is_since_the_start else 9} to 10" in repr(fit)


def test_the_plot_is_scaled_to_the_data():
    data = pd.DataFrame({"x": [27, 36, 49, 66, 90]}, WEEKS[:5])
    (panel,) = tr.fit(outbreak(), data, WANTED, noise="poisson").plot()
    assert np.ptp(data["x"]) > 0.4 * np.ptp(panel.get_ylim())


def test_a_pickled_fit_says_what_it_lacks():
    p = line()
    p.dynamics(y=p.control("u") + 0 * p.state("y", initial=0))
    fit = pickle.loads(pickle.dumps(tr.fit(p, POINTS, FREE, controls={"u": lambda t: t})))
    assert fit.solution("y", 2) == pytest.approx(2)
    with pytest.warns(tr.AccuracyWarning, match="taken to be linear"):
        assert len(fit.sample(3)) == 3
    with pytest.raises(tr.ModelError, match="does not carry a policy"):
        fit.intervals()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"noise": {}}, "no entry for 'x'"),
        ({"noise": {"y": "normal"}}, "no column of the data named 'y'"),
        ({"noise": ("poisson", 2)}, "has no dispersion"),
        ({"noise": ("normal", 0)}, "must be one positive number"),
        ({"priors": {"slope": (0, 1)}}, "one continuous distribution"),
        ({"priors": {"slope": stats.norm}}, "one continuous distribution"),
        ({"priors": {"slope": stats.poisson(3)}}, "one continuous distribution"),
        ({"priors": {"slope": stats.uniform(5, 1)}}, "allows no value within its bounds"),
        ({"priors": {"level": stats.norm()}}, "not estimated"),
        ({"time_limit": 0}, "time_limit must be"),
        ({"tol": 1e-3}, "tol= has no use"),
        ({"controls": []}, "takes solutions"),
    ],
)
def test_faults_of_a_fit_are_named(keywords, message):
    with pytest.raises(tr.ModelError, match=message):
        tr.fit(line(1), POINTS, {"slope": (0, 3)}, **keywords)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forecast(21), "t=21, outside the horizon"),
        (lambda fit: fit.forecast([]), "at least one time"),
        (lambda fit: fit.forecast("2021-01-01"), "give the date of t=0"),
        (lambda fit: fit.forecast(6, [5, 95]), "between 0 and 1"),
        (lambda fit: fit.forecast(6, of="y"), "named 'y'"),
        (lambda fit: fit.forecast(6, controls={"u": 0}), "takes a Solution"),
        (lambda fit: fit.intervals(of={"y": line()["slope"]}), "belongs to another problem"),
        (lambda fit: fit.intervals(of=3), "of= takes names"),
        (lambda fit: fit.plot(until=2), "the data go on to t=5"),
    ],
)
def test_faults_of_a_question_are_named(call, message):
    with pytest.raises(tr.ModelError, match=message):
        call(tr.fit(line(), POINTS, FREE))
