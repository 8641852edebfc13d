"""A limit on the greater of two things, as in fabs(u) <= 1, is a limit on each.

A slack for such a kink could lie anywhere between it and the limit, which slows every solve.
"""

from __future__ import annotations

import dataclasses
import itertools
from typing import NamedTuple

import casadi as ca

from transcribe.arrays import remembered, stack
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Constraint
from transcribe.modelling.switches import kinks_in, rebuilt
from transcribe.modelling.transforms.surfaces import branches, operands_of, surfaces_of

# Each kink doubles the rows, so a sum of more than this many is left to slacks.
_MOST_KINKS = 3


class Branched(NamedTuple):
    """`parts` has, for each constraint that was split, the names of all that it became."""

    model: Model
    parts: dict[str, list[str]]


@remembered
def branched(model: Model) -> Branched | None:
    """None if no constraint splits."""
    if surfaces_of(model) is None:
        return None
    statement, constraints, parts = model.statement.bare(), [], {}
    for each in statement.constraints:
        own = [each] if each.name in model.soft_constraints or each.equal.any() else _parts(each)
        constraints += own
        if len(own) > 1:
            parts[each.name] = [part.name for part in own]
    whole = dataclasses.replace(statement, constraints=tuple(constraints))
    return Branched(Model(whole), parts) if parts else None


def _parts(constraint: Constraint) -> list[Constraint]:
    if not kinks_in(constraint.residual):
        return [constraint]
    rows = map(_split, constraint.residual.elements())
    return [
        dataclasses.replace(
            constraint,
            name=f"{constraint.name}, branch {number + 1}" if number else constraint.name,
            residual=stack(column),
        )
        for number, column in enumerate(itertools.zip_longest(*rows, fillvalue=ca.SX(-1)))
    ]


def _split(row: ca.SX) -> list[ca.SX]:
    """Rows of which it is the greatest. Each keeps all its symbols, and so is a constraint of
    the same kind."""
    kinks, value = kinks_in(row), ca.SX.sym("kink")
    for kink in kinks if len(kinks) <= _MOST_KINKS else ():
        outer = _with_symbol(row, kink, value)
        slope, (way, *sides) = ca.jacobian(outer, value), branches(kink.op(), operands_of(kink))
        if slope.is_constant() and way * float(slope) > 0:
            both = [ca.substitute(outer, value, way * side) for side in sides]
            if all(_symbols_in(each) == _symbols_in(row) for each in both):
                return [piece for each in both for piece in _split(each)]
    return [row]


def _with_symbol(row: ca.SX, kink: ca.SX, symbol: ca.SX) -> ca.SX:
    return rebuilt(
        row, lambda node, _: symbol if node.element_hash() == kink.element_hash() else None
    )


def _symbols_in(row: ca.SX) -> set[int]:
    return {each.element_hash() for each in ca.symvar(row)}
