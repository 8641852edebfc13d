"""Any function of time as a curve, however it bends or jumps between given edges."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from transcribe.arrays import TINY, Array, finite, lobatto_points
from transcribe.trajectory.curves import Curve, basis, interpolation

# A function is interpolated at these fractions of a piece.
_POINTS = lobatto_points(8)
# And tested at these.
_TESTS = (0.02, 0.3, 0.5, 0.7, 0.98)
# A piece that fails, as at a kink or a step, is cut into this many.
_PARTS = 8
# It fails if it misses by this share of the function's size.
_MISS = 1e-8
# It is cut at most this often.
_MOST_CUTS = 12
# With more pieces than this to cut, the function is noise, and none is.
_MOST_PIECES = 2000

Evaluate = Callable[[Array, Array | bool], Array]


def sampled(evaluate: Evaluate, starts: Array, ends: Array, fractions: tuple[float, ...]) -> Array:
    theta = np.array(fractions)
    times = starts[:, None] * (1 - theta) + ends[:, None] * theta
    return evaluate(times.ravel(), np.tile(theta == 1, len(starts))).reshape(*times.shape, -1)


def following(
    evaluate: Evaluate, edges: Array, negligible: float = 0.0, least_size: Array | float = 0.0
) -> Curve:
    """A piece is also left uncut once its relative miss, times its length, is `negligible`. A
    function that is a difference of larger terms needs a `least_size`, or its rounding would be
    followed."""
    starts, ends, size, kept = edges[:-1], edges[1:], None, []
    for cuts in range(_MOST_CUTS + 1):
        values, tests = np.split(
            sampled(evaluate, starts, ends, _POINTS + _TESTS), [len(_POINTS)], 1
        )
        size = (
            np.maximum(np.abs(finite(values)).max(axis=(0, 1)), least_size)
            if size is None
            else size
        )
        # From the first value, so that a constant stays one to its last digit.
        coefficients = values[:, :1] + interpolation(_POINTS) @ (values - values[:, :1])
        misses = np.abs(basis(len(_POINTS) - 1, _TESTS) @ coefficients - tests)
        allowed = np.maximum(_MISS, negligible / (ends - starts + TINY))
        is_met = misses <= allowed[:, None, None] * size
        is_cut = ~(is_met | ~np.isfinite(values).any(axis=1, keepdims=True)).all(axis=(1, 2))
        is_cut &= (cuts < _MOST_CUTS) & (is_cut.sum() <= _MOST_PIECES)
        is_cut &= ends - starts > _PARTS**2 * np.spacing(np.abs(edges).max())
        kept.append((starts[~is_cut], coefficients[~is_cut]))
        if not is_cut.any():
            break
        inner = np.linspace(starts[is_cut], ends[is_cut], _PARTS + 1, axis=1)
        starts, ends = inner[:, :-1].ravel(), inner[:, 1:].ravel()
    starts, coefficients = map(np.concatenate, zip(*kept, strict=True))
    order = np.argsort(starts)
    return Curve(np.append(starts[order], edges[-1]), coefficients[order])
