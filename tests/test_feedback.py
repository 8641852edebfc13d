"""Feedback laws against closed forms, and against collocation, which shares no method with them."""

import functools
import math
import pickle
import zipfile
from pathlib import Path

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import transcribe as tr
from benchmarks import feedback as tasks
from benchmarks import strategies
from transcribe.arrays import Batch
from transcribe.laws.grid import Axis, Grid
from transcribe.simulation.vectorised import Vectorised

LINE = {"x": (-2, 2)}
SAMPLE = Path(__file__).parent / "samples" / "format-1.feedback"


def mover(end=1, start=0, initial=1, **control):
    p = tr.Problem("mover")
    x, u = p.state("x", initial=initial), p.control("u", **control)
    p.horizon(end, start=start)
    p.dynamics(x=p.parameter("gain", 1) * u)
    return p, x, u


def drifter(end=1):
    p = tr.Problem("drifter")
    x = p.state("x", initial=1)
    p.horizon(end)
    p.dynamics(x=0)
    p.minimize(p.integral(x**2))
    return p, x


@functools.cache
def made(name):
    build, region, _ = tasks.TASKS[name]
    return (p := build()), tr.feedback(p, region)


def agrees(p, optimum, region=LINE, start=None, t=0):
    """To the 1% and 0.5% that are promised, from either side."""
    law = tr.feedback(p, region)
    run = tr.simulate(p, law)
    assert law.value(t, start or {"x": 1}) == pytest.approx(optimum, rel=1e-2)
    assert run.cost == pytest.approx(optimum, rel=5e-3)
    return law, run


@given(st.lists(st.floats(0.5, 1), min_size=7, max_size=12), st.floats(0, 1))
def test_interpolation_is_exact_for_a_cubic_on_any_nodes(widths, share):
    nodes = 10 + np.cumsum(widths)
    point = nodes[1] + share * (nodes[-2] - nodes[1])
    found = Grid([Axis(nodes, False)]).at(nodes**3, np.array([[point]]))
    assert found == pytest.approx(point**3, rel=1e-12)


def test_interpolation_does_not_ripple_beside_a_step():
    nodes = np.arange(10.0)
    found = Grid([Axis(nodes, False)]).at(1.0 * (nodes > 4), np.linspace(0, 9, 91)[:, None])
    assert (found.min(), found.max()) == (0, 1)


@pytest.mark.parametrize("extra", [ca.tanh, ca.erf], ids=["listed", "not listed"])
def test_many_points_at_once_are_as_casadi_has_them(extra):
    x, a = ca.SX.sym("x", 2), ca.SX.sym("a")
    terms = [ca.if_else(x[0] < a, ca.log(x[1]), x[1] ** a), ca.fmax(ca.sqrt(x[0]), 1 / x[1])]
    outputs = [ca.vertcat(*terms), extra(2 * x[0]) - ca.fabs(x[1]) ** 2, ca.SX(3)]
    points = np.random.default_rng(0).normal(size=(1000, 2)), np.array([0.3])
    ours, theirs = (kind([x], a, outputs)(*points) for kind in (Vectorised, Batch))
    np.testing.assert_allclose(np.hstack(ours), np.hstack(theirs), rtol=1e-12)


def test_riccatis_value_and_gain_at_all_times():
    law, t, x = made("regulator")[1], np.array([[0], [0.313], [0.8]]), np.array([-2, -0.3, 0.7, 2])
    assert law.value(t, {"x": x}) == pytest.approx(np.tanh(1 - t) * x**2, rel=1e-3)
    assert law("u", t, {"x": x}) == pytest.approx(-np.tanh(1 - t) * x, rel=3e-2)
    assert law.value(1, {"x": 2}) == 0 and isinstance(law("u", 0, {"x": 1}), float)
    assert abs(law.value(0, {"x": 1}) / math.tanh(1) - 1) < law.error < 1e-3


@pytest.mark.parametrize(
    "name", ["two controls", "Luus's reactor", "cap, weekly", "vaccine supply"]
)
def test_the_value_and_the_closed_loop_reach_the_optimum(name):
    row = tasks.measure(tasks.TASKS[name])
    assert abs(row["value off by"]) < 1e-2 and abs(row["loop off by"]) < 5e-3
    assert abs(row["value off by"]) < 3 * row["estimate"]


