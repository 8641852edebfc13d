"""What the cost loses because a soft limit or a kink is crossed at a mesh point, and not beside it.

A quadrature charges a slack at one point for that point's whole weight. So the solver may hold a
crossing on the point, and treat a soft limit as hard where it would pay to pass it briefly. The
multipliers show this. None can be denser than the slack's price, so each must last for its mass
over that price, and it then meets whatever room its limit leaves in that time.
"""

from __future__ import annotations

import numpy as np

from transcribe.arrays import TINY, Array, finite
from transcribe.collocation.schemes import Scheme
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.trajectory.trajectory import Trajectory


def lost_at_crossings(
    trajectory: Trajectory, scheme: Scheme, masses: Array, limits: Array
) -> Array:
    """For each interval, from each limit's multiplier there and its values at the check points."""
    functions, points = hamiltonian(trajectory.model), scheme.check_points
    if not functions.mixed.any() or not len((steering := functions.slack_steering).limits):
        return np.zeros(len(masses))
    samples, by_interval = trajectory.sample(points), trajectory.by_interval
    slopes = functions.in_controls(*samples, *trajectory.multipliers(points)).slope
    prices = trajectory.steps[:, None] * (scheme.check_weights @ by_interval(finite(slopes)))
    (entries,) = steering.evaluate(*samples, trajectory.constants)
    entries = scheme.check_weights @ by_interval(finite(entries))
    own = masses[:, steering.limits] * functions.mixed[steering.limits]
    shares = np.abs(own * entries) / (np.abs(prices[:, steering.controls]) + TINY)
    lost = _mass_times_room(np.abs(own), shares, -limits[..., steering.limits], points)

    # A slack's own lower bound takes the part of its price that no limit does.
    slacks, left = np.unique(steering.controls), prices.copy()
    np.add.at(left.T, steering.controls, (own * entries).T)
    left, above = np.maximum(left[:, slacks], 0), samples.u - trajectory.case.controls.lower
    shares = left / (np.abs(prices[:, slacks]) + TINY)
    return lost + _mass_times_room(left, shares, by_interval(finite(above[:, slacks])), points)


def _mass_times_room(
    masses: Array, shares: Array, rooms: Array, points: tuple[float, ...]
) -> Array:
    """Each mass lasts for that share of its interval in which there is least room."""
    ordered, middles = np.sort(np.maximum(rooms, 0), axis=1), np.minimum(shares, 1) / 2
    hats = np.stack([np.interp(middles, points, each) for each in np.eye(len(points))], axis=1)
    return np.sum(masses * np.sum(hats * ordered, axis=1), axis=1)
