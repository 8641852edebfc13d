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
from transcribe.modelling.steps import just_after
from transcribe.simulation.integrator import Inputs
from transcribe.simulation.tables import OnTimes, one_by_one, with_jumps
from transcribe.trajectory.crossings import SAME_TIME
from transcribe.trajectory.curves import Curve

MOST_LAGS = 100_000
# A history is tabulated on this many pieces, and more finely where it bends.
_HISTORY_PIECES = 8
# The relative error of its integral.
_HISTORY_ACCURACY = 1e-11


class DelayLine:
    """The integration must pause at each of the `stops`, which are at most a lag apart, and `add`
    what it found. `histories` has what each delay's source was before the `start`."""

    def __init__(self, case: Case, histories: list[Curve], start: float, end: float) -> None:
        controls = [control for control, _ in case.model.statement.delays]
        self._lags, self.rounding = case.lags.tolist(), 10 * SAME_TIME * (end - start)
        if (count := (end - start) / min(self._lags)) > MOST_LAGS:
            raise ModelError(f"The horizon is {count:,.0f} lags long; the limit is {MOST_LAGS:,}.")
        self._columns = list(slices(controls).values())
        self._places = [slices(case.model.controls)[each.name] for each in controls]
        self._curves = [[each] for each in histories]
        self._starts = [[each.edges[0]] for each in histories]
        self._pieces = [[each.pieces()] for each in histories]
        breaks = [
            each.edges[1:-1][each.jumps()] + lag
            for each, lag in zip(histories, self._lags, strict=True)
        ]
        self.stops = np.concatenate([start + min(self._lags) * np.arange(1, count), *breaks])

    def echoes(self, times: Array) -> Array:
        """When jumps at these times come back, as jumps after one lag or as kinks after two."""
        shifts = [*self._lags, *map(sum, itertools.combinations_with_replacement(self._lags, 2))]
        return np.add.outer(times, shifts).ravel()

    def inputs(self, given: Inputs, start: float, end: float) -> Callable[[float], Array]:
        """`given` with the delayed values in their places, from one stop to the next."""
        margin = min(2 * self.rounding, (end - start) / 2)
        delays = list(zip(self._lags, self._places, self._starts, self._pieces, strict=True))

        def at(time: float) -> Array:
            values = np.array(given(time) if callable(given) else given)
            inside = min(max(time, start + margin), end - margin)
            for lag, place, starts, pieces in delays:
                values[place] = pieces[max(bisect.bisect(starts, inside - lag) - 1, 0)](
                    inside - lag
                )
            return values

        return at

    def add(self, sources: Curve) -> None:
        """Those of all the delays, side by side."""
        for number, columns in enumerate(self._columns if np.ptp(sources.edges) > 0 else ()):
            own = Curve(sources.edges, sources.coefficients[..., columns])
            self._curves[number].append(own)
            self._starts[number].append(own.edges[0])
            self._pieces[number].append(own.pieces())

    def delayed(self) -> list[Curve]:
        """Each delayed value, until a lag after all that was added."""
        return [
            Curve.joined(curves).shifted(lag)
            for curves, lag in zip(self._curves, self._lags, strict=True)
        ]


def declared_histories(case: Case, variables: Array, start: float, end: float) -> list[Curve]:
    """Each over the lag before the `start`. What would not come back by the `end` is not asked
    for."""
    model, histories = case.model, []
    for number, ((control, delay), lag) in enumerate(
        zip(model.statement.delays, case.lags, strict=True)
    ):
        span = np.array([start - lag, min(start, end - lag)])
        function: OnTimes
        if isinstance(delay.history, ca.SX):
            function = functools.partial(_evaluated, case, number, variables)
            if not ca.depends_on(delay.history, model.t):
                value = function(span[:1])
                recorded = delay.recorded and delay.recorded[round(value.item())]
                histories.append(recorded or Curve(np.array([start - lag, start]), value[None]))
                continue
        else:
            function = one_by_one(functools.partial(history_at, control, delay))
        edges = np.linspace(span[0], span[1], _HISTORY_PIECES + 1)
        table = with_jumps(function, edges, np.zeros(0), _HISTORY_ACCURACY)[0]
        unused = [Curve(np.array([span[1], start]), table.coefficients[-1:, -1:])]
        histories.append(Curve.joined([table, *unused * bool(span[1] < start)]))
    return histories


def before_the_start(case: Case, histories: list[Curve], start: float) -> list[Array]:
    """In discrete time, each history at the steps of its lag, the earliest first."""
    spans = (np.linspace(start - x, start, round(x / case.every) + 1) for x in case.lags)
    return [each(just_after(span)[:-1]) for each, span in zip(histories, spans, strict=True)]


def _evaluated(case: Case, number: int, variables: Array, times: Array) -> Array:
    function = _expressions(case.model)[number]
    return function(times[:, None], np.concatenate([variables, case.p]))[0]


@remembered
def _expressions(model: Model) -> dict[int, Batch]:
    return {
        number: Batch([model.t], stack([model.v, model.p]), [delay.history])
        for number, (_, delay) in enumerate(model.statement.delays)
        if isinstance(delay.history, ca.SX)
    }
