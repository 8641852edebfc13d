"""A quick trajectory of a model in standard form, on a given mesh, for a solver to start from."""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, depends, remembered, rows, stack
from transcribe.collocation.kernels import boundary_kernel
from transcribe.modelling.algebraic import algebraic_places
from transcribe.modelling.boundary import FIRST_IMPULSE
from transcribe.modelling.model import Model
from transcribe.modelling.operations import steps_in
from transcribe.modelling.timeline import Timeline
from transcribe.simulation.delay_line import DelayLine, declared_histories
from transcribe.simulation.integrator import Inputs, IntegrationFailure, Integrator, just_inside
from transcribe.simulation.newton import Newton
from transcribe.simulation.tables import between, one_by_one, tabulated
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Trajectory, flat


class _Flow(Integrator):
    """For y = (states, running cost, integrals). A slack has the value that it stands for, and the
    input of an algebraic variable is where the search for it starts."""

    def __init__(self, model: Model) -> None:
        intercept, slope = ca.SX.sym("intercept", model.ns), ca.SX.sym("slope", model.ns)
        terms = [
            stack([model.rates, model.running_cost, model.integrands]),
            rows(model.path, model.equations),
            model.tight_controls,
        ]
        terms[:2] = ca.substitute(terms[:2], [model.u], [model.tight_controls])
        rates, equations, controls = ca.substitute(terms, [model.s], [intercept + slope * model.t])
        moving = stack([model.x, ca.SX.sym("integrals", 1 + model.nq), model.t, model.u])
        fixed, places = stack([intercept, slope, model.v, model.p]), algebraic_places(model)
        roots = (
            Newton(equations, moving, fixed, rates.numel() + 1 + places) if len(places) else None
        )
        steps = steps_in(rows(rates, np.arange(model.nx))) if model.has_steps else []
        triggers = [each for each in steps if ca.depends_on(each, model.x)]
        super().__init__(rates, moving, fixed, model.nx, roots, triggers)
        self._controls = Batch([moving], fixed, [controls])

    def straight(self, start: Array, times: Array, inputs: Inputs, fixed: Array) -> Array:
        """As `advance`, where the rates are constant. That is ten times as quick."""
        middle = (times[0] + times[-1]) / 2
        rates = self.rates(inputs, fixed, middle, middle)(start, middle)
        if not np.isfinite(rates).all():
            raise IntegrationFailure(times[0], start)
        return start + (times - times[0])[:, None] * rates

    def controls(self, path: Array, times: Array, inputs: Array, fixed: Array) -> Array:
        """For arrays of the shape (intervals, fractions, ...)."""
        points = flat(np.concatenate([path, _inside(times)[..., None], inputs], axis=2))
        if self._roots:
            self._roots.solve_rows(points, fixed)
        return self._controls(points, fixed)[0].reshape(inputs.shape)


_flow = remembered(_Flow)


