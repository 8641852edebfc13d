"""Try a plan in every scenario, for what it costs there and how near it comes to each limit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import casadi as ca
import numpy as np

from transcribe.arrays import Array, depends, finite, remembered, rows, stack
from transcribe.ensemble.adjoint import Adjoint, adjoint_of
from transcribe.ensemble.blocks import Ensemble
from transcribe.ensemble.runs import Runs
from transcribe.host import guest
from transcribe.interpreter.demands import demands_of
from transcribe.modelling.components import placed, spread
from transcribe.modelling.model import Model
from transcribe.solvers.workers import configured_jobs, in_parallel, worker_count

Found = TypeVar("Found")

# The worst scenario changes over time, so each limit is watched in this many spans.
_SPANS = 12


class Inspection(NamedTuple):
    """A row for each scenario. The `costs` are minimised ones, with their `charges` for passing
    soft limits. `breaches` has the worst residual of each hard limit in each of a few spans of
    time. `slopes` is the gradient of the rest of the cost: its length bounds what a change of the
    decisions by their own sizes could gain."""

    costs: Array
    charges: Array
    breaches: Array
    slopes: Array


def by_blocks(ensemble: Ensemble, work: Callable[[Runs, Array], Found]) -> list[Found]:
    """`work` gets each block's runs and their numbers, on any workers that joblib has been
    given."""
    n_jobs = configured_jobs()
    tasks = (partial(_run, ensemble, work, each) for each in ensemble.blocks(worker_count(n_jobs)))
    return [found for _, found in sorted(in_parallel(tasks, n_jobs), key=lambda each: each[0])]


@guest
def _run(
    ensemble: Ensemble, work: Callable[[Runs, Array], Found], numbers: Array
) -> tuple[int, Found]:
    return int(numbers[0]), work(ensemble.runs(numbers.tolist()), numbers)


def inspected(ensemble: Ensemble, sizes: Mapping[str, Array] | None) -> Inspection:
    """There are slopes only given the `sizes` of the states and the decisions, by name."""
    work = partial(_inspected, ensemble.like.edges, sizes)
    return Inspection(*map(np.concatenate, zip(*by_blocks(ensemble, work), strict=True)))


def _inspected(mesh: Array, sizes: Mapping[str, Array] | None, runs: Runs, _: Array) -> Inspection:
    running, once = _limits(runs.schedule.case.model)
    peaks, at_once = runs.peaks(running, _SPANS), runs.numbers(once)
    at_once, slopes = np.where(np.isnan(at_once), np.inf, at_once), np.zeros((runs.count, 0))
    if sizes is not None:
        slopes = finite(_slopes(runs, adjoint_of(runs), mesh, sizes))
    return Inspection(
        np.where(runs.has_failed, np.nan, runs.costs),
        runs.charges,
        np.dstack([peaks, at_once[:, None].repeat(_SPANS, axis=1)]),
        slopes,
    )


@remembered
def _limits(model: Model) -> tuple[ca.SX, ca.SX]:
    """The hard ones that hold at all times, and the others, where `watched_limits` has them."""
    demands, chosen = demands_of(model), watched_limits(model)
    opens, closes = map(stack, demands.limits.windows)
    is_on = ca.logic_and(model.t >= opens, model.t < closes)
    running = stack([ca.if_else(is_on, demands.limits.residual, -np.inf)] * bool(opens.numel()))
    return rows(running, chosen[chosen < running.numel()]), demands.once.residual


@remembered
def watched_limits(model: Model) -> Array:
    """Of the interpreter's demands, all but those that plainly are the same in every scenario."""
    demands = demands_of(model)
    running = stack([demands.limits.residual]), *map(stack, demands.limits.windows)
    varies = np.any([depends(each, stack([model.x, model.p])) for each in running], axis=0)
    return np.flatnonzero(np.append(varies, np.ones(demands.once.residual.numel())))


def _slopes(runs: Runs, adjoint: Adjoint, mesh: Array, sizes: Mapping[str, Array]) -> Array:
    """A held control has one for each period, and any other for each half of the mesh's
    intervals."""
    schedule, model = runs.schedule, runs.schedule.system.model
    of_states, of_controls, of_variables = (
        np.concatenate([[], *(sizes[each.name] for each in items)])
        for items in (model.states, model.controls, model.variables)
    )
    is_free = ~spread(model.states, lambda each: each.initial.given, bool)
    columns = [
        adjoint.in_constants[:, : model.nv] * of_variables,
        (adjoint.outer[:, 0] * of_states)[:, is_free],
        adjoint.in_points * np.tile(of_controls, runs.states.shape[1]),
    ]
    knots = schedule.timeline.times
    for control, part in placed(model.controls):
        if control.name in model.statement.slacks:
            continue
        if control.changes_at is None:
            edges = np.union1d(mesh, (mesh[:-1] + mesh[1:]) / 2)
        else:
            periods = schedule.timeline.pieces(control.name)
            edges = np.unique(np.append(knots[:-1][np.diff(periods, prepend=-1) > 0], knots[-1]))
        shares = np.diff(edges)[:, None] / np.ptp(edges)
        own = adjoint.in_controls(edges)[..., part] * of_controls[part] / np.sqrt(shares)
        columns.append(own.reshape(runs.count, -1))
    return np.hstack(columns)