def test_three_states_and_a_vector():
    p = tr.Problem()
    x, u = p.state("x", initial=[1, 0, 0]), p.control("u", bounds=(-6, 6), changes_at=[0.5])
    p.horizon(1)
    p.dynamics(x=[x[1], x[2], u])
    p.minimize(p.integral(ca.sumsqr(x) + u**2) + p.final(10 * x[0] ** 2))
    agrees(p, tr.solve(p).cost, {"x": (-1, 1)}, {"x": [1, 0, 0]})


def test_suppression_is_found_where_it_is_cheaper():
    build, attained, resolution = strategies.lockdowns()["lockdown 29"]
    solution = tr.solve(build(), search="grid")
    assert attained * (1 - resolution) < solution.cost < attained
    assert (solution.status, solution.scope) == ("optimal", "grid")
    assert solution._record.grid.value == pytest.approx(attained, rel=resolution)
    assert "gap to it is" in repr(solution)


def test_piunovskiys_regions_and_values():
    p, law = made("isolation")
    x, y = np.array([1, 1, 1, 1, 0.1]), np.array([5, 12, 30, 0.05, 1])
    known = [tr.problems.isolation_closed_form(x0=a, y0=b) for a, b in zip(x, y, strict=True)]
    assert law.value(3, {"x": x, "y": y}) == pytest.approx([each.value for each in known], rel=1e-2)
    assert law("isolation", 0, {"x": x, "y": y}).tolist() == [x.policy == "now" for x in known]
    assert law("share", 0, {"x": 1, "y": 5}) == 1
    assert not law("isolation", 0, {"x": 1, "y": 5}, after="isolation")
    assert law.value(0, {"x": 1, "y": 0}) == pytest.approx(0, abs=1e-9)
    waited, never = tr.simulate(p, law), tr.simulate(p, law, initial={"y": 0.05})
    assert waited.cost == pytest.approx(known[1].value, rel=5e-3)
    assert waited["tau"] == waited.impulses["isolation"] == pytest.approx(known[1].time, abs=0.6)
    assert never.impulses == tr.simulate(p, law, skip="isolation").impulses == {"isolation": None}


@pytest.mark.parametrize("discount", [0, 0.5])
def test_an_endless_regulator(discount):
    p, x, u = mover(math.inf)
    p.minimize(p.integral(ca.exp(-discount * p.t) * (x**2 + u**2)))
    law, gain = tr.feedback(p, LINE), math.sqrt(1 + discount**2 / 4) - discount / 2
    assert law.value([0, 3], {"x": 1}) == pytest.approx(gain * np.exp([0, -3 * discount]), rel=2e-3)
    assert law("u", 100, {"x": -1}) == pytest.approx(gain, rel=2e-2)


def test_an_endless_horizon_whose_signal_settles():
    p, x, u = mover(math.inf)
    p.minimize(p.integral(ca.exp(-p.t) * ((x - p.signal("aim", [0, 1], [1, 0.5])) ** 2 + u**2)))
    assert tr.feedback(p, LINE).value(0, {"x": 1}) == pytest.approx(tr.solve(p).cost, rel=1e-2)


def test_a_cost_that_never_settles_is_an_error():
    p, x, u = mover(math.inf)
    p.minimize(p.integral(1 + x**2 + u**2))
    with pytest.raises(tr.SolveError, match="never settles"):
        tr.feedback(p, LINE)


def test_the_grid_goes_where_paths_from_a_narrow_region_go():
    p, x, u = mover(3, start=1)
    p.maximize(-p.integral(x**2 + u**2))
    agrees(p, -math.tanh(2), {"x": (0.9, 1.1)}, t=1)


@pytest.mark.parametrize(
    ("end", "growth", "price", "gain"),
    [(50, 0, 1, 1), (5, 0, 0.01, 0.1), (5, 5, 1, 5 + math.sqrt(26))],
    ids=["long", "cheap", "unstable"],
)
def test_a_control_without_bounds_goes_as_far_as_it_needs(end, growth, price, gain):
    p = tr.Problem()
    x, u = p.state("x", initial=2), p.control("u")
    p.horizon(end)
    p.dynamics(x=growth * x + u)
    p.minimize(p.integral(x**2 + price * u**2))
    agrees(p, 4 * gain, start={"x": 2})


def test_a_late_start_may_need_more_than_any_early_one():
    p, x, u = mover()
    p.subject_to(p.final(x) >= 3)
    p.minimize(p.integral(u**2))
    law, _ = agrees(p, 4, {"x": (-1, 1)})
    assert law.value(0.9, {"x": 0}) == pytest.approx(90, rel=1e-2)


