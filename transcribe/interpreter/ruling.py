"""The laws of a policy, ready to run; and what they remember along one run."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, depends, stack
from transcribe.errors import ModelError
from transcribe.interpreter.dynamics import Dynamics
from transcribe.modelling.arguments import is_symbolic
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices, symbols_of
from transcribe.modelling.laws import JUST_AFTER, MOST_TIERS, Laws, checked_law
from transcribe.modelling.model import Model
from transcribe.results.rules import Rule

# A stop is on a date if it is within this share of the horizon.
_AT_A_DATE = 1e-9


def is_law(value: Any) -> bool:
    return isinstance(value, Rule) or is_symbolic(value)


def as_rules(model: Model, given: Mapping[str, Any]) -> dict[str, Rule]:
    """The laws among a policy's values, as plain data."""
    return {
        u.name: law if isinstance(law, Rule) else Rule.of(model, u, checked_law(model, u, law))
        for u in model.controls
        if u.name in model.statement.decisions and is_law(law := given.get(u.name))
    }


def ruling_of(model: Model, given: Mapping[str, Any]) -> Ruling | None:
    """None if no value is a law. The last is kept, as a trial follows it in every case."""
    if not (rules := as_rules(model, given)):
        return None
    if Ruling not in model.cache or model.cache[Ruling].rules != rules:
        model.cache[Ruling] = Ruling(model, rules)
    return model.cache[Ruling]


class Ruling:
    def __init__(self, model: Model, rules: dict[str, Rule]) -> None:
        self._model, self.rules = model, rules
        ruled = [each for each in model.controls if each.name in rules]
        self.laws = Laws(
            model,
            {u.name: checked_law(model, u, rules[u.name].in_symbols_of(model, u)) for u in ruled},
        )
        self.controls = _with_rates(model, self.laws)

    @cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self._model, self.controls, memory=self.laws.memory)

    @cached_property
    def first_memory(self) -> Batch:
        return Batch([self._model.v], self._model.p, [self.laws.first_memory()])

    @cached_property
    def recall(self) -> Batch:
        model, laws = self._model, self.laws
        running = stack([model.x, model.u, symbols_of(model.statement.signals), model.t])
        return Batch([running, laws.memory], stack([model.v, model.p]), [laws.recalled])


def _with_rates(model: Model, laws: Laws) -> ca.SX:
    """The rate of a feedback law is its change along the flow."""
    controls, places = ca.SX(laws.controls), slices(model.controls)
    flow = stack([model.statement.rates[x.name] for x in model.states])
    flow = ca.substitute(flow, model.u, controls)
    late = [control for control, _ in model.statement.delays]
    unknown = stack([symbols_of([*model.statement.signals, *late]), laws.memory])
    rates = symbols_of(each for each in model.controls if each.kind == "rate")
    for control, rate in model.statement.paced:
        if control.name not in laws.given:
            continue
        own = controls[places[control.name]]
        slope = stack([ca.jtimes(own, stack([model.x, model.t]), stack([flow, ca.SX(1)]))])
        if depends(own, unknown).any() or depends(slope, rates).any():
            raise ModelError(
                f"The rate of {control.name!r} cannot be found from this feedback law. Give its "
                "policy as values or as a function of time; or charge for a weekly rule's steps "
                f"through {control.name} - p.delayed({control.name}, 7, history=0)."
            )
        controls[places[rate.name]] = slope
    return controls


class Memory:
    """Along one run. `values` has what each control with a memory was until now."""

    def __init__(
        self, ruling: Ruling, case: Case, variables: Array, span: tuple[float, float]
    ) -> None:
        self._ruling, self._laws, self._length = ruling, ruling.laws, span[1] - span[0]
        self._constants = np.append(variables, case.p)
        self._dates = ruling.laws.dates(case, variables)
        self.values = ruling.first_memory.once(variables, case.p)[0]
        self.has_hysteresis = not ruling.laws.held.all()

    def read(self, seen: Array, time: float) -> Array:
        """`seen` has the states, controls and signals. Each date is read once."""
        reached = time + _AT_A_DATE * self._length
        is_due = np.array([len(each) > 0 and each[0] <= reached for each in self._dates])
        self._dates = [each[each > reached] for each in self._dates]
        point = np.append(seen, time + JUST_AFTER * self._length)
        for _ in range(MOST_TIERS):
            (new,) = self._ruling.recall.once(point, self.values, self._constants)
            new = np.where(is_due | ~self._laws.held, new, self.values)
            is_due[:] = False
            if np.array_equal(new, self.values, equal_nan=True):
                return new
            self.values = new
        raise self._laws.unsettled(time)
