"""`solve`: from a problem to a solution, a warning or an explanation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from transcribe.errors import AccuracyWarning
from transcribe.host import guest, warn
from transcribe.modelling.case import bind
from transcribe.modelling.problem import Problem, compiled
from transcribe.results.solution import Solution
from transcribe.results.today import read_since
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.planning.futures import read_futures
from transcribe.solvers.planning.plan import plan
from transcribe.solvers.settings import check_solvable, make_settings
from transcribe.solvers.starts import reuse

if TYPE_CHECKING:
    import pandas as pd


@guest
def solve(
    problem: Problem,
    *,
    tol: float | None = None,
    scheme: str | None = None,
    intervals: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    guess: Solution | None = None,
    max_intervals: int | None = None,
    time_limit: float | None = None,
    solver: str = "ipopt",
    options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    scenarios: Mapping[str, Any] | pd.DataFrame | None = None,
    risk: str | float = "mean",
    learn_at: Any = None,
    since: tuple[Any, Any] | None = None,
) -> Solution:
    """Find a local optimum, refining the mesh until the cost's relative error is under `tol`.

    tol: 1e-6 unless given. With `intervals` and no `tol`, that even mesh is the only one; with
        both, it is the first.
    scheme: "hermite-simpson", "trapezoidal", "radau", "lobatto-5" or "runge-kutta". By default
        the first, or "radau" where stiffness defeats it, or "runge-kutta" for many coupled states
        and few decisions; the solution's `scheme` says which.
    parameters: values that replace the declared ones for this solve.
    guess: an earlier solution or simulation, matched by name. If it is feasible, the result is
        never worse.
    max_intervals, time_limit: the budget, the latter in seconds. When it runs out, the best
        solution so far is returned as "inaccurate", with an AccuracyWarning.
    solver, options: a CasADi NLP plugin and its options, such as {"print_level": 5} for IPOPT.
    progress: whether to show a progress line; by default, in long solves that someone watches.
    scenarios: a DataFrame of parameters, a row a future, perhaps with a "weight" column. One policy
        then keeps the constraints in all of them.
    risk: the cost over scenarios: "mean", "worst", or such as 0.9 for the mean of the worst tenth.
    learn_at: the time from which the scenario is known, and each has controls of its own.
    since: `(time, states)`, to solve from today on, for the cost that is to come. What budgets have
        spent is read from `guess`. A Solution in place of the states gives both.

    Raises ModelError for a faulty problem, and SolveError when there is no solution to return.
    """
    with Monitor(getattr(problem, "name", ""), time_limit, progress) as monitor:
        model = compiled(problem)
        check_solvable(model)
        case = bind(model, parameters)
        futures = read_futures(case, scenarios, risk, learn_at)
        start = None if guess is None else reuse.fitted(case, guess)
        today = None if since is None else read_since(case, since, guess)
        arguments = tol, scheme, intervals, max_intervals, time_limit, solver, options
        solution, doubt = plan(
            case, lambda model: make_settings(model, *arguments), monitor, start, today, futures
        )
    if doubt:
        warn(doubt, AccuracyWarning)
    return solution
