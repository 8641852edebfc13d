"""Problem.from_ode, held to SciPy's own integration of the same function, or to a closed form."""

import dataclasses
import functools
import math
import sys
import threading
import types
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.special
from numpy import zeros
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d

import transcribe as tr

START = {"S": 0.9, "I": 0.1, "R": 0.0}
MIXING = np.array([[1.0, 0.2, 0.0], [0.5, 1.0, 0.1], [0.0, 0.3, 2.0]])
BUFFER = np.zeros(3)
CALLS = []


def assert_follows(f, end=4.0):
    """Under other values than those declared, so that neither can have been taken as a number."""
    p = tr.Problem.from_ode(f, START, parameters={"beta": 0.3}, controls={"u": (0, 1)})
    p.horizon(end)
    run = tr.simulate(p, {"u": 0.25}, parameters={"beta": 0.7})

    def rates(t, y):
        return np.array(f(t, y.copy(), 0.7, 0.25))

    expected = solve_ivp(rates, (0, end), list(START.values()), rtol=1e-10, atol=1e-12).y[:, -1]
    assert [run(name, end) for name in START] == pytest.approx(expected, rel=1e-6, abs=1e-8)


def unpacked(t, y, beta, u):
    S, I, R = y
    new = beta * (1 - u) * S * I / sum(y)
    return -new, new - 0.1 * I, 0.1 * I


def filled(t, y, beta, u):
    dy = np.zeros(3)
    dy[0] -= beta * y[0] * y[1] / y.sum()
    dy[1:] += np.array([-dy[0], u * y[1]], dtype=float)
    dy[1] -= u * y[1]
    dy *= 2
    return dy


def filled_like(t, y, beta, u):
    dy, other = np.zeros_like(y, dtype=np.float64), np.empty(len(y))
    other[:2], other[2] = -beta * y[:2], u
    dy += other
    return dy


def _blank():
    return zeros(3)


def by_a_helper(t, y, beta, u):
    dy = _blank()
    dy[:] = -beta * np.asarray(y, float) + u
    return dy


def with_an_import(t, y, beta, u):
    import numpy

    dy = numpy.array([0.0, 0.0, 1.0])
    dy[0] = float(beta * math.exp(-y[0])) + math.log(1 + y[1], 2) + math.atan(u)
    return dy


def into_a_buffer(t, y, beta, u):
    matrix = MIXING.copy()
    np.fill_diagonal(matrix, -1.0)
    matrix[0, 1] = beta
    BUFFER[:] = matrix @ y
    np.add.at(BUFFER, [0, 0], u)
    return BUFFER


def through_views(t, y, beta, u):
    dy = np.zeros(3)
    head, tail = np.split(dy, [2])
    head[:], tail[0] = -beta * y[:2], u
    np.asarray(dy)[0] += y[2]
    np.reshape(dy, (3, 1))[1] *= 2
    return dy


def linear_algebra(t, y, beta, u):
    first = np.dot(scipy.linalg.expm(-MIXING), y) * beta - MIXING.dot(y) + y @ np.eye(3)
    second = np.linalg.solve(MIXING + u * np.eye(3), y) - np.linalg.norm(y)
    return first + second + np.outer(y, y).mean(axis=0) - np.einsum("ij,j", MIXING, np.cumsum(y))


def joined(t, y, beta, u):
    head = y.reshape(3, 1)[:2, 0]
    return np.concatenate([-beta * head, [u]]) + np.hstack([np.sum(head), np.roll(head, 1)]) / 9


def smooth(t, y, beta, u):
    S, I, R = y
    return [
        np.sin(t) * np.tanh(beta * I) - np.sqrt(S + 1) * 0.1,
        np.log(1 + np.power(S, 2)) * scipy.special.expit(u) - I**1.5,
        np.exp([-S, -I]).sum() - 2**R,
    ]


