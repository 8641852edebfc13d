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
