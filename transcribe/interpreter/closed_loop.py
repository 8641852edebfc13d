"""Follow a tabulated law: read it at each of its steps, and hold what it says until the next."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import ModelError, listing
from transcribe.interpreter.arguments import idle_inputs
from transcribe.interpreter.dynamics import open_loop
from transcribe.interpreter.policy import Policy
from transcribe.interpreter.settling import settled
from transcribe.laws.law import Law
from transcribe.modelling.case import Case
from transcribe.modelling.components import labels_of, placed
from transcribe.results.record import Record
from transcribe.trajectory.curves import Curve

# A path may pass the end of a law's grid by this share of its length, where the last node serves.
_BEYOND = 0.02
# An endless run stops once its cost has settled to this share. A law is no more accurate.
SETTLED = 1e-4
# Under a discount it goes straight to where that share is left, if that takes no more readings.
_MOST_READINGS = 30_000
# And if its cost by this share of the way is as close as the discount says.
_EARLIER = 0.75
# That is, if what is left is at most this many times the whole cost, before its discount.
_TAIL = 20.0
# Otherwise its end is searched for, with this many times the usual effort.
_EFFORT = 4.0


def left_to(law: Law, case: Case, variables: Mapping[str, Any]) -> dict[str, Any]:
    """The `variables`, with stand-ins for those that the law decides."""
    own = {label for each in law.actions for label in (each.clock, *each.sizes.labels)}
    decided = {
        variable.name: case.variables.clip(0.0)[part]
        for variable, part in placed(case.model.statement.variables)
        if own.intersection(variable.labels)
    }
    for name in decided.keys() & variables.keys():
        raise ModelError(f"The feedback decides {name!r}, so variables= cannot give it.")
    return decided | dict(variables)


def policy_of(
    case: Case, law: Law, variables: Array, initial: Array, span: tuple[float, float]
) -> Policy:
    _check_fits(case, law, variables, span)
    times = np.concatenate([law.reading_times(span[1]), *_dates(case, variables).values()])
    inner = np.unique(times[(times > span[0] + law.rounding) & (times < span[1] - law.rounding)])
    inner = inner[np.diff(inner, prepend=-np.inf) > law.rounding]
    idle = np.tile(idle_inputs(case), (len(inner) + 1, 1, 1))
    table = Curve(np.array([span[0], *inner, span[1]]), idle)
    return Policy(open_loop(case.model), table, inner, initial, variables, law=law)


def settled_under(
    law: Law, run: Callable[[float], Record], first: float, last_date: float, name: str
) -> float:
    """An end for an endless run. Every step is a stop, so a search for it is dear."""
    fading = math.log(2 / SETTLED) / law.discount if law.discount else math.inf
    if law.every and fading <= _MOST_READINGS * law.every:
        early, late = (run(last_date + share * fading).cost for share in (_EARLIER**2, _EARLIER))
        if abs(late - early) <= _TAIL * (SETTLED / 2) ** (_EARLIER**2) * abs(late):
            return last_date + fading
    return settled(run, first, last_date, SETTLED / 2, name, _EFFORT)


def _dates(case: Case, variables: Array) -> dict[str, Array]:
    times = case.event_times(variables)
    return {name: times[events] for name, events in case.model.events.changes.items()}


def _check_fits(case: Case, law: Law, variables: Array, span: tuple[float, float]) -> None:
    """The problem may be another than the law was made for, if it has the same names."""
    model, what = case.model, f"The feedback for {law.name!r}"
    if span[0] < law.times[0] - law.rounding or span[1] > law.end + law.rounding:
        raise ModelError(
            f"{what} covers [{law.times[0]:g}, {law.end:g}], but the horizon is "
            f"[{span[0]:g}, {span[1]:g}]."
        )
    for control, _ in model.statement.paced:
        raise ModelError(f"{what} moves {control.name!r} in steps, which have no p.rate.")
    decided = labels_of([x for x in model.controls if x.name in model.statement.decisions])
    if missing := [label for label in decided if label not in law.controls.labels]:
        raise ModelError(f"{what} has no control {listing(missing)}.")
    known = {
        *labels_of(model.states),
        *labels_of(model.variables),
        *(x.name for x in model.impulses),
    }
    needed = [x for each in law.actions for x in (each.name, each.clock, *each.sizes.labels) if x]
    if missing := [label for label in (*law.labels, *needed) if label not in known]:
        raise ModelError(f"{what} needs {listing(missing)}, which this problem does not have.")
    times = case.event_times(variables)[model.events.impulses]
    dates = dict(zip((each.name for each in model.impulses), times, strict=True))
    for action in law.actions:
        date = law.times[action.first]
        if not action.clock and abs(dates[action.name] - date) > law.rounding:
            raise ModelError(
                f"{what} decides {action.name!r} at t={date:g}, but here that is at "
                f"t={dates[action.name]:g}."
            )


def changing_steps(case: Case, policy: Policy, law: Law) -> list[tuple[slice, list[int], set[int]]]:
    """Each control's place in the model and in the law, and the steps at which it may change."""
    dates, edges, found = _dates(case, policy.variables), policy.controls.edges, []
    for control, part in placed(case.model.controls):
        if control.name in case.model.statement.decisions:
            own = np.append(dates.get(control.name, edges), edges[0])
            steps = np.searchsorted(edges, own[own >= edges[0]] - law.rounding)
            columns = [law.controls.labels.index(label) for label in control.labels]
            found.append((part, columns, set(steps.tolist())))
    return found


