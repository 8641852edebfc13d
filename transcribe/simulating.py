"""Run a problem under a policy that the user gives."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from transcribe.errors import ModelError, unknown_name
from transcribe.evidence.verdict import status_of
from transcribe.hints import Numbers, PolicyByName
from transcribe.host import guest
from transcribe.interpreter.arguments import matched_policy, unused_variables
from transcribe.interpreter.closed_loop import SETTLED, settled_under
from transcribe.interpreter.course import run, span_of
from transcribe.interpreter.following import Orders, Plan
from transcribe.interpreter.policy import Policy
from transcribe.interpreter.rates import refuse_jumps
from transcribe.interpreter.recording import ERROR, recorded, sketch
from transcribe.interpreter.ruling import as_rules
from transcribe.interpreter.settling import settled
from transcribe.laws.feedback import Feedback
from transcribe.laws.law import Law
from transcribe.modelling.case import Case, as_mapping, bind
from transcribe.modelling.components import placed, slices
from transcribe.modelling.endless import cut_at, dated_span, end_parameter
from transcribe.modelling.labels import matched
from transcribe.modelling.model import Model
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.steps import refusal
from transcribe.results.outputs import finished
from transcribe.results.past import Past, recall
from transcribe.results.question import Question
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.results.today import Today
from transcribe.stochastic.draws import as_seed, streams
from transcribe.stochastic.sample import Sample
from transcribe.stochastic.trial import Trial


@guest
def simulate(
    problem: Problem,
    controls: PolicyByName | Solution | Sequence[Solution] | Feedback | None = None,
    variables: Mapping[str, Numbers] | None = None,
    *,
    parameters: Mapping[str, Numbers] | None = None,
    initial: Mapping[str, Numbers] | None = None,
    skip: Collection[str] = (),
    seed: int | None = None,
) -> Solution:
    """Integrate a problem under a fixed policy. Bounds and constraints are not enforced.

    Parameters
    ----------
    problem : Problem
        It needs no objective.
    controls : dict, Solution, list of Solution or Feedback, optional
        For each control: a constant, a function of time, an expression in the problem's symbols
        (a feedback law), or with ``changes_at`` one value a period. With ``changes_at``, a law is
        read on those dates and held. In a law, the control's own symbol is its value
        until now. A `Solution` is a whole policy, with its laws, variables and impulses, from the
        time at which it starts. So is a `Feedback`, which is read at each of its steps and held
        until the next. Each solution in a list is followed until the next starts.
    variables : dict, optional
        A value for each variable.
    parameters : dict, optional
        Values that replace the declared ones, by name.
    initial : dict, optional
        Initial values of states, which give or replace the declared ones.
    skip : collection of str, optional
        The optional impulses that do not happen.
    seed : int, optional
        Makes it one random run of the problem's flows and noise. Without it, the model is
        noise-free.

    Returns
    -------
    Solution
        With the status "simulated".

    Raises
    ------
    ModelError
        If the policy is incomplete or faulty, the states leave what a `Feedback` covers, or a
        random run has a negative rate or a count that is not whole.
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
    orders = Orders(as_plans(controls) or as_plan(controls, "controls"), *given, skipped)
    if seed is None:
        return simulate_case(case, orders)
    check_is_random(model, "seed")
    return random_run(Trial(case, orders, is_random=True), as_seed(seed))


def as_plan(policy: Any, argument: str) -> Plan:
    if isinstance(policy, Solution):
        return _followable(policy._record)
    for name, value in policy.items() if isinstance(policy, Mapping) else ():
        if isinstance(value, Feedback):
            raise ModelError(
                f"A Feedback is a whole policy. Give it alone, not as that of {name!r}."
            )
    return policy._law if isinstance(policy, Feedback) else as_mapping(policy, argument)


def _followable(plan: Record) -> Record:
    if plan.follows_feedback:
        raise ModelError(
            "This solution followed a Feedback, and keeps only what that did. Give the Feedback "
            'itself; or for that schedule, a function such as {"u": lambda t: solution("u", t)}.'
        )
    return plan


