"""Constraints that need hold only in a share of the scenarios, and the chance of a breach.

A constraint is waived in the scenarios that come nearest to breaking it, and the plan is made
again, until they are the same ones twice. No round costs more than the last, whose plan it still
allows.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from transcribe.arrays import Array, stack
from transcribe.errors import SolveError
from transcribe.evidence.confidence import scenario_limit
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Constraint, Parameter
from transcribe.results.question import Futures, Question
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.solvers.answering import answer
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.settings import Settings
from transcribe.stochastic.limits import Limits, usual_sizes
from transcribe.transforms.scenarios import differing_constraints

SettingsFor = Callable[[Model], Settings]
# A solution, and the reason for a warning if there is one.
Answer = tuple[Solution, str | None]

# Weights that add up to a share may miss it by this rounding.
ROUNDING = 1e-9
# Scenarios within this share of a limit are on it, and are told apart by their multipliers.
_ON_THE_LIMIT = 1e-4
# The waived scenarios settle in two or three rounds. Where they tie, they are left after this many.
_MOST_ROUNDS = 12


def answer_with_chances(
    question: Question, settings_for: SettingsFor, guess: Solution | None, monitor: Monitor
) -> Answer:
    if question.futures is None:
        return answer(question, settings_for, guess, monitor)
    lightest = min(question.futures.outlook.weights)
    chanced = [x for x in differing(question) if x.chance and 1 - x.chance + ROUNDING >= lightest]
    if chanced:
        with monitor:
            solution, doubt = _Waivers(question, chanced, settings_for, monitor).best(guess)
    else:
        solution, doubt = answer(question, settings_for, guess, monitor)
    record = with_breaches(solution._record, question)
    return Solution(record, solution._origin, solution._question), doubt


def differing(question: Question) -> list[Constraint]:
    """The constraints that are not the same in every scenario."""
    assert question.futures is not None
    model, outlook = question.case.model, question.futures.outlook
    own = {*outlook.uncertain, *(question.imposed.laws if question.imposed else ())}
    own |= {each.name for each in model.states if question.pasts}
    own |= model.statement.decisions if outlook.learn_at is not None else set()
    return differing_constraints(model, own)


def with_breaches(plan: Record, question: Question, tuned: int = 0) -> Record:
    """Where a law jumps, a scenario may shape the plan without reaching a limit. One is counted for
    each of the numbers that were `tuned`."""
    assert question.futures is not None
    outlook = question.futures.outlook
    if outlook.learn_at is not None or np.ptp(outlook.weights) > ROUNDING * max(outlook.weights):
        return plan
    names, binding = [each.name for each in differing(question)], plan.binding()
    deciding = len({number for name in names for number in binding.get(name, ())}) + tuned
    limit = scenario_limit(deciding, len(outlook.weights))
    return dataclasses.replace(plan, breach=dict.fromkeys(names, limit))


class _Waivers:
    """Each of the `chanced` constraints gets a parameter, which is one where it is waived."""

    def __init__(
        self,
        question: Question,
        chanced: list[Constraint],
        settings_for: SettingsFor,
        monitor: Monitor,
    ) -> None:
        assert question.futures is not None
        self._question, self._futures, self._chanced = question, question.futures, chanced
        self._settings_for, self._monitor = settings_for, monitor
        statement = question.case.model.statement
        waivers = {each: Parameter.blank(f"the waiver of {each.name}") for each in chanced}
        self._names = {each.name for each in waivers.values()}

        def waivable(constraint: Constraint) -> Constraint:
            if constraint not in waivers:
                return constraint
            waiver = waivers[constraint].symbol
            return dataclasses.replace(
                constraint, residual=stack([(1 - waiver) * constraint.residual - waiver])
            )

        statement = dataclasses.replace(
            statement,
            parameters=(*statement.parameters, *waivers.values()),
            constraints=tuple(map(waivable, statement.constraints)),
        )
        self._case = Case(Model(statement), np.append(question.case.p, np.zeros(len(chanced))))
        self._tried: dict[bytes, Answer | SolveError] = {}

    def best(self, guess: Solution | None) -> Answer:
        """From the plan that keeps them in every scenario, and from one that keeps them in none."""
        shape, sense = (
            (len(self._futures.values), len(self._chanced)),
            self._case.model.statement.sense,
        )
        found: list[Answer | SolveError] = []
        for first in (np.zeros(shape), np.ones(shape)):
            latest = self._solved(first, guess)
            found += [] if first.any() else [latest]
            for _ in range(_MOST_ROUNDS):
                plan = latest.solution if isinstance(latest, SolveError) else latest[0]
                if plan is None or self._monitor.out_of_time:
                    break
                is_new = (waived := self._nearest(plan._record)).tobytes() not in self._tried
                found.append(
                    latest := self._solved(
                        waived, guess if isinstance(latest, SolveError) else plan
                    )
                )
                if not is_new:
                    break
        answers = [each for each in found if not isinstance(each, SolveError)]
        if not answers:
            raise next(each for each in reversed(found) if isinstance(each, SolveError))
        solution, doubt = min(answers, key=lambda each: (bool(each[1]), sense * each[0].cost))
        # Other scenarios might have been waived.
        record = dataclasses.replace(solution._record, scope="local", runners_up=[])
        return Solution(record, solution._origin, solution._question), doubt

    def _solved(self, waived: Array, guess: Solution | None) -> Answer | SolveError:
        if (key := waived.tobytes()) not in self._tried:
            outlook, values = self._futures
            outlook = outlook._replace(uncertain=outlook.uncertain | self._names)
            futures = Futures(outlook, np.hstack([values, waived]))
            question = self._question._replace(case=self._case, futures=futures)
            try:
                self._tried[key] = answer(question, self._settings_for, guess, self._monitor)
            except SolveError as error:
                self._tried[key] = error
        return self._tried[key]

    def _nearest(self, plan: Record) -> Array:
        """For each scenario and constraint, whether it is among the worst that may be waived."""
        model, weights = self._case.model, np.array(self._futures.outlook.weights)
        limits, waived = Limits(model), np.zeros((len(weights), len(self._chanced)))
        worst, sizes = np.stack([limits.in_record(each, model) for each in plan.scenarios], axis=1)
        shares = limits.relative(worst, usual_sizes(sizes))
        shares = np.where(np.abs(shares) < _ON_THE_LIMIT, 0.0, shares)
        for column, constraint in enumerate(self._chanced):
            own, left = (
                shares[:, list(limits.parts()).index(constraint.name)],
                1 - (constraint.chance or 1),
            )
            prices = [
                _price(plan.scenarios[n], constraint.name) if not x else 0.0
                for n, x in enumerate(own)
            ]
            for number in np.lexsort(np.array([prices, own]))[::-1]:
                if weights[number] <= left + ROUNDING:
                    waived[number, column], left = 1.0, left - weights[number]
        return waived


def _price(scenario: Record, name: str) -> float:
    """What easing the constraint in this scenario would gain."""
    if (path := scenario.path_multipliers.get(name)) is not None:
        curve = path.curve(scenario.edges)
        return float(np.diff(curve.edges) @ curve.coefficients.mean(axis=1).sum(axis=1))
    return float(np.sum(scenario.point_multipliers.get(name, 0.0)))
