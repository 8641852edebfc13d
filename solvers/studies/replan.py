"""Plan, follow the plan for a while in a world that may differ, measure, and plan again."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np

from transcribe.errors import AccuracyWarning, ModelError, SolveError
from transcribe.evidence.verdict import DEFAULT_TOL
from transcribe.hints import (
    Cases,
    Limits,
    Noise,
    Numbers,
    Risk,
    SolveOptions,
    Time,
)
from transcribe.host import guest, warn
from transcribe.interpreter.settling import never_settles
from transcribe.modelling.boundary import END
from transcribe.modelling.case import Case
from transcribe.modelling.endless import end_parameter
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.values import as_limit, as_positive
from transcribe.results.solution import Solution
from transcribe.results.today import Today
from transcribe.solvers.chances import answer_with_chances
from transcribe.solvers.estimation.fit_result import Fit
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.options import quiet_settings
from transcribe.solvers.planning.windows import longest_span, read_terminal, read_window
from transcribe.solvers.progress import progress_bar
from transcribe.solvers.studies.planner import Planner

if TYPE_CHECKING:
    import pandas as pd

MOST_PLANS = 100_000
# With less than this share of the horizon left, a plan is followed to its end.
_ALL_BUT_OVER = 1e-6
# With no end, the plans' costs must be falling once there are this many.
_PATIENCE = 200
# That is, to this share of what they were half way.
_SLOWING = 0.99


@guest
def replan(
    problem: Problem,
    every: float,
    truth: Mapping[str, Numbers] | Problem | None = None,
    *,
    window: float | None = None,
    terminal: Collection[str] = (),
    parameters: Mapping[str, Numbers] | None = None,
    scenarios: Cases | pd.DataFrame | int | None = None,
    risk: Risk = "mean",
    since: tuple[Time, Mapping[str, Numbers] | pd.Series | Solution] | Fit | None = None,
    learn: Mapping[str, Limits] | None = None,
    observe: Mapping[str, Noise] | None = None,
    counts: str | Collection[str] = (),
    seed: int | None = None,
    progress: bool | None = None,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Plan, follow the plan for a while in the true model, measure, learn, and plan again.

    No plan is made while every decision is held.

    Parameters
    ----------
    problem : Problem
        The planner's model.
    every : float
        The time between measurements.
    truth : dict or Problem, optional
        The parameters that differ from the planner's, or another problem that has at least the
        same states and decisions. The planner learns them only through `learn`.
    window : float, optional
        How far each plan looks ahead. By default, to the end.
    terminal : collection of str, optional
        Constraints on ``p.final`` or ``p.at``, and states with a final value, that hold at the end
        of every window. The others wait until a window reaches their time.
    parameters : dict, optional
        The planner's values, in place of the declared ones.
    scenarios : DataFrame, dict or int, optional
        Parameters, a row a future, perhaps with a "weight" column; a dict gives every
        combination. One policy then keeps the constraints in all of them. With `observe` or
        ``since=fit``, a number takes that many draws from the latest fit.
    risk : {"mean", "worst"} or float, default "mean"
        The cost over the scenarios. A share such as 0.9 is the mean of the worst tenth.
    since : (time, states) or Fit, optional
        Where the loop starts, if not at the start of the horizon; as for `solve`. A fit's data are
        kept, and `observe` adds to them.
    learn : dict, optional
        ``(lower, upper)`` for each parameter that is estimated again before each plan. With
        ``since=fit`` and `observe`, they are by default the fit's.
    observe : dict, optional
        The noise of each state or output that is measured, as for `fit`. Each plan then starts
        from the estimated states. Without it, every state is measured exactly.
    counts : str or collection of str, optional
        The observed outputs that are added up from one measurement to the next.
    seed : int, optional
        Makes the observations repeatable. If the true model has flows or noise, it is then one
        random run of those.
    progress : bool, optional
        Whether to show progress. By default it shows after two seconds, in a terminal or a
        notebook.
    **options
        `tol`, `scheme`, `intervals`, `search`, `max_intervals`, `time_limit`, `solver` and
        `options`, as for `solve`. They apply to each solve, and `time_limit` is not for them all.

    Returns
    -------
    Solution
        The simulation of the true model, with each plan in its `Solution.plans`.

    Raises
    ------
    SolveError
        If some step has no plan. Its ``solution`` is what happened until then.

    Warns
    -----
    AccuracyWarning
        If some plan is inaccurate, or the last fit is doubtful.

    Examples
    --------
    >>> import transcribe as tr
    >>> closed = tr.replan(tr.problems.two_control_sir(), every=20)
    >>> len(closed.plans), round(closed.cost, 2)  # with no mismatch, the optimum
    (4, 305.05)
    """
    model, every = compiled(problem), as_positive(every, "every")
    if quiet_settings(model, options).search == "grid":
        raise ModelError('search="grid" is for one plan. tr.feedback gives all later ones too.')
    planner = Planner(model, parameters, scenarios, risk, since, truth)
    planner.learn_by(learn, observe, counts, seed)
    case, first = planner.case, planner.true
    if MOST_PLANS < (count := longest_span(case) / every) < np.inf:
        raise ModelError(f"every={every:g} makes {count:,.0f} plans; the limit is {MOST_PLANS:,}.")
    reach, due = (
        read_window(case, every, window := as_limit(window)),
        read_terminal(model, terminal),
    )
    settings_for = functools.partial(quiet_settings, options=options)
    plans: list[Solution] = []
    doubts: list[str] = []

    def looking_ahead(today: Today) -> Today:
        """A plan lasts at least until the next one."""
        needed = _next_round(case, plans[0].t[0] if plans else today.time, today.time, every)
        return today._replace(until=max(today.time + reach, needed.acts), terminal=due)

    with progress_bar(problem.name, "plan", None, progress) as bar:
        while True:
            question, guess = planner.question(looking_ahead), plans[-1] if plans else None
            try:
                monitor = Monitor(problem.name, options.get("time_limit"), progress=False)
                latest, doubt = answer_with_chances(question, settings_for, guess, monitor)
            except SolveError as error:
                raise _stuck(error, planner, plans, first) from None
            plans.append(latest)
            bar.update()
            start, (now, end) = plans[0].t[0], latest.t[[0, -1]]
            doubts += [f"The plan at t={now:g} is inaccurate. {doubt}"] * bool(doubt)
            coming = _next_round(case, start, now, every)
            end = end if window is None else case.time_ranges.upper[END]
            if coming.acts >= end or (
                end < np.inf and end - coming.acts < _ALL_BUT_OVER * (end - start)
            ):
                break
            true = planner.go_on([each._record for each in plans], *coming, every)
            if end_parameter(case) and _has_settled(case, plans, true, options.get("tol")):
                break
    if doubts:
        more = f" Of the later plans, {len(doubts) - 1} are too." * (len(doubts) > 1)
        warn(doubts[0] + more, AccuracyWarning)
    if reasons := planner.doubts():
        warn(" ".join(["The last fit is doubtful.", *reasons]), AccuracyWarning)
    return _closed_loop(planner, plans, first)


