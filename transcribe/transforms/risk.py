"""One cost from those of many scenarios: their mean, their worst, or the mean of a tail."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, stack
from transcribe.modelling.statement import Constraint, Parameter, Statement, Unknown
from transcribe.results.question import Outlook

# The names in the risk's own terms.
THRESHOLD = "cost at risk"
UNIT = "size of the costs"
_BEYOND = "cost beyond that"


class Blend(NamedTuple):
    """Costs that stand for groups of scenarios, a row each, with these `weights`. Each is made of
    `sums` of the solved scenarios' costs without their charges, shares of those `charges`, and one
    of the `offsets`. As parameters, they can change without a new rewrite."""

    sums: Any
    charges: Any
    offsets: Any
    weights: Any

    def costs(self, costs: Array, charges: Array) -> Array:
        return self.sums @ (costs - charges) + self.charges @ charges + self.offsets

    def values(self) -> Array:
        return np.concatenate([np.ravel(each, order="F") for each in self])


def with_risk(
    statement: Statement, copies: list[Statement], outlook: Outlook, groups: int
) -> Statement:
    """The risk is of the `copies`' costs, or of a blend of them if that has any `groups`.

    The tail's mean is the least of z + E[max(cost - z, 0)] / (1 - risk), by Rockafellar and
    Uryasev, "Optimization of conditional value-at-risk".
    """
    if groups:
        statement, column, weights = _blended(statement, copies, groups)
    else:
        counted = np.flatnonzero(outlook.weights)
        column = stack([copies[each].minimised for each in counted])
        weights = ca.SX(ca.DM(np.array(outlook.weights)[counted]))
    if outlook.risk == 0:
        return dataclasses.replace(statement, objective=ca.dot(weights, column))

    # In units of the costs. Nothing else tells a solver, or the verdict, how far they may move.
    unit = Parameter(UNIT, ca.SX.sym(UNIT), (UNIT,), np.array(1.0))

    def variable(name: str, size: int, lowest: float) -> Unknown:
        lower, upper = (ca.SX(ca.DM(np.full(size, each))) for each in (lowest, np.inf))
        return Unknown(
            name, ca.SX.sym(name, size), (name,) * size, lower, upper, None, np.ones(size)
        )

    variables = [variable(THRESHOLD, 1, -np.inf)]
    objective, residual = variables[0].symbol, column / unit.symbol - variables[0].symbol
    if groups or not outlook.is_worst:
        variables.append(beyond := variable(_BEYOND, column.numel(), 0.0))
        objective = objective + ca.dot(weights, beyond.symbol) / (1 - outlook.risk)
        residual = residual - beyond.symbol
    return dataclasses.replace(
        statement,
        parameters=(*statement.parameters, unit),
        variables=(*statement.variables, *variables),
        constraints=(*statement.constraints, Constraint.of(THRESHOLD, residual)),
        objective=unit.symbol * objective,
    )


def _blended(
    statement: Statement, copies: list[Statement], groups: int
) -> tuple[Statement, ca.SX, ca.SX]:
    """With the blend's parameters; and the groups' costs and weights."""
    sizes = Blend(groups * len(copies), groups * len(copies), groups, groups)
    parameters = [Parameter.blank(f"{k} of the blend", x) for k, x in sizes._asdict().items()]
    sums, charges, offsets, weights = (ca.reshape(x.symbol, groups, -1) for x in parameters)
    uncharged = stack([dataclasses.replace(each, charge=0.0).minimised for each in copies])
    column = sums @ uncharged + charges @ stack([ca.SX(each.charge) for each in copies]) + offsets
    statement = dataclasses.replace(statement, parameters=(*statement.parameters, *parameters))
    return statement, column, weights
