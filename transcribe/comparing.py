"""Set policies side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from transcribe.errors import ModelError
from transcribe.hints import PolicyByName
from transcribe.host import guest
from transcribe.laws.feedback import Feedback
from transcribe.modelling.case import Case, bind
from transcribe.modelling.problem import Problem, compiled
from transcribe.results.comparison import Comparison, Entry
from transcribe.results.solution import Solution
from transcribe.simulating import as_orders, simulate_case

if TYPE_CHECKING:
    import pandas as pd


@guest
def compare(
    solutions: Mapping[
        str, Solution | Sequence[Solution | None] | pd.DataFrame | PolicyByName | Feedback
    ],
    *,
    problem: Problem | None = None,
) -> Comparison:
    """Tabulate and plot solutions, simulations and trials together.

    Parameters
    ----------
    solutions : dict
        By name, each a `Solution`, a list of them, or the table that `sweep` returns. A dict by
        control or a `Feedback` is simulated first, without noise.
    problem : Problem, optional
        What those are simulated on. By default that of the first `Solution`, with its parameters.

    Returns
    -------
    Comparison
        It has the table and the plot.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.problems.two_control_sir()
    >>> comparison = tr.compare({"optimal": tr.solve(p), "none": {"u1": 0, "u2": 0}})
    >>> comparison.to_frame()["status"].tolist()
    ['optimal', 'simulated']
    """
    if not hasattr(solutions, "items") or not len(solutions):
        raise ModelError('compare takes a dict such as {"optimal": solution, "none": simulation}.')
    entries = {}
    for name, given in solutions.items():
        if isinstance(given, Mapping | Feedback):
            case = bind(compiled(problem), None) if problem else _case_among(solutions, name)
            given = simulate_case(case, as_orders(case.model, given, None, "solutions"))
        entries[str(name)] = _entry(name, given)
    return Comparison(entries)


def _case_among(solutions: Mapping[str, Any], name: str) -> Case:
    for each in solutions.values():
        if (
            isinstance(each, Solution)
            and (asked := each._question)
            and not (asked.pasts or asked.futures)
        ):
            return asked.case
    raise ModelError(
        f"{name!r} is a policy that has not been run. Give compare problem= to run it on, or give "
        "it the result of tr.simulate or tr.sweep."
    )


def _entry(name: str, given: Any) -> Entry:
    if isinstance(given, Solution):
        record = given._record
        if not record.scenarios:
            return Entry([given], np.ones(1), is_trial=False)
        return Entry(
            given.scenarios, np.array(record.weights), whole=record if record.runs else None
        )
    is_table = "solution" in getattr(given, "columns", ())
    members = list(given["solution"]) if is_table else given
    if not isinstance(members, list | tuple) or not all(
        each is None or isinstance(each, Solution) for each in members
    ):
        raise ModelError(
            f"{name!r} is a {type(given).__name__}; expected a Solution, a list of them, "
            "the table that tr.sweep returns, a dict by control or a Feedback."
        )
    is_solved = np.array([each is not None for each in members], dtype=bool)
    solved = [each for each in members if each is not None]
    is_weighted = (
        is_table
        and "weight" in given
        and not any("weight" in each._record.constants for each in solved[:1])
    )
    weights = (given["weight"].to_numpy(float) if is_weighted else np.ones(len(members)))[is_solved]
    if not weights.any():
        raise ModelError(f"{name!r} has no case that succeeded; its column 'reason' says why.")
    return Entry(solved, weights / weights.sum(), int(np.sum(~is_solved)))
