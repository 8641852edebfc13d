"""The decisions in a record, as a policy for any problem that has the same names."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from transcribe.arrays import Array, gauss_rule
from transcribe.errors import ModelError
from transcribe.modelling.case import Case
from transcribe.modelling.components import placed, slices
from transcribe.modelling.model import Model
from transcribe.results.record import Record
from transcribe.simulation.arguments import idle_inputs
from transcribe.simulation.schedule import Schedule
from transcribe.trajectory.curves import Curve

# A plan may fall short of a horizon by this share, as a free end does by rounding.
_SHORT = 1e-6


def variables_of(plans: Sequence[Record], model: Model) -> dict[str, Array]:
    """Those of an impulse that does not happen have no value, and need none."""
    names = {each.name for each in model.statement.variables} - model.statement.slacks.keys()
    return {
        name: np.nan_to_num(each.value, nan=1.0)
        for name, each in plans[-1].constants.items()
        if name in names and not np.isnan(each.value).all()
    }


def skipped_by(plans: Sequence[Record], model: Model) -> frozenset[str]:
    """The optional impulses that no plan takes while it is followed."""
    stops = [*(each.edges[0] for each in plans[1:]), np.inf]
    taken = {
        name
        for plan, stop in zip(plans, stops, strict=True)
        for name, time in plan.impulses.items()
        if time is not None and time < stop
    }
    return frozenset(model.optional) - taken


def initial_values_of(plan: Record, case: Case, variables: Array) -> dict[str, Array]:
    """A free initial value is one of the decisions."""
    declared = case.initial_values(variables)
    return {
        name: np.where(np.isnan(declared[part]), plan.series[name].ends[0], declared[part])
        for name, part in slices(case.model.states).items()
        if name in plan.series and np.isnan(declared[part]).any()
    }


def schedule_of(plans: Sequence[Record], case: Case, span: Array) -> Schedule:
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
        if each.kind in ("control", "state")
    )
    fractions = tuple(gauss_rule(count)[0].tolist())
    values = [
        _controls(plan, case, edges[:-1, None] + np.diff(edges)[:, None] * fractions)
        for plan, edges in zip(plans, pieces, strict=True)
    ]
    return Schedule(
        Curve.through(np.unique(np.concatenate(pieces)), fractions, np.concatenate(values))
    )


def _controls(plan: Record, case: Case, times: Array) -> Array:
    columns, idle = [np.zeros((*times.shape, 0))], idle_inputs(case)
    for control, part in placed(case.model.controls):
        series = plan.series.get(control.name)
        if control.kind == "delayed" or (control.kind == "algebraic" and series is None):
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
            and control.name not in plan.arcs
            and _differs(plan, control.name, times)
        ):
            raise ModelError(
                f"The plan has another {control.name!r} for each scenario once it is known. Follow "
                "one of its .scenarios."
            )
    return np.concatenate(columns, axis=2)


def _differs(plan: Record, name: str, times: Array) -> bool:
    values = [each.series[name](each.edges, times, False) for each in plan.scenarios]
    return any(not np.array_equal(each, values[0]) for each in values)
