"""A folder of finished cases, from which an interrupted sweep resumes."""

from __future__ import annotations

import hashlib
import json
import os
from collections import namedtuple
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, stack
from transcribe.errors import DataError
from transcribe.modelling.limits import finite_rows
from transcribe.modelling.model import Model
from transcribe.results.solution import Solution, load
from transcribe.results.storage import replacing

# How a boundary point is spelt in the hash, which must not change while the format does not.
_Tap = namedtuple("Tap", "event after own")  # type: ignore[name-match]


class Finished(NamedTuple):
    """A case's solution, if it has one, and why it failed or is inaccurate."""

    solution: Solution | None
    reason: str


class Archive:
    """Files are named by a hash of the problem, the options and the parameters, so that a changed
    problem never picks up another's results."""

    def __init__(
        self, folder: str | os.PathLike[str], model: Model, options: Mapping[str, Any]
    ) -> None:
        self._folder = Path(folder).expanduser()
        self._folder.mkdir(parents=True, exist_ok=True)
        self._problem = _fingerprint(model) + repr(sorted(options.items()))

    def get(self, parameters: Array) -> Finished | None:
        """None if the case was never finished, or its files are damaged."""
        path = self._path(parameters)
        try:
            note = json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
            return Finished(load(path) if note["solved"] else None, str(note["reason"]))
        except (OSError, DataError, ValueError, KeyError, TypeError):
            return None

    def put(self, parameters: Array, finished: Finished) -> None:
        path = self._path(parameters)
        if finished.solution is not None:
            finished.solution.save(path)
        note = {"version": 1, "solved": finished.solution is not None, "reason": finished.reason}
        with replacing(path.with_suffix(".json")) as file:
            file.write(json.dumps(note).encode())

    def _path(self, parameters: Array) -> Path:
        digest = hashlib.sha256(self._problem.encode() + parameters.tobytes()).hexdigest()
        return self._folder / f"{digest[:24]}.solution"


def _fingerprint(model: Model) -> str:
    statement = model.statement
    unknowns = (*model.states, *model.controls, *model.variables)
    bounds = [bound for each in unknowns for bound in (each.lower, each.upper)]
    terms = [model.running_terms, model.boundary.outputs, model.events.times]
    everything = stack([*terms, *bounds, *model.boundary.pinned])
    function = ca.Function("problem", [stack(ca.symvar(everything))], [everything])
    declared = sum(len(finite_rows(side)) for side in model.limits.declared_bounds["states"])
    equal = np.append(model.limits.equal[: model.path.numel()], np.zeros(declared, dtype=bool))
    arrays = [equal, model.boundary.equal, model.held, *model.boundary.is_fixed]
    arrays += [part for each in statement.signals for part in (each.times, each.values)]
    facts = (
        statement.sense,
        model.optional,
        [_Tap(*each) for each in model.boundary.points],
        model.events.changes,
        [each.name for each in statement.constraints],
        [each.name for each in statement.impulses],
        [(each.labels, getattr(each, "hold", "")) for each in statement.named],
        [np.asarray(each).tolist() for each in arrays],
    )
    return function.serialize() + repr(facts)
