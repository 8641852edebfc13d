"""The reduced form, against references and against the full form."""

import logging

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ellipe, ellipk

import transcribe as tr
from benchmarks.references import CATALOGUE
from transcribe.collocation.kernels import node_kernel
from transcribe.evidence import saddle
from transcribe.modelling.couplings import cut_at_wide_sums
from transcribe.modelling.problem import compiled
from transcribe.problems import epidemics
from transcribe.solvers.starts import gradients

EXPLICIT = "runge-kutta"


@pytest.mark.parametrize("matrix", ["numbers", "parameters", "scaled by a state"])
def test_cutting_at_wide_sums_keeps_values_and_leaves_sparse_terms(matrix):
    generator, x = np.random.default_rng(0), ca.SX.sym("x", 20)
    given, numbers = ca.SX.sym("given", 20, 20), ca.DM(generator.normal(size=(20, 20)))
    contacts = {"numbers": numbers, "parameters": given, "scaled by a state": x[0] * numbers}[
        matrix
    ]
    mixed = contacts @ (ca.sin(contacts.T @ x**2) - x / 3)
    expression = ca.vertcat(x * mixed, 1 - ca.sum1(mixed), x[3], 2)

    levels, outputs = cut_at_wide_sums(expression)
    inputs = ca.vertcat(x, *(level.sums for level in levels))
    local = ca.vertcat(*(level.terms for level in levels), outputs)
    assert ca.jacobian(local, inputs).nnz() <= 4 * local.numel()

    symbols, values = [x, given], [generator.normal(size=20), numbers]
    expected = ca.Function("whole", symbols, [expression])(*values)
    for level in levels:
        values.append(level.weights @ ca.Function("terms", symbols, [level.terms])(*values).full())
        symbols.append(level.sums)
    np.testing.assert_allclose(ca.Function("cut", symbols, [outputs])(*values), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "name",
    ["minimum_time_sir", "multigroup_impulse", "stockpile", "bryson_denham", "hanging_chain"],
)
def test_it_reaches_the_catalogues_references(name):
    """A free time, impulses, a stock, a bound on a state, and an integral constraint."""
    reference = CATALOGUE[name]
    solution = tr.solve(reference.build(), scheme=EXPLICIT)
    assert (solution.status, solution.scheme) == ("optimal", EXPLICIT)
    assert solution.cost == pytest.approx(reference.cost, rel=1e-6 + reference.resolution)
    assert tr.check(solution).ok


def test_its_costates_and_sensitivities_are_the_closed_forms():
    p = tr.Problem()
    start, weight = p.parameter("start", 2), p.parameter("weight", 1)
    x, u = p.state("x", initial=start), p.control("u")
    p.horizon(p.parameter("T", 1.5))
    p.dynamics(x=u)
    p.minimize(p.integral(weight * x**2 + u**2))
    solution, t = tr.solve(p, scheme=EXPLICIT, tol=1e-8), np.linspace(0, 1.5, 7)
    tanh, sech = np.tanh(1.5), 1 / np.cosh(1.5)
    assert solution.cost == pytest.approx(4 * tanh, rel=1e-8)
    assert solution.costate("x", t) == pytest.approx(4 * np.sinh(1.5 - t) * sech, abs=1e-5)
    found = [solution.sensitivity(name) for name in ("start", "weight", "T")]
    assert found == pytest.approx([4 * tanh, 2 * tanh + 3 * sech**2, 4 * sech**2], rel=1e-5)


def test_a_saddle_is_left():
    """As in the full form: past the conjugate point, staying at zero costs 3 and is no minimum."""
    p = tr.Problem()
    x, u = p.state("x", initial=0), p.control("u", guess=0)
    p.horizon(3)
    p.dynamics(x=u)
    p.minimize(p.integral(u**2 / 2 + ca.cos(x)))
    assert tr.solve(p, scheme=EXPLICIT).cost == pytest.approx(tr.solve(p).cost, rel=2e-6)


def test_the_solver_chooses_it_for_italy_and_never_forms_the_nodes_derivatives():
    reference = CATALOGUE["italy, n=10"]
    problem = reference.build()
    solution = tr.solve(problem)
    assert (solution.status, solution.scheme) == ("optimal", EXPLICIT)
    assert solution.cost == pytest.approx(reference.cost, rel=reference.resolution)
    assert tr.check(solution).ok
    assert not {"jacobian", "hessian"} & vars(node_kernel(compiled(problem))).keys()


def test_the_full_form_stays_for_sparse_networks_and_other_solvers():
    assert tr.solve(tr.problems.ring(30), intervals=5).scheme == "hermite-simpson"
    with pytest.raises(tr.ModelError, match="needs IPOPT"):
        tr.solve(epidemics.stockpile(), scheme=EXPLICIT, solver="sqpmethod")


