"""What a design would cost. Work is counted and not timed, so every machine gives the same law."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from transcribe.arrays import Array
from transcribe.solvers.bellman.design import Design
from transcribe.solvers.bellman.noise import branch_count
from transcribe.solvers.bellman.recursion import modes_of

# No grid takes more bytes than this.
_MOST_BYTES = 1.1e9
# Work is in nanoseconds, as measured on one core. This is for the calls in one choice at all nodes.
_CALLS = 3e5
# For each node in a choice: its bends along one axis, and its search along one decision.
_BEND, _SEARCH = 25, 130
# For each move in a choice: one weight of the interpolation, and the rest.
_WEIGHT, _MOVE = 1.2, 8
# For each move that is made afresh: one weight, and one operation of the integrator.
_NEW_WEIGHT, _OPERATION = 12, 1.2
# Fitting a lattice to limits takes about this many more passes of the integrator, for each kind.
_FITTING = 1.5
# For each corner, in a sweep without an end: its share of making the matrix that carries a change
# on, and of using that for each step in a span.
_ONWARDS, _CARRY = 30, 3
# Bytes for each weight, and for the rest of a move.
_WEIGHT_BYTES, _MOVE_BYTES = 12, 130
# This many steps are looked at, to tell what share of them need moves of their own.
_SAMPLES = 12
# This many efforts are tried.
_EFFORTS = 41


def afforded(design: Design, sweeps: int, work: float, growth: Callable[[float], Array]) -> Design:
    """With the `growth` of its counts at the greatest effort, from zero to one, that is within the
    `work` and the memory."""
    for effort in np.linspace(1, 0, _EFFORTS):
        scaled = design.scaled(growth(effort))
        needed, size = price(scaled, sweeps)
        if needed <= work and size <= _MOST_BYTES:
            break
    return scaled


def price(design: Design, sweeps: int) -> tuple[float, float]:
    """The work and the bytes of a recursion. An endless one takes this many `sweeps` to settle."""
    survey, system = design.survey, design.survey.system
    nodes, states = math.prod(design.shape), len(design.shape)
    weights, tables = 2**states * (1 + states), 1 + (survey.has_limits or system.has_conditions)
    modes, times = max(map(len, modes_of(survey)), default=1), system.schedule.times(design.step)
    steps = [(first, last - first) for first, last in itertools.pairwise(times) if last > first]
    steps += [(times[-1], design.step)] * system.is_endless
    fresh, parts = _sampled(design, steps)
    passes = parts * (1 + _FITTING * (survey.has_mixed + survey.has_limits / 2))
    branches = branch_count(survey, round(parts))
    passes += 2 * parts * branches
    work, size = (
        sweeps * modes * nodes * (_ONWARDS + _CARRY * design.span / design.step) * 2**states,
        0.0,
    )
    for lattice, jump in zip(design.lattices, [None, *system.jumps], strict=True):
        is_dated = jump is not None and jump.earliest == jump.latest
        count = 1 if is_dated else len(steps) + sweeps
        ends = weights * (1 if jump else branches or 1)
        choice = tables * (lattice.size * (_WEIGHT * ends + _MOVE) + _BEND * states)
        choice += _SEARCH * len(lattice.strides)
        operations = 0 if jump else passes * system.step.function.n_instructions()
        build = lattice.size * (_NEW_WEIGHT * ends + _OPERATION * operations)
        work += count * modes * (_CALLS + nodes * choice)
        work += (1 + fresh * min(count, len(steps))) * (_CALLS * passes + nodes * build)
        size += nodes * lattice.size * (_WEIGHT_BYTES * ends + _MOVE_BYTES)
        size += 4 * nodes * modes * min(count, len(times)) * (2 + len(lattice.is_discrete))
    return work, size


def _sampled(design: Design, steps: list[tuple[float, float]]) -> tuple[float, float]:
    """The share of the steps that differ from the one before, and the integrator's steps in
    each."""
    survey, fresh, parts = design.survey, [], []
    for number in np.unique(np.linspace(0, len(steps) - 1, _SAMPLES).astype(int)):
        own, before = (
            survey.moments(*steps[n], design.longest) for n in (number, max(number - 1, 0))
        )
        fresh.append(survey.key(own) is None or survey.key(own) != survey.key(before))
        parts.append(len(own))
    return float(np.mean(fresh)), float(np.mean(parts))
