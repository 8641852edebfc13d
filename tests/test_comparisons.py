"""Strategies with their ICERs, Pareto fronts and PRCCs, against closed forms and brute force."""

import io
import itertools
import pickle

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import transcribe as tr
from transcribe.analysis import pareto, prcc, strategies
from transcribe.analysis.comparisons import jobs

# The figures of dampack's vignette.
COSTS = [26000, 27000, 28020, 28440, 29440]
EFFECTS = np.array([277.25, 277.57, 277.78, 277.83, 277.76]) / 12
ICERS = [np.nan, 37500, 58285.714, 100800, np.nan]
# It is no valid TeX, so drawing it as such fails.
NOT_TEX = "$a^$"


def tuberculosis(weight=50):
    p, N, mu = tr.Problem(), 30000, 1 / 70
    shares = {"S": 76, "L1": 36, "I": 5, "L2": 2, "R": 1}
    S, L1, I, L2, R = (p.state(name, N * share / 120) for name, share in shares.items())
    u, v, f = p.control("u", (0, 1)), p.control("v", (0, 1)), 100 * I / N
    p.horizon(5)
    p.dynamics(
        S=mu * N - f * S - mu * S,
        L1=f * (S + 0.25 * L2 + 0.25 * R) - (14 + mu) * L1,
        I=0.6 * L1 + 2e-4 * L2 + 2e-5 * R - (2 + 0.5 * u + mu) * I,
        L2=11.4 * L1 - 0.25 * f * L2 - (2e-4 + 1 + 0.5 * v + mu) * L2,
        R=(2 + 0.5 * u) * I + 2 * L1 + (1 + 0.5 * v) * L2 - 0.25 * f * R - (2e-5 + mu) * R,
    )
    spent, ill = p.integral(weight * (u + v)), p.integral(I + L2)
    p.minimize(ill + spent)
    return p, {"cost": spent, "effect": -ill}


def integrator(bounds=(0, 1)):
    p = tr.Problem()
    x, u = p.state("x", 0), p.control("u", bounds)
    p.horizon(1)
    p.dynamics(x=u)
    return p, p.final(x), u


def two_integrators(bounds):
    p, end, u = integrator(bounds)
    p.state("y", 0)
    p.dynamics(y=(v := p.control("v", bounds)))
    return p, end, u, v


def levers():
    """Each u adds 1/4 for 1/8, c adds 1/2 for 1/4 as it falls from 1, and z adds 2/3 for 1/3."""
    p = tr.Problem()
    x, u = p.state("x", [1, 1]), p.control("u", (0, 1), labels=["a", "b"])
    c, z = p.control("c", (0.3, 1)), p.variable("z", (0, 2))
    p.horizon(1)
    p.dynamics(x=p.parameter("gain", 1) * u + 1 - c)
    p.impulse(0.5, {"x": x + z})
    spent = p.output("spent", p.integral(2 * ca.sumsqr(u) + 4 * (1 - c) ** 2) + 3 * z**2)
    p.maximize(p.output("got", p.final(ca.sum1(x)) - 2) - spent)
    return p, {"cost": "spent", "effect": "got"}


def words_in(ax):
    ax.figure.canvas.draw()
    legend = ax.get_legend().get_texts() if ax.get_legend() else []
    texts = [*ax.texts, *ax.get_yticklabels(), *legend, ax.xaxis.label, ax.yaxis.label]
    return {each.get_text() for each in texts} | {ax.get_title("right")}


def test_the_tuberculosis_strategies():
    p, figures = tuberculosis()
    before = p._statement
    table = strategies(p, **figures, tol=1e-8)
    assert list(table.index) == ["none", "u", "v", "u + v"] and p._statement is before
    expected = [38918.015, 32728.037, 29741.096, 24376.679]
    assert table["objective"].tolist() == pytest.approx(expected, abs=1e-3)
    assert (table["cost"] - table["effect"]).tolist() == pytest.approx(expected, abs=1e-3)
    saved = table["extra effect"] - table["extra cost"]
    assert saved.tolist() == pytest.approx(expected[0] - np.array(expected), abs=2e-3)
    assert not table.loc["v", "solution"]["u"].any()


