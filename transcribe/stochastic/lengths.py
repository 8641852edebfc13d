"""How long a step may be. It is decided before anything is drawn, as a step that was refused for
what it drew would bias the run."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import TINY, Array, depends, rows, stack, used
from transcribe.interpreter.dynamics import Sides

# A step lasts at most this share of the fastest time constant. A mean is then within 0.1% for each
# factor e by which it grows, or without noise within a millionth.
_OF_A_TIME_CONSTANT = 0.08
# It changes a count by at most this share, in the mean and in the standard deviation. A count of
# one is then touched in 2% of the steps.
_OF_A_COUNT = 0.15
# Noise that depends on its state changes in a step by a share with at most this variance.
_OF_THE_NOISE = 0.02
# A step keeps this many standard deviations clear of a threshold.
_CLEAR = 3.0
# But a random run may pass one by this share of its two sides together, as it would else stall.
_BLUR = 0.001
# Any other crossing is passed by this share, so that the next step starts on the new side.
_JUST_PAST = 1e-10
# A noise-free run goes this share of the way to a crossing, until that is near.
_APPROACH = 0.9
# It is near within this share of the cell.
_NEAR = 1e-3
# No time constant makes a step shorter than this share of the cell, as a root's is zero at zero.
SHORTEST = 1e-3
# Nor does noise that vanishes nearby make it shorter than this share.
_SHORTEST_FOR_NOISE = 1 / 4
# Nor does a threshold that a random run lingers at, than this share.
SHORTEST_AT_A_THRESHOLD = 1 / 64


class Lengths(NamedTuple):
    """The longest step that is accurate, and the time `until` a threshold; if many individuals may
    `leap` in it, and if none moves. Also the step that the time constants `wanted` in the second
    case, and the time until a `crossing` that chance plays no part in."""

    leap: Any
    leap_until: Any
    still: Any
    still_until: Any
    wanted: Any
    crossing: Any


class Motion(NamedTuple):
    """`moves` has what each flow does to the states `x`, and the `noise` is of the `noisy` ones."""

    x: ca.SX
    t: ca.SX
    moves: Array
    noisy: Array
    rates: ca.SX
    drifts: ca.SX
    noise: ca.SX

    @property
    def _moves(self) -> ca.DM:
        return ca.sparsify(ca.DM(self.moves)) if self.moves.size else ca.DM(*self.moves.shape)

    @property
    def mean(self) -> ca.SX:
        return stack([self.drifts + self._moves @ self.rates])

    def slopes(self, column: ca.SX) -> ca.SX:
        """Its mean rate of change."""
        along = stack([self.x, self.t]), stack([self.mean, ca.SX(1)])
        return stack([ca.jacobian(column, along[0]) @ along[1]])

    def wandering(self, column: ca.SX, moved: ca.SX, time: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Its variance, if each flow `moved` so many in some `time`; and the size of its usual
        jump, as far as that is due to them."""
        gradients = ca.jacobian(column, self.x)
        jumps = gradients @ self._moves
        by_jumps = stack([(jumps * jumps) @ moved])
        sizes = gradients[:, self.noisy.tolist()] if len(self.noisy) else ca.SX(column.numel(), 0)
        variances = by_jumps + stack([(sizes * sizes) @ self.noise**2]) * time
        distance = stack([ca.fabs(jumps) @ moved])
        return variances, by_jumps / (distance + TINY) * (by_jumps / (variances + TINY))


