"""The nonlinear programme of a model on one mesh."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from transcribe.arrays import Array, depends, rows, stack
from transcribe.collocation.assembly import Assembly, Block, Entries, Term, entries
from transcribe.collocation.control_basis import control_basis, values_at
from transcribe.collocation.kernels import (
    PENALTY,
    boundary_kernel,
    node_kernel,
    sliding_node_kernel,
)
from transcribe.collocation.layout import Layout, path_kinds
from transcribe.collocation.runge_kutta import MOMENTS, node_beside_steps, step_kernel
from transcribe.collocation.schemes import Scheme
from transcribe.modelling.case import Bounds, Case
from transcribe.modelling.model import Model
from transcribe.modelling.timeline import Timeline
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import flat

# A programme with more unknowns than this holds enough memory to be worth freeing at once.
_LARGE = 20_000


class Penalties(NamedTuple):
    """Weights, one for each interval and control, on the squares of its `rise` over the interval;
    and where it is curved, of its `bulge` at the inner points and of each Newton step's `move`."""

    rise: Array
    bulge: Array
    move: Array


class Transcription:
    """Besides the problem's own terms, the objective has small penalties, at first of no weight."""

    def __init__(self, case: Case, timeline: Timeline, mesh: Mesh, scheme: Scheme) -> None:
        self.layout = Layout(timeline, mesh, scheme)
        self._penalty = self._penalty_block()
        self.nodes, self.boundary = self._node_block(), self._boundary_block()
        self.steps = self._step_block() if scheme.is_explicit else None
        blocks = [self.nodes, self.boundary, self._penalty, *filter(None, [self.steps])]
        shape = (self.layout.rows, self.layout.size)
        self.assembly = Assembly(
            shape, self._linear_part(), [each for each in blocks if len(each.data)], len(case.p)
        )
        self.cache: dict[Any, Any] = {}
        self.rebind(case, timeline)

    def rebind(self, case: Case, timeline: Timeline) -> None:
        """Take other parameter values, for a timeline in the same order."""
        self.case, self.timeline = case, timeline
        self.assembly.parameters[:] = case.p
        self._penalty.data[:] = self.assembly.damping[:] = 0.0
        self._bounds = self._declared_bounds()

    def penalise(self, weights: Penalties) -> None:
        layout, curved = self.layout, self.layout.degrees > 1
        self._penalty.data[:, 0] = np.append(
            weights.rise[:, ~self.case.model.held],
            np.repeat(weights.bulge[curved], layout.shape[1] - 2),
        )
        slots = layout.controls.transpose(0, 2, 1)[curved][:, :-1]
        moves = np.broadcast_to(weights.move[curved, None], slots.shape)
        self.assembly.damping[slots[slots >= 0]] = 2 * moves[slots >= 0]

    def bounds(self) -> Bounds:
        """A copy of the unknowns' bounds. Fixed times and values are unknowns with equal ones."""
        return Bounds(self._bounds.lower.copy(), self._bounds.upper.copy())

    def _declared_bounds(self) -> Bounds:
        layout, case, timeline = self.layout, self.case, self.timeline
        # The spare last entry takes what is written to index -1.
        lower, upper = np.full(layout.size + 1, -np.inf), np.full(layout.size + 1, np.inf)
        for indices, bounds in (
            (layout.states, case.states),
            (layout.boundary_states, case.states),
            (layout.controls, case.controls),
            (layout.variables, case.variables),
        ):
            lower[indices], upper[indices] = bounds
        if case.model.has_ramps:
            # A measured state may be past its bound by a rounding, and then stays so for a step.
            indices = layout.states[layout.mesh.segment == 0][..., _still_at_first(case.model)]
            lower[indices], upper[indices] = -np.inf, np.inf
        for indices, values in (
            (layout.boundary_states[0], case.initial),
            (layout.boundary_states[1], case.final),
            (layout.times, np.where(timeline.free, np.nan, timeline.times)),
            (layout.durations, np.diff(np.where(timeline.free, np.nan, timeline.times))),
        ):
            fixed = ~np.isnan(values)
            lower[indices[fixed]] = upper[indices[fixed]] = values[fixed]
        lower[layout.durations[layout.free_segments]] = 0.0
        if not timeline.controls_on.all():
            # Outside its window nothing would settle a control's unknowns.
            is_on = timeline.controls_on[layout.mesh.segment, None]
            idle = np.setdiff1d(layout.controls, np.where(is_on, layout.controls, -1))
            lower[idle] = upper[idle] = np.clip(0.0, lower[idle], upper[idle])
        if timeline.free[0]:
            lower[layout.times[0]] = timeline.room[0]
        if timeline.free[-1]:
            upper[layout.times[-1]] = timeline.room[1]
        return Bounds(lower[:-1], upper[:-1])

    def row_bounds(self) -> Bounds:
        layout, model = self.layout, self.case.model
        lower, upper, count = np.zeros(layout.rows), np.zeros(layout.rows), layout.path.shape[-1]
        lower[layout.path[..., ~model.limits.equal[:count]]] = -np.inf
        lower[layout.conditions[~model.boundary.equal]] = -np.inf
        is_off = ~self.timeline.limits_on[layout.mesh.segment, :count]
        idle = layout.path.transpose(0, 2, 1)[is_off]
        lower[idle], upper[idle] = -np.inf, np.inf
        return Bounds(lower, upper)

    def _linear_part(self) -> Entries:
        layout = self.layout
        free = layout.free_segments
        return entries(
            (
                layout.defects[:, :, None],
                layout.states[:, None],
                layout.scheme.state_defects[:, :, None],
            ),
            (layout.quadratures, layout.integrals, -1),
            (layout.time_ties, layout.times[layout.free_knots], -1),
            (layout.duration_ties, layout.durations[free], 1),
            (layout.duration_ties, layout.times[free], 1),
            (layout.duration_ties, layout.times[free + 1], -1),
        )

    def _node_block(self) -> Block:
        layout = self.layout
        model, mesh, scheme = layout.model, layout.mesh, layout.scheme
        kernel = (sliding_node_kernel if mesh.sliding else node_kernel)(model)
        kernel = node_beside_steps(model) if scheme.is_explicit else kernel
        interval, stage = layout.node_interval, layout.node_stage

        slots = np.arange(len(interval) * kernel.input_size).reshape(len(interval), -1)
        select = entries(
            (slots[:, : model.nx], layout.states[interval, stage], 1),
            *self._other_inputs(slots[:, model.nx :], interval, stage, scheme.points),
        )

        slots = layout.node_of_stage[..., None] * kernel.output_size + np.arange(kernel.output_size)
        rates, integrands, path = np.split(slots, np.cumsum([model.nx, 1 + model.nq]), axis=2)
        widths = mesh.widths[:, None, None]
        spread = entries(
            (rates[:, None], layout.defects[:, :, None], (widths * scheme.rate_defects)[..., None]),
            (integrands, np.append(0, layout.quadratures), widths * scheme.weights[:, None]),
            (path, layout.path, self._path_weights()),
        )
        return Block(kernel, select, spread, layout.timeline.lines[mesh.segment[interval]])

    def _path_weights(self) -> Array:
        """What each node counts for in its path row. In discrete time a step has one row, and the
        costates take its multiplier to be spread over the step. But a row that the initial values
        decide stays on them alone, so that it is seen to be fixed."""
        layout, model = self.layout, self.layout.model
        if not model.has_ramps:
            return layout.opens_path
        unknown = stack([rows(model.x, np.flatnonzero(~_still_at_first(model))), model.u, model.v])
        is_decided = (layout.mesh.segment > 0)[:, None, None] | depends(model.path, unknown)
        shares = layout.mesh.widths[:, None, None] * layout.scheme.weights[:, None]
        return np.where(path_kinds(model).steady & is_decided, shares, layout.opens_path)

    def _step_block(self) -> Block:
        layout = self.layout
        model, mesh, points = layout.model, layout.mesh, np.array(layout.scheme.points)
        kernel, shares = step_kernel(model), np.diff(points)
        fractions = tuple((points[:-1, None] + shares[:, None] * MOMENTS).ravel().tolist())
        interval, moment = np.divmod(np.arange(mesh.intervals * len(fractions)), len(fractions))

        slots = np.arange(mesh.intervals * len(shares) * kernel.input_size)
        x, others = np.split(slots.reshape(-1, kernel.input_size), [model.nx], axis=1)
        select = entries(
            (x, flat(layout.states[:, :-1]), 1),
            *self._other_inputs(others.reshape(len(interval), -1), interval, moment, fractions),
        )
        spread = entries((np.arange(layout.defects.size), layout.defects.ravel(), 1))
        lines = np.repeat(layout.timeline.lines[mesh.segment], len(shares), axis=0)
        widths = np.outer(mesh.widths, shares).reshape(-1, 1)
        return Block(kernel, select, spread, np.hstack([lines, widths]))

    def _other_inputs(
        self, slots: Array, interval: Array, which: Array, fractions: tuple[float, ...]
    ) -> list[Term]:
        """The node kernel's inputs after the states, at these `fractions` of these intervals."""
        layout = self.layout
        model, segment = layout.model, layout.mesh.segment[interval]
        u, v, t, duration = np.split(slots, np.cumsum([model.nu, model.nv, 1]), axis=1)
        places = layout.mesh.places(fractions)[interval, which]
        from_slots = values_at(layout.scheme, fractions)[layout.forms[interval], which[:, None]]
        return [
            (u[:, None], layout.controls[interval], from_slots.transpose(0, 2, 1)),
            (v, layout.variables, 1),
            (t[:, 0], layout.times[segment], 1),
            (t[:, 0], layout.durations[segment], places - segment),
            (duration[:, 0], layout.durations[segment], 1),
            *self._sliding(interval, places, t, duration),
        ]

    def _sliding(self, interval: Array, places: Array, t: Array, duration: Array) -> list[Term]:
        """A switch that moves stretches the mesh evenly as far as the next anchor."""
        layout, mesh = self.layout, self.layout.mesh
        if not mesh.sliding:
            return []
        shift_of_edge = np.full(mesh.intervals + 1, -1)
        shift_of_edge[list(mesh.sliding)] = layout.shifts
        after = np.searchsorted(mesh.anchors, interval, side="right")
        around = mesh.anchors[np.column_stack([after - 1, after])]
        span = np.diff(mesh.edges[around], axis=1)
        nearness = 1 - np.abs(places[:, None] - mesh.edges[around]) / span
        return [
            (t, shift_of_edge[around], nearness),
            (duration, shift_of_edge[around], [-1, 1] / span),
        ]

    def _boundary_block(self) -> Block:
        layout = self.layout
        model, timeline = layout.model, layout.timeline
        kernel = boundary_kernel(model)
        at_points = np.hstack([layout.boundary_states, layout.boundary_controls]).ravel()
        inputs = np.concatenate([layout.variables, layout.integrals, at_points])
        leaders = [timeline.knots[knot].events[0] for knot in layout.free_knots]
        ties = np.full(len(model.events.free), -1)
        ties[leaders] = layout.time_ties
        rows = np.concatenate([[0], layout.conditions, ties[model.events.free]])
        select = entries((np.arange(len(inputs)), inputs, 1))
        spread = entries((np.arange(len(rows)), rows, 1))
        return Block(kernel, select, spread, timeline.boundary_lines()[None])

    def _penalty_block(self) -> Block:
        layout = self.layout
        slots, curved = layout.controls.transpose(0, 2, 1), layout.degrees > 1
        rising = slots[:, ~layout.model.held].reshape(-1, layout.shape[1])[:, [0, -1]]
        bulges = control_basis(layout.scheme).bulges[layout.forms[curved]]
        terms = np.arange(len(rising) + bulges.shape[0] * bulges.shape[1])
        rises, inner = np.split(terms, [len(rising)])
        select = entries(
            (rises[:, None], rising, np.array([-1, 1])),
            (inner.reshape(*bulges.shape[:2], 1), slots[curved][:, None], bulges),
        )
        return Block(PENALTY, select, entries((terms, 0, 1)), np.zeros((len(terms), 1)))


@contextlib.contextmanager
def transcribed(
    case: Case, timeline: Timeline, mesh: Mesh, scheme: Scheme
) -> Iterator[Transcription]:
    """The model's latest programme if it fits, or a new one. It leaves the cache while in use."""
    cache, key = case.model.cache, (mesh, scheme, timeline.order)
    latest, program = cache.pop(transcribed, (None, None))
    if latest == key:
        program.rebind(case, timeline)
    else:
        if program is not None and program.layout.size > _LARGE:
            # A solver and its callbacks refer to each other, so only the collector frees its
            # factors.
            del program
            gc.collect()
        program = Transcription(case, timeline, mesh, scheme)
    yield program
    cache[transcribed] = key, program


def _still_at_first(model: Model) -> Array:
    """In discrete time, the states that rest on a given initial value through the first step."""
    return model.boundary.is_fixed[0] & (model.originals == np.arange(model.nx))
