"""Each paper's theorems, on our solutions."""

import casadi as ca
import numpy as np
import pytest

import transcribe as tr
from benchmarks import shooting
from tests import known
from transcribe import problems
from transcribe.problems import classics


def kinds(arcs):
    return [arc.kind for arc in arcs]


def test_controls_follow_the_clipped_law(solved):
    solution = solved("two_control_sir", 1e-8)[1]
    t = np.linspace(0, 80, 401)
    for control, state, price, most in (("u1", "x", 1, 0.2), ("u2", "y", 10, 0.1)):
        law = np.clip(solution.costate(state, t) * solution(state, t) / (2 * price), 0, most)
        assert solution(control, t) == pytest.approx(law, abs=5e-3 * most)
        assert kinds(solution.arcs(control)) == ["upper", "interior"]


def test_minimum_time_controls_are_bang_bang(solved):
    solution = solved("minimum_time_sir")[1]
    t = np.linspace(0, 0.99 * solution.cost, 100)
    for control, state, most in (("u1", "x", 0.2), ("u2", "y", 0.1)):
        assert np.all(solution.costate(state, t) * solution(state, t) > 0)
        assert solution(control, t) == pytest.approx(most, rel=1e-3)
        assert kinds(solution.arcs(control)) == ["upper"]
    # The paper's (29) has this costate at zero, which an active threshold rules out.
    assert solution.costate("y", solution.cost) > 100


def test_impulse_conditions(solved):
    solution = solved("multigroup_impulse", 1e-8)[1]
    before = solution("S", 10, side="left")
    assert solution["c"] == pytest.approx(solution.costate("S", 10) / before, abs=1e-6)
    assert solution("S", 10) == pytest.approx((1 - solution["c"]) * before)
    assert solution.costate("S", 10, side="left") == pytest.approx(
        solution.costate("S", 10), abs=1e-6
    )
    t = np.linspace(0, 20, 81)
    gain = (solution.costate("I", t) - solution.costate("S", t)) * solution("S", t)
    law = np.clip(gain[:, :, None] * solution("I", t)[:, None], 0, solution["beta"])
    assert solution("u", t) == pytest.approx(law.reshape(-1, 9), abs=2e-4)


@pytest.mark.parametrize(("strength", "attractor"), [(0.3, "disease-free"), (1, "endemic")])
def test_r0_decides_which_equilibrium_attracts(strength, attractor):
    beta = strength * (0.05 + 0.95 * np.eye(3))
    run = tr.simulate(problems.multigroup_impulse(beta=beta, T=600), {"u": 0}, {"c": 0})
    equilibria = problems.multigroup_equilibria(beta=beta)
    assert (
        (problems.multigroup_r0(beta=beta) > 1)
        == (attractor == "endemic")
        == ("endemic" in equilibria)
    )
    assert np.array([run["S"][-1], run["I"][-1]]) == pytest.approx(
        np.array(equilibria[attractor]), abs=1e-8
    )


def test_r0_of_one_group():
    assert problems.multigroup_r0(beta=2, d=0.5, gamma=1.5, Lambda=3) == pytest.approx(6)


def test_vaccinating_an_amount_costs_the_same_as_a_fraction():
    assert tr.solve(problems.multigroup_impulse(jump="amount")).cost == pytest.approx(
        0.4578395, rel=2e-6
    )


@pytest.mark.parametrize(
    ("x0", "y0", "policy", "value", "time"),
    [
        (1, 5, "now", 0.35, 0),
        (1, 12, "wait", 0.6759615385, 4.672297),
        (1, 30, "wait", 0.9221774194, 22.998111),
        (1, 0.05, "never", 0.0476190476, None),
        (0.1, 1, "never", 0.0909090909, None),
    ],
)
def test_isolation_regions(x0, y0, policy, value, time):
    exact = problems.isolation_closed_form(x0=x0, y0=y0)
    assert exact == (policy, pytest.approx(value, rel=1e-8), pytest.approx(time))
    solution = tr.solve(problems.impulse_isolation(x0=x0, y0=y0))
    assert solution.cost == pytest.approx(value, rel=2e-6)
    assert solution.impulses["isolation"] == pytest.approx(time, abs=5e-3)
    assert np.isnan(solution["share"]) if time is None else solution["share"] > 1 - 1e-5


