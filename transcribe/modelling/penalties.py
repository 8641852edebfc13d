"""Constraints that may be broken at a price.

A solve pays for a slack that takes up the excess, which keeps the programme smooth. A simulation
pays for the excess itself.
"""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from transcribe.arrays import stack
from transcribe.modelling.components import symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Constraint, Control, Output, Statement, Unknown
from transcribe.modelling.values import as_labels
from transcribe.modelling.windows import confined


def with_soft_constraint(
    statement: Statement, constraint: Constraint, price: ca.SX, is_running: bool
) -> Statement:
    """Outputs report each slack under its own name, and what is paid in all."""
    signs = {f"excess over {constraint.name}": np.ones(constraint.size)}
    if constraint.equal.any():
        signs[f"shortfall under {constraint.name}"] = -1.0 * constraint.equal
    lower, upper = ca.SX.zeros(constraint.size), ca.SX(ca.DM.inf(constraint.size))
    residual, slacks, outputs = constraint.residual, [], []
    for name, sign in signs.items():
        symbol, labels = ca.SX.sym(name, len(sign)), as_labels(name, None, len(sign))
        fields = name, symbol, labels, lower, upper, None, None
        slacks.append(
            Control(*fields, during=constraint.during) if is_running else Unknown(*fields)
        )
        excess = stack([ca.fmax(ca.DM(sign) * constraint.residual, 0)])
        outputs.append(
            Output(name, confined(excess, statement.t, constraint.during), labels, not is_running)
        )
        residual = residual - ca.DM(sign) * symbol

    def paid(excesses: list[ca.SX]) -> ca.SX:
        total = stack([ca.sum1(price * sum(excesses))])
        return statement.read("integral", total) if is_running else total

    name, kind = f"penalty for {constraint.name}", "controls" if is_running else "variables"
    penalty = Output(name, paid([each.symbol for each in outputs]), (name,), not is_running)
    return dataclasses.replace(
        statement,
        **{kind: (*getattr(statement, kind), *slacks)},  # type: ignore[arg-type]
        constraints=(
            *statement.constraints,
            dataclasses.replace(constraint, residual=residual, is_soft=True),
        ),
        outputs=(*statement.outputs, *outputs, penalty),
        slacks=statement.slacks | {each.name: each.symbol for each in outputs},
        charge=statement.charge + paid([each.symbol for each in slacks]),
    )


def tight(model: Model, expression: ca.SX) -> ca.SX:
    """With what each slack stands for in its place."""
    return without_slacks(model.statement, expression)


def without_slacks(statement: Statement, expression: ca.SX) -> ca.SX:
    """As `tight`, for a statement that need not be complete."""
    if not (least := statement.slacks):
        return expression
    slacks = [each for each in statement.named if each.name in least]
    return ca.substitute(expression, symbols_of(slacks), stack([least[x.name] for x in slacks]))
