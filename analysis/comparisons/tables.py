"""DataFrames whose `plot()` is the one that papers print. Importing this loads pandas."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import pandas as pd


class Table(pd.DataFrame):
    """The function `_drawing` of `plots` needs the `_plotted` columns, and `_titles` for axes."""

    _metadata = ["_titles"]
    _titles: Sequence[str] = ()
    _drawing: ClassVar[str]
    _plotted: ClassVar[set[str]]

    @property
    def _constructor(self) -> type[Table]:
        return type(self)

    @property
    def plot(self) -> _Plot:
        """With no arguments or with ``ax=``, the comparison's own plot. Otherwise pandas' own."""
        return _Plot(self)

    def _repr_html_(self) -> str | None:
        """MathJax must not read a name as TeX."""
        html = super()._repr_html_()
        return html and f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


class Strategies(Table):
    _titles: Sequence[str] = ("cost", "effect")
    _drawing = "plane"
    _plotted = {"cost", "effect", "extra cost", "extra effect", "dominance", "status"}


class Front(Table):
    _titles: Sequence[str] = ("first", "second")
    _drawing = "front"
    _plotted = {"first", "second", "piece", "status"}


class Correlations(Table):
    """`draws` has a row for each draw, as a sweep's table does."""

    _metadata = ["_titles", "draws"]
    _drawing = "tornado"
    _plotted = {"PRCC", "lower", "upper", "status"}
    draws: pd.DataFrame | None = None


class _Plot:
    def __init__(self, table: Table) -> None:
        self._table = table

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        table = self._table
        if arguments or keywords.keys() - {"ax"} or not table._plotted <= set(table.columns):
            return pd.DataFrame(table).plot(*arguments, **keywords)
        from transcribe.analysis.comparisons import plots

        return plots.draw(getattr(plots, table._drawing), table, table._titles, keywords.get("ax"))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(pd.DataFrame(self._table).plot, name)

    def __dir__(self) -> list[str]:
        return dir(pd.DataFrame.plot)