def test_a_stiff_network_keeps_the_full_form():
    """Every mode but the mean dies at once, and the mean is a scalar regulator."""
    p = tr.Problem()
    x, u = p.state("x", initial=np.ones(60)), p.control("u")
    p.horizon(1)
    p.dynamics(x=1e4 * (ca.sum1(x) / 60 - x) + u)
    p.minimize(p.integral(ca.sumsqr(x) / 60 + u**2))
    solution = tr.solve(p, tol=1e-4)
    assert solution.scheme != EXPLICIT
    assert solution.cost == pytest.approx(np.tanh(1), rel=1e-4)


def capped_italy():
    """Sharing for the fewest infections would raise some hospitals' load by half.
    The bounds at zero make far more limits than are imposed at once."""
    p = epidemics.italy(7)
    first = tr.simulate(p, {"v": 0})("H", 0)
    p.subject_to(p["H"] <= p.parameter("room", 1.4) * first, name="beds")
    p.subject_to(p["S"] >= 0)
    return p, first


def test_caps_on_states_agree_with_the_full_form():
    p, first = capped_italy()
    reduced, full = (tr.solve(p, tol=1e-5, scheme=each) for each in (None, "hermite-simpson"))
    t = np.linspace(0, 91, 500)
    assert (reduced.status, reduced.scheme) == ("optimal", EXPLICIT)
    assert np.max(reduced("H", t) / first) == pytest.approx(1.4, rel=1e-4)
    assert reduced.cost == pytest.approx(full.cost, rel=2e-5)
    assert reduced.sensitivity("room") == pytest.approx(full.sensitivity("room"), rel=2e-2)
    assert reduced.costate("E", 0) == pytest.approx(full.costate("E", 0), rel=1e-2)


def test_a_cap_that_cannot_hold_is_named():
    p = epidemics.italy(7)
    p.subject_to(ca.sum1(p["H"]) <= p.signal("cap", [0, 28], [1e6, 500]), name="beds")
    with pytest.raises(tr.SolveError, match="infeasible.*'beds' is violated"):
        tr.solve(p, tol=1e-4)


def test_a_large_network_starts_from_gradient_steps(monkeypatch, caplog):
    """A ring of ten stands in for a large one, as its optimum is known."""
    monkeypatch.setattr(gradients, "_LARGE", 30)
    descents, descended = [], gradients._descended
    monkeypatch.setattr(
        gradients, "_descended", lambda *x: descents.append(descended(*x)) or descents[-1]
    )
    with caplog.at_level(logging.DEBUG, "transcribe"):
        solution = tr.solve(tr.problems.ring(10), tol=1e-4, search="local")
    assert [x for x in caplog.messages if x.startswith("start")] == ["start: gradients"]
    assert descents[0].cost == pytest.approx(47.7994, 2e-3)
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(47.7994, 1e-4))


def test_gradient_steps_follow_a_final_cost_and_two_limits():
    """Each x gains its u, which is worth 1 a unit and costs u². One limit binds on each half."""
    p = tr.Problem()
    x, u = p.state("x", initial=0, size=200), p.control("u", bounds=(0, 1), size=200)
    p.horizon(1)
    p.dynamics(x=u)
    p.subject_to(ca.sum1(u[:100]) <= 20)
    p.subject_to(ca.sum1(u[100:]) <= 40 * (1 + p.t / 4))
    p.maximize(p.final(ca.sum1(x)) - p.integral(ca.sumsqr(u)))
    best = 100 * (0.2 - 0.04) + 100 * (0.45 - 0.45**2 - 0.01 / 12)
    solution = tr.solve(p, tol=1e-4, search="local")
    assert (solution.cost, solution.iterations < 12) == (pytest.approx(best, 1e-4), True)


def test_a_saddle_of_a_large_sparse_model_is_found_by_explicit_steps(monkeypatch):
    """Each pendulum is past its conjugate point at rest."""
    p, count = tr.Problem(), 150
    x, u = p.state("x", initial=0, size=count), p.control("u", guess=0)
    p.horizon(3)
    p.dynamics(x=ca.repmat(u, count))
    p.minimize(p.integral(u**2 / 2 + ca.sum1(ca.cos(x)) / count))
    monkeypatch.delattr(saddle, "_full_form")
    m = brentq(lambda m: ellipk(m) - 3, 0, 1)
    solution = tr.solve(p, tol=1e-4, search="local", scheme="hermite-simpson")
    assert solution.cost == pytest.approx(4 * ellipe(m) + 3 * (2 * m - 3), rel=1e-4)
