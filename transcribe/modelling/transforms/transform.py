"""The one way in which a statement is rewritten."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca

from transcribe.arrays import Built
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Statement

_KEPT = 5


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


def kept(model: Model, kind: Any, key: Any, build: Callable[[], Built]) -> Built:
    """The last few rewrites of one kind stay with their model, for solving again."""
    rewrites = model.cache.get(kind, {})
    if key not in rewrites:
        rewrites = model.cache[kind] = dict(list(rewrites.items())[-_KEPT:]) | {key: build()}
    return rewrites[key]
