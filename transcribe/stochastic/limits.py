"""What each run is watched for."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, finite, remembered, rows, stack
from transcribe.modelling.components import labels_of
from transcribe.modelling.limits import finite_rows
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Window
from transcribe.modelling.windows import within
from transcribe.results.expressions import evaluator
from transcribe.results.record import Record
from transcribe.trajectory.following import sampled
from transcribe.trajectory.trajectory import flat

# A record's peaks are sought at these fractions of each interval.
_SEARCHED = tuple(np.linspace(0, 1, 17).tolist())
# A limit's usual size is this quantile: above the runs that are on it, and below the wild ones.
_USUAL = 0.75


class Limit(NamedTuple):
    """`low` must not pass `high`. It may be broken in the share of the futures that is
    `allowed`."""

    name: str
    low: ca.SX
    high: ca.SX
    during: Window | None
    is_running: bool
    allowed: float


class Limits:
    """The constraints; and the bounds of the `bounded` names, but for the labels that the model
    itself keeps `above_zero`. Each has some of the rows: first the `running` ones, and then those
    that hold `once`. Both are pairs, of the residuals and the sizes of the sides."""

    def __init__(
        self, model: Model, bounded: Collection[str] = (), above_zero: Collection[str] = ()
    ) -> None:
        self._t, limits = model.t, list(_constraints(model))
        for item in (each for each in (*model.states, *model.controls) if each.name in bounded):
            during, labels = getattr(item, "during", None), labels_of([item])
            is_kept = [
                labels[row] in above_zero and item.lower[row].is_zero() for row in range(item.size)
            ]
            below = np.setdiff1d(finite_rows(item.lower), np.flatnonzero(is_kept))
            for side, chosen, sides in (
                ("lower", below, (item.lower, item.symbol)),
                ("upper", finite_rows(item.upper), (item.symbol, item.upper)),
            ):
                low, high = (rows(each, chosen) for each in sides)
                name = f"the {side} bound of {item.name}"
                limits += [Limit(name, low, high, during, True, 0.0)] * bool(len(chosen))
        self.each = sorted(limits, key=lambda each: not each.is_running)
        self._firsts = np.cumsum([0, *(each.low.numel() for each in self.each)])
        self.running = self._columns([each for each in self.each if each.is_running])
        self.once = self._columns([each for each in self.each if not each.is_running])

    def _columns(self, limits: list[Limit]) -> tuple[ca.SX, ca.SX]:
        residuals = [ca.if_else(within(self._t, x.during), x.low - x.high, -np.inf) for x in limits]
        return stack(residuals), stack([ca.fmax(ca.fabs(x.low), ca.fabs(x.high)) for x in limits])

    def parts(self) -> dict[str, slice]:
        ends = self._firsts.tolist()
        return {each.name: slice(*ends[n : n + 2]) for n, each in enumerate(self.each)}

    def relative(self, worst: Array, units: Array) -> Array:
        """From a column for each row, to one for each limit: its worst in those `units`."""
        shares = worst / units
        return np.maximum.reduceat(shares, self._firsts[:-1], axis=-1) if self.each else shares

    def in_record(self, record: Record, model: Model) -> tuple[Array, Array]:
        """The worst of each row, and its size."""
        edges, rows = record.edges, []
        for columns, fractions in ((self.running, _SEARCHED), (self.once, (0.5,))):
            evaluate = evaluator(record, model, stack(columns), counts_the_past=True)[0]
            values = flat(sampled(evaluate, edges[:-1], edges[1:], fractions))
            values = np.vstack([values, evaluate(np.nextafter(edges[-1:], np.inf), False)])
            rows.append(np.where(np.isnan(values), np.inf, values).max(axis=0).reshape(2, -1))
        worst, sizes = np.hstack(rows)
        return worst, finite(sizes)


def usual_sizes(sizes: Array) -> Array:
    """One for each row of the limits, from those in many runs. A run's own size cannot rank it, as
    x >= 0 is always missed by all of x."""
    columns = sizes.reshape(-1, sizes.shape[-1]).T if sizes.size else ()
    return np.array([np.quantile(x[x > 0], _USUAL) if x.any() else 1.0 for x in columns])


@remembered
def _constraints(model: Model) -> list[Limit]:
    """An equality is two limits."""
    found = []
    for each in model.statement.constraints:
        assert each.sides is not None
        (low, high), equal = each.sides, np.flatnonzero(each.equal)
        sides = stack([low, rows(high, equal)]), stack([high, rows(low, equal)])
        allowed = 1.0 if each.is_soft else 1 - (each.chance or 1.0)
        found.append(Limit(each.name, *sides, each.during, each in model.path_constraints, allowed))
    return found
