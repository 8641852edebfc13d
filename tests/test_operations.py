"""Every operation that a CasADi symbol can hold is recognised, simulated and solved rightly."""

import itertools
import math

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad

import transcribe as tr
from tests.test_surfaces import is_right, mover
from transcribe.modelling import operations

X, Y = ca.SX.sym("x"), ca.SX.sym("y")
UNARY = """NEG EXP LOG SQRT SQ TWICE SIN COS TAN ASIN ACOS ATAN NOT FLOOR CEIL FABS SIGN ERF INV
SINH COSH TANH ASINH ACOSH ATANH ERFINV LOG1P EXPM1"""
BINARY = """ADD SUB MUL DIV POW CONSTPOW LT LE EQ NE AND OR FMOD COPYSIGN IF_ELSE_ZERO FMIN FMAX
ATAN2 HYPOT REMAINDER"""
NODES = {name: ca.SX.unary(getattr(ca, f"OP_{name}"), X) for name in UNARY.split()}
NODES |= {name: ca.SX.binary(getattr(ca, f"OP_{name}"), X, Y) for name in BINARY.split()}
# They leave a value as it is, are leaves or calls, or belong to MX graphs alone.
OTHERS = """ASSIGN LIFT PRINTME CONST PARAMETER INPUT OUTPUT CALL ADDNONZEROS ADDNONZEROS_PARAM
ASSERTION BILIN BSPLINE CONVEXIFY DETERMINANT DIAGCAT DIAGSPLIT DOT DUMP EINSTEIN FIND GETNONZEROS
GETNONZEROS_PARAM HORZCAT HORZREPMAT HORZREPSUM HORZSPLIT INVERSE KRON KRON_CONTRACT LOGSUMEXP LOW
MAP MMAX MMIN MONITOR MTIMES NORM1 NORM2 NORMF NORMINF PROJECT RANK1 RESHAPE SETNONZEROS
SETNONZEROS_PARAM SOLVE SPARSITY_CAST SUBASSIGN SUBREF TRANSPOSE VERTCAT VERTSPLIT"""
TABLE = ca.interpolant("identity", "linear", [[-9, 1, 9]], [-9, 1, 9])


def values(expression, points):
    return np.array(ca.Function("f", [X, Y], [expression]).map(len(points))(*points.T[:, None]))


def test_no_operation_is_left_out():
    assert {name[3:] for name in dir(ca) if name.startswith("OP_")} <= {*NODES, *OTHERS.split()}


@pytest.mark.parametrize("kinks", [False, True])
@pytest.mark.parametrize("name", NODES)
def test_spelling_out_keeps_the_values(name, kinks):
    levels = [-3, -2.5, -1.5, -1, -0.3, 0, 0.5, 1, 2, 2.5, 7]
    points = np.array(
        [each for each in itertools.product(levels, levels) if each[1] or name[0] in "ANEO"]
    )
    spelt = operations.spelt_out(NODES[name], kinks)
    assert values(spelt, points) == pytest.approx(values(NODES[name], points), nan_ok=True)


@pytest.mark.parametrize("name", NODES)
def test_a_jump_or_a_kink_is_never_taken_for_smooth(name):
    """Along a line through both axes, wherever the value is of a moderate size and slope."""
    along = np.arange(-3000, 3001) / 1000
    points = np.column_stack([along, along / 2 - 0.75])
    found = values(NODES[name], points)[0]
    steps = values(ca.vertcat(0, *operations.steps_in(NODES[name])), points)
    if operations.rough_operations(NODES[name]):
        is_jump = (np.abs(np.diff(found)) > 0.05) & (np.abs(points[1:, 1]) > 0.1)
        assert np.diff(steps).any(axis=0)[is_jump].all()
        assert operations.constant_slope(NODES[name], X) is None
    else:
        slopes = values(ca.jtimes(NODES[name], ca.vertcat(X, Y), ca.DM([1, 0.5])), points)[0]
        is_tame = (
            np.convolve(~((np.abs(slopes) < 3) & np.isfinite(found)), np.ones(101), "same")[1:] == 0
        )
        assert np.abs(np.diff(slopes))[is_tame].max(initial=0) < 0.1
        assert np.abs(np.diff(found))[is_tame].max(initial=0) < 0.004


