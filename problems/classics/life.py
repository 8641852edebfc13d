"""Chemistry, medicine and epidemics."""

from __future__ import annotations

import casadi as ca

from transcribe.modelling.problem import Problem


def catalyst_mixing() -> Problem:
    """The best blend of two catalysts along a reactor, from the COPS collection; singular.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.catalyst_mixing()).cost, 5)
    -0.04806
    """
    p = Problem("catalyst_mixing")
    x1 = p.state("x1", initial=1)
    x2 = p.state("x2", initial=0)
    u = p.control("u", bounds=(0, 1))
    p.horizon(1)
    p.dynamics(x1=u * (10 * x2 - x1), x2=u * (x1 - 10 * x2) - (1 - u) * x2)
    p.minimize(p.final(x1 + x2) - 1)
    return p


def luus_reactor() -> Problem:
    """A stirred tank with two optima, from Luus, "Iterative Dynamic Programming".

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.luus_reactor()).cost, 4)
    0.1331
    """
    p = Problem("luus_reactor")
    heat, amount = p.state("temperature", initial=0.09), p.state("concentration", initial=0.09)
    u = p.control("u")
    p.horizon(0.78)
    reaction = (amount + 0.5) * ca.exp(25 * heat / (heat + 2))
    p.dynamics(
        temperature=reaction - (2 + u) * (heat + 0.25), concentration=0.5 - amount - reaction
    )
    p.minimize(p.integral(heat**2 + amount**2 + 0.1 * u**2))
    return p


def tumour_antiangiogenesis() -> Problem:
    """The smallest tumour for a limited dose of an inhibitor, as in pycollo's tests.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> f"{tr.solve(tr.problems.classics.tumour_antiangiogenesis()).cost:.4g}"
    '7572'
    """
    p = Problem("tumour_antiangiogenesis")
    xi, b, d, G, mu = 0.084, 5.85, 0.00873, 0.15, 0.02
    most = ((b - mu) / d) ** 1.5
    tumour = p.state("p", initial=most / 2, bounds=(0.1, most), guess=[most / 2, most])
    vessels = p.state("q", initial=most / 4, bounds=(0.1, most), guess=[most / 4, most])
    u = p.control("u", bounds=(0, 75), guess=75)
    p.horizon(p.variable("tf", bounds=(0.1, 5), guess=1))
    p.dynamics(
        p=-xi * tumour * ca.log(tumour / vessels),
        q=vessels * (b - mu - d * tumour ** (2 / 3) - G * u),
    )
    p.subject_to(p.integral(u) <= 15, name="dose")
    p.minimize(p.final(tumour))
    return p


def tuberculosis_two_strain() -> Problem:
    """Case finding and case holding against two strains, from Betts's examples.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> f"{tr.solve(tr.problems.classics.tuberculosis_two_strain()).cost:.4g}"
    '5152'
    """
    p = Problem("tuberculosis_two_strain")
    N, mu, k1, k2, r1, r2 = 30000, 0.0143, 0.5, 1, 2, 1
    relapse, resistance = 0.4, 0.1
    S, T = p.state("S", initial=19000), p.state("T", initial=250)
    L1, L2 = p.state("L1", initial=9000), p.state("L2", initial=500)
    I1, I2 = p.state("I1", initial=1000), p.state("I2", initial=250)
    u1, u2 = p.control("u1", bounds=(0.05, 0.95)), p.control("u2", bounds=(0.05, 0.95))
    p.horizon(5)
    f1, f2, failing = 13 * I1 / N, 0.029 * I2 / N, (1 - u2) * r2 * I1
    p.dynamics(
        S=mu * N - (f1 + f2 + mu) * S,
        T=u1 * r1 * L1 + r2 * I1 - (relapse + resistance) * failing - (f1 + f2 + mu) * T,
        L1=f1 * (S + T) + relapse * failing - (mu + k1 + u1 * r1 + f2) * L1,
        L2=resistance * failing + f2 * (S + L1 + T) - (mu + k2) * L2,
        I1=k1 * L1 - (mu + r2) * I1,
        I2=k2 * L2 - mu * I2,
    )
    p.minimize(p.integral(L2 + I2 + 50 / 2 * u1**2 + 500 / 2 * u2**2))
    return p


def sir_lockdown() -> Problem:
    """The fewest infections for a limited amount of lockdown, from the EpiPolicies examples.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.sir_lockdown()).cost, 4)
    0.5949
    """
    p = Problem("sir_lockdown")
    S = p.state("S", initial=0.99, bounds=(0, 1))
    I = p.state("I", initial=0.01, bounds=(0, 1))
    C = p.state("C", initial=0, bounds=(0, 1))
    u = p.control("u", bounds=(0, 0.5))
    p.horizon(100)
    infections = 0.5 * (1 - u) * S * I
    p.dynamics(S=-infections, I=infections - 0.25 * I, C=infections)
    p.subject_to(p.integral(u) <= 10, name="budget")
    p.minimize(p.final(C))
    return p


def park_ramirez() -> Problem:
    """The most secreted protein from a fed batch; singular.

    After Luus, "Iterative Dynamic Programming", with the sign of the feed term corrected.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.park_ramirez()).cost, 2)
    32.7
    """
    p = Problem("park_ramirez")
    secreted, protein = p.state("secreted", initial=0), p.state("protein", initial=0)
    cells, glucose = p.state("cells", initial=1), p.state("glucose", initial=5)
    volume, feed = p.state("volume", initial=1), p.control("feed", bounds=(0, 2))
    p.horizon(15)
    growth, dilution = 21.87 * glucose / ((glucose + 0.4) * (glucose + 62.5)), feed / volume
    p.dynamics(
        secreted=4.75 * growth / (growth + 0.12) * (protein - secreted) - dilution * secreted,
        protein=glucose * ca.exp(-5 * glucose) / (glucose + 0.1) * cells - dilution * protein,
        cells=(growth - dilution) * cells,
        glucose=dilution * (20 - glucose) - 7.3 * growth * cells,
        volume=feed,
    )
    p.maximize(p.final(secreted * volume))
    return p


def delayed_product() -> Problem:
    """Göllmann, Kern and Maurer's example, with delays in the state and the control.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> round(tr.solve(tr.problems.classics.delayed_product()).cost, 3)
    2.762
    """
    p = Problem("delayed_product")
    x, u = p.state("x", initial=1), p.control("u")
    p.horizon(3)
    p.dynamics(x=p.delayed(x, 1, history=1) * p.delayed(u, 2, history=0))
    p.minimize(p.integral(x**2 + u**2))
    return p


def fishing(*, dwell: float | None = None) -> Problem:
    """Sager's Lotka-Volterra problem: fish (w = 1) or rest, to bring both species to their balance.

    With any w between the two, the least cost is 1.34408.

    Parameters
    ----------
    dwell : float, optional
        The least time for which to fish, or to rest.

    Returns
    -------
    Problem
        A new one, which may be added to.

    Examples
    --------
    >>> import transcribe as tr
    >>> solution = tr.solve(tr.problems.classics.fishing())
    >>> solution.status, round(solution.cost, 2)
    ('rounded', 1.34)
    """
    p = Problem("fishing")
    x, y = p.state("x", initial=0.5), p.state("y", initial=0.7)
    w = p.control("w", choices=[0, 1], dwell=dwell)
    p.horizon(12)
    p.dynamics(x=x - x * y - 0.4 * x * w, y=x * y - y - 0.2 * y * w)
    p.minimize(p.integral((x - 1) ** 2 + (y - 1) ** 2))
    return p
