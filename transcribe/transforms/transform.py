"""The one way in which a problem is rewritten."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from transcribe.arrays import used
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Statement
from transcribe.results.record import Record
from transcribe.results.solution import Solution

Built = TypeVar("Built")

# This many older rewrites of each kind stay with their model.
_KEPT = 5


class Transform(abc.ABC):
    """`case` is the `original` rewritten. Answers and guesses go between the two by name, so a
    transform need not know which others come before or after it."""

    # Said after any message about the rewritten problem, to explain its names and times.
    aside = ""

    def __init__(self, original: Case) -> None:
        self.original = original
        self.case = self.apply()

    @staticmethod
    def accepts(case: Case) -> bool:
        """Whether there is anything to rewrite."""
        return True

    @abc.abstractmethod
    def apply(self) -> Case: ...

    def lift(self, guess: Record) -> Record:
        """A guess for the original, as one for the rewritten problem."""
        return guess

    def restore(self, found: Solution) -> Record:
        """An answer to the rewritten problem, as one to the original."""
        return self.narrowed(found._record)

    def narrowed(self, record: Record) -> Record:
        """Without what the rewrite added. Where a trigger was crossed is of use to the user."""
        statement = self.original.model.statement

        def only(items: dict[str, Any], declared: tuple[Any, ...]) -> dict[str, Any]:
            return {each.name: items[each.name] for each in declared if each.name in items}

        crossings = {name: x for name, x in record.constants.items() if x.kind == "crossing"}
        return dataclasses.replace(
            record,
            series=only(record.series, statement.named),
            constants=only(record.constants, statement.named) | crossings,
            costates=only(record.costates, statement.states),
            arcs=only(record.arcs, statement.controls),
            path_multipliers=only(record.path_multipliers, statement.constraints),
            point_multipliers=only(record.point_multipliers, statement.constraints),
            scenarios=[self.narrowed(each) for each in record.scenarios],
        )

    def kept(self, key: Hashable, build: Callable[[], Built]) -> Built:
        """What `build` gave last for this model and `key`, so that solving again is quick."""
        cache, kind = self.original.model.cache, type(self)
        rewrites = cache.get(kind, {})
        if key not in rewrites:
            rewrites = cache[kind] = dict(list(rewrites.items())[-_KEPT:]) | {key: build()}
        return rewrites[key]

    def rewritten(self, statement: Statement) -> Case:
        """With the original's parameters."""
        return Case(Model(statement, self.original.model.skipped), self.original.p)


def without_sensitivities(record: Record, statement: Statement, baked_in: ca.SX) -> Record:
    """To the parameters in `baked_in`, which a rewrite has turned into plain numbers."""
    constants = dict(record.constants)
    for parameter in statement.parameters:
        own = constants[parameter.name]
        if own.sensitivity is not None and used(ca.vec(parameter.symbol), baked_in).any():
            constants[parameter.name] = dataclasses.replace(
                own, sensitivity=np.full(own.sensitivity.shape, np.nan)
            )
    return dataclasses.replace(record, constants=constants)
