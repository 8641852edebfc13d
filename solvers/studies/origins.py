"""A solution's origin, tied to a model in this process: from a worker, or from a file.

The file is only a cache. One that is missing, or in another layout, is made up for by solving
again when a check needs it.
"""

from __future__ import annotations

import dataclasses
import os
import zipfile
from typing import Any

from transcribe.arrays import Array
from transcribe.collocation.schemes import SCHEMES
from transcribe.modelling.case import Case
from transcribe.modelling.endless import end_parameter
from transcribe.modelling.model import Model
from transcribe.modelling.timeline import Timeline
from transcribe.results import storage
from transcribe.results.decoders import NON_FINITE
from transcribe.results.solution import Origin, Solution
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Duals, Trajectory

# Raise it whenever a trajectory's arrays change their meaning.
_LAYOUT = 1
_PARTS = {each.__name__: each for each in (Curve, Duals, Mesh)}


def at_home(origin: Origin, model: Model) -> Origin:
    """So that the user's own symbols work on it. It must not be of a rewritten problem."""
    theirs = origin.trajectory
    placed = _placed(model, theirs.model.skipped, theirs.case.p, theirs.timeline.event_times)
    return origin._replace(trajectory=dataclasses.replace(theirs, **placed))


def is_rewritten(solution: Solution) -> bool:
    assert solution._question is not None
    declared = solution._question.case
    return solution._trajectory.model.statement is not declared.model.statement or bool(
        end_parameter(declared)
    )


def write(origin: Origin, path: str | os.PathLike[str]) -> None:
    trajectory = origin.trajectory
    index = {
        "layout": _LAYOUT,
        "scheme": origin.scheme.name,
        "tol": origin.tol,
        "skipped": sorted(trajectory.model.skipped),
        "event_times": _plain(trajectory.timeline.event_times),
        "trajectory": _fields(trajectory),
    }
    storage.write_archive(index, path)


def read(path: str | os.PathLike[str], model: Model, parameters: Array) -> Origin | None:
    try:
        with zipfile.ZipFile(path) as archive:
            reader = storage.Reader(archive)
            if (index := reader.index()) is None or index["layout"] != _LAYOUT:
                return None
            times = _restored(index["event_times"], reader)
            placed = _placed(model, frozenset(index["skipped"]), parameters, times)
            fields = {name: _restored(each, reader) for name, each in index["trajectory"].items()}
            return Origin(Trajectory(**placed, **fields), SCHEMES[index["scheme"]], index["tol"])
    except storage.DAMAGE:
        return None


def _placed(model: Model, skipped: frozenset[str], p: Array, times: Array) -> dict[str, Any]:
    case = Case(model.skipping(skipped), p)
    return {"case": case, "timeline": Timeline(case, times, as_given=True)}


def _fields(part: Any) -> dict[str, Any]:
    names = [each.name for each in dataclasses.fields(part) if each.init]
    left_out = ("case", "timeline", "sliding")
    return {name: _plain(getattr(part, name)) for name in names if name not in left_out}


def _plain(value: Any) -> Any:
    return [type(value).__name__, _fields(value)] if dataclasses.is_dataclass(value) else value


def _restored(value: Any, reader: storage.Reader) -> Any:
    if isinstance(value, list):
        return _PARTS[value[0]](
            **{name: _restored(each, reader) for name, each in value[1].items()}
        )
    if value in NON_FINITE.values():
        return float(value)
    return reader.array(value) if isinstance(value, str) else value
