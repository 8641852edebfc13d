"""The integrator of many copies, and the trials that use it."""

import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import transcribe as tr
from transcribe.ensemble.adjoint import Adjoint
from transcribe.ensemble.runs import Runs
from transcribe.ensemble.schedule import Schedule
from transcribe.modelling.case import bind
from transcribe.modelling.problem import compiled
from transcribe.simulation.side_by_side import SideBySide

SIDE_BY_SIDE = "Dormand-Prince"


def integrated(rates, start, edges, tolerance=1e-9):
    size, count = start.shape
    integrator, y = SideBySide(count, np.ptp(edges), tolerance, size, size, 100), start

    def rates_of(copies):
        return lambda t, values: (rates(copies, t, values), values[:0])

    with np.errstate(all="ignore"):
        for first, last in zip(edges, edges[1:], strict=False):
            y = integrator.advance(rates_of, y, first, last)
    return y, integrator.paths()


def test_each_copy_is_accurate_at_its_end_and_between_its_steps():
    speeds, times = np.geomspace(0.1, 30, 40), np.linspace(0, 2, 57)
    start = np.array([np.ones(40), np.zeros(40)])
    _, paths = integrated(lambda k, t, y: speeds[k] * np.array([-y[1], y[0]]), start, [0, 0.7, 2])
    assert paths.of_all(times)[..., 0] == pytest.approx(np.cos(np.outer(speeds, times)), abs=1e-7)


def test_a_copy_does_not_depend_on_its_neighbours():
    speeds = np.array([0.3, 25.0])
    alone = integrated(lambda k, t, y: np.cos(speeds[k] * t) * y, np.ones((1, 1)), [0, 3])[1]
    beside = integrated(lambda k, t, y: np.cos(speeds[k] * t) * y, np.ones((1, 2)), [0, 3])[1]
    assert beside.curve(0).edges == pytest.approx(alone.curve(0).edges, abs=1e-6)
    assert len(beside.curve(1).edges) > 2 * len(beside.curve(0).edges)


def test_stiff_copies_go_on_by_lsoda():
    speeds, times = np.array([1, 1e5, 3, 1e8]), np.array([0.01, 0.5, 1.0, 1.7, 2.0])
    _, paths = integrated(
        lambda k, t, y: -speeds[k] * (y - np.cos(t)) - np.sin(t), np.full((1, 4), 2.0), [0, 1, 2]
    )
    exact = np.cos(times) + np.exp(-np.outer(speeds, times))
    assert paths.of_all(times)[..., 0] == pytest.approx(exact, abs=1e-7)


def test_a_copy_that_blows_up_takes_no_other_with_it():
    end, _ = integrated(lambda k, t, y: y**2, np.array([[0.2, 2.0, 0.4, 3.0]]), [0, 1, 2])
    assert end[0] == pytest.approx([1 / 3, np.nan, 2, np.nan], rel=1e-7, nan_ok=True)


def test_a_compartment_comes_back_from_next_to_nothing():
    depths = np.array([20.0, 60.0])
    end, _ = integrated(lambda k, t, y: -depths[k] * np.cos(t) * y, np.ones((1, 2)), [0, np.pi])
    assert end[0] == pytest.approx([1, 1], rel=1e-6)


def decay():
    """With a dose at t=1, x = exp(-kt) until then, and (exp(-k) + 2)·exp(-k(t - 1)) after."""
    p = tr.Problem()
    k, x = p.parameter("k", 1.0), p.state("x", initial=p.parameter("x0", 1.0), bounds=(0, None))
    u = p.control("u", bounds=(0, 1), during=(0.5, 1.5))
    p.horizon(2)
    p.dynamics(x=-k * x)
    p.impulse(1, {"x": x + p.variable("size", bounds=(0, 3))}, name="dose")
    p.subject_to(x <= 2.5, name="cap")
    p.subject_to(p.final(x) >= 0.8, name="goal")
    p.output("time above", p.integral(x > 2))
    p.output("double", 2 * x)
    p.minimize(p.integral(x + u))
    return p


