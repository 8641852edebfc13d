"""Find jumps in the model that move with the decisions, which no derivative shows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array, Batch, depends, finite, remembered, stack, used
from transcribe.evidence.estimate import FRACTIONS
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.model import Model
from transcribe.modelling.switches import steps_in
from transcribe.trajectory import Trajectory


class Crossing(NamedTuple):
    """The model jumps at `time`, because of `step`. `parameters` marks those that move it."""

    time: float
    step: str
    is_decided: bool
    parameters: Array


@remembered
def crossings(trajectory: Trajectory) -> list[Crossing]:
    """The first place where each step of the model is crossed and makes some term jump."""
    model = trajectory.model
    if not model.has_steps:
        return []
    steps, values = _steps(model)
    if not steps:
        return []
    samples = np.hstack(trajectory.sample(FRACTIONS))
    splits = np.cumsum([model.nx, model.nu, 1])

    def at(function: Batch, points: Array) -> Array:
        return finite(np.hstack(function(*np.split(points, splits, axis=1), trajectory.constants)))

    flows = hamiltonian(model).flows
    levels, sizes = at(values, samples), np.abs(at(flows, samples)).max(axis=0) + TINY
    moving = stack([model.x, model.u, model.v, *[model.t] * bool(model.events.free.any())])
    found = []
    for index, step in enumerate(steps):
        changes = np.flatnonzero(np.diff(levels[:, index]))
        before, after = samples[changes], samples[changes + 1]
        for _ in range(40):
            middle = (before + after) / 2
            is_early = (at(values, middle)[:, index] == levels[changes, index])[:, None]
            before, after = np.where(is_early, middle, before), np.where(is_early, after, middle)
        jumps = np.any(np.abs(at(flows, after) - at(flows, before)) > 1e-6 * sizes, axis=1)
        for point in before[jumps][:1]:
            is_decided = bool(depends(step, moving).any())
            found.append(
                Crossing(float(point[splits[1]]), str(step), is_decided, used(model.p, step))
            )
    return found


@remembered
def _steps(model: Model) -> tuple[list, Batch]:
    steps = steps_in(model.running_terms)
    return steps, Batch(
        [model.x, model.u, model.t, model.s], stack([model.v, model.p]), [stack(steps)]
    )
