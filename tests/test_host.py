"""The program that calls us keeps its signals, warning filters, error state and threads."""

import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from scipy.integrate import odeint, solve_ivp

import transcribe as tr
from benchmarks.references import PAPERS
from tests import known
from transcribe import problems
from transcribe.solvers.backends.callbacks import Scaled
from transcribe.solvers.starts import guesses

needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="sends signals")


@pytest.fixture
def handle():
    before = signal.getsignal(signal.SIGTERM)
    yield lambda handler: signal.signal(signal.SIGTERM, handler)
    signal.signal(signal.SIGTERM, before)


def signalling(monkeypatch, owner, name):
    """The signal arrives whenever that function is entered. Returns a list of those times."""
    original, calls = getattr(owner, name), []

    def signalled(*arguments):
        calls.append(name)
        signal.raise_signal(signal.SIGTERM)
        return original(*arguments)

    monkeypatch.setattr(owner, name, signalled)
    return calls


@pytest.mark.parametrize("kind", [TimeoutError, SystemExit, RuntimeError, tr.ModelError])
@pytest.mark.parametrize(
    "place", [(Scaled, "_hessian"), (Scaled, "_iteration"), (guesses, "roll_out")], ids=str
)
def test_a_handlers_exception_leaves_as_itself(handle, monkeypatch, kind, place):
    error = kind("from the host")

    def handler(*_):
        raise error

    handle(handler)
    calls = signalling(monkeypatch, *place)
    with pytest.raises(kind) as caught:
        tr.sweep(known.sir(), {"beta": [0.04, 0.05]})
    assert caught.value is error and len(calls) <= 2
    assert signal.getsignal(signal.SIGTERM) is handler


def test_a_handler_that_returns_disturbs_nothing(handle, monkeypatch):
    seen = []
    handle(lambda *_: seen.append(signal.signal(signal.SIGTERM, signal.SIG_IGN)))
    signalling(monkeypatch, Scaled, "_hessian")
    assert tr.solve(known.sir()).status == "optimal"
    assert len(seen) == 1 and signal.getsignal(signal.SIGTERM) is signal.SIG_IGN


@needs_signals
def test_a_timer_ends_a_solve_wherever_it_fires():
    script = """
import signal, transcribe as tr
def leave(*_): raise SystemExit(3)
signal.signal(signal.SIGALRM, leave)
for step in range(1, 200):
    p = tr.problems.ring(3)
    try:
        signal.setitimer(signal.ITIMER_REAL, 1e-4 * step if step < 160 else 4e-3 * (step - 159))
        while True: tr.check(tr.solve(p, tol=1e-3))
    except SystemExit:
        print(step)
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert run.stdout.split() == [str(step) for step in range(1, 200)], run.stderr


def test_a_strict_host_breaks_nothing_and_is_left_alone(tmp_path):
    def never_filtered(_):
        assert warnings.filters == filters
        return 1.0

    blowing_up = tr.Problem()
    x, u = blowing_up.state("x", initial=1), blowing_up.control("u")
    blowing_up.horizon(2)
    blowing_up.dynamics(x=u * x**2)
    blowing_up.minimize(blowing_up.final(x))
    (tmp_path / "cases.csv").write_text("day,I\n0,1e-320\n1,NA\n")

    with warnings.catch_warnings(), np.errstate(all="raise"):
        warnings.simplefilter("error")
        for name in ("metapopulation", "impulse_isolation", "minimum_time_sir"):
            best = tr.solve(getattr(problems, name)())
            best.save(tmp_path / name)
            loaded = tr.load(tmp_path / name)
            assert tr.check(best).ok and repr(loaded) and len(loaded.plot(stacked=True))
            assert loaded.to_frame().size and np.isfinite(loaded.hamiltonian()).all()
            assert repr(tr.compare({"best": best}))
        assert len(tr.read_table(tmp_path / "cases.csv")) == 2
        filters = list(warnings.filters)
        with pytest.raises(tr.SolveError, match="blows up"):
            tr.simulate(blowing_up, {"u": never_filtered})
        assert set(np.geterr().values()) == {"raise"}


def test_threads_share_problems_and_solutions():
    names = ["two_control_sir", "minimum_time_sir"]
    shared = {name: PAPERS[name].build() for name in names}

    def work(name):
        best = tr.solve(shared[name])
        return best.cost, tr.check(best).ok

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(work, 6 * names))
    finally:
        sys.setswitchinterval(interval)
    assert found == [(pytest.approx(PAPERS[name].cost, rel=2e-6), True) for name in 6 * names]


def test_a_call_leaves_the_process_as_it_found_it():
    script = """
import faulthandler, multiprocessing, os, signal, tempfile, threading, transcribe as tr
p = tr.problems.two_control_sir()
if os.name == "posix":
    signal.signal(signal.SIGUSR1, lambda *_: None)
    faulthandler.register(signal.SIGUSR1, log := tempfile.TemporaryFile(), chain=True)
for progress in (False, True):
    tr.sweep(p, {"beta": [0.01]}, progress=progress, n_jobs=1), tr.solve(p, progress=progress)
if os.name == "posix":
    signal.raise_signal(signal.SIGUSR1)
    assert os.fstat(log.fileno()).st_size
print(multiprocessing.get_start_method(allow_none=True), threading.active_count())
"""
    run = subprocess.run([sys.executable, "-W", "error", "-c", script], capture_output=True)
    assert run.stdout.split() == [b"None", b"1"], run.stderr


@pytest.mark.parametrize("dwell", [None, 0.5])
def test_rounding_prints_nothing(dwell, capfd):
    assert tr.solve(problems.classics.fishing(dwell=dwell)).status == "rounded"
    assert capfd.readouterr() == ("", "")


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_each_of_joblibs_back_ends(backend):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        table = tr.sweep(problems.two_control_sir(), {"b2": [0, 0.1]})
    assert table["cost"].tolist() == pytest.approx([637.487458, 305.04918016], rel=1e-6)


def decay_by_odeint(time):
    return odeint(lambda y, _: -y, [1.0], [0, abs(time) + 1e-12], rtol=1e-10, atol=1e-12)[-1, 0]


def test_a_users_function_may_integrate():
    """A policy, a history and a guess. On some SciPy a fault here would wait for ever."""
    p = tr.Problem()
    x, u = p.state("x", initial=0), p.control("u", guess=decay_by_odeint)
    p.horizon(1)
    p.dynamics(x=u + p.delayed(x, 1, history=lambda _: 1 - decay_by_odeint(1)))
    p.minimize(p.integral(u**2) + p.final(x))
    total = 1 - np.exp(-1)
    assert tr.simulate(p, {"u": decay_by_odeint})("x", 1) == pytest.approx(2 * total, rel=1e-8)
    assert tr.solve(p).cost == pytest.approx(total - 0.25, rel=1e-6)


def test_a_call_inside_lsoda_is_refused():
    def rate(*_):
        return tr.simulate(known.sir(), {"u": 0, "v": 0}).cost

    with pytest.raises(tr.ModelError, match="odeint"):
        odeint(rate, [0.0], [0, 1])
    with pytest.raises(tr.ModelError, match="odeint"):
        solve_ivp(rate, [0, 1], [0.0], "LSODA")
    assert solve_ivp(rate, [0, 1], [0.0], first_step=1).y[0, -1] == pytest.approx(rate())