def test_a_trial_matches_its_closed_form():
    p, k = decay(), np.linspace(0.2, 2, 30)
    plan = tr.simulate(p, {"u": 1}, {"size": 2})
    table, peak = tr.sweep(p, {"k": k}, policy=plan), np.exp(-k) + 2
    assert {each.scheme for each in table["solution"]} == {SIDE_BY_SIDE}
    assert table["cost"].to_numpy() == pytest.approx(1 + (1 - np.exp(-k)) * (1 + peak) / k, 1e-8)
    assert table["excess of cap"].to_numpy() == pytest.approx(np.maximum(peak - 2.5, 0), abs=1e-8)
    short = np.maximum(0.8 - peak * np.exp(-k), 0)
    assert table["excess of goal"].to_numpy() == pytest.approx(short, abs=1e-8)
    above = np.minimum(np.log(peak / 2) / k, 1)
    assert table["time above"].to_numpy() == pytest.approx(above, abs=1e-7)
    one = table["solution"][7]
    assert (one["k"], one["size"], one.impulses) == (k[7], 2, {"dose": 1})
    assert one("double", 1, side="left") == pytest.approx(2 * np.exp(-k[7]), 1e-8)
    assert one("x", 1) == pytest.approx(peak[7], 1e-8)
    assert one("u", [0.4, 0.6, 1.6]) == pytest.approx([0, 1, 0])
    assert tr.check(one).findings["dynamics"].ok


def test_a_trial_survives_pickling_and_a_folder(tmp_path):
    p, cases = decay(), {"k": np.linspace(0.2, 2, 15)}
    plan = tr.simulate(p, {"u": 1}, {"size": 2})
    table = pickle.loads(pickle.dumps(tr.sweep(p, cases, policy=plan)))
    kept = [tr.sweep(p, cases, policy=plan, folder=tmp_path) for _ in range(2)][1]
    for each in (table, kept):
        assert each["solution"][14]("x", 0.5) == pytest.approx(np.exp(-1), 1e-8)


def test_cases_that_fail_keep_their_rows_and_reasons():
    p = tr.Problem()
    x = p.state("x", initial=p.parameter("x0", 0.1), bounds=(0, None))
    p.horizon(1)
    p.dynamics(x=x**2)
    p.minimize(p.final(x))
    starts = np.array([-1, 2, *np.linspace(0.1, 0.9, 14)])
    table = tr.sweep(p, {"x0": starts}, policy=tr.simulate(p))
    assert list(table["status"]) == ["failed"] * 2 + ["simulated"] * 14
    assert "initial value" in table["reason"][0]
    assert "t=0.5" in table["reason"][1] or "t=0.49" in table["reason"][1]
    assert table["cost"][2:].to_numpy() == pytest.approx(1 / (1 / starts[2:] - 1), 1e-7)


def test_a_brief_excess_over_a_soft_limit_is_paid_for():
    """x = a·t(2 - t) passes 1 for a time 2·sqrt(1 - 1/a)."""
    p = tr.Problem()
    x = p.state("x", initial=0)
    p.horizon(2.07)
    p.dynamics(x=2 * p.parameter("a", 1.1) * (1 - p.t))
    p.subject_to(x <= 1, name="cap", penalty=1e6)
    p.minimize(p.integral(1))
    a = 1 + np.geomspace(1e-6, 0.1, 20)
    table = tr.sweep(p, {"a": a}, policy=tr.simulate(p))
    assert table["solution"][0].scheme == SIDE_BY_SIDE
    paid = 1e6 * 4 / 3 * (a - 1) * np.sqrt(1 - 1 / a)
    assert table["cost"].to_numpy() == pytest.approx(2.07 + paid, 1e-7)


