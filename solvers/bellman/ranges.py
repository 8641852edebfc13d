"""The range in which a decision is looked for, where its bounds are missing or far too wide."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array
from transcribe.modelling.case import Bounds
from transcribe.solvers.bellman.lattice import Lattice

# A decision is at the end of its range if it is within this share.
_AT_THE_END = 0.02
# The range is too narrow if this many paths are there at once. One alone may be a grid's noise.
_PRESSING = 2
# That end then moves out by this many times the range's width.
_WIDER = 2.0
# A range is narrowed if the decisions use under this share of it.
_UNUSED = 0.2
# Or this share, if it is the declared bounds: a finer grid may find a strategy that needs them.
_UNUSED_BOUNDS = 0.03
# It then has this share of what they use to spare, on each side. Shorter steps will ask for more.
_SPARE = 0.5
# But at least this share of the old range, in which a coarse lattice may have missed something.
_LEAST_SPARE = 0.01


def pressed(lattice: Lattice, by_step: list[Array]) -> Array:
    """For each end of each range, whether decisions reach it although it is no bound."""
    ends = np.array(lattice.ranges)
    near = _AT_THE_END * np.ptp(ends, axis=0)
    counts = np.max(
        [(np.abs(used[:, None] - ends) <= near).sum(axis=0) for used in by_step], axis=0
    )
    return (counts >= _PRESSING) & (ends != np.array(lattice.inputs.bounds)) & ~lattice.is_discrete


def next_range(lattice: Lattice, by_step: list[Array]) -> Bounds:
    if not len(used := np.vstack(by_step)):
        return lattice.ranges
    ends, bounds, is_pressed = (
        np.array(lattice.ranges),
        lattice.inputs.bounds,
        pressed(lattice, by_step),
    )
    width, least, most = np.ptp(ends, axis=0), used.min(axis=0), used.max(axis=0)
    wider = ends + _WIDER * width * is_pressed * [[-1], [1]]
    spare = np.maximum(_SPARE * (most - least), _LEAST_SPARE * width)
    narrower = np.clip([least - spare, most + spare], *ends)
    unused = np.where((ends == np.array(bounds)).all(axis=0), _UNUSED_BOUNDS, _UNUSED)
    is_loose = (most > least) & (most - least < unused * width)
    is_loose &= ~(is_pressed.any(axis=0) | lattice.is_discrete)
    return Bounds(*bounds.clip(np.where(is_loose, narrower, wider)))
