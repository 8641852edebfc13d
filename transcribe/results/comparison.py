"""Policies side by side."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.hints import Panels, Shown
from transcribe.host import quiet
from transcribe.results.record import Brief, Record
from transcribe.results.solution import Solution
from transcribe.results.tiers import mean_tiers
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.trajectory import flat

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# The column that has a constraint's worst excess.
EXCESS = "excess of {}"
_MOST_COMPONENTS = 4
# A fan of random runs is drawn from at most this many.
_MOST_DRAWN = 500
# A peak is looked for at these fractions of each interval.
_SEARCHED = tuple(np.linspace(0, 1, 33).tolist())


class Entry(NamedTuple):
    """One solution, or those of a trial with their weights, and the number of cases that `failed`.
    They may be only some of the runs behind a `whole`."""

    members: Sequence[Solution]
    weights: Array
    failed: int = 0
    is_trial: bool = True
    whole: Record | None = None


class Comparison:
    """Policies side by side, as `compare` returns them. It shows as its table.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.problems.two_control_sir()
    >>> idle = tr.simulate(p, {"u1": 0, "u2": 0})
    >>> comparison = tr.compare({"optimal": tr.solve(p), "none": idle})
    >>> list(comparison.to_frame().index)
    ['optimal', 'none']
    """

    def __init__(self, entries: Mapping[str, Entry]) -> None:
        self._entries = dict(entries)

    def to_frame(self) -> pd.DataFrame:
        """The policies' figures as a table.

        A vector of more than four components is summed. A trial, or a plan with scenarios, has the
        means of the figures, its highest cost, and for each constraint the share of its cases that
        exceed it and the worst excess. Random runs have the cost's standard error.

        Returns
        -------
        pandas.DataFrame
            A row for each policy: its cost, that less the first policy's, the variables, each
            state's peak and final value, each control's integral over time, and all three for each
            output. A law that moves in steps has the time spent on each of its levels.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.problems.two_control_sir()
        >>> idle = tr.simulate(p, {"u1": 0, "u2": 0})
        >>> comparison = tr.compare({"optimal": tr.solve(p), "none": idle})
        >>> round(float(comparison.to_frame().loc["none", "peak y"]), 4)
        50.0
        """
        return self._table.copy()

    @functools.cached_property
    @quiet
    def _table(self) -> pd.DataFrame:
        import pandas as pd

        entries = self._entries.values()
        limits = [name for entry in entries for name in entry.members[0]._record.limits]
        limits += [name for entry in entries for x in entry.members for name in x._brief.excess]
        watched = list(dict.fromkeys(limits)) if any(each.is_trial for each in entries) else None
        rows = {name: _mean_row(each, watched) for name, each in self._entries.items()}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("policy")
        table = table.join(_times_in_tiers(self._entries))
        table.insert(2, "difference", table["cost"] - table["cost"].iloc[0])
        return table

    @quiet
    def plot(
        self,
        names: Shown | None = None,
        *,
        ax: Axes | Sequence[Axes] | Panels | None = None,
        costates: bool = False,
    ) -> Panels:
        """As `Solution.plot`, with every policy in each panel. A trial is drawn as a fan.

        Parameters
        ----------
        names : str, expression, sequence or dict, optional
            What to draw: names, labels, expressions, and costates as in ``"costate of S"``. A dict
            gives each a title. By default, everything that has a name.
        ax : Axes or sequence of Axes, optional
            One for all the panels, or one for each. By default a new figure is made.
        costates : bool, default False
            Add the costates of the states that are drawn; or if none is, of all. A simulation
            has none, and is left out of those panels.

        Returns
        -------
        ndarray of Axes
            The panels; or `ax`, if that was given.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.problems.two_control_sir()
        >>> idle = tr.simulate(p, {"u1": 0, "u2": 0})
        >>> comparison = tr.compare({"optimal": tr.solve(p), "none": idle})
        >>> len(comparison.plot(["x", "y"]))
        2
        """
        from transcribe.results.plots import plot_records

        records = {name: _drawn(each) for name, each in self._entries.items()}
        models = {name: each.members[0]._model for name, each in self._entries.items()}
        return plot_records(records, models, names, ax, costates=costates)

    def __repr__(self) -> str:
        return self.to_frame().to_string()

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(classes="tex2jax_ignore mathjax_ignore")


def _mean_row(entry: Entry, watched: list[str] | None) -> dict[str, Any]:
    import pandas as pd

    records = [each._record for each in entry.members]
    if watched is None:
        return _row(records[0])
    rows = pd.DataFrame(list(map(_row, records)))
    status, means = (
        ", ".join(rows.pop("status").unique()),
        rows.mul(entry.weights, axis=0).sum(min_count=1),
    )
    row = {"status": status, "cost": means["cost"], "highest cost": rows["cost"].max()}
    if (whole := entry.whole) is not None:
        row |= {"status": whole.status, "cost": whole.cost}
        row["standard error"] = whole.error * abs(whole.cost)
    elif records[0].runs and len(rows) > 1:
        variance = entry.weights**2 @ (rows["cost"] - means["cost"]) ** 2
        row["standard error"] = np.sqrt(variance * len(rows) / (len(rows) - 1))
    row |= {"futures": len(rows) + entry.failed, "failed": entry.failed}
    for name in watched:
        excess = np.array([each._brief.excess.get(name, 0.0) for each in entry.members])
        row |= {
            f"share over {name}": entry.weights @ (excess > 0),
            EXCESS.format(name): excess.max(),
        }
    return row | means.to_dict() | row


def _times_in_tiers(entries: Mapping[str, Entry]) -> pd.DataFrame:
    """A law spends no time on another's level, but a schedule has no levels at all."""
    import pandas as pd

    tiers = {
        name: mean_tiers([x._record for x in each.members], each.weights.tolist())
        for name, each in entries.items()
    }
    columns = {}
    for control, level in sorted({(x.control, x.level) for own in tiers.values() for x in own}):
        columns[f"time at {control} = {level:.4g}"] = {
            name: sum(times)
            for name, own in tiers.items()
            if (times := [x.time * (x.level == level) for x in own if x.control == control])
        }
    return pd.DataFrame(columns)


