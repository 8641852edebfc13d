"""One choice of the optional impulses, as a problem that has none."""

from __future__ import annotations

import dataclasses

import numpy as np

from transcribe.modelling.case import Case
from transcribe.modelling.components import placed
from transcribe.modelling.model import Model
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.transforms.transform import Transform


class ChosenImpulses(Transform):
    def __init__(self, original: Case, skipped: frozenset[str]) -> None:
        self._skipped = skipped
        super().__init__(original)

    def apply(self) -> Case:
        statement = self.original.model.statement.bare()
        taken = [each for each in statement.impulses if each.name not in self._skipped]
        impulses = tuple(dataclasses.replace(each, optional=False) for each in taken)
        chosen = dataclasses.replace(statement, impulses=impulses)
        return Case(self.kept(self._skipped, lambda: Model(chosen)), self.original.p)

    def restore(self, found: Solution) -> Record:
        """Variables that only a skipped impulse uses have no value."""
        record, case = found._record, self.case
        is_unused = case.model.idle_variables & (np.ptp(case.variables, axis=0) > 0)
        constants = dict(record.constants)
        for variable, part in placed(case.model.statement.variables) if self._skipped else ():
            value = np.where(is_unused[part], np.nan, constants[variable.name].value)
            constants[variable.name] = dataclasses.replace(constants[variable.name], value=value)
        impulses = {
            x.name: record.impulses.get(x.name) for x in self.original.model.statement.impulses
        }
        return self.narrowed(dataclasses.replace(record, constants=constants, impulses=impulses))
