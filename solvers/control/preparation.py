"""A first plan by the full solver, which gives a controller its strategy, units and mesh."""

from __future__ import annotations

import contextlib

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import ModelError, SolveError
from transcribe.modelling.boundary import START
from transcribe.modelling.case import Bounds, Case
from transcribe.modelling.components import placed
from transcribe.replay import known_sizes
from transcribe.results.question import Question
from transcribe.results.solution import Solution
from transcribe.results.today import Today
from transcribe.solvers.answering import answer
from transcribe.solvers.control.coverage import fewest_intervals
from transcribe.solvers.control.stepping import INACCURATE, Flag, Stepper
from transcribe.solvers.control.window import Window
from transcribe.solvers.planning.windows import longest_span
from transcribe.solvers.settings import make_settings

# The tolerance of that plan.
_ROUGH = 1e-3
# Its moves are cut until their error is this share of what a step may have, to allow for later
# ones.
_SPARE = 0.1
# They are cut into at most this many intervals.
_MOST_INTERVALS = 8


def prepared(
    case: Case, every: float, window: float, terminal: frozenset[str], intervals: int | None
) -> Stepper:
    reach = min(window, longest_span(case))
    if (intervals or 0) % (fewest := fewest_intervals(case, every, reach)):
        raise ModelError(
            f"intervals= must be a multiple of {fewest}, to fit the model's own times."
        )
    start, statement = float(case.time_ranges.lower[START]), case.model.statement
    items, plan = (*statement.states, *statement.controls, *statement.variables), None
    # A controller is still of use if the declared states happen to leave no plan.
    with contextlib.suppress(SolveError):
        question = Question.of(case, None, Today(start, {}, None, start + reach, terminal=terminal))
        plan = answer(question, lambda model: make_settings(model, _ROUGH, progress=False), None)[0]
    known = known_sizes(statement, plan) if plan else {}
    sizes = np.concatenate([known.get(each.name, (np.zeros(each.size),))[0] for each in items])
    count = intervals or fewest
    while True:
        programme = Window(case, every, window, terminal, count)
        stepper = Stepper(programme, every, np.where(sizes > 0, sizes, 1.0), case.p)
        error = _begun(
            stepper,
            case,
            plan,
            start + every * np.add.outer(programme.moments, range(programme.moves)),
        )
        if intervals or error <= _SPARE * INACCURATE or count >= _MOST_INTERVALS:
            return stepper
        count *= 2


def _begun(stepper: Stepper, case: Case, plan: Solution | None, times: Array) -> float:
    """Fill in the memory for a first step, and give the error of that step."""
    model, window, fresh = case.model, stepper.window, stepper.parts(stepper.fresh)
    plain = Bounds(*map(np.append, case.states, case.controls)).inside()
    plain[: model.nx] = np.where(np.isnan(case.initial), plain[: model.nx], case.initial)
    values = np.tile(plain, (*times.shape, 1))
    for item, part in placed((*model.states, *model.controls)) if plan else ():
        assert plan is not None
        values[..., part] = np.reshape(
            plan(item.name, np.minimum(times, plan.t[-1])), (*times.shape, -1)
        )
        plain[part] = plan(item.name, plan.t[0])
    fresh.plan[: len(window.kinds)] = values[np.arange(len(window.kinds)), :, window.kinds]
    first = np.full(model.nu, np.nan)
    for control, part in placed(model.controls):
        if control.initial is not None:
            given = case.values_of([control.initial.value])
            first[part] = np.where(control.initial.given, given, np.nan)
    fresh.before[:], stepper.declared_states[:] = first[window.held], plain[: model.nx]
    found = stepper.function()(t=case.time_ranges.lower[START], x=plain[: model.nx])
    if found["flag"] == Flag.FAILED:
        return np.inf if plan else 0.0
    solved = stepper.parts(found["next_memory"].full().ravel())
    fresh.plan[:], fresh.rest[:] = solved.plan, solved.rest
    return float(found["error"])