def test_a_prize_far_outside_the_region_is_seen():
    p, x, u = mover(bounds=(0, 30))
    p.maximize(p.final(20 * ca.fmax(x - 7, 0)) - p.integral(u**2 / 2))
    agrees(p, 80, {"x": (0, 1)})


def test_an_unbounded_cost_is_not_given_a_value_in_silence():
    p, x, u = mover(2)
    p.minimize(p.integral(u**2 - x**2))
    with pytest.warns(tr.AccuracyWarning):
        tr.feedback(p, LINE)


def test_a_concave_cost_is_not_paid_for_a_blend_of_two_bounds():
    p, x, u = mover(2, bounds=(-1, 0))
    p.minimize(p.integral(ca.sqrt(-u)) + p.final(x**2))
    agrees(p, 0.75, {"x": (0, 2)})


def test_a_tank_that_runs_dry():
    p = tr.Problem()
    x = p.state("x", initial=1, bounds=(0, None))
    p.horizon(3)
    p.dynamics(x=-ca.sqrt(x))
    p.minimize(p.integral(x + 1))
    assert tr.feedback(p, {"x": (0, 2)}).value(0, {"x": 1}) == pytest.approx(3 + 2 / 3, rel=2e-3)


def test_an_extinct_stock_is_worth_nothing():
    p = tr.Problem()
    x, u = p.state("x", initial=0.25), p.control("u", bounds=(0, 1))
    p.horizon(math.inf)
    p.dynamics(x=x * (1 - x) - u * x)
    p.maximize(p.integral(ca.exp(-p.t / 2) * u * x))
    # The best stock to keep is (1 - discount) / 2, which is the initial one.
    law, _ = agrees(p, 0.375, {"x": (0, 1)}, {"x": 0.25})
    assert law.value(0, {"x": 0}) == pytest.approx(0, abs=1e-6)


def test_each_side_of_a_ridge_goes_to_its_own_well():
    p, x, u = mover(bounds=(-3, 3))
    p.minimize(p.integral(u**2) + p.final(100 * ca.fmin((x - 1) ** 2, (x + 1) ** 2)))
    law, starts = tr.feedback(p, LINE), np.array([-0.2, 0.2])
    assert law.value(0, {"x": starts}) == pytest.approx(0.8**2 * 100 / 101, rel=1e-2)
    assert law("u", 0, {"x": starts}) == pytest.approx([-0.8, 0.8], rel=3e-2)


def test_a_limit_is_ridden_and_beyond_it_nothing_is_feasible():
    p, x, u = mover(2, bounds=(-1, 1))
    p.subject_to(x >= 0.5)
    p.minimize(p.integral(x))
    law, run = agrees(p, 1.125)
    assert run["x"].min() > 0.5 - 1e-3 and law("u", 0, {"x": 1}) == -1
    assert law.value(0, {"x": [0.5, 0.4]}) == pytest.approx([1, np.inf], rel=1e-2)


def test_a_limit_in_a_window_and_a_final_inequality():
    p, x, u = mover(3, bounds=(-1, 1))
    p.subject_to(x <= 0.5, during=(1, 2))
    p.subject_to(p.final(x) >= 1)
    p.minimize(p.integral(u**2))
    law, _ = agrees(p, 0.5)
    assert law.value(0, {"x": 1.6}) == np.inf


def test_a_mixed_limit_that_leaves_little_of_the_range():
    p, x, u = mover(bounds=(-10, 10))
    p.subject_to(-u * x <= 0.1)
    p.minimize(p.integral(x))
    _, run = agrees(p, (1 - 0.8**1.5) / 0.3, {"x": (0.8, 2)})
    assert np.max(-run["u"] * run["x"]) < 0.1001


def test_a_soft_limit_is_paid_for():
    p, x, u = mover()
    p.subject_to(x <= 0, penalty=1)
    p.minimize(p.integral(u**2))
    agrees(p, 1 - 1 / 12)


def test_a_control_is_zero_outside_its_window():
    p, x, u = mover(2, bounds=(-2, -0.1), during=(0.5, 1.5))
    p.minimize(p.integral(u**2) + p.final(x**2))
    law, _ = agrees(p, 0.5)
    assert law("u", [0.2, 1.7], {"x": 1}).tolist() == [0, 0]


