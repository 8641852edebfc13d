"""One of CasADi's NLP plugins, which takes its own derivatives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca

from transcribe.collocation.assembly import Assembly
from transcribe.errors import ModelError, listing
from transcribe.host import deferring
from transcribe.modelling.case import as_mapping
from transcribe.solvers.backends.callbacks import Scaled, scaled_programme
from transcribe.solvers.backends.interface import Programme, Request, Result, Status
from transcribe.solvers.monitor import Monitor

# Only the first two are tested. Those left out cannot take a general sparse programme, give no
# multipliers, or cannot be stopped between iterations.
SUPPORTED = ("ipopt", "sqpmethod", "knitro", "snopt", "worhp", "uno", "sleqp")
# CasADi would otherwise print to the user's terminal.
_SILENT = {
    "print_time": False,
    "show_eval_warnings": False,
    "error_on_fail": False,
    "inputs_check": False,
}
_QP_SILENT = dict.fromkeys(("print_iter", "print_header", "print_info", "error_on_fail"), False)
_OWN: dict[str, dict[str, Any]] = {
    "sqpmethod": dict.fromkeys(("print_header", "print_iteration", "print_status"), False)
    | {"qpsol": "qrqp", "qpsol_options": _QP_SILENT},
    "knitro": {"outlev": 0},
    "uno": {"logger": "SILENT"},
}


class Plugin:
    def __init__(self, name: str, options: Mapping[str, Any] | None) -> None:
        if not isinstance(name, str) or name not in SUPPORTED:
            raise ModelError(
                f"The solver {name!r} is not supported. Expected one of: {listing(SUPPORTED)}; or "
                "leave `solver` out to use IPOPT."
            )
        if not ca.has_nlpsol(name):
            raise ModelError(
                f"The solver {name!r} is not available: CasADi has no such plugin, or cannot load "
                "the library behind it. Install it where the system finds its shared library, or "
                "leave `solver` out to use IPOPT."
            )
        self.name, given = name, as_mapping(options, "options")
        self.user = {key.removeprefix(name + "."): value for key, value in given.items()}
        self.user |= self.user.pop(name, {})

    def solve(self, program: Programme, request: Request, monitor: Monitor) -> Result:
        before = monitor.iterations
        with deferring():
            scaled = scaled_programme(program, request)
            solver = self._solver(scaled, request)
            try:
                point, stats = scaled.run(solver, request, monitor)
            except RuntimeError as error:
                raise self._breakdown(error) from None
        words = "Cost_Settled" if scaled.has_settled else str(stats.get("return_status", "unknown"))
        status = Status.CONVERGED if stats["success"] or scaled.has_settled else self._status(stats)
        return Result(point, status, words, monitor.iterations - before, scaled.movement)

    def _status(self, stats: dict[str, Any]) -> Status:
        is_infeasible = stats.get("unified_return_status") == "SOLVER_RET_INFEASIBLE"
        return Status.INFEASIBLE if is_infeasible else Status.FAILED

    def _solver(self, scaled: Scaled, request: Request) -> ca.Function:
        assert isinstance(scaled.assembly, Assembly)
        w, scales = ca.MX.sym("w", scaled.assembly.size), request.scales
        values = scaled.assembly.symbolic(w * scales.unknowns + scales.origin) / scales.rows
        problem = {
            "x": w,
            "f": ca.densify(values[0]),
            "g": ca.densify(values[scaled.kept.tolist()]),
        }
        options = _OWN.get(self.name, {}) | self.user
        is_nested = self.name in ca.nlpsol_options(self.name)
        return self._built(scaled, problem, {self.name: options} if is_nested else options)

    def _built(
        self, scaled: Scaled, problem: dict[str, Any], options: dict[str, Any]
    ) -> ca.Function:
        options = _SILENT | options | {"iteration_callback": scaled.callbacks["iteration"]}
        try:
            return ca.nlpsol("transcription", self.name, problem, options)
        except RuntimeError as error:
            raise self._refusal(_reason(error)) from None

    def _breakdown(self, error: RuntimeError) -> Exception:
        return ModelError(
            f"Solver {self.name!r} cannot take this problem: {_reason(error)} Leave `solver` out "
            "to use IPOPT."
        )

    def _refusal(self, reason: str) -> ModelError:
        return ModelError(f"Solver {self.name!r} refused to start: {reason} Check `options`.")


def _reason(error: RuntimeError) -> str:
    """The end of CasADi's message, without the place in its source."""
    return " ".join(str(error).strip().splitlines()[-2:]).split(": ", 1)[-1]
