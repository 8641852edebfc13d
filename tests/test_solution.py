import gc
import pickle
import weakref

import matplotlib.pyplot as plt
import numpy as np
import pytest

import transcribe as tr
from tests import known
from transcribe import problems
from transcribe.collocation.transcription import Transcription
from transcribe.modelling.problem import compiled


def test_values_between_mesh_points():
    p = known.regulator()
    solution = tr.solve(p, tol=1e-9)
    t = np.linspace(0, 1, 37)
    x, u = np.cosh(1 - t) / np.cosh(1), -np.sinh(1 - t) / np.cosh(1)
    assert solution("x", t) == pytest.approx(x, abs=1e-7)
    assert solution(p["x"] * p["u"] + p.t, t) == pytest.approx(x * u + t, abs=1e-4)
    assert solution(p.integral(p["u"]) - p.final(p["x"]) + p.at(0.5, p.t)) == pytest.approx(-0.5)


def test_shapes_and_labels(solved):
    solution = solved("multigroup_impulse")[1]
    count = len(solution.t)
    assert (solution["S"].shape, solution["c"].shape, solution["beta"].shape) == (
        (count, 3),
        (3,),
        (3, 3),
    )
    assert (solution("S", 1).shape, solution("S", [1, 2]).shape) == ((3,), (2, 3))
    assert solution("S[2]", 1.5) == solution("S", 1.5)[1]
    assert isinstance(solution.hamiltonian(1), float)
    frame = solution.to_frame()
    assert list(frame.columns[:7]) == ["S[1]", "S[2]", "S[3]", "I[1]", "I[2]", "I[3]", "u[1,1]"]
    assert frame.loc[10.0, "S[1]"].tolist() == [
        solution("S[1]", 10, side=side) for side in ("left", "right")
    ]
    assert solution.to_frame([0, 1]).index.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s["u3"], "Did you mean 'u"),
        (lambda s: s("x", 81), r"t=81 is outside the horizon \[0, 80\]"),
        (lambda s: s("x", np.nan), "NaN"),
        (lambda s: s("x", 1, side="before"), "'left', 'right'"),
        (lambda s: s(problems.two_control_sir()["x"], 1), "another problem"),
        (lambda s: s.costate("u1", 1), "no state named"),
        (lambda s: s.multiplier("supply", 1), "no constraint named"),
        (lambda s: s.sensitivity("x"), "no parameter named"),
        (lambda s: s.plot("z"), "named 'z'"),
    ],
)
def test_faulty_questions(solved, ask, message):
    with pytest.raises(tr.ModelError, match=message):
        ask(solved("two_control_sir")[1])


def test_a_solution_never_changes():
    p = known.sir()
    solution = tr.solve(p)
    before = solution.to_frame(), solution.sensitivity("beta"), solution(p["beta"] * p["S"], 3)
    solution["I"][:] = 0
    solution.t[:] = 0
    tr.solve(p, parameters={"beta": 0.06}, guess=solution)
    p.subject_to(p["u"] <= 0.01)
    tr.solve(p, guess=solution)
    assert solution.to_frame().equals(before[0])
    assert (solution.sensitivity("beta"), solution(p["beta"] * p["S"], 3)) == before[1:]
    assert tr.check(solution).ok


def test_solving_again_rebuilds_nothing(monkeypatch):
    p = known.sir()
    first = tr.solve(p)
    expected = tr.solve(known.sir(), parameters={"beta": 0.045}).cost
    monkeypatch.setattr(Transcription, "__init__", lambda *_: pytest.fail("rebuilt"))
    second = tr.solve(p, parameters={"beta": 0.045}, guess=first)
    assert second.cost == pytest.approx(expected, rel=2e-6)
    assert 3 * second.iterations < first.iterations


@pytest.mark.parametrize("changes", [{"y0": 5e4}, {"tf": 10}, {"beta": 0.9}, {"b1": 0}])
def test_a_distant_guess_does_no_harm(solved, changes):
    problem, far = solved("two_control_sir")
    expected = tr.solve(problem, parameters=changes).cost
    assert tr.solve(problem, parameters=changes, guess=far).cost == pytest.approx(
        expected, rel=2e-6
    )


def test_nothing_outlives_a_problem():
    p = known.sir()
    tr.solve(p)
    model = weakref.ref(compiled(p))
    del p
    gc.collect()
    assert model() is None