def roll_out(
    start: Trajectory, inputs: Inputs | Curve, fractions: tuple[float, ...], accuracy: float
) -> Trajectory:
    """From the initial state and the variables of `start`. It keeps the polynomials through
    `fractions` of each interval of its mesh, to which delays add edges. A curve of `inputs` is over
    the progress of that mesh, which must then have a jump at every edge."""
    case, model, timeline, nx = start.case, start.model, start.timeline, start.model.nx
    flow, mesh, line = _flow(model), start.mesh, None
    if model.statement.delays:
        span = timeline.times[[0, -1]]
        line = DelayLine(case, declared_histories(case, start.variables, *span), *span)
        mesh = _with_echoes(mesh, timeline, line)
    times = np.interp(mesh.places(fractions), np.arange(timeline.segments + 1), timeline.times)
    if is_curve := isinstance(inputs, Curve):
        controls = inputs.at_fractions(fractions)
    else:
        controls = inputs_at(inputs, times, model.nu).reshape(*times.shape, model.nu).copy()
    path = np.empty((*times.shape, flow.size))
    stops = np.flatnonzero(mesh.is_knot | mesh.jumps).tolist()
    y = np.concatenate([start.boundary_states[0], np.zeros(1 + model.nq)])
    chains: list[list[Array]] = []
    # A function of time may have a short pulse, which a long step would miss.
    is_watchful = (callable(inputs) and not is_curve) or follows_time(model)

    for first, stop in zip(stops, [*stops[1:], None], strict=True):
        if mesh.is_knot[first]:
            chains.append(through_impulses(timeline, len(chains), y[:nx], start.constants))
            y = np.concatenate([chains[-1][-1], y[nx:]])
        if stop is None:
            break
        here, given = slice(first, stop), inputs
        edges = np.append(times[here, 0], times[stop - 1, -1])
        fixed = np.concatenate([timeline.lines[mesh.segment[first]], start.constants])
        if isinstance(given, Curve):
            given = between(Curve(edges, given.coefficients[here]), edges[0], edges[-1])
        elif callable(given) and edges[-1] > edges[0]:
            given = between(tabulated(one_by_one(given), edges, accuracy), edges[0], edges[-1])
        if line:
            given = line.inputs(given, edges[0], edges[-1])
            controls[here] = inputs_at(given, times[here], model.nu).reshape(controls[here].shape)
        longest = np.diff(edges).max() / 4 * is_watchful
        if model.has_ramps:
            piece = flow.straight(y, times[here].ravel(), given, fixed)
        else:
            piece = flow.advance(y, times[here].ravel(), given, fixed, accuracy, longest)
        path[here], y = piece.reshape(path[here].shape), piece[-1]
        if len(model.equations) or model.tight_controls is not model.u:
            controls[here] = flow.controls(path[here], times[here], controls[here], fixed)
        if line:
            signals = timeline.signals(mesh.segment[here, None], times[here])
            point = path[here, :, :nx], controls[here], _inside(times[here])[..., None], signals
            (values,) = _sources(model)(*map(flat, point), start.constants)
            line.add(Curve.through(edges, fractions, values.reshape(*times[here].shape, -1)))

    trajectory = Trajectory(
        case=case,
        timeline=timeline,
        mesh=mesh,
        knot_times=timeline.times,
        states=Curve.through(mesh.edges, fractions, path[..., :nx]),
        controls=Curve.through(mesh.edges, fractions, controls),
        boundary_states=boundary_states(timeline, chains),
        variables=start.variables,
        integrals=y[nx + 1 :],
        cost=np.nan,
        compartments=np.zeros(nx, dtype=bool),
    )
    return dataclasses.replace(trajectory, cost=float(y[nx] + boundary_terms(trajectory)[0]))


def _with_echoes(mesh: Mesh, timeline: Timeline, line: DelayLine) -> Mesh:
    times, knots = timeline.times, np.arange(timeline.segments + 1)
    edges = np.interp(mesh.edges, knots, times)
    stops = np.unique(np.append(line.echoes(edges[mesh.jumps | mesh.is_knot]), line.stops))
    stops = stops[(np.diff(stops, prepend=-np.inf) > line.rounding) & (stops < times[-1])]
    nearest = np.searchsorted((edges[:-1] + edges[1:]) / 2, stops)
    is_edge = np.abs(edges[nearest] - stops) <= line.rounding
    places = np.where(is_edge, mesh.edges[nearest], np.interp(stops, times, knots))
    joined = np.union1d(mesh.edges, places)
    return Mesh(joined, np.isin(joined, np.append(mesh.edges[mesh.jumps], places)))


@remembered
def _sources(model: Model) -> Batch:
    sources = model.gated(stack([delay.of for _, delay in model.statement.delays]))
    return Batch([model.x, model.u, model.t, model.s], stack([model.v, model.p]), [sources])


def inputs_at(inputs: Inputs, times: Array, size: int) -> Array:
    """One row for each of `times` (intervals, fractions), from the left at an interval's end."""
    if not callable(inputs):
        return np.broadcast_to(inputs, (times.size, size))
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


def through_impulses(timeline: Timeline, knot: int, state: Array, constants: Array) -> list[Array]:
    """The states before the impulses at a knot, and after each of them."""
    chain, time = [state], timeline.times[knot : knot + 1]
    for event in timeline.impulses[knot]:
        signals = timeline.signals(np.array([min(knot, timeline.segments - 1)]), time)
        jump = jump_maps(timeline.model)[event - FIRST_IMPULSE]
        chain.append(jump.once(chain[-1], time, signals, constants)[0])
    return chain


@remembered
def jump_maps(model: Model) -> list[Batch]:
    point, constants = [model.x, model.t, model.s], stack([model.v, model.p])
    return [Batch(point, constants, [jump]) for jump in model.boundary.jumps]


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
