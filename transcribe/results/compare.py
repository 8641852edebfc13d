"""Policies side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from transcribe.errors import ModelError
from transcribe.host import quiet
from transcribe.results.record import Record
from transcribe.results.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_MOST_COMPONENTS = 4


class Comparison:
    """What `compare` returns. It shows as its table."""

    def __init__(self, solutions: Mapping[str, Solution]) -> None:
        self._solutions = dict(solutions)

    @quiet
    def to_frame(self) -> pd.DataFrame:
        """A row for each policy: its cost, the cost's excess over the first policy's, variables,
        each state's peak and final value, each control's integral over time, and all three for
        each output.

        A vector of more than four components is summed.
        """
        import pandas as pd

        rows = {name: _row(each._record) for name, each in self._solutions.items()}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("policy")
        table.insert(2, "difference", table["cost"] - table["cost"].iloc[0])
        return table

    @quiet
    def plot(self, names: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """As `Solution.plot`, with every policy in each panel."""
        from transcribe.results.plots import plot_records

        return plot_records(
            {name: each._record for name, each in self._solutions.items()}, names, ax
        )

    def __repr__(self) -> str:
        return self.to_frame().to_string()

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(classes="tex2jax_ignore mathjax_ignore")


def compare(solutions: Mapping[str, Solution]) -> Comparison:
    """Tabulate and plot solutions and simulations, given by name."""
    if not hasattr(solutions, "items") or not len(solutions):
        raise ModelError('compare takes a dict such as {"optimal": solution, "none": simulation}.')
    for name, solution in solutions.items():
        if not isinstance(solution, Solution):
            raise ModelError(f"{name!r} is a {type(solution).__name__}; expected a Solution.")
    return Comparison({str(name): solution for name, solution in solutions.items()})


def variable_columns(record: Record) -> dict[str, float]:
    """The values of the variables, and of the outputs that are numbers, by label."""
    return {
        label: value
        for constant in record.constants.values()
        if constant.kind != "parameter"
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
            times = (edges[:-1, None] + steps[:, None] * np.linspace(0, 1, 33)).ravel()
            values = np.vstack([series(edges, times, False), series.ends]) @ combine
            figures = {"peak": values.max(axis=0), "final": values[-1]}
        if series.kind in ("control", "output"):
            figures["integral of"] = steps @ series.coefficients.mean(axis=1) @ combine
        for figure, values in figures.items():
            row |= {f"{figure} {label}": value for label, value in zip(labels, values, strict=True)}
    return row
