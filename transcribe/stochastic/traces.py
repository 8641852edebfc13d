"""The paths of some runs, step by step, and the record of each."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array
from transcribe.stochastic.process import Process
from transcribe.stochastic.steps import Cell, Copies
from transcribe.trajectory.curves import Curve


class Trace:
    """It observes the steps. A path has the states, the controls and the signals, as a straight
    line in each step. A leap's events are all shown at its middle, so counts stay whole."""

    def __init__(self, process: Process) -> None:
        self._process = process
        self._pieces: list[tuple[Array, Array, Array]] = []
        self._sorted: tuple[Array, ...] = ()

    def __call__(
        self, copies: Copies, cell: Cell, sides: Array, after: Array, later: Array, leaps: Array
    ) -> None:
        def shown(x: Array, times: Array, chosen: Array | slice = slice(None)) -> Array:
            point = x[:, chosen], times[None, chosen], copies.own[:, chosen], sides[:, chosen]
            return np.vstack([point[0], self._process.shown.by_columns(*point, cell.shared)[0]])

        has_flows, middle = self._process.has_flows.reshape(-1, 1), (copies.t + later) / 2
        first, last = shown(copies.x, copies.t), shown(after, later)
        second = []
        if len(split := np.flatnonzero(leaps & np.any(has_flows & (after != copies.x), axis=0))):
            early, late = (
                shown(np.where(has_flows, each, (copies.x + after) / 2), middle, split)
                for each in (copies.x, after)
            )
            second = [(copies.numbers[split], middle[split], np.array([late, last[:, split]]))]
            last[:, split] = early
        self._pieces += [(copies.numbers, copies.t.copy(), np.array([first, last])), *second]

    def path(self, copy: int, end: float) -> Curve:
        """Once all is done."""
        if not self._sorted:
            numbers, starts, values = (
                np.concatenate(x, axis=-1) for x in zip(*self._pieces, strict=True)
            )
            order = np.argsort(numbers, kind="stable")
            self._sorted, self._pieces = (
                (numbers[order], starts[order], values.take(order, axis=2)),
                [],
            )
        numbers, starts, values = self._sorted
        own = slice(*numbers.searchsorted([copy, copy + 1]))
        edges = np.append(starts[own], end)
        is_kept = np.diff(edges) > 0
        return Curve(
            np.append(edges[:-1][is_kept], end), values[..., own].transpose(2, 0, 1)[is_kept]
        )
