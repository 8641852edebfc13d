"""One policy of any kind, tried on many rows of variables and parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from transcribe.arrays import Array, stack, used
from transcribe.ensemble.schedule import resampled
from transcribe.errors import ModelError, listing
from transcribe.interpreter.following import Orders
from transcribe.interpreter.plans import under
from transcribe.interpreter.policy import Policy
from transcribe.modelling.case import Case
from transcribe.modelling.components import placed
from transcribe.modelling.endless import end_parameter
from transcribe.results.record import Record
from transcribe.results.today import Today
from transcribe.simulation.pulses import constants_in_pulses, forcing_of
from transcribe.stochastic.feeds import Schedules, decided_places, decided_variables, delayed_places
from transcribe.stochastic.flock import Flock, Results
from transcribe.stochastic.process import Form, Process

# This many older processes stay with their model.
_KEPT = 3


def obstacle(case: Case) -> str | None:
    """What keeps its copies from going side by side, if anything does."""
    model = case.model
    if case.step_times is not None:
        return "the discrete time of p.step"
    if name := end_parameter(case):
        return f"a horizon without end. Give parameters={{{name!r}: ...}}"
    if algebraic := [each.name for each in model.controls if each.kind == "algebraic"]:
        return f"the algebraic variable {listing(algebraic)}. Write it in terms of the states"
    if model.auxiliaries or model.scope.readings(stack([x.cost for x in model.impulses])):
        return "dynamics, limits or impulses that use p.integral, p.final, p.initial or p.at"
    return None if model.nx else "a problem with no state"


class Trial:
    """The *constants* are the variables and then the parameters. Copies may differ from the
    `nominal` ones where `is_varied` says so, which is by default nowhere. Besides the constraints,
    the bounds of the `bounded` names are watched. Runs are left at the time `until`."""

    until = np.inf

    def __init__(
        self,
        case: Case,
        orders: Orders,
        is_random: bool,
        is_varied: Array | None = None,
        bounded: frozenset[str] = frozenset(),
    ) -> None:
        if cause := obstacle(case):
            raise ModelError(f"Random runs cannot cover {cause}.")
        self.case, self._orders, self._is_random, self._bounded = case, orders, is_random, bounded
        self.policy, model = self._policy_in(case, {}), case.model
        self.nominal = np.append(self.policy.variables, case.p)
        self._is_varied = np.zeros(len(self.nominal), bool) if is_varied is None else is_varied
        timing = [model.events.times[: model.events.switches.start]]
        timing += [delay.lag for _, delay in model.statement.delays]
        timing += [x.time for x in model.statement.readings if x.time is not None]
        timing += [x.during[0] for x in model.controls if x.during and x.changes_at is not None]
        timing += [bound for x in model.controls for bound in (x.lower, x.upper)]
        is_timing = used(stack([model.v, model.p]), stack(timing))
        if forcing_of(model) is not None:
            is_timing[model.nv :] |= constants_in_pulses(model)[model.nv :]
        self._timing = np.flatnonzero(is_timing & self._is_varied)

    def __reduce__(self) -> tuple[Any, ...]:
        return Trial, (self.case, self._orders, self._is_random, self._is_varied, self._bounded)

    def _policy_in(self, case: Case, variables: Mapping[str, Any]) -> Policy:
        orders = self._orders._replace(variables={**self._orders.variables, **variables})
        _, policy, past = orders.in_case(case)
        if past is not None and past.has_begun:
            raise ModelError(
                f"Random runs start with the horizon, but the plan starts at t={past.time:g}. "
                "Declare the horizon from then on, with whole numbers as its initial values."
            )
        return policy

    def process(self, policy: Policy, schedules: Schedules | None = None) -> Process:
        model, varied = self.case.model, np.flatnonzero(self._is_varied).tolist()
        fed = sloped = delayed_places(model)
        if policy.law:
            fed, varied = fed + decided_places(model), varied + decided_variables(model, policy.law)
        if schedules:
            fed, sloped = fed + schedules.places, sloped + schedules.sloped
        own, inputs, lines = (tuple(sorted(set(each))) for each in (varied, fed, sloped))
        form = Form(self._is_random, own, inputs, lines, self._terms(policy), self._bounded)
        kept, key = model.cache.get(Process, {}), (policy.ruling, form)
        if key not in kept:
            kept = dict(list(kept.items())[-_KEPT:]) | {key: Process(model, policy.ruling, form)}
            model.cache[Process] = kept
        return kept[key]

    def _terms(self, policy: Policy) -> int:
        return int(resampled(policy.controls, policy.controls.edges).coefficients.shape[1])

    def groups(self, constants: Array) -> Iterator[tuple[Array, Case, Policy]]:
        """The rows that have their dates in common, with a case and a policy that have those."""
        if not len(self._timing):
            yield np.arange(len(constants)), self.case, self.policy
            return
        model = self.case.model
        _, firsts, kinds = np.unique(constants[:, self._timing], True, True, axis=0)
        for kind, row in enumerate(constants[firsts]):
            case = Case(model, row[model.nv :])
            given = {
                x.name: row[part]
                for x, part in placed(model.variables)
                if self._is_varied[part].any()
            }
            yield np.flatnonzero(kinds.ravel() == kind), case, self._policy_in(case, given)

    def results(self, constants: Array, keys: Array, schedules: Schedules | None = None) -> Results:
        parts, order = [], []
        for chosen, case, policy in self.groups(constants):
            own, process = schedules and schedules.among(chosen), self.process(policy, schedules)
            parts.append(
                Flock(case, policy, process, constants[chosen], keys[chosen], own).results()
            )
            order.append(chosen)
        places = np.argsort(np.concatenate(order))
        return Results(*(np.concatenate(each)[places] for each in zip(*parts, strict=True)))


class Unfolding(Trial):
    """Some plans in turn, `until` a time. With more plans after that it is still the same run so
    far, as it has the same cells and the same kind of steps."""

    def __init__(self, case: Case, plans: list[Record], until: float) -> None:
        self.until = until
        super().__init__(case, Orders(plans), is_random=True)

    def _policy_in(self, case: Case, variables: Mapping[str, Any]) -> Policy:
        plans = self._orders.plan
        assert isinstance(plans, list)
        start, end = plans[0].edges[0], min(self.until, plans[-1].edges[-1])
        policy = under(case, plans, Today(start, {}, None, end))[1]
        # Held controls need no more cells than any other policy, and so meet the same luck.
        breaks = policy.controls.edges if self._has_curves else [x.edges[0] for x in plans]
        return policy._replace(breaks=np.union1d(breaks, end))

    def _terms(self, policy: Policy) -> int:
        return max(super()._terms(policy), 1 + self._has_curves)

    @property
    def _has_curves(self) -> bool:
        model = self.case.model
        decided = (u for u in model.controls if u.name in model.statement.decisions)
        return any(u.changes_at is None for u in decided)
