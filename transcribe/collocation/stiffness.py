"""Whether a model's fastest decays are too fast for a mesh to follow."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array
from transcribe.collocation.reach import effects
from transcribe.collocation.schemes import Scheme
from transcribe.trajectory.trajectory import Trajectory

# Over this many time constants, a Lobatto scheme passes on half of an error that should vanish.
_STIFF = 20
# A Runge-Kutta step is stable over 2.78 time constants, and coupling may double a state's own rate.
_STABLE_STEP = 1.39


def decays(trajectory: Trajectory) -> Array:
    """How many of the fastest state's time constants each interval holds."""
    rows, columns, slopes, *_, firsts = effects(trajectory)
    own = (rows == columns) & (rows < trajectory.model.nx)
    lengths = np.diff(firsts, append=trajectory.mesh.intervals)
    return trajectory.steps * np.repeat(slopes[:, own].max(axis=1, initial=0.0), lengths)


def parts_for_stability(trajectory: Trajectory, scheme: Scheme) -> Array:
    """Into how many each interval must be cut before the scheme's errors stop growing."""
    if not scheme.is_explicit:
        return np.zeros(trajectory.mesh.intervals)
    return decays(trajectory) * np.diff(scheme.points).max() / _STABLE_STEP


def is_stiff(trajectory: Trajectory) -> bool:
    return bool(decays(trajectory).max() > _STIFF)
