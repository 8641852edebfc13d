"""Rockets and spacecraft."""

from __future__ import annotations

from math import pi, radians

import casadi as ca

from transcribe.modelling.problem import Problem


def orbit_raising() -> Problem:
    """The largest circular orbit that a constant thrust reaches, as in yapss's examples.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.orbit_raising()).cost, 3)
    1.525
    """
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
    """The highest flight of a sounding rocket, in feet and slugs, as in yapss's examples.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> f"{tr.solve(tr.problems.classics.goddard()).cost:.4g}"
    '1.855e+04'
    """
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
    """The same rocket without dimensions, as in the COPS collection.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.goddard_cops()).cost, 3)
    1.013
    """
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
    """Betts's greatest cross-range of a re-entry, in feet and slugs, with dymos's guess.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.shuttle_reentry()).cost, 2)
    34.14
    """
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


def linear_tangent() -> Problem:
    """Betts's quickest ascent to a level flight, whose steering follows the linear tangent law.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.linear_tangent()).cost, 4)
    0.5546
    """
    p = Problem("linear_tangent")
    p.state("x", initial=0)
    p.state("y", initial=0, final=5)
    vx, vy = p.state("vx", initial=0, final=45), p.state("vy", initial=0, final=0)
    u = p.control("u", bounds=(-pi / 2, pi / 2))
    tf = p.variable("tf", bounds=(0, 150), guess=1)
    p.horizon(tf)
    p.dynamics(x=vx, y=vy, vx=100 * ca.cos(u), vy=100 * ca.sin(u))
    p.minimize(tf)
    return p


def hang_glider() -> Problem:
    """Betts's longest glide through a thermal, as in PyDy's pst-notebooks.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> f"{tr.solve(tr.problems.classics.hang_glider()).cost:.4g}"
    '1248'
    """
    p = Problem("hang_glider")
    x = p.state("x", initial=0, guess=[0, 1250])
    p.state("y", initial=1000, final=900, guess=[1000, 900])
    vx, vy = (
        p.state(name, initial=speed, final=speed, guess=speed)
        for name, speed in (("vx", 13.2275675), ("vy", -1.28750052))
    )
    lift_coefficient = p.control("CL", bounds=(0, 1.4), guess=[0, 1])
    p.horizon(p.variable("tf", bounds=(0, 750), guess=100))
    off_centre = (x / 100 - 2.5) ** 2
    climb = vy - 2.5 * (1 - off_centre) * ca.exp(-off_centre)
    airspeed, mass = ca.sqrt(vx**2 + climb**2), 100
    pressure = 0.5 * 1.13 * 14 * airspeed**2
    lift, drag = pressure * lift_coefficient, pressure * (0.034 + 0.069662 * lift_coefficient**2)
    p.dynamics(
        x=vx,
        y=vy,
        vx=-(drag * vx + lift * climb) / (mass * airspeed),
        vy=(lift * vx - drag * climb) / (mass * airspeed) - 9.80665,
    )
    p.maximize(p.final(x))
    return p


def moonlander_planar() -> Problem:
    """The quickest hop of a lander with two thrusters, as in CTDirect's tests; bang-bang.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.moonlander_planar()).cost, 4)
    0.9618
    """
    p = Problem("moonlander_planar")
    p.state("x", initial=0, final=5)
    p.state("y", initial=0, final=5)
    vx, vy = p.state("vx", initial=0, final=0), p.state("vy", initial=0, final=0)
    tilt, spin = p.state("tilt", initial=0), p.state("spin", initial=0)
    left, right = (p.control(name, bounds=(0, 19.62), guess=5) for name in ("F1", "F2"))
    tf = p.variable("tf", bounds=(0.1, None), guess=0.1)
    p.horizon(tf)
    p.dynamics(
        x=vx,
        y=vy,
        vx=-ca.sin(tilt) * (left + right),
        vy=ca.cos(tilt) * (left + right) - 9.81,
        tilt=spin,
        spin=5 * (right - left),
    )
    p.minimize(tf)
    return p


