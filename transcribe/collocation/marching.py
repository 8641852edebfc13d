"""The states of an explicit scheme as a function of the other unknowns, with its derivatives.

Each *move* decides one state vector from the one before: a Runge-Kutta step, or an impulse.
Derivatives are carried along the moves, forwards for changes and backwards for prices.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from transcribe.arrays import Array, remembered
from transcribe.collocation.assembly import Block
from transcribe.collocation.lifted import Chain, lifted_node
from transcribe.collocation.runge_kutta import MOMENTS, STAGES, stage_points
from transcribe.collocation.transcription import Transcription

# A step takes as many directions at once as hold this many numbers, which stay in the cache.
_CACHED = 40_000


class Move(NamedTuple):
    """Indices of the unknowns that it reads and decides, and of the `rows` that it satisfies.
    `step` is its number among the steps, or None for an impulse."""

    source: Array
    target: Array
    rows: Array
    step: int | None


class Marching:
    """`decided_by` has, for each unknown, one more than the number of the move that decides it,
    or zero. `first_felt` has the same for the first move that reads it."""

    def __init__(self, program: Transcription) -> None:
        assert program.steps is not None
        self._program, self._steps, model = program, program.steps, program.case.model
        self.moves = list(_moves(program))
        self._nx, self._sums = model.nx, lifted_node(model).count
        self._chain = Chain(lifted_node(model))
        size = program.layout.size
        self._select = selection(self._steps, size)
        self._at_boundary = selection(program.boundary, size)
        slots = np.arange(self._select.shape[0]).reshape(len(self._steps.data), -1)
        self._others = self._select[slots[:, model.nx :].ravel()]
        self._by_step = [self._select[each[model.nx :]].tocoo() for each in slots]

        self.decided_by, self.first_felt = np.zeros(size, int), np.full(size, len(self.moves) + 1)
        self.first_felt[program.layout.variables] = 0
        self.first_felt[program.layout.boundary_states[0]] = 0
        for number, move in reversed(list(enumerate(self.moves, 1))):
            self.decided_by[move.target] = number
            if move.step is not None:
                read = self._by_step[move.step].col
                self.first_felt[read] = np.minimum(self.first_felt[read], number)

    def advance(self, w: Array) -> Array:
        """`w` with the states that its other entries lead to."""
        w, steps, boundary = w.copy(), self._steps, self._program.boundary
        parameters, nx = self._program.assembly.parameters, self._nx
        others = (self._others @ w).reshape(len(steps.data), -1)
        inputs, data = np.zeros((1, steps.kernel.input_size)), steps.data[:1].copy()
        increment = np.zeros((1, nx))
        take_step = steps.kernel.values.bound([inputs, data, parameters], [increment])
        first_condition = self._program.layout.conditions[:1] - 1
        for source, target, rows, step in self.moves:
            if step is None:
                w[target] = 0.0
                given = self._at_boundary @ w, boundary.data, parameters
                w[target] = boundary.kernel.values.once(*given)[0][rows - first_condition]
            else:
                inputs[0, :nx], inputs[0, nx:], data[0] = w[source], others[step], steps.data[step]
                take_step()
                w[target] = w[source] + increment[0]
        return w

    def linearise(self, w: Array, jacobian: csr_array) -> None:
        """Take derivatives at `w` from now on. The impulses' are in the programme's `jacobian`."""
        data, parameters = self._steps.data, self._program.assembly.parameters
        inputs = (self._select @ w).reshape(len(data), -1)
        (points,) = stage_points(self._program.case.model)(inputs, data, parameters)
        lines = np.repeat(data[:, :-1], len(STAGES), axis=0)
        slopes = self._chain.slopes(points.reshape(len(lines), -1), lines, parameters)
        self._slopes = slopes.reshape(len(data), len(STAGES), -1)
        variables = self._program.layout.variables
        self._jumps = {
            number: [jacobian[move.rows][:, each] for each in (move.source, variables)]
            for number, move in enumerate(self.moves)
            if move.step is None
        }

    def backward(self, seeds: csr_array, widths: Array) -> tuple[Array, list[Array]]:
        """The total derivatives of some functions, given their partial ones in `seeds`, with a
        column for each. Only the first `widths[k]` depend on the states after k moves.

        Also returns the first function's derivative in the states that each move decides.
        """
        total, count, firsts = seeds.toarray(), seeds.shape[1], []
        of_others = np.zeros((self._others.shape[0], count))
        by_step = of_others.reshape(len(self._slopes), len(MOMENTS), -1, count)
        for number, (source, target, _, step) in reversed(list(enumerate(self.moves))):
            width = widths[number + 1]
            prices = total[target, :width]
            firsts.append(prices[:, 0].copy())
            if step is None:
                in_states, in_variables = self._jumps[number]
                total[source, :width] += in_states.T @ prices
                total[self._program.layout.variables, :width] += in_variables.T @ prices
            else:
                total[source, :width] += self._step_back(step, prices, by_step[step, ..., :width])
        return total + self._others.T @ of_others, firsts[::-1]

    def forward(self, directions: csr_array, widths: Array) -> Iterator[Array]:
        """The states' changes after each number of moves, for changes of the other unknowns in
        the columns of `directions`. Only the first `widths[k]` are felt within k moves."""
        variables = self._program.layout.variables
        changes = directions[self._program.layout.boundary_states[0]].toarray()[:, : widths[0]]
        yield changes
        for number, (*_, step) in enumerate(self.moves):
            width, before = widths[number + 1], changes
            changes = np.zeros((self._nx, width))
            changes[:, : before.shape[1]] = before
            if step is None:
                in_states, in_variables = self._jumps[number]
                direct = (in_variables @ directions[variables]).toarray()[:, :width]
                changes = in_states @ changes + direct
            else:
                others = (self._by_step[step] @ directions).toarray()[:, :width]
                others = others.reshape(len(MOMENTS), len(others) // len(MOMENTS), width)
                for first in range(0, width, batch := _CACHED // self._nx + 1):
                    some = np.s_[..., first : first + batch]
                    changes[some] = self._step_forward(step, changes[some], others[some])
            yield changes

    def _step_back(self, step: int, prices: Array, of_others: Array) -> Array:
        first, last, width = self._sums, self._sums + self._nx, self._steps.data[step, -1]
        on_outputs = np.zeros((self._chain.outputs, prices.shape[1]))
        total, carried = prices.copy(), 0.0
        for (moment, weight), slopes in zip(STAGES[::-1], self._slopes[step, ::-1], strict=True):
            on_outputs[: self._nx] = width * weight * prices + carried
            on_point = self._chain.backward(slopes, on_outputs)[0]
            total += on_point[first:last]
            of_others[moment] += on_point[last:]
            carried = width * MOMENTS[moment] * on_point[first:last]
        return total

    def _step_forward(self, step: int, changes: Array, others: Array) -> Array:
        first, last = self._sums, self._sums + self._nx
        width, total = float(self._steps.data[step, -1]), changes.copy()
        point = np.empty((last + others.shape[1], changes.shape[1]))
        changes = rates = np.ascontiguousarray(changes)
        for (moment, weight), slopes in zip(STAGES, self._slopes[step], strict=True):
            np.multiply(rates, width * MOMENTS[moment], out=point[first:last])
            point[first:last] += changes
            point[last:] = others[moment]
            rates = self._chain.forward(slopes, point)[: self._nx]
            total += width * weight * rates
        return total


marching = remembered(Marching)


def selection(block: Block, size: int) -> csr_array:
    """From the unknowns to the inputs of all the block's nodes."""
    rows, columns, values = block.select
    shape = (len(block.data) * block.kernel.input_size, size)
    return csr_array((values, (rows, columns)), shape=shape)


def _moves(program: Transcription) -> Iterator[Move]:
    layout, model = program.layout, program.case.model
    edges, steps = layout.mesh.knot_edges, layout.shape[1] - 1
    for knot, events in enumerate(program.timeline.impulses):
        for index in map(model.events.impulses.index, events):
            yield Move(
                layout.boundary_states[model.boundary.before[index]],
                layout.boundary_states[model.boundary.after[index]],
                layout.conditions[index * model.nx : (index + 1) * model.nx],
                None,
            )
        for step in range(steps * edges[knot], steps * edges[min(knot + 1, len(edges) - 1)]):
            interval, stage = divmod(step, steps)
            states = layout.states[interval]
            yield Move(states[stage], states[stage + 1], layout.defects[interval, stage], step)
