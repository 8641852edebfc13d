"""The features that cannot be solved together, each with its reason."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import depends, stack
from transcribe.errors import ModelError, listing
from transcribe.modelling.components import symbols_of
from transcribe.modelling.endless import end_parameter
from transcribe.modelling.steps import refusal
from transcribe.results.question import Question


def refuse_combinations(question: Question) -> None:
    case, events = question.case, question.case.model.events
    leveled = [each for each in case.model.controls if each.levels]
    if leveled and (end := end_parameter(case)):
        raise ModelError(
            f"choices= of {listing(each.name for each in leveled)} cannot be combined with a "
            "horizon without end, as it might never stop switching. Give "
            f"parameters={{{end!r}: ...}}."
        )
    for event in np.flatnonzero(events.free)[: bool(case.model.statement.delays)]:
        raise ModelError(
            f"p.delayed needs fixed times, but {events.names[event].lower()} is free. Make it a "
            "parameter, and compare its values with tr.sweep."
        )
    variables = symbols_of(case.model.statement.variables)
    if case.step_times is not None and depends(stack(case.model.steps), variables).any():
        raise refusal(
            "a variable in a threshold, as the cost then moves only in jumps",
            "Make it a parameter for tr.sweep, or put the threshold into a law in policy=.",
        )
    if question.futures is None or question.futures.outlook.learn_at is None:
        return
    for name, dates in events.changes.items():
        if events.free[dates].any():
            raise ModelError(f"learn_at needs fixed dates, but those of {name!r} are free.")
    for control in leveled:
        assert control.levels is not None
        if not control.levels.dwell.is_zero() or control in dict(case.model.statement.paced):
            raise ModelError(
                f"learn_at cannot be combined with a dwell or p.rate of {control.name!r}, which "
                "has choices=: a stay that spans the date ties each scenario's sequence to the "
                "others'."
            )
