"""A course as a record, in the user's names."""

from __future__ import annotations

import numpy as np

from transcribe.errors import SolveError
from transcribe.interpreter.arguments import unused_variables
from transcribe.interpreter.course import Course, run
from transcribe.interpreter.march import BRIEF, FINE
from transcribe.interpreter.policy import Policy
from transcribe.modelling.case import Case
from transcribe.modelling.components import placed
from transcribe.modelling.memory import so_far, stepped
from transcribe.results.describe import jumps_in
from transcribe.results.past import Past
from transcribe.results.record import DISCRETE, UNJUDGED, Constant, Record, Series
from transcribe.results.rules import Rule
from transcribe.trajectory.curves import Curve

# The relative error of a cost that is integrated to `FINE` precision.
ERROR = 1e3 * FINE.tolerance


def recorded(course: Course) -> Record:
    """With no status or outputs yet. Its iterations are the integrator's steps."""
    if not np.isfinite(course.cost):
        raise SolveError(f"The objective is {course.cost} under this policy.", reason="undefined")
    case, statement, edges = course.case, course.case.model.statement, course.path.edges
    items = (*statement.states, *statement.controls, *statement.signals)
    signals = np.full((2, sum(each.size for each in statement.signals)), [[-np.inf], [np.inf]])
    bounds = np.hstack([case.declared["states"], case.declared["controls"], signals])
    delayed = dict(zip((u.name for u, _ in statement.delays), course.delayed, strict=True))
    series = {}
    for item, part in placed(items):
        kind = getattr(item, "kind", "state" if item in statement.states else "signal")
        ends, own = course.ends[:, part].copy(), bounds[:, part]
        if getattr(item, "during", None):
            own = np.array([np.minimum(own[0], 0), np.maximum(own[1], 0)])
        ends[0] = course.policy.first_rates.get(item.name, ends[0])
        if course.past and course.past.has_begun and item in dict(stepped(case.model)):
            ends[0] = course.past.values[so_far(item.name)]
        curve = delayed.get(item.name) or Curve(edges, course.path.coefficients[..., part])
        if item.name not in statement.slacks:
            own_edges = curve.edges if item.name in delayed else None
            series[item.name] = Series(
                kind, list(item.labels), curve.coefficients, ends, own, edges=own_edges
            )
    jumps = jumps_in(series, edges, np.isin(edges, course.stops))
    return Record(
        name=statement.name,
        status=UNJUDGED,
        cost=statement.sense * course.cost + 0.0,
        error=ERROR,
        scheme="LSODA" if case.step_times is None else DISCRETE,
        iterations=course.steps,
        edges=edges,
        jumps=jumps | np.isin(edges, list(course.impulses.values())),
        series=series,
        constants=(course.past.constants() if course.past else {}) | _constants(course),
        rules=_rules(course),
        follows_feedback=course.policy.law is not None,
        impulses={
            each.name: course.impulses.get(each.name)
            for each in statement.impulses
            if each.name in course.impulses or each.name in course.policy.skipped
        },
    )


def _rules(course: Course) -> dict[str, Rule]:
    return course.policy.ruling.rules if course.policy.ruling else {}


def _constants(course: Course) -> dict[str, Constant]:
    case, skipped, constants = course.case, course.policy.skipped, {}
    statement, values = case.model.statement, course.policy.variables
    if skipped:
        is_unused = unused_variables(case.model.skipping(skipped), _rules(course)) & (
            np.ptp(case.variables, axis=0) > 0
        )
        values = np.where(is_unused, np.nan, values)
    for variable, part in placed(statement.variables):
        if variable.name not in statement.slacks:
            constants[variable.name] = Constant("variable", list(variable.labels), values[part])
    for parameter, part in placed(statement.parameters):
        value = case.p[part].reshape(parameter.value.shape, order="F")
        constants[parameter.name] = Constant("parameter", list(parameter.labels_by_rows), value)
    return constants


def sketch(
    case: Case, policy: Policy, past: Past | None = None, most_stops: float = np.inf
) -> Record:
    """On as few intervals as will do."""
    return recorded(run(case, policy, past, BRIEF._replace(most_stops=most_stops)))
