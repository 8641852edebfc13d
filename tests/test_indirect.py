import numpy as np
import pytest

import transcribe as tr
from benchmarks.references import CLASSICS, PAPERS
from tests import known
from transcribe import problems
from transcribe.solvers.indirect import boundary_value_problem, forward_backward_sweep

pytestmark = pytest.mark.parametrize("method", [forward_backward_sweep, boundary_value_problem])


@pytest.mark.parametrize(
    "name",
    ["two_control_sir", "two_control_sir, b2=0", "multigroup_impulse", "tuberculosis_two_strain"],
)
def test_references(method, name):
    build, cost, _ = (PAPERS | CLASSICS)[name]
    solution = method(build())
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(cost, rel=1e-6)


def test_costates_and_arcs(method):
    solution = method(problems.two_control_sir())
    assert [solution.costate(name, 0) for name in "xy"] == pytest.approx(
        [0.0729992, 5.7144847], rel=1e-5
    )
    assert solution.arcs("u1")[0].end == pytest.approx(24.81, abs=0.01)


def test_maximum_with_a_signal_and_impulses_at_both_ends(method):
    """λ = 2·(1 + 2) throughout, u = λ/(2·price), and the first jump's size is λ/2."""
    p = tr.Problem()
    price = p.signal("price", [0, 1], [1, 3])
    x, u = known.integrator(p, 2, initial=1)
    size = p.variable("size")
    p.impulse(at=0, jump={"x": x + size}, cost=size**2)
    p.impulse(at=2, jump={"x": 2 * x})
    p.maximize(3 * p.final(x) - p.integral(price * u**2))
    solution = method(p)
    assert (solution.cost, solution["size"]) == pytest.approx((6 + 9 + 9 + 3, 3), rel=1e-5)
    assert solution("u", [0.5, 1.5]) == pytest.approx([3, 1], rel=1e-5)


def test_an_active_bound_on_a_state_is_refused(method):
    def bounded(lower):
        p = tr.Problem()
        x, u = p.state("x", initial=1, bounds=(lower, None)), p.control("u")
        p.horizon(1)
        p.dynamics(x=u)
        p.minimize(p.integral(x**2 + u**2))
        return p

    assert method(bounded(0)).cost == pytest.approx(np.tanh(1), rel=1e-6)
    with pytest.raises(tr.ModelError, match="lower bound of 'x'"):
        method(bounded(0.9))


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (problems.minimum_time_sir, "a time is free"),
        (problems.vaccination_treatment, "linear in 'u', 'v'"),
        (problems.metapopulation, "constraint 'supply'"),
        (problems.impulse_isolation, "optional"),
        (problems.classics.bryson_denham, "final value"),
        (known.no_state, "given dates"),
    ],
)
def test_the_rest_is_refused_with_a_reason(method, build, reason):
    with pytest.raises(tr.ModelError, match=reason):
        method(build())