def test_levels_on_dates():
    p, x, u = mover(2, choices=[-0.7, 0, 0.1], changes_at=[1])
    p.minimize(p.final(x**2) + p.integral(u**2 * (1 + p.t)) / 10)
    law, run = agrees(p, 0.09 + 0.049 * 1.5)
    assert set(run["u"]) == {-0.7, 0} and law("u", 0, {"x": 1}) == -0.7
    with pytest.raises(tr.ModelError, match="being held"):
        law.value(0.5, {"x": 1})


def test_accumulators_do_not_count():
    p, x, u = mover()
    spent = p.state("spent", initial=[2, 0, 0], bounds=(0, 9))
    p.dynamics(spent=[x**2, u**2, spent[0]])
    p.minimize(p.final(spent[0] + spent[1]))
    law, _ = agrees(p, 2 + math.tanh(1))
    assert law.value(0, {"x": 1, "spent": [1, 2, 5]}) == pytest.approx(3 + math.tanh(1), rel=1e-3)


def test_an_accumulator_with_a_budget_does():
    p, x, u = mover(bounds=(-1, 0), changes_at=[0.5])
    p.state("used", initial=0, bounds=(0, 0.25))
    p.dynamics(used=-u)
    p.minimize(p.integral(u**2) + p.final(x**2))
    with pytest.raises(tr.ModelError, match="bounds of 'used'"):
        tr.feedback(p, LINE)
    agrees(p, 0.625, LINE | {"used": (0, 0.25)}, {"x": 1, "used": 0})


def test_an_impulse_on_a_date_with_a_size():
    p, x = drifter(2)
    size = p.variable("size", bounds=(-3, 3))
    p.impulse(at=0.5, jump={"x": x - size}, cost=size**2, name="cut")
    law, run = agrees(p, 0.5 + 0.6)
    assert run["size"] == pytest.approx(0.6, rel=1e-3)
    assert law("cut", [0.499, 0.5, 0.501], {"x": 1}).tolist() == [False, True, False]
    assert law.value(0.501, {"x": 1}) == pytest.approx(1.499, rel=1e-3)


def test_two_optional_impulses_with_windows():
    p, x = drifter(2)
    for name, earliest in {"first": 0.25, "second": 1}.items():
        when = p.variable(f"{name} time", bounds=(earliest, 2))
        p.impulse(at=when, jump={"x": x / 2}, cost=0.1, optional=True, name=name)
    law, run = agrees(p, 0.25 + 0.75 / 4 + 1 / 16 + 0.2)
    assert run.impulses == pytest.approx({"first": 0.25, "second": 1})
    assert law.value(1, {"x": 1}, after=["first", "second"]) == pytest.approx(1, rel=1e-3)
    assert set(tr.simulate(p, law, initial={"x": 0.1}).impulses.values()) == {None}


def test_an_impulse_that_must_happen_waits_until_the_last_moment():
    p, x = drifter()
    p.impulse(at=p.variable("when", bounds=(0, 0.6)), jump={"x": 2 * x}, name="push")
    assert agrees(p, 0.6 + 0.4 * 4)[1]["when"] == pytest.approx(0.6)


def test_an_impulse_at_either_end_may_mend_a_limit():
    for when, optimum in {0: 0.25 + 1, 1: 1 + 1}.items():
        p, x = drifter()
        p.subject_to(p.final(x) <= 0.5 if when else x <= 0.5)
        p.impulse(at=when, jump={"x": x / 2}, cost=1, optional=True, name="cut")
        assert agrees(p, optimum)[1].impulses == {"cut": when}


def test_a_bound_that_binds_only_far_from_the_start_is_noticed():
    p, x, u = mover(3, initial=0.1, bounds=(-1, 1))
    p.state("used", initial=0, bounds=(None, 0.3))
    p.dynamics(used=u**2)
    p.minimize(p.integral(x**2 + u**2))
    with pytest.raises(tr.ModelError, match="bounds of 'used'"):
        tr.feedback(p, LINE)


def test_the_recovered_of_a_closed_population_do_not_count():
    p = tr.Problem()
    S, R = (p.state(name, initial=x, bounds=(0, 1)) for name, x in {"S": 0.5, "R": 0.5}.items())
    u = p.control("u", bounds=(0, 5))
    p.horizon(1)
    p.dynamics(S=-u * S, R=u * S)
    p.minimize(p.integral(9 * S + u**2))
    agrees(p, tr.solve(p).cost, {"S": (0, 1)}, {"S": 0.5})


