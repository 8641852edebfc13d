"""Mechanical systems, and textbook problems that each isolate one difficulty."""

from __future__ import annotations

from math import pi

import casadi as ca

from transcribe.modelling.problem import Problem


def hypersensitive() -> Problem:
    """Two boundary layers at the ends of a very long horizon, as in pycollo's tests."""
    p = Problem("hypersensitive")
    y = p.state("y", initial=1, final=1.5, bounds=(0, 2))
    u = p.control("u", bounds=(-1, 8))
    p.horizon(10000)
    p.dynamics(y=-(y**3) + u)
    p.minimize(p.integral((y**2 + u**2) / 2))
    return p


def robot_arm() -> Problem:
    """The fastest turn of a sliding arm, from the COPS collection; bang-bang."""
    p = Problem("robot_arm")
    length = 5
    rho = p.state("rho", initial=4.5, final=4.5, bounds=(0, length))
    p.state("theta", initial=0, final=2 * pi / 3, bounds=(-pi, pi))
    phi = p.state("phi", initial=pi / 4, final=pi / 4, bounds=(0, pi))
    vrho = p.state("vrho", initial=0, final=0)
    vtheta = p.state("vtheta", initial=0, final=0, guess=[0, 4 * pi / 3])
    vphi = p.state("vphi", initial=0, final=0)
    u1, u2, u3 = (p.control(name, bounds=(-1, 1)) for name in ("u1", "u2", "u3"))
    tf = p.variable("tf", bounds=(0.1, None))
    p.horizon(tf)
    inertia = ((length - rho) ** 3 + rho**3) / 3
    p.dynamics(
        rho=vrho,
        theta=vtheta,
        phi=vphi,
        vrho=u1 / length,
        vtheta=u2 / (inertia * ca.sin(phi) ** 2),
        vphi=u3 / inertia,
    )
    p.minimize(tf)
    return p


def fuller() -> Problem:
    """Fuller's problem, whose control switches infinitely often, as in CTDirect's tests."""
    p = Problem("fuller")
    x1 = p.state("x1", initial=0, final=0)
    x2 = p.state("x2", initial=1, final=0)
    p.horizon(3.5)
    p.dynamics(x1=x2, x2=p.control("u", bounds=(-1, 1)))
    p.minimize(p.integral(x1**2))
    return p


def bryson_denham() -> Problem:
    """A second-order state constraint x <= 1/9; the optimum is exactly 4."""
    p = Problem("bryson_denham")
    p.state("x", initial=0, final=0, bounds=(None, 1 / 9))
    v = p.state("v", initial=1, final=-1)
    u = p.control("u")
    p.horizon(1)
    p.dynamics(x=v, v=u)
    p.minimize(p.integral(u**2 / 2))
    return p


def rayleigh_mixed() -> Problem:
    """Rayleigh's oscillator under a mixed constraint, from Betts's examples."""
    p = Problem("rayleigh_mixed")
    y1 = p.state("y1", initial=-5)
    y2 = p.state("y2", initial=-5)
    u = p.control("u")
    p.horizon(4.5)
    p.dynamics(y1=y2, y2=-y1 + y2 * (1.4 - 0.14 * y2**2) + 4 * u)
    p.subject_to(u + y1 / 6 <= 0, name="mixed")
    p.minimize(p.integral(u**2 + y1**2))
    return p


def hanging_chain() -> Problem:
    """A chain of length 4 with the least potential energy, from the COPS collection."""
    p = Problem("hanging_chain")
    x = p.state("x", initial=1, final=3)
    u = p.control("u", guess=[-2, 6])
    p.horizon(1)
    p.dynamics(x=u)
    stretch = ca.sqrt(1 + u**2)
    p.subject_to(p.integral(stretch) == 4, name="length")
    p.minimize(p.integral(x * stretch))
    return p
