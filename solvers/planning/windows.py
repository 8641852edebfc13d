"""The arguments `window=` and `terminal=`."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from transcribe.errors import ModelError, unknown_name
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.modelling.steps import step_count
from transcribe.modelling.values import as_positive


def read_window(case: Case, every: float, window: float | None) -> float:
    """How far a plan looks ahead."""
    if case.step_times is not None:
        step_count(every, case.every, "The time between plans")
    if window is None:
        return np.inf
    if (window := as_positive(window, "window")) < every:
        raise ModelError(
            f"window={window:g} is shorter than every={every:g}, so each plan would run out."
        )
    for event in np.flatnonzero(case.model.events.free)[:1]:
        raise ModelError(
            f"window= needs fixed times, but {case.model.events.names[event].lower()} is free."
        )
    if case.step_times is not None:
        step_count(window, case.every, "window=")
    return window


def longest_span(case: Case) -> float:
    return float(case.time_ranges.upper[END] - case.time_ranges.lower[START])


def read_terminal(model: Model, terminal: Any) -> frozenset[str]:
    """Names of constraints on a later time, and of states with a final value."""
    names = [terminal] if isinstance(terminal, str) else [] if terminal is None else terminal
    if not isinstance(names, Collection) or not all(isinstance(each, str) for each in names):
        raise ModelError(f"terminal= takes a list of names, but got {terminal!r}.")
    fitting = [each.name for each in model.states if each.final.given.any()]
    fitting += [
        each.name
        for each in model.point_constraints
        if any(x.when in ("final", "at") for x in model.scope.readings(each.residual))
    ]
    others = [x.name for x in model.states] + [x.name for x in model.statement.constraints]
    for name in [each for each in names if each not in fitting][:1]:
        if name not in others:
            raise unknown_name("constraint or state", name, fitting or others)
        raise ModelError(
            f"terminal= takes constraints on p.final or p.at, and states with final=; but {name!r} "
            "is neither."
        )
    return frozenset(names)
