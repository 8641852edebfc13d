"""Which symbols belong to a problem, and which of them an expression may use."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, stack
from transcribe.errors import ModelError
from transcribe.modelling.operations import nodes_of
from transcribe.modelling.statement import Reading, Statement
from transcribe.modelling.values import NAN_ADVICE, as_column

CONSTANT = frozenset({"parameter"})
DECIDED = CONSTANT | {"variable"}
TIMELESS = DECIDED | {"reading"}
RUNNING = frozenset({"state", "control", "signal", "time"})
ANYTHING = TIMELESS | RUNNING


class Owner(NamedTuple):
    kind: str
    name: str
    reading: Reading | None = None

    def __str__(self) -> str:
        return self.name if self.kind in ("reading", "time") else f"the {self.kind} {self.name!r}"


class Scope:
    """The owner of every scalar symbol in a statement."""

    def __init__(self, statement: Statement) -> None:
        self._owners: dict[int, Owner] = {}
        self._readings = statement.readings
        self._readings_seen = 0
        self.add(statement.t, Owner("time", "the time p.t"))
        for kind in ("parameter", "signal", "state", "control", "variable"):
            for item in getattr(statement, kind + "s"):
                self.add(item.symbol, Owner(kind, item.name))

    def add(self, symbol: ca.SX, owner: Owner) -> None:
        for element in symbol.elements():
            self._owners.setdefault(element.element_hash(), owner)

    def owners(self, expression: ca.SX, what: str) -> list[Owner]:
        """The distinct owners of the symbols in `expression`."""
        count = len(self._readings)
        for reading in self._readings[self._readings_seen : count]:
            self.add(reading.symbol, Owner("reading", f"p.{reading.when}(...)", reading))
        self._readings_seen = count
        found = {}
        for symbol in () if expression.is_constant() else ca.symvar(expression):
            owner = self._owners.get(symbol.element_hash())
            if owner is None:
                raise ModelError(
                    f"{what} uses the symbol {symbol.name()!r}, which belongs to another problem "
                    "or to none. Use the symbols that this problem returned; in a notebook, run "
                    "the cells again from where the problem is made."
                )
            found[id(owner)] = owner
        return list(found.values())

    def readings(self, expression: ca.SX, what: str = "It") -> list[Reading]:
        """The readings that `expression` uses directly."""
        return [owner.reading for owner in self.owners(expression, what) if owner.reading]

    def readings_behind(self, expression: ca.SX) -> list[Reading]:
        """Those that it uses directly or through others, in the order that they were declared."""
        found: set[Reading] = set()
        while new := set(self.readings(expression)) - found:
            found |= new
            expression = stack([each.expression for each in new])
        return [each for each in self._readings if each in found]

    def is_running(self, expression: ca.SX) -> bool:
        """Whether `expression` has a value at each time, and not just one."""
        return any(owner.kind in RUNNING for owner in self.owners(expression, "It"))

    def column(
        self, value: Any, what: str, allowed: Collection[str] = ANYTHING, advice: str = ""
    ) -> ca.SX:
        """`value` as a column, once it is known to use only `allowed` kinds of symbol."""
        return self.checked(as_column(value, what), what, allowed, advice)

    def checked(self, expression: ca.SX, what: str, allowed: Collection[str], advice: str) -> ca.SX:
        for owner in self.owners(expression, what):
            if owner.kind not in allowed:
                raise ModelError(f"{what} cannot depend on {owner}. {advice}".strip())
        if _contains_nan(expression):
            raise ModelError(f"{what} contains NaN. {NAN_ADVICE}")
        return expression

    def scalar(
        self, value: Any, what: str, allowed: Collection[str] = ANYTHING, advice: str = ""
    ) -> ca.SX:
        expression = self.column(value, what, allowed, advice)
        if expression.numel() != 1:
            raise ModelError(
                f"{what} has {expression.numel()} components; expected one. "
                "casadi.sum1 adds a vector up."
            )
        return expression


def _contains_nan(expression: ca.SX) -> bool:
    if expression.is_constant():
        return any(math.isnan(float(each)) for each in expression.elements())
    if expression.is_symbolic():
        return False
    # Evaluating would miss a NaN inside fmax or if_else, so every constant is looked at.
    return any(math.isnan(float(each)) for each in nodes_of(expression, [ca.OP_CONST]))


def split_comparison(comparison: ca.SX, what: str) -> tuple[ca.SX, Array, tuple[ca.SX, ca.SX]]:
    """Rewrite `a <= b`, `b >= a` and `a == b` as a - b, with a mask of the equalities, a and b."""
    residuals, equal, sides = [], [], []
    for row in comparison.elements():
        if row.is_op(ca.OP_LE) or row.is_op(ca.OP_LT) or row.is_op(ca.OP_EQ):
            low, high = row.dep(0), row.dep(1)
            limitless = str(high) == "inf" if high.is_constant() else str(low) == "-inf"
            residuals.append(ca.SX(-1) if limitless and not row.is_op(ca.OP_EQ) else low - high)
        elif row.is_one():
            # CasADi has proved the row true, as it does for x**2 >= 0.
            residuals.append(ca.SX(-1))
            low, high = ca.SX(0), ca.SX(np.inf)
        elif row.is_zero():
            raise ModelError(f"{what} simplifies to 'false', so it can never hold.")
        else:
            raise ModelError(
                f"{what} must be a comparison with <=, >= or ==, but is {row}. "
                "Give each comparison a call of its own."
            )
        equal.append(row.is_op(ca.OP_EQ))
        sides.append((low, high))
    lows, highs = ([pair[side] for pair in sides] for side in (0, 1))
    return stack(residuals), np.array(equal, dtype=bool), (stack(lows), stack(highs))
