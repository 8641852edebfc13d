"""What must hold at all times, and the constraints that are only bounds in other words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, nonzeros, rows, stack
from transcribe.modelling.components import labels_of, row_names
from transcribe.modelling.operations import constant_slope
from transcribe.modelling.statement import Constraint
from transcribe.modelling.terms import Terms

KINDS = ("states", "controls", "variables")


class SimpleBound(NamedTuple):
    """An inequality `slope`·(z - `value`) <= 0 on one `component` of one `kind` of unknown.

    `row` counts among the path constraints, or for a variable among the point constraints.
    """

    kind: str
    component: int
    row: int
    slope: float
    value: ca.SX

    @property
    def side(self) -> int:
        """0 for a lower bound and 1 for an upper one."""
        return int(self.slope > 0)


class Limits:
    """`residual` has the path constraints, then the bounds of `lower_states` and `upper_states`.

    A solve sees the `simple` constraints as bounds, so that it cannot matter which way they were
    written: `bounds` is `declared_bounds` tightened by them. They, and constraints that repeat an
    earlier one, are not `imposed` as rows.
    """

    def __init__(self, model: Terms) -> None:
        self.declared_bounds = {
            kind: [
                stack([getattr(item, side) for item in getattr(model, kind)])
                for side in ("lower", "upper")
            ]
            for kind in KINDS
        }
        self.simple = _simple_bounds(model)
        self.bounds = {kind: list(sides) for kind, sides in self.declared_bounds.items()}
        for each in self.simple:
            column = self.bounds[each.kind][each.side] = ca.SX(self.bounds[each.kind][each.side])
            tighter = ca.fmin if each.side else ca.fmax
            column[each.component] = tighter(column[each.component], each.value)

        lower, upper = self.bounds["states"]
        below, above = self.lower_states, self.upper_states = finite_rows(lower), finite_rows(upper)
        self.residual = stack(
            [model.path, rows(lower - model.x, below), rows(model.x - upper, above)]
        )
        labels = labels_of(model.states)
        self.names = [name for each in model.path_constraints for name in row_names(each)]
        self.names += [f"the lower bound of {labels[index]!r}" for index in below]
        self.names += [f"the upper bound of {labels[index]!r}" for index in above]
        on_path = _equalities(model.path_constraints)
        self.equal = np.append(on_path, np.zeros(len(below) + len(above), dtype=bool))
        self.imposed = np.ones(len(self.equal), dtype=bool)
        self.imposed[: len(on_path)] = ~repeats(model.path, on_path)
        self.imposed[[each.row for each in self.simple if each.kind != "variables"]] = False

    def row_of_bound(self, state: int, side: int) -> int:
        """Where a bound of a state is in `residual`."""
        below, above = self.lower_states, self.upper_states
        first = len(self.equal) - len(above) - (0 if side else len(below))
        return first + int(np.searchsorted(above if side else below, state))


def finite_rows(bound: ca.SX) -> Array:
    return np.flatnonzero([not row.is_constant() or row.is_regular() for row in bound.elements()])


def repeats(residual: ca.SX, equal: Array) -> Array:
    """The rows that are an earlier one again."""
    if residual.numel() < 2:
        return np.zeros(residual.numel(), dtype=bool)
    keys = [
        (row.element_hash(), each)
        for row, each in zip(ca.cse(residual).elements(), equal, strict=True)
    ]
    first = {key: index for index, key in reversed(list(enumerate(keys)))}
    return np.array([first[key] < index for index, key in enumerate(keys)])


def _equalities(constraints: Sequence[Constraint]) -> Array:
    return np.concatenate([np.zeros(0, dtype=bool), *(each.equal for each in constraints)])


def _simple_bounds(model: Terms) -> list[SimpleBound]:
    if not model.statement.constraints:
        return []
    residual = stack([model.path, *(each.residual for each in model.point_constraints)])
    equal = _equalities([*model.path_constraints, *model.point_constraints])
    unknowns = stack([model.x, model.u, model.v])
    symbols = stack([unknowns, model.t, model.s, *(each.symbol for each in model.readings)])
    slopes, in_row, in_column = nonzeros(ca.jacobian(residual, symbols))
    is_alone = np.bincount(in_row, minlength=len(equal))[in_row] == 1
    firsts = np.cumsum([0, model.nx, model.nu])
    found = []
    for entry in np.flatnonzero(
        is_alone & ~equal[in_row] & (in_column < unknowns.numel())
    ).tolist():
        row, column, slope = int(in_row[entry]), int(in_column[entry]), slopes[entry]
        kind = int(np.searchsorted(firsts, column, side="right")) - 1
        if not slope.is_constant() or constant_slope(residual[row], unknowns[column]) is None:
            continue
        value = -ca.substitute(residual[row], unknowns[column], 0) / slope
        place = row - model.path.numel() * (KINDS[kind] == "variables")
        if place >= 0:
            component = column - int(firsts[kind])
            found.append(SimpleBound(KINDS[kind], component, place, float(slope), value))
    return found
