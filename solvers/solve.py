"""`solve`: from a problem to a solution, a warning or an explanation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from transcribe.errors import AccuracyWarning
from transcribe.hints import (
    Cases,
    Numbers,
    PolicyByName,
    Risk,
    SchemeName,
    Search,
    Time,
)
from transcribe.host import guest, warn
from transcribe.laws.feedback import Feedback
from transcribe.modelling.case import bind
from transcribe.modelling.problem import Problem, compiled
from transcribe.results.question import Question
from transcribe.results.solution import Solution
from transcribe.solvers.chances import answer_with_chances
from transcribe.solvers.estimation.fit_result import Fit
from transcribe.solvers.estimation.outlook import FromFit
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.planning.bygones import warn_of_shared_past
from transcribe.solvers.planning.futures import read_futures
from transcribe.solvers.planning.since import read_since
from transcribe.solvers.settings import check_objective, check_solvable, make_settings
from transcribe.solvers.starts import reuse
from transcribe.solvers.tuning.choice import answer_under

if TYPE_CHECKING:
    import pandas as pd


@guest
def solve(
    problem: Problem,
    *,
    tol: float | None = None,
    scheme: SchemeName | None = None,
    intervals: int | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    guess: Solution | None = None,
    search: Search | None = None,
    max_intervals: int | None = None,
    time_limit: float | None = None,
    solver: str = "ipopt",
    options: Mapping[str, object] | None = None,
    progress: bool | None = None,
    scenarios: Cases | pd.DataFrame | int | None = None,
    risk: Risk = "mean",
    learn_at: Time | None = None,
    since: tuple[Time, Mapping[str, Numbers] | pd.Series | Solution] | Fit | None = None,
    policy: PolicyByName | Solution | Feedback | None = None,
    runs: int | None = None,
    seed: int | None = None,
) -> Solution:
    """Search for the best policy, refining the mesh until the cost's error is under `tol`.

    Parameters
    ----------
    problem : Problem
        What to solve.
    tol : float, optional
        The relative error of the cost to reach; 1e-6 unless given.
    scheme : {"hermite-simpson", "trapezoidal", "radau", "lobatto-5", "runge-kutta"}, optional
        By default the first; or "radau" where stiffness defeats it, or "runge-kutta" for many
        coupled states and few decisions. `Solution.scheme` says which.
    intervals : int, optional
        Without `tol`, the one even mesh to solve on. With it, the first mesh.
    parameters : dict, optional
        Values that replace the declared ones, by name.
    guess : Solution, optional
        An earlier solution or simulation, matched by name. If it is feasible, the result is
        never worse.
    search : {"wide", "local", "grid"}, optional
        "wide" also tries structurally different strategies, and keeps the runners-up in
        `Solution.optima`. It is the default, but with a `guess` or a fixed mesh that is "local",
        which takes the nearest optimum. "grid" is "wide" with one more start, from `feedback` on a
        region of its own; the summary gives the gap to that value. `Solution.scope` says how far
        the search reached.
    max_intervals : int, optional
        The budget in intervals: 20,000, or less for a large model.
    time_limit : float, optional
        The budget in seconds. When either runs out, the best solution so far is returned as
        "inaccurate".
    solver : str, default "ipopt"
        One of CasADi's NLP plugins. "sqpmethod" is tested too; "knitro", "snopt", "worhp",
        "uno" and "sleqp" are accepted where they are installed.
    options : dict, optional
        The plugin's own options, such as ``{"print_level": 5}`` for IPOPT.
    progress : bool, optional
        Whether to show progress. By default it shows after two seconds, in a terminal or a
        notebook.
    scenarios : DataFrame, dict or int, optional
        Parameters, a row a future, perhaps with a "weight" column; a dict gives every
        combination. One policy then keeps the constraints in all of them, or
        in the share that is their ``chance``. With ``since=fit``, a
        number takes that many draws, each with its own past and its own walk to come.
    risk : {"mean", "worst"} or float, default "mean"
        The cost over the scenarios. A share such as 0.9 is the mean of the worst tenth.
    learn_at : float or date, optional
        The time from which the scenario is known, and each has controls of its own.
    since : (time, states) or Fit, optional
        Solve from that time on, for the cost that is to come. The states are a dict by name,
        and what budgets have spent is read from `guess`. A `Solution` in their place gives
        both. A fit gives the time of its last row, the states then, and its parameters.
    policy : dict, Solution or Feedback, optional
        Holds these controls to their laws or schedules, as in `simulate`. The other controls and
        the variables are optimised, a law's thresholds included. Where a law jumps, that is a
        search without gradients, and each variable needs bounds.
    runs : int, optional
        Tunes on this many random runs, or so many for each scenario. The cost, its standard error
        and `Solution.breach` are then from fresh ones.
    seed : int, optional
        Makes the runs repeatable. Alone, it asks for 1,000.

    Returns
    -------
    Solution
        With the status "optimal", "rounded" or "inaccurate"; "searched" after a search without
        gradients; or "sampled" with random runs.

    Raises
    ------
    ModelError
        If the problem or an argument is faulty, or it could not fit in memory.
    SolveError
        If there is no solution to return, or the time ran out before there was an iterate.

    Warns
    -----
    AccuracyWarning
        If the status is "inaccurate". It says what was missed, and where. Also if the scenarios
        share today's states, and differ in a parameter that acted only before; or if fresh runs do
        not confirm a constraint's chance.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.problems.two_control_sir()
    >>> solution = tr.solve(p)
    >>> solution.status, round(solution.cost, 2)
    ('optimal', 305.05)
    >>> round(tr.solve(p, parameters={"b2": 0}, guess=solution).cost, 2)
    637.49
    """
    with Monitor(getattr(problem, "name", ""), time_limit, progress) as monitor:
        model = compiled(problem)
        (check_solvable if policy is None else check_objective)(model)
        if isinstance(since, Fit):
            outlook = FromFit(since._runnable(), bind(model, parameters), parameters)
            start = None if guess is None else reuse.fitted(outlook.case, guess)
            question = outlook.question(scenarios, risk, learn_at)
        else:
            case = bind(model, parameters)
            futures = read_futures(case, scenarios, risk, learn_at)
            start = None if guess is None else reuse.fitted(case, guess)
            today = None if since is None else read_since(case, since, guess)
            warn_of_shared_past(question := Question.of(case, futures, today))
        arguments = tol, scheme, intervals, max_intervals, time_limit, solver, options, search
        how = (lambda model: make_settings(model, *arguments)), start, monitor
        if policy is None and runs is None and seed is None:
            solution, doubt = answer_with_chances(question, *how)
        else:
            solution, doubt = answer_under(question, policy, runs, seed, *how)
    if doubt:
        warn(doubt, AccuracyWarning)
    return solution
