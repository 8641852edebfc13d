"""How much of a control matters: the amount that changes some state by its own size.

This comes from the model's own equations, so it follows the units that they are written in.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array, finite, remembered
from transcribe.collocation.lifted import node_slopes
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.trajectory.trajectory import Trajectory, flat

# Trial moves of a nonlinear control, from 1e-18 to 1e18, and the times at which they are tried.
_LADDER = 4.0 ** np.arange(-30, 31)
_TRIAL_TIMES = 4
# An effect that levels off, as an angle's or a dose's does, counts as reached at this share.
_SATURATED = 0.7
# What is zero throughout is tried at this share of its size.
_OFF_ZERO = 0.1
# An initial value under this share of what could drive its state is the rounding of a zero.
_TRACE = 1e-12
# Sizes are passed back through this many integrators at most.
_LONGEST_CHAIN = 4
# No control's size or reach makes it cost more than this many times all else.
DEAREST = 1e4
# A Jacobian is taken at no more places than give this many entries.
_MOST_SLOPES = 1_000_000
# But at this many at least.
_FEWEST_RUNS = 4


class Effects(NamedTuple):
    """The non-zeros of ∂(rates, running cost, integrands, path)/∂(x, u), in absolute value:
    `slopes` in the middle of each run of intervals that begins at one of `firsts`, and their
    integrals over time. `damping` is one more than the number of time constants over which each
    state decays."""

    rows: Array
    columns: Array
    slopes: Array
    totals: Array
    damping: Array
    firsts: Array


@remembered
def effects(trajectory: Trajectory) -> Effects:
    model, jacobian, count = trajectory.model, node_slopes(trajectory.model), len(trajectory.steps)
    stride = -(-count // max(_MOST_SLOPES // (len(jacobian.rows) + 1), _FEWEST_RUNS))
    firsts = np.arange(0, count, stride)
    middles, spans = (
        (firsts + np.append(firsts[1:], count)) // 2,
        np.add.reduceat(trajectory.steps, firsts),
    )
    inputs, lines = trajectory.node_inputs((0.5,))
    (slopes,) = jacobian.evaluate(inputs[middles], lines[middles], trajectory.case.p)
    kept = jacobian.columns < model.nx + model.nu
    rows, columns, slopes = jacobian.rows[kept], jacobian.columns[kept], finite(slopes[:, kept])
    own = (rows == columns) & (rows < model.nx)
    damping = 1 + np.bincount(rows[own], spans @ np.maximum(-slopes[:, own], 0), model.nx)
    return Effects(rows, columns, np.abs(slopes), spans @ np.abs(slopes), damping, firsts)


@remembered
def largest_states(trajectory: Trajectory) -> Array:
    values = np.vstack(
        [flat(trajectory.states.at_fractions((0.0, 0.5))), trajectory.boundary_states]
    )
    return np.maximum(np.abs(values).max(axis=0), np.abs(finite(trajectory.case.final)))


def control_reach(trajectory: Trajectory, multiple: float = 1.0) -> Array:
    """The move that changes some state by `multiple` times its size over the horizon, or that
    does most of what the control can do. It is infinite where nothing tells."""
    reach = multiple * _linear_reach(trajectory)[1]
    for control, effect in _ladders(trajectory).items():
        if effect[-1] > 0:
            wanted = min(multiple, _SATURATED * effect[-1])
            above = max(int(np.argmax(effect >= wanted)), 1)
            rungs = slice(above - 1, above + 1)
            reach[control] = np.interp(wanted, effect[rungs], _LADDER[rungs])
    return reach


def reach_among(trajectory: Trajectory, sizes: Array) -> Array:
    """For each state and control, the least move that changes a term by its entry in `sizes`.
    Terms whose size is zero do not count."""
    rows, columns, _, totals, damping, _ = effects(trajectory)
    unsized = np.zeros(max(rows.max(initial=0) + 1 - len(sizes), 0))
    sizes = np.concatenate([sizes[: len(damping)] * damping, sizes[len(damping) :], unsized])
    counts = (sizes[rows] > 0) & (totals > 0)
    least = np.full(trajectory.model.nx + trajectory.model.nu, np.inf)
    np.minimum.at(least, columns[counts], sizes[rows[counts]] / totals[counts])
    return least


@remembered
def _linear_reach(trajectory: Trajectory) -> tuple[Array, Array]:
    """The states' sizes and the controls' reach. A state that rests at zero, as a speed may, is
    measured by its effect on the others; and failing that, on the costs and constraints."""
    nx, states = trajectory.model.nx, largest_states(trajectory)
    if (is_given := finite(trajectory.case.initial) != 0).any():
        states = np.where(is_given & (states < _TRACE * _most_driven(trajectory)), 0.0, states)
    reach = reach_among(trajectory, states)[nx:]
    for other_terms in (False, True):
        if np.isfinite(reach).all():
            break
        terms = _term_totals(trajectory) if other_terms else np.zeros(0)
        most = curved_reach(trajectory, DEAREST * terms[0]) if other_terms else np.inf
        for _ in range(_LONGEST_CHAIN):
            found = reach_among(trajectory, np.append(states, terms))
            states = np.where(states > 0, states, finite(found[:nx]))
            reach = np.where(np.isfinite(reach), reach, np.minimum(found[nx:], most))
    return states, reach


def _most_driven(trajectory: Trajectory) -> Array:
    """How far each state could be moved by one other quantity, within that one's bounds."""
    rows, columns, _, totals, damping, _ = effects(trajectory)
    nx, case = trajectory.model.nx, trajectory.case
    widths = finite(np.ptp(np.hstack([case.states, case.controls]), axis=0))
    drives, most = (rows < nx) & (rows != columns), np.zeros(nx)
    np.maximum.at(most, rows[drives], totals[drives] * widths[columns[drives]])
    return most / damping


