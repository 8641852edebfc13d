"""Leads, for the choices that a local solver cannot make.

A lead is a series of starts aimed at one local optimum. There is one for each choice of optional
impulses and each promising place for the free times, and one for each event that a free time ends
up pressed against.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from transcribe.arrays import Array
from transcribe.collocation.schemes import HERMITE_SIMPSON, RADAU
from transcribe.collocation.stiffness import decays, is_stiff
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.modelling.timeline import Timeline, reorderings
from transcribe.results.describe import describe
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.solvers.backends.interface import Launch
from transcribe.solvers.refinement.loop import refine
from transcribe.solvers.refinement.records import Start
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts import reuse
from transcribe.solvers.starts.first_mesh import first_mesh, first_start, mesh_like
from transcribe.solvers.starts.guesses import at_rest, simulated
from transcribe.solvers.starts.ladder import Ladder
from transcribe.solvers.starts.policies import plain_variables
from transcribe.solvers.starts.scan import promising_variables
from transcribe.trajectory.mesh import even_mesh
from transcribe.trajectory.trajectory import Trajectory
from transcribe.transforms.smoothed_dates import SmoothedDates

Lead = Iterable[Start]

# A free time crosses this many fixed dates one by one; with more, they are smoothed away first.
_FEW_DATES = 4
# Over more of the fastest time constants than this, explicit steps are too many to pay.
_MOST_DECAYS = 500
_SMOOTHED_TOL = 1e-3
# The dates may make the smoothed problem's times too short, so the last start lengthens them by
# this share.
_STRETCH = 0.05
# The share of `tol` to which an earlier solution is solved again.
_AGAIN = 0.2
# Up to this many switches can slide to their new places when a problem is solved again.
_FEW_SWITCHES = 3
# With more, the earlier solution is taken to have this error, which gives them room under a
# barrier.
_MOVED = 3e-5


def choices_of_impulses(case: Case) -> list[frozenset[str]]:
    """The sets of optional impulses to skip, those with fewer impulses first."""
    optional = case.model.optional
    counts = range(len(optional), -1, -1)
    return [
        frozenset(names) for count in counts for names in itertools.combinations(optional, count)
    ]


def leads(case: Case, settings: Settings, guess: Solution | None) -> Iterator[Lead]:
    for skipped in choices_of_impulses(case):
        branch = case.skipping(skipped) if case.model.optional else case
        fits = guess is not None and skipped == {
            name for name in case.model.optional if guess.impulses.get(name) is None
        }
        if guess is not None and settings.is_local:
            yield from [_from_guess(branch, settings, guess)] * fits
            continue
        # A guess says little about when an impulse is best under other parameters.
        is_trusted = (
            fits and not settings.distrust_guess and not len(branch.model.events.inner_free)
        )
        if guess is not None and fits:
            fallback = itertools.chain.from_iterable(
                _from_scratch(branch, settings) if is_trusted else ()
            )
            yield itertools.chain(_from_guess(branch, settings, guess), fallback)
        if not is_trusted:
            yield from _from_scratch(branch, settings)


def across_events(solved: Trajectory, settings: Settings, visited: set) -> Iterator[Lead]:
    """Each order of the events that one free time reaches, unless it is among those `visited`. See
    test_a_free_end_crosses_a_fixed_date."""
    case, variables = solved.case, solved.variables
    if not case.model.events.free.any():
        return
    visited.add((case.model.skipped, solved.timeline.order))
    for timeline in reorderings(case, solved.timeline, case.event_times(variables)):
        if (key := (case.model.skipped, timeline.order)) not in visited:
            visited.add(key)
            yield _in_order(timeline, solved, settings)


def _in_order(timeline: Timeline, solved: Trajectory, settings: Settings) -> Iterator[Start]:
    """The states as they were, and then as the same policy makes them in this order. See
    test_a_switch_passes_a_corner_of_the_cost."""
    case, variables, record = solved.case, solved.variables, describe(solved)
    yield from _by_name(case, timeline, variables, record, settings)
    mesh = mesh_like(record, timeline, settings)
    copied = reuse.sampled(case, timeline, mesh, variables, record)

    def policy(time: float) -> Array:
        knots = np.arange(len(solved.knot_times))
        return solved.controls(np.interp([time], solved.knot_times, knots), False)[0]

    if guess := simulated(copied, lambda _: policy):
        yield first_start(guess, settings, Launch.NEAR)


def _from_guess(case: Case, settings: Settings, guess: Solution) -> Iterator[Start]:
    """Warm if the guess is of this very model, and else by name."""
    origin = guess._origin
    if (
        origin
        and guess.status != "failed"
        and (carried := reuse.carried_over(case, origin.trajectory))
    ):
        has_switched = origin.scheme.is_damped or settings.scheme.is_explicit
        scheme = origin.scheme if settings.may_switch and has_switched else settings.scheme
        mesh = carried.mesh
        if settings.intervals is not None:
            mesh = reuse.with_degrees_of(first_mesh(carried.timeline, settings), mesh)
        if mesh.intervals <= settings.max_intervals:
            accuracy = max(settings.accuracy, _AGAIN * settings.tol * settings.adaptive)
            # Other parameters move the switches. A few slide, and many need room under a barrier.
            distance = _MOVED if len(mesh.switches) > _FEW_SWITCHES else accuracy
            distance = max(distance, reuse.surprise(carried))
            if 0 < len(mesh.switches) <= _FEW_SWITCHES and not scheme.is_explicit:
                mesh = dataclasses.replace(mesh, sliding=tuple(mesh.switches.tolist()))
            yield Start(carried, mesh, scheme, accuracy, Launch.WARM, False, distance)
    variables = reuse.recorded_variables(case, guess._record)
    yield from _by_name(case, Timeline.at(case, variables), variables, guess._record, settings)


def _by_name(
    case: Case, timeline: Timeline, variables: Array, record: Record, settings: Settings
) -> Iterator[Start]:
    mesh = mesh_like(record, timeline, settings)
    start = first_start(
        reuse.sampled(case, timeline, mesh, variables, record), settings, Launch.NEAR
    )
    yield start
    if settings.may_switch and is_stiff(start.guess):
        yield start._replace(scheme=RADAU, protect=False)


def _from_scratch(case: Case, settings: Settings) -> Iterator[Lead]:
    if settings.scheme.is_explicit and settings.may_switch and _decays_too_fast(case):
        settings = dataclasses.replace(settings, scheme=HERMITE_SIMPSON)
    if not _has_many_dates(case.model):
        for group in promising_variables(case, settings.monitor):
            yield Ladder(case, group, settings)
        return
    transform, rough = SmoothedDates(case), settings.rough(_SMOOTHED_TOL, settings.max_intervals)
    for group in promising_variables(transform.case, settings.monitor):
        answers = (refine(start, rough).best for start in Ladder(transform.case, group, rough))
        found = next(
            (each for each in answers if each.converged or settings.monitor.out_of_time), None
        )
        first: Lead = ()
        if found is not None and found.converged:
            variables = reuse.recorded_variables(case, record := describe(found.trajectory))
            first = _by_name(case, Timeline.at(case, variables), variables, record, settings)
            lengths = case.event_times(variables) - case.event_times(variables)[0]
            longer = np.linalg.lstsq(case.time_slopes(variables), lengths, rcond=None)[0]
            group = [case.variables.clip(variables + each * longer) for each in (0, _STRETCH)]
        yield itertools.chain(first, Ladder(case, group, settings))


def _decays_too_fast(case: Case) -> bool:
    variables = plain_variables(case)
    timeline = Timeline.at(case, variables)
    resting = at_rest(case, timeline, even_mesh(timeline, 1), variables)
    return bool(decays(resting).sum() > _MOST_DECAYS)


def _has_many_dates(model: Model) -> bool:
    """See test_a_free_end_passes_many_dates_at_once."""
    dates = np.count_nonzero(~model.events.required)
    dates += sum(len(signal.times) - 1 for signal in model.statement.signals)
    return bool(model.events.free.any() and dates > _FEW_DATES)
