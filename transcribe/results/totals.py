"""What a quantity adds up to in each of several periods."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from transcribe import memory
from transcribe.arrays import Array
from transcribe.errors import ModelError, listing, unknown_name
from transcribe.host import warn
from transcribe.modelling.grids import flat
from transcribe.modelling.lookup import select
from transcribe.modelling.model import Model
from transcribe.modelling.values import as_positive
from transcribe.results.expressions import evaluator
from transcribe.results.record import Record, Series, integrals_between
from transcribe.results.shown import Asked, labels_for, read_asked, retitled
from transcribe.trajectory.following import Evaluate, following

if TYPE_CHECKING:
    import pandas as pd

# Times within this share of the horizon differ only by rounding.
_ROUNDING = 1e-9
# A state that falls by less than this share of its rise is taken for a running total.
_NEVER_FALLS = 1e-6
_WAYS = ("integral", "change")


def period_edges(record: Record, every: Any, between: Array | None) -> Array:
    start, end = record.edges[[0, -1]]
    slack = _ROUNDING * (end - start)
    if between is not None and every is not None:
        raise ModelError("Give totals either every= or between=, but not both.")
    if between is not None:
        edges = np.clip(between, start, end)
        if edges.ndim != 1 or len(edges) < 2 or np.any(np.diff(edges) <= 0):
            raise ModelError(f"between= takes two or more times that increase, but got {between}.")
    elif every is None:
        return np.array([start, end])
    else:
        if np.size(every) > 1:
            raise ModelError("every= takes one length. Give the edges of periods as between=.")
        length = as_positive(every, "every=")
        count = (end - start - slack) / length
        memory.require(count * memory.BYTES_A_SYMBOL, f"every={length:g}")
        edges = np.append(start + length * np.arange(max(math.ceil(count), 1)), end)
    # An impulse on an edge must fall in the period that it opens, even if that is at 3 * 0.1.
    after = record.edges[np.searchsorted(record.edges, edges - slack)]
    return np.where(after - edges <= slack, after, edges)


def table_of_totals(
    record: Record, model: Model | None, given: Any, edges: Array, how: str | None, dates: bool
) -> pd.DataFrame:
    import pandas as pd

    if how is not None and how not in _WAYS:
        raise unknown_name("kind of total", how, _WAYS)
    labels, columns = [], []
    for asked in read_asked(given, record, model):
        read = _of_name if isinstance(asked.what, str) else _of_expression
        own, values = read(record, model, asked, edges, how)
        labels += own
        columns.append(values)
    if len(set(labels)) < len(labels):
        twice = dict.fromkeys(each for each in labels if labels.count(each) > 1)
        raise ModelError(f"The totals would have {listing(twice)} twice. A dict gives titles.")
    breaks = record.calendar.dates(edges) if dates and record.calendar else edges
    periods = pd.IntervalIndex.from_breaks(breaks, closed="left", name="period")
    return pd.DataFrame(np.hstack(columns), periods, labels)


def _of_name(
    record: Record, model: Model | None, asked: Asked, edges: Array, how: str | None
) -> tuple[list[str], Array]:
    items = record.series | record.constants
    item, part = select("quantity", asked.what, items)
    if not isinstance(item, Series):
        raise _timeless(asked)
    series = item.part(part)
    evaluate = functools.partial(series, record.edges)
    if how is None and series.kind == "state" and _only_rises(series):
        warn(
            f"{asked.what!r} is a state that only rises, as a running total does, and these are "
            'its integrals over time. For what it gains in each period, give how="change". To '
            'keep the integrals without this warning, give how="integral".',
            UserWarning,
        )
    owner = next(name for name, each in items.items() if each is item)
    totals = _totals(record, evaluate, series.curve(record.edges).edges, edges, how)
    return retitled(asked, owner, series.labels), totals


def _of_expression(
    record: Record, model: Model | None, asked: Asked, edges: Array, how: str | None
) -> tuple[list[str], Array]:
    """Over scenarios, the mean of their totals."""
    totals = []
    for each in record.scenarios or [record]:
        evaluate, is_running = evaluator(each, model, flat(asked.what))
        if not is_running:
            raise _timeless(asked)
        own = np.clip(edges, *each.edges[[0, -1]])
        smooth = np.union1d(each.edges, own)
        smooth = smooth if how == "change" else following(evaluate, smooth).edges
        totals.append(_totals(each, evaluate, smooth, own, how))
    return labels_for(asked, record, model), np.tensordot(record.weights or [1.0], totals, 1)


def _totals(
    record: Record, evaluate: Evaluate, smooth: Array, edges: Array, how: str | None
) -> Array:
    """The function is `smooth` between those times. An impulse counts in the period that it opens,
    and one at the very end in the last. A step in discrete time belongs to the period before it."""
    if how == "change":
        return np.diff(evaluate(edges, (edges < smooth[-1]) & (not record.is_discrete)), axis=0)
    return integrals_between(lambda times: evaluate(times, False), smooth, edges)


def _only_rises(series: Series) -> bool:
    values = np.vstack([series.ends[:1], series.coefficients[:, 0], series.ends[1:]])
    falls = np.maximum.accumulate(values) - values
    return bool(falls.max() < _NEVER_FALLS * np.max(values[-1] - values[0]))


def _timeless(asked: Asked) -> ModelError:
    return ModelError(
        f"{asked.title!r} does not vary in time, so it has no totals; calling the solution with it "
        "gives its value. For the parts of p.integral(e), ask for the totals of e."
    )
