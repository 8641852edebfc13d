"""Fit the first mesh to the start, so that a short outbreak in a long horizon is seen at all."""

from __future__ import annotations

import contextlib

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import ArpackError, eigs

from transcribe.arrays import TINY, Array, finite
from transcribe.collocation.lifted import node_slopes
from transcribe.collocation.schemes import HERMITE_SIMPSON
from transcribe.collocation.stiffness import parts_for_stability
from transcribe.modelling.case import Case
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.timeline import Timeline
from transcribe.results.record import Record
from transcribe.simulation.rollout import follows_time
from transcribe.solvers.backends.interface import Launch
from transcribe.solvers.refinement.degrees import with_first_degrees
from transcribe.solvers.refinement.records import Start
from transcribe.solvers.refinement.steps import MESH_FACTOR
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts.guesses import FRACTIONS, at_rest, bent, simulated, unsimulated
from transcribe.solvers.starts.policies import Controls, declared_or_usual
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import Mesh, even_mesh, remesh
from transcribe.trajectory.trajectory import Trajectory

# A first mesh has about this many intervals.
_INTERVALS = 20
# And at least this many in each segment, if there are few.
_LEAST_A_SEGMENT = 4
# No solve starts cold on a larger mesh than this, unless its events need one.
_LARGEST = 1000
# A start's mesh is cut until Simpson's rule misses no more than this share of a state.
_DEFECT = 1e-3
# To carry a guess, an interval is cut into at most this many parts at a time.
_MOST_PARTS = 5
# And at most this often.
_MOST_ROUNDS = 4
# A function of time is sampled at these fractions of each interval.
_FINE = tuple(np.linspace(0, 1, 101).tolist())
# The mesh may miss it by this share.
_MISSED = 0.1
# An end interval that holds this many time constants hides a boundary layer.
_LAYER = 8
# It is halved at most this often.
_MOST_HALVINGS = 30
# A mesh of up to this many intervals deserves only a rough first solve.
_SMALL_MESH = 30
# The accuracy of that solve.
_ROUGH = 1e-4
# The accuracy of a first solve on the largest mesh, which may be the last.
_FINEST = 1e-7
# With many controls a first solve is rougher still, by the barrier's share of this.
_ROUGHEST = 1e-3
# Growth is sampled at this many times.
_TRIAL_TIMES = 4
# With controls up to this many times those of the start.
_BEYOND = 2
# Beyond this many states only the fastest growth is found, by Arnoldi's method.
_DENSE_EIGENVALUES = 50
# Its relative accuracy.
_ROUGH_EIGENVALUE = 0.05
# Its budget.
_ARNOLDI_RESTARTS = 20
_NONE = np.zeros(0)


