"""R0 as a formula, where one is short."""

from __future__ import annotations

import math

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from transcribe.analysis.steady.disease_free import DiseaseFree
from transcribe.analysis.steady.split import Split
from transcribe.analysis.symbolic.calculus import derivative
from transcribe.analysis.symbolic.notation import Notation
from transcribe.analysis.symbolic.page import formula_text
from transcribe.analysis.symbolic.signs import is_zero
from transcribe.analysis.symbolic.tidying import effort, length, product, tidy

# A longer formula does not fit on two lines.
_LONGEST = 150
# Factorising finds what cancels between fractions, and is quick up to this length.
_FACTORISED = 60
# A formula is given only if its value is this near to the number.
_AGREES = 1e-7


class _TooLong(Exception):
    pass


def written(split: Split, state: DiseaseFree, number: float) -> tuple[sympy.Expr, str] | None:
    """The formula, and its LaTeX."""
    writer = _Writer(split, state)
    try:
        formula = writer.spectral_radius()
    except _TooLong:
        return None
    if formula is None or length(formula) > _LONGEST or not writer.agrees(formula, number):
        return None
    return writer.notation.finished(formula), formula_text(writer.notation, formula)[1]


class _Writer:
    def __init__(self, split: Split, state: DiseaseFree) -> None:
        model, self._split, self._state = split.field.model, split, state
        self.notation = notation = Notation(model.statement)
        self._x, parameters = notation(model.x), notation(model.p)
        self._values = dict(
            zip([*self._x, *parameters], [*state.states, *split.field.case.p], strict=True)
        )
        self._infected = [self._x[each] for each in np.flatnonzero(split.infected)]
        self._rates = dict(zip(self._x, notation(split.field.rates), strict=True))
        self._new = dict(zip(self._x, notation(split.new), strict=True))
        # The split may be sound only because a parameter, such as a rate of relapse, is zero.
        healthy = dict.fromkeys(self._infected, sympy.S.Zero)
        leaks = sympy.Add(*(self._rates[each].xreplace(healthy) for each in self._infected))
        zeros = {x: sympy.S.Zero for x in leaks.free_symbols & {*parameters} if not self._values[x]}
        self._rates = {x: each.xreplace(zeros) for x, each in self._rates.items()}
        self._new = {x: each.xreplace(zeros) for x, each in self._new.items()}

    def agrees(self, formula: sympy.Expr, number: float) -> bool:
        finished = self.notation.finished
        known = {finished(x): sympy.Float(y) for x, y in self._values.items()}
        value = finished(formula).xreplace(known).evalf()
        return bool(value.is_real) and math.isclose(value, number, rel_tol=_AGREES)

    def spectral_radius(self) -> sympy.Expr | None:
        """Only the compartments that receive new infections count. Those that do not infect each
        other have separate numbers, of which R0 is the largest."""
        at_rest = self._disease_free()

        def jacobian(terms: list[sympy.Expr]) -> sympy.Matrix:
            # As positive symbols, the infected pass through a guard such as max(I, 0).
            few = {x: sympy.Dummy(positive=True) for x in self._infected}
            healthy = dict.fromkeys(few.values(), sympy.S.Zero)
            terms = [each.xreplace(few) for each in terms]
            slopes = [[derivative(y, x).xreplace(healthy) for x in healthy] for y in terms]
            return sympy.Matrix(slopes).applyfunc(lambda x: self._short(x.xreplace(at_rest)))

        F = jacobian([self._new[x] for x in self._infected])
        V = jacobian([self._new[x] - self._rates[x] for x in self._infected])
        entries = [row for row in range(F.rows) if any(F[row, :])]
        times = self._solved(V, sympy.eye(V.rows)[:, entries])
        K = (F[entries, :] * times).applyfunc(self._short)
        linked = np.array([[each != 0 for each in row] for row in K.tolist()]).reshape(K.shape)
        count, parts = connected_components(linked, connection="strong")
        blocks = (np.flatnonzero(parts == part).tolist() for part in range(count))
        radii = [self._radius(K[each, each]) for each in blocks]
        if any(each is None for each in radii):
            return None
        return sympy.Max(*[each for each in radii if each != 0] or [0])

    def _radius(self, K: sympy.Matrix) -> sympy.Expr | None:
        minors = (K[0, 0] * K[i, j] - K[i, 0] * K[0, j] for i, j in np.ndindex(K.shape))
        if K[0, 0] != 0 and all(map(self._vanishes, minors)):
            return self._short(K.trace())
        if K.rows == 1:
            return K[0, 0]
        # One vector and its hosts, each of which infects the vector alone.
        for hub in range(K.rows):
            if K.trace() == 0 and not any(K.minor_submatrix(hub, hub)):
                return self._root(self._short(K[hub, :].dot(K[:, hub])))
        if K.rows == 2:
            spread = (K[0, 0] - K[1, 1]) ** 2 + 4 * self._short(K[0, 1] * K[1, 0])
            return (K.trace() + self._root(spread)) / 2
        return None

    def _root(self, square: sympy.Expr) -> sympy.Expr:
        """SymPy would take some factors out of it, and leave others."""
        return sympy.sqrt(self.notation.finished(square), evaluate=False)

    def _disease_free(self) -> dict[sympy.Symbol, sympy.Expr]:
        """Each state that has a formula there. The others keep their symbols."""
        state, zero = self._state, sympy.S.Zero
        free = [self._x[each] for each in np.flatnonzero(state.free)]
        empty = {x: zero for x in (*self._infected, *free) if self._values[x] == 0}
        while fed := [x for x in free if x in empty and self._rates[x].xreplace(empty) != 0]:
            empty = {x: zero for x in empty if x not in fed}
        rates = {x: self._short(self._rates[x].xreplace(empty)) for x in free if x not in empty}
        start = dict(zip(self._x, self.notation(state.start), strict=True))
        still = [x for x in rates if rates[x] == 0]
        known = empty | {x: self._rounded(start[x]) for x in still}
        # Per head, logistic growth is linear too.
        moving = {
            x: tidy(each / x) if each.xreplace({x: 0}) == 0 and self._values[x] else each
            for x, each in rates.items()
            if x not in still
        }
        slopes = sympy.Matrix([[-derivative(y, x) for x in moving] for y in moving.values()])
        slopes = slopes.applyfunc(self._short)
        if moving and not slopes.has(*moving):
            sources = sympy.Matrix([*moving.values()]).xreplace(dict.fromkeys(moving, zero) | known)
            if all(self._vanishes(sum(slopes[:, each])) for each in range(len(moving))):
                # No one enters or leaves, so the total takes the place of one equation.
                slopes[-1, :] = sympy.ones(1, len(moving))
                sources[-1] = self._rounded(sum(start[x] for x in moving))
            known |= zip(moving, self._solved(slopes, sources), strict=False)
        return {x: each for x, each in known.items() if self.agrees(each, self._values[x])}

    def _rounded(self, total: sympy.Expr) -> sympy.Expr:
        """0.99 + 0.01 is one."""
        is_number = total.free_symbols <= self.notation.decimals.keys()
        return (
            self.notation.number(float(total.xreplace(self.notation.decimals)))
            if is_number
            else total
        )

    def _solved(self, matrix: sympy.Matrix, right: sympy.Matrix) -> sympy.Matrix:
        """By elimination in order, which follows individuals through their stages, and so gives the
        products of chances and durations that papers print. It is empty if a pivot is zero."""
        both, count = matrix.row_join(right), matrix.rows
        for row in range(count):
            if (pivot := both[row, row]) == 0:
                return sympy.Matrix()
            both[row, :] = both[row, :].applyfunc(lambda x, y=pivot: product(x, 1 / y))
            for other in (x for x in range(count) if x != row and both[x, row] != 0):
                reduced = both[other, :] - both[other, row] * both[row, :]
                both[other, :] = reduced.applyfunc(self._short)
        return both[:, count:]

    def _short(self, expression: sympy.Expr) -> sympy.Expr:
        if length(expression) > 3 * _LONGEST:
            raise _TooLong
        if self._vanishes(expression):
            return sympy.S.Zero
        is_cheap = length(expression) <= _FACTORISED and expression.is_rational_function()
        return min(
            tidy(expression), sympy.factor(expression) if is_cheap else expression, key=effort
        )

    def _vanishes(self, expression: sympy.Expr) -> bool:
        return is_zero(self.notation, expression, {})
