"""What a model says of the data, for many rows of parameters."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np

from transcribe.arrays import Array, stack, used
from transcribe.ensemble.lockstep import Lockstep, NeedsInterpreter
from transcribe.ensemble.readout import Readout
from transcribe.ensemble.stepwise import Stepwise
from transcribe.errors import ModelError, SolveError
from transcribe.host import checkpoint
from transcribe.modelling.boundary import START
from transcribe.modelling.case import Case
from transcribe.modelling.components import labels_of
from transcribe.modelling.steps import refusal
from transcribe.solvers.estimation.conduct import Conduct

Precision = Literal["glance", "rough", "fair", "fine"]

# For each precision: the integrator's tolerance, and its most steps from one reading to the next.
# Starts get a glance, a search is rough, draws are fair, and estimates are fine.
_EFFORTS = {
    "glance": (2e-3, 1000),
    "rough": (5e-5, 3000),
    "fair": (2e-7, 10_000),
    "fine": (1e-8, 50_000),
}
# A run's readings are good to about this many times its tolerance.
_GROWTH = 30
# Those of the interpreter or of a solve are good to about this share.
_ONE_BY_ONE = 1e-7
# Rows go through the integrator in blocks with about this many states.
_BLOCK = 1500
# A simulation goes on past the last reading by this share of its span, so an impulse there acts.
_PAST_THE_LAST = 1e-3


class Predictor:
    """Rows differ from the case only where `is_varied`. Unless it `may_hurry`, each is simulated
    by the interpreter. `failure` is the last error that a row met, and `on_run` is told how many
    rows are done."""

    def __init__(
        self,
        case: Case,
        conduct: Conduct,
        readout: Readout,
        is_varied: Array,
        may_hurry: bool = True,
    ) -> None:
        _check_steps_stay(case, is_varied)
        self.case, self.conduct, self.readout = case, conduct, readout
        self._is_varied, self.may_hurry = is_varied, may_hurry
        self.failure: Exception | None = None
        self.on_run: Callable[[int], Any] | None = None
        start, last = max(conduct.span(case)[0], case.time_ranges.lower[START]), readout.moments[-1]
        # An output may read any time.
        reads_ahead = case.model.scope.readings(stack([readout.expressions(case.model)]))
        is_bounded = np.isfinite(start) and last > start and not reads_ahead
        self.until = last + _PAST_THE_LAST * (last - start) if is_bounded else np.inf

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: each for name, each in vars(self).items() if name != "_lockstep"}
        return kept | {"on_run": None, "failure": None}

    @cached_property
    def _lockstep(self) -> Lockstep | Stepwise | None:
        if not self.may_hurry or self.until == np.inf:
            return None
        try:
            return self.conduct.lockstep(self.case, self.readout, self._is_varied, self.until)
        except NeedsInterpreter:
            return None

    @property
    def is_quick(self) -> bool:
        return self._lockstep is not None

    @property
    def needs_replay(self) -> bool:
        """Whether its runs might differ from the interpreter's by more than their tolerance."""
        return self._lockstep is not None and not self._lockstep.is_plain

    def accuracy(self, precision: Precision) -> float:
        return _GROWTH * _EFFORTS[precision][0] if self.is_quick else _ONE_BY_ONE

    def __call__(self, values: Array, precision: Precision, are_near: bool = False) -> Array:
        """In the shape (rows, times, columns), and NaN for a row that fails. Rows that `are_near`
        each other and the last one are run alike, so that their differences are smooth."""
        if self._lockstep is None:
            return np.array([self._one(row, are_near) for row in values])
        blocks = 1 if are_near else -(-len(values) * self.case.model.nx // _BLOCK)
        found = []
        for block in np.array_split(values, min(blocks, len(values))) if blocks > 1 else [values]:
            found.append(self._lockstep(block, *_EFFORTS[precision]))
            self._count(len(block))
        return np.concatenate(found)

    def _one(self, values: Array, same_mesh: bool) -> Array:
        checkpoint()
        self._count(1)
        try:
            solution = self.conduct.run(Case(self.case.model, values), self.until, same_mesh)
        except (SolveError, ModelError) as error:
            self.failure = error
            return np.full((len(self.readout.times), len(self.readout.labels)), np.nan)
        return self.readout.off(solution._record)

    def _count(self, rows: int) -> None:
        if self.on_run is not None:
            self.on_run(rows)


def _check_steps_stay(case: Case, is_varied: Array) -> None:
    """Hardly any value of such a parameter would leave the times on the steps."""
    model, statement = case.model, case.model.statement
    if statement.step is None:
        return
    dates = model.events.times[: model.events.switches.start]
    timing = stack([statement.step.every, dates, *(delay.lag for _, delay in statement.delays)])
    for index in np.flatnonzero(used(model.p, timing) & is_varied)[:1]:
        raise refusal(
            f"a fit of {labels_of(statement.parameters)[index]!r}, which sets a time or a lag",
            "Fit the rest for each of its values.",
        )
