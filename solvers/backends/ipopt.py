"""IPOPT, with our own derivatives and the options that a scaled programme wants."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from transcribe.solvers.backends.callbacks import Scaled
from transcribe.solvers.backends.interface import Launch, Request, Status
from transcribe.solvers.backends.plugin import Plugin

_ALWAYS = {
    "print_level": 0,
    "sb": "yes",
    # Otherwise a stray ipopt.opt in the working folder is read.
    "option_file_name": "",
    # Otherwise x**1.5 is evaluated at a negative x.
    "bound_relax_factor": 0.0,
    # The programme arrives scaled.
    "nlp_scaling_method": "none",
    "diverging_iterates_tol": 1e15,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
    # Cancels the barrier's push on what has one bound and no cost, which would run off to 1e5.
    "kappa_d": 1.0,
}
# MUMPS's quickest ordering on a narrow band.
_MINIMUM_DEGREE = 0
# And on a network, where it is twice as quick.
_MINIMUM_FILL = 2
# With more equalities than unknowns IPOPT frees the fixed ones, and crashes if they have no room.
_ROOM = 1e-10
# A predictor and corrector save a third of the steps on dated decisions, which are nearly a linear
# programme. On singular arcs they overshoot.
_MEHROTRA = {"mu_oracle": "probing", "corrector_type": "affine"}

_LAUNCHES: dict[Launch, dict[str, Any]] = {
    # A barrier that is let climb again inflates compartments that ought to be dying out.
    Launch.COLD: {"mu_strategy": "adaptive", "sigma_max": 0.2, "bound_push": 1e-3},
    Launch.PATIENT: {"mu_strategy": "monotone", "bound_push": 1e-3},
    # A strong first barrier would carry the start off to some other local optimum.
    Launch.NEAR: {
        "mu_init": 1e-3,
        "bound_mult_init_method": "mu-based",
        "bound_push": 1e-4,
        "bound_frac": 1e-4,
    },
    # Left to itself the barrier climbs again in flat valleys, and the warm start is lost.
    Launch.WARM: {
        "warm_start_init_point": "yes",
        "sigma_max": 0.5,
        "warm_start_mult_init_max": 1e20,
    },
}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
# A warm point is moved inside its bounds by this share of the barrier's square root.
_PUSH = 0.05
# But by no more than this, or it would no longer be warm.
_LONGEST_PUSH = 5e-4
# Checking each linear solve takes a fifth of the time, and pays only for residuals under this.
_LAST_DIGITS = 1e-7
# Many small violations add up to an error that no finer mesh removes. Where a run may settle, which
# weighs their sum, IPOPT's test of the largest is made this much stricter.
_STRICTER = 8

_STATUSES = {
    "Search_Direction_Becomes_Too_Small": Status.CONVERGED,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Not_Enough_Degrees_Of_Freedom": Status.INFEASIBLE,
    "Diverging_Iterates": Status.DIVERGED,
    "Invalid_Number_Detected": Status.NOT_A_NUMBER,
    "Maximum_Iterations_Exceeded": Status.OUT_OF_ITERATIONS,
}


class Ipopt(Plugin):
    def __init__(self, options: Mapping[str, Any] | None) -> None:
        super().__init__("ipopt", options)

    def _status(self, stats: dict[str, Any]) -> Status:
        if (code := stats.get("return_status", "")) == "Invalid_Option":
            raise self._refusal(f"it cannot use {self.user}, or lacks a library that they need.")
        return _STATUSES.get(code, Status.FAILED)

    def _breakdown(self, error: RuntimeError) -> Exception:
        # IPOPT reports its own failures by a status, so this one is not the problem's.
        return error

    def _solver(self, scaled: Scaled, request: Request) -> ca.Function:
        options = _ALWAYS | _by_structure(request) | _tolerances(request) | _launching(request)
        options |= self.user
        if scaled.solver is None or scaled.solver[0] != options:
            w, callbacks = ca.MX.sym("w", scaled.assembly.size), scaled.callbacks
            problem = {"x": w, "f": callbacks["f"](w), "g": callbacks["g"](w)}
            given = {"no_nlp_grad": True, "calc_lam_p": False, "ipopt": options}
            given |= {name: callbacks[name] for name in ("grad_f", "jac_g", "hess_lag")}
            scaled.solver = options, self._built(scaled, problem, given)
        return scaled.solver[1]


def _by_structure(request: Request) -> dict[str, Any]:
    ordering = {"mumps_pivot_order": _MINIMUM_DEGREE if request.is_narrow else _MINIMUM_FILL}
    free, equalities = np.less(*request.unknowns).sum(), np.equal(*request.rows).sum()
    room = {"bound_relax_factor": _ROOM} if equalities > free else {}
    return ordering | room | (_MEHROTRA if request.is_held else {})


def _tolerances(request: Request) -> dict[str, Any]:
    violation = request.residual / (_STRICTER if request.allowance else 1)
    return {
        "max_iter": request.iterations,
        "fast_step_computation": "yes" if request.residual > _LAST_DIGITS else "no",
        "tol": request.residual,
        "constr_viol_tol": violation,
        "compl_inf_tol": 3 * request.gap,
        "mu_min": request.gap,
        # Only a little looser: the defaults would accept a constraint violation of 1e-2.
        "acceptable_tol": 3 * request.residual,
        "acceptable_constr_viol_tol": 3 * violation,
        "acceptable_compl_inf_tol": 5 * request.gap,
        "acceptable_iter": 2,
    }


def _launching(request: Request) -> dict[str, Any]:
    options = _LAUNCHES[request.launch]
    if request.launch is not Launch.WARM:
        return options
    push = min(_PUSH * request.barrier**0.5, _LONGEST_PUSH)
    strategy = "adaptive" if request.barrier > 4 * request.gap else "monotone"
    pushes = {f"warm_start_{name}": push for name in _PUSHES}
    return options | pushes | {"mu_strategy": strategy, "mu_init": request.barrier}
