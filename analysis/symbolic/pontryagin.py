"""Pontryagin's conditions for one case: each formula by name, and a page that has them all."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from transcribe.analysis.symbolic import laws
from transcribe.analysis.symbolic.equations import remark_on
from transcribe.analysis.symbolic.hamiltonian import Hamiltonian, Limit
from transcribe.analysis.symbolic.instants import Instant
from transcribe.analysis.symbolic.junctions import Junction, Junctions
from transcribe.analysis.symbolic.laws import Range
from transcribe.analysis.symbolic.page import Page, formula_text
from transcribe.analysis.symbolic.singular import Arc, singular_arc
from transcribe.analysis.symbolic.tidying import length
from transcribe.arrays import used
from transcribe.errors import UnknownName, unknown_name
from transcribe.host import checkpoint
from transcribe.modelling.case import Case
from transcribe.modelling.endless import end_parameter
from transcribe.modelling.statement import Control

# A longer formula would take more than five lines.
_LONGEST_PRINTED = 200


class Formulas(dict[str, Any]):
    """By label. Asking for one that is not there says why."""

    def __init__(self, kind: str) -> None:
        self.kind, self.reasons = kind, dict[str, str]()

    def __missing__(self, label: str) -> Any:
        if label in self.reasons:
            raise UnknownName(f"There is no {self.kind} for {label!r}. {self.reasons[label]}")
        raise unknown_name(self.kind, label, self)

    def mapped(self, change: Callable[[Any], Any]) -> Formulas:
        copy = Formulas(self.kind)
        copy.reasons = self.reasons
        for label, each in self.items():
            copy[label] = each.mapped(change) if isinstance(each, Formulas) else change(each)
        return copy


class Pontryagin:
    def __init__(self, case: Case) -> None:
        self.h = h = Hamiltonian(case)
        self.junctions = Junctions(h)
        self.page = Page(h.notation, f"Necessary conditions for {h.statement.name!r}")
        self.adjoints = Formulas("adjoint equation")
        self.transversality = Formulas("final costate")
        self.initial_costates = Formulas("initial costate")
        self.jumps = Formulas("jump of the costates")
        self.multipliers = Formulas("multiplier")
        self.slopes = Formulas("slope")
        self.controls = Formulas("law")
        self.switching = Formulas("switching function")
        self.singular = Formulas("singular control")
        self.legendre_clebsch = Formulas("Legendre-Clebsch condition")
        self._hamiltonian()
        self._adjoints()
        self._transversality()
        for junction in self.junctions.junctions:
            self._jump(junction)
        paced = [each for each, _ in h.statement.paced]
        self._inputs = [x for x in h.statement.controls if x.kind != "delayed" and x not in paced]
        for item in (*self._inputs, *h.statement.variables):
            sides = map(h.notation, (item.symbol, item.lower, item.upper))
            for label, symbol, *bounds in zip(item.labels, *sides, strict=True):
                checkpoint()
                decide = self._control if isinstance(item, Control) else self._variable
                decide(item, label, symbol, Range(*bounds))
        for limit in h.limits:
            self._multiplier(limit)
        self.page.abbreviate()
        self._notes()

    def _hamiltonian(self) -> None:
        h, add = self.h, self.page.add
        add("Hamiltonian", self.junctions.symbol, "=", h.value)
        for symbol, weight in h.weights.items():
            add("Hamiltonian", symbol, "=", weight)
        span = h.notation.t, h.start, h.end
        for total, integrand in h.integrands.items():
            if any(each.has(total) for x in h.limits for each in (x.low, x.high)) or h.weights:
                add("Hamiltonian", total, "=", sympy.Integral(integrand, span))

    def _adjoints(self) -> None:
        h, title = self.h, "adjoint equations"
        for label, x in h.states.items():
            costate = h.costates[x]
            self.adjoints[label] = h.slope(x) if h.step else h.slope(x, sign=-1)
            left = costate if h.step else h.instants.marked(costate, "'")
            self.page.add(title, left, "=", self.adjoints[label])
        for delayed, (echo, _, lag) in h.echoes.items():
            earlier = h.instants.value(echo, Instant(h.notation.t - lag))
            self.page.add(title, earlier, "=", h.slope(delayed))
            self.page.add(title, echo, "=", 0, "after t =", h.end - lag)

    def _transversality(self) -> None:
        h, values = self.h, {}
        ends = [("initial", h.start, self.initial_costates), ("final", h.end, self.transversality)]
        for end, time, formulas in ends:
            is_endless = end == "final" and end_parameter(h.case)
            found = {} if is_endless else self.junctions.transversality(end)
            for label, x in h.states.items():
                if x in found:
                    formulas[label] = found[x]
                    values[h.instants.value(h.costates[x], Instant(time))] = found[x]
                else:
                    formulas.reasons[label] = (
                        "The horizon has no end." if is_endless else f"Its {end} value is given."
                    )
        self.page.add_values("transversality", values)

    def _jump(self, junction: Junction) -> None:
        h, (left, right) = self.h, junction.sides
        before, formulas = self.junctions.jumps(junction), Formulas("costate")
        names = [each.name for each in junction.impulses]
        names = names or [f"t = {formula_text(h.notation, junction.time)[0]}"]
        for label, x in h.states.items():
            formulas[label] = before[x]
            if before[x] != h.instants.value(h.costates[x], right):
                costate = h.instants.value(h.costates[x], left)
                self.page.add(f"jumps at {', '.join(names)}", costate, "=", before[x])
        self.jumps |= dict.fromkeys(names, formulas)

    def _control(self, control: Any, label: str, u: sympy.Symbol, bounds: Range) -> None:
        h = self.h
        self.slopes[label] = h.slope(u)
        if control.name in h.statement.slacks:
            return self.page.add(
                "multipliers", h.sense * self.slopes[label], ">=", 0, "and zero where", u, ">", 0
            )
        if reason := self._why_no_law(control, u):
            return self._only_a_slope(label, u, reason)
        inputs = set(h.notation.of(h.statement.controls).values()) - h.rates.keys()
        bounds = laws.narrowed(h, u, bounds, inputs)
        slope = h.slope(u, without=bounds.limits)
        shared = [x for x in h.limits if x not in bounds.limits and (x.low - x.high).has(u)]
        if slope.has(u):
            law = laws.regular_law(h, u, slope, bounds, is_global=not shared and not h.step)
        else:
            law = self._of_linear(label, u, slope, bounds, inputs, bool(shared))
            if window := remark_on(h.notation, control.during):
                self.page.add(f"control {label}", "It acts", *window)
        if law is None:
            return self._only_a_slope(label, u, "It has no closed form.")
        if control.during is not None:
            first, last = map(h.notation.one, control.during)
            is_idle = (h.notation.t < first) | (h.notation.t >= last)
            self.controls[label] = sympy.Piecewise((0, is_idle), (law, True))
        else:
            self.controls[label] = law
        if label not in self.switching:
            self.page.add("controls", u, "=", law, *remark_on(h.notation, control.during))
        return None

    def _why_no_law(self, control: Control, u: sympy.Symbol) -> str | None:
        h = self.h
        if control.kind == "algebraic":
            return "The constraints determine it."
        if control.changes_at is not None:
            return "It is held between dates, so the slope's integral over each period counts."
        if control.levels is not None:
            return "It has choices, so the slope counts only for the relaxed problem."
        terms = [h.value, *(x.low - x.high for x in h.limits), *(x[1] for x in h.echoes.values())]
        if any(laws.is_rough(each, u) for each in terms):
            return "H has a kink or a step in it, where it may rest too."
        return None

    def _of_linear(
        self,
        label: str,
        u: sympy.Symbol,
        switching: sympy.Expr,
        bounds: Range,
        inputs: set[sympy.Symbol],
        is_shared: bool,
    ) -> sympy.Expr | None:
        h, title = self.h, f"control {label}"
        self.switching[label], symbol = switching, h.instants.indexed("phi", u)
        self.page.add(title, symbol, "=", switching)
        if (shown := laws.bang_bang(h.sense, symbol, bounds)) is not None:
            self.page.add(title, u, "=", shown)
        arc: Arc | str
        if is_shared:
            arc = "Where that is zero, a constraint determines it, or it is singular."
        elif h.step or h.echoes:
            arc = "In discrete time or with a delay, Lie brackets give no singular control."
        else:
            off_limits = h.slope(u, without=h.limits)
            arc = singular_arc(h, u, off_limits, self._varying(inputs - {u}))
        if isinstance(arc, str):
            self.singular.reasons[label] = self.legendre_clebsch.reasons[label] = arc
            self.page.note(title, arc)
            return laws.bang_bang(h.sense, switching, bounds)
        self.singular[label] = arc.control
        self.legendre_clebsch[label] = sympy.Ge(arc.curvature, 0, evaluate=False)
        if length(arc.control) > _LONGEST_PRINTED:
            self.page.note(title, "Its singular control is too long to print; it is in .singular.")
        else:
            self.page.add(title, "on a singular arc,", symbol, "=", 0, "and")
            for each in arc.surface:
                self.page.add(title, 0, "=", each)
            self.page.add(title, u, "=", arc.control)
            self.page.add(title, "Legendre-Clebsch:", arc.curvature, ">=", 0)
        if any(x.has(*(inputs - {u})) for x in (switching, *arc.surface)):
            self.page.note(title, "That holds while the other controls are on their bounds.")
        if any(each.is_running for each in h.limits):
            self.page.note(title, "That holds while no constraint binds.")
        return laws.bang_bang(h.sense, switching, bounds, arc.control)

    def _varying(self, others: set[sympy.Symbol]) -> set[sympy.Symbol]:
        """The inputs that may not be constant between their switches."""
        h = self.h
        sloping = h.notation.of(x for x in h.statement.signals if x.hold == "linear").values()
        held = h.notation.of(x for x in h.statement.controls if x.changes_at is not None).values()
        bounded = {x for x in others if not any((y.low - y.high).has(x) for y in h.limits)}
        linear = {x for x in bounded if not h.slope(x).has(x)}
        return (others - linear - set(held)) | set(sloping)

    def _variable(self, variable: Any, label: str, v: sympy.Symbol, bounds: Range) -> None:
        h = self.h
        if variable.name in h.statement.slacks:
            slope = self.slopes[label] = self.junctions.slope(v)
            return self.page.add(
                "multipliers", h.sense * slope, ">=", 0, "and zero where", v, ">", 0
            )
        if h.step or self._is_in_a_history(v):
            reason = "In discrete time, or in a delay's history, it has no formula here."
            self.slopes.reasons[label] = self.controls.reasons[label] = reason
            return self.page.note("variables", f"{label}: {reason}")
        self.slopes[label] = slope = self.junctions.slope(v)
        is_explicit = slope.has(v) and not slope.has(sympy.Integral) and not laws.is_rough(slope, v)
        is_time = any(each.time.has(v) for _, each in h.instants.values)
        law = is_explicit and not is_time and laws.regular_law(h, v, slope, bounds, False)
        if law is None or law is False:
            self.controls.reasons[label] = "Its condition is in .slopes."
            return self.page.add("variables", 0, "=", slope, "unless", v, "is on a bound")
        self.controls[label] = law
        return self.page.add("variables", v, "=", law)

    def _is_in_a_history(self, v: sympy.Symbol) -> bool:
        histories = [delay.history for _, delay in self.h.statement.delays]
        original = self.h.notation.originals[v]
        return any(used(original, x).any() for x in histories if not callable(x))

    def _only_a_slope(self, label: str, u: sympy.Symbol, reason: str) -> None:
        self.controls.reasons[label] = f"{reason} Its condition is in .slopes."
        self.page.add(f"control {label}", 0, "=", self.slopes[label], "unless", u, "is on a bound")
        self.page.note(f"control {label}", reason)

    def _multiplier(self, limit: Limit) -> None:
        symbol, remark = limit.multiplier, remark_on(self.h.notation, limit.during)
        self.multipliers[limit.name] = symbol
        if limit.is_equality:
            self.page.add(
                "multipliers", symbol, "is free, for", limit.low, "=", limit.high, *remark
            )
        else:
            slack = limit.low, "<", limit.high
            self.page.add("multipliers", symbol, ">=", 0, "and zero where", *slack, *remark)

    def _notes(self) -> None:
        h, model = self.h, self.h.case.model
        on_states = [x for x in h.limits if x.is_running]
        inputs = h.notation.of(self._inputs).values()
        notes = {
            "A constraint on states alone may also make the costates jump where it begins or ends "
            "to bind, or at an end of the horizon.": any(
                not (x.low - x.high).has(*inputs) for x in on_states
            ),
            "The costates jump where a state crosses a step in the model, along the normal of that "
            "threshold and so that H is continuous.": any(
                np.any(used(model.x, each)) for each in model.steps
            ),
            "An optional impulse is taken to happen.": bool(model.optional),
            "The horizon has no end, so no transversality is given there.": end_parameter(h.case),
            "These are the conditions of the model without its noise.": bool(h.statement.noise),
        }
        for words, applies in notes.items():
            if applies:
                self.page.note("notes", words)
