"""SBML's events at fixed times, as impulses. Any other event is refused."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import casadi as ca
import libsbml

from transcribe.arrays import stack
from transcribe.errors import ModelError
from transcribe.importing.sbml_equations import Equations
from transcribe.importing.sbml_outline import Formula, assignments_of

# By relation: which side time must be on for the trigger to turn true, and whether it is strict.
_TRIGGERS = {
    libsbml.AST_RELATIONAL_GEQ: (0, False),
    libsbml.AST_RELATIONAL_GT: (0, True),
    libsbml.AST_RELATIONAL_LEQ: (1, False),
    libsbml.AST_RELATIONAL_LT: (1, True),
}
# At T itself, time > T is still false. So that event is later by a few roundings of T.
_JUST_AFTER = 1 + 1e-15


class Jump(NamedTuple):
    name: str
    time: ca.SX
    values: dict[str, ca.SX]


def jumps_of(equations: Equations) -> list[Jump]:
    jumps = [
        _jump(equations, event, event.getId() or f"event {number}")
        for number, event in enumerate(equations.outline.events, 1)
        if assignments_of(event)
    ]
    timed = [(each, equations.as_number(each.time)) for each in jumps]
    for (first, early), (second, late) in itertools.permutations(timed, 2):
        changed = stack([equations.states[key] for key in first.values])
        is_read = ca.depends_on(stack(list(second.values.values())), changed)
        if math.isclose(early, late) and (is_read or first.values.keys() & second.values.keys()):
            raise ModelError(
                f"The events {first.name!r} and {second.name!r} are both at t={early:g}, and their "
                "order matters. That is not supported; join them into one event."
            )
    return jumps


def _jump(equations: Equations, event: Any, name: str) -> Jump:
    def refusal(reason: str) -> ModelError:
        return ModelError(
            f"The event {name!r} is not supported, as {reason}. Events at fixed times, with a "
            "trigger such as time >= 10, become impulses. For a rate that changes at a threshold, "
            "use piecewise."
        )

    def read(node: Any) -> ca.SX:
        return equations.formula(Formula(node, f"the event {name!r}"))

    outline, trigger = equations.outline, event.getTrigger().getMath()
    unfixed = refusal(f"its trigger is {libsbml.formulaToL3String(trigger)!r}")
    if trigger.getType() not in _TRIGGERS or trigger.getNumChildren() != 2:
        raise unfixed
    side, is_strict = _TRIGGERS[trigger.getType()]
    clock, time = (read(trigger.getChild(k)) for k in (side, 1 - side))
    if not ca.is_equal(clock, equations.t) or not equations.is_constant(time):
        raise unfixed
    if not 0 <= (declared := equations.as_number(time)) < math.inf:
        raise refusal("its trigger does not turn true after the start")
    if is_strict and not declared:
        raise refusal("time > 0 has no first instant; an initial assignment does the same")

    values = {key: read(node) for key, node in assignments_of(event).items()}
    has_delay = event.isSetDelay() and event.getDelay().isSetMath()
    wait = read(event.getDelay().getMath()) if has_delay else ca.SX(0)
    if not equations.is_constant(wait) or not equations.as_number(wait) >= 0:
        raise refusal("its delay varies or is negative")
    is_remembered = event.getUseValuesFromTriggerTime() and not wait.is_zero()
    if is_remembered and not all(map(equations.is_constant, values.values())):
        raise refusal("it assigns values from before its delay")
    changed = stack([equations.states[key] for key in values])
    for home in filter(outline.varies, outline.compartments):
        if ca.depends_on(equations.value(home), changed):
            raise refusal(f"it changes the size of the compartment {home!r}")
    for key in filter(outline.is_diluted, list(values)):
        values[key] = values[key] * equations.value(outline.species[key].getCompartment())
    if equations.has_inputs(stack(list(values.values()))):
        raise refusal("it reads a control, a delay or an algebraic rule's result")
    if not is_strict and event.getTrigger().getInitialValue():
        # A trigger that counts as true before the start cannot turn true at it.
        values = {key: ca.if_else(time > 0, x, equations.states[key]) for key, x in values.items()}
    return Jump(name, (time * _JUST_AFTER if is_strict else time) + wait, values)
