"""Jumps and poles of the model that a trajectory passes through, which no derivative shows."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import (
    TINY,
    Array,
    Batch,
    depends,
    finite,
    lobatto_points,
    remembered,
    stack,
    used,
)
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.model import Model
from transcribe.modelling.operations import divisors_in
from transcribe.trajectory.trajectory import Trajectory

_FRACTIONS = lobatto_points(5)
_BISECTIONS = 40
# After the bisections a continuous term changes by far less than this share of its size.
_JUMP = 1e-6
# And one with a pole, even a logarithmic one, has grown by more than this factor.
_POLE = 2


class Crossing(NamedTuple):
    """At `time` the model jumps because of `cause`, or has a pole where `cause` is zero.
    `is_decided` says that the decisions move it, and `parameters` marks those that do."""

    time: float
    cause: str
    is_pole: bool
    is_decided: bool
    parameters: Array


@remembered
def crossings(trajectory: Trajectory) -> list[Crossing]:
    """The first place where each step or divisor of the model is crossed, and does harm."""
    model = trajectory.model
    steps, divisors, function = _suspects(model)
    if function is None:
        return []
    samples, splits = np.hstack(trajectory.sample(_FRACTIONS)), np.cumsum([model.nx, model.nu, 1])

    def at(function: Batch, points: Array) -> Array:
        return np.hstack(function(*np.split(points, splits, axis=1), trajectory.constants))

    levels = finite(at(function, samples))
    # A control may jump over either from one interval to the next.
    is_inside = np.arange(1, len(samples)) % len(_FRACTIONS) > 0
    changed = (np.diff(levels, axis=0) != 0) & is_inside[:, None]
    # A divisor that starts or ends at zero is a limit, which the error estimate measures.
    changed[:, len(steps) :] &= (levels[1:] * levels[:-1] < 0)[:, len(steps) :]
    found, flows = [], hamiltonian(model).flows
    for index in np.flatnonzero(changed.any(axis=0)):
        cause, is_pole = [*steps, *divisors][index], bool(index >= len(steps))
        changes = np.flatnonzero(changed[:, index])
        before, after = samples[changes], samples[changes + 1]
        beside = np.maximum(np.abs(at(flows, before)), np.abs(at(flows, after)))
        sizes = np.abs(finite(at(flows, samples))).max(axis=0) + TINY
        for _ in range(_BISECTIONS):
            middle = (before + after) / 2
            is_early = (at(function, middle)[:, index] == levels[changes, index])[:, None]
            before, after = np.where(is_early, middle, before), np.where(is_early, after, middle)
        if is_pole:
            is_harmful = ~(np.abs(at(flows, before)) <= _POLE * beside + sizes)
        else:
            is_harmful = np.abs(finite(at(flows, after) - at(flows, before))) > _JUMP * sizes
        moving = stack([model.x, model.u, model.v, *[model.t] * bool(model.events.free.any())])
        is_decided = bool(is_pole or depends(cause, moving).any())
        for point in before[is_harmful.any(axis=1)][:1]:
            time = float(point[splits[1]])
            found.append(Crossing(time, str(cause), is_pole, is_decided, used(model.p, cause)))
    return found


@remembered
def _suspects(model: Model) -> tuple[list[ca.SX], list[ca.SX], Batch | None]:
    """The steps and the divisors, and a function for the steps' values and the divisors' signs."""
    steps, divisors = model.steps, divisors_in(model.running_terms)
    if not steps and not divisors:
        return [], [], None
    levels = stack([*steps, ca.sign(stack(divisors))])
    point = [model.x, model.u, model.t, model.s]
    return steps, divisors, Batch(point, stack([model.v, model.p]), [levels])
