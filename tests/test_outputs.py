"""Outputs, dates, and what a plot shows without help."""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import transcribe as tr
from transcribe import problems


def race(**calendar):
    """x rises at full speed to its cap of 2 at t=2, and stays there."""
    p = tr.Problem("race", **calendar)
    x, u = p.state("x", initial=0), p.control("u", bounds=(0, 1))
    p.horizon(5)
    p.dynamics(x=u)
    p.subject_to(x <= p.parameter("cap", 2), name="ceiling")
    p.maximize(p.output("area", p.integral(p.output("square", x**2))))
    return p


def shares():
    """The supply of 1, and from t=2 of 3, goes to the first place as far as it can take it."""
    p = tr.Problem()
    x = p.state("x", initial=0, labels=["north", "south"])
    u = p.control("u", bounds=(0, 1), labels=["north", "south"])
    doses = p.output("doses", 2 * u)
    p.horizon(4)
    p.dynamics(x=doses)
    p.subject_to(ca.sum1(doses) <= p.signal("stock", [0, 2], [1, 3]), name="supply")
    p.maximize(p.final(2 * x[0] + x[1]))
    return p


def legend_of(panel):
    return [text.get_text() for text in panel.get_legend().get_texts()]


def shaded(panel):
    return [
        panel.transData.inverted().transform(each.get_window_extent())[:, 0].tolist()
        for each in panel.patches
    ]


def test_outputs_are_looked_up_tabulated_compared_and_saved(tmp_path):
    p = race()
    best, still = tr.solve(p), tr.simulate(p, {"u": 0.2})
    best.save(tmp_path / "best")
    for each in (best, tr.load(tmp_path / "best")):
        assert each("square", [1.5, 4]) == pytest.approx([2.25, 4], rel=1e-4)
        assert each(p["square"], 1.5) == pytest.approx(2.25, rel=1e-4)
        assert each["area"] == pytest.approx(8 / 3 + 12, rel=1e-6)
        assert list(each.to_frame()) == ["x", "u", "square"]
        assert [panel.get_ylabel() for panel in each.plot()] == ["x", "u", "square"]
    row = tr.compare({"best": best, "still": still}).to_frame().loc["still"]
    assert row[["area", "integral of square", "peak square"]].tolist() == pytest.approx(
        [5 / 3, 5 / 3, 1]
    )
    assert tr.sweep(p, {"cap": [1]})["area"][0] == pytest.approx(1 / 3 + 4, rel=1e-6)


def test_an_output_keeps_its_kinks_steps_and_gaps():
    p = race()
    x = p["x"]
    p.output("odd", ca.vertcat(ca.fmax(x - 0.4321, 0), x > 0.777, ca.log(x), ca.sqrt(x - 0.5)))
    p.output("beyond", p.at(p.variable("when"), x))
    t = np.linspace(0.01, 5, 1234)
    with np.errstate(invalid="ignore"):
        expected = [
            np.maximum(t / 5 - 0.4321, 0),
            t / 5 > 0.777,
            np.log(t / 5),
            np.sqrt(t / 5 - 0.5),
        ]
    run = tr.simulate(p, {"u": 0.2}, {"when": 9})
    np.testing.assert_allclose(run("odd", t), np.transpose(expected), atol=1e-6)
    assert np.isnan(run["beyond"])


def test_an_output_needs_a_name_of_its_own():
    with pytest.raises(tr.ModelError, match="already declared"):
        race().output("x", 1)
    with pytest.raises(tr.ModelError, match="already declared"):
        race().state("square")
    with pytest.raises(tr.ModelError, match="another problem"):
        race().output("foreign", race()["x"])


