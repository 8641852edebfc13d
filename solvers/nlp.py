"""Run a CasADi NLP plugin, IPOPT by default, on a scaled programme."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, finite
from transcribe.collocation.assembly import Assembly
from transcribe.collocation.recovery import Point
from transcribe.collocation.scaling import Scales
from transcribe.errors import ModelError
from transcribe.modelling.case import Bounds
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.plugins import Effort, Plugin


class Result(NamedTuple):
    point: Point
    converged: bool
    status: str
    iterations: int

    @property
    def is_infeasible(self) -> bool:
        return "infeas" in self.status.lower() or self.status == "Not_Enough_Degrees_Of_Freedom"

    @property
    def met_nan(self) -> bool:
        return self.status == "Invalid_Number_Detected"


class Runner:
    """Solves one programme any number of times, with whatever scales and bounds."""

    def __init__(self, assembly: Assembly) -> None:
        self._scaled = _Scaled(assembly)
        self._callbacks: dict[str, _Callback] = {}
        self._solver: tuple[Any, ca.Function] | None = None

    def run(
        self,
        plugin: Plugin,
        effort: Effort,
        start: Point,
        scales: Scales,
        bounds: tuple[Bounds, Bounds],
        monitor: Monitor,
        is_lost: Callable[[Array, Array], bool] | None,
    ) -> Result:
        """`bounds` is on the unknowns, then on the rows. The solve is given up as soon as
        `is_lost` is true of the scaled unknowns and rows."""
        self._scaled.rescale(scales, monitor, is_lost)
        solver = self._build(plugin, effort, scales)
        on_rows, on_bounds = scales.rows[1:] / scales.rows[0], scales.unknowns / scales.rows[0]
        arguments = {
            "x0": start.w / scales.unknowns,
            "lbx": bounds[0].lower / scales.unknowns,
            "ubx": bounds[0].upper / scales.unknowns,
            "lbg": (bounds[1].lower / scales.rows)[1:],
            "ubg": (bounds[1].upper / scales.rows)[1:],
            "lam_x0": start.bounds * on_bounds,
            "lam_g0": start.rows[1:] * on_rows,
        }
        results = {"x": arguments["x0"].copy(), "lam_x": 0 * on_bounds, "lam_g": 0 * on_rows}
        buffer, run = solver.buffer()
        for name, values in arguments.items():
            if values.size:
                buffer.set_arg(solver.index_in(name), values.data)
        for name, values in results.items():
            if values.size:
                buffer.set_res(solver.index_out(name), values.data)
        before = monitor.iterations
        with np.errstate(all="ignore"):
            run()
        monitor.raise_if_interrupted()
        stats = buffer.stats()
        point = Point(
            results["x"] * scales.unknowns,
            np.append(1.0, results["lam_g"] / on_rows),
            results["lam_x"] / on_bounds,
        )
        status = str(stats.get("return_status", "unknown"))
        converged = bool(stats["success"]) or status in plugin.also_converged
        return Result(point, converged, status, monitor.iterations - before)

    def _build(self, plugin: Plugin, effort: Effort, scales: Scales) -> ca.Function:
        options = plugin.options(effort)
        if self._solver is not None and self._solver[0] == options and plugin.is_ipopt:
            return self._solver[1]
        scaled = self._scaled
        w = ca.MX.sym("w", scaled.assembly.size)
        callbacks = self._callbacks = self._callbacks or scaled.callbacks()
        given = {"iteration_callback": callbacks["iteration"]}
        if plugin.is_ipopt:
            problem = {"x": w, "f": callbacks["f"](w), "g": callbacks["g"](w)}
            given |= {name: callbacks[name] for name in ("grad_f", "jac_g", "hess_lag")}
        else:
            values = scaled.assembly.symbolic(w * scales.unknowns) / scales.rows
            problem = {"x": w, "f": ca.densify(values[0]), "g": ca.densify(values[1:])}
        try:
            solver = ca.nlpsol("transcription", plugin.name, problem, options | given)
        except RuntimeError as error:
            reason = " ".join(str(error).strip().splitlines()[-2:]).split(": ", 1)[-1]
            raise ModelError(
                f"Solver {plugin.name!r} refused to start: {reason} Check `options`."
            ) from None
        self._solver = (options, solver)
        return solver


class _Scaled:
    """The programme as the solver sees it. Values and first derivatives are kept, since the
    objective and the constraints are asked for separately at the same point."""

    def __init__(self, assembly: Assembly) -> None:
        self.assembly = assembly
        self._in_objective = np.flatnonzero(assembly.jacobian_pattern.rows == 0)
        self._in_constraints = np.flatnonzero(assembly.jacobian_pattern.rows > 0)

    def rescale(
        self, scales: Scales, monitor: Monitor, is_lost: Callable[[Array, Array], bool] | None
    ) -> None:
        self._is_lost = is_lost
        jacobian, hessian = self.assembly.jacobian_pattern, self.assembly.hessian_pattern
        self._scales, self._monitor = scales, monitor
        self._jacobian_scale = scales.unknowns[jacobian.columns] / scales.rows[jacobian.rows]
        self._hessian_scale = scales.unknowns[hessian.rows] * scales.unknowns[hessian.columns]
        self._valued = self._differentiated = (b"", np.zeros(0))
        self._is_starting = True

    def callbacks(self) -> dict[str, _Callback]:
        size, count = self.assembly.size, self.assembly.rows - 1
        one, none, w, g = (ca.Sparsity.dense(length, 1) for length in (1, 0, size, count))
        jacobian, hessian = self.assembly.jacobian_pattern, self.assembly.hessian_pattern
        kept = self._in_constraints
        slopes = _sparsity(count, size, jacobian.rows[kept] - 1, jacobian.columns[kept])
        curvature = _sparsity(size, size, hessian.rows, hessian.columns)
        unused = [ca.Sparsity(0, 0)] * ca.nlpsol_n_out()
        return {
            "f": _Callback([w], [one], self._objective),
            "g": _Callback([w], [g], self._constraints),
            "grad_f": _Callback([w, none], [one, w], self._gradient),
            "jac_g": _Callback([w, none], [g, slopes], self._jacobian),
            "hess_lag": _Callback([w, none, one, g], [curvature], self._hessian),
            "iteration": _Callback(unused, [one], self._iteration),
        }

    def _values(self, w: Array) -> Array:
        if self._valued[0] != (key := w.tobytes()):
            scales = self._scales
            self._valued = key, self.assembly.values(w * scales.unknowns) / scales.rows
        return self._valued[1]

    def _slopes(self, w: Array) -> Array:
        if self._differentiated[0] != (key := w.tobytes()):
            # sqrt(x) at a fixed x = 0 must not stop the solve; elsewhere the estimate objects.
            slopes = finite(self.assembly.jacobian(w * self._scales.unknowns))
            self._differentiated = key, slopes * self._jacobian_scale
        return self._differentiated[1]

    def _objective(self, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][:] = self._values(inputs[0])[0]

    def _constraints(self, inputs: list[Any], outputs: list[Any]) -> None:
        if outputs[0] is not None:
            outputs[0][:] = self._values(inputs[0])[1:]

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
            scales = self._scales
            multipliers = np.concatenate([each for each in inputs[2:] if each is not None])
            curvature = self.assembly.hessian(
                inputs[0] * scales.unknowns, multipliers / scales.rows
            )
            outputs[0][:] = finite(curvature) * self._hessian_scale

    def _iteration(self, _: list[Any], outputs: list[Any]) -> None:
        w, values = self._valued
        is_lost = bool(w and self._is_lost and self._is_lost(np.frombuffer(w), values[1:]))
        outputs[0][:] = self._monitor.should_stop(after_step=not self._is_starting) or is_lost
        self._is_starting = False


class _Callback(ca.Callback):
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
