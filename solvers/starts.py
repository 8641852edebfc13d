"""Starting trajectories, made from the problem alone."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import make_interp_spline

from transcribe.arrays import Array, finite
from transcribe.collocation.magnitudes import control_allowance, magnitudes
from transcribe.collocation.mesh import Mesh
from transcribe.curves import Curve
from transcribe.modelling.case import Bounds, Case
from transcribe.modelling.components import slices
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.statement import Unknown
from transcribe.modelling.timeline import Timeline
from transcribe.modelling.values import as_vector
from transcribe.simulation.integrator import Inputs, IntegrationFailure, jump_maps, open_loop
from transcribe.simulation.rollout import Policy, echo_errors, inputs_at, roll_out
from transcribe.solvers.extinction import find_extinct
from transcribe.trajectory import Trajectory

FRACTIONS = (0.0, 0.5, 1.0)
_ACCURACY = 1e-4


@dataclasses.dataclass(frozen=True)
class Recipe:
    """`effort` is how far into their range the controls start; `simulate` is false for straight
    lines; `obey` is false to ignore the user's guesses for states and controls. `shape` replaces
    the effort by rows of values, from -1 to 1 across the range, at even times."""

    # Not a half: the middle of a range is too often a point of symmetry.
    effort: float = 0.55
    simulate: bool = True
    obey: bool = True
    shape: Array | None = None


def inside(bounds: Bounds) -> Array:
    """A plain value within each pair of bounds, away from zero where models are often singular."""
    lower, upper = bounds
    with np.errstate(invalid="ignore", over="ignore"):
        is_wide = (lower > 0) & (upper > 1e3 * lower)
        middle = np.where(is_wide, np.sqrt(np.abs(lower * upper)), (lower + upper) / 2)
        one_sided = np.where(
            np.isfinite(lower),
            lower + np.maximum(np.abs(lower), 1),
            upper - np.maximum(np.abs(upper), 1),
        )
    values = np.where(np.isfinite(middle), middle, one_sided)
    return np.where(np.isfinite(values), values, 1.0)


def guessed(items: Sequence[Unknown], default: Array, span: tuple[float, float]) -> Inputs:
    """The user's guesses as a function of time, with `default` for the rest."""
    lines = np.tile(default, (2, 1))
    functions = []
    for item, place in zip(items, slices(items).values(), strict=True):
        if callable(item.guess):
            functions.append((item, place))
        elif item.guess is not None:
            lines[:, place] = item.guess
    if not functions and np.array_equal(lines[0], lines[1], equal_nan=True):
        return lines[0]
    rate = (lines[1] - lines[0]) / (span[1] - span[0] or 1.0)

    def at(time: float) -> Array:
        values = lines[0] + rate * (time - span[0])
        for item, place in functions:
            assert callable(item.guess)
            values[place] = as_vector(item.guess(time), item.size, f"The guess for {item.name!r}")
        return values

    return at


def plain_variables(case: Case) -> Array:
    values = guessed(case.model.variables, inside(case.variables), (0.0, 1.0))
    assert not callable(values)
    return case.variables.clip(values)


def start_from(
    case: Case, timeline: Timeline, mesh: Mesh, variables: Array, recipe: Recipe
) -> Trajectory | None:
    """A trajectory by `recipe`, or None if the simulation breaks down."""
    lines = straight_lines(case, timeline, mesh, variables, recipe)
    inputs = _control_guess(lines, recipe)
    if not recipe.simulate:
        values = inputs_at(inputs, lines.time(mesh.places(FRACTIONS)), case.model.nu)
        controls = values.reshape(mesh.intervals, len(FRACTIONS), case.model.nu)
        return dataclasses.replace(lines, controls=Curve.through(mesh.edges, FRACTIONS, controls))
    policy = Policy(open_loop(case.model), inputs, lines.tap_states[0], variables)
    try:
        trajectory = roll_out(case, timeline, mesh, policy, FRACTIONS, _ACCURACY)
        for _ in range(2 if case.model.echoes else 0):
            policy = policy._replace(variables=policy.variables + echo_errors(trajectory))
            trajectory = roll_out(case, timeline, mesh, policy, FRACTIONS, _ACCURACY)
    except IntegrationFailure:
        return None
    return None if _has_blown_up(trajectory) else trajectory


def _has_blown_up(simulated: Trajectory) -> bool:
    """Whether unstable dynamics have taken a state so far that it would only spoil the scales."""
    largest = np.abs(simulated.states.coefficients).max(axis=(0, 1))
    declared = np.abs(np.append(simulated.tap_states[0], finite(simulated.case.final)))
    middle = np.abs(simulated.states(np.array([simulated.timeline.segments / 2]))[0])
    return bool(np.any((largest > 1e8 * declared.max(initial=0.0)) & (largest > 1e3 * middle)))


def polished(trajectory: Trajectory, recipe: Recipe) -> Trajectory:
    """Bend a start towards the final values, put in the user's guesses, and keep it in bounds."""
    case, mesh = trajectory.case, trajectory.mesh
    times = trajectory.time(mesh.places(FRACTIONS))
    span = (times[0, 0], times[-1, -1])
    passed = ((times - span[0]) / (span[1] - span[0] or 1.0))[..., None]
    states = trajectory.states.at_fractions(FRACTIONS)
    miss = np.nan_to_num(case.final - trajectory.tap_states[1])
    # A compartment is bent by a factor, which keeps it positive.
    by_factor = (states > 0).all(axis=(0, 1)) & (case.final > 0)
    factor = np.where(by_factor, case.final / np.where(by_factor, states[-1, -1], 1.0), 1.0)
    bent = np.where(by_factor, states * factor**passed, states + passed * miss)
    if recipe.obey:
        given = guessed(case.model.states, np.full(case.model.nx, np.nan), span)
        values = inputs_at(given, times, case.model.nx).reshape(states.shape)
        bent = np.where(np.isnan(values), bent, values)
    bent = case.states.clip(bent)
    shift = Curve.through(mesh.edges, FRACTIONS, bent - states)
    taps = trajectory.tap_states + shift(trajectory.timeline.tap_knots().astype(float))
    result = dataclasses.replace(
        trajectory,
        states=Curve.through(mesh.edges, FRACTIONS, bent),
        tap_states=case.states.clip(taps),
    )
    result = dataclasses.replace(result, compartments=find_compartments(result))
    return dataclasses.replace(result, extinct=find_extinct(result)) if recipe.simulate else result


