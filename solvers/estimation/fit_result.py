"""The result of a fit, and what the data can say about each estimate."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from transcribe import memory
from transcribe.errors import ModelError, listing
from transcribe.hints import Expression, Panels, Time, Times
from transcribe.host import guest
from transcribe.modelling.values import as_count, as_numbers, as_positive
from transcribe.results import summary
from transcribe.results.solution import Solution
from transcribe.simulating import as_plans
from transcribe.solvers.estimation import forecasts
from transcribe.solvers.estimation.estimate import Estimate, FitStatus
from transcribe.solvers.estimation.intervals import intervals_of
from transcribe.solvers.estimation.observations import check_within

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# An estimate within this share of its size from a bound is on it.
_ON_BOUND = 1e-6
# The least that a draw takes on its way into a table.
_BYTES_A_DRAW = 200
# The summary's notes are wrapped at this many characters.
_WIDTH = 90


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """What `fit` returns. It prints as a table of the estimates.

    Attributes
    ----------
    parameters : dict
        The estimates by name, ready for ``parameters=``. One that drifts has its latest value.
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
    log_likelihood : float
        At the estimates.
    dispersion : dict
        For each column, the standard deviation of it or of its logarithm; or the size k of a
        negative binomial, whose variance is mean + mean²/k.
    status : {"optimal", "inaccurate", "misfit", "ambiguous"}
        "inaccurate" if the search did not finish; "misfit" if the residuals are plainly not the
        noise that was assumed; "ambiguous" if quite other estimates fit as well. The summary gives
        the reasons.
    drift : dict
        For each walk, its period and the standard deviation of its steps, ready for ``drift=``.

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
    log_likelihood: float
    dispersion: dict[str, float]
    status: FitStatus
    drift: dict[str, tuple[float, float]]
    _estimate: Estimate

    @property
    @guest
    def solution(self) -> Solution:
        """The trajectory at the estimates. A parameter that drifts is a function of time there.

        Examples
        --------
        >>> import pandas as pd
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, rate = p.state("x", initial=0), p.parameter("rate", 1)
        >>> p.horizon(6)
        >>> p.dynamics(x=rate)
        >>> data = pd.DataFrame({"x": [2.2, 3.9, 6.0, 8.0]}, index=[1, 2, 3, 4])
        >>> round(tr.fit(p, data, {"rate": (0, 10)}).solution("x", 5), 4)
        10.0
        """
        return self._estimate.solution

    @guest
    def intervals(
        self,
        level: float = 0.95,
        *,
        of: Mapping[str, Expression] | Sequence[str] | str | None = None,
    ) -> pd.DataFrame:
        """Profile-likelihood intervals; or with drift, quantiles of the draws.

        They need not be symmetric. Where the data set no end, it is as far as the bounds allow.

        Parameters
        ----------
        level : float, default 0.95
            The confidence, as a share.
        of : dict, str or sequence of str, optional
            Expressions by name, or the names of states and outputs, in place of the estimates.
            What varies in time is taken at the last row of the data.

        Returns
        -------
        pandas.DataFrame
            A row for each, with the columns lower and upper.

        Raises
        ------
        ModelError
            If the fit was pickled without its policy, as a function or an expression is.

        Examples
        --------
        >>> import pandas as pd
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, rate = p.state("x", initial=0), p.parameter("rate", 1)
        >>> p.horizon(6)
        >>> p.dynamics(x=rate)
        >>> data = pd.DataFrame({"x": [2.2, 3.9, 6.0, 8.0]}, index=[1, 2, 3, 4])
        >>> fit = tr.fit(p, data, {"rate": (0, 10)})
        >>> fit.intervals().loc["rate"].round(3).tolist()
        [1.925, 2.075]
        >>> fit.intervals(of={"time to 10": 10 / rate}).loc["time to 10"].round(2).tolist()
        [4.82, 5.19]
        """
        import pandas as pd

        if (level := as_positive(level, "level")) >= 1:
            raise ModelError(f"level is a share, such as 0.95, but is {level:g}.")
        labels, ends = intervals_of(self._runnable(), level, of)
        index = pd.Index(labels, name="parameter" if of is None else "quantity")
        return pd.DataFrame(ends, index=index, columns=["lower", "upper"])

    @guest
    def sample(self, count: int, seed: int | None = None) -> pd.DataFrame:
        """Plausible parameters, for `sweep` and ``scenarios=``.

        They follow the likelihood and the priors, within the bounds. One that drifts is drawn at
        its latest value, so to plan with its walk, give ``since=fit`` and a number of scenarios.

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
            If neither the data nor a prior identify some estimate.

        Warns
        -----
        AccuracyWarning
            If the draws are only approximate.

        Examples
        --------
        >>> import pandas as pd
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, rate = p.state("x", initial=0), p.parameter("rate", 1)
        >>> p.horizon(6)
        >>> p.dynamics(x=rate)
        >>> data = pd.DataFrame({"x": [2.2, 3.9, 6.0, 8.0]}, index=[1, 2, 3, 4])
        >>> fit = tr.fit(p, data, {"rate": (0, 10)})
        >>> fit.sample(50, seed=0).shape
        (50, 1)
        """
        import pandas as pd

        table, coordinates = self.to_frame(), self._estimate.coordinates
        if len(unknown := table.index[~np.isfinite(table["standard_error"])]):
            raise ModelError(
                f"The data do not identify {listing(unknown)}, so there is nothing to draw from. "
                "Fit fewer parameters, or to more data, or give priors=."
            )
        count = as_count(count, "count")
        memory.require(count * _BYTES_A_DRAW * coordinates.size, f"{count:,} draws")
        draws = self._estimate.sampler.fresh(count, np.random.default_rng(seed))
        rows = coordinates.natural(draws.xs)[:, : len(table)]
        return pd.DataFrame([coordinates.wanted.by_name(row) for row in rows])

    @guest
    def forecast(
        self,
        times: Times,
        quantiles: Sequence[float] | float = (0.05, 0.5, 0.95),
        *,
        of: Mapping[str, Expression] | Sequence[str] | str | None = None,
        controls: Solution | Sequence[Solution] | None = None,
    ) -> pd.DataFrame:
        """Quantiles of new data: from the estimates' errors, the walk to come, and the noise.

        Parameters
        ----------
        times : array_like
            Times, dates or periods within the horizon, as for the data. A count is over the period
            that ends at its time and is as long as that of the data's last row.
        quantiles : float or sequence of float, default (0.05, 0.5, 0.95)
            Each is between 0 and 1.
        of : dict, str or sequence of str, optional
            Expressions by name, or the names of states, outputs and parameters, in place of the
            data's columns. These are the true values at each time, with no noise.
        controls : Solution or list of Solution, optional
            What is followed from the last row on. By default the fit's own policy goes on.

        Returns
        -------
        pandas.DataFrame
            A row for each time. Its columns are (name, quantile).

        Warns
        -----
        AccuracyWarning
            If the draws are only approximate, or the model breaks down in some.

        Examples
        --------
        >>> import pandas as pd
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, rate = p.state("x", initial=0), p.parameter("rate", 1)
        >>> p.horizon(6)
        >>> p.dynamics(x=rate)
        >>> data = pd.DataFrame({"x": [2.2, 3.9, 6.0, 8.0]}, index=[1, 2, 3, 4])
        >>> fit = tr.fit(p, data, {"rate": (0, 10)})
        >>> fit.forecast([5, 6], quantiles=[0.25, 0.75])["x"].round(1).values.tolist()
        [[9.9, 10.1], [11.9, 12.1]]
        """
        import pandas as pd

        estimate, shares = self._runnable(), as_numbers(quantiles, "quantiles").ravel()
        if not len(shares) or np.any((shares <= 0) | (shares >= 1)):
            raise ModelError(f"quantiles must be between 0 and 1, but are {quantiles!r}.")
        plans = [] if controls is None else as_plans(controls)
        if plans is None:
            raise ModelError(
                "controls= takes a Solution here, such as tr.solve(p, since=fit) or "
                f"tr.simulate(p, ...) gives, but got {type(controls).__name__}."
            )
        given: Any = times
        index = pd.Index(given if np.ndim(given) == 1 else np.ravel(given))
        readout, labels = forecasts.at_rows(estimate, index), estimate.seen.readout.labels
        if of is None:
            found = forecasts.of_new_data(estimate, readout, shares, plans)
        else:
            labels, asked = forecasts.read_quantities(estimate.coordinates.declared.model, of)
            found = np.quantile(forecasts.runs(estimate, readout, asked, plans)[0], shares, axis=0)
        columns = pd.MultiIndex.from_product([labels, shares.tolist()], names=["name", "quantile"])
        return pd.DataFrame(found.transpose(1, 2, 0).reshape(len(index), -1), index, columns)

    def _runnable(self) -> Estimate:
        if self._estimate.conduct.is_lost:
            raise ModelError(
                "A pickled fit does not carry a policy that is a function or an expression. Ask "
                "before it is pickled, or fit under the Solution that tr.simulate gives."
            )
        return self._estimate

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
        labels = self._estimate.coordinates.wanted.labels
        flat = {
            title: np.concatenate([np.ravel(each, order="F") for each in values.values()])
            for title, values in columns.items()
        }
        return pd.DataFrame(flat, index=pd.Index(labels, name="parameter"))

    @guest
    def plot(
        self, *, ax: Axes | Sequence[Axes] | Panels | None = None, until: Time | None = None
    ) -> Panels:
        """Draw the data, the fit, and where 95% of new data would fall; and each walk.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each column of the data, and then any for walks. By default a new figure is
            made.
        until : float or date, optional
            Also draw the forecast, up to this time.

        Returns
        -------
        ndarray of Axes
            A panel for each column and each walk; or `ax`, if that was given.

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
        from transcribe.solvers.estimation import plots

        seen, end = self._estimate.seen, None
        if until is not None:
            end = float(seen.clock.times([until], "until", is_new=True)[0])
            check_within(self._runnable().coordinates.declared, np.array([end]), "until is")
            if end <= seen.last:
                raise ModelError(f"until is t={end:g}, but the data go on to t={seen.last:g}.")
        axes = plots.draw(self._estimate, ax, end)
        return axes if ax is None else ax

    def __repr__(self) -> str:
        notes = (
            textwrap.fill(x, _WIDTH, initial_indent="  ", subsequent_indent="    ")
            for x in self._notes()
        )
        return "\n".join([summary.as_text(*self._table()), *notes])

    def _repr_html_(self) -> str:
        return summary.as_html(*self._table(), self._notes())

    def _notes(self) -> list[str]:
        seen, notes = self._estimate.seen, self._estimate.reasons
        if seen.may_follow_burn_in:
            start, end = seen.readout.starts[0], seen.readout.ends[0]
            notes.append(f"The first row is taken to count from t={start:g} to {end:g}.")
        return notes

    def _table(self) -> tuple[str, summary.Rows]:
        seen, rows = self._estimate.seen, [("parameter", "estimate", "standard error", "")]
        for label, value, error, at_bound, unidentified in self.to_frame().itertuples():
            flags = ["its latest value"] * (label in self.drift) + ["on a bound"] * at_bound
            flags += ["not identified by the data"] * unidentified
            rows.append((label, f"{value:.6g}", f"{error:.3g}", ", ".join(flags)))
        for label, (period, size) in self.drift.items():
            rows.append((f"steps of {label}", f"{size:.3g}", "", f"every {period:g}"))
        title = f"Fit to {seen.is_present.sum()} observations"
        if all(each.is_common and each.noise.name == "normal" for each in seen.noises):
            return f"{title}: sum of squares {self.sum_of_squares:.6g} ({self.status})", rows
        rows += [(f"dispersion of {x}", f"{own:.3g}", "", "") for x, own in self.dispersion.items()]
        noises = " and ".join(dict.fromkeys(each.noise.name for each in seen.noises))
        likelihood = f"log-likelihood {self.log_likelihood:.6g}"
        return f"{title}, with {noises} noise: {likelihood} ({self.status})", rows


def result_of(estimate: Estimate) -> Fit:
    import pandas as pd

    posterior, peak, seen = estimate.posterior, estimate.peak, estimate.seen
    wanted, estimates, errors = (
        estimate.coordinates.wanted,
        estimate.estimates,
        estimate.standard_errors,
    )
    (lower, upper), box = wanted.bounds, estimate.coordinates.box
    room = np.minimum(peak.x - box.lower, box.upper - peak.x) / posterior.sizes(peak.x, peak.floors)
    residuals = np.where(np.isnan(seen.lows), seen.values - estimate.modelled, np.nan)
    columns = zip(seen.readout.labels, seen.noises, posterior.of_column, strict=True)
    sizes = peak.dispersions[len(posterior.of_data) :].tolist()
    return Fit(
        parameters=wanted.by_name(estimates),
        sum_of_squares=float(np.nansum(residuals**2)),
        standard_errors=wanted.by_name(errors),
        at_bound=wanted.by_name(room[: len(errors)] <= _ON_BOUND),
        unidentified=wanted.by_name(np.isinf(errors) | (errors > upper - lower)),
        residuals=pd.DataFrame(residuals, index=seen.table.index, columns=seen.table.columns),
        log_likelihood=posterior.log_likelihood(peak),
        dispersion={
            label: float(peak.dispersions[number])
            for label, own, number in columns
            if own.noise.has_dispersion and number is not None
        },
        status=next(iter(estimate.doubts), "optimal"),
        drift={
            x.label: (x.period, size) for x, size in zip(wanted.walks.values(), sizes, strict=True)
        },
        _estimate=estimate,
    )
