"""Plain values for the decisions, from the bounds, the declared guesses and the model's scales."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.interpolate import make_interp_spline

from transcribe.arrays import Array, finite
from transcribe.collocation.reach import control_reach, curved_reach
from transcribe.modelling.angles import periods
from transcribe.modelling.case import Bounds, Case
from transcribe.modelling.components import placed, spread
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.statement import Unknown
from transcribe.modelling.values import as_vector
from transcribe.simulation.integrator import Inputs
from transcribe.trajectory.trajectory import Trajectory

# Controls for a simulation, given the trajectory that rests at the initial state.
Controls = Callable[[Trajectory], Inputs]

# Not a half: the middle of a range is too often a point of symmetry.
USUAL_EFFORT = 0.55
# Bounds further apart than this many times a control's reach tell nothing.
_FAR = 1e3
# A control with bounds is tried up to this many times its reach.
_WITHIN_BOUNDS = 20
# One without is tried less far, since nothing says that the model holds there.
_WITHOUT_BOUNDS = 2
# Full effort is this many times what the mixed constraints allow, so the usual is just within.
_ALLOWANCES = 1.5
# Where zero is inside the range a control starts near it, but not on it: u³ would never leave.
_OFF_CENTRE = 0.2


def guessed(items: Sequence[Unknown], default: Array, span: tuple[float, float]) -> Inputs:
    """The user's guesses as a function of time, with `default` for the rest."""
    lines = np.tile(default, (2, 1))
    functions = []
    for item, place in placed(items):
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
    values = guessed(case.model.variables, case.variables.inside(), (0.0, 1.0))
    assert not callable(values)
    return case.variables.clip(values)


def constant_effort(effort: float) -> Controls:
    """A share of the way from rest to as much as is allowed or could matter. A negative one goes
    downwards where zero is inside the range."""

    def controls(resting: Trajectory) -> Array:
        bounds, (lowest, highest) = resting.case.controls, useful_range(resting)
        rest, is_two_sided = bounds.clip(0.0), (bounds.lower < 0) & (bounds.upper > 0)
        upwards = np.where(is_two_sided, effort > 0, rest < bounds.upper)
        share = np.where(
            is_two_sided & ~hamiltonian(resting.model).nonlinear,
            _OFF_CENTRE * effort**2,
            abs(effort),
        )
        share = np.where(is_two_sided & (effort == USUAL_EFFORT), _OFF_CENTRE * effort**2, share)
        return rest + share * (np.where(upwards, highest, lowest) - rest)

    return controls


def declared_or_usual(resting: Trajectory) -> Inputs:
    bounds, span = resting.case.controls, (resting.knot_times[0], resting.knot_times[-1])
    usual = constant_effort(USUAL_EFFORT)(resting)
    assert not callable(usual)
    given = guessed(resting.model.controls, usual, span)
    return (lambda time: bounds.clip(given(time))) if callable(given) else bounds.clip(given)


def shaped(shape: Array) -> Controls:
    """Lines through rows of values at even times, from -1 to 1 across the useful range."""

    def controls(resting: Trajectory) -> Inputs:
        lowest, highest = useful_range(resting)
        middle = np.where((lowest < 0) & (highest > 0), 0.0, (lowest + highest) / 2)
        levels = middle + shape * np.where(shape > 0, highest - middle, middle - lowest)
        times = np.linspace(resting.knot_times[0], resting.knot_times[-1], len(levels))
        return make_interp_spline(times, levels, k=1)

    return controls


def useful_range(
    resting: Trajectory, budget: float | None = None, prices: Array | float = 0.0
) -> Bounds:
    """The bounds, narrowed to what could matter and to what the mixed constraints allow. With a
    `budget` for the cost, it takes in other strategies too: bounds count in full, and a control
    without them goes as far as the budget pays for, at these `prices` of the states."""
    model, bounds = resting.model, resting.case.controls
    if not model.nu:
        return bounds
    rest = bounds.clip(0.0)
    rooms = np.array([rest - bounds.lower, bounds.upper - rest])
    scales = spread(model.controls, lambda each: np.nan if each.scale is None else each.scale)
    near, far = (
        np.where(np.isnan(scales), control_reach(resting, multiple), multiple * scales)
        for multiple in (_WITHIN_BOUNDS, _WITHOUT_BOUNDS)
    )
    is_bounded = np.isfinite(rooms) & (rooms <= _FAR * near)
    if budget is not None:
        near, far = (
            np.full(model.nu, np.inf),
            np.fmax(finite(far), finite(curved_reach(resting, budget, prices))),
        )
        far = np.where(far > 0, far, np.inf)
    rooms = np.minimum(
        rooms, np.where(is_bounded, near, np.where(np.isfinite(far), far, _WITHOUT_BOUNDS))
    )
    turns = periods(model)
    rooms = np.where(
        turns > 0, np.minimum([rest - bounds.lower, bounds.upper - rest], turns / 2), rooms
    )
    rooms[1] = np.minimum(rooms[1], _ALLOWANCES * _allowance(resting))
    return Bounds(rest - rooms[0], rest + rooms[1])


def _allowance(resting: Trajectory) -> Array:
    """How much may be added to all controls at once before a mixed constraint is reached."""
    model = resting.model
    allowance = np.full(model.nu, np.inf)
    if model.nu and model.limits.imposed[: model.path.numel()].any():
        functions, arguments = hamiltonian(model), (*resting.sample((0.0,)), resting.constants)
        steering = functions.mixed_steering
        slack = -functions.flows(*arguments).limits.mean(axis=0)[steering.limits]
        slopes = np.maximum(finite(steering.evaluate(*arguments)[0][0]), 0)
        total = np.bincount(steering.limits, slopes)[steering.limits]
        binding = (slopes > 0) & (slack > 0) & model.limits.imposed[steering.limits]
        binding &= ~np.isin(steering.limits, model.equations)
        np.minimum.at(allowance, steering.controls[binding], slack[binding] / total[binding])
    return allowance
