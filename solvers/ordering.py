"""Find which side of each fixed event a free time belongs on."""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from transcribe.arrays import Array, remembered, stack
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Signal
from transcribe.modelling.timeline import reorderings
from transcribe.results.describe import describe
from transcribe.solvers.attempts import first_pass
from transcribe.solvers.first_mesh import first_mesh
from transcribe.solvers.passes import Approach, Pass
from transcribe.solvers.refine import refine
from transcribe.solvers.reuse import sampled
from transcribe.solvers.settings import Settings

_FEW_DATES = 4
_SMOOTH_STEPS = 40


def refine_in_best_order(found: Pass, settings: Settings) -> Pass:
    """Refine; then, while a free time is pressed against an event and the far side is better,
    move it across and refine again."""
    found = refine(found, settings)
    visited = {found.trajectory.timeline.order}
    while found.trajectory.model.events.free.any() and not settings.monitor.out_of_time:
        better = _better_neighbour(found, settings, visited)
        if better is None:
            break
        found = better
    return found


def _better_neighbour(found: Pass, settings: Settings, visited: set) -> Pass | None:
    trajectory = found.trajectory
    case, variables = trajectory.case, trajectory.variables
    for timeline in reorderings(case, trajectory.timeline, case.event_times(variables)):
        if timeline.order in visited:
            continue
        visited.add(timeline.order)
        record = describe(trajectory, None, "", 0.0, "", 0)
        start = sampled(case, timeline, first_mesh(timeline, settings), variables, record)
        rival = first_pass(start, settings, Approach(protect=True, stay_near=True))
        if rival.converged:
            rival = refine(rival, settings)
            # The old optimum is feasible on the far side too, so only staying put means no gain.
            moved = np.abs(rival.trajectory.knot_times - timeline.times).max()
            if moved > 1e-4 * np.ptp(timeline.times) and rival.lowest < found.highest:
                return rival
    return None


def has_many_dates(model: Model) -> bool:
    """Whether a free time would have too many fixed dates to cross one by one."""
    dates = np.count_nonzero(~model.events.required)
    dates += sum(len(signal.times) - 1 for signal in model.statement.signals)
    return bool(model.events.free.any() and dates > _FEW_DATES)


def without_dates(case: Case) -> Case:
    """A likeness of the problem with smooth signals and controls that may change at any time.
    Its free times land near the true ones."""
    return Case(_smoothed_model(case.model), case.p)


@remembered
def _smoothed_model(model: Model) -> Model:
    statement = model.statement
    controls = tuple(dataclasses.replace(each, changes_at=None) for each in statement.controls)
    symbols = stack([each.symbol for each in statement.signals])
    smooth = stack([_smoothed(each, model.t) for each in statement.signals])
    bare = dataclasses.replace(statement, controls=controls, signals=())
    return Model(
        bare.map_expressions(lambda each: ca.substitute(each, symbols, smooth)), model.skipped
    )


def _smoothed(signal: Signal, t: ca.SX) -> ca.SX:
    """A sum of soft steps between the signal's averages over equal stretches of time."""
    if len(signal.times) == 1:
        return ca.SX(ca.DM(signal.values[0]))
    edges = np.linspace(signal.times[0], signal.times[-1], _SMOOTH_STEPS + 1)
    width = edges[1] - edges[0]
    times: Array = (edges[:-1, None] + width * (np.arange(50) + 0.5) / 50).ravel()
    intercepts, slopes = signal.line(times)
    means = (intercepts + slopes * times[:, None]).reshape(_SMOOTH_STEPS, 50, -1).mean(axis=1)
    rises = np.diff(np.vstack([means, signal.values[-1]]), axis=0)
    return ca.DM(means[0]) + ca.DM(rises.T) @ (1 + ca.tanh((t - ca.DM(edges[1:])) / width)) / 2
