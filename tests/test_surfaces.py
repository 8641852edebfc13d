"""Kinks and triggers. The costs are closed forms, or those of smooth problems that are the same."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import transcribe as tr


def mover(end, initial=1, final=None, initial_control=None, **control):
    p = tr.Problem()
    x = p.state("x", initial=initial, final=final)
    u = p.control("u", initial=initial_control, **control)
    p.horizon(end)
    return p, x, u


def is_right(p, cost, **options):
    solution = tr.solve(p, **options)
    assert solution.cost == pytest.approx(cost, rel=1e-6) and tr.check(solution).ok
    return solution


def epidemic(people=1):
    p = tr.Problem()
    S, I = p.state("S", initial=0.99 * people), p.state("I", initial=0.01 * people)
    u = p.control("u", bounds=(0, 0.6))
    p.horizon(200)
    return p, I, u, p.parameter("beta", 0.3) * (1 - u) * S * I / people


@pytest.mark.parametrize("size", [1e-5, 1, 1e6])
def test_a_state_comes_to_rest_on_a_kink(size):
    p, x, u = mover(3, initial=size)
    p.dynamics(x=u)
    p.minimize(p.integral(p.parameter("w", size) * ca.fabs(x) + u**2 / 2))
    solution = is_right(p, 2 * 2**0.5 / 3 * size**2)
    assert list(solution.to_frame()) == ["x", "u"]
    assert solution.sensitivity("w") == pytest.approx(2**0.5 / 3 * size, rel=1e-3)
    assert solution.costate("x", 0) == pytest.approx(2**0.5 * size, rel=1e-3)


def test_the_least_fuel(tmp_path):
    p, _, u = mover(3, final=0, bounds=(-1, 1))
    p.dynamics(x=p.state("v", initial=0, final=0), v=u)
    p.minimize(p.integral(ca.fabs(u)))
    is_right(p, 3 - 5**0.5).save(tmp_path / "file")
    loaded = tr.load(tmp_path / "file")
    assert loaded("u", [0.1, 1.5, 2.9]) == pytest.approx([-1, 0, 1], abs=1e-4)
    assert tr.simulate(p, loaded).cost == pytest.approx(3 - 5**0.5, rel=1e-5)


@pytest.mark.parametrize(
    "miss",
    [
        lambda p, x: p.final(ca.fabs(x)),
        lambda p, x: ca.fmax(p.final(x), -p.final(x)),
        lambda p, x: -ca.fmin(p.at(2, x), 0) + ca.fmax(1 + p.integral(p["u"]), 0),
    ],
)
@pytest.mark.parametrize(("weight", "cost"), [(3, 0.5), (0.5, 0.375)])
def test_a_kink_in_a_single_value(miss, weight, cost):
    p, x, u = mover(2)
    p.dynamics(x=u)
    p.minimize(p.integral(u**2) + weight * miss(p, x))
    is_right(p, cost)


def test_a_kink_in_a_constraint():
    p, x, u = mover(2)
    p.dynamics(x=u)
    p.subject_to(ca.fabs(u) <= 0.25, name="gentle")
    p.minimize(p.integral(x**2))
    assert is_right(p, 7 / 6).multiplier("gentle", 0) == pytest.approx(3, rel=1e-2)
    p.subject_to(p.final(x) <= 0, name="goal")
    with pytest.raises(
        tr.SolveError, match="'goal' is violated by 0.5 .* held back by 'gentle, branch 2'. "
    ):
        tr.solve(p)


def test_a_kink_that_pays_is_not_exploited():
    """Beyond x = 1/2 the optimum is u = 1 until t = 1.8, and then u = 5(2 - t)."""
    p, x, u = mover(2, initial=0, bounds=(0, 1))
    p.dynamics(x=u)
    p.maximize(p.integral(ca.fmax(x, 0.5) - u**2 / 10))
    is_right(p, 0.125 + 1.98 + 0.04 / 3 - 0.18 - 0.02 / 3)


@pytest.mark.parametrize("people", [1, 6e7])
def test_deaths_rise_once_the_beds_are_full(people):
    def build(excess):
        p, I, u, infections = epidemic(people)
        deaths = p.state("D", initial=0)
        p.dynamics(
            S=-infections, I=infections - 0.1 * I, D=I / 1000 + excess(p, I - people / 20) / 50
        )
        p.minimize(1000 * p.final(deaths) / people + p.integral(u**2))
        return p

    def by_hand(p, over):
        excess = p.control("excess", bounds=(0, None))
        p.subject_to(excess >= over)
        return excess

    p = build(lambda _, over: ca.fmax(over, 0))
    solution = is_right(p, tr.solve(build(by_hand), tol=1e-7).cost)
    assert tr.simulate(p, solution)("D", 200) == pytest.approx(solution("D", 200), rel=1e-5)


def test_kinks_with_a_free_end_an_impulse_and_scenarios():
    """The end is at 1 + the mean kick, where the middle scenario has arrived."""
    p, x, u = mover_with_free_end()
    solution = is_right(p, 2 * 1.5 + 12 * 0.2, scenarios={"kick": [0.2, 0.5, 0.8]})
    assert solution["T"] == pytest.approx(1.5, abs=1e-2)
    assert solution.scenarios[1](x, solution["T"]) == pytest.approx(0, abs=1e-4)
    assert solution(u, 1) == pytest.approx(-1, abs=1e-2)


def mover_with_free_end():
    p = tr.Problem()
    x, u, end = p.state("x", initial=1), p.control("u"), p.variable("T", bounds=(0.6, 5))
    p.horizon(end)
    p.dynamics(x=u)
    p.impulse(at=0.5, jump={"x": x + p.parameter("kick", 0)})
    p.minimize(end + p.integral(u**2) + 12 * ca.fabs(p.final(x)))
    return p, x, u


def faster_beyond(threshold=1, step=lambda level: ca.if_else(level > 0, 2, 1)):
    """In y = x below the threshold, and half of that above, the optimum is a straight line."""
    p, x, u = mover(1, initial=0, final=2)
    p.dynamics(x=u * step(x - p.parameter("threshold", threshold)))
    p.minimize(p.integral(u**2))
    return p


@pytest.mark.parametrize(
    "step",
    [
        lambda level: ca.if_else(level > 0, 2, 1),
        lambda level: 2 * (level >= 0) + (level < 0),
        lambda level: 1.5 + ca.sign(level) / 2,
        lambda level: ca.if_else(ca.logic_and(level > 0, level < 7), 2, 1),
    ],
)
def test_the_costate_jumps_where_a_trigger_is_crossed(step):
    p = faster_beyond(step=step)
    solution = is_right(p, 2.25)
    (name,) = [each for each in repr(solution).splitlines() if "crossings of" in each]
    time = solution[name.strip().split("  ")[0]]
    assert time == pytest.approx(2 / 3, abs=1e-5) and np.sum(solution.t == time) in (0, 2)
    costates = [solution.costate("x", time + each) for each in (-1e-6, 1e-6)]
    assert costates == pytest.approx([-3, -1.5], rel=1e-4)
    assert solution.sensitivity("threshold") == pytest.approx(1.5, rel=1e-4)
    assert tr.simulate(p, solution)("x", 1) == pytest.approx(2, rel=1e-6)


def test_triggers_in_a_sweep_and_from_many_starts(tmp_path):
    p, cases = faster_beyond(), {"threshold": [0.5, 0.51, 1.5, 3]}
    for _ in range(2):
        table = tr.sweep(p, cases, folder=tmp_path)
        assert table["cost"].tolist() == pytest.approx([1.25**2, 1.255**2, 1.75**2, 4], rel=1e-6)
        assert tr.check(table["solution"][1]).ok and table["solution"][1](
            p["x"], 1
        ) == pytest.approx(2)
    assert [each.cost for each in tr.multistart(p, 3)] == pytest.approx([2.25], rel=1e-6)


def test_a_trigger_for_each_scenario():
    """With a constant control, each scenario's end is a formula."""
    p, x, u = mover(2, initial=0, changes_at=[])
    p.dynamics(x=u * ca.if_else(x > p.parameter("threshold", 1), 2, 1))
    p.minimize(p.integral(u**2) + 5 * (p.final(x) - 3) ** 2)
    best = minimize_scalar(lambda u: 2 * u**2 + 2.5 * sum((4 * u - at - 3) ** 2 for at in (0.6, 1)))
    is_right(p, best.fun, scenarios={"threshold": [0.6, 1]})


