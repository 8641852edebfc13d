"""A problem's symbols and expressions in SymPy, under the user's own names."""

from __future__ import annotations

import enum
import math
import operator
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import casadi as ca
import sympy

from transcribe.analysis.symbolic import tex
from transcribe.analysis.symbolic.tidying import product
from transcribe.arrays import stack
from transcribe.modelling.operations import nodes_of, operands_of
from transcribe.modelling.statement import Delay, Named, Statement

# A number that takes more digits than this is shown as a fraction, if it is one, such as 1/70.
_SHORT_DIGITS = 8
# Its numerator times its denominator is at most this.
_SIMPLE_FRACTION = 100_000
# Python's arithmetic leaves a number this near to the fraction that was meant.
_ROUNDING = 4e-16
# Whole numbers from here on are shown with an exponent.
_HUGE = 1e9

_SAME_NAMES = "sqrt exp log sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf"
_FUNCTIONS: dict[int, Callable[..., Any]] = {
    **{getattr(ca, f"OP_{each.upper()}"): getattr(sympy, each) for each in _SAME_NAMES.split()},
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: product,
    ca.OP_DIV: lambda a, b: product(a, 1 / b),
    ca.OP_NEG: operator.neg,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_EXPM1: lambda a: sympy.exp(a) - 1,
    ca.OP_LOG1P: lambda a: sympy.log(1 + a),
    ca.OP_HYPOT: lambda a, b: sympy.sqrt(a**2 + b**2),
    ca.OP_ERFINV: sympy.erfinv,
    ca.OP_FABS: sympy.Abs,
    ca.OP_FMIN: sympy.Min,
    ca.OP_FMAX: sympy.Max,
    ca.OP_SIGN: sympy.sign,
    ca.OP_FLOOR: sympy.floor,
    ca.OP_CEIL: sympy.ceiling,
    ca.OP_FMOD: lambda a, b: sympy.sign(a) * sympy.Mod(abs(a), abs(b)),
    ca.OP_REMAINDER: lambda a, b: a - b * sympy.floor(a / b + sympy.S.Half),
    ca.OP_COPYSIGN: lambda a, b: sympy.Piecewise((-abs(a), b < 0), (abs(a), True)),
    ca.OP_LT: lambda a, b: _indicator(a < b),
    ca.OP_LE: lambda a, b: _indicator(a <= b),
    ca.OP_EQ: lambda a, b: _indicator(sympy.Eq(a, b)),
    ca.OP_NE: lambda a, b: _indicator(sympy.Ne(a, b)),
    ca.OP_NOT: lambda a: _indicator(~truth(a)),
    ca.OP_AND: lambda a, b: _indicator(truth(a) & truth(b)),
    ca.OP_OR: lambda a, b: _indicator(truth(a) | truth(b)),
    ca.OP_IF_ELSE_ZERO: lambda a, b: sympy.Piecewise((b, truth(a)), (0, True)),
    **dict.fromkeys((ca.OP_ASSIGN, ca.OP_LIFT, ca.OP_PRINTME), lambda a, *_: a),
}


class Rank(enum.IntEnum):
    """The order of factors in a product, as in β·u·S·λ."""

    PARAMETER = enum.auto()
    TIME = enum.auto()
    DECISION = enum.auto()
    STATE = enum.auto()
    MULTIPLIER = enum.auto()


class Look(NamedTuple):
    """How a symbol is printed, and its place among the others."""

    tex: str
    rank: Rank
    number: int


