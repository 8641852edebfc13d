import csv

import numpy as np
import pytest

import transcribe as tr
from benchmarks import coverage, loops, plain, published, references, shooting, speed
from benchmarks.peers.statements import STATEMENTS
from benchmarks.peers.tools import opti


@pytest.mark.parametrize("paper", published.PAPERS, ids=lambda paper: paper.__name__)
def test_every_published_figure(paper):
    verdicts = {
        figure.name + str(figure.reference): published.verdict(figure) for figure in paper()
    }
    assert verdicts and all(verdict.startswith("ok") for verdict in verdicts.values()), verdicts


@pytest.mark.parametrize(("ours", "status"), [(1.0, 0), (1.00002, 1), (0.99998, 1), (np.nan, 1)])
def test_a_miss_in_either_direction_fails_the_run(tmp_path, monkeypatch, ours, status):
    monkeypatch.setattr(published, "PAPERS", [lambda: [published.Figure("one", 1.0, ours)]])
    assert published.main(["--csv", str(tmp_path / "table.csv")]) == status
    with (tmp_path / "table.csv").open() as file:
        assert [row["verdict"] for row in csv.DictReader(file)] == [["ok", "MISS"][status]]


@pytest.mark.parametrize("name", list(speed.RACES)[:4])
def test_peers_are_given_the_same_problems(name):
    statement = STATEMENTS[name]
    cost, *_ = opti(statement.helped(simulate=True), 40, "free", 60)
    assert statement.sign * cost == pytest.approx(
        tr.solve(speed.RACES[name].build(), tol=1e-4).cost, rel=3e-4
    )


def test_fullers_reference_is_the_sum_of_its_arcs():
    """From (0, 1), u changes sign on the curve x = -ξ·v·|v|, with 36ξ⁴ + 3ξ² = 2."""
    xi = np.sqrt((np.sqrt(33) - 1) / 24)
    x, v, u, cost = 0.0, 1.0, -1.0, 0.0
    for _ in range(12):
        speed = np.sqrt((v**2 / 2 - u * x) / (0.5 + xi))
        path, duration = np.polynomial.Polynomial([x, v, u / 2]), speed + abs(v)
        cost += (path**2).integ()(duration)
        x, v, u = path(duration), u * speed, -u
    assert references.CLASSICS["fuller"].cost == pytest.approx(cost, rel=1e-10)


def test_the_shooting_script_gives_its_reference():
    reference = references.PAPERS["vaccination_treatment"]
    assert shooting.vaccination_treatment().cost == pytest.approx(reference.cost, rel=1e-8)


def test_intervals_mostly_cover_the_truth():
    assert np.mean([coverage.covers("poisson", seed)[:-1] for seed in range(4)]) >= 0.75


def test_a_plan_for_many_epidemics_agrees_with_plain_code():
    """The plain plan holds the limit only every two days, and so is a little cheaper."""
    found = loops.scenarios(40)
    assert found.is_right
    assert -3e-4 < found.apart <= 1e-5


def test_a_controller_agrees_with_plain_code():
    assert loops.controller().is_right


def test_the_plain_descent_nears_a_small_rings_optimum():
    assert plain.ring_descent(10, 150) == pytest.approx(47.7994, 5e-3)