def test_an_impulse_may_jump_over_a_trigger():
    p, x, u = mover(2, initial=0)
    p.dynamics(x=u)
    p.impulse(at=p.variable("when", bounds=(0.5, 1.5)), jump={"x": x + 5})
    p.minimize(p.integral(u**2 + ca.if_else(x > 3, 1, 0)) + (p["when"] - 0.7) ** 2)
    assert is_right(p, 1.05)["when"] == pytest.approx(1.2, abs=1e-3)


def test_people_who_take_care_at_high_prevalence():
    p, I, u, _ = epidemic()
    u = p.parameter("heed", 1) * u
    infections = 0.3 * (1 - u) * p["S"] * I * ca.if_else(I > 0.1, 0.7, 1)
    p.dynamics(S=-infections, I=infections - 0.1 * I)
    p.minimize(p.integral(20 * u**2 + 10 * I**2))
    solution = tr.solve(p)
    times = solution["crossings of I = 0.1"]
    assert tr.check(solution).ok and solution("I", times) == pytest.approx([0.1, 0.1])
    assert tr.simulate(p, solution).cost == pytest.approx(solution.cost, rel=1e-6)
    for factor in (0.98, 1.02):
        assert tr.simulate(p, solution, parameters={"heed": factor}).cost > solution.cost


