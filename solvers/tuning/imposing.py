"""Read the policy that a solve is to keep."""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import depends, stack
from transcribe.errors import ModelError
from transcribe.interpreter.arguments import given_policy
from transcribe.interpreter.following import Orders
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import placed
from transcribe.modelling.model import Model
from transcribe.modelling.operations import kinks_in, steps_in
from transcribe.modelling.statement import Control
from transcribe.results.ordering import in_order_of
from transcribe.results.question import Imposed
from transcribe.results.record import Record
from transcribe.results.rules import Rule
from transcribe.simulation.tables import coarsened
from transcribe.trajectory.curves import Curve

# A schedule may pass a bound by this share of its size, as a solver's does.
_OVERSHOOT = 1e-4
# A term of a polynomial is rounding if it is under this share of the largest.
_ROUNDING = 1e-12


def by_control(case: Case, plan: Record) -> dict[str, Any]:
    """The laws and the schedules of a solution."""
    model, plan = case.model, in_order_of(case.model.statement, plan)
    names = [
        u.name for u in model.controls if u.name in model.statement.decisions & plan.series.keys()
    ]
    (first, last), (start, end) = (
        plan.edges[[0, -1]],
        (case.time_ranges.lower[START], case.time_ranges.upper[END]),
    )
    room = _OVERSHOOT * (last - first)
    if set(names) - plan.rules.keys() and not first - room <= start < end <= last + room:
        raise ModelError(
            f"The plan covers [{first:g}, {last:g}], but the horizon may be [{start:g}, {end:g}]."
        )
    return {name: plan.rules.get(name) or plan.series[name].curve(plan.edges) for name in names}


def free_controls(model: Model, orders: Orders) -> list[Control]:
    given = orders.plan if isinstance(orders.plan, dict) else model.statement.decisions
    return [
        u for u in model.controls if u.name in model.statement.decisions and u.name not in given
    ]


def needs_a_search(model: Model, orders: Orders) -> bool:
    """Whether the cost may jump as a threshold moves. The solver does follow a law's kinks and
    crossings, between its dates, and that is worth having while other controls are free."""
    if not isinstance(orders.plan, dict):
        return True
    is_alone = not free_controls(model, orders)
    for control in model.controls:
        if not isinstance(rule := orders.plan.get(control.name), Rule):
            continue
        law, is_held = rule.in_symbols_of(model, control), control.changes_at is not None
        steps, watched = stack(steps_in(law)), stack([model.x, model.u])
        # In discrete time every law is read on dates, so no crossing can be followed.
        if model.statement.step and depends(steps, stack([watched, model.v])).any():
            return True
        if is_held:
            rough = stack([steps, *kinks_in(law) * is_alone])
            has_free_dates = depends(
                stack([control.changes_at, *(control.during or ())]), model.v
            ).any()
            if has_free_dates or depends(rough, stack([watched, model.v])).any():
                return True
        elif depends(law, control.symbol).any() or (is_alone and depends(steps, watched).any()):
            return True
    return False


def imposed_by(case: Case, given: dict[str, Any]) -> Imposed:
    model = case.model
    laws = {name: each for name, each in given.items() if isinstance(each, Rule)}
    if not (scheduled := {name: each for name, each in given.items() if name not in laws}):
        return Imposed(laws, {})
    span = case.time_ranges.lower[START], case.time_ranges.upper[END]
    for control in (u for u in model.controls if u.name in scheduled):
        value, dates = scheduled[control.name], model.events.changes.get(control.name, range(0))
        is_constant = not callable(value) and np.size(value) <= control.size
        if not is_constant and (model.events.free[dates].any() or not np.isfinite(span).all()):
            raise ModelError(
                f"A schedule for {control.name!r} needs fixed dates, and a horizon with a latest "
                "end. Write it as an expression in p.t."
            )
    variables, idle = (
        case.variables.clip(case.variables.inside()),
        dict.fromkeys(model.statement.decisions & {u.name for u in model.controls}, 0.0),
    )
    span = span if np.isfinite(span).all() else (0.0, 1.0)
    table = given_policy(
        case, idle | scheduled, variables, case.initial, span, np.zeros(0)
    ).controls
    paced = {rate.name for control, rate in model.statement.paced if control.name in scheduled}
    schedules = {}
    for control, part in placed(model.controls):
        if control.name in {*scheduled, *paced}:
            own = Curve(table.edges, table.coefficients[..., part])
            _check_within(case, control, part, own)
            schedules[control.name] = Rule.of(model, control, _in_time(coarsened(own), model.t))
    return Imposed(laws, schedules)


def _check_within(case: Case, control: Control, part: slice, schedule: Curve) -> None:
    values, (lower, upper) = (
        schedule.at_fractions((0.0, 0.5, 1.0)),
        (x[part] for x in case.declared["controls"]),
    )
    room = _OVERSHOOT * np.abs(values).max()
    if np.any((values < lower - room) | (values > upper + room)) and values.any() | (
        not control.during
    ):
        raise ModelError(
            f"The policy takes {control.name!r} from {values.min():g} to {values.max():g}, which "
            f"is outside its bounds [{lower.min():g}, {upper.max():g}]. Widen them, or use "
            "tr.simulate."
        )


def _in_time(curve: Curve, t: ca.SX) -> ca.SX:
    terms, value = curve.powers(), ca.SX(0)
    terms = np.where(np.abs(terms) > _ROUNDING * np.abs(terms).max(), terms, 0.0)
    for number, (start, width) in enumerate(zip(curve.edges, np.diff(curve.edges), strict=False)):
        share = (t - start) / width
        piece = functools.reduce(lambda x, term: x * share + term, map(ca.SX, terms[number, ::-1]))
        value = ca.if_else(t >= start, piece, value) if number else piece
    return stack([value])
