"""The loop over meshes."""

from __future__ import annotations

from transcribe.evidence.chatter import chattering
from transcribe.solvers.backends.interface import Status
from transcribe.solvers.refinement.history import History
from transcribe.solvers.refinement.one_pass import log, run_pass
from transcribe.solvers.refinement.records import Answer, Start, Stop
from transcribe.solvers.refinement.steps import STEPS, Offer
from transcribe.solvers.settings import Settings

# Refinement gives up after this many passes without headway.
_MOST_STALE = 5
# Or after this many, once the mesh has outgrown the best one.
_STALE_WHEN_OUTGROWN = 2
# That is, by this factor and then this many intervals.
_OUTGROWN = (4, 200)
# This many passes in a row may run out of iterations, each on a larger mesh.
_MOST_UNFINISHED = 3
# One fewer may, on more intervals than this.
_DEAR_MESH = 1000
# Only an estimate under this is trusted to rule an answer out.
_TRUSTED_ERROR = 1e-2
# Setting a solve up, its first step and reading its result take about as long as this many steps.
_FIXED_WORK = 5


def refine(start: Start, settings: Settings, to_beat: float = float("inf")) -> Answer:
    """Take the first step that offers itself, until none does or there is a reason to stop."""
    history = History(run_pass(start, settings))
    while (stop := _reason_to_stop(history, settings, to_beat)) is None:
        if (step := _next_step(history, settings)) is None:
            break
        name, offer = step
        history.taken[name] += 1
        history.refused.add(name)
        for attempt in offer.starts:
            if not _has_time_for(attempt, history, settings):
                break
            history.last = run_pass(attempt, settings)
            if offer.accepts(history.last):
                history.accept(history.last, offer.is_fresh)
                break
    if history.best.is_optimal and (
        settings.adaptive or history.largest >= (settings.intervals or 0)
    ):
        stop = Stop.OPTIMAL
    return Answer(start, history.best, history.last, stop or _reason_for_no_step(history))


def _next_step(history: History, settings: Settings) -> tuple[str, Offer] | None:
    for step, most in STEPS.items():
        is_open = step.__name__ not in history.refused and history.taken[step.__name__] < most
        if is_open and (offer := step(history.accepted[-1], history, settings)):
            log.debug("next: %s", step.__name__)
            return step.__name__, offer
    return None


def _reason_to_stop(history: History, settings: Settings, to_beat: float) -> Stop | None:
    found = history.accepted[-1]
    if settings.monitor.out_of_time:
        return Stop.OUT_OF_TIME
    if not found.converged:
        return Stop.FAILED
    estimate = found.verdict.estimate
    if found.lowest > to_beat and found.error < _TRUSTED_ERROR and not estimate.is_trapped.any():
        return Stop.BEATEN
    if estimate.is_mostly_trapped and chattering(estimate):
        return Stop.CHATTERS
    most = _MOST_UNFINISHED - (found.start.mesh.intervals > _DEAR_MESH)
    if sum(not each.has_settled for each in history.accepted[-most:]) == most:
        return Stop.CRAWLS
    factor, more = _OUTGROWN
    is_outgrown = found.start.mesh.intervals > factor * history.best.start.mesh.intervals + more
    if history.stale >= (_STALE_WHEN_OUTGROWN if is_outgrown else _MOST_STALE):
        return Stop.CHATTERS if chattering(estimate) else Stop.STALLED
    return None


def _reason_for_no_step(history: History) -> Stop:
    if history.last.result.status is Status.INFEASIBLE:
        return Stop.INFEASIBLE
    has_failed = bool(history.refused & {"refine", "enlarge"}) or history.taken["refine"] == max(
        STEPS.values()
    )
    return Stop.STALLED if has_failed else Stop.OUT_OF_INTERVALS


def _has_time_for(start: Start, history: History, settings: Settings) -> bool:
    last, intervals = history.last, start.mesh.intervals
    settings.monitor.stage = f"{intervals} intervals, error {history.accepted[-1].error:.0e}"
    fixed_work = last.seconds * _FIXED_WORK / (last.result.iterations + _FIXED_WORK)
    return settings.monitor.affords(fixed_work * intervals / last.start.mesh.intervals)
