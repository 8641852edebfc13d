"""`tr.controller`, and `terminal=`."""

import ctypes
import shutil
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize

import transcribe as tr


def moving(horizon=10.0, initial=1.0, final=None, **control):
    p = tr.Problem()
    x, u = p.state("x", initial=initial, final=final), p.control("u", **control)
    p.horizon(horizon)
    p.dynamics(x=u)
    return p, x, u


def followed(mpc, every, steps, x=1.0):
    """The controls and the last state, for x' = u."""
    controls = []
    for number in range(steps):
        controls.append(mpc.step(number * every, {"x": x})["u"])
        assert mpc.status == "optimal"
        x += every * controls[-1]
    return np.array(controls), x


def spring():
    p = tr.Problem("spring")
    y, u = p.state("y", initial=[1, 0], labels=["place", "speed"]), p.control("u")
    p.horizon(100)
    p.dynamics(y=ca.vertcat(y[1], u - p.parameter("k", 2) * y[0]))
    p.minimize(p.integral(ca.sumsqr(y) + 0.1 * u**2))
    return p


def riccati_gain(k, every, moves):
    """For held controls, by Van Loan's exponential."""
    flow, weights = np.array([[0, 1, 0], [-k, 0, 1], [0, 0, 0]]), np.diag([1, 1, 0.1])
    both = expm(every * np.block([[-flow.T, weights], [np.zeros((3, 3)), flow]]))
    step, cost, to_go = both[3:5, 3:], both[3:, 3:].T @ both[:3, 3:], np.zeros((2, 2))
    for _ in range(moves):
        whole = cost + step.T @ to_go @ step
        gain = -whole[2, :2] / whole[2, 2]
        to_go = whole[:2, :2] + np.outer(whole[:2, 2], gain)
    return gain


@pytest.fixture(scope="module")
def regulator():
    return tr.controller(spring(), every=0.1, window=2)


@pytest.mark.parametrize("y", [[1, 0], [-3e4, 2e3], [1e-5, 2e-5], [0, 0]])
def test_a_regulator_has_the_riccati_gain_at_any_size(regulator, y):
    for time, k in ((0, 2), (0.1, 2), (7.3, -1), (7.3, 2)):
        found = regulator.step(time, {"y": y}, parameters={"k": k} if k != 2 else None)
        assert regulator.status == "optimal"
        assert found == {"u": pytest.approx(riccati_gain(k, 0.1, 20) @ y, rel=1e-5, abs=1e-11)}


def test_the_window_shrinks_at_the_horizons_end(regulator):
    found = regulator.step(99.7, {"y[place]": 1, "y[speed]": 1})["u"]
    assert found == pytest.approx(riccati_gain(2, 0.1, 3).sum(), rel=1e-5)


def test_the_function_loads_and_runs_with_casadi_alone(regulator, tmp_path):
    regulator.function().save(str(tmp_path / "mpc.casadi"))
    program = (
        "import sys, casadi; f = casadi.Function.load('mpc.casadi'); a = f(t=0, x=[1, 0]);"
        "b = f(t=0.1, x=[0, 1], p=3, memory=a['next_memory']);"
        "print(a['u'], b['u'], b['flag'], 'transcribe' in sys.modules)"
    )
    words = subprocess.check_output(
        [sys.executable, "-c", program], cwd=tmp_path, text=True
    ).split()
    expected = [riccati_gain(2, 0.1, 20)[0], riccati_gain(3, 0.1, 20)[1], 0]
    assert ([float(each) for each in words[:3]], words[3]) == (
        pytest.approx(expected, 1e-4),
        "False",
    )


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_generated_c_compiles_and_runs(tmp_path):
    p, x, u = moving(bounds=(-0.3, 1))
    p.subject_to(u >= p.signal("floor", [0, 1], [-1, -0.1]))
    p.subject_to(p.final(x) <= 0.6, name="set")
    p.minimize(p.integral(u**2))
    function = tr.controller(p, every=1, window=2, terminal=["set"]).function()
    generator = ca.CodeGenerator("mpc.c")
    generator.add(function)
    generator.generate(f"{tmp_path}/")
    subprocess.run(
        ["cc", "-fPIC", "-shared", "mpc.c", "-o", "mpc.so", "-lm"], cwd=tmp_path, check=True
    )
    assert ctypes.CDLL(str(tmp_path / "mpc.so")).controller
    built = ca.external("controller", str(tmp_path / "mpc.so"))
    first = built(t=0, x=0.9, applied=np.nan)
    assert (float(first["u"]), int(first["flag"])) == (pytest.approx(-0.2, 1e-5), 0)
    second = built(t=1, x=np.nan, applied=np.nan, memory=first["next_memory"])
    assert (float(second["u"]), int(second["flag"])) == (pytest.approx(-0.1, 1e-5), 2)


