"""Whether a model is small enough to write out. This needs no SymPy, so it answers at once."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from transcribe.arrays import stack
from transcribe.modelling.operations import nodes_of, operands_of
from transcribe.modelling.statement import Statement

# Each state takes a line, and its adjoint another. No paper prints more.
_MOST_STATES = 50
# Symbols and operations in all the formulas together: about four pages.
_MOST_SIGNS = 6000


def excess(statement: Statement) -> str | None:
    """What makes it too large, if anything."""
    count = sum(each.size for each in statement.states)
    if count > _MOST_STATES:
        return f"it has {count:,} states, and the limit is {_MOST_STATES}"
    if not is_short(_expressions(statement), _MOST_SIGNS):
        return f"its formulas have over {_MOST_SIGNS:,} symbols and operations"
    return None


def is_short(expressions: Sequence[ca.SX], most: int = _MOST_SIGNS) -> bool:
    """CasADi keeps a repeated part once, but a formula has it wherever it is used."""
    column = stack(expressions)
    if ca.n_nodes(column) > most:
        return False
    lengths: dict[int, int] = {}
    for node in nodes_of(column):
        parts = (lengths.get(each.element_hash(), 1) for each in operands_of(node))
        lengths[node.element_hash()] = 1 + sum(parts)
    return sum(lengths.get(each.element_hash(), 1) for each in column.elements()) <= most


def _expressions(statement: Statement) -> list[ca.SX]:
    dynamics = statement.step.after if statement.step else statement.rates
    return [
        statement.minimised,
        *dynamics.values(),
        *(each.symbol for each in statement.controls),
        *(each.residual for each in statement.constraints),
        *(each.expression for each in statement.readings),
        *(part for each in statement.impulses for part in (each.cost, *each.jump.values())),
    ]
