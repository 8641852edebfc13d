import math
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import transcribe as tr
from tests import known


class Sketch:
    """A problem with a little of everything declared, and no dynamics or objective yet."""

    def __init__(self):
        self.p = p = tr.Problem()
        self.beta = p.parameter("beta", 2)
        self.S = p.state("Sus", initial=1)
        self.V = p.state("V", initial=[1, 2, 3])
        self.u = p.control("u", bounds=(0, 1))
        p.horizon(10)


FAULTS = {
    "already has a rate": lambda s: (s.p.dynamics(Sus=1), s.p.dynamics(Sus=2)),
    "has size 2, but the state has size 3": lambda s: s.p.dynamics(V=s.V[:2]),
    "has size 1, but the state has size 3": lambda s: s.p.dynamics(V=s.u),
    "2 from initial, 3 from size": lambda s: s.p.state("x", initial=[1, 2], size=3),
    "different labels": lambda s: s.p.state("x", labels=["a", "a"]),
    "crossed: lower 2, upper 1": lambda s: s.p.control("v", bounds=(s.beta, 1)),
    "must be a pair": lambda s: s.p.control("v", bounds=1),
    r"'x\[1\]', 5, is outside its bounds": lambda s: s.p.state("x", [0, 5], bounds=(0, 1)),
    "final value of 'x', -1": lambda s: s.p.state("x", final=-1, bounds=(0, None)),
    "initial value of 'x' contains NaN": lambda s: s.p.state("x", initial=np.nan),
    "upper bound of 'v' contains NaN": lambda s: s.p.control("v", bounds=(0, np.nan)),
    "must be finite": lambda s: s.p.parameter("k", np.inf),
    "must be real numbers": lambda s: s.p.parameter("k", "1"),
    "'u' is already declared": lambda s: s.p.variable("u"),
    "kept for time": lambda s: s.p.state("t"),
    "Did you mean 'Sus'": lambda s: s.p.dynamics(sus=1),
    "no state named 'W'": lambda s: s.p.impulse(at=1, jump={"W": 0}),
    "another problem": lambda s: s.p.dynamics(Sus=Sketch().u),
    "state 'Sus'.*p.integral": lambda s: s.p.minimize(s.S),
    "has 3 components; expected one": lambda s: s.p.minimize(s.p.final(s.V)),
    "objective is already set": lambda s: (s.p.minimize(1), s.p.maximize(1)),
    r"t=11, outside the horizon \[0, 10\]": lambda s: s.p.impulse(at=11, jump={}),
    "p.at is at t=-1": lambda s: s.p.at(-1, s.S),
    "casadi.exp": lambda s: s.p.dynamics(Sus=math.exp(s.S)),
    "contains NaN.*math": lambda s: s.p.dynamics(Sus=ca.fmax(math.exp(s.S), s.u)),
    "size of an impulse": lambda s: s.p.impulse(at=1, jump={"Sus": s.u}),
    "write any other limit": lambda s: s.p.control("v", bounds=(0, s.S)),
    "must be a comparison": lambda s: s.p.subject_to(s.S - 1),
    "no symbol in it": lambda s: s.p.subject_to(True),
    "can never hold": lambda s: s.p.subject_to(s.S**2 < 0),
    "must increase": lambda s: s.p.signal("M", [0, 2, 1], [1, 2, 3]),
    "one row of values": lambda s: s.p.signal("M", [0, 1], [1, 2, 3]),
    "Did you mean 'linear'": lambda s: s.p.signal("M", [0], [1], hold="liner"),
    "origin=": lambda s: s.p.signal("M", ["2021-01-01"], [1]),
    "horizon is already set": lambda s: s.p.horizon(5),
    "must end later": lambda s: tr.Problem().horizon(0, 80),
    "must be positive": lambda s: s.p.state("x", scale=0),
    "CasADi MX": lambda s: s.p.dynamics(Sus=ca.MX.sym("m")),
    "No rate is given for 'V'": lambda s: (s.p.dynamics(Sus=s.u), tr.solve(s.p)),
    "no objective": lambda s: (s.p.dynamics(Sus=s.u, V=0), tr.solve(s.p)),
    "no horizon": lambda s: tr.solve(tr.Problem()),
    "Call it": lambda s: tr.solve(tr.problems.two_control_sir),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(message):
    with pytest.raises(tr.ModelError, match=message):
        FAULTS[message](Sketch())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {"betta": 1}}, "Did you mean 'beta'"),
        ({"parameters": {"beta": [1, 2]}}, "has shape"),
        ({"parameters": {"beta": np.nan}}, "NaN"),
        ({"parameters": {"b1": -1}}, "crossed"),
        ({"parameters": {"tf": -1}}, "must end later"),
        ({"scheme": "trapezoid"}, "Did you mean 'trapezoidal'"),
        ({"intervals": 2.5}, "whole number"),
        ({"intervals": 10**9}, "past the limit"),
        ({"tol": 0}, "positive"),
        ({"guess": {"u1": 0}}, "takes a Solution"),
        ({"solver": "no-such-solver"}, "not supported"),
        ({"solver": "fatrop"}, "not supported"),
        ({"options": {"no_such_option": 1}}, "no_such_option"),
    ],
)
def test_faulty_arguments_of_solve_are_named(arguments, message):
    with pytest.raises(tr.ModelError, match=message):
        tr.solve(tr.problems.two_control_sir(), **arguments)


