import shutil

import casadi as ca
import joblib
import numpy as np
import pandas as pd
import pytest

import transcribe as tr
from benchmarks.references import MINIMUM_TIMES, UNBOUNDED_MINIMA
from tests import known
from tests.test_storage import SAMPLES
from transcribe import problems
from transcribe.solvers.studies import sweep as sweep_module
from transcribe.solvers.studies.neighbours import Neighbours

TABLE_1 = pd.DataFrame(
    [row[:2] for row in MINIMUM_TIMES], columns=["b1", "b2"], index=list("abcdef")
)
TIMES = [row[-1] for row in MINIMUM_TIMES]


def reach(weight=1):
    """Reaching `goal` costs weight·goal²/T, and is infeasible past goal = 2·T."""
    p = tr.Problem()
    _, u = known.integrator(
        p, p.parameter("T", 1), (-2, 2), initial=0, final=p.parameter("goal", 1)
    )
    p.minimize(weight * p.integral(u**2))
    return p


def test_a_grid_with_failures():
    table = tr.sweep(reach(), {"goal": [1, 3, np.nan], "T": np.array([1, 2])})
    assert table["status"].tolist() == [
        "optimal",
        "optimal",
        "failed",
        "optimal",
        "failed",
        "failed",
    ]
    assert table["cost"].dropna().tolist() == pytest.approx([1, 0.5, 4.5], rel=1e-6)
    assert "infeasible" in table["reason"][2] and "NaN" in table["reason"][4]
    assert table["solution"][3]("x", 1) == pytest.approx(1.5, rel=1e-6)


def check_table_1(problem, table):
    assert table["tf"].to_dict() == pytest.approx(dict(zip("abcdef", TIMES, strict=True)), rel=2e-6)
    last = table["solution"]["f"]
    assert last(problem["y"], last.cost) == pytest.approx(0.01, rel=1e-5)
    assert tr.check(last).ok


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_table_of_cases(n_jobs):
    problem = problems.minimum_time_sir()
    check_table_1(problem, tr.sweep(problem, TABLE_1, n_jobs=n_jobs))


def test_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    problem = problems.minimum_time_sir()
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"), distributed.get_task_stream(client) as tasks:
            table = tr.sweep(problem, TABLE_1)
        assert sum("solve" in str(task["key"]) for task in tasks.data) >= len(TABLE_1) - 1
    check_table_1(problem, table)


def test_warm_starts_save_iterations():
    solutions = tr.sweep(known.sir(), {"beta": [0.044, 0.045, 0.046]})["solution"]
    assert 2 * solutions[2].iterations < solutions[0].iterations


def test_warm_starts_do_not_hide_a_better_policy():
    table = tr.sweep(problems.impulse_isolation(T=600), {"y0": [0.05, 5, 30, 12]})
    assert table["cost"].tolist() == pytest.approx(
        [0.0476190476, 0.35, 0.9221774194, 0.6759615385], rel=2e-6
    )


def test_an_interrupted_sweep_resumes(tmp_path, monkeypatch):
    goals, answer, calls = [0.5, 9, 1, 1.5], sweep_module.answer, []

    def interrupt_the_fourth(*arguments):
        calls.append(arguments)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return answer(*arguments)

    monkeypatch.setattr(sweep_module, "answer", interrupt_the_fourth)
    with pytest.raises(KeyboardInterrupt):
        tr.sweep(reach(), {"goal": goals}, folder=tmp_path)
    table = tr.sweep(reach(), {"goal": goals}, folder=tmp_path)
    assert len(calls) == 5
    assert table["cost"].dropna().tolist() == pytest.approx([0.25, 1, 2.25], rel=1e-6)
    assert "infeasible" in table["reason"][1]

    next(tmp_path.glob("*.solution")).write_bytes(b"PK")
    assert tr.sweep(reach(), {"goal": goals}, folder=tmp_path)["cost"].count() == 3
    assert len(calls) == 6
    changed = tr.sweep(reach(weight=1 + 1e-3), {"goal": [1]}, folder=tmp_path)
    assert changed["cost"][0] == pytest.approx(1.001, rel=1e-6)


@pytest.mark.parametrize(
    ("cases", "options", "message"),
    [
        ({"gaol": [1]}, {}, "Did you mean 'goal'"),
        ({"goal": []}, {}, "at least one value"),
        ({"goal": range(10**4), "T": range(10**4)}, {}, "limit"),
        ({"goal": [1]}, {"tolerance": 1}, "Did you mean"),
    ],
)
def test_faults_stop_a_sweep_before_it_starts(cases, options, message):
    with pytest.raises(tr.ModelError, match=message):
        tr.sweep(reach(), cases, **options)


@pytest.mark.parametrize("seed", [1, 2])
def test_multistart_finds_the_three_minima(seed):
    costs = [
        each.cost for each in tr.multistart(problems.multigroup_impulse(bounded=False), seed=seed)
    ]
    assert costs == sorted(costs) and np.all(np.diff(costs) > 1e-5)
    for minimum in UNBOUNDED_MINIMA:
        assert np.min(np.abs(np.array(costs) - minimum)) < 2e-6