def with_a_set(kind):
    p, x, u = moving(bounds=(-1, 1), final=0.1 if kind == "state" else None)
    if kind != "state":
        value = p.at(9, x) if kind == "at" else p.final(x)
        p.subject_to(value**2 <= 0.01, name="set", penalty=1e3 if kind == "soft" else None)
    p.minimize(p.integral(u**2))
    return p, ["x" if kind == "state" else "set"]


@pytest.mark.parametrize("kind", ["final", "soft", "state", "at"])
def test_a_terminal_set_holds_at_the_end_of_every_plan(kind):
    """Each plan moves at (0.1 - x)/2, so the distance halves at each step."""
    p, names = with_a_set(kind)
    closed = tr.replan(p, every=1, window=2, terminal=names)
    assert closed("x", 3) == pytest.approx(0.2125, abs=1e-5)
    assert {each.status for each in closed.plans} == {"optimal"}
    assert tr.replan(p, every=1, window=2)("x", 3) == pytest.approx(1)


@pytest.mark.parametrize("kind", ["final", "soft", "state"])
def test_a_controller_keeps_a_terminal_set_and_otherwise_waits(kind):
    p, names = with_a_set(kind)
    mpc = tr.controller(p, every=1, window=2, terminal=names)
    assert followed(mpc, 1, 3)[1] == pytest.approx(0.2125, abs=1e-6)
    controls, _ = followed(tr.controller(p, every=1, window=2), 1, 10)
    assert controls == pytest.approx([0] * 8 + [-0.45] * 2, abs=1e-5)


@pytest.mark.parametrize("loop", [tr.replan, tr.controller])
@pytest.mark.parametrize(
    ("names", "message"),
    [(["sat"], "set"), (["cap"], "neither"), (["x"], "neither"), ([1], "list of names")],
)
def test_faulty_terminal_names_are_refused(loop, names, message):
    p, _ = with_a_set("final")
    p.subject_to(p.t <= 20, name="cap")
    with pytest.raises(tr.ModelError, match=message):
        loop(p, every=1, window=2, terminal=names)


def test_a_step_without_a_plan_follows_the_last_and_says_so():
    p, x, u = moving(4, final=0, bounds=(-1, 1))
    p.minimize(p.integral((1 + (p.t > 1)) * u**2))
    mpc = tr.controller(p, every=1)
    assert (mpc.status, mpc.step(0, {"x": 1})["u"]) == ("ready", pytest.approx(-0.4))
    with pytest.warns(tr.AccuracyWarning, match="no optimum"):
        assert mpc.step(1, {"x": 50})["u"] == pytest.approx(-0.2)
    assert mpc.status == "failed"
    assert (mpc.step(2, {"x": 1})["u"], mpc.status) == (pytest.approx(-0.5), "optimal")


def test_a_step_out_of_time_follows_the_first_plan_and_says_so():
    p, x, u = moving(4, final=0)
    p.minimize(p.integral(u**2))
    hurried, calm = (tr.controller(p, every=1, time_limit=each) for each in (1e-9, 60))
    with pytest.warns(tr.AccuracyWarning, match="out of time"):
        assert hurried.step(0, {"x": 2})["u"] == pytest.approx(-0.25)
    assert hurried.status == "out of time"
    assert (calm.step(0, {"x": 2})["u"], calm.status) == (pytest.approx(-0.5), "optimal")


def test_a_maximum_is_not_taken_for_an_optimum():
    p, x, u = moving(initial=0.5, bounds=(-1, 1))
    p.minimize(p.integral(0.1 * u**2) + ca.cos(3 * p.final(x)))
    mpc = tr.controller(p, every=1, window=1)
    best = minimize(lambda u: 0.1 * u[0] ** 2 + np.cos(3 * u[0]), [1], bounds=[(-1, 1)]).x[0]
    assert abs(mpc.step(0, {"x": 0})["u"]) == pytest.approx(best, 1e-4)


