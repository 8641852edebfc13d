"""Formulas in titled groups, printed as plain text or as LaTeX."""

from __future__ import annotations

import collections
import itertools
import re
import textwrap
from collections.abc import Mapping
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from transcribe.analysis.symbolic import tex
from transcribe.analysis.symbolic.notation import Look, Notation, Rank
from transcribe.analysis.symbolic.tidying import is_negated, is_total, length

# A sum goes on to a new line once it is this long: about the width of a page.
_LINE = 34
# The same for a note, in characters.
_NOTE_WIDTH = 90
_VALUES_A_LINE = 5
# A total that is used this often gets a name.
_OFTEN = 3
# Enough for any number that was typed, and few enough to hide the rounding of a sum.
_DIGITS = 12
_RELATIONS = {"<=": r"\le", ">=": r"\ge", "=": "=", ">": "{>}", "<": "{<}", ",": r",\quad"}

# Formulas, with relations such as "=" and words between them.
Row = tuple[Any, ...]


def _is_phrase(factor: sympy.Expr) -> bool:
    """A name of several words needs brackets, or it would run into its neighbours."""
    return bool(factor.is_Symbol and re.match(r"[^(\[]*[-+*/ ]", factor.name))


class _Arranging:
    """Sums and products in a paper's order, where SymPy's is by the alphabet."""

    looks: Mapping[str, Look]
    doprint: Any

    def place(self, expression: sympy.Expr) -> list[tuple[int, int]]:
        looks = (self.looks[each.name] for each in expression.free_symbols)
        return sorted(((each.rank, each.number) for each in looks), reverse=True)

    def terms(self, total: sympy.Expr) -> list[sympy.Expr]:
        terms = sorted(sympy.Add.make_args(total), key=lambda x: (self.place(x), str(x)))
        # A time is written t + 7, and no sum starts with a minus sign unless it must.
        leaders = [x for x in terms if x.is_Symbol and x.name == "t"]
        first = next((each for each in (*leaders, *terms) if not is_negated(each)), terms[0])
        return [first, *(each for each in terms if each is not first)]

    def signed(self, term: sympy.Expr) -> str:
        return f"- {self.doprint(-term)}" if is_negated(term) else f"+ {self.doprint(term)}"

    def _print_Add(self, total: sympy.Add, order: str | None = None) -> str:
        first, *others = self.terms(total)
        return " ".join([self.doprint(first), *map(self.signed, others)])

    def fraction(self, term: sympy.Mul) -> tuple[str, list[sympy.Expr], list[sympy.Expr]]:
        """Its sign, and the factors above and below the line."""
        number, rest = term.as_coeff_Mul()
        size = abs(number)
        numbers = [size.p, size.q] if size.is_Rational else [size, 1]
        above, below = ([sympy.sympify(each)] * (float(each) != 1) for each in numbers)

        def order(factor: sympy.Expr) -> tuple[Any, ...]:
            place = self.place(factor)
            is_long = not factor.as_base_exp()[0].is_Atom and place[:1] > [(Rank.STATE, 0)]
            return is_long, place, str(factor)

        for factor in sorted(sympy.Mul.make_args(rest), key=order):
            is_divisor = factor.is_Pow and factor.exp.is_Number and factor.exp < 0
            (below if is_divisor else above).append(1 / factor if is_divisor else factor)
        return "-" * bool(number < 0), above or [sympy.S.One], below


class _Text(_Arranging, StrPrinter):
    def _print_Mul(self, term: sympy.Mul) -> str:
        sign, *sides = self.fraction(term)
        above, below = (
            "*".join(f"({self.doprint(x)})" if x.is_Add else self.doprint(x) for x in side)
            for side in sides
        )
        return sign + above + (f"/({below})" if len(sides[1]) > 1 else below and f"/{below}")

    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        return f"{{{symbol.name}}}" if _is_phrase(symbol) else symbol.name

    def _print_Float(self, number: sympy.Float) -> str:
        return f"{float(number):.{_DIGITS}g}"

    def _print_Infinity(self, _: Any) -> str:
        return "inf"

    def _print_Integral(self, integral: sympy.Integral) -> str:
        start, end = map(self.doprint, integral.limits[0][1:])
        return f"integral({self.doprint(integral.function)}, t = {start}..{end})"

    def _print_Piecewise(self, choice: sympy.Piecewise) -> str:
        cases = [
            self.doprint(value) + ("" if when is sympy.true else f" if {self.doprint(when)}")
            for value, when in choice.args
        ]
        return f"({' else '.join(cases)})"

    def _print_Max(self, choice: sympy.Max | sympy.Min) -> str:
        parts = map(self.doprint, sorted(choice.args, key=length))
        return f"{type(choice).__name__.lower()}({', '.join(parts)})"

    _print_Min = _print_Max


