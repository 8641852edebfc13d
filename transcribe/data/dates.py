"""Dates as times of a model."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import ModelError, unknown_name

_DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}


@dataclass(frozen=True)
class Calendar:
    """The date of t=0 as ISO text, by its own clock, and the model's unit of time."""

    origin: str
    unit: str

    @classmethod
    def of(cls, origin: Any, unit: str | None) -> Calendar:
        start = _parsed([origin], "The origin")[0].tz_localize(None)
        return cls(start.isoformat(), _plural(unit))

    @property
    def days(self) -> float:
        """The length of the unit."""
        return _DAYS_IN[self.unit]

    def dates(self, times: Array) -> Array:
        """To the millisecond, which hides the rounding of the times."""
        elapsed = np.round(times * self.days * 86_400_000).astype("timedelta64[ms]")
        return np.datetime64(self.origin, "us") + elapsed

    def times(self, times: Any, what: str) -> Any:
        """From a date or several. Numbers pass through."""
        if isinstance(times, str | datetime.date | np.datetime64):
            return as_times([times], self.origin, self.unit, what)[0]
        return as_times(times, self.origin, self.unit, what) if are_dates(times) else times


def _plural(unit: str | None) -> str:
    if (plural := str(unit).removesuffix("s") + "s") not in _DAYS_IN:
        raise unknown_name("unit", unit, _DAYS_IN)
    return plural


def as_times(times: Any, origin: Any, unit: str | None, what: str) -> Any:
    """Dates as `unit`s since `origin`. Numbers pass through, less any numeric origin."""
    if not are_dates(times):
        if isinstance(origin, int | float | np.number):
            return np.asarray(times, dtype=float) - origin
        if origin is not None:
            raise ModelError(f"{what} are numbers, so origin={origin!r} does not apply to them.")
        return times
    if origin is None or unit is None:
        raise ModelError(
            f"{what} are dates or text. For dates, give the date of t=0 and the model's unit of "
            "time, as in origin='2021-01-04', unit='days'."
        )
    plural = _plural(unit)
    dates, start = _parsed(times, what), _parsed([origin], "The origin")[0]
    if (dates.tz is None) != (start.tz is None):
        dates, start = dates.tz_localize(None), start.tz_localize(None)
    return np.asarray((dates - start).total_seconds()) / 86400 / _DAYS_IN[plural]


def are_dates(times: Any) -> bool:
    if not isinstance(times, list | tuple) and not hasattr(times, "dtype"):
        return False
    first = next(iter(times), None) if np.ndim(times) == 1 else None
    is_period = hasattr(first, "to_timestamp")
    return is_period or isinstance(first, str | datetime.date | np.datetime64)


def _parsed(dates: Any, what: str) -> Any:
    import pandas as pd

    items = [item.to_timestamp() if isinstance(item, pd.Period) else item for item in dates]
    try:
        if any(isinstance(item, int | float) for item in items):
            raise ValueError
        return pd.DatetimeIndex(pd.to_datetime(items, format="ISO8601"))
    except (ValueError, TypeError):
        raise ModelError(
            f"{what} must be dates, or text such as '2021-01-31', but got {items[:3]}. "
            "tr.read_table reads other forms of date."
        ) from None
