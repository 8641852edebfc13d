"""The conditions at single instants: transversality, the costates' jumps, and the variables'."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy

from transcribe.analysis.symbolic.calculus import Pairs, derivative, slope_of
from transcribe.analysis.symbolic.hamiltonian import Hamiltonian
from transcribe.analysis.symbolic.instants import Instant
from transcribe.analysis.symbolic.notation import Rank
from transcribe.modelling.boundary import END, FIRST_IMPULSE, START
from transcribe.modelling.statement import Impulse

ONE = sympy.S.One


@dataclass
class Junction:
    """A time at which impulses act or states are read. `after` has each state just after it, and
    `cost` what the impulses cost, both in terms of the states just before."""

    time: sympy.Expr
    spellings: list[sympy.Expr] = field(default_factory=list)
    impulses: list[Impulse] = field(default_factory=list)
    after: dict[sympy.Symbol, sympy.Expr] = field(default_factory=dict)
    cost: sympy.Expr = sympy.S.Zero

    @property
    def sides(self) -> tuple[Instant, Instant]:
        return Instant(self.time, "left"), Instant(self.time, "right")


class Junctions:
    """`terms` add up to all of the Lagrangian that is not under the integral. `symbol` is H's."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._h = h = hamiltonian
        self.symbol = h.notation.new(*_name_of_hamiltonian(h), Rank.MULTIPLIER)
        self.junctions = self._grouped()
        value, endpoint = h.instants.value, h.endpoint
        self.terms: Pairs = []
        for junction in self.junctions:
            self._compose(junction)
            left, right = junction.sides
            read = {
                symbol: value(x, left) if instant.side == "left" else junction.after[x]
                for (x, instant), symbol in list(h.instants.values.items())
                if x in h.rates and instant.side and instant.time in junction.spellings
            }
            endpoint = endpoint.xreplace(read) + h.sense * junction.cost
            self.terms += [(value(h.costates[x], right), y) for x, y in junction.after.items()]
        self.terms.append((ONE, endpoint))
        for (x, _), symbol in list(h.instants.values.items()):
            h.signs.assume_positive(*[symbol] * h.signs.is_known_positive(x))

    def jumps(self, junction: Junction) -> dict[sympy.Symbol, sympy.Expr]:
        """Each costate just before."""
        left, value = junction.sides[0], self._h.instants.value
        return {x: slope_of(self.terms, value(x, left)) for x in self._h.rates}

    def transversality(self, end: str) -> dict[sympy.Symbol, sympy.Expr]:
        """At the "initial" or the "final" end, the costate of each state that is free there."""
        sign = 1 if end == "final" else -1
        return {x: sign * self._at_end(x, end) for x, y in self._pinned(end).items() if y is None}

    def slope(self, variable: sympy.Symbol) -> sympy.Expr:
        """How the objective changes with a variable, as the states follow it."""
        h, pairs = self._h, list(self.terms)
        value = h.instants.value
        for end, time, sign in (("initial", h.start, 1), ("final", h.end, -1)):
            pairs.append((-sign * value(self.symbol, Instant(time)), time))
            for x, given in self._pinned(end).items():
                if given is not None and given.has(variable):
                    costate = value(h.costates[x], Instant(time))
                    pairs.append((sign * costate + self._at_end(x, end), given))
        for time in self._inner_times(variable):
            before, after = (value(self.symbol, Instant(time, x)) for x in ("left", "right"))
            pairs.append((before - after, time))
        running = h.slope(variable)
        integral = running and sympy.Integral(running, (h.notation.t, h.start, h.end))
        return slope_of(pairs, variable) + integral + self._through_signals(variable)

    def _through_signals(self, variable: sympy.Symbol) -> sympy.Expr:
        """A signal that is read at a free time moves with it."""
        h, parts = self._h, []
        sloping = h.notation.of(x for x in h.statement.signals if x.hold == "linear").values()
        for (signal, instant), symbol in list(h.instants.values.items()):
            if signal in sloping and instant.time.has(variable):
                rate = h.instants.value(h.instants.marked(signal, "'"), instant)
                parts.append(
                    slope_of(self.terms, symbol) * rate * derivative(instant.time, variable)
                )
        return sympy.Add(*parts)

    def _inner_times(self, variable: sympy.Symbol) -> list[sympy.Expr]:
        """Where something happens at a time that the variable moves, H may jump."""
        h, events = self._h, self._h.case.model.events
        leaders = [each for each in np.unique(events.leader[events.free]) if each > END]
        times = [h.notation.one(events.as_declared[int(each)]) for each in leaders]
        return [each for each in times if each.has(variable)]

    def _at_end(self, x: sympy.Symbol, end: str) -> sympy.Expr:
        h = self._h
        return slope_of(
            self.terms, h.instants.value(x, Instant(h.end if end == "final" else h.start))
        )

    def _pinned(self, end: str) -> dict[sympy.Symbol, sympy.Expr | None]:
        h, values = self._h, {}
        for item in (*h.statement.states, *(each for each, _ in h.statement.paced)):
            pinned: Any = getattr(item, end, None)
            for row, x in enumerate(h.notation(item.symbol)):
                is_given = pinned is not None and pinned.given[row]
                values[x] = h.notation.one(pinned.value[row]) if is_given else None
        return values

    def _grouped(self) -> list[Junction]:
        """Events at one time are one junction, however that time is written."""
        h, events = self._h, self._h.case.model.events
        impulses = dict(enumerate(h.statement.impulses, FIRST_IMPULSE))
        fixed = h.case.event_times(np.ones(h.case.model.nv))
        found: dict[tuple[bool, float], Junction] = {}
        for event in sorted({*impulses, *events.of_reading.values()} - {START, END}):
            time = h.notation.one(events.as_declared[event])
            key = (True, events.leader[event]) if events.free[event] else (False, fixed[event])
            junction = found.setdefault(key, Junction(time))
            junction.spellings.append(time)
            junction.impulses += [impulses[event]] if event in impulses else []
        return list(found.values())

    def _compose(self, junction: Junction) -> None:
        """Impulses at one time act in the order declared."""
        h, left = self._h, junction.sides[0]
        states = {each.name: each for each in h.statement.states}
        after, cost = {x: x for x in h.rates}, sympy.S.Zero
        for impulse in junction.impulses:
            cost += h.notation.one(impulse.cost).xreplace(after)
            after = after | {
                x: y.xreplace(after)
                for name, jump in impulse.jump.items()
                for x, y in zip(h.notation(states[name].symbol), h.notation(jump), strict=True)
            }
        junction.after = {x: h.instants.at(y, left) for x, y in after.items()}
        junction.cost = h.instants.at(cost, left)


def _name_of_hamiltonian(hamiltonian: Hamiltonian) -> tuple[str, str]:
    """H is often the number in hospital."""
    is_taken = any(each.name == "H" for each in hamiltonian.statement.named)
    return ("Hamiltonian", r"\mathcal{H}") if is_taken else ("H", "H")