def test_controls_that_are_not_worth_using_tie_with_none():
    p, figures = tuberculosis(weight=1e6)
    table = strategies(p, **figures)
    assert table["dominance"].tolist() == ["efficient", "tied", "tied", "tied"]
    assert table["ICER"].isna().all() and not table["cost"].any()


def test_icers_from_plain_figures_policies_and_solutions():
    p, _, u = integrator((0, 4))
    cost, effect = (
        p.integral(sum(y * ca.fmax(0, 1 - ca.fabs(u - n)) for n, y in enumerate(values)))
        for values in (COSTS, EFFECTS)
    )
    names, wanted = "abcde", {"cost": cost, "effect": effect}
    plain = strategies(named={x: (COSTS[n], EFFECTS[n]) for n, x in enumerate(names)})
    held = strategies(p, **wanted, named={x: {"u": n} for n, x in enumerate(names)})
    finished = strategies(**wanted, named=held["solution"].to_dict())
    for table in (plain, held, finished):
        assert table["ICER"].tolist() == pytest.approx(ICERS, nan_ok=True)
        assert table["dominance"].tolist() == ["efficient"] * 4 + ["dominated"]
        assert table["against"].tolist() == ["", "a", "b", "c", "d"]


def test_dominance_agrees_with_brute_force():
    """Small whole numbers make ties and straight lines common."""
    generator = np.random.default_rng(0)
    for size in [5, 1000] * 40:
        points = generator.integers(size, size=(8, 2))
        table = strategies(named=dict(enumerate(points)))
        for number, (cost, effect) in enumerate(points):
            is_beaten = any(
                c <= cost and e >= effect and (c, e) != (cost, effect) for c, e in points
            )
            is_mixed = any(
                e < effect < f and c * (f - effect) + d * (effect - e) < cost * (f - e)
                for (c, e), (d, f) in itertools.permutations(points, 2)
            )
            is_twin = [cost, effect] in points[:number].tolist()
            kinds = {"dominated": is_beaten, "extendedly dominated": is_mixed, "tied": is_twin}
            expected = next((kind for kind in kinds if kinds[kind]), "efficient")
            assert table.loc[str(number), "dominance"] == expected
        hull = table[table["dominance"] == "efficient"]
        slopes = hull["cost"].diff() / hull["effect"].diff()
        assert hull["ICER"].tolist() == pytest.approx(slopes.tolist(), nan_ok=True)


def test_components_variables_and_other_values_for_off():
    """All buy at one price, and all of u equals c. The solver's noise must decide nothing."""
    p, figures = levers()
    table = strategies(p, **figures, controls={"u[a]": 0, "u[b]": 0, "c": 1})
    expected = {"none": 0, "u[a]": 1 / 4, "u[a] + u[b]": 1 / 2, "c": 1 / 2, "u[b] + c": 3 / 4}
    assert table.loc[list(expected), "extra effect"].to_dict() == pytest.approx(expected, abs=1e-5)
    assert table.loc["none", "effect"] == pytest.approx(2 / 3, abs=1e-5)
    assert table["ICER"].dropna().tolist() == pytest.approx([0.5] * 4, abs=1e-4)
    assert table["dominance"].value_counts().to_dict() == {"efficient": 5, "tied": 3}
    table = strategies(p, **figures, controls=["u", "z"], parameters={"gain": 2})
    assert table["extra effect"].to_dict() == pytest.approx(
        {"none": 0, "z": 2 / 3, "u": 2, "u + z": 8 / 3}, abs=1e-5
    )


