"""Parameters that walk, against the Kalman filter and smoother on linear models."""

import pickle
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import transcribe as tr
from benchmarks import coverage

ROWS, DECAY, STEP, NOISE = 24, 0.5, 0.4, 0.3
TIMES = np.arange(1.0, ROWS + 1)
WANTED = {"inflow": (-100, 100), "first": (-100, 100)}
# A variance that stands for no knowledge at all.
DIFFUSE = 1e5
# From the level and the inflow at one time to those at the next.
MOVE = np.array([[np.exp(-DECAY), (1 - np.exp(-DECAY)) / DECAY], [0, 1]])


def tank():
    p = tr.Problem()
    x = p.state("x", initial=p.parameter("first", 0))
    p.horizon(ROWS + 6)
    p.dynamics(x=p.parameter("inflow", 1) - DECAY * x)
    return p


def measured(seed=0):
    generator, state, levels = np.random.default_rng(seed), np.array([1.0, 2.0]), []
    for _ in TIMES:
        state = MOVE @ state + [0, STEP * generator.normal()]
        levels.append(state[0] + NOISE * generator.normal())
    return pd.DataFrame({"x": levels}, TIMES)


class Smoothed(NamedTuple):
    means: np.ndarray
    covariances: np.ndarray
    log_likelihood: float


def kalman(values, step=STEP, noise=NOISE, ahead=0):
    """From t=0 on, by the smoother of Rauch, Tung and Striebel."""
    means, covariances, predicted, height = [np.zeros(2)], [DIFFUSE * np.eye(2)], [], 0.0
    for value in [*values, *[np.nan] * ahead]:
        mean, covariance = MOVE @ means[-1], MOVE @ covariances[-1] @ MOVE.T + np.diag([0, step**2])
        predicted.append((mean, covariance))
        if not np.isnan(value):
            variance = covariance[0, 0] + noise**2
            height += stats.norm.logpdf(value, mean[0], np.sqrt(variance))
            gain = covariance[0] / variance
            mean, covariance = (
                mean + gain * (value - mean[0]),
                covariance - np.outer(gain, covariance[0]),
            )
        means.append(mean)
        covariances.append(covariance)
    for n in reversed(range(len(predicted))):
        gain = covariances[n] @ MOVE.T @ np.linalg.inv(predicted[n][1])
        means[n] = means[n] + gain @ (means[n + 1] - predicted[n][0])
        covariances[n] = covariances[n] + gain @ (covariances[n + 1] - predicted[n][1]) @ gain.T
    return Smoothed(np.array(means), np.array(covariances), height)


@pytest.fixture(scope="module")
def known():
    data = measured()
    data.iloc[7] = np.nan
    fit = tr.fit(tank(), data, WANTED, noise=("normal", NOISE), drift={"inflow": (1, STEP)})
    return fit, kalman(data["x"], ahead=4)


def test_the_path_is_the_smoothers(known):
    fit, (means, covariances, _) = known
    times = np.arange(ROWS + 1.0)
    assert fit.status == "optimal" and fit.drift == {"inflow": (1, STEP)}
    assert fit.solution("x", times) == pytest.approx(means[: ROWS + 1, 0], abs=1e-4)
    assert fit.solution("inflow", times + 0.5) == pytest.approx(means[: ROWS + 1, 1], abs=1e-4)
    assert fit.parameters == pytest.approx(
        {"inflow": means[ROWS, 1], "first": means[0, 0]}, abs=1e-4
    )
    errors = {"inflow": covariances[ROWS, 1, 1] ** 0.5, "first": covariances[0, 0, 0] ** 0.5}
    assert fit.standard_errors == pytest.approx(errors, rel=1e-3)


def test_forecasts_are_the_filters(known):
    fit, (means, covariances, _) = known
    times, scores = np.array([5, 8, ROWS, ROWS + 1, ROWS + 4]), stats.norm.ppf([0.05, 0.5, 0.95])
    for found, column, noise in (
        (fit.forecast(times)["x"], 0, NOISE),
        (fit.forecast(times, of="x")["x"], 0, 0),
        (fit.forecast(times, of="inflow")["inflow"], 1, 0),
    ):
        deviations = np.sqrt(covariances[times, column, column] + noise**2)[:, None]
        standard = (found.to_numpy() - means[times, column, None]) / deviations
        # 4,096 independent draws would give the outer quantiles a standard error of 0.033.
        assert standard == pytest.approx(np.tile(scores, (len(times), 1)), abs=0.08)


