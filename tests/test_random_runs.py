"""Random runs against exact laws, and against a simulator that goes event by event."""

import functools
import math

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import transcribe as tr
from benchmarks import gillespie
from benchmarks.town import BEDS, ON_A_GRID, exactly, town
from transcribe.stochastic import draws, sample


def assert_mean(values, exact):
    """Within four standard errors, either way."""
    values = np.asarray(values, float)
    assert values.mean() == pytest.approx(exact, abs=4 * stats.sem(values))


def assert_same_mean(one, other):
    error = np.hypot(stats.sem(np.asarray(one, float)), stats.sem(np.asarray(other, float)))
    assert np.mean(one) == pytest.approx(np.mean(other), abs=4 * error)


def birth_and_death(first=2, end=10):
    p = tr.Problem()
    n = p.state("n", initial=first)
    p.horizon(end)
    p.flow(None, "n", p.parameter("birth", 0.3) * n)
    p.flow("n", None, 0.2 * n)
    p.output("last", p.final(n))
    return p


def diffusion(initial, drift, size, end=1):
    p = tr.Problem()
    x = p.state("x", initial=initial)
    p.horizon(end)
    p.dynamics(x=drift(x))
    p.noise(x=size(x))
    p.output("last", p.final(x))
    return p, x


@pytest.mark.parametrize(("first", "birth"), [(1, 0.3), (3, 0.15), (2, 0.6)])
def test_extinction_in_a_birth_and_death_process(first, birth):
    """Kendall's formula."""
    last = tr.sweep(birth_and_death(first), parameters={"birth": birth}, runs=20_000, seed=0)[
        "last"
    ]
    growth = math.exp((birth - 0.2) * 10)
    assert_mean(last == 0, (0.2 * (growth - 1) / (birth * growth - 0.2)) ** first)
    assert_mean(last, first * growth)
    assert last.min() == 0 and (last % 1 == 0).all()


def final_sizes(susceptible, infected, ratio):
    """The chance of each number of new cases, by recursion over the next event."""

    @functools.cache
    def chances(s, i):
        if not i:
            return np.eye(susceptible + 1)[susceptible - s]
        infection = ratio * s / (ratio * s + 1)
        return (1 - infection) * chances(s, i - 1) + (infection * chances(s - 1, i + 1) if s else 0)

    return chances(susceptible, infected)


@pytest.mark.parametrize("people", [12, 150])
def test_final_sizes_of_a_small_epidemic(people):
    p = tr.Problem()
    S, I = p.state("S", initial=people - 1), p.state("I", initial=1)
    p.horizon(40)
    p.flow("S", "I", 2 * S * I / people)
    p.flow("I", None, I)
    p.output("cases", people - 1 - p.final(S))
    cases, exact = tr.sweep(p, runs=20_000, seed=0)["cases"], final_sizes(people - 1, 1, 2 / people)
    found = np.bincount(cases.astype(int), minlength=people) / len(cases)
    # Kolmogorov's bound, at the level of one in a thousand.
    assert np.abs(found.cumsum() - exact.cumsum()).max() < 1.95 / math.sqrt(len(cases))
    assert_mean(cases, exact @ np.arange(people))


@pytest.mark.parametrize("pull", [0.5, 30])
def test_the_variance_of_an_ornstein_uhlenbeck_process(pull):
    p, _ = diffusion(1, lambda x: -pull * x, lambda x: 0.7, end=2)
    last, mean = tr.sweep(p, runs=20_000, seed=0)["last"], math.exp(-2 * pull)
    assert_mean(last, mean)
    assert_mean((last - mean) ** 2, 0.49 * (1 - mean**2) / (2 * pull))


def test_noise_is_in_the_sense_of_ito():
    p, _ = diffusion(1, lambda x: 0.1 * x, lambda x: 0.8 * x)
    last = tr.sweep(p, runs=10_000, seed=0)["last"]
    assert_mean(last, math.exp(0.1))
    assert_mean(np.log(last), 0.1 - 0.32)


def test_noise_that_vanishes_at_zero_lets_a_state_die_out():
    """Feller's branching diffusion is extinct with the chance exp(-2x/(σ²t))."""
    p, _ = diffusion(0.2, lambda x: 0, ca.sqrt)
    last = tr.sweep(p, runs=10_000, seed=0)["last"]
    assert last.min() == 0
    assert_mean(last == 0, math.exp(-0.4))
    assert_mean(last, 0.2)


