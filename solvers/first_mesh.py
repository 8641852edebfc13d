"""Fit the first mesh to the start, so that a short outbreak in a long horizon is seen at all."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import TINY, Array, finite
from transcribe.collocation.kernels import node_kernel
from transcribe.collocation.mesh import Mesh, even_mesh, remesh
from transcribe.curves import Curve
from transcribe.modelling.case import Case
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.timeline import Timeline
from transcribe.simulation.rollout import follows_time
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts import FRACTIONS, Recipe, polished, start_from
from transcribe.trajectory import Trajectory

_INTERVALS = 20
_DEFECT = 1e-3
_NONE = np.zeros(0)


def first_mesh(timeline: Timeline, settings: Settings, density: int = 1) -> Mesh:
    if not settings.adaptive:
        return even_mesh(timeline, settings.intervals or _INTERVALS)
    intervals = min(density * (settings.intervals or _INTERVALS), settings.max_intervals)
    return even_mesh(timeline, intervals, least=max(min(4, intervals // timeline.segments), 1))


@np.errstate(all="ignore")
def prepared_start(
    case: Case, variables: Array, recipe: Recipe, settings: Settings, density: int = 1
) -> Trajectory | None:
    """A start by `recipe`, on a mesh that can carry it; None if the simulation breaks down."""
    timeline = Timeline.at(case, variables)
    mesh = first_mesh(timeline, settings, density)
    most = min(settings.max_intervals, mesh.intervals + 10 * _INTERVALS) if settings.adaptive else 0
    for attempt in range(4):
        raw = start_from(case, timeline, mesh, variables, recipe)
        if raw is None:
            return None
        parts = np.maximum(_parts(raw) if recipe.simulate else 1, _parts_for_forcing(raw))
        finer = remesh(mesh, timeline, parts, _NONE, _NONE)
        if attempt == 3 or not mesh.intervals < finer.intervals <= most:
            break
        mesh = finer
    assert raw is not None
    start = polished(raw, recipe)
    graded = _graded(start)
    if mesh.intervals < graded.intervals <= most:
        raw = start_from(case, timeline, graded, variables, recipe)
        return start if raw is None else polished(raw, recipe)
    return start


def _parts(simulated: Trajectory) -> Array:
    """Cut the intervals over which Simpson's rule misses the simulation's change."""
    samples, shape = simulated.sample(FRACTIONS), (simulated.mesh.intervals, 3, simulated.model.nx)
    rates = hamiltonian(simulated.model).flows(*samples, simulated.constants)[0].reshape(shape)
    x = samples.x.reshape(shape)
    defects = x[:, 2] - x[:, 0] - simulated.steps[:, None] * (np.array([1, 4, 1]) / 6 @ rates)
    # An error in a positive state that is still to grow will grow with it.
    here = np.abs(x).max(axis=1)
    to_come = np.maximum.accumulate(here[::-1])[::-1]
    growth = np.where((x > 0).all(axis=(0, 1)), to_come / here, 1.0)
    relative = finite(np.abs(defects) * growth / (to_come[0] + TINY))
    return np.clip(np.ceil((np.max(relative, axis=1, initial=0.0) / _DEFECT) ** 0.25), 1, 5)


def _parts_for_forcing(start: Trajectory) -> Array:
    """Cut the intervals in which a function of time does something between Simpson's points."""
    model, count = start.model, start.mesh.intervals
    if not follows_time(model) or count > 500:
        return np.ones(count)
    fine = tuple(np.linspace(0, 1, 101).tolist())
    x, u, t, s = start.sample(fine)
    frozen = [np.repeat(each[50 :: len(fine)], len(fine), axis=0) for each in (x, u)]
    terms = finite(np.hstack(hamiltonian(model).flows(*frozen, t, s, start.constants)))
    terms = terms.reshape(count, len(fine), -1)
    missed = np.abs(
        terms - Curve.through(start.mesh.edges, FRACTIONS, terms[:, ::50]).at_fractions(fine)
    )
    relative = missed.max(axis=1) / (np.abs(terms).max(axis=(0, 1)) + TINY)
    return np.where(relative.max(axis=1) > 0.1, 5.0, 1.0)


def _graded(start: Trajectory) -> Mesh:
    """Halve the intervals at the two ends down to the fastest decay there: where the horizon is
    much longer than that, the optimum has boundary layers that no simulation shows."""
    mesh, jacobian = start.mesh, node_kernel(start.model).jacobian
    inputs, lines = start.node_inputs((0.0, 1.0))
    (slopes,) = jacobian.evaluate(inputs[[0, -1]], lines[[0, -1]], start.case.p)
    own = (jacobian.rows == jacobian.columns) & (jacobian.rows < start.model.nx)
    stiffness = np.max(np.abs(finite(slopes[:, own])), axis=1, initial=0.0) * start.steps[[0, -1]]
    levels = np.where(stiffness > 8, np.minimum(np.log2(stiffness + 1), 30), 0).astype(int)
    if not levels.any():
        return mesh
    near_start = mesh.edges[0] + mesh.widths[0] * 0.5 ** np.arange(1, levels[0] + 1)
    near_end = mesh.edges[-1] - mesh.widths[-1] * 0.5 ** np.arange(1, levels[1] + 1)
    edges = np.unique(np.concatenate([mesh.edges, near_start, near_end]))
    return Mesh(edges, np.isin(edges, mesh.edges[mesh.jumps]))
