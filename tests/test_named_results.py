"""Components by label, totals by period, plots of expressions and costates, and matrices."""

import functools
import pickle

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import transcribe as tr

AGES, DOSES = ["5-9", "10-14", "80+"], [0, 1, 2]
# Square, so that no shape gives a transposition away.
PEOPLE = pd.DataFrame([[1.0, 2, 3], [4, 5, 6], [7, 8, 9]], AGES, DOSES)
CELLS = [f"{age},{dose}" for age in AGES for dose in DOSES]
MIXED = PEOPLE.iloc[[2, 0, 1], [1, 2, 0]]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def reloaded(solution, folder):
    solution.save(folder / "it.solution")
    return tr.load(folder / "it.solution")


def table_of(solution, name, time):
    """By label alone, so that it does not depend on the order inside."""
    return np.array([solution(f"{name}[{cell}]", time) for cell in CELLS]).reshape(3, 3)


def legend_of(panel):
    return [each.get_text() for each in panel.get_legend().get_texts()]


def test_a_label_gives_its_symbol():
    p = tr.Problem()
    symbols = {
        "S": p.state("S", labels=AGES),
        "v": p.control("v", labels=AGES),
        "z": p.algebraic("z", labels=AGES),
        "c": p.variable("c", labels=AGES),
        "N": p.parameter("N", [1, 2, 3], labels=AGES),
        "w": p.signal("w", [0], [[1, 2, 3]], labels=AGES),
        "doses": p.output("doses", p["v"] * p["S"]),
    }
    for name, symbol in symbols.items():
        assert ca.is_equal(p[f"{name}[10-14]"], symbol[1])
    with pytest.raises(KeyError, match=r"Did you mean 'v\[80\+\]'"):
        p["v[80]"]
    with pytest.raises(tr.ModelError, match="in quotes"):
        p[0]


@pytest.mark.parametrize(
    ("labels", "label"),
    [
        (None, "C[1]"),
        ((AGES, DOSES), "C[5-9,1]"),
        (pd.MultiIndex.from_product([AGES, DOSES]), "C[5-9,1]"),
    ],
)
def test_a_matrix_parameters_label_means_one_entry_everywhere(labels, label, tmp_path):
    p = tr.Problem()
    C, u = p.parameter("C", PEOPLE, labels=labels), p.control("u")
    p.state("x", initial=0)
    p.horizon(1)
    p.dynamics(x=u)
    p.minimize(p.integral((u - 3 * C[0, 1] - C[1, 0]) ** 2) + 10 * C[0, 1] + 100 * C[1, 0])
    best = tr.solve(p, parameters={label: 20}, search="local")
    assert ca.is_equal(p[label], C[0, 1]) and ca.is_equal(p["C[5-9,1]"], C[0, 1])
    assert best["C"][0, 1] == best[label] == reloaded(best, tmp_path)[label] == 20
    for table in [2 * PEOPLE.T] + [2 * MIXED.stack()] * (labels is not None):
        assert tr.simulate(p, {"u": 0}, parameters={"C": table})[label] == 4
    assert best.sensitivity(label) == pytest.approx(10)
    assert best.sensitivity(label, of="u", t=0.5) == pytest.approx(3, rel=1e-4)


def rollout(**dates):
    """Under `given`, v = (t, 2) and V = (t²/2, 2t), which gains 100 at t=7 and at the end."""
    p = tr.Problem(**dates)
    V, v = p.state("V", initial=0, labels=["old", "young"]), p.control("v", labels=["old", "young"])
    p.horizon(17)
    p.dynamics(V=p.parameter("gain", 1) * v)
    for time in (7, 17):
        p.impulse(at=time, jump={"V": V + 100})
    p.output("doses", ca.sum1(v))
    p.output("in all", p.integral(v))
    p.minimize(p.integral(ca.sumsqr(v - ca.vertcat(p.t, 2))))
    return p, tr.simulate(p, {"v": ca.vertcat(p.t, 2)})


@pytest.fixture(scope="module")
def given():
    return rollout()