def first_mesh(timeline: Timeline, settings: Settings, density: int = 1) -> Mesh:
    intervals = settings.intervals or _INTERVALS
    while intervals > max(_LARGEST, MESH_FACTOR * timeline.segments):
        intervals = -(-intervals // MESH_FACTOR)
    if not settings.adaptive:
        return even_mesh(timeline, intervals)
    intervals = min(density * intervals, settings.max_intervals)
    return even_mesh(
        timeline, intervals, max(min(_LEAST_A_SEGMENT, intervals // timeline.segments), 1)
    )


def mesh_like(record: Record, timeline: Timeline, settings: Settings) -> Mesh:
    """A first mesh that is as fine as the record's own wherever that is finer."""
    mesh = first_mesh(timeline, settings, density=2)
    if not settings.adaptive:
        return mesh
    times = np.interp(mesh.edges, np.arange(timeline.segments + 1), timeline.times)
    stretched = np.interp(times, timeline.times[[0, -1]], record.edges[[0, -1]])
    parts = np.diff(np.interp(stretched, record.edges, np.arange(len(record.edges))))
    parts *= min(1.0, min(_LARGEST, settings.max_intervals - mesh.intervals) / (parts.sum() + TINY))
    return remesh(mesh, timeline, np.maximum(parts, 1), _NONE, _NONE)


def first_start(
    guess: Trajectory, settings: Settings, launch: Launch, iterations: int = 300
) -> Start:
    """A rough solve, since a small mesh does not deserve more; a large one may be the last."""
    rough = max(_ROUGH, _ROUGHEST * settings.barrier_share)
    accuracy = np.clip(
        rough * (_SMALL_MESH / guess.mesh.intervals) ** 2, max(settings.accuracy, _FINEST), rough
    )
    mesh = with_first_degrees(guess.mesh, guess.model, settings.scheme)
    return Start(
        guess, mesh, settings.scheme, float(accuracy), launch, protect=True, iterations=iterations
    )


def fitted_guess(
    case: Case, variables: Array, controls: Controls, settings: Settings, simulate: bool = True
) -> Trajectory | None:
    """A guess on a mesh that can carry it; None if the simulation breaks down."""
    timeline = Timeline.at(case, variables)
    mesh = first_mesh(timeline, settings)
    most = min(settings.max_intervals, mesh.intervals + _LARGEST) if settings.adaptive else 0

    def on(mesh: Mesh) -> Trajectory | None:
        return (simulated if simulate else unsimulated)(
            at_rest(case, timeline, mesh, variables), controls
        )

    raw = on(mesh)
    if (
        raw is not None
        and most
        and (needed := min(growth(raw), _LARGEST // 2, most)) > 1.5 * mesh.intervals
    ):
        raw = on(first_mesh(timeline, settings, round(needed / mesh.intervals)))
    for _ in range(_MOST_ROUNDS):
        if raw is None or not most or settings.monitor.out_of_time:
            break
        parts = np.maximum(_parts(raw) if simulate else 1, _parts_for_forcing(raw))
        parts = np.maximum(parts, np.ceil(parts_for_stability(raw, settings.scheme)))
        if not raw.mesh.intervals < parts.sum() <= most:
            break
        raw = on(remesh(raw.mesh, timeline, parts, _NONE, _NONE))
    if raw is None:
        return None
    guess = bent(raw, obey=controls is declared_or_usual)
    if guess.mesh.intervals < (graded := _graded(guess)).intervals <= most and (raw := on(graded)):
        return bent(raw, obey=controls is declared_or_usual)
    return guess


def growth(guess: Trajectory) -> float:
    """How many times over the horizon a small change could grow by e, or turn by a radian, with
    the controls at either bound. A start that suppresses an outbreak does not show its pace."""
    model, jacobian = guess.model, node_slopes(guess.model)
    inputs, lines = guess.node_inputs((0.0,))
    chosen = np.linspace(0, len(inputs) - 1, _TRIAL_TIMES).astype(int)
    inputs, lines = np.tile(inputs[chosen], (2, 1)), np.tile(lines[chosen], (2, 1))
    controls = slice(model.nx, model.nx + model.nu)
    reach = np.abs(inputs[:, controls]).max(axis=0) * np.repeat(
        [[-_BEYOND], [_BEYOND]], len(chosen), axis=0
    )
    inputs[:, controls] = guess.case.controls.clip(reach)
    (slopes,) = jacobian.evaluate(inputs, lines, guess.case.p)
    among = (jacobian.rows < model.nx) & (jacobian.columns < model.nx)
    places, span = (jacobian.rows[among], jacobian.columns[among]), guess.steps.sum()
    rates = _leading_eigenvalues(finite(slopes[:, among]) * span, places, model.nx)
    return float(np.max(np.abs(rates.imag) + rates.real, initial=0.0))


def _leading_eigenvalues(entries: Array, places: tuple[Array, Array], size: int) -> Array:
    """Of the matrices with each row of `entries`: all, or for large ones the rightmost."""
    if size <= _DENSE_EIGENVALUES:
        matrices = np.zeros((len(entries), size, size))
        matrices[:, *places] = entries
        return np.linalg.eigvals(matrices)
    found = [np.zeros(1)]
    for values in entries:
        # The shift gives the zeros of states that only count a size for the tolerance to go by.
        matrix = csr_array((values, places), shape=(size, size)) + eye_array(size)
        with contextlib.suppress(ArpackError):
            options = {"which": "LR", "tol": _ROUGH_EIGENVALUE, "maxiter": _ARNOLDI_RESTARTS}
            found.append(
                eigs(matrix, 1, v0=np.ones(size), return_eigenvectors=False, **options) - 1
            )
    return np.concatenate(found)


def _parts(simulated: Trajectory) -> Array:
    """Cut the intervals over which Simpson's rule misses the simulation's change."""
    samples, shape = simulated.sample(FRACTIONS), (simulated.mesh.intervals, 3, simulated.model.nx)
    rates = hamiltonian(simulated.model).flows(*samples, simulated.constants).rates.reshape(shape)
    x = samples.x.reshape(shape)
    defects = x[:, 2] - x[:, 0] - simulated.steps[:, None] * (HERMITE_SIMPSON.weights @ rates)
    # An error in a positive state that is still to grow will grow with it.
    here = np.abs(x).max(axis=1)
    to_come = np.maximum.accumulate(here[::-1])[::-1]
    growth = np.where((x > 0).all(axis=(0, 1)), to_come / here, 1.0)
    relative = finite(np.abs(defects) * growth / (to_come[0] + TINY))
    return np.clip(
        np.ceil((np.max(relative, axis=1, initial=0.0) / _DEFECT) ** 0.25), 1, _MOST_PARTS
    )


def _parts_for_forcing(start: Trajectory) -> Array:
    """Cut the intervals in which a function of time does something between Simpson's points."""
    model, count = start.model, start.mesh.intervals
    if not follows_time(model) or count > _LARGEST // 2:
        return np.ones(count)
    fine, middle = _FINE, len(_FINE) // 2
    x, u, t, s = start.sample(fine)
    frozen = [np.repeat(each[middle :: len(fine)], len(fine), axis=0) for each in (x, u)]
    terms = finite(np.hstack(hamiltonian(model).flows(*frozen, t, s, start.constants)))
    terms = terms.reshape(count, len(fine), -1)
    missed = np.abs(
        terms - Curve.through(start.mesh.edges, FRACTIONS, terms[:, ::middle]).at_fractions(fine)
    )
    relative = missed.max(axis=1) / (np.abs(terms).max(axis=(0, 1)) + TINY)
    return np.where(relative.max(axis=1) > _MISSED, _MOST_PARTS, 1.0)


def _graded(start: Trajectory) -> Mesh:
    """Halve the intervals at the two ends down to the fastest decay there: where the horizon is
    much longer than that, the optimum has boundary layers that no simulation shows."""
    mesh, jacobian = start.mesh, node_slopes(start.model)
    inputs, lines = start.node_inputs((0.0, 1.0))
    (slopes,) = jacobian.evaluate(inputs[[0, -1]], lines[[0, -1]], start.case.p)
    own = (jacobian.rows == jacobian.columns) & (jacobian.rows < start.model.nx)
    stiffness = np.max(np.abs(finite(slopes[:, own])), axis=1, initial=0.0) * start.steps[[0, -1]]
    levels = np.where(
        stiffness > _LAYER, np.minimum(np.log2(stiffness + 1), _MOST_HALVINGS), 0
    ).astype(int)
    if not levels.any():
        return mesh
    near_start = mesh.edges[0] + mesh.widths[0] * 0.5 ** np.arange(1, levels[0] + 1)
    near_end = mesh.edges[-1] - mesh.widths[-1] * 0.5 ** np.arange(1, levels[1] + 1)
    edges = np.unique(np.concatenate([mesh.edges, near_start, near_end]))
    return Mesh(edges, np.isin(edges, mesh.edges[mesh.jumps]))
