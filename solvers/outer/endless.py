"""Cut a horizon without end off where a longer one no longer changes the optimal cost."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, finite, stack, used
from transcribe.errors import ModelError, SolveError
from transcribe.evidence.cost_size import CAUTION
from transcribe.interpreter.arguments import given_initial_state, idle_inputs
from transcribe.interpreter.course import span_of
from transcribe.interpreter.dynamics import open_loop
from transcribe.interpreter.plans import skipped_by
from transcribe.interpreter.policy import Policy
from transcribe.interpreter.rates import with_rates
from transcribe.interpreter.recording import sketch
from transcribe.interpreter.settling import (
    GROWTH,
    lengthened,
    never_settles,
    past_growth,
    settled,
    stirring,
)
from transcribe.modelling.case import Case
from transcribe.modelling.endless import cut_at, dated_span, end_parameter
from transcribe.modelling.operations import are_rough, nodes_of
from transcribe.modelling.timeline import Timeline
from transcribe.results.past import Past, recall
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.results.today import continued
from transcribe.solvers.outcome import Outcome, amended
from transcribe.solvers.outer.stage import Solve, doubted, local
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts.guesses import at_rest
from transcribe.solvers.starts.horizon import USUAL_LENGTH, time_scale
from transcribe.solvers.starts.policies import plain_variables
from transcribe.solvers.starts.reuse import recorded_variables
from transcribe.solvers.starts.shifting import cropped, from_today
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import even_mesh

# The share of `tol` for each of the two solves that are compared, and for the tail.
_SHARE = 0.3
# A horizon is far too short while a longer one changes the cost by this share.
_FAR = 3e-3
# Until it is not, solves have this tolerance.
_ROUGH_TOL = 3e-4
# And this budget in intervals.
_ROUGH_INTERVALS = 1000
# The search ends at this many times the first horizon.
_LONGEST = 1e10
# Or at this many, if the cost's growth is not slowing.
_LONGEST_UNSLOWED = 1e5
# An accurate solve is compared with one only this many times as long, since decisions that are
# discounted to nothing are hard to solve for.
_A_LITTLE_LONGER = math.sqrt(1.7)
# No horizon is more than this many times the last.
_LONGEST_STEP = GROWTH**2
# The share of `tol` that the next horizon's tail is aimed at.
_AIM = 0.1
# A tail that keeps this share with each GROWTH of the horizon is not exponential.
_SLOW = 0.3
# A cost on final values is tried over this many times the horizon.
_FOR_FINAL_VALUES = GROWTH**4
# What follows a horizon is compared with what follows at once.
_JUST_LONGER = 1 + 1e-6
# A cost that falls towards zero is measured against this share of the first.
_VANISHED = 1e-4
# The share of a simulation's budget that the search for a first horizon has.
_EFFORT = 0.15
# A simulation at rest is only a hint, so it is left after this many restarts.
_MOST_STOPS = 500
# The share of each control's largest value that is tried after the horizon.
_LITTLE_EFFORT = 0.1
# A first horizon that is too short for the conditions at the end is lengthened this often.
_RETRIES = 3
# Each time by this factor.
_MUCH_LONGER = 8


def to_no_end(case: Case, settings: Settings, guess: Solution | None, solve: Solve) -> Outcome:
    name = end_parameter(case)
    assert name is not None
    if settings.adaptive:
        return _Search(case, name, settings, solve).result(guess)
    # A fixed mesh cannot tell a tail from its own error.
    if guess is None or name not in guess._record.constants:
        free = dataclasses.replace(settings, adaptive=True, intervals=None)
        guess = _Search(case, name, free, solve).result(guess).solution
    found, doubt, *_ = solve(cut_at(case, guess.t[-1]), settings, guess)
    return doubted(found, doubt, found.error + guess.error)


def first_end(case: Case, tol: float) -> tuple[float, bool]:
    """Where the cost settles with the controls at rest, and whether it does. Otherwise a few of the
    model's time scales beyond its last date."""
    variables = plain_variables(case)
    start, last = dated_span(case, variables)
    skipped = frozenset(case.model.optional)
    short = cut_at(case, last + max(last - start, 1.0)).skipping(skipped)
    timeline = Timeline.at(short, variables)
    resting = at_rest(short, timeline, even_mesh(timeline, 1), variables)
    end = last + max(last - start, USUAL_LENGTH * time_scale(resting))

    def run(end: float) -> Record:
        return _at_rest(cut_at(case, end), variables, resting.boundary_states[0], skipped)

    with contextlib.suppress(SolveError, ModelError):
        return settled(run, end, last, tol, "", _EFFORT), True
    return end, False