def kinked(t, y, beta, u):
    y[y < 0] = 0
    S, I, R = y
    return [
        -np.minimum(beta, S) + np.clip(I, 0.12, 0.2) + np.clip(y, None, 0.5)[0] / 9,
        np.maximum(y, 0.3)[1] * u - abs(I - 0.15) + np.max([S, I]) / 9,
        np.interp(R, [0.2, 0.5, 2], [1, u, 0], left=0.9),
    ]


def stepped(t, y, beta, u):
    on = (t > 1) & ~np.greater(t, 3)
    return [
        np.where(on, -beta, 0) * y[0] + (t - 2.5) % 2 + round(t),
        np.heaviside(t - 2, 0.5) * u + np.interp(t, [0, 1, 1, 3], [0, 1, 2, 0]),
        np.select([t < 1, t < 2], [1, y[2]], default=-1) + t // 3,
    ]


class Base:
    def blank(self):
        return np.zeros(self.size)


@dataclasses.dataclass(frozen=True)
class Outbreak(Base):
    recovery: float = 0.1

    @property
    def size(self):
        return 3

    def blank(self):
        return super().blank() + self.recovery

    def __call__(self, t, y, beta, u):
        dy = self.blank()
        dy[1] = beta * y[0] - u
        return dy


@dataclasses.dataclass(slots=True)
class Slotted:
    work: np.ndarray

    def fill(self, value):
        self.work[:] = value

    def rates(self, t, y, beta, u):
        self.fill(u * (y > -1).sum() - beta * y)
        return self.work


def closure():
    work, make = np.ones(3), np.zeros

    def f(t, y, beta, u):
        work[0] = -beta * y[0]
        dy = make(3)
        dy[2] = u
        return dy + work

    return f


def decorated(f):
    @functools.wraps(f)
    def wrapper(*arguments):
        return 2 * f(*arguments)

    return wrapper


def without_a_file(text, name="cell"):
    module = types.ModuleType(name)
    exec("import numpy as np\n" + text, vars(module))
    return module


ELSEWHERE = without_a_file("def scaled(a, y):\n d = np.zeros(3)\n d[:] = a * y\n return d")
STYLES = [
    *(unpacked, filled, filled_like, by_a_helper, with_an_import, into_a_buffer, linear_algebra),
    *(joined, smooth, kinked, stepped, Outbreak(), Outbreak(0.2).__call__, closure()),
    through_views,
    Slotted(np.zeros(3)).rates,
    decorated(filled),
    functools.partial(lambda g, t, y, beta, u: g(t, y, beta, u), filled),
    lambda t, y, beta, u: ELSEWHERE.scaled(u - beta, y),
]


@pytest.mark.parametrize("f", STYLES, ids=lambda f: getattr(f, "__name__", type(f).__name__))
def test_each_style_agrees_with_scipy(f):
    assert_follows(f)


def test_vectors_and_a_matrix():
    def groups(t, y, C, gamma, v):
        S, I = y.reshape(2, -1)
        new = S * (C @ I)
        return np.concatenate([-new - v * S, new - gamma * I])

    C, gamma, v = np.array([[0.5, 0.1], [0.9, 0.2]]), np.array([0.1, 0.2]), np.array([0.0, 0.1])
    initial = {"S": pd.Series({"young": 0.9, "old": 0.8}), "I": [0.1, 0.0]}
    p = tr.Problem.from_ode(
        groups, initial, parameters={"gamma": gamma, "C": C}, controls={"v": (0, [1, 1])}
    )
    p.horizon(5)
    expected = solve_ivp(
        groups, (0, 5), [0.9, 0.8, 0.1, 0], args=(C, gamma, v), rtol=1e-10, atol=1e-12
    )
    assert tr.simulate(p, {"v": v})("I", 5) == pytest.approx(expected.y[2:, -1], rel=1e-6)
    assert p.name == "groups"


def test_a_solve_finds_the_regulator():
    p = tr.Problem.from_ode(lambda t, y, u: u, {"x": 1}, controls={"u": None})
    p.horizon(1)
    p.minimize(p.integral(p["x"] ** 2 + p["u"] ** 2))
    assert tr.solve(p).cost == pytest.approx(math.tanh(1), rel=1e-6)


