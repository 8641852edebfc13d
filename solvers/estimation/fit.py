"""Estimate parameters from observations, by maximum likelihood."""

from __future__ import annotations

import time
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from transcribe.errors import AccuracyWarning, ModelError
from transcribe.hints import (
    Expression,
    Limits,
    Noise,
    Numbers,
    OfTime,
    Prior,
    SolveOptions,
    Time,
    Unit,
)
from transcribe.host import guest, warn
from transcribe.laws.feedback import Feedback
from transcribe.modelling.case import Case, as_mapping
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.statement import Side
from transcribe.modelling.values import as_limit, as_positive
from transcribe.results.solution import Solution
from transcribe.results.today import SAME_DATE
from transcribe.solvers.estimation.conduct import Conduct, Following, Optimising
from transcribe.solvers.estimation.estimate import Study
from transcribe.solvers.estimation.fit_result import Fit, result_of
from transcribe.solvers.estimation.observations import Clock, Observations, read_observations
from transcribe.solvers.estimation.wanted import Wanted, read_wanted
from transcribe.solvers.options import quiet_settings
from transcribe.solvers.progress import progress_bar

if TYPE_CHECKING:
    import pandas as pd

# It takes this many steps of a walk to tell their size.
_FEWEST_STEPS = 3


@guest
def fit(
    problem: Problem,
    data: pd.DataFrame | pd.Series,
    parameters: Mapping[str, Limits],
    *,
    controls: Mapping[str, Expression | OfTime]
    | Solution
    | Sequence[Solution]
    | Feedback
    | None = None,
    variables: Mapping[str, Numbers] | None = None,
    origin: Time | None = None,
    unit: Unit | None = None,
    noise: Noise | Mapping[str, Noise] = "normal",
    counts: str | Collection[str] = (),
    side: Side = "right",
    priors: Mapping[str, Prior] | None = None,
    drift: Mapping[str, float | tuple[float, float]] | None = None,
    guess: Fit | Mapping[str, Numbers] | None = None,
    progress: bool | None = None,
    **options: Unpack[SolveOptions],
) -> Fit:
    """Estimate parameters from observations, by maximum likelihood.

    The model follows its optimal control, unless `controls` or `variables` give a known policy.

    Parameters
    ----------
    problem : Problem
        The model.
    data : DataFrame
        Times or periods as the index, and columns named after states or outputs. Missing values
        are skipped. A censored one is text such as ``"<5"``, or a ``pandas.Interval``.
    parameters : dict
        ``(lower, upper)`` for each one to estimate, by its name or a component's label. The
        search starts at the declared values, and at many more within the bounds.
    controls : dict, Solution, list of Solution or Feedback, optional
        A known policy, as for `simulate`. Each plan in a list is followed until the next starts.
    variables : dict, optional
        The values of the variables under that policy.
    origin : str or date, optional
        The date of t=0, if the data have dates. It defaults to the problem's.
    unit : {"hours", "days", "weeks", "months", "years"}, optional
        The model's unit of time, likewise.
    noise : str, (str, float) or a dict of those by column, default "normal"
        How the data scatter about the model: "normal", which is least squares, "lognormal",
        "poisson" or "negative-binomial". A number beside it is a known dispersion.
    counts : str or collection of str, optional
        The outputs whose columns hold their integral over each row's period. That is since the
        row before, unless the index has periods.
    side : {"right", "left"}, default "right"
        "left" reads a state just before an impulse at the same time, such as one that resets
        it.
    priors : dict, optional
        For any estimate, a distribution such as ``scipy.stats.lognorm(0.2, scale=0.1)``.
    drift : dict, optional
        For any estimate, the time between the steps of a random walk that it takes; or that time
        and the steps' standard deviation, which is otherwise estimated. With a positive lower
        bound, it walks in its logarithm.
    guess : Fit or dict, optional
        Where to start, such as last week's fit. Other starts are then only tried if the result is
        in doubt.
    progress : bool, optional
        Whether to show progress. By default it shows after two seconds, in a terminal or a
        notebook.
    **options
        Under a known policy, only `time_limit`: the seconds after which the best fit so far is
        returned as "inaccurate". Under optimal control, `tol`, `scheme`, `intervals`, `search`,
        `max_intervals`, `time_limit`, `solver` and `options` apply to each solve.

    Returns
    -------
    Fit
        The estimates, a status, their uncertainty, and the trajectory that they give.

    Raises
    ------
    ModelError
        If the data do not go with the model or the noise, or are too few.

    Warns
    -----
    AccuracyWarning
        If the status is not "optimal". It gives each reason.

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
    >>> fit.status, round(fit.parameters["rate"], 4)
    ('optimal', 2.0)
    """
    started, model = time.monotonic(), compiled(problem)
    case = Case(model, model.declared_parameters)
    wanted, clock = (
        read_wanted(case, parameters, priors, drift),
        Clock(origin, unit, model.statement.calendar),
    )
    seen = read_observations(data, case, clock, counts, side, noise, len(wanted.labels))
    conduct, limit = _conduct(case, controls, variables, options)
    _check_enough(case, wanted, seen, conduct)
    start = guess._estimate if isinstance(guess, Fit) else as_mapping(guess, "guess") or None
    with progress_bar(problem.name, "run", None, progress) as bar:
        study = Study(case, wanted, conduct, lambda: time.monotonic() > started + limit, bar.update)
        estimate = study.estimate(seen, start)
    if estimate.reasons:
        warn(" ".join(["The fit is doubtful.", *estimate.reasons]), AccuracyWarning)
    return result_of(estimate)


def _conduct(
    case: Case, controls: Any, variables: Any, options: Mapping[str, Any]
) -> tuple[Conduct, float]:
    """And the seconds that the whole fit may take."""
    model = case.model
    if controls is None and variables is None and (model.statement.decisions or model.optional):
        quiet_settings(model, options)
        return Optimising(options), np.inf
    for name in options.keys() - {"time_limit"}:
        raise ModelError(f"A fit under a known policy solves nothing, so {name}= has no use.")
    limit = as_limit(options.get("time_limit"))
    limit = np.inf if limit is None else as_positive(limit, "time_limit")
    return Following.of(case, controls, variables), limit


def _check_enough(case: Case, wanted: Wanted, seen: Observations, conduct: Conduct) -> None:
    count, needed = seen.is_present.sum(), len(wanted.labels) - len(wanted.priors)
    if count < max(needed, 1):
        raise ModelError(f"{count} observations cannot fix {len(wanted.labels)} parameters.")
    (start, end), readout = conduct.span(case), seen.readout
    slack = SAME_DATE * np.abs(readout.moments).max()
    firsts = np.where(readout.is_count, readout.starts[:, None], seen.times)
    if conduct.today is not None:
        seen.refuse(
            firsts < start - slack,
            f"but the plan in controls= starts at t={start:g}, and says nothing of the rows "
            "before. Put what was done until then first, as in controls=[last_fit.solution, plan]",
        )
    seen.refuse(seen.times > end + slack, f"but the plan in controls= ends at t={end:g}")
    for walk in wanted.walks.values():
        if isinstance(conduct, Optimising):
            raise ModelError(
                "drift= needs a known policy in controls=, since an optimum would foresee the walk."
            )
        if walk.size is None and (steps := len(walk.dates(seen.last))) < _FEWEST_STEPS:
            raise ModelError(
                f"{walk.label!r} takes {steps} steps within the data, too few to tell their size. "
                f"Give that too, as in drift={{{walk.label!r}: ({walk.period:g}, 0.1)}}."
            )
