"""What a system is like in a region, from its rates at a spread of probes. No grid is needed."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable

import numpy as np

from transcribe.arrays import NEAR_ZERO, TINY, Array, finite
from transcribe.errors import ModelError
from transcribe.modelling.case import Bounds
from transcribe.solvers.bellman.coverage import refusal
from transcribe.solvers.bellman.lattice import Lattice
from transcribe.solvers.bellman.moves import through
from transcribe.solvers.bellman.system import Inputs, Slopes, System

# A law is followed from this many states in its region.
_PROBES = 128
# Its values are compared at this many, of which some will lie near any kink.
_SAMPLES = 1024
# A positive state whose range spans this ratio gets a logarithmic axis.
_WIDE = 30.0
# A range that starts at zero is resolved down to this share of its top.
_LOWEST = 1e-6
# A cost to go that is under this share of the usual one is judged as if it were that share.
_SMALL = 0.1
# Rates of discount are one if they agree to this.
_SAME_RATE = 1e-9
# An inflow is an import of cases, and no part of an outbreak, if under this share of the usual
# rate.
_TRICKLE = 1e-3
# The rates are sampled at this many times.
_TIMES = 8
# A control without bounds is first tried up to what crosses the region this often in the horizon.
_CROSSINGS = 10
# Limits are looked at this often in a step, by whether it is a whole period of a held control.
_CHECKS = {False: 2, True: 8}
# A lattice with more decisions than this leaves too little room for a grid.
_MOST_DECISIONS = 256
# The fewest values of a control in a lattice, as two second differences need.
FEWEST_VALUES = 4


class Survey:
    """`samples` are states in the `region`, and `probes` the first few. The very first is the
    initial one if it `has_start`. `box` is the part of the region that is within the states'
    bounds, and is above zero where it `is_log`.

    `weights` scale the limits by their ranges, and are zero for bounds that the dynamics keep
    anyway. The costs fall at the rate `discount`; if it `is_timed`, time matters in other ways too.
    `ranges` has first ranges for the controls, and then for each impulse's sizes. Noise takes no
    state under its value in `floors`.
    """

    def __init__(self, system: System, region: Bounds) -> None:
        self.system, self.region, schedule = system, region, system.schedule
        self.inputs = [system.controls, *(each.sizes for each in system.jumps)]
        for each in self.inputs:
            _check_count(each)
        self.weights = np.ones(len(system.limits))
        self.bounds = bounds = Bounds(*(each[system.kept] for each in system.case.states))
        # An impulse may bring back a state that starts beyond its bounds.
        self.box = box = (
            region
            if any(x.earliest == schedule.start for x in system.jumps)
            else Bounds(*bounds.clip(np.array(region)))
        )
        for index in np.flatnonzero(box.lower >= box.upper)[:1]:
            raise ModelError(f"The region of {system.labels[index]!r} is outside its bounds.")
        start = system.case.initial[system.kept]
        self.has_start = bool(np.all((start >= box.lower) & (start <= box.upper)))
        self.generator = np.random.default_rng(0)
        last = schedule.dates[-1]
        self._last = last + max(last - schedule.start, 1.0) if system.is_endless else last
        self.probes = self._spread((box.lower > 0) & (box.upper > _WIDE * box.lower))[:_PROBES]
        self.ranges = [_first_range(each, np.ones(len(each.labels))) for each in self.inputs]
        self.ranges[0] = _first_range(system.controls, self._reach())
        self.is_log = self._logarithmic()
        lowest = np.fmin(_LOWEST * box.upper, np.where(start > 0, start, np.nan))
        self.box = Bounds(np.where(self.is_log & (box.lower == 0), lowest, box.lower), box.upper)
        self.samples = self._spread(self.is_log)
        self.samples[: self.has_start] = start
        self.probes = self.samples[:_PROBES]
        self._weigh_limits()
        self.floors = np.array(
            [
                0.0
                if n in system.noisy and box.lower[n] >= 0 and self._keeps(n, 0.0, -1)
                else -np.inf
                for n in range(len(start))
            ]
        )
        self._find_discount()

    def _spread(self, is_log: Array) -> Array:
        """On a logarithmic axis, half are even in the logarithm and half in the state."""
        from scipy.stats import qmc

        shares = qmc.Sobol(len(is_log), scramble=False).random(_SAMPLES) + 0.5 / _SAMPLES
        lower, upper = self.box
        ratios = np.divide(upper, lower, out=np.ones(len(lower)), where=is_log)
        is_spread = is_log & (self.generator.random(shares.shape) < 0.5)
        return np.where(is_spread, lower * ratios**shares, lower + shares * (upper - lower))

    def moment(self, time: float, width: float = 0.0) -> Array:
        return self.system.moment(time, width, self.weights)

    def moments(self, time: float, width: float, longest: float) -> list[Array]:
        """The integrator's steps within one of the law's. Limits are looked at after each."""
        longest = (
            min(longest, width / _CHECKS[self.system.schedule.is_held])
            if self.has_limits
            else longest
        )
        edges = self.system.schedule.pieces(time, time + width, longest)
        return [self.moment(first, last - first) for first, last in itertools.pairwise(edges)]

    def key(self, moments: list[Array]) -> Hashable | None:
        """The same for steps that differ only by the discount."""
        rows, signals = np.array(moments), self.system.case.model.ns
        if self.is_timed or rows[:, 2 + signals : 2 + 2 * signals].any():
            return None
        return rows[:, 1].astype(np.float32).tobytes(), rows[:, 2:].tobytes()

    def sizes(self, values: Array) -> Array:
        """What errors in these costs to go are relative to."""
        return np.maximum(np.abs(values), _SMALL * np.abs(values).mean() + TINY)

    def coordinates(self, points: Array) -> Array:
        """In widths of the box."""

        def plain(points: Array) -> Array:
            return np.where(self.is_log, np.log(np.maximum(points, NEAR_ZERO)), points)

        lower, upper = map(plain, self.box)
        return (plain(points) - lower) / (upper - lower)

    def paired(self, points: Array, which: int = 0) -> tuple[Array, Array]:
        """Each point with each extreme of the controls, or of an impulse's sizes."""
        values = Lattice(self.inputs[which], self.ranges[which], 2).values
        return np.repeat(points, len(values), axis=0), np.tile(values, (len(points), 1))

    def slopes(self, points: Array) -> Slopes:
        """At times all over the horizon."""
        rows = self.paired(points)
        found = [self.system.slopes(*rows, self.moment(time)) for time in self.times()]
        return Slopes(*map(np.concatenate, zip(*found, strict=True)))

    def times(self) -> Array:
        shares = (np.arange(_TIMES) + np.random.default_rng(0).random(_TIMES)) / _TIMES
        return self.system.schedule.start + shares * (self._last - self.system.schedule.start)

    def _reach(self) -> Array:
        """How much of each control would hold the states against their drift, and also take them
        briskly across the region."""
        widths, slopes = np.ptp(self.box, axis=0), self.slopes(self.probes)
        effects = np.abs(finite(slopes.by_controls)).mean(axis=0).reshape(len(widths), -1)
        duration = self._last - self.system.schedule.start
        needed = np.abs(finite(slopes.rates)).mean(axis=0) + _CROSSINGS * widths / duration
        pace = (effects / needed[:, None]).max(axis=0)
        for control in range(len(pace)) if self.system.is_noise_decided else ():
            # But not so much that its noise alone scatters them over many regions.
            unit, moment = (
                np.tile(np.eye(len(pace))[control], (len(self.probes), 1)),
                self.moment(self._last),
            )
            with_it, without = (
                self.system.noise(self.probes, x, moment)[0] for x in (unit, 0 * unit)
            )
            scatter = np.abs(finite(with_it - without)).mean(axis=0) * np.sqrt(duration) / widths
            pace[control] = max(pace[control], scatter.max())
        return np.divide(1, pace, out=np.ones(len(pace)), where=pace > 0)

    def _on_edge(self, states: list[int], values: Array | float) -> Array:
        points = self.probes.copy()
        points[:, states] = values
        return points

    def _keeps(self, state: int, bound: float, outwards: int) -> bool:
        """Whether nothing takes a state across a bound. At zero the rate may only be a limit."""
        on_it = self._on_edge([state], bound or -outwards * NEAR_ZERO)
        if np.any(outwards * self.slopes(on_it).rates[:, state] > math.sqrt(NEAR_ZERO)):
            return False
        for time in self.times() if state in self.system.noisy else ():
            (noise,) = self.system.noise(*self.paired(on_it), self.moment(time))
            if np.any(np.abs(noise[:, state]) > NEAR_ZERO**0.25):
                return False
        for which, jump in enumerate(self.system.jumps, 1):
            advance = through(jump.effect, [self.moment(jump.earliest)])
            after = advance(*self.paired(np.vstack([on_it, self.probes]), which)).after
            if np.any(outwards * (after[:, state] - bound) > math.sqrt(NEAR_ZERO)):
                return False
        return True

    def _logarithmic(self) -> Array:
        """States that stay positive, and either span decades or can grow from next to nothing, as
        the infected do. A model that is 0/0 where they all vanish changes fast near there too."""
        (lower, upper), size = self.box, len(self.system.kept)
        is_positive = [lower[n] >= 0 and self._keeps(n, 0.0, -1) for n in range(size)]
        positive = np.flatnonzero(is_positive).tolist()
        is_log = is_positive & (lower > 0) & (upper > _WIDE * lower)
        usual, grows = np.abs(finite(self.slopes(self.probes).rates)).mean(axis=0), set[int]()
        for count in range(1, size + 1):
            for states in map(list, itertools.combinations(positive, count)):
                slopes = self.slopes(self._on_edge(states, NEAR_ZERO))
                is_shut = np.all(
                    np.abs(finite(slopes.rates[:, states])) <= _TRICKLE * usual[states]
                )
                matrices = finite(slopes.by_states).reshape(-1, size, size)[:, states][..., states]
                if (
                    is_shut
                    and grows.isdisjoint(states)
                    and np.linalg.eigvals(matrices).real.max() > 0
                ):
                    grows.update(states)
        is_log[list(grows)] = True
        if np.isnan(self.slopes(self._on_edge(positive, 0.0)).rates).any():
            is_log |= is_positive & (lower == 0)
        return is_log

    def _weigh_limits(self) -> None:
        system, limits = self.system, self.system.case.model.limits
        ranges = np.abs(finite(self.slopes(self.probes).residuals)).max(axis=0, initial=0)
        self.weights = 1 / np.where(ranges > 0, ranges, 1.0)
        for side, bounded in enumerate((limits.lower_states, limits.upper_states)):
            for number, state in enumerate(system.kept.tolist()):
                bound = system.case.states[side][state]
                if state in bounded and (
                    np.isinf(bound) or self._keeps(number, bound, 2 * side - 1)
                ):
                    self.weights[system.limits == limits.row_of_bound(state, side)] = 0.0
        self.has_mixed = bool(system.is_mixed.any())
        self.has_limits = bool(self.weights[~system.is_mixed].any())
        conditions = np.abs(finite(system.final(self.probes, self.moment(self._last))[1])).max(
            axis=0
        )
        self.condition_weights = 1 / np.where(conditions > 0, conditions, 1.0)

    def _find_discount(self) -> None:
        system, signals = self.system, self.system.case.model.ns
        terms = []
        for time in self.times():
            moment = self.moment(time)
            # Sloping signals are looked out for step by step.
            moment[2 + signals : 2 + 2 * signals] = 0.0
            slopes = system.slopes(*self.paired(self.probes), moment)
            terms.append(np.hstack([slopes.cost, slopes.by_time]))
            for which, jump in enumerate(system.jumps, 1):
                if jump.earliest < jump.latest:
                    terms.append(
                        np.hstack(jump.cost_slopes(*self.paired(self.probes, which), moment))
                    )
        costs, changes = finite(np.concatenate(terms)).T
        largest = np.abs(costs).argmax()
        self.discount = float(-changes[largest] / costs[largest]) + 0.0 if costs[largest] else 0.0
        self.is_timed = not np.allclose(changes, -self.discount * costs, _SAME_RATE, TINY)
        self.is_timed |= system.is_timed
        self.is_timed |= any(x.is_timed for x in system.jumps if x.earliest < x.latest)
        if system.is_endless:
            self._check_steady()

    def _check_steady(self) -> None:
        system, advice = self.system, "Give the horizon an end"
        if self.is_timed or self.discount < 0:
            raise refusal(
                "an endless horizon on which p.t is more than one discount on all the costs, "
                f"penalties and impulses. {advice}"
            )
        if self.discount and system.has_final_cost:
            raise refusal(f"a final cost beside a discount, on an endless horizon. {advice}")
        for jump in system.jumps:
            if math.isinf(jump.latest) and not jump.is_optional:
                raise refusal(f"impulse {jump.name!r}, which must happen but has no latest time")


def _first_range(inputs: Inputs, reach: Array) -> Bounds:
    """The bounds; or where there is none, as far as the `reach`."""
    lower, upper = inputs.bounds
    rest = inputs.bounds.clip(0.0)
    return Bounds(
        np.where(np.isinf(lower), rest - reach, lower),
        np.where(np.isinf(upper), rest + reach, upper),
    )


def _check_count(inputs: Inputs) -> None:
    count = math.prod(FEWEST_VALUES if each is None else len(each) for each in inputs.choices)
    if count > _MOST_DECISIONS:
        raise refusal(
            f"{len(inputs.labels)} decisions at once. Even a coarse lattice of them has {count:,} "
            f"points, and the limit is {_MOST_DECISIONS}"
        )
