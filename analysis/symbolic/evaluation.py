"""The value of a formula along a solution."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy

from transcribe.analysis.symbolic.pontryagin import Pontryagin
from transcribe.arrays import Array
from transcribe.errors import ModelError, unknown_name
from transcribe.modelling.penalties import without_slacks
from transcribe.modelling.statement import Side
from transcribe.results.record import integrals_between
from transcribe.results.solution import Solution


class Evaluator:
    """Knows what each symbol of some conditions stands for. It reads a solution as a user does."""

    def __init__(self, conditions: Pontryagin, solution: Solution) -> None:
        self._h = h = conditions.h
        self._solution, self._hamiltonian = solution, conditions.junctions.symbol
        self._symbols = {name: sympy.Symbol(name, real=True) for name in h.notation.looks}
        self._instants = {symbol: key for key, symbol in h.instants.values.items()}
        self._costates = {h.costates[x]: label for label, x in h.states.items()}
        self._limits = {each.multiplier: each for each in h.limits}
        self._echoes = {echo: (delayed, lag) for delayed, (echo, _, lag) in h.echoes.items()}

    def __call__(self, formula: Any, times: Array, side: Side = "right") -> Array:
        formula = self._h.notation.finished(formula)
        integrals = {each: sympy.Dummy() for each in formula.atoms(sympy.Integral)}
        formula = formula.xreplace(integrals)
        totals = {symbol: self._integral(each.function) for each, symbol in integrals.items()}
        symbols = sorted(formula.free_symbols, key=str)
        values = [totals[x] if x in totals else self._read(x.name, times, side) for x in symbols]
        # With dummies for the names, none of them is ever run as code.
        function = sympy.lambdify(symbols, formula, ["scipy", "numpy"], dummify=True)
        return np.array(
            np.broadcast_to(function(*np.broadcast_arrays(times, *values)[1:]), times.shape)
        )

    def is_running(self, formula: Any) -> bool:
        h, plain = self._h, self._h.notation.finished(formula)
        fixed = h.notation.of([*h.statement.parameters, *h.statement.variables]).values()
        constants = {*fixed, *h.integrands, *h.weights}
        constants |= {x for x, limit in self._limits.items() if not limit.is_running}
        constants |= {
            x for x, (_, when) in self._instants.items() if not when.time.has(h.notation.t)
        }
        outside = plain.xreplace({each: sympy.Dummy() for each in plain.atoms(sympy.Integral)})
        names = {each.name for each in outside.free_symbols} & self._symbols.keys()
        return not names <= {each.name for each in constants}

    def _read(self, name: str, times: Array, side: Side) -> Any:
        if name not in self._symbols:
            raise unknown_name("symbol", name, self._symbols)
        h, solution, symbol = self._h, self._solution, self._symbols[name]
        if symbol == h.notation.t:
            return times
        if symbol in h.notation.originals:
            # A solution has no slacks, but the excesses that they stand for.
            original = without_slacks(h.statement, h.notation.originals[symbol])
            return solution(original, times, side=side)
        if symbol in self._instants:
            quantity, instant = self._instants[symbol]
            # An initial value is from before any impulse at the start.
            own = instant.side or ("left" if instant.time == h.start else "right")
            return self._read(quantity.name, self._within(self(instant.time, times)), own)
        if symbol in self._costates:
            return solution.costate(self._costates[symbol], times, side=side)
        if symbol == self._hamiltonian:
            return solution.hamiltonian(times, side=side)
        if symbol in h.integrands:
            return self._integral(h.integrands[symbol])
        if symbol in h.weights:
            return self(h.weights[symbol], times)
        if symbol in self._echoes:
            delayed, lag = self._echoes[symbol]
            later = times + self(lag, times)
            return self(h.slope(delayed), self._within(later), side) * (later < solution.t[-1])
        limit = self._limits.get(symbol)
        if limit is None or limit.constraint is None:
            advice = " Declare that bound with p.subject_to." if limit else ""
            raise ModelError(f"A solution has no value for {name}.{advice}")
        values = np.asarray(solution.multiplier(limit.constraint.name, times, side=side))
        return values[..., limit.row] if limit.constraint.size > 1 else values

    def _within(self, times: Array) -> Array:
        return np.clip(times, *self._solution.t[[0, -1]])

    def _integral(self, integrand: sympy.Expr) -> float:
        edges = np.unique(self._solution.t)
        total = integrals_between(lambda t: self(integrand, t)[:, None], edges, edges[[0, -1]])
        return float(total.item())
