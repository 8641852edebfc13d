"""The result of a fit, and what the data can say about each estimate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from transcribe import memory
from transcribe.arrays import Array
from transcribe.errors import ModelError, listing
from transcribe.hints import (
    Panels,
)
from transcribe.host import guest, quiet
from transcribe.modelling.values import as_count, as_positive
from transcribe.results import summary
from transcribe.results.solution import Solution
from transcribe.solvers.studies.likelihood import Likelihood, Peak
from transcribe.solvers.studies.noise import Noise
from transcribe.solvers.studies.observations import Observations
from transcribe.solvers.studies.uncertainty import Spread, draws, profile_intervals, spread_at

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# An estimate within this share of its size from a bound is on it.
_ON_BOUND = 1e-6
# A plot's band is from this many draws.
_BAND_DRAWS = 20_000
# Or from fewer, if that would make more values than this.
_MOST_BAND_VALUES = 5_000_000
# No draw's mean is more than e to this power times the fitted one.
_WIDEST = 10
# The least that a draw takes on its way into a table.
_BYTES_A_DRAW = 200


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """What `fit` returns. It prints as a table of the estimates.

    Attributes
    ----------
    parameters : dict
        The estimates by name, ready for ``parameters=``.
    sum_of_squares : float
        Of the residuals.
    standard_errors : dict
        They assume independent errors, and are infinite for what is unidentified.
    at_bound : dict
        Whether each estimate is on a bound. Its standard error then overstates how much is
        known on the far side.
    unidentified : dict
        Whether each has no effect, the same effect as others, or an error wider than its
        bounds.
    residuals : pandas.DataFrame
        Observed less modelled, in the shape of the data.
    solution : Solution
        The trajectory at the estimates.
    log_likelihood : float
        At the estimates.
    dispersion : dict
        For each column, the standard deviation of it or of its logarithm; or the size k of a
        negative binomial, whose variance is mean + mean²/k.

    Examples
    --------
    >>> import pandas as pd
    >>> import transcribe as tr
    >>> p = tr.Problem()
    >>> x, rate = p.state("x", initial=0), p.parameter("rate", 1)
    >>> p.horizon(4)
    >>> p.dynamics(x=rate)
    >>> data = pd.DataFrame({"x": [2.2, 3.9, 6.0, 8.0]}, index=[1, 2, 3, 4])
    >>> fit = tr.fit(p, data, {"rate": (0, 10)})
    >>> round(fit.sum_of_squares, 4), round(fit.standard_errors["rate"], 4)
    (0.05, 0.0236)
    """

    parameters: dict[str, Any]
    sum_of_squares: float
    standard_errors: dict[str, Any]
    at_bound: dict[str, Any]
    unidentified: dict[str, Any]
    residuals: pd.DataFrame
    solution: Solution
    log_likelihood: float
    dispersion: dict[str, float]
    _observations: Observations
    _noise: Noise
    _spread: Spread
    _likelihood: Likelihood | None

    def __getstate__(self) -> dict[str, Any]:
        # The policy that was fitted under may be a function or an expression, which do not pickle.
        return vars(self) | {"_likelihood": None}

    @guest
    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Profile-likelihood intervals. Each end takes a few fits.

        They need not be symmetric. Where the data set no end, it is the estimate's bound.

        Parameters
        ----------
        level : float, default 0.95
            The confidence, as a share.

        Returns
        -------
        pandas.DataFrame
            A row for each estimate, with the columns lower and upper.

        Raises
        ------
        ModelError
            If the fit was pickled, which leaves its model behind.

        Examples
        --------
        >>> import pandas as pd
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, rate = p.state("x", initial=0), p.parameter("rate", 1)
        >>> p.horizon(4)
        >>> p.dynamics(x=rate)
        >>> data = pd.DataFrame({"x": [2.2, 3.9, 6.0, 8.0]}, index=[1, 2, 3, 4])
        >>> fit = tr.fit(p, data, {"rate": (0, 10)})
        >>> fit.intervals().loc["rate"].round(3).tolist()
        [1.925, 2.075]
        """
        import pandas as pd

        if (level := as_positive(level, "level")) >= 1:
            raise ModelError(f"level is a share, such as 0.95, but is {level:g}.")
        if self._likelihood is None:
            raise ModelError("A pickled fit does not carry its model. Take intervals before.")
        ends = profile_intervals(self._likelihood, self._spread, level)
        return pd.DataFrame(ends, index=self.to_frame().index, columns=["lower", "upper"])

    @quiet
    def sample(self, count: int, seed: int | None = None) -> pd.DataFrame:
        """Plausible parameters, for `sweep` and ``scenarios=``.

        They follow the standard errors and their correlations, and keep within the bounds.

        Parameters
        ----------
        count : int
            The number of draws.
        seed : int, optional
            Makes the draws repeatable.

        Returns
        -------
        pandas.DataFrame
            A row for each draw, and a column for each estimate.

        Raises
        ------
        ModelError
            If the data do not identify some estimate.

        Examples
        --------
        >>> import pandas as pd
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, rate = p.state("x", initial=0), p.parameter("rate", 1)
        >>> p.horizon(4)
        >>> p.dynamics(x=rate)
        >>> data = pd.DataFrame({"x": [2.2, 3.9, 6.0, 8.0]}, index=[1, 2, 3, 4])
        >>> fit = tr.fit(p, data, {"rate": (0, 10)})
        >>> fit.sample(50, seed=0).shape
        (50, 1)
        """
        import pandas as pd

        table = self.to_frame()
        if len(unknown := table.index[~np.isfinite(table["standard_error"])]):
            raise ModelError(
                f"The data do not identify {listing(unknown)}, so there is nothing to draw from. "
                "Fit fewer parameters, or to more data."
            )
        count = as_count(count, "count")
        memory.require(count * _BYTES_A_DRAW, f"{count:,} draws")
        rows = draws(self._spread, count, np.random.default_rng(seed))
        shapes = {name: np.shape(each) for name, each in self.parameters.items()}
        return pd.DataFrame([_by_name(row, shapes) for row in rows])

    def to_frame(self) -> pd.DataFrame:
        """The estimates as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each, with the columns estimate, standard_error, at_bound and unidentified.

        Examples
        --------
        >>> import pandas as pd
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, rate = p.state("x", initial=0), p.parameter("rate", 1)
        >>> p.horizon(4)
        >>> p.dynamics(x=rate)
        >>> data = pd.DataFrame({"x": [2.2, 3.9, 6.0, 8.0]}, index=[1, 2, 3, 4])
        >>> fit = tr.fit(p, data, {"rate": (0, 10)})
        >>> fit.to_frame()["estimate"].round(4).tolist()
        [2.0]
        """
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
    def plot(self, *, ax: Axes | Sequence[Axes] | Panels | None = None) -> Panels:
        """Draw the data, the fit, and where 95% of new data would fall.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each column of the data. By default a new figure is made.

        Returns
        -------
        ndarray of Axes
            A panel for each column; or `ax`, if that was given.

        Examples
        --------
        >>> import pandas as pd
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, rate = p.state("x", initial=0), p.parameter("rate", 1)
        >>> p.horizon(4)
        >>> p.dynamics(x=rate)
        >>> data = pd.DataFrame({"x": [2.2, 3.9, 6.0, 8.0]}, index=[1, 2, 3, 4])
        >>> fit = tr.fit(p, data, {"rate": (0, 10)})
        >>> len(fit.plot())
        1
        """
        from transcribe.results.axes import finish_panel, new_panels

        seen = self._observations
        axes = new_panels(len(seen.names)) if ax is None else np.array(ax, dtype=object).ravel()
        if len(axes) < len(seen.names):
            raise ModelError(f"Got {len(axes)} axes for {len(seen.names)} columns of data.")
        modelled, band, order = seen.modelled(self.solution), self._band(), np.argsort(seen.times)
        for column, (panel, name) in enumerate(zip(axes, seen.names, strict=False)):
            rows = order[seen.is_present[order, column]]
            if name in seen.counts:
                (curve,) = panel.plot(seen.times[rows], modelled[rows, column])
            else:
                times = np.linspace(self.solution.t[0], self.solution.t[-1], 400)
                (curve,) = panel.plot(times, self.solution(name, times))
            (points,) = panel.plot(
                seen.times, seen.values[:, column], "o", color="0.2", markersize=3.5
            )
            entries = {"observed": points, "fitted": curve}
            if np.isfinite(band[:, rows, column]).all():
                entries["95% of new data"] = panel.fill_between(
                    seen.times[rows],
                    *band[:, rows, column],
                    color=curve.get_color(),
                    alpha=0.2,
                    linewidth=0,
                )
            label = f"{name} in each period" if name in seen.counts else name
            finish_panel(panel, label, entries, self.solution._record.calendar)
        return axes if ax is None else ax

    def _band(self) -> Array:
        """From the noise and the estimates' errors, which are taken to act linearly."""
        spread, seen, generator = self._spread, self._observations, np.random.default_rng(0)
        band = np.full((2, *seen.values.shape), np.nan)
        if spread.freedom:
            variances = np.einsum(
                "ij,jk,ik->i", spread.jacobian, spread.covariance, spread.jacobian
            )
            count = min(_BAND_DRAWS, _MOST_BAND_VALUES // len(variances) + _BAND_DRAWS // 100)
            steps = np.sqrt(np.maximum(variances, 0)) * generator.normal(size=(count, 1))
            means = (
                spread.means * np.exp(np.minimum(steps / spread.means, _WIDEST))
                if self._noise.is_positive
                else spread.means + steps
            )
            new = self._noise.draw(generator, means, spread.dispersion)
            band[:, seen.is_present] = np.quantile(new, [0.025, 0.975], axis=0)
        return band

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
        if self._noise.name == "normal":
            return f"Fit to {count} observations: sum of squares {self.sum_of_squares:.6g}", rows
        rows += [
            (f"dispersion of {name}", f"{each:.3g}", "", "")
            for name, each in self.dispersion.items()
        ]
        noise = f"with {self._noise.name} noise"
        return (
            f"Fit to {count} observations, {noise}: log-likelihood {self.log_likelihood:.6g}",
            rows,
        )


def result_at(likelihood: Likelihood, peak: Peak, names: list[str]) -> Fit:
    import pandas as pd

    seen, (lower, upper), estimates = likelihood.observations, likelihood.bounds, peak.estimates
    solution = likelihood.solution(estimates)
    residuals, spread = seen.values - seen.modelled(solution), spread_at(likelihood, peak)
    declared = {each.name: each.value.shape for each in likelihood.model.statement.parameters}
    shapes, room = (
        {name: declared[name] for name in names},
        np.minimum(estimates - lower, upper - estimates),
    )
    columns = [seen.names[each] for each in likelihood.columns] * likelihood.noise.is_estimated
    return Fit(
        parameters=_by_name(estimates, shapes),
        sum_of_squares=float(np.sum(residuals[seen.is_present] ** 2)),
        standard_errors=_by_name(spread.errors, shapes),
        at_bound=_by_name(room <= _ON_BOUND * likelihood.sizes(estimates), shapes),
        unidentified=_by_name(np.isinf(spread.errors) | (spread.errors > upper - lower), shapes),
        residuals=pd.DataFrame(residuals, index=seen.table.index, columns=seen.table.columns),
        solution=solution,
        log_likelihood=peak.log_likelihood,
        dispersion=dict(zip(columns, peak.dispersion.tolist(), strict=False)),
        _observations=seen,
        _noise=likelihood.noise,
        _spread=spread,
        _likelihood=likelihood,
    )


def _by_name(values: Array, shapes: dict[str, tuple[int, ...]]) -> dict[str, Any]:
    parts = np.split(values, np.cumsum([math.prod(each) for each in shapes.values()])[:-1])
    return {
        name: part.reshape(shape, order="F") if shape else part.item()
        for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }
