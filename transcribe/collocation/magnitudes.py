"""The natural size of each quantity, read off one trajectory and the problem alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from transcribe.arrays import NEAR_ZERO, TINY, Array, finite, remembered
from transcribe.collocation.kernels import boundary_kernel
from transcribe.collocation.nudges import cost_of_moving, felt_moves
from transcribe.collocation.reach import (
    DEAREST,
    control_reach,
    effects,
    largest_states,
    reach_among,
)
from transcribe.modelling.components import spread
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.statement import Unknown
from transcribe.trajectory.trajectory import Samples, Trajectory, flat

# No size is less than this share of the quantity's value, or of the amount that would matter.
_LEAST_SHARE = 1e-2
# A control under this share of the amount that would matter is unused, and only a barrier's trace.
_UNUSED = 1e-4
# A compartment counts as empty under this share of what could drive it, as it may be far smaller.
_EMPTY = 1e-7
# A state that is small is measured by this share of that drive.
_WHEN_SMALL = 1e-3
# One that is exactly zero, by this share.
_WHEN_ZERO = 0.1
# A state under this share of what it is equated with is rounding.
_ROUNDING = 1e-12
# A state that grows by more than this factor is not measured by its end.
_OUTGROWN = 1e3
# Bounds on a variable tell its size unless they are this many times its value apart.
_FAR = 1e3
# A threshold on a compartment may be far below its peak, but is measured no finer than this.
FINEST_THRESHOLD = 1e-6


class Magnitudes(NamedTuple):
    """`integrals` and the running `cost` are how much each could change if its inputs changed by
    their own sizes. `lifetimes` is how many of the fastest state's time constants the horizon
    holds."""

    states: Array
    controls: Array
    variables: Array
    integrals: Array
    cost: float
    lifetimes: float


@remembered
def magnitudes(trajectory: Trajectory) -> Magnitudes:
    nx, nq = trajectory.model.nx, trajectory.model.nq
    rows, columns, slopes, totals, _, firsts = effects(trajectory)
    own = (rows == columns) & (rows < nx)
    damping = 1 + np.bincount(rows[own], totals[own], nx)
    controls = _control_sizes(trajectory)
    states = _state_sizes(trajectory, controls, damping)
    if (affordable := _affordable(trajectory, states, controls)) is not controls:
        controls, states = affordable, _state_sizes(trajectory, affordable, damping)

    local = local_sizes(trajectory, trajectory.sample((0.5,)).x, states)
    inputs = np.hstack([local, np.broadcast_to(controls, (len(local), len(controls)))])
    inputs = np.add.reduceat((trajectory.steps * grown_share(trajectory))[:, None] * inputs, firsts)
    changes = np.bincount(rows, np.sum(slopes * inputs[:, columns], axis=0), nx + 1 + nq)
    return Magnitudes(
        states=states,
        controls=controls,
        variables=_felt_sizes(trajectory, states, controls),
        integrals=changes[nx + 1 : nx + 1 + nq],
        cost=float(changes[nx]),
        lifetimes=float(damping.max(initial=1.0)),
    )


def local_sizes(trajectory: Trajectory, values: Array, sizes: Array) -> Array:
    """Compartments span decades, so they are measured where they are."""
    return np.where(trajectory.compartments, np.minimum(np.abs(values), sizes), sizes)


@remembered
def grown_share(trajectory: Trajectory) -> Array:
    """The share of their sizes that quantities have on each interval. Under a discount a state may
    grow without limit, and its last size says nothing of the times that count."""
    values = np.abs(trajectory.states.at_fractions((0.0, 1.0))).max(axis=1)
    is_counted = ~trajectory.compartments & (np.abs(trajectory.boundary_states[0]) > NEAR_ZERO)
    so_far = np.maximum.accumulate(values[:, is_counted])
    return np.min(finite(_OUTGROWN * so_far / so_far[-1]), axis=1, initial=1.0)


def cost_variation(trajectory: Trajectory) -> float:
    """How much the cost changes, to first order, when the trajectory changes by its own size."""
    return magnitudes(trajectory).cost + float(_boundary_sizes(trajectory, 0.0)[0])


def condition_sizes(trajectory: Trajectory) -> Array:
    """The size of what each point condition compares."""
    totals = _boundary_sizes(trajectory, FINEST_THRESHOLD)[1 : 1 + trajectory.model.boundary.count]
    return np.where(totals > TINY, totals, 1.0)


def limit_sizes(trajectory: Trajectory, samples: Samples, limits: Array) -> Array:
    """What each limit's violations are relative to: the largest quantity that it compares."""
    if not limits.shape[1]:
        return np.zeros(0)
    sizes = magnitudes(trajectory)
    x, u = (
        np.copysign(np.maximum(np.abs(values), floor), values)
        for values, floor in (
            (samples.x, _LEAST_SHARE * sizes.states * ~trajectory.compartments),
            (samples.u, _LEAST_SHARE * sizes.controls),
        )
    )
    (terms,) = hamiltonian(trajectory.model).limit_terms(x, u, *samples[2:], trajectory.constants)
    largest = np.max(finite(np.vstack([terms, np.abs(limits)])), axis=0)
    return np.where(largest > 0, largest, 1.0)


