"""The decisions in a record, as a policy for any problem that has the same names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from transcribe.arrays import Array, gauss_rule
from transcribe.errors import ModelError
from transcribe.interpreter.arguments import given_initial_state, given_variables, idle_inputs
from transcribe.interpreter.course import span_of
from transcribe.interpreter.dynamics import open_loop
from transcribe.interpreter.policy import Policy
from transcribe.interpreter.rates import with_rates
from transcribe.interpreter.ruling import ruling_of
from transcribe.modelling.boundary import FIRST_IMPULSE
from transcribe.modelling.case import Case
from transcribe.modelling.components import placed, slices
from transcribe.modelling.endless import cut_at, end_parameter
from transcribe.modelling.model import Model
from transcribe.results.ordering import in_order_of
from transcribe.results.past import Past, recall
from transcribe.results.record import Record
from transcribe.results.today import Today
from transcribe.simulation.tables import breaks_of
from transcribe.trajectory.curves import Curve

# A plan may fall short of a horizon by this share, as a free end does by rounding.
_SHORT = 1e-6
# Futures that were run one by one may draw the same schedule this share apart.
_DRAWN_APART = 1e-2


def under(
    case: Case,
    plans: Sequence[Record],
    today: Today | Past | None = None,
    variables: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    skipped: frozenset[str] = frozenset(),
) -> tuple[Case, Policy, Past | None]:
    """What to run, to follow each plan's decisions until the next starts, but for those given."""
    plans = [in_order_of(case.model.statement, each) for each in plans]
    if end_parameter(case):
        case = cut_at(case, plans[-1].edges[-1])
    decided = _variables_of(plans, case.model) | dict(variables or {})
    past = (
        recall(case, today._replace(given=today.given | decided))
        if isinstance(today, Today)
        else today
    )
    skipped |= skipped_by(plans, case.model, past)
    values = given_variables(case.skipping(skipped), decided)
    start = {} if past and past.cut.measured else _initial_values_of(plans[0], case, values)
    state = given_initial_state(case, values, start | dict(initial or {}), past)
    span = span_of(case, values, past)
    table = _table_of(plans, case, np.array(span))
    jumps = table.edges[1:-1][table.jumps()]
    policy = Policy(open_loop(case.model), table, jumps, state, values, skipped, breaks_of(table))
    known = set.intersection(*(set(each.series) for each in plans))
    return case, with_rates(case, policy, past, span, known), past


def under_rules(case: Case, policy: Policy, plans: Sequence[Record], past: Past | None) -> Policy:
    """With the last plan's laws, in place of what they came to when it was made. Any earlier plans
    are what was done."""
    if (ruling := ruling_of(case.model, plans[-1].rules)) is None:
        return policy
    if len(plans) > 1:
        raise ModelError(
            "The last of several plans cannot follow a law. Give one law for the whole horizon, "
            "with casadi.if_else on p.t."
        )
    if past is not None and past.has_begun and ruling.laws.remembering:
        raise ModelError(
            "A plan from today on cannot be followed by its laws, as they need their past. Give "
            "the laws themselves as the policy."
        )
    return policy._replace(dynamics=ruling.dynamics, ruling=ruling)


def _variables_of(plans: Sequence[Record], model: Model) -> dict[str, Array]:
    """Those of an impulse that does not happen have no value, and need none."""
    names = {each.name for each in model.statement.variables} - model.statement.slacks.keys()
    return {
        name: np.nan_to_num(each.value, nan=1.0)
        for name, each in plans[-1].constants.items()
        if name in names and not np.isnan(each.value).all()
    }


def skipped_by(plans: Sequence[Record], model: Model, past: Past | None = None) -> frozenset[str]:
    """The optional impulses still to come that no plan takes while it is followed."""
    stops = [*(each.edges[0] for each in plans[1:]), np.inf]
    taken = {
        name
        for plan, stop in zip(plans, stops, strict=True)
        for name, time in plan.impulses.items()
        if time is not None and time < stop
    }
    for event, impulse in enumerate(model.impulses, FIRST_IMPULSE):
        taken |= {impulse.name} if past and event in past.cut.passed else set()
    return frozenset(model.optional) - taken


def _initial_values_of(plan: Record, case: Case, variables: Array) -> dict[str, Array]:
    """A free initial value is one of the decisions."""
    declared = case.initial_values(variables)
    return {
        name: np.where(np.isnan(declared[part]), plan.series[name].ends[0], declared[part])
        for name, part in slices(case.model.states).items()
        if name in plan.series and np.isnan(declared[part]).any()
    }


def _table_of(plans: Sequence[Record], case: Case, span: Array) -> Curve:
    """Each plan's controls until the next one starts."""
    first, last, slack = plans[0].edges[0], plans[-1].edges[-1], _SHORT * np.ptp(span)
    if span[0] < first - slack or span[1] > last + slack:
        raise ModelError(
            f"The plan covers [{first:g}, {last:g}], but the horizon is [{span[0]:g}, {span[1]:g}]."
        )
    stops = [*(each.edges[0] for each in plans[1:]), last]
    pieces = [
        np.append(each.edges[each.edges < stop - slack * (stop < last)], stop)
        for each, stop in zip(plans, stops, strict=True)
    ]
    # Inner points cannot land on the wrong side of a jump.
    count = max(
        each.coefficients.shape[1]
        for plan in plans
        for each in plan.series.values()
        if each.kind in ("control", "state", "rate")
    )
    fractions = tuple(gauss_rule(count)[0].tolist())
    values = [
        _controls(plan, case, edges[:-1, None] + np.diff(edges)[:, None] * fractions)
        for plan, edges in zip(plans, pieces, strict=True)
    ]
    return Curve.through(np.unique(np.concatenate(pieces)), fractions, np.concatenate(values))


def _controls(plan: Record, case: Case, times: Array) -> Array:
    columns, idle = [np.zeros((*times.shape, 0))], idle_inputs(case)
    for control, part in placed(case.model.controls):
        series = plan.series.get(control.name)
        is_known = control.kind in ("algebraic", "rate") and series is not None
        if control.name not in case.model.statement.decisions and not is_known:
            columns.append(np.tile(idle[part], (*times.shape, 1)))
            continue
        if series is None or len(series.labels) != control.size:
            raise ModelError(
                f"The plan, a solution of {plan.name!r}, has no control {control.name!r} "
                f"of size {control.size}."
            )
        columns.append(series(plan.edges, times, False))
        if (
            not control.source
            and control.name not in plan.arcs | plan.rules
            and _differs(plan, control.name, times)
        ):
            raise ModelError(
                f"The plan has another {control.name!r} for each scenario once it is known. Follow "
                "one of its .scenarios."
            )
    return np.concatenate(columns, axis=2)


def _differs(plan: Record, name: str, times: Array) -> bool:
    values = [each.series[name](each.edges, times, False) for each in plan.scenarios]
    room = _DRAWN_APART * (plan.status in ("searched", "sampled"))
    return any(np.abs(each - values[0]).max() > room * np.abs(values[0]).max() for each in values)
