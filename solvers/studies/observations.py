"""Observed data, checked against a model."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from transcribe.arrays import Array, stack
from transcribe.data.dates import are_dates, as_times
from transcribe.errors import ModelError, unknown_name
from transcribe.modelling.arguments import check_side
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import labels_of
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Side
from transcribe.modelling.values import as_numbers
from transcribe.results.record import find, integrals_between
from transcribe.results.solution import Solution

# A date within this share of the horizon from an impulse is at it.
_SAME_TIME = 1e-9
# A simulation goes on past the last row by this share of the data's span.
_PAST_THE_LAST = 1e-3
_TIME_COLUMNS = {"t", "time", "date", "day", "week", "month", "year"}


class Observations:
    """`values` has a row for each of `times` and a column for each of `names`; NaN is missing.

    The columns in `counts` are integrals since the row before. The rest are read on that `side`.
    """

    def __init__(
        self, data: Any, case: Case, origin: Any, unit: str | None, counts: Any, side: Side
    ) -> None:
        import pandas as pd

        if isinstance(data, pd.Series):
            data = data.to_frame()
        if not isinstance(data, pd.DataFrame) or data.empty:
            raise ModelError(
                "The data must be a DataFrame, indexed by time, with columns named after states."
            )
        model, calendar = case.model, case.model.statement.calendar
        outputs = [each for each in model.statement.outputs if model.scope.is_running(each.symbol)]
        known = labels_of((*model.states, *model.controls, *outputs))
        first = data.columns[0]
        is_time = (
            str(first).lower().removesuffix("s") in _TIME_COLUMNS or data.dtypes.iloc[0].kind == "M"
        )
        if isinstance(data.index, pd.RangeIndex) and is_time and first not in known:
            data = data.set_index(first)
        for name in data.columns:
            if name not in known:
                raise unknown_name("state or output", name, known)

        self.table, self.names = data, list(data.columns)
        what = "The times of the data"
        if calendar and origin is None and are_dates(data.index):
            origin, unit = calendar.origin, unit or calendar.unit
        self.times = as_numbers(as_times(data.index, origin, unit, what), what)
        try:
            self.values = data.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"The data must be numbers, but: {error}. tr.read_table helps."
            ) from None
        if np.isinf(self.values).any():
            raise ModelError("The data contain an infinite value; leave it out, or make it NaN.")
        self.is_present = ~np.isnan(self.values)
        start, end = case.time_ranges.lower[START], case.time_ranges.upper[END]
        slack = 1e-9 * np.ptp(self.times)
        is_outside = (self.times < start - slack) | (self.times > end + slack)
        for time in self.times[is_outside & self.is_present.any(axis=1)][:1]:
            raise ModelError(
                f"The data have a value at t={time:g}, outside the horizon [{start:g}, {end:g}]. "
                "Lengthen the horizon, or give the time of t=0 as origin=."
            )
        check_side(side)
        # A little past the last, which an impulse there may precede. An output may read any time.
        shown = stack([each.symbol for each in outputs if set(each.labels) & set(self.names)])
        last = self.times.max() + _PAST_THE_LAST * np.ptp(self.times)
        self.until = np.inf if model.scope.readings(shown) or not np.ptp(self.times) else last
        self.side, self.counts = side, self._counted(counts, model, start)

    def _counted(self, counts: Any, model: Model, start: float) -> list[str]:
        """A vector's name stands for its components."""
        labels = {each.name: each.labels for each in model.statement.outputs}
        found = []
        for name in [counts] if isinstance(counts, str) else counts or ():
            if not (own := [each for each in self.names if each in labels.get(name, [name])]):
                raise unknown_name("column of the data", name, self.names)
            found += own
        is_count = np.isin(self.names, found)
        for name in set(found) & set(labels_of(model.states)):
            raise ModelError(
                f"counts= adds up a rate over each period, but {name!r} is a state. Declare the "
                "rate with p.output, or leave the column out of counts=."
            )
        self.refuse(is_count & (self.values < 0), "but a count cannot be negative")
        for row in np.flatnonzero(np.diff(self.times) <= 0)[: bool(found)]:
            raise ModelError(
                f"Counts need times that increase, but t={self.times[row + 1]:g} "
                f"follows t={self.times[row]:g}."
            )
        self.refuse(
            is_count & (self.times <= start)[:, None] & (self.values > 0),
            "which is the start, so nothing can have been counted yet. "
            "A row's time is the end of its period",
        )
        return found

    def refuse(self, is_faulty: Array, reason: str) -> None:
        for row, column in np.argwhere(is_faulty & self.is_present)[:1]:
            raise ModelError(
                f"Column {self.names[column]!r} has {self.values[row, column]:g} at "
                f"{self.table.index[row]}, {reason}."
            )

    def modelled(self, solution: Solution) -> Array:
        """In the shape of `values`. Beyond a free end of the horizon, the last value holds."""
        record = solution._record
        times, columns = np.clip(self.times, *record.edges[[0, -1]]), []
        # A date may miss by a rounding the impulse that it is meant to be at.
        for jump in record.edges[record.jumps]:
            times[np.abs(times - jump) <= _SAME_TIME * np.ptp(record.edges)] = jump
        for name in self.names:
            item, part = find("quantity", name, record.series)
            curve = functools.partial(item.part(part), record.edges, left=self.side == "left")
            edges = record.edges if item.edges is None else item.edges
            is_count = name in self.counts
            columns.append(
                integrals_between(curve, edges, np.append(edges[0], times))
                if is_count
                else curve(times)
            )
        return np.hstack(columns)
