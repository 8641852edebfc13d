"""A limit on the greater of two things, as in fabs(u) <= 1, is a limit on each.

A slack for such a kink could lie anywhere between it and the limit, which slows every solve.
"""

from __future__ import annotations

import dataclasses
import itertools

import casadi as ca
import numpy as np

from transcribe.arrays import remembered, stack
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.modelling.operations import kinks_in
from transcribe.modelling.statement import Constraint
from transcribe.modelling.surfaces import greatest_of, surfaces_of
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.transforms.transform import Transform


class Branches(Transform):
    @staticmethod
    def accepts(case: Case) -> bool:
        return surfaces_of(case.model) is not None and bool(_split_constraints(case.model))

    def apply(self) -> Case:
        statement, parts = (
            self.original.model.statement.bare(),
            _split_constraints(self.original.model),
        )
        constraints = tuple(
            part for each in statement.constraints for part in parts.get(each.name, [each])
        )
        whole = dataclasses.replace(statement, constraints=constraints)
        return Case(self.kept(None, lambda: Model(whole)), self.original.p)

    def restore(self, found: Solution) -> Record:
        """A constraint's multiplier is the sum of its branches'."""
        record = found._record
        path, point = dict(record.path_multipliers), dict(record.point_multipliers)
        for name, parts in _split_constraints(self.original.model).items():
            if name in path:
                total = np.sum([np.maximum(path[x.name].coefficients, 0) for x in parts], axis=0)
                ends = np.array([total[0, 0], total[-1, -1]])
                path[name] = dataclasses.replace(path[name], coefficients=total, ends=ends)
            elif name in point:
                point[name] = np.sum([point[each.name] for each in parts], axis=0)
        return self.narrowed(
            dataclasses.replace(record, path_multipliers=path, point_multipliers=point)
        )


@remembered
def _split_constraints(model: Model) -> dict[str, list[Constraint]]:
    limits = [x for x in model.statement.constraints if not x.is_soft and not x.equal.any()]
    return {each.name: parts for each in limits if len(parts := _parts(each)) > 1}


def _parts(constraint: Constraint) -> list[Constraint]:
    if not kinks_in(constraint.residual):
        return [constraint]
    rows = map(greatest_of, constraint.residual.elements())
    return [
        dataclasses.replace(
            constraint,
            name=f"{constraint.name}, branch {number + 1}" if number else constraint.name,
            residual=stack(column),
            sides=None,
        )
        for number, column in enumerate(itertools.zip_longest(*rows, fillvalue=ca.SX(-1)))
    ]
