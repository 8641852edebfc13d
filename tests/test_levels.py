"""Controls with choices. The costs are closed forms, or the least of all sequences."""

import math

import casadi as ca
import numpy as np
import pytest

import transcribe as tr
from tests.known_ways import best_levels
from tests.test_surfaces import mover


def is_rounded(p, cost, **options):
    solution = tr.solve(p, **options)
    assert solution.status == "rounded" and solution.cost == pytest.approx(cost, rel=1e-6)
    assert tr.check(solution).ok
    return solution


def stays(solution, name="u"):
    return [arc.end - arc.start for arc in solution.arcs(name)]


def test_fishing_comes_within_a_thousandth_of_the_relaxed_cost(tmp_path):
    p = tr.problems.classics.fishing()
    solution = tr.solve(p)
    assert tr.check(solution.relaxed).ok and "the levels cost 0.0" in repr(solution)
    solution.save(tmp_path / "file")
    for each in (solution, tr.load(tmp_path / "file")):
        assert (each.status, each.relaxed.status) == ("rounded", "optimal")
        assert each.relaxed.cost == pytest.approx(1.34408, abs=5e-6)
        assert 1.34408 < each.cost < 1.34408 * 1.001 and each.relaxed.relaxed is None
        assert set(each("w", np.linspace(0, 12, 999))) == {0, 1}
        assert tr.simulate(p, each).cost == pytest.approx(each.cost, rel=1e-6)
        assert len(each.plot()) == 3
    assert min(stays(tr.solve(tr.problems.classics.fishing(dwell=0.5)), "w")) > 0.5 - 1e-7


def test_weekly_levels_under_a_cap_are_the_best_of_all_sequences():
    def rates(S, I, u):
        return -0.3 * (1 - u) * S * I, 0.3 * (1 - u) * S * I - 0.1 * I, u

    p, levels = tr.Problem(), [0, 0.3, 0.6]
    S, I = p.state("S", initial=0.999), p.state("I", initial=0.001)
    u = p.control("u", choices=levels, dwell=14, changes_at=np.arange(7, 112, 7))
    p.horizon(112)
    p.dynamics(dict(zip("SI", rates(S, I, u), strict=False)))
    p.subject_to(I <= 0.08)
    p.minimize(p.integral(u))
    best = best_levels(rates, [0.999, 0.001, 0], levels, 16, 7, 2, allows=lambda S, I: I <= 0.08)
    solution = is_rounded(p, best)
    assert set(stays(solution)) <= set(range(14, 113, 7))
    assert tr.simulate(p, solution)["I"].max() <= 0.08 and solution.relaxed.cost < best


def test_a_dwell_is_kept_though_a_shorter_pulse_is_all_that_is_needed():
    p, x, u = mover(10, initial=0, choices=[0, 1, 5], dwell=3)
    p.dynamics(x=u)
    p.subject_to(p.final(x) >= 2)
    p.minimize(p.integral((1 + p.t) * u))
    assert stays(is_rounded(p, 7.5)) == pytest.approx([3, 7], abs=1e-5)


def test_with_a_free_end_an_impulse_and_another_control():
    p = tr.Problem()
    x, v = p.state("x", initial=0, final=1), p.state("v", initial=0, final=0)
    end, other = p.variable("T", bounds=(0.1, 10)), p.control("other")
    p.horizon(end)
    p.dynamics(x=v, v=p.control("u", choices=[-1, 0, 1]))
    p.impulse(at=end, jump={"x": x + 0.75})
    p.minimize(end + p.integral((other - p.t) ** 2))
    assert stays(is_rounded(p, 1)) == pytest.approx([0.5, 0.5], abs=1e-4)


def test_components_that_exclude_each_other():
    p, x, u = mover(2, initial=0, choices=[0, 1], size=2, dwell=0.2)
    p.dynamics(x=p.t * u[0] + (1.5 - p.t) * u[1])
    p.subject_to(u[0] + u[1] <= 1)
    p.maximize(p.final(x))
    assert is_rounded(p, 2 + 0.75**2)["u"].sum(axis=1).max() == 1


def pushed(**control):
    p, x, u = mover(4, 0, None, control.pop("initial", None), choices=[0, 1], **control)
    p.dynamics(x=p.parameter("gain", 1) * u)
    p.subject_to(x <= 2.5, name="cap")
    p.maximize(p.integral(x))
    return p


def test_scenarios_sweeps_and_planning_again():
    robust = is_rounded(pushed(changes_at=[1, 2, 3]), 1.5 * 3.5, scenarios={"gain": [1, 2]})
    assert robust.relaxed.cost == pytest.approx(1.5 * (5 - 1.25**2 / 2 - 0.25 * 0.75 / 2), rel=1e-5)
    assert [each.cost for each in robust.scenarios] == pytest.approx([3.5, 7])
    table = tr.sweep(pushed(), {"gain": [1, 1.1]})
    assert table.cost.tolist() == pytest.approx(10 - 2.5**2 / 2 / table.gain, rel=1e-5)
    assert set(table.status) == {"rounded"} and tr.check(table.solution[1].relaxed).ok
    assert tr.replan(pushed(changes_at=[1, 2, 3]), 1).cost == pytest.approx(6)
    assert tr.multistart(pushed(), 2)[0].cost == pytest.approx(10 - 2.5**2 / 2, rel=1e-6)


