"""Tune a law that jumps, on the noise-free model. The interpreter has the last word."""

from __future__ import annotations

import dataclasses

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import SolveError
from transcribe.evidence.verdict import status_of
from transcribe.results.means import mean_of
from transcribe.results.question import Imposed, Question, at_risk
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.solvers.chances import Answer, with_breaches
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.tuning import evolution
from transcribe.solvers.tuning.candidates import Candidates
from transcribe.solvers.tuning.evolution import Population, around, evolved, spread_out
from transcribe.solvers.tuning.scores import INFEASIBLE, Futures, OneByOne, Scorer, SideBySide
from transcribe.stochastic.trial import obstacle

# A generation of up to this many copies takes little longer than one copy does.
_COPIES = 2000
# Side by side, a population has between these numbers of members for each number that is tuned.
_MEMBERS = (10, 60)
# The first candidates are this many times as many.
_FIRST = 10
# It evolves for at most this many generations, and this many more for each number.
_GENERATIONS = (40, 20)
# One by one, there are this many members for each number, and half the generations.
_MEMBERS_ONE_BY_ONE = 8
# The interpreter confirms a cost if it agrees to this share.
_CONFIRMED = 1e-4
# A variable is centred among the values that cost at most this share more.
_AS_GOOD = 1e-5
# Those are sought at these shares of its range, on either side.
_OFFSETS = np.geomspace(1e-7, 1, 57)
# Each end of their range is then found among this many values.
_EDGES = 50


def searched(question: Question, candidates: Candidates, monitor: Monitor) -> Answer:
    futures = Futures(question.case.p[None], np.ones(1), 0.0, {})
    if question.futures is not None:
        outlook, values = question.futures
        futures = Futures(values, np.array(outlook.weights), outlook.risk, {})
    judge, size = OneByOne(candidates, futures), candidates.size
    members, generations = _MEMBERS_ONE_BY_ONE * size, _GENERATIONS[0] + _GENERATIONS[1] * size
    scorer: Scorer = judge
    if size and not obstacle(question.case):
        scorer = SideBySide(candidates, futures)
        many = min(max(_COPIES // len(futures.weights), size * _MEMBERS[0]), size * _MEMBERS[1])
        found = evolved(scorer, spread_out(candidates, _FIRST * many), many, generations, monitor)
        best = _centred(scorer, found.shares[0], found.scores[0])
        first = around(Population(np.vstack([best, found.shares]), found.scores), members)
        both = np.minimum([judge(best[None]).values[0], found.scores[0]], INFEASIBLE)
        is_confirmed = np.isclose(both[0], both[1], _CONFIRMED, 0)
    else:
        first, is_confirmed = spread_out(candidates, _FIRST * members), False
    if not is_confirmed:
        best = evolved(judge, first, members, generations // 2, monitor).shares[0]
    error = evolution.failure(judge, best)
    if error is not None and getattr(error, "reason", "") != "infeasible":
        raise error
    doubt = evolution.OUT_OF_TIME if monitor.out_of_time else None
    status = status_of("failed") if error else status_of("searched", doubt)
    record = candidates.shown(_record(question, candidates, judge.latest, status))
    solution = Solution(record, question=question)
    if error is not None:
        raise SolveError(str(error), solution, "infeasible")
    return solution, doubt or scorer.left_out


def _centred(scorer: Scorer, best: Array, score: float) -> Array:
    """A weekly rule does the same for a whole range of a threshold. The middle of that can be
    rounded and announced, where its edge cannot."""
    for column in range(scorer.candidates.variables if score < INFEASIBLE else 0):
        is_moved, offsets = np.arange(len(best)) == column, np.outer([-1, 1], [0, *_OFFSETS, 1])
        for _ in range(2):
            tried = np.clip(best + offsets[..., None] * is_moved, 0, 1)
            scores = scorer(np.concatenate(tried[:, 1:-1])).values.reshape(2, -1)
            last = np.cumprod(scores <= score + _AS_GOOD * abs(score), axis=1).sum(axis=1)
            within, beyond = offsets[[0, 1], last], offsets[[0, 1], last + 1]
            offsets = np.linspace(within, beyond, _EDGES).T
        middle = np.where(is_moved, np.clip(best[column] + within, 0, 1).mean(), best)
        # Where the cost does change with it, the best value stays.
        if scorer(middle[None]).values[0] <= score + evolution.AGREED * abs(score) / 10:
            best = middle
    return best


def _record(
    question: Question, candidates: Candidates, records: list[Record], status: str
) -> Record:
    if question.futures is None:
        return dataclasses.replace(records[0], status=status)
    outlook, sense = question.futures.outlook, question.case.model.statement.sense
    costs, weights = np.array([each.cost for each in records]), np.array(outlook.weights)
    plan = dataclasses.replace(
        mean_of(records, weights),
        status=status,
        cost=sense * at_risk(sense * costs, weights, outlook.risk),
    )
    return with_breaches(plan, question._replace(imposed=Imposed(plan.rules, {})), candidates.size)