def _boundary_sizes(trajectory: Trajectory, finest: float) -> Array:
    """For each of the boundary terms, Σ|slope|·size over its inputs."""
    model, sizes = trajectory.model, magnitudes(trajectory)
    kernel, inputs = boundary_kernel(model), trajectory.boundary_inputs()
    jacobian = kernel.jacobian
    states = np.where(trajectory.compartments, finest, 1.0) * sizes.states
    at_points = np.tile(np.concatenate([states, sizes.controls]), len(model.boundary.points))
    floor = np.concatenate([sizes.variables, _LEAST_SHARE * sizes.integrals, at_points])
    moves = np.maximum(np.abs(inputs), floor)
    moves[: model.nv] = sizes.variables
    return np.bincount(
        jacobian.rows, _slopes(trajectory) * moves[jacobian.columns], kernel.output_size
    )


@remembered
def _slopes(trajectory: Trajectory) -> Array:
    """The magnitudes of the boundary terms' Jacobian."""
    (slopes,) = boundary_kernel(trajectory.model).jacobian.evaluate.once(
        trajectory.boundary_inputs(), trajectory.timeline.boundary_lines(), trajectory.case.p
    )
    return np.abs(finite(slopes))


def _control_sizes(trajectory: Trajectory) -> Array:
    width = np.ptp(trajectory.case.controls, axis=0)
    width = np.where(width > 0, width, 1.0)
    used = np.abs(trajectory.controls.coefficients).max(axis=(0, 1))
    # Where nothing tells a control's reach, any use of it does, and else its bounds.
    reach = control_reach(trajectory)
    sizes = np.maximum(used, finite(np.minimum(width, np.where(used > 0, finite(reach), reach))))
    if trajectory.duals is not None and trajectory.model.nu:
        matters = np.minimum(width, _amount_that_matters(trajectory))
        sizes = np.where(sizes < _UNUSED * matters, _LEAST_SHARE * matters, sizes)
    return _declared(trajectory.model.controls, np.where(sizes > 0, sizes, 1.0))


def resting_controls(trajectory: Trajectory) -> Array:
    """Of a solution, those that are used far too little to matter. What there is of them is noise,
    and so is their size."""
    used = np.abs(trajectory.controls.coefficients).max(axis=(0, 1))
    width = np.ptp(trajectory.case.controls, axis=0)
    return used < _LEAST_SHARE * np.minimum(width, _amount_that_matters(trajectory))


def _affordable(trajectory: Trajectory, states: Array, controls: Array) -> Array:
    """A control may be so weak that it would dwarf the cost long before it moved a state. Measured
    by its reach, it would excuse any error."""
    if trajectory.duals is None or not trajectory.model.nu:
        return controls
    found = _in_controls(trajectory)
    slope, curvature = (trajectory.steps @ finite(np.abs(each)) for each in found[:2])
    own, rest = controls * (slope + curvature * controls / 2), abs(trajectory.cost)
    if own.max() <= DEAREST * rest:
        return controls
    # A cost of zero is no yardstick, so what else could add to it counts too: the states, or else
    # the cheapest control that moves one.
    nx, (rows, columns, _, totals, *_) = trajectory.model.nx, effects(trajectory)
    movers = own[columns[(rows < nx) & (columns >= nx) & (totals > 0)] - nx]
    rest += cost_of_moving(trajectory, states, _variable_sizes(trajectory)) or movers[
        movers > 0
    ].min(initial=np.inf)
    used = np.abs(trajectory.controls.coefficients).max(axis=(0, 1))
    capped = np.maximum(used, _move_that_costs(DEAREST * rest, slope, curvature))
    return _declared(trajectory.model.controls, np.fmin(controls, capped))


def _move_that_costs(cost: float, slope: Array, curvature: Array) -> Array:
    return 2 * cost / (slope + np.sqrt(slope**2 + 2 * curvature * cost))


@remembered
def _in_controls(trajectory: Trajectory) -> Any:
    arguments = *trajectory.sample((0.5,)), *trajectory.multipliers((0.5,))
    return hamiltonian(trajectory.model).in_controls(*arguments)


