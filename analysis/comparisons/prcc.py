"""`prcc`: which uncertain parameters a result depends on."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Unpack

import numpy as np
from numpy.typing import ArrayLike

from transcribe import memory
from transcribe.analysis.comparisons.correlation import SPARE_DRAWS, partial_rank_correlation
from transcribe.analysis.comparisons.figures import (
    OBJECTIVE,
    UNSOUND,
    Figure,
    Quantity,
    figures,
    merged,
    title_of,
    values_of,
)
from transcribe.arrays import Array
from transcribe.errors import AccuracyWarning, ModelError, listing
from transcribe.evidence.verdict import DEFAULT_TOL
from transcribe.hints import Numbers, PolicyByName, SolveOptions
from transcribe.host import checkpoint, guest, warn
from transcribe.laws.feedback import Feedback
from transcribe.modelling.case import as_mapping, parameter_named
from transcribe.modelling.model import Model
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.values import as_count, as_numbers
from transcribe.results.solution import Solution
from transcribe.solvers.studies.sweep import sweep
from transcribe.stochastic.draws import as_seed

if TYPE_CHECKING:
    import pandas as pd

# The draws with the least and the greatest result are solved again, to this share of the tolerance.
_FINER = 0.03
# If that leaves less than this share of their difference, it was the solver's error.
_REAL = 0.5
_COLUMNS = ["PRCC", "lower", "upper", "p-value", "draws used", "status", "reason"]


class _Distribution(Protocol):
    """Of one number, as SciPy's frozen distributions are."""

    def ppf(self, q: ArrayLike, /) -> ArrayLike: ...


@guest
def prcc(
    problem: Problem,
    ranges: Mapping[str, tuple[float, float] | _Distribution],
    *,
    of: Quantity | Sequence[Quantity] | Mapping[str, Quantity] = OBJECTIVE,
    draws: int = 500,
    seed: int | None = 0,
    policy: PolicyByName | Solution | Feedback | None = None,
    variables: Mapping[str, Numbers] | None = None,
    folder: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    progress: bool | None = None,
    **options: Unpack[SolveOptions],
) -> pd.DataFrame:
    """Partial rank correlation coefficients (PRCCs) of a result, on a Latin hypercube.

    Each draw is solved; or simulated, if there is a `policy` or nothing to decide. A PRCC measures
    only a monotonic effect, so one near zero does not show that a parameter has none.

    Parameters
    ----------
    problem : Problem
        What to solve or simulate.
    ranges : dict
        By a parameter's name or a component's label: ``(low, high)`` for a uniform distribution, or
        a frozen one from `scipy.stats`.
    of : str, expression, callable, or a list or dict of them, default "cost"
        The result: "cost" for the objective, an output's name, an expression such as
        ``p.final(R)``, or a function from a `Solution` to a number. A dict names several.
    draws : int, default 500
        The size of the hypercube.
    seed : int, default 0
        The same seed gives the same draws. None gives new ones.
    policy : dict, Solution or Feedback, optional
        What to simulate in each draw, instead of solving.
    variables : dict, optional
        Under a policy, a value for each variable that it does not have itself.
    folder : str or path-like, optional
        Where finished draws are kept, so that the same call resumes after an interruption.
    n_jobs : int, optional
        joblib's number of workers, as for `sweep`.
    parameters : dict, optional
        Values that replace the declared ones, where they are not drawn.
    progress : bool, optional
        Whether to show progress, as for `sweep`.
    **options
        `tol`, `search`, `time_limit` and the rest, as for `sweep`. They apply to each solve.

    Returns
    -------
    pandas.DataFrame
        A row a parameter: "PRCC", its 95% interval from "lower" to "upper", "p-value",
        "draws used", "status" and "reason". For several results, the index has the result first.
        Where there is no PRCC, as for a constant, the status is "failed". The attribute ``draws``
        is the sweep's table, with the results; and ``plot()`` draws the tornado.

    Raises
    ------
    ModelError
        If an argument is faulty, or the draws are too few for the number of parameters.

    Warns
    -----
    AccuracyWarning
        If some draws fail or are inaccurate. They are left out, which may bias the rest.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.problems.two_control_sir()
    >>> ranges = {"beta": (0.002, 0.004), "gamma": (0.05, 0.2)}
    >>> idle = {"u1": 0, "u2": 0}
    >>> table = tr.analysis.prcc(p, ranges, of=p.final(p["x"]), draws=30, policy=idle)
    >>> (table["PRCC"] > 0).to_dict(), len(table.draws)
    ({'beta': False, 'gamma': True}, 30)
    """
    import pandas as pd

    from transcribe.analysis.comparisons.tables import Correlations

    model, seed = compiled(problem), as_seed(seed)
    wanted, sample = _results(model, of), _hypercube(model, ranges, draws, seed)
    if policy is None and not model.statement.decisions:
        policy = {}
    run = functools.partial(
        sweep, problem, folder=folder, n_jobs=n_jobs, parameters=parameters, progress=progress
    )

    def more_closely(numbers: Array) -> list[Solution | None]:
        tol = _FINER * (options.get("tol") or DEFAULT_TOL)
        return list(run(sample.iloc[numbers], **(options | {"tol": tol}))["solution"])

    cases = run(sample, policy=policy, variables=variables, **options)
    values, margins = _read(wanted, cases)
    is_kept = np.isfinite(values) & ~cases[["status"]].isin(UNSOUND).to_numpy()
    _warn_of_losses(cases["reason"][~is_kept.all(axis=1)], len(cases))
    rows, columns = [], {}
    for number, figure in enumerate(wanted):
        columns[figure.name], kept = values[:, number], np.flatnonzero(is_kept[:, number])
        tied = merged(values[kept, number], margins[kept, number])
        reason = _why_undefined(tied, sample.shape[1])
        if not reason and policy is None and _is_noise(figure, tied, kept, more_closely):
            reason = "It varies by no more than the solver's error. A smaller tol= may resolve it."
        rows += _rows(sample.to_numpy()[kept], tied, reason, seed)
    index = pd.MultiIndex.from_product([list(columns), list(sample)], names=["of", "parameter"])
    is_several = len(wanted) > 1 or isinstance(of, list | tuple | Mapping)
    table = Correlations(rows, index if is_several else index.droplevel("of"), _COLUMNS)
    table._titles, table.draws = list(columns), _with_results(cases, columns)
    return table