def test_a_limit_may_be_passed_between_steps():
    """The reflection principle."""
    p, x = diffusion(0, lambda x: 0, lambda x: 1)
    p.subject_to(x <= 1, name="cap")
    assert_mean(tr.sweep(p, runs=30_000, seed=0)["excess of cap"] > 0, 2 * stats.norm.sf(1))


def test_a_rate_that_changes_with_time():
    p = tr.Problem()
    n = p.state("n", initial=0)
    p.horizon(3)
    p.flow(None, "n", 1 + ca.sin(5 * p.t) + 2 * (p.t > 2) + p.signal("more", [0, 1], [0, 1]))
    p.output("last", p.final(n))
    last, mean = tr.sweep(p, runs=10_000, seed=0)["last"], 3 + (1 - math.cos(15)) / 5 + 2 + 2
    assert_mean(last, mean)
    assert_mean((last - mean) ** 2, mean)


def test_vectors_flow_by_their_labels():
    p = tr.Problem()
    ill = p.state("ill", initial=[400, 6], labels=["young", "old"])
    well = p.state("well", initial=0, labels=["old", "young"])
    p.horizon(1)
    p.flow("ill", "well", ca.DM([0.5, 2]) * ill)
    p.output("recovered", p.final(well[1]))
    p.output("old ones", p.final(well[0] + ill[1]))
    table, share = tr.sweep(p, runs=5000, seed=0), 1 - math.exp(-0.5)
    assert (table["old ones"] == 6).all()
    assert_mean(table["recovered"], 400 * share)
    assert_mean((table["recovered"] - 400 * share) ** 2, 400 * share * (1 - share))
    assert tr.simulate(p)["recovered"] == pytest.approx(400 * share, rel=1e-6)


def test_an_impulse_leaves_whole_individuals_and_the_right_mean():
    p = tr.Problem()
    S, V = p.state("S", initial=7), p.state("V", initial=0)
    p.horizon(2)
    p.flow("S", "V", 0.1 * S)
    p.impulse(at=1, jump={"S": 0.7 * S, "V": V + 0.3 * S})
    p.output("left", p.final(S))
    p.output("all", p.final(S + V))
    table = tr.sweep(p, runs=5000, seed=0)
    assert (table["all"] == 7).all() and (table["left"] % 1 == 0).all()
    assert_mean(table["left"], 7 * 0.7 * math.exp(-0.2))


def test_a_town_under_a_weekly_rule():
    p, rule = town()
    ours = tr.sweep(p, policy=rule, variables=ON_A_GRID, runs=10_000, seed=0)
    exact = exactly(**ON_A_GRID, runs=10_000)
    assert_same_mean(ours["cost"], exact.costs)
    assert_same_mean(ours["excess of beds"] > 0, exact.peaks > BEDS)


def test_a_town_that_reads_late_reports_with_hysteresis():
    p, _ = town()
    late, u = p.delayed(p["I"], 7), p["u"]
    rule = {"u": ca.if_else(late > ca.if_else(u > 0, 30.5, 45.5), 0.6, 0)}
    ours = tr.sweep(p, policy=rule, runs=5000, seed=0)
    exact = gillespie.town(
        lambda week, seen, u: 0.6 * (seen[max(week - 1, 0)] > np.where(u > 0, 30.5, 45.5)), 5000, 1
    )
    assert_same_mean(ours["cost"], exact.costs)
    assert_same_mean(ours["excess of beds"] > 0, exact.peaks > BEDS)


def test_a_schedule_and_a_feedback_under_noise():
    p = tr.Problem()
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(1)
    p.dynamics(x=u)
    p.noise(x=0.5)
    p.minimize(p.integral(x**2 + u**2))
    closed = math.tanh(1) + 0.25 * math.log(math.cosh(1))
    for policy, exact in (
        (tr.solve(p), math.tanh(1) + 0.125),
        ({"u": -ca.tanh(1 - p.t) * x}, closed),
        (tr.feedback(p, {"x": (-3, 3)}), closed),
    ):
        assert_mean(tr.sweep(p, policy=policy, runs=30_000, seed=0)["cost"], exact)


