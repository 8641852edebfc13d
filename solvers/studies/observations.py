"""Observed data, checked against a model."""

from __future__ import annotations

from typing import Any

import numpy as np

from transcribe.arrays import Array
from transcribe.data.dates import are_dates, as_times
from transcribe.errors import ModelError, unknown_name
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import labels_of
from transcribe.modelling.values import as_numbers
from transcribe.results.solution import Solution

_TIME_COLUMNS = {"t", "time", "date", "day", "week", "month", "year"}


class Observations:
    """`values` has a row for each of `times` and a column for each of `names`; NaN is missing."""

    def __init__(self, data: Any, case: Case, origin: Any, unit: str | None) -> None:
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

    def residuals(self, solution: Solution) -> Array:
        """Observed less modelled. Beyond a free end of the horizon, the last value holds."""
        times = np.clip(self.times, *solution.t[[0, -1]])
        return self.values - np.column_stack([solution(name, times) for name in self.names])
