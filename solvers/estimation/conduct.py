"""What the controls did while the data were gathered: followed a known policy, or their optimum."""

from __future__ import annotations

import dataclasses
import pickle
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from transcribe.arrays import Array
from transcribe.ensemble.lockstep import Lockstep, NeedsInterpreter
from transcribe.ensemble.readout import Readout
from transcribe.ensemble.stepwise import Stepwise
from transcribe.interpreter.arguments import given_initial_state, given_policy, given_variables
from transcribe.interpreter.course import span_of
from transcribe.interpreter.following import Orders, Plan, check_succession, own_start
from transcribe.interpreter.plans import under, under_rules
from transcribe.interpreter.ruling import as_rules
from transcribe.modelling.arguments import is_symbolic
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case, as_mapping
from transcribe.modelling.endless import cut_at
from transcribe.results.question import Question
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.results.today import Today
from transcribe.simulating import (
    as_plan,
    as_plans,
    simulate_case,
    simulated,
)
from transcribe.solvers.answering import answer
from transcribe.solvers.estimation.walks import with_walks
from transcribe.solvers.options import is_near, quiet_settings


class Following:
    """A `plan` that is a list has records, each of which is followed until the next starts. It
    starts from `today`, if not as declared."""

    def __init__(
        self, plan: Plan | list[Record], variables: Mapping[str, Any], today: Today | None = None
    ) -> None:
        self.plan, self.variables, self.today = plan, variables, today

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self.plan if isinstance(self.plan, dict) else None)
        except Exception:
            # A function or an expression does not pickle, and each says so in its own way.
            return vars(self) | {"plan": None}
        return vars(self)

    @property
    def is_lost(self) -> bool:
        """Whether its plan was left behind when it was pickled."""
        return self.plan is None

    @property
    def is_schedule(self) -> bool:
        """Whether the controls are the same, whatever the parameters and the states."""
        if isinstance(self.plan, dict):
            return not any(map(is_symbolic, self.plan.values()))
        return isinstance(self.plan, list) and not self.plan[-1].rules

    def _in(self, case: Case) -> Any:
        """The plan, with laws in which a parameter drifts if it does in that case."""
        if not isinstance(self.plan, dict) or self.is_schedule:
            return self.plan
        return {name: with_walks(case.model, name, each) for name, each in self.plan.items()}

    @classmethod
    def of(cls, case: Case, controls: Any, variables: Any) -> Following:
        """The arguments of `fit`."""
        variables, plans = as_mapping(variables, "variables"), as_plans(controls)
        if plans is None:
            return cls(as_plan(controls, "controls"), variables)
        check_succession(case, plans, variables)
        return cls(plans, variables, own_start(case, plans[0]))

    def run(self, case: Case, until: float = np.inf, same_mesh: bool = False) -> Solution:
        if not isinstance(self.plan, list):
            return simulate_case(case, Orders(self._in(case), self.variables), until)
        return simulated(*self._under(case, self.plan, until))

    def _under(self, case: Case, plans: list[Record], until: float) -> Any:
        """Plans that stop short of the horizon need only reach the data."""
        today, end = self.today, plans[-1].edges[-1]
        if end < case.time_ranges.lower[END] or until < end:
            is_free = case.model.events.free[START]
            start = plans[0].edges[0] if is_free else case.time_ranges.lower[START]
            today = today or Today(float(start), {}, None)
            today = None if case.model.auxiliaries else today._replace(until=min(until, end))
        last = np.inf if today is None else today.until
        *earlier, plan = [each for each in plans if each.edges[0] < last]
        model, ruled = case.model, (u for u in case.model.controls if u.name in plan.rules)
        laws = {
            u.name: with_walks(model, u.name, plan.rules[u.name].in_symbols_of(model, u))
            for u in ruled
        }
        plans = [*earlier, dataclasses.replace(plan, rules=as_rules(model, laws))]
        case, policy, past = under(case, plans, today, self.variables)
        return case, under_rules(case, policy, plans, past), past

    def lockstep(
        self, case: Case, readout: Readout, is_varied: Array, until: float
    ) -> Lockstep | Stepwise:
        if isinstance(self.plan, list):
            case, policy, past = self._under(case, self.plan, until)
            start = span_of(case, policy.variables, past)[0]
            measured = bool(past and past.cut.measured)
        elif isinstance(self.plan, dict) and not case.model.auxiliaries:
            values, case = given_variables(case, self.variables, self.plan), cut_at(case, until)
            (start, end), measured = case.event_times(values)[[START, END]], False
            state, span = given_initial_state(case, values, {}), (start, min(end, until))
            policy = given_policy(case, self._in(case), values, state, span, np.zeros(0))
        else:
            raise NeedsInterpreter
        if readout.moments[-1] > policy.controls.edges[-1] and case.model.events.free[END]:
            raise NeedsInterpreter
        if case.step_times is not None:
            return Stepwise(case, policy, start, measured, readout)
        return Lockstep(case, policy, start, measured, readout, is_varied)

    def span(self, case: Case) -> tuple[float, float]:
        """The times for which it is known."""
        start = case.time_ranges.lower[START] if self.today is None else self.today.time
        is_short = isinstance(self.plan, list) and not case.model.events.free[END]
        return start, self.plan[-1].edges[-1] if is_short else np.inf  # type: ignore[index]


