"""A programme as a CasADi NLP plugin sees it: scaled, and behind callbacks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import Array, finite
from transcribe.collocation.assembly import Functions
from transcribe.collocation.recovery import Point
from transcribe.solvers.backends.interface import Programme, Request
from transcribe.solvers.backends.settling import Allowance, Priced, is_near_optimal, is_still
from transcribe.solvers.monitor import Monitor

_ITERATE = ca.nlpsol_out()


def scaled_programme(program: Programme, request: Request) -> Scaled:
    """The one last used with this programme, if it has the same rows."""
    kept = np.isfinite(request.rows.lower) | np.isfinite(request.rows.upper)
    kept[0] = False
    scaled = program.cache.get(Scaled)
    if scaled is None or not np.array_equal(scaled.kept, np.flatnonzero(kept)):
        scaled = program.cache[Scaled] = Scaled(program.assembly, kept)
    return scaled


class Scaled:
    """Values and first derivatives are kept, since the objective and the constraints are asked
    for separately at the same point. `solver` is the last one built, after its options."""

    def __init__(self, assembly: Functions, is_kept: Array) -> None:
        self.assembly, self.kept = assembly, np.flatnonzero(is_kept)
        self.solver: tuple[Any, ca.Function] | None = None
        self._in_objective = np.flatnonzero(assembly.jacobian_pattern.rows == 0)
        self._in_constraints = np.flatnonzero(is_kept[assembly.jacobian_pattern.rows])
        self.callbacks = self._callbacks(np.cumsum(is_kept) - 1)

    def run(self, solver: ca.Function, request: Request, monitor: Monitor) -> tuple[Point, dict]:
        """The last point, and the solver's statistics."""
        self._rescale(request, monitor)
        scales, kept, start = request.scales, self.kept, request.point
        on_rows, on_bounds = scales.rows[kept] / scales.rows[0], scales.unknowns / scales.rows[0]
        arguments = {
            "x0": (start.w - scales.origin) / scales.unknowns,
            "lbx": (request.unknowns.lower - scales.origin) / scales.unknowns,
            "ubx": (request.unknowns.upper - scales.origin) / scales.unknowns,
            "lbg": (request.rows.lower / scales.rows)[kept],
            "ubg": (request.rows.upper / scales.rows)[kept],
            "lam_x0": start.bounds * on_bounds,
            "lam_g0": start.rows[kept] * on_rows,
        }
        self._arguments = arguments
        results = {"x": arguments["x0"].copy(), "lam_x": 0 * on_bounds, "lam_g": 0 * on_rows}
        buffer, run = solver.buffer()
        for name, values in arguments.items():
            if values.size:
                buffer.set_arg(solver.index_in(name), values.data)
        for name, values in results.items():
            if values.size:
                buffer.set_res(solver.index_out(name), values.data)
        run()
        rows = np.eye(1, self.assembly.rows)[0]
        rows[kept] = results["lam_g"] / on_rows
        w = request.unknowns.clip(self._unscaled(results["x"]))
        return Point(w, rows, results["lam_x"] / on_bounds), buffer.stats()

    @property
    def movement(self) -> float:
        """The range of the objective over the later half of the last run."""
        later = self._costs[len(self._costs) // 2 :]
        return (max(later) - min(later)) * self._scales.rows[0] if later else np.inf

    def _rescale(self, request: Request, monitor: Monitor) -> None:
        jacobian, hessian = self.assembly.jacobian_pattern, self.assembly.hessian_pattern
        scales = self._scales = request.scales
        self._monitor, self._request, self.has_settled = monitor, request, False
        self._jacobian_scale = scales.unknowns[jacobian.columns] / scales.rows[jacobian.rows]
        self._hessian_scale = scales.unknowns[hessian.rows] * scales.unknowns[hessian.columns]
        self._valued = self._differentiated = (b"", np.zeros(0))
        self._costs: list[float] = []

    def _unscaled(self, w: Array) -> Array:
        return w * self._scales.unknowns + self._scales.origin

    def _callbacks(self, numbers: Array) -> dict[str, Callback]:
        size, count = self.assembly.size, len(self.kept)
        one, none, w, g = (ca.Sparsity.dense(length, 1) for length in (1, 0, size, count))
        jacobian, hessian = self.assembly.jacobian_pattern, self.assembly.hessian_pattern
        kept = self._in_constraints
        slopes = _sparsity(count, size, numbers[jacobian.rows[kept]], jacobian.columns[kept])
        curvature = _sparsity(size, size, hessian.rows, hessian.columns)
        shown = {"x": w, "lam_x": w, "lam_g": g}
        iterate = [shown.get(name, ca.Sparsity(0, 0)) for name in _ITERATE]
        return {
            "f": Callback([w], [one], self._objective),
            "g": Callback([w], [g], self._constraints),
            "grad_f": Callback([w, none], [one, w], self._gradient),
            "jac_g": Callback([w, none], [g, slopes], self._jacobian),
            "hess_lag": Callback([w, none, one, g], [curvature], self._hessian),
            "iteration": Callback(iterate, [one], self._iteration),
        }

    def _values(self, w: Array) -> Array:
        if self._valued[0] != (key := w.tobytes()):
            self._valued = key, self.assembly.values(self._unscaled(w)) / self._scales.rows
        return self._valued[1]

    def _slopes(self, w: Array) -> Array:
        if self._differentiated[0] != (key := w.tobytes()):
            # sqrt(x) at a fixed x = 0 must not stop the solve; elsewhere the estimate objects.
            slopes = finite(self.assembly.jacobian(self._unscaled(w)))
            self._differentiated = key, slopes * self._jacobian_scale
        return self._differentiated[1]

    def _objective(self, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][:] = self._values(inputs[0])[0]

    def _constraints(self, inputs: list[Any], outputs: list[Any]) -> None:
        if outputs[0] is not None:
            outputs[0][:] = self._values(inputs[0])[self.kept]

    def _gradient(self, inputs: list[Any], outputs: list[Any]) -> None:
        if outputs[0] is not None:
            self._objective(inputs, outputs)
        columns = self.assembly.jacobian_pattern.columns[self._in_objective]
        outputs[1][:] = 0.0
        outputs[1][columns] = self._slopes(inputs[0])[self._in_objective]

    def _jacobian(self, inputs: list[Any], outputs: list[Any]) -> None:
        self._constraints(inputs, outputs)
        if outputs[1] is not None:
            outputs[1][:] = self._slopes(inputs[0])[self._in_constraints]

    def _hessian(self, inputs: list[Any], outputs: list[Any]) -> None:
        if outputs[0] is not None:
            multipliers = np.zeros(self.assembly.rows)
            multipliers[:1], multipliers[self.kept] = inputs[2], inputs[3] if len(self.kept) else 0
            multipliers /= self._scales.rows
            curvature = self.assembly.hessian(self._unscaled(inputs[0]), multipliers)
            outputs[0][:] = finite(curvature) * self._hessian_scale

    def _iteration(self, inputs: list[Any], outputs: list[Any]) -> None:
        (w, values), is_lost, allowance = (
            self._valued,
            self._request.is_lost,
            self._request.allowance,
        )
        must_stop = self._monitor.should_stop(after_step=bool(self._costs))
        self._costs.append(values[0] if w else np.nan)
        if w and is_lost and is_lost(self._unscaled(np.frombuffer(w)), values):
            must_stop = True
        elif w and allowance and is_still(self._costs, allowance):
            self.has_settled = self._is_near_optimal(
                dict(zip(_ITERATE, inputs, strict=True)), allowance
            )
        outputs[0][:] = must_stop or self.has_settled

    def _is_near_optimal(self, iterate: dict[str, Any], allowance: Allowance) -> bool:
        w, given, pattern = iterate["x"], self._arguments, self.assembly.jacobian_pattern
        if w is None or w.tobytes() != self._valued[0]:
            # The solver is restoring feasibility, and shows an earlier point.
            return False
        multipliers = np.eye(1, self.assembly.rows)[0]
        multipliers[self.kept] = iterate["lam_g"] if len(self.kept) else 0.0
        return is_near_optimal(
            Priced(w, iterate["lam_x"], given["lbx"], given["ubx"]),
            Priced(self._values(w)[self.kept], multipliers[self.kept], given["lbg"], given["ubg"]),
            np.bincount(pattern.columns, self._slopes(w) * multipliers[pattern.rows], len(w)),
            allowance,
            self._request.residual,
        )


class Callback(ca.Callback):
    """A Python function that reads and writes the solver's own memory."""

    def __init__(
        self,
        inputs: Sequence[ca.Sparsity],
        outputs: Sequence[ca.Sparsity],
        evaluate: Callable[[list[Any], list[Any]], None],
    ) -> None:
        super().__init__()
        self._inputs, self._outputs, self._evaluate = inputs, outputs, evaluate
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> int:
        self._evaluate(
            [np.frombuffer(memory) if memory else None for memory in inputs],
            [np.frombuffer(memory) if memory else None for memory in outputs],
        )
        return 0


def _sparsity(height: int, width: int, rows: Array, columns: Array) -> ca.Sparsity:
    # Lists cross into CasADi twenty times faster than arrays do.
    starts = np.searchsorted(columns, np.arange(width + 1))
    return ca.Sparsity(height, width, starts.tolist(), rows.tolist())
