"""The nonlinear programme of a model on one mesh."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array
from transcribe.collocation.assembly import Assembly, Block, Entries, entries
from transcribe.collocation.kernels import PENALTY, boundary_kernel, node_kernel
from transcribe.collocation.layout import Layout
from transcribe.collocation.mesh import Mesh
from transcribe.collocation.schemes import Scheme
from transcribe.curves import basis
from transcribe.modelling.case import Bounds, Case
from transcribe.modelling.timeline import Timeline


class Transcription:
    """Besides the problem's own terms, the objective has small penalties on each control's rise
    over an interval and on its bulge at the midpoint; their weights start at zero."""

    def __init__(self, case: Case, timeline: Timeline, mesh: Mesh, scheme: Scheme) -> None:
        self.layout = Layout(timeline, mesh, scheme)
        self._penalty = self._penalty_block()
        blocks = [self._node_block(), self._boundary_block(), self._penalty]
        shape = (self.layout.rows, self.layout.size)
        self.assembly = Assembly(
            shape, self._linear_part(), [each for each in blocks if len(each.data)], len(case.p)
        )
        self.rebind(case, timeline)

    def rebind(self, case: Case, timeline: Timeline) -> None:
        """Take other parameter values, for a timeline in the same order."""
        self.case, self.timeline = case, timeline
        self.assembly.parameters[:] = case.p

    def penalise(self, rise: Array, bulge: Array) -> None:
        """Set the penalties' weights, one for each interval and control."""
        weights = [rise[:, ~self.case.model.held].ravel(), bulge[:, self.layout.curved].ravel()]
        self._penalty.data[:, 0] = np.concatenate(weights)

    def bounds(self) -> Bounds:
        """Bounds on the unknowns. Fixed times and values are unknowns with equal bounds."""
        layout, case, timeline = self.layout, self.case, self.timeline
        # The spare last entry takes what is written to index -1.
        lower, upper = np.full(layout.size + 1, -np.inf), np.full(layout.size + 1, np.inf)
        for indices, bounds in (
            (layout.states, case.states),
            (layout.tap_states, case.states),
            (layout.controls, case.controls),
            (layout.variables, case.variables),
        ):
            lower[indices], upper[indices] = bounds
        for indices, values in (
            (layout.tap_states[0], case.initial),
            (layout.tap_states[1], case.final),
            (layout.times, np.where(timeline.free, np.nan, timeline.times)),
            (layout.durations, np.diff(np.where(timeline.free, np.nan, timeline.times))),
        ):
            fixed = ~np.isnan(values)
            lower[indices[fixed]] = upper[indices[fixed]] = values[fixed]
        lower[layout.durations[layout.free_segments]] = 0.0
        if timeline.free[0]:
            lower[layout.times[0]] = timeline.room[0]
        if timeline.free[-1]:
            upper[layout.times[-1]] = timeline.room[1]
        return Bounds(lower[:-1], upper[:-1])

    def row_bounds(self) -> Bounds:
        layout, model = self.layout, self.case.model
        lower = np.zeros(layout.rows)
        lower[layout.path[..., ~model.limits.equal[: layout.path.shape[-1]]]] = -np.inf
        lower[layout.conditions[~model.boundary.equal]] = -np.inf
        return Bounds(lower, np.zeros(layout.rows))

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
        kernel = node_kernel(model)
        interval, stage = layout.node_interval, layout.node_stage
        segment, count = mesh.segment[interval], len(interval)

        slots = np.arange(count * kernel.input_size).reshape(count, -1)
        x, u, v, t, duration = np.split(slots, np.cumsum([model.nx, model.nu, model.nv, 1]), axis=1)
        passed = mesh.places(scheme.points)[interval, stage] - segment
        select = entries(
            (x, layout.states[interval, stage], 1),
            (u[:, None], layout.controls[interval], self._control_weights()[stage]),
            (v, layout.variables, 1),
            (t[:, 0], layout.times[segment], 1),
            (t[:, 0], layout.durations[segment], passed),
            (duration[:, 0], layout.durations[segment], 1),
        )

        slots = layout.node_of_stage[..., None] * kernel.output_size + np.arange(kernel.output_size)
        rates, integrands, path = np.split(slots, np.cumsum([model.nx, 1 + model.nq]), axis=2)
        widths = mesh.widths[:, None, None]
        spread = entries(
            (rates[:, None], layout.defects[:, :, None], (widths * scheme.rate_defects)[..., None]),
            (integrands, np.append(0, layout.quadratures), widths * scheme.weights[:, None]),
            (path, layout.path, layout.opens_path),
        )
        return Block(kernel, select, spread, layout.timeline.lines[segment])

    def _control_weights(self) -> Array:
        """A control at each stage from its three unknowns: (stages, 3, controls)."""
        weights = basis(2, self.layout.scheme.points)[..., None]
        return (
            weights * np.array([[1], [0], [1]]) + weights[:, 1:2] * self.layout.middle_coefficient
        )

    def _boundary_block(self) -> Block:
        layout = self.layout
        model, timeline = layout.model, layout.timeline
        kernel = boundary_kernel(model)
        tapped = np.hstack([layout.tap_states, layout.tap_controls]).ravel()
        inputs = np.concatenate([layout.variables, layout.integrals, tapped])
        leaders = [timeline.knots[knot].events[0] for knot in layout.free_knots]
        ties = np.full(len(model.events.free), -1)
        ties[leaders] = layout.time_ties
        rows = np.concatenate([[0], layout.conditions, ties[model.events.free]])
        select = entries((np.arange(len(inputs)), inputs, 1))
        spread = entries((np.arange(len(rows)), rows, 1))
        return Block(kernel, select, spread, timeline.tap_lines()[None])

    def _penalty_block(self) -> Block:
        layout = self.layout
        rising = layout.controls[:, :, ~layout.model.held].transpose(0, 2, 1).reshape(-1, 3)
        bulging = layout.controls[:, :, layout.curved].transpose(0, 2, 1).reshape(-1, 3)
        bulge = layout.middle_coefficient.T[layout.curved] / 2 - [0.25, 0, 0.25]
        terms = np.arange(len(rising) + len(bulging))
        select = entries(
            (terms[: len(rising), None], rising, np.array([-1, 0, 1])),
            (terms[len(rising) :, None], bulging, np.tile(bulge, (layout.mesh.intervals, 1))),
        )
        spread = entries((terms, 0, 1))
        return Block(PENALTY, select, spread, np.zeros((len(terms), 1)))