def test_totals_by_week(given, tmp_path):
    p, run = given
    for each in (run, reloaded(run, tmp_path)):
        table = each.totals(["v", "doses", p["v"] * p.t], every=7)
        assert list(table) == ["v[old]", "v[young]", "doses", "v*t[old]", "v*t[young]"]
        assert list(table.index.to_tuples()) == [(0, 7), (7, 14), (14, 17)]
        t = np.array([0, 7, 14, 17])
        sums = [t**2 / 2, 2 * t, t**2 / 2 + 2 * t, t**3 / 3, t**2]
        np.testing.assert_allclose(table, np.diff(sums).T, rtol=1e-7)
    assert run.totals("v[young]").to_numpy() == pytest.approx(34)
    assert list(run.totals({"shots": "v", "twice": 2 * p["doses"]})) == [
        "shots[old]",
        "shots[young]",
        "twice",
    ]


def test_totals_of_steps_and_kinks_between_mesh_points(given):
    p, run = given
    v = p["v[old]"]
    table = run.totals({"step": v > 3.21, "kink": ca.fmax(v - 9.87, 0)}, between=[1, 10, 12])
    exact = [[6.79, 0.13**2 / 2], [2, (2.13**2 - 0.13**2) / 2]]
    np.testing.assert_allclose(table, exact, rtol=1e-5)


def test_totals_of_a_state(given):
    p, run = given
    changes = run.totals(["V[young]", 2 * p["V[young]"]], every=7, how="change")
    np.testing.assert_allclose(changes, [[14, 28], [114, 228], [106, 212]], rtol=1e-7)
    with pytest.warns(UserWarning, match='how="change"'):
        table = run.totals("V[young]", every=7)
    assert table["V[young]"].tolist() == pytest.approx([49, 147 + 700, 93 + 300])
    assert run.totals("V[young]", every=7, how="integral").equals(table)


def test_rounding_moves_no_impulse_and_adds_no_period():
    p = tr.Problem()
    x = p.state("x", initial=0)
    p.horizon(0.1 * 6)
    p.dynamics(x=0)
    p.impulse(at=0.3, jump={"x": x + 1})
    table = tr.simulate(p).totals("x", every=0.1, how="change")
    assert table["x"].tolist() == pytest.approx([0, 0, 0, 1, 0, 0])


def test_totals_by_date():
    run = rollout(origin="2021-01-25", unit="days")[1]
    table = run.totals("v[young]", between=["2021-01-25", "2021-02-01", "2021-02-11"])
    assert table.loc[pd.Timestamp("2021-02-03"), "v[young]"] == pytest.approx(20)
    assert run.totals("v", 7).index[-1].right == pd.Timestamp("2021-02-11")
    assert run.totals("v", 7, dates=False).index[-1].right == 17


def test_totals_from_today_and_over_scenarios(given):
    p = given[0]
    late = tr.solve(p, since=(9, {"V": 0}), search="local").totals("v[old]", every=7)
    assert list(late.index.to_tuples()) == [(9, 16), (16, 17)]
    assert late["v[old]"].tolist() == pytest.approx([87.5, 16.5], rel=1e-5)
    plan = tr.solve(p, scenarios={"gain": [1, 3], "weight": [3, 1]}, search="local")
    table = plan.totals(["V[young]", p["V[young]"] ** 2], between=[0, 3], how="integral")
    assert table.iloc[0].tolist() == pytest.approx([1.5 * 9, 3 * 36], rel=1e-4)


@pytest.mark.parametrize(
    ("what", "more", "message"),
    [
        ("in all", {}, "does not vary in time"),
        (lambda p: 2 * p["gain"], {}, "does not vary in time"),
        ("dose", {}, "Did you mean 'doses'"),
        (["v", "v[old]"], {}, "twice"),
        ([], {}, "at least one"),
        (7, {}, "name in quotes"),
        ("v", {"every": 0}, "positive"),
        ("v", {"every": 1e-15}, "memory"),
        ("v", {"every": [0, 7]}, "between="),
        ("v", {"every": 7, "between": [0, 7]}, "not both"),
        ("v", {"between": [7, 0]}, "increase"),
        ("v", {"between": [0, 21]}, "outside the horizon"),
        ("v", {"how": "changes"}, "Did you mean 'change'"),
    ],
)
def test_faulty_totals(given, what, more, message):
    p, run = given
    with pytest.raises(tr.ModelError, match=message):
        run.totals(what(p) if callable(what) else what, **more)


@functools.cache
def priced(**more):
    """λ = (2, 4)·(1 - t), and so u = -λ/2."""
    p = tr.Problem()
    x, u = p.state("x", initial=1, labels=list("ab")), p.control("u", labels=list("ab"))
    p.horizon(1)
    p.dynamics(x=u)
    p.minimize(p.integral(ca.sumsqr(u) + p.parameter("price", 1) * (2 * x[0] + 4 * x[1])))
    return p, tr.solve(p, search="local", **{k: {"price": list(x)} for k, x in more.items()})