def _at_rest(
    case: Case,
    variables: Array,
    states: Array,
    skipped: frozenset[str],
    past: Past | None = None,
    effort: Array | float = 0.0,
) -> Record:
    """With the controls as near to `effort` as they can be."""
    span, controls = span_of(case, variables, past), case.controls.clip(idle_inputs(case) + effort)
    table = Curve(np.array(span), controls[None, None])
    policy = Policy(open_loop(case.model), table, np.zeros(0), states, variables, skipped)
    return sketch(case, with_rates(case, policy, past, span), past, _MOST_STOPS)


class _Tail(NamedTuple):
    """The relative `size` of all that is beyond a horizon, and whether the solves' errors could
    account for it."""

    size: float
    is_noise: bool


class _Search:
    """`_solved` has a solution for each horizon so far. At the last `_unseen` of them, an accurate
    solve showed no tail."""

    def __init__(self, case: Case, name: str, settings: Settings, solve: Solve) -> None:
        self._case, self._name, self._settings, self._solve = case, name, settings, solve
        self._fine = dataclasses.replace(settings, tol=_SHARE * settings.tol)
        self._rough = settings.rough(
            max(_ROUGH_TOL, self._fine.tol), min(_ROUGH_INTERVALS, settings.max_intervals)
        )
        self._solved: list[Solution] = []
        self._unseen = 0

    def result(self, guess: Solution | None) -> Outcome:
        end, is_near = first_end(self._case, self._fine.tol)
        settings = self._fine if is_near else self._rough
        outcome = self._first(end, settings, guess)
        try:
            while not self._settings.monitor.out_of_time:
                self._solved.append(found := outcome.solution)
                self._solved.append(longer := self._longer(found, settings))
                tail = self._tail(found, longer, settings)
                error = max(found.error, tail.size + longer.error)
                is_last = error <= self._settings.tol or (tail.is_noise and outcome.doubt)
                if settings is self._fine and (is_last or self._unseen > 1):
                    return doubted(found, outcome.doubt or self._unmeasured(found, error), error)
                if self._has_gone_too_far() or (tail.is_noise and error > _FAR):
                    break
                step = 1.0 if tail.is_noise and settings is self._rough else self._step(tail.size)
                is_far = tail.size > _FAR and step > 1
                settings = self._rough if is_far and step == _LONGEST_STEP else self._fine
                end = max(lengthened(found._record, step), longer.t[-1] if is_far else -np.inf)
                self._solved = [each for each in self._solved if each.t[-1] < end]
                # A short horizon's optimum may only put the trouble off until after its end.
                afresh = dataclasses.replace(settings, distrust_guess=True)
                outcome = self._at(end, afresh, longer if step > 1 else found)
        except SolveError as failure:
            if not self._is_diverging:
                aside = (
                    f"That is with the horizon lengthened beyond t={outcome.solution.t[-1]:.4g}."
                )
                raise SolveError(f"{failure} {aside}", failure.solution, failure.reason) from None
        if self._is_diverging and not self._settings.monitor.out_of_time:
            records = [each._record for each in self._solved if each.error < _FAR]
            raise SolveError(never_settles(records, self._name), self._solved[-1], "unsettled")
        return doubted(outcome.solution, self._unmeasured(outcome.solution, np.inf), np.inf)

    def _at(self, end: float, settings: Settings, guess: Solution | None) -> Outcome:
        if guess is not None and guess.t[-1] != end:
            guess = Solution(cropped(guess._record, guess.t[0], end))
        return self._solve(cut_at(self._case, end), settings, guess)

    def _first(self, end: float, settings: Settings, guess: Solution | None) -> Outcome:
        model = self._case.model
        has_target = model.point_constraints or any(x.final.given.any() for x in model.states)
        start = dated_span(self._case, plain_variables(self._case))[0]
        for _ in range(_RETRIES if has_target else 0):
            with contextlib.suppress(SolveError):
                return self._at(end, local(settings) if guess else settings, guess)
            end = start + _MUCH_LONGER * (end - start)
        return self._at(end, settings, guess)

    def _longer(self, found: Solution, settings: Settings) -> Solution:
        """If that changes nothing but more may happen later, longer still."""
        factor = _A_LITTLE_LONGER if settings is self._fine and not self._is_slow else GROWTH
        cut = cut_at(self._case, lengthened(found._record, factor))
        longer = self._onwards(cut, settings, from_today(found, cut))
        if settings is not self._fine or self._change(found, longer) > self._settings.tol:
            return longer
        record = longer._record
        omen = _stirs(self._case, record, self._settings.tol) or _outgrows(self._case, record)
        has_final = any(each.when == "final" for each in self._case.model.readings)
        if not (end := omen or (has_final and lengthened(record, _FOR_FINAL_VALUES))):
            return longer
        budget = min(len(longer.t) + _ROUGH_INTERVALS, settings.max_intervals)
        probing = dataclasses.replace(settings, max_intervals=budget)
        try:
            guess = Solution(cropped(record, record.edges[0], end))
            further = self._onwards(cut_at(self._case, end), probing, guess, is_needed=bool(omen))
        except (SolveError, ModelError) as failure:
            if isinstance(failure, SolveError) and failure.reason == "infeasible":
                raise
            further = amended(longer, error=np.inf)
        if not further.error < _FAR:
            # With no omen, it is only that decisions discounted to nothing are hard to solve for.
            return amended(longer, error=np.inf) if omen else longer
        is_other = self._change(found, further) > self._settings.tol + CAUTION * further.error
        return further if is_other else longer

    def _onwards(
        self, cut: Case, settings: Settings, guess: Solution | None, is_needed: bool = True
    ) -> Solution:
        """A shorter horizon's optimum is no start for one in which a limit first binds."""
        try:
            return self._solve(cut, local(settings), guess).solution
        except SolveError:
            if not is_needed:
                raise
        return self._solve(cut, settings, None).solution

    def _change(self, found: Solution, other: Solution) -> float:
        size = max(found._cost_size, _VANISHED * abs(self._solved[0].cost))
        return abs(other.cost - found.cost) / size

    def _tail(self, found: Solution, longer: Solution, settings: Settings) -> _Tail:
        """Each stretch is taken to add the same share of the one before, and no less than for a
        running cost of 1/t². What is within the noise at two horizons in a row is no tail."""
        change = self._change(found, longer)
        is_noise = change <= found.error + longer.error
        self._unseen = self._unseen + 1 if is_noise and settings is self._fine else 0
        if self._unseen > 1:
            return _Tail(change, is_noise)
        ratio = _slowing(self._solved[-3:]) if len(self._solved) > 2 and not is_noise else 0.0
        ratio = max(ratio, 1 / GROWTH) ** math.log(np.ptp(longer.t) / np.ptp(found.t), GROWTH)
        return _Tail(change / (1 - ratio) if ratio < 1 else math.inf, is_noise)

    def _step(self, tail: float) -> float:
        """By which to lengthen a horizon that has this tail."""
        aim = _AIM * self._settings.tol
        step = tail / aim if self._is_slow or tail >= 1 else math.log(aim, max(tail, aim))
        return min(max(step, _A_LITTLE_LONGER), _LONGEST_STEP)

    @property
    def _is_slow(self) -> bool:
        return len(self._solved) > 2 and _slowing(self._solved[-3:]) > _SLOW

    @property
    def _is_diverging(self) -> bool:
        """An oscillating cost slows now and then, so the last two ratios count."""
        last = [each for each in self._solved if each.error < _FAR][-4:]
        ratios = [_slowing(last[first : first + 3]) for first in range(len(last) - 2)]
        return max(ratios, default=0) > 1 - _FAR and self._change(*last[-2:]) > 2 * _FAR

    def _has_gone_too_far(self) -> bool:
        growth = np.ptp(self._solved[-1].t) / np.ptp(self._solved[0].t)
        return bool(growth > (_LONGEST_UNSLOWED if self._is_diverging else _LONGEST))

    def _unmeasured(self, found: Solution, error: float) -> str | None:
        if error <= self._settings.tol:
            return None
        advice = "Raise time_limit" if self._settings.monitor.out_of_time else "Loosen tol"
        return (
            f"The horizon is cut off at t={found.t[-1]:.6g}, and what lies beyond could not be "
            f"shown to be within tol. {advice}, or give parameters={{{self._name!r}: ...}}."
        )


