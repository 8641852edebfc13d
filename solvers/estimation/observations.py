"""Data, checked against the model that is to explain them."""

from __future__ import annotations

import numbers
import re
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.data.dates import Calendar, are_dates, as_times
from transcribe.ensemble.readout import Readout
from transcribe.errors import ModelError, listing, unknown_name
from transcribe.modelling.arguments import check_side
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import by_name, labels_of
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Side
from transcribe.modelling.values import as_numbers
from transcribe.results.today import SAME_DATE
from transcribe.solvers.estimation.noise import ColumnNoise, column_noise

if TYPE_CHECKING:
    import pandas as pd

# Periods whose lengths are within this ratio are of one kind, as months are.
SAME_LENGTH = 1.15
# Under one name for all, a column has a dispersion of its own only if each has this many
# observations more than there are estimates. With fewer, one could be fitted exactly.
_SPARE = 3
_TIME_COLUMNS = {"t", "time", "date", "day", "week", "month", "year"}
_LIMIT = re.compile(r"\s*([<>≤≥])(=?)(.+)")


class Clock(NamedTuple):
    """How the user's times become the model's."""

    origin: Any
    unit: str | None
    calendar: Calendar | None

    def in_effect(self) -> Calendar | None:
        if self.origin is None or self.unit is None or isinstance(self.origin, numbers.Real):
            return self.calendar
        return Calendar.of(self.origin, self.unit)

    def times(self, given: Any, what: str, is_new: bool = False) -> Array:
        """Times that are new may be the model's own numbers, though the data had dates."""
        origin, unit = self.origin, self.unit
        if is_new and not are_dates(given) and not isinstance(origin, numbers.Real):
            origin = None
        if self.calendar and origin is None and are_dates(given):
            origin, unit = self.calendar.origin, unit or self.calendar.unit
        return as_numbers(as_times(given, origin, unit, what), what)

    def periods(
        self, index: pd.Index, what: str, is_new: bool = False
    ) -> tuple[Array, Array | None, Array]:
        """For each row: when a level is read, and when a count starts and ends. Plain times give
        no starts."""
        import pandas as pd

        if isinstance(index, pd.IntervalIndex):
            ends = self.times(index.right, what, is_new)
            return ends, self.times(index.left, what, is_new), ends
        times = self.times(index, what, is_new)
        if isinstance(index, pd.PeriodIndex):
            return times, times, self.times(index + 1, what)
        return times, None, times


class Observations(NamedTuple):
    """`values` has the shape of the `table`, and NaN is missing. A censored value lies above its
    `lows` and up to its `highs`, which are NaN for the others; `values` then has a stand-in. A row
    that `may_follow_burn_in` is the first, and far longer than the next."""

    table: pd.DataFrame
    clock: Clock
    readout: Readout
    values: Array
    lows: Array
    highs: Array
    noises: list[ColumnNoise]
    may_follow_burn_in: bool = False

    @classmethod
    def of(cls, readout: Readout, values: Array, noises: list[ColumnNoise]) -> Observations:
        """Plain values in the model's own times, which need no checks."""
        import pandas as pd

        table, none = (
            pd.DataFrame(values, readout.ends, readout.labels),
            np.full_like(values, np.nan),
        )
        return cls(table, Clock(None, None, None), readout, values, none, none, noises)

    def followed_by(self, later: Observations) -> Observations:
        """A column that both have keeps this one's noise."""
        both = self, later
        columns = {
            label: own
            for each in reversed(both)
            for label, *own in zip(
                each.readout.labels, each.readout.is_count, each.noises, strict=True
            )
        }
        labels, (is_count, noises) = list(columns), zip(*columns.values(), strict=True)

        def joined(name: str) -> Array:
            return np.vstack(
                [by_name(getattr(x, name), x.readout.labels, labels, np.nan) for x in both]
            )

        times, starts, ends = (
            np.append(getattr(self.readout, x), getattr(later.readout, x))
            for x in ("times", "starts", "ends")
        )
        readout = Readout(labels, np.array(is_count), times, starts, ends, self.readout.side)
        whole = Observations.of(readout, joined("values"), list(noises))
        return whole._replace(lows=joined("lows"), highs=joined("highs"))

    @property
    def is_present(self) -> Array:
        return ~np.isnan(self.values)

    @property
    def times(self) -> Array:
        """In the shape of `values`. A count's is the end of its period."""
        readout = self.readout
        return np.where(readout.is_count, readout.ends[:, None], readout.times[:, None])

    @property
    def last(self) -> float:
        """The time of the last row that has a value."""
        return float(self.times[self.is_present].max())

    def between_neighbours(self) -> Array:
        """For each value that is present, the mean of those before and after it in its column."""
        found = np.full(self.values.shape, np.nan)
        for column, (times, values) in enumerate(zip(self.times.T, self.values.T, strict=True)):
            order = np.argsort(times, kind="stable")
            if len(order := order[~np.isnan(values[order])]):
                padded = np.pad(values[order], 1, mode="reflect")
                found[order, column] = (padded[:-2] + padded[2:]) / 2
        return found[self.is_present]

    def among(self, chosen: Array) -> Observations:
        arrays = {name: getattr(self, name)[chosen] for name in ("values", "lows", "highs")}
        return self._replace(
            table=self.table.iloc[chosen], readout=self.readout.among(chosen), **arrays
        )

    def after_burn_in(self) -> Observations:
        """With a first period as long as the second."""
        starts, ends = self.readout.starts.copy(), self.readout.ends
        starts[0] = ends[0] - (ends[1] - starts[1])
        return self._replace(readout=self.readout._replace(starts=starts))

    def place(self, row: int, column: int) -> str:
        """For a message."""
        name, cell = self.readout.labels[column], self.table.iat[row, column]
        shown = f"{self.values[row, column]:g}" if np.isnan(self.lows[row, column]) else cell
        return f"{name!r} has {shown} at {self.table.index[row]}"

    def refuse(self, is_faulty: Array, reason: str) -> None:
        for row, column in np.argwhere(is_faulty & self.is_present)[:1]:
            raise ModelError(f"Column {self.place(row, column)}, {reason}.")


