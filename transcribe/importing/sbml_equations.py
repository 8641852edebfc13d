"""The equations that an SBML model stands for, after section 4 of the Level 3 specification.

They are in symbols of their own, since a state's initial value may use what is declared after it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import casadi as ca

from transcribe.arrays import depends, stack
from transcribe.errors import ModelError, listing
from transcribe.importing.sbml_math import Context, Refusal, number, translated
from transcribe.importing.sbml_outline import Formula, Outline
from transcribe.modelling.operations import is_linear


class Delay(NamedTuple):
    symbol: ca.SX
    of: ca.SX
    lag: ca.SX
    history: ca.SX


class Equations:
    """Each quantity has a `value` from the start on, and one `before`, which is at and before it.

    Both are worked out when first asked for, so the order of the file does not matter. The state
    of a species is its own symbol; but where its compartment varies, it is its amount.
    """

    def __init__(self, outline: Outline, controls: Collection[str]) -> None:
        self.outline, self.t = outline, ca.SX.sym("t")
        self.states = {key: ca.SX.sym(key) for key in outline.quantities if key in outline.evolving}
        self.algebraic = {key: ca.SX.sym(key) for key in outline.algebraic}
        self.controls = {key: ca.SX.sym(key) for key in controls}
        self.parameters: dict[str, tuple[ca.SX, float]] = {}
        self.delays: list[Delay] = []
        # The things met that leave it unclear what a delay reads before the start.
        self.unclear_past: list[str] = []
        self.reads_past = False
        self._known: dict[tuple[str, str], ca.SX] = {}
        self._pending: list[tuple[str, str]] = []

    def value(self, key: str) -> ca.SX:
        return self._once(self._value, key)

    def before(self, key: str) -> ca.SX:
        return self._once(self._before, key)

    def rate(self, state: str) -> ca.SX:
        return self._once(self._rate, state)

    def initial(self, state: str) -> ca.SX:
        return self._once(self._initial, state)

    def formula(self, formula: Formula, is_before: bool = False) -> ca.SX:
        def scoped(name: str) -> str:
            local = f"{formula.reaction}.{name}"
            return local if formula.reaction and local in self.outline.parameters else name

        def value(name: str) -> ca.SX:
            return (self.before if is_before else self.value)(scoped(name))

        def rate(name: str) -> ca.SX:
            self.unclear_past.append(f"rateOf({name})")
            found = self._derivative(self.value(scoped(name)))
            return self._as_before(found) if is_before else found

        delay = self._earlier if is_before else self._delayed
        try:
            return translated(
                formula.node, Context(value, rate, self.t, delay, self.outline.functions)
            )
        except Refusal as refusal:
            raise ModelError(f"In {formula.what}, {refusal}.") from None

    def is_constant(self, expression: ca.SX) -> bool:
        return self._is_of_time_alone(expression) and not ca.depends_on(expression, self.t)

    def has_inputs(self, expression: ca.SX) -> bool:
        """Whether it uses anything that varies but has no rate."""
        delayed = [each.symbol for each in self.delays]
        inputs = stack([*self.controls.values(), *self.algebraic.values(), *delayed])
        return bool(depends(expression, inputs).any())

    def as_number(self, constant: ca.SX) -> float:
        """At the start, and with the file's values of the parameters."""
        pairs = [(self.t, 0.0), *self.parameters.values()]
        symbols, values = stack([symbol for symbol, _ in pairs]), ca.SX([x for _, x in pairs])
        found = ca.substitute(constant, symbols, values)
        return float(found) if found.is_constant() else math.nan

    def guess(self, key: str) -> float | None:
        """What the file says of an algebraic variable, which chooses among its rule's roots."""
        value: float | None
        if key in self.outline.initial:
            value = self.as_number(self.formula(self.outline.initial[key], is_before=True))
        elif (value := self.outline.declared(key)) is None:
            return None
        return value if math.isfinite(value) else None

    def _is_of_time_alone(self, expression: ca.SX) -> bool:
        states = stack(list(self.states.values()))
        return not (depends(expression, states).any() or self.has_inputs(expression))

    def _once(self, work: Callable[[str], ca.SX], key: str) -> ca.SX:
        if (task := (work.__name__, key)) not in self._known:
            if task in self._pending:
                circle = dict.fromkeys(key for _, key in self._pending[self._pending.index(task) :])
                raise ModelError(f"The definitions of {listing(circle)} go round in a circle.")
            self._pending.append(task)
            self._known[task] = work(key)
            self._pending.pop()
        return self._known[task]

    def _value(self, key: str) -> ca.SX:
        outline = self.outline
        if key in outline.formulas:
            return self.formula(outline.formulas[key])
        if outline.is_diluted(key):
            amount = self.states[key] if key in self.states else self.initial(key)
            return amount / self.value(outline.species[key].getCompartment())
        for symbols in (self.controls, self.algebraic, self.states):
            if key in symbols:
                return symbols[key]
        return self.before(key)

    def _before(self, key: str) -> ca.SX:
        outline = self.outline
        if key in outline.formulas:
            return self.formula(outline.formulas[key], is_before=True)
        if key in self.controls:
            raise ModelError(
                f"{key!r} cannot be a control, as an initial assignment or a delay needs its value "
                "at or before the start. Give that use a parameter of its own in the file."
            )
        if key in self.algebraic:
            return self._root(key)
        if key in outline.reactions:
            raise ModelError(f"The reaction {key!r} has no kinetic law, so its rate is unknown.")
        if key not in outline.quantities:
            raise ModelError(f"The model's maths uses {key!r}, which has no value in it.")
        if key not in outline.initial:
            return self._declared(key)
        assigned = self.formula(outline.initial[key], is_before=True)
        if ca.depends_on(assigned, self.t):
            self.unclear_past.append(f"an initial assignment to {key!r} that uses time")
        start = ca.substitute(assigned, self.t, ca.SX(0))
        return self._number(key, float(start)) if start.is_constant() else start

    def _declared(self, key: str) -> ca.SX:
        if (given := self.outline.declared(key)) is None:
            raise ModelError(
                f"The {self.outline.quantities[key].getElementName()} {key!r} has no value, but "
                "the model needs one. Give it a value or an initial assignment in the file."
            )
        if (species := self.outline.species.get(key)) is None:
            return self._number(key, given)
        is_amount = species.isSetInitialAmount()
        if is_amount == (self.outline.container(key) is None):
            return self._number(key, given)
        kind = "amount" if is_amount else "concentration"
        size = self._at_start(species.getCompartment())
        other = self._number(key, given, f"initial {kind} of {key}")
        return other / size if is_amount else other * size

    def _number(self, key: str, value: float, name: str | None = None) -> ca.SX:
        """A parameter, unless it is a state's initial value."""
        if key in self.states or not math.isfinite(value):
            return number(value)
        name = name or (f"initial concentration of {key}" if self.outline.is_diluted(key) else key)
        return self.parameters.setdefault(name, (ca.SX.sym(name), value))[0]

    def _at_start(self, key: str) -> ca.SX:
        return ca.substitute(self.before(key), self.t, ca.SX(0))

    def _initial(self, key: str) -> ca.SX:
        if not self.outline.is_diluted(key):
            return self.before(key)
        species = self.outline.species[key]
        if key not in self.outline.initial and species.isSetInitialAmount():
            return self._number(key, species.getInitialAmount(), f"initial amount of {key}")
        return self.before(key) * self._at_start(species.getCompartment())

    def _rate(self, key: str) -> ca.SX:
        outline = self.outline
        if key in outline.rate_rules:
            return self.formula(outline.rate_rules[key])
        if key not in outline.shares:
            return ca.SX(0)
        total = ca.SX(0)
        for reaction, sign, reference in outline.shares[key]:
            share = self._stoichiometry(reaction, reference) * self.value(reaction)
            total = total + share if sign > 0 else total - share
        if (
            factor := outline.species[key].getConversionFactor()
            or outline.model.getConversionFactor()
        ):
            total = self.value(factor) * total
        home = outline.container(key)
        return total if home is None or outline.is_diluted(key) else total / self.value(home)

    def _stoichiometry(self, reaction: str, reference: Any) -> ca.SX:
        what = f"stoichiometry of {reference.getSpecies()!r} in {reaction!r}"
        if reference.getId() in self.outline.references:
            return self.value(reference.getId())
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            return self.formula(Formula(reference.getStoichiometryMath().getMath(), f"the {what}"))
        if math.isnan(reference.getStoichiometry()):
            raise ModelError(f"The {what} has no value. Level 3 has no default; give it one.")
        return ca.SX(reference.getStoichiometry() / reference.getDenominator())

    def _derivative(self, expression: ca.SX) -> ca.SX:
        if self.has_inputs(expression):
            raise Refusal(
                "rateOf a control, a delay or an algebraic rule's result is not supported"
            )
        return ca.jacobian(expression, self.t) + sum(
            ca.jacobian(expression, state) * self.rate(key)
            for key, state in self.states.items()
            if ca.depends_on(expression, state)
        )

    def _earlier(self, expression: ca.SX, lag: ca.SX) -> ca.SX:
        """Of an expression in time alone."""
        self.reads_past = True
        return ca.substitute(expression, self.t, self.t - lag)

    def _delayed(self, expression: ca.SX, lag: ca.SX) -> ca.SX:
        if lag.is_zero() or self._is_of_time_alone(expression):
            return self._earlier(expression, lag)
        if not self.is_constant(lag):
            raise Refusal("a delay whose length varies is not supported")
        if not (length := self.as_number(lag)) > 0:
            raise Refusal(f"a delay of {length:g} is not supported")
        self.reads_past = True
        for known in self.delays:
            if ca.is_equal(known.of, expression) and ca.is_equal(known.lag, lag):
                return known.symbol
        history = self._as_before(expression)
        self.delays.append(Delay(ca.SX.sym("delayed"), expression, lag, history))
        return self.delays[-1].symbol

    def _as_before(self, expression: ca.SX) -> ca.SX:
        """What an expression that holds from the start on was until then."""
        for delay in self.delays:
            expression = ca.substitute(
                expression, delay.symbol, self._earlier(delay.history, delay.lag)
            )
        for key, symbol in (self.states | self.algebraic | self.controls).items():
            if ca.depends_on(expression, symbol):
                value = self.initial(key) if key in self.states else self.before(key)
                expression = ca.substitute(expression, symbol, value)
        return expression

    def _root(self, key: str) -> ca.SX:
        unknowns = stack(list(self.algebraic.values()))
        residuals = stack([self.formula(each) for each in self.outline.equations])
        if all(is_linear(residuals, each) for each in self.algebraic.values()):
            slopes = ca.jacobian(residuals, unknowns)
            if not ca.depends_on(slopes, unknowns) and ca.sprank(slopes) == unknowns.numel():
                roots = -ca.solve(slopes, ca.substitute(residuals, unknowns, 0 * unknowns))
                return self._as_before(roots[list(self.algebraic).index(key)])
        raise ModelError(
            f"The start depends on {key!r}, which an algebraic rule determines. That is supported "
            "only for linear rules; write it as an assignment rule."
        )
