"""Adaptive integration of a model's rates and integrals, by SciPy's LSODA."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import NEAR_ZERO, Array, finite, stack
from transcribe.simulation.chatter import Chatter
from transcribe.simulation.lsoda import lsoda
from transcribe.simulation.newton import Newton

Inputs = Array | Callable[[float], Array]

# A positive state is followed down to this share of its value at the start.
_DEEPEST = 1e-20
# Between two waves it may fall further, so a second try follows every state down to this share.
_BETWEEN_WAVES = 1e-100
# A state within this many of its absolute tolerances from zero has lost its digits.
_LOST = 1e6
# Moving the inputs by this share, a few roundings, shows how noisy a rate is.
_NUDGE = 1e-14
# A rate under this many times its noise is nothing but noise.
_NOISES = 1e3
# No state is measured by less than this share of what its last rate would add to it.
_STARTING = 1e-3
# A smaller rate counts as zero. LSODA divides by a multiple of it, which would overflow.
_UNDERFLOW = 1e-250
# No absolute tolerance is smaller, or LSODA would try to follow the jump that this makes in a rate.
_LEAST_TOLERANCE = 1e20 * _UNDERFLOW
# An integration with a looser tolerance than this is only for a start, and is not tried as hard.
_ROUGH = 1e-6
_NO_CORNERS = np.zeros(0)


def just_inside(start: Any, end: Any) -> tuple[Any, Any]:
    """The ends of a span, moved in by a few roundings so that a jump at either is left out."""
    margin = np.minimum(1e-14 * np.maximum(np.abs(start), np.abs(end)), (end - start) / 4)
    return start + margin * (start != 0), end - margin


class IntegrationFailure(ArithmeticError):
    """The integrator stopped at `time`, with the model at `state`, perhaps as it `slides`."""

    def __init__(self, time: float, state: Array, slides: bool = False) -> None:
        super().__init__(f"integration failed at t={time:g}")
        self.time, self.state, self.slides = time, state, slides


class Integrator:
    """For y' = `rates`, where y has a number of `states` and then integrals.

    `moving` stacks y, the time and the inputs, and the `fixed` symbols are constant during a call.
    `roots` finds the algebraic inputs. Any `triggers` are watched for sliding. `steps` counts all
    that were taken.
    """

    def __init__(
        self,
        rates: ca.SX,
        moving: ca.SX,
        fixed: ca.SX,
        states: int,
        roots: Newton | None,
        triggers: Sequence[ca.SX] = (),
    ) -> None:
        self.size, self._states, self._roots, self.steps = rates.numel(), states, roots, 0
        # One number that changes with any of the triggers follows the rates.
        sides = ca.dot(stack(triggers), ca.DM(np.cos(np.arange(len(triggers)))))
        self._has_triggers = bool(triggers)
        rates = rates * (ca.fabs(rates) > _UNDERFLOW)
        self._rates = ca.Function("rates", [moving, fixed], [stack([rates, sides])])

    def rates(
        self, inputs: Inputs, fixed: Array, first: float, last: float
    ) -> Callable[[Array, float], Array]:
        """The right-hand side. Time is kept between `first` and `last`, as a jump may lie
        beyond."""
        size = self.size
        moving, result = np.zeros(self._rates.numel_in(0)), np.zeros(size + 1)
        own = result[:size]
        buffer, run = self._rates.buffer()
        buffer.set_arg(0, moving.data)
        buffer.set_res(0, result.data)
        if fixed.size:
            buffer.set_arg(1, fixed.data)
        if not callable(inputs):
            moving[size + 1 :] = inputs
        solve = self._roots and self._roots.bound(moving, fixed)

        # The last argument keeps alive what `run` points to.
        def evaluate(y: Array, t: float, since: float = 0.0, _: object = (buffer, fixed)) -> Array:
            t += since
            t = first if t < first else last if t > last else t
            moving[:size], moving[size] = y, t
            if callable(inputs):
                moving[size + 1 :] = inputs(t)
            if solve:
                solve()
            run()
            return own

        return Chatter(evaluate, result[size:]) if self._has_triggers else evaluate

    def advance(
        self,
        start: Array,
        times: Array,
        inputs: Inputs,
        fixed: Array,
        accuracy: float,
        longest_step: float = 0.0,
        corners: Array = _NO_CORNERS,
    ) -> Array:
        """y at each of the sorted `times`, from `start` at the first of them. No step passes those
        that are `corners`."""
        span = times[-1] - times[0]
        if span <= 1e-13 * abs(times[-1]):
            return np.tile(start, (len(times), 1))
        rates = self.rates(inputs, fixed, *just_inside(times[0], times[-1]))
        first = rates(start, times[0]).copy()
        if not np.isfinite(first).all():
            # x·log(x) and S·I/N have limits at zero, which a value just above it gives.
            if not np.isfinite(rates(np.where(start == 0, NEAR_ZERO, start), times[0])).all():
                raise IntegrationFailure(times[0], start)
            start = np.where(start == 0, NEAR_ZERO, start)
        # From zero, or a tiny first step would be lost in rounding, and LSODA would print so.
        elapsed = times - times[0]
        floor, shallow = span * self._flicker(inputs, fixed, start, times), None
        for number, tolerances in enumerate(absolute_tolerances(rates, start, times, accuracy)):
            path, info, has_failed = lsoda(
                rates,
                start,
                elapsed,
                args=(times[0],),
                rtol=accuracy,
                atol=np.maximum(tolerances, floor),
                tcrit=np.concatenate([corners - times[0], elapsed[-1:]]),
                hmax=longest_step,
                mxstep=int(30 / accuracy**0.3),
            )
            if isinstance(rates, Chatter) and rates.time is not None:
                raise IntegrationFailure(rates.time, start, slides=True)
            is_good = np.asarray(np.isfinite(path).all(axis=1))
            is_good[1:] &= info["tcur"] >= elapsed[1:] - 1e-9 * span
            if has_failed or not is_good.all():
                if shallow is None:
                    continue
                path, info = shallow
            elif number == 0 and accuracy <= _ROUGH and _is_lost(path, tolerances, self._states):
                shallow = path, info
                continue
            self.steps += int(info["nst"][-1])
            if not np.isfinite(first).all() and _depends_on_the_offset(rates, path[-1], times[-1]):
                raise IntegrationFailure(times[0], np.where(start == NEAR_ZERO, 0.0, start))
            return path
        last = max(int(np.logical_and.accumulate(is_good)[:-1].sum()) - 1, 0)
        raise IntegrationFailure(times[last], path[last])

    def _flicker(self, inputs: Inputs, fixed: Array, start: Array, times: Array) -> Array | float:
        """What the rounding of varying inputs does to the integrands, and to any rate that is
        nothing else, as 1 - u is when u is one. No step would be short enough to follow it."""
        if not callable(inputs):
            return 0.0
        middle = (times[0] + times[-1]) / 2
        here, nudged = (
            self.rates(inputs(middle) * factor, fixed, middle, middle)(start, middle)
            for factor in (1, 1 + _NUDGE)
        )
        noise = finite(np.abs(nudged - here))
        return noise * ((np.arange(self.size) >= self._states) | (np.abs(here) < noise))


def absolute_tolerances(
    rates: Callable[[Array, float], Array], start: Array, times: Array, accuracy: float
) -> Iterator[Array]:
    """A compartment needs relative accuracy however small it gets, or it comes back with the wrong
    sign. A state that is only the rounding of larger terms cannot have it: hence further tries."""
    span, magnitude = times[-1] - times[0], np.abs(start)
    found = finite(np.array([rates(each, times[0]).copy() for each in start * _nudges(len(start))]))
    speed, noise = np.abs(found[0]), _NOISES * np.abs(found[1:] - found[0]).max(axis=0)
    rounding, size = (
        noise * span * (speed < noise),
        np.where(magnitude > NEAR_ZERO, magnitude, speed * span),
    )
    size = np.where(size > 0, size, 1e-6 * size[size > 0].min(initial=1.0))
    is_rough = accuracy > _ROUGH
    shares = [1e-5, 1e-5] if is_rough else [1e-9, 1e-1, 1e5]
    for number, share in enumerate(shares):
        if number == 1:
            # Where a rate only starts at this time, neither it nor the state shows a size yet.
            size = np.maximum(size, _STARTING * span * np.abs(finite(rates(start, times[-1]))))
        tolerances = size * np.where((start > 0) & (number == 0), _DEEPEST, accuracy * share)
        yield np.maximum(tolerances, rounding + _LEAST_TOLERANCE)
        if not is_rough and number == 0:
            # Between two waves a compartment may fall further still.
            yield np.maximum(size * _BETWEEN_WAVES, rounding + _LEAST_TOLERANCE)


def _is_lost(path: Array, tolerances: Array, states: int) -> bool:
    """Whether a state falls to where it has no digits left. It may yet grow again from there."""
    values, lost = np.abs(path[:, :states]), _LOST * tolerances[:states]
    return bool(((values < lost) & np.logical_or.accumulate(values > _LOST * lost)).any())


@functools.cache
def _nudges(size: int) -> Array:
    """Factors, the first row of which changes nothing."""
    return (
        1
        + _NUDGE
        * np.cos(np.outer(range(4), 1 + np.arange(size)))
        * np.arange(4).clip(0, 1)[:, None]
    )


def _depends_on_the_offset(rates: Callable[[Array, float], Array], y: Array, time: float) -> bool:
    """Whether the rates still depend on how near zero the start was put, as log(0) would."""
    thinner = np.where(np.abs(y) < 1e10 * NEAR_ZERO, 1e-10 * y, y)
    return not np.allclose(rates(y, time).copy(), rates(thinner, time), atol=NEAR_ZERO**0.2)