def outside(law: Law, time: float, points: Array) -> Iterator[tuple[int, ModelError]]:
    """The rows of the `points` that are beyond the law's grid, each with its error."""
    for label, axis, values in zip(law.labels, law.axes, points.T, strict=True):
        first, last = axis.nodes[[0, -1]]
        room = _BEYOND * (last - first)
        for row in np.flatnonzero(~((first - room <= values) & (values <= last + room))).tolist():
            yield (
                row,
                ModelError(
                    f"At t={time:.4g}, {label!r} is {values[row]:.4g}. That is outside the "
                    f"feedback's region, and beyond the {first:.4g} to {last:.4g} that it was "
                    "computed for. Give tr.feedback a wider region."
                ),
            )


class ClosedLoop:
    """One run. Its `policy` has tables of its own, which it fills in. An impulse of the law counts
    as skipped until it happens."""

    def __init__(self, case: Case, policy: Policy, law: Law) -> None:
        model, self._law, self._banned = case.model, law, policy.skipped
        self.policy = policy._replace(
            controls=Curve(policy.controls.edges, policy.controls.coefficients.copy()),
            variables=policy.variables.copy(),
            skipped=policy.skipped.union(each.name for each in law.actions),
        )
        self._states = [labels_of(model.states).index(label) for label in law.labels]
        self._variables = {label: n for n, label in enumerate(labels_of(model.variables))}
        self._impulses = {each.name: number for number, each in enumerate(model.impulses)}
        self._controls = changing_steps(case, policy, law)
        self._next, self._mode = 0, np.zeros(1, dtype=int)

    def decide(self, time: float, states: Array, after: Callable[[int, Array], Array]) -> list[int]:
        """Set the controls that hold from now on, and give the numbers of the impulses that act
        now. `after` gives the states after one."""
        law, number = self._law, self._next
        edges, table = self.policy.controls.edges, self.policy.controls.coefficients
        if number == len(edges) or time < edges[number] - 2 * law.rounding:
            return []
        self._next, acting = number + 1, []
        if not number:
            law.check_inside(states[None, self._states])
        step, share = law.step_at(edges[number])
        for action in law.actions if not share else ():
            point = self._point(time, states)
            if (
                action.name not in self._banned
                and action.acts(law.grid, step, self._mode, point)[0]
            ):
                (sizes,) = action.sizes.at(law.grid, step - action.first, self._mode, point)
                chosen = dict(zip(action.sizes.labels, sizes, strict=True))
                for label, value in (
                    chosen | ({action.clock: time} if action.clock else {})
                ).items():
                    self.policy.variables[self._variables[label]] = value
                acting.append(self._impulses[action.name])
                states, self._mode = after(acting[-1], states), np.take(action.leads_to, self._mode)
        if number < len(table) and self._controls:
            (values,) = law.controls_at(edges[number], self._mode, self._point(time, states))
            for part, columns, steps in self._controls:
                table[number, 0, part] = (
                    values[columns] if number in steps else table[number - 1, 0, part]
                )
        return acting

    def _point(self, time: float, states: Array) -> Array:
        point = states[None, self._states]
        for _, error in outside(self._law, time, point):
            raise error
        return point