def test_outside_its_region_it_says_so():
    p, law = made("regulator")
    for call in (
        lambda: law.value(0, {"x": [0, 2.1]}),
        lambda: law("u", 0, {"x": -3}),
        lambda: tr.simulate(p, law, initial={"x": 2.5}),
    ):
        with pytest.raises(tr.ModelError, match="outside the feedback's region"):
            call()
    with pytest.raises(tr.ModelError, match="outside the horizon"):
        law.value(1.1, {"x": 0})


def test_it_is_a_policy_for_sweeps_and_fits(tmp_path):
    law, (p, x, u) = made("regulator")[1], mover()
    p.minimize(p.integral(x**2 + u**2))
    # Under u = -tanh(1 - t)·x, x(t) is (cosh(1 - t) / cosh 1) to the power of the gain.
    for _ in range(2):
        table = tr.sweep(p, {"gain": [0.5, 2, -30]}, policy=law, folder=tmp_path)
        ends = [each("x", 1) for each in table["solution"][:2]]
        assert ends == pytest.approx(math.cosh(1) ** -np.array([0.5, 2]), rel=1e-2)
        assert table["status"][2] == "failed" and "outside the feedback's" in table["reason"][2]
    times = np.array([0.3, 0.6, 1])
    data = pd.DataFrame({"x": (np.cosh(1 - times) / math.cosh(1)) ** 1.5}, index=times)
    fit = tr.fit(p, data, {"gain": (0.5, 3)}, controls=law)
    assert fit.parameters["gain"] == pytest.approx(1.5, rel=1e-2)


def test_a_control_with_dates_reads_the_law_on_them_alone():
    p, x, u = mover(changes_at=[0.505])
    p.minimize(p.integral(u**2))
    run = tr.simulate(p, law := made("regulator")[1])
    later = law("u", 0.505, {"x": run("x", 0.505)})
    assert np.unique(run["u"].round(9)) == pytest.approx([law("u", 0, {"x": 1}), later])


def test_it_must_fit_the_problem_that_it_is_run_on():
    with pytest.raises(tr.ModelError, match=r"covers \[0, 1\]"):
        tr.simulate(mover(2)[0], made("regulator")[1])
    with pytest.raises(tr.ModelError, match="no control 'u'"):
        tr.simulate(mover()[0], made("isolation")[1])
    with pytest.raises(tr.ModelError, match="decides 'share'"):
        tr.simulate(*made("isolation"), {"share": 1})


@pytest.mark.parametrize("name", ["regulator", "isolation"])
def test_it_is_saved_and_pickled_whole(name, tmp_path):
    law, state = made(name)[1], dict.fromkeys(tasks.TASKS[name].region, np.linspace(0, 1.5, 7))
    law.save(path := tmp_path / "law")
    decision = "u" if name == "regulator" else "isolation"
    for copy in (tr.load(path), pickle.loads(pickle.dumps(law))):
        assert repr(copy) == repr(law) and "Feedback" in copy._repr_html_()
        assert np.array_equal(copy.value(0.3, state), law.value(0.3, state))
        assert np.array_equal(copy(decision, 0.3, state), law(decision, 0.3, state))


@pytest.mark.parametrize(("version", "noise"), [(1, 0), (2, 0.1)])
def test_each_format_opens(version, noise):
    """u is held on each half, and the cost is the integral of u², and x(1)²."""
    law = tr.load(SAMPLE.with_stem(f"format-{version}"))
    assert law.value(0, {"x": 1}) == pytest.approx(0.5 + noise**2 * 5 / 6, rel=1e-3)
    assert ("over the noise" in repr(law)) == bool(noise)
    assert law("u", 0, {"x": 1}) == pytest.approx(-0.5, rel=1e-3)


def test_a_damaged_file_is_refused(tmp_path):
    with zipfile.ZipFile(SAMPLE) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for name in members.keys() - {"0.npy"}:
        with zipfile.ZipFile(path := tmp_path / "law", "w") as archive:
            for each, content in (members | {name: members["0.npy"]}).items():
                archive.writestr(each, content)
        with pytest.raises(tr.DataError, match="damaged"):
            tr.load(path)


