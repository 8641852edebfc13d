"""Constraints, integrals and controls that hold only for a while. The costs are closed forms."""

import numpy as np
import pytest

import transcribe as tr
from benchmarks.references import CATALOGUE
from tests import known_ways


def mover(end=4, **control):
    p = tr.Problem(origin="2027-01-04", unit="days")
    x, u = p.state("x", initial=0), p.control("u", **control)
    p.horizon(end)
    p.dynamics(x=p.parameter("gain", 1) * u)
    return p, x, u


def test_a_control_is_zero_outside_its_window_whatever_its_bounds(tmp_path):
    p, x, u = mover(bounds=(0.2, 5), during=(1, 3))
    p.minimize(p.integral(u**2) + (p.final(x) - 3) ** 2)
    solution = tr.solve(p)
    assert solution.cost == pytest.approx(3, rel=1e-6) and tr.check(solution).ok
    assert solution.arcs("u") == [("off", 0, 1), ("interior", 1, 3), ("off", 3, 4)]
    solution.save(tmp_path / "file")
    for each in (solution, tr.load(tmp_path / "file"), tr.simulate(p, solution)):
        assert each("u", [0.5, 2, 3.5]) == pytest.approx([0, 1, 0], abs=1e-5)
    assert tr.check(tr.simulate(p, solution)).findings["constraints"].ok
    assert tr.simulate(p, {"u": 2}).cost == pytest.approx(9)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e7])
def test_a_cap_holds_only_in_its_window(scale):
    p, x, u = mover()
    p.subject_to(x <= scale, name="cap", during=("2027-01-05", "2027-01-06"))
    p.minimize(p.integral((u - scale) ** 2))
    solution = tr.solve(p)
    assert solution.cost == pytest.approx(scale**2 / 2, rel=1e-6) and tr.check(solution).ok
    assert solution("x", 4) == pytest.approx(3 * scale, rel=1e-4)
    assert tr.sweep(p, {"gain": [2]}, policy=solution)["excess of cap"][0] == pytest.approx(
        scale, rel=1e-4
    )
    (line,) = [each for each in solution.plot("x")[0].lines if each.get_color() == "black"]
    drawn = np.isfinite(line.get_ydata())
    assert line.get_xdata()[drawn][[0, -1]] == pytest.approx([1, 2])


@pytest.mark.parametrize(("penalty", "cost"), [(None, 2), (1, 1.5)])
def test_an_equality_holds_only_in_its_window(penalty, cost):
    p, _, u = mover()
    p.subject_to(u == 0, name="rest", during=(2, np.inf), penalty=penalty)
    p.minimize(p.integral((u - 1) ** 2))
    solution = tr.solve(p)
    assert solution.cost == pytest.approx(cost, rel=1e-6) and tr.check(solution).ok
    assert tr.simulate(p, solution).cost == pytest.approx(cost, rel=1e-5)


def test_the_ends_may_be_decided():
    """The cheapest unit of time to stand still in is centred on the least wish to move."""
    p, _, u = mover()
    begin = p.variable("begin", bounds=(0, 3))
    p.subject_to(u <= 0, during=(begin, begin + 1))
    p.minimize(p.integral((u - 1 - (p.t - 2.2) ** 2) ** 2))
    solution = tr.solve(p)
    assert solution.cost == pytest.approx(1 + 1 / 6 + 1 / 80, rel=1e-6) and tr.check(solution).ok
    assert solution["begin"] == pytest.approx(1.7, abs=1e-3)


def test_an_integral_over_a_window():
    p, x, u = mover()
    p.subject_to(p.integral(u, during=(None, 1)) <= 0.25)
    p.minimize(p.integral((u - 1) ** 2))
    p.output("late", p.integral(x, during=(2.345, 9)))
    solution = tr.solve(p)
    assert solution.cost == pytest.approx(0.75**2, rel=1e-6)
    assert solution["late"] == pytest.approx((3.25**2 - 1.595**2) / 2, rel=1e-5)


def test_windows_in_scenarios_and_from_today():
    p, x, u = mover(during=(1, 3))
    p.minimize(p.integral(u**2) + (p.final(x) - 3) ** 2)
    assert tr.solve(p, scenarios={"gain": [0, 2]}).cost == pytest.approx(5.4, rel=1e-6)
    assert tr.solve(p, since=(2, {"x": 1})).cost == pytest.approx(2, rel=1e-6)


def test_an_uncertain_window():
    p, x, u = mover()
    p.subject_to(u <= 0, during=(0, p.parameter("until", 1)))
    p.minimize(p.integral((u - 1) ** 2))
    assert tr.solve(p, scenarios={"until": [1, 2]}).cost == pytest.approx(2, rel=1e-6)
    p.control("v", during=(0, p["until"]))
    p.subject_to(p["v"] <= x)
    with pytest.raises(tr.ModelError, match="'v' is one for all scenarios"):
        tr.solve(p, scenarios={"until": [1, 2]})


def test_a_staged_rocket_steers_by_the_linear_tangent_law():
    solution, time = tr.solve(tr.problems.classics.staged_rocket()), known_ways.staged_rocket_time()
    assert solution.cost == pytest.approx(time, rel=1e-6) and tr.check(solution).ok
    assert CATALOGUE["staged_rocket"].cost == pytest.approx(time, rel=1e-9)
    assert [arc.kind for arc in solution.arcs("upper")] == ["off", "upper", "constrained"]


@pytest.mark.parametrize(
    ("during", "message"),
    [(3, "must be a pair"), ((3, 1), "must end later"), ((0, "x"), "must be dates")],
)
def test_a_faulty_window_is_refused(during, message):
    p, x, _ = mover()
    with pytest.raises(tr.ModelError, match=message):
        p.subject_to(x <= 1, during=during)


def test_what_cannot_have_a_window():
    p, x, _ = mover()
    with pytest.raises(tr.ModelError, match="holds once"):
        p.subject_to(p.final(x) <= 1, during=(0, 1))
    with pytest.raises(tr.ModelError, match="cannot depend on the state 'x'"):
        p.integral(x, during=(0, x))
