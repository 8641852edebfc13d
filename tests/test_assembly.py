import dataclasses

import casadi as ca
import numpy as np
import pytest
from scipy.sparse import coo_array

import transcribe as tr
from transcribe.collocation.marching import marching
from transcribe.collocation.reduced import Reduced, candidate_rows
from transcribe.collocation.schemes import SCHEMES
from transcribe.collocation.transcription import Penalties, Transcription
from transcribe.modelling.case import bind
from transcribe.modelling.problem import compiled
from transcribe.modelling.timeline import Timeline
from transcribe.solvers.backends.settling import Allowance, Priced, is_near_optimal
from transcribe.trajectory.mesh import even_mesh, remesh


def everything():
    p = tr.Problem()
    k = p.parameter("k", [0.5, 2])
    start, T = p.variable("start", bounds=(-1, 0.5)), p.variable("T", bounds=(6, 9))
    tau, dose = p.variable("tau", bounds=(1, 5)), p.variable("dose", size=2)
    step = p.signal("step", [-2, 3], [1, 2])
    ramp = p.signal("ramp", [-2, 4.5, 20], [[1, 2], [3, 1], [0, 0]], hold="linear")
    x = p.state("x", initial=[k[0], dose[0] ** 2], bounds=(-9, 9))
    y = p.state("y", final=ca.sin(T))
    u, w = p.control("u", size=2), p.control("w")
    plain, weekly = p.control("plain"), p.control("weekly", changes_at=[2, tau + 0.3])
    p.horizon(T, start=start)
    p.dynamics(
        x=ramp * u * x[::-1] - k * ca.sin(p.t * y), y=weekly * w * step + plain**2 * p.initial(y)
    )
    p.impulse(at=start, jump={"y": y * dose[1]}, cost=x[0] ** 2)
    p.impulse(at=tau, jump={"x": x * ca.cos(dose) + ramp}, cost=p.t * y, optional=True)
    p.impulse(at=tau, jump={"y": y**2})
    p.impulse(at=T, jump={"x": x**2})
    p.subject_to(ca.dot(u, x) <= step * T)
    p.subject_to(w**2 + y == 1)
    p.subject_to(x[0] * y <= 4)
    p.subject_to(weekly**2 <= step)
    p.subject_to(p.final(x) == p.initial(x))
    p.subject_to(p.integral(u * y) <= p.at(tau / 2, x * plain))
    p.maximize(k[1] * p.integral(y * w) + p.integral(x[1] * p.t) * p.final(y * u[0]) - tau**2)
    return p


def irregular_programme(scheme, generator):
    case = bind(compiled(everything()), None)
    variables = np.array([0, 7, 3.7, 1, 1, 1])
    timeline = Timeline(case, case.event_times(variables))
    mesh = even_mesh(timeline, 12)
    mesh = remesh(mesh, timeline, generator.uniform(1, 3, 12), np.array([1.4]), np.array([2.7]))
    degrees = generator.integers(1, len(scheme.points), (mesh.intervals, case.model.nu))
    degrees[:, case.model.held] = 1
    sliding = () if scheme.is_explicit else tuple(mesh.switches)
    mesh = dataclasses.replace(mesh, degrees=degrees, sliding=sliding)
    program = Transcription(case, timeline, mesh, scheme)
    weights = Penalties(*generator.random((3, mesh.intervals, case.model.nu)))
    program.penalise(weights._replace(move=0 * weights.move))
    return program


