import _thread
import re
import signal
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest

import transcribe as tr
from tests import known
from transcribe import problems
from transcribe.evidence.faults import undefined_anywhere
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.starts.reuse import as_trajectory


def failure_of(problem, **arguments):
    with pytest.raises(tr.SolveError) as caught:
        tr.solve(problem, **arguments)
    assert caught.value.solution.status == "failed"
    return str(caught.value), caught.value.solution


def number_after(words, message):
    return float(re.search(re.escape(words) + r"([-+.\de]*\d)", message)[1])


def test_a_cap_that_the_control_cannot_hold():
    p = tr.Problem()
    S, I = p.state("S", initial=0.99), p.state("I", initial=0.01)
    u = p.control("u", bounds=(0, 0.2))
    p.horizon(100)
    p.dynamics(S=-0.5 * (1 - u) * S * I, I=0.5 * (1 - u) * S * I - 0.1 * I)
    p.subject_to(I <= 0.1, name="beds")
    p.minimize(p.integral(u**2))
    message, nearest = failure_of(p)
    peak = 1 - (1 + np.log(4 * 0.99)) / 4
    assert "infeasible" in message and "upper bound of 'u'" in message
    assert number_after("'beds' is violated by ", message) == pytest.approx(peak - 0.1, rel=5e-3)
    assert nearest("S", number_after("at t=", message)) == pytest.approx(0.25, abs=0.03)


def test_a_threshold_out_of_reach_in_time():
    p = problems.minimum_time_sir()
    p.subject_to(p["tf"] <= 20, name="deadline")
    message, _ = failure_of(p)
    assert "'threshold'" in message and "'deadline'" in message


def test_a_final_value_out_of_reach():
    p = tr.Problem()
    _, u = known.integrator(p, p.variable("T", bounds=(1, 2)), (-1, 1), initial=0, final=5)
    p.minimize(p.integral(u**2))
    message, _ = failure_of(p)
    assert number_after("final value of 'x' is violated by ", message) == pytest.approx(3, rel=1e-3)
    assert "upper bound of 'T'" in message and "upper bound of 'u'" in message


def test_two_constraints_in_conflict():
    p = known.regulator()
    p.subject_to(p["u"] >= 1, name="floor")
    p.subject_to(p.integral(p["u"]) <= 0.5, name="budget")
    message, _ = failure_of(p)
    assert "'floor'" in message and "'budget'" in message


def test_a_constraint_broken_at_the_start():
    p = known.regulator()
    p.subject_to(p["x"] <= 0.5, name="ceiling")
    assert number_after("'ceiling' is violated by ", failure_of(p)[0]) == pytest.approx(
        0.5, rel=1e-2
    )


def test_nan_is_traced_to_its_equation_and_time():
    p = tr.Problem()
    x, u = known.integrator(p, 10, initial=1)
    p.state("z", initial=0)
    p.dynamics(z=ca.sqrt(4 - p.t))
    p.minimize(p.integral(x**2 + u**2))
    message, _ = failure_of(p)
    assert 4 <= number_after("the rate of 'z' is NaN at t=", message) <= 4.5
    with pytest.raises(tr.SolveError, match=r"t=(4|3\.9)"):
        tr.simulate(p, {"u": 0})


def charging_an_empty_state(charge):
    p = tr.Problem()
    x, u = known.integrator(p, 1, initial=1)
    empty = p.state("empty", initial=0)
    p.dynamics(empty=0)
    p.minimize(p.integral(x**2 + u**2 + charge(empty)))
    return p


def test_an_infinite_integrand_is_traced():
    assert "objective's integrand is infinite" in failure_of(charging_an_empty_state(ca.log))[0]


def test_an_infinite_derivative_is_traced():
    """Every value is finite, but the root's slope at zero is not."""
    p = charging_an_empty_state(ca.sqrt)
    resting = tr.simulate(p, {"u": 0})
    message = undefined_anywhere(as_trajectory(resting._question.case, resting._record))
    assert "objective's integrand has an infinite derivative in 'empty'" in message


@pytest.mark.parametrize(
    "objective", [lambda p, x, u: p.final(x), lambda p, x, u: p.integral(-(u**2))]
)
def test_an_unbounded_problem_is_named(objective):
    p = tr.Problem()
    p.minimize(objective(p, *known.integrator(p, 1, initial=0)))
    assert re.search("unbounded.*'u' grows", failure_of(p)[0])


def test_a_slowly_unbounded_problem_is_named():
    p = tr.Problem()
    _, u = known.integrator(p, 1, (0, None), initial=0)
    p.maximize(p.integral(ca.sqrt(u)))
    assert "unbounded" in failure_of(p)[0]


def test_a_control_that_affects_nothing_is_named():
    p = known.regulator()
    p.control("spare", bounds=(0, 1))
    with pytest.raises(tr.ModelError, match="'spare' affects nothing"):
        tr.solve(p)


def test_solver_options_pass_through(capfd):
    tr.solve(known.regulator(), options={"print_level": 5})
    assert "EXIT: Optimal Solution Found" in capfd.readouterr().out
    assert (
        "Maximum_Iterations_Exceeded" in failure_of(known.sir(), options={"ipopt.max_iter": 1})[0]
    )


def test_a_solve_is_silent_and_ignores_a_stray_options_file(capfd, tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nprint_level 5\n")
    monkeypatch.chdir(tmp_path)
    assert tr.solve(known.cake()).status == "optimal"
    assert capfd.readouterr() == ("", "")


def test_another_plugin():
    solution = tr.solve(known.regulator(), solver="sqpmethod")
    assert solution.cost == pytest.approx(np.tanh(1), rel=1e-6)
    assert solution.costate("x", 0) == pytest.approx(2 * np.tanh(1), rel=1e-5)


def test_progress_is_shown_on_request(capfd):
    tr.solve(known.sir(), progress=True)
    assert re.search(r"sir: \d+ iterations", capfd.readouterr().err)


def test_ctrl_c_stops_at_the_next_iteration(monkeypatch, ctrl_c):
    seen, should_stop = [], Monitor.should_stop

    def interrupt_the_fifth(monitor, after_step):
        seen.append(after_step)
        if len(seen) == 5:
            _thread.interrupt_main()
        return should_stop(monitor, after_step)

    monkeypatch.setattr(Monitor, "should_stop", interrupt_the_fifth)
    with pytest.raises(KeyboardInterrupt):
        tr.solve(known.sir())
    assert len(seen) <= 6
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert tr.solve(known.sir()).status == "optimal"


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_a_real_interrupt_is_not_swallowed():
    script = (
        "import signal, transcribe as tr\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "tr.solve(tr.problems.ring(40), tol=1e-8, progress=True)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as child:
        child.stderr.read(60)
        child.send_signal(signal.SIGINT)
        try:
            assert child.communicate(timeout=60)[1].strip().endswith(b"KeyboardInterrupt")
        finally:
            child.kill()


def test_a_staircase_that_moves_with_a_state_is_not_called_optimal():
    p = tr.Problem()
    x, u = p.state("x", initial=0.5), p.control("u")
    p.horizon(0.6)
    p.dynamics(x=u + 1 + ca.floor(x))
    p.minimize(p.integral(u**2) - p.final(x))
    with pytest.warns(tr.AccuracyWarning, match=r"jumps at t=.*floor"):
        solution = tr.solve(p)
    assert solution.status == "inaccurate" and not tr.check(solution).ok