def test_a_dict_of_parameters_stays_a_dict():
    def f(t, y, p):
        return p["a"] - p["b"]

    p = tr.Problem.from_ode(f, {"x": 0}, parameters={"p": {"b": 1, "a": 3}})
    p.horizon(1)
    assert tr.simulate(p)("x", 1) == pytest.approx(2)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, y, u, gamma, beta: 100 * beta + 10 * gamma + u,
        lambda t, y, b, g, effort: 100 * b + 10 * g + effort,
        lambda t, y, beta, g, *, u: 100 * beta + 10 * g + u,
        lambda t, y, gamma, ten=10, u=0, *, beta, one=1: 100 * beta + ten * gamma + one * u,
        lambda t, y, *rest: 100 * rest[0] + 10 * rest[1] + rest[2],
        lambda t, y, u, **rest: 100 * rest["beta"] + 10 * rest["gamma"] + u,
        lambda y, t, beta, gamma, u: 100 * beta + 10 * gamma + u + 2 * t - 1,
        functools.partial(lambda t, y, k, beta, gamma, u: k * beta + 10 * gamma + u, k=100),
    ],
)
def test_arguments_are_matched(f):
    p = tr.Problem.from_ode(f, {"x": 0}, parameters={"beta": 1, "gamma": 2}, controls={"u": (0, 5)})
    p.horizon(1)
    assert tr.simulate(p, {"u": 3})("x", 1) == pytest.approx(123)


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda t, y, gamma, b: 0, "'beta' would go to 'gamma'"),
        (lambda t, y, g, b: 0, "'beta' would go to 'g'"),
        (lambda t, y, Gamma, Beta: 0, "'beta' would go to 'Gamma'"),
        (lambda t, y, beta: 0, "no argument 'gamma'"),
        (lambda t, y, beta, mu=0, nu=0: 0, "no argument 'gamma'"),
        (lambda t, y, beta, gamma, N: 0, "nothing is left for 'N'"),
        (lambda t, y, p: 0, "wrap it"),
        (lambda y: 0, "of time and the states"),
        (lambda y, s, beta, gamma: -y, "which argument"),
    ],
)
def test_a_mismatch_is_an_error(f, words):
    with pytest.raises(tr.ModelError, match=words):
        tr.Problem.from_ode(f, {"x": 1}, parameters={"beta": 1, "gamma": 2})


def branching(t, y, beta, u):
    if y[1] > 0.2:
        beta = beta / 2
    return -beta * y


def hiding(t, y, beta, u):
    try:
        beta = max(beta, 0.1)
    except Exception:
        beta = 0.3
    return -beta * y


def unfilled(t, y, beta, u):
    dy = np.empty_like(y)
    dy[:2] = beta
    return dy


Frozen = namedtuple("Frozen", "work")(np.zeros(3))


def beyond_reach(t, y, beta, u):
    Frozen.work[0] = beta
    return Frozen.work


TABLE = interp1d([0, 1000], [0, 1])


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (branching, r"test_from_ode.py, in branching:\s+if y\[1\] > 0.2:\s.*np.where"),
        (lambda t, y, beta, u: branching(t, y, beta, u), r"if y\[1\] > 0.2:"),
        (hiding, r"beta = max\(beta, 0.1\)\s.*np.maximum"),
        (lambda t, y, beta, u: y * (1 < t < 2), r"1 < t < 2.*\s.*\(a < t\) & \(t < b\)"),
        (lambda t, y, beta, u: y * (u and beta), "u and beta"),
        (lambda t, y, beta, u: y * min(t, 1), r"min\(t, 1\)"),
        (without_a_file("def f(t, y, beta, u):\n return y if u else -y").f, "line 3.*np.where"),
        (lambda t, y, beta, u: y * MIXING[0, int(t)], "whole number"),
        (lambda t, y, beta, u: y * ((t > 1) + (t > 2)), "sum of two conditions"),
        (lambda t, y, beta, u: y * math.gamma(beta), "gamma has no counterpart"),
        (lambda t, y, beta, u: y * TABLE(t), "np.interp"),
        (beyond_reach, r"Frozen.work\[0\] = beta\s.*np.zeros"),
        (lambda t, y, beta, u: y * u(t), r"plain numbers too.*not u\(t\)"),
        (lambda x, s, beta, u: [s[0], s[1], x[2]], "plain numbers too"),
        (lambda t, y, beta, u: y[:2], "2 rates; expected 3"),
        (lambda t, y, beta, u: None, "must return the rates"),
        (lambda t, y, beta, u: [1j, 0, 0], "real numbers"),
        (unfilled, "np.empty"),
        (lambda t, y, beta, u: y * np.random.rand(), "random numbers"),
        (lambda t, y, beta, u: y * (2 if type(y) is np.ndarray else 1), "on numbers, but"),
        ("f", "Expected a function"),
    ],
)
def test_what_cannot_be_followed_is_an_error(f, words):
    with pytest.raises(tr.ModelError, match=f"(?s){words}"):
        tr.Problem.from_ode(f, START, parameters={"beta": 0.3}, controls={"u": (0, 1)})