def test_failed_strategies_are_rows_and_a_folder_resumes(tmp_path, monkeypatch):
    p, figures = levers()
    p.subject_to(p["got"] >= 1.5, "goal")
    idle = tr.simulate(p, {"u": 0, "c": 1}, {"z": 0})
    idle.save(tmp_path / "idle")
    named = {"idle": idle, "loaded": tr.load(tmp_path / "idle"), "law": {"c": (10 - p["x"][0]) / 9}}
    arguments = {**figures, "controls": {"u": 0, "c": 1, "z": 0}, "named": named}
    table = strategies(p, **arguments, baseline="idle", folder=tmp_path, n_jobs=2)
    failed = table.iloc[-2:]
    assert list(failed.index) == ["none", "c"] and failed["reason"].str.contains("goal").all()
    assert set(failed["status"]) == {"failed"} and set(failed["dominance"]) == {"unranked"}
    assert table.loc["u + c + z", ["extra effect", "ICER"]].tolist() == pytest.approx([5 / 3, 0.5])
    assert "exceeds 'goal'" in table.loc["idle", "reason"]
    assert table.loc["loaded", "dominance"] == "tied"
    assert "2 of 11 not shown; see their reasons" in words_in(table.plot())
    with monkeypatch.context() as patch:
        patch.setattr(jobs, "_solved", None)
        resumed = strategies(p, **arguments, baseline="idle", folder=tmp_path)
    assert resumed.drop(columns="solution").equals(table.drop(columns="solution"))
    assert tr.check(resumed.loc["law", "solution"]).ok and tr.check(table.loc["u", "solution"]).ok


def test_inaccurate_strategies_are_not_ranked():
    p, figures = tuberculosis()
    table = strategies(p, **figures, controls=["u"], max_intervals=4)
    assert set(table["status"]) == {"inaccurate"} and set(table["dominance"]) == {"unranked"}
    assert table["ICER"].isna().all() and table["extra cost"].isna().all()


def test_more_controls_that_do_worse_are_in_doubt():
    """The best is to end at a needle, which u does when it is off."""
    p, end, u = integrator()
    p.minimize(p.integral((u - 0.6) ** 2) - ca.exp(-((1000 * (end - 0.83)) ** 2)))
    table = strategies(p, cost=p.integral(u), effect=end, controls={"u": 0.83})
    assert table.loc["u", "status"] == "inaccurate" and "'none'" in table.loc["u", "reason"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, r"'c' cannot be off at 0.*controls=\{'c': 1"),
        ({"controls": ["u", "u[a]"]}, "overlap"),
        ({"controls": ["u"] * 9}, "512 subsets"),
        ({"controls": ["gain"]}, "no control or variable"),
        ({"controls": ["u"], "cost": "spnt"}, "Did you mean 'spent'"),
        ({"controls": ["u"], "cost": "x"}, "varies in time"),
        ({"controls": ["u"], "effect": None}, "needs effect="),
        ({"controls": ["u"], "baseline": "nothing"}, "no strategy named"),
        ({"controls": ["u"], "tool": 1}, "Did you mean 'tol'"),
        ({"controls": ["u"], "named": {"none": (0, 0)}}, "name of a subset"),
        ({"named": {"a": (1, 2, 3)}}, "expected a dict by control"),
        ({"named": {"a": (1, np.nan)}}, "NaN"),
    ],
)
def test_faulty_strategies_are_refused(arguments, words):
    p, figures = levers()
    with pytest.raises(tr.ModelError, match=words):
        strategies(p, **figures | arguments)


