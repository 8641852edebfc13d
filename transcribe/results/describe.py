"""Turn a trajectory in standard form into a record in the user's terms."""

from __future__ import annotations

import bisect
import dataclasses
from typing import Any

import numpy as np

from transcribe.arrays import Array
from transcribe.evidence.discontinuities import crossings
from transcribe.evidence.estimate import Estimate
from transcribe.evidence.junctions import (
    CONSTRAINED,
    INTERIOR,
    KINDS,
    LOWER,
    SINGULAR,
    UPPER,
    Junction,
    junctions_of,
)
from transcribe.evidence.multipliers import constraint_multipliers
from transcribe.evidence.pontryagin import outer_costates
from transcribe.modelling.components import placed
from transcribe.results.record import UNJUDGED, Arc, Constant, Record, Series
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.trajectory import Trajectory

# A segment or arc under this share of the horizon takes no time.
_COLLAPSED = 1e-6


def describe(
    trajectory: Trajectory,
    estimate: Estimate | None = None,
    error: float = np.inf,
    scheme: str = "",
    iterations: int = 0,
) -> Record:
    """With no status, outputs or constraints yet. Its multipliers come with the `estimate`."""
    model, statement = trajectory.model, trajectory.model.statement
    times = _InTime(trajectory)
    series = _named_series(trajectory, times)
    taken = {
        impulse.name: float(trajectory.knot_times[trajectory.timeline.knot_of[event]])
        for impulse, event in zip(model.impulses, model.events.impulses, strict=True)
    }
    record = Record(
        name=statement.name,
        status=UNJUDGED,
        cost=statement.sense * trajectory.cost + 0.0,
        error=error,
        scheme=scheme,
        iterations=iterations,
        edges=times.edges,
        jumps=jumps_in(series, times.edges, times.may_jump)
        | np.isin(times.edges, list(taken.values())),
        series=series,
        constants=_constants(trajectory),
        impulses={impulse.name: taken.get(impulse.name) for impulse in statement.impulses},
    )
    if estimate is None:
        return record
    return dataclasses.replace(record, **_dual_fields(trajectory, estimate, times))


class _InTime:
    """Curves over progress as series over time, without the intervals that take no time."""

    def __init__(self, trajectory: Trajectory) -> None:
        edges = trajectory.time(trajectory.mesh.edges)
        self._kept = np.diff(edges) > 0
        if not self._kept.any():
            self._kept[0], edges[1:] = True, np.nextafter(edges[0], np.inf)
        self.edges = np.append(edges[:-1][self._kept], edges[-1])
        self.may_jump = np.isin(self.edges, edges[trajectory.mesh.jumps])
        durations = np.diff(trajectory.knot_times)
        is_free = trajectory.timeline.free[:-1] | trajectory.timeline.free[1:]
        collapsed = is_free & (durations < _COLLAPSED * durations.sum())
        self.collapsed = collapsed[trajectory.mesh.segment]

    def series(
        self, kind: str, labels: Any, coefficients: Array, ends: Array | None = None, **more: Any
    ) -> Series:
        if ends is None:
            coefficients = self._without_collapsed(coefficients)
        coefficients = coefficients[self._kept]
        if ends is None:
            ends = np.array([coefficients[0, 0], coefficients[-1, -1]])
        more.setdefault("bounds", np.repeat([[-np.inf], [np.inf]], len(labels), axis=1))
        return Series(kind, list(labels), coefficients, ends, **more)

    def _without_collapsed(self, coefficients: Array) -> Array:
        """Controls mean nothing in a segment of no length, so they take a neighbour's value."""
        real = np.flatnonzero(~self.collapsed)
        if not self.collapsed.any() or not len(real):
            return coefficients
        following = np.searchsorted(real, np.flatnonzero(self.collapsed))
        values = np.vstack([coefficients[real, 0], coefficients[real[-1:], -1]])
        mended = coefficients.copy()
        mended[self.collapsed] = values[following, None]
        return mended


def _named_series(trajectory: Trajectory, times: _InTime) -> dict[str, Series]:
    model, case = trajectory.model, trajectory.case
    signals = trajectory.sample((0.0, 1.0)).s.reshape(trajectory.mesh.intervals, 2, model.ns)
    series = {}
    for state, part in placed(model.states):
        series[state.name] = times.series(
            "state",
            state.labels,
            trajectory.states.coefficients[..., part],
            trajectory.boundary_states[:2, part],
            bounds=np.array(case.declared["states"])[:, part],
        )
    is_on = trajectory.timeline.controls_on[trajectory.mesh.segment, None]
    for control, part in placed(model.controls):
        lower, upper = np.array(case.declared["controls"])[:, part]
        if control.during is not None:
            lower, upper = np.minimum(lower, 0), np.maximum(upper, 0)
        series[control.name] = times.series(
            control.kind,
            control.labels,
            np.where(is_on[..., part], trajectory.controls.coefficients[..., part], 0.0),
            bounds=np.array([lower, upper]),
            is_clipped=True,
        )
    for signal, part in placed(model.statement.signals):
        series[signal.name] = times.series("signal", signal.labels, signals[..., part])
    return series


