"""Meshes over a timeline's progress."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from transcribe.arrays import Array
from transcribe.modelling.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Mesh:
    """`edges` includes every knot. Controls may jump at the edges marked in `jumps`.

    `degrees` has each control's degree on each interval; without it they are straight lines. A
    solve may move the switches whose numbers are in `sliding`, and the mesh with them.
    """

    edges: Array
    jumps: Array
    degrees: Array | None = None
    sliding: tuple[int, ...] = ()

    @property
    def intervals(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def segment(self) -> Array:
        """The segment of each interval."""
        return self.edges[:-1].astype(int)

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.edges)

    @cached_property
    def is_knot(self) -> Array:
        return self.edges == np.floor(self.edges)

    @cached_property
    def knot_edges(self) -> Array:
        """For each knot, the number of its edge, which is that of the interval after it."""
        return np.flatnonzero(self.is_knot)

    @cached_property
    def switches(self) -> Array:
        """The numbers of the edges, other than knots, at which controls may jump."""
        return np.flatnonzero(self.jumps & ~self.is_knot)

    @cached_property
    def anchors(self) -> Array:
        """The numbers of the edges between which a sliding mesh stretches evenly."""
        return np.union1d(self.knot_edges, self.sliding).astype(int)

    def containing(self, other: Mesh) -> Array:
        """For each interval of `other`, the one of this mesh that holds its middle."""
        return np.searchsorted(self.edges, other.edges[:-1] + other.widths / 2, side="right") - 1

    def places(self, fractions: tuple[float, ...]) -> Array:
        """Progress at the same `fractions` of every interval."""
        theta = np.array(fractions)
        return self.edges[:-1, None] * (1 - theta) + self.edges[1:, None] * theta


def even_mesh(timeline: Timeline, intervals: int, least: int | Array = 1) -> Mesh:
    """`intervals` shared among the segments by duration, with at least `least` for each."""
    durations = np.diff(timeline.times)
    spare = max(intervals - np.broadcast_to(least, durations.shape).sum(), 0)
    wanted = np.maximum(intervals * durations / max(durations.sum(), 1e-300) - least, 1e-9)
    counts = least + np.diff(np.round(np.cumsum([0, *wanted]) * spare / wanted.sum())).astype(int)
    knots = np.arange(timeline.segments + 1.0)
    edges = _divide(knots, counts)
    return Mesh(edges, np.isin(edges, knots[timeline.may_jump]))


def remesh(mesh: Mesh, timeline: Timeline, parts: Array, switches: Array, corners: Array) -> Mesh:
    """A mesh with about `parts` intervals for each old one, and edges at the given places.

    Controls may jump at `switches`, and only bend at `corners`.
    """
    knots = np.arange(timeline.segments + 1.0)
    anchors = np.unique(np.concatenate([knots, switches, corners]))
    counted = np.concatenate([[0.0], np.cumsum(parts)])
    at_anchors = np.interp(anchors, mesh.edges, counted)
    counts = np.maximum(np.ceil(np.diff(at_anchors) - 0.05), 1).astype(int)
    edges = np.interp(_divide(at_anchors, counts), counted, mesh.edges)
    edges[np.concatenate([[0], np.cumsum(counts)])] = anchors
    edges = np.unique(edges)
    return Mesh(edges, np.isin(edges, np.concatenate([knots[timeline.may_jump], switches])))


def _divide(anchors: Array, counts: Array) -> Array:
    """Equal steps between anchors, `counts` of them in each gap."""
    positions = np.concatenate([[0], np.cumsum(counts)])
    return np.interp(np.arange(positions[-1] + 1), positions, anchors)
