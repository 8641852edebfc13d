"""Models with very different time scales."""

from __future__ import annotations

from math import pi

import casadi as ca
import numpy as np

from transcribe.modelling.problem import Problem


def alp_rider() -> Problem:
    """Betts's fast decay that must clear four sharp peaks, with the DT QP project's signs.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> tr.problems.classics.alp_rider()
    <Problem 'alp_rider'; states: y; controls: u>
    """
    p = Problem("alp_rider")
    y = p.state("y", initial=[2, 1, 2, 1], final=[2, 3, 1, -2], labels=range(1, 5))
    u = p.control("u", labels=(1, 2))
    p.horizon(20)
    decay = ca.DM([[-10, 0, 0, 0], [0, -2, 0, 0], [0, 0, -3, 5], [0, 0, 5, -3]])
    p.dynamics(y=ca.sparsify(decay) @ y + ca.DM([[1, 1], [1, 2], [1, -1], [1, 3]]) @ u)
    peaks = ((3, 12, 3), (3, 10, 6), (3, 6, 10), (8, 4, 15))
    terrain = sum(top * ca.exp(-sharpness * (p.t - at) ** 2) for top, sharpness, at in peaks)
    p.subject_to(ca.sumsqr(y) >= terrain + 0.01, name="terrain")
    p.minimize(p.integral(100 * ca.sumsqr(y) + 0.01 * ca.sumsqr(u)))
    return p


def heat_diffusion() -> Problem:
    """Betts's rod, heated at its ends to stay above a moving profile, in 20 cells.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.heat_diffusion()).cost, 4)
    0.4682
    """
    p = Problem("heat_diffusion")
    cells = 20
    width = pi / cells
    y, u = p.state("y", initial=np.zeros(cells - 1)), p.control("u", labels=("left", "right"))
    p.horizon(5)
    rod = ca.vertcat(u[0], y, u[1])
    p.dynamics(y=(rod[:-2] - 2 * y + rod[2:]) / width**2)
    profile = ca.DM(np.sin(width * np.arange(1, cells))) * ca.sin(pi * p.t / 5) - 0.7
    p.subject_to(y >= profile, name="profile")
    p.minimize(p.integral((width / 2 + 1e-3) * ca.sumsqr(u) + width * ca.sumsqr(y)))
    return p


def semiconductor_laser() -> Problem:
    """The quickest switch of a laser, in seconds and amperes, as in the DT QP project.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> f"{tr.solve(tr.problems.classics.semiconductor_laser()).cost:.4g}"
    '5.689e-11'
    """
    p = Problem("semiconductor_laser")
    photons = p.state("S", initial=61195.12914, final=340630.69073)
    carriers = p.state("N", initial=139555813.28, final=141281166.37)
    current = p.control("I", bounds=(0.002, 0.0675), guess=[0.002, 0.0675])
    tf = p.variable("tf", bounds=(1e-13, 1e-10), guess=1e-10)
    p.horizon(tf)
    doped = carriers + 1.5e7
    gain = 0.3 * 2.628e4 * (carriers - 7.8e7) * (1 - 9.6e-8 * photons) * photons
    spontaneous = 2.788 * carriers * doped
    losses = 1e8 * carriers + spontaneous + 7.3e-9 * carriers * doped**2
    p.dynamics(
        S=gain - photons / 2.072e-12 + 1.735e-4 * spontaneous,
        N=current / 1.60219e-19 - losses - gain,
    )
    p.minimize(tf)
    return p
