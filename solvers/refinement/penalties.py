"""Weights on the squares of each control's rise and bulge over each interval.

Where H is linear in a control, a scheme misjudges the cost of a zigzag by a term that may have the
wrong sign; the penalty on the rise outweighs it. The freedom that a control gets for following a
constraint has no curvature at all, so its bulge is charged at a fixed rate. Both vanish with the
scheme's order, neither is part of the reported cost, and the verdict sees whatever bias they leave.
"""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array, finite, remembered, widen
from transcribe.collocation.layout import Layout, path_kinds
from transcribe.collocation.magnitudes import magnitudes
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.trajectory.trajectory import Trajectory

_MIDDLE = (0.5,)
# H is linear in a control if its curvature adds less than this share to its slope's terms.
_FLAT = 1e-2
# Shares of the cost's variation: for a bulge, and for a rise before anything is known of H.
_BULGE, _FIRST_RISE = 1e-4, 0.1
# Keeps a first solve from winding an angle round a full turn between two mesh points.
_WINDING = 2e-3
# Shares of H's stiffness. Under a mixed constraint, terms that cancel in H do not in the error.
_RISE, _CONSTRAINED_RISE = 0.02, 0.3
# Where the cost is indifferent, a control should carry on and not go where the barrier likes.
_OVER_BARRIER = 100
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
    guess: Trajectory, layout: Layout, variation: float, barrier: float, adaptive: bool
) -> tuple[Array, Array]:
    """A fixed mesh is the textbook scheme, so only its first, rough pass penalises the rise.
    `barrier` is what the solver's last barrier will add to the cost for each interval and control."""
    mesh, scheme = layout.mesh, layout.scheme
    steps = (mesh.widths * np.diff(guess.knot_times)[mesh.segment])[:, None]
    shares, per_size = steps / (steps.sum() or 1.0), variation / magnitudes(guess).controls ** 2
    is_constrained = layout.degrees > scheme.control_degree
    bulge = _BULGE * shares * per_size * is_constrained
    if guess.duals is None:
        tied = path_kinds(guess.model).tied
        can_wind = hamiltonian(guess.model).nonlinear | tied
        rise = np.where(can_wind, _WINDING, _FIRST_RISE * shares**3) * per_size
        # The rises over an interval's two halves, or else only its ends would be held together.
        return rise, np.where(tied, 4 * rise, bulge)
    if not adaptive or guess.model.held.all() or not flat_controls(guess).any():
        return 0 * bulge, bulge
    if scheme.is_explicit:
        # H's stiffness needs the whole of its Hessian, which may be out of reach.
        return _FIRST_RISE * shares**3 * per_size * flat_controls(guess) / guess.model.nu, bulge

    functions, old = hamiltonian(guess.model), guess.mesh.containing(mesh)
    arguments = (*guess.sample(_MIDDLE), *guess.multipliers(_MIDDLE))
    in_controls, sizes = functions.in_controls(*arguments), magnitudes(guess).controls
    curvature = np.maximum(finite(in_controls.curvature), 0)[old]
    stiffness = finite(functions.stiffness(*arguments)[0])[old]
    spans = np.maximum(steps, _SLIVER * widen(steps))
    rise = np.where(is_constrained, _CONSTRAINED_RISE, _RISE) * stiffness * spans**3
    if scheme.order > 4:
        # Such a scheme is exact for the second variation of straight lines.
        rise = rise * is_constrained
    if scheme.order < 4:
        rise = rise * (_COARSE * steps.sum() / spans) ** (4 - scheme.order)
    at_stake = (
        (np.abs(finite(in_controls.slope)) + finite(in_controls.leverage))[old] * sizes * spans
    )
    steady = np.maximum(_OVER_BARRIER * barrier - at_stake, 0) / sizes**2
    rise, bulge = rise + steady, bulge + steady * is_constrained
    return np.where(flat_controls(guess), np.maximum(rise - curvature * steps / 24, 0), 0.0), bulge
