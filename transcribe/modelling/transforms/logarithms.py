"""Positive states replaced by their logarithms.

Newton's method changes a positive state by a modest factor a step, so it crawls when an outbreak
must move by many decades. In logarithms that is one step, and long intervals stay stable.
"""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from transcribe.arrays import Array, stack
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.redundancy import conserved
from transcribe.modelling.statement import Pinned, State, Statement
from transcribe.modelling.transforms.transform import Transform, rewritten


def in_logarithms(case: Case, chosen: Array, seeds: Array) -> Transform:
    """The symbols of the `chosen` states stand for their logarithms. `seeds` is added to the
    initial values, for those that are zero."""
    model, places = case.model, slices(case.model.states)

    def where(name: str, if_chosen: ca.SX, otherwise: ca.SX) -> ca.SX:
        pairs = zip(chosen[places[name]], if_chosen.elements(), otherwise.elements(), strict=True)
        return stack([first if is_chosen else second for is_chosen, first, second in pairs])

    def logarithm(name: str, value: ca.SX) -> ca.SX:
        return where(name, ca.log(value), value)

    def transformed(state: State) -> State:
        name, own = state.name, chosen[places[state.name]]
        lower, upper = (bound[places[name]] for bound in case.states)
        # An end may pass a bound slightly, or break a constraint that has become one here.
        initial, final = (
            logarithm(name, ca.fmin(ca.fmax(value, ca.DM(lower)), ca.DM(upper)))
            for value in (state.initial.value + seeds[places[name]], state.final.value)
        )
        return dataclasses.replace(
            state,
            lower=ca.SX(ca.DM(np.where(own, np.log(np.maximum(lower, 0)), lower))),
            upper=ca.SX(ca.DM(np.where(own, np.log(upper), upper))),
            initial=Pinned(initial, state.initial.given),
            final=Pinned(final, state.final.given),
            guess=None,
            scale=np.where(own, 1.0, np.nan),
        )

    original = stack([where(each.name, ca.exp(each.symbol), each.symbol) for each in model.states])
    changed = _without_idle_constraints(case).substituted(model.x, original)
    rates = {
        each.name: where(
            each.name, changed.rates[each.name] / each.symbol, changed.rates[each.name]
        )
        for each in changed.states
    }
    impulses = tuple(
        dataclasses.replace(
            each, jump={name: logarithm(name, to) for name, to in each.jump.items()}
        )
        for each in changed.impulses
    )
    states = tuple(map(transformed, model.states))
    statement = dataclasses.replace(changed, states=states, rates=rates, impulses=impulses)
    return rewritten(case, statement, original)


def _without_idle_constraints(case: Case) -> Statement:
    """Without those that are conserved, or that the states' bounds now hold."""
    model, is_idle = case.model, conserved(case).copy()
    is_idle[[each.row for each in model.limits.simple if each.kind == "states"]] = True
    idle = {name for name, part in slices(model.path_constraints).items() if is_idle[part].all()}
    kept = tuple(each for each in model.statement.constraints if each.name not in idle)
    return dataclasses.replace(model.statement, constraints=kept)
