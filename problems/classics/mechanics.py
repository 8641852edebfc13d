"""Mechanical systems, and textbook problems that each isolate one difficulty."""

from __future__ import annotations

from math import pi

import casadi as ca

from transcribe.modelling.problem import Problem


def hypersensitive() -> Problem:
    """Two boundary layers at the ends of a very long horizon, as in pycollo's tests.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.hypersensitive()).cost, 3)
    3.362
    """
    p = Problem("hypersensitive")
    y = p.state("y", initial=1, final=1.5, bounds=(0, 2))
    u = p.control("u", bounds=(-1, 8))
    p.horizon(10000)
    p.dynamics(y=-(y**3) + u)
    p.minimize(p.integral((y**2 + u**2) / 2))
    return p


def robot_arm() -> Problem:
    """The fastest turn of a sliding arm, from the COPS collection; bang-bang.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.robot_arm()).cost, 3)
    9.141
    """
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
    """Fuller's problem, whose control switches infinitely often, as in CTDirect's tests.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.fuller()).cost, 4)
    0.2684
    """
    p = Problem("fuller")
    x1 = p.state("x1", initial=0, final=0)
    x2 = p.state("x2", initial=1, final=0)
    p.horizon(3.5)
    p.dynamics(x1=x2, x2=p.control("u", bounds=(-1, 1)))
    p.minimize(p.integral(x1**2))
    return p


def bryson_denham() -> Problem:
    """A second-order state constraint x <= 1/9; the optimum is exactly 4.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.bryson_denham()).cost, 3)
    4.0
    """
    p = Problem("bryson_denham")
    p.state("x", initial=0, final=0, bounds=(None, 1 / 9))
    v = p.state("v", initial=1, final=-1)
    u = p.control("u")
    p.horizon(1)
    p.dynamics(x=v, v=u)
    p.minimize(p.integral(u**2 / 2))
    return p


def rayleigh_mixed() -> Problem:
    """Rayleigh's oscillator under a mixed constraint, from Betts's examples.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.rayleigh_mixed()).cost, 2)
    44.8
    """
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
    """A chain of length 4 with the least potential energy, from the COPS collection.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.hanging_chain()).cost, 3)
    5.068
    """
    p = Problem("hanging_chain")
    x = p.state("x", initial=1, final=3)
    u = p.control("u", guess=[-2, 6])
    p.horizon(1)
    p.dynamics(x=u)
    stretch = ca.sqrt(1 + u**2)
    p.subject_to(p.integral(stretch) == 4, name="length")
    p.minimize(p.integral(x * stretch))
    return p


def zermelo() -> Problem:
    """Betts's quickest crossing of a sheared current. The bounds on the time are this project's.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.zermelo()).cost, 3)
    5.265
    """
    p = Problem("zermelo")
    p.state("x", initial=3.5, final=0)
    y, heading = p.state("y", initial=-1.8, final=0), p.control("theta")
    tf = p.variable("tf", bounds=(0.1, 500))
    p.horizon(tf)
    p.dynamics(x=ca.cos(heading) - y, y=ca.sin(heading))
    p.minimize(tf)
    return p


def brachistochrone_wall() -> Problem:
    """The quickest slide that stays above a sloping wall, in feet, as in yapss's examples.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.brachistochrone_wall()).cost, 4)
    0.3233
    """
    p = Problem("brachistochrone_wall")
    x = p.state("x", initial=0, final=1, bounds=(0, 10), guess=[0, 1])
    depth = p.state("y", initial=0, bounds=(0, 10), guess=[0, 1])
    v = p.state("v", initial=0, bounds=(0, 10), guess=[0, 5])
    slope = p.control("u", bounds=(-pi / 2, pi / 2), guess=0)
    tf = p.variable("tf", bounds=(0, None), guess=0.4)
    p.horizon(tf)
    p.dynamics(x=v * ca.cos(slope), y=v * ca.sin(slope), v=32.174 * ca.sin(slope))
    p.subject_to(depth <= x / 2 + 0.1, name="wall")
    p.minimize(tf)
    return p


def robbins() -> Problem:
    """A third-order state constraint that is touched infinitely often, as in CTDirect's tests.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.robbins()).cost, 2)
    19.43
    """
    p = Problem("robbins")
    x1 = p.state("x1", initial=1, final=0, bounds=(0, None))
    x2, x3 = p.state("x2", initial=-2, final=0), p.state("x3", initial=0, final=0)
    u = p.control("u")
    p.horizon(10)
    p.dynamics(x1=x2, x2=x3, x3=u)
    p.minimize(p.integral(3 * x1 + u**2 / 2))
    return p


def container_crane() -> Problem:
    """Move a container with the least swing, as in PSOPT's examples.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> tr.problems.classics.container_crane()
    <Problem 'container_crane'; states: trolley, rope, swing, travel, hoist, sway; controls: u1, u2>
    """
    p = Problem("container_crane")

    def state(name: str, initial: float, final: float, bounds: tuple[float, float]) -> ca.SX:
        return p.state(name, initial, final=final, bounds=bounds, guess=[initial, final])

    state("trolley", 0, 10, (-5, 15))
    rope, swing = state("rope", 22, 14, (-5, 25)), state("swing", 0, 0, (-5, 15))
    travel, hoist = state("travel", 0, 2.5, (-2.5, 2.5)), state("hoist", -1, 0, (-1, 1))
    sway = state("sway", 0, 0, (-5, 15))
    u1 = p.control("u1", bounds=(-2.83374, 2.83374), guess=0)
    u2 = p.control("u2", bounds=(-0.80865, 0.71265), guess=0)
    p.horizon(1)
    p.dynamics(
        trolley=9 * travel,
        rope=9 * hoist,
        swing=9 * sway,
        travel=9 * (u1 + 17.2656 * swing),
        hoist=9 * u2,
        sway=-9 * (u1 + 27.0756 * swing + 2 * hoist * sway) / rope,
    )
    p.minimize(p.integral(4.5 * (swing**2 + sway**2)))
    return p


def betts_biehn_campbell() -> Problem:
    """A mass that rides a moving floor, as in the DT QP project; it has a closed form.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.betts_biehn_campbell()).cost, 1)
    312.3
    """
    p = Problem("betts_biehn_campbell")
    x, v = p.state("x", initial=302399 / 50625), p.state("v", initial=70304 / 3375)
    u = p.control("u")
    p.horizon(4, start=34 / 15)
    p.dynamics(x=v, v=u)
    p.subject_to(x >= 15 - (p.t - 4) ** 4, name="floor")
    p.minimize(p.integral(x**2 + 1e-3 * u**2))
    return p