def read_observations(
    data: Any,
    case: Case,
    clock: Clock,
    counts: Any,
    side: Side,
    noise: Any,
    estimates: int,
) -> Observations:
    """The arguments of `fit`, for this many estimates."""
    table, start = _as_table(data, readable(case.model)), case.time_ranges.lower[START]
    labels = list(table.columns)
    check_side(side)
    is_count = counted(case.model, labels, counts)
    times, starts, ends = clock.periods(table.index, "The times of the data")
    values, lows, highs = _cells(table)
    is_open = starts is None and is_count.any()
    for row in np.flatnonzero(np.diff(ends) <= 0)[: int(is_open)]:
        raise ModelError(
            f"Counts need times that increase, but t={ends[row + 1]:g} follows t={ends[row]:g}."
        )
    starts = np.append(min(start, ends[0]), ends[:-1]) if starts is None else starts
    is_long = len(ends) > 1 and ends[0] - start > SAME_LENGTH * np.diff(ends).max()
    seen = Observations(
        table,
        clock,
        Readout(labels, is_count, times, starts, ends, side),
        values,
        lows,
        highs,
        _noises(noise, case.model, labels, (~np.isnan(values)).sum(axis=0) - estimates),
        bool(is_open and is_long and not np.isnan(values[0, is_count]).all()),
    )
    check_within(case, seen.times[seen.is_present], "The data have a value")
    seen.refuse(is_count & (values < 0), "but a count cannot be negative")
    seen.refuse(
        is_count & (ends <= start)[:, None] & (values > 0),
        "which is the start, so nothing can have been counted yet. "
        "A row's time is the end of its period",
    )
    is_early = (starts < start - SAME_DATE * np.ptp(ends)) & (ends > start)
    seen.refuse(is_count & is_early[:, None], f"whose period begins before the start, t={start:g}")
    for column, (own, *_) in enumerate(seen.noises):
        is_faulty = ~own.is_possible(values) & (np.arange(len(labels)) == column)
        seen.refuse(is_faulty, f"which {own.name} noise cannot give")
    return seen


def check_within(case: Case, times: Array, what: str) -> None:
    start, end = case.time_ranges.lower[START], case.time_ranges.upper[END]
    slack = SAME_DATE * np.abs(times).max(initial=0.0)
    for time in times[(times < start - slack) | (times > end + slack)][:1]:
        raise ModelError(
            f"{what} at t={time:g}, outside the horizon [{start:g}, {end:g}]. "
            "Lengthen the horizon, or give the time of t=0 as origin=."
        )


