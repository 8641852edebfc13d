"""What we assume of other libraries beyond their manuals. If one fails, mend the code it names."""

import gc
import inspect
import warnings

import casadi as ca
import joblib
import numpy as np
import pytest
from scipy.interpolate import BPoly

import transcribe as tr
from transcribe import host
from transcribe.arrays import Batch
from transcribe.simulation.lsoda import lsoda
from transcribe.solvers.workers import configured_jobs
from transcribe.trajectory.curves import Curve


def test_odeint_tells_of_a_failure_through_its_modules_warnings():
    """simulation/lsoda.py listens there. The statistics must show the failure too."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        _, info, has_failed = lsoda(lambda y, _: y**2, [1.0], [0, 2], mxstep=50)
        assert has_failed and info["tcur"][0] < 1
        path, _, has_failed = lsoda(lambda y, _: -y, [1.0], [0, 1])
    assert not has_failed and path[-1, 0] == pytest.approx(np.exp(-1), rel=1e-6)


def test_a_casadi_buffer_reads_and_writes_the_arrays_that_it_was_given():
    """arrays.py, simulation/ and backends/callbacks.py change them between calls."""
    x, factor = ca.SX.sym("x", 2), ca.SX.sym("factor")
    points, results = np.zeros((3, 2)), np.zeros((3, 2))
    run = Batch([x], factor, [factor * x[::-1]]).bound([points, np.array([2.0])], [results])
    gc.collect()
    points[:] = [[1, 2], [3, 4], [5, 6]]
    run()
    assert results.tolist() == [[4, 2], [8, 6], [12, 10]]


def test_casadi_keeps_comparisons_as_they_are_written():
    """modelling/scope.py takes them apart, and knows a symbol by its hash."""
    x, y = ca.SX.sym("x"), ca.SX.sym("x")
    row = x >= y
    assert row.is_op(ca.OP_LE) and (x == y).is_op(ca.OP_EQ)
    hashes = [each.element_hash() for each in (row.dep(0), row.dep(1), y[:, :], x[:, :])]
    assert hashes[:2] == hashes[2:] and hashes[0] != hashes[1]
    assert (str(ca.SX(np.inf)), str(ca.SX(-np.inf))) == ("inf", "-inf")


def test_casadis_own_frames_can_be_told():
    """host.py holds an exception back while one of them is on the stack."""
    seen = []

    class Probe(ca.Callback):
        def eval(self, arguments):
            seen.append(host._is_inside_casadi(inspect.currentframe()))
            return arguments

    probe = Probe()
    probe.construct("probe", {})
    probe(1)
    assert seen == [True] and not host._is_inside_casadi(inspect.currentframe())


def test_joblibs_configuration_can_be_read():
    """studies/workers.py must tell one worker that was asked for from the default."""
    assert configured_jobs() is None
    for n_jobs in (1, 2):
        with joblib.parallel_config(n_jobs=n_jobs):
            assert configured_jobs() == n_jobs


def test_curves_agree_with_scipys_bernstein_polynomials():
    generator, edges = np.random.default_rng(0), np.array([0, 0.3, 1, 4])
    coefficients, places = generator.normal(size=(3, 5, 2)), np.linspace(0, 4, 41)
    expected = BPoly(coefficients.transpose(1, 0, 2), edges)(places)
    assert Curve(edges, coefficients)(places) == pytest.approx(expected, abs=1e-14)


def test_a_solution_is_right_between_its_mesh_points():
    p = tr.Problem()
    _, u = p.state("x", initial=0, final=1), p.control("u")
    p.horizon(10)
    p.dynamics(x=u)
    p.minimize(p.integral(u**2))
    solution, times = tr.solve(p), np.array([1.3, 4.9, 8.6])
    assert solution("x", times) == pytest.approx(times / 10, abs=1e-6)
    assert solution("u", times) == pytest.approx(0.1, abs=1e-6)


def test_a_random_run_with_no_time_constant_takes_long_steps():
    """CasADi 3.7 makes NaN of 1/0, and not infinity. A run has 200 steps at least."""
    p = tr.Problem()
    p.state("x", initial=0)
    p.horizon(1)
    p.noise(x=2)
    assert len(tr.simulate(p, seed=0).t) < 300
