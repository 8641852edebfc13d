"""Optima found by methods that share nothing with the toolkit."""

import numpy as np
from scipy.integrate import quad
from scipy.optimize import fsolve


def staged_rocket_time():
    """At full thrust, with the tangent of the pitch linear in time, as the costates are."""
    staging = 70e3 * 2900 / 1500e3
    throttling = staging + (22e3 - 250e3 / (3 * 9.81)) * 4400 / 250e3

    def push(t):
        if t < staging:
            return 1500e3 / (100e3 - 1500e3 / 2900 * t)
        return 250e3 / (22e3 - 250e3 / 4400 * (min(t, throttling) - staging))

    def misses(unknowns):
        first, slope, end = unknowns

        def total(weight):
            def term(t):
                return push(t) * weight(t, np.arctan(first + slope * t / 100))

            return quad(term, 0, end, points=[staging, throttling], epsabs=0, epsrel=1e-12)[0]

        return [
            (total(lambda t, pitch: (end - t) * np.sin(pitch)) - 9.81 * end**2 / 2) / 180e3 - 1,
            total(lambda t, pitch: np.cos(pitch)) / 7e3 - 1,
            total(lambda t, pitch: np.sin(pitch)) / (9.81 * end) - 1,
        ]

    return fsolve(misses, [1.5, -0.3, 420], xtol=1e-12)[2]


def delayed_vaccination(lag=5.0, end=100.0, step=0.1):
    """The cost and the first costates, by sweeps with the advanced term, and extrapolation."""
    coarse, fine = (np.array(_swept(lag, end, each)) for each in (step, step / 2))
    return (4 * fine - coarse) / 3


def _swept(lag, end, h):
    """The trapezoidal rule, which is explicit here: each equation is linear in its own unknown."""
    back, count = round(lag / h), round(end / h)
    u, weights = np.zeros(count + 1), np.r_[h / 2, np.full(count - 1, h), h / 2]
    for _ in range(200):
        S, I, v = [0.99], [0.01] * (back + 1), u.tolist()
        for k in range(count):
            loss = [h / 2 * (0.4 * I[j] + v[j]) for j in (k, k + 1)]
            S.append(S[k] * (1 - loss[0]) / (1 + loss[1]))
            gain = 0.2 * h * (S[k] * I[k] + S[k + 1] * I[k + 1])
            I.append((I[-1] * (1 - 0.05 * h) + gain) / (1 + 0.05 * h))
        of_S, of_I, advanced = ([0.0] * (count + back + 2) for _ in range(3))
        for k in range(count - 1, -1, -1):
            source = h + h / 2 * (advanced[k + back] + advanced[k + back + 1])
            of_I[k] = (of_I[k + 1] * (1 - 0.05 * h) + source) / (1 + 0.05 * h)
            loss = [h / 2 * (0.4 * I[j] + v[j]) for j in (k, k + 1)]
            gain = 0.2 * h * (I[k] * of_I[k] + I[k + 1] * of_I[k + 1])
            of_S[k] = (of_S[k + 1] * (1 - loss[1]) + gain) / (1 + loss[0])
            advanced[k] = 0.4 * S[k] * (of_I[k] - of_S[k])
        change = np.clip(np.multiply(of_S[: count + 1], S) / 100, 0, 0.05) - u
        if np.abs(change).max() < 1e-9:
            return weights @ (I[back:] + 50 * u**2), of_S[0], of_I[0]
        u = u + change / 2
    raise AssertionError("The sweeps did not converge.")


def best_levels(rates, start, levels, cells, width, dwell=1, ceiling=np.inf, allows=None):
    """The least cost of every sequence of levels, each held for `dwell` cells. The last of the
    states is the cost so far, which never falls and must stay under the `ceiling`."""
    y, last, held = np.array(start, dtype=float)[:, None], np.array([-1]), np.array([dwell])
    for _ in range(cells):
        parent, level = np.nonzero((held >= dwell)[:, None] | (last[:, None] == range(len(levels))))
        held, last = np.where(last[parent] == level, held[parent] + 1, 1), level
        y, u, h, is_kept = y[:, parent], np.array(levels)[level], width / 14, True
        for _ in range(14):
            slopes = [np.array(rates(*y[:-1], u))]
            for share in (0.5, 0.5, 1):
                slopes.append(np.array(rates(*(y + share * h * slopes[-1])[:-1], u)))
            y = y + h * np.tensordot([1 / 6, 1 / 3, 1 / 3, 1 / 6], slopes, 1)
            is_kept &= (y[-1] <= ceiling) & (allows(*y[:-1]) if allows else True)
        y, last, held = y[:, is_kept], last[is_kept], held[is_kept]
    return y[-1, held >= dwell].min()
