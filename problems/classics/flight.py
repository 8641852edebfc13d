"""Rockets and spacecraft."""

from __future__ import annotations

from math import pi, radians

import casadi as ca

from transcribe.modelling.problem import Problem


def orbit_raising() -> Problem:
    """The largest circular orbit that a constant thrust reaches, as in yapss's examples."""
    p = Problem("orbit_raising")
    r = p.state("r", initial=1, bounds=(1, 10), guess=[1, 1.5])
    p.state("theta", initial=0, bounds=(-pi, pi), guess=[0, pi])
    vr = p.state("vr", initial=0, final=0, bounds=(-10, 10))
    vt = p.state("vt", initial=1, bounds=(-pi, pi), guess=[1, 0.5])
    u1 = p.control("u1", bounds=(-1.1, 1.1), guess=[0, 1])
    u2 = p.control("u2", bounds=(-1.1, 1.1), guess=[1, 0])
    p.horizon(3.32)
    thrust = 0.1405 / (1 - 0.0749 * p.t)
    p.dynamics(
        r=vr,
        theta=vt / r,
        vr=vt**2 / r - 1 / r**2 + thrust * u1,
        vt=-vr * vt / r + thrust * u2,
    )
    p.subject_to(u1**2 + u2**2 == 1, name="direction")
    p.subject_to(p.final(vt - ca.sqrt(1 / r)) == 0, name="circular")
    p.maximize(p.final(r))
    return p


def goddard() -> Problem:
    """The highest flight of a sounding rocket, in feet and slugs, as in yapss's examples."""
    p = Problem("goddard")
    h = p.state("h", initial=0, bounds=(0, 30000))
    v = p.state("v", initial=0, bounds=(0, 15000))
    m = p.state("m", initial=3, final=1, bounds=(1, 3))
    thrust = p.control("T", bounds=(0, 193.044), guess=[0, 193.044])
    p.horizon(p.variable("tf", bounds=(20, 100), guess=100))
    drag = 5.49153484923381e-05 * v**2 * ca.exp(-h / 23800)
    p.dynamics(h=v, v=(thrust - drag) / m - 32.174, m=-thrust / 1580.942527987656)
    p.maximize(p.final(h))
    return p


def goddard_cops() -> Problem:
    """The same rocket without dimensions, as in the COPS collection."""
    p = Problem("goddard_cops")
    h = p.state("h", initial=1, bounds=(1, None))
    v = p.state("v", initial=0, bounds=(0, None))
    m = p.state("m", initial=1, final=0.6, bounds=(0.6, 1))
    u = p.control("u", bounds=(0, 3.5))
    p.horizon(p.variable("tf", bounds=(0, None)))
    drag = 310 * v**2 * ca.exp(-500 * (h - 1))
    p.dynamics(h=v, v=(u - drag) / m - 1 / h**2, m=-2 * u)
    p.maximize(p.final(h))
    return p


def shuttle_reentry() -> Problem:
    """Betts's greatest cross-range of a re-entry, in feet and slugs, with dymos's guess."""
    p = Problem("shuttle_reentry")
    steep = (-radians(89), radians(89))
    h = p.state("h", initial=260000, final=80000, bounds=(0, None))
    p.state("lon", initial=0, guess=[0, radians(75)])
    lat = p.state("lat", initial=0, bounds=steep, guess=[0, radians(25)])
    v = p.state("v", initial=25600, final=2500, bounds=(1, None))
    gamma = p.state("gamma", initial=radians(-1), final=radians(-5), bounds=steep)
    psi = p.state("psi", initial=pi / 2, guess=[pi / 2, radians(10)])
    alpha = p.control("alpha", bounds=(-pi / 2, pi / 2), guess=radians(17.4))
    bank = p.control("bank", bounds=(-pi / 2, radians(1)), guess=[radians(-75), 0])
    p.horizon(p.variable("tf", bounds=(100, 4000), guess=2000))

    mass, r, degrees = 6309.442406912414, 20902900 + h, alpha * 180 / pi
    gravity = 1.4076539e16 / r**2
    pressure = 0.5 * 0.002378 * ca.exp(-h / 23800) * v**2 * 2690
    lift = pressure * (-0.20704 + 0.029244 * degrees)
    drag = pressure * (0.07854 - 0.61592e-2 * degrees + 0.621408e-3 * degrees**2)
    ground_speed = v * ca.cos(gamma)
    p.dynamics(
        h=v * ca.sin(gamma),
        lon=ground_speed * ca.sin(psi) / (r * ca.cos(lat)),
        lat=ground_speed * ca.cos(psi) / r,
        v=-drag / mass - gravity * ca.sin(gamma),
        gamma=lift * ca.cos(bank) / (mass * v) + ca.cos(gamma) * (v / r - gravity / v),
        psi=lift * ca.sin(bank) / (mass * ground_speed)
        + ground_speed * ca.sin(psi) * ca.tan(lat) / r,
    )
    p.maximize(p.final(lat) * 180 / pi)
    return p
