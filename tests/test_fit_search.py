"""The search for the highest peak, and the verdict on what it finds."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import odeint

import transcribe as tr
from benchmarks.fits import TASKS
from transcribe.solvers.estimation import climb
from transcribe.solvers.estimation.predictor import Predictor

DAYS = np.arange(1.0, 41)


def one_state(rate, initial=1.0, horizon=40, **parameters):
    """`rate` takes the problem."""
    p = tr.Problem()
    for name, value in parameters.items():
        p.parameter(name, value)
    p.state("x", initial=p[initial] if isinstance(initial, str) else initial)
    p.horizon(horizon)
    p.dynamics(x=rate(p))
    return p


def decay():
    return one_state(lambda p: -p["k"] * p["x"], "first", k=0.3, first=50)


def decayed(noise=1.0):
    values = 100 * np.exp(-0.05 * DAYS) + noise * np.random.default_rng(0).normal(size=len(DAYS))
    return pd.DataFrame({"x": values}, DAYS)


WANTED = {"k": (0, 1), "first": (0, 1e3)}


def test_the_boarding_school():
    fit = TASKS["school"].ours(TASKS["school"].data())
    assert list(fit.parameters.values()) == pytest.approx([1.669226, 0.443450], rel=1e-5)
    assert fit.status == "optimal" and fit.sum_of_squares == pytest.approx(4121.94, abs=0.01)


def test_stiff_kinetics_reach_the_peak_beside_the_truth():
    """SciPy from our start stops at a sum of squares of 748."""
    task = TASKS["STAT5 (stiff)"]
    data, truth = task.data(), np.clip(task.truth, 1.01e-5, 9.9e4)
    best = task._replace(start=truth).scipys(data)
    assert task.ours(data).sum_of_squares == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("start", [5, 0.2])
def test_an_oscillator_is_not_left_out_of_step(start):
    def brusselator(z, _, a, b):
        made = 0.5 * z[0] ** 2 * z[1] - b * z[0]
        return [a + made - z[0], -made]

    times = np.linspace(0, 30, 100)
    exact = odeint(brusselator, [1, 1], times, (1, 2), rtol=1e-10)
    noisy = exact * np.random.default_rng(0).uniform(0.95, 1.05, exact.shape)
    p = tr.Problem()
    z = p.state("z", initial=[1, 1])
    p.horizon(30)
    p.dynamics(z=brusselator(z, 0, *ca.vertsplit(p.parameter("k", [start, start]))))
    fit = tr.fit(p, pd.DataFrame(noisy, times, ["z[0]", "z[1]"]), {"k": (0, 10)})
    assert fit.status == "optimal" and fit.parameters["k"] == pytest.approx([1, 2], rel=0.01)


def test_a_rate_ten_decades_under_its_bound_is_found():
    cases = np.array([45, 70, 96, 160, 210, 350, 470, 700, 1150, 1600, 2500, 3600.0])
    p = tr.Problem()
    S, I = p.state("S", initial=1.4e9), p.state("I", initial=45)
    new = p.parameter("beta", 0.001) * S * I
    p.horizon(11)
    p.dynamics(S=-new, I=new - p.parameter("gamma", 0.4) * I)
    fit = tr.fit(p, pd.DataFrame({"I": cases}), {"beta": (0, 0.1), "gamma": (0, 0.5)})
    (growth,), _ = optimize.curve_fit(lambda t, r: 45 * np.exp(r * t), np.arange(12), cases, 0.4)
    beta, gamma = fit.parameters.values()
    assert 1.4e9 * beta - gamma == pytest.approx(growth, rel=1e-4)


@pytest.mark.parametrize(
    ("truth", "bounds"), [(0.02, (0, 1)), (3e7, (None, None)), (-4e-9, (-1, 1))]
)
def test_a_start_at_zero_finds_a_value_of_any_size(truth, bounds):
    p = one_state(lambda p: (0.02 * p["m"] / truth - 0.01) * p["x"], 100, m=0)
    fit = tr.fit(p, pd.DataFrame({"x": 100 * np.exp(0.01 * DAYS)}, DAYS), {"m": bounds})
    assert fit.status == "optimal" and fit.parameters["m"] == pytest.approx(truth, rel=1e-5)


def test_columns_of_counts_converge_to_scipys_peak():
    """Each has a dispersion of its own, and the model suits neither, so the two pull apart."""
    wave = np.exp(0.3 * np.sin(DAYS / 4))
    means = np.column_stack([900 * np.exp(0.05 * DAYS) * wave, 9 * np.exp(0.07 * DAYS) / wave])
    data = pd.DataFrame(np.random.default_rng(0).poisson(means), DAYS, ["x", "y"])
    p = one_state(lambda p: p["r"] * p["x"], "first", r=0.01, first=100, share=0.1)
    p.output("y", p["share"] * p["x"])
    wanted = {"r": (1e-3, 1), "first": (1, 1e5), "share": (1e-4, 1)}
    with pytest.warns(tr.AccuracyWarning, match="correlated") as told:
        fit = tr.fit(p, data, wanted, noise="negative-binomial")

    def loss(z):
        r, first, share, *sizes = np.exp(z)
        means = np.outer(first * np.exp(r * DAYS), [1, share])
        return -stats.nbinom.logpmf(data, sizes, sizes / (sizes + means)).sum()

    best = optimize.minimize(loss, np.log([0.05, 900, 0.01, 10, 10]))
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert "converge" not in str(told[0].message)


def test_a_date_is_estimated():
    p = one_state(lambda p: ca.if_else(p.t < p["day"], 0.2, p["r"]) * p["x"], day=5, r=0)
    exact = np.exp(0.2 * np.minimum(DAYS, 17.3) - 0.1 * np.maximum(DAYS - 17.3, 0))
    fit = tr.fit(p, pd.DataFrame({"x": exact}, DAYS), {"day": (0, 40), "r": (-1, 1)})
    assert fit.parameters == pytest.approx({"day": 17.3, "r": -0.1}, rel=1e-5)


def test_the_time_and_size_of_an_impulse_are_estimated():
    p = one_state(lambda p: -0.1 * p["x"], day=12, dose=1)
    p.impulse(p["day"], {"x": p["x"] + p["dose"] * p["x"] ** 2})
    p.impulse(30, {"x": 2 * p["x"] + p["dose"]})
    before = np.exp(-0.1 * DAYS) * (1 + 3 * np.exp(-1.25) * (DAYS > 12.5))
    exact = np.where(DAYS >= 30, 2 * before + 3 * np.exp(3 - 0.1 * DAYS), before)
    fit = tr.fit(p, pd.DataFrame({"x": exact}, DAYS), {"day": (12, 13), "dose": (0, 9)})
    assert fit.parameters == pytest.approx({"day": 12.5, "dose": 3}, rel=1e-5)


def test_a_trigger_goes_to_the_interpreter():
    p = one_state(lambda p: ca.if_else(p["x"] < 5, p["r"], p["r"] / 4), r=1)
    exact = np.minimum(1 + 0.5 * DAYS, 5 + 0.125 * (DAYS - 8))
    fit = tr.fit(p, pd.DataFrame({"x": exact}, DAYS), {"r": (0.1, 2)})
    assert fit.parameters["r"] == pytest.approx(0.5, rel=1e-6)


def test_quick_runs_that_the_interpreter_contradicts_are_replaced(monkeypatch):
    true = Predictor.__call__
    monkeypatch.setattr(Predictor, "__call__", lambda x, *a: true(x, *a) * (1 + 0.1 * x.is_quick))
    p = one_state(lambda p: p.signal("supply", [0, 20], [1, 0]) * p["r"], 0, r=1)
    fit = tr.fit(p, pd.DataFrame({"x": 2 * np.minimum(DAYS, 20)}, DAYS), {"r": (0, 9)})
    assert fit.parameters["r"] == pytest.approx(2, rel=1e-6)


def test_a_model_that_blows_up_at_its_start_and_after_its_data_is_fitted():
    p = one_state(lambda p: p["r"] * p["x"] ** 2, r=0.5, horizon=100)
    fit = tr.fit(p, pd.DataFrame({"x": 1 / (1 - 0.02 * DAYS)}, DAYS), {"r": (1e-3, 1)})
    assert fit.parameters["r"] == pytest.approx(0.02, rel=1e-6)
    assert fit.solution("x", 25) == pytest.approx(2, rel=1e-6)


def test_a_model_that_never_runs_says_why():
    p = one_state(lambda p: p["r"] * p["x"] ** 2, r=2)
    with pytest.raises(tr.SolveError, match="blows up"):
        tr.fit(p, decayed(), {"r": (1, 3)})


def test_two_rates_that_can_change_places_are_ambiguous():
    p = tr.Problem()
    gut, blood = p.state("gut", initial=p.parameter("dose", 5)), p.state("blood", initial=0)
    uptake, loss = p.parameter("uptake", 1), p.parameter("loss", 0.1)
    p.horizon(40)
    p.dynamics(gut=-uptake * gut, blood=uptake * gut - loss * blood)
    exact = 10 * (np.exp(-0.1 * DAYS) - np.exp(-0.5 * DAYS)) * 0.5 / 0.4
    data = pd.DataFrame({"blood": exact + np.random.default_rng(0).normal(0, 0.1, 40)}, DAYS)
    wanted = {"uptake": (0.01, 3), "loss": (0.01, 3), "dose": (1, 100)}
    with pytest.warns(tr.AccuracyWarning, match="about as well"):
        fit = tr.fit(p, data, wanted)
    low, high = fit.intervals().loc["loss"]
    assert fit.status == "ambiguous" and low < 0.1 and high > 0.48


@pytest.mark.parametrize(
    ("data", "wanted", "keywords", "message"),
    [
        (decayed(), WANTED | {"first": (1e3, 1e4)}, {}, "than a constant"),
        (
            decayed().add(5 * np.sin(DAYS / 3), axis=0),
            WANTED,
            {},
            "correlated with the next in 'x'",
        ),
        (decayed(), WANTED, {"noise": ("normal", 0.3)}, "times as wide as their noise allows"),
        (decayed(12).abs().round(), WANTED, {"noise": "poisson"}, "Use negative-binomial"),
        (
            decayed().add(30 * (DAYS == 9), axis=0),
            WANTED,
            {},
            "'x' has 9.* at 9.0, where the model",
        ),
    ],
)
def test_residuals_that_are_not_the_noise_are_a_misfit(data, wanted, keywords, message):
    with pytest.warns(tr.AccuracyWarning, match=message):
        fit = tr.fit(decay(), data, wanted, **keywords)
    assert fit.status == "misfit" and "(misfit)" in repr(fit) and "<p>" in fit._repr_html_()


def test_scatter_that_grows_with_the_level_is_a_misfit():
    days = np.linspace(0, 40, 200)
    values = 100 * np.exp(-0.15 * days) * np.random.default_rng(0).lognormal(0, 0.3, 200)
    with pytest.warns(tr.AccuracyWarning, match="at one level as at another"):
        tr.fit(decay(), pd.DataFrame({"x": values}, days), WANTED)


def test_a_search_that_does_not_finish_is_inaccurate(monkeypatch):
    with pytest.warns(tr.AccuracyWarning, match="time_limit ran out"):
        assert tr.fit(decay(), decayed(), WANTED, time_limit=1e-9).status == "inaccurate"
    assert tr.fit(decay(), decayed(), WANTED, time_limit=1e3).status == "optimal"
    monkeypatch.setattr(climb, "_MOST_STEPS", {"rough": 1, "fine": 1})
    with pytest.warns(tr.AccuracyWarning, match="did not converge"):
        assert tr.fit(decay(), decayed(), WANTED).status == "inaccurate"


def test_a_guess_chooses_among_equal_peaks():
    p = one_state(lambda p: -(p["k"] ** 2) * p["x"], 100, k=1)
    for sign in (-1, 1):
        fit = tr.fit(p, decayed(0), {"k": (-2, 2)}, guess={"k": sign * 0.3})
        assert fit.parameters["k"] == pytest.approx(sign * 0.05**0.5, rel=1e-6)
    with pytest.raises(tr.ModelError, match="guess= has 'first', which is not estimated"):
        tr.fit(decay(), decayed(), {"k": (0, 1)}, guess={"first": 1})