def quadrotor() -> Problem:
    """The quickest move of a quadrotor whose tilt is limited, as in CTDirect's tests.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.quadrotor(), tol=1e-4).cost, 2)
    1.49
    """
    p = Problem("quadrotor")
    p.state("x", initial=0, final=0.01)
    p.state("y", initial=0, final=5, guess=[0, 5])
    p.state("z", initial=2.5, final=2.5, guess=2.5)
    vx, vy, vz = (p.state(name, initial=0, final=0) for name in ("vx", "vy", "vz"))
    roll, pitch = (p.state(name, initial=0, bounds=(-pi / 2, pi / 2)) for name in ("roll", "pitch"))
    thrust = p.control("thrust", bounds=(0, 45.9), guess=10)
    rolling, pitching = (p.control(name, (-3, 3), guess=0) for name in ("rolling", "pitching"))
    yaw = p.control("yaw", guess=0)
    tf = p.variable("tf", bounds=(0.1, None), guess=1)
    p.horizon(tf)
    forward, upright = ca.sin(pitch) * ca.cos(roll), ca.cos(pitch) * ca.cos(roll)
    p.dynamics(
        x=vx,
        y=vy,
        z=vz,
        vx=thrust * (ca.cos(yaw) * forward + ca.sin(yaw) * ca.sin(roll)),
        vy=thrust * (ca.sin(yaw) * forward - ca.cos(yaw) * ca.sin(roll)),
        vz=thrust * upright - 9.81,
        roll=rolling,
        pitch=pitching,
    )
    p.subject_to(upright >= ca.cos(0.55), name="tilt")
    p.minimize(tf + p.integral(1e-8 * (roll**2 + pitch**2 + yaw**2 + thrust**2) + 100 * yaw**2))
    return p


def missile_bunt() -> Problem:
    """The quickest low approach and dive of a missile, in metres, as in PSOPT's examples.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.missile_bunt()).cost, 2)
    40.91
    """
    p = Problem("missile_bunt")
    path = p.state("gamma", 0, final=-pi / 2, bounds=(-pi / 2, pi / 2), guess=[0, -pi / 2])
    speed = p.state("V", initial=272, final=310, bounds=(200, 310), guess=[272, 310])
    x = p.state("x", initial=0, final=1e4, bounds=(0, 1e4), guess=[0, 1e4])
    h = p.state("h", initial=30, final=0, bounds=(0, 1900), guess=[30, 0])
    thrust = p.control("F", bounds=(1000, 6000), guess=6000)
    alpha = p.control("alpha", bounds=(-0.3, 0.3), guess=0)
    tf = p.variable("tf", bounds=(10, 100), guess=50)
    p.horizon(tf)
    mass, gravity = 1005, 9.81
    pressure = 0.5 * (3.312e-9 * h**2 - 1.142e-4 * h + 1.224) * speed**2 * 0.3376
    axial = thrust - pressure * (0.2359 - 0.1499 * alpha - 1.9431 * alpha**2)
    normal = 21.9 * pressure * alpha
    p.dynamics(
        gamma=((axial * ca.sin(alpha) + normal * ca.cos(alpha)) / mass - gravity * ca.cos(path))
        / speed,
        V=(axial * ca.cos(alpha) - normal * ca.sin(alpha)) / mass - gravity * ca.sin(path),
        x=speed * ca.cos(path),
        h=speed * ca.sin(path),
    )
    p.subject_to(normal / (mass * gravity) <= 4, name="pull")
    p.subject_to(normal / (mass * gravity) >= -4, name="push")
    p.subject_to(h >= 15 * (1 + ca.tanh((7500 - x) / 10)), name="floor")
    p.minimize(tf)
    return p


def staged_rocket() -> Problem:
    """The quickest way to 180 km and 7 km/s with two stages, over a flat Earth without air.

    The time of staging is free, and the upper stage may pull 3 g at most. The numbers are ours.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.staged_rocket()).cost, 1)
    390.2
    """
    p = Problem("staged_rocket")
    p.state("h", initial=0, final=180e3)
    p.state("vx", initial=0, final=7e3)
    vh = p.state("vh", initial=0, final=0)
    m = p.state("m", initial=100e3, bounds=(4e3, None))
    staging, tf = p.variable("staging", bounds=(0, 300)), p.variable("tf", bounds=(300, 1000))
    p.horizon(tf)
    lower = p.control("lower", bounds=(0, 1500e3), during=(None, staging))
    upper = p.control("upper", bounds=(0, 250e3), during=(staging, None))
    pitch = p.control("pitch", bounds=(-pi / 2, pi / 2))
    push = (lower + upper) / m
    p.dynamics(
        h=vh,
        vx=push * ca.cos(pitch),
        vh=push * ca.sin(pitch) - 9.81,
        m=-lower / 2900 - upper / 4400,
    )
    p.subject_to(m >= 30e3, name="first tank", during=(None, staging))
    p.impulse(at=staging, jump={"m": 22e3}, name="separation")
    p.subject_to(push <= 3 * 9.81, name="load", during=(staging, None))
    p.minimize(tf)
    return p