GATES = {
    "fmod": lambda t: ca.fmod(t, 7) < 5,
    "negative fmod": lambda t: ca.fmod(t - 12, 7) < -2,
    "remainder": lambda t: ca.remainder(t, 7) < 1,
    "floor": lambda t: t / 7 - ca.floor(t / 7) < 0.7,
    "ceil": lambda t: ca.ceil(t / 10),
    "equal": lambda t: ca.fmod(ca.floor(t), 7) != 5,
    "sign": lambda t: 1 + ca.sign(ca.sin(t)),
    "copysign": lambda t: 2 + ca.copysign(1, t - 9),
    "atan2": lambda t: 4 + ca.atan2(ca.sin(t / 2), ca.cos(t / 2)),
    "truth": lambda t: ca.if_else(ca.fmax(t - 20, 0), 1, 0.5),
    "square": lambda t: (t - 10) ** 2 < 4,
    "table": lambda t: TABLE(t / 4) < 3,
    "sawtooth": lambda t: ca.fmod(t, 7),
}


def integral_of(gate, power=1):
    """The gates jump at multiples of 0.1 or of π."""
    function = ca.Function("gate", [X], [gate(X) ** power])
    edges = np.union1d(np.arange(281) / 10, math.pi * np.arange(9))
    return sum(quad(lambda t: float(function(t)), *span)[0] for span in itertools.pairwise(edges))


@pytest.mark.parametrize("clock", ["time", "state"])
@pytest.mark.parametrize("name", GATES)
def test_every_jump_is_located_in_a_simulation(name, clock):
    p = tr.Problem()
    p.state("total", initial=0), p.state("clock", initial=0), p.horizon(28)
    p.dynamics(total=GATES[name](p.t if clock == "time" else p["clock"]), clock=1)
    assert tr.simulate(p)("total", 28) == pytest.approx(integral_of(GATES[name]), rel=1e-9)


@pytest.mark.parametrize("name", GATES)
def test_jumps_in_time_are_solved_as_a_signal_is(name):
    """With x' = g(t)·u, the least of ∫u² + (x - 1)² is 1/(1 + ∫g²)."""
    p, x, u = mover(28, initial=0)
    p.dynamics(x=GATES[name](p.t) * u)
    p.minimize(p.integral(u**2) + (p.final(x) - 1) ** 2)
    is_right(p, 1 / (1 + integral_of(GATES[name], 2)))


def test_a_calendar_with_a_parameter_a_linear_signal_and_a_delay():
    p, x, u = mover(28, initial=0)
    ramp = p.signal("ramp", [0, 28], [0, 28], hold="linear")
    gate = (ca.fmod(p.t, p.parameter("week", 7)) < 5) * (ramp > 3)
    p.dynamics(x=p.delayed(gate * u, 2, history=0))
    p.minimize(p.integral(u**2) + (p.final(x) - 1) ** 2)
    solution = is_right(p, 1 / (1 + 17))
    is_right(p, 1 / (1 + 12), parameters={"week": 10})
    with pytest.raises(tr.ModelError, match="no single derivative"):
        solution.sensitivity("week")


def test_a_period_that_a_decision_moves_is_not_called_optimal():
    p, x, u = mover(28, initial=0)
    shift = p.variable("shift", bounds=(0, 7))
    p.dynamics(x=u * (ca.fmod(p.t + shift, 7) < 5) * (1 + p.t / 9))
    p.minimize(p.integral(u**2) + (p.final(x) - 1) ** 2)
    with pytest.warns(tr.AccuracyWarning):
        assert tr.solve(p, max_intervals=300).status == "inaccurate"


