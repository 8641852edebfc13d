"""Policies side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import ModelError
from transcribe.hints import Panels
from transcribe.host import quiet
from transcribe.results.record import Brief, Record
from transcribe.results.solution import Solution
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.trajectory import flat

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# The column that has a constraint's worst excess.
EXCESS = "excess of {}"
_MOST_COMPONENTS = 4
# A peak is looked for at these fractions of each interval.
_SEARCHED = tuple(np.linspace(0, 1, 33).tolist())


class Entry(NamedTuple):
    """One record, or those of a trial with their weights, and the number of cases that `failed`."""

    records: list[Record]
    weights: Array
    failed: int = 0
    is_trial: bool = True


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

    @quiet
    def to_frame(self) -> pd.DataFrame:
        """The policies' figures as a table.

        A vector of more than four components is summed. A trial, or a plan with scenarios, has the
        means of the figures, its highest cost, and for each constraint the share of its cases that
        exceed it and the worst excess.

        Returns
        -------
        pandas.DataFrame
            A row for each policy: its cost, that less the first policy's, the variables, each
            state's peak and final value, each control's integral over time, and all three for each
            output.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.problems.two_control_sir()
        >>> idle = tr.simulate(p, {"u1": 0, "u2": 0})
        >>> comparison = tr.compare({"optimal": tr.solve(p), "none": idle})
        >>> round(float(comparison.to_frame().loc["none", "peak y"]), 4)
        50.0
        """
        import pandas as pd

        entries = self._entries.values()
        limits = [
            name
            for entry in entries
            for each in entry.records
            for name in (*each.limits, *each.excess)
        ]
        watched = list(dict.fromkeys(limits)) if any(each.is_trial for each in entries) else None
        rows = {name: _mean_row(each, watched) for name, each in self._entries.items()}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("policy")
        table.insert(2, "difference", table["cost"] - table["cost"].iloc[0])
        return table

    @quiet
    def plot(
        self,
        names: str | Sequence[str] | None = None,
        *,
        ax: Axes | Sequence[Axes] | Panels | None = None,
    ) -> Panels:
        """As `Solution.plot`, with every policy in each panel. A trial is drawn as a fan.

        Parameters
        ----------
        names : str or sequence of str, optional
            What to draw. By default, everything.
        ax : Axes or sequence of Axes, optional
            One for all the panels, or one for each. By default a new figure is made.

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

        records = {
            name: replace(each.records[0], scenarios=each.records, weights=each.weights.tolist())
            if each.is_trial
            else each.records[0]
            for name, each in self._entries.items()
        }
        return plot_records(records, names, ax)

    def __repr__(self) -> str:
        return self.to_frame().to_string()

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(classes="tex2jax_ignore mathjax_ignore")


def compare(
    solutions: Mapping[str, Solution | Sequence[Solution | None] | pd.DataFrame],
) -> Comparison:
    """Tabulate and plot solutions, simulations and trials together.

    Parameters
    ----------
    solutions : dict
        By name, each a `Solution`, a list of them, or the table that `sweep` returns.

    Returns
    -------
    Comparison
        It has the table and the plot.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.problems.two_control_sir()
    >>> idle = tr.simulate(p, {"u1": 0, "u2": 0})
    >>> comparison = tr.compare({"optimal": tr.solve(p), "none": idle})
    >>> comparison.to_frame()["status"].tolist()
    ['optimal', 'simulated']
    """
    if not hasattr(solutions, "items") or not len(solutions):
        raise ModelError('compare takes a dict such as {"optimal": solution, "none": simulation}.')
    return Comparison({str(name): _entry(name, each) for name, each in solutions.items()})


def _entry(name: str, given: Any) -> Entry:
    if isinstance(given, Solution):
        record = given._record
        return Entry(
            list(record.scenarios) or [record],
            np.array(record.weights or [1.0]),
            0,
            bool(record.scenarios),
        )
    is_table = "solution" in getattr(given, "columns", ())
    members = list(given["solution"]) if is_table else given
    if not isinstance(members, list | tuple) or not all(
        each is None or isinstance(each, Solution) for each in members
    ):
        raise ModelError(
            f"{name!r} is a {type(given).__name__}; expected a Solution, a list of them, "
            "or the table that tr.sweep returns."
        )
    is_solved = np.array([each is not None for each in members], dtype=bool)
    records = [each._record for each in members if each is not None]
    is_weighted = (
        is_table
        and "weight" in given
        and not any("weight" in each.constants for each in records[:1])
    )
    weights = (given["weight"].to_numpy(float) if is_weighted else np.ones(len(members)))[is_solved]
    if not weights.any():
        raise ModelError(f"{name!r} has no case that succeeded; its column 'reason' says why.")
    return Entry(records, weights / weights.sum(), int(np.sum(~is_solved)))


def _mean_row(entry: Entry, watched: list[str] | None) -> dict[str, Any]:
    import pandas as pd

    if watched is None:
        return _row(entry.records[0])
    rows = pd.DataFrame([_row(each) for each in entry.records])
    status, means = (
        ", ".join(rows.pop("status").unique()),
        rows.mul(entry.weights, axis=0).sum(min_count=1),
    )
    row = {"status": status, "cost": means["cost"], "highest cost": rows["cost"].max()}
    row |= {"futures": len(rows) + entry.failed, "failed": entry.failed}
    for name in watched:
        excess = np.array([each.excess.get(name, 0.0) for each in entry.records])
        row |= {
            f"share over {name}": entry.weights @ (excess > 0),
            EXCESS.format(name): excess.max(),
        }
    return row | means.to_dict() | row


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
