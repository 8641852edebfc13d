"""The running terms' part of the reduced form's Hessian, without any node's whole Hessian."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from transcribe.arrays import Array, finite
from transcribe.collocation.assembly import symmetric
from transcribe.collocation.lifted import Chain, lifted_node
from transcribe.collocation.marching import marching, selection
from transcribe.collocation.recovery import Point
from transcribe.collocation.transcription import Transcription


class NodeCurvature:
    """The second variation of H at each node, weighted as in the quadrature."""

    def __init__(
        self, program: Transcription, point: Point, partials: Array, directions: csr_array
    ) -> None:
        layout, block, parameters = program.layout, program.nodes, program.assembly.parameters
        lifted, nx = lifted_node(layout.model), layout.model.nx
        self.states = layout.states[layout.node_interval, layout.node_stage]
        self._chain, self._first, self._hessian = Chain(lifted), lifted.count, lifted.local.hessian
        select, count = selection(block, layout.size), len(block.data)
        (points,) = lifted.points((select @ point.w).reshape(count, -1), block.data, parameters)
        self._slopes = self._chain.slopes(points, block.data, parameters)
        self._inputs = select @ directions

        spread = block.spread
        weights = np.bincount(
            spread.rows, spread.values * point.rows[spread.columns], count * self._chain.outputs
        ).reshape(count, -1)
        # A price includes all of its own node's terms, and the costate there only half of them.
        costates, moves = np.zeros(layout.size), marching(program).moves
        costates[moves[0].source] = point.rows[moves[0].rows]
        for move in moves:
            costates[move.target] = point.rows[move.rows] - partials[move.target] / 2
        of_stages = np.outer(layout.mesh.widths, layout.scheme.weights)
        shares = np.bincount(layout.node_of_stage.ravel(), of_stages.ravel())
        weights[:, :nx] = shares[:, None] * costates[self.states]
        local = [
            np.concatenate(self._chain.backward(slopes, prices)[1])
            for slopes, prices in zip(self._slopes, weights, strict=True)
        ]
        self._entries = finite(
            self._hessian.evaluate(points, block.data, np.array(local), parameters)[0]
        )
        self._curved, places = np.unique(np.array(self._hessian[1:]), return_inverse=True)
        self._rows, self._columns = places.reshape(2, -1)

    def add(self, total: Array, chosen: Array, changes: Array) -> None:
        """Add the `chosen` nodes' part, given the `changes` of their states."""
        size, nx = self._inputs.shape[0] // len(self.states), len(changes)
        for node in np.flatnonzero(chosen).tolist():
            inputs = self._inputs[node * size + nx : (node + 1) * size]
            width = max(changes.shape[1], inputs.indices.max(initial=-1) + 1)
            point = np.zeros((self._first + size, width))
            point[self._first : self._first + nx, : changes.shape[1]] = changes
            point[self._first + nx :] = inputs.toarray()[:, :width]
            self._chain.forward(self._slopes[node], point)
            point = point[self._curved]
            hessian = symmetric(self._entries[node], self._rows, self._columns, len(point))
            total[:width, :width] += point.T @ (hessian @ point)