def test_a_limit_or_an_integral_inside_a_step_is_not_taken_for_linear():
    p, x, u = mover(1, initial=0)
    p.dynamics(x=u)
    p.minimize(p.integral((u - 2) ** 2) + 1 + ca.floor(p.integral(u) + 0.5))
    is_right(p, 3)
    p, x, u = mover(1, initial=0, bounds=(10, 13))
    p.dynamics(x=u)
    p.subject_to(ca.fmod(u, 10) <= 1)
    p.maximize(p.final(x))
    is_right(p, 11)


def test_kinks_and_switches_inside_a_table():
    p, x, u = mover(1, initial=0)
    p.dynamics(x=u)
    p.minimize(p.integral((u - 1) ** 2 + TABLE(3 * ca.fmax(u - 0.2, 0))))
    is_right(p, 0.64)
    p = tr.Problem()
    x, start = p.state("x", initial=0), p.variable("start", bounds=(0, 10))
    p.horizon(10)
    p.dynamics(x=TABLE(ca.if_else(p.t > start, 1.5, 0.5)))
    p.minimize((p.final(x) - 12) ** 2 + 0.1 * start)
    is_right(p, 0.05**2 + 0.295)


PULSES = {
    "table": lambda t, w: ca.interpolant("spike", "linear", [[-9, -w, 0, w, 9]], [0, 0, 1, 0, 0])(
        t
    ),
    "bell": lambda t, w: ca.exp(-np.pi * (t / w) ** 2),
    "hat": lambda t, w: ca.fmax(0, 1 - ca.fabs(t) / w),
    "two fronts": lambda t, w: (ca.tanh(10 * t / w) - ca.tanh(10 * t / w - 10)) / 2,
}


@pytest.mark.parametrize("width", [5e-3, 3e-4])
@pytest.mark.parametrize("shape", PULSES)
def test_a_brief_pulse_in_time_is_not_stepped_over(shape, width):
    """Each has the area of its width, so the control is left 11 to make up."""
    p = tr.Problem()
    x, u = p.state("x", initial=0), p.control("u")
    p.horizon(10)
    p.dynamics(x=u + PULSES[shape](p.t - p.parameter("when", 3.337), width) / width)
    p.minimize(p.integral(u**2) + (p.final(x) - 12) ** 2 / 10)
    for when in (3.337, 7.1):
        assert tr.simulate(p, {"u": 1}, parameters={"when": when})("x", 10) == pytest.approx(11)
    solution = tr.solve(p)
    assert solution.cost == pytest.approx(11**2 / 20, rel=1e-6) and tr.check(solution).ok


def test_a_brief_dip_in_a_limit_binds():
    """The state climbs to 1 at the dip, and on to 3, each at a steady pace."""
    p = tr.Problem()
    x, u = p.state("x", initial=0, final=3), p.control("u")
    p.horizon(10)
    p.dynamics(x=u)
    p.subject_to(x <= 5 - 4 * PULSES["hat"](p.t - 6.67, 1e-3))
    p.minimize(p.integral(u**2))
    assert tr.solve(p).cost == pytest.approx(1 / 6.67 + 4 / 3.33, rel=1e-5)
    assert not tr.check(tr.simulate(p, {"u": 0.3})).findings["constraints"].ok


@pytest.mark.parametrize("when", [5.5, 6.503, 7.001])
@pytest.mark.parametrize("written", ["table", "signal", "kink"])
def test_a_limit_binds_at_its_corner(written, when):
    """The state climbs to 1 at the corner, and on to 3, each at a steady pace."""
    p = tr.Problem()
    x, u = p.state("x", initial=0, final=3), p.control("u")
    p.horizon(10)
    p.dynamics(x=u)
    times, values = [0, when, 10], [1 + when, 1, 11 - when]
    room = {
        "table": lambda: ca.interpolant("room", "linear", [times], values)(p.t),
        "signal": lambda: p.signal("room", times, values, hold="linear"),
        "kink": lambda: 1 + ca.fabs(p.t - when),
    }
    p.subject_to(x <= room[written]())
    p.minimize(p.integral(u**2))
    is_right(p, 1 / when + 4 / (10 - when))