class Notation:
    """Calling it translates an expression.

    While formulas are worked out, symbols are real, and each decimal is a symbol too: SymPy would
    else spread it over sums or clear it as a fraction. `finished` undoes both, so that a user's own
    ``Symbol("S")`` is the S of a result.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.looks: dict[str, Look] = {}
        self.decimals: dict[sympy.Symbol, sympy.Number] = {}
        self.originals: dict[sympy.Symbol, ca.SX] = {}
        self._known: dict[int, sympy.Expr] = {}
        self._kept: list[ca.SX] = []
        self.t = self._adopt(statement.t, "t", "t", Rank.TIME)
        groups = {
            Rank.PARAMETER: statement.parameters,
            Rank.TIME: statement.signals,
            Rank.DECISION: (*statement.variables, *statement.controls),
            Rank.STATE: statement.states,
        }
        for rank, items in groups.items():
            for item in (x for x in items if not _is_a_plain_delay(x)):
                elements = ca.vec(item.symbol).elements()
                for each in zip(elements, item.labels, self.tex_of(item), strict=True):
                    self._adopt(*each, rank)
        for control, delay in (x for x in statement.delays if _is_a_plain_delay(x[0])):
            lag = str(delay.lag)
            look = lag if delay.lag.is_constant() else self.looks[self.one(delay.lag).name].tex
            for original, of in zip(control.symbol.elements(), self(delay.of), strict=True):
                now = self.looks[of.name]
                self._adopt(original, f"{of.name}(t - {lag})", f"{now.tex}(t - {look})", now.rank)

    def __call__(self, expression: ca.SX) -> list[sympy.Expr]:
        column = stack([ca.vec(ca.SX(expression))])
        # A node's hash is its address, which stays its own only while it lives.
        self._kept.append(column)
        for node in nodes_of(column):
            if node.element_hash() not in self._known:
                self._translate(node)
        return [self._value(each) for each in column.elements()]

    def one(self, expression: ca.SX | float) -> sympy.Expr:
        return self(expression)[0]

    def of(self, items: Iterable[Named]) -> dict[str, sympy.Symbol]:
        """The symbol of each component, by its label."""
        return {
            label: symbol
            for item in items
            for label, symbol in zip(item.labels, self(item.symbol), strict=True)
        }

    def define(self, symbols: ca.SX, values: Iterable[sympy.Expr]) -> None:
        self._known |= zip(
            (each.element_hash() for each in symbols.elements()), values, strict=True
        )

    def new(self, name: str, look: str, rank: Rank) -> sympy.Symbol:
        """One that can be told from every other, by its name and in print."""
        while name in self.looks:
            name += "_"
        if any(look == each.tex for each in self.looks.values()):
            look = f"{{{tex.words(name)}}}"
        self.looks[name] = Look(look, rank, len(self.looks))
        return sympy.Symbol(name, real=True)

    def finished(self, expression: Any) -> Any:
        expression = sympy.sympify(expression, strict=True)
        plain = {
            each: sympy.Symbol(each.name) for each in expression.atoms(sympy.Symbol) if each.is_real
        }
        return expression.xreplace(plain | self.decimals)

    def number(self, value: float) -> sympy.Expr:
        if math.isinf(value):
            return sympy.oo if value > 0 else -sympy.oo
        # With an exact half, the slope of u²/2 is u.
        if (value.is_integer() and abs(value) < _HUGE) or abs(value) == 0.5:
            return sympy.Rational(value)
        if value < 0:
            return -self.number(-value)
        decimal = _as_written(value)
        known = next((key for key, each in self.decimals.items() if each == decimal), None)
        self.decimals[symbol := known or sympy.Dummy(positive=True)] = decimal
        return symbol

    def _adopt(self, original: ca.SX, name: str, look: str, rank: Rank) -> sympy.Symbol:
        symbol = self._known[original.element_hash()] = self.new(name, look, rank)
        self.originals[symbol] = original
        return symbol

    def _value(self, node: ca.SX) -> sympy.Expr:
        return self.number(float(node)) if node.is_constant() else self._known[node.element_hash()]

    def _translate(self, node: ca.SX) -> None:
        op, parts = node.op(), operands_of(node)
        operands = [self._value(each) for each in parts]
        if node.is_call():
            function = node.which_function()
            for index in range(function.nnz_out()):
                name = function.name() + (f"_{index}" if function.nnz_out() > 1 else "")
                self._kept.append(output := node.get_output(index))
                self._known[output.element_hash()] = sympy.Function(name, real=True)(*operands)
            return
        if op in (ca.OP_POW, ca.OP_CONSTPOW) and parts[1].is_constant():
            # With an exact exponent, SymPy can combine powers.
            operands[1] = exact(operands[1].xreplace(self.decimals))
        if op == ca.OP_ADD and _are_branches(*parts):
            (condition, first), (_, second) = (map(self._value, operands_of(x)) for x in parts)
            value = sympy.Piecewise((first, truth(condition)), (second, True))
        else:
            value = _FUNCTIONS[op](*operands)
        self._known[node.element_hash()] = value

    def tex_of(self, item: Named) -> list[str]:
        """A vector without labels takes those of the problem's groups, if only they fit it."""
        if item.labels == (item.name,):
            return [tex.name(item.name)]
        if set(item.labels) != {f"{item.name}[{index}]" for index in range(item.size)}:
            prefix = f"{item.name}["
            return [
                tex.name(item.name, each[len(prefix) : -1])
                if each.startswith(prefix)
                else tex.name(each)
                for each in item.labels
            ]
        rows, columns = map(self._groups, item.symbol.shape)
        if min(item.symbol.shape) == 1:
            return [tex.name(item.name, each) for each in self._groups(item.size)]
        return [tex.name(item.name, row, column) for column in columns for row in rows]

    def _groups(self, count: int) -> tuple[str, ...]:
        orders = {order for each in self.statement.states for order in each.orders if order}
        fitting = [order for order in orders if len(order) == count]
        return fitting[0] if len(fitting) == 1 else tuple(map(str, range(count)))