def test_a_table_is_a_data_frame_with_a_plot_of_its_own():
    table = strategies(named={NOT_TEX: (0, 0), "b": (30, 1), "c": (40, 4), "d": (50, 2)})
    assert isinstance(table, pd.DataFrame) and "mathjax_ignore" in table._repr_html_()
    assert pd.read_csv(io.StringIO(table.to_csv()), index_col=0).loc["c", "ICER"] == 10
    ax = plt.subplots()[1]
    assert pickle.loads(pickle.dumps(table)).iloc[::-1].plot(ax=ax) is ax
    assert {NOT_TEX, "dominated", "extendedly dominated", "extra cost"} <= words_in(ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 0], [4, 40]]
    plain = table.iloc[1:]
    assert plain.plot(x="cost", y="effect").lines[0].get_ydata().tolist() == [1, 4, 2]
    assert len(plain.plot.bar(y="cost").patches) == 3
    assert len(plain[["cost", "effect"]].plot().lines) == 2


def test_a_convex_front_is_even_whatever_the_scales(tmp_path, monkeypatch):
    p, end, u = integrator()
    p.maximize(end)
    p.output(NOT_TEX, 1e9 * p.integral(u**2))
    before, second = p._statement, 1e-9 * (1 - end) ** 2
    table = pareto(p, NOT_TEX, second, points=5, folder=tmp_path)
    x = np.linspace(0, 1, 5)
    assert (table["first"] / 1e9).tolist() == pytest.approx(x**2, abs=1e-5)
    assert (table["second"] * 1e9).tolist() == pytest.approx((1 - x) ** 2, abs=1e-5)
    assert set(table["piece"]) == {1} and p._statement is before
    assert tr.simulate(p, table["solution"][2]).cost == pytest.approx(0.5, abs=1e-5)
    assert NOT_TEX in words_in(table.plot())
    with monkeypatch.context() as patch:
        patch.setattr(jobs, "_solved", None)
        resumed = pareto(p, NOT_TEX, second, points=5, folder=tmp_path)
    assert resumed["first"].equals(table["first"]) and tr.check(resumed["solution"][2]).ok


def test_a_concave_front():
    p, end, _ = integrator()
    table = pareto(p, end, 1 - end**2, points=4)
    assert table["second"].tolist() == pytest.approx(1 - table["first"] ** 2, abs=1e-6)
    places = table["first"] - table["second"]
    assert places.tolist() == pytest.approx(np.linspace(-1, 1, 4), abs=1e-5)


def test_a_disconnected_front_has_no_dominated_point():
    """At the edge of a gap the first objective has room to spare, which v must not waste."""
    p, end, _, v = two_integrators((0, 1))
    first = end + p.integral((v - 0.9) ** 2)
    table = pareto(p, first, 1 - end + 0.15 * ca.sin(5 * np.pi * end), points=7)
    x = np.linspace(0, 1, 100001)
    best = np.minimum.accumulate(1 - x + 0.15 * np.sin(5 * np.pi * x))
    assert table["second"].tolist() == pytest.approx(np.interp(table["first"], x, best), abs=1e-6)
    assert len(table) == 7 and table["first"].diff().min() > 0.02
    # The curve's two troughs end pieces.
    last = table.groupby("piece")["first"].max()
    troughs = (2 * np.pi * np.array([1, 2]) - np.arccos(1 / (0.75 * np.pi))) / (5 * np.pi)
    assert last.tolist()[-3:] == pytest.approx([*troughs, 1], abs=1e-3)
    assert len(table.plot().lines) == len(last)


@pytest.mark.parametrize("bounds", [(-1, 2), None])
def test_the_ends_are_lexicographic(bounds):
    p, end, u, v = two_integrators(bounds)
    table = pareto(p, p.integral(u**2), (1 - end) ** 2 + p.integral((v - 1) ** 2), points=2)
    assert table[["first", "second"]].to_numpy() == pytest.approx(1 - np.eye(2), abs=1e-5)


def test_the_units_are_those_of_the_front_and_not_of_an_idle_control():
    """The first objective alone leaves v anywhere, which may add hundreds to the second."""
    p, end, u, v = two_integrators((0, 1))
    second = (1 - end) ** 2 + 1e3 * p.integral((v - p.t) ** 2)
    table = pareto(p, p.integral(u**2), second, points=3)
    assert table["first"].tolist() == pytest.approx([0, 0.25, 1], abs=1e-5)
    assert table["second"].tolist() == pytest.approx([1, 0.25, 0], abs=1e-5)