def test_intervals_and_draws_are_of_the_latest_value(known):
    fit, (means, covariances, _) = known
    law = stats.norm(means[ROWS, 1], covariances[ROWS, 1, 1] ** 0.5)
    assert fit.intervals().loc["inflow"].tolist() == pytest.approx(law.interval(0.95), abs=0.03)
    assert stats.kstest(fit.sample(1000, seed=0)["inflow"], law.cdf).pvalue > 0.01


@pytest.mark.parametrize("is_noise_known", [True, False])
def test_sizes_that_are_estimated_are_the_filters_likeliest(is_noise_known):
    data = measured(seed=1)
    noise = ("normal", NOISE) if is_noise_known else "normal"
    fit = tr.fit(tank(), data, WANTED, noise=noise, drift={"inflow": 1})
    best = optimize.minimize(
        lambda z: -kalman(data["x"], *np.exp(z)).log_likelihood,
        np.log([STEP, NOISE][: 2 - is_noise_known]),
        method="Nelder-Mead",
    )
    found = [fit.drift["inflow"][1], fit.dispersion["x"]][: len(best.x)]
    assert found == pytest.approx(np.exp(best.x), rel=5e-3)


def test_a_forecast_allows_for_doubt_about_the_size_of_the_steps():
    data = measured(seed=1).iloc[:8]
    fit = tr.fit(tank(), data, WANTED, noise=("normal", NOISE), drift={"inflow": 1})
    filters = [kalman(data["x"], step, ahead=4) for step in np.arange(0.005, 4, 0.01)]
    weights = np.exp([each.log_likelihood for each in filters])
    laws = stats.norm(
        [each.means[-1, 0] for each in filters],
        np.sqrt([each.covariances[-1, 0, 0] + NOISE**2 for each in filters]),
    )
    shares = [np.average(laws.cdf(each), weights=weights) for each in fit.forecast(12).iloc[0]]
    assert shares == pytest.approx([0.05, 0.5, 0.95], abs=0.015)


def growth(horizon=12):
    p = tr.Problem()
    rate = p.parameter("rate", 0.3)
    x = p.state("x", initial=1)
    p.horizon(horizon)
    p.dynamics(x=rate * x)
    p.output("doubling", np.log(2) / rate)
    return p


def test_a_positive_parameter_walks_in_its_logarithm():
    rates = np.array([0.2, 0.4, 0.1, 0.3])
    data = pd.DataFrame({"x": np.exp(np.cumsum(rates.repeat(2)))}, np.arange(1, 9))
    p = growth()
    fit = tr.fit(p, data, {"rate": (1e-3, 50)}, noise=("lognormal", 1e-4), drift={"rate": (2, 0.5)})
    assert fit.solution("rate", [1, 3, 5, 7, 11]) == pytest.approx([*rates, 0.3], rel=1e-5)
    assert fit.solution("doubling", 3) == pytest.approx(np.log(2) / 0.4, rel=1e-5)
    assert fit.solution(p["rate"] * p["x"], 3) == pytest.approx(0.4 * data["x"][3], rel=1e-5)
    # It steps at t=8 and t=10.
    spread = 0.3 * np.exp(0.5 * np.sqrt(2) * stats.norm.ppf([0.05, 0.5, 0.95]))
    assert fit.forecast(11, of="rate").iloc[0].tolist() == pytest.approx(spread, rel=0.05)


def test_a_walk_stays_within_its_bounds():
    data = pd.DataFrame({"x": np.exp(0.3 * np.arange(1, 5))}, np.arange(1, 5))
    how = {"noise": ("lognormal", 0.1), "drift": {"rate": (1, 1.0)}}
    fit = tr.fit(growth(), data, {"rate": (0.2, 0.5)}, **how)
    low, high = fit.forecast(11, [0.01, 0.99], of="rate").iloc[0]
    assert 0.2 < low < 0.21 and 0.48 < high < 0.5


def test_a_guess_leads_to_the_same_fit_a_row_later():
    data, how = measured(), {"drift": {"inflow": 1}}
    updated = tr.fit(
        tank(), data, WANTED, guess=tr.fit(tank(), data.iloc[:-1], WANTED, **how), **how
    )
    _, step = updated.drift["inflow"]
    means = kalman(data["x"], step, updated.dispersion["x"]).means
    assert updated.parameters["inflow"] == pytest.approx(means[-1, 1], abs=1e-3)


