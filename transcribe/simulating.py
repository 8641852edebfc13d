"""Run a problem under a policy that the user gives."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from transcribe.arrays import Array
from transcribe.collocation.schemes import HERMITE_SIMPSON
from transcribe.errors import unknown_name
from transcribe.evidence.verdict import DEFAULT_TOL
from transcribe.hints import (
    Expression,
    Numbers,
    OfTime,
)
from transcribe.host import guest
from transcribe.integrating import ERROR, integrated, sketch
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case, as_mapping, bind
from transcribe.modelling.components import slices
from transcribe.modelling.endless import cut_at, dated_span, end_parameter
from transcribe.modelling.model import Model
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.transforms.penalties import without_slacks
from transcribe.modelling.transforms.remainder import TODAY
from transcribe.results import policies
from transcribe.results.describe import describe
from transcribe.results.ordering import in_order_of
from transcribe.results.record import Record
from transcribe.results.settling import settled
from transcribe.results.solution import Origin, Solution, Source
from transcribe.results.today import Today, continued, remaining
from transcribe.simulation.arguments import given_controls, given_initial_state, given_variables
from transcribe.simulation.integrator import Flow, Inputs, open_loop
from transcribe.simulation.rates import refuse_jumps, with_rates
from transcribe.simulation.rollout import Policy

# Jumps within this share of the horizon are one.
_SAME_JUMP = 1e-9


@guest
def simulate(
    problem: Problem,
    controls: Mapping[str, Expression | OfTime] | Solution | None = None,
    variables: Mapping[str, Numbers] | None = None,
    *,
    parameters: Mapping[str, Numbers] | None = None,
    initial: Mapping[str, Numbers] | None = None,
    skip: Collection[str] = (),
) -> Solution:
    """Integrate a problem under a fixed policy. Bounds and constraints are not enforced.

    Parameters
    ----------
    problem : Problem
        It needs no objective.
    controls : dict or Solution, optional
        For each control: a constant, a function of time, an expression in the problem's symbols
        (a feedback law), or with ``changes_at`` one value a period. A `Solution` is a whole
        policy, with its variables and impulses, from the time at which it starts.
    variables : dict, optional
        A value for each variable.
    parameters : dict, optional
        Values that replace the declared ones, by name.
    initial : dict, optional
        Initial values of states, which give or replace the declared ones.
    skip : collection of str, optional
        The optional impulses that do not happen.

    Returns
    -------
    Solution
        With the status "simulated".

    Raises
    ------
    ModelError
        If the policy is incomplete or faulty.
    SolveError
        If the integration breaks down.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.Problem()
    >>> x, u = p.state("x", initial=0), p.control("u")
    >>> p.horizon(2)
    >>> p.dynamics(x=u)
    >>> p.minimize(p.integral(u**2))
    >>> round(tr.simulate(p, {"u": 3}).cost, 6)
    18.0
    >>> round(tr.simulate(p, {"u": lambda t: 2 * t})("x", 2), 6)
    4.0
    >>> round(tr.simulate(p, {"u": 1 - x})("x", 2), 4)  # 1 - exp(-2)
    0.8647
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


def under(
    case: Case,
    plans: Sequence[Record],
    today: Today | None = None,
    variables: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    skipped: frozenset[str] = frozenset(),
) -> tuple[Case, Policy]:
    """What to simulate, to follow the plans in turn."""
    plans = [in_order_of(case.model.statement, each) for each in plans]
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
    breaks: tuple[float, ...] = ()
    if name := end_parameter(case):
        case, breaks = _cut_off(case, name, values, controls, initial, until)
    start = given_initial_state(case, values, initial)
    law, inputs = _law_and_inputs(case, values, controls)
    first, last = case.event_times(values)[[START, END]]
    if first < until < last and not case.model.auxiliaries:
        given = {name: values[part] for name, part in slices(case.model.variables).items()}
        case = remaining(case, Today(first, given, None, until))
    solution = _simulated(case, Policy(_flow(case, law), inputs, start, values, breaks), source)
    refuse_jumps(solution._trajectory)
    return solution


def _cut_off(
    case: Case, name: str, variables: Array, controls: dict, initial: dict, until: float
) -> tuple[Case, tuple[float, ...]]:
    """Where the cost has settled, or else beyond `until`; and the policy's jumps, which the
    search over a long horizon alone might miss."""
    start, last = dated_span(case, variables)
    first, state = last + max(last - start, 1.0), given_initial_state(case, variables, initial)
    if until < np.inf:
        return cut_at(case, max(first, until)), ()
    breaks: set[float] = set()

    def run(end: float) -> Record:
        cut = cut_at(case, end)
        law, inputs = _law_and_inputs(cut, variables, controls)
        record = sketch(cut, Policy(_flow(cut, law), inputs, state, variables, tuple(breaks)))
        is_new = record.edges > max(breaks, default=start) + _SAME_JUMP * (end - start)
        breaks.update(record.edges[record.jumps & is_new].tolist())
        return record

    return cut_at(case, settled(run, first, last, ERROR / 2, name)), tuple(breaks)


def _law_and_inputs(case: Case, variables: Array, controls: dict[str, Any]) -> tuple[Any, Inputs]:
    return with_rates(case, variables, *given_controls(case, variables, controls))


def _flow(case: Case, law: Any) -> Flow:
    return open_loop(case.model) if law is None else Flow(case.model, law)


def _to_simulate(case: Case) -> Case:
    return Case(without_slacks(case.model), case.p) if case.model.statement.slacks else case


def _simulated(case: Case, policy: Policy, source: Model) -> Solution:
    trajectory = integrated(case, policy)
    record = describe(trajectory, None, "simulated", ERROR, "LSODA", 0)
    return Solution(record, Origin(trajectory, HERMITE_SIMPSON, DEFAULT_TOL), Source(source))