class _Latex(_Arranging, LatexPrinter):
    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        return self.looks[symbol.name].tex

    def _print_Pow(self, power: sympy.Pow) -> str:
        if power.base.is_Symbol and power.exp.is_Integer and power.exp > 0:
            return f"{{{self.doprint(power.base)}}}^{{{power.exp}}}"
        return super()._print_Pow(power)

    def _print_Mul(self, term: sympy.Mul) -> str:
        sign, above, below = self.fraction(term)
        if not below:
            return sign + self._factors(above, is_alone=False)
        # A long factor, such as a difference of costates, stands beside the fraction.
        beside = [above.pop()] if len(above) > 1 and self._is_weight(above[-1]) else []
        fraction = rf"\frac{{{self._factors(above)}}}{{{self._factors(below)}}}"
        return sign + fraction + self._factors(beside, is_alone=False)

    def _is_weight(self, factor: sympy.Expr) -> bool:
        return factor.is_Add and self.place(factor)[:1] > [(Rank.MULTIPLIER, 0)]

    def _factors(self, factors: list[sympy.Expr], is_alone: bool = True) -> str:
        is_bare = is_alone and len(factors) == 1
        printed = [
            rf"\left({self.doprint(each)}\right)"
            if (each.is_Add or _is_phrase(each)) and not is_bare
            else self.doprint(each)
            for each in factors
        ]
        return r"\,".join(printed)

    def _print_Float(self, number: sympy.Float) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", f"{float(number):.{_DIGITS}g}")

    def _print_Max(self, choice: sympy.Max | sympy.Min, exp: str | None = None) -> str:
        parts = ", ".join(map(self.doprint, sorted(choice.args, key=length)))
        name = type(choice).__name__.lower()
        return rf"\{name}\left({parts}\right)" + (f"^{{{exp}}}" if exp else "")

    _print_Min = _print_Max

    def _print_AppliedUndef(self, call: sympy.Expr, exp: str | None = None) -> str:
        arguments = ", ".join(map(self.doprint, call.args))
        name = tex.name(call.func.__name__)
        return rf"{name}\left({arguments}\right)" + (f"^{{{exp}}}" if exp else "")


class Page:
    """`groups` has rows of formulas, and notes in words, by their titles."""

    def __init__(self, notation: Notation, title: str) -> None:
        self.title, self._notation = title, notation
        self.groups: dict[str, list[Row | str]] = {}

    def add(self, title: str, *parts: Any) -> None:
        finished = self._notation.finished
        row = tuple(each if isinstance(each, str) else finished(each) for each in parts)
        self.groups.setdefault(title, []).append(row)

    def add_values(self, title: str, values: Mapping[sympy.Expr, sympy.Expr]) -> None:
        """Several to a line."""
        parts = [part for name, value in values.items() for part in (",", name, "=", value)]
        for first in range(0, len(parts), width := 4 * _VALUES_A_LINE):
            self.add(title, *parts[first + 1 : first + width])

    def note(self, title: str, words: str) -> None:
        if words not in self.groups.setdefault(title, []):
            self.groups[title].append(words)

    def abbreviate(self) -> None:
        """Name each total that comes again and again, as a paper does with the population."""
        rows = [row for rows in self.groups.values() for row in rows if not isinstance(row, str)]
        formulas = [part for row in rows for part in row if not isinstance(part, str)]
        nodes = (node for each in formulas for node in sympy.preorder_traversal(each))
        looks, names, numbers = self._notation.looks, {}, itertools.count(1)
        for total, count in collections.Counter(filter(is_total, nodes)).items():
            ranks = {looks[each.name].rank for each in total.free_symbols}
            if count >= _OFTEN and max(ranks) == Rank.STATE:
                is_everyone = all(each.is_Symbol for each in total.args) and ranks == {Rank.STATE}
                name = "N" if is_everyone and "N" not in looks else f"Sigma{next(numbers)}"
                symbol = self._notation.new(name, tex.name(name), Rank.STATE)
                names[total] = self._notation.finished(symbol)
        others = {x - part: name - part for x, name in names.items() for part in x.args}
        for group in self.groups.values():
            for index, row in enumerate(group):
                if not isinstance(row, str):
                    parts = (x if isinstance(x, str) else x.xreplace(others | names) for x in row)
                    group[index] = tuple(parts)
        self.groups.setdefault("where", [])[:0] = [(name, "=", x) for x, name in names.items()]

    def text(self) -> str:
        printer, lines = self._printer(_Text), [self.title]
        for title, rows in (each for each in self.groups.items() if each[1]):
            lines.append(f"{title}:")
            for row in rows:
                if isinstance(row, str):
                    lines += [f"  {each}" for each in textwrap.wrap(row, _NOTE_WIDTH)]
                else:
                    parts = (x if isinstance(x, str) else printer.doprint(x) for x in row)
                    lines.append("  " + " ".join(parts).replace(" , ", ", "))
        return "\n".join(lines)

    def latex(self) -> str:
        printer, lines = self._printer(_Latex), []
        for title, rows in (each for each in self.groups.items() if each[1]):
            lines.append(rf"\rule{{0pt}}{{3ex}}&{tex.words(f'{title}:')}")
            for row in rows:
                if isinstance(row, str):
                    notes = textwrap.wrap(row, _NOTE_WIDTH)
                    lines += [rf"&\quad {tex.words(each)}" for each in notes]
                else:
                    lines += _latex_lines(printer, row)
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def for_jupyter(self) -> str:
        return f"$\\displaystyle {self.latex()}$"

    def _printer(self, kind: type[Any]) -> Any:
        printer = kind()
        printer.looks = self._notation.looks
        return printer


def _latex_lines(printer: _Latex, row: Row) -> list[str]:
    lines, filled = [r"&\quad"], 0
    for part in row:
        if isinstance(part, str):
            lines[-1] += " " + (_RELATIONS.get(part) or rf"\;{tex.words(part)}\;")
            continue
        first, *others = printer.terms(part) if part.is_Add else [part]
        lines[-1] += f" {printer.doprint(first)}"
        filled += length(first)
        for term in others:
            if (filled := filled + length(term) + 1) > _LINE:
                lines.append(r"&\qquad\quad {}")
                filled = length(term)
            lines[-1] += f" {printer.signed(term)}"
    return lines


def formula_text(notation: Notation, expression: sympy.Expr) -> tuple[str, str]:
    """One formula, as plain text and in LaTeX."""
    page, finished = Page(notation, ""), notation.finished(expression)
    return page._printer(_Text).doprint(finished), page._printer(_Latex).doprint(finished)