def assert_draws(line, function):
    t, values = line.get_data()
    np.testing.assert_allclose(values, function(t), atol=1e-4)


def test_expressions_and_costates_are_drawn(tmp_path):
    p, best = priced()
    for each in (best, reloaded(best, tmp_path)):
        panels = each.plot([p["u"] * p.t, "costate of x", "costate of x[b]"])
        assert [x.get_ylabel() for x in panels] == ["u*t", "costate of x", "costate of x[b]"]
        assert legend_of(panels[0]) == ["u*t[a]", "u*t[b]"]
        assert_draws(panels[0].lines[1], lambda t: 2 * t * (t - 1))
        assert_draws(panels[1].lines[0], lambda t: 2 * (1 - t))
        assert_draws(panels[2].lines[0], lambda t: 4 * (1 - t))
    panel = plt.subplots()[1]
    assert best.plot({"effort": ca.sumsqr(p["u"]), "stock": "x"}, ax=panel) is panel
    assert panel.get_ylabel() == "effort, stock"
    panels = best.plot(p["x"][0], costates=True)
    assert [x.get_ylabel() for x in panels] == ["x[a]", "costate of x[a]"]


def test_a_part_of_a_vector_is_not_taken_for_the_whole():
    p, best = priced()
    assert list(best.totals(2 * p["u"][::-1])) == ["expression 1[0]", "expression 1[1]"]


def test_a_comparison_draws_them_for_those_that_have_them():
    (p, best), plan = priced(), priced(scenarios=(1, 3))[1]
    idle = tr.simulate(p, {"u": 0})
    comparison = tr.compare({"best": best, "idle": idle, "plan": plan})
    effort, costate = comparison.plot([ca.sum1(p["u"]), "costate of x[a]"])
    for line, size in zip(effort.lines, (3, 0, 6), strict=True):
        assert_draws(line, lambda t, size=size: size * (t - 1))
    for line, size in zip(costate.lines, (2, 4), strict=True):
        assert_draws(line, lambda t, size=size: size * (1 - t))
    for ask, message in [
        (lambda: idle.plot(costates=True), "simulated trajectory has no costates"),
        (lambda: best.plot("costate of u"), "no state named 'u'"),
        (lambda: best.plot("costate x"), "Did you mean 'costate of x'"),
        (lambda: best.plot(ca.SX.sym("x_0")), "another problem"),
        (lambda: comparison.plot(ca.SX.sym("y")), "another problem"),
    ]:
        with pytest.raises(tr.ModelError, match=message):
            ask()


def served_in_turn(lengths):
    """The last group first, each with the whole supply for so long."""
    p, count = tr.Problem(), len(lengths)
    names, dates = [f"g{n}" for n in range(count)], np.cumsum(lengths)
    p.state("x", initial=0)
    v = p.control("v", labels=names, changes_at=np.unique(dates[:-1]))
    p.horizon(dates[-1])
    p.dynamics(x=ca.sum1(v))
    turns = np.eye(count)[::-1][np.array(lengths) > 0]
    return tr.simulate(p, {"v": turns}).plot("v", stacked=True)[0]


def test_a_stack_names_the_small_groups_that_are_served_first():
    panel = served_in_turn([*range(1, 14), 0, 0, 0])
    assert legend_of(panel) == ["3 others", *(f"v[g{n}]" for n in range(15, 2, -1))]
    assert len({tuple(each.get_facecolor()[0]) for each in panel.collections}) == 14


def test_too_many_for_a_legend_are_named_in_their_bands():
    panel = served_in_turn([1] * 25 + [0.01])
    assert legend_of(panel) == ["v[g0]"]
    places = {each.get_text(): each.get_position() for each in panel.texts}
    assert places == {f"g{25 - n}": pytest.approx((n + 0.5, 0.5)) for n in range(25)}


def draining(**state):
    p = tr.Problem()
    p.state("V", **(state or {"initial": 0, "labels": (AGES, DOSES)}))
    p.horizon(1)
    p.dynamics(V=-p.control("v", labels=(AGES, DOSES)))
    return p


