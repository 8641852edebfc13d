"""Run a problem under a policy that the user gives."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from transcribe.errors import ModelError, unknown_name
from transcribe.evidence.verdict import status_of
from transcribe.hints import (
    Expression,
    Numbers,
    OfTime,
)
from transcribe.host import guest
from transcribe.interpreter.arguments import given_initial_state, given_policy, given_variables
from transcribe.interpreter.closed_loop import SETTLED, left_to, policy_of, settled_under
from transcribe.interpreter.course import run, span_of
from transcribe.interpreter.plans import under
from transcribe.interpreter.policy import Policy
from transcribe.interpreter.rates import refuse_jumps
from transcribe.interpreter.recording import ERROR, recorded, sketch
from transcribe.interpreter.settling import settled
from transcribe.laws.feedback import Feedback
from transcribe.laws.law import Law
from transcribe.modelling.boundary import START
from transcribe.modelling.case import Case, as_mapping, bind
from transcribe.modelling.components import labels_of, slices
from transcribe.modelling.endless import cut_at, dated_span, end_parameter
from transcribe.modelling.memory import TODAY
from transcribe.modelling.problem import Problem, compiled
from transcribe.results.cut import cut_today
from transcribe.results.outputs import finished
from transcribe.results.past import Past, recall
from transcribe.results.question import Question
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.results.today import Today, continued, known_variables

# A policy of any kind, without its public wrapping.
Plan = Record | Law | dict[str, Any]

_NONE: Mapping[str, Any] = MappingProxyType({})


@guest
def simulate(
    problem: Problem,
    controls: Mapping[str, Expression | OfTime]
    | Solution
    | Sequence[Solution]
    | Feedback
    | None = None,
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
    controls : dict, Solution, list of Solution or Feedback, optional
        For each control: a constant, a function of time, an expression in the problem's symbols
        (a feedback law), or with ``changes_at`` one value a period. A `Solution` is a whole
        policy, with its variables and impulses, from the time at which it starts. So is a
        `Feedback`, which is read at each of its steps and held until the next. Each solution in a
        list is followed until the next starts.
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
        If the policy is incomplete or faulty, or the states leave what a `Feedback` covers.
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
    return simulate_case(
        case, as_plans(controls) or as_plan(controls, "controls"), *given, skipped=skipped
    )


def as_plan(policy: Any, argument: str) -> Plan:
    if isinstance(policy, Solution):
        return policy._record
    for name, value in policy.items() if isinstance(policy, Mapping) else ():
        if isinstance(value, Feedback):
            raise ModelError(
                f"A Feedback is a whole policy. Give it alone, not as that of {name!r}."
            )
    return policy._law if isinstance(policy, Feedback) else as_mapping(policy, argument)


def as_plans(controls: Any) -> list[Record] | None:
    """The records of a solution or of several; or None for any other policy."""
    given = [controls] if isinstance(controls, Solution) else controls
    if not isinstance(given, Sequence) or isinstance(given, str):
        return None
    if not given or not all(isinstance(each, Solution) for each in given):
        raise ModelError(f"A list in controls= takes solutions, but is {controls!r}.")
    plans = [each._record for each in given]
    if np.any(np.diff(starts := [each.edges[0] for each in plans]) <= 0):
        shown = ", ".join(f"{each:g}" for each in starts)
        raise ModelError(
            f"Each plan in controls= must start after the last, but they do at {shown}."
        )
    for earlier, later in zip(plans, starts[1:], strict=False):
        if earlier.edges[-1] < later and not np.isclose(earlier.edges[-1], later):
            raise ModelError(f"No plan in controls= covers t={earlier.edges[-1]:g} to {later:g}.")
    return plans


def check_succession(case: Case, plans: Sequence[Record], given: Collection[str] = ()) -> None:
    """A variable has one value throughout, so a later plan cannot change one that has acted."""
    labels = labels_of(case.model.variables)
    for earlier, later in itertools.pairwise(plans if case.model.nv else ()):
        old, new = (known_variables(case.model, x, {}) for x in (earlier, later))
        today = Today(float(later.edges[0]), {}, earlier)
        for place in cut_today(case, today, old).settled:
            is_given = any(
                labels[place] in x.labels for x in case.model.variables if x.name in given
            )
            if not (is_given or np.isnan(new[place]) or np.isclose(old[place], new[place], atol=0)):
                raise ModelError(
                    f"{labels[place]!r} had acted by t={today.time:g} as {old[place]:g}, "
                    f"but the next plan has {new[place]:g}. Make that plan with since=."
                )


def own_start(case: Case, plan: Record) -> Today | None:
    """A plan that starts late is followed from its own states."""
    is_late = TODAY in plan.constants and plan.edges[0] > case.time_ranges.lower[START]
    return continued(case, plan, float(plan.edges[0])) if is_late else None


def simulate_case(
    case: Case,
    plan: Plan | list[Record],
    variables: Mapping[str, Any] = _NONE,
    initial: Mapping[str, Any] = _NONE,
    until: float = np.inf,
    skipped: frozenset[str] = frozenset(),
) -> Solution:
    """Where it can, it stops at `until`."""
    if isinstance(plan, Record | list):
        check_succession(case, plans := plan if isinstance(plan, list) else [plan], variables)
        return simulated(
            *under(case, plans, own_start(case, plans[0]), variables, initial, skipped)
        )
    variables = left_to(plan, case, variables) if isinstance(plan, Law) else variables
    values = given_variables(case.skipping(skipped), variables)
    state, jumps = given_initial_state(case, values, initial), np.zeros(0)

    def policy_for(case: Case, past: Past | None = None) -> Policy:
        """A search for jumps over a long horizon alone might miss those of a shorter one."""
        nonlocal jumps
        span = span_of(case, values, past)
        if isinstance(plan, Law):
            return policy_of(case, plan, values, state, span)._replace(skipped=skipped)
        policy = given_policy(case, plan, values, state, span, jumps)
        jumps = np.union1d(jumps, policy.breaks)
        return policy._replace(skipped=skipped)

    error = ERROR
    if name := end_parameter(case):
        error = SETTLED if isinstance(plan, Law) else ERROR
        start, last = dated_span(case, values)
        end, endless = last + max(last - start, 1.0), case

        def run_until(end: float) -> Record:
            return sketch(cut := cut_at(endless, end), policy_for(cut))

        if until < np.inf:
            end = max(end, until)
        elif isinstance(plan, Law):
            end = settled_under(plan, run_until, end, last, name)
        else:
            end = settled(run_until, end, last, ERROR / 2, name)
        case = cut_at(case, end)
    (first, last), past = span_of(case, values, None), None
    if first < until < last and not case.model.auxiliaries:
        given = {name: values[part] for name, part in slices(case.model.variables).items()}
        past = recall(case, Today(first, given, None, until))
    solution = simulated(case, policy_for(case, past), past, error)
    refuse_jumps(case.model, solution._record)
    return solution


def simulated(
    case: Case, policy: Policy, past: Past | None = None, error: float = ERROR
) -> Solution:
    record = dataclasses.replace(recorded(run(case, policy, past)), iterations=0, error=error)
    record = finished(record, case.model, status_of("simulated"))
    return Solution(record, question=Question(case, pasts=(past,) if past else ()))
