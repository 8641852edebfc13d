"""Dates as times of a model."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from transcribe.errors import ModelError, unknown_name

_DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}


def as_times(times: Any, origin: Any, unit: str | None, what: str) -> Any:
    """Dates as `unit`s since `origin`. Numbers pass through, less any numeric origin."""
    if not _are_dates(times):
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
    plural = str(unit).removesuffix("s") + "s"
    if plural not in _DAYS_IN:
        raise unknown_name("unit", unit, _DAYS_IN)
    dates, start = _parsed(times, what), _parsed([origin], "The origin")[0]
    if (dates.tz is None) != (start.tz is None):
        dates, start = dates.tz_localize(None), start.tz_localize(None)
    return np.asarray((dates - start).total_seconds()) / 86400 / _DAYS_IN[plural]


def _are_dates(times: Any) -> bool:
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
