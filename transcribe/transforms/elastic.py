"""Each constraint may be exceeded by a variable of its own, and their sum is the objective."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, rows, stack
from transcribe.modelling.case import Case
from transcribe.modelling.components import placed, row_names, slices, symbols_of
from transcribe.modelling.redundancy import conserved
from transcribe.modelling.statement import Constraint, Pinned, Reading, Statement, Unknown
from transcribe.transforms.transform import Transform

# Added to the objective, which makes a relative tolerance an absolute one for small violations.
_BASE_COST = 1e-2
# The price of using a control that has no bounds, which would otherwise wander off to infinity.
_RESTRAINT = 1e-6


class Sizes(NamedTuple):
    """What the model's limits, point conditions, states, controls and horizon are measured by."""

    limits: Array
    conditions: Array
    states: Array
    controls: Array
    horizon: float


class Demand(NamedTuple):
    """Rows that should be <= 0, with their names and sizes. `excess` names both the variable by
    which they may be exceeded, relative to their sizes, and the constraint that says so."""

    excess: str
    residual: ca.SX
    names: list[str]
    sizes: Array


class Elastic(Transform):
    def __init__(self, original: Case, sizes: Sizes) -> None:
        self._sizes, self._readings = sizes, list(original.model.statement.readings)
        self.demands = _demands(original, sizes, self._readings)
        super().__init__(original)

    def apply(self) -> Case:
        return self.rewritten(_elastic(self.original, self.demands, self._sizes, self._readings))


def _elastic(case: Case, demands: list[Demand], sizes: Sizes, readings: list[Reading]) -> Statement:
    statement = case.model.statement
    excesses = [
        Unknown(name, ca.SX.sym(name), (name,), ca.SX(0), ca.SX(np.inf), None, np.ones(1))
        for name in (demand.excess for demand in demands)
    ]
    constraints = [
        Constraint(
            each.name,
            demand.residual / demand.sizes - each.symbol,
            np.zeros(len(demand.names), dtype=bool),
        )
        for each, demand in zip(excesses, demands, strict=True)
    ]
    is_open = np.isinf(np.ptp(case.declared["controls"], axis=0))
    use = rows(ca.sqrt(1 + (case.model.u / ca.DM(sizes.controls)) ** 2), np.flatnonzero(is_open))
    readings.append(
        Reading(ca.SX.sym(f"integral#{len(readings)}"), stack([ca.sum1(use)]), "integral")
    )
    restraint = _RESTRAINT * readings[-1].symbol / sizes.horizon
    states = []
    for state in statement.states:
        free = ca.SX(ca.DM.inf(state.size))
        unpinned = Pinned(state.final.value, np.zeros(state.size, dtype=bool))
        states.append(dataclasses.replace(state, lower=-free, upper=free, final=unpinned))
    return dataclasses.replace(
        statement,
        states=tuple(states),
        variables=(*statement.variables, *excesses),
        constraints=(
            *constraints,
            *(
                each
                for each in statement.constraints
                if each.name in case.model.defining_constraints
            ),
        ),
        impulses=tuple(dataclasses.replace(each, cost=ca.SX(0)) for each in statement.impulses),
        objective=_BASE_COST + restraint + ca.sum1(symbols_of(excesses)),
        sense=1,
        charge=0.0,
        readings=readings,
    )


def _demands(case: Case, sizes: Sizes, readings: list[Reading]) -> list[Demand]:
    """Path constraints, bounds on states, point constraints and final values; but no soft ones."""
    model, limits = case.model, case.model.limits
    demands: list[Demand] = []

    def add(residual: ca.SX, equal: Array, names: list[str], scale: Array) -> None:
        both = np.flatnonzero(equal)
        residual = stack([residual, -rows(residual, both)])
        names, scale = names + [names[row] for row in both], np.append(scale, scale[both])
        if names:
            demands.append(Demand(f"violation {len(demands) + 1}", residual, names, scale))

    passed = stack([model.t >= each.time for each in model.switches])
    path = ca.substitute(model.path, model.phases, passed)
    for name, part in slices(model.path_constraints).items():
        if name in model.soft_constraints | model.defining_constraints:
            continue
        own = np.arange(part.start, part.stop)[~conserved(case)[part]]
        add(
            rows(path, own),
            limits.equal[own],
            [limits.names[row] for row in own],
            sizes.limits[own],
        )
    for state, part in placed(model.states):
        for side, excess in enumerate((state.lower - state.symbol, state.symbol - state.upper)):
            bounded = np.flatnonzero(np.isfinite(case.declared["states"][side][part]))
            own = np.array(
                [limits.row_of_bound(part.start + each, side) for each in bounded], dtype=int
            )
            add(
                rows(excess, bounded),
                0 * own,
                [limits.names[row] for row in own],
                sizes.limits[own],
            )
    for each in model.point_constraints:
        if each.name in model.soft_constraints:
            continue
        own_sizes = sizes.conditions[model.boundary.first_constraint :]
        add(
            each.residual,
            each.equal,
            row_names(each),
            own_sizes[model.boundary.constraint_rows[each.name]],
        )
    for state, part in placed(model.states):
        if len(given := np.flatnonzero(state.final.given)):
            symbol = ca.SX.sym(f"final#{len(readings)}", state.size)
            readings.append(Reading(symbol, state.symbol, "final", side="right"))
            names = [f"the final value of {state.labels[row]!r}" for row in given]
            add(
                rows(symbol - state.final.value, given),
                np.ones(len(given)),
                names,
                sizes.states[part][given],
            )
    return demands
