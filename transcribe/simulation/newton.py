"""Solve the algebraic equations at one point after another, each from the root before it."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from transcribe.arrays import Array

# The error after a step of this relative size is about its square.
_CONVERGED = 1e-9
# A root counts as zero below this share of the largest so far.
_ZERO = 1e-6
# With no root after this many steps, there is none to be followed.
_MOST_STEPS = 200
# Nor is there if a step is halved this often in vain.
_MOST_HALVINGS = 40


class Newton:
    """For `residual`(`moving`, `fixed`) = 0 in the entries of `moving` at `places`."""

    def __init__(self, residual: ca.SX, moving: ca.SX, fixed: ca.SX, places: Array) -> None:
        jacobian = ca.densify(ca.jacobian(residual, moving[places.tolist()]))
        self._function = ca.Function("equations", [moving, fixed], [residual, jacobian.T])
        self._places = places

    def bound(self, moving: Array, fixed: Array) -> Callable[[], None]:
        """A call that puts the root in `moving`, or NaN. The first starts from what is there."""
        places, count = self._places, len(self._places)
        residual, jacobian = np.zeros(count), np.zeros((count, count))
        buffer, run = self._function.buffer()
        buffer.set_arg(0, moving.data)
        buffer.set_res(0, residual.data)
        buffer.set_res(1, jacobian.reshape(-1).data)
        if fixed.size:
            buffer.set_arg(1, fixed.data)
        last, largest = np.full(count, np.nan), np.zeros(count)

        def evaluate(z: Array) -> tuple[Array, Array]:
            moving[places] = z
            run()
            return residual, jacobian

        # The argument keeps alive what `run` points to.
        def solve(_: object = (buffer, fixed)) -> None:
            start = moving[places] if np.isnan(last[0]) else last
            moving[places] = root = _root(evaluate, start, _ZERO * np.fmax(largest, np.abs(start)))
            if not np.isnan(root[0]):
                last[:], largest[:] = root, np.maximum(largest, np.abs(root))

        return solve

    def solve_rows(self, points: Array, fixed: Array) -> None:
        """Put the root in each row, as `moving`. They must be in the order of time."""
        point = points[0].copy()
        solve = self.bound(point, fixed)
        for row in points:
            point[:] = row
            solve()
            row[:] = point


def _root(evaluate: Callable[[Array], tuple[Array, Array]], z: Array, floor: Array) -> Array:
    """A step is halved until the next, by the same Jacobian, is shorter: a test that no scaling of
    the equations changes (Deuflhard's natural monotonicity)."""
    residual, jacobian = evaluate(z)
    for _ in range(_MOST_STEPS):
        if not residual.any():
            return z
        try:
            inverse = 1 / jacobian if len(z) == 1 else np.linalg.inv(jacobian)
        except np.linalg.LinAlgError:
            break
        step = inverse @ residual
        if np.all(np.abs(step) <= _CONVERGED * np.maximum(np.abs(z), floor)):
            return z - step
        sizes = np.maximum(np.abs(z), np.abs(step)) + floor
        length = np.nanmax(np.abs(step) / sizes, initial=0.0)
        for halvings in range(_MOST_HALVINGS):
            trial = z - step / 2**halvings
            residual, jacobian = evaluate(trial)
            if np.all(np.abs(inverse @ residual) <= length * sizes):
                break
        else:
            break
        z = trial
    return np.full(len(z), np.nan)