def test_plots():
    law = made("isolation")[1]
    regions, values = law.plot()
    assert (regions.get_title(), regions.get_xlabel(), values.get_ylabel()) == (
        "isolation",
        "x",
        "y",
    )
    panel = plt.subplots()[1]
    assert law.plot("value", at={"x": 1}, ax=panel) is panel
    y, drawn = panel.lines[0].get_data()
    assert np.interp(5, y, drawn) == pytest.approx(0.35, rel=1e-2)
    assert made("regulator")[1].plot("u")[0].get_xlabel() == "time"


def delayed(p, x, u):
    p.subject_to(p.delayed(x, 0.1) <= 5)


def four_states(p, x, u):
    p.dynamics(y=p.state("y", initial=[0, 0, 0]) + u)
    p.subject_to(ca.sumsqr(p["y"]) <= 1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (delayed, "the delay"),
        (four_states, "4 states that matter"),
        (lambda p, x, u: p.subject_to(p.rate(u) <= 1), "Make that control a state"),
        (lambda p, x, u: p.subject_to(p.integral(u**2) <= 1), "an integral that is constrained"),
        (lambda p, x, u: p.subject_to(p.final(x) == 0, name="goal"), "the equality 'goal'"),
        (lambda p, x, u: p.subject_to(p.at(0.5, x) <= 1), r"p\.at"),
        (lambda p, x, u: p.subject_to(x <= p.variable("peak")), "the variable 'peak'"),
        (lambda p, x, u: p.subject_to(p.control("w", changes_at=[0.5]) <= u), "different dates"),
        (lambda p, x, u: p.subject_to(p.control("w", choices=[0, 1], dwell=0.1) <= u), "dwell"),
    ],
)
def test_what_a_grid_cannot_cover_is_refused_by_name(change, cause):
    p, x, u = mover()
    p.minimize(p.integral(x**2 + u**2))
    change(p, x, u)
    for call in (lambda: tr.feedback(p, LINE), lambda: tr.solve(p, search="grid")):
        with pytest.raises(tr.ModelError, match=cause):
            call()


def test_free_ends_seasons_without_end_and_futures_are_refused():
    with pytest.raises(tr.ModelError, match="a free start or end"):
        tr.feedback(tr.problems.minimum_time_sir(), {})
    with pytest.raises(tr.ModelError, match="more than one discount"):
        tr.feedback(tasks.outbreak(math.inf, 0.01, season=0.3), tasks.SHARES)
    with pytest.raises(tr.ModelError, match="scenarios="):
        tr.solve(tasks.capped(), scenarios={"beta": [0.2, 0.3]}, search="grid")
    with pytest.raises(tr.ModelError, match="for one plan"):
        tr.replan(tasks.capped(), every=7, search="grid")


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ({}, "depends on 'x'"),
        ({"X": (0, 1)}, "Did you mean 'x'"),
        ({"x": (1, 1)}, "lower < upper"),
        ({"x": (0, np.inf)}, "must be finite"),
        ({"x": 1}, "must be a pair"),
        ([0, 1], "takes a dict"),
    ],
)
def test_a_faulty_region(region, message):
    with pytest.raises(tr.ModelError, match=message):
        tr.feedback(tasks.regulator(), region)


def test_a_region_with_no_feasible_state():
    p, x, u = mover(bounds=(-1, 1))
    p.subject_to(p.final(x) >= 5)
    p.minimize(p.integral(u**2))
    with pytest.raises(tr.SolveError, match="No policy was found") as caught:
        tr.feedback(p, LINE)
    assert caught.value.reason == "infeasible"


def test_a_grid_search_keeps_its_gap_in_a_file(tmp_path):
    tr.solve(tasks.regulator(), search="grid").save(path := tmp_path / "solution")
    loaded = tr.load(path)
    assert loaded.scope == "grid" and loaded.cost == pytest.approx(math.tanh(1), rel=1e-6)
    assert loaded._record.grid.value == pytest.approx(math.tanh(1), rel=1e-3)


def test_a_grid_finds_a_well_that_no_gradient_leads_to():
    p, x, u = mover(initial=0, bounds=(-2, 2))
    p.minimize(p.integral(u**2) + p.final(1 - ca.exp(-(((x - 0.5) / 0.02) ** 2))))
    assert tr.solve(p, search="local").cost == pytest.approx(1)
    solution = tr.solve(p, search="grid")
    assert solution.cost == pytest.approx(0.25, rel=1e-3) and solution.scope == "grid"
