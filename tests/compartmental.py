"""Small epidemic models whose R0 and equilibria are known in closed form."""

import transcribe as tr


def declare(initial, **values):
    """A problem, and then its states and its parameters in the order given."""
    p = tr.Problem()
    states = [p.state(name, initial=value) for name, value in initial.items()]
    return p, *states, *(p.parameter(name, value) for name, value in values.items())


def tuberculosis():
    """After Silva, Maurer and Torres, with our own constants. Also its new infections."""
    shares = {"S": 76, "L1": 36, "I": 5, "L2": 2, "R": 1}
    start = {name: 30000 * share / 120 for name, share in shares.items()}
    p, S, L1, I, L2, R, N, mu, beta, relapse = declare(
        start, N=30000, mu=1 / 70, beta=100, relapse=2e-5
    )
    u, v = p.control("u", bounds=(0, 1)), p.control("v", bounds=(0, 1))
    f = beta * I / N
    infections = f * (S + 0.25 * L2 + 0.25 * R)
    p.dynamics(
        S=mu * N - f * S - mu * S,
        L1=infections - (14 + mu) * L1,
        I=0.6 * L1 + 2e-4 * L2 + relapse * R - (2 + 0.5 * u + mu) * I,
        L2=11.4 * L1 - 0.25 * f * L2 - (2e-4 + 1 + 0.5 * v + mu) * L2,
        R=(2 + 0.5 * u) * I + 2 * L1 + (1 + 0.5 * v) * L2 - 0.25 * f * R - (relapse + mu) * R,
    )
    p.horizon(5)
    p.minimize(p.integral(I + L2 + 50 * u + 50 * v))
    return p, infections


def seir(people=1e6, beta=0.9, mu=1e-4):
    """With births, vaccination at the rate psi, and a count of the cases."""
    start = {"S": people - 10, "E": 0, "I": 10, "R": 0, "cases": 0}
    values = {"Lambda": mu * people, "beta": beta, "sigma": 0.25, "gamma": 0.2, "mu": mu, "psi": 0}
    p, S, E, I, R, _, Lambda, beta, sigma, gamma, mu, psi = declare(start, **values)
    p.flow(None, "S", Lambda)
    p.flow("S", "E", beta * S * I / (S + E + I + R))
    p.flow("E", "I", sigma * E)
    p.flow("I", "R", gamma * I)
    p.flow("S", "R", psi * S)
    p.dynamics(cases=sigma * E)
    for name in "SEIR":
        p.flow(name, None, mu * p[name])
    return p


def ross_macdonald():
    start = {"Sh": 990, "Ih": 10, "Sv": 5000, "Iv": 0}
    p, Sh, Ih, Sv, Iv, a, b, c, r, g, births = declare(
        start, a=0.3, b=0.5, c=0.4, r=0.05, g=0.1, births=400
    )
    p.flow("Sh", "Ih", a * b * Sh * Iv / (Sh + Ih))
    p.flow("Ih", "Sh", r * Ih)
    p.flow("Sv", "Iv", a * c * Sv * Ih / (Sh + Ih))
    p.flow(None, "Sv", births)
    p.flow("Sv", None, g * Sv)
    p.flow("Iv", None, g * Iv)
    return p


def leaky_vaccine(beta):
    """The SIS model of Kribs-Zaleta and Velasco-Hernández, which has a backward bifurcation."""
    p, S, V, I, beta = declare({"S": 0.9, "V": 0.0, "I": 0.1}, beta=beta)
    p.flow("S", "I", beta * S * I)
    p.flow("V", "I", 0.02 * beta * V * I)
    p.flow("I", "S", 1.0 * I)
    p.flow("S", "V", 0.1 * S)
    p.flow("V", "S", 0.001 * V)
    return p
