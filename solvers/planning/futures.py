"""Tables of parameters: the cases of a sweep, and the scenarios of a plan."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import ModelError
from transcribe.host import checkpoint
from transcribe.modelling.case import Case, as_mapping, parameter_named, parameter_values
from transcribe.modelling.labels import Matcher
from transcribe.modelling.model import Model
from transcribe.modelling.steps import on_a_step
from transcribe.modelling.values import as_limit, as_numbers
from transcribe.results.question import Futures, Outlook
from transcribe.solvers.planning.since import as_time

if TYPE_CHECKING:
    import pandas as pd

MOST_CASES = 1_000_000
_WEIGHT = "weight"
_RISKS = {"mean": 0.0, "worst": 1.0}


def table_of_cases(model: Model, cases: Any, argument: str) -> tuple[pd.DataFrame, list[str]]:
    """The table, and its columns that are parameters. The only other may be the weights."""
    import pandas as pd

    known = [each.name for each in model.statement.parameters]
    if not isinstance(cases, pd.DataFrame):
        given = as_mapping(cases, argument)
        if _WEIGHT in given.keys() - known:
            match = Matcher().adopting(
                [given[name] for name in given if name != _WEIGHT] or [None], argument
            )
            given[_WEIGHT] = match(given[_WEIGHT], "The weight")
        grid = {name: _listed(name, values) for name, values in given.items()}
        weights = None if _WEIGHT in known else grid.pop(_WEIGHT, None)
        if (count := np.prod([float(len(each)) for each in grid.values()])) > MOST_CASES:
            raise ModelError(f"The grid has {count:,.0f} cases; the limit is {MOST_CASES:,}.")
        cases = pd.DataFrame(list(itertools.product(*grid.values())), columns=list(grid))
        if weights is not None and len(weights) != len(cases):
            raise ModelError(
                f"A dict gives every combination, here {len(cases)}, but has {len(weights)} "
                "weights. For a row a case, give a DataFrame."
            )
        cases = cases if weights is None else cases.assign(weight=weights)
    names = [name for name in cases.columns if name != _WEIGHT or name in known]
    for name in names:
        parameter_named(model, name)
    if cases.empty or not names or not cases.columns.is_unique:
        raise ModelError(
            f"The {argument} need at least one parameter, named once, with at least one value."
        )
    return cases, names


def _listed(name: str, values: Any) -> list[Any]:
    if not np.iterable(values) or isinstance(values, str):
        return [values]
    if len(found := list(itertools.islice(values, MOST_CASES + 1))) > MOST_CASES:
        raise ModelError(f"{name!r} has more values than the limit of {MOST_CASES:,} cases.")
    return found


def weights_of(table: pd.DataFrame, names: Any = ()) -> Array:
    """They add up to one."""
    if _WEIGHT not in table or _WEIGHT in names:
        return np.full(len(table), 1 / len(table))
    weights = as_numbers(table[_WEIGHT], "The column 'weight'")
    for row in np.flatnonzero(weights < 0)[:1]:
        raise ModelError(f"The weight in row {row} is negative: {weights[row]:g}.")
    if not weights.any():
        raise ModelError("The weights are all zero; at least one must be positive.")
    return weights / weights.sum()


def read_futures(case: Case, scenarios: Any, risk: Any, learn_at: Any) -> Futures | None:
    """The arguments of `solve`."""
    model, quantile = case.model, _quantile(risk)
    if scenarios is None:
        if quantile or learn_at is not None:
            raise ModelError(f"{'risk' if quantile else 'learn_at'}= needs scenarios=.")
        return None
    if isinstance(scenarios, numbers.Real):
        raise ModelError(
            f"scenarios={scenarios!r} is a number of draws from a fit, so it needs since=fit. "
            "Otherwise it takes a table, or a dict from names to values."
        )
    table, names = table_of_cases(model, scenarios, "scenarios")
    values = np.empty((len(table), len(case.p)))
    for number, row in enumerate(table[names].to_dict("records")):
        checkpoint()
        try:
            values[number] = parameter_values(model, row, case.p)
        except ModelError as error:
            raise ModelError(f"In scenario {number}: {error}") from None
    uncertain = (parameter_named(model, name)[0].name for name in names)
    return Futures(read_outlook(case, uncertain, weights_of(table, names), risk, learn_at), values)


def read_outlook(
    case: Case, uncertain: Iterable[str], weights: Array, risk: Any, learn_at: Any
) -> Outlook:
    if (learn_at := as_limit(learn_at)) is not None:
        learn_at, (start, *_), (_, end, *_) = (
            as_time(case.model, learn_at, "learn_at"),
            *case.time_ranges,
        )
        if not start <= learn_at <= end:
            raise ModelError(
                f"learn_at is t={learn_at:g}, outside the horizon [{start:g}, {end:g}]."
            )
        if case.step_times is not None:
            learn_at = on_a_step(case.step_times, learn_at, "learn_at")
    return Outlook(frozenset(uncertain), tuple(weights.tolist()), _quantile(risk), learn_at)


def _quantile(risk: Any) -> float:
    quantile = _RISKS.get(risk, np.nan) if isinstance(risk, str) else as_numbers(risk, "risk")
    if np.ndim(quantile) or isinstance(risk, bool) or not 0 <= quantile <= 1:
        raise ModelError(
            "risk must be 'mean', 'worst', or a share from 0 to 1, as 0.9 is for the mean of the "
            f"worst tenth; but is {risk!r}."
        )
    return float(quantile)
