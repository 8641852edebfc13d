"""Limiting contacts."""

from __future__ import annotations

import casadi as ca
import numpy as np

from transcribe.modelling.problem import Problem
from transcribe.modelling.values import as_count


def flatten_curve() -> Problem:
    """The least lockdown that keeps prevalence under 10%. All of it is from EpiPolicies.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.epidemics.flatten_curve()).cost, 3)
    2.338
    """
    p = Problem("flatten_curve")
    S, I = p.state("S", initial=0.99), p.state("I", initial=0.01)
    u = p.control("u", bounds=(0, 0.5))
    p.horizon(100)
    infections = 0.5 * (1 - u) * S * I
    p.dynamics(S=-infections, I=infections - 0.25 * I)
    p.subject_to(I <= 0.1, name="cap")
    p.minimize(p.integral(u))
    return p


def miclo(*, N: float = 1, T: float = 730, seed: float = 1e-6) -> Problem:
    """Lower the transmission rate b as little as keeps 2% of N infected at most.

    The question is from Miclo, Spiro and Weibull, "Optimal epidemic suppression under an ICU
    constraint". The numbers are ours, and the model was not checked against the paper.

    Parameters
    ----------
    N : float, default 1
        The population.
    T : float, default 730
        The end of the horizon, in days.
    seed : float, default 1e-06
        The share that is infected at the start.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.epidemics.miclo()).cost, 2)
    42.07
    """
    p = Problem("miclo")
    S, I = p.state("S", initial=N * (1 - seed)), p.state("I", initial=N * seed)
    natural = 0.6
    b = p.control("b", bounds=(0, natural))
    p.horizon(T)
    infections = b * S * I / N
    p.dynamics(S=-infections, I=infections - 0.2 * I)
    p.subject_to(I <= 0.02 * N, name="icu")
    p.minimize(p.integral(natural - b))
    return p


def morris_fixed(*, tau: float = 27.651685393258425) -> Problem:
    """The lowest peak from one intervention of `tau` days, whose start and strength are free.

    From Morris, Rossine, Plotkin and Levin, "Optimal, near-optimal, and robust epidemic control",
    with the constants of their repository, optimal-sir-intervention.

    Parameters
    ----------
    tau : float, default 27.6517
        The length of the intervention, in days.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.epidemics.morris_fixed()).cost, 4)
    0.1506
    """
    p = Problem("morris_fixed")
    S, I = p.state("S", initial=1 - 1e-6), p.state("I", initial=1e-6)
    begin, peak = p.variable("begin", bounds=(0, 250)), p.variable("peak")
    cut = p.control("cut", bounds=(0, 1), during=(begin, begin + tau), changes_at=[])
    p.horizon(400)
    infections = 3 / 14 * (1 - cut) * S * I
    p.dynamics(S=-infections, I=infections - I / 14)
    p.subject_to(peak >= I, name="peak_cap")
    p.minimize(peak)
    return p


def kantner(*, beds: float = 30000, T: float = 1000) -> Problem:
    """Reach herd immunity without overfilling intensive care; u is the share of contacts kept.

    After Kantner and Koprucki (2020), and not checked against their paper. The hard cap and the
    weights are ours.

    Parameters
    ----------
    beds : float, default 30000
        The capacity of intensive care.
    T : float, default 1000
        The end of the horizon, in days.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.epidemics.kantner()).cost, 2)
    86.11
    """
    p = Problem("kantner")
    N, r0 = 83e6, 2.7
    S, E = p.state("S", initial=N - 20), p.state("E", initial=20)
    I, H, C, D = (p.state(name, initial=0) for name in "IHCD")
    u = p.control("u", bounds=(0.01, 1))
    p.horizon(T)
    from_E, from_I, from_H, from_C = E / 2.6, I / 2.35, H / 4, C / 7.5
    reproduction = r0 * S / (N - D)
    p.dynamics(
        S=-u * reproduction * from_I,
        E=u * reproduction * from_I - from_E,
        I=from_E - from_I,
        H=0.08 * from_I + 0.69 * from_C - from_H,
        C=0.27 * from_H - from_C,
        D=0.31 * from_C,
    )
    p.subject_to(beds >= C, name="icu")
    p.subject_to(p.final(reproduction) <= 0.99, name="herd")
    p.minimize(p.integral(u * ca.log(u) - u + 1) + 1e-4 * p.final(D))
    return p


def sidthe(*, periods: int = 26) -> Problem:
    """Fortnightly restrictions that keep the threatened, T, within intensive care's capacity.

    The SIDTHE model's rates are from a public reimplementation for model predictive control. The
    horizon and the cost are ours.

    Parameters
    ----------
    periods : int, default 26
        The number of fortnights.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.epidemics.sidthe()).cost, 2)
    18.59
    """
    p, periods = Problem("sidthe"), as_count(periods, "periods")
    S, I = p.state("S", initial=0.99), p.state("I", initial=0.008)
    D, T = p.state("D", initial=1.9e-4), p.state("T", initial=1e-4)
    u = p.control("u", bounds=(0, 0.75), changes_at=range(14, 14 * periods, 14))
    p.horizon(14 * periods)
    infections, detections = p.parameter("beta", 0.35) * (1 - u) * S * I, 0.1 * I
    p.dynamics(
        S=-infections,
        I=infections - (1 + 0.09 / 0.19) * detections,
        D=detections - 0.092 * D,
        T=0.002 * D - 0.025 * T,
    )
    p.subject_to(T <= 0.002, name="icu")
    p.minimize(p.integral(u**2))
    return p


def acemoglu_targeted(*, deaths: float = 0.002) -> Problem:
    """The cheapest lockdowns L of three age groups, over 78 weeks.

    The model is Acemoglu, Chernozhukov, Werning and Whinston's, with the constants of a public
    JuMP port. The cap on deaths is ours. The groups do best by taking turns ever faster, so no
    policy attains the least cost.

    Parameters
    ----------
    deaths : float, default 0.002
        The largest share of the population that may die.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> tr.problems.epidemics.acemoglu_targeted()
    <Problem 'acemoglu_targeted'; states: S, I; controls: L>
    """
    p = Problem("acemoglu_targeted")
    ages, share = ("young", "middle", "old"), np.array([0.53, 0.26, 0.21])
    S, I = p.state("S", 0.99 * share, labels=ages), p.state("I", 0.005 * share, labels=ages)
    L = p.control("L", bounds=(0, [0.7, 0.7, 1]), labels=ages)
    p.horizon(78)

    recovery, risk, contacts = 7 / 18, ca.DM([1, 10, 60]), 1 - 0.75 * L
    infections = 0.7504 * 0.9 * S * contacts * ca.dot(I, contacts)
    p.dynamics(S=-infections, I=infections - recovery * I)
    strain = 1 + ca.dot(risk, I) / ca.dot(risk, ca.DM(share))
    dying = 0.001 * recovery * strain * risk * I
    p.subject_to(p.integral(ca.sum1(dying)) <= deaths, name="deaths")

    interest, earnings = 0.07 / 365, np.array([1, 1, 0.26])
    wage, weeks_of_work = earnings / (52 * share @ earnings), 52 * np.array([32.5, 10, 2.5])
    lifetime_wage = wage * (1 - (1 + interest) ** -weeks_of_work) / interest
    off_work = L * S + (0.1 + 0.9 * L) * I
    loss = ca.dot(ca.DM(0.6 * wage), off_work) + ca.dot(ca.DM(lifetime_wage), dying)
    p.minimize(p.integral(ca.exp(-(interest + 1 / 5200) * p.t) * loss))
    return p