def test_an_end_that_was_a_local_optimum_is_found_again():
    """From the middle, a local solve ends in the shallow trough at 0.6."""
    p, end, _ = integrator()
    second = 1 - 0.5 * ca.exp(-(((end - 0.6) / 0.1) ** 2)) - ca.exp(-(((end - 0.2) / 0.1) ** 2))
    table = pareto(p, end, second, points=4, search="local")
    assert table.iloc[-1][["first", "second"]].tolist() == pytest.approx([0.2, 0], abs=1e-4)


@pytest.mark.parametrize(("bounds", "best"), [((-1, 2), 0.5), ((0, 1), 0)])
def test_objectives_that_do_not_conflict_give_one_point(bounds, best):
    p, _, u, v = two_integrators(bounds)
    table = pareto(p, p.integral((u - best) ** 2), p.integral((v - best) ** 2))
    assert table[["first", "second"]].to_numpy() == pytest.approx(np.zeros((1, 2)), abs=1e-6)
    assert table["status"].tolist() == ["optimal"]


def test_a_front_without_an_end_says_so():
    p, end, u = integrator(None)
    table = pareto(p, p.integral(u**2), -end)
    assert table["status"].tolist() == ["inaccurate", "failed"] and table["piece"].isna().all()
    assert "unbounded" in table["reason"][1] and not table.plot().lines


def test_faulty_fronts_are_refused():
    p, end, u = integrator()
    with pytest.raises(tr.ModelError, match="varies in time"):
        pareto(p, u, end)
    with pytest.raises(tr.ModelError, match="at least 2"):
        pareto(p, end, -end, points=1)
    p.subject_to(u <= 0.5, "cap", penalty=3)
    with pytest.raises(tr.ModelError, match="penalty= of 'cap'"):
        pareto(p, end, -end)
    p.impulse(0.5, {"x": 0}, cost=1, name="reset")
    with pytest.raises(tr.ModelError, match="cost= of 'reset'"):
        pareto(p, end, -end)


def decay():
    """x ends at k[a]·exp(-rate·k[b])."""
    p = tr.Problem()
    k, rate = p.parameter("k", [1, 1], labels=["a", "b"]), p.parameter(NOT_TEX, 1)
    x = p.state("x", k[0])
    p.horizon(1)
    p.dynamics(x=-rate * k[1] * x)
    p.output("left", p.final(x))
    return p


def test_prccs_agree_with_correlations_of_residuals():
    ranges = {"k[a]": (1, 2), "k[b]": stats.triang(0.5, 0.5, 1), NOT_TEX: stats.Uniform(a=1, b=2)}
    table = prcc(decay(), ranges, of="left", draws=30, seed=1)
    drawn = table.draws[list(ranges)].to_numpy()
    for shares in (drawn[:, 0] - 1, ranges["k[b]"].cdf(drawn[:, 1]), drawn[:, 2] - 1):
        assert sorted((30 * shares).astype(int)) == list(range(30))
    ranks = stats.rankdata(drawn, axis=0)
    result = stats.rankdata(drawn[:, 0] * np.exp(-drawn[:, 1] * drawn[:, 2]))
    for number, (_, row) in enumerate(table.iterrows()):
        others = np.column_stack([np.ones(30), np.delete(ranks, number, axis=1)])
        both = np.column_stack([ranks[:, number], result])
        r = stats.pearsonr(*(both - others @ np.linalg.lstsq(others, both, rcond=None)[0]).T)[0]
        assert row["PRCC"] == pytest.approx(r, abs=1e-12)
        assert row["p-value"] == pytest.approx(
            stats.f.sf(26 * r**2 / (1 - r**2), 1, 26), abs=0, rel=1e-6
        )
        lower, upper = np.tanh(np.arctanh(r) + np.array([-1.959, 1.959]) / 5)
        assert -1 < row["lower"] <= lower and upper <= row["upper"] < 1
    again = pickle.loads(pickle.dumps(table)).sort_values("PRCC")
    assert len(again.draws) == 30 and {NOT_TEX, "PRCC with left"} <= words_in(ax := again.plot())
    assert [each.get_width() for each in ax.patches] == again["PRCC"].tolist()


