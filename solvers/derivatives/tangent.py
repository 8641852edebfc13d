"""The tangent of the path of optima, by the implicit function theorem on one mesh.

The optimality conditions hold for every value of a parameter, so their derivative along that path
is zero. That is one linear system, whose matrix is that of Newton's method (Fiacco, "Sensitivity
analysis for nonlinear programming using penalty methods").
"""

from __future__ import annotations

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import SuperLU, splu

from transcribe.arrays import TINY, Array, finite, widen
from transcribe.collocation import recovery
from transcribe.collocation.assembly import symmetric
from transcribe.collocation.layout import path_kinds
from transcribe.collocation.schemes import Scheme
from transcribe.collocation.transcription import Transcription
from transcribe.errors import ModelError, SolveError
from transcribe.modelling.case import Case
from transcribe.modelling.timeline import Timeline
from transcribe.results.describe import describe
from transcribe.results.record import Record
from transcribe.solvers.backends.interface import Launch, Status
from transcribe.solvers.refinement.one_pass import solved
from transcribe.solvers.refinement.records import Start
from transcribe.solvers.settings import Settings
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Trajectory, flat

# The optimum is found again to the first of these shares of its cost that the solver can reach.
_ACCURACIES = (1e-11, 1e-8)
# Its guess is taken to be this far off.
_DISTANCE = 1e-7
# The model's functions are differenced over this share of a parameter.
_NUDGE = 1e-6
# The tangent is followed for this share of the unknowns' sizes.
_ALONG = 1e-8
# An equality gives way by this much, which lets through rows that repeat others. All curvature is
# raised by as much, which holds what nothing depends on.
_GIVE = 1e-12
# What that does to a solution is taken back in this many rounds.
_REFINEMENTS = 6
# A limit is about to be met or left if its spring is neither slack nor stiff, but within this
# range.
_WEAK = (1e-4, 1e2)
# Those that a change presses against are found with these springs in turn.
_SPRINGS = (1.0, 1e2, 1e4, 1e6, 1e9)
# Each is tried at most this often.
_MOST_ROUNDS = 5


class Change(NamedTuple):
    """Two records near the optimum, on the tangent, whose parameters are `apart` by this much."""

    before: Record
    after: Record
    apart: float


class _Nudged(NamedTuple):
    """The conditions' terms at the optimum, as a parameter changes them. All but the gradient have
    the unknowns and then the rows."""

    gradient: Array
    values: Array
    lower: Array
    upper: Array


