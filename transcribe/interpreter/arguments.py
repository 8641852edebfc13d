"""Read a policy as the user gives it."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from transcribe.arrays import Array, gauss_rule, stack, used
from transcribe.errors import ModelError, listing, unknown_name
from transcribe.interpreter.dynamics import open_loop
from transcribe.interpreter.march import FINE
from transcribe.interpreter.policy import Policy
from transcribe.interpreter.rates import with_rates
from transcribe.interpreter.ruling import as_rules, ruling_of
from transcribe.modelling.case import Case
from transcribe.modelling.components import labels_of, placed, slices
from transcribe.modelling.labels import matched
from transcribe.modelling.memory import so_far
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Control
from transcribe.modelling.steps import covering, snapped
from transcribe.modelling.values import as_numbers, as_vector, is_function
from transcribe.results.past import Past
from transcribe.results.rules import Rule
from transcribe.simulation.tables import breaks_of, one_by_one, with_jumps
from transcribe.trajectory.curves import Curve


def given_variables(
    case: Case, given: Mapping[str, Any], controls: Mapping[str, Any] | None = None
) -> Array:
    """One that nothing uses, not even a law among the `controls`, needs no value."""
    model = case.model
    declared = slices(model.statement.variables)
    values, is_known = (
        np.ones(model.nv),
        unused_variables(model, controls or {}) | (np.ptp(case.variables, axis=0) == 0),
    )
    values = case.variables.clip(values)
    for name, value in given.items():
        if name not in declared:
            raise unknown_name("variable", name, declared)
        part, value = declared[name], matched(model.statement, name, value)
        values[part], is_known[part] = (
            as_vector(value, len(values[part]), f"Variable {name!r}"),
            True,
        )
    needed = declared.keys() - model.statement.slacks
    if missing := [
        name for name in declared if name in needed and not is_known[declared[name]].all()
    ]:
        raise ModelError(
            f"A simulation needs a value for {listing(missing)}: variables={{{missing[0]!r}: ...}}."
        )
    return values


def unused_variables(model: Model, controls: Mapping[str, Any]) -> Array:
    if not model.idle_variables.any():
        return model.idle_variables
    statement, rules = model.statement, as_rules(model, matched_policy(model, controls))
    read = [label for rule in rules.values() for label in rule.inputs]
    others = stack([*statement.noise.values(), *(delay.of for _, delay in statement.delays)])
    return (
        model.idle_variables & ~np.isin(labels_of(model.variables), read) & ~used(model.v, others)
    )


def given_initial_state(
    case: Case, variables: Array, given: Mapping[str, Any], past: Past | None = None
) -> Array:
    values, declared = case.initial_values(variables), slices(case.model.states)
    for name, part in declared.items() if past is not None and past.cut.measured else ():
        values[part] = past.values[so_far(name)]  # type: ignore[union-attr]
    for name, value in given.items():
        if name not in declared:
            raise unknown_name("state", name, declared)
        part, value = declared[name], matched(case.model.statement, name, value)
        values[part] = as_vector(value, len(values[part]), f"The initial value of {name!r}")
    if missing := [name for name, part in declared.items() if np.isnan(values[part]).any()]:
        raise ModelError(
            f"A simulation needs an initial value for {listing(missing)}: "
            f"initial={{{missing[0]!r}: ...}}."
        )
    return values


def idle_inputs(case: Case) -> Array:
    """Zero, but for where the search for each algebraic variable starts."""
    values, inside = np.zeros(case.model.nu), case.controls.inside()
    for control, part in placed(case.model.controls):
        if control.kind == "algebraic":
            guess, start = control.guess, float(np.nan_to_num(case.time_ranges.lower[0], neginf=0))
            first = guess(start) if callable(guess) else inside[part] if guess is None else guess[0]
            values[part] = as_vector(first, control.size, f"The guess for {control.name!r}")
    return values


def given_policy(
    case: Case,
    given: dict[str, Any],
    variables: Array,
    initial: Array,
    span: tuple[float, float],
    jumps: Array,
) -> Policy:
    """`jumps` has any times at which its functions are already known to jump."""
    model, places = case.model, slices(case.model.controls)
    decisions, given = model.statement.decisions, matched_policy(model, given)
    constant, ruling = idle_inputs(case), ruling_of(model, given)
    curves: list[tuple[slice, Curve]] = []
    functions: list[tuple[slice, Callable[[float], Any], str]] = []
    for control in model.controls:
        name, part, what = control.name, places[control.name], f"Control {control.name!r}"
        lower, upper = (bound[part] for bound in case.declared["controls"])
        if name not in decisions or (ruling and name in ruling.rules):
            continue
        if name not in given and np.any(lower < upper):
            raise ModelError(f"A simulation needs a policy for {name!r}: controls={{{name!r}: 0}}.")
        value = given.get(name, lower)
        if isinstance(value, Curve):
            curves.append((part, value))
        elif is_function(value):
            functions.append((part, value, what))
        elif control.changes_at is not None and np.size(value) > control.size:
            dates, function = _by_period(case, variables, control, value)
            functions.append((part, function, what))
            jumps = np.union1d(jumps, dates)
        else:
            constant[part] = as_vector(value, control.size, what)

    def at(time: float) -> Array:
        values = constant.copy()
        for part, function, what in functions:
            value = function(time)
            # The usual answer needs none of the checks, which take ten times as long.
            if not (isinstance(value, float | int) and math.isfinite(value)):
                value = as_vector(value, part.stop - part.start, f"{what} at t={time:g}")
            values[part] = value
        return values

    dynamics = ruling.dynamics if ruling else open_loop(model)
    table, breaks = Curve(np.array(span), constant[None, None]), np.zeros(0)
    if functions and case.step_times is not None:
        steps = covering(case.step_times, *span)
        table = Curve(steps, np.array([at(time) for time in steps[:-1].tolist()])[:, None])
    elif functions:
        edges = np.linspace(span[0], span[1], FINE.intervals + 1)
        table, breaks = with_jumps(one_by_one(at), edges, jumps, FINE.tolerance)
    for part, curve in curves:
        table = _with_columns(table, part, curve)
        breaks = np.union1d(breaks, curve.edges[1:-1][curve.jumps()])
    corners = breaks_of(table) if curves else np.zeros(0)
    is_opaque = any(is_function(x) and not isinstance(x, Curve) for x in given.values())
    return with_rates(
        case,
        Policy(
            dynamics,
            table,
            breaks,
            initial,
            variables,
            corners=corners,
            may_hide_pulse=is_opaque,
            ruling=ruling,
        ),
        None,
        span,
    )


def _with_columns(table: Curve, part: slice, curve: Curve) -> Curve:
    inner = curve.edges[(curve.edges > table.edges[0]) & (curve.edges < table.edges[-1])]
    edges, count = (
        np.union1d(table.edges, inner),
        max(x.coefficients.shape[1] for x in (table, curve)),
    )
    fractions = tuple(gauss_rule(count)[0].tolist())
    values = table.on(edges, fractions)
    values[..., part] = curve.on(edges, fractions)
    return Curve.through(edges, fractions, values)


def matched_policy(model: Model, given: Mapping[str, Any]) -> dict[str, Any]:
    """With each value in the order of its control's labels."""
    decisions = [each.name for each in model.controls if each.name in model.statement.decisions]
    for name in given.keys() - set(decisions):
        raise unknown_name("control", name, decisions)
    for name, value in given.items():
        if is_function(value) and not isinstance(value, Curve):
            _check_takes_time(value, f"Control {name!r}")
    return {
        name: value if isinstance(value, Rule | Curve) else matched(model.statement, name, value)
        for name, value in given.items()
    }


def _check_takes_time(function: Callable[..., Any], what: str) -> None:
    try:
        inspect.signature(function).bind(0.0)
    except TypeError:
        raise ModelError(
            f"{what} must be a function of time alone. For a feedback law, give an expression in "
            "the problem's symbols."
        ) from None
    except ValueError:
        pass  # Some built-in functions do not tell their signatures.


def _by_period(
    case: Case, variables: Array, control: Control, value: Any
) -> tuple[Array, Callable[[float], Array]]:
    times = case.event_times(variables)
    times = times if case.step_times is None else snapped(case.step_times, times)
    dates = np.unique(times[case.model.events.changes[control.name]])
    dates = dates[(dates > times[0]) & (dates < times[1])]
    table = as_numbers(value, f"Control {control.name!r}")
    if table.size != (len(dates) + 1) * control.size or len(table) != len(dates) + 1:
        raise ModelError(
            f"Control {control.name!r} has {len(dates) + 1} periods in the horizon, but got "
            f"values of shape {table.shape}."
        )
    return dates, lambda time: table[np.searchsorted(dates, time, side="right")]
