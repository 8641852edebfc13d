"""What a controller cannot do, since it would change the programme from one step to the next."""

from __future__ import annotations

import casadi as ca
import numpy as np

from transcribe.arrays import Array, stack
from transcribe.errors import ModelError
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.memory import stepped

# A date within this share of `every` from a step is on it.
_ON_A_STEP = 1e-6


def check_covered(case: Case, every: float) -> None:
    model, statement = case.model, case.model.statement
    if not statement.decisions & {each.name for each in model.controls} or not model.nx:
        raise ModelError("A controller needs a state to measure and a control to set.")
    found = [
        f"the variable {x.name!r}" for x in statement.variables if x.name in statement.decisions
    ]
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
        if np.any(np.abs(steps - steps.round()) > _ON_A_STEP):
            raise _refusal(f"dates of {name!r} that fall between its steps of every={every:g}")
        span = (case.time_ranges.upper[END] - case.time_ranges.lower[START]) / every
        is_paced = any(control.name == name for control, _ in stepped(model))
        if is_paced and len(steps) + 1 < span - _ON_A_STEP:
            raise _refusal(f"p.rate of {name!r} unless that has a date at each of its steps")


def dates_of(case: Case, control: str) -> Array:
    """Those inside the horizon."""
    times = case.event_times(np.zeros(case.model.nv))
    dates = np.unique(times[case.model.events.changes[control]])
    return dates[(dates > times[START]) & (dates < times[END])]


def _refusal(what: str) -> ModelError:
    return ModelError(f"A controller cannot take {what}. tr.replan can, with a solve at each step.")
