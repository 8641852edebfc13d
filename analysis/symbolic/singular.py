"""The control on a singular arc, where its switching function stays zero.

The switching function is linear in the costates. Its derivative along the flow is again so, with
the Lie bracket of the two vector fields as its coefficients. It is differentiated until the control
appears. Each derivative is zero on the arc too, which serves to eliminate one costate.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import sympy

from transcribe.analysis.symbolic.calculus import derivative
from transcribe.analysis.symbolic.hamiltonian import Hamiltonian
from transcribe.analysis.symbolic.tidying import effort, length, product, tidy

# The order of an arc is half the number of derivatives. Fuller's has two.
_HIGHEST_ORDER = 3
# A longer derivative is left as it comes, since tidying it would take seconds.
_LONGEST_TIDIED = 500
# A longer one still is given up.
_LONGEST = 5000
_UNDETERMINED = "Lie brackets give it no singular control."

# A linear form: the coefficient of each costate, and under 1 the rest.
Form = dict[sympy.Expr, sympy.Expr]


class Arc(NamedTuple):
    """The `surface` has the derivatives that are zero on it, before the one with the control. An
    optimal arc has `curvature` >= 0, which is the Legendre-Clebsch condition."""

    control: sympy.Expr
    surface: list[sympy.Expr]
    curvature: sympy.Expr


def singular_arc(
    h: Hamiltonian, u: sympy.Symbol, switching: sympy.Expr, varying: Collection[sympy.Symbol]
) -> Arc | str:
    """Or else why there is none. The rates of change of the `varying` symbols are unknown."""
    form = _as_form(h, switching)
    zeros: list[Form] = []
    for count in range(1, 2 * _HIGHEST_ORDER + 1):
        if form.keys() == {1} and (reason := _why_never_zero(h, form[1])):
            return reason
        if any(each.has(*varying) for each in form.values()):
            return "Its singular control depends on how fast another input changes."
        zeros.append(form)
        form = _reduced(h, _along_the_flow(h, form), zeros, safely=True)
        if _length(form) > _LONGEST:
            return "Its singular control is too long to derive."
        slope = _tidied(h, {key: derivative(each, u) for key, each in form.items()})
        form = _tidied(h, {key: each.xreplace({u: sympy.S.Zero}) for key, each in form.items()})
        if slope:
            on_the_arc = _total(_reduced(h, slope, zeros, safely=False))
            if count % 2 or on_the_arc.has(u) or h.signs.vanishes(on_the_arc, at_values=True):
                break
            sign = h.sense * (-1) ** (count // 2)
            control = _quotient(_total(form), _total(slope))
            return Arc(control, list(map(_total, zeros[1:])), product(sign, _total(slope)))
        if not form:
            break
    return _UNDETERMINED


def _why_never_zero(h: Hamiltonian, expression: sympy.Expr) -> str | None:
    multipliers = {
        x.multiplier: x.name for x in h.limits if x.multiplier in sympy.Mul.make_args(expression)
    }
    if not h.signs.of(expression.xreplace(dict.fromkeys(multipliers, sympy.S.One))):
        return None
    unless = "".join(
        f", unless the multiplier of {name!r} is zero" for name in multipliers.values()
    )
    return f"It is never singular{unless}."


def _quotient(rest: sympy.Expr, slope: sympy.Expr) -> sympy.Expr:
    """The root of rest + slope·u."""
    by_terms = sympy.Add(*(product(-1, each, 1 / slope) for each in sympy.Add.make_args(rest)))
    root = min(product(-1, rest, 1 / slope), by_terms, key=effort)
    return tidy(root) if length(root) <= _LONGEST_TIDIED else root


def _reduced(h: Hamiltonian, form: Form, zeros: list[Form], safely: bool) -> Form:
    """With one costate eliminated by each of the `zeros`. To do so `safely` is to divide only by
    what is known not to be zero."""
    for index, zero in enumerate(zeros):
        zero = zero if safely else _reduced(h, zero, zeros[:index], safely)
        present = [x for x, y in zero.items() if not h.signs.vanishes(y)]
        # In a·λ = 0, it may well be the coefficient that is zero.
        is_bold = not safely and len(present) > 1
        allowed = [x for x in present if x != 1 and (is_bold or h.signs.may_divide(zero[x]))]
        pivot = min(allowed, key=lambda x: (length(zero[x]), x.name), default=None)
        if pivot in form:
            share, others = form[pivot] / zero[pivot], (form | zero).keys() - {pivot}
            form = {x: form.get(x, 0) - share * zero.get(x, 0) for x in others}
    return form


def _as_form(h: Hamiltonian, expression: sympy.Expr) -> Form:
    costates = h.costates.values()
    form = {each: sympy.diff(expression, each) for each in costates if expression.has(each)}
    return _tidied(
        h, form | {sympy.S.One: expression.xreplace(dict.fromkeys(costates, sympy.S.Zero))}
    )


def _along_the_flow(h: Hamiltonian, form: Form) -> Form:
    """Off the limits, λ' = -∂L/∂x - λ·∂f/∂x."""
    states = {costate: x for x, costate in h.costates.items()}
    rates = {**h.rates, h.notation.t: sympy.S.One}
    found: Form = {}
    for key, each in form.items():
        moving = (x for x in rates if each.has(x))
        found[key] = found.get(key, 0) + sum(derivative(each, x) * rates[x] for x in moving)
        for weight, term in [(sympy.S.One, h.running), *h.flows] if key in states else ():
            if term.has(states[key]):
                found[weight] = found.get(weight, 0) - each * tidy(derivative(term, states[key]))
    return {key: sympy.sympify(each) for key, each in found.items()}


def _tidied(h: Hamiltonian, form: Form) -> Form:
    kept = {key: each for key, each in form.items() if not h.signs.vanishes(each)}
    return {x: tidy(y) for x, y in kept.items()} if _length(kept) <= _LONGEST_TIDIED else kept


def _length(form: Form) -> int:
    return sum(map(length, form.values()))


def _total(form: Form) -> sympy.Expr:
    return sympy.Add(*(product(key, each) for key, each in form.items()))