def test_runs_depend_on_the_seed_alone(monkeypatch):
    p = birth_and_death(50)
    first = tr.sweep(p, runs=60, seed=3)["last"]
    assert first[0] == tr.simulate(p, seed=3)["last"]
    assert first[:7].equals(tr.sweep(p, runs=7, seed=3)["last"])
    assert not first.equals(tr.sweep(p, runs=60, seed=4)["last"])
    monkeypatch.setattr(sample, "_COPIES", 17)
    for n_jobs in (1, 2):
        assert first.equals(tr.sweep(p, runs=60, seed=3, n_jobs=n_jobs)["last"])


def test_each_case_has_its_runs():
    table = tr.sweep(birth_and_death(), {"birth": [0.1, 0.4]}, runs=3000, seed=0)
    assert table["run"].tolist() == [*range(3000)] * 2
    for birth, rows in table.groupby("birth"):
        assert_mean(rows["last"], 2 * math.exp((birth - 0.2) * 10))


def test_a_row_and_its_solution_are_the_same_run(tmp_path):
    p, rule = town()
    table = tr.sweep(p, policy=rule, variables=ON_A_GRID, runs=20, seed=0)
    for cost, run in table[["cost", "solution"]].to_numpy()[::7]:
        assert run(p.integral(p["u"] ** 2 + p["I"] / 5000)) == pytest.approx(cost, rel=1e-9)
        mondays = np.arange(0, 196, 7)
        assert run("u", mondays + 3) == pytest.approx(0.54 * (run("I", mondays) > 62.5))
    run.save(tmp_path / "run")
    assert repr(tr.load(tmp_path / "run")) == repr(run)
    assert "one random run" in repr(run)


def test_without_a_seed_the_model_is_noise_free_and_says_so():
    run = tr.simulate(birth_and_death())
    assert run["last"] == pytest.approx(2 * math.e, rel=1e-6)
    assert "noise-free" in repr(run)
    assert "noise" not in repr(tr.solve(tr.problems.two_control_sir(), search="local"))


def test_a_flow_adds_to_the_dynamics():
    p = tr.Problem()
    x = p.state("x", initial=10)
    p.horizon(1)
    p.flow("x", None, x)
    p.dynamics(x=3)
    p.output("last", p.final(x))
    assert tr.simulate(p)["last"] == pytest.approx(3 + 7 / math.e, rel=1e-6)


@given(st.integers(0, 40), st.floats(0.1, 300), st.integers(0, 100))
def test_counts_stay_whole_and_never_go_negative(first, rate, seed):
    p = tr.Problem()
    p.state("queue", initial=first), p.state("served", initial=0)
    p.horizon(1)
    p.flow("queue", "served", rate)
    run = tr.simulate(p, seed=seed)
    queue, served = (run(name, np.linspace(0, 1, 301)) for name in ("queue", "served"))
    assert queue.min() >= 0 and np.allclose(queue, queue.round())
    assert np.allclose(queue + served, first)


@pytest.mark.parametrize("mean", [0.01, 1, 4.9, 5.1, 40, 1e5])
def test_poisson_quantiles(mean):
    shares = draws.uniforms(draws.streams(0, 20_000), 0, 1)[0]
    misses = draws.poisson(np.full(len(shares), float(mean)), shares) - stats.poisson.ppf(
        shares, mean
    )
    assert np.abs(misses).max() <= 1 and np.mean(misses != 0) < 0.003


def test_a_loop_of_plans_lives_through_one_random_run():
    p = tr.Problem()
    x, u = p.state("x", initial=1), p.control("u", changes_at=[1, 2])
    p.horizon(3)
    p.dynamics(x=u)
    p.noise(x=0.5)
    p.minimize(p.integral(u**2) + p.final(x**2))
    loop, days = tr.replan(p, every=1, seed=0), np.arange(3)
    assert loop("u", days + 0.5) == pytest.approx(-loop("x", days) / (4 - days), rel=1e-4)
    assert abs(loop("x", 3) - 0.25) > 0.01
    assert loop.cost == tr.replan(p, every=1, seed=0).cost


