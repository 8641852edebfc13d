"""The search for other strategies, and how far its claims reach."""

import functools

import casadi as ca
import numpy as np
import pytest

import transcribe as tr
from benchmarks import robustness, strategies
from tests.test_surfaces import is_right, mover
from transcribe.solvers.wide import optima

LOCKDOWNS = strategies.lockdowns()
# A local search mitigates in each of these, where suppression is 5% to 36% cheaper.
MISSED = [f"lockdown {number}" for number in (8, 29, 41, 55, 57, 58)]


@functools.cache
def suppressed():
    p = LOCKDOWNS["lockdown 29"].build()
    return p, tr.solve(p)


def wells(tilt=0.3, **control):
    """x(1) = y costs y²/2 + (y² - 1)² + tilt·y, which has a well on each side of zero."""
    p, x, u = mover(1, initial=0, bounds=(-3, 3), **control)
    p.minimize(p.integral(u**2 / 2) + p.final((x**2 - 1) ** 2 + p.parameter("tilt", tilt) * x))
    return p, x, u


def depths(tilt, effort=0.5):
    """Of the two wells, the deeper first."""
    cost = np.polynomial.Polynomial([1, tilt, effort - 2, 0, 1])
    return np.sort(cost(cost.deriv().roots().real))[:2]


@pytest.mark.parametrize("name", MISSED)
def test_suppression_is_found_where_it_is_cheaper(name):
    build, attained, resolution = LOCKDOWNS[name]
    solution = tr.solve(build())
    assert attained * (1 - resolution) < solution.cost < attained
    assert solution.scope == "wide" and len(solution.optima) > 1


@pytest.mark.parametrize("name", strategies.PUBLISHED)
def test_published_global_optima(name):
    build, cost, resolution = strategies.PUBLISHED[name]
    solution = tr.solve(build())
    assert solution.cost == pytest.approx(cost, rel=resolution) and tr.check(solution).ok


def test_a_cost_that_is_summed_in_a_state():
    assert robustness.measure("luus_reactor", "integrals as states")["verdict"] == robustness.RIGHT


def with_a_limit_on_the_rate(p, infections):
    u = p.control("u", bounds=(0, 0.912))
    p.subject_to(ca.fabs(p.rate(u)) <= 0.01)
    return u, infections(u)


def with_a_delay(p, infections):
    u = p.control("u", bounds=(0, 0.912))
    return u, infections(p.delayed(u, 10, history=0.7))


def with_a_short_delay(p, infections):
    u = p.control("u", bounds=(0, 0.912))
    return u, infections(p.delayed(u, 7, history=0.7))


def with_an_algebraic_variable(p, infections):
    u, flow = p.control("u", bounds=(0, 0.912)), p.algebraic("flow")
    p.subject_to(flow == infections(u))
    return u, flow


def with_free_switches(p, infections):
    dates = [p.variable("first", bounds=(0, 135)), p.variable("second", bounds=(135, 270))]
    u = p.control("u", bounds=(0, 0.912), changes_at=dates)
    return u, infections(u)


@pytest.mark.parametrize(
    "feature",
    [
        with_a_limit_on_the_rate,
        with_a_delay,
        with_a_short_delay,
        with_an_algebraic_variable,
        with_free_switches,
    ],
)
def test_suppression_is_found_beside_other_features(feature):
    """To hold the outbreak still all along costs `held`. Mitigation costs a tenth more."""
    p = tr.Problem()
    S, I = p.state("S", initial=0.9995), p.state("I", initial=5e-4)
    p.horizon(270)
    u, flow = feature(p, lambda effort: 3.11 * 0.194 * (1 - effort) * S * I)
    p.dynamics(S=(1 - S - I) / 365 - flow, I=flow - 0.194 * I)
    p.minimize(p.integral(u**2 + 29.2 * I))
    held = 270 * ((1 - 1 / 3.11) ** 2 + 29.2 * 5e-4)
    solution = tr.solve(p)
    assert solution.cost < held and solution.scope == "wide" and tr.check(solution).ok


def test_a_runner_up_is_a_whole_solution(tmp_path):
    p, solution = suppressed()
    best, other = solution.optima
    assert best is solution and (other.status, other.scope) == ("optimal", "local")
    assert other.cost == pytest.approx(tr.simulate(p, other).cost, rel=1e-5) and tr.check(other).ok
    assert other("S", 365) < 0.5 < 0.9 < best("S", 365)
    assert "wide" in repr(solution) and f"{other.cost:.6g}" in repr(solution)
    solution.save(tmp_path / "file")
    loaded = tr.load(tmp_path / "file")
    assert loaded.scope == "wide" and [x.cost for x in loaded.optima] == [best.cost, other.cost]
    assert len(tr.compare({"suppress": loaded, "mitigate": loaded.optima[1]}).plot("I")) == 1


