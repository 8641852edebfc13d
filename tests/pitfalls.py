"""Problems that invite a wrong "optimal" or a stall. Each says how its optimum is known."""

from math import e, exp, radians, sin

import casadi as ca
import numpy as np
from scipy.integrate import quad, solve_bvp, solve_ivp
from scipy.optimize import brentq, linprog

import transcribe as tr

PITFALLS = {}


def problem(declare):
    def build(**keywords):
        p = tr.Problem(declare.__name__)
        declare(p, **keywords)
        return p

    return build


def optimum(cost, resolution=0.0):
    def register(declare):
        PITFALLS[declare.__name__] = (problem(declare), cost, resolution)
        return problem(declare)

    return register


def variant(name, **keywords):
    build, *answer = PITFALLS[name]
    PITFALLS[f"{name}-{sum(each.startswith(name) for each in PITFALLS) + 1}"] = (
        lambda: build(**keywords),
        *answer,
    )


@optimum(4.4501017, 1e-6)
def hill_dose(p, ec50=1e-6):
    """Only u/ec50 matters. By RK4 shooting in casadi.Opti, on 1,000 steps."""
    cells, dose = p.state("N", initial=1), p.control("u", bounds=(0, None))
    p.horizon(10)
    p.dynamics(N=cells * (0.1 - 0.8 * dose**2 / (dose**2 + ec50**2)))
    p.minimize(p.integral(cells + 0.2 * (dose / ec50) ** 2))


variant("hill_dose", ec50=1e-3)
variant("hill_dose", ec50=1e6)


@optimum(0.6108028, 1e-6)
def arrhenius(p, bounds=(0, 398)):
    """Nothing reacts when cold. By casadi.Opti on 1,000 steps; 0.6108 is published."""
    a, b, T = p.state("a", initial=1), p.state("b", initial=0), p.control("T", bounds=bounds)
    p.horizon(1)
    made = 4000 * ca.exp(-2500 / T) * a**2
    p.dynamics(a=-made, b=made - 6.2e5 * ca.exp(-5000 / T) * b)
    p.maximize(p.final(b))


variant("arrhenius", bounds=(298, 398))


@optimum(-1.0)
def on_off(p, step=lambda u: ca.if_else(u > 0, 1, -1)):
    """The slope in u is zero everywhere, and any negative u is best."""
    x = p.state("x", initial=1)
    p.horizon(2)
    p.dynamics(x=step(p.control("u", bounds=(-1, 1))))
    p.minimize(p.final(x))


@optimum(-((3 / 0.05 * (1 - exp(-0.5 / 3))) ** 3) / 100**2)
def cake_with_pole(p, bounds=(0, None)):
    """By the Euler equation, c falls as exp(-0.05 t / 3)."""
    p.state("B", initial=100, final=0)
    c = p.control("c", bounds=bounds)
    p.horizon(10)
    p.dynamics(B=-c)
    p.maximize(p.integral(-ca.exp(-0.05 * p.t) / c**2))


@problem
def reorientation(p):
    """The turn about one axis, in 34.311, is a saddle. Betts's best local optimum is 28.6304077."""
    inertia, T = ca.DM([5621, 4547, 2364]), p.variable("T", bounds=(0.01, 50))
    q = p.state("q", [0, 0, 0, 1], final=[sin(radians(75)), 0, 0, None], bounds=(-1.1, 1.1))
    w, torque = p.state("w", [0, 0, 0], final=0), p.control("u", bounds=(-50, 50), size=3)
    p.horizon(T)
    p.dynamics(
        q=ca.vertcat(q[3] * w + ca.cross(q[:3], w), -ca.dot(q[:3], w)) / 2,
        w=(torque - ca.cross(w, inertia * w)) / inertia,
    )
    p.minimize(T)


def nose_drag(corner, most=100):
    """Newton's nose that is flat up to `corner`, bends at `most`, then follows Euler's curve."""

    def height_and_drag(c):
        def radius(s):
            return c * (1 + s * s) ** 2 / s

        def widening(s):
            return c * (3 * s * s + 2 - s**-2)

        meets = brentq(lambda s: radius(s) - corner - s / most, 0.6, 1.8)
        rim = brentq(lambda s: radius(s) - 1, 0.6, 10)
        height = meets**2 / (2 * most) + quad(lambda s: s * widening(s), meets, rim)[0]
        bend = quad(lambda s: 8 * (corner + s / most) / most / (1 + s * s), 0, meets)[0]
        flank = quad(lambda s: 8 * radius(s) * widening(s) / (1 + s * s), meets, rim)[0]
        return height, 4 * corner**2 + bend + flank

    return height_and_drag(brentq(lambda c: height_and_drag(c)[0] - 1, 0.083, 0.092, xtol=1e-15))[1]