def _amount_that_matters(trajectory: Trajectory) -> Array:
    """The move of each control that changes the cost, or a state that has a size of its own, by
    that size. States that only count what a control does would shrink with it."""
    model, case = trajectory.model, trajectory.case
    functions, samples = hamiltonian(model), trajectory.sample((0.5,))
    multipliers = trajectory.multipliers((0.5,))
    found = _in_controls(trajectory)
    slope = trajectory.steps @ finite(np.abs(found.slope) + found.leverage)
    if functions.mixed.any():
        # A control may cost nothing but its share of a supply.
        steering = functions.mixed_steering
        prices = (
            steering.evaluate(*samples, trajectory.constants)[0]
            * multipliers[1][:, steering.limits]
        )
        slope += np.bincount(steering.controls, trajectory.steps @ finite(np.abs(prices)), model.nu)
    curvature = trajectory.steps @ finite(np.abs(found.curvature))
    by_cost = _move_that_costs(abs(trajectory.cost), slope, curvature)
    is_anchored = (finite(case.initial) != 0) | (finite(case.final) != 0)
    by_states = reach_among(trajectory, largest_states(trajectory) * is_anchored)[model.nx :]
    return np.maximum(finite(by_cost), finite(by_states) * ~hamiltonian(model).nonlinear)


def _state_sizes(trajectory: Trajectory, controls: Array, damping: Array) -> Array:
    """A state that barely moves is measured by its range, but one that only happens to rest near
    zero by how far the others could drive it."""
    nx, largest = trajectory.model.nx, largest_states(trajectory)
    values = np.vstack(
        [flat(trajectory.states.at_fractions((0.0, 0.5))), trajectory.boundary_states]
    )
    sizes = np.clip(2 * np.ptp(values, axis=0), _LEAST_SHARE * largest, largest)
    # A compartment with a free start, as each step of a delay has, may move by all that it holds.
    sizes = np.where(trajectory.compartments & np.isnan(trajectory.case.initial), largest, sizes)
    rows, columns, _, totals, *_ = effects(trajectory)
    drives = (rows < nx) & (rows != columns)
    for _ in range(3):
        pushes = totals[drives] * np.append(sizes, controls)[columns[drives]]
        driven = np.bincount(rows[drives], pushes, nx) / damping
        is_trusted = trajectory.compartments & (sizes > _EMPTY * driven)
        share = np.where(sizes > 0, np.where(is_trusted, 0, _WHEN_SMALL), _WHEN_ZERO)
        sizes = trajectory.model.with_ramps(np.maximum(sizes, share * driven))
    sizes = _through_equalities(trajectory, sizes)
    return _declared(trajectory.model.states, np.where(sizes > 0, sizes, 1.0))


def _through_equalities(trajectory: Trajectory, sizes: Array) -> Array:
    """A state that is zero picks up rounding from those that a point condition equates it with,
    and must not be measured by that."""
    model, jacobian = trajectory.model, boundary_kernel(trajectory.model).jacobian
    is_equal = np.zeros(boundary_kernel(model).output_size, dtype=bool)
    is_equal[1 : 1 + model.boundary.count] = model.boundary.equal
    place = jacobian.columns - model.nv - model.nq
    states = place % max(model.nx + model.nu, 1)
    chosen = is_equal[jacobian.rows] & (place >= 0) & (states < model.nx)
    if chosen.sum() < 2:
        return sizes
    rows, states, slopes = jacobian.rows[chosen], states[chosen], _slopes(trajectory)[chosen]
    for _ in range(model.nx):
        others = np.bincount(rows, slopes * sizes[states])[rows] / slopes
        is_rounding = np.isfinite(others) & (sizes[states] < _ROUNDING * others)
        if not is_rounding.any():
            break
        np.maximum.at(sizes, states[is_rounding], others[is_rounding])
    return sizes


def _felt_sizes(trajectory: Trajectory, states: Array, controls: Array) -> Array:
    """Of the variables. Times, declared scales and narrow bounds tell their own."""
    model, case, sizes = trajectory.model, trajectory.case, _variable_sizes(trajectory)
    is_open = np.ptp(case.variables, axis=0) > _FAR * sizes
    if not is_open.any():
        return sizes
    is_open &= ~case.time_slopes(trajectory.variables).any(axis=0) & ~model.idle_variables
    chosen = np.flatnonzero(is_open & spread(model.variables, lambda v: v.scale is None, bool))
    return felt_moves(trajectory, states, controls, sizes, chosen) if len(chosen) else sizes


def _variable_sizes(trajectory: Trajectory) -> Array:
    """A time is measured by the horizon's length, wherever the clock starts."""
    case = trajectory.case
    width, magnitude = np.ptp(case.variables, axis=0), np.abs(trajectory.variables)
    is_narrow = width < _FAR * np.maximum(magnitude, 1.0)
    sizes = np.where(is_narrow, np.maximum(magnitude, 0.1 * width), magnitude)
    pace = np.abs(case.time_slopes(trajectory.variables)).max(axis=0)
    span = np.ptp(trajectory.knot_times) / (pace + TINY)
    sizes = np.where(
        (pace > 0) & (span > 0), np.minimum(span, np.where(width > 0, width, span)), sizes
    )
    return _declared(trajectory.model.variables, np.where(sizes > 0, sizes, 1.0))


def _declared(items: Sequence[Unknown], otherwise: Array) -> Array:
    if all(item.scale is None for item in items):
        return otherwise
    scales = spread(items, lambda item: np.nan if item.scale is None else item.scale)
    return np.where(np.isnan(scales), otherwise, scales)
