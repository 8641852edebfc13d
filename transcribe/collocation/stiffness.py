"""Whether a model's fastest decays are too fast for a mesh to follow."""

from __future__ import annotations

from transcribe.arrays import Array
from transcribe.collocation.reach import effects
from transcribe.trajectory.trajectory import Trajectory

# Over this many time constants, a Lobatto scheme passes on half of an error that should vanish.
_STIFF = 20


def decays(trajectory: Trajectory) -> Array:
    """How many of the fastest state's time constants each interval holds."""
    rows, columns, slopes, *_ = effects(trajectory)
    own = (rows == columns) & (rows < trajectory.model.nx)
    return trajectory.steps * slopes[:, own].max(axis=1, initial=0.0)


def is_stiff(trajectory: Trajectory) -> bool:
    return bool(decays(trajectory).max() > _STIFF)