@optimum(nose_drag(0.34548), 1e-7)
def newton_nose(p, most=100):
    """Every mesh point near the corner is a local optimum of the programme."""
    p.state("y", bounds=(0, 1))
    slope = p.state("s", bounds=(None, 0))
    p.horizon(1)
    p.dynamics(y=slope, s=p.control("u", bounds=(None if most is None else -most, 0)))
    p.minimize(p.integral(8 * p.t / (1 + slope**2)))


@optimum(2 * e**2 / (1 + e**2))
def curved_constraint(p, relation=lambda z, x: ca.exp(z) >= ca.exp(x)):
    """It says z >= x, and with z = x this is a regulator."""
    x, u, z = p.state("x", initial=1), p.control("u"), p.control("z")
    p.horizon(1)
    p.dynamics(x=z + u)
    p.subject_to(relation(z, x))
    p.minimize(p.final(x) ** 2 + p.integral(u**2))


variant("curved_constraint", relation=lambda z, x: ca.exp(z) == ca.exp(x))


@optimum(2 * 86400)
def stop_in_seconds(p, day=86400):
    """The double integrator takes two of its units of time."""
    T = p.variable("T", bounds=(0, None))
    p.horizon(T)
    p.state("x", initial=0, final=1)
    v = p.state("v", initial=0, final=0)
    p.dynamics(x=v / day, v=p.control("u", bounds=(-1, 1)) / day)
    p.minimize(T)


_HARVEST, _PRICES = [1, 3, 7, 1, 2], [0.8, 0.9, 0.5, 1.2, 1.5]


def _best_sales():
    """A linear programme in each week's sales, and in the instant sales at each week's end."""
    sold_by = [[1.0 * (week <= end) for week in range(5)] for end in range(5)]
    grown = [sum(_HARVEST[: end + 1]) for end in range(5)]
    rows = sold_by + [[-each for each in row] for row in sold_by]
    return -linprog([-each for each in _PRICES], rows, grown + [6 - each for each in grown]).fun


@optimum(_best_sales())
def orchard(p, balance=False):
    """Sales have no upper bound, and within a week it does not matter when they are made."""
    harvest, price = p.signal("harvest", range(5), _HARVEST), p.signal("price", range(5), _PRICES)
    p.state("store", initial=0, bounds=(0, 6))
    sell = p.control("sell", bounds=(0, None))
    p.horizon(5)
    stored = harvest - sell
    if balance:
        stored = p.control("put", bounds=(0, None)) - p.control("take", bounds=(0, None))
        p.subject_to(sell + stored == harvest)
    p.dynamics(store=stored)
    p.maximize(p.integral(price * sell))


variant("orchard", balance=True)


@optimum(0.7614835, 1e-6)
def firm(p):
    """By the Riccati equation for the value of capital. The payoff has a pole at k = 0."""
    k, i = p.state("k", initial=1), p.control("i")
    p.horizon(120)
    p.dynamics(k=i - 0.1 * k)
    p.maximize(p.integral(ca.exp(-0.15 * p.t) * (0.2 * k - i - k * (i / k - 0.1) ** 2)))


def _fishery_by_pontryagin():
    """Stock, its shadow price in current value, and the payoff so far."""

    def rates(t, y):
        x, price, _ = y
        effort = np.maximum(x * (0.1 - price) / 2, 0)
        growth = x * (1 - x / 7.5 - effort) - 1.6 * x**2 / (1 + x**2)
        slope = 1 - x / 3.75 - effort - 3.2 * x / (1 + x**2) ** 2
        payoff = np.exp(-0.1 * t) * effort * (0.1 * x - effort)
        return np.array([growth, price * (0.1 - slope) - 0.1 * effort, payoff])

    t = np.linspace(0, 250, 500)
    unfished = solve_ivp(lambda t, x: rates(t, [x[0], 1, 0])[:1], t[[0, -1]], [0.5], t_eval=t).y
    guess = np.vstack([unfished, 0 * t, 0 * t])
    found = solve_bvp(
        rates, lambda a, b: [a[0] - 0.5, b[1], a[2]], t, guess, tol=1e-9, max_nodes=10**5
    )
    assert found.success
    return found.y[2, -1]