def test_the_plot_has_the_walk_and_the_forecast(known):
    fit, (means, covariances, _) = known
    level, walk = fit.plot(until=ROWS + 4)
    corners = level.collections[-1].get_paths()[0].vertices
    width = np.ptp(corners[corners[:, 0] == ROWS + 4, 1])
    assert width == pytest.approx(2 * 1.96 * np.sqrt(covariances[-1, 0, 0] + NOISE**2), rel=0.04)
    assert walk.get_ylabel() == "inflow"
    assert walk.patches[0].get_data().values == pytest.approx(means[: ROWS + 1, 1], abs=1e-4)


def test_the_solution_is_checked_saved_and_pickled(known, tmp_path):
    fit, (means, *_) = known
    assert tr.check(fit.solution).findings["dynamics"].ok
    fit.solution.save(tmp_path / "fit")
    assert tr.load(tmp_path / "fit")("inflow", 3.5) == pytest.approx(means[3, 1], abs=1e-4)
    assert pickle.loads(pickle.dumps(fit)).forecast(ROWS + 1).equals(fit.forecast(ROWS + 1))


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        ({"inflow": 0}, "period of the drift of 'inflow' must be one positive"),
        ({"inflow": (1, -1)}, "size of the drift"),
        ({"inflow": (1, 2, 3)}, r"pair \(period, size\)"),
        ({"inflow": 10}, "takes 2 steps within the data, too few"),
        ({"inflow": 1e-3}, "24,000 steps"),
        ({"first": 1}, "not estimated"),
        ({"inflw": 1}, "Did you mean 'inflow'"),
        (7, "takes a dict"),
    ],
)
def test_faults_are_named(drift, message):
    with pytest.raises(tr.ModelError, match=message):
        tr.fit(tank(), measured(), {"inflow": (-9, 9)}, drift=drift)


@pytest.mark.parametrize("seed", [2, 12])
def test_draws_beside_a_walk_do_not_take_the_noise_of_large_counts_for_nothing(seed):
    assert dict(zip(coverage.CHECKS, coverage.covers("drift, neg. bin.", seed), strict=False))[
        "I draws"
    ]


def ramp(horizon=8):
    p = tr.Problem()
    p.state("x", initial=0)
    p.horizon(horizon)
    p.dynamics(x=p.parameter("r", 1))
    return p


RAMP = pd.DataFrame({"x": [1.0, 2, 5, 8, 11]}, [1, 2, 3, 4, 5])
WALKING = {"noise": ("normal", 1e-3), "drift": {"r": (2, 1.0)}}


def test_what_is_read_at_the_end_has_the_walk_to_come():
    p = ramp()
    p.output("total", p.final(p["x"]))
    # The step at t=6 acts for two units of time.
    law = stats.norm(11 + 3 * 3, 2)
    ends = tr.fit(p, RAMP, {"r": (-99, 99)}, **WALKING).intervals(0.5, of="total").iloc[0]
    assert law.cdf(ends) == pytest.approx([0.25, 0.75], abs=0.08)


def test_a_law_has_the_parameter_of_its_own_time():
    p = tr.Problem()
    p.state("x", initial=0)
    p.horizon(8)
    p.dynamics(x=(p.parameter("r", 1) + p.control("u")) / 2)
    fit = tr.fit(p, RAMP, {"r": (-99, 99)}, controls={"u": p["r"]}, **WALKING)
    assert fit.solution("r", [1, 3, 4.5]) == pytest.approx([1, 3, 3], abs=1e-3)


def test_a_plan_holds_a_given_value_and_refuses_a_bound_that_walks():
    p = ramp()
    u = p.control("u", bounds=(0, p["r"] + 50))
    p.minimize(p.integral((u - p["r"]) ** 2))
    fit = tr.fit(p, RAMP, {"r": (-9, 9)}, controls={"u": 0}, **WALKING)
    plan = tr.solve(p, since=fit, scenarios=3, parameters={"r": 2})
    assert [each("x", 8) for each in plan.scenarios] == pytest.approx([17] * 3, abs=0.01)
    with pytest.raises(tr.ModelError, match="bounds= cannot vary in time"):
        tr.solve(p, since=fit, scenarios=3)


@pytest.mark.parametrize("seed", range(8))
def test_a_walk_that_stands_still_converges(seed):
    values = 2 * TIMES + np.random.default_rng(seed).normal(size=ROWS)
    fit = tr.fit(ramp(30), pd.DataFrame({"x": values}, TIMES), {"r": (0.1, 9)}, drift={"r": 5})
    assert fit.status == "optimal" and fit.solution("x", ROWS) == pytest.approx(2 * ROWS, abs=2)