def exact(value: float | sympy.Expr) -> sympy.Expr:
    """0.1 is a tenth, so that 0.1 + 0.9 is one."""
    number = sympy.sympify(value, strict=True)
    return sympy.Rational(repr(float(number))) if number.is_Float else number


def truth(value: sympy.Expr) -> Any:
    """The condition under which a number counts as true."""
    if value.is_Mul:
        return sympy.And(*map(truth, value.args))
    if isinstance(value, sympy.Piecewise) and [each.expr for each in value.args] == [1, 0]:
        return value.args[0].cond
    return sympy.Ne(value, 0)


def _is_a_plain_delay(item: Named) -> bool:
    """One that can be written as I(t - 5)."""
    delay = getattr(item, "source", None)
    return isinstance(delay, Delay) and delay.of.is_symbolic() and delay.lag.is_leaf()


def _indicator(condition: Any) -> sympy.Expr:
    return sympy.Piecewise((1, condition), (0, True))


def _are_branches(first: ca.SX, second: ca.SX) -> bool:
    """CasADi writes if_else(c, a, b) as the sum of a where c holds and b where it does not."""
    if not (first.is_op(ca.OP_IF_ELSE_ZERO) and second.is_op(ca.OP_IF_ELSE_ZERO)):
        return False
    pairs = (first.dep(0), second.dep(0)), (second.dep(0), first.dep(0))
    return any(one.is_op(ca.OP_NOT) and ca.is_equal(one.dep(0), other) for one, other in pairs)


def _as_written(value: float) -> sympy.Expr:
    """The short decimal, fraction or multiple of π that gave this float, if any did."""
    short = float(f"{value:.{_SHORT_DIGITS}g}")
    if math.isclose(short, value, rel_tol=_ROUNDING):
        return sympy.Float(short)
    for unit in (sympy.S.One, sympy.pi):
        fraction = Fraction(value / float(unit)).limit_denominator(_SIMPLE_FRACTION)
        is_simple = fraction.numerator * fraction.denominator <= _SIMPLE_FRACTION
        if is_simple and math.isclose(fraction * float(unit), value, rel_tol=_ROUNDING):
            return unit * sympy.Rational(fraction.numerator, fraction.denominator)
    return sympy.Float(value)
