"""Derivatives that keep the form in which a model was written."""

from __future__ import annotations

import functools

import sympy

from transcribe.analysis.symbolic.tidying import combination, tidy

# Each weight, with the sum that it multiplies.
Pairs = list[tuple[sympy.Expr, sympy.Expr]]

_STEPS = (sympy.floor, sympy.ceiling, sympy.sign, sympy.Heaviside)


def slope_of(pairs: Pairs, symbol: sympy.Symbol) -> sympy.Expr:
    """Of Σ weight·sum. Term by term, so that a flow between two states is gathered again."""
    terms = [
        (weight, *term.as_coeff_Mul())
        for weight, total in pairs
        for term in sympy.Add.make_args(total)
        if term.has(symbol)
    ]
    return combination((x * number, tidy(derivative(term, symbol))) for x, number, term in terms)


@functools.lru_cache(maxsize=10_000)
def derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """Between its jumps, a step has no slope. Sums, products and powers are done here, since
    `sympy.diff` tests each part for zero, which takes most of the time of a Lie bracket."""
    if not expression.has(symbol):
        return sympy.S.Zero
    parts = expression.args
    if expression.is_Add:
        return sympy.Add(*(derivative(each, symbol) for each in parts))
    if expression.is_Mul:
        slopes = ((n, derivative(each, symbol)) for n, each in enumerate(parts) if each.has(symbol))
        return sympy.Add(*(sympy.Mul(*parts[:n], each, *parts[n + 1 :]) for n, each in slopes))
    if (
        expression.is_Pow
        and not parts[1].has(symbol)
        and (parts[1].is_Number or parts[0].is_Symbol)
    ):
        base, exponent = parts
        return sympy.Mul(exponent, base ** (exponent - 1), derivative(base, symbol))
    expression = expression.replace(sympy.Mod, lambda a, b: a - b * sympy.floor(a / b))
    held = {each: sympy.Dummy(real=True) for each in expression.atoms(*_STEPS)}
    slope = sympy.diff(expression.xreplace(held), symbol)
    return slope.xreplace({stand_in: step for step, stand_in in held.items()})
