"""The one way in which a statement is rewritten."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca

from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Statement


class Transform(NamedTuple):
    """`case` is `original` rewritten. It has the same parameters, and the original's states,
    controls and variables first among its own. `states` gives each original state as an expression
    of its namesake in `case`. `trajectory.restore` maps an answer back."""

    original: Case
    case: Case
    states: ca.SX


def rewritten(case: Case, statement: Statement, states: ca.SX | None = None) -> Transform:
    model = Model(statement, case.model.skipped)
    return Transform(case, Case(model, case.p), case.model.x if states is None else states)


def substituted(statement: Statement, symbols: ca.SX, values: ca.SX) -> Statement:
    """Every expression with `values` for `symbols`, the symbols' own declarations included."""
    return statement.map_expressions(lambda each: ca.substitute(each, symbols, values))
