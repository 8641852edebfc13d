"""Estimate parameters from observations, by maximum likelihood."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import AccuracyWarning, ModelError, unknown_name
from transcribe.hints import (
    Expression,
    Limits,
    NoiseName,
    Numbers,
    OfTime,
    SolveOptions,
    Time,
    Unit,
)
from transcribe.host import guest, warn
from transcribe.laws.feedback import Feedback
from transcribe.modelling.arguments import pair
from transcribe.modelling.case import Bounds, Case, as_mapping
from transcribe.modelling.components import slices
from transcribe.modelling.labels import matched
from transcribe.modelling.model import Model
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.statement import Side
from transcribe.modelling.values import as_numbers
from transcribe.results.question import Question
from transcribe.results.solution import Solution
from transcribe.simulating import as_plan, simulate_case
from transcribe.solvers.answering import answer
from transcribe.solvers.progress import progress_bar
from transcribe.solvers.studies.fit_result import Fit, result_at
from transcribe.solvers.studies.likelihood import Likelihood, Peak
from transcribe.solvers.studies.noise import NOISES
from transcribe.solvers.studies.observations import Observations
from transcribe.solvers.studies.options import quiet_settings

if TYPE_CHECKING:
    import pandas as pd

_SAMPLES_EACH = 8
# An estimate within this share of its size from a bound is tried on it.
_NEAR_BOUND = 1e-2
# It stays there if the log-likelihood falls by less than this for each observation.
_NO_WORSE = 5e-6


@guest
def fit(
    problem: Problem,
    data: pd.DataFrame | pd.Series,
    parameters: Mapping[str, Limits],
    *,
    controls: Mapping[str, Expression | OfTime] | Solution | Feedback | None = None,
    variables: Mapping[str, Numbers] | None = None,
    origin: Time | None = None,
    unit: Unit | None = None,
    noise: NoiseName = "normal",
    counts: str | Collection[str] = (),
    side: Side = "right",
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
        Time as the index, and columns named after states or outputs. Missing values are
        skipped.
    parameters : dict
        ``(lower, upper)`` for each one to estimate. The search starts at the declared values,
        and also from the best of a few spread over the bounds.
    controls : dict, Solution or Feedback, optional
        A known policy, as for `simulate`.
    variables : dict, optional
        The values of the variables under that policy.
    origin : str or date, optional
        The date of t=0, if the data have dates. It defaults to the problem's.
    unit : {"hours", "days", "weeks", "months", "years"}, optional
        The model's unit of time, likewise.
    noise : {"normal", "lognormal", "poisson", "negative-binomial"}, default "normal"
        How the data scatter about the model. The first is least squares.
    counts : str or collection of str, optional
        The outputs whose columns hold their integral since the row before, or since the start.
    side : {"right", "left"}, default "right"
        "left" reads a state just before an impulse at the same time, such as one that resets
        it.
    progress : bool, optional
        Whether to show progress. By default it shows after two seconds, in a terminal or a
        notebook.
    **options
        `tol`, `scheme`, `intervals`, `search`, `max_intervals`, `time_limit`, `solver` and
        `options`, as for `solve`. They apply to each solve, and `time_limit` is not for them all.

    Returns
    -------
    Fit
        The estimates, their uncertainty, and the trajectory that they give.

    Raises
    ------
    ModelError
        If the data do not go with the model or the noise, or are too few.

    Warns
    -----
    AccuracyWarning
        If the search did not converge, or the solve at the estimates is inaccurate.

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
    >>> round(fit.parameters["rate"], 4)
    2.0
    """
    model = compiled(problem)
    places, bounds = _estimated(model, as_mapping(parameters, "parameters"))
    if not isinstance(noise, str) or noise not in NOISES:
        raise unknown_name("noise", noise, NOISES)
    declared = Case(model, model.declared_parameters)
    observations = Observations(data, declared, origin, unit, counts, side)
    observations.refuse(
        ~NOISES[noise].is_possible(observations.values), f"which {noise} noise cannot give"
    )
    if observations.is_present.sum() < len(places):
        raise ModelError(
            f"{observations.is_present.sum()} observations cannot fix {len(places)} parameters."
        )
    is_known = controls is not None or variables is not None
    is_known |= not (model.statement.decisions or model.optional)
    if is_known and options:
        raise ModelError(
            f"A fit under a known policy solves nothing, so {next(iter(options))}= has no use."
        )

    def run(case: Case, guess: Solution | None, same_mesh: bool, until: float) -> Solution:
        bar.update()
        if is_known:
            plan = as_plan(controls, "controls")
            return simulate_case(case, plan, as_mapping(variables, "variables"), until=until)
        settings = quiet_settings(model, options)
        settings = dataclasses.replace(settings, adaptive=False) if same_mesh else settings
        return answer(Question(case), lambda _: settings, guess)[0]

    with progress_bar(problem.name, "solve", None, progress) as bar:
        likelihood = Likelihood(model, places, bounds, observations, NOISES[noise], run)
        peak = _highest(likelihood, bounds.clip(model.declared_parameters[places]))
        result = result_at(likelihood, peak, list(as_mapping(parameters, "parameters")))
    if not peak.has_converged or result.solution.status == "inaccurate":
        cause = (
            "the solve at its estimates is inaccurate"
            if peak.has_converged
            else "its search did not converge"
        )
        warn(f"The fit is doubtful: {cause}.", AccuracyWarning)
    return result