def test_a_cheaper_strategy_that_cannot_be_solved_limits_the_claim(monkeypatch):
    def failing(*_):
        raise tr.SolveError("It failed.")

    monkeypatch.setattr(optima, "_rival", failing)
    solution = tr.solve(LOCKDOWNS["lockdown 8"].build())
    assert solution.cost > LOCKDOWNS["lockdown 8"].cost and solution.scope == "local"


def test_it_is_repeatable():
    p, solution = suppressed()
    assert [x.cost for x in tr.solve(p).optima] == [x.cost for x in solution.optima]


def test_a_guess_or_a_fixed_mesh_is_local_unless_asked():
    p, solution = suppressed()
    other = solution.optima[1]
    for options in ({"guess": other}, {"guess": other, "intervals": 200}):
        nearest = tr.solve(p, **options)
        assert nearest.scope == "local" and nearest.optima == (nearest,)
        assert nearest.cost == pytest.approx(other.cost, rel=1e-4)
        assert tr.solve(p, search="wide", **options).cost == pytest.approx(solution.cost, rel=1e-4)


@pytest.mark.parametrize("search", ["global", True, ["wide"]])
def test_an_unknown_search(search):
    with pytest.raises(tr.ModelError, match="search"):
        tr.solve(suppressed()[0], search=search)


def plain(p, x, u):
    p.dynamics(x=u)


def algebraic(p, x, u):
    p.dynamics(x=(speed := p.algebraic("speed")))
    p.subject_to(speed**3 + speed == u**3 + u)


def kinked(p, x, u):
    p.dynamics(x=ca.fmin(u, 2))


def paced(p, x, u):
    p.dynamics(x=u)
    p.subject_to(ca.fabs(p.rate(u)) <= 9)


def stiff(p, x, u):
    follower = p.state("follower", initial=0)
    p.dynamics(x=u, follower=1e6 * (x - follower))


def kicked(p, x, u):
    p.dynamics(x=u + 1)
    p.impulse(at=0.4, jump={"x": x - 1})


@pytest.mark.parametrize("tilt", [0.3, -0.3])
@pytest.mark.parametrize("feature", [plain, algebraic, kinked, paced, stiff, kicked])
def test_both_wells_are_found(feature, tilt):
    p, x, u = wells(tilt)
    feature(p, x, u)
    solution = is_right(p, depths(tilt)[0])
    assert [each.cost for each in solution.optima] == pytest.approx(depths(tilt), rel=1e-5)
    assert solution.scope == "wide" and tr.check(solution.optima[1]).ok


@pytest.mark.parametrize("tilt", [0.3, -0.3])
def test_with_a_delay_scenarios_and_from_today(tilt):
    """With half of the time left to act in, the same move costs twice as much."""
    p, x, u = wells(tilt)
    p.dynamics(x=p.delayed(u, 0.5, history=0))
    is_right(p, depths(tilt, effort=1)[0])
    plain(*(problem := wells(tilt)))
    is_right(problem[0], depths(tilt, effort=1)[0], since=(0.5, {"x": 0}))
    plan = is_right(problem[0], depths(tilt)[0], scenarios={"tilt": [3 * tilt, -tilt]})
    assert [len(each.scenarios) for each in plan.optima] == [2, 2]


@pytest.mark.parametrize("tilt", [0.3, -0.3])
def test_a_free_initial_state_finds_the_deeper_well(tilt):
    p, x, u = mover(1, initial=None, bounds=(-3, 3))
    p.dynamics(x=u)
    p.minimize(p.integral(u**2 / 2) + p.final((x**2 - 1) ** 2 + tilt * x))
    is_right(p, depths(tilt, effort=0)[0])


def test_with_no_end_both_wells_are_found():
    p, x, u = mover(np.inf, initial=0, bounds=(-3, 3))
    p.dynamics(x=u)
    p.minimize(p.integral(ca.exp(-p.t) * (u**2 / 20 + (x**2 - 1) ** 2 + 0.2 * x)))
    assert [np.sign(each("x", 3)) for each in tr.solve(p).optima[:2]] == [-1, 1]