@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        (lambda p, x, a: ca.if_else(p.t < a, 1, 0), lambda a: a),
        (lambda p, x, a: ca.if_else(x < a, 1, 2), lambda a: 2 - a),
        (lambda p, x, a: ca.exp(-(((p.t - a) / 1e-3) ** 2)), lambda a: 1e-3 * np.pi**0.5 + 0 * a),
    ],
    ids=["uncertain date", "trigger", "pulse"],
)
def test_what_has_no_common_stops_is_simulated_one_by_one(rate, exact):
    p, a = tr.Problem(), np.linspace(0.2, 0.8, 13)
    x = p.state("x", initial=0)
    p.horizon(1)
    p.dynamics(x=rate(p, x, p.parameter("a", 0.5)))
    p.minimize(p.final(x))
    table = tr.sweep(p, {"a": a}, policy=tr.simulate(p))
    assert table["cost"].to_numpy() == pytest.approx(exact(a), 1e-6)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (tr.problems.two_control_sir, "beta"),
        (tr.problems.minimum_time_sir, "beta"),
        (tr.problems.multigroup_impulse, "b"),
        (tr.problems.metapopulation, "gamma"),
    ],
)
def test_trials_of_the_papers_agree_with_the_interpreter(build, name):
    plan = tr.solve(p := build(), search="local")
    values = plan[name] * np.linspace(0.8, 1.2, 12)
    table = tr.sweep(p, pd.DataFrame({name: values}), policy=plan)
    assert table["solution"][11].scheme == SIDE_BY_SIDE
    alone = tr.simulate(p, plan, parameters={name: values[11]})
    assert table["cost"][11] == pytest.approx(alone.cost, 2e-8)
    times = np.linspace(0, plan.t[-1], 23)
    pd.testing.assert_frame_equal(
        table["solution"][11].to_frame(times), alone.to_frame(times), rtol=1e-6, atol=1e-8
    )


def test_the_adjoint_has_the_derivatives_in_times_jumps_and_initial_values():
    """The cost is (x0·exp(-kτ) + d)·exp(-k(T - τ)) + ∫u²."""
    p = tr.Problem()
    k, x = p.parameter("k", 1.0), p.state("x", initial=p.parameter("x0", 1.5))
    when, dose, end = (p.variable(name, bounds=(0, 5)) for name in ("when", "d", "T"))
    p.horizon(end)
    p.dynamics(x=-k * x)
    p.impulse(when, {"x": x + dose}, name="dose")
    p.minimize(p.final(x) + p.integral(p.control("u") ** 2))
    plan = tr.simulate(p, {"u": 3}, {"when": 0.5, "d": 2, "T": 2})
    rates = np.array([0.5, 1.0, 2.0])
    with np.errstate(all="ignore"):
        schedule = Schedule(bind(compiled(p), None), plan._record)
        adjoint = Adjoint(Runs(schedule, np.column_stack([rates, [1.5] * 3]), 1e-10))
    old, new = 1.5 * np.exp(-2 * rates), 2 * np.exp(-1.5 * rates)
    slopes = [rates * new, new / 2, 9 - rates * (old + new), -2 * old - 1.5 * new, old / 1.5]
    assert adjoint.in_constants == pytest.approx(np.transpose(slopes), 1e-6)
    assert adjoint.in_controls(np.array([0, 0.25, 2]))[1, :, 0] == pytest.approx([1.5, 10.5])
    assert adjoint.costates(np.array([1.0]), False)[:, 0, 0] == pytest.approx(np.exp(-rates), 1e-6)


@pytest.mark.parametrize(
    ("limit", "excess"),
    [
        (lambda x: ca.fabs(x - 1) >= 0.05, 0.05),
        (lambda x: 1 / (1 + 1e5 * (x - 1) ** 2) <= 0.5, 0.5),
    ],
)
def test_a_sharp_limit_on_a_smooth_path_has_its_true_excess(limit, excess):
    p = tr.Problem()
    x = p.state("x", initial=0)
    p.horizon(2)
    p.dynamics(x=p.parameter("speed", 1))
    p.subject_to(limit(x), name="c")
    table = tr.sweep(p, {"speed": np.linspace(0.7, 1.35, 12)}, policy=tr.simulate(p))
    assert table["excess of c"].to_numpy() == pytest.approx([excess] * 12, abs=1e-5)


def test_a_stiff_trial_is_within_the_error_that_it_states():
    p, rates = tr.Problem(), np.linspace(0.7, 1.3, 12)
    x, y = p.state("x", initial=1), p.state("y", initial=0)
    p.horizon(2)
    p.dynamics(x=-y, y=1e5 * (p.parameter("a", 1) * x - y))
    p.minimize(p.final(x))
    table = tr.sweep(p, {"a": rates}, policy=tr.simulate(p))
    exact = [expm(2 * np.array([[0, -1], [1e5 * a, -1e5]]))[0, 0] for a in rates]
    assert table["solution"][0].scheme == SIDE_BY_SIDE
    assert table["cost"].to_numpy() == pytest.approx(exact, rel=table["error"][0])