def readable(model: Model) -> list[str]:
    """The labels of all that has a value at each time, as a total has not."""
    scope, outputs = model.scope, model.statement.outputs
    outputs = tuple(
        x for x in outputs if scope.is_running(x.symbol) or not scope.readings(x.symbol)
    )
    return labels_of((*model.states, *model.controls, *outputs))


def columns_named(model: Model, name: Any, columns: Collection[str]) -> list[str]:
    """A vector's name stands for its components."""
    items = *model.states, *model.controls, *model.statement.outputs
    labels = next((each.labels for each in items if each.name == name), [name])
    if not (own := [each for each in columns if each in labels]):
        raise unknown_name("column of the data", name, columns)
    return own


def counted(model: Model, columns: list[str], counts: Any) -> Array:
    """Whether each column is one of the `counts`."""
    names = [counts] if isinstance(counts, str) else counts or ()
    found = [each for name in names for each in columns_named(model, name, columns)]
    for name in set(found) & set(labels_of(model.states)):
        raise ModelError(
            f"counts= adds up a rate over each period, but {name!r} is a state. Declare the "
            "rate with p.output, or leave the column out of counts=."
        )
    return np.isin(columns, found)


def by_column(model: Model, columns: list[str], given: Mapping[str, Any]) -> list[ColumnNoise]:
    """A component's own entry goes before its vector's."""
    found: dict[str, ColumnNoise] = {}
    for name in sorted(given, key=lambda each: each in columns):
        found |= dict.fromkeys(columns_named(model, name, columns), column_noise(given[name]))
    if missing := [each for each in columns if each not in found]:
        raise ModelError(f"noise= has no entry for {listing(missing)}. Every column needs one.")
    return [found[each] for each in columns]


def _noises(given: Any, model: Model, columns: list[str], spare: Array) -> list[ColumnNoise]:
    if isinstance(given, Mapping):
        return by_column(model, columns, given)
    own = column_noise(given)
    is_common = own.noise.name == "normal" or bool(spare.min() < _SPARE)
    return [own._replace(is_common=is_common)] * len(columns)


def _as_table(data: Any, known: list[str]) -> pd.DataFrame:
    import pandas as pd

    if isinstance(data, pd.Series):
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame) or data.empty:
        raise ModelError(
            "The data must be a DataFrame, indexed by time, with columns named after states."
        )
    first = data.columns[0]
    if isinstance(data.index, pd.RangeIndex) and first not in known:
        kind = data.dtypes.iloc[0]
        is_dated = kind.kind == "M" or isinstance(kind, pd.PeriodDtype | pd.IntervalDtype)
        if is_dated or str(first).lower().removesuffix("s") in _TIME_COLUMNS:
            data = data.set_index(first)
    for name in data.columns:
        if name not in known:
            raise unknown_name("state or output", name, known)
    return data.copy()


def _cells(table: pd.DataFrame) -> tuple[Array, Array, Array]:
    """The values, and the lows and highs of those that are censored."""
    try:
        values = table.to_numpy(dtype=float, na_value=np.nan)
        lows = highs = np.full(values.shape, np.nan)
    except (TypeError, ValueError):
        cells = table.astype(object).where(table.notna(), np.nan).to_numpy()
        values, lows, highs = np.vectorize(_cell, [float] * 3)(cells)
    if np.isinf(values).any():
        raise ModelError("The data contain an infinite value; leave it out, or make it NaN.")
    return values, lows, highs


def _cell(cell: Any) -> tuple[float, float, float]:
    import pandas as pd

    try:
        if isinstance(cell, str) and (match := _LIMIT.fullmatch(cell)):
            limit, closed = float(match[3]), "both" if match[2] or match[1] in "≤≥" else "neither"
            ends = (-np.inf, limit) if match[1] in "<≤" else (limit, np.inf)
            cell = pd.Interval(*ends, closed=closed)
        if not isinstance(cell, pd.Interval):
            return float(cell), np.nan, np.nan
        low, high = float(cell.left), float(cell.right)
    except (TypeError, ValueError):
        raise ModelError(
            f"The data must be numbers, or limits such as '<5', but have {cell!r}. "
            "tr.read_table helps."
        ) from None
    if not low < high:
        return low, np.nan, np.nan
    stand_in = low if high == np.inf else high - abs(high) / 2 if low == -np.inf else cell.mid
    return (
        stand_in,
        np.nextafter(low, -np.inf) if cell.closed_left else low,
        high if cell.closed_right or high == np.inf else np.nextafter(high, -np.inf),
    )
