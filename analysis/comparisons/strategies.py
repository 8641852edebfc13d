"""`strategies`: what each combination of the controls costs, and what it buys."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from transcribe.analysis.comparisons.dominance import UNRANKED, Rank, ranks
from transcribe.analysis.comparisons.figures import (
    ROUNDING,
    UNSOUND,
    Figure,
    Quantity,
    one_figure,
    values_of,
)
from transcribe.analysis.comparisons.jobs import Job, Runner
from transcribe.analysis.comparisons.subsets import Subsets
from transcribe.arrays import Array
from transcribe.errors import ModelError, listing, unknown_name
from transcribe.evidence.cost_size import CAUTION
from transcribe.hints import Numbers, PolicyByName, SolveOptions
from transcribe.host import guest
from transcribe.laws.feedback import Feedback
from transcribe.modelling.case import Case, as_mapping, bind
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.values import as_numbers
from transcribe.results.solution import Solution
from transcribe.simulating import as_orders
from transcribe.solvers.options import quiet_settings
from transcribe.solvers.progress import progress_bar
from transcribe.solvers.studies.archive import Finished

if TYPE_CHECKING:
    import pandas as pd

_OPTIMISED = ("optimal", "rounded", "searched")


class _Row(NamedTuple):
    """`values` and `margins` are those of the cost and the effect."""

    values: Array
    margins: Array
    status: str
    reason: str = ""
    solution: Solution | None = None


@guest
def strategies(
    problem: Problem | None = None,
    *,
    cost: Quantity | None = None,
    effect: Quantity | None = None,
    controls: Sequence[str] | Mapping[str, Numbers] | None = None,
    named: Mapping[str, PolicyByName | Feedback | Solution | tuple[float, float]] | None = None,
    baseline: str | None = None,
    folder: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    progress: bool | None = None,
    **options: Unpack[SolveOptions],
) -> pd.DataFrame:
    """Rank strategies by cost and effect, with incremental cost-effectiveness ratios (ICERs).

    There is one for each subset of the controls, which is optimised under the problem's own
    objective while the others are off. One that fails is a row with its reason, and is not ranked.

    Parameters
    ----------
    problem : Problem, optional
        Finished solutions and plain figures need none.
    cost : expression, str or callable
        What is spent: an expression such as ``p.integral(u)``, an output's name, or a function
        from a `Solution` to a number.
    effect : expression, str or callable
        What is gained, where more is better. Only differences count, so minus the infections serves
        for infections averted.
    controls : list of str or dict, optional
        What to switch on and off: up to 8 controls, variables or components' labels. The rest are
        always optimised. Off is zero, or the value in a dict. By default all the controls, unless
        there are `named` strategies.
    named : dict, optional
        Strategies of your own. Each is a policy, under which the other controls are optimised; a
        finished `Solution`, which is read as it is; or a plain ``(cost, effect)``.
    baseline : str, optional
        The strategy that "extra cost" and "extra effect" are counted from. By default "none", or
        else the first of the `named`.
    folder : str or path-like, optional
        Where finished solves are kept, so that the same call resumes after an interruption.
    n_jobs : int, optional
        joblib's number of workers, as for `sweep`.
    parameters : dict, optional
        Values that replace the declared ones, except in finished solutions.
    progress : bool, optional
        Whether to show progress, as for `sweep`.
    **options
        `tol`, `search`, `time_limit` and the rest, as for `sweep`. They apply to each solve.

    Returns
    -------
    pandas.DataFrame
        A row a strategy, cheapest first: "objective", "cost", "effect", "extra cost",
        "extra effect", "ICER", "dominance", "against", "status", "reason" and "solution". The
        dominance is "efficient", "dominated", "extendedly dominated", "tied" or "unranked". Only an
        efficient row has an ICER, against the next cheaper one. Its ``plot()`` draws the
        cost-effectiveness plane.

    Raises
    ------
    ModelError
        If an argument is faulty, or a control cannot be off within its bounds.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.problems.two_control_sir()
    >>> spent, ill = p.integral(p["u1"] + p["u2"]), p.integral(p["y"])
    >>> sorted(tr.analysis.strategies(p, cost=spent, effect=-ill).index)
    ['none', 'u1', 'u1 + u2', 'u2']
    >>> figures = {"wait": (0, 0), "screen": (30, 1), "treat": (40, 4)}
    >>> table = tr.analysis.strategies(named=figures)
    >>> table.loc["screen", "dominance"], float(table.loc["treat", "ICER"])
    ('extendedly dominated', 10.0)
    """
    from transcribe.analysis.comparisons.tables import Strategies

    if isinstance(problem, Mapping):
        raise ModelError("Expected a Problem, but got a dict. Give your own strategies as named=.")
    case = None if problem is None else bind(compiled(problem), parameters)
    own = {str(name): each for name, each in as_mapping(named, "named").items()}
    subsets = None
    if controls is not None or not own:
        subsets = Subsets(_needed(case, "a subset of the controls"), controls)
    given: dict[str, Any] = dict(subsets.jobs) if subsets else {}
    for name in given.keys() & own.keys():
        raise ModelError(f"{name!r} in named= is the name of a subset already. Choose another.")
    given |= {name: _read(name, each, case) for name, each in own.items()}
    if baseline is None:
        baseline = "none" if "none" in given else next(iter(given))
    if not isinstance(baseline, str) or baseline not in given:
        raise unknown_name("strategy", baseline, given)
    rows = {name: each for name, each in given.items() if isinstance(each, _Row)}
    wanted = {"cost": cost, "effect": effect}
    figures = _figures(case, wanted) if len(rows) < len(given) else []

    jobs = {name: each for name, each in given.items() if isinstance(each, Job)}
    results = {name: each for name, each in given.items() if isinstance(each, Finished)}
    if case and jobs:
        _check_options(case, options)
        with progress_bar(case.model.statement.name, "strategy", len(jobs), progress) as bar:
            solved = Runner(folder, n_jobs, options, bar).run(list(jobs.values()))
        results |= zip(jobs, solved, strict=True)
    rows |= {name: _row(each, figures) for name, each in results.items()}
    if case and subsets:
        _compare_with_parts(rows, subsets, case.model.statement.sense)
    table = Strategies(_columns([rows[name] for name in given], list(given), baseline), list(given))
    table._titles = [each.name for each in figures] or list(wanted)
    return _cheapest_first(table).rename_axis("strategy")


def _needed(case: Case | None, what: str) -> Case:
    if case is None:
        raise ModelError(
            f"To solve for {what}, strategies needs the problem. Without one, give named= only "
            "solutions and pairs of (cost, effect)."
        )
    return case


def _read(name: str, given: Any, case: Case | None) -> Job | Finished | _Row:
    if isinstance(given, Solution):
        return Finished(given, _remark_on(given))
    if isinstance(given, Feedback) or hasattr(given, "items"):
        case = _needed(case, f"the policy {name!r}")
        return Job(case, as_orders(case.model, given, None, "named"))
    if not isinstance(given, tuple | list | np.ndarray) or np.shape(given) != (2,):
        raise ModelError(
            f"The strategy {name!r} is {given!r}; expected a dict by control, a Feedback, a "
            "Solution, or a pair (cost, effect)."
        )
    values = as_numbers(given, f"The cost and effect of {name!r}")
    return _Row(values, ROUNDING * np.abs(values), "given")


def _remark_on(solution: Solution) -> str:
    if solution.status in UNSOUND:
        return f"It was given with the status {solution.status!r}."
    broken = [name for name, excess in solution._record.excess.items() if excess > 0]
    return f"It is ranked as it was given, though it exceeds {listing(broken)}." * bool(broken)


def _figures(case: Case | None, wanted: Mapping[str, Any]) -> list[Figure]:
    for argument in (name for name, each in wanted.items() if each is None):
        raise ModelError(
            f"strategies needs {argument}=, as in cost=p.integral(u), effect=-p.integral(I)."
        )
    model = case.model if case else None
    return [one_figure(model, each, name) for name, each in wanted.items()]


def _check_options(case: Case, options: Mapping[str, Any]) -> None:
    if case.model.statement.objective is not None:
        quiet_settings(case.model, options)
        return
    for name in options:
        raise ModelError(f"With no objective the policies are simulated, so {name}= has no use.")


def _row(result: Finished, figures: list[Figure]) -> _Row:
    solution, reason = result
    values, margins, fault = values_of(figures, solution)
    status = "failed" if solution is None or fault else solution.status
    return _Row(values, margins, status, fault or reason, solution)


def _compare_with_parts(rows: dict[str, _Row], subsets: Subsets, sense: int) -> None:
    """More controls can do all that fewer can. If they do no better, the optimum of the fewer is
    theirs too; taking it keeps the solver's noise out of the ICERs."""
    for whole, part in subsets.pairs():
        ours, theirs = rows[whole].solution, rows[part].solution
        if not ours or not theirs or rows[whole].status in UNSOUND or rows[part].status in UNSOUND:
            continue
        gain = sense * (theirs.cost - ours.cost)
        margin = sum(x._cost_size * (CAUTION * x.error + ROUNDING) for x in (ours, theirs))
        if abs(gain) <= margin:
            rows[whole] = rows[part]
        elif gain < 0:
            reason = f"It is only a local optimum: {part!r}, with fewer controls, does better."
            rows[whole] = rows[whole]._replace(status="inaccurate", reason=reason)


