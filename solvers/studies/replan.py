"""Plan, follow the plan for a while in a world that may differ, measure, and plan again."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from transcribe.errors import AccuracyWarning, ModelError, SolveError, listing
from transcribe.evidence.verdict import DEFAULT_TOL
from transcribe.hints import (
    Cases,
    Numbers,
    Risk,
    SolveOptions,
    Time,
)
from transcribe.host import guest, warn
from transcribe.interpreter.plans import under
from transcribe.interpreter.recording import sketch
from transcribe.interpreter.settling import never_settles
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case, as_mapping, bind, parameter_values
from transcribe.modelling.components import slices
from transcribe.modelling.endless import end_parameter
from transcribe.modelling.memory import so_far
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.values import as_limit, as_positive
from transcribe.results.ordering import carried, in_order_of
from transcribe.results.question import Question
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.results.today import Today, continued, holding
from transcribe.simulating import simulated
from transcribe.solvers.answering import answer
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.planning.futures import read_futures
from transcribe.solvers.planning.since import check_states, read_since
from transcribe.solvers.planning.windows import longest_span, read_terminal, read_window
from transcribe.solvers.progress import progress_bar
from transcribe.solvers.studies.options import quiet_settings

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
    scenarios: Cases | pd.DataFrame | None = None,
    risk: Risk = "mean",
    since: tuple[Time, Mapping[str, Numbers] | pd.Series | Solution] | None = None,
    progress: bool | None = None,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Plan, follow the plan for a while in the true model, measure every state, and plan again.

    No plan is made while every decision is held.

    Parameters
    ----------
    problem : Problem
        The planner's model.
    every : float
        The time between measurements.
    truth : dict or Problem, optional
        The parameters that differ from the planner's, or another problem that has at least the
        same states and decisions. The planner never learns them.
    window : float, optional
        How far each plan looks ahead. By default, to the end.
    terminal : collection of str, optional
        Constraints on ``p.final`` or ``p.at``, and states with a final value, that hold at the end
        of every window. The others wait until a window reaches their time.
    parameters : dict, optional
        The planner's values, in place of the declared ones.
    scenarios : DataFrame or dict, optional
        Parameters, a row a future, perhaps with a "weight" column; a dict gives every
        combination. One policy then keeps the constraints in all of them.
    risk : {"mean", "worst"} or float, default "mean"
        The cost over the scenarios. A share such as 0.9 is the mean of the worst tenth.
    since : (time, states), optional
        Where the loop starts, if not at the start of the horizon; as for `solve`.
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
        If some plan is inaccurate.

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
    case = bind(model, parameters)
    world, futures = _world(case, truth), read_futures(case, scenarios, risk, None)
    if MOST_PLANS < (count := longest_span(case) / every) < np.inf:
        raise ModelError(f"every={every:g} makes {count:,.0f} plans; the limit is {MOST_PLANS:,}.")
    reach, due = (
        read_window(case, every, window := as_limit(window)),
        read_terminal(model, terminal),
    )
    settings_for = functools.partial(quiet_settings, options=options)

    first = None if since is None else read_since(case, since, None)
    if first is not None:
        check_states(world.model, first.given)

    plans: list[Solution] = []
    doubts: list[str] = []
    today = first or _at_the_start(case, world)
    true = first = first and _in_the_world(case, world, first)
    with progress_bar(problem.name, "plan", None, progress) as bar:
        while True:
            guess = plans[-1] if plans else None
            if today is not None:
                # A plan lasts at least until the next one.
                needed = _next_round(
                    case, plans[0].t[0] if plans else today.time, today.time, every
                )
                today = today._replace(until=max(today.time + reach, needed.acts), terminal=due)
            try:
                monitor = Monitor(problem.name, options.get("time_limit"), progress=False)
                latest, doubt = answer(
                    Question.of(case, futures, today), settings_for, guess, monitor
                )
            except SolveError as error:
                raise _stuck(error, world, plans, first, today) from None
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
            today, true = _lived(case, world, latest._record, true or Today(now, {}, None), coming)
            if end_parameter(case) and _has_settled(case, plans, true, options.get("tol")):
                break
    if doubts:
        more = f" Of the later plans, {len(doubts) - 1} are too." * (len(doubts) > 1)
        warn(doubts[0] + more, AccuracyWarning)
    return _closed_loop(world, plans, first)


class _Round(NamedTuple):
    """When the states are `measured`, and from when the plan that is made from them `acts`."""

    measured: float
    acts: float


def _lived(
    case: Case, world: Case, latest: Record, true: Today, coming: _Round
) -> tuple[Today, Today]:
    """Where the planner takes things to stand as the next plan starts, and where they do."""
    lived = sketch(*under(world, [latest], true._replace(until=coming.acts)))
    today = continued(case, _as_seen(lived, latest), coming.measured)
    if coming.measured < coming.acts:
        forecast = sketch(*under(case, [latest], today._replace(until=coming.acts)))
        today = continued(case, forecast, coming.acts)
    return holding(case, today), continued(world, lived, coming.acts)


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


def _world(case: Case, truth: Any) -> Case:
    model = case.model
    if not isinstance(truth, Problem):
        return Case(model, parameter_values(model, as_mapping(truth, "truth"), case.p))
    world = bind(compiled(truth), None)
    for kind in ("states", "controls"):
        sizes = {each.name: each.size for each in getattr(world.model, kind)}
        own = [each for each in getattr(model, kind) if each.name not in model.statement.slacks]
        if missing := [each.name for each in own if sizes.get(each.name) != each.size]:
            raise ModelError(
                f"The true model needs the planner's {kind}, of the same sizes, "
                f"but lacks {listing(missing)}."
            )
    return world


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


def _at_the_start(case: Case, world: Case) -> Today | None:
    """The true states are measured, unless some initial value is for the plan to decide."""
    if case.model.events.free[START]:
        return None
    is_known = not np.isnan(case.initial).any() and not np.isnan(world.initial).any()
    places = slices(world.model.states)
    true = {each.name: world.initial[places[each.name]] for each in case.model.states if is_known}
    given = carried(true, world.model.statement, case.model.statement)
    return Today(case.time_ranges.lower[START], given, None)


def _in_the_world(case: Case, world: Case, today: Today) -> Today:
    """The true model may have its labels in another order."""
    planned, true = case.model.statement, world.model.statement
    record = today.record and in_order_of(true, today.record)
    return today._replace(given=carried(today.given, planned, true), record=record)


def _as_seen(lived: Record, latest: Record) -> Record:
    """What happened, with the planner's own memories, and whatever only its model has."""
    series = {
        name: dataclasses.replace(each, edges=latest.edges if each.edges is None else each.edges)
        for name, each in latest.series.items()
    }
    # The true lag may differ, so the planner keeps its own account of what is in the pipeline.
    seen = {name: each for name, each in lived.series.items() if each.kind != "delayed"}
    true = {name: each for name, each in lived.constants.items() if not name.endswith(so_far(""))}
    return dataclasses.replace(lived, series=series | seen, constants=latest.constants | true)


def _closed_loop(world: Case, plans: list[Solution], first: Today | None) -> Solution:
    records = [each._record for each in plans]
    found = simulated(*under(world, records, first))
    return Solution(dataclasses.replace(found._record, plans=records), question=found._question)


def _stuck(
    error: SolveError, world: Case, plans: list[Solution], first: Today | None, today: Today | None
) -> SolveError:
    if not plans or today is None:
        return error
    advice = " A cap with a penalty= always leaves a plan." * (error.reason == "infeasible")
    return SolveError(
        f"There is no plan at t={today.time:g}; this error's .solution is what happened "
        f"until then. {error}{advice}",
        _closed_loop(
            world, plans, (first or Today(plans[0].t[0], {}, None))._replace(until=today.time)
        ),
        error.reason,
    )
