"""What a controller cannot do, since it would change the programme from one step to the next."""

from __future__ import annotations

import casadi as ca
import numpy as np

from transcribe.arrays import Array, stack
from transcribe.errors import ModelError
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.endless import cut_at
from transcribe.modelling.memory import stepped
from transcribe.simulation.pulses import pulse_times
from transcribe.solvers.planning.windows import longest_span
from transcribe.transforms.timed_jumps import TimedJumps

# A date within this share of `every` from a step is on it.
_ON_A_STEP = 1e-6
# A move is cut into at most this many intervals to fit the model's times.
_MOST_INTERVALS = 32
# Without an end, those times are sought up to this many windows beyond the last date.
_WINDOWS = 100


def check_covered(case: Case, every: float) -> None:
    model, statement = case.model, case.model.statement
    if not statement.decisions & {each.name for each in model.controls} or not model.nx:
        raise ModelError("A controller needs a state to measure and a control to set.")
    found = [
        f"the variable {x.name!r}" for x in statement.variables if x.name in statement.decisions
    ]
    found += ["the discrete time of p.step"] * (statement.step is not None)
    found += [f"the impulse {each.name!r}" for each in statement.impulses]
    found += [f"the choices of {each.name!r}" for each in model.controls if each.levels]
    found += ["p.delayed"] * len(statement.delays)
    found += [f"p.{x.when}" for x in model.declared_readings if x.when in ("initial", "at")]
    found += ["p.final or p.integral inside the dynamics or another such term"] * len(
        model.auxiliaries
    )
    steered = [x for x in model.steps if ca.depends_on(x, stack([model.x, model.u]))]
    found += ["a jump at a threshold of the states or controls"] * len(steered)
    for what in found[:1]:
        raise _refusal(what)
    for name in model.events.changes.keys() & statement.decisions:
        if model.events.parameters_of[model.events.changes[name]].any():
            raise _refusal(f"dates of {name!r} that depend on a parameter")
        steps = (dates_of(case, name) - case.time_ranges.lower[START]) / every
        if not _are_whole(steps):
            raise _refusal(f"dates of {name!r} that fall between its steps of every={every:g}")
        span = longest_span(case) / every
        is_paced = any(control.name == name for control, _ in stepped(model))
        if is_paced and len(steps) + 1 < span - _ON_A_STEP:
            raise _refusal(f"p.rate of {name!r} unless that has a date at each of its steps")


def fewest_intervals(case: Case, every: float, reach: float) -> int:
    """For each move, so that the model jumps only at their ends, and no pulse falls between their
    nodes. Any multiple will do as well."""
    model, start = case.model, case.time_ranges.lower[START]
    span = longest_span(case)
    span = span if span < np.inf else _last_date(case) - start + _WINDOWS * reach
    case = cut_at(case, start + span)

    def in_steps(times: Array) -> Array:
        steps = (np.unique(times) - start) / every
        return steps[(steps > 0) & (steps < span / every)]

    for control in model.controls:
        ends = in_steps(case.values_of(control.during or ()))
        if control.name in model.statement.decisions and not _are_whole(ends):
            raise _refusal(f"during= of {control.name!r} between its steps of every={every:g}")
    corners = pulse_times(model, np.append(np.zeros(model.nv), case.p), start, start + span)
    case = TimedJumps(case).case if TimedJumps.accepts(case) else case
    jumps = case.event_times(np.zeros(case.model.nv))[case.model.events.switches]
    for signal in case.model.statement.signals:
        if signal.hold == "step":
            jumps = np.append(jumps, signal.times[1:][np.diff(signal.values, axis=0).any(axis=1)])
        else:
            corners = np.append(corners, signal.times)
    shortest = np.min(np.diff(in_steps(corners)), initial=np.inf)
    for count in range(1, _MOST_INTERVALS + 1):
        if _are_whole(count * in_steps(jumps)) and count * shortest > 1 - _ON_A_STEP:
            return count
    raise _refusal(
        f"a signal, a window or a pulse whose times fit no even mesh of up to {_MOST_INTERVALS} "
        f"intervals in every={every:g}"
    )


def _last_date(case: Case) -> float:
    times = [
        case.event_times(np.zeros(case.model.nv)),
        *(x.times for x in case.model.statement.signals),
    ]
    return float(max(np.max(each[np.isfinite(each)]) for each in times))


def _are_whole(steps: Array) -> bool:
    return bool(np.all(np.abs(steps - steps.round()) <= _ON_A_STEP))


def dates_of(case: Case, control: str) -> Array:
    """Those inside the horizon."""
    times = case.event_times(np.zeros(case.model.nv))
    dates = np.unique(times[case.model.events.changes[control]])
    return dates[(dates > times[START]) & (dates < times[END])]


def _refusal(what: str) -> ModelError:
    return ModelError(f"A controller cannot take {what}. tr.replan can, with a solve at each step.")
