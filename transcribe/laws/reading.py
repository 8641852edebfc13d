"""Read a law by the user's names, times and states."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import ModelError, listing, unknown_name
from transcribe.laws.law import Decisions, Law
from transcribe.modelling.case import as_mapping
from transcribe.modelling.values import as_numbers


def by_label(owners: Mapping[str, list[str]], given: Any, argument: str) -> dict[str, Array]:
    """Values of states, which may be given by name or by the labels of components. A vector has its
    components along the last axis, or by their labels."""
    labels, found = [label for each in owners.values() for label in each], dict[str, Array]()
    for name, value in as_mapping(given, argument).items():
        if name not in owners and name not in labels:
            raise unknown_name("state", name, owners if "[" not in str(name) else labels)
        own = owners.get(name, [name])
        if own != [name] and hasattr(value, "items"):
            found |= by_label(owners, {f"{name}[{key}]": x for key, x in value.items()}, argument)
            continue
        numbers = as_numbers(value, f"The value of {name!r} in {argument}")
        if len(own) == 1:
            found[own[0]] = numbers
        elif numbers.ndim and numbers.shape[-1] != len(own):
            raise ModelError(f"{name!r} has {len(own)} components, but got shape {numbers.shape}.")
        else:
            found |= {
                label: numbers[..., n] if numbers.ndim else numbers for n, label in enumerate(own)
            }
    return found


def times_of(law: Law, t: Any) -> Array:
    times = as_numbers(law.calendar.times(t, "The times") if law.calendar else t, "The time")
    for time in times[(times < law.times[0] - law.rounding) | (times > law.end + law.rounding)][:1]:
        raise ModelError(f"t={time:g} is outside the horizon [{law.times[0]:g}, {law.end:g}].")
    return times


def mode_after(law: Law, after: Any) -> int:
    """Once these impulses have happened."""
    names, mode = {after} if isinstance(after, str) else set(after or ()), 0
    for name in names.difference(known := [each.name for each in law.actions]):
        raise unknown_name("impulse", name, known)
    for action in law.actions:
        if action.name in names and (mode := action.leads_to[mode]) < 0:
            raise ModelError(f"Impulse {action.name!r} cannot happen before those that precede it.")
    return mode


def names_of(law: Law) -> list[str]:
    """Of all that it decides."""
    names = [x for each in law.actions for x in (each.name, *each.sizes.names)]
    return list(dict.fromkeys([*law.controls.names, *names]))


def read(law: Law, name: str | None, t: Any, state: Any, after: Any) -> Array:
    """A decision, or without a `name` the cost to go. The components are along a last axis."""
    given, mode = by_label(law.owners, state, "the state"), mode_after(law, after)
    if missing := [label for label in law.labels if label not in given]:
        raise ModelError(f"The feedback depends on {listing(missing)}, which the state must give.")
    priced = law.prices if name is None else {}
    others = [given.get(label, np.array(law.initial[label])) for label in priced]
    columns = [times_of(law, t), *(given[label] for label in law.labels), *others]
    try:
        table = np.stack(np.broadcast_arrays(*columns), axis=-1)
    except ValueError:
        shapes = ", ".join(str(each.shape) for each in columns)
        raise ModelError(
            f"The times and the states have shapes that do not match: {shapes}."
        ) from None
    rows = table.reshape(-1, len(columns))
    times, points, rest = np.hsplit(rows, [1, 1 + len(law.labels)])
    law.check_inside(points)
    for label in np.array(list(priced))[np.isnan(rest).any(axis=0)][:1]:
        raise ModelError(f"The cost includes {str(label)!r}, which the state must give.")
    result = _at(law, name, law.times[0], mode, points[:0])
    result = np.empty((len(rows), result.shape[1]), result.dtype)
    for time in np.unique(times):
        own = times[:, 0] == time
        result[own] = _at(law, name, time, mode, points[own])
    if name is None:
        result = law.sense * (result + rest @ np.array([*priced.values()])[:, None]) + 0.0
    return result.reshape(*table.shape[:-1], result.shape[1])


def _at(law: Law, name: str | None, time: float, mode: int, points: Array) -> Array:
    modes, (step, share) = np.full(len(points), mode), law.step_at(time)
    if name is None:
        if share and law.is_held:
            raise ModelError(
                f"At t={time:g} the cost to go depends on the controls that are being held. It is "
                f"known on their dates, such as t={law.times[step]:g}."
            )
        is_feasible = law.is_feasible(time, mode, points)
        return np.where(is_feasible, law.cost_to_go(time, mode, points), np.inf)[:, None]
    if columns := _columns(law.controls, name):
        return law.controls_at(time, modes, points)[:, columns]
    for action in law.actions:
        if name == action.name:
            is_now = not share or action.is_open(step + 1)
            return (is_now & action.acts(law.grid, step, modes, points))[:, None]
        if columns := _columns(action.sizes, name):
            if not action.is_open(step) or action.leads_to[mode] < 0:
                return np.full((len(points), len(columns)), np.nan)
            return action.sizes.at(law.grid, step - action.first, modes, points)[:, columns]
    raise unknown_name("control, impulse or size of an impulse", name, names_of(law))


def _columns(decisions: Decisions, name: str) -> list[int]:
    pairs = zip(decisions.names, decisions.labels, strict=True)
    return [number for number, own in enumerate(pairs) if name in own]
