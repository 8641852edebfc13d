"""`pareto`: the best trades between two objectives."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Unpack

import casadi as ca

from transcribe.analysis.comparisons.figures import expression_of, one_figure, title_of
from transcribe.analysis.comparisons.front import Search
from transcribe.analysis.comparisons.jobs import Runner
from transcribe.analysis.comparisons.trades import Point, Trades
from transcribe.arrays import stack
from transcribe.errors import ModelError, listing
from transcribe.hints import Numbers, SolveOptions
from transcribe.host import guest
from transcribe.modelling.case import bind
from transcribe.modelling.model import Model
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.values import as_count
from transcribe.solvers.options import quiet_settings
from transcribe.solvers.progress import progress_bar

if TYPE_CHECKING:
    import pandas as pd


@guest
def pareto(
    problem: Problem,
    first: ca.SX | str,
    second: ca.SX | str,
    points: int = 15,
    *,
    folder: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    progress: bool | None = None,
    **options: Unpack[SolveOptions],
) -> pd.DataFrame:
    """Find the policies under which neither of two objectives can fall without the other rising.

    The points are spread evenly along the front, its non-convex parts included.

    Parameters
    ----------
    problem : Problem
        Its constraints hold. Its own objective, if it has one, is not used.
    first : expression or str
        One objective to minimise, such as ``p.integral(I)`` or an output's name.
    second : expression or str
        The other.
    points : int, default 15
        How many to find, with the two ends. There are fewer if the front has no more; objectives
        that do not conflict give one.
    folder : str or path-like, optional
        Where finished solves are kept, so that the same call resumes after an interruption.
    n_jobs : int, optional
        joblib's number of workers, as for `sweep`.
    parameters : dict, optional
        Values that replace the declared ones, by name.
    progress : bool, optional
        Whether to show progress, as for `sweep`.
    **options
        `tol`, `search`, `time_limit` and the rest, as for `sweep`. They apply to each solve.

    Returns
    -------
    pandas.DataFrame
        A row a point, by rising `first`: "first", "second", "piece", "status", "reason" and
        "solution". The piece's number rises at each gap in the front. Points that failed or are
        inaccurate come last, in no piece. Its ``plot()`` draws the front.

    Raises
    ------
    ModelError
        If an argument is faulty; or if an impulse has a cost or a constraint a penalty, since those
        belong to the objective that is not used.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.Problem()
    >>> x, u = p.state("x", initial=0), p.control("u", bounds=(0, 1))
    >>> p.horizon(1)
    >>> p.dynamics(x=u)
    >>> front = tr.analysis.pareto(p, p.integral(u**2), p.final((1 - x) ** 2), points=3)
    >>> front["first"].round(2).tolist(), front["second"].round(2).tolist()
    ([0.0, 0.25, 1.0], [1.0, 0.25, 0.0])
    """
    import pandas as pd

    from transcribe.analysis.comparisons.tables import Front

    case, count = bind(compiled(problem), parameters), as_count(points, "points", 2)
    _check_unpriced(case.model)
    given = {"first": first, "second": second}
    objectives = stack([expression_of(case.model, x, name)[0] for name, x in given.items()])
    figures = [one_figure(case.model, each, name) for name, each in given.items()]
    with progress_bar(problem.name, "solve", None, progress) as bar:
        trades = Trades(case, objectives, figures, Runner(folder, n_jobs, options, bar))
        quiet_settings(trades.weighted, options)
        found, pieces = zip(*Search(trades).run(count), strict=True)
    table = Front(
        {
            "first": [each.values[0] for each in found],
            "second": [each.values[1] for each in found],
            "piece": pd.array(pieces, dtype="Int64"),
            "status": [_status(each) for each in found],
            "reason": [each.reason for each in found],
            "solution": [each.solution for each in found],
        }
    )
    table._titles = [title_of(case.model, each, name) for name, each in given.items()]
    return table


def _check_unpriced(model: Model) -> None:
    """To drop a price would make the thing free, and to keep it would change an objective."""
    if priced := [each.name for each in model.statement.impulses if not each.cost.is_zero()]:
        raise ModelError(
            f"The cost= of {listing(priced)} is part of the problem's own objective, which pareto "
            "does not use. Declare the impulse without it, and add it to first or second: by "
            "p.at(time, ...), or as the jump of a state that counts what is spent."
        )
    if soft := sorted(model.soft_constraints):
        raise ModelError(
            f"The penalty= of {listing(soft)} is part of the problem's own objective, which pareto "
            "does not use. Make the constraint hard; or leave it out, and add its excess to first "
            "or second, as in p.integral(casadi.fmax(I - beds, 0))."
        )


def _status(point: Point) -> str:
    if point.solution is None:
        return "failed"
    return "inaccurate" if point.reason else point.solution.status