@pytest.mark.parametrize("initial", [[0.9, 0.1], {}, None])
def test_initial_values_need_names(initial):
    with pytest.raises(tr.ModelError, match="by name"):
        tr.Problem.from_ode(lambda t, y: -y, initial)


def test_nothing_of_the_users_is_changed_even_meanwhile():
    own, seen = sys.modules[__name__], []
    look = without_a_file(
        "def look(module, seen):\n seen.append(module.np is np and module.zeros is np.zeros)"
    ).look

    def from_another_thread(own=own, seen=seen):
        thread = threading.Thread(target=look, args=(own, seen))
        thread.start()
        thread.join()

    # A namedtuple is not copied, so what it holds runs as it is.
    outside = namedtuple("Outside", "run")(from_another_thread)

    def f(t, y, beta, u):
        outside.run()
        CALLS.append(y)
        return into_a_buffer(t, y, beta, u)

    before = dict(globals())
    tr.Problem.from_ode(f, START, parameters={"beta": 0.3}, controls={"u": (0, 1)})
    assert all(seen) and len(seen) == len(CALLS) + 1
    assert all(globals()[name] is each for name, each in before.items())
    assert {each.dtype for each in (*CALLS, BUFFER, MIXING)} == {np.dtype(float)}


def test_labelled_values_reach_the_function_in_the_order_that_they_were_given():
    def f(t, y, birth, death, mixing, u):
        rates = [birth["young"] - death["young"] * y[0], birth["old"] - death["old"] * y[1]]
        return [*rates, *(np.asarray(mixing) @ y[2:] + u[0])]

    start = {"X": {"young": 1, "old": 2}, "Y": {"old": 10, "young": 20}}
    values = {
        "birth": {"young": 0.3, "old": 0},
        "death": {"old": 1, "young": 0.1},
        "mixing": pd.DataFrame([[0, 1], [-2, 0.5]], ["young", "old"], ["old", "young"]),
    }
    p = tr.Problem.from_ode(
        f, start, parameters=values, controls={"u": (0, {"old": 1, "young": 2})}
    )
    p.horizon(1)
    run = tr.simulate(p, {"u": {"old": 1, "young": 0}})
    arguments = {"args": (*values.values(), [1, 0]), "rtol": 1e-10}
    expected = solve_ivp(f, (0, 1), [1, 2, 10, 20], **arguments).y[:, -1]
    # The problem itself keeps every vector in the order young, old.
    assert [*run("X", 1), *run("Y", 1)[::-1]] == pytest.approx(expected, rel=1e-5)


def test_a_matrix_of_states_goes_row_by_row():
    people = pd.DataFrame([[1, 2, 3], [4, 5, 6]], ["young", "old"], ["a", "b", "c"])
    p = tr.Problem.from_ode(lambda t, y: -np.arange(6) * y, {"V": people})
    p.horizon(1)
    assert tr.simulate(p)("V[old,a]", 1) == pytest.approx(4 * math.exp(-3))
