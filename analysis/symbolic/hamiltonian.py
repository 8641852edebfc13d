"""The Hamiltonian of a problem, its multipliers, and the terms that belong to single instants.

The signs are those of a `Solution`: λ = ∂cost/∂state for a minimum and a maximum alike, and the
multiplier of an inequality is never negative. So a limit g <= 0 is adjoined as sense·μ·g.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import sympy

from transcribe.analysis.dynamics import change_of, compartments, kept_positive
from transcribe.analysis.symbolic import tex
from transcribe.analysis.symbolic.calculus import Pairs, derivative, slope_of
from transcribe.analysis.symbolic.equations import span_of
from transcribe.analysis.symbolic.instants import Instant, Instants
from transcribe.analysis.symbolic.notation import Notation, Rank
from transcribe.analysis.symbolic.signs import Signs
from transcribe.analysis.symbolic.tidying import tidy
from transcribe.arrays import used
from transcribe.errors import ModelError
from transcribe.modelling.case import Case
from transcribe.modelling.statement import Constraint, Reading, Window

_SIDES = ("lower", "upper")


class Limit(NamedTuple):
    """One `row` of a constraint, or with no `constraint` a state's bound: low <= high, or low ==
    high."""

    name: str
    multiplier: sympy.Symbol
    low: sympy.Expr
    high: sympy.Expr
    is_running: bool
    constraint: Constraint | None = None
    row: int = 0

    @property
    def is_equality(self) -> bool:
        return self.constraint is not None and bool(self.constraint.equal[self.row])

    @property
    def during(self) -> Window | None:
        return self.constraint.during if self.constraint else None


class Hamiltonian:
    """`value` is H = L + λ·f. `endpoint` is the rest of the objective, with the constraints that
    hold once adjoined. `weights` has a symbol's definition for each integral whose weight is not
    a constant, and `echoes` has the symbol that carries each delayed term's effect back in time."""

    def __init__(self, case: Case) -> None:
        model = case.model
        self.case, self.statement = case, model.statement
        _refuse_what_has_no_formula(case)
        self.notation = notation = Notation(self.statement)
        self.instants, self.sense = Instants(notation), self.statement.sense
        self.start, self.end = span_of(notation)
        self.is_compartment = compartments(case, change_of(model))
        self.signs = Signs(notation, case, self.is_compartment)
        self.step = self.statement.step and notation.one(self.statement.step.every)

        # A control whose rate is used is a state, and that rate is its control.
        self.states = notation.of([*model.states, *(each for each, _ in self.statement.paced)])
        given = self.statement.step.after if self.statement.step else self.statement.rates
        rates = [
            *(given[x.name] for x in model.states),
            *(r.symbol for _, r in self.statement.paced),
        ]
        self.rates = dict(zip(self.states.values(), notation(ca.vertcat(*rates)), strict=True))
        self.costates = {x: self.instants.indexed("lambda", x) for x in self.states.values()}

        self.integrands: dict[sympy.Symbol, sympy.Expr] = {}
        for reading in model.declared_readings:
            notation.define(reading.symbol, self._read(reading))
        self.limits = [limit for each in self.statement.constraints for limit in self._rows(each)]
        self.limits += self._bounds()
        self.endpoint = notation.one(self.sense * self.statement.minimised) + sympy.Add(
            *(x * y for x, y in self._adjoined(is_running=False))
        )
        self.weights: dict[sympy.Symbol, sympy.Expr] = {}
        running = sympy.Add(*(self._weight(q) * each for q, each in self.integrands.items()))
        self.running = (self.step or 1) * running
        self.flows: Pairs = [(self._next(self.costates[x]), f) for x, f in self.rates.items()]
        self.value = self.running + sympy.Add(*(x * y for x, y in self.flows))
        self.echoes: dict[sympy.Symbol, tuple[sympy.Symbol, sympy.Expr, sympy.Expr]] = {}
        for control, delay in self.statement.delays:
            for symbol, of in zip(notation(control.symbol), notation(delay.of), strict=True):
                name = f"eta{len(self.echoes) + 1}"
                echo = notation.new(name, tex.name(name), Rank.MULTIPLIER)
                self.echoes[symbol] = echo, of, notation.one(delay.lag)

    @property
    def prices(self) -> set[sympy.Symbol]:
        """The costates and multipliers, at any time."""
        looks = self.notation.looks.items()
        return {sympy.Symbol(name, real=True) for name, x in looks if x.rank == Rank.MULTIPLIER}

    def slope(self, symbol: sympy.Symbol, without: Any = (), sign: int = 1) -> sympy.Expr:
        """Of H with the limits adjoined, but for those `without` which it is wanted."""
        pairs: Pairs = [(sympy.S.One, self.running), *self.flows]
        pairs += [(x * (self.step or 1), y) for x, y in self._adjoined(True, without)]
        pairs += [(echo, of) for echo, of, _ in self.echoes.values()]
        return slope_of([(sign * weight, total) for weight, total in pairs], symbol)

    def _adjoined(self, is_running: bool, without: Any = ()) -> Pairs:
        limits = (x for x in self.limits if x.is_running == is_running and x not in without)
        return [(self.sense * x.multiplier, self._residual(x)) for x in limits]

    def _residual(self, limit: Limit) -> sympy.Expr:
        if limit.constraint is None:
            return limit.low - limit.high
        return self.notation.one(limit.constraint.residual[limit.row])

    def _next(self, costate: sympy.Symbol) -> sympy.Symbol:
        later = self.step and Instant(self.notation.t + self.step)
        return self.instants.value(costate, later) if later else costate

    def _read(self, reading: Reading) -> list[sympy.Expr]:
        parts = self.notation(reading.expression)
        if reading.when == "integral":
            names = (f"q{len(self.integrands) + row + 1}" for row in range(len(parts)))
            totals = [self.notation.new(x, tex.name(x), Rank.MULTIPLIER) for x in names]
            self.integrands |= zip(totals, parts, strict=True)
            return totals
        if reading.time is None:
            instant = Instant(self.start if reading.when == "initial" else self.end)
        else:
            instant = Instant(self.notation.one(reading.time), reading.side)
        return [self.instants.at(each, instant) for each in parts]

    def _rows(self, constraint: Constraint) -> list[Limit]:
        assert constraint.sides is not None
        is_running = self.case.model.scope.is_running(constraint.residual)
        stem, word = "mu" if is_running else "nu", constraint.name.removeprefix("constraint ")
        limits = []
        for row, (low, high) in enumerate(zip(*map(self.notation, constraint.sides), strict=True)):
            if not constraint.residual[row].is_constant():
                index = [str(row)] * (constraint.size > 1)
                suffix = "".join(f"[{each}]" for each in index)
                look = tex.name(stem, word, *index)
                symbol = self.notation.new(f"{stem}_{word}{suffix}", look, Rank.MULTIPLIER)
                name = constraint.name + suffix
                limits.append(Limit(name, symbol, low, high, is_running, constraint, row))
        return limits

    def _bounds(self) -> list[Limit]:
        """Of the states. One at zero that the dynamics keep needs no multiplier."""
        case, model, limits = self.case, self.case.model, []
        at_zero = case.declared["states"].lower == 0
        is_kept = at_zero & kept_positive(case, change_of(model), at_zero | self.is_compartment)
        items = [*model.states, *(each for each, _ in self.statement.paced)]
        sides = (self.notation(ca.vertcat(*(getattr(x, s) for x in items))) for s in _SIDES)
        rows = zip(self.states.items(), *sides, strict=True)
        for index, ((label, x), lower, upper) in enumerate(rows):
            is_needless = index < model.nx and is_kept[index]
            pairs = [("lower", lower, x)] * (not is_needless) + [("upper", x, upper)]
            for side, low, high in (y for y in pairs if not (y[1] - y[2]).is_infinite):
                look = rf"\mu_{{{self.notation.looks[x.name].tex}}}^{{{tex.words(side)}}}"
                symbol = self.notation.new(f"mu_{label}_{side}", look, Rank.MULTIPLIER)
                limits.append(Limit(f"{side} bound of {label}", symbol, low, high, True))
        return limits

    def _weight(self, total: sympy.Symbol) -> sympy.Expr:
        """How much an integral counts. If that depends on the decisions, H has a symbol for it."""
        weight = tidy(derivative(self.endpoint, total))
        variables = self.notation.of(self.statement.variables).values()
        if weight.free_symbols.isdisjoint(
            {*self.integrands, *self.instants.values.values(), *variables}
        ):
            return weight
        name = f"w{total.name[1:]}"
        self.weights[symbol := self.notation.new(name, tex.name(name), Rank.MULTIPLIER)] = weight
        return symbol


def _refuse_what_has_no_formula(case: Case) -> None:
    model, statement = case.model, case.model.statement
    costs = [each.cost for each in statement.impulses]
    if model.auxiliaries or model.scope.readings(ca.vertcat(ca.SX(0), *costs)):
        raise ModelError(
            "conditions cannot write out p.integral, p.final or p.at inside a rate, an impulse, a "
            "path constraint or one another. Give that value a p.variable, and tie it by a "
            "constraint."
        )
    for reading in model.declared_readings:
        if reading.when != "integral" and np.any(used(model.u, reading.expression)):
            raise ModelError(
                f"conditions cannot write out p.{reading.when} of a control: one instant of a "
                "control has no effect on the states, so Pontryagin's principle says nothing of it."
            )
    for control, _ in statement.paced:
        if control.changes_at is not None:
            raise ModelError(
                f"conditions cannot write out p.rate of {control.name!r}, which has changes_at=."
            )