def _margins(rows: list[_Row]) -> Array:
    """An optimum is flat, so what its decisions add to a figure has only half of its digits."""
    found = []
    for row in rows:
        added = np.abs([row.values, row.values - min(x.values.tolist() for x in rows)]).min(axis=0)
        error = row.solution.error if row.solution and row.status in _OPTIMISED else 0.0
        found.append(row.margins + np.sqrt(error) * added)
    return np.reshape(found, (-1, 2))


def _columns(rows: list[_Row], names: list[str], baseline: str) -> dict[str, Any]:
    values = np.array([each.values for each in rows])
    sound = [number for number, each in enumerate(rows) if each.status not in UNSOUND]
    margins = _margins([rows[each] for each in sound])
    ranked = dict(zip(sound, ranks(values[sound], margins), strict=True))
    found = [ranked.get(number, Rank(UNRANKED)) for number in range(len(rows))]
    extra = values - (values[base] if (base := names.index(baseline)) in sound else np.nan)
    return {
        "objective": [each.solution.cost if each.solution else np.nan for each in rows],
        "cost": values[:, 0],
        "effect": values[:, 1],
        "extra cost": extra[:, 0],
        "extra effect": extra[:, 1],
        "ICER": [each.icer for each in found],
        "dominance": [each.dominance for each in found],
        "against": ["" if each.against is None else names[sound[each.against]] for each in found],
        "status": [each.status for each in rows],
        "reason": [each.reason for each in rows],
        "solution": [each.solution for each in rows],
    }


def _cheapest_first(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[np.lexsort((table["cost"], table["dominance"] == UNRANKED))].copy()
