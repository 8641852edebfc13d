"""The natural size of each state, control and variable, read off a trajectory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array, finite, remembered
from transcribe.collocation.kernels import boundary_kernel, node_kernel
from transcribe.modelling.components import spread
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.statement import Unknown
from transcribe.trajectory import Trajectory, flat


class Magnitudes(NamedTuple):
    """`reach` is how much of each control changes some state by its own size over the horizon.
    `integrals` is how much each could change if its inputs changed by their own sizes, and
    `lifetimes` is how many of the fastest state's time constants the horizon holds."""

    states: Array
    controls: Array
    variables: Array
    reach: Array
    integrals: Array
    lifetimes: float


@remembered
def magnitudes(trajectory: Trajectory) -> Magnitudes:
    model, case = trajectory.model, trajectory.case
    values = np.vstack([flat(trajectory.states.at_fractions((0.0, 0.5))), trajectory.tap_states])
    largest = np.abs(values).max(axis=0)
    everything = _effects(trajectory)
    rows, columns, effects = (each[everything[0] < model.nx] for each in everything)

    steers = columns >= model.nx
    strength = np.zeros(model.nu)
    relative = effects / np.where(largest > 0, largest, np.inf)[rows]
    np.maximum.at(strength, columns[steers] - model.nx, relative[steers])
    reach = _declared(model.controls, 1 / np.where(strength > 0, strength, 1.0))
    width = case.controls.upper - case.controls.lower
    controls = np.abs(trajectory.controls.coefficients).max(axis=(0, 1))
    controls = np.maximum(controls, np.minimum(np.where(width > 0, width, 1.0), reach))
    if (usual := trajectory.usual_controls) is not None:
        controls = np.where(controls < 1e-7 * usual, 1e-2 * usual, controls)
    controls = _declared(model.controls, controls)

    # A state that barely moves is measured by its range, but one that only happens to rest near
    # zero by how far the others could drive it.
    states = np.clip(2 * np.ptp(values, axis=0), 1e-2 * largest, largest)
    damping = 1 + np.bincount(rows[rows == columns], effects[rows == columns], model.nx)
    for _ in range(2):
        pushes = np.where(rows == columns, 0.0, effects * np.append(states, controls)[columns])
        driven = np.bincount(rows, pushes, model.nx) / damping
        is_trusted = trajectory.compartments & (states > 1e-7 * driven)
        floor = np.where(states > 0, np.where(is_trusted, 0, 1e-3), 0.1) * driven
        states = np.maximum(states, floor)
    states = _declared(model.states, np.where(states > 0, states, 1.0))
    rows, columns, effects = everything
    totals = np.bincount(
        rows, effects * np.append(states, controls)[columns], model.nx + 1 + model.nq
    )
    return Magnitudes(
        states,
        controls,
        _variable_sizes(trajectory),
        reach,
        totals[model.nx + 1 :],
        float(damping.max(initial=1.0)),
    )


def control_allowance(trajectory: Trajectory) -> Array:
    """How much may be added to all controls at once before a mixed constraint is reached."""
    model = trajectory.model
    allowance = np.full(model.nu, np.inf)
    if model.path.numel() and model.nu:
        functions = hamiltonian(model)
        arguments = (*trajectory.sample((0.0,)), trajectory.constants)
        steering = functions.mixed_steering
        slack = -functions.flows(*arguments)[3].mean(axis=0)[steering.limits]
        slopes = np.maximum(finite(steering.evaluate(*arguments)[0][0]), 0)
        total = np.bincount(steering.limits, slopes)[steering.limits]
        binding = (slopes > 0) & (slack > 0)
        np.minimum.at(allowance, steering.controls[binding], slack[binding] / total[binding])
    return allowance


def condition_sizes(trajectory: Trajectory, sizes: Magnitudes) -> Array:
    """The size of what each point condition compares."""
    model, jacobian = trajectory.model, boundary_kernel(trajectory.model).jacobian
    inputs = trajectory.boundary_inputs()
    (slopes,) = jacobian.evaluate.once(inputs, trajectory.timeline.tap_lines(), trajectory.case.p)
    # A compartment is measured where it is, since a threshold on it may be far below its peak.
    local = np.where(trajectory.compartments, 1e-6, 1.0) * sizes.states
    tapped = np.tile(np.concatenate([local, sizes.controls]), len(model.boundary.taps))
    floor = np.concatenate([sizes.variables, 1e-2 * sizes.integrals, tapped])
    terms = np.abs(slopes) * np.maximum(np.abs(inputs), floor)[jacobian.columns]
    totals = np.bincount(jacobian.rows, terms, 1 + model.boundary.count)[
        1 : 1 + model.boundary.count
    ]
    return np.where(totals > TINY, totals, 1.0)


def _effects(trajectory: Trajectory) -> tuple[Array, Array, Array]:
    """The non-zeros of ∫|∂(rates, cost, integrands)/∂(x, u)| dt, with their rows and columns."""
    model, jacobian = trajectory.model, node_kernel(trajectory.model).jacobian
    (slopes,) = jacobian.evaluate(*trajectory.node_inputs((0.5,)), trajectory.case.p)
    kept = (jacobian.rows <= model.nx + model.nq) & (jacobian.columns < model.nx + model.nu)
    totals = trajectory.steps @ np.abs(finite(slopes[:, kept]))
    return jacobian.rows[kept], jacobian.columns[kept], totals


def _variable_sizes(trajectory: Trajectory) -> Array:
    bounds = trajectory.case.variables
    width, magnitude = bounds.upper - bounds.lower, np.abs(trajectory.variables)
    is_narrow = width < 1e3 * np.maximum(magnitude, 1.0)
    sizes = np.where(is_narrow, np.maximum(magnitude, 0.1 * width), magnitude)
    return _declared(trajectory.model.variables, np.where(sizes > 0, sizes, 1.0))


def _declared(items: Sequence[Unknown], otherwise: Array) -> Array:
    scales = spread(items, lambda item: np.nan if item.scale is None else item.scale)
    return np.where(np.isnan(scales), otherwise, scales)
