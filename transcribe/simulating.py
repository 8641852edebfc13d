"""Run a problem under a policy that the user gives."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from transcribe.arrays import TINY, Array, lobatto_points
from transcribe.collocation.schemes import HERMITE_SIMPSON
from transcribe.errors import SolveError, listing, unknown_name
from transcribe.evidence.faults import undefined_term
from transcribe.evidence.verdict import DEFAULT_TOL
from transcribe.host import guest
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case, as_mapping, bind
from transcribe.modelling.components import slices
from transcribe.modelling.consistency import check_times
from transcribe.modelling.endless import cut_at, dated_span, end_parameter
from transcribe.modelling.model import Model
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.timeline import Timeline
from transcribe.modelling.transforms.penalties import without_slacks
from transcribe.modelling.transforms.remainder import TODAY
from transcribe.results import policies
from transcribe.results.describe import bare_record, describe
from transcribe.results.record import Record
from transcribe.results.settling import settled
from transcribe.results.solution import Origin, Solution, Source
from transcribe.results.today import Today, continued, remaining
from transcribe.simulation.arguments import given_controls, given_initial_state, given_variables
from transcribe.simulation.breaks import policy_jumps
from transcribe.simulation.integrator import Flow, Inputs, IntegrationFailure, open_loop
from transcribe.simulation.rates import refuse_jumps, with_rates
from transcribe.simulation.rollout import Policy, auxiliary_errors, may_hide_pulse, roll_out
from transcribe.trajectory.mesh import even_mesh, remesh
from transcribe.trajectory.trajectory import Samples, Trajectory

_FRACTIONS = lobatto_points(6)
_ACCURACY = 1e-11
_INTERPOLATION = 1e-7
_ERROR = 1e3 * _ACCURACY
# The first mesh seldom needs refining: over a horizon, and over a short stretch of one. Where a
# pulse may be hidden it limits the steps, so it is never the second.
_INTERVALS, _BRIEF = 200, 8


@guest
def simulate(
    problem: Problem,
    controls: Mapping[str, Any] | Solution | None = None,
    variables: Mapping[str, Any] | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    skip: Collection[str] = (),
) -> Solution:
    """Integrate the problem under a fixed policy. Bounds and constraints are not enforced.

    A control is a constant, a function of time, an expression in the problem's symbols (a feedback
    law) or, if it has `changes_at`, one value for each period. `initial` gives or replaces states'
    initial values, and `skip` names optional impulses that do not happen.

    A Solution in place of the controls is a whole policy: its controls, variables and impulses,
    from the time at which it starts.
    """
    model = compiled(problem)
    skipped = frozenset([skip] if isinstance(skip, str) else skip)
    for name in skipped - set(model.optional):
        raise unknown_name("optional impulse", name, model.optional)
    case = bind(model, parameters)
    given = as_mapping(variables, "variables"), as_mapping(initial, "initial")
    if isinstance(controls, Solution):
        return follow(case, controls._record, *given, skipped)
    return simulate_case(case.skipping(skipped), as_mapping(controls, "controls"), *given)


def follow(case: Case, plan: Record, *given: Any) -> Solution:
    """One that starts late is followed from its own states."""
    is_late = TODAY in plan.constants and plan.edges[0] > case.time_ranges.lower[START]
    today = continued(case, plan, float(plan.edges[0])) if is_late else None
    return follow_in_turn(case, [plan], today, *given)


def follow_in_turn(
    case: Case, plans: Sequence[Record], today: Today | None, *given: Any
) -> Solution:
    """Simulate under each plan's decisions until the next starts, but for those that are given."""
    return _simulated(*under(case, plans, today, *given), case.model)


def follow_briefly(case: Case, plan: Record, today: Today) -> Record:
    """A bare record from today until the end of its window, to go on from."""
    return sketch(*under(case, [plan], today))


def sketch(case: Case, policy: Policy) -> Record:
    """A bare record on as few intervals as will do, whose iterations are the integrator's steps."""
    before, trajectory = policy.flow.steps, _integrated(case, policy, _BRIEF)
    return bare_record(trajectory, "simulated", _ERROR, "LSODA", policy.flow.steps - before)


def under(
    case: Case,
    plans: Sequence[Record],
    today: Today | None = None,
    variables: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    skipped: frozenset[str] = frozenset(),
) -> tuple[Case, Policy]:
    """What to simulate, to follow the plans in turn."""
    if end_parameter(case):
        case = cut_at(case, plans[-1].edges[-1])
    decided = policies.variables_of(plans, case.model) | dict(variables or {})
    skipped |= policies.skipped_by(plans, case.model)
    if today is not None:
        case = remaining(case, today._replace(given=today.given | decided))
    case = _to_simulate(case.skipping(skipped & set(case.model.optional)))
    values = given_variables(case, decided)
    start = policies.initial_values_of(plans[0], case, values) | dict(initial or {})
    schedule = policies.schedule_of(plans, case, case.event_times(values)[[START, END]])
    state = given_initial_state(case, values, start)
    return case, Policy(open_loop(case.model), schedule, state, values)


def simulate_case(
    case: Case,
    controls: dict[str, Any],
    variables: dict[str, Any],
    initial: dict[str, Any],
    until: float = np.inf,
) -> Solution:
    """Where it can, it stops at `until`."""
    source, case = case.model, _to_simulate(case)
    values = given_variables(case, variables)
    if name := end_parameter(case):
        case = _cut_off(case, name, values, controls, initial, until)
    start = given_initial_state(case, values, initial)
    law, inputs = _law_and_inputs(case, values, controls)
    first, last = case.event_times(values)[[START, END]]
    if first < until < last and not case.model.auxiliaries:
        given = {name: values[part] for name, part in slices(case.model.variables).items()}
        case = remaining(case, Today(first, given, None, until))
    solution = _simulated(case, Policy(_flow(case, law), inputs, start, values), source)
    assert solution._origin is not None
    refuse_jumps(solution._origin.trajectory)
    return solution


