"""Declare an SBML model's equations on a problem."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import casadi as ca

from transcribe.arrays import stack
from transcribe.errors import ModelError, unknown_name
from transcribe.importing.sbml_equations import Equations
from transcribe.importing.sbml_events import jumps_of
from transcribe.importing.sbml_math import UNDEFINED
from transcribe.importing.sbml_outline import Outline
from transcribe.modelling.problem import Problem


def problem_of(model: Any, name: str, controls: Mapping[str, Any]) -> Problem:
    outline = Outline(model)
    names = _names(outline)
    bounds = {_control(outline, names, key): each for key, each in controls.items()}
    equations = Equations(outline, bounds)
    values = {key: equations.value(key) for key in names if _has_value(outline, key)}
    initial = {key: equations.initial(key) for key in equations.states}
    rates = {key: equations.rate(key) for key in equations.states}
    residuals = {each.what: equations.formula(each) for each in outline.equations}
    guesses = {key: equations.guess(key) for key in equations.algebraic}
    jumps = jumps_of(equations)
    if equations.reads_past and equations.unclear_past:
        raise ModelError(
            f"A delay is not supported together with {equations.unclear_past[0]}, which leaves the "
            "values before the start unclear."
        )

    p = Problem(name)
    twins = _Twins(p, equations.t)
    order = {key: place for place, key in enumerate(names)}
    for key in sorted(equations.parameters, key=lambda key: order.get(key, len(order))):
        symbol, value = equations.parameters[key]
        twins.add(symbol, p.parameter(names.get(key, key), value))
    state_names = {
        key: f"amount of {names[key]}" if outline.is_diluted(key) else names[key] for key in initial
    }
    for key, start in twins.of(initial).items():
        twins.add(equations.states[key], p.state(state_names[key], start))
    for key, symbol in equations.controls.items():
        twins.add(symbol, p.control(names[key], bounds[key], size=1))
    for key, symbol in equations.algebraic.items():
        twins.add(symbol, p.algebraic(names[key], guess=guesses[key]))
    for delay in equations.delays:
        own = twins.of({"quantity": delay.of, "lag": delay.lag, "history": delay.history})
        twins.add(delay.symbol, p.delayed(**own))

    p.dynamics({state_names[key]: rate for key, rate in twins.of(rates).items()})
    if not rates:
        # A problem needs a state, even if nothing in the model has a rate.
        p.state("elapsed time", initial=0)
        p.dynamics({"elapsed time": 1})
    for what, residual in twins.of(residuals).items():
        p.subject_to(residual == 0, name=what)
    for jump in jumps:
        after = {state_names[key]: x for key, x in twins.of(jump.values).items()}
        p.impulse(twins.of({"at": jump.time})["at"], after, name=jump.name)
    p._edit(impulses=tuple(dataclasses.replace(x, may_lapse=True) for x in p._statement.impulses))
    declared = {*equations.parameters, *bounds, *equations.algebraic}
    declared |= {key for key in initial if not outline.is_diluted(key)}
    for key, value in twins.of({k: x for k, x in values.items() if k not in declared}).items():
        p.output(names[key], value)
    return p


class _Twins:
    """The problem's symbol for each of the equations' own."""

    def __init__(self, p: Problem, t: ca.SX) -> None:
        self._p, self._old, self._new = p, [t], [p.t]

    def add(self, old: ca.SX, new: ca.SX) -> None:
        self._old.append(old)
        self._new.append(new)

    def of(self, expressions: Mapping[str, ca.SX]) -> dict[str, ca.SX]:
        column = ca.substitute(
            stack(list(expressions.values())), stack(self._old), stack(self._new)
        )
        if ca.depends_on(column, UNDEFINED):
            self.add(UNDEFINED, ca.sqrt(self._p.parameter("minus one", -1)))
            return self.of(expressions)
        return dict(zip(expressions, column.elements(), strict=True))


def _names(outline: Outline) -> dict[str, str]:
    """Each id is its own name; but "t" is kept for time."""
    names = {key: key for key in (*outline.quantities, *outline.reactions)}
    while names.get("t") in names:
        names["t"] += "_"
    return names


def _control(outline: Outline, names: dict[str, str], name: str) -> str:
    """The id of a parameter that may become one."""
    keys = {own: key for key, own in names.items()}
    key = keys.get(name, name)
    if key not in outline.parameters:
        constants = [names[each] for each in outline.parameters if not outline.varies(each)]
        raise unknown_name("parameter", name, constants)
    if outline.varies(key):
        raise ModelError(
            f"{name!r} cannot be a control, as a rule or an event sets it. Choose a parameter that "
            "it is worked out from, or take that rule out of the file."
        )
    return key


def _has_value(outline: Outline, key: str) -> bool:
    """One with none is an error only if something uses it."""
    is_set = outline.varies(key) or key in outline.initial
    return is_set or (key in outline.quantities and outline.declared(key) is not None)
