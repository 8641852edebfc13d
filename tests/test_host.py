"""The program that calls us keeps its signals, warning filters, error state and threads."""

import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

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
