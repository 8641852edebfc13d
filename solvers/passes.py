"""One pass: transcribe on a mesh, solve, and estimate the error."""

from __future__ import annotations

import dataclasses, os
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from transcribe.arrays import Array, finite
from transcribe.collocation import recovery
from transcribe.collocation.layout import path_kinds
from transcribe.collocation.mesh import Mesh
from transcribe.collocation.magnitudes import Magnitudes, magnitudes
from transcribe.collocation.projection import projected
from transcribe.collocation.scaling import Scales, scales
from transcribe.collocation.schemes import Scheme
from transcribe.collocation.transcription import Transcription
from transcribe.evidence.estimate import Estimate, estimate
from transcribe.evidence.junctions import Junction, stories
from transcribe.modelling.case import Bounds
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.nlp import Result, Runner
from transcribe.solvers.plugins import Effort, Plugin
from transcribe.trajectory import Trajectory, flat

E=lambda k,d: float(os.environ.get(k,d))

@dataclass(frozen=True)
class Settings:
    """What the user asked for. With `adaptive` false the first mesh is the only one."""

    scheme: Scheme
    tol: float
    intervals: int | None
    adaptive: bool
    max_intervals: int
    plugin: Plugin
    monitor: Monitor

    @property
    def accuracy(self) -> float:
        """What a last pass is solved to. On a fixed mesh every digit of the scheme is wanted."""
        return E("ACC",1e-2) * self.tol if self.adaptive else 1e-10


@dataclass(frozen=True, eq=False)
class Pass:
    """`protected` says that provisional bounds kept the compartments positive, and
    `is_rescaled` that the scales came from a solution and not from a guess. `start` is the
    guess behind the first pass of its line, and `stop` is why refinement ended short, if it did."""

    trajectory: Trajectory
    result: Result
    scheme: Scheme
    cost_variation: float
    protected: bool
    is_rescaled: bool
    start: Trajectory
    stop: str = ""

    @cached_property
    def estimate(self) -> Estimate:
        return estimate(self.trajectory, self.scheme, magnitudes(self.trajectory), self.cost_variation)

    @cached_property
    def stories(self) -> list[list[Junction]]:
        return stories(self.trajectory, self.estimate)

    @property
    def lowest(self) -> float:
        """The least that the true cost may be, by a cautious reading of the estimate."""
        return self.trajectory.cost - 3 * self.estimate.error * self.estimate.cost_size

    @property
    def highest(self) -> float:
        return 2 * self.trajectory.cost - self.lowest

    @property
    def converged(self) -> bool:
        return self.result.converged and bool(np.isfinite(self.trajectory.cost))


def run_pass(
    guess: Trajectory,
    mesh: Mesh,
    settings: Settings,
    accuracy: float,
    *,
    distance: float | None = None,
    protect: bool = False,
) -> Pass:
    """Solve on `mesh` until the cost is good to `accuracy`.

    `distance` is the relative error of a guess that has multipliers, for a warm start.
    """
    program, runner = _program(guess, mesh, settings.scheme)
    w = recovery.to_unknowns(program, guess)
    program.penalise(*np.zeros((2, mesh.intervals, guess.model.nu)))
    sizes = magnitudes(guess)
    scaling = scales(program, w, guess, sizes)
    program.penalise(*_penalty_weights(guess, mesh, sizes.controls, scaling.cost, settings.adaptive))
    bounds = _bounds(program, w, guess, protect)
    if distance is None or guess.duals is None:
        distance, start = None, recovery.Point(w, np.zeros(program.layout.rows), 0 * w)
    else:
        start = recovery.to_point(program, w, guess.duals)
    effort = _effort(guess, scaling, bounds, accuracy, distance)
    result = runner.run(settings.plugin, effort, start, scaling, bounds, settings.monitor)
    with np.errstate(all="ignore"):
        trajectory = recovery.to_trajectory(program, result.point.w, guess.compartments)
        trajectory = recovery.with_duals(program, result.point, trajectory)
        if settings.adaptive:
            trajectory = projected(trajectory, settings.scheme, sizes.controls)
    guess.model.cache[_program] = program, runner
    is_protected = bool(np.any(bounds[0].lower != program.bounds().lower))
    found = Pass(trajectory, result, settings.scheme, scaling.cost, is_protected, guess.duals is not None, guess)
    if os.environ.get("V"):
        e=found.estimate
        print(f"  N={mesh.intervals} it={result.iterations} {result.status[:12]} J={trajectory.cost:.10g} err={e.error:.1e} int={np.abs(e.integration).sum()/e.cost_size:.1e}({e.integration.sum()/e.cost_size:.1e}) opt={e.gap.sum()/e.cost_size:.1e} sl={e.slackness.sum()/e.cost_size:.0e} el={e.elsewhere/e.cost_size:.0e} viol={e.violation.max():.0e} drift={e.drift.max():.0e} jumps={mesh.jumps.sum()-2} prot={is_protected} mu={effort.barrier} {effort.gap:.0e} t={__import__('time').monotonic()-settings.monitor._started:.3f}")
    return found


