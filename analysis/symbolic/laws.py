"""From the slope of H in a decision to the decision itself."""

from __future__ import annotations

from typing import NamedTuple

import sympy

from transcribe.analysis.symbolic.calculus import derivative
from transcribe.analysis.symbolic.hamiltonian import Hamiltonian, Limit
from transcribe.analysis.symbolic.tidying import product, tidy, turned

_ROUGH = (sympy.Piecewise, sympy.Max, sympy.Min, sympy.Abs, sympy.sign, sympy.floor, sympy.ceiling)


class Range(NamedTuple):
    """A decision's bounds, with those `limits` that are no more than bounds on it."""

    lower: sympy.Expr
    upper: sympy.Expr
    limits: tuple[Limit, ...] = ()


def narrowed(h: Hamiltonian, u: sympy.Symbol, bounds: Range, inputs: set[sympy.Symbol]) -> Range:
    """A mixed constraint such as u·S <= M is the bound u <= M/S."""
    lower, upper, limits = bounds.lower, bounds.upper, []
    for limit in h.limits:
        residual = limit.low - limit.high
        is_plain = limit.constraint and not (limit.constraint.is_soft or limit.during)
        if not is_plain or limit.is_equality or residual.free_symbols & inputs != {u}:
            continue
        slope = derivative(residual, u)
        if not slope.has(u) and not is_rough(residual, u) and (sign := h.signs.of(slope)):
            edge = tidy(product(-1, residual.xreplace({u: 0}), 1 / slope))
            lower, upper = (
                (lower, sympy.Min(upper, edge)) if sign > 0 else (sympy.Max(lower, edge), upper)
            )
            limits.append(limit)
    return Range(lower, upper, tuple(limits))


def is_rough(expression: sympy.Expr, u: sympy.Symbol) -> bool:
    """Whether it has a kink or a step in `u`. A choice that does not depend on `u` makes none."""
    return any(
        any(case.cond.has(u) for case in each.args) if each.is_Piecewise else each.has(u)
        for each in expression.atoms(*_ROUGH, sympy.Mod)
    )


def bang_bang(
    sense: int, switching: sympy.Expr, bounds: Range, singular: sympy.Expr | None = None
) -> sympy.Expr | None:
    rises, falls = (switching > 0, switching < 0)[::sense]
    cases = [(bounds.lower, rises), (bounds.upper, falls)]
    cases = [each for each in cases if not each[0].is_infinite]
    cases += [] if singular is None else [(singular, sympy.true)]
    return sympy.Piecewise(*cases) if cases else None


def regular_law(
    h: Hamiltonian, u: sympy.Symbol, slope: sympy.Expr, bounds: Range, is_global: bool
) -> sympy.Expr | None:
    """Where the `slope` has `u` in it. If it `is_global`, H is least over all of the `bounds`, and
    not just among neighbours."""
    lower, upper, _ = bounds
    curvature = tidy(derivative(slope, u))
    convexity = h.signs.of(h.sense * curvature)
    if curvature.has(u):
        return _of_convex(h, u, slope, bounds) if convexity == 1 else None
    root = turned(tidy(product(-1, slope.xreplace({u: 0}), 1 / curvature)), h.prices)
    clipped = sympy.Min(upper, sympy.Max(lower, root))
    if convexity == 1 or (convexity is None and lower.is_infinite and upper.is_infinite):
        return clipped
    cases = [(clipped, h.sense * curvature > 0)] * (convexity is None)
    if is_global and not (lower.is_infinite or upper.is_infinite):
        # Of a parabola's two ends, the lower is that towards which it falls in the middle.
        middle = tidy(slope.xreplace({u: (lower + upper) / 2}))
        cases += [(lower, h.sense * middle > 0), (upper, sympy.true)]
    return sympy.Piecewise(*cases) if cases else None


def _of_convex(
    h: Hamiltonian, u: sympy.Symbol, slope: sympy.Expr, bounds: Range
) -> sympy.Expr | None:
    """The root may not be real where the decision is on a bound, so those cases come first."""
    if (root := _solved(h, u, slope, sympy.S.Zero)) is None:
        return None
    cases = []
    for bound, sign in ((bounds.lower, h.sense), (bounds.upper, -h.sense)):
        there = tidy(slope.xreplace({u: bound})) if not bound.is_infinite else sympy.nan
        if not there.xreplace(h.signs.values).has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
            cases.append((bound, sign * there >= 0))
    return sympy.Piecewise(*cases, (tidy(root), sympy.true))


def _solved(
    h: Hamiltonian, u: sympy.Symbol, left: sympy.Expr, right: sympy.Expr
) -> sympy.Expr | None:
    """Undo one operation at a time, if `u` is in one place. `sympy.solve` may never return."""
    while left != u:
        if left.is_Add or left.is_Mul:
            others, inner = left.as_independent(u, as_Add=left.is_Add)
            if inner == left:
                return None
            left, right = inner, right - others if left.is_Add else product(right, 1 / others)
        elif left.is_Pow and not left.exp.has(u) and (sign := h.signs.of(left.base)):
            left, right = left.base, sign * (sign**left.exp * right) ** (1 / left.exp)
        elif isinstance(left, sympy.exp | sympy.log):
            inverse = sympy.log if isinstance(left, sympy.exp) else sympy.exp
            left, right = left.args[0], inverse(right)
        else:
            return None
    return right
