import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import transcribe as tr
from transcribe import problems
from transcribe.solvers.indirect import boundary_value_problem

DAYS = np.arange(11.0)


def decay():
    p = tr.Problem()
    start, rate, extra = p.parameter("start", 1), p.parameter("rate", 1), p.parameter("extra", 0)
    p.parameter("unused", 1)
    x = p.state("x", initial=start)
    p.horizon(10)
    p.dynamics(x=-(rate + extra + p.control("u")) * x)
    return p


def observed(noise=0.0):
    values = 5 * np.exp(-0.3 * DAYS) + noise * np.random.default_rng(1).normal(size=len(DAYS))
    return pd.DataFrame({"x": values}, index=DAYS)


def test_known_parameters_are_recovered_under_optimal_control():
    truth = boundary_value_problem(problems.two_control_sir(beta=0.12, gamma=0.06))
    data = truth.to_frame(np.arange(0, 41, 4))[["x", "y"]]
    data.iloc[3, 0] = data.iloc[5, 1] = np.nan
    fit = tr.fit(problems.two_control_sir(), data, {"beta": (0.001, 1), "gamma": (0.001, 0.7)})
    assert fit.parameters == pytest.approx({"beta": 0.12, "gamma": 0.06}, rel=1e-3)
    assert not any(fit.at_bound.values()) and not any(fit.unidentified.values())
    assert fit.residuals.isna().equals(data.isna())
    assert [panel.get_ylabel() for panel in fit.plot()] == ["x", "y"]


def test_estimates_and_errors_match_curve_fit():
    data = observed(noise=0.1)
    fit = tr.fit(decay(), data, {"start": (0, None), "rate": (0, 2)}, controls={"u": 0.1})
    best, covariance = curve_fit(lambda t, a, k: a * np.exp(-(k + 0.1) * t), DAYS, data["x"])
    assert list(fit.parameters.values()) == pytest.approx(best, rel=1e-4)
    assert list(fit.standard_errors.values()) == pytest.approx(
        np.sqrt(np.diag(covariance)), rel=1e-3
    )
    assert fit.sum_of_squares == pytest.approx((fit.residuals["x"] ** 2).sum())


def test_flags():
    wanted = {"start": (0, 4), "rate": (0, 2), "extra": (0, 2), "unused": (0, 2)}
    fit = tr.fit(decay(), observed(), wanted, controls={"u": 0})
    assert fit.parameters["start"] == 4 and fit.at_bound["start"]
    assert fit.unidentified == {"start": False, "rate": True, "extra": True, "unused": True}
    assert "not identified" in repr(fit) and "on a bound" in repr(fit)


@pytest.mark.parametrize("as_column", [False, True])
def test_dates(as_column):
    data = observed().set_axis(pd.date_range("2021-01-04", periods=11, freq="7D", name="date"))
    fit = tr.fit(
        decay(),
        data.reset_index() if as_column else data,
        {"start": (0, 9), "rate": (0, 2)},
        controls={"u": 0},
        origin="2021-01-04",
        unit="weeks",
    )
    assert fit.parameters == pytest.approx({"start": 5, "rate": 0.3}, rel=1e-5)


def test_vector_parameters():
    p = tr.Problem()
    x = p.state("x", initial=1, labels=["a", "b"])
    p.horizon(10)
    p.dynamics(x=-p.parameter("rates", [1, 1]) * x)
    data = pd.DataFrame({"x[a]": np.exp(-0.2 * DAYS), "x[b]": np.exp(-0.7 * DAYS)}, index=DAYS)
    assert tr.fit(p, data, {"rates": (0, 3)}).parameters["rates"] == pytest.approx(
        [0.2, 0.7], rel=1e-5
    )


@pytest.mark.parametrize(
    ("data", "wanted", "message"),
    [
        (observed().rename(columns={"x": "X"}), {"rate": (0, 1)}, "Did you mean 'x'"),
        (observed().set_axis(DAYS + 1980), {"rate": (0, 1)}, "t=1980, outside the horizon"),
        (observed() * np.nan, {"rate": (0, 1)}, "0 observations"),
        (observed().astype(str) + "!", {"rate": (0, 1)}, "must be numbers"),
        (observed(), {"rat": (0, 1)}, "Did you mean 'rate'"),
        (observed(), {"rate": (1, 0)}, "lower < upper"),
        ([1, 2], {"rate": (0, 1)}, "must be a DataFrame"),
    ],
)
def test_faults_are_named(data, wanted, message):
    with pytest.raises(tr.ModelError, match=message):
        tr.fit(decay(), data, wanted, controls={"u": 0})
