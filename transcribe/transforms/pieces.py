"""A model with kinks and triggers as a smooth one that is the same near a given trajectory.

A kink that the optimum is drawn to becomes a slack z >= a, z >= b. Where the cost would gain from a
larger z, a price on (z - a)(z - b) keeps it on one of the two. Each crossing of a trigger becomes a
free time at which its level is zero, and the multiplier of that makes the costates jump.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, stack
from transcribe.errors import ModelError
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Constraint, Control, Parameter, Unknown
from transcribe.modelling.surfaces import Surfaces, surfaces_of
from transcribe.modelling.values import as_labels
from transcribe.results.expressions import evaluator
from transcribe.results.record import Constant, Record, Series
from transcribe.results.solution import Solution
from transcribe.transforms.transform import Transform


class Passage(NamedTuple):
    """The sign of a trigger's level at first, and its crossings: at a free time if None, or else
    in a jump, at the impulse of that name or at that time. With a `first` of zero the trigger is
    far off, and is left as it is."""

    first: float
    crossings: tuple[str | float | None, ...]


class Structure(NamedTuple):
    """The numbers of the kinks that get `slacks`, and a passage for each trigger. If it
    `is_fenced`, a constraint keeps each trigger that is only neared on its side."""

    slacks: tuple[int, ...]
    passages: tuple[Passage, ...]
    is_fenced: bool = False

    @property
    def neared(self) -> list[int]:
        return [n for n, each in enumerate(self.passages) if each.first and not each.crossings]

    @property
    def is_plain(self) -> bool:
        return not self.slacks and not any(each.first for each in self.passages)


class _Smooth(NamedTuple):
    model: Model
    signs: ca.SX
    times: list[ca.SX]


class Pieces(Transform):
    """`prices` has one for each slack. `signs` has the side that each trigger's level is taken to
    be on, or zero if that is left to the level itself. `times` has each one's crossings."""

    def __init__(self, original: Case, structure: Structure, prices: Array) -> None:
        surfaces = surfaces_of(original.model)
        assert surfaces is not None
        self.surfaces, self.structure, self._prices = surfaces, structure, prices
        super().__init__(original)

    def apply(self) -> Case:
        original, structure = self.original, self.structure
        model, self.signs, self.times = self.kept(
            structure, lambda: _Rewrite(original.model, self.surfaces, structure).result()
        )
        return original if structure.is_plain else Case(model, np.append(original.p, self._prices))

    def lift(self, guess: Record) -> Record:
        """Each slack starts at the value of its kink."""
        series, constants = dict(guess.series), dict(guess.constants)
        for number in self.structure.slacks:
            kink, name = self.surfaces.kinks[number], slack_name(number)
            with contextlib.suppress(ModelError):
                evaluate = evaluator(guess, self.surfaces.model, kink.value)[0]
                if kink.is_running:
                    series[name] = Series.following("control", [name], evaluate, guess.edges)
                else:
                    constants[name] = Constant(
                        "variable", [name], evaluate(guess.edges[:1], False)[0]
                    )
        return dataclasses.replace(guess, series=series, constants=constants)

    def restore(self, found: Solution) -> Record:
        record = found._record
        constants, jumps = dict(record.constants), record.jumps.copy()
        for trigger, column in zip(self.surfaces.triggers, self.times, strict=True):
            if column.numel():
                evaluate = evaluator(record, self.case.model, column)[0]
                times, name = (
                    np.sort(evaluate(record.edges[:1], False)[0]),
                    f"crossings of {trigger.name}",
                )
                constants[name] = Constant(
                    "crossing", list(as_labels(name, None, len(times))), times
                )
                jumps[np.abs(record.edges[:, None] - times).argmin(axis=0)] = True
        return self.narrowed(dataclasses.replace(record, constants=constants, jumps=jumps))


def slack_name(kink: int) -> str:
    return f"kink #{kink + 1}"


def times_name(trigger: int) -> str:
    return f"crossings #{trigger + 1}"


class _Rewrite:
    def __init__(self, model: Model, surfaces: Surfaces, structure: Structure) -> None:
        self._model, self._surfaces, self._structure = model, surfaces, structure
        self._free: dict[int, Unknown] = {}
        self._branches: dict[int, ca.SX] = {}
        self._slacks = {
            number: (Control if surfaces.kinks[number].is_running else Unknown).free(
                slack_name(number)
            )
            for number in structure.slacks
        }
        self._times = [self._crossings(*each) for each in enumerate(structure.passages)]
        self._signs = [
            math.prod((1 - 2 * (model.t >= time) for time in times), start=passage.first)
            for passage, times in zip(structure.passages, self._times, strict=True)
        ]

    def result(self) -> _Smooth:
        statement = self._surfaces.rewritten(self._maximum, self._sign)
        prices = Parameter.blank("prices of loose slacks", len(self._slacks))
        constraints, running, once = list(statement.constraints), ca.SX(0), ca.SX(0)
        for (number, slack), price in zip(
            self._slacks.items(), prices.symbol.elements(), strict=True
        ):
            gaps = slack.symbol - self._branches[number]
            constraints.append(Constraint.of(f"branches of {slack.name}", -gaps, is_soft=True))
            if isinstance(slack, Control):
                running += price * gaps[0] * gaps[1]
            else:
                once += price * gaps[0] * gaps[1]
        for number, free in self._free.items():
            level = self._surfaces.triggers[number].level
            at_times = [statement.read("at", level, time) for time in free.symbol.elements()]
            constraints.append(Constraint.of(f"level at {free.name}", stack(at_times), equal=True))
        for number in self._structure.neared if self._structure.is_fenced else ():
            trigger, side = self._surfaces.triggers[number], self._structure.passages[number].first
            constraints.append(Constraint.of(f"side of {trigger.name}", -side * trigger.level))
        slacks = self._slacks.values()
        statement = dataclasses.replace(
            statement,
            parameters=(*statement.parameters, *[prices] * bool(slacks)),
            controls=(*statement.controls, *(each for each in slacks if isinstance(each, Control))),
            variables=(
                *statement.variables,
                *(each for each in slacks if not isinstance(each, Control)),
                *self._free.values(),
            ),
            constraints=tuple(constraints),
            slacks=statement.slacks
            | {
                each.name: self._surfaces.kinks[number].value
                for number, each in self._slacks.items()
            },
            charge=statement.charge + once + statement.read("integral", running),
        )
        signs, times = stack([ca.SX(each) for each in self._signs]), list(map(stack, self._times))
        model = Model(statement)
        model.cache[Structure] = self._model, self._structure
        return _Smooth(model, signs, times)

    def _maximum(self, number: int, first: ca.SX, second: ca.SX) -> ca.SX:
        if number not in self._slacks:
            return ca.fmax(first, second)
        self._branches[number] = stack([first, second])
        return self._slacks[number].symbol

    def _sign(self, number: int, _: ca.SX) -> ca.SX | None:
        return ca.SX(self._signs[number]) if self._structure.passages[number].first else None

    def _crossings(self, number: int, passage: Passage) -> list[ca.SX]:
        if count := passage.crossings.count(None):
            self._free[number] = Unknown.free(times_name(number), count)
        free = iter(self._free[number].symbol.elements() if count else ())
        impulses: dict[Any, ca.SX] = {each.name: each.time for each in self._model.impulses}
        return [
            next(free) if each is None else ca.SX(impulses.get(each, each))
            for each in passage.crossings
        ]