def _highest(likelihood: Likelihood, declared: Array) -> Peak:
    def height(peak: Peak) -> float:
        return peak.log_likelihood

    best = likelihood.climb(declared)
    sampled = max(map(likelihood.at, _spread_over(likelihood.bounds, declared)), key=height)
    if height(sampled) > height(best):
        best = max(best, likelihood.climb(sampled.estimates), key=height)
    if not np.isfinite(height(best)):
        raise likelihood.failure or ModelError("The model gives no finite value for the data.")
    # The method only creeps towards a bound, so an estimate pressed against one is put on it.
    nearest = np.where(best.pull > 0, *likelihood.bounds)
    is_near = np.abs(best.estimates - nearest) < _NEAR_BOUND * likelihood.sizes(best.estimates)
    snapped = likelihood.at(np.where(is_near, nearest, best.estimates))
    is_no_worse = height(snapped) >= height(best) - _NO_WORSE * len(likelihood.observed)
    return snapped._replace(has_converged=best.has_converged) if is_no_worse else best


def _spread_over(bounds: Bounds, declared: Array) -> Array:
    """A Latin hypercube, in logarithms where a range covers decades."""
    from scipy.stats import qmc

    reach = 10 * np.where(declared != 0, np.abs(declared), 1.0)
    lower = np.where(np.isfinite(bounds.lower), bounds.lower, declared - reach)
    upper = np.where(np.isfinite(bounds.upper), bounds.upper, declared + reach)
    generator = np.random.default_rng(0)
    fractions = qmc.LatinHypercube(len(declared), seed=generator).random(
        _SAMPLES_EACH * min(len(declared), 5)
    )
    is_wide = (lower > 0) & (upper > 30 * lower)
    ratio = np.where(is_wide, upper / np.where(is_wide, lower, 1.0), 1.0)
    return np.where(is_wide, lower * ratio**fractions, lower + fractions * (upper - lower))


def _estimated(model: Model, wanted: dict[str, Any]) -> tuple[Array, Bounds]:
    """The places of the estimates among the parameters, and their bounds."""
    if not wanted:
        raise ModelError('Name what to estimate, as in parameters={"beta": (0, 1)}.')
    declared = {each.name: each for each in model.statement.parameters}
    places: list[int] = []
    ends = []
    for name, bounds in wanted.items():
        if name not in declared:
            raise unknown_name("parameter", name, declared)
        what, shape = f"bounds of {name!r}", declared[name].value.shape
        match = functools.partial(matched, model.statement, name)
        sides = [
            as_numbers(missing if side is None else match(side), f"The {what}", finite=False)
            for side, missing in zip(pair(bounds, what), (-np.inf, np.inf), strict=True)
        ]
        if any(side.size != 1 and side.shape != shape for side in sides) or np.any(
            sides[0] >= sides[1]
        ):
            raise ModelError(
                f"The {what} must be (lower, upper) with lower < upper, but are {bounds}."
            )
        ends.append([np.broadcast_to(side.squeeze(), shape).ravel(order="F") for side in sides])
        part = slices(model.statement.parameters)[name]
        places += range(part.start, part.stop)
    return np.array(places), Bounds(*np.hstack(ends))
