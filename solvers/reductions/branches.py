"""Solve with a limit on each branch of a kink, and add their multipliers up again."""

from __future__ import annotations

import dataclasses

import numpy as np

from transcribe.modelling.case import Case
from transcribe.modelling.transforms.branches import branched
from transcribe.results.solution import Solution
from transcribe.solvers.conclusion import Outcome
from transcribe.solvers.reductions.reduction import Solve, restored, restoring_failures
from transcribe.solvers.settings import Settings


def by_branches(case: Case, settings: Settings, guess: Solution | None, solve: Solve) -> Outcome:
    inner = branched(case.model)
    assert inner is not None

    def restore(found: Solution) -> Solution:
        record = found._record
        path, point = dict(record.path_multipliers), dict(record.point_multipliers)
        for name, parts in inner.parts.items():
            if name in path:
                total = np.sum([np.maximum(path[each].coefficients, 0) for each in parts], axis=0)
                ends = np.array([total[0, 0], total[-1, -1]])
                path[name] = dataclasses.replace(path[name], coefficients=total, ends=ends)
            elif name in point:
                point[name] = np.sum([point[each] for each in parts], axis=0)
        record = dataclasses.replace(record, path_multipliers=path, point_multipliers=point)
        return restored(found, case.model, record)

    with restoring_failures(restore):
        found, doubt = solve(Case(inner.model, case.p), settings, guess)
    return Outcome(restore(found), doubt)