def test_a_step_that_needs_more_intervals_says_so():
    p = tr.Problem()
    x, u = p.state("x", initial=1), p.control("u", bounds=(-1, 1))
    p.horizon(5)
    p.dynamics(x=u + ca.sin(p.parameter("speed", 0.1) * p.t))
    p.minimize(p.integral(x**2))
    coarse, fine = (tr.controller(p, every=1, intervals=count) for count in (None, 12))
    with pytest.warns(tr.AccuracyWarning, match="intervals="):
        coarse.step(0, {"x": 1}, {"speed": 9})
    fine.step(0, {"x": 1}, {"speed": 9})
    assert (coarse.status, fine.status) == ("inaccurate", "optimal")


def test_dates_windows_and_signals_slide_through_the_window():
    p, x, u = moving(6, changes_at=[2, 3], during=(0, 5))
    p.minimize(p.integral((u - p.signal("wanted", [0, 6], [0, 6], hold="linear")) ** 2))
    controls, _ = followed(tr.controller(p, every=1, window=3), 1, 6)
    assert controls == pytest.approx([1, 1, 2.5, 4, 4, 0], abs=1e-6)


def test_a_move_is_priced_from_the_control_that_was_applied():
    p, x, u = moving(3, initial=0, changes_at=[1, 2])
    p.minimize(p.integral(p.rate(u) ** 2 + (u - p.signal("wanted", [0, 1], [0, 4])) ** 2))
    mpc = tr.controller(p, every=1, window=1)
    assert followed(mpc, 1, 3)[0] == pytest.approx([0, 2, 3], abs=1e-6)
    assert mpc.step(2, {"x": 0, "u": -4})["u"] == pytest.approx(0, abs=1e-6)
    assert followed(mpc, 1, 2)[0] == pytest.approx([0, 2], abs=1e-6)


def test_a_budget_remembers_what_was_spent():
    p, x, u = moving(4, bounds=(0, 1))
    p.subject_to(p.integral(u) <= 2.5)
    p.maximize(p.integral(ca.exp(-p.t) * u))
    controls, _ = followed(tr.controller(p, every=1, window=2), 1, 4)
    assert controls == pytest.approx([1, 1, 0.5, 0], abs=1e-6)
    hasty, _ = followed(tr.controller(p, every=1, window=2), 0.25, 9)
    assert hasty[[6, 7, 8]] == pytest.approx([1, 0.75, 0.5625], abs=1e-6)


def test_a_first_measurement_that_is_no_number_spoils_no_later_step(regulator):
    function = regulator.function()
    first = function(t=0, x=[np.nan, 0])
    second = function(t=0.1, x=[1, 0], memory=first["next_memory"])
    assert (int(first["flag"]), int(second["flag"])) == (2, 0)
    assert [float(x["u"]) for x in (first, second)] == pytest.approx(
        [riccati_gain(2, 0.1, 20)[0]] * 2, 1e-5
    )


def test_an_algebraic_variable_and_a_stiff_state():
    p = tr.Problem()
    x, fast = p.state("x", initial=1), p.state("fast", initial=0)
    u, z = p.control("u"), p.algebraic("z")
    p.horizon(10)
    p.dynamics(x=z, fast=1e7 * (u - fast))
    p.subject_to(2 * z == fast)
    p.minimize(p.integral(u**2) + 4 * p.final(x) ** 2)
    mpc = tr.controller(p, every=0.5, window=1)
    assert mpc.step(0, {"x": 1, "fast": 0})["u"] == pytest.approx(-1, 1e-5)


