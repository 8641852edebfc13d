"""Feedback laws for models with noise, against closed forms."""

import math

import casadi as ca
import pytest

import transcribe as tr
from tests.test_feedback import mover


def test_a_regulator():
    p, x, u = mover()
    p.noise(x=0.5)
    p.minimize(p.integral(x**2 + u**2))
    law = tr.feedback(p, {"x": (-2, 2)})
    assert law.value(0, {"x": 1}) == pytest.approx(0.870039, rel=1e-3)
    assert law("u", 0.25, {"x": -1}) == pytest.approx(math.tanh(0.75), rel=2e-2)
    assert "means over the noise" in repr(law)
    with pytest.raises(tr.ModelError, match="Give the Feedback itself"):
        tr.sweep(p, policy=tr.simulate(p, law), runs=10, seed=0)


def test_mertons_portfolio():
    p = tr.Problem()
    wealth, share = p.state("wealth", initial=1), p.control("share", bounds=(0, 2))
    p.horizon(1)
    p.dynamics(wealth=(0.03 + 0.05 * share) * wealth)
    p.noise(wealth=0.4 * share * wealth)
    p.maximize(p.final(2 * ca.sqrt(wealth)))
    law = tr.feedback(p, {"wealth": (0.2, 5)})
    assert law.value(0, {"wealth": 1}) == pytest.approx(2.046149, rel=1e-5)
    assert law("share", [0, 0.5], {"wealth": [1, 3]}) == pytest.approx(0.625, rel=1e-2)


def test_a_held_control():
    """The value is x²/(3 - t) on each date, and the noise until the next is paid at that price."""
    p, x, u = mover(end=2, changes_at=[1])
    p.noise(x=0.5)
    p.minimize(p.integral(u**2) + p.final(x**2))
    law = tr.feedback(p, {"x": (-2, 2)})
    assert law.value(0, {"x": 1}) == pytest.approx(1 / 3 + 0.25 * (1 / 2 + 1), rel=1e-4)


def test_no_end():
    """With a discount of one, the value is P·x² + P·σ², where P² + P = 1."""
    p, x, u = mover(end=math.inf)
    p.noise(x=0.5)
    p.minimize(p.integral(ca.exp(-p.t) * (x**2 + u**2)))
    law = tr.feedback(p, {"x": (-2, 2)})
    assert law.value(0, {"x": 1}) == pytest.approx(1.25 * (math.sqrt(5) - 1) / 2, rel=2e-3)
