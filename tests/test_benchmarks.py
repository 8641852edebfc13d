import csv

import numpy as np
import pytest

import transcribe as tr
from benchmarks import published, speed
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
    cost, _ = opti(statement.helped(simulate=True), 40, "free", 60)
    assert statement.sign * cost == pytest.approx(
        tr.solve(speed.RACES[name].build(), tol=1e-4).cost, rel=3e-4
    )
