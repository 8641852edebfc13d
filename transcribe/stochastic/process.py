"""A model under its laws, as functions of many copies at once.

Each takes the states, the time, what is each copy's `own`, and what all share. All but the last
have a column for each copy. Along a step, every comparison keeps the side that it had at the start.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, depends, rows, stack, used
from transcribe.errors import ModelError
from transcribe.interpreter.dynamics import Sides, in_effect
from transcribe.interpreter.ruling import Ruling
from transcribe.modelling.components import labels_of, spread, symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.operations import in_comparisons
from transcribe.modelling.penalties import tight
from transcribe.modelling.statement import Reading
from transcribe.simulation.vectorised import Vectorised
from transcribe.stochastic.lengths import Motion, lengths_of
from transcribe.stochastic.limits import Limits


class Form(NamedTuple):
    """What a process is built for. The constants are the variables and the parameters, and each
    copy has its own of those that are `varied`. It has its own inputs for the controls that are
    `fed`: straight lines if they are `sloped`, and else constants. The others' inputs are
    polynomials with this many `terms`."""

    is_random: bool
    varied: tuple[int, ...]
    fed: tuple[int, ...]
    sloped: tuple[int, ...]
    terms: int
    bounded: frozenset[str]


class Velocities(NamedTuple):
    """The flows' `rates`, the states' `drifts`, and the `noise` of those that have any."""

    rates: Any
    drifts: Any
    noise: Any
    integrands: Any


class Start(NamedTuple):
    """`lowest` is the least of the rates as they were declared."""

    rates: Any
    drifts: Any
    noise: Any
    integrands: Any
    residuals: Any
    sizes: Any
    slopes: Any
    sides: Any
    lowest: Any
    lengths: Any


class End(NamedTuple):
    """Over the step, each residual wandered with some `variance`, by jumps of a usual `unit`."""

    integrands: Any
    residuals: Any
    sizes: Any
    slopes: Any
    variances: Any
    units: Any


class Process:
    """A copy's own rows are its `constants`, its `memory`, and the `starts` and `changes` of its
    inputs over the cell. `moves` has what each flow does to the states."""

    def __init__(self, model: Model, ruling: Ruling | None, form: Form) -> None:
        self.model, self.ruling, self.form, statement = model, ruling, form, model.statement
        self._declare_inputs()
        flows, labels = statement.flows * form.is_random, labels_of(model.states)
        places = {label: place for place, label in enumerate(labels)}
        self.sources = [places.get(label or "") for each in flows for label in each.sources]
        self.targets = [places.get(label or "") for each in flows for label in each.targets]
        self.moves = np.zeros((model.nx, len(self.sources)))
        for sign, ends in ((-1, self.sources), (1, self.targets)):
            for flow, place in enumerate(ends):
                self.moves[place or 0, flow] += sign * (place is not None)

        def by_state(terms: dict[str, ca.SX]) -> ca.SX:
            return stack([terms.get(x.name, ca.SX.zeros(x.size)) for x in model.states])

        drifts = by_state(statement.drifts if form.is_random else statement.rates)
        noise = by_state(statement.noise if form.is_random else {})
        self.noisy = np.flatnonzero([not each.is_zero() for each in noise.elements()])
        is_still = np.array(
            [each.is_zero() for each in (ca.fabs(drifts) + ca.fabs(noise)).elements()], bool
        )
        self.has_flows: Array = np.asarray(self.moves.any(axis=1))
        self.is_count = self.has_flows & is_still
        self.barriers = _barriers(model, noise, self.noisy)
        if flows or np.isfinite(self.barriers).any():
            _refuse_strict(model)
        kept = [labels[n] for n in np.flatnonzero(self.is_count | (self.barriers[0] == 0))]
        self.limits = Limits(model, form.bounded, kept)
        self.readings = _readings(model)
        self.integrals = [each for each in self.readings if each.when == "integral"]
        self.rates = stack([each.rate for each in flows])
        integrands = stack([each.expression for each in self.integrals])
        self._build([self.rates, drifts, rows(noise, self.noisy), integrands, *self.limits.running])

    def _declare_inputs(self) -> None:
        model, form, t = self.model, self.form, self.model.t
        every, signals = stack([model.v, model.p]), symbols_of(model.statement.signals)
        memory = self.ruling.laws.memory if self.ruling else ca.SX(0, 1)
        starts, changes = (ca.SX.sym(name, len(form.fed)) for name in ("start", "change"))
        own = [rows(every, np.array(form.varied, int)), memory, starts, changes]
        ends = np.cumsum([0, *(each.numel() for each in own)]).tolist()
        self.constants, self.memory, self.starts, self.changes = map(slice, ends, ends[1:])
        self.common = np.setdiff1d(np.arange(every.numel()), form.varied).astype(int)
        cell, lines = ca.SX.sym("cell", 2), ca.SX.sym("lines", signals.numel(), 2)
        table = ca.SX.sym("table", model.nu, form.terms)
        self._own, self._width = stack(own), cell[1]
        self._shared = stack([rows(every, self.common), cell, ca.vec(lines), ca.vec(table)])
        share = (t - cell[0]) / cell[1]
        inputs = stack([table @ stack([share**power for power in range(form.terms)])])
        for row, place in enumerate(form.fed):
            inputs[place] = starts[row] + (place in form.sloped) * share * changes[row]
        is_sloped = ca.DM(spread(model.statement.signals, lambda each: each.hold == "linear"))
        self._inputs = [model.u, signals], [inputs, lines[:, 0] + is_sloped * lines[:, 1] * t]
        self._controls = in_effect(model, self.ruling.controls if self.ruling else model.u)

    def live(self, expression: ca.SX) -> ca.SX:
        """A declared expression, with the controls in effect and the signals in their places."""
        own = ca.substitute(tight(self.model, expression), self.model.u, self._controls)
        return stack(ca.substitute([own], *self._inputs))

    def function(self, outputs: Sequence[ca.SX], *more: ca.SX) -> Vectorised:
        inputs = [self.model.x, self.model.t, self._own, *more]
        return Vectorised(
            inputs, self._shared, getattr(outputs, "_make", list)(ca.cse(list(outputs)))
        )

    def _build(self, declared: list[ca.SX]) -> None:
        model, is_random = self.model, self.form.is_random
        shown = stack([model.u, symbols_of(model.statement.signals)])
        parts = [*declared, shown]
        sides = Sides(in_comparisons(self.live(stack(parts)), kinks=not is_random))
        ends = np.cumsum([0, *(each.numel() for each in parts)]).tolist()
        *terms, residuals, sizes, self._shown = ca.vertsplit(sides.frozen, ends)
        self._sides, free = sides.symbols, Velocities(*terms)
        # No one leaves a state that is empty.
        is_open = stack([ca.SX(1) if n is None else model.x[n] > 0 for n in self.sources])
        moving = free._replace(rates=ca.if_else(is_open, free.rates * (free.rates > 0), 0))
        motion = Motion(model.x, model.t, self.moves, self.noisy, *free[:3])
        slopes = ca.SX(0, 1) if is_random else motion.slopes(residuals)
        lengths = lengths_of(motion, sides, self._width, is_random)
        lowest = ca.mmin(stack([ca.SX(0), free.rates]))
        first = [*moving, residuals, sizes, slopes, sides.symbols, lowest, lengths]
        self.start = self.function(Start(*ca.substitute(first, [sides.symbols], [sides.live])))
        self.middle = self.function(moving, sides.symbols)
        moved, width = ca.SX.sym("moved", len(self.sources)), ca.SX.sym("width")
        wandering = motion.wandering(residuals, moved, width)
        last = End(free.integrands, residuals, sizes, slopes, *wandering)
        self.end = self.function(last, sides.symbols, moved, width)
        self.wandering = np.flatnonzero([not each.is_zero() for each in wandering[0].elements()])
        is_still = all(each.is_zero() for each in stack([free.drifts, free.noise]).elements())
        # Then nothing changes from one event to the next.
        self.is_steady = is_still and not used(model.t, stack([*free, residuals])).any()
        self.smooth_terms = stack([*free, residuals])
        late = symbols_of(control for control, _ in model.statement.delays)
        ruled = ca.substitute(stack(declared), model.u, self._controls)
        self.feels_delays = bool(used(late, ruled).any())

    @cached_property
    def shown(self) -> Vectorised:
        """The controls and the signals, on given sides."""
        return self.function([self._shown], self._sides)

    @cached_property
    def recall(self) -> Vectorised:
        assert self.ruling is not None
        return self.function(ca.substitute([self.ruling.laws.recalled], *self._inputs))

    @cached_property
    def first_values(self) -> Vectorised:
        """The declared initial states, and the first memory."""
        memory = self.ruling.laws.first_memory() if self.ruling else ca.SX(0, 1)
        return self.function([self.model.boundary.pinned[0], memory])

    @cached_property
    def jumps(self) -> list[Vectorised]:
        """For each impulse, the states after it and its cost."""
        states = self.model.states
        return [
            self.function(
                [
                    self.live(stack([x.jump.get(s.name, s.symbol) for s in states])),
                    self.live(x.cost),
                ]
            )
            for x in self.model.impulses
        ]

    @cached_property
    def read(self) -> dict[Reading, Vectorised]:
        taken = (each for each in self.readings if each.when != "integral")
        return {each: self.function([self.live(each.expression)]) for each in taken}

    @cached_property
    def outputs(self) -> list[Any]:
        """Those that are numbers, and need only these readings."""
        scope, known = self.model.scope, set(self.readings)
        return [
            each
            for each in self.model.statement.outputs
            if not scope.is_running(each.symbol) and known.issuperset(scope.readings(each.symbol))
        ]

    @cached_property
    def totals(self) -> Vectorised:
        """From the readings: the minimised cost but for the impulses', the residuals and the sizes
        of the limits that hold once, and the outputs."""
        parts = [self.model.statement.minimised, *self.limits.once, symbols_of(self.outputs)]
        return self.function([tight(self.model, x) for x in parts], symbols_of(self.readings))

    @cached_property
    def delays(self) -> Vectorised:
        """What the delays' sources are now; and those of their histories that are expressions."""
        delays = self.model.statement.delays
        histories = [x.history if isinstance(x.history, ca.SX) else 0 * u.symbol for u, x in delays]
        return self.function([self.live(stack([x.of for _, x in delays])), stack(histories)])

    @cached_property
    def declared_rates(self) -> Vectorised:
        return self.function([self.live(self.rates)])


