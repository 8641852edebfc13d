"""Diseases that persist, in water or in mosquitoes."""

from __future__ import annotations

from math import pi

import casadi as ca

from transcribe.modelling.problem import Problem


def cholera(*, years: float = 10) -> Problem:
    """Vaccination v and sanitation w against bacteria B that the rainy season spreads.

    The SIRB model is the usual one. The instance is ours, and is not published.

    Parameters
    ----------
    years : float, default 10
        The length of the horizon.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> tr.problems.epidemics.cholera()
    <Problem 'cholera'; states: S, I, R, B; controls: v, w>
    """
    p = Problem("cholera")
    N, year = 1.1e7, 365
    S, I = p.state("S", initial=0.6 * N), p.state("I", initial=2000)
    R, B = p.state("R", initial=0.4 * N - 2000), p.state("B", initial=0.002)
    v, w = p.control("v", bounds=(0, 0.005)), p.control("w", bounds=(0, 0.5))
    p.horizon(years * year)
    mortality, waning = 1 / (61 * year), R / (3 * year)
    infections, doses = 0.3 * (1 - w) * S * B / (1 + B), v * S
    p.dynamics(
        S=mortality * (N - S) + waning - infections - doses,
        I=infections - (0.2 + mortality) * I,
        R=0.2 * I + doses - waning - mortality * R,
        B=0.3 * (1 + 0.8 * ca.sin(2 * pi * p.t / year)) * I / N - 0.2 * B,
    )
    spending = 100 * infections + 6 * doses + 1e10 * v**2 + 2e6 * w**2
    p.minimize(p.integral(ca.exp(-0.03 * p.t / year) * spending))
    return p


def dengue() -> Problem:
    """Nets, vaccination, treatment and spraying together.

    The model is from Asamoah and others (2021), as strategy E of EpiPolicies states it. People
    are susceptible (Sh), ill (Ih), carriers (Ah), partly immune (P) or recovered (Rh), and
    mosquitoes susceptible (Sv) or infected (Iv).

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> f"{tr.solve(tr.problems.epidemics.dengue()).cost:.4g}"
    '1.202e+06'
    """
    p = Problem("dengue")
    Sh, Ih, Ah = p.state("Sh", 10000), p.state("Ih", 100), p.state("Ah", 500)
    P, Rh = p.state("P", 100), p.state("Rh", 1000)
    Sv, Iv = p.state("Sv", 6000), p.state("Iv", 600)
    nets, shots, drugs, spray = (
        p.control(name, bounds=(0, 0.75)) for name in ("nets", "shots", "drugs", "spray")
    )
    p.horizon(300)
    people, mosquitoes = Sh + Ih + Ah + P + Rh, Sv + Iv
    turnover, mosquito_turnover, recovery, bites = 0.0045, 0.0323, 0.328833, 0.5 / people
    exposure, killed = (1 - nets) * bites * Iv, mosquito_turnover + 0.005 * spray
    first, second = 0.75 * exposure * Sh, 0.375 * exposure * P
    of_mosquitoes, recovering = 0.75 * bites * (Ih + Ah) * Sv, recovery * (Ih + Ah)
    p.dynamics(
        Sh=turnover * (people - Sh) - first - shots * Sh,
        Ih=0.4 * first + 0.54 * second - (turnover + recovery + drugs) * Ih,
        Ah=0.6 * first + 0.46 * second - (turnover + recovery) * Ah,
        P=shots * Sh + 0.01 * drugs * Ih + 0.48 * recovering - second - turnover * P,
        Rh=0.99 * drugs * Ih + 0.52 * recovering - turnover * Rh,
        Sv=mosquito_turnover * (1 - spray) * mosquitoes - of_mosquitoes - killed * Sv,
        Iv=of_mosquitoes - killed * Iv,
    )
    effort = 16.62 * (nets**2 + spray**2) + 2.5 * shots**2 + 5 * drugs**2
    p.minimize(p.integral(5 * (Ih + Ah + mosquitoes) + effort / 2))
    return p
