"""The trajectory of a model under a fixed policy."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array, depends, remembered
from transcribe.collocation.kernels import boundary_kernel
from transcribe.modelling.boundary import FIRST_IMPULSE
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.modelling.timeline import Timeline
from transcribe.simulation.integrator import Flow, Inputs, jump_maps, just_inside
from transcribe.simulation.past import Past
from transcribe.simulation.schedule import Schedule, tabulated
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Samples, Trajectory, flat


class Policy(NamedTuple):
    """`breaks` has any times at which it is already known to jump."""

    flow: Flow
    inputs: Inputs
    initial: Array
    variables: Array
    breaks: tuple[float, ...] = ()


def roll_out(
    case: Case,
    timeline: Timeline,
    mesh: Mesh,
    policy: Policy,
    fractions: tuple[float, ...],
    accuracy: float,
) -> Trajectory:
    """Integrate, and keep the polynomials through `fractions` of each interval of `mesh`. Delays
    add edges to it."""
    model, nx = case.model, case.model.nx
    constants = np.concatenate([policy.variables, case.p])
    past = Past(case, timeline, constants, accuracy) if model.statement.delays else None
    mesh = past.with_stops(mesh) if past else mesh
    times = np.interp(mesh.places(fractions), np.arange(timeline.segments + 1), timeline.times)
    inputs = inputs_at(policy.inputs, times, model.nu).reshape(*times.shape, model.nu).copy()
    signals, moments = timeline.signals(mesh.segment[:, None], times), _inside(times)[..., None]
    path = np.empty((*times.shape, policy.flow.size))
    stops = np.flatnonzero(mesh.is_knot | mesh.jumps).tolist()
    y = np.concatenate([policy.initial, np.zeros(1 + model.nq)])
    chains: list[list[Array]] = []
    is_watchful = may_hide_pulse(model, policy)

    def sampled(part: slice) -> Samples:
        x, given, t, s = (flat(each[part]) for each in (path[..., :nx], inputs, moments, signals))
        return Samples(x, policy.flow.controls(x, given, t, s, constants), t, s)

    for first, stop in zip(stops, [*stops[1:], None], strict=True):
        if mesh.is_knot[first]:
            knot = len(chains)
            chains.append(through_impulses(timeline, knot, timeline.times[knot], y[:nx], constants))
            y = np.concatenate([chains[-1][-1], y[nx:]])
        if stop is not None:
            here = slice(first, stop)
            fixed = np.concatenate([timeline.lines[mesh.segment[first]], constants])
            longest = np.ptp(times[here], axis=1).max() / 4 * is_watchful
            given = policy.inputs
            if isinstance(given, Schedule):
                given = given.around(times[first].mean())
            elif callable(given):
                given = tabulated(given, np.append(times[here, 0], times[stop - 1, -1]), accuracy)
            if past:
                given = past.inputs(given, times[first, 0], times[stop - 1, -1])
                inputs[here] = inputs_at(given, times[here], model.nu).reshape(inputs[here].shape)
            piece = policy.flow.advance(y, times[here].ravel(), given, fixed, accuracy, longest)
            path[here], y = piece.reshape(path[here].shape), piece[-1]
            if past:
                past.add(times[here], fractions, sampled(here))

    controls = sampled(slice(None)).u
    trajectory = Trajectory(
        case=case,
        timeline=timeline,
        mesh=mesh,
        knot_times=timeline.times,
        states=Curve.through(mesh.edges, fractions, path[..., :nx]),
        controls=Curve.through(mesh.edges, fractions, controls.reshape(*times.shape, model.nu)),
        boundary_states=boundary_states(timeline, chains),
        variables=policy.variables,
        integrals=y[nx + 1 :],
        cost=np.nan,
        compartments=np.zeros(nx, dtype=bool),
    )
    return dataclasses.replace(trajectory, cost=float(y[nx] + boundary_terms(trajectory)[0]))


def may_hide_pulse(model: Model, policy: Policy) -> bool:
    """A function of time may have a short one, which a long step would miss."""
    is_opaque = callable(policy.inputs) and not isinstance(policy.inputs, Schedule)
    return is_opaque or policy.flow.follows_time or follows_time(model)


def inputs_at(inputs: Inputs, times: Array, size: int) -> Array:
    """One row for each of `times` (intervals, fractions), from the left at an interval's end."""
    if not callable(inputs):
        return np.broadcast_to(inputs, (times.size, size))
    if isinstance(inputs, Schedule):
        return flat(inputs.on(times))
    values = [inputs(time) for time in _inside(times).ravel().tolist()]
    return np.array(values).reshape(times.size, size)


def _inside(times: Array) -> Array:
    inside = times.copy()
    inside[:, 0], inside[:, -1] = just_inside(times[:, 0], times[:, -1])
    return inside


@remembered
def follows_time(model: Model) -> bool:
    """Whether time appears in the running terms by itself, and not only through signals."""
    return bool(depends(model.running_terms, model.t).any())


def through_impulses(
    timeline: Timeline, knot: int, time: float, state: Array, constants: Array
) -> list[Array]:
    """The states before the impulses at a knot, and after each of them."""
    chain = [state]
    for event in timeline.impulses[knot]:
        moment = np.array([time])
        signals = timeline.signals(np.array([min(knot, timeline.segments - 1)]), moment)
        jump = jump_maps(timeline.model)[event - FIRST_IMPULSE]
        chain.append(jump.once(chain[-1], moment, signals, constants)[0])
    return chain


def boundary_states(timeline: Timeline, chains: list[list[Array]]) -> Array:
    return np.array([chains[knot][link] for knot, link in timeline.boundary_links()])


def boundary_terms(trajectory: Trajectory) -> tuple[float, Array]:
    """The objective without its running cost, and the residuals of the point conditions."""
    (outputs,) = boundary_kernel(trajectory.model).values.once(
        trajectory.boundary_inputs(), trajectory.timeline.boundary_lines(), trajectory.case.p
    )
    return outputs[0], outputs[1 : 1 + trajectory.model.boundary.count]


def auxiliary_errors(trajectory: Trajectory) -> Array:
    """For each auxiliary variable, how far its reading is from it; zero for the others."""
    count = sum(each.size for each in trajectory.model.auxiliaries)
    residuals = boundary_terms(trajectory)[1]
    return np.concatenate(
        [np.zeros(trajectory.model.nv - count), residuals[len(residuals) - count :]]
    )
