"""Where the nodes of an axis go."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid

from transcribe.arrays import Array
from transcribe.laws.grid import Axis

# Outside the region the density of nodes has halved at this share of its width.
_FADING = 0.08
# The share of the nodes that is spread without regard to where the cost to go bends.
_EVEN = 0.35
# A cell is wider than its neighbour by this share at most, or the cubics would swing.
_GROWTH = 0.4
# Cells are this many times narrower at a bound. The cost to go rises steeply in a thin layer there,
# and paths keep a whole cell away from it.
_AT_A_BOUND = 30
# Densities are worked out at this many places, from each of their parts.
_PLACES = 250


@dataclass(frozen=True, eq=False)
class Spacing:
    """The axis covers its `extent`, which has the `box` in it. A node lies on each of the state's
    `bounds`, where the cost to go has a kink. `need` has coordinates, and the
    density of nodes that a law on an earlier grid has asked for there."""

    is_log: bool
    box: tuple[float, float]
    extent: tuple[float, float]
    bounds: tuple[float, float]
    need: tuple[Array, Array] | None = None

    def axis(self, count: int) -> Axis:
        places, density = self._density()
        count -= self.is_log
        widths = trapezoid(density, places) / (count * density)
        inner = [x for x in self.bounds if self.extent[0] < x < self.extent[1]]
        for bound in self._coordinates(inner) if self.need else ():
            at = np.searchsorted(places, bound)
            places, widths = (
                np.insert(places, at, bound),
                np.insert(widths, at, widths[at] / _AT_A_BOUND),
            )
        widths = (widths + _GROWTH * np.abs(places[:, None] - places)).min(axis=1)
        passed = cumulative_trapezoid(1 / widths, places, initial=0)
        pins = {0: self.extent[0], count - 1: self.extent[1]}
        for bound in inner:
            share = np.interp(self._coordinates(bound), places, passed) / passed[-1]
            pins.setdefault(round(share * (count - 1)), bound)
        numbers = sorted(pins)
        marks = np.interp(self._coordinates([pins[n] for n in numbers]), places, passed)
        nodes = np.interp(np.interp(np.arange(count), numbers, marks), passed, places)
        nodes = np.exp(nodes) if self.is_log else nodes
        nodes[list(pins)] = list(pins.values())
        return Axis(np.append(0.0, nodes) if self.is_log else nodes, self.is_log)

    def _coordinates(self, states: Any) -> Array:
        return np.log(states) if self.is_log else np.asarray(states)

    def _density(self) -> tuple[Array, Array]:
        (lower, upper), (first, last) = self._coordinates([self.box, self.extent])
        width = upper - lower
        away = (
            _FADING * width * (np.geomspace(1, 1 + (last - first) / (_FADING * width), _PLACES) - 1)
        )
        parts = [np.linspace(lower, upper, _PLACES), lower - away, upper + away]
        places = np.unique(np.clip(np.concatenate([*parts, *(self.need or ())[:1]]), first, last))
        inside = np.clip(places, lower, upper)
        density = np.ones(len(places))
        if self.is_log:
            # As many again are even in the state itself.
            density += width * np.exp(inside - upper) / -np.expm1(-width)
        density /= 1 + np.abs(places - inside) * density / (_FADING * width)
        if self.need is None:
            return places, density
        needed = np.interp(places, *self.need)
        shares = (each / trapezoid(each, places) for each in (density, needed))
        return places, _EVEN * next(shares) + (1 - _EVEN) * next(shares)

    def needing(self, axis: Axis, bends: Array) -> Spacing:
        """`bends` has, for each cell of that axis, the second differences that paths met in it. The
        sum of their errors is least if the density goes as the cube root."""
        nodes, bends = axis.coordinates[self.is_log :], bends[self.is_log :]
        if not bends.any():
            return self
        density = np.cbrt(bends / np.diff(nodes))
        density = np.convolve(np.pad(density, 1, mode="edge"), [0.25, 0.5, 0.25], mode="valid")
        return dataclasses.replace(self, need=((nodes[:-1] + nodes[1:]) / 2, density))
