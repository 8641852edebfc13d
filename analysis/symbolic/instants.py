"""Symbols for a quantity at one time, as S(T), and for what is derived from one, as S'."""

from __future__ import annotations

from typing import NamedTuple

import sympy

from transcribe.analysis.symbolic.notation import Notation, Rank
from transcribe.analysis.symbolic.page import formula_text
from transcribe.modelling.statement import Side

_SIDES = {None: ("", ""), "left": ("-", "^-"), "right": ("+", "^+")}


class Instant(NamedTuple):
    """With a `side`, it is just before or just after the `time`."""

    time: sympy.Expr
    side: Side | None = None


class Instants:
    """`values` has each symbol that was made, by its quantity and its instant."""

    def __init__(self, notation: Notation) -> None:
        self._notation = notation
        self.values: dict[tuple[sympy.Symbol, Instant], sympy.Symbol] = {}
        statement = notation.statement
        running = (*statement.states, *statement.controls, *statement.signals)
        self._running = set(notation.of(running).values())

    def value(self, symbol: sympy.Symbol, instant: Instant) -> sympy.Symbol:
        if (symbol, instant) not in self.values:
            name, tex = formula_text(self._notation, instant.time)
            side, side_tex = _SIDES[instant.side]
            if side and not instant.time.is_Atom:
                name, tex = f"({name})", f"({tex})"
            self.values[symbol, instant] = self.marked(
                symbol, f"({name}{side})", f"({tex}{side_tex})"
            )
        return self.values[symbol, instant]

    def at(self, expression: sympy.Expr, instant: Instant) -> sympy.Expr:
        running = sorted(expression.free_symbols & self._running, key=self._number)
        values = {each: self.value(each, instant) for each in running}
        return expression.xreplace(values | {self._notation.t: instant.time})

    def marked(self, symbol: sympy.Symbol, mark: str, tex: str | None = None) -> sympy.Symbol:
        look = self._notation.looks[symbol.name]
        return self._notation.new(symbol.name + mark, look.tex + (tex or mark), look.rank)

    def indexed(self, stem: str, symbol: sympy.Symbol) -> sympy.Symbol:
        """A Greek letter that belongs to `symbol`, as its costate does."""
        look = rf"\{stem}_{{{self._notation.looks[symbol.name].tex}}}"
        return self._notation.new(f"{stem}_{symbol.name}", look, Rank.MULTIPLIER)

    def _number(self, symbol: sympy.Symbol) -> int:
        return self._notation.looks[symbol.name].number
