"""An earlier plan as a guess for what is left of it. Times stay put, and are not stretched."""

from __future__ import annotations

import dataclasses

import numpy as np

from transcribe.arrays import Array, gauss_rule, quadrature_weights
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import by_name, labels_of
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.timeline import Timeline
from transcribe.results.record import Record, Series
from transcribe.results.solution import Solution
from transcribe.simulation.rollout import boundary_terms
from transcribe.solvers.starts import reuse
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Trajectory

# An old edge within this share of its intervals from a knot would leave a sliver.
_SLIVER = 0.2
_SIMPSON = (0.0, 0.5, 1.0)


def from_today(guess: Solution, case: Case) -> Solution | None:
    """None if the guess ends before the case begins."""
    variables = reuse.recorded_variables(case, guess._record)
    start, end = case.event_times(variables)[[START, END]]
    if not start < min(end, guess._record.edges[-1]):
        return None
    if end == np.inf:
        return Solution(cropped(guess._record, start, guess._record.edges[-1]))
    origin = guess._origin
    if origin is not None and _is_alike(origin.trajectory, case):
        origin = origin._replace(trajectory=_shifted(origin.trajectory, case))
    else:
        origin = None
    return Solution(cropped(guess._record, start, end), origin)


def cropped(record: Record, start: float, end: float) -> Record:
    """Beyond its end, the last values hold."""
    is_inside = (record.edges > start) & (record.edges < end)

    def within(series: Series) -> Series:
        own = dataclasses.replace(
            series, edges=record.edges if series.edges is None else series.edges
        )
        return dataclasses.replace(
            own, ends=series(record.edges, np.array([start, end]), np.array([True, False]))
        )

    return dataclasses.replace(
        record,
        relaxed=None,
        edges=np.concatenate([[start], record.edges[is_inside], [end]]),
        jumps=np.concatenate([[False], record.jumps[is_inside], [False]]),
        series={name: within(each) for name, each in record.series.items()},
    )


def _is_alike(earlier: Trajectory, case: Case) -> bool:
    old, new = earlier.model, case.model
    same = [
        labels_of(getattr(old, kind)) == labels_of(getattr(new, kind))
        for kind in ("states", "controls", "variables")
    ]
    return all(same) and earlier.duals is not None and earlier.extinct is None and not new.optional


def _shifted(earlier: Trajectory, case: Case) -> Trajectory:
    old, model, duals = earlier.model, case.model, earlier.duals
    assert duals is not None
    variables = case.variables.clip(earlier.variables)
    timeline = Timeline.at(case, variables)
    knots, old_knots = (np.arange(each.segments + 1.0) for each in (timeline, earlier.timeline))

    def old_progress(places: Array) -> Array:
        return np.interp(np.interp(places, knots, timeline.times), earlier.knot_times, old_knots)

    mesh = _mesh(earlier, timeline)
    middles = np.searchsorted(earlier.mesh.edges[1:-1], old_progress(mesh.places((0.5,))[:, 0]))
    mesh = dataclasses.replace(
        mesh, degrees=None if earlier.mesh.degrees is None else earlier.mesh.degrees[middles]
    )

    def moved(curve: Curve) -> Curve:
        # Inner points cannot land on the wrong side of a jump.
        fractions = tuple(gauss_rule(curve.coefficients.shape[1])[0].tolist())
        return Curve.through(mesh.edges, fractions, curve(old_progress(mesh.places(fractions))))

    states, densities = moved(earlier.states), moved(duals.densities)
    is_before = np.array([not point.after for point in model.boundary.points])
    segments = earlier.mesh.segment[middles[mesh.knot_edges[:-1]]]
    shifted = dataclasses.replace(
        earlier,
        case=case,
        timeline=timeline,
        mesh=mesh,
        knot_times=timeline.times,
        states=states,
        controls=moved(earlier.controls),
        boundary_states=states(timeline.boundary_knots().astype(float), is_before),
        variables=variables,
        integrals=np.zeros(model.nq),
        duals=dataclasses.replace(
            duals,
            costates=moved(duals.costates),
            densities=Curve(
                mesh.edges, by_name(densities.coefficients, old.limits.names, model.limits.names)
            ),
            atoms=by_name(duals.atoms[segments], old.limits.names, model.limits.names),
            integral_weights=np.resize(duals.integral_weights, model.nq),
            conditions=by_name(duals.conditions, old.boundary.names, model.boundary.names),
            times=np.zeros(len(knots)),
            durations=np.zeros(timeline.segments),
        ),
    )
    flows = hamiltonian(model).flows(*shifted.sample(_SIMPSON), shifted.constants)
    running, integrals = (
        shifted.steps @ (quadrature_weights(_SIMPSON) @ shifted.by_interval(each))
        for each in (flows.running, flows.integrands)
    )
    shifted = dataclasses.replace(shifted, integrals=integrals)
    return dataclasses.replace(shifted, cost=float(running[0] + boundary_terms(shifted)[0]))


def _mesh(earlier: Trajectory, timeline: Timeline) -> Mesh:
    """The old edges, and beyond their end more at the old mean spacing."""
    times, widths, end = earlier.time(earlier.mesh.edges), earlier.steps, timeline.times[-1]
    more = np.arange(times[-1] + widths.mean(), end, widths.mean())
    widths = np.concatenate([widths[:1], widths, np.full(len(more) + 1, widths.mean())])[
        : len(times) + len(more) + 1
    ]
    times, jumps = (
        np.append(times, more),
        np.append(earlier.mesh.jumps, np.zeros(len(more), dtype=bool)),
    )
    gaps = np.abs(times[:, None] - timeline.times).min(axis=1)
    is_kept = (
        (times > timeline.times[0])
        & (times < end)
        & (gaps > _SLIVER * np.minimum(widths[:-1], widths[1:]))
    )
    knots = np.arange(timeline.segments + 1.0)
    places = np.interp(times[is_kept], timeline.times, knots)
    edges = np.union1d(knots, places)
    return Mesh(edges, np.isin(edges, np.append(knots[timeline.may_jump], places[jumps[is_kept]])))