@pytest.mark.parametrize(
    "state",
    [
        {"initial": PEOPLE},
        {"initial": PEOPLE.to_numpy(), "labels": (AGES, DOSES)},
        {"initial": PEOPLE.to_numpy().tolist(), "labels": [AGES, range(3)]},
        {"initial": ca.DM(PEOPLE.to_numpy()), "labels": {"age": AGES, "dose": DOSES}},
        {"initial": MIXED, "labels": pd.MultiIndex.from_product([AGES, DOSES])},
        {"initial": MIXED.T.rename_axis("dose"), "labels": (AGES, DOSES)},
        {"initial": MIXED.stack(), "labels": (AGES, DOSES)},
    ],
)
def test_ways_to_declare_a_matrix(state):
    p = draining(**state)
    run = tr.simulate(p, {"v": 1})
    assert p["V"].shape == (3, 3) and list(run.to_frame())[:9] == [f"V[{x}]" for x in CELLS]
    np.testing.assert_allclose(table_of(run, "V", 1), PEOPLE - 1, atol=1e-9)


@pytest.mark.parametrize(
    "value",
    [
        PEOPLE.to_numpy(),
        PEOPLE.to_numpy().ravel(),
        MIXED,
        PEOPLE.T,
        MIXED.T.stack(),
        MIXED.stack().to_dict(),
        pd.Series(range(1, 10), [f"v[{x}]" for x in CELLS]).iloc[::-1],
        ca.SX(ca.DM(PEOPLE.to_numpy())),
        lambda _: PEOPLE.to_numpy(),
    ],
)
def test_ways_to_give_a_matrix(value):
    run = tr.simulate(draining(), {"v": value}, initial={"V": 3 * MIXED})
    np.testing.assert_allclose(table_of(run, "V", 1), 2 * PEOPLE)


def test_a_later_table_follows_the_first():
    p = draining(initial=PEOPLE)
    p.state("W", initial=MIXED.T.rename_axis("dose"))
    p.state("X", initial=p.parameter("X0", PEOPLE))
    p.dynamics(W=p["V"], X=p.signal("supply", [0], [PEOPLE.to_numpy()], labels=(AGES, DOSES)))
    p.state("Y", initial=p.variable("Y0", size=(3, 3)))
    p.dynamics(Y=0)
    run = tr.simulate(p, {"v": 0}, {"Y0": MIXED})
    np.testing.assert_allclose(run(p["Y"], 1), PEOPLE)
    for name in "WX":
        np.testing.assert_allclose(table_of(run, name, 1), 2 * PEOPLE)


def test_a_model_in_matrices(tmp_path):
    """v is half its price, up to its bound. Then the first doses become second ones."""
    p, labels = tr.Problem(), (AGES, DOSES)
    V = p.state("V", initial=10 * MIXED, labels=labels)
    v = p.control("v", bounds=(0, 9 - MIXED / 2), labels=labels, guess=[MIXED, MIXED])
    p.horizon(1)
    p.dynamics(V=-v)
    p.impulse(at=1, jump={"V": ca.horzcat(V[:, 0], ca.DM.zeros(3), V[:, 1] + V[:, 2])})
    p.subject_to(v <= 100, name="cap", penalty=MIXED)
    p.output("by age", ca.sum2(v))
    p.output("by dose", ca.sum1(v))
    p.output("turned", p.integral(v).T)
    price = p.parameter("price", 2 * MIXED, labels=labels)
    p.minimize(p.integral(ca.sumsqr(v)) + ca.dot(price, p.at(1, V)))
    best, rates = tr.solve(p, search="local"), np.minimum(PEOPLE, 9 - PEOPLE / 2).to_numpy()
    end = (10 * PEOPLE.to_numpy() - rates) @ [[1, 0, 0], [0, 0, 1], [0, 0, 1]]
    close = functools.partial(np.testing.assert_allclose, rtol=1e-3, atol=1e-6)
    for each in (best, reloaded(best, tmp_path)):
        close(table_of(each, "V", 1), end)
        close(each(V, [1])[0], end)
        close(each("V", 1).reshape(3, 3), end)
        close(each("v[80+]", 0.5), rates[2])
        close(each("v[:,1]", 0.5), rates[:, 1])
        close(each.costate("V[10-14]", 0.5), [8, 10, 12])
        close(each("by age[80+]", 0.5), rates[2].sum())
        close(each("by dose[2]", 0.5), rates[:, 2].sum())
        close(each["turned[1, 5-9]"], rates[0, 1])
        close(each.totals({"twice": 2 * v})["twice[5-9,1]"], 2 * rates[0, 1])
    assert [arcs[0].kind for arcs in best.arcs("v[:,0]")] == ["interior", "interior", "upper"]
    for panel in best.plot(["V[80+]", V[2, :]]):
        assert legend_of(panel) == [f"V[80+,{dose}]" for dose in DOSES]
    again = pickle.loads(pickle.dumps(p))
    close(tr.solve(again, since=(0.5, {"V": best("V", 0.5)}), search="local")(again["V"], 1), end)
    for label, part in {"80+": V[2, :], ":,1": V[:, 1], "1": V[:, 1], "5-9,2": V[0, 2]}.items():
        assert p[f"V[{label}]"].shape == part.shape and ca.is_equal(p[f"V[{label}]"], part)


