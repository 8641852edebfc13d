"""Where each quantity sits in the programme's vector of unknowns, and each constraint in its rows.

Arrays of indices have the shape of what they index; -1 means "none".
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array, depends, remembered, rows, stack, used
from transcribe.collocation.control_basis import NODAL
from transcribe.collocation.schemes import Scheme
from transcribe.modelling.components import slices
from transcribe.modelling.model import Model
from transcribe.modelling.timeline import Timeline
from transcribe.trajectory.mesh import Mesh


class PathKinds(NamedTuple):
    """Path rows that cannot jump with the controls, and those that are constant on a segment;
    the controls that an equality holds."""

    continuous: Array
    steady: Array
    tied: Array


@remembered
def path_kinds(model: Model) -> PathKinds:
    signals = model.statement.signals
    steps = stack([model.phases, *(each.symbol for each in signals if each.hold == "step")])
    ramps = stack([each.symbol for each in signals if each.hold == "linear"])
    # In discrete time a limit is on states that stand still.
    moving = stack([] if model.has_ramps else [model.x])
    flowing = stack([moving, model.t, ramps, rows(model.u, np.flatnonzero(~model.held))])
    on_states = ~depends(model.path, model.u)
    equal = (model.limits.equal & model.limits.imposed)[: len(on_states)]
    return PathKinds(
        continuous=on_states & ~depends(model.path, steps),
        steady=~depends(model.path, flowing),
        tied=used(model.u, rows(model.path, np.flatnonzero(equal))) & ~model.held,
    )


class _Counter:
    def __init__(self, start: int = 0) -> None:
        self.count = start

    def take(self, *shape: int) -> Array:
        indices = self.count + np.arange(math.prod(shape)).reshape(shape)
        self.count += indices.size
        return indices

    def share(self, is_new: Array) -> Array:
        """An index for every entry that `is_new`; the others repeat the one above them."""
        fresh = np.full(is_new.shape, -1)
        fresh[is_new] = self.take(int(is_new.sum()))
        return np.maximum.accumulate(fresh, axis=0)


class Layout:
    """A stage is one of the scheme's points in one interval. Neighbouring intervals share a node,
    where the model is evaluated, unless something may jump between them. `shifts` are the times by
    which a sliding mesh's switches move."""

    def __init__(self, timeline: Timeline, mesh: Mesh, scheme: Scheme) -> None:
        self.timeline, self.mesh, self.scheme = timeline, mesh, scheme
        self.model = timeline.model
        self.shape = (mesh.intervals, len(scheme.points))
        has_impulse = np.zeros(mesh.intervals + 1, dtype=bool)
        has_impulse[self.mesh.knot_edges] = [bool(each) for each in timeline.impulses]

        opens_node = self._opening(mesh.jumps | mesh.is_knot)
        self.node_of_stage = np.cumsum(opens_node).reshape(self.shape) - 1
        self.node_interval, self.node_stage = np.nonzero(opens_node.reshape(self.shape))
        self._place_unknowns(has_impulse)
        self._place_rows(has_impulse)

    def _opening(self, at_edges: Array) -> Array:
        """For every stage, whether it starts something new: always, but at an interval's left
        end only where `at_edges`."""
        is_new = np.ones(self.shape, dtype=bool)
        is_new[1:, 0] = at_edges[1:-1]
        return is_new.ravel()

    def _place_unknowns(self, has_impulse: Array) -> None:
        model, counter = self.model, _Counter()
        opens_state = np.repeat(self._opening(has_impulse)[:, None], model.nx, axis=1)
        self.states = counter.share(opens_state).reshape(*self.shape, model.nx)
        self.controls = self._control_indices(counter)
        self.boundary_states = self._boundary_indices(counter)
        following = self.mesh.knot_edges[self.timeline.boundary_knots()]
        at_end = following == self.mesh.intervals
        self.boundary_controls = self.controls[following - at_end, np.where(at_end, -1, 0)]
        self.variables = counter.take(model.nv)
        self.integrals = counter.take(model.nq)
        self.times = counter.take(self.timeline.segments + 1)
        self.durations = counter.take(self.timeline.segments)
        self.shifts = counter.take(len(self.mesh.sliding))
        self.size = counter.count

    def _control_indices(self, counter: _Counter) -> Array:
        model, mesh, slots = self.model, self.mesh, self.shape[1]
        degrees = np.ones((mesh.intervals, model.nu), dtype=int)
        degrees = degrees if mesh.degrees is None else np.minimum(mesh.degrees, slots - 1)
        tied = path_kinds(model).tied
        self.degrees = np.where(tied, slots - 1, degrees)
        self.forms = np.where(tied, NODAL, degrees)
        is_used = np.arange(slots)[:, None] < self.degrees[:, None]
        is_used[:, -1] = True
        is_new = is_used.copy()
        is_new[1:, 0] = mesh.jumps[1:-1, None]
        for name, columns in slices(model.controls).items():
            if name in model.events.changes:
                piece = self.timeline.pieces(name)[mesh.segment]
                is_new[:, :, columns] = False
                is_new[:, 0, columns] = (np.diff(piece, prepend=-1) > 0)[:, None]
        indices = counter.share(is_new.reshape(slots * mesh.intervals, model.nu))
        return np.where(is_used, indices.reshape(is_new.shape), -1)

    def _boundary_indices(self, counter: _Counter) -> Array:
        """Impulses at one time form a chain of states, which may begin or end off the mesh."""
        timeline, nx = self.timeline, self.model.nx
        chains: dict[int, list[Array]] = {}
        indices = []
        for knot, link in timeline.boundary_links():
            impulses, interval = timeline.impulses[knot], self.mesh.knot_edges[knot]
            if knot not in chains:
                before = [self.states[interval - 1, -1]] if knot else []
                after = [self.states[interval, 0]] if knot < timeline.segments else []
                extra = max(len(impulses) + 1 - len(before) - len(after), 0)
                chains[knot] = [*before, *counter.take(extra, nx), *after]
            indices.append(chains[knot][link])
        return np.array(indices, dtype=int).reshape(len(indices), nx)

    def _place_rows(self, has_impulse: Array) -> None:
        model, mesh, timeline = self.model, self.mesh, self.timeline
        counter, kinds = _Counter(start=1), path_kinds(model)
        self.defects = counter.take(mesh.intervals, self.shape[1] - 1, model.nx)

        # A path row is imposed once wherever its value is shared, or the rows would be dependent.
        opens_segment = np.zeros(self.shape, dtype=bool)
        opens_segment[:, 0] = mesh.is_knot[:-1]
        opens_row = np.where(
            kinds.continuous,
            self._opening(has_impulse)[:, None],
            self._opening(mesh.jumps)[:, None],
        )
        opens_row &= ~kinds.steady | opens_segment.reshape(-1, 1)
        self.path = counter.share(opens_row).reshape(*self.shape, model.path.numel())
        self.opens_path = opens_row.reshape(self.path.shape)

        self.quadratures = counter.take(model.nq)
        self.conditions = counter.take(model.boundary.count)
        self.free_knots = np.flatnonzero(timeline.free)
        self.free_segments = np.flatnonzero(timeline.free[:-1] | timeline.free[1:])
        self.time_ties = counter.take(len(self.free_knots))
        self.duration_ties = counter.take(len(self.free_segments))
        self.rows = counter.count