def _stirs(case: Case, calm: Record, tol: float) -> float | None:
    """An end by which the cost has stirred again, if it does once the controls come to rest. Or by
    which a little effort would have paid, as it may once a closed season is over."""
    model, end, variables = case.model, calm.edges[-1], recorded_variables(case, calm)

    def run(effort: Array | float, longer: float) -> Record:
        past = recall(cut := cut_at(case, longer), continued(cut, calm, end))
        states = given_initial_state(cut, variables, {}, past)
        more = _at_rest(cut, variables, states, skipped_by([calm], model), past, effort)
        return dataclasses.replace(
            more, cost=calm.cost + more.cost, edges=np.append(calm.edges[0], more.edges[1:])
        )

    def stirred(effort: Array | float) -> Record | None:
        onwards = functools.partial(run, effort)
        with contextlib.suppress(SolveError, ModelError):
            return stirring(onwards, onwards(lengthened(calm, _JUST_LONGER)), tol)
        return None

    if calm.cost and (found := stirred(0.0)):
        return float(found.edges[-1])
    if not _may_have_seasons(case):
        return None
    largest = [np.abs(calm.series[x.name].coefficients).max(axis=(0, 1)) for x in model.controls]
    sizes = np.concatenate([[], *largest])
    sizes = np.where(sizes > 0, sizes, finite(np.ptp(case.controls, axis=0)))
    for sign in (1, -1):
        found = stirred(sign * _LITTLE_EFFORT * sizes)
        if found and model.statement.sense * (found.cost - calm.cost) < 0:
            return float(found.edges[-1])
    return None


def _may_have_seasons(case: Case) -> bool:
    model = case.model
    terms = stack([model.expressions, *(each.expression for each in model.declared_readings)])
    waves = stack(nodes_of(terms, (ca.OP_SIN, ca.OP_COS)))
    return bool(are_rough(model.t, terms).any() or used(model.t, waves).any())


def _outgrows(case: Case, calm: Record) -> float | None:
    """A horizon long enough for a growing state to reach a limit, or to give a cost where there was
    none. `_stirs` sees neither."""
    is_unseen = len(case.model.limits.equal) or not calm.cost
    return past_growth(calm) if is_unseen else None


def _slowing(three: list[Solution]) -> float:
    """What the second lengthening changes the cost by, over what the first did."""
    lengths = np.diff(np.log([np.ptp(each.t) for each in three]))
    first, second = np.abs(np.diff([each.cost for each in three])) / lengths
    return float(second / first) ** (math.log(GROWTH) / lengths.mean()) if first else math.inf
