"""The states that cannot go negative, and those of them that stay exactly empty."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array, used
from transcribe.collocation.magnitudes import magnitudes
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.simulation.rollout import jump_maps
from transcribe.trajectory.trajectory import Trajectory

# A simulation may undershoot zero by this share of a state's peak.
_UNDERSHOOT = 1e-6
# A state is tested at this many times.
_TRIAL_TIMES = 8
# States are emptied in at most this many groups, to keep the test quick in a large model.
_MOST_GROUPS = 32
# Controls without bounds are tried at this many times their size.
_FAR = 1e3
# Empty states are tried at this share of theirs.
_TRACE = 1e-9
# Arbitrary, so that what stays zero after a change by this factor does so by no coincidence.
_FACTOR = 1.13
# The same for a shift.
_OFFSET = 0.37


def find_compartments(trajectory: Trajectory) -> Array:
    """The states that are never negative, and that either no flow or impulse pushes below zero,
    or the model is not defined there. Each is tried at a few times, with extreme controls."""
    model, case, nx = trajectory.model, trajectory.case, trajectory.model.nx
    flows, samples = hamiltonian(model).flows, trajectory.sample((0.5,))
    largest = np.abs(samples.x).max(axis=0)
    is_kept = np.all(samples.x >= -_UNDERSHOOT * largest, axis=0)
    is_kept &= ~(case.final <= 0) & ~(case.initial < 0)
    # A state that only counts, as the recovered do, does no harm at any value.
    # A state and its ramp are equal as a step begins, so they are tried together.
    own = model.originals
    is_kept &= used(model.x, model.running_terms)[own]
    if (is_faint := is_kept & (largest > 0) & (case.initial == 0)).any():
        # What is only rounding of larger terms has no sign.
        is_kept &= ~is_faint | (largest > _TRACE * magnitudes(trajectory).states)
    reach = _FAR * np.abs(samples.u).max(axis=0) + _TRACE
    extremes = [case.controls.clip(sign * reach) for sign in (-1, 1)]
    alternate = np.arange(model.nu) % 2 == 0
    extremes += [np.where(alternate, *extremes), np.where(alternate, *extremes[::-1])]

    has_pole = _has_pole(trajectory, is_kept)
    for turn, row in enumerate(np.linspace(0, len(samples.x) - 1, _TRIAL_TIMES).astype(int)):
        if not is_kept.any():
            break
        # States that have already failed may be negative, and so may drag others down.
        signs = np.where(is_kept | (case.states.lower >= 0) | (turn % 2 == 0), 1.0, -1.0)
        states = signs * np.maximum(np.abs(samples.x[row]), _TRACE * (largest + _TRACE))
        group, is_emptied = _groups(nx, turn)
        u, t, s = (
            np.tile(part, (len(is_emptied), 1))
            for part in (extremes[turn % 4], samples.t[row], samples.s[row])
        )
        states = (states * ~is_emptied)[:, own]
        if len(model.equations):
            u = _at_roots(trajectory, states, u, t, s)
        results = [flows(states, u, t, s, trajectory.constants).rates]
        results += [jump(states, t, s, trajectory.constants)[0] for jump in jump_maps(model)]
        is_kept &= ~np.any([each[group[own], np.arange(nx)] < 0 for each in results], axis=0)
        is_kept = ~model.with_ramps(~is_kept)
    return (is_kept | has_pole)[own]


def _at_roots(trajectory: Trajectory, x: Array, u: Array, t: Array, s: Array) -> Array:
    """A flow that is an algebraic variable dries up with its compartment, like any other. Where no
    root is found, the variables stay at their extremes."""
    roots = hamiltonian(trajectory.model).rooted_controls
    (first,) = roots(x, u, t, s, trajectory.constants)
    (second,) = roots(x, first, t, s, trajectory.constants)
    is_root = np.abs(second - first) <= _TRACE * np.abs(u)
    return np.where(is_root.all(axis=1, keepdims=True), second, u)


def _groups(count: int, turn: int) -> tuple[Array, Array]:
    """Each state's group, and a mask for each group. A compartment stays one whatever else is
    empty, so many can be emptied at once, in other company at each turn."""
    group = np.arange(count)
    if count > _MOST_GROUPS:
        group = np.random.default_rng(turn).permutation(count) % _MOST_GROUPS
    return group, group == np.arange(min(count, _MOST_GROUPS))[:, None]


def _has_pole(trajectory: Trajectory, candidates: Array) -> Array:
    flows, samples = hamiltonian(trajectory.model).flows, trajectory.sample((0.5,))
    x, *others = (part[len(part) // 2] for part in samples)

    def breaks(is_emptied: Array) -> Array:
        states = np.vstack([x, x * ~is_emptied])
        rest = (np.tile(part, (len(states), 1)) for part in others)
        is_defined = np.isfinite(np.hstack(flows(states, *rest, trajectory.constants)))
        return np.any(is_defined[0] & ~is_defined[1:], axis=1)

    group, is_emptied = _groups(len(x), 0)
    found = candidates & breaks(is_emptied)[group]
    if found.any() and len(x) > _MOST_GROUPS:
        found[found] = breaks(np.flatnonzero(found)[:, None] == np.arange(len(x)))
    return found


def find_extinct(simulated: Trajectory) -> Array | None:
    """For each segment, the compartments that are zero throughout and not by coincidence. See
    test_isolation_matches_its_closed_form."""
    model, timeline = simulated.model, simulated.timeline
    is_zero = ~simulated.states.coefficients.any(axis=1) & simulated.compartments
    first = simulated.mesh.knot_edges[:-1]
    extinct = np.logical_and.reduceat(is_zero, first, axis=0) if model.nx else is_zero[first]
    if not extinct.any():
        return None
    # A state that is zero only because a variable or control happens to be zero could move.
    steered = _steered(simulated)
    stays = (simulated.case.initial == 0) & ~steered
    for knot in range(timeline.segments):
        for event in timeline.impulses[knot]:
            index = event - model.events.impulses[0]
            before = np.where(
                stays,
                0.0,
                _FACTOR * simulated.boundary_states[model.boundary.before[index]] + _OFFSET,
            )
            time = simulated.knot_times[knot : knot + 1]
            signals = timeline.signals(np.array([knot]), time)
            (after,) = jump_maps(model)[index].once(before, time, signals, simulated.constants)
            stays = (after == 0) & ~steered
        if timeline.times[knot + 1] > timeline.times[knot]:
            stays = stays & extinct[knot]
        extinct[knot] &= stays
    return extinct if extinct.any() else None


def _steered(simulated: Trajectory) -> Array:
    """The states with a rate that is not zero when they are, for some controls and variables."""
    model = simulated.model
    x, u, t, s = simulated.sample((0.5,))
    is_empty, steered = x == 0, np.zeros(model.nx, dtype=bool)
    constants = simulated.constants + _OFFSET * (np.arange(len(simulated.constants)) < model.nv)
    # What is steered steers others in its turn.
    while True:
        moved = _FACTOR * x + _OFFSET * steered * is_empty
        rates = hamiltonian(model).flows(moved, _FACTOR * u + _OFFSET, t, s, constants).rates
        found = model.with_ramps(steered | np.any(is_empty & (rates != 0), axis=0))
        if np.array_equal(found, steered):
            return steered
        steered = found
