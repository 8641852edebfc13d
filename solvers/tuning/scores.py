"""How good some candidates are over a set of futures."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import ModelError, SolveError
from transcribe.modelling.case import Case
from transcribe.results.question import at_risk
from transcribe.results.record import Record
from transcribe.simulating import simulate_case
from transcribe.solvers.chances import ROUNDING
from transcribe.solvers.tuning.candidates import Candidates
from transcribe.stochastic.limits import Limits, usual_sizes
from transcribe.stochastic.sample import blocks_of
from transcribe.stochastic.trial import Trial

# The score of a candidate that breaks a limit is above this, and so above any cost.
INFEASIBLE = 1e100
# A limit counts as broken by at most this many times its size, as it does in a run that fails.
_FAR = 1e3
# A margin is the mean of those for these multiples of the share that is allowed.
_AROUND = (0.5, 0.75, 1.0, 1.25, 1.5)


class Futures(NamedTuple):
    """Each has a row of `parameters`, a weight, and if it is random the key of a stream. A limit
    may be broken in the share of them that it has in `allowed`, if it is named there."""

    parameters: Array
    weights: Array
    risk: float
    allowed: dict[str, float]
    keys: Array | None = None

    def first(self, count: int) -> Futures:
        """Of random ones."""
        assert self.keys is not None
        weights = np.full(count, 1 / count)
        return self._replace(
            parameters=self.parameters[:count], weights=weights, keys=self.keys[:count]
        )


class Scores(NamedTuple):
    """For each candidate: a value that is its cost, or else its distance from the limits; that cost
    and its standard error; and for each limit, the share by which it is passed where that is not
    allowed. The `margins` are those shares with their signs, and less subject to chance."""

    values: Array
    costs: Array
    errors: Array
    excesses: Array
    margins: Array


class Scorer:
    """A limit is kept if it is passed by no more than the `tolerance`, as a share of its size.
    Excesses are in the sizes that the first candidates had. `faults` has the first error of each
    kind that a run has had."""

    limits: Limits
    tolerance: float
    _units: Array | None = None

    def __init__(self, candidates: Candidates, futures: Futures) -> None:
        self.candidates, self.futures, self.faults = candidates, futures, dict[str, Exception]()
        model = candidates.case.model
        # A free control is clipped to its bounds.
        items = (x for x in (*model.states, *model.controls) if x not in candidates.free)
        self.bounded = frozenset({each.name for each in items} - model.statement.slacks.keys())

    def outcomes(self, shares: Array) -> tuple[Array, Array, Array]:
        """By candidate and future: the minimised cost; and the limits' worst rows, and sizes."""
        raise NotImplementedError

    def note(self, fault: Exception) -> None:
        self.faults.setdefault(getattr(fault, "reason", "model"), fault)

    @property
    def left_out(self) -> str | None:
        """A warning. A candidate whose states blow up needs none, as it cannot be the best."""
        if "sliding" in self.faults:
            return (
                "Some candidates slide along a threshold, and were left out, though one of them "
                "may be better. Give the control changes_at=, or give the law a lower threshold "
                "for relaxing."
            )
        if (fault := self.faults.get("model")) is None:
            return None
        return f"Some candidates were left out, though one of them may be better. {fault}"

    def __call__(self, shares: Array) -> Scores:
        (costs, rows, sizes), (_, weights, risk, allowed, keys) = (
            self.outcomes(shares),
            self.futures,
        )
        self._units = usual_sizes(sizes) if self._units is None else self._units
        passed = self.limits.relative(rows - self.tolerance * sizes, self._units)
        order = np.argsort(-passed, axis=1)
        ranked, so_far = np.take_along_axis(passed, order, 1), weights[order].cumsum(axis=1)
        ranked = np.clip(ranked, -1, _FAR)
        excused = np.array([allowed.get(x.name, x.allowed) for x in self.limits.each]) + ROUNDING
        worst = [np.where(so_far <= x * excused, -1, ranked).max(axis=1) for x in _AROUND]
        excesses = np.maximum(worst[len(worst) // 2], 0)
        totals = np.array([at_risk(each, weights, risk) for each in costs])
        distances = np.where(np.isnan(totals), _FAR * (len(excused) + 1), excesses.sum(axis=1))
        values = np.where(distances > 0, INFEASIBLE * (1 + distances), totals)
        errors = costs.std(axis=1) / np.sqrt(len(weights)) * (keys is not None)
        return Scores(values, totals, errors, excesses, np.mean(worst, axis=0))


class SideBySide(Scorer):
    """Every candidate meets the same random numbers in each future."""

    tolerance = 1e-9

    def __init__(self, candidates: Candidates, futures: Futures) -> None:
        super().__init__(candidates, futures)
        case, orders = candidates.case, candidates.orders(candidates.starts[0], is_fed=True)
        is_varied = np.append(candidates.is_tuned, np.any(futures.parameters != case.p, axis=0))
        self._trial = Trial(case, orders, futures.keys is not None, is_varied, self.bounded)
        schedules = candidates.schedules(candidates.starts[:1], np.zeros(1, int))
        self.limits = self._trial.process(self._trial.policy, schedules).limits

    def outcomes(self, shares: Array) -> tuple[Array, Array, Array]:
        candidates, (parameters, weights, _, _, keys) = self.candidates, self.futures
        values, parts = candidates.values(shares), []
        keys = np.zeros(len(weights), np.uint64) if keys is None else keys
        for block in blocks_of(len(shares) * len(weights), candidates.case.model.nx):
            owners, futures = np.divmod(block, len(weights))
            constants = np.hstack([values[owners], parameters[futures]])
            found = self._trial.results(
                constants, keys[futures], candidates.schedules(shares, owners)
            )
            for fault in found.faults[found.faults.astype(bool)]:
                self.note(fault)
            parts.append((found.costs, found.worst, found.sizes))
        costs, rows, sizes = map(np.concatenate, zip(*parts, strict=True))
        shape = len(shares), len(weights), rows.shape[1]
        return costs.reshape(shape[:2]), rows.reshape(shape), sizes.reshape(shape)


class OneByOne(Scorer):
    """By the interpreter, which covers every problem. `latest` has the last candidate's records."""

    tolerance = 1e-6

    def __init__(self, candidates: Candidates, futures: Futures) -> None:
        super().__init__(candidates, futures)
        self.limits = Limits(candidates.case.model, self.bounded)
        self._cases = [Case(candidates.case.model, each) for each in futures.parameters]
        self.latest: list[Record] = []

    def outcomes(self, shares: Array) -> tuple[Array, Array, Array]:
        model, costs = self.candidates.case.model, np.full((len(shares), len(self._cases)), np.nan)
        shape = *costs.shape, self.limits.running[0].numel() + self.limits.once[0].numel()
        rows, sizes = np.full(shape, np.inf), np.zeros(shape)
        for row, own in enumerate(shares):
            orders = self.candidates.orders(own)
            try:
                self.latest = [simulate_case(case, orders)._record for case in self._cases]
            except (ModelError, SolveError) as error:
                self.note(error)
                continue
            costs[row] = [model.statement.sense * each.cost for each in self.latest]
            rows[row], sizes[row] = np.stack(
                [self.limits.in_record(x, model) for x in self.latest], 1
            )
        return costs, rows, sizes
