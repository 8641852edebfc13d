"""Fits to counts and skewed noise, against SciPy's distributions on closed-form means."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import transcribe as tr

WEEKS = np.arange(1.0, 17)
WANTED = {"start": (1, 1e4), "rate": (0.01, 1)}


def outbreak():
    p = tr.Problem()
    rate = p.parameter("rate", 0.1)
    x = p.state("x", initial=p.parameter("start", 100))
    p.horizon(16)
    p.dynamics(x=rate * x)
    p.output("new", rate * x)
    p.output("many", 1e5 * x)
    return p


def new_cases(start, rate):
    return start * np.diff(np.exp(rate * np.append(0, WEEKS)))


DISTRIBUTIONS = {
    "normal": lambda means, spread: stats.norm(means, spread),
    "lognormal": lambda means, spread: stats.lognorm(spread, scale=means),
    "poisson": lambda means, _: stats.poisson(means),
    "negative-binomial": lambda means, size: stats.nbinom(size, size / (size + means)),
}
SPREADS = {"normal": 20, "lognormal": 0.3, "poisson": 1, "negative-binomial": 8}


def counted(noise, seed=0):
    values = DISTRIBUTIONS[noise](new_cases(20, 0.3), SPREADS[noise]).rvs(random_state=seed)
    return pd.DataFrame({"new": np.abs(values)}, index=WEEKS)


def log_likelihood(noise, data, start, rate, spread):
    law = DISTRIBUTIONS[noise](new_cases(start, rate), spread)
    return (law.logpmf if hasattr(law, "logpmf") and "normal" not in noise else law.logpdf)(
        data["new"]
    ).sum()


def most_likely(function, first):
    options = {"xatol": 1e-8, "fatol": 1e-10, "maxiter": 5000}
    found = optimize.minimize(
        lambda z: -function(*np.exp(z)), np.log(first), method="Nelder-Mead", options=options
    )
    return np.exp(found.x), -found.fun


@pytest.mark.parametrize("noise", DISTRIBUTIONS)
def test_estimates_and_intervals_match_scipy(noise):
    data = counted(noise)
    fit = tr.fit(outbreak(), data, WANTED, noise=noise, counts=["new"])
    best, height = most_likely(
        lambda *z: log_likelihood(noise, data, *z), [20, 0.3, SPREADS[noise]]
    )
    assert list(fit.parameters.values()) == pytest.approx(best[:2], rel=1e-3)
    assert fit.log_likelihood == pytest.approx(height, abs=1e-4)
    assert fit.dispersion == ({} if noise == "poisson" else {"new": pytest.approx(best[2], 1e-3)})

    quantile = stats.f(1, 14).ppf(0.95)
    drop = stats.chi2(1).ppf(0.95) if noise == "poisson" else 16 * np.log1p(quantile / 14)
    for rate in fit.intervals().loc["rate"]:
        _, profile = most_likely(
            lambda a, s, rate=rate: log_likelihood(noise, data, a, rate, s), best[::2]
        )
        assert 2 * (height - profile) == pytest.approx(drop, rel=0.02)


def test_poisson_errors_are_those_of_the_information():
    fit = tr.fit(outbreak(), counted("poisson"), WANTED, noise="poisson", counts="new")
    best = np.array(list(fit.parameters.values()))
    slopes = optimize.approx_fprime(best, lambda z: new_cases(*z))
    covariance = np.linalg.inv(slopes.T / new_cases(*best) @ slopes)
    errors = np.sqrt(np.diag(covariance))
    assert list(fit.standard_errors.values()) == pytest.approx(errors, rel=1e-3)

    draws = fit.sample(20_000, seed=1)
    assert draws.equals(fit.sample(20_000, seed=1)) and list(draws) == ["start", "rate"]
    assert draws.median().tolist() == pytest.approx(best, rel=5e-3)
    assert draws.cov().to_numpy() == pytest.approx(covariance, rel=0.05)
    assert len(pickle.loads(pickle.dumps(fit)).sample(3)) == 3

    (panel,) = fit.plot()
    corners = panel.collections[0].get_paths()[0].vertices
    mean, error = new_cases(*best)[-1], np.sqrt(slopes[-1] @ covariance @ slopes[-1])
    width = np.ptp(corners[corners[:, 0] == 16, 1])
    assert width == pytest.approx(2 * 1.96 * np.sqrt(mean + error**2), rel=0.05)


def test_an_interval_of_a_linear_model_is_students():
    p = tr.Problem()
    p.state("x", initial=p.parameter("level", 0))
    p.horizon(16)
    p.dynamics(x=p.parameter("slope", 1))
    values = 3 - 2 * WEEKS + np.random.default_rng(0).normal(size=16)
    fit = tr.fit(p, pd.DataFrame({"x": values}, WEEKS), {"level": (None, None), "slope": (-9, 9)})
    line = stats.linregress(WEEKS, values)
    reach = fit.intervals(0.9).loc["slope"] - line.slope
    assert reach.tolist() == pytest.approx(line.stderr * np.array(stats.t(14).interval(0.9)), 5e-3)


def test_a_large_column_does_not_swamp_a_small_one():
    generator = np.random.default_rng(0)
    exact = 20 * np.exp(0.3 * WEEKS)
    noisy = {
        "x": exact * generator.lognormal(0, 0.001, 16),
        "many": 1e5 * exact * generator.lognormal(0, 0.5, 16),
    }
    fit = tr.fit(outbreak(), pd.DataFrame(noisy, WEEKS), WANTED, noise="lognormal")
    assert fit.parameters == pytest.approx({"start": 20, "rate": 0.3}, rel=2e-3)
    assert fit.dispersion == pytest.approx({"x": 0.001, "many": 0.5}, rel=0.4)


def test_a_missing_count_still_ends_a_period():
    data = pd.DataFrame({"new": new_cases(20, 0.3)}, WEEKS)
    data.iloc[[0, 5]] = np.nan
    fit = tr.fit(outbreak(), data, WANTED, noise="poisson", counts=["new"])
    assert fit.parameters == pytest.approx({"start": 20, "rate": 0.3}, rel=1e-5)


def test_a_state_is_read_before_its_reset():
    p = outbreak()
    p.state("tally", initial=0)
    p.dynamics(tally=p["new"])
    for week in WEEKS:
        p.impulse(week, {"tally": 0})
    fit = tr.fit(p, pd.DataFrame({"tally": new_cases(20, 0.3)}, WEEKS), WANTED, side="left")
    assert fit.parameters == pytest.approx({"start": 20, "rate": 0.3}, rel=1e-5)


def test_what_is_not_identified_has_no_draws_and_its_bounds_for_an_interval():
    p = outbreak()
    p.parameter("unused", 1)
    fit = tr.fit(p, counted("poisson"), WANTED | {"unused": (0, 5)}, noise="poisson", counts="new")
    assert fit.intervals().loc["unused"].tolist() == [0, 5]
    with pytest.raises(tr.ModelError, match="do not identify 'unused'"):
        fit.sample(5)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda data: data, {"noise": "poison"}, "Did you mean 'poisson'"),
        (lambda data: data, {"counts": ["news"]}, "no column of the data named 'news'"),
        (lambda data: -data, {"counts": ["new"]}, "'new' has -.* cannot be negative"),
        (lambda data: -data, {"noise": "poisson"}, "'new' has -.* at 1.0, which poisson"),
        (lambda data: 0 * data, {"noise": "lognormal"}, "has 0 at 1.0, which lognormal"),
        (lambda data: data[::-1], {"counts": ["new"]}, "t=15 follows t=16"),
        (lambda data: data.set_axis(WEEKS - 1), {"counts": ["new"]}, "the end of its period"),
        (lambda data: data.set_axis(["x"], axis=1), {"counts": ["x"]}, "'x' is a state"),
        (lambda data: data, {"side": "before"}, "no side named"),
    ],
)
def test_faults_are_named(change, keywords, message):
    with pytest.raises(tr.ModelError, match=message):
        tr.fit(outbreak(), change(counted("poisson")), WANTED, **keywords)