def as_orders(model: Model, policy: Any, variables: Any, argument: str) -> Orders:
    """With its laws as plain data, which can be sent to workers."""
    if not isinstance(policy, Solution | Feedback) and not hasattr(policy, "items"):
        raise ModelError(
            f"{argument}= takes a Solution, a Feedback or a dict by control, but got "
            f"{type(policy).__name__}."
        )
    if isinstance(plan := as_plan(policy, argument), dict):
        plan = matched_policy(model, plan)
        plan |= as_rules(model, plan)
    given = as_mapping(variables, "variables")
    for name in given.keys() - (known := slices(model.statement.variables)).keys():
        raise unknown_name("variable", name, known)
    return Orders(plan, {name: matched(model.statement, name, x) for name, x in given.items()})


def check_complete(model: Model, orders: Orders) -> None:
    """That a dict leaves out no decision, where no parameter could fix that."""
    if not isinstance(orders.plan, dict):
        return
    is_used = ~unused_variables(model, orders.plan)
    used = [each for each, part in placed(model.variables) if is_used[part].any()]
    for items, given, form in (
        (model.controls, orders.plan, "policy"),
        (used, orders.variables, "variables"),
    ):
        for each in (x for x in items if x.name in model.statement.decisions - given.keys()):
            room = each.upper - each.lower
            if room.is_constant() and not room.is_zero():
                raise ModelError(f"A trial needs {each.name!r} too: {form}={{{each.name!r}: ...}}.")


def as_plans(controls: Any) -> list[Record] | None:
    """The records of a solution or of several; or None for any other policy."""
    given = [controls] if isinstance(controls, Solution) else controls
    if not isinstance(given, Sequence) or isinstance(given, str):
        return None
    if not given or not all(isinstance(each, Solution) for each in given):
        raise ModelError(f"A list in controls= takes solutions, but is {controls!r}.")
    plans = [*(each._record for each in given[:-1]), _followable(given[-1]._record)]
    if np.any(np.diff(starts := [each.edges[0] for each in plans]) <= 0):
        shown = ", ".join(f"{each:g}" for each in starts)
        raise ModelError(
            f"Each plan in controls= must start after the last, but they do at {shown}."
        )
    for earlier, later in zip(plans, starts[1:], strict=False):
        if earlier.edges[-1] < later and not np.isclose(earlier.edges[-1], later):
            raise ModelError(f"No plan in controls= covers t={earlier.edges[-1]:g} to {later:g}.")
    return plans


def simulate_case(case: Case, orders: Orders, until: float = np.inf) -> Solution:
    """Where it can, it stops at `until`."""
    if isinstance(plan := orders.plan, Record | list):
        return simulated(*orders.in_case(case))
    values, jumps = orders.variables_in(case), np.zeros(0)

    def policy_for(case: Case, past: Past | None = None) -> Policy:
        """A search for jumps over a long horizon alone might miss those of a shorter one."""
        nonlocal jumps
        policy = orders.in_case(case, past, jumps)[1]
        jumps = np.union1d(jumps, policy.breaks)
        return policy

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


def random_run(trial: Trial, seed: int) -> Solution:
    """The first of those that a sweep makes with this seed."""
    sample = Sample(trial, trial.nominal[None], streams(seed, 1))
    results = sample.trace([0])
    if results.faults[0] is not None:
        raise results.faults[0]
    sample.keep(np.zeros(1, dtype=int), results)
    return Solution(sample.records[0], question=Question(trial.case))


def check_is_random(model: Model, argument: str) -> None:
    if model.statement.step is not None:
        raise refusal(f"the random runs of {argument}=", "For what is uncertain, use scenarios=.")
    if not model.statement.is_random:
        raise ModelError(
            f"{argument}= asks for random runs, but the problem has nothing random. Declare its "
            "transfers with p.flow, or give it p.noise."
        )


def simulated(
    case: Case, policy: Policy, past: Past | None = None, error: float = ERROR
) -> Solution:
    record = dataclasses.replace(recorded(run(case, policy, past)), iterations=0, error=error)
    record = finished(record, case.model, status_of("simulated"))
    return Solution(record, question=Question(case, pasts=(past,) if past else ()))
