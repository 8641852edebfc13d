"""Tune on random runs that all candidates share, and then judge on fresh ones."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from transcribe import memory
from transcribe.arrays import TINY, Array
from transcribe.errors import ModelError, SolveError
from transcribe.evidence.confidence import fewest_runs, most_broken, upper_limit
from transcribe.evidence.verdict import status_of
from transcribe.results.means import mean_of
from transcribe.results.question import Question, at_risk
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.solvers.chances import ROUNDING, Answer
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.tuning import evolution
from transcribe.solvers.tuning.candidates import Candidates
from transcribe.solvers.tuning.descent import descended
from transcribe.solvers.tuning.evolution import Population, along, around, evolved, spread_out
from transcribe.solvers.tuning.scores import Futures, SideBySide
from transcribe.stochastic.draws import streams
from transcribe.stochastic.sample import Sample
from transcribe.stochastic.trial import Trial

# The best of many candidates owes something to luck. So the runs that are tuned on must show each
# chance with this confidence, for fresh ones to show it with 95%.
_IN_TUNING = 0.998
# There are this many times as many fresh runs, up to the number that follows; and never fewer.
_FRESH = 10
_MANY_FRESH = 10_000
# This many of them are kept, to be drawn and saved.
_KEPT = 200
# The search begins on this many runs, or on enough for the number that follows to break a limit.
_FIRST_RUNS = 200
_FIRST_BROKEN = 5
# Each later stage has this many times as many, and the last has all.
_GROWTH = 6
# The first candidates are this many times as many as the members of their population.
_FIRST = 6


class _Effort(NamedTuple):
    """A population has the `fewest` members and more for `each` variable. It evolves for 3/4 as
    many generations as it has members, unless there is no variable. Free controls take so many
    `descents`."""

    fewest: int
    each: int
    descents: int

    def members(self, candidates: Candidates) -> int:
        return self.fewest + self.each * candidates.variables

    def generations(self, candidates: Candidates) -> int:
        return round(0.75 * self.members(candidates)) * bool(candidates.variables)


# These tune two thresholds to within the standard error of 1,000 runs.
_FIRST_STAGE = _Effort(fewest=12, each=5, descents=15)
_LATER_STAGE = _Effort(fewest=6, each=2, descents=4)


def sampled(
    question: Question, candidates: Candidates, runs: int, seed: int, monitor: Monitor
) -> Answer:
    model, total = (
        question.case.model,
        runs * (len(question.futures.values) if question.futures else 1),
    )
    memory.require(total * memory.BYTES_A_RUN, f"{total:,} runs")
    _check_shares(question, total)
    chances = {x.name: 1 - x.chance for x in model.statement.constraints if x.chance}
    for name, allowed in chances.items():
        if total < fewest_runs(allowed):
            raise ModelError(
                f"{total} runs are too few to show that {name!r} holds with a chance of "
                f"{1 - allowed:g}, even if all kept it. That takes {fewest_runs(allowed):,}, and "
                f"runs={round(50 / allowed):,} would give a policy that is not needlessly cautious."
            )
    allowed_runs = {name: most_broken(total, x, _IN_TUNING) / total for name, x in chances.items()}
    futures = _futures(question, streams(seed, total, "tuning"))._replace(allowed=allowed_runs)
    best, left_out = candidates.starts[0], None
    if candidates.size:
        best, left_out = _tuned(candidates, futures, monitor)
    advice = " A limit that chance can break needs chance= or penalty=."
    error = evolution.failure(
        SideBySide(candidates, futures),
        best,
        advice * (len(chances) < len(model.statement.constraints)),
    )
    if error is not None and getattr(error, "reason", "") != "infeasible":
        raise error
    fresh = _futures(question, streams(seed, max(total, min(_FRESH * total, _MANY_FRESH))))
    record = candidates.shown(_judged(candidates, best, fresh))
    if error is not None:
        failed = dataclasses.replace(record, status=status_of("failed"))
        raise SolveError(str(error), Solution(failed, question=question), "infeasible")
    doubt = evolution.OUT_OF_TIME if monitor.out_of_time else None
    record = dataclasses.replace(record, status=status_of("sampled", doubt))
    return Solution(record, question=question), doubt or _unconfirmed(record, chances) or left_out


def _check_shares(question: Question, total: int) -> None:
    """A scenario with no run would count neither in the cost nor in the constraints."""
    weights = question.futures.outlook.weights if question.futures else [1.0]
    if (lightest := min(weights)) * total < 1 - ROUNDING:
        enough = f"give runs={np.ceil(1 / (lightest * len(weights))):.0f}, " if lightest else ""
        raise ModelError(
            f"The {total:,} runs are shared out by weight, so a scenario of weight {lightest:g} "
            f"would get none. You may {enough}raise its weight, or leave it out."
        )


def _futures(question: Question, keys: Array) -> Futures:
    """Each scenario gets its share of the runs, and of the first few of them too."""
    weights = np.full(len(keys), 1 / len(keys))
    if question.futures is None:
        return Futures(np.tile(question.case.p, (len(keys), 1)), weights, 0.0, {}, keys)
    outlook, values = question.futures
    golden = (np.arange(len(keys)) * (np.sqrt(5) - 1) / 2) % 1
    places = (golden.argsort().argsort() + 0.5) / len(keys)
    return Futures(
        values[np.cumsum(outlook.weights).searchsorted(places)], weights, outlook.risk, {}, keys
    )


def _tuned(candidates: Candidates, futures: Futures, monitor: Monitor) -> tuple[Array, str | None]:
    """On a few of the runs, and then on more and more. Also why any candidates were left out."""
    total, rarest = len(futures.weights), min(filter(None, futures.allowed.values()), default=1.0)
    count = min(max(_FIRST_RUNS, round(_FIRST_BROKEN / rarest)), total)
    effort, found, left_out = _FIRST_STAGE, None, None
    while True:
        scorer, members = SideBySide(candidates, futures.first(count)), effort.members(candidates)
        first = around(found, members) if found else spread_out(candidates, _FIRST * members)
        found = evolved(scorer, first, members, effort.generations(candidates), monitor)
        if candidates.free:
            path = descended(scorer, found.shares[0], effort.descents, monitor)
            nearby = np.vstack([found.shares[:1], path, along(path[0], candidates)])
            found = Population.of(nearby, scorer(nearby).values)
        left_out = left_out or scorer.left_out
        if count == total:
            return found.shares[0], left_out
        count, effort = min(_GROWTH * count, total), _LATER_STAGE


def _judged(candidates: Candidates, best: Array, fresh: Futures) -> Record:
    case, model, count = candidates.case, candidates.case.model, len(fresh.weights)
    is_varied = np.append(np.zeros(model.nv, bool), np.any(fresh.parameters != case.p, axis=0))
    trial = Trial(case, candidates.orders(best), True, is_varied)
    constants = np.hstack([np.tile(trial.nominal[: model.nv], (count, 1)), fresh.parameters])
    assert fresh.keys is not None
    sample = Sample(trial, constants, fresh.keys)
    for block in sample.blocks():
        results = trial.results(constants[block], fresh.keys[block])
        for fault in results.faults[results.faults.astype(bool)][:1]:
            raise SolveError(f"The best policy fails in a fresh run. {fault}", reason="undefined")
        sample.keep(block, results)
    briefs, kept = list(sample.records.briefs.values()), range(min(_KEPT, count))
    sample.trace(kept)
    plan = mean_of([sample.records[number] for number in kept], np.full(len(kept), 1 / len(kept)))
    outputs = {
        name: dataclasses.replace(
            each, value=np.mean([x.constants[name].value for x in briefs], axis=0)
        )
        for name, each in briefs[0].constants.items()
        if each.kind == "output"
    }
    costs = model.statement.sense * np.array([each.cost for each in briefs])
    cost = at_risk(costs, fresh.weights, fresh.risk)
    broken = {
        x.name: sum(each.excess.get(x.name, 0) > 0 for each in briefs)
        for x in model.statement.constraints
    }
    return dataclasses.replace(
        plan,
        cost=model.statement.sense * cost,
        error=_standard_error(costs, fresh.risk) / (abs(cost) + TINY),
        constants=plan.constants | outputs,
        runs=count,
        breach={name: upper_limit(each, count) for name, each in broken.items()},
    )


def _standard_error(costs: Array, risk: float) -> float:
    """The mean of a tail varies as the excess over its quantile does. The worst has no bound."""
    if risk == 1:
        return np.inf
    excesses = np.maximum(costs - np.quantile(costs, risk), 0) / (1 - risk)
    return float(excesses.std(ddof=1) / np.sqrt(len(costs)))


def _unconfirmed(record: Record, chances: dict[str, float]) -> str | None:
    for name, allowed in chances.items():
        if record.breach[name] > allowed:
            return (
                f"Fresh runs show only that {name!r} is broken with a chance of at most "
                f"{record.breach[name]:.2%}, and {allowed:.2%} was allowed. Tune on more runs."
            )
    return None
