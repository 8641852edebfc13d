"""Noise in a step of a law, as a few equally likely branches.

Each branch is kicked in the middle of the integrator's steps. Over the branches, the kicks have no
mean, the right variance, and no correlation. So a linear model's means and covariances are exact.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy.special import ndtri

from transcribe.arrays import Array
from transcribe.solvers.bellman.lattice import Advance
from transcribe.solvers.bellman.moves import through
from transcribe.solvers.bellman.survey import Survey
from transcribe.solvers.bellman.system import Effect

# A step has at most this many kicks.
_MOST_KICKS = 4
# A held control's step cannot be shortened, so its noise needs a shape too, from this many
# branches.
_WHILE_HELD = 24


def branch_count(survey: Survey, moments: int) -> int:
    """In a step that the integrator takes in so many parts. It is zero without noise."""
    system = survey.system
    kicks = len(system.noisy) * _kick_count(survey, moments)
    return kicks and max(2 * kicks, _WHILE_HELD * system.schedule.is_held)


def _kick_count(survey: Survey, moments: int) -> int:
    return _MOST_KICKS if survey.system.schedule.is_held else min(moments, _MOST_KICKS)


def kicked(
    survey: Survey, points: Array, controls: Array, moment: Array, kicks: Array
) -> tuple[Array, Array]:
    """And whether each was cut short at a floor. Its opposite is too, which keeps the mean."""
    moves = survey.system.noise(points, controls, moment)[0] * kicks
    room = np.maximum(points - survey.floors, 0)
    return points + np.clip(moves, -room, room), np.any(np.abs(moves) > room, axis=1)


def branches_of(survey: Survey, moments: list[Array]) -> list[Advance]:
    """Each marks in `before` the decisions whose noise is too strong for so long a step."""
    system = survey.system
    if not len(system.noisy):
        return []
    count = _kick_count(survey, len(moments))
    parts = [part for each in moments for part in _divided(each, 2 * -(-count // len(moments)))]
    halves = [[parts[n] for n in each] for each in np.array_split(range(len(parts)), 2 * count)]
    advances = [through(system.step, each) for each in halves]
    widths = np.reshape([sum(x[1] for x in each) for each in halves], (count, 2)).sum(axis=1)
    design = _design(branch_count(survey, len(moments)), count, len(system.noisy))
    kicks = np.zeros((*design.shape[:2], len(system.kept)))
    kicks[..., system.noisy] = design * np.sqrt(widths)[:, None]

    def branch(own: Array, points: Array, controls: Array) -> Effect:
        cost, is_cut = 0.0, np.zeros(len(points), dtype=bool)
        for number, advance in enumerate(advances):
            if number % 2:
                points, cut = kicked(survey, points, controls, halves[number][0], own[number // 2])
                is_cut |= cut & system.is_noise_decided
            effect = advance(points, controls)
            points, cost = effect.after, cost + effect.cost
        return effect._replace(cost=cost, before=is_cut)

    return [functools.partial(branch, each) for each in kicks]


def _divided(moment: Array, count: int) -> list[Array]:
    parts = np.tile(moment, (count, 1))
    parts[:, 0], parts[:, 1] = moment[0] + np.arange(count) * moment[1] / count, moment[1] / count
    return list(parts)


@functools.cache
def _design(branches: int, kicks: int, states: int) -> Array:
    """By branch, kick and state. They come in opposite pairs, and the first state's sum over the
    step has the normal distribution's quantiles."""
    half, generator = branches // 2, np.random.default_rng(0)
    quantiles = ndtri(0.5 + (np.arange(half) + 0.5) / branches)
    columns = [
        generator.permutation(quantiles) * generator.choice([-1, 1], half)
        for _ in range(kicks * states)
    ]
    mixed = np.column_stack(columns) + generator.normal(size=(half, kicks * states)) * (
        np.arange(kicks * states) >= states
    )
    modes = np.linalg.qr(mixed)[0].reshape(half, kicks, states) * np.sqrt(half)
    # The first mode is the sum of the kicks, and the others are orthogonal to it.
    shapes = np.linalg.qr(np.vander(np.arange(kicks), increasing=True).astype(float))[0]
    design = np.einsum("km,bms->bks", shapes, modes)
    return np.concatenate([design, -design])
