"""A problem's dynamics with numbers for its parameters, and which states are compartments."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, stack
from transcribe.modelling.case import Case, bind
from transcribe.modelling.components import spread
from transcribe.modelling.model import Model
from transcribe.modelling.problem import Problem, compiled

# A state is emptied in this many random situations.
_TRIALS = 12
# The other states then range over this many decades either side of one.
_DECADES = 3


def case_of(problem: Problem, parameters: Mapping[str, Any] | None) -> Case:
    """A model that is only analysed needs no horizon."""
    statement = problem._statement if isinstance(problem, Problem) else None
    if statement is None or statement.horizon is not None:
        return bind(compiled(problem), parameters)
    end = statement.step.every if statement.step else ca.SX(1)
    endless = dataclasses.replace(statement, horizon=(ca.SX(0), end), impulses=())
    return bind(Model(endless), parameters)


def change_of(model: Model) -> ca.SX:
    """The rates as they were declared; in discrete time, the change in one step."""
    statement = model.statement
    if statement.step:
        return stack([statement.step.after[x.name] - x.symbol for x in model.states])
    return stack([statement.rates[x.name] for x in model.states])


def kept_positive(case: Case, rates: ca.SX, candidates: Array) -> Array:
    """Those of the `candidates` whose `rates` are not negative when they are empty, with any
    controls. States that are not kept positive may be negative, and so drag others down."""
    model, generator = case.model, np.random.default_rng(0)
    known = {each.element_hash() for each in stack([model.x, model.u, model.p]).elements()}
    others = stack([each for each in ca.symvar(rates) if each.element_hash() not in known])
    evaluate = Batch([model.x, model.u, others], model.p, [rates])
    is_kept, nx = candidates.copy(), model.nx
    is_bounded = case.declared["states"].lower >= 0
    while True:
        before = is_kept.copy()
        for trial in range(_TRIALS):
            signs = np.where(is_kept | is_bounded, 1, generator.choice([-1, 1], nx))
            states = signs * 10 ** generator.uniform(-_DECADES, _DECADES, nx)
            reach = generator.choice([-1, 1], model.nu) if trial > 1 else 2 * trial - 1
            controls = case.controls.clip(reach * 10.0 ** (2 * _DECADES) * np.ones(model.nu))
            rest = generator.uniform(0, 1, (nx, others.numel()))
            (found,) = evaluate(states * (1 - np.eye(nx)), np.tile(controls, (nx, 1)), rest, case.p)
            is_kept &= ~(np.diag(found) < 0)
        if np.array_equal(is_kept, before):
            return is_kept


def compartments(case: Case, rates: ca.SX) -> Array:
    """The states that cannot be negative: by their bounds, or by their start and their `rates`."""
    lower = case.declared["states"].lower
    has_start = spread(case.model.states, lambda each: each.initial.given, bool)
    candidates = ~(case.initial < 0) & np.isinf(lower) & has_start
    return kept_positive(case, rates, candidates) | (lower >= 0)