def test_periods_delays_rates_and_flows_of_a_matrix():
    p, labels, table = tr.Problem(), (AGES, DOSES), PEOPLE.to_numpy()
    V, _, _ = (p.state(name, initial=0, labels=labels) for name in "VWX")
    v = p.control("v", labels=labels, changes_at=[1], initial=0)
    p.horizon(2)
    p.flow(None, "V", v)
    p.dynamics(W=p.delayed(V, 3, history=MIXED) + p.delayed(2 * V, 3, history=MIXED), X=p.rate(v))
    run = tr.simulate(p, {"v": [0 * table, table]})
    for name, times in {"V": 1, "W": 4, "X": 1}.items():
        np.testing.assert_allclose(table_of(run, name, 2), times * table)


def test_flows_between_columns():
    p = draining(initial=PEOPLE)
    p.state("gone", initial=0, labels=AGES)
    p.state("other", initial=0, labels=AGES[::-1])
    p.flow("V[:,0]", "V[:,1]", p["V[:,0]"])
    p.flow("V[:,2]", "gone", MIXED[0])
    with pytest.raises(tr.ModelError, match="in one order"):
        p.flow("V[:,2]", "other", 1)
    p.dynamics(other=0)
    moves = [[np.exp(-1), 1 - np.exp(-1), -1], [0, 1, 0], [0, 0, 1]]
    run = tr.simulate(p, {"v": 0})
    np.testing.assert_allclose(table_of(run, "V", 1), PEOPLE @ np.array(moves), rtol=1e-6)
    assert run("gone", 1) == pytest.approx([1, 4, 7])


def test_a_fit_by_the_labels_of_cells():
    p = tr.Problem()
    p.state("V", initial=0, labels=(AGES, DOSES))
    p.horizon(1)
    p.dynamics(V=p.parameter("k", PEOPLE, labels=(AGES, DOSES)))
    data = pd.DataFrame({"V[5-9,1]": [2.9, 3.1]}, [1.0, 1.0])
    assert tr.fit(p, data, {"k[5-9,1]": (0, 9)}).parameters["k[5-9,1]"] == pytest.approx(3, 1e-4)


def test_what_made_a_vector_still_does():
    p, groups = tr.Problem(), {"north": ["a", "b", "c"], "south": ["d"]}
    assert p.state("A", labels=pd.MultiIndex.from_product([AGES, DOSES])).shape == (9, 1)
    assert p.state("B", labels=[("a", "x"), ("b", "y")]).shape == (2, 1)
    with pytest.warns(UserWarning, match="vector with the labels 'north', 'south'"):
        assert p.state("C", initial=[1, 2], labels=groups).shape == (2, 1)
    assert p.control("u", labels=groups).shape == (2, 1)
    assert p.parameter("sparse", scipy.sparse.eye(2)).shape == (2, 2)
    assert ca.is_equal(p["A[('5-9', 1)]"], p["A"][1]) and ca.is_equal(p["A[5-9,1]"], p["A"][1])


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda p: p.dynamics(W=ca.vec(p["W"])), "expected a 3x3 matrix"),
        (lambda p: p.dynamics(W=[p["W"][:, n] for n in range(3)]), "horzcat"),
        (lambda p: p.dynamics(W=p["W"][:, 0]), "repmat"),
        (lambda p: p.state("X", np.arange(9), labels=(AGES, DOSES)), "expected a 3x3 matrix"),
        (lambda p: p.state("X", PEOPLE[0], labels=(AGES, DOSES)), "a value for each pair"),
        (lambda p: p.state("X", np.ones((2, 3)), labels=(AGES, [0, 1])), "Transpose"),
        (lambda p: p.state("X", PEOPLE.rename({"80+": "85+"}), labels=(AGES, DOSES)), "85"),
        (lambda p: p.state("X", PEOPLE.rename(columns={2: 4}), labels=(AGES, DOSES)), "'4'"),
        (lambda p: p.state("X", p.parameter("k", PEOPLE.T), labels=(AGES, DOSES)), "same labels="),
        (lambda p: p.state("X", labels=(AGES, [1, 1])), "different ones"),
        (lambda p: p.state("X", labels=(AGES, DOSES), size=(3, 2)), "size="),
        (lambda p: (p.state("X", size=(2, 2)), p["X[0]"]), "a row or a column"),
        (lambda p: tr.simulate(draining(), {"v": np.ones((3, 2))}), "expected a 3x3 matrix"),
    ],
)
def test_nothing_is_transposed_or_spread_in_silence(declare, message):
    p = draining()
    p.state("W", labels=(AGES, DOSES))
    with pytest.raises(tr.ModelError, match=message):
        declare(p)