def test_multistart_tells_mirror_images_apart():
    p = tr.Problem()
    x, u = known.integrator(p, 1, initial=0)
    p.minimize(p.integral(u**2) + (p.final(x) ** 2 - 1) ** 2)
    ends = [each("x", 1) for each in tr.multistart(p, starts=10)]
    assert sorted(ends) == pytest.approx([-(0.5**0.5), 0.5**0.5], rel=1e-5)
    assert len(tr.multistart(known.regulator(), starts=5)) == 1


def test_a_sweep_leaves_an_optimum_that_another_has_overtaken():
    """x(1) goes to the deeper of two wells, and the tilt decides which that is."""
    p = tr.Problem()
    x, u = known.integrator(p, 1, initial=0)
    end, tilt = p.final(x), p.parameter("tilt", 1)
    p.minimize(0.1 * p.integral(u**2) + (end**2 - 1) ** 2 + tilt * end)
    ends = [each("x", 1) for each in tr.sweep(p, {"tilt": [1, -1]})["solution"]]
    assert ends[1] == pytest.approx(-ends[0], rel=1e-4) and ends[0] < -1


def never_solving(monkeypatch):
    monkeypatch.setattr(sweep_module, "answer", lambda *_: pytest.fail("solved a case"))


@pytest.mark.parametrize("guess", [lambda sign: sign, lambda sign: lambda t: sign * (t > 0.3)])
def test_a_changed_guess_is_solved_anew(tmp_path, monkeypatch, guess):
    def end_of_best(sign):
        p = tr.Problem()
        x, u = p.state("x", initial=0), p.control("u", bounds=(-2, 2), guess=guess(sign))
        p.horizon(1)
        p.dynamics(x=u)
        p.minimize(p.parameter("a", 1) * (p.final(x) ** 2 - 1) ** 2 + 0.01 * p.integral(u**2))
        return tr.sweep(p, {"a": [1]}, folder=tmp_path)["solution"][0]("x", 1)

    expected = pytest.approx([0.995**0.5, -(0.995**0.5)], rel=1e-4)
    assert [end_of_best(1), end_of_best(-1)] == expected
    never_solving(monkeypatch)
    assert [end_of_best(1), end_of_best(-1)] == expected


def test_resumed_solutions_do_all_that_fresh_ones_do(tmp_path, monkeypatch):
    cases, p = {"y0": [0.05, 12]}, problems.impulse_isolation(T=600)
    fresh = tr.sweep(p, cases, folder=tmp_path)["solution"]
    never_solving(monkeypatch)
    p = problems.impulse_isolation(T=600)
    p.output("both", p["x"] + p["y"])
    resumed = tr.sweep(p, cases, folder=tmp_path)["solution"]
    for y0, first, again in zip(cases["y0"], fresh, resumed, strict=True):
        assert tr.check(again).findings == tr.check(first).findings
        assert again(p.integral(p["y"] ** 0)) == pytest.approx(600)
        assert again("both", 0, side="left") == pytest.approx(1 + y0)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_each_format_of_folder_resumes(tmp_path, monkeypatch, request, version):
    if request.config.getoption("jitter") is not None:
        pytest.skip("a changed problem rightly starts afresh")
    if not ca.__version__.startswith("3.8."):
        pytest.skip("the samples' names are hashes of what CasADi 3.8 serialises")
    folder, p = shutil.copytree(SAMPLES / f"sweep-{version}", tmp_path / "sweep"), reach()
    never_solving(monkeypatch)
    table = tr.sweep(p, {"goal": [1.5, 9]}, folder=folder)
    assert "infeasible" in table["reason"][1]
    best = table["solution"][0]
    assert best.scope == ("local" if version < 4 else "convex")
    assert [best.cost, best(p.integral(p["u"])), tr.check(best).cost] == pytest.approx(
        [2.25, 1.5, 2.25]
    )


def test_an_unwritable_folder_is_refused_before_any_solve(tmp_path, monkeypatch):
    never_solving(monkeypatch)
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="another folder="):
        tr.sweep(reach(), {"goal": [1]}, folder=tmp_path / "file" / "sweep")


def test_the_table_goes_to_csv_and_back(tmp_path):
    p = tr.Problem("=1+1")
    _, u = known.integrator(p, 1, (-2, 2), initial=0, final=p.parameter("=goal", 1))
    p.minimize(p.integral(u**2))
    table = tr.sweep(p, {"=goal": [0.5, 9, 1.5]})
    table.to_csv(tmp_path / "table.csv")
    back, columns = tr.read_table(tmp_path / "table.csv"), ["=goal", "cost", "status"]
    pd.testing.assert_frame_equal(back[columns], table[columns])
    assert back["reason"][1] == table["reason"][1] and "'=1+1'" in back["solution"][0]
    assert tr.sweep(p, back[["=goal"]])["cost"][2] == pytest.approx(2.25)


def test_the_nearest_case_is_near():
    points = np.random.default_rng(0).random((700, 3))
    neighbours = Neighbours(points, norm=1)
    assert neighbours.nearest(0) is None
    for number in range(1, len(points)):
        neighbours.add(number - 1)
        distances = np.abs(points[:number] - points[number]).sum(axis=1)
        assert distances[neighbours.nearest(number)] <= 1.5 * distances.min()