def _cut_off(
    case: Case, name: str, variables: Array, controls: dict, initial: dict, until: float
) -> Case:
    """Where the cost has settled, or else beyond `until`."""
    start, last = dated_span(case, variables)
    first, state = last + max(last - start, 1.0), given_initial_state(case, variables, initial)
    if until < np.inf:
        return cut_at(case, max(first, until))

    def run(end: float) -> Record:
        cut = cut_at(case, end)
        law, inputs = _law_and_inputs(cut, variables, controls)
        return sketch(cut, Policy(_flow(cut, law), inputs, state, variables))

    return cut_at(case, settled(run, first, last, _ERROR / 2, name))


def _law_and_inputs(case: Case, variables: Array, controls: dict[str, Any]) -> tuple[Any, Inputs]:
    return with_rates(case, variables, *given_controls(case, variables, controls))


def _flow(case: Case, law: Any) -> Flow:
    return open_loop(case.model) if law is None else Flow(case.model, law)


def _to_simulate(case: Case) -> Case:
    return Case(without_slacks(case.model), case.p) if case.model.statement.slacks else case


def _simulated(case: Case, policy: Policy, source: Model) -> Solution:
    trajectory = _integrated(case, policy, _INTERVALS)
    record = describe(trajectory, None, "simulated", _ERROR, "LSODA", 0)
    return Solution(record, Origin(trajectory, HERMITE_SIMPSON, DEFAULT_TOL), Source(source))


def _integrated(case: Case, policy: Policy, intervals: int) -> Trajectory:
    try:
        trajectory = _resolved(
            case, policy, _INTERVALS if may_hide_pulse(case.model, policy) else intervals
        )
    except IntegrationFailure as failure:
        raise SolveError(_explain(case, policy, failure)) from None
    if not np.isfinite(trajectory.cost):
        raise SolveError(f"The objective is {trajectory.cost} under this policy.")
    return trajectory


def _timeline(case: Case, variables: Array) -> Timeline:
    events, times = case.model.events, case.event_times(variables)
    required = np.flatnonzero(events.required)
    check_times([events.names[index] for index in required], times[required], times[required])
    return Timeline(case, times, as_given=True)


def _resolved(case: Case, policy: Policy, intervals: int) -> Trajectory:
    """Integrate on finer meshes until the polynomials kept follow the true curves."""
    timeline = _timeline(case, policy.variables)
    mesh, none = even_mesh(timeline, intervals), np.zeros(0)
    jumps = policy_jumps(case, timeline, policy)
    mesh = remesh(mesh, timeline, np.ones(mesh.intervals), jumps, none)
    for _ in range(8):
        trajectory = roll_out(case, timeline, mesh, policy, _FRACTIONS, _ACCURACY)
        policy, trajectory = match_auxiliaries(policy, trajectory)
        mesh = trajectory.mesh
        parts = np.ones(mesh.intervals)
        for curve in (trajectory.states, trajectory.controls):
            # The highest difference of the coefficients is the size of the highest term.
            top = np.abs(np.diff(curve.coefficients, len(_FRACTIONS) - 1, axis=1))[:, 0] / 5e3
            sizes = np.abs(curve.coefficients).max(axis=(0, 1)) + TINY
            worst = np.max(top / sizes, axis=1, initial=0.0)
            parts = np.maximum(parts, np.minimum(np.ceil((worst / _INTERPOLATION) ** 0.2), 8))
        if parts.max() == 1 or parts.sum() > 20_000 + timeline.segments:
            break
        mesh = remesh(mesh, timeline, parts, jumps, none)
    return trajectory


def match_auxiliaries(policy: Policy, trajectory: Trajectory) -> tuple[Policy, Trajectory]:
    """Where the dynamics use a reading of the trajectory, repeat until the two agree."""
    for _ in range(100):
        errors = auxiliary_errors(trajectory)
        if np.all(np.abs(errors) <= 1e-9 * np.abs(policy.variables)):
            return policy, trajectory
        policy = policy._replace(variables=policy.variables + errors)
        trajectory = roll_out(
            trajectory.case, trajectory.timeline, trajectory.mesh, policy, _FRACTIONS, _ACCURACY
        )
    raise SolveError("The dynamics depend on readings of the trajectory that do not converge.")


def _explain(case: Case, policy: Policy, failure: IntegrationFailure) -> str:
    if failure.slides:
        return (
            f"The simulation failed: from t={failure.time:.4g} it is sliding along the threshold "
            "of a comparison on the states, as each side drives it to the other. Say what happens "
            "on the threshold, as with casadi.tanh."
        )
    timeline = _timeline(case, policy.variables)
    segment = np.searchsorted(timeline.times[1:-1], [failure.time], side="right")
    x, t = failure.state[None, : case.model.nx], np.array([[failure.time]])
    signals = timeline.signals(segment, t[0])
    inputs = policy.inputs(failure.time) if callable(policy.inputs) else policy.inputs
    constants = np.concatenate([policy.variables, case.p])
    u = policy.flow.controls(x, inputs[None], t, signals, constants)
    cause = undefined_term(case.model, Samples(x, u, t, signals), constants)
    if len(case.model.equations) and (np.isnan(u).any() or not cause):
        names = listing(each.name for each in case.model.controls if each.kind == "algebraic")
        cause = (
            f"near t={failure.time:g} the equations for {names} have no root that can be followed, "
            "or a state blows up"
        )
    cause = cause or f"the integrator cannot get past t={failure.time:g}, where a state blows up"
    return f"The simulation failed: {cause}. Check the policy, and the model's domain."