def _program(guess: Trajectory, mesh: Mesh, scheme: Scheme) -> tuple[Transcription, Runner]:
    """The model's latest programme if it fits, or a new one. It leaves the cache while in use."""
    program, runner = guess.model.cache.pop(_program, (None, None))
    if program is not None and runner is not None:
        layout = program.layout
        if (layout.mesh, layout.scheme, layout.timeline.order) == (mesh, scheme, guess.timeline.order):
            program.rebind(guess.case, guess.timeline)
            return program, runner
    program = Transcription(guess.case, guess.timeline, mesh, scheme)
    return program, Runner(program.assembly)


def _bounds(
    program: Transcription, w: Array, guess: Trajectory, protect: bool
) -> tuple[Bounds, Bounds]:
    layout, model = program.layout, guess.model
    unknowns, rows = program.bounds(), program.row_bounds()
    if protect:
        indices = layout.states[..., guess.compartments]
        indices = indices[(w[indices] > 0) & (unknowns.lower[indices] < 0)]
        unknowns.lower[indices] = 0.0
    idle = layout.variables[model.idle_variables]
    unknowns.lower[idle] = unknowns.upper[idle] = w[idle]

    # A row that fixed end values already satisfy leaves no interior if it is active.
    for end, settled in zip((0, -1), path_kinds(model).settled, strict=True):
        if settled.any() and not guess.timeline.impulses[end]:
            indices = layout.path[end, end, settled]
            values = program.assembly.values(w)
            noise = 1e-12 * np.abs(values[layout.path[..., settled]]).max(axis=(0, 1))
            holds = (rows.lower[indices] - noise <= values[indices]) & (values[indices] <= noise)
            rows.lower[indices[holds]], rows.upper[indices[holds]] = -np.inf, np.inf
    return unknowns, rows


def _effort(
    guess: Trajectory,
    scaling: Scales,
    bounds: tuple[Bounds, Bounds],
    accuracy: float,
    distance: float | None,
) -> Effort:
    """The barrier adds its parameter to the cost once for every inequality."""
    count = 1 + sum(
        np.count_nonzero(np.isfinite(side) & (each.lower < each.upper))
        for each in bounds
        for side in each
    )
    size = abs(guess.cost) if guess.duals is not None else scaling.cost
    size = np.clip(size, 1e-6 * scaling.cost, scaling.cost) / scaling.rows[0]

    def rounded(value: float) -> float:
        # Equal options let a repeated solve keep its solver.
        return float(10 ** np.floor(np.log10(value)))

    gap = rounded(np.clip(accuracy * size / count, 1e-14, 1e-4))
    barrier = None if distance is None else max(rounded(np.clip(E("MU",1)*distance * size / count, 1e-12, 1e-2)), gap)
    residual = rounded(np.clip(accuracy*E("RES",1), 1e-10, 1e-4))
    return Effort(barrier, gap, residual, 500 if distance is None else 200)


def _penalty_weights(
    guess: Trajectory, mesh: Mesh, sizes: Array, cost_variation: float, adaptive: bool
) -> tuple[Array, Array]:
    """Weights on the squares of each control's rise and bulge over each interval.

    Where H is linear in a control, the scheme misjudges the cost of a zigzag by a term of order
    stiffness·h³·rise², which may have the wrong sign; the penalty on the rise outweighs it. A free
    midpoint has no curvature at all, so its bulge is charged at a fixed rate. Both vanish as h⁴.
    """
    model, duals = guess.model, guess.duals
    steps = (mesh.widths * np.diff(guess.knot_times)[mesh.segment])[:, None]
    shares = steps / (steps.sum() or 1.0)
    per_size = cost_variation / sizes ** 2
    bulge = E("BULGE",1e-2) * shares * per_size
    if not adaptive or not model.nu:
        return 0 * bulge, bulge
    if duals is None:
        return E("RISE0",1e-1) * shares**3 * per_size, bulge
    middle = (0.5,)
    arguments = (*guess.sample(middle), *guess.multipliers(middle))
    old = np.searchsorted(guess.mesh.edges, mesh.places(middle)[:, 0]) - 1
    functions = hamiltonian(model)
    stiffness, leverage = map(finite, functions.stiffness(*arguments))
    curvature = np.maximum(finite(functions.in_controls(*arguments)[1]), 0)
    is_flat = curvature.max(axis=0) * sizes < 1e-2 * leverage.max(axis=0)
    rise = E("RISE",1e-2) * stiffness[old] * steps**3 - curvature[old] * steps / 24
    return np.where(is_flat, np.maximum(rise, 0), 0.0), bulge
