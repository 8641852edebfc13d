"""A saved file is strict JSON, and one that is damaged anywhere fails at `load` or not at all."""

import copy
import io
import json
import math
import zipfile

import matplotlib.pyplot as plt
import numpy as np
import pytest

import transcribe as tr
from tests import known
from tests.test_storage import SAMPLES

DAMAGES = [None, -1, "x", [], {}, True, [0], "0.npy", "1.npy", "2.npy", "NaN"]


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def save(members, path):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def places(tree, path=()):
    items = tree.items() if isinstance(tree, dict) else enumerate(tree)
    for key, value in items:
        yield (*path, key)
        if isinstance(value, dict | list):
            yield from places(value, (*path, key))


def damaged(tree, place, generator):
    parent = tree = copy.deepcopy(tree)
    for key in place[:-1]:
        parent = parent[key]
    if (choice := generator.integers(len(DAMAGES) + 3)) < len(DAMAGES):
        parent[place[-1]] = DAMAGES[choice]
    else:
        del parent[place[-1]]
    return tree


def use(solution):
    assert repr(solution) and solution.to_frame().size and repr(tr.compare({"a": solution}))
    assert isinstance(solution.binding, dict) and isinstance(solution.cost + solution.error, float)
    for each in (*solution.scenarios, *solution.plans, *filter(None, [solution.relaxed])):
        use(each)


def plan_for_scenarios():
    p = tr.Problem(origin="2021-01-04", unit="days")
    x, u = p.state("x", initial=0), p.control("u")
    p.horizon(2)
    p.dynamics(x=p.parameter("gain", 1) * u)
    p.output("double", 2 * x)
    p.subject_to(x <= 0.9, name="cap")
    p.minimize(p.integral(u**2) + 5 * (p.final(x) - 1) ** 2)
    return tr.solve(p, scenarios={"gain": [1, 1.1]})


@pytest.mark.parametrize(
    "sample",
    [None, "format-5-rule", "format-4-optima", "format-3", "format-2-plans", "format-2-levels"],
)
def test_damage_anywhere_shows_at_load_or_does_no_harm(sample, tmp_path):
    (tr.load(SAMPLES / f"{sample}.solution") if sample else plan_for_scenarios()).save(
        path := tmp_path / "file"
    )
    members, generator, refused = members_of(path), np.random.default_rng(0), 0
    index = json.loads(members["record.json"])
    everywhere = list(places(index["record"], ("record",)))
    for number in generator.permutation(len(everywhere))[:250]:
        text = json.dumps(damaged(index, everywhere[number], generator))
        try:
            loaded = tr.load(save(members | {"record.json": text}, path))
        except tr.DataError:
            refused += 1
            continue
        use(loaded)
        if number % 10 == 0:
            loaded.plot()
            plt.close("all")
    assert refused > min(len(everywhere), 250) / 2


@pytest.mark.parametrize("change", [np.ravel, np.transpose, np.flip, lambda each: each.astype(str)])
def test_a_damaged_array_shows_at_load_or_does_no_harm(change, tmp_path):
    plan_for_scenarios().save(path := tmp_path / "file")
    members, refused = members_of(path), 0
    for name in sorted(members.keys() - {"record.json"})[::3]:
        np.save(file := io.BytesIO(), change(np.load(io.BytesIO(members[name]))))
        try:
            use(tr.load(save(members | {name: file.getvalue()}, path)))
        except tr.DataError:
            refused += 1
    assert refused


def test_an_infinite_error_is_saved_as_json(tmp_path):
    p = tr.Problem()
    _, u = known.integrator(p, 1, (0, 1), initial=0, final=5)
    p.minimize(p.integral(u**2))
    with pytest.raises(tr.SolveError) as failure:
        tr.solve(p)
    failure.value.solution.save(path := tmp_path / "file")
    text = members_of(path)["record.json"].decode()
    assert json.loads(text, parse_constant=pytest.fail)["record"]["error"] == "Infinity"
    assert tr.load(path).error == math.inf

    as_before = text.replace('"Infinity"', "Infinity").replace('"version": 4', '"version": 2')
    assert tr.load(save(members_of(path) | {"record.json": as_before}, path)).error == math.inf