def test_an_initial_level_and_a_delay():
    assert is_rounded(pushed(changes_at=[1, 2, 3], initial=0), 4)("u", 0.5) == 0
    is_rounded(pushed(dwell=1, initial=0), 4)
    p, x, u = mover(4, initial=0, choices=[0, 1], changes_at=[1, 2, 3])
    p.dynamics(x=p.delayed(u, 1, history=0))
    p.minimize(p.integral(0.1 * u) + (p.final(x) - 1.8) ** 2)
    is_rounded(p, 0.24)


def test_no_policy_on_the_levels_is_told_from_none_at_all():
    p = pushed(changes_at=[2])
    p.subject_to(p.final(p["x"]) >= 2.2)
    with pytest.raises(tr.SolveError, match="with 'u' on its choices, though one exists") as error:
        tr.solve(p)
    assert error.value.solution["x"][-1] == pytest.approx(2.5)


def test_what_choices_refuse():
    for control, message in (
        ({"choices": [1, 1]}, "at least two different numbers"),
        ({"dwell": 1}, "needs choices="),
        ({"choices": [0, 1], "dwell": -1}, "cannot be negative"),
        ({"choices": [0, 2], "bounds": (0, 1)}, "outside its bounds"),
        ({"choices": [0, 1], "during": (0, 1)}, "both during= and choices="),
    ):
        with pytest.raises(tr.ModelError, match=message):
            mover(4, **control)
    with pytest.raises(tr.ModelError, match="dwell of 'u' is 5, but"):
        tr.solve(pushed(dwell=5))
    with pytest.raises(tr.ModelError, match="initial value of 'u' is none of its choices"):
        tr.solve(pushed(changes_at=[1], initial=0.5))
    p, x, u = mover(math.inf, choices=[0, 1])
    p.dynamics(x=-u * x)
    p.minimize(p.integral(x))
    with pytest.raises(tr.ModelError, match="cannot be combined with a horizon without end"):
        tr.solve(p)


@pytest.mark.parametrize(
    ("limit", "control", "cost"),
    [
        (lambda p, u: p.subject_to(u <= 0, during=(3.3, 6.1)), {}, 7.2),
        (lambda p, u: p.subject_to(u <= 0.7), {}, 5),
        (lambda p, u: p.subject_to(u <= 0.7), {"changes_at": range(10), "dwell": 2}, 5),
        (
            lambda p, u: p.subject_to(u <= p.signal("cap", [0, 3.3, 6.1], [0.7, 1, 0.2])),
            {"dwell": 1},
            4.45,
        ),
    ],
)
def test_limits_on_the_control_itself(limit, control, cost):
    p, x, u = mover(10, initial=0, choices=[0, 0.5, 1], **control)
    p.dynamics(x=u)
    limit(p, u)
    p.maximize(p.final(x))
    is_rounded(p, cost)


def test_components_that_take_turns():
    """Only their sum counts, so one is always on."""
    p, x, u = mover(10, initial=0, choices=[0, 1], size=2, dwell=1)
    y = p.state("y", initial=0)
    p.dynamics(x=u[0], y=u[1])
    p.subject_to(u[0] + u[1] <= 1)
    p.minimize(p.final((x - 7) ** 2 + (y - 7) ** 2))
    is_rounded(p, 8)


@pytest.mark.parametrize(("choices", "cost"), [([0, 0.25, 1], 4), ([0, 0.6, 1], None)])
def test_a_dwell_longer_than_the_relaxed_horizon(choices, cost):
    p = tr.Problem()
    p.state("x", initial=0, final=1)
    p.horizon(end := p.variable("T", bounds=(0.1, 20)))
    p.dynamics(x=p.control("u", choices=choices, dwell=2))
    p.minimize(end)
    if cost:
        is_rounded(p, cost)
    else:
        with pytest.raises(tr.SolveError, match="No policy was found"):
            tr.solve(p)


def test_more_conditions_than_switches_can_meet():
    p = tr.Problem()
    p.state("x", initial=1, final=0)
    p.horizon(end := p.variable("T", bounds=(2, 20)))
    p.dynamics(x=p.state("v", initial=0, final=0), v=p.control("u", choices=[-1, 0, 1], dwell=1.5))
    p.minimize(end)
    with pytest.raises(tr.SolveError, match="No policy was found"):
        tr.solve(p)


@pytest.mark.parametrize("size", [1, 2])
def test_a_curved_cost_needs_no_fast_switching(size):
    """The least of u² - tu is at 0 until t = 0.5, and at one half until 1.5. The relaxed control is
    t/2, and to follow its mean would take many switches and cost more."""
    p, x, u = mover(2, initial=0, choices=[0, 0.5, 1], size=size)
    p.dynamics(x=ca.sum1(p.delayed(u, 1, history=0)))
    p.minimize(p.integral(ca.sum1(u**2 - p.t * u)))
    solution = tr.solve(p)
    assert solution.cost == pytest.approx(-0.625 * size, rel=1e-4) and tr.check(solution).ok
    assert np.count_nonzero(np.diff(solution("u", np.linspace(0, 2, 999)), axis=0)) == 2 * size


def test_a_budget_that_the_switches_use_up_has_its_price():
    """A unit spent at t gains 2 - t, and the budget is gone at t = 0.5."""
    p, x, u = mover(2, initial=0, choices=[0, 1], dwell=0.25)
    p.dynamics(x=u)
    p.subject_to(p.integral(u) <= p.parameter("most", 0.5), name="budget")
    p.maximize(p.integral(x))
    assert is_rounded(p, 0.875).multiplier("budget") == pytest.approx(1.5, rel=1e-4)
