import io
import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import transcribe as tr
from tests import known
from transcribe import problems

SAMPLES = Path(__file__).parent / "samples"


def sample_problem():
    """x grows at its limit and is doubled once, so x(2) = 2·(1 + 1) + 3 = 7."""
    p = tr.Problem("sample", origin="2021-01-04", unit="days")
    limit = p.signal("limit", [0, 1], [1, 3])
    x = p.state("x", initial=p.parameter("x0", [1, 0]), labels=["north", "south"])
    u, gain = p.control("u", bounds=(0, None), size=2), p.variable("gain", bounds=(0, 5))
    p.horizon(2)
    p.dynamics(x=u)
    p.subject_to(u[0] + u[1] <= limit, name="supply")
    p.subject_to(gain <= 2, name="most")
    p.impulse(at=1, jump={"x": gain * x}, name="boost")
    p.impulse(at=1.5, jump={}, cost=1, optional=True, name="waste")
    p.output("=total", x[0] + x[1])
    p.output("used", p.integral(u[0] + u[1]))
    p.maximize(p.final(x[0]))
    return p


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_each_format_opens_whole(version):
    loaded = tr.load(SAMPLES / f"format-{version}.solution")
    assert (loaded.status, loaded.impulses) == ("optimal", {"boost": 1, "waste": None})
    found = [
        loaded.cost,
        loaded["gain"],
        loaded("x[north]", 1, side="left"),
        loaded("limit", 1),
        loaded.costate("x[north]", 0.5),
        loaded.multiplier("supply", 0.5),
        loaded.multiplier("most"),
        loaded.hamiltonian(1.7),
        loaded.sensitivity("x0[0]"),
    ]
    assert found == pytest.approx([7, 2, 2, 3, 2, 2, 2, 3, 2], rel=1e-4)
    assert loaded.arcs("u") == [[("constrained", 0, 2)], [("lower", 0, 2)]]
    assert tr.solve(sample_problem(), guess=loaded).cost == pytest.approx(7, rel=1e-6)
    assert len(loaded.plot()) == (2 if version == 1 else 4)
    assert (loaded.scope, loaded.optima) == ("local" if version < 4 else "wide", (loaded,))


def test_format_4_has_the_runners_up():
    """Moving to y costs y²/2 + (y² - 1)² + 0.3·y, which has two wells."""
    cost = np.polynomial.Polynomial([1, 0.3, -1.5, 0, 1])
    wells = np.sort(cost(cost.deriv().roots().real))[:2]
    loaded = tr.load(SAMPLES / "format-4-optima.solution")
    assert [each.cost for each in loaded.optima] == pytest.approx(wells, rel=1e-5)


def test_format_5_has_a_rule_and_its_runs():
    """It was tuned on 30 runs, with u = level·(x < 100) and dx = u·dt + 0.1·dW from zero."""
    loaded = tr.load(SAMPLES / "format-5-rule.solution")
    assert (loaded.status, loaded.cost) == ("sampled", pytest.approx(loaded["level"] ** 2))
    assert loaded.breach == {"far": pytest.approx(1 - 0.05 ** (1 / 300))}
    assert f"{loaded['level']:.4g} for a time of 1" in repr(loaded)
    p = tr.Problem()
    p.state("x", initial=200), p.control("u"), p.variable("level"), p.horizon(1)
    p.dynamics(x=p["u"])
    assert tr.simulate(p, loaded)("x", 1) == pytest.approx(200)


def test_a_control_that_only_uses_up_the_supply_does_not_spoil_the_scales():
    assert tr.solve(sample_problem()).cost == pytest.approx(7, rel=1e-6)


def test_format_2_has_the_relaxed_optimum_of_a_rounded_one():
    """A state climbs at a rate of 0 or 1 for whole units of time, and must stop by 2.5."""
    loaded = tr.load(SAMPLES / "format-2-levels.solution")
    assert (loaded.status, loaded.arcs("u")) == ("rounded", [("upper", 0, 2), ("lower", 2, 4)])
    assert [loaded.cost, loaded.relaxed.cost] == pytest.approx([6, 6.75], rel=1e-5)


def test_format_2_has_outputs_constraints_and_dates():
    loaded = tr.load(SAMPLES / "format-2.solution")
    assert [loaded("=total", "2021-01-06"), loaded["used"]] == pytest.approx([7, 4], rel=1e-4)
    (panel,) = loaded.plot("supply", stacked=True)
    assert (len(panel.collections), panel.get_xlabel()) == (2, "date")


@pytest.mark.parametrize("name", ["multigroup_impulse", "metapopulation", "minimum_time_sir"])
def test_round_trip(solved, name, tmp_path):
    problem, solution = solved(name)
    solution.save(tmp_path / "result")
    loaded, t = tr.load(tmp_path / "result"), np.linspace(0, 20, 57)
    state = "x" if name == "minimum_time_sir" else "S"
    assert repr(loaded) == repr(solution)
    assert loaded.to_frame(t).equals(solution.to_frame(t))
    assert np.array_equal(
        loaded(problem[state] * problem.t, t), solution(problem[state] * problem.t, t)
    )
    assert np.array_equal(loaded.costate(state, t), solution.costate(state, t))
    assert np.array_equal(loaded.sensitivity("gamma"), solution.sensitivity("gamma"))
    assert len(loaded.plot()) == len(solution.plot())
    assert tr.solve(problem, guess=loaded).cost == pytest.approx(solution.cost, rel=2e-6)
    with pytest.raises(tr.ModelError, match="guess=solution"):
        tr.check(loaded)


def test_simulations_and_skipped_impulses_are_saved(tmp_path):
    run = tr.simulate(problems.impulse_isolation(), skip=["isolation"])
    run.save(tmp_path / "run")
    assert repr(tr.load(tmp_path / "run")) == repr(run)


def rewritten(change):
    """The sample, with `change` applied to the dict of its members."""
    with zipfile.ZipFile(SAMPLES / "format-1.solution") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def newer(members):
    members["record.json"] = json.dumps(json.loads(members["record.json"]) | {"version": 99})


def with_a_pickle(members):
    np.save(file := io.BytesIO(), np.array([{}]), allow_pickle=True)
    members["0.npy"] = file.getvalue()


def claiming_too_much(members):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    members["0.npy"] = file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"", "empty or not a solution"),
        (lambda: b"t,I\n0,1\n", "not a solution"),
        (lambda: rewritten(dict.clear), "not a solution"),
        (lambda: rewritten(len)[:-300], "truncated"),
        (lambda: rewritten(lambda members: members.pop("3.npy")), "damaged"),
        (lambda: rewritten(with_a_pickle), "damaged"),
        (lambda: rewritten(claiming_too_much), "damaged"),
        (lambda: rewritten(newer), "version 99.*Upgrade"),
    ],
)
def test_bad_files(tmp_path, content, message):
    (tmp_path / "bad").write_bytes(content())
    with pytest.raises(tr.DataError, match=message):
        tr.load(tmp_path / "bad")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path, solution = tmp_path / "result", tr.solve(known.regulator())
    path.write_text("precious")

    def disk_full(*_, **__):
        raise OSError("disk full")

    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="disk full"):
        solution.save(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["precious"]


@pytest.mark.skipif(sys.platform == "win32", reason="has no such modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_keeps_a_files_permissions(tmp_path, mode):
    (path := tmp_path / "result").touch()
    path.chmod(mode)
    tr.load(SAMPLES / "format-1.solution").save(path)
    assert path.stat().st_mode & 0o777 == mode and tr.load(path).status == "optimal"
