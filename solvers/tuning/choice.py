"""Which method answers a solve under a policy, or on random runs."""

from __future__ import annotations

from typing import Any

from transcribe.errors import ModelError, SolveError
from transcribe.interpreter.following import Orders
from transcribe.interpreter.ruling import ruling_of
from transcribe.modelling.steps import refusal
from transcribe.modelling.values import as_count
from transcribe.results.question import Question
from transcribe.results.record import Record
from transcribe.results.rules import Rule
from transcribe.results.solution import Solution
from transcribe.simulating import as_orders, check_is_random
from transcribe.solvers.chances import Answer, SettingsFor, answer_with_chances
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.tuning.candidates import Candidates
from transcribe.solvers.tuning.imposing import by_control, free_controls, imposed_by, needs_a_search
from transcribe.solvers.tuning.sampled import sampled
from transcribe.solvers.tuning.searched import searched
from transcribe.stochastic.draws import as_seed

# With a seed alone, this many runs are tuned on.
_USUAL_RUNS = 1000


def answer_under(
    question: Question,
    policy: Any,
    runs: Any,
    seed: Any,
    settings_for: SettingsFor,
    guess: Solution | None,
    monitor: Monitor,
) -> Answer:
    model, is_random = question.case.model, runs is not None or seed is not None
    orders = as_orders(model, {} if policy is None else policy, None, "policy")
    if isinstance(plan := orders.plan, Record):
        orders = Orders(by_control(question.case, plan))
    if is_random:
        check_is_random(model, "seed" if runs is None else "runs")
        runs, seed = as_count(_USUAL_RUNS if runs is None else runs, "runs"), as_seed(seed)
    is_search = is_random or needs_a_search(model, orders)
    _check_covered(question, orders, is_search)
    if not is_search:
        return answer_with_chances(_under(question, orders), settings_for, guess, monitor)
    base = None
    if free_controls(model, orders):
        base = _noise_free(question, orders, settings_for, guess, monitor)
    candidates = Candidates(question.case, orders, base, guess)
    if is_random:
        return sampled(question, candidates, runs, seed, monitor)
    return searched(question, candidates, monitor)


def _under(question: Question, orders: Orders) -> Question:
    assert isinstance(orders.plan, dict)
    return question._replace(
        imposed=imposed_by(question.case, orders.plan) if orders.plan else None
    )


def _noise_free(
    question: Question,
    orders: Orders,
    settings_for: SettingsFor,
    guess: Solution | None,
    monitor: Monitor,
) -> Solution | None:
    """Where a search for the free controls starts. Any that follow a law with jumps are free
    too."""
    assert isinstance(orders.plan, dict)
    if needs_a_search(question.case.model, orders):
        orders = Orders({name: x for name, x in orders.plan.items() if not isinstance(x, Rule)})
    try:
        return answer_with_chances(_under(question, orders), settings_for, guess, monitor)[0]
    except SolveError as error:
        return error.solution


def _check_covered(question: Question, orders: Orders, is_search: bool) -> None:
    model, plan = question.case.model, orders.plan
    ruling = ruling_of(model, plan) if isinstance(plan, dict) else None
    if question.pasts and (is_search or (ruling and ruling.laws.remembering)):
        raise ModelError(
            "since= cannot be combined with random runs, or with a law that jumps or is read on "
            "dates. Declare the horizon from today on, with today's states as its initial values."
        )
    if ruling and ruling.laws.remembering and not is_search and model.statement.step is not None:
        raise refusal(
            "policy= with a smooth law for a control with changes_at=",
            "Leave out the dates, and the law is read at each step. tr.simulate takes both.",
        )
    if is_search and question.futures and question.futures.outlook.learn_at is not None:
        raise ModelError("learn_at= cannot be combined with random runs, or with a law that jumps.")
    for control in (u for u in model.controls if ruling and u.name in ruling.rules and u.levels):
        raise ModelError(
            f"A solve cannot hold a law to the choices= of {control.name!r}. Declare it with "
            "bounds=, and write its levels into the law."
        )