class Tangent:
    """`trajectory` is the optimum on this mesh, whose switches may slide."""

    def __init__(self, guess: Trajectory, mesh: Mesh, scheme: Scheme, settings: Settings) -> None:
        if mesh.switches.size:
            mesh = dataclasses.replace(mesh, sliding=tuple(mesh.switches.tolist()))
        self._program = program = Transcription(guess.case, guess.timeline, mesh, scheme)
        # A compartment that is empty need not stay so once a parameter changes.
        self._guess = guess = dataclasses.replace(guess, extinct=None)
        for accuracy in _ACCURACIES:
            start = Start(guess, mesh, scheme, accuracy, Launch.WARM, False, _DISTANCE, 200)
            result, request = solved(program, start, settings)
            if result.status is Status.CONVERGED:
                break
        else:
            raise SolveError(f"The optimum was not found again on {mesh.intervals} intervals.")
        self._point = w, on_rows, on_bounds = result.point
        primal = recovery.to_trajectory(program, w, guess)
        self.trajectory = recovery.with_duals(program, result.point, primal)
        self._units = np.append(request.scales.unknowns, request.scales.rows)
        self._hessian, self._jacobian = self._matrices()
        # A cost that is at rest at zero has no size but its curvature.
        bends = np.abs(self._hessian.data[self._hessian.data != 0])
        self._per_cost = max(request.scales.rows[0], float(np.median(bends)) if len(bends) else 0)
        self._hessian /= self._per_cost
        lower, upper = map(np.append, request.unknowns, request.rows)
        values = np.append(w, program.assembly.values(w))
        self._is_equal, is_limited = lower == upper, np.isfinite(lower) | np.isfinite(upper)
        self._is_equal[len(w)] = is_limited[len(w)] = False
        self._is_upper = upper - values < values - lower
        slack = np.abs(np.minimum(upper - values, values - lower)) / self._units
        prices = np.abs(np.append(on_bounds, on_rows)) * self._units / self._per_cost
        # As in the solver's barrier, a limit is a spring: stiff where it binds, and slack
        # elsewhere.
        stiffness = np.where(self._is_equal, np.inf, prices / (slack + TINY)) * is_limited
        self._stiffness = np.minimum(finite(stiffness) + self._is_equal / _GIVE, 1 / _GIVE)
        self._is_weak = _about_to_change(program, self._stiffness, ~self._is_equal)
        # A compartment that is merely small is not held up by its bound.
        compartments = program.layout.states[..., guess.compartments]
        self._is_weak[compartments] &= self._is_upper[compartments]
        self._factors: dict[bytes, SuperLU] = {}

    def _matrices(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        assembly, (w, multipliers, _), units = self._program.assembly, self._point, self._units
        # That only steadied the solver's steps.
        assembly.damping[:] = 0.0
        rows, columns, _ = assembly.hessian_pattern
        entries = finite(assembly.hessian(w, multipliers)) * units[rows] * units[columns]
        hessian = symmetric(entries, rows, columns, len(w))
        rows, columns, _ = assembly.jacobian_pattern
        entries = finite(assembly.jacobian(w)) * units[columns] / units[len(w) + rows]
        return hessian, sparse.csr_array((entries, (rows, columns)), shape=(assembly.rows, len(w)))

    def changes(self, direction: Array, size: float) -> list[Change]:
        """As the parameters rise along `direction`; and as they fall, if that is another path.
        `size` is a change that counts as large."""
        steps, (low, high) = self._nudges(direction, _NUDGE * size)
        slopes = _Nudged(*(finite((b - a) / np.ptp(steps)) for a, b in zip(low, high, strict=True)))
        paths = [self._path(slopes, 1.0)]
        if self._is_weak.any():
            paths.append(self._path(slopes, -1.0))
        found = []
        for path in paths:
            # No switch may move far enough to pass a time that is read.
            fastest = np.abs(path / self._units[: len(path)]).max() * np.abs(steps).max()
            own = steps * min(_ALONG / (fastest + TINY), 1.0)
            before, after = (self._record(step * direction, step * path) for step in own)
            found.append(Change(before, after, float(np.ptp(own))))
        return found

    def _nudges(self, direction: Array, step: float) -> tuple[Array, list[_Nudged]]:
        """To either side, unless the parameter is at the end of its range."""
        for steps in ((-step, step), (0.0, step / 10), (-step / 10, 0.0)):
            with contextlib.suppress(ModelError):
                terms = [self._terms(each * direction) for each in steps]
                if np.isfinite([each.values for each in terms]).all():
                    return np.array(steps), terms
        raise ModelError("The problem is not defined on either side of this value.")

    def _rebind(self, change: Array) -> None:
        old, case = self._guess.timeline, Case(self._guess.model, self._guess.case.p + change)
        given = case.event_times(self._point.w[self._program.layout.variables])
        timeline = Timeline(case, np.where(case.model.events.free, old.event_times, given), True)
        if timeline.order != old.order:
            raise ModelError("The order of the events changes.")
        self._program.rebind(case, timeline)

    def _terms(self, change: Array) -> _Nudged:
        self._rebind(change)
        program, (w, multipliers, _) = self._program, self._point
        # The programme has no derivatives in the times that are fixed, so what is fixed moves here.
        lower, upper = program.bounds()
        w = np.where(lower == upper, lower, w)
        return _Nudged(
            program.assembly.gradient(w, multipliers)[0],
            np.append(w, program.assembly.values(w)),
            *map(np.append, program.bounds(), program.row_bounds()),
        )

    def _record(self, change: Array, of_unknowns: Array) -> Record:
        self._rebind(change)
        w = self._point.w + of_unknowns
        return describe(recovery.to_trajectory(self._program, w, self._guess))

    def _path(self, slopes: _Nudged, side: float) -> Array:
        """The unknowns' derivative on one `side`, on which each weak limit is either met or
        left."""
        count, outwards = len(self._point.w), side * np.where(self._is_upper, 1.0, -1.0)
        # How fast each value would pass its nearer bound, if the unknowns stood still.
        passing = (
            slopes.values - np.where(self._is_upper, slopes.upper, slopes.lower)
        ) / self._units
        gradient = slopes.gradient * self._units[:count] / self._per_cost
        is_met = np.zeros_like(self._is_weak)
        for spring in _SPRINGS:
            for _ in range(_MOST_ROUNDS):
                stiffness = np.where(self._is_weak, is_met * spring, self._stiffness)
                kept = np.flatnonzero(stiffness[count:] > _GIVE)
                right = np.append(gradient + (stiffness * passing)[:count], passing[count + kept])
                path = self._solved(stiffness, kept, -right)
                beyond = outwards * (np.append(path, self._jacobian @ path) + passing)
                is_met, was_met = self._is_weak & (beyond > 0), is_met
                if np.array_equal(is_met, was_met):
                    break
            if not is_met.any():
                break
        return path * self._units[:count] + slopes.values[:count]

    def _solved(self, stiffness: Array, kept: Array, right: Array) -> Array:
        count, key = len(self._point.w), stiffness.tobytes()
        if key not in self._factors:
            curvature = self._hessian + sparse.diags_array(stiffness[:count] + _GIVE)
            jacobian, give = self._jacobian[kept], sparse.diags_array(-1 / stiffness[count + kept])
            matrix = sparse.block_array([[curvature, jacobian.T], [jacobian, give]], format="csc")
            self._factors = dict(list(self._factors.items())[:1]) | {key: splu(matrix)}
        added = _GIVE * np.append(np.ones(count), -1.0 * self._is_equal[count + kept])
        found = np.zeros_like(right)
        for _ in range(_REFINEMENTS):
            found = self._factors[key].solve(right + added * found)
        return found[:count]


def _about_to_change(program: Transcription, stiffness: Array, is_inequality: Array) -> Array:
    """The weak limits, but for those at the end of an arc. That end merely moves."""
    layout, model = program.layout, program.case.model
    is_weak, is_stiff = stiffness > _WEAK[0], is_inequality & (stiffness >= _WEAK[1])
    is_weak &= is_inequality & ~is_stiff
    rows = layout.size + layout.path[..., ~path_kinds(model).steady]
    for places in flat(np.dstack([layout.states, layout.controls[..., ~model.held], rows])).T:
        places = places[places >= 0]
        # Of a node and the midpoint beside it, only one may bind.
        arcs = ndimage.label(widen(is_weak[places] | is_stiff[places]))[0]
        is_weak[places[np.isin(arcs, arcs[is_stiff[places]])]] = False
    return is_weak