def test_sliding_is_named():
    p, x, u = mover(3, bounds=(-0.5, 0.5))
    p.dynamics(x=u - ca.sign(x))
    p.minimize(p.integral(x**2 + u**2))
    with pytest.warns(
        tr.AccuracyWarning, match=r"sliding along the threshold x = 0 from t=0\.[78]"
    ):
        assert tr.solve(p).status == "inaccurate"
    with pytest.raises(tr.SolveError, match="from t=1 it is sliding"):
        tr.simulate(p, {"u": 0})


def test_riding_a_threshold_is_named_too():
    p, x, u = mover(3, initial=0)
    p.dynamics(x=u)
    p.minimize(p.integral((x - 2) ** 2 + u**2 + ca.if_else(x > 1, 10, 0)))
    with pytest.warns(tr.AccuracyWarning, match="sliding along the threshold x = 1 .* margin"):
        solution = tr.solve(p)
    reach = np.arccosh(2)
    assert solution.cost == pytest.approx(2 * 3**0.5 + 3 - reach, rel=1e-6)


def test_a_steep_price_that_the_policy_would_pay_is_owned_up_to():
    """An outbreak that is held at its limit for months overshoots by the least error."""
    p = tr.Problem()
    S, E, I, H = map(p.state, "SEIH", [1, 2e-5, 0, 0])
    u = p.control("u", bounds=(0, 0.8))
    p.horizon(300)
    infections = 0.4 * (1 - u) * S * I
    p.dynamics(S=-infections, E=infections - E / 4, I=E / 4 - I / 6, H=I / 300 - H / 10)
    p.subject_to(H <= 7e-4, penalty=1e9)
    p.minimize(p.integral(u**2))
    with pytest.warns(tr.AccuracyWarning, match="steep price magnifies"):
        assert not tr.check(tr.solve(p, tol=1e-4)).ok


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
@pytest.mark.parametrize("price", [100, 1000])
@pytest.mark.parametrize("is_held", [True, False])
@pytest.mark.parametrize("is_kink", [True, False])
def test_a_limit_is_passed_for_less_than_an_interval_where_that_pays(is_kink, is_held, price, tol):
    """x drifts up to a priced limit, and is best let through it for a last, short time d."""
    p, x, u = mover(1, initial=0, bounds=(0, 1), changes_at=[] if is_held else None)
    p.dynamics(x=1 - u)
    if not is_kink:
        p.subject_to(x <= 0.5, penalty=price)
    p.minimize(p.integral(u**2 + price * ca.fmax(x - 0.5, 0) if is_kink else u**2))
    if is_held:
        best = minimize_scalar(
            lambda u: u**2 + price * (0.5 - u) ** 2 / (2 * (1 - u)),
            bounds=(0, 0.5),
            options={"xatol": 1e-10},
        ).fun
    else:
        # The costate is price·min(d, 1 - t), and u is half of it.
        d = min(np.roots([price / 2, -1 - price / 2, 0.5]))
        best = price**2 * (d**2 * (1 - d) / 4 - d**3 / 12) + price * d**2 / 2
    solution = tr.solve(p, tol=tol)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(best, rel=tol)