def test_a_horizon_is_checked_against_earlier_impulses():
    p = tr.Problem()
    p.state("x", initial=0)
    p.impulse(at=7, jump={"x": 1}, name="late")
    with pytest.raises(tr.ModelError, match="'late' is at t=7"):
        p.horizon(5)


def test_a_refused_declaration_changes_nothing():
    p = tr.Problem()
    with pytest.raises(tr.ModelError):
        p.state("x", initial=2, bounds=(0, 1))
    x, u = p.state("x", initial=1), p.control("u")
    with pytest.raises(tr.ModelError):
        p.dynamics(x=0, y=1)
    p.dynamics(x=u)
    p.horizon(1)
    p.minimize(p.integral(x**2 + u**2))
    assert tr.solve(p).cost == pytest.approx(np.tanh(1), rel=1e-6)


@pytest.mark.parametrize(
    "vector", [list, tuple, np.array, ca.DM, lambda values: pd.Series(values, index=["p", "q"])]
)
def test_every_kind_of_vector_is_numbers(vector):
    p = tr.Problem()
    weight = p.parameter("weight", vector([1, 3]))
    floor = p.signal("floor", vector([0, 1]), vector([-1, -2]))
    x = p.state("x", initial=vector([1, 2]), guess=vector([1, 1]), scale=vector([1, 2]))
    u = p.control("u", bounds=(vector([-5, -5]), np.int64(0)))
    p.horizon(np.int32(2))
    p.dynamics(x=u)
    p.subject_to(u >= floor)
    p.minimize(ca.dot(weight, p.final(x)))
    assert tr.solve(p).cost == pytest.approx(-2 - 3, rel=1e-6)


def test_none_frees_single_components():
    p = tr.Problem()
    x = p.state("x", initial=[1, None], final=[None, 4], bounds=([0.5, None], None))
    p.horizon(1)
    p.dynamics(x=p.control("u", size=2, bounds=(-1, 1)))
    p.minimize(p.final(x[0]) + p.initial(x[1]))
    assert tr.solve(p).cost == pytest.approx(0.5 + 3, rel=1e-6)


def test_rows_that_always_hold_are_harmless():
    p = known.regulator()
    p.subject_to(p["x"] ** 2 >= 0)
    p.subject_to(p["x"] <= np.inf)
    assert tr.solve(p).cost == pytest.approx(np.tanh(1), rel=1e-6)


def test_a_problem_pickles():
    copy = pickle.loads(pickle.dumps(tr.problems.multigroup_impulse()))
    assert tr.solve(copy).cost == pytest.approx(0.4578395, rel=2e-6)


def test_matrix_parameters_keep_their_orientation():
    p = tr.Problem()
    A = p.parameter("A", [[0, 1], [0, 0]])
    x = p.state("x", initial=[0, 1])
    p.horizon(2)
    p.dynamics(x=A @ x)
    p.minimize(p.final(x[0]))
    solution = tr.solve(p, parameters={"A": np.array([[0, 3], [0, 0]])})
    assert solution.cost == pytest.approx(6)
    assert solution["A"].tolist() == [[0, 3], [0, 0]]
    assert solution(A[0, 1]) == 3
    # d/dA of exp(2A)[0, 1], from its series.
    assert solution.sensitivity("A") == pytest.approx(np.array([[6, 2], [12, 6]]), rel=1e-5)
