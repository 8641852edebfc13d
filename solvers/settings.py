"""The arguments of a solve, checked."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, get_args

from transcribe import memory
from transcribe.arrays import remembered, stack, used
from transcribe.collocation.lifted import couplings, is_densely_coupled
from transcribe.collocation.schemes import (
    HERMITE_SIMPSON,
    RUNGE_KUTTA,
    TRAPEZOIDAL,
    Scheme,
    scheme_named,
)
from transcribe.errors import ModelError, listing, unknown_name
from transcribe.evidence.verdict import DEFAULT_TOL
from transcribe.hints import Search
from transcribe.modelling.components import slices
from transcribe.modelling.model import Model
from transcribe.modelling.steps import refusal
from transcribe.modelling.values import as_count, as_limit, as_positive
from transcribe.solvers.backends.interface import Backend
from transcribe.solvers.backends.ipopt import Ipopt
from transcribe.solvers.backends.plugin import Plugin
from transcribe.solvers.monitor import Monitor

MOST_INTERVALS = 1_000_000
MOST_VALUES = 5_000_000
MOST_OPTIONAL_IMPULSES = 10
_USUAL_BUDGET = 20_000
# A fixed mesh is solved this far, since its own error may be anything above rounding.
_ALL_DIGITS = 1e-11
# With many controls the optimum is a flat valley whose last digits are dear, so each control adds
# this to the barrier's share of `tol`.
_SHARE_EACH = 0.02
# Up to this share in all.
_LARGEST_SHARE = 0.3
# The reduced form is dense in the decisions, so it pays only up to this many.
_MOST_DECISIONS = 6000
# And only up to this many for each state that it eliminates.
_DECISIONS_A_STATE = 8
# A control that is not held makes about this many decisions.
_VALUES = 40
# With more couplings than this, the full form takes too long to set up to be a fallback.
_MOST_COUPLINGS = 20_000


@dataclass(frozen=True)
class Settings:
    """With `adaptive` false the mesh of `intervals` is the last. `may_switch` lets the solver turn
    to another scheme where this one fails. `barrier_share` is the part of `tol` that the NLP
    solver's own inexactness may use. With `distrust_guess`, a start from scratch competes with the
    guess. With `suspects_conflict`, one is looked for as soon as a start fails. A solve that
    `is_local` only improves its guess. Whether other strategies are tried too is up to `search`; if
    that is None, they are unless there is a guess or the mesh is fixed."""

    scheme: Scheme
    may_switch: bool
    tol: float
    intervals: int | None
    adaptive: bool
    max_intervals: int
    backend: Backend
    monitor: Monitor
    barrier_share: float
    distrust_guess: bool = False
    suspects_conflict: bool = False
    is_local: bool = False
    search: Search | None = None

    @property
    def accuracy(self) -> float:
        """What a last pass is solved to, at best."""
        return self.barrier_share * self.tol if self.adaptive else _ALL_DIGITS

    def search_for(self, has_guess: bool) -> Search:
        if self.is_local:
            return "local"
        return self.search or ("wide" if self.adaptive and not has_guess else "local")

    def rough(self, tol: float, max_intervals: int) -> Settings:
        """For a solve that only serves as a start or as a diagnosis."""
        return dataclasses.replace(
            self,
            scheme=self.scheme if self.scheme.is_explicit else HERMITE_SIMPSON,
            may_switch=self.may_switch or not self.scheme.is_explicit,
            tol=tol,
            adaptive=True,
            intervals=None,
            max_intervals=max_intervals,
            suspects_conflict=False,
        )


def make_settings(
    model: Model,
    tol: float | None = None,
    scheme: str | None = None,
    intervals: int | None = None,
    max_intervals: int | None = None,
    time_limit: float | None = None,
    solver: str = "ipopt",
    options: Mapping[str, Any] | None = None,
    search: Search | None = None,
    progress: bool | None = None,
) -> Settings:
    """Check the arguments of `solve`, and refuse at once what is too large."""
    check_solvable(model)
    if search is not None and (not isinstance(search, str) or search not in get_args(Search)):
        raise unknown_name("search", search, get_args(Search))
    if len(model.optional) > MOST_OPTIONAL_IMPULSES:
        raise ModelError(
            f"The problem has {len(model.optional)} optional impulses, and the limit is "
            f"{MOST_OPTIONAL_IMPULSES}, since every combination is solved. Make some of them "
            "compulsory, with a size that may be zero."
        )
    if model.statement.step is not None and (scheme is not None or intervals is not None):
        raise refusal("scheme= or intervals=", "Its steps are exact, so it has no mesh to choose.")
    most = min(MOST_INTERVALS, MOST_VALUES // (model.nx + model.nu))
    if intervals is not None and (intervals := as_count(intervals, "intervals")) > most:
        raise ModelError(
            f"intervals={intervals:,} is past the limit of {most:,} for a model of this size. "
            "Leave it out and give tol= instead."
        )
    memory.require(
        (intervals or 0) * (model.nx + model.nu) * memory.BYTES_A_MESH_VALUE,
        f"intervals={intervals}",
        "Leave it out and give tol= instead.",
    )
    if tol is not None and (tol := as_positive(tol, "tol")) >= 1:
        raise ModelError(f"tol is a relative error and must be below 1, but is {tol:g}.")
    budget = max(min(_USUAL_BUDGET, most // 10), 2 * (intervals or 0))
    if as_limit(max_intervals) is not None:
        budget = as_count(max_intervals, "max_intervals")
        if budget < (intervals or 0):
            raise ModelError(f"intervals={intervals} is more than max_intervals={budget}.")
    chosen = _chosen_scheme(model, scheme, solver)
    return Settings(
        scheme=chosen,
        may_switch=scheme is None
        and (not chosen.is_explicit or couplings(model) < _MOST_COUPLINGS),
        tol=tol or DEFAULT_TOL,
        intervals=intervals,
        adaptive=intervals is None or tol is not None,
        max_intervals=min(budget, most),
        backend=Ipopt(options) if solver == "ipopt" else Plugin(solver, options),
        monitor=Monitor(model.statement.name, time_limit, progress),
        barrier_share=min(_SHARE_EACH * max(model.nu, 1), _LARGEST_SHARE),
        search=search,
    )


def _chosen_scheme(model: Model, name: str | None, solver: str) -> Scheme:
    """Many coupled states and few decisions are best served by the reduced form."""
    if name is not None:
        if scheme_named(name).is_explicit and solver != "ipopt":
            raise ModelError(f"scheme={name!r} needs IPOPT, but the solver is {solver!r}.")
        return scheme_named(name)
    if model.statement.step is not None:
        # Every scheme is exact there, and this has the fewest nodes.
        return TRAPEZOIDAL
    if solver != "ipopt" or not is_densely_coupled(model):
        return HERMITE_SIMPSON
    changes = model.events.changes
    values = [1 + len(changes[u.name]) if u.name in changes else _VALUES for u in model.controls]
    decisions = model.nv + sum(
        u.size * each for u, each in zip(model.controls, values, strict=True)
    )
    is_few = decisions <= min(_MOST_DECISIONS, _DECISIONS_A_STATE * model.nx)
    return RUNGE_KUTTA if is_few else HERMITE_SIMPSON


def check_objective(model: Model) -> None:
    if model.statement.objective is None:
        raise ModelError("The problem has no objective. Set one with p.minimize or p.maximize.")


@remembered
def check_solvable(model: Model) -> None:
    """Faults that only matter to an optimisation."""
    check_objective(model)
    statement = model.statement
    uses = [model.running_terms, *(each.expression for each in model.readings)]
    uses += [*(delay.of for _, delay in statement.delays), *statement.noise.values()]
    is_used, places = used(model.u, stack(uses)), slices(model.controls)
    paced = {control.name: rate.name for control, rate in statement.paced}
    for control in model.controls:
        may_jump = control.changes_at is None and control.name not in paced and not statement.step
        if control.initial and may_jump and (not control.levels or control.levels.dwell.is_zero()):
            raise ModelError(
                f"initial= of {control.name!r} binds nothing, as it may jump away at once. Limit "
                "or charge its p.rate, or give it changes_at or a dwell."
            )
    idle = [
        each.name
        for each in model.controls
        if each.kind != "delayed"
        and each.name not in paced
        and not is_used[places[each.name]].any()
    ]
    if idle:
        raise ModelError(
            f"Control {listing(idle)} affects nothing: it appears in no rate, constraint or term "
            "of the objective. Use it in p.dynamics, or remove it."
        )