def _constants(trajectory: Trajectory) -> dict[str, Constant]:
    statement, duals = trajectory.model.statement, trajectory.duals
    constants = {}
    is_unseen = duals is not None and np.any(
        [each.parameters for each in crossings(trajectory)], axis=0
    )
    is_unused = trajectory.model.idle_variables & (np.ptp(trajectory.case.variables, axis=0) > 0)
    values = np.where(is_unused & bool(trajectory.model.skipped), np.nan, trajectory.variables)
    for variable, part in placed(statement.variables):
        constants[variable.name] = Constant("variable", list(variable.labels), values[part])
    for parameter, part in placed(statement.parameters):
        shape = parameter.value.shape
        value = trajectory.case.p[part].reshape(shape, order="F")
        slope = None
        if duals is not None and duals.sensitivities is not None:
            slope = np.where(is_unseen, np.nan, statement.sense * duals.sensitivities)[
                part
            ].reshape(shape, order="F")
        constants[parameter.name] = Constant(
            "parameter", list(parameter.labels_by_rows), value, slope
        )
    return constants


def _dual_fields(trajectory: Trajectory, estimate: Estimate, times: _InTime) -> dict[str, Any]:
    model, duals = trajectory.model, trajectory.duals
    assert duals is not None
    sense = model.statement.sense
    costates, outer = sense * duals.costates.coefficients, sense * outer_costates(trajectory)
    path, (densities, conditions) = {}, constraint_multipliers(estimate)
    for constraint, part in placed(model.path_constraints):
        floor = np.where(constraint.equal, -np.inf, 0.0)
        path[constraint.name] = times.series(
            "multiplier",
            [constraint.name] * constraint.size,
            densities.coefficients[..., part],
            bounds=np.array([floor, np.full(constraint.size, np.inf)]),
            is_clipped=True,
        )
    values = sense * estimate.hamiltonian[..., None]
    arcs = [_arcs(estimate, *each) for each in enumerate(junctions_of(estimate))]
    return {
        "costates": {
            state.name: times.series("costate", state.labels, costates[..., part], outer[:, part])
            for state, part in placed(model.states)
        },
        "path_multipliers": path,
        "point_multipliers": {
            name: conditions[part] for name, part in model.boundary.constraint_rows.items()
        },
        "hamiltonian": times.series(
            "hamiltonian",
            ["H"],
            Curve.through(times.edges, estimate.scheme.check_points, values).coefficients,
        ),
        "arcs": {control.name: arcs[part] for control, part in placed(model.controls)},
    }


def _arcs(estimate: Estimate, control: int, junctions: list[Junction]) -> list[Arc]:
    kinds, trajectory, case = list(KINDS), estimate.trajectory, estimate.trajectory.case
    if np.median(estimate.descent.curvature[:, control]) > 0:
        # Where H is only slightly curved, as under a discount, junctions are found as if it were
        # not.
        kinds[SINGULAR] = KINDS[INTERIOR]
    for side in (LOWER, UPPER):
        if case.controls[side][control] != case.declared["controls"][side][control]:
            kinds[side] = KINDS[CONSTRAINED]
    is_on = trajectory.timeline.controls_on[:, control]
    own = [junction.place for junction in junctions]
    places = np.union1d(own, 1 + np.flatnonzero(np.diff(is_on)))
    starts = trajectory.time(places).tolist()
    first, last = trajectory.knot_times[[0, -1]].tolist()
    arcs: list[Arc] = []
    for place, start, end in zip(places, starts, [*starts[1:], last], strict=True):
        kind = kinds[junctions[bisect.bisect(own, place) - 1].kind]
        kind = kind if is_on[min(int(place), len(is_on) - 1)] else "off"
        if arcs and (kind == arcs[-1].kind or end - start < _COLLAPSED * (last - first)):
            arcs[-1] = arcs[-1]._replace(end=end)
        elif end - start >= _COLLAPSED * (last - first):
            arcs.append(Arc(kind, arcs[-1].end if arcs else first, end))
    return arcs


def jumps_in(series: dict[str, Series], edges: Array, may_jump: Array) -> Array:
    """For each of a record's edges. Series that have their own do not count."""
    jumps = np.zeros(len(edges), dtype=bool)
    for each in series.values():
        jumps[1:-1] |= each.edges is None and each.curve(edges).jumps()
    return jumps & may_jump