class Optimising:
    """Each solve has the `options`, and starts from the last if that is near."""

    today, is_lost, is_schedule = None, False, False

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = options
        self._latest: Solution | None = None
        self._from_scratch = np.zeros(0)

    def run(self, case: Case, until: float = np.inf, same_mesh: bool = False) -> Solution:
        """On the `same_mesh` as the last, so that a change of mesh is not taken for an effect."""
        settings = quiet_settings(case.model, self._options)
        settings = dataclasses.replace(settings, adaptive=False) if same_mesh else settings
        is_warm = self._latest is not None and (same_mesh or is_near(case.p, self._from_scratch))
        solution = answer(Question(case), lambda _: settings, self._latest if is_warm else None)[0]
        self._latest = self._latest if same_mesh else solution
        self._from_scratch = self._from_scratch if is_warm else case.p
        return solution

    def lockstep(
        self, case: Case, readout: Readout, is_varied: Array, until: float
    ) -> Lockstep | Stepwise:
        raise NeedsInterpreter

    def span(self, case: Case) -> tuple[float, float]:
        return -np.inf, np.inf


class Succession:
    """What was done `before`, and then the `plans`. The `fitted` record is what that came to at the
    estimates. Under a law or an optimum, other parameters would have done otherwise."""

    def __init__(self, before: Conduct, fitted: Record, plans: Sequence[Record]) -> None:
        self._before, self._plans = before, list(plans)
        self.today: Today | None = before.today
        self._as_fitted = Following([fitted, *plans], {}, before.today)
        self.is_schedule: bool = before.is_schedule

    @property
    def is_lost(self) -> bool:
        return self._before.is_lost

    def run(self, case: Case, until: float = np.inf, same_mesh: bool = False) -> Solution:
        if self.is_schedule:
            return self._as_fitted.run(case, until)
        past = self._before.run(case, self._plans[0].edges[0], same_mesh)._record
        return Following([past, *self._plans], {}, self.today).run(case, until)

    def lockstep(
        self, case: Case, readout: Readout, is_varied: Array, until: float
    ) -> Lockstep | Stepwise:
        if not self.is_schedule:
            raise NeedsInterpreter
        return self._as_fitted.lockstep(case, readout, is_varied, until)

    def span(self, case: Case) -> tuple[float, float]:
        return self._as_fitted.span(case)


Conduct = Following | Optimising | Succession


def in_force_from(plans: Sequence[Record], time: float) -> list[Record]:
    """Without those that a later one has replaced by then."""
    begun = sum(each.edges[0] <= time for each in plans)
    return list(plans[max(begun - 1, 0) :])
