"""Solve the algebraic equations at one point after another, each from the root before it."""

from __future__ import annotations

import math
from collections.abc import Callable

import casadi as ca
import numpy as np

from transcribe.arrays import Array

# The error after a step of this relative size is about its square.
_CONVERGED = 1e-9
# A root counts as zero below this share of the largest so far.
_ZERO = 1e-6
# With no root after this many tries, there is none to be followed.
_MOST_TRIES = 400
# Nor is there if a step is cut to this share of its length in vain.
_SHORTEST = 1e-12


class Newton:
    """For `residual`(`moving`, `fixed`) = 0 in the entries of `moving` at `places`.

    A step is halved until the next, by the same Jacobian, is shorter: a test that no scaling of the
    equations changes (Deuflhard's natural monotonicity). An integrator asks for a root with every
    rate, so each try is one call of CasADi.
    """

    def __init__(self, residual: ca.SX, moving: ca.SX, fixed: ca.SX, places: Array) -> None:
        self._places, own = places, places.tolist()
        terms = [ca.densify(residual), ca.jacobian(residual, moving[own])]
        equations = ca.Function("equations", [moving, fixed], terms)
        point, constants = (ca.MX.sym("given", each.numel()) for each in (moving, fixed))
        share, largest = ca.MX.sym("share"), ca.MX.sym("largest", len(own))
        (here, jacobian), z, moved = equations(point, constants), point[own], ca.MX(point)

        def divided(values: ca.MX) -> ca.MX:
            return ca.solve(jacobian, values, "qr", {"eps": 0.0})

        # An exact root needs no Jacobian, which may be singular there.
        step = ca.if_else(ca.mmin(here == 0), 0, divided(here))
        size = ca.fmax(ca.fabs(z), _ZERO * largest)
        moved[own] = z - share * step
        sizes = ca.fmax(ca.fabs(step), size)
        length = ca.mmax(ca.if_else(sizes > 0, ca.fabs(step) / sizes, 0))
        is_shorter = ca.fabs(divided(equations(moved, constants)[0])) <= length * sizes
        verdicts = ca.vertcat(ca.mmin(ca.fabs(step) <= _CONVERGED * size), ca.mmin(is_shorter))
        self._try = ca.Function("try", [point, constants, share, largest], [moved[own], verdicts])

    def bound(self, moving: Array, fixed: Array) -> Callable[[], None]:
        """A call that puts the root in `moving`, or NaN. The first starts from what is there."""
        places, share, verdicts = self._places, np.ones(1), np.zeros(2)
        last, largest, moved = np.full(len(places), np.nan), *np.zeros((2, len(places)))
        buffer, run = self._try.buffer()
        for index, argument in enumerate((moving, fixed, share, largest)):
            if argument.size:
                buffer.set_arg(index, argument.data)
        buffer.set_res(0, moved.data)
        buffer.set_res(1, verdicts.data)

        # The argument keeps alive what `run` points to.
        def solve(_: object = (buffer, fixed)) -> None:
            if not math.isnan(last[0]):
                moving[places] = last
            np.fmax(largest, np.abs(moving[places]), out=largest)
            share[0] = 1.0
            for _ in range(_MOST_TRIES):
                run()
                has_converged, is_shorter = verdicts.tolist()
                if has_converged:
                    moving[places] = last[:] = moved
                    return
                if is_shorter:
                    moving[places], share[0] = moved, 1.0
                elif share[0] < _SHORTEST:
                    break
                else:
                    share[0] /= 2
            moving[places] = np.nan

        return solve

    def solve_rows(self, points: Array, fixed: Array) -> None:
        """Put the root in each row, as `moving`. They must be in the order of time."""
        point = points[0].copy()
        solve = self.bound(point, fixed)
        for row in points:
            point[:] = row
            solve()
            row[:] = point