def _refuse_strict(model: Model) -> None:
    """Elsewhere < means <=, but a count, or what has died out, can be exactly on its limit."""
    for each in (x for x in model.statement.constraints if x.is_strict and not x.is_soft):
        raise ModelError(
            f"Constraint {each.name!r} has < or >, but a random run may land exactly on its limit. "
            "Write it with <= or >=, such as I >= 1 for I > 0."
        )


def _readings(model: Model) -> list[Reading]:
    """Those that the problem and its outputs use, unless they have another inside them."""
    shown = stack([model.expressions, *(each.symbol for each in model.statement.outputs)])
    return [x for x in model.scope.readings_behind(shown) if not model.scope.readings(x.expression)]


def _barriers(model: Model, noise: ca.SX, noisy: Array) -> Array:
    """For each state, a value below and one above at which its noise vanishes; or else infinity.
    Noise cannot take it across those. Zero and its declared bounds are tried."""
    barriers = np.repeat([[-np.inf], [np.inf]], model.nx, axis=1)
    lower, upper = model.limits.declared_bounds["states"]
    for place in noisy[depends(rows(noise, noisy), model.x)].tolist():
        for side, bound in ((0, ca.SX(0)), (0, lower[place]), (1, upper[place])):
            if bound.is_constant() and ca.substitute(noise[place], model.x[place], bound).is_zero():
                barriers[side, place] = float(bound)
    return barriers