def _drawn(entry: Entry) -> Record:
    """Of very many random runs, an even selection."""
    members, weights, first = entry.members, entry.weights, entry.members[0]._record
    if not entry.is_trial:
        return first
    if first.runs and len(members) > _MOST_DRAWN:
        chosen = weights.cumsum().searchsorted((np.arange(_MOST_DRAWN) + 0.5) / _MOST_DRAWN)
        members, weights = [members[n] for n in chosen], np.full(_MOST_DRAWN, 1 / _MOST_DRAWN)
    # The scenarios of a plan have only their shares of its costates.
    plan = members[0]._whole if first.status == "scenario" else None
    return replace(
        first,
        scenarios=[each._record for each in members],
        weights=weights.tolist(),
        costates=plan()._record.costates if plan else {},
    )


def variable_columns(record: Brief | Record) -> dict[str, float]:
    """The values of the variables, and of the outputs that are numbers, by label."""
    return {
        label: value
        for constant in record.constants.values()
        if constant.kind in ("variable", "output")
        for label, value in zip(constant.labels, constant.value.tolist(), strict=True)
    }


def _row(record: Record) -> dict[str, Any]:
    row: dict[str, Any] = {"status": record.status, "cost": record.cost}
    row = row | variable_columns(record) | row
    for name, series in record.series.items():
        edges = record.edges if series.edges is None else series.edges
        steps = np.diff(edges)
        is_summed = len(series.labels) > _MOST_COMPONENTS
        labels = [f"sum of {name}"] if is_summed else series.labels
        combine = np.ones((len(series.labels), 1)) if is_summed else np.eye(len(labels))
        figures = {}
        if series.kind in ("state", "output"):
            curve = flat(Curve(edges, series.coefficients).at_fractions(_SEARCHED))
            values = np.vstack([curve, series.ends]) @ combine
            figures = {"peak": values.max(axis=0), "final": values[-1]}
        if series.kind in ("control", "output"):
            figures["integral of"] = steps @ series.coefficients.mean(axis=1) @ combine
        for figure, values in figures.items():
            row |= {f"{figure} {label}": value for label, value in zip(labels, values, strict=True)}
    return row
