"""Problems outside the catalogue whose optima are known in closed form."""

from math import exp, log, pi, sqrt, tanh

import casadi as ca
import numpy as np

import transcribe as tr

KNOWN = {}


def optimum(cost):
    def register(declare):
        def build(**keywords):
            p = tr.Problem(declare.__name__)
            declare(p, **keywords)
            return p

        KNOWN[declare.__name__] = (build, cost)
        return build

    return register


def integrator(p, horizon, bounds=None, **state):
    """x' = u."""
    x, u = p.state("x", **state), p.control("u", bounds=bounds)
    p.horizon(horizon)
    p.dynamics(x=u)
    return x, u


def free_end(p):
    T = p.variable("T", bounds=(0, None))
    p.horizon(T)
    return T


@optimum(305.04918016)
def sir(p, size=1.0):
    beta = p.parameter("beta", 0.044)
    S, I = p.state("S", initial=200 * size), p.state("I", initial=50 * size)
    u, v = p.control("u", bounds=(0, 0.2)), p.control("v", bounds=(0, 0.1))
    p.horizon(80)
    infections = beta * S * I / (S + I)
    p.dynamics(S=-infections - u * S, I=infections - 0.1 * I - v * I)
    p.minimize(p.integral(I + size * u**2 + size * 10 * v**2))


@optimum(tanh(1))
def regulator(p):
    x, u = integrator(p, 1, initial=1)
    p.minimize(p.integral(x**2 + u**2))


@optimum(1e-9 * tanh(1))
def tiny_cost(p):
    x, u = integrator(p, 1, initial=0)
    p.minimize(1e-9 * p.integral((x - 1) ** 2 + u**2))


@optimum(5 + sqrt(26))
def unstable(p):
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(10)
    p.dynamics(x=5 * x + u)
    p.minimize(p.integral(x**2 + u**2))


@optimum(2.0)
def quickest_stop(p, speed=None):
    p.state("x", initial=1, final=0)
    v = p.state("v", initial=0, final=0, bounds=(speed, None))
    p.dynamics(x=v, v=p.control("u", bounds=(-1, 1)))
    p.minimize(free_end(p))


KNOWN["speed_limit"] = (lambda: quickest_stop(speed=-0.3), 1 / 0.3 + 0.3)


@optimum(sqrt(pi / 9.81))
def brachistochrone(p):
    p.state("x", initial=0, final=1)
    v, angle = p.state("v", initial=0), p.control("angle", bounds=(0, pi))
    p.dynamics(x=v * ca.sin(angle), v=9.81 * ca.cos(angle))
    p.minimize(free_end(p))


@optimum(2 * sqrt(17))
def lander(p):
    p.state("h", initial=10, final=0, bounds=(0, None))
    v, u = p.state("v", initial=-2, final=0), p.control("u", bounds=(0, 3))
    p.horizon(p.variable("T"))
    p.dynamics(h=v, v=u - 1.5)
    p.minimize(p.integral(u))


@optimum(5.0)
def heading(p):
    p.state("place", initial=[0, 0], final=[-3, 4])
    angle = p.control("angle")
    p.dynamics(place=[ca.cos(angle), ca.sin(angle)])
    p.minimize(free_end(p))


@optimum(1 / 3)
def singular(p):
    x, _ = integrator(p, 2.3, (-1, 1), initial=1)
    p.minimize(p.integral(x**2))


@optimum(exp(2.1))
def investment(p):
    x, u = p.state("x", initial=1), p.control("u", bounds=(0, 1))
    p.horizon(3.1)
    p.dynamics(x=u * x)
    p.maximize(p.integral((1 - u) * x))


@optimum(pi / 2)
def periodic(p):
    x, u = integrator(p, 2 * pi)
    p.subject_to(p.final(x) == p.initial(x))
    p.minimize(p.integral((x - ca.sin(p.t)) ** 2 + u**2))


@optimum(2.0)
def free_start(p):
    p.state("x", initial=0, final=1)
    u = p.control("u")
    p.horizon(10, start=p.variable("start", bounds=(0, 9.9)))
    p.dynamics(x=u)
    p.minimize(p.integral(1 + u**2))


@optimum(1.5)
def decided_start(p):
    """Starting at a costs a², and the rest of the way (3 - a)²/5."""
    a = p.variable("a")
    _, u = integrator(p, 5, initial=a, final=3)
    p.minimize(a**2 + p.integral(u**2))


@optimum(4.0)
def waypoint(p):
    x, u = integrator(p, 1, initial=0, final=0)
    p.subject_to(p.at(p.variable("when", bounds=(0.05, 0.8)), x) >= 1)
    p.minimize(p.integral(u**2))


@optimum(1 / 12)
def variance(p):
    x, _ = integrator(p, 1, (1, 2), initial=0)
    p.minimize(p.integral((x - p.integral(x)) ** 2))


