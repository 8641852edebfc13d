"""Weights for the small penalties that keep controls steady.

Where H is linear in a control, a scheme misjudges the cost of a zigzag by a term that may have the
wrong sign; the penalty on the rise outweighs it. The freedom that a control gets for following a
constraint has no curvature at all, so its bulge is charged at a fixed rate. Both vanish with the
scheme's order. Controls that share a supply lie in long, concave valleys that gain next to nothing,
and damping each step keeps the solver from leaping about in them. None is part of the reported
cost, and the verdict sees whatever bias they leave.
"""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array, finite, remembered, widen
from transcribe.collocation.layout import Layout, path_kinds
from transcribe.collocation.magnitudes import magnitudes
from transcribe.collocation.transcription import Penalties
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.trajectory.trajectory import Trajectory

_MIDDLE = (0.5,)
# H is linear in a control if its curvature adds less than this share to its slope's terms.
_FLAT = 1e-2
# The penalty on a control's bulge, as a share of the cost's variation.
_BULGE = 1e-4
# The same for its rise, before anything is known of H. Many controls divide it by the root of their
# number; by the number itself, their zigzags get through.
_FIRST_RISE = 0.1
# Keeps a first solve from winding an angle round a full turn between two mesh points.
_WINDING = 2e-3
# Later, the penalty on a rise is this share of H's stiffness.
_RISE = 0.02
# It is larger under a mixed constraint, where terms that cancel in H do not in the error.
_CONSTRAINED_RISE = 0.3
# A control with under this share of its usual leverage should carry on, and not go where the
# barrier likes.
_INDIFFERENT = 0.03
# So its rise is charged this many times the error that is allowed.
_OVER_BARRIER = 200
# A step of every control by its whole size is charged this many times the accuracy asked for.
_MOVE = 8
# The same in a first solve, whose accuracy is a share of the cost's variation.
_FIRST_MOVE = 3
# A sliver between longer intervals would be free to spike, so it counts as this share of them.
_SLIVER = 0.7
# A scheme of lower order errs more: its penalty is the usual one on intervals of this share of the
# horizon, and falls only with its own order.
_COARSE = 0.05


@remembered
def flat_controls(solved: Trajectory) -> Array:
    found = hamiltonian(solved.model).in_controls(
        *solved.sample(_MIDDLE), *solved.multipliers(_MIDDLE)
    )
    curvature, leverage = finite(found.curvature).max(axis=0), finite(found.leverage).max(axis=0)
    return curvature * magnitudes(solved).controls < _FLAT * leverage


def penalty_weights(
    guess: Trajectory, layout: Layout, variation: float, accuracy: float, adaptive: bool
) -> Penalties:
    """A fixed mesh is the textbook scheme, so only its first, rough pass penalises the rise.
    `accuracy` is the share of the cost that the solver's last barrier will add to it."""
    model, mesh, scheme = guess.model, layout.mesh, layout.scheme
    steps = (mesh.widths * np.diff(guess.knot_times)[mesh.segment])[:, None]
    shares, sizes = steps / (steps.sum() or 1.0), magnitudes(guess).controls
    per_size = variation / max(model.nu, 1) ** 0.5 / sizes**2
    is_constrained = layout.degrees > scheme.control_degree
    bulge = _BULGE * shares * per_size * is_constrained
    none, smooth = 0 * bulge, _FIRST_RISE * shares**3 * per_size
    tied, each_step = (
        path_kinds(model).tied,
        accuracy / mesh.intervals / max(model.nu, 1) / sizes**2,
    )
    if guess.duals is None:
        rise = np.where(hamiltonian(model).nonlinear | tied, _WINDING * per_size, smooth)
        # The rises over an interval's two halves, or else only its ends would be held together.
        move = none + _FIRST_MOVE * variation * each_step * ~tied
        return Penalties(rise, np.where(tied, 4 * rise, bulge), move)
    if not adaptive or model.held.all() or not (is_flat := flat_controls(guess)).any():
        return Penalties(none, bulge, none)
    allowed = each_step * abs(guess.cost)
    move = none + _MOVE * allowed * (is_flat & ~tied)
    if scheme.is_explicit:
        # H's stiffness needs the whole of its Hessian, which may be out of reach.
        return Penalties(smooth * is_flat, bulge, move)

    functions, old = hamiltonian(model), guess.mesh.containing(mesh)
    arguments = (*guess.sample(_MIDDLE), *guess.multipliers(_MIDDLE))
    _, curvature, leverage = (finite(each)[old] for each in functions.in_controls(*arguments))
    stiffness = finite(functions.stiffness(*arguments)[0])[old]
    spans = np.maximum(steps, _SLIVER * widen(steps))
    rise = np.where(is_constrained, _CONSTRAINED_RISE, _RISE) * stiffness * spans**3
    if scheme.order > 4:
        # Such a scheme is exact for the second variation of straight lines.
        rise = rise * is_constrained
    if scheme.order < 4:
        rise = rise * (_COARSE * steps.sum() / spans) ** (4 - scheme.order)
    is_indifferent = leverage < _INDIFFERENT * leverage.max(axis=0)
    steady = _OVER_BARRIER * allowed * is_indifferent
    rise = np.maximum(rise + steady - np.maximum(curvature, 0) * steps / 24, 0)
    return Penalties(np.where(is_flat, rise, 0.0), bulge + steady * is_constrained, move)
