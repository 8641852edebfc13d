"""From the record of a problem in steps to one over the whole horizon, and back."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.timeline import Timeline
from transcribe.results.describe import jumps_in
from transcribe.results.expressions import evaluator
from transcribe.results.record import Arc, Record, Series, joined_arcs
from transcribe.simulation.delay_line import declared_histories
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.following import following
from transcribe.trajectory.trajectory import Trajectory

# Times within this share of a step are one.
SAME_IN_A_STEP = 1e-9


class Steps(NamedTuple):
    """Each step's clock runs from zero to `length`, and adding its `offset` gives the time. The
    last ends with the horizon, so the first may only begin at its `opening`."""

    length: float
    offsets: tuple[float, ...]
    opening: float

    def name(self, step: int, name: str) -> str:
        return f"{name} from t={self.offsets[step]:.12g}"

    def holding(self, time: float) -> int:
        """A time between two steps belongs to the later."""
        step = math.floor((time - self.offsets[0]) / self.length + SAME_IN_A_STEP)
        return min(max(step, 0), len(self.offsets) - 1)


def side_by_side(guess: Record, case: Case, steps: Steps) -> Record:
    """A guess for the problem in steps, as finely meshed as its finest step."""
    span = steps.offsets[0] + steps.opening, steps.offsets[-1] + steps.length

    def stretched(edges: Array) -> Array:
        return span[0] + (edges - guess.edges[0]) * np.ptp(span) / np.ptp(guess.edges)

    series = {
        steps.name(step, name): dataclasses.replace(
            each, edges=stretched(guess.edges if each.edges is None else each.edges) - offset
        )
        for step, offset in enumerate(steps.offsets)
        for name, each in guess.series.items()
        if name in slices(case.model.statement.named)
    }
    local = [stretched(guess.edges) - offset for offset in steps.offsets]
    inner = max((each[(each > 0) & (each < steps.length)] for each in local), key=len)
    return dataclasses.replace(
        guess, series=series, edges=np.concatenate([[0], inner, [steps.length]])
    )


def end_to_end(record: Record, found: Trajectory, case: Case, steps: Steps) -> Record:
    """`found` is the trajectory that the record is of."""
    statement, count = case.model.statement, len(steps.offsets)
    middles = (record.edges[:-1] + record.edges[1:]) / 2
    is_kept = np.concatenate([middles > steps.opening, np.ones((count - 1) * len(middles), bool)])
    edges = np.append(
        np.add.outer(steps.offsets, record.edges[:-1]).ravel()[is_kept], case.time_ranges.lower[1]
    )
    edges[0] = case.time_ranges.lower[0]

    def joined(items: dict[str, Series], declared: tuple[Any, ...]) -> dict[str, Series]:
        own = [each for each in declared if steps.name(0, each.name) in items]
        return {
            each.name: _joined(
                [items[steps.name(step, each.name)] for step in range(count)],
                list(getattr(each, "labels", [each.name] * each.size)),
                is_kept,
            )
            for each in own
        }

    times = case.event_times(found.variables[: case.model.nv])
    impulses = {
        each.name: None
        if record.impulses[each.name] is None
        else float(edges[np.abs(edges - times[event]).argmin()])
        for each, event in zip(statement.impulses, case.model.events.impulses, strict=True)
    }
    series = joined(record.series, statement.named)
    whole = dataclasses.replace(
        record,
        edges=edges,
        series=series,
        # Crossings are on the steps' own clock.
        constants={name: x for name, x in record.constants.items() if x.kind != "crossing"},
        impulses=dict(impulses),
        costates=joined(record.costates, statement.states),
        path_multipliers=joined(record.path_multipliers, statement.constraints),
        arcs={
            each.name: [_arcs(record, steps, each.name, row, edges[0]) for row in range(each.size)]
            for each in statement.controls
            if steps.name(0, each.name) in record.arcs
        },
    )
    histories = declared_histories(case, found.variables[: case.model.nv], *edges[[0, -1]])
    for number, (control, _) in enumerate(statement.delays):
        series[control.name] = _delayed(whole, case, number, histories[number])
    may_jump = np.append(np.tile(np.append(True, record.jumps[1:-1]), count)[is_kept], False)
    return dataclasses.replace(
        whole,
        jumps=jumps_in(series, edges, may_jump)
        | np.isin(edges, [x for x in impulses.values() if x is not None]),
        hamiltonian=record.hamiltonian and _hamiltonian(whole, found, case),
    )


def _joined(parts: list[Series], labels: list[str], is_kept: Array) -> Series:
    coefficients = np.concatenate([each.coefficients for each in parts])[is_kept]
    # Only states and costates hold still before the opening.
    first = parts[0].ends[0] if parts[0].kind in ("state", "costate") else coefficients[0, 0]
    ends = np.array([first, parts[-1].ends[1]])
    return dataclasses.replace(parts[-1], labels=labels, coefficients=coefficients, ends=ends)


def _arcs(record: Record, steps: Steps, name: str, row: int, start: float) -> list[Arc]:
    arcs = [
        Arc(arc.kind, max(arc.start + offset, start), arc.end + offset)
        for step, offset in enumerate(steps.offsets)
        for arc in record.arcs[steps.name(step, name)][row]
        if step or arc.end > steps.opening + np.spacing(steps.length)
    ]
    return joined_arcs(arcs)


def _delayed(record: Record, case: Case, number: int, history: Curve) -> Series:
    """It reaches a lag past the end, for a later solve to take as its history."""
    lag, (start, end) = case.lags[number], record.edges[[0, -1]]
    control, delay = case.model.statement.delays[number]
    source = following(evaluator(record, case.model, delay.of)[0], record.edges)
    curve = Curve.joined([history, source]).shifted(lag)
    ends = curve(np.array([start, end]), np.array([False, True]))
    series = Series.unbounded("delayed", control.labels, curve.coefficients, ends)
    return dataclasses.replace(series, edges=curve.edges)


def _hamiltonian(record: Record, found: Trajectory, case: Case) -> Series:
    """That of the problem in steps is the sum over all of them."""
    model, variables = case.model, found.variables[: case.model.nv]
    timeline, sense = Timeline.at(case, variables), model.statement.sense
    assert found.duals is not None
    weights = found.duals.integral_weights

    def evaluate(times: Array, left: Array | bool) -> Array:
        def values(series: dict[str, Series], items: tuple[Any, ...]) -> Array:
            columns = [series[each.name](record.edges, times, left) for each in items]
            return np.hstack([np.zeros((len(times), 0)), *columns])

        sides = (np.searchsorted(timeline.times[1:-1], times, side) for side in ("left", "right"))
        flows = hamiltonian(model).flows(
            values(record.series, model.states),
            values(record.series, model.controls),
            times[:, None],
            timeline.signals(np.where(left, *sides), times),
            np.concatenate([variables, case.p]),
        )
        running = sense * (flows.running[:, 0] + flows.integrands @ weights)
        return (running + np.sum(values(record.costates, model.states) * flows.rates, 1))[:, None]

    return Series.following("hamiltonian", ["H"], evaluate, record.edges)
