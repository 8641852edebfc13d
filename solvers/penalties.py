"""Weights on the squares of each control's rise and bulge over each interval.

Where H is linear in a control, the scheme misjudges the cost of a zigzag by a term of order
stiffness·h³·rise², which may have the wrong sign; the penalty on the rise outweighs it. A free
midpoint has no curvature at all, so its bulge is charged at a fixed rate. Both vanish as h⁴,
neither is part of the reported cost, and the error estimate sees whatever bias they leave.
"""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array, finite, widen
from transcribe.collocation.layout import path_kinds
from transcribe.collocation.mesh import Mesh
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.trajectory import Trajectory

_MIDDLE = (0.5,)


def penalty_weights(
    guess: Trajectory, mesh: Mesh, sizes: Array, cost_variation: float, adaptive: bool
) -> tuple[Array, Array]:
    """A fixed mesh is the textbook scheme, so only its first, rough pass penalises the rise."""
    steps = (mesh.widths * np.diff(guess.knot_times)[mesh.segment])[:, None]
    shares = steps / (steps.sum() or 1.0)
    per_size = cost_variation / sizes**2
    bulge = 1e-4 * shares * per_size
    if guess.duals is None:
        return 1e-1 * shares**3 * per_size, bulge
    if not adaptive or not guess.model.nu:
        return 0 * bulge, bulge

    functions = hamiltonian(guess.model)
    arguments = (*guess.sample(_MIDDLE), *guess.multipliers(_MIDDLE))
    _, curvature, leverage = map(finite, functions.in_controls(*arguments))
    is_flat = curvature.max(axis=0) * sizes < 1e-2 * leverage.max(axis=0)
    if not is_flat.any():
        return 0 * bulge, bulge
    old = np.searchsorted(guess.mesh.edges, mesh.places(_MIDDLE)[:, 0]) - 1
    stiffness = finite(functions.stiffness(*arguments)[0])
    # A sliver between longer intervals would otherwise be free to spike.
    spans = np.maximum(steps, 0.7 * widen(steps))
    # Under a mixed constraint, terms that cancel in H do not cancel in the scheme's error.
    strength = np.where(path_kinds(guess.model).curved, 0.07, 0.02)
    rise = strength * stiffness[old] * spans**3 - np.maximum(curvature[old], 0) * steps / 24
    return np.where(is_flat, np.maximum(rise, 0), 0.0), bulge
