"""What a simulation has passed through, for the delayed values in its rates."""

from __future__ import annotations

import bisect
import functools
import itertools
from collections.abc import Callable

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, remembered, stack
from transcribe.errors import ModelError
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.derived import history_at
from transcribe.modelling.model import Model
from transcribe.modelling.timeline import Timeline
from transcribe.simulation.integrator import Inputs
from transcribe.simulation.schedule import tabulated
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Samples

MOST_LAGS = 100_000
# Times within this share of the horizon are one.
_SAME_TIME = 1e-11
# A history that is a function is sampled on this many pieces, and more finely where it bends.
_HISTORY_PIECES = 64


class Past:
    """The integration must stop at least once a lag, and `add` what it found."""

    def __init__(self, case: Case, timeline: Timeline, constants: Array, accuracy: float) -> None:
        model, self._timeline, self._constants = case.model, timeline, constants
        self._delays, self._lags = model.statement.delays, case.lags.tolist()
        self._sources, expressions = _functions(model)
        self._histories = [
            self._history(number, each, accuracy) for number, each in enumerate(expressions)
        ]
        controls = [control for control, _ in self._delays]
        self._columns = list(slices(controls).values())
        self._places = [slices(model.controls)[each.name] for each in controls]
        self._slack = _SAME_TIME * np.ptp(timeline.times)
        self._starts: list[float] = []
        self._pieces: list[Callable[[float], Array]] = []

    def with_stops(self, mesh: Mesh) -> Mesh:
        """Also where a jump comes back after one or two lags, as a jump or a kink."""
        times, knots = self._timeline.times, np.arange(self._timeline.segments + 1)
        if (count := np.ptp(times) / min(self._lags)) > MOST_LAGS:
            raise ModelError(f"The horizon is {count:,.0f} lags long; the limit is {MOST_LAGS:,}.")
        edges = np.interp(mesh.edges, knots, times)
        shifts = [*self._lags, *map(sum, itertools.combinations_with_replacement(self._lags, 2))]
        echoes = np.add.outer(edges[mesh.jumps | mesh.is_knot], shifts)
        stops = np.unique(np.append(echoes, times[0] + min(self._lags) * np.arange(1, count)))
        stops = stops[(np.diff(stops, prepend=-np.inf) > self._slack) & (stops < times[-1])]
        nearest = np.searchsorted((edges[:-1] + edges[1:]) / 2, stops)
        is_edge = np.abs(edges[nearest] - stops) <= self._slack
        places = np.where(is_edge, mesh.edges[nearest], np.interp(stops, times, knots))
        joined = np.union1d(mesh.edges, places)
        return Mesh(joined, np.isin(joined, np.append(mesh.edges[mesh.jumps], places)))

    def inputs(self, given: Inputs, start: float, end: float) -> Callable[[float], Array]:
        """`given` with the delayed values in their places, from one stop to the next."""
        margin = min(2 * self._slack, (end - start) / 2)

        def at(time: float) -> Array:
            values = np.array(given(time) if callable(given) else given)
            inside = min(max(time, start + margin), end - margin)
            for number, (lag, place) in enumerate(zip(self._lags, self._places, strict=True)):
                if (piece := bisect.bisect(self._starts, inside - lag)) > 0:
                    values[place] = self._pieces[piece - 1](time - lag)[self._columns[number]]
                else:
                    history = self._histories[number]
                    values[place] = history(inside - lag) if callable(history) else history
            return values

        return at

    def add(self, times: Array, fractions: tuple[float, ...], samples: Samples) -> None:
        """`times` has a row of `fractions` for each interval."""
        values = self._sources(*samples, self._constants)[0].reshape(*times.shape, -1)
        curve = Curve.through(times[:, 0], fractions, values)
        for interval, (start, end) in enumerate(times[:, [0, -1]].tolist()):
            if end > start:
                self._starts.append(start)
                self._pieces.append(curve.piece(interval, start, end))

    def _history(self, number: int, expression: Batch | None, accuracy: float) -> Inputs:
        if expression is not None:
            return lambda time: expression.once(np.array([time]), self._constants)[0]
        (start, end), lag = self._timeline.times[[0, -1]], self._lags[number]
        edges = np.linspace(start - lag, min(start, end - lag), _HISTORY_PIECES + 1)
        return tabulated(functools.partial(history_at, *self._delays[number]), edges, accuracy)


@remembered
def _functions(model: Model) -> tuple[Batch, list[Batch | None]]:
    delays, constants = [each for _, each in model.statement.delays], stack([model.v, model.p])
    sources = model.gated(stack([each.of for each in delays]))
    return Batch([model.x, model.u, model.t, model.s], constants, [sources]), [
        Batch([model.t], constants, [each.history]) if isinstance(each.history, ca.SX) else None
        for each in delays
    ]
