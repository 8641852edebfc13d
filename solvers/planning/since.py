"""The argument `since=`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from transcribe.errors import ModelError, listing, unknown_name
from transcribe.modelling.case import Case, as_mapping
from transcribe.modelling.components import labels_of
from transcribe.modelling.labels import Matcher, matched
from transcribe.modelling.model import Model
from transcribe.modelling.values import as_numbers, as_vector
from transcribe.results.ordering import in_order_of
from transcribe.results.solution import Solution
from transcribe.results.today import Today, continued


def read_since(case: Case, since: Any, guess: Solution | None) -> Today:
    """The argument of `solve`."""
    model = case.model
    if not isinstance(since, tuple | list) or len(since) != 2:
        raise ModelError(
            f"since takes a time and the states, as in (21, {{'S': 0.8}}), or a fit; not {since!r}."
        )
    time = as_time(model, since[0], "since")
    check_today(case, time, "since")
    if isinstance(since[1], Solution):
        return continued(case, since[1]._record, time)
    given = _by_name(model, as_mapping(since[1], "since"))
    check_states(model, given)
    return Today(time, given, in_order_of(model.statement, guess._record) if guess else None)


def check_today(case: Case, time: float, what: str) -> None:
    (start, *_), (_, end, *_) = case.time_ranges
    if not start <= time < end:
        raise ModelError(f"{what} is at t={time:g}, outside the horizon [{start:g}, {end:g}).")


def check_states(model: Model, given: Mapping[str, Any]) -> None:
    if missing := [each.name for each in model.states if each.name not in given]:
        raise ModelError(f"since needs today's value of every state, but lacks {listing(missing)}.")


def as_time(model: Model, value: Any, what: str) -> float:
    """A number, or a date if the problem has an origin."""
    calendar = model.statement.calendar
    time = as_numbers(calendar.times(value, what) if calendar else value, f"The time of {what}")
    if time.size != 1:
        raise ModelError(f"{what} takes one time, but got {value!r}.")
    return float(time.item())


def _by_name(model: Model, values: Mapping[str, Any]) -> dict[str, Any]:
    """Components may be given by their labels, as a row of a frame has them."""
    paced = [control for control, _ in model.statement.paced]
    items, rest, given = (*model.states, *paced, *model.statement.variables), dict(values), {}
    for each in items:
        if each.name not in rest and all(label in rest for label in each.labels):
            rest[each.name] = [rest.pop(label) for label in each.labels]
        if each.name in rest:
            value = matched(model.statement, each.name, rest.pop(each.name))
            given[each.name] = as_vector(value, each.size, f"Today's {each.name!r}")
    budgets = [each.name for each in model.point_constraints]
    for name, value in rest.items():
        if name in labels_of(items):
            raise ModelError(
                f"since has {name!r}, but not each other component of that vector once."
            )
        if name not in budgets:
            known = [*(each.name for each in items), *budgets]
            raise unknown_name("state, variable or budget", name, known)
        what = f"What {name!r} has spent"
        given[name] = as_numbers(Matcher.of(model.statement)(value, what), what)
    return given
