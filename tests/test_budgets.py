"""Time limits, Ctrl-C and the machine's memory hold in every phase of a call."""

import _thread
import itertools
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import transcribe as tr
from tests import known
from transcribe import memory, problems
from transcribe.data import parsing
from transcribe.simulation import rollout
from transcribe.solvers import monitor
from transcribe.solvers.indirect import forward_backward_sweep
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.rounding import programmes
from transcribe.solvers.rounding.grids import Grid
from transcribe.solvers.rounding.nearest import nearest
from transcribe.transforms import scenarios

MANY = {"beta": np.linspace(0.01, 0.05, 40)}


def counted(monkeypatch, owner, name, action):
    """Calls `action` on the way into that function. Returns a list with an entry for each call."""
    original, calls = getattr(owner, name), []

    def call(*arguments, **keywords):
        calls.append(action())
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, call)
    return calls


@pytest.fixture
def tick(monkeypatch):
    """A call that lets a second pass, on a clock that otherwise stands still."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(monitor, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return lambda: setattr(clock, "now", clock.now + 1)


def test_the_time_limit_holds_while_scenarios_are_built(monkeypatch, tick):
    calls = counted(monkeypatch, scenarios, "_copy", tick)
    with pytest.raises(tr.SolveError, match="time_limit=3 ran out while") as failure:
        tr.solve(known.sir(), scenarios=MANY, time_limit=3)
    assert len(calls) <= 6 and failure.value.solution is None
    assert tr.solve(known.sir()).status == "optimal"


@pytest.mark.parametrize("call", [tr.solve, lambda p, **options: tr.replan(p, 10, **options)])
def test_the_time_limit_holds_while_a_start_is_simulated(monkeypatch, tick, call):
    p = tr.Problem()
    x, u = known.integrator(p, 50, initial=1)
    p.minimize(p.integral((x - p.signal("aim", range(50), range(50))) ** 2 + u**2))
    calls = counted(monkeypatch, rollout, "through_impulses", tick)
    with pytest.raises(tr.SolveError, match="time_limit=3 ran out while"):
        call(p, time_limit=3)
    assert len(calls) <= 6


def test_a_later_start_is_left_without_losing_the_last_iterate(monkeypatch, tick):
    p = tr.Problem()
    x, u = known.integrator(p, 50, initial=1)
    p.minimize(p.integral((x - p.signal("aim", range(50), range(50))) ** 4 + u**2))
    steps = counted(monkeypatch, Monitor, "should_stop", lambda: None)
    calls = counted(monkeypatch, rollout, "through_impulses", lambda: bool(steps) and not tick())
    with pytest.warns(tr.AccuracyWarning, match="time_limit ran out"):
        found = tr.solve(p, time_limit=3, options={"max_iter": 1})
    assert found.iterations == 1 and 3 < sum(calls) <= 6


def test_ctrl_c_holds_while_scenarios_are_built(monkeypatch, ctrl_c):
    def press_inside_casadi():
        """As there, the exception is swallowed."""
        try:
            _thread.interrupt_main()
            sum(range(1000))
        except KeyboardInterrupt:
            return

    calls = counted(monkeypatch, scenarios, "_copy", press_inside_casadi)
    with pytest.raises(KeyboardInterrupt):
        tr.solve(known.sir(), scenarios=MANY)
    assert len(calls) == 1


def test_ctrl_c_holds_inside_pandas_parser(monkeypatch, ctrl_c, tmp_path):
    (tmp_path / "table.csv").write_text("day,I\n0,1\n1,2\n")
    counted(monkeypatch, parsing._Marked, "_marked_lines", _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        tr.read_table(tmp_path / "table.csv")


def test_highs_stops_when_it_is_asked_to():
    """Cornuéjols and Dawande's market split keeps it from finishing at its first node."""
    weights = np.random.default_rng(0).integers(100, size=(4, 40)).astype(float)
    halves, asked = weights.sum(axis=1) // 2, {}
    for answer in (False, True):
        asked[answer] = calls = []
        watch = SimpleNamespace(is_stopping=lambda a=answer, calls=calls: calls.append(a) or a)
        matrix, sides = scipy.sparse.csc_array(weights), (halves, halves)
        programmes._minimum(np.ones(40), 40, np.ones(40), matrix, sides, watch)
    assert 0 < len(asked[True]) <= 3 < len(asked[False])


@pytest.mark.parametrize("seed", range(6))
def test_rounding_with_a_dwell_is_as_near_as_any_sequence(seed):
    generator, choices = np.random.default_rng(seed), np.array([0, 0.5, 1])
    relaxed, is_allowed = generator.random(8), generator.random((8, 3)) < [2, 0.8, 0.8]
    grid = Grid(0, np.arange(9.0), None, choices, 2 + seed % 2, [None, 0][seed > 3], relaxed)

    def distance(chosen):
        misses = choices[chosen] - relaxed
        return np.abs(np.cumsum(misses)).max() + 0.02 * np.abs(misses).sum()

    every = map(np.array, itertools.product(range(3), repeat=8))
    allowed = [each for each in every if is_allowed[range(8), each].all() and grid.admits(each)]
    found = nearest(grid, is_allowed)
    assert any(np.array_equal(found, each) for each in allowed)
    assert distance(found) == pytest.approx(min(map(distance, allowed)), abs=1 / 16)


def fitted():
    p = tr.Problem()
    p.dynamics(x=p.parameter("rate", 1) + 0 * p.state("x", initial=0))
    p.horizon(3)
    return tr.fit(p, pd.DataFrame({"x": [1.1, 1.9, 3.1]}, [1, 2, 3]), {"rate": (0, 2)})


@pytest.mark.parametrize(
    "call",
    [
        lambda: tr.Problem().state("x", size=10**10),
        lambda: tr.Problem().state("x", labels=range(10**10)),
        lambda: tr.Problem().state("x", initial=np.broadcast_to(1.0, 10**10)),
        lambda: tr.Problem().control("u", changes_at=range(10**10)),
        lambda: tr.Problem().parameter("contacts", scipy.sparse.eye_array(10**6)),
        lambda: tr.Problem().signal("supply", range(10**11), range(10**11)),
        lambda: tr.solve(known.sir(), scenarios={"beta": np.linspace(0, 1, 20_000)}, learn_at=10),
        lambda: tr.solve(known.sir(), intervals=1_000_000),
        lambda: tr.sweep(known.sir(), {"beta": np.linspace(0, 1, 200_000)}),
        lambda: forward_backward_sweep(known.sir(), intervals=10**9),
        lambda: fitted().sample(10**10),
        lambda: problems.ring(10**6),
        lambda: problems.epidemics.italy(10**6),
        lambda: problems.epidemics.sidthe(periods=10**10),
    ],
)
def test_what_cannot_fit_in_memory_is_refused(monkeypatch, call):
    monkeypatch.setattr(memory, "capacity", lambda: 4e9)
    with pytest.raises(tr.ModelError, match="GB of memory, and this process can have 4.0 GB"):
        call()


def test_an_endless_grid_is_refused():
    with pytest.raises(tr.ModelError, match="limit of 1,000,000"):
        tr.sweep(known.sir(), {"beta": itertools.count()})


@pytest.mark.skipif(sys.platform == "win32", reason="has no such limits")
def test_a_containers_limit_counts(monkeypatch, tmp_path):
    (tmp_path / "none").write_text("max\n")
    (tmp_path / "some").write_text("300000000\n")
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", [tmp_path / "none", tmp_path / "some"])
    assert memory.capacity() == 3e8