def test_a_solution_pickles(solved):
    copy = pickle.loads(pickle.dumps(solved("multigroup_impulse")[1]))
    assert tr.check(copy).ok


def test_simulation_against_a_closed_form():
    """A law is read at the start and at t = 1, and held."""
    p = tr.Problem()
    x, u = p.state("x", initial=2), p.control("u", changes_at=[1])
    p.horizon(p.variable("T"))
    p.dynamics(x=-u * x)
    p.minimize(p.final(x))
    for policy, exponent in (
        (0.5, 1.5),
        (lambda t: t, 4.5),
        (lambda t: float(1.234 < t < 1.3), 0.066),
        ([1, 2], 5),
        (1 / (1 + p.t), 1 + 2 / 2),
        (x, 2 + 2 * 2 * np.exp(-2)),
    ):
        run = tr.simulate(p, {"u": policy}, {"T": 3})
        assert (run.status, run.cost) == (
            "simulated",
            pytest.approx(2 * np.exp(-exponent), rel=1e-8),
        )
    assert run("x", 0.123) == pytest.approx(2 * np.exp(-0.246), rel=1e-7)
    assert tr.simulate(p, {"u": 0}, {"T": 1}, initial={"x": 7}).cost == pytest.approx(7)


@pytest.mark.parametrize(
    ("controls", "variables", "message"),
    [
        ({"u1": 0}, {"tf": 1}, "policy for 'u2'"),
        ({"u1": 0, "u2": 0}, {}, "value for 'tf'"),
        ({"u1": 0, "u2": 0, "u3": 0}, {"tf": 1}, "no control named 'u3'"),
        ({"u1": [0, 1], "u2": 0}, {"tf": 1}, "2 components"),
        ({"u1": lambda t: np.nan, "u2": 0}, {"tf": 1}, "NaN"),
        ({"u1": 0, "u2": 0}, {"tf": -1}, "must end later"),
    ],
)
def test_faulty_policies(controls, variables, message):
    with pytest.raises(tr.ModelError, match=message):
        tr.simulate(problems.minimum_time_sir(), controls, variables)


def test_plots_mark_bounds_and_impulses(solved):
    axes = solved("multigroup_impulse")[1].plot()
    assert [panel.get_ylabel() for panel in axes] == ["S", "I", "u"]
    assert "vaccination" in [text.get_text() for text in axes[0].texts]
    own = plt.subplots()[1]
    assert solved("two_control_sir")[1].plot("u1", ax=own) is own
    assert [0.2, 0.2] in [list(line.get_ydata()) for line in own.lines]


def test_names_stay_plain_text():
    name = r"<b>$\nope{$"
    p = tr.Problem("<script>")
    x, u = p.state(name, initial=[1, 1], labels=["_a", r"$\b$"]), p.control("u", size=2)
    p.horizon(1)
    p.dynamics(**{name: u})
    p.minimize(p.integral(x.T @ x + u.T @ u))
    solution = tr.solve(p)
    comparison = tr.compare({name: solution})
    for shown in (solution, comparison, tr.check(solution)):
        assert "<script>" not in shown._repr_html_() and name not in shown._repr_html_()
    for shown in (solution, comparison):
        panel = shown.plot()[0]
        panel.figure.canvas.draw()
        assert panel.get_ylabel() == name


def test_comparison(solved):
    problem, optimal = solved("metapopulation")
    comparison = tr.compare({"optimal": optimal, "none": tr.simulate(problem, {"u": 0})})
    table = comparison.to_frame()
    assert table.loc["none", "difference"] == pytest.approx(9283907.58 - 5801434.3, rel=1e-5)
    assert table.loc["none", "integral of u[1]"] == 0
    assert table.loc["optimal", "peak I[1]"] == pytest.approx(
        optimal("I[1]", np.linspace(0, 100, 9999)).max()
    )
    assert len(comparison.plot("I")[0].lines) == 6


@pytest.mark.parametrize("length", [0.25, 30])
def test_a_simulation_misses_no_pulse(length):
    p = tr.Problem()
    x, _ = known.integrator(p, 365, (0, 1), initial=0)
    p.minimize(p.final(x))
    for policy in (lambda t: 100 <= t < 100 + length, (p.t >= 100) * (p.t < 100 + length)):
        run = tr.simulate(p, {"u": policy})
        assert run.cost == pytest.approx(length, rel=1e-9)
        assert tr.check(run).findings["constraints"].ok