@optimum(_fishery_by_pontryagin())
def fishery(p, start=0.5, T=500):
    """Beyond T = 200 the discount is under exp(-20), so the controls there do not matter."""
    x, effort = p.state("x", initial=start), p.control("u", bounds=(0, None))
    p.horizon(T)
    p.dynamics(x=x * (1 - x / 7.5 - effort) - 1.6 * x**2 / (1 + x**2))
    p.maximize(p.integral(ca.exp(-0.1 * p.t) * effort * (0.1 * x - effort)))


def penicillin_rates(cells, made, sugar, volume, feed):
    growth = 0.11 * sugar / (0.006 * cells + sugar) * cells
    making = 0.0055 * sugar / (1e-4 + sugar * (1 + 10 * sugar)) * cells
    upkeep, dilution = 0.029 * sugar / (1e-4 + sugar) * cells, feed / (500 * volume)
    return [
        growth - dilution * cells,
        making - (0.01 + dilution) * made,
        dilution * (500 - sugar) - growth / 0.47 - making / 1.2 - upkeep,
        feed / 500,
    ]


@problem
def penicillin(p):
    """Stiff. An independent Radau transcription reaches 87.9397 on 600 even intervals."""
    cells, made = p.state("X", 1.5, bounds=(0, 40)), p.state("P", 0, bounds=(0, 50))
    sugar, volume = p.state("G", 0, bounds=(0, 25)), p.state("V", 7, bounds=(0, 10))
    feed = p.control("u", bounds=(0, 50))
    p.horizon(132)
    p.dynamics(**dict(zip("XPGV", penicillin_rates(cells, made, sugar, volume, feed), strict=True)))
    p.maximize(p.final(made * volume))


@problem
def immunotherapy(p):
    """Constants from 1e-9 to 1e8. Its optimum is not known."""
    effectors, tumour, cytokine = (p.state(name, initial=1) for name in "XYZ")
    v = p.control("v", bounds=(0, 1))
    p.horizon(350)
    p.dynamics(
        X=8.5e-5 * tumour + effectors * (0.1245 * cytokine / (2e7 + cytokine) - 0.03),
        Y=tumour * (0.18 * (1 - 1e-9 * tumour) - effectors / (1e5 + tumour)),
        Z=5 * effectors * tumour / (1e3 + tumour) - 10 * cytokine + 1e8 * v,
    )
    p.maximize(p.integral(effectors - tumour + cytokine - 1e8 * v))


@problem
def capped_sir(p, law=lambda total: total <= 1):
    """The law always holds with equality."""
    S, I = p.state("S", initial=0.99), p.state("I", initial=0.01, bounds=(None, 0.1))
    R, u = p.state("R", initial=0), p.control("u", bounds=(0, 0.8))
    p.horizon(100)
    p.dynamics(S=-0.4 * (1 - u) * S * I, I=0.4 * (1 - u) * S * I - 0.1 * I, R=0.1 * I)
    p.minimize(p.integral(u**2))
    if law:
        p.subject_to(law(S + I + R))


@problem
def campaign(p, law=lambda total: total == 1):
    """The law holds across the impulse too."""
    S, I, R = p.state("S", initial=0.99), p.state("I", initial=0.01), p.state("R", initial=0)
    when, share = p.variable("when", bounds=(0, 100)), p.variable("share", bounds=(0, 0.8))
    p.horizon(100)
    waning = 0.01 * (1 - S - I)
    p.dynamics(S=waning - 0.3 * S * I, I=0.3 * S * I - 0.1 * I, R=0.1 * I - waning)
    jump = {"S": (1 - share) * S, "R": R + share * S}
    p.impulse(at=when, jump=jump, cost=0.5 + 4 * share * S, optional=True)
    p.minimize(p.integral(I))
    if law:
        p.subject_to(law(S + I + R))


@problem
def replanning(p, limit=lambda I: I <= 0.05):
    S, I = (
        p.state(name, initial=p.parameter(name + "0", at))
        for name, at in [("S", 0.99), ("I", 0.01)]
    )
    u = p.control("u", bounds=(0, 0.8))
    p.horizon(60)
    p.dynamics(S=-0.4 * (1 - u) * S * I, I=0.4 * (1 - u) * S * I - 0.1 * I)
    p.subject_to(limit(I), name="beds")
    p.minimize(p.integral(u**2))