@optimum(1.0)
def ratio_of_integrals(p):
    """By Cauchy-Schwarz, with equality for a constant."""
    _, u = integrator(p, 1, (1, 3), initial=0)
    p.minimize(p.integral(u**2) / p.integral(u) ** 2)


@optimum(pi / 2 - 4 / pi)
def no_state(p):
    u = p.control("u", changes_at=[pi / 2])
    p.horizon(pi)
    p.minimize(p.integral((u - ca.sin(p.t)) ** 2))


@optimum(-27 / 256)
def cubic(p):
    x, u = p.state("x", initial=0), p.control("u")
    p.horizon(1)
    p.dynamics(x=u**3)
    p.minimize(p.final(x) + p.integral(u**4))


@optimum(1 / 3)
def cubic_guessed_at_its_stall(p):
    x, u = p.state("x", initial=1), p.control("u", bounds=(-1, 1), guess=0)
    p.horizon(1)
    p.dynamics(x=u**3)
    p.minimize(p.integral(x**2))


@optimum(2 / 3)
def root_at_zero(p):
    x, _ = integrator(p, 1, (0, 1), initial=0)
    p.maximize(p.integral(ca.sqrt(x)))


@optimum(-1 / 4)
def entropy_at_zero(p):
    x, u = p.state("x", initial=0), p.control("u")
    p.horizon(1)
    p.dynamics(x=1)
    p.minimize(p.integral(x * ca.log(x) + (u - 0.5) ** 2))


@optimum(10 * log(0.5))
def cake(p):
    _, u = integrator(p, 10, initial=0, final=5)
    p.maximize(p.integral(ca.log(u)))


@optimum(305.04918016)
def sir_guessed_at_zero(p):
    S, I = p.state("S", initial=200, guess=0), p.state("I", initial=50, guess=0)
    u, v = p.control("u", bounds=(0, 0.2)), p.control("v", bounds=(0, 0.1))
    p.horizon(80)
    infections = 0.044 * S * I / (S + I)
    p.dynamics(S=-infections - u * S, I=infections - 0.1 * I - v * I)
    p.minimize(p.integral(I + u**2 + 10 * v**2))


@optimum(1.01)
def brief_pulse(p):
    p.state("x", initial=0, final=0)
    u = p.control("u")
    p.horizon(100)
    p.dynamics(x=u + ca.exp(-(((p.t - 37.13) / 0.05) ** 2)) / (0.05 * sqrt(pi)))
    p.minimize(1 + p.integral(u**2))


@optimum(1.4)
def undeclared_step(p):
    p.state("x", initial=0, final=0)
    u = p.control("u")
    p.horizon(10)
    p.dynamics(x=u + ca.if_else(p.t > 6, 0.5, 0))
    p.minimize(1 + p.integral(u**2))


@optimum(2 + 8 / 3)
def free_end_past_a_step(p):
    speed = p.signal("speed", [0, 2, 7], [1, 3, 0.1])
    p.state("x", initial=0, final=10)
    T = p.variable("T", bounds=(0.1, 40), guess=1)
    p.horizon(T)
    p.dynamics(x=p.control("u", bounds=(0, 1)) * speed)
    p.minimize(T)


_SUPPLY = 1 + 0.5 * np.sin(np.arange(400))


@optimum(np.interp(200, np.append(0, np.cumsum(_SUPPLY)), np.arange(401)))
def free_end_with_daily_supply(p):
    supply = p.signal("supply", np.arange(400), _SUPPLY)
    p.state("x", initial=0, final=200)
    u = p.control("u", bounds=(0, None))
    p.dynamics(x=u)
    p.subject_to(u <= supply)
    p.minimize(free_end(p))


@optimum(1000 / 3 / 16)
def resets(p, count=3, **impulse):
    """x grows like time, so the resets are evenly spaced."""
    x = p.state("x", initial=0)
    p.dynamics(x=1)
    p.horizon(10)
    for number in range(count):
        p.impulse(at=p.variable(f"t{number}", bounds=(0, 10)), jump={"x": 0}, **impulse)
    p.minimize(p.integral(x**2))


@optimum(1.0)
def far_from_zero(p):
    x, u = integrator(p, 50, initial=1e8 + 1)
    p.minimize(p.integral(u**2 + (x - 1e8) ** 2))


@optimum(2 / 3 + 4 - 2)
def window_at_a_free_time(p):
    """A window of length 2 is best centred on t = 7."""
    start = p.variable("start", bounds=(0, 10))
    _, u = integrator(p, 10, initial=0)
    is_open = ca.logic_and(p.t >= start, p.t < start + 2)
    p.minimize(p.integral(is_open * ((p.t - 7) ** 2 - 1) + (p.t > 6) + u**2))