def test_a_negative_rate_is_named():
    p = birth_and_death()
    with pytest.raises(tr.ModelError, match="flow from None to 'n' has the negative rate"):
        tr.simulate(p, parameters={"birth": -1}, seed=0)
    with pytest.warns(tr.AccuracyWarning, match="5 of 10 runs failed"):
        table = tr.sweep(p, pd.DataFrame({"birth": [-1, 0.1]}), runs=5, seed=0)
    assert table["status"].tolist() == ["failed"] * 5 + ["simulated"] * 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: tr.simulate(birth_and_death(0.01), seed=0), "counts, and not as shares"),
        (lambda p: p.flow("n", "m", 1), "'m'"),
        (lambda p: p.flow(None, None, 1), "at one end"),
        (lambda p: p.flow("n", "n", 1), "itself"),
        (lambda p: p.flow("n", None, -1), "negative rate"),
        (lambda p: p.flow("n", None, ca.vertcat(p["n"], 1)), "size 2"),
        (lambda p: p.noise(m=1), "'m'"),
        (lambda p: (p.noise(n=1), p.noise(n=2)), "already has noise"),
        (lambda p: p.subject_to(p["n"] <= 5, chance=1), "between 0 and 1"),
        (lambda p: p.subject_to(p["n"] <= 5, chance=95), "between 0 and 1"),
        (lambda p: p.subject_to(p["n"] == 5, chance=0.9), "equality"),
        (lambda p: p.subject_to(p["n"] <= 5, chance=0.9, penalty=1), "both"),
        (lambda p: tr.simulate(p, seed=-1), "seed"),
        (lambda p: tr.sweep(p, runs=0), "runs"),
        (lambda p: tr.sweep(p, runs=10**12), "GB"),
        (lambda p: tr.sweep(p, runs=5, folder="runs"), "same seed"),
        (lambda p: tr.sweep(p, policy={}), "needs cases"),
        (lambda p: tr.sweep(tr.problems.two_control_sir(), runs=5), "nothing random"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(tr.ModelError, match=message):
        call(birth_and_death())


def test_a_loop_of_plans_meets_the_luck_of_any_other_policy():
    p = birth_and_death(first=20, end=6)
    p.minimize(p.integral(p["n"] + p.control("u", changes_at=[2, 4]) ** 2))
    loop, idle = tr.replan(p, every=2, seed=0), tr.simulate(p, {"u": 0}, seed=0)
    assert loop("n", np.arange(7)).tolist() == idle("n", np.arange(7)).tolist()


def test_an_optional_impulse_is_skipped():
    p = birth_and_death(first=0)
    p.impulse(at=5, jump={"n": p["n"] + 10}, name="import", optional=True)
    assert tr.simulate(p, skip=["import"], seed=0)["last"] == 0


def test_a_strict_limit_on_a_count_is_refused():
    p = birth_and_death()
    p.subject_to(p["n"] > 0, chance=0.9)
    with pytest.raises(tr.ModelError, match="I >= 1"):
        tr.sweep(p, runs=10, seed=0)


@pytest.mark.parametrize("pull", [1e4, 1e7])
def test_a_stiff_model_is_named(pull):
    p, _ = diffusion(1, lambda x: -pull * x, lambda _: 1, end=10)
    with pytest.raises(tr.SolveError, match="too stiff"):
        tr.simulate(p, seed=0)


def beside_noise():
    """x moves at the rate 1 - u, and chance has no part in that."""
    p = birth_and_death()
    x, u = p.state("x", initial=0), p.control("u")
    p.dynamics(x=1 - u)
    return p, x, u


def test_thresholds_that_only_drift_moves_are_met_exactly():
    p, x, u = beside_noise()
    run = tr.simulate(p, {"u": ca.if_else(x > ca.if_else(u > 0, 0, 1), 3, 0)}, seed=0)
    assert (run["x"].max(), run("x", 10)) == pytest.approx((1, 1), abs=1e-6)


def test_a_run_slides_along_such_a_threshold():
    p, x, _ = beside_noise()
    run = tr.simulate(p, {"u": ca.if_else(x > 9.8, 3, 0)}, seed=0)
    assert run("x", 10) == pytest.approx(9.8, abs=2e-3)