def test_a_fit_to_an_output_by_the_problems_own_dates():
    p = tr.Problem(origin="2021-01-04", unit="weeks")
    x = p.state("x", initial=1)
    p.horizon(4)
    p.dynamics(x=-p.output("flow", p.parameter("rate", 1) * x))
    p.minimize(p.final(x))
    dates = pd.date_range("2021-01-04", periods=4, freq="7D")
    data = pd.DataFrame({"flow": 0.3 * np.exp(-0.3 * np.arange(4))}, index=dates)
    assert tr.fit(p, data, {"rate": (0.1, 2)}).parameters["rate"] == pytest.approx(0.3, rel=1e-5)


def test_a_cap_is_drawn_by_name_where_it_binds():
    (panel,) = tr.solve(race()).plot("x")
    assert legend_of(panel) == ["ceiling", "binds"]
    assert any(np.allclose(line.get_ydata(), 2) for line in panel.lines)
    assert shaded(panel) == [pytest.approx([2, 5], abs=0.02)]
    (panel,) = tr.simulate(race(), {"u": 0.5}).plot("ceiling")
    assert legend_of(panel) == ["x", "cap", "exceeded"]
    assert shaded(panel) == [pytest.approx([4, 5], abs=0.02)]


@pytest.mark.parametrize(("name", "first"), [("doses", "doses"), ("u", "u"), ("supply", "u")])
def test_an_allocation_is_stacked_under_its_supply(name, first):
    (panel,) = tr.solve(shares()).plot(name, stacked=True)
    assert legend_of(panel)[:2] == [f"{first}[south]", f"{first}[north]"]
    tops = [area.get_paths()[0].vertices[:, 1].max() for area in panel.collections]
    assert tops == pytest.approx([2, 3], rel=1e-3)
    assert set(np.round(panel.lines[0].get_ydata(), 6)) == {1, 3}


def test_a_constraint_gets_a_panel_where_there_is_room():
    best = tr.solve(shares())
    assert [panel.get_ylabel() for panel in best.plot()] == ["x", "u", "doses", "supply"]
    assert [panel.get_ylabel() for panel in best.plot(ax=plt.subplots(3)[1])] == ["x", "u", "doses"]


def test_a_hundred_patches_make_a_heat_map():
    run = tr.simulate(problems.ring(100), {"u": 0})
    (panel,) = run.plot("I")
    (image,) = panel.collections
    assert not panel.lines and image.colorbar is not None
    np.testing.assert_allclose(image.get_array().reshape(100, -1)[:, -1], run("I", 60))


def test_no_legend_covers_a_panel(solved):
    axes = solved("metapopulation")[1].plot()
    axes[0].figure.canvas.draw()
    legends = [panel.get_legend().get_window_extent() for panel in axes]
    assert not any(legend.overlaps(panel.bbox) for legend in legends for panel in axes)


def test_an_impulse_that_does_nothing_is_not_marked():
    axes = tr.simulate(problems.multigroup_impulse(), {"u": 0}, {"c": 0}).plot("S")
    assert not axes[0].texts


def test_dates_in_frames_look_ups_and_on_the_axis(tmp_path):
    tr.solve(race(origin="2021-01-04", unit="weeks")).save(tmp_path / "best")
    best = tr.load(tmp_path / "best")
    frame = best.to_frame([0, 1])
    assert frame["date"].tolist() == [pd.Timestamp("2021-01-04"), pd.Timestamp("2021-01-11")]
    assert frame.index.tolist() == [0, 1] and "date" not in best.to_frame(dates=False)
    assert best("x", "2021-01-11") == pytest.approx(1, rel=1e-4)
    (panel,) = best.plot("x")
    panel.figure.canvas.draw()
    ticks = {label.get_text(): label.get_position()[0] for label in panel.get_xticklabels()}
    assert ticks["Feb"] == pytest.approx(4)


def test_a_dated_signal_gives_the_problem_its_origin():
    p = race()
    p.signal("first", ["2021-01-04"], [1], origin="2021-01-04", unit="days")
    p.signal("second", ["2021-01-04", "2021-01-06"], [1, 2])
    frame = tr.simulate(p, {"u": 0}).to_frame(["2021-01-05", "2021-01-07"])
    assert frame["second"].to_dict() == {1: 1, 3: 2}