def _results(model: Model, of: Any) -> list[Figure]:
    if isinstance(of, Mapping):
        pairs = [(str(name), each) for name, each in of.items()]
    elif isinstance(of, list | tuple):
        pairs = [(title_of(model, x, f"result {n}"), x) for n, x in enumerate(of, 1)]
    else:
        pairs = [(title_of(model, of, "result"), of)]
    found = [figure for name, each in pairs for figure in figures(model, each, name)]
    names = [each.name for each in found]
    if not names or len(set(names)) < len(names):
        raise ModelError(f"of= needs at least one result, each named once, but has {names}.")
    return found


def _hypercube(model: Model, ranges: Any, draws: Any, seed: int) -> pd.DataFrame:
    import pandas as pd
    from scipy.stats import qmc

    given, places = as_mapping(ranges, "ranges"), set()
    if not given:
        raise ModelError("prcc needs at least one range, such as {'beta': (0.2, 0.4)}.")
    for name in given:
        owner, own, _ = parameter_named(model, name)
        if len(own) > 1:
            raise ModelError(
                f"{name!r} has {len(own)} components. Give each that is uncertain a range under "
                f"its label: {listing(owner.labels)}."
            )
        if own in places:
            raise ModelError(f"{name!r} has two ranges, by its name and by its label; keep one.")
        places.add(own)
    count = as_count(draws, f"With {len(given)} ranges, draws", len(given) + SPARE_DRAWS)
    memory.require(count * memory.BYTES_A_CASE, f"The solutions of {count:,} draws")
    shares = qmc.LatinHypercube(len(given), rng=seed).random(count)
    return pd.DataFrame({x: _quantiles(x, given[x], shares[:, n]) for n, x in enumerate(given)})


def _quantiles(name: str, given: Any, shares: Array) -> Array:
    fault = ModelError(
        f"The range of {name!r} is {given!r}; expected (low, high) with low below high, or a "
        "frozen distribution such as scipy.stats.triang(0.5, 0.2, 0.2). A fixed value goes in "
        "parameters=."
    )
    # SciPy's newer distributions have another name for the quantile function.
    if (quantile := getattr(given, "ppf", getattr(given, "icdf", None))) is None:
        ends = as_numbers(given, f"The range of {name!r}")
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise fault
        return ends[0] + shares * (ends[1] - ends[0])
    try:
        values = np.asarray(quantile(shares), dtype=float)
    except (TypeError, ValueError):
        raise fault from None
    if values.shape != shares.shape or not np.isfinite(values).all():
        raise fault
    return values


def _read(wanted: list[Figure], cases: pd.DataFrame) -> tuple[Array, Array]:
    """The values and their margins, a row a draw. A draw that lacks one gets the reason."""
    found = []
    for solution in cases["solution"]:
        checkpoint()
        found.append(values_of(wanted, solution))
    cases["reason"] = [x or y.reason for x, y in zip(cases["reason"], found, strict=True)]
    return np.array([each.values for each in found]), np.array([each.margins for each in found])


def _warn_of_losses(reasons: pd.Series, count: int) -> None:
    if len(reasons):
        warn(
            f"{len(reasons)} of {count} draws are left out, which may bias the PRCCs. The table's "
            f".draws has their reasons. The first is: {reasons.iloc[0]}",
            AccuracyWarning,
        )


def _why_undefined(result: Array, size: int) -> str:
    if len(result) < size + SPARE_DRAWS:
        return f"Only {len(result)} draws gave it, and {size + SPARE_DRAWS} are needed."
    return "" if np.ptp(result) else "It is the same in every draw, to within its error."


def _is_noise(
    figure: Figure, values: Array, kept: Array, more_closely: Callable[[Array], list[Any]]
) -> bool:
    """A solve states only its objective's error. What an idle control spends, for one, is all
    error, and that follows the parameters as faithfully as any result."""
    ends = kept[[values.argmin(), values.argmax()]]
    low, high = (values_of([figure], each).values[0] for each in more_closely(ends))
    return bool(high - low < _REAL * np.ptp(values))


def _rows(inputs: Array, result: Array, reason: str, seed: int) -> list[list[Any]]:
    found = np.full((inputs.shape[1], 4), np.nan)
    if not reason:
        found = np.transpose(partial_rank_correlation(inputs, result, seed))
        reason = "The other parameters explain all of its ranks, or all of the result's."
    return [
        [*row, len(result), *(("failed", reason) if np.isnan(row[0]) else ("estimated", ""))]
        for row in found.tolist()
    ]


def _with_results(cases: pd.DataFrame, results: Mapping[str, Array]) -> pd.DataFrame:
    """Before the reason. The objective and the outputs are there already."""
    for name, values in results.items():
        if name in cases and all(map(_is_same, cases[name], values)):
            continue
        column = f"{name} (result)" if name in cases else name
        cases.insert(len(cases.columns) - 2, column, values)
    return cases


def _is_same(shown: Any, value: float) -> bool:
    return isinstance(shown, float) and bool(np.isclose(shown, value, atol=0, equal_nan=True))
