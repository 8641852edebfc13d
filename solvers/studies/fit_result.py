"""The result of a fit, and what the data can say about each estimate."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import ModelError
from transcribe.host import quiet
from transcribe.results import summary
from transcribe.results.solution import Solution
from transcribe.solvers.studies.observations import Observations

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """Estimates by name, ready for `parameters=`, and the `solution` that they give.

    `standard_errors` assume independent errors of one size, and are infinite for what is
    `unidentified`. For an estimate `at_bound` they overstate how much is known on the far side.
    `residuals` is observed less modelled, in the shape of the data.
    """

    parameters: dict[str, Any]
    sum_of_squares: float
    standard_errors: dict[str, Any]
    at_bound: dict[str, Any]
    unidentified: dict[str, Any]
    residuals: pd.DataFrame
    solution: Solution
    _observations: Observations = field(compare=False)

    def to_frame(self) -> pd.DataFrame:
        """A row for each estimate."""
        import pandas as pd

        columns = {
            "estimate": self.parameters,
            "standard_error": self.standard_errors,
            "at_bound": self.at_bound,
            "unidentified": self.unidentified,
        }
        constants = self.solution._record.constants
        labels = [label for name in self.parameters for label in constants[name].labels]
        flat = {
            title: np.concatenate([np.ravel(each, order="F") for each in values.values()])
            for title, values in columns.items()
        }
        return pd.DataFrame(flat, index=pd.Index(labels, name="parameter"))

    @quiet
    def plot(self, *, ax: Any = None) -> Any:
        """The data and the fitted curves, a panel for each column. Returns the axes."""
        from transcribe.results.axes import finish_panel, new_panels

        seen = self._observations
        axes = new_panels(len(seen.names)) if ax is None else np.ravel(ax)
        if len(axes) < len(seen.names):
            raise ModelError(f"Got {len(axes)} axes for {len(seen.names)} columns of data.")
        for panel, name, values in zip(axes, seen.names, seen.values.T, strict=False):
            times = np.linspace(self.solution.t[0], self.solution.t[-1], 400)
            (curve,) = panel.plot(times, self.solution(name, times))
            (points,) = panel.plot(seen.times, values, "o", color="0.2", markersize=3.5)
            finish_panel(
                panel, name, {"observed": points, "fitted": curve}, self.solution._record.calendar
            )
        return axes if ax is None else ax

    def __repr__(self) -> str:
        return summary.as_text(*self._table())

    def _repr_html_(self) -> str:
        return summary.as_html(*self._table())

    def _table(self) -> tuple[str, summary.Rows]:
        rows = [("parameter", "estimate", "standard error", "")]
        for label, value, error, at_bound, unidentified in self.to_frame().itertuples():
            flags = ["on a bound"] * at_bound + ["not identified by the data"] * unidentified
            rows.append((label, f"{value:.6g}", f"{error:.3g}", ", ".join(flags)))
        count = self._observations.is_present.sum()
        return f"Fit to {count} observations: sum of squares {self.sum_of_squares:.6g}", rows


def standard_errors(jacobian: Array, residuals: Array, sizes: Array, data_size: float) -> Array:
    """From s²(JᵀJ)⁻¹; infinite for a parameter that has no effect, or the same effect as others."""
    lengths = np.linalg.norm(jacobian, axis=0)
    has_effect = lengths * sizes > 1e-7 * data_size
    errors = np.full(len(sizes), np.inf)
    if has_effect.any():
        columns = jacobian[:, has_effect] / lengths[has_effect]
        squares, directions = np.linalg.eigh(columns.T @ columns)
        # Differences of solves are good to about 1e-5, so anything fainter is noise.
        is_seen = squares > 1e-8
        freedom = len(residuals) - is_seen.sum()
        variance = residuals @ residuals / freedom if freedom else np.nan
        spread = np.sqrt(variance * (directions[:, is_seen] ** 2) @ (1 / squares[is_seen]))
        is_confounded = np.linalg.norm(directions[:, ~is_seen], axis=1) > 1e-2
        errors[has_effect] = np.where(is_confounded, np.inf, spread / lengths[has_effect])
    return errors