def test_singular_arc_follows_the_lie_brackets(solved):
    solution = solved("vaccination_treatment")[1]
    u_arcs, v_arcs = solution.arcs("u"), solution.arcs("v")
    assert (kinds(u_arcs), kinds(v_arcs)) == (["upper", "singular", "lower"], ["upper", "lower"])
    assert [u_arcs[0].end, u_arcs[1].end, v_arcs[0].end] == pytest.approx(
        [6.47, 30.5, 11.865], abs=0.05
    )

    # The running cost is a fourth state, whose costate is 1.
    z, costate, v = ca.SX.sym("z", 4), ca.SX.sym("costate", 4), ca.SX.sym("v")
    N, S, I = z[0], z[1], z[2]
    F, new = 0.05 * N * (1 - N / 2000), 0.5 * I * S / N
    drift = ca.vertcat(F - 0.02 * I, F - new, new - (0.12 + v) * I, I + 50 * v)
    vaccination = ca.vertcat(0, -S, 0, 10)

    def bracket(f, g):
        return ca.jtimes(g, z, f) - ca.jtimes(f, z, g)

    first = bracket(drift, vaccination)
    fields = (vaccination, bracket(drift, first), bracket(vaccination, first))
    along = ca.Function("along", [z, costate, v], [ca.dot(costate, each) for each in fields])
    t = np.union1d(np.linspace(7, 30, 200), solution.t[(solution.t > 7) & (solution.t < 30)])
    states, costates = (
        np.vstack([*(read(name, t) for name in "NSI"), np.ones_like(t)])
        for read in (solution, solution.costate)
    )
    switching, free, driven = (
        each.full().ravel() for each in along(states, costates, solution("v", t)[None])
    )
    assert np.abs(switching).max() < 1e-3
    assert np.all(driven < 0), "Legendre-Clebsch"
    assert solution("u", t) == pytest.approx(-free / driven, abs=2e-3)


@pytest.mark.parametrize("growth", ["exponential", "logistic", "gompertz"])
def test_treatment_is_never_singular(growth):
    solution = tr.solve(problems.vaccination_treatment(growth=growth))
    assert set(kinds(solution.arcs("v"))) <= {"upper", "lower"}
    assert "singular" in kinds(solution.arcs("u"))


def test_doses_go_only_where_the_costate_is_largest(solved):
    solution = solved("metapopulation")[1]
    t = np.linspace(0.1, 95, 500)
    costates, shares = (
        solution.costate("S", t),
        solution("u", t) * solution("S", t) / solution("M", t)[:, None],
    )
    best = costates.max(axis=1)
    assert np.all((costates > best[:, None] * (1 - 2e-3))[shares > 0.01])
    assert solution.multiplier("supply", t) == pytest.approx(best, rel=2e-2)
    assert kinds(solution.arcs("u")[2])[:2] == ["constrained", "lower"]


@pytest.mark.parametrize(
    ("build", "structure", "times"),
    [
        (known.quickest_stop, ["lower", "upper"], [1]),
        (known.investment, ["upper", "lower"], [2.1]),
        (known.singular, ["lower", "singular"], [1]),
        (known.KNOWN["speed_limit"][0], ["lower", "constrained", "upper"], [0.3, 1 / 0.3]),
        (classics.bryson_denham, ["interior", "constrained", "interior"], [1 / 3, 2 / 3]),
    ],
)
def test_switches_and_junctions_are_located(build, structure, times):
    arcs = tr.solve(build()).arcs("u")
    assert kinds(arcs) == structure
    # Bryson and Denham's state meets its bound to third order, which blurs the junction.
    assert [arc.end for arc in arcs[:-1]] == pytest.approx(
        times, abs=1e-2 if "interior" in structure else 1e-3
    )


def test_a_singular_arc_does_not_ring():
    """Catalyst mixing's singular control is the constant 0.227142, from 0.136299 to 0.725230."""
    solution = tr.solve(classics.catalyst_mixing())
    assert solution("u", np.linspace(0.14, 0.72, 300)) == pytest.approx(0.227142, abs=3e-3)


def test_the_shared_arc_does_not_ring(solved):
    problem, solution = solved("metapopulation")
    doses = solution(problem["u"] * problem["S"], np.linspace(80, 100, 400))
    assert doses.min() > 0
    assert np.all(np.abs(np.diff(doses, axis=0)).sum(axis=0) < 1.5 * np.ptp(doses, axis=0))


def test_the_pulses_before_the_shared_arc_are_those_of_multiple_shooting(solved):
    """The cost hardly feels their shape, so the default tolerance gets their totals and rounds
    their corners, and a finer one gets the corners too."""
    shot, a_days_supply = shooting.metapopulation(steps=800), 5000
    middles, step = (shot.times[1:] + shot.times[:-1]) / 2, shot.times[1]
    usual, fine = (
        solution(problem["u"] * problem["S"], middles)
        for problem, solution in (solved("metapopulation"), solved("metapopulation", 1e-8))
    )
    assert np.abs(np.cumsum(usual - shot.controls, axis=0)).max() * step < 0.5 * a_days_supply
    pulse = (middles > 65.7) & (middles < 66.8)
    assert min(fine[pulse, 2].min(), shot.controls[pulse, 2].min()) > 0.95 * a_days_supply
