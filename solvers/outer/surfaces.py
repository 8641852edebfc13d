"""Kinks and triggers: survey a smoothed problem, then solve the smooth pieces that it shows."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array
from transcribe.errors import SolveError
from transcribe.evidence.discontinuities import crossings
from transcribe.evidence.tightness import looseness
from transcribe.evidence.verdict import FIXED_MESH_ERROR, allowed_drift
from transcribe.interpreter.plans import skipped_by
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.surfaces import Surfaces, surfaces_of
from transcribe.modelling.timeline import Timeline
from transcribe.results.expressions import evaluator
from transcribe.results.record import Constant
from transcribe.results.solution import Solution
from transcribe.solvers.outcome import Outcome, amended, restored
from transcribe.solvers.outer.stage import Solve, doubted, lifted, local, restoring, through
from transcribe.solvers.outer.survey import Stay, Survey
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts.guesses import at_rest, simulated, unsimulated
from transcribe.solvers.starts.horizon import horizon_choices
from transcribe.solvers.starts.leads import choices_of_impulses
from transcribe.solvers.starts.policies import declared_or_usual
from transcribe.trajectory.mesh import even_mesh
from transcribe.trajectory.trajectory import Trajectory
from transcribe.transforms.chosen_impulses import ChosenImpulses
from transcribe.transforms.pieces import Passage, Pieces, Structure, slack_name, times_name
from transcribe.transforms.smoothing import Smoothing

# Half of each band, as a share of its level's size. A trigger's narrows until its crossings stand
# apart, while a kink's slack needs no more than the first.
_WIDTHS = (0.05, 0.015, 0.004, 0.001)
# A smoothed problem only has to show which surfaces are met, so it is solved roughly.
_SURVEY_TOL = 1e-4
# Its budget in intervals.
_SURVEY_INTERVALS = 500
# Enough to tell how large the levels are, and whether a slack is loose.
_START_INTERVALS = 32
# Levels that turn out this many times larger than the start's need new bands.
_OUTGROWN = 1e3
# A narrower band that changes the cost by this share has led the solver astray.
_ASTRAY = 0.5
# A loose slack's price is raised by this factor.
_DEARER = 30
# At most this often.
_MOST_RAISES = 4
# To stay in the narrowest band for this share of the horizon is to slide along the threshold.
_SLIDING = 0.02
# A level within this share of its size from zero is on its threshold.
_ON_THRESHOLD = 1e-4


_RIDING = (
    "The cost holds just on one side of it, and the least error would set the trigger off. To stay "
    "on that side, declare a constraint with some margin."
)
_BETWEEN = (
    "Neither side's equations hold there. If a step is meant, say what happens on it, as with "
    "casadi.tanh; if only a slope changes, write it with casadi.fmax."
)


class _Attempt(NamedTuple):
    """`prices` has one for each slack, of which only those that `are_charged` count at first."""

    structure: Structure
    prices: Array
    are_charged: Array
    guess: Solution | None
    is_local: bool


def across_surfaces(
    case: Case, settings: Settings, guess: Solution | None, solve: Solve
) -> Outcome:
    surfaces = surfaces_of(case.model)
    assert surfaces is not None
    if case.model.optional and surfaces.triggers:
        return _best_choice(case, settings, guess, solve)
    search, doubtful = _Search(case, surfaces, settings, solve), None
    for attempt in search.attempts(guess):
        outcome = search.in_pieces(attempt)
        if outcome and (not outcome.doubt or search.has_ridden):
            return outcome
        doubtful = doubtful or outcome
        if settings.monitor.out_of_time and (doubtful or search.rough):
            break
    return doubtful or search.only_smoothed()


def _best_choice(case: Case, settings: Settings, guess: Solution | None, solve: Solve) -> Outcome:
    """Each choice of the optional impulses has crossings of its own."""
    choices, outcomes, failures = choices_of_impulses(case), [], []
    if settings.is_local and guess is not None:
        choices = [skipped_by([guess._record], case.model)]
    for skipped in choices:
        try:
            inner = functools.partial(across_surfaces, solve=solve)
            outcomes.append(through(ChosenImpulses(case, skipped), settings, guess, inner))
        except SolveError as error:
            failures.append(error)
    if not outcomes:
        raise failures[-1]
    sense = case.model.statement.sense
    best = min(outcomes, key=lambda each: sense * each.solution.cost)
    if any(each.reason != "infeasible" for each in failures):
        doubt = "A better choice of optional impulses may exist: the solver failed with one."
        return best._replace(doubt=best.doubt or doubt)
    return best


class _Search:
    """`rough` has the solutions of the smoothed problems so far. It `has_ridden` once it has found
    that the best is to stay just on one side of a threshold."""

    def __init__(self, case: Case, surfaces: Surfaces, settings: Settings, solve: Solve) -> None:
        self._case, self._surfaces, self._settings, self._solve = case, surfaces, settings, solve
        self.rough: list[Solution] = []
        self.has_ridden = self._was_resized = False
        self._failures: list[SolveError] = []
        self._stay = Stay(0, 0.0, 0.0)

    def attempts(self, guess: Solution | None) -> Iterator[_Attempt]:
        case, surfaces, settings = self._case, self._surfaces, self._settings
        yield from self._as_before(guess)
        self._survey = Survey(surfaces, _start(case))
        self._widths = _WIDTHS[0] * self._survey.sizes
        rough = settings.rough(
            max(_SURVEY_TOL, settings.tol), min(_SURVEY_INTERVALS, settings.max_intervals)
        )
        for share in _WIDTHS[: None if surfaces.triggers else 1]:
            try:
                found, widths = self._smoothed(share, rough, guess)
            except SolveError as error:
                self._failures.append(error)
                break
            survey = Survey(surfaces, found._trajectory)
            if self.rough and not found.error + _change(found, self.rough[-1]) < _ASTRAY:
                break
            self.rough.append(found)
            self._survey, self._widths, self._stay = survey, widths, survey.longest_stay(widths)
            structure, times = self._survey.structure(widths)
            if structure.is_plain:
                yield self._attempt(structure, guess or found, is_local=False)
            else:
                # Only a search of all choices can say that the optional impulses are the best.
                yield self._attempt(structure, _with_times(found, times), not case.model.optional)
            if structure.neared:
                fenced = structure._replace(is_fenced=True)
                yield self._attempt(fenced, _with_times(found, times), is_local=True)
        if not (self.rough and surfaces.triggers):
            # Where the survey failed or misled, every kink may draw the optimum.
            passages = (Passage(0.0, ()),) * len(surfaces.triggers)
            structure = Structure(tuple(range(len(surfaces.kinks))), passages)
            yield self._attempt(structure, self.rough[-1] if self.rough else guess, is_local=False)

    def _smoothed(
        self, share: float, settings: Settings, guess: Solution | None
    ) -> tuple[Solution, Array]:
        """And the bands' widths. A start that hardly moves gives bands that smooth nothing, so the
        first solve is made again if its levels outgrow them."""
        if self.rough:
            settings, guess = local(settings), self.rough[-1]
        self._smoothing = Smoothing(self._case, widths := share * self._survey.sizes)
        with restoring(self._smoothing):
            try:
                found, doubt, *_ = self._solve(self._smoothing.case, settings, guess)
            except SolveError as error:
                if error.reason == "infeasible" or not self._is_resized(error.solution):
                    raise
                guess = error.solution and Solution(error.solution._record)
            else:
                if not doubt or not self._is_resized(found):
                    return found, widths
                guess = Solution(found._record)
        return self._smoothed(share, settings, guess)

    def _is_resized(self, last: Solution | None) -> bool:
        if self.rough or self._was_resized or last is None or last._origin is None:
            return False
        survey = Survey(self._surfaces, last._trajectory)
        if np.any(survey.sizes > _OUTGROWN * self._survey.sizes):
            self._survey, self._was_resized = survey, True
        return self._was_resized

    def in_pieces(self, attempt: _Attempt) -> Outcome | None:
        """None unless the pieces' solution is one of the problem itself."""
        case, guess, prices = self._case, attempt.guess, attempt.prices * attempt.are_charged
        settings = local(self._settings) if attempt.is_local else self._settings
        tol = settings.tol if settings.adaptive else FIXED_MESH_ERROR**2
        # With no survey the prices are only guesses, and no mesh mends a slack that is loose.
        is_trial = not self.rough and attempt.guess is None and prices.any()
        trial = settings.rough(
            max(_SURVEY_TOL, settings.tol), min(_START_INTERVALS, settings.max_intervals)
        )
        for _ in range(1 + _MOST_RAISES + is_trial):
            try:
                with restoring(pieces := Pieces(case, attempt.structure, prices)):
                    found, doubt, *_ = self._solve(
                        pieces.case, trial if is_trial else settings, lifted(pieces, guess)
                    )
            except SolveError as error:
                self._failures.append(error)
                return None
            if not self._keeps_its_sides(found, pieces, tol):
                return None
            loose = self._looseness(found, pieces, trial.tol if is_trial else tol)
            if is_trial and loose <= trial.tol:
                guess, is_trial = found, False
                continue
            if loose <= tol:
                if attempt.structure.is_fenced:
                    if (ride := self._ride(found)) is None:
                        return None
                    self.has_ridden, doubt = True, f"{self._sliding(ride)} {_RIDING}"
                return doubted(restored(pieces, found), doubt, max(found.error, loose))
            guess, prices = found, np.maximum(_DEARER * prices, attempt.prices)
        return None

    def only_smoothed(self) -> Outcome:
        """The last resort, with the reason for it."""
        if not self.rough:
            raise self._failures[0]
        last, reason = self.rough[-1], "They could not be located exactly."
        if self._stay.length > _SLIDING * np.ptp(last.t):
            reason = f"{self._sliding(self._stay)} {_BETWEEN}"
        if self._settings.monitor.out_of_time:
            reason = "Raise time_limit."
        change = _change(last, self.rough[-2]) if len(self.rough) > 1 else np.inf
        doubt = f"This solves the problem only with its kinks and triggers smoothed. {reason}"
        return doubted(restored(self._smoothing, last), doubt, last.error + change)

    def _sliding(self, stay: Stay) -> str:
        name = self._surfaces.triggers[stay.trigger].name
        return (
            f"The solution is sliding along the threshold {name} from t={stay.start:.4g} to "
            f"t={stay.end:.4g}."
        )

    def _ride(self, found: Solution) -> Stay | None:
        """Where a fence holds it. None if smoothing does better: then the trigger itself would hold
        it, or is worth crossing."""
        survey, sense = Survey(self._surfaces, found._trajectory), self._case.model.statement.sense
        stay = survey.longest_stay(_ON_THRESHOLD * np.abs(survey.levels).max(axis=0))
        return stay if stay.length and sense * found.cost <= sense * self.rough[-1].cost else None

    def _as_before(self, guess: Solution | None) -> Iterator[_Attempt]:
        """A solution for other parameters most likely has the same pieces."""
        if guess is None or guess._origin is None or self._settings.distrust_guess:
            return
        earlier = guess._origin.trajectory
        known = earlier.model.cache.get(Structure)
        if known is not None and known[0] is self._case.model and not known[1].is_fenced:
            prices = earlier.case.p[len(self._case.p) :]
            yield _Attempt(known[1], prices, np.ones(len(prices), dtype=bool), guess, True)

    def _attempt(self, structure: Structure, guess: Solution | None, is_local: bool) -> _Attempt:
        prices, are_charged = self._survey.slack_prices(self._widths)
        slacks = list(structure.slacks)
        return _Attempt(structure, prices[slacks], are_charged[slacks], guess, is_local)

    def _keeps_its_sides(self, found: Solution, pieces: Pieces, tol: float) -> bool:
        if not self._surfaces.triggers:
            return True
        trajectory = found._trajectory
        if any(each.is_decided and not each.is_pole for each in crossings(trajectory)):
            return False
        survey = Survey(self._surfaces, trajectory)
        # At a crossing itself it is the interval that has a side.
        middles = trajectory.by_interval(survey.times).mean(axis=1)
        signs = evaluator(found._record, pieces.case.model, pieces.signs)[0](middles, False)
        triggers = slice(len(self._surfaces.kinks), None)
        levels = trajectory.by_interval(survey.levels)[..., triggers]
        allowed = allowed_drift(tol) * np.abs(levels).max(axis=(0, 1))
        return bool(np.all(signs[:, None] * levels >= -allowed))

    def _looseness(self, found: Solution, pieces: Pieces, tol: float) -> float:
        trajectory, surfaces = found._trajectory, self._surfaces
        if not pieces.structure.slacks:
            return 0.0
        if trajectory.duals is None or found._origin is None:
            return np.inf
        variables, places = trajectory.variables.copy(), slices(trajectory.model.variables)
        for number in pieces.structure.slacks:
            if not (kink := surfaces.kinks[number]).is_running:
                value = evaluator(found._record, surfaces.model, kink.value)[0](found.t[:1], False)
                variables[places[slack_name(number)]] = value[0]
        return looseness(trajectory, variables, found._origin.scheme, tol)


def _change(found: Solution, earlier: Solution) -> float:
    return abs(found.cost - earlier.cost) / (abs(earlier.cost) + TINY)


def _start(case: Case) -> Trajectory:
    """It only has to tell how large the levels are."""
    variables = horizon_choices(case)[0]
    timeline = Timeline.at(case, variables)
    resting = at_rest(case, timeline, even_mesh(timeline, _START_INTERVALS), variables)
    return simulated(resting, declared_or_usual) or unsimulated(resting, declared_or_usual)


def _with_times(found: Solution, times: list[Array]) -> Solution:
    guesses = {
        times_name(number): Constant("variable", [""] * len(each), each)
        for number, each in enumerate(times)
    }
    return amended(found, constants=found._record.constants | guesses)