def lengths_of(motion: Motion, sides: Sides, cell: ca.SX, is_random: bool) -> ca.SX:
    """The fields of `Lengths`, in a `cell` of that width."""
    still = motion._replace(rates=0 * motion.rates)
    steepness = rows(stack([ca.diag(ca.jacobian(_in_place(motion), motion.x))]), motion.noisy)
    by_noise = ca.fmax(_least(_lasts(_OF_THE_NOISE, steepness**2)), _SHORTEST_FOR_NOISE * cell)

    def longest(own: Motion) -> ca.SX:
        return ca.fmin(
            ca.fmax(_OF_A_TIME_CONSTANT * _time_constant(own), SHORTEST * cell), by_noise
        )

    leap = ca.fmin(longest(motion), _by_counts(motion))
    (leap_until, crossing), (still_until, _) = (
        _until(each, sides, cell, is_random) for each in (motion, still)
    )
    wanted = _OF_A_TIME_CONSTANT * _time_constant(still)
    return stack(list(Lengths(leap, leap_until, longest(still), still_until, wanted, crossing)))


def _in_place(motion: Motion) -> ca.SX:
    noise = ca.SX.zeros(motion.x.numel())
    for row, place in enumerate(motion.noisy.tolist()):
        noise[place] = motion.noise[row]
    return noise


def _least(column: ca.SX) -> ca.SX:
    """What is NaN is left out."""
    return ca.mmin(stack([column])) if column.numel() else ca.SX(np.inf)


def _lasts(amount: ca.SX | float, rate: ca.SX) -> ca.SX:
    """How long an amount lasts, which is all but for ever unless the rate is positive. A plain
    quotient by zero may be minus infinity, or in some versions of CasADi NaN."""
    return (amount + TINY**0.5) / ca.fmax(rate, TINY)


def _time_constant(motion: Motion) -> ca.SX:
    """From the loops of one or two states, which no change of units alters."""
    slopes = ca.jacobian(motion.mean, motion.x)
    loops = stack([ca.sum2(ca.fabs(slopes * slopes.T))])
    return ca.sqrt(_least(_lasts(1, loops)))


def _by_counts(motion: Motion) -> ca.SX:
    """A state that is only added to, and moves nothing, may change as it likes."""
    matters = used(motion.x, stack([motion.rates, motion.drifts, motion.noise]))
    chosen = np.flatnonzero((matters & motion.moves.any(axis=1)) | (motion.moves < 0).any(axis=1))
    allowed = _OF_A_COUNT * ca.fmax(rows(motion.x, chosen), 1)
    means, variances = (
        rows(stack([each @ motion.rates]), chosen)
        for each in (motion._moves, ca.fabs(motion._moves))
    )
    return _least(stack([_lasts(allowed, ca.fabs(means)), _lasts(allowed**2, ca.fabs(variances))]))


def _until(motion: Motion, sides: Sides, cell: ca.SX, is_random: bool) -> tuple[ca.SX, ca.SX]:
    """Until the first of the comparisons may change its side; and until the first of those that
    states move, but not at random."""
    is_steered = depends(sides.margins, motion.x)

    def crossings(chosen: Array, blur: float) -> ca.SX:
        times = _lasts(sides.margins + blur * sides.sizes, -motion.slopes(sides.margins))
        return rows(times + _JUST_PAST * cell, np.flatnonzero(chosen))

    def approached(times: ca.SX) -> ca.SX:
        first = _least(times)
        return ca.if_else(first > _NEAR * cell, _APPROACH * first, first)

    timed = _least(crossings(~is_steered & depends(sides.margins, motion.t), _JUST_PAST))
    if not is_random:
        return ca.fmin(timed, approached(crossings(is_steered, _JUST_PAST))), ca.SX(np.inf)
    variances = motion.wandering(sides.margins, motion.rates, ca.SX(1))[0]
    reached = _lasts(ca.fmax(sides.margins / _CLEAR, _BLUR * sides.sizes) ** 2, ca.fabs(variances))
    near = _least(stack([crossings(is_steered, _BLUR), rows(reached, np.flatnonzero(is_steered))]))
    is_quiet = np.array([each.is_zero() for each in variances.elements()], dtype=bool)
    return (
        ca.fmin(timed, ca.fmax(near, SHORTEST_AT_A_THRESHOLD * cell)),
        approached(crossings(is_steered & is_quiet, _JUST_PAST)),
    )
