"""What is known of a formula's sign, with the parameters at their values."""

from __future__ import annotations

import random

import casadi as ca
import sympy

from transcribe.analysis.symbolic.notation import Notation, exact
from transcribe.analysis.symbolic.tidying import length
from transcribe.arrays import Array
from transcribe.modelling.case import Case

# A formula is tried at a random point with this many digits.
_DIGITS = 60
# It is zero throughout if no more than this is left there.
_NOTHING = 1e-40
# No proof of a sign is sought for a longer formula.
_LONGEST = 120


class Signs:
    """Compartments count as positive, and so do signals that always are."""

    def __init__(self, notation: Notation, case: Case, compartments: Array) -> None:
        model = case.model
        self._notation = notation
        self.values = dict(zip(notation(model.p), map(exact, case.p), strict=True))
        self._ranges: dict[sympy.Symbol, sympy.Expr] = {}
        states = zip(notation(model.x), compartments, strict=True)
        self.assume_positive(*(symbol for symbol, is_kept in states if is_kept))
        self._started = {x for x, y in zip(notation(model.x), case.initial, strict=True) if y > 0}
        for signal in model.statement.signals:
            self.assume_positive(*notation(signal.symbol) * bool((signal.values >= 0).all()))
        variables = [each.symbol for each in model.statement.variables]
        for symbols, bounds in ((model.u, case.controls), (ca.vertcat(*variables), case.variables)):
            for symbol, lower, upper in zip(notation(symbols), *bounds, strict=False):
                self._ranges[symbol] = _between(exact(lower), exact(upper))

    def assume_positive(self, *symbols: sympy.Symbol) -> None:
        self._ranges |= {each: sympy.Dummy(positive=True) for each in symbols}

    def is_known_positive(self, symbol: sympy.Symbol) -> bool:
        return symbol in self._ranges and bool(self._ranges[symbol].is_positive)

    def of(self, expression: sympy.Expr) -> int | None:
        """1, -1 or 0; or None if it may vary, or is not proved."""
        if length(expression) > _LONGEST:
            return None
        value = expression.xreplace(self._constants() | self._ranges)
        for form in (value, sympy.factor_terms(sympy.together(value))):
            for sign, is_so in ((1, form.is_positive), (-1, form.is_negative), (0, form.is_zero)):
                if is_so:
                    return sign
        return None

    def may_divide(self, expression: sympy.Expr) -> bool:
        """Whether each factor has a sign, or is a state that starts positive."""
        bases = (each.as_base_exp()[0] for each in sympy.Mul.make_args(expression))
        return all(each in self._started or self.of(each) for each in bases)

    def vanishes(self, expression: sympy.Expr, at_values: bool = False) -> bool:
        """Whether it is zero for all values of its symbols, or of all but the parameters."""
        return is_zero(self._notation, expression, self.values if at_values else {})

    def _constants(self) -> dict[sympy.Symbol, sympy.Expr]:
        return _exact_decimals(self._notation) | self.values


def _exact_decimals(notation: Notation) -> dict[sympy.Symbol, sympy.Expr]:
    return {symbol: exact(value) for symbol, value in notation.decimals.items()}


def is_zero(
    notation: Notation, expression: sympy.Expr, given: dict[sympy.Symbol, sympy.Expr]
) -> bool:
    """An identity holds at a random point, and anything else all but surely does not. A function
    with branches counts as a symbol, since one point would see one branch alone."""
    expression = sympy.sympify(expression.xreplace(_exact_decimals(notation) | given))
    generator = random.Random(0)
    branching = expression.atoms(sympy.Piecewise, sympy.Max, sympy.Min, sympy.Heaviside, sympy.Abs)
    unknown = branching | expression.free_symbols | expression.atoms(sympy.Derivative, sympy.Subs)
    point = {
        each: sympy.Float(generator.uniform(0.5, 1), _DIGITS)
        for each in sorted(unknown, key=sympy.default_sort_key)
    }
    value = abs(expression.xreplace(point).evalf(_DIGITS))
    return bool(value.is_Number and value.is_finite and value < _NOTHING)


def _between(lower: sympy.Expr, upper: sympy.Expr) -> sympy.Expr:
    """A formula that takes every value inside the bounds, in a way that SymPy can reason about."""
    free = sympy.Dummy(positive=True)
    if lower.is_infinite:
        return sympy.Dummy(real=True) if upper.is_infinite else upper - free
    if lower == upper:
        upper = sympy.oo
    return lower + free if upper.is_infinite else (lower + upper * free) / (1 + free)
