"""A policy of any kind, as the interpreter takes it."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import ModelError
from transcribe.interpreter.arguments import given_initial_state, given_policy, given_variables
from transcribe.interpreter.closed_loop import left_to, policy_of
from transcribe.interpreter.course import span_of
from transcribe.interpreter.plans import under, under_rules
from transcribe.interpreter.policy import Policy
from transcribe.laws.law import Law
from transcribe.modelling.boundary import START
from transcribe.modelling.case import Case
from transcribe.modelling.components import labels_of
from transcribe.modelling.memory import TODAY
from transcribe.results.cut import cut_today
from transcribe.results.past import Past
from transcribe.results.record import Record
from transcribe.results.today import Today, continued, known_variables

# A policy of any kind, without its public wrapping.
Plan = Record | Law | dict[str, Any]

_NO_JUMPS = np.zeros(0)


class Orders(NamedTuple):
    """A `plan`, or some records of which each is followed until the next starts; and what goes over
    the plan's own `variables`, `initial` states and `skipped` impulses."""

    plan: Plan | list[Record]
    variables: Mapping[str, Any] = {}
    initial: Mapping[str, Any] = {}
    skipped: frozenset[str] = frozenset()

    def variables_in(self, case: Case) -> Array:
        """Of a plan that is no record."""
        plan, given = self.plan, self.variables
        given = left_to(plan, case, given) if isinstance(plan, Law) else given
        return given_variables(
            case.skipping(self.skipped), given, plan if isinstance(plan, dict) else {}
        )

    def in_case(
        self, case: Case, past: Past | None = None, jumps: Array = _NO_JUMPS
    ) -> tuple[Case, Policy, Past | None]:
        """What to run. Unless the plan has records, it may be given a `past`, and any times at
        which its functions are known to jump."""
        plan, variables, initial, skipped = self
        if isinstance(plan, Record | list):
            check_succession(case, plans := plan if isinstance(plan, list) else [plan], variables)
            today = own_start(case, plans[0])
            case, policy, past = under(case, plans, today, variables, initial, skipped)
            return case, under_rules(case, policy, plans, past), past
        values = self.variables_in(case)
        state, span = given_initial_state(case, values, initial), span_of(case, values, past)
        if isinstance(plan, Law):
            policy = policy_of(case, plan, values, state, span)
        else:
            policy = given_policy(case, plan, values, state, span, jumps)
        return case, policy._replace(skipped=skipped), past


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
