"""The choice of NLP solver, and the options that it is given."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca

from transcribe.errors import ModelError
from transcribe.modelling.case import as_mapping

_COMMON = {
    "print_time": False,
    "show_eval_warnings": False,
    "error_on_fail": False,
}

_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    # Otherwise a stray ipopt.opt in the working folder is read.
    "option_file_name": "",
    # Otherwise x**1.5 is evaluated at a negative x.
    "bound_relax_factor": 0.0,
    # The programme arrives scaled.
    "nlp_scaling_method": "none",
    "diverging_iterates_tol": 1e15,
    # On these banded systems plain minimum degree is the fastest ordering.
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
}

_QUIET: dict[str, dict[str, Any]] = {
    "sqpmethod": {
        "print_header": False,
        "print_iteration": False,
        "print_status": False,
        "qpsol": "qrqp",
        "qpsol_options": {
            "print_iter": False,
            "print_header": False,
            "print_info": False,
            "error_on_fail": False,
        },
    },
    "knitro": {"knitro": {"outlev": 0}},
}


class Effort(NamedTuple):
    """What is asked of one run. `barrier` is the first barrier parameter of a warm start, or
    None for a cold one; `gap` is the last, and `residual` bounds the scaled infeasibilities."""

    barrier: float | None
    gap: float
    residual: float
    iterations: int
    is_protected: bool = False
    stays_near: bool = False
    is_patient: bool = False


class Plugin:
    """A CasADi NLP plugin, with the user's options for it."""

    def __init__(self, name: str, options: Mapping[str, Any] | None) -> None:
        if not isinstance(name, str) or not ca.has_nlpsol(name):
            raise ModelError(
                f"The solver {name!r} is not available: CasADi has no such plugin, or cannot load "
                "the library behind it. Install it where the system finds its shared library, or "
                "leave `solver` out to use IPOPT."
            )
        self.name, self.is_ipopt = name, name == "ipopt"
        self.also_converged = ("Search_Direction_Becomes_Too_Small",) if self.is_ipopt else ()
        given = as_mapping(options, "options")
        self.user = {key.removeprefix(name + "."): value for key, value in given.items()}
        self.user |= self.user.pop(name, {})

    def options(self, effort: Effort) -> dict[str, Any]:
        if not self.is_ipopt:
            own = ca.nlpsol_options(self.name)
            if self.name in own:
                inner = _QUIET.get(self.name, {}).get(self.name, {})
                return _COMMON | {self.name: inner | self.user}
            return _COMMON | _QUIET.get(self.name, {}) | self.user
        tuned = _IPOPT | _tolerances(effort) | _starting(effort)
        derivatives = {"no_nlp_grad": True, "calc_lam_p": False}
        return _COMMON | derivatives | {"ipopt": tuned | self.user}


def _tolerances(effort: Effort) -> dict[str, Any]:
    loose = 3 * effort.residual
    return {
        "max_iter": effort.iterations,
        # Checking each linear solve takes a fifth of the time, and pays only for the last digits.
        "fast_step_computation": "yes" if effort.residual > 1e-7 else "no",
        "tol": effort.residual,
        "constr_viol_tol": effort.residual,
        "compl_inf_tol": 3 * effort.gap,
        "mu_min": effort.gap,
        # The defaults would accept a constraint violation of 1e-2.
        "acceptable_tol": loose,
        "acceptable_constr_viol_tol": loose,
        "acceptable_compl_inf_tol": 5 * effort.gap,
        "acceptable_iter": 2,
    }


def _starting(effort: Effort) -> dict[str, Any]:
    if effort.barrier is None and effort.stays_near:
        # A strong first barrier would carry the start off to some other local optimum.
        gentle = {"mu_init": max(1e-3, effort.gap), "bound_mult_init_method": "mu-based"}
        return gentle | {"bound_push": 1e-4, "bound_frac": 1e-4}
    if effort.barrier is None and effort.is_patient:
        return {"mu_strategy": "monotone", "bound_push": 1e-3}
    if effort.barrier is None:
        # The damping cancels the barrier's pull on compartments that ought to be dying out.
        damping = {"kappa_d": 1.0, "sigma_max": 0.2} if effort.is_protected else {}
        return {"mu_strategy": "adaptive", "bound_push": 1e-3, "bound_frac": 1e-2} | damping
    push = min(effort.barrier**0.5, 1e-2) * 0.05
    return {
        "mu_strategy": "adaptive" if effort.barrier > 4 * effort.gap else "monotone",
        # Left to itself the barrier climbs again in flat valleys, and the warm start is lost.
        "sigma_max": 1.0,
        "mu_init": effort.barrier,
        "warm_start_init_point": "yes",
        "warm_start_bound_push": push,
        "warm_start_bound_frac": push,
        "warm_start_slack_bound_push": push,
        "warm_start_slack_bound_frac": push,
        "warm_start_mult_bound_push": push,
        "warm_start_mult_init_max": 1e20,
    }