@pytest.mark.parametrize("name", [name for name, each in SCHEMES.items() if not each.is_explicit])
def test_assembled_derivatives_are_casadis_own(name):
    generator = np.random.default_rng(0)
    assembly = irregular_programme(SCHEMES[name], generator).assembly
    point, weights = generator.normal(size=assembly.size), generator.normal(size=assembly.rows)

    w = ca.MX.sym("w", assembly.size)
    F = assembly.symbolic(w)
    hessian, gradient = ca.hessian(ca.dot(ca.DM(weights), F), w)
    expected = ca.Function("own", [w], [F, ca.jacobian(F, w), ca.triu(hessian), gradient])(point)

    def dense(values, pattern, like):
        return coo_array((values, (pattern.rows, pattern.columns)), shape=like.shape).toarray()

    ours = (
        assembly.values(point)[:, None],
        dense(assembly.jacobian(point), assembly.jacobian_pattern, expected[1]),
        dense(assembly.hessian(point, weights), assembly.hessian_pattern, expected[2]),
        assembly.gradient(point, weights)[0][:, None],
    )
    for assembled, own in zip(ours, expected, strict=True):
        np.testing.assert_allclose(assembled, own.full(), rtol=1e-10, atol=1e-10)


def test_the_reduced_form_has_the_derivatives_of_its_own_values():
    generator = np.random.default_rng(0)
    program = irregular_programme(SCHEMES["runge-kutta"], generator)
    bounds, layout = program.bounds(), program.layout
    w = bounds.clip(generator.uniform(0.1, 0.3, layout.size))
    rows = candidate_rows(program, bounds, program.row_bounds())[0]
    reduced = Reduced(program, w, bounds.lower < bounds.upper, rows)
    point, pattern = w[reduced.decisions], reduced.jacobian_pattern

    satisfied = np.concatenate([move.rows for move in marching(program).moves])
    assert program.assembly.values(reduced.unknowns(point))[satisfied] == pytest.approx(
        0, abs=1e-12
    )
    jacobian = coo_array((reduced.jacobian(point), pattern), shape=(reduced.rows, reduced.size))
    for direction in 1e-6 * generator.normal(size=(5, reduced.size)):
        change = (reduced.values(point + direction) - reduced.values(point - direction)) / 2
        np.testing.assert_allclose(jacobian @ direction, change, rtol=1e-6, atol=1e-13)


def test_nonzeros_grow_linearly_with_every_feature_present():
    case = bind(compiled(everything()), None)
    timeline = Timeline(case, case.event_times(np.array([0, 7, 3.7, 1, 1, 1])))

    def nonzeros(intervals):
        mesh = even_mesh(timeline, intervals)
        assembly = Transcription(case, timeline, mesh, SCHEMES["hermite-simpson"]).assembly
        return len(assembly.jacobian_pattern.rows) + len(assembly.hessian_pattern.rows)

    assert 9 < nonzeros(1000) / nonzeros(100) <= 10


def test_damping_curves_the_steps_and_leaves_the_programme_alone():
    generator = np.random.default_rng(0)
    program = irregular_programme(SCHEMES["hermite-simpson"], generator)
    assembly, pattern = program.assembly, program.assembly.hessian_pattern
    point, weights = generator.normal(size=assembly.size), np.ones(assembly.rows)
    none = np.zeros(program.layout.degrees.shape)

    def evaluated(move):
        program.penalise(Penalties(none, none, none + move))
        return assembly.values(point), assembly.jacobian(point), assembly.hessian(point, weights)

    values, slopes, curvature = map(np.subtract, evaluated(3.0), evaluated(0.0))
    assert not values.any() and not slopes.any()
    is_damped = curvature != 0
    assert is_damped.any() and np.all((pattern.rows == pattern.columns)[is_damped])
    assert np.isin(pattern.rows[is_damped], program.layout.controls).all()
    np.testing.assert_allclose(curvature[is_damped], 6.0)


def test_many_small_violations_keep_a_run_from_settling():
    def settles(violations):
        count, allowance = len(violations), Allowance(cost=1e-3, row=1e-3)
        free = Priced(np.zeros(1), np.zeros(1), np.array([-np.inf]), np.array([np.inf]))
        rows = Priced(violations, np.ones(count), np.full(count, -np.inf), np.zeros(count))
        return is_near_optimal(free, rows, np.zeros(1), allowance, 1e-4)

    assert settles(np.append(5e-4, np.zeros(99)))
    assert not settles(np.full(100, 5e-4))