def test_an_epidemic_under_a_controller_costs_what_its_optimum_does():
    p = tr.problems.epidemics.sidthe()
    mpc, plan = tr.controller(p, every=14), tr.solve(p, search="local")
    names = ["S", "I", "D", "T"]
    controls = [mpc.step(t, {x: plan(x, t) for x in names})["u"] for t in range(0, 364, 14)]
    assert 14 * np.sum(np.square(controls)) == pytest.approx(18.58845, 2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, {}), "lacks 'y'"),
        ((0, {"y": [1, np.nan]}), "'y'"),
        ((0, {"y": [1, 2, 3]}), "'y'"),
        ((0, {"y": [1, 0], "v": 1}), "'v'"),
        ((100, {"y": [1, 0]}), "outside the horizon"),
        ((0, {"y": [1, 0]}, {"kk": 1}), "'kk'"),
        ((0, [1, 0]), "dict"),
    ],
)
def test_a_faulty_step_is_refused(regulator, arguments, message):
    with pytest.raises(tr.ModelError, match=message):
        regulator.step(*arguments)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p, x, u: p.impulse(1, {"x": x + 1}), "impulse"),
        (lambda p, x, u: p.subject_to(x <= p.variable("peak")), "variable 'peak'"),
        (lambda p, x, u: p.subject_to(p.at(3, x) <= 1), "p.at"),
        (lambda p, x, u: p.subject_to(p.delayed(x, 1) <= 2), "p.delayed"),
        (lambda p, x, u: p.subject_to(u <= p.control("v", changes_at=[1.5])), "between its steps"),
    ],
)
def test_what_a_controller_cannot_take_is_refused(change, message):
    p, x, u = moving()
    p.minimize(p.integral(x**2 + u**2))
    change(p, x, u)
    with pytest.raises(tr.ModelError, match=message):
        tr.controller(p, every=1, window=2)


@pytest.mark.parametrize("kind", ["signal", "comparison", "calendar"])
def test_a_brief_event_between_steps_is_on_the_mesh(kind):
    """It adds 1 to x, of which a third is left at the end."""
    p = tr.Problem()
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(2)
    pulse = {
        "signal": lambda: p.signal("s", [0, 0.8, 0.81], [0, 1, 0]),
        "comparison": lambda: (p.t > 0.8) * (p.t < 0.81),
        "calendar": lambda: ca.fmod(p.t + 9.2, 10) < 0.01,
    }[kind]()
    p.dynamics(x=u + 100 * pulse)
    p.minimize(p.integral(u**2) + p.final(x) ** 2)
    assert tr.controller(p, every=0.25).step(0, {"x": 1})["u"] == pytest.approx(-2 / 3, 1e-6)
    with pytest.raises(tr.ModelError, match="multiple of 25"):
        tr.controller(p, every=0.25, intervals=4)
    with pytest.raises(tr.ModelError, match="no even mesh"):
        tr.controller(p, every=1)


def test_a_limit_holds_from_where_its_window_opens_between_steps():
    p, x, u = moving(1)
    p.subject_to(x <= 0.2, during=(0.6, 0.9))
    p.minimize(p.integral(u**2))
    controls, _ = followed(tr.controller(p, every=0.5), 0.5, 2)
    assert controls == pytest.approx(-0.8 * np.array([0.5, 0.1]) / 0.26, 1e-6)
    p, x, u = moving(2, during=(0.6, 1.4))
    p.minimize(p.integral(u**2) + p.final(x) ** 2)
    with pytest.raises(tr.ModelError, match="during= of 'u' between"):
        tr.controller(p, every=0.25)


def test_a_step_beyond_what_was_built_is_refused_or_flagged():
    p = tr.Problem()
    p.state("x", initial=1, final=0)
    u = p.control("u")
    p.horizon(p.parameter("T", 2))
    p.dynamics(x=u)
    p.minimize(p.integral(u**2))
    mpc = tr.controller(p, every=0.5)
    assert mpc.step(0, {"x": 1}, {"T": 1})["u"] == pytest.approx(-1)
    with pytest.raises(tr.ModelError, match="horizon longer"):
        mpc.step(0, {"x": 1}, {"T": 4})
    calls = [{"t": 0}, {"t": 0, "p": 4}, {"t": -1}, {"t": 2}]
    assert [int(mpc.function()(x=1, **each)["flag"]) for each in calls] == [0, 2, 2, 2]


def test_an_absolute_value_is_written_as_a_soft_limit():
    p, x, u = moving(10)
    p.subject_to(u == 0, penalty=1)
    p.minimize(p.integral(u**2) + p.final(x) ** 2)
    mpc = tr.controller(p, every=0.5, window=1)
    assert [mpc.step(0, {"x": x})["u"] for x in (2, 0.3)] == pytest.approx([-0.75, 0], abs=1e-6)
