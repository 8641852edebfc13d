"""A problem as it was declared, written out. It need not be complete."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
import sympy

from transcribe.analysis.size import is_short
from transcribe.analysis.symbolic.instants import Instant, Instants
from transcribe.analysis.symbolic.notation import Notation, Rank
from transcribe.analysis.symbolic.page import Page
from transcribe.modelling.penalties import without_slacks
from transcribe.modelling.statement import (
    Constraint,
    Control,
    Delay,
    Rate,
    Reading,
    Statement,
    Unknown,
    Window,
)

# A list of dates or levels that is longer is shown by its ends.
_MOST_LISTED = 6
# The values of a parameter with more components would crowd out the equations.
_MOST_VALUES = 16


def equations(statement: Statement) -> Page:
    return _Writer(statement).page


def span_of(notation: Notation) -> tuple[sympy.Expr, sympy.Expr]:
    """The start and the end. A problem with no horizon yet ends at T."""
    if notation.statement.horizon is None:
        return sympy.S.Zero, notation.new("T", "T", Rank.PARAMETER)
    start, end = map(notation.one, notation.statement.horizon)
    return start, end


def remark_on(notation: Notation, window: Window | None) -> tuple[Any, ...]:
    first, last = map(notation.one, window) if window else (-sympy.oo, sympy.oo)
    since = ("from t =", first) * (not first.is_infinite)
    return since + ("until t =", last) * (not last.is_infinite)


class _Writer:
    def __init__(self, statement: Statement) -> None:
        self.statement, self.notation = statement, Notation(statement)
        self.instants = Instants(self.notation)
        self.page = Page(self.notation, f"Problem {statement.name!r}")
        self.start, self.end = span_of(self.notation)
        for reading in statement.readings:
            self.notation.define(reading.symbol, self._read(reading))
        self._objective()
        self._dynamics()
        self._ends()
        self._impulses()
        for each in (*statement.controls, *statement.variables, *statement.states):
            if each.name not in statement.slacks:
                self._limits(each)
        for constraint in statement.constraints:
            self._constraint(constraint)
        self._outputs()
        self._constants()
        self.page.abbreviate()

    def _read(self, reading: Reading) -> list[sympy.Expr]:
        parts = self.notation(without_slacks(self.statement, reading.expression))
        if reading.when == "integral":
            return [sympy.Integral(each, (self.notation.t, self.start, self.end)) for each in parts]
        if reading.time is None:
            instant = Instant(self.start if reading.when == "initial" else self.end)
        else:
            side = reading.side if self.statement.impulses else None
            instant = Instant(self.notation.one(reading.time), side)
        return [self.instants.at(each, instant) for each in parts]

    def _objective(self) -> None:
        statement = self.statement
        if statement.objective is not None:
            title = "minimise" if statement.sense > 0 else "maximise"
            objective = without_slacks(self.statement, statement.sense * statement.minimised)
            self.page.add(title, self.notation.one(objective))

    def _dynamics(self) -> None:
        notation, step = self.notation, self.statement.step
        given = step.after if step else self.statement.rates
        for state in self.statement.states:
            if state.name not in given:
                self.page.note("dynamics", f"{state.name} has no rate yet.")
                continue
            noise = notation(self.statement.noise.get(state.name, ca.SX.zeros(state.size)))
            rows = zip(notation(state.symbol), notation(given[state.name]), noise, strict=True)
            for symbol, rate, size in rows:
                if step:
                    left = self.instants.value(
                        symbol, Instant(notation.t + notation.one(step.every))
                    )
                else:
                    left = self.instants.marked(symbol, "'")
                self.page.add("dynamics", left, "=", rate, *("with noise", size) * (size != 0))
        for control in self.statement.controls:
            if isinstance(control.source, Delay):
                self._delay(control, control.source)

    def _delay(self, control: Control, delay: Delay) -> None:
        notation, lag = self.notation, self.notation.one(delay.lag)
        for row, (symbol, of) in enumerate(
            zip(notation(control.symbol), notation(delay.of), strict=True)
        ):
            if symbol.name in control.labels:
                self.page.add(
                    "dynamics", symbol, "=", self.instants.at(of, Instant(notation.t - lag))
                )
            past = (
                "a given function" if callable(delay.history) else notation.one(delay.history[row])
            )
            self.page.add("history", of, "=", past, "for", notation.t, "<", self.start)

    def _ends(self) -> None:
        notation = self.notation
        values = {}
        for time, end in ((self.start, "initial"), (self.end, "final")):
            for item in (*self.statement.states, *self.statement.controls):
                pinned: Any = getattr(item, end, None)
                for row in np.flatnonzero(pinned.given).tolist() if pinned else ():
                    left = self.instants.value(notation.one(item.symbol[row]), Instant(time))
                    values[left] = notation.one(pinned.value[row])
        if self.statement.horizon is not None:
            self.page.add("dynamics", "for", self.start, "<=", notation.t, "<=", self.end)
        self.page.add_values("boundary values", values)

    def _impulses(self) -> None:
        notation, states = self.notation, {each.name: each for each in self.statement.states}
        for impulse in self.statement.impulses:
            title = f"{'optional ' * impulse.optional}impulse {impulse.name!r}"
            time = notation.one(impulse.time)
            before, after = Instant(time, "left"), Instant(time, "right")
            for name, jump in impulse.jump.items():
                for symbol, value in zip(
                    notation(states[name].symbol), notation(jump), strict=True
                ):
                    left = self.instants.value(symbol, after)
                    self.page.add(title, left, "=", self.instants.at(value, before))
            if not impulse.cost.is_zero():
                cost = self.instants.at(notation.one(impulse.cost), before)
                self.page.add(title, "at the cost", cost)

    def _limits(self, item: Unknown) -> None:
        notation, kind = self.notation, getattr(item, "kind", None)
        title = "bounds" if hasattr(item, "final") or kind not in (None, "control") else "decisions"
        remark = self._restrictions(item) if isinstance(item, Control) else ()
        for symbol, lower, upper in zip(
            *map(notation, (item.symbol, item.lower, item.upper)), strict=True
        ):
            if not upper.is_infinite:
                below = (lower, "<=") * (not lower.is_infinite)
                self.page.add(title, *below, symbol, "<=", upper, *remark)
            elif not lower.is_infinite:
                self.page.add(title, symbol, ">=", lower, *remark)
            elif title == "decisions":
                self.page.add(title, symbol, "has no bounds", *remark)

    def _restrictions(self, control: Control) -> tuple[Any, ...]:
        remark = remark_on(self.notation, control.during)
        remark = ("acts", *remark) if remark else ()
        if control.changes_at is not None and not isinstance(control.source, Rate):
            dates = self._listed(control.changes_at)
            remark += ("changes at", *dates) if dates else ("at one level",)
        if control.levels is not None:
            remark += ("is one of", *self._listed(ca.SX(ca.DM(control.levels.choices))))
            if not control.levels.dwell.is_zero():
                remark += ("for at least", self.notation.one(control.levels.dwell))
        return remark

    def _listed(self, column: ca.SX) -> list[Any]:
        count = column.numel()
        shown = range(count) if count <= _MOST_LISTED else (0, 1, None, count - 1)
        values = ["..." if row is None else self.notation.one(column[row]) for row in shown]
        return [part for each in values for part in (",", each)][1:]

    def _constraint(self, constraint: Constraint) -> None:
        assert constraint.sides is not None
        remark = (f"({constraint.name})", *remark_on(self.notation, constraint.during))
        if constraint.chance is not None:
            remark += (f"with chance {constraint.chance:g}",)
        if constraint.is_soft:
            remark += ("or at a penalty",)
        rows = zip(*map(self.notation, constraint.sides), constraint.equal, strict=True)
        for low, high, is_equal in rows:
            if low.free_symbols - self.notation.decimals.keys() or is_equal:
                self.page.add("constraints", low, "=" if is_equal else "<=", high, *remark)
            else:
                self.page.add("constraints", high, ">=", low, *remark)

    def _outputs(self) -> None:
        notation, statement = self.notation, self.statement
        penalties = {f"penalty for {x.name}" for x in statement.constraints if x.is_soft}
        outputs = [x for x in statement.outputs if x.name not in {*statement.slacks, *penalties}]
        if not is_short([each.symbol for each in outputs]):
            return self.page.note("outputs", ", ".join(each.name for each in outputs))
        for output in outputs:
            names = zip(output.labels, notation.tex_of(output), strict=True)
            for name, value in zip(names, notation(output.symbol), strict=True):
                self.page.add("outputs", notation.new(*name, Rank.STATE), "=", value)
        return None

    def _constants(self) -> None:
        notation, parameters = self.notation, self.statement.parameters
        values = {
            symbol: sympy.Float(value)
            for each in parameters
            if each.size <= _MOST_VALUES
            for symbol, value in zip(notation(each.symbol), each.value.ravel("F"), strict=True)
        }
        self.page.add_values("where", values)
        for each in parameters:
            if each.size > _MOST_VALUES:
                self.page.note("where", f"{each.name} has {each.size} values.")
        for signal in self.statement.signals:
            self.page.note("where", f"{signal.name} is data, at {len(signal.times)} times.")