def test_a_matrix_parameter_with_flat_labels_counts_by_rows_everywhere():
    p = tr.Problem()
    x, C = p.state("x", initial=0), p.parameter("C", [[1, 2, 3], [4, 5, 6]], labels=list("abcdef"))
    p.horizon(1)
    p.dynamics(x=C[0, 1] + 0 * x)
    run = tr.simulate(p, parameters={"C[b]": 9})
    assert (run["C[b]"], run["C[d]"], run(p["C[b]"])) == (9, 4, 9)
    assert run("x", 1) == pytest.approx(9)


def test_a_matrix_parameter_leaves_the_names_of_a_sweeps_files_as_they_were():
    from transcribe.modelling.problem import compiled
    from transcribe.solvers.studies.archive import _fingerprint

    in_order = repr(tuple(f"beta[{index}]" for index in range(9)))
    assert in_order in _fingerprint(compiled(tr.problems.multigroup_impulse()))


def test_a_plan_for_the_transposed_matrix_is_matched_by_its_labels():
    def declared(labels):
        p = tr.Problem()
        x, u = p.state("x", initial=0, labels=labels), p.control("u", labels=labels)
        p.horizon(1)
        p.dynamics(x=u + 0 * x)
        return p

    ages, doses = ["young", "old"], [1, 2, 3]
    plan = tr.simulate(declared((ages, doses)), {"u": [[1, 2, 3], [4, 5, 6]]})
    followed = tr.simulate(declared((doses, ages)), plan)
    assert [followed(f"x[{x}]", 1) for x in ("1,old", "3,young")] == pytest.approx([4, 3])


@pytest.mark.parametrize(
    "is_on", [lambda t: t >= 3, lambda t: 0.1 * t >= 0.3, lambda t: ca.floor(t / 3)]
)
def test_a_step_in_time_has_not_come_from_the_left(is_on):
    p = tr.Problem()
    x, y = p.state("x", initial=0), p.output("y", is_on(p.t))
    p.horizon(5)
    p.dynamics(x=y + 0 * x)
    run = tr.simulate(p)
    assert [run(each, 3, side="left") for each in ("y", y)] == pytest.approx([0, 0], abs=1e-9)
    assert run("y", 3.001) == pytest.approx(1)


def test_a_count_in_discrete_time_gains_what_each_period_adds():
    p = tr.Problem()
    count, u = p.state("count", 0), p.control("u")
    p.horizon(21)
    p.step(every=7, count=count + 7 * u)
    run = tr.simulate(p, {"u": 1 + p.t / 7})
    for each in ("count", 1 * count + 0.5):
        assert run.totals(each, every=7, how="change").iloc[:, 0].tolist() == [7, 14, 21]


def test_negative_shares_are_stacked_downwards():
    p = tr.Problem()
    p.state("x", [-1, 0.5, 1])
    p.horizon(1)
    p.dynamics(x=0)
    (panel,) = tr.simulate(p).plot("x", stacked=True)
    spans = [
        each.get_datalim(panel.transData).intervaly.round(9).tolist() for each in panel.collections
    ]
    assert [each for each in spans if each[0] < each[1]] == [[0, 0.5], [0.5, 1.5], [-1, 0]]


def test_a_table_of_parameters_is_changed_by_its_own_labels():
    p = tr.Problem()
    K = p.parameter("K", pd.DataFrame([[1, 2, 3], [4, 5, 6]], ["young", "old"], list("abc")))
    p.state("x", 0)
    p.horizon(1)
    p.dynamics(x=K[0, 1])
    assert tr.simulate(p, parameters={"K[young,b]": 9})("x", 1) == pytest.approx(9)