def find_compartments(trajectory: Trajectory) -> Array:
    """The states that are never negative and that neither flow nor impulse pushes below zero,
    tried at a few times with the controls at and between their bounds."""
    model, case = trajectory.model, trajectory.case
    samples = trajectory.sample((0.5,))
    largest = np.abs(samples.x).max(axis=0)
    is_kept = (
        np.all(samples.x >= -1e-6 * largest, axis=0) & ~(case.final <= 0) & ~(case.initial < 0)
    )
    reach = 1e3 * np.abs(samples.u).max(axis=0) + 1e-9
    extremes = [case.controls.clip(sign * reach) for sign in (-1, 1)]
    alternate = np.arange(model.nu) % 2 == 0
    extremes += [np.where(alternate, *extremes), np.where(alternate, *extremes[::-1])]
    for turn, row in enumerate(np.linspace(0, len(samples.x) - 1, 8).astype(int)):
        # States that have already failed may be negative, and so may drag others down.
        signs = np.where(is_kept | (case.states.lower >= 0) | (turn % 2 == 0), 1.0, -1.0)
        states = (
            signs
            * np.maximum(np.abs(samples.x[row]), 1e-9 * largest + 1e-30)
            * (1 - np.eye(model.nx))
        )
        u, t, s = (
            np.tile(part, (model.nx, 1))
            for part in (extremes[turn % 4], samples.t[row], samples.s[row])
        )
        rates = hamiltonian(model).flows(states, u, t, s, trajectory.constants)[0]
        is_kept &= ~(np.diagonal(rates) < 0)
        for jump in jump_maps(model):
            is_kept &= ~(np.diagonal(jump(states, t, s, trajectory.constants)[0]) < 0)
    return is_kept


def straight_lines(
    case: Case, timeline: Timeline, mesh: Mesh, variables: Array, recipe: Recipe
) -> Trajectory:
    """States at their initial values and controls as near zero as they can be."""
    model = case.model
    initial = np.where(np.isnan(case.final), inside(case.states), case.final)
    if recipe.obey:
        given = guessed(model.states, initial, (timeline.times[0], timeline.times[-1]))
        initial = given(timeline.times[0]) if callable(given) else given
    declared = case.initial_values(variables)
    initial = case.states.clip(np.where(np.isnan(declared), initial, declared))
    return Trajectory(
        case=case,
        timeline=timeline,
        mesh=mesh,
        knot_times=timeline.times,
        states=Curve(mesh.edges, np.tile(initial, (mesh.intervals, 2, 1))),
        controls=Curve(mesh.edges, np.tile(case.controls.clip(0.0), (mesh.intervals, 2, 1))),
        tap_states=np.tile(initial, (len(model.boundary.taps), 1)),
        variables=variables,
        integrals=np.zeros(model.nq),
        cost=np.nan,
        compartments=np.zeros(model.nx, dtype=bool),
    )


def _control_guess(resting: Trajectory, recipe: Recipe) -> Inputs:
    """Controls a share of the way from rest to as much as is allowed or could matter."""
    model, bounds = resting.model, resting.case.controls
    rest = bounds.clip(np.zeros(model.nu))
    reach = magnitudes(resting).reach
    if recipe.shape is not None:
        extent = np.maximum(np.minimum(20 * reach, 3 * control_allowance(resting)), 0)
        ends = np.where(
            np.isfinite(np.ptp(bounds, axis=0)) & (np.ptp(bounds, axis=0) < 1e3 * reach),
            bounds,
            bounds.clip(rest + np.array([[-1], [1]]) * extent),
        )
        middle = np.where((ends[0] < 0) & (ends[1] > 0), 0.0, ends.mean(axis=0))
        levels = middle + recipe.shape * np.where(
            recipe.shape > 0, ends[1] - middle, middle - ends[0]
        )
        return make_interp_spline(
            np.linspace(resting.knot_times[0], resting.knot_times[-1], len(levels)), levels, k=1
        )
    is_two_sided = (bounds.lower < 0) & (bounds.upper > 0)
    upwards = np.where(is_two_sided, np.sign(recipe.effort) > 0, rest < bounds.upper)
    room = np.where(upwards, bounds.upper - rest, rest - bounds.lower)
    room = np.minimum(room, np.where(np.isfinite(room), 20, 2) * reach)
    room = np.minimum(room, np.where(upwards, 1.5 * control_allowance(resting), np.inf))
    # Not quite zero even where zero is the middle: u**3 would never leave it.
    share = np.where(is_two_sided, 0.2 * np.abs(recipe.effort) ** 2, np.abs(recipe.effort))
    values = rest + np.where(upwards, share, -share) * room
    if not recipe.obey:
        return values
    given = guessed(model.controls, values, (resting.knot_times[0], resting.knot_times[-1]))
    return (lambda time: bounds.clip(given(time))) if callable(given) else bounds.clip(given)