def test_results_without_a_prcc_get_none():
    p = decay()
    results = {"k": p["k"], NOT_TEX: p.final(p["x"]) * ca.exp(p["k"][1]) / p["k"][0]}
    results["peak"] = lambda solution: solution["x"].max()
    table = prcc(p, {"k[a]": (1, 2), "k[b]": (1, 2)}, of=results, draws=10)
    assert table["PRCC"].tolist() == pytest.approx(
        [1, np.nan, np.nan, 1, np.nan, np.nan, 1, np.nan], nan_ok=True
    )
    assert table.loc[NOT_TEX, "reason"].str.contains("same in every draw").all()
    assert (table["status"] == "failed").equals(table["p-value"].isna())
    assert table.draws["peak"].tolist() == pytest.approx(table.draws["k[a]"].tolist())
    assert NOT_TEX in words_in(table.plot())


def test_solved_draws_that_fail_are_kept_and_an_idle_control_has_no_prcc():
    p, end, u = integrator()
    a, b = p.parameter("a", 1), p.parameter("b", 1)
    p.subject_to(end <= a)
    p.minimize(p.integral((1 + b) * u) + a + b)
    ranges = {"a": (-0.25, 1), "b": (0, 1)}
    with pytest.warns(tr.AccuracyWarning, match="2 of 10 draws.*infeasible"):
        table = prcc(p, ranges, of=["cost", end], draws=10)
    assert (table.draws["status"] == "failed").equals(table.draws["a"] < 0)
    assert set(table["draws used"]) == {8} and (table.loc["cost", "PRCC"] > 0.5).all()
    assert table.loc["result 2", "PRCC"].isna().all()
    with pytest.warns(tr.AccuracyWarning, match="is nan"):
        table = prcc(p, ranges, of=ca.sqrt(a - 0.5), draws=5, policy={"u": 0})
    assert table["PRCC"].isna().all() and table["reason"].str.contains("Only 2 draws").all()


@pytest.mark.parametrize(
    ("ranges", "arguments", "words"),
    [
        ({"k": (1, 2)}, {}, r"under its label: 'k\[a\]'"),
        ({"k[a]": (2, 1)}, {}, "low below high"),
        ({"k[a]": stats.gamma}, {}, "frozen distribution"),
        ({}, {}, "at least one range"),
        ({"k[a]": (1, 2)}, {"draws": 3}, "at least 4"),
        ({"k[a]": (1, 2)}, {"of": "cost"}, "no objective"),
        ({"k[a]": (1, 2)}, {"of": "x"}, "varies in time"),
    ],
)
def test_faulty_prccs_are_refused(ranges, arguments, words):
    with pytest.raises(tr.ModelError, match=words):
        prcc(decay(), ranges, **{"of": "left"} | arguments)


def test_a_strategy_named_none_is_the_baseline_wherever_it_stands():
    table = strategies(named={"A": (100, 10), "none": (0, 0)})
    assert table["extra cost"].to_dict() == {"none": 0, "A": 100}


def test_a_control_that_starts_on_and_cannot_jump_cannot_be_off():
    p = tr.Problem()
    x, u = p.state("x", 1), p.control("u", (0, 1), initial=0.2)
    p.horizon(1)
    p.dynamics(x=-u)
    p.minimize(p.integral(p.rate(u) ** 2) + p.final(x))
    with pytest.raises(tr.ModelError, match="cannot jump"):
        strategies(p, cost=p.integral(u), effect=-p.final(x))