class _Round(NamedTuple):
    """When the states are `measured`, and from when the plan that is made from them `acts`."""

    measured: float
    acts: float


def _has_settled(case: Case, plans: list[Solution], true: Today, tol: float | None) -> bool:
    """With no end, the last plan is followed once too little is left to decide."""
    assert true.record is not None
    first, latest = plans[0], plans[-1]
    # A window shows only its own share of what is left.
    windows = max((true.time - first.t[0]) / np.ptp(latest.t), 1.0)
    left = windows * abs(latest.cost - true.record.cost)
    if len(plans) >= _PATIENCE and not abs(latest.cost) < _SLOWING * abs(
        plans[len(plans) // 2].cost
    ):
        raise SolveError(
            never_settles(
                [plans[len(plans) // 2]._record, latest._record], end_parameter(case) or ""
            ),
            reason="unsettled",
        )
    return bool(left <= (tol or DEFAULT_TOL) * max(abs(each.cost) for each in plans))


def _next_round(case: Case, start: float, now: float, every: float) -> _Round:
    """While every decision is held there is nothing to plan, and a limit that is touched then would
    have no finite price. So the plan waits for a date of change, and uses the last measurement."""
    model, slack = case.model, _ALL_BUT_OVER * every
    measured = start + every * (np.floor((now - start + slack) / every) + 1)
    if model.statement.decisions - model.events.changes.keys() or model.optional:
        return _Round(measured, measured)
    events = [event for dates in model.events.changes.values() for event in dates]
    dates = case.event_times(np.zeros(model.nv))[events]
    acts = np.min(dates[dates >= measured - slack], initial=np.inf)
    measured = start + every * np.floor((acts - start + slack) / every)
    return _Round(acts if measured > acts - slack else measured, acts)


def _closed_loop(
    planner: Planner, plans: list[Solution], first: Today | None, until: float = np.inf
) -> Solution:
    records = [each._record for each in plans]
    found = planner.lived(records, first, until)
    return Solution(dataclasses.replace(found._record, plans=records), question=found._question)


def _stuck(
    error: SolveError, planner: Planner, plans: list[Solution], first: Today | None
) -> SolveError:
    if not plans or (today := planner.true) is None:
        return error
    advice = " A cap with a penalty= always leaves a plan." * (error.reason == "infeasible")
    return SolveError(
        f"There is no plan at t={today.time:g}; this error's .solution is what happened "
        f"until then. {error}{advice}",
        _closed_loop(planner, plans, first, today.time),
        error.reason,
    )
