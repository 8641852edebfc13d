"""The arguments of a solve, checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from transcribe.arrays import remembered, stack, used
from transcribe.collocation.schemes import Scheme, scheme_named
from transcribe.errors import ModelError, listing
from transcribe.modelling.components import slices
from transcribe.modelling.model import Model
from transcribe.modelling.values import as_count, as_positive
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.plugins import Plugin

DEFAULT_TOL = 1e-6
MOST_INTERVALS = 1_000_000
MOST_VALUES = 5_000_000
MOST_OPTIONAL_IMPULSES = 10


@dataclass(frozen=True)
class Settings:
    """With `adaptive` false the first mesh is the only one. `barrier_share` is the part of
    `tol` that the NLP solver's own inexactness may use. With `distrust_guess`, a start from
    scratch competes with the guess."""

    scheme: Scheme
    tol: float
    intervals: int | None
    adaptive: bool
    max_intervals: int
    plugin: Plugin
    monitor: Monitor
    barrier_share: float
    distrust_guess: bool = False

    @property
    def accuracy(self) -> float:
        """What a last pass is solved to, at best."""
        return self.barrier_share * self.tol if self.adaptive else 1e-11


def make_settings(
    model: Model,
    tol: float | None = None,
    scheme: str = "hermite-simpson",
    intervals: int | None = None,
    max_intervals: int | None = None,
    time_limit: float | None = None,
    solver: str = "ipopt",
    options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Settings:
    """Check the arguments of `solve`, and refuse at once what is too large."""
    check_solvable(model)
    if len(model.optional) > MOST_OPTIONAL_IMPULSES:
        raise ModelError(
            f"The problem has {len(model.optional)} optional impulses, and the limit is "
            f"{MOST_OPTIONAL_IMPULSES}, since every combination is solved. Make some of them "
            "compulsory, with a size that may be zero."
        )
    most = min(MOST_INTERVALS, MOST_VALUES // (model.nx + model.nu))
    if intervals is not None and (intervals := as_count(intervals, "intervals")) > most:
        raise ModelError(
            f"intervals={intervals:,} is past the limit of {most:,} for a model of this size. "
            "Leave it out and give tol= instead."
        )
    if tol is not None and (tol := as_positive(tol, "tol")) >= 1:
        raise ModelError(f"tol is a relative error and must be below 1, but is {tol:g}.")
    budget = max(min(20_000, most // 10), 2 * (intervals or 0))
    if max_intervals is not None:
        budget = as_count(max_intervals, "max_intervals")
        if budget < (intervals or 0):
            raise ModelError(f"intervals={intervals} is more than max_intervals={budget}.")
    if time_limit is not None:
        time_limit = as_positive(time_limit, "time_limit")
    return Settings(
        scheme=scheme_named(scheme),
        tol=tol or DEFAULT_TOL,
        intervals=intervals,
        adaptive=intervals is None or tol is not None,
        max_intervals=min(budget, most),
        plugin=Plugin(solver, options),
        monitor=Monitor(model.statement.name, time_limit, progress),
        # With many controls the optimum is a flat valley, and its last digits are dear.
        barrier_share=min(0.02 * max(model.nu, 1), 0.3),
    )


@remembered
def check_solvable(model: Model) -> None:
    """Faults that only matter to an optimisation."""
    if model.statement.objective is None:
        raise ModelError("The problem has no objective. Set one with p.minimize or p.maximize.")
    readings = [each.expression for each in model.readings]
    is_used = used(model.u, stack([model.running_terms, *readings]))
    idle = [name for name, part in slices(model.controls).items() if not is_used[part].any()]
    if idle:
        raise ModelError(
            f"Control {listing(idle)} affects nothing: it appears in no rate, constraint or term "
            "of the objective. Use it in p.dynamics, or remove it."
        )
