"""Shorten formulas, in a time that their length bounds. `sympy.simplify` has no such bound."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Callable, Collection, Iterable

import sympy

from transcribe.host import checkpoint

# No formula is multiplied out to more terms than this.
_MOST_TERMS = 80
# Factorising is tried up to this many terms, for which it takes a few milliseconds.
_FEW_TERMS = 12
_TERMS_OF_A_TOTAL = 4
# A bracket inside another is as hard to read as this many more symbols.
_BRACKET = 3


def product(*factors: sympy.Expr) -> sympy.Expr:
    """With -2·(a + b)·x for (-2a - 2b)·x."""
    number, rest = sympy.Mul(*factors).as_coeff_mul()
    parts = list(rest)
    for index, part in enumerate(parts):
        numbers = [each.as_coeff_Mul()[0] for each in part.args] if part.is_Add else [1]
        common = abs(numbers[0]) if len(set(map(abs, numbers))) == 1 else 1
        common *= -1 if max(numbers) < 0 else 1
        if common != 1:
            number, parts[index] = number * common, part / common
    return sympy.Mul(number, *parts)


def is_negated(term: sympy.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_negative)


def length(expression: sympy.Basic) -> int:
    """About the number of symbols that it takes to write."""
    if expression.is_Atom:
        return int(expression not in (1, -1))
    return sum(map(length, expression.args)) + (not expression.is_Mul)


def is_total(expression: sympy.Basic) -> bool:
    """A long sum of plain terms, such as the population. A page gives it a name of its own."""
    if not expression.is_Add or len(expression.args) < _TERMS_OF_A_TOTAL:
        return False
    factors = [part for term in expression.args for part in sympy.Mul.make_args(term)]
    symbols = [each for each in factors if not each.is_Number]
    return all(each.is_Symbol for each in symbols) and len(set(symbols)) == len(symbols)


def effort(expression: sympy.Basic, depth: int = 0) -> int:
    """How hard it is to read: its length, and more for brackets within brackets."""
    if expression.is_Atom:
        return length(expression)
    if depth and is_total(expression):
        return _TERMS_OF_A_TOTAL
    inner = depth + 1 if expression.is_Add or not depth else depth
    brackets = _BRACKET * max(depth - 1, 0) if expression.is_Add else 0
    return sum(effort(x, inner) for x in expression.args) + (not expression.is_Mul) + brackets


@functools.lru_cache(maxsize=1000)
def tidy(expression: sympy.Expr) -> sympy.Expr:
    """The most readable of a few ways to write it."""
    checkpoint()
    if not expression.has(sympy.Add):
        return expression
    number, rest = expression.as_coeff_Mul()
    forms = [rest, *_regrouped(rest, keeps_sums=True), *_regrouped(rest, keeps_sums=False)]
    return product(number, min(forms, key=effort))


def _regrouped(expression: sympy.Expr, keeps_sums: bool) -> list[sympy.Expr]:
    """Multiplied out and gathered again. A divisor is kept whole; and so,
    if it `keeps_sums`, is a total, or a sum such as γ + μ or 1 - N/K."""
    divisors = {each.base for each in expression.atoms(sympy.Pow) if not _is_whole_power(each)}
    stand_ins: dict[sympy.Expr, sympy.Symbol] = collections.defaultdict(sympy.Dummy)

    def hidden(node: sympy.Expr) -> sympy.Expr:
        if node.is_Atom:
            return node
        if node.is_Pow and node.exp.is_Integer:
            return hidden(node.base) ** node.exp
        is_plain = node.is_Add and (1 in node.args or all(length(x) <= 1 for x in node.args))
        is_kept = node in divisors or (keeps_sums and (is_plain or is_total(node)))
        if is_kept or not (node.is_Add or node.is_Mul):
            return stand_ins[node]
        return node.func(*map(hidden, node.args))

    polynomial = hidden(expression)
    if _count_terms(polynomial) > _MOST_TERMS:
        return []
    back = {symbol: node for node, symbol in stand_ins.items()}
    terms = sympy.Add.make_args(sympy.expand(polynomial))
    forms = [gathered(terms).xreplace(back), sympy.Add(*terms).xreplace(back)]
    if keeps_sums or len(terms) > _FEW_TERMS:
        return forms
    sums = {symbol: node for symbol, node in back.items() if node.is_Add}
    top, bottom = sympy.fraction(sympy.together(sympy.Add(*terms)))
    # Over one denominator, N - S may become the I + R that it is.
    if _count_terms(top := top.xreplace(sums)) <= _FEW_TERMS:
        terms = sympy.Add.make_args(top := sympy.expand(top, power_base=False, power_exp=False))
        tops = [gathered(terms)]
        if top.is_polynomial():
            tops.append(sympy.factor(top))
        forms += [product(each, 1 / bottom).xreplace(back) for each in tops]
    return forms


def _is_whole_power(power: sympy.Pow) -> bool:
    return bool(power.exp.is_Integer and power.exp > 0)


def _count_terms(node: sympy.Expr) -> int:
    if node.is_Pow and _is_whole_power(node):
        return math.comb(_count_terms(node.base) + int(node.exp) - 1, int(node.exp))
    combine: Callable[[Iterable[int]], int] = sum if node.is_Add else math.prod
    return combine(map(_count_terms, node.args)) if node.is_Add or node.is_Mul else 1


def gathered(terms: Iterable[sympy.Expr]) -> sympy.Expr:
    """Their sum, with the factor that most of them share taken out, again and again."""
    remaining, parts = sorted(terms, key=sympy.default_sort_key), []
    while remaining:
        sharing = collections.defaultdict(list)
        for term in remaining:
            for base, exponent in (each.as_base_exp() for each in sympy.Mul.make_args(term)):
                if exponent.is_Integer and not base.is_Number:
                    sharing[base, bool(exponent > 0)].append((term, exponent))
        key = max(sharing, key=lambda each: len(sharing[each]), default=None)
        if key is None or len(sharing[key]) == 1:
            break
        common = key[0] ** min((exponent for _, exponent in sharing[key]), key=abs)
        members = {term for term, _ in sharing[key]}
        parts.append(product(common, gathered(term / common for term in members)))
        remaining = [term for term in remaining if term not in members]
    return sympy.Add(*parts, *remaining)


def combination(pairs: Iterable[tuple[sympy.Expr, sympy.Expr]]) -> sympy.Expr:
    """Σ weight·term, gathered as papers do: a term that several weights share is written once, as
    in β·I·(λS - λI), and then so is a weight that several terms share."""
    pairs = list(pairs)
    apart = [(x, part) for x, term in pairs for part in _plain_parts(term)]
    return min(map(_combined, (pairs, apart) if len(apart) > len(pairs) else [pairs]), key=effort)


def _plain_parts(term: sympy.Expr) -> tuple[sympy.Expr, ...]:
    is_plain = term.is_Add and not any(each.has(sympy.Add) for each in term.args)
    return term.args if is_plain else (term,)


def _combined(pairs: Iterable[tuple[sympy.Expr, sympy.Expr]]) -> sympy.Expr:
    by_term: dict[sympy.Expr, sympy.Expr] = collections.defaultdict(int)
    for weight, term in pairs:
        number, rest = _number_and_rest(product(term))
        by_term[rest] += number * weight
    by_weight: dict[sympy.Expr, sympy.Expr] = collections.defaultdict(int)
    for term, weight in by_term.items():
        number, rest = _number_and_rest(weight)
        by_weight[rest] += number * term
    return sympy.Add(
        *(turned(product(_shared(term), x), x.free_symbols) for x, term in by_weight.items())
    )


def _shared(total: sympy.Expr) -> sympy.Expr:
    return min(total, gathered(sympy.Add.make_args(total)), key=effort)


def _number_and_rest(term: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    """A term and its negative have the same rest."""
    if not term.is_Add:
        return term.as_coeff_Mul()
    number, rest = term.primitive()
    return (-number, -rest) if rest.could_extract_minus_sign() else (number, rest)


def turned(term: sympy.Expr, symbols: Collection[sympy.Symbol]) -> sympy.Expr:
    """x·(a - b) for -x·(b - a), if that difference has some of the `symbols`."""
    factors = list(sympy.Mul.make_args(-term)) if is_negated(term) else []
    for index, each in enumerate(factors):
        if each.is_Add and each.has(*symbols) and any(map(is_negated, each.args)):
            return sympy.Mul(*factors[:index], -each, *factors[index + 1 :])
    return term