def test_the_studies_search_too():
    plain(*(problem := wells()))
    p, tilts = problem[0], [0.02, 0.01, -0.01, -0.0105, 0.0105]
    table = tr.sweep(p, {"tilt": tilts})
    assert table["cost"].tolist() == pytest.approx([depths(each)[0] for each in tilts], rel=1e-5)
    assert {each.scope for each in table["solution"]} == {"wide"}
    assert tr.sweep(p, {"tilt": tilts[:1]}, search="local")["solution"][0].scope == "local"
    for tilt in (0.3, -0.3):
        closed = tr.replan(p, 0.5, parameters={"tilt": tilt})
        assert closed.cost == pytest.approx(depths(tilt)[0], rel=1e-5)
        assert [each.scope for each in closed.plans] == ["wide", "local"]
    optima = tr.multistart(p, 1)
    assert [each.cost for each in optima] == pytest.approx(depths(0.3), rel=1e-5)
    assert [each.scope for each in optima] == ["wide", "local"]


def regulator(change):
    p, x, u = mover(1, initial=1, bounds=(-2, 2))
    rate, cost = change(p, x, u) or (u, 0)
    p.dynamics(x=rate)
    p.minimize(p.integral(x**2 + u**2 + cost))
    return p


@pytest.mark.parametrize(
    ("change", "is_convex"),
    [
        (lambda p, x, u: None, True),
        (lambda p, x, u: (ca.sin(p.t) * x + u, ca.exp(-p.t) * (x - u) ** 2), True),
        (lambda p, x, u: p.subject_to(p.integral(u**2) <= 0.1) and None, True),
        (lambda p, x, u: p.subject_to(x**2 + u**2 <= 1.2) and None, True),
        (lambda p, x, u: (u - x**2, 0), False),
        (lambda p, x, u: (u, -3 * (p.t > 0.5) * x**2), False),
        (lambda p, x, u: (u, 2.5 * x * u), False),
        (lambda p, x, u: (u, -ca.fabs(x - 0.9)), False),
        (lambda p, x, u: p.subject_to(p.integral(u**2) >= 0.5) and None, False),
        (lambda p, x, u: p.subject_to(p.integral(u**2) == 0.1) and None, False),
        (lambda p, x, u: p.subject_to(p.final(x) ** 2 >= 0.8) and None, False),
        (lambda p, x, u: (p.delayed(x**2, 0.5) + u, 0), False),
        (lambda p, x, u: (p.delayed(x, 2, history=p.variable("past", (1, 2)) ** 2) + u, 0), False),
        (lambda p, x, u: p.impulse(at=0.5, jump={"x": x**2}) and None, False),
        (lambda p, x, u: p.impulse(at=0.5, jump={"x": 0}, cost=1, optional=True) and None, False),
    ],
)
def test_convexity_is_claimed_only_where_it_holds(change, is_convex):
    assert (tr.solve(regulator(change)).scope == "convex") == is_convex


def test_what_is_no_optimum_claims_nothing():
    p = suppressed()[0]
    with pytest.warns(tr.AccuracyWarning):
        coarse = tr.solve(p, max_intervals=4)
    for each in (coarse, tr.simulate(p, {"u": 0})):
        assert each.scope == "local" and each not in each.optima and "scope" not in repr(each)


@pytest.mark.parametrize(("end", "cost"), [(10, 0.688186), (50, 0.68008)])
def test_a_saddle_on_an_axis_of_symmetry_is_left(end, cost):
    """Maier and Stein's likeliest path. The costs are by a midpoint rule on 2,000 steps."""
    p = tr.Problem()
    x, y = p.state("x", initial=-1, final=1), p.state("y", initial=0, final=0)
    u, v = p.control("u"), p.control("v")
    p.horizon(end)
    p.dynamics(x=u, y=v)
    p.minimize(p.integral((u - x + x**3 + 10 * x * y**2) ** 2 + (v + y + x**2 * y) ** 2))
    assert tr.solve(p, search="local").cost == pytest.approx(cost, rel=5e-5)


def test_a_saddle_of_the_hamiltonian_is_left():
    """With u = 1 and v = -1 the state rests, and the running cost is one half."""
    p, x, u = mover(2, initial=0, bounds=(-1, 1))
    v = p.control("v", bounds=(-1, 1))
    p.dynamics(x=u + v)
    p.minimize(p.integral(1 + x**2 + u**2 + v**2 + 2.5 * u * v))
    is_right(p, 1, search="local")


@pytest.mark.parametrize("is_linear", [True, False])
def test_infeasibility_is_stated_only_where_it_is_proved(is_linear):
    p, x, u = mover(1, initial=0, final=5, bounds=(0, 1))
    p.dynamics(x=u if is_linear else u * ca.cos(x))
    p.minimize(p.integral(u**2))
    with pytest.raises(tr.SolveError) as error:
        tr.solve(p)
    opening = "The problem is infeasible" if is_linear else "No feasible policy was found"
    assert str(error.value).startswith(opening) and error.value.reason == "infeasible"