def curved_reach(trajectory: Trajectory, cost: float, prices: Array | float = 0.0) -> Array:
    """The move that adds about this `cost` by a control's own curvature. At the bottom of its cost
    a control has no slope, but cannot go far for all that. States have these `prices`."""
    model, samples = trajectory.model, trajectory.sample((0.5,))
    costates, none = (np.zeros((len(samples.t), n)) for n in (model.nx, len(model.limits.equal)))
    constants = np.append(trajectory.constants, np.ones(model.nq))
    curvature = (
        hamiltonian(model).in_controls(*samples, costates + prices, none, constants).curvature
    )
    reach = np.sqrt(cost / (trajectory.steps @ finite(np.abs(curvature))))
    return np.where(reach > 0, reach, np.inf)


def _term_totals(trajectory: Trajectory) -> Array:
    flows = hamiltonian(trajectory.model).flows(*trajectory.sample((0.5,)), trajectory.constants)
    terms = np.hstack([flows.running, flows.integrands, flows.limits])
    return trajectory.steps @ np.abs(finite(terms))


@remembered
def _ladders(trajectory: Trajectory) -> dict[int, Array]:
    """For each nonlinear control, the effect of moves up to each rung.

    A slope says nothing where a response is flat, as exp(-1/u) is near zero and a saturating one
    is far out, so the rates are evaluated instead.
    """
    model, functions = trajectory.model, hamiltonian(trajectory.model)
    if not functions.nonlinear.any():
        return {}
    states, linear = _linear_reach(trajectory)
    pace = trajectory.steps.sum() / np.where(states > 0, states, np.inf if states.any() else 1.0)
    pace /= effects(trajectory).damping
    chosen = np.unique(np.linspace(0, trajectory.mesh.intervals - 1, _TRIAL_TIMES).astype(int))
    moves = np.repeat(np.concatenate([[0], _LADDER, -_LADDER]), len(chosen))
    rows = np.resize(chosen, len(moves))
    x, u, t, s = (part[rows] for part in trajectory.sample((0.5,)))
    # A state or control that happens to be zero throughout could hide a control's whole effect.
    bounds = trajectory.case.controls
    x = np.where(x.any(axis=0), x, _OFF_ZERO * np.where(states > 0, states, 1.0))
    some = bounds.clip(_OFF_ZERO * finite(np.minimum(linear, bounds.upper - bounds.lower)))
    u = np.where(u.any(axis=0) | functions.nonlinear, u, some)
    ladders = {}
    for control in np.flatnonzero(functions.nonlinear).tolist():
        trial = u.copy()
        trial[:, control] += moves
        rates = functions.flows(x, bounds.clip(trial), t, s, trajectory.constants)
        rates = rates.rates.reshape(len(moves) // len(chosen), len(chosen), model.nx)
        changes = np.abs(finite(rates[1:] - finite(rates[0]))).mean(axis=1) * pace
        effect = np.max(changes, axis=1, initial=0.0).reshape(2, -1).max(axis=0)
        ladders[control] = np.maximum.accumulate(effect)
    return ladders
