"""What the planner of a closed loop takes to be true, beside what is."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from transcribe.errors import ModelError, listing
from transcribe.interpreter.plans import under
from transcribe.interpreter.recording import sketch
from transcribe.modelling.boundary import START
from transcribe.modelling.case import Case, as_mapping, bind, parameter_values
from transcribe.modelling.components import slices
from transcribe.modelling.memory import so_far
from transcribe.modelling.model import Model
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.values import as_count
from transcribe.results.ordering import carried, in_order_of
from transcribe.results.question import Question
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.results.today import Today, continued, holding
from transcribe.simulating import random_run, simulated
from transcribe.solvers.estimation.conduct import Following
from transcribe.solvers.estimation.fit_result import Fit
from transcribe.solvers.estimation.learning import FromData, FromStates
from transcribe.solvers.estimation.outlook import FromFit, is_a_number
from transcribe.solvers.planning.bygones import warn_of_shared_past
from transcribe.solvers.planning.futures import read_futures
from transcribe.solvers.planning.since import check_states, read_since
from transcribe.stochastic.draws import as_seed
from transcribe.stochastic.trial import Unfolding


class Planner:
    """`case` has the planner's parameters, and `world` the true ones. `true` is where things stand
    as the next plan starts, unless that is at the start of the horizon."""

    def __init__(
        self, model: Model, parameters: Any, scenarios: Any, risk: Any, since: Any, truth: Any
    ) -> None:
        self._scenarios, self._risk = scenarios, risk
        self._fit = since if isinstance(since, Fit) else None
        self._outlook = (
            FromFit(self._fit._runnable(), bind(model, parameters), parameters)
            if self._fit
            else None
        )
        self.case = self._outlook.case if self._outlook else bind(model, parameters)
        self.world = _world(self.case, truth)
        self._since: Today | None = None
        if self._fit and self._outlook:
            past = _true_past(self._fit, self._outlook, self.world, truth)
            self.true: Today | None = continued(self.world, past, self._outlook.today)
            self._since = continued(self.case, past, self._outlook.today)
        elif since is not None:
            self._since = read_since(self.case, since, None)
            check_states(self.world.model, self._since.given)
            self.true = _in_the_world(self.case, self.world, self._since)
        else:
            self.true = None
        self._today = self._since or _at_the_start(self.case, self.world)
        self._from_states: FromStates | None = None
        self._from_data: FromData | None = None
        self._measured: float | None = None
        self._luck: int | None = None

    def learn_by(self, learn: Any, observe: Any, counts: Any, seed: int | None) -> None:
        """The arguments of `replan`."""
        case, fit = self.case, self._fit
        if seed is not None and self.world.model.statement.is_random:
            if self.true is not None:
                raise ModelError(
                    "With seed=, the truth is a random run, which starts with the horizon. So it "
                    "cannot be combined with since=."
                )
            self._luck = as_seed(seed)
        if observe is not None:
            arguments, estimate = (learn, observe, counts, seed), fit._estimate if fit else None
            self._from_data = FromData(
                case, self.world, arguments, estimate, self._since, self.true
            )
            # The true initial states are hidden, like all the others.
            self._today = self._since or self._today and self._today._replace(given={})
            if is_a_number(self._scenarios):
                as_count(self._scenarios, "scenarios")
            return
        if counts:
            raise ModelError("counts= needs observe=.")
        if seed is not None and self._luck is None:
            raise ModelError("seed= needs observe=, or a true model with p.flow or p.noise.")
        if is_a_number(self._scenarios) and fit and learn is None:
            self._scenarios = fit.sample(self._scenarios, seed=0)
        elif is_a_number(self._scenarios) and learn is not None:
            raise ModelError(
                "Exact states leave no doubt to draw from, so a number of scenarios needs observe=."
            )
        self._outlook = None
        self._from_states = None if learn is None else FromStates(case, learn, self._today)

    def question(self, looking_ahead: Callable[[Today], Today]) -> Question:
        """For the next plan."""
        case, scenarios, risk = self.case, self._scenarios, self._risk
        is_first = self._measured is None
        if self._outlook is not None:

            def shaped(today: Today) -> Today:
                return looking_ahead(today if is_first else holding(case, today))

            return self._outlook.question(scenarios, risk, None, shaped)
        if self._from_data and is_a_number(scenarios):
            # There is nothing to draw from yet.
            scenarios, risk = None, "mean"
        futures = read_futures(case, scenarios, risk, None)
        question = Question.of(case, futures, self._today and looking_ahead(self._today))
        if is_first and self._fit is None:
            warn_of_shared_past(question)
        return question

    def go_on(self, plans: list[Record], measured: float, acts: float, every: float) -> Today:
        """Follow the last plan until the next one `acts`, and learn from what is `measured` by
        then. It gives the true today."""
        latest, earlier = plans[-1], plans[0].edges[0] if self._measured is None else self._measured
        true = self.true or Today(latest.edges[0], {}, None)
        if self._luck is None:
            lived = sketch(*under(self.world, [latest], true._replace(until=acts)))
        else:
            lived = self.lived(plans, None, acts)._record
        self.true, self._measured = continued(self.world, lived, acts), measured
        if (learner := self._from_data) is None:
            today = continued(self.case, _as_seen(lived, latest), measured)
            if self._from_states:
                self.case = self._from_states.learnt(self.case, plans, today)
        else:
            edges = np.linspace(earlier, measured, round((measured - earlier) / every) + 1)
            learner.learn(plans, edges, None if self._luck is None else lived)
            if learner.estimate is not None:
                self._outlook = FromFit(
                    learner.estimate, self.case, None, acts, learner.conduct(plans)
                )
                return self.true
            today = self._today or Today(latest.edges[0], {}, None)
        if today.time < acts:
            forecast = sketch(*under(self.case, [latest], today._replace(until=acts)))
            today = continued(self.case, forecast, acts)
        self._today = holding(self.case, today)
        return self.true

    def lived(self, plans: list[Record], first: Today | None, until: float = np.inf) -> Solution:
        """What the plans came to in the true model, from the `first` today on."""
        if self._luck is not None:
            return random_run(Unfolding(self.world, plans, until), self._luck)
        if until < np.inf:
            first = (first or Today(plans[0].edges[0], {}, None))._replace(until=until)
        return simulated(*under(self.world, plans, first))

    def doubts(self) -> list[str]:
        """About the last fit, if the loop has made one."""
        estimate = self._from_data and self._measured is not None and self._from_data.estimate
        return estimate.reasons if estimate else []


def _true_past(fit: Fit, outlook: FromFit, world: Case, truth: Any) -> Record:
    """The true model under what was done."""
    if isinstance(truth, Problem):
        done = Following(
            [dataclasses.replace(fit.solution._record, rules={})], {}, fit._estimate.conduct.today
        )
        return done.run(world, outlook.today)._record
    return outlook.past(world.p, as_mapping(truth, "truth"))


def _world(case: Case, truth: Any) -> Case:
    model = case.model
    if not isinstance(truth, Problem):
        return Case(model, parameter_values(model, as_mapping(truth, "truth"), case.p))
    world = bind(compiled(truth), None)
    for kind in ("states", "controls"):
        sizes = {each.name: each.size for each in getattr(world.model, kind)}
        own = [each for each in getattr(model, kind) if each.name not in model.statement.slacks]
        if missing := [each.name for each in own if sizes.get(each.name) != each.size]:
            raise ModelError(
                f"The true model needs the planner's {kind}, of the same sizes, "
                f"but lacks {listing(missing)}."
            )
    return world


def _at_the_start(case: Case, world: Case) -> Today | None:
    """The true states are measured, unless some initial value is for the plan to decide."""
    if case.model.events.free[START]:
        return None
    is_known = not np.isnan(case.initial).any() and not np.isnan(world.initial).any()
    places = slices(world.model.states)
    true = {each.name: world.initial[places[each.name]] for each in case.model.states if is_known}
    given = carried(true, world.model.statement, case.model.statement)
    return Today(case.time_ranges.lower[START], given, None)


def _in_the_world(case: Case, world: Case, today: Today) -> Today:
    """The true model may have its labels in another order."""
    planned, true = case.model.statement, world.model.statement
    record = today.record and in_order_of(true, today.record)
    return today._replace(given=carried(today.given, planned, true), record=record)


def _as_seen(lived: Record, latest: Record) -> Record:
    """What happened, with the planner's own memories, and whatever only its model has."""
    series = {
        name: dataclasses.replace(each, edges=latest.edges if each.edges is None else each.edges)
        for name, each in latest.series.items()
    }
    # The true lag may differ, so the planner keeps its own account of what is in the pipeline.
    seen = {name: each for name, each in lived.series.items() if each.kind != "delayed"}
    true = {name: each for name, each in lived.constants.items() if not name.endswith(so_far(""))}
    return dataclasses.replace(lived, series=series | seen, constants=latest.constants | true)
