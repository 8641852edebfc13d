"""Find where smooth functions of time cross their thresholds, however briefly."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev

from transcribe.arrays import Array, finite, lobatto_points
from transcribe.trajectory.curves import basis
from transcribe.trajectory.following import Evaluate, following

# Times within this share of the horizon are one.
SAME_TIME = 1e-12
# A bracket around a crossing is cut into this many parts at once, since calls are dear.
_PARTS = 32
# That many cuts take any bracket down to neighbouring floats.
_CUTS = 13
# A smooth level is also tried at these shares of its bracket from where a straight line crosses.
_BESIDE = np.outer([-1, 1], 4.0 ** -np.arange(1, 27)).ravel()
_EVEN = np.linspace(0, 1, _PARTS + 1)
# A level that rests on its threshold is followed as if it had this share of its terms' size.
_LEAST_SHARE = 1e-4


def probes(
    levels: Evaluate, edges: Array, is_whole: bool = False, terms: Array | float = 0.0
) -> Array:
    """Sorted times, between which no level crosses zero and comes back. With `is_whole`, the same
    for every whole number. The levels must be smooth between the `edges`. `terms` is the size of
    what each is the difference of."""
    curve = following(levels, edges, least_size=_LEAST_SHARE * terms)
    values = curve.coefficients
    # A polynomial lies within the range of its coefficients, and is monotone if they are.
    low, high = values.min(axis=1), values.max(axis=1)
    may_cross = np.floor(low) < np.floor(high) if is_whole else (low <= 0) & (high >= 0)
    slopes = np.diff(values, axis=1)
    may_turn = may_cross & (slopes.min(axis=1) < 0) & (slopes.max(axis=1) > 0)
    times, points = [curve.edges], lobatto_points(slopes.shape[1])
    for piece, level in np.argwhere(may_turn & np.isfinite(high - low)).tolist():
        samples = basis(len(points) - 1, points) @ slopes[piece, :, level]
        roots = Chebyshev.fit(points, samples, len(points) - 1).roots().real.astype(float)
        times.append(np.interp(roots, (0, 1), curve.edges[piece : piece + 2]))
    return np.unique(np.concatenate(times))


def changes(values: Callable[[Array], Array], early: Array, late: Array, most: int) -> Array:
    """The first instant of each new value of a step function, within the brackets from `early` to
    `late`. Only the first `most` are found."""
    for _ in range(_CUTS):
        if not np.any(np.nextafter(early, np.inf) < late):
            break
        times = np.linspace(early, late, _PARTS + 1, axis=1)
        found = values(times.ravel()).reshape(times.shape)
        is_new = np.abs(np.diff(found, axis=1)) > 0
        early, late = times[:, :-1][is_new][:most], times[:, 1:][is_new][:most]
    return late


def first_negative(level: Callable[[Array], Array], times: Array, values: Array) -> float:
    """The first instant after `times[0]` at which a smooth level is negative. It has these `values`
    at the two `times`, and is negative at the later."""
    for _ in range(_CUTS):
        if np.nextafter(times[0], np.inf) >= times[1]:
            break
        straight = finite(values[0] / (values[0] - values[1]))
        shares = np.sort(np.append(_EVEN, straight + _BESIDE)).clip(0, 1)
        trials = np.minimum(times[0] + (times[1] - times[0]) * shares, times[1])
        trials[-1] = times[1]
        found = level(trials)
        is_negative = (found < 0) & (trials > times[0])
        if not (after := int(is_negative.argmax())):
            break
        times, values = trials[after - 1 : after + 1], found[after - 1 : after + 1]
    return float(times[1])


def tidied(times: Array) -> Array:
    """To 15 digits, so that a jump that is found at 5.000000000000001 is at 5."""
    return np.array([float(f"{time:.15g}") for time in times.tolist()])
