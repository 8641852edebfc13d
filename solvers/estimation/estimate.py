"""From data to the highest peak, with every reason to doubt it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, Literal

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import ModelError, SolveError, listing
from transcribe.host import leaving_when
from transcribe.modelling.case import Case, parameter_named, parameter_values
from transcribe.results.solution import Solution
from transcribe.solvers.estimation.conduct import Conduct, Optimising
from transcribe.solvers.estimation.coordinates import Coordinates
from transcribe.solvers.estimation.draws import Sampler
from transcribe.solvers.estimation.misfits import misfits
from transcribe.solvers.estimation.observations import Observations
from transcribe.solvers.estimation.posterior import Point, Posterior
from transcribe.solvers.estimation.search import peaks_of
from transcribe.solvers.estimation.spread import spread_at
from transcribe.solvers.estimation.walks import with_paths
from transcribe.solvers.estimation.wanted import Wanted

FitStatus = Literal["optimal", "inaccurate", "misfit", "ambiguous"]

# The quick runs agree with the interpreter if they are within this share of the noise.
_AGREED = 0.02
# Or within this share of the data, where those have next to no noise.
_ROUNDING = 1e-6
# A first count is of one period, and not since the start, if that gains this much log-likelihood.
_BURN_IN = 3.0
# Another peak is a rival if it is lower by less than this.
_RIVAL_HEIGHT = 2.0
# It must also be this many standard errors away.
_RIVAL_DISTANCE = 5.0
# Where errors are next to nothing, it must still differ by this share.
_RIVAL_SHARE = 0.02
# A column shows its noise if the estimates leave it this many observations.
_LEAST_FREEDOM = 0.5


class Estimate:
    """The first of the `peaks` is the `peak`. The search `was_cut_short` if time ran out."""

    def __init__(self, posterior: Posterior, peaks: list[Point], was_cut_short: bool) -> None:
        self.posterior, self.peaks, self.peak = posterior, peaks, peaks[0]
        self.coordinates, self.seen = posterior.coordinates, posterior.seen
        self.conduct, self.was_cut_short = posterior.predictor.conduct, was_cut_short
        self.spread = spread_at(posterior, self.peak)
        self.values = self.coordinates.values(self.peak.x[None])[0]

    def __getstate__(self) -> dict[str, Any]:
        # The policy may not pickle, and the trajectory could not be made without it.
        return vars(self) | {"solution": self.solution}

    @cached_property
    def _run(self) -> Solution:
        case = Case(self.coordinates.case.model, self.values)
        try:
            return self.conduct.run(case)
        except SolveError:
            # The model may break down only after the data.
            return self.conduct.run(case, self.posterior.predictor.until)

    @property
    def modelled(self) -> Array:
        """In the shape of the data, and NaN where those are missing."""
        table = np.full(self.seen.values.shape, np.nan)
        table[self.seen.is_present] = self.peak.means[: self.posterior.count]
        return table

    @cached_property
    def solution(self) -> Solution:
        if not (dates := self.coordinates.dates):
            return self._run
        record = with_paths(self._run._record, self.coordinates.declared.model, dates)
        return Solution(record, question=self._run._question)

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.posterior, self.peak, ~np.isfinite(self.spread.errors))

    @property
    def estimates(self) -> Array:
        return self.values[self.coordinates.wanted.places]

    @property
    def standard_errors(self) -> Array:
        errors = self.spread.errors * np.where(self.coordinates.is_log, np.exp(self.peak.x), 1.0)
        return errors[: len(self.estimates)]

    def is_replayed(self) -> bool:
        """Whether the interpreter's run gives the means that the search went by."""
        posterior, peak = self.posterior, self.peak
        table = self.seen.readout.off(self._run._record)
        replayed = posterior.completed(peak.x[None], table[self.seen.is_present][None])[0]
        for each, dispersion in zip(posterior.of_data, peak.dispersions, strict=False):
            deviations = each.noise.deviations(peak.means[each.rows], dispersion)
            allowed = _AGREED * deviations + _ROUNDING * posterior.typical[each.rows]
            if not np.all(np.abs(replayed - peak.means)[each.rows] <= allowed):
                return False
        return True

    @cached_property
    def doubts(self) -> dict[FitStatus, list[str]]:
        """Sentences, under the status that each calls for. The gravest come first."""
        found: dict[FitStatus, list[str]] = {
            "inaccurate": list(self._inaccuracies()),
            "misfit": misfits(self.posterior, self.peak),
            "ambiguous": list(self._ambiguities()),
        }
        return {status: each for status, each in found.items() if each}

    @property
    def reasons(self) -> list[str]:
        """All the sentences of the `doubts`."""
        return [each for own in self.doubts.values() for each in own]

    def _inaccuracies(self) -> Iterator[str]:
        if self.was_cut_short:
            yield "time_limit ran out before its search was over."
        elif not self.peak.has_converged:
            yield "Its search did not converge. Narrower bounds or a guess= may help."
        if isinstance(self.conduct, Optimising) and self._run.status == "inaccurate":
            yield "The solve at its estimates is inaccurate."

    def _ambiguities(self) -> Iterator[str]:
        posterior, labels = self.posterior, self.coordinates.wanted.labels
        for rival in self.peaks[1:]:
            apart = (np.abs(rival.x - self.peak.x) / self.spread.errors)[: len(labels)]
            sizes = posterior.sizes(self.peak.x, self.peak.floors)[: len(labels)]
            is_far = (apart > _RIVAL_DISTANCE) & (
                np.abs(rival.x - self.peak.x)[: len(labels)] > _RIVAL_SHARE * sizes
            )
            if abs(rival.height - self.peak.height) < _RIVAL_HEIGHT and is_far.any():
                values = self.coordinates.natural(rival.x)
                shown = ", ".join(f"{labels[n]}={values[n]:.4g}" for n in np.flatnonzero(is_far))
                yield (
                    f"The data fit about as well with {shown}, which the standard errors rule out. "
                    "Choose between the two with bounds or priors=."
                )
                break
        if len(posterior.of_data) == 1 or self.coordinates.levels:
            return
        for each, freedom in zip(posterior.of_data, self.spread.freedoms, strict=True):
            if each.known is None and freedom < _LEAST_FREEDOM:
                columns = (
                    self.seen.readout.labels[n] for n in np.unique(posterior.columns[each.rows])
                )
                yield (
                    f"It passes through every value of {listing(columns)}, so nothing shows their "
                    "noise. Give its size in noise=."
                )


@dataclasses.dataclass(frozen=True)
class Study:
    """What is asked of any data. `case` has the values of all that is not `wanted`. The search
    stops once it `is_overdue`, and tells `on_run` how many runs it makes."""

    case: Case
    wanted: Wanted
    conduct: Conduct
    is_overdue: Callable[[], bool] = bool
    on_run: Callable[[int], Any] | None = None

    def estimate(self, seen: Observations, guess: Estimate | Mapping[str, Any] | None) -> Estimate:
        """A first count that may follow a burn-in is read in whichever way the data bear out."""
        found = self._estimate(seen, guess)
        if seen.may_follow_burn_in:
            other = self._estimate(seen.after_burn_in(), guess)
            return other if other.peak.height > found.peak.height + _BURN_IN else found
        return found

    def _estimate(self, seen: Observations, guess: Estimate | Mapping[str, Any] | None) -> Estimate:
        coordinates = Coordinates(self.case, self.wanted, seen.last)
        start = None if guess is None else _start_from(guess, coordinates)
        found = self._searched(Posterior(coordinates, seen, self.conduct), start)
        predictor = found.posterior.predictor
        if (
            not found.was_cut_short
            and (predictor.needs_replay or (predictor.is_quick and found.doubts))
            and not found.is_replayed()
        ):
            slow = Posterior(coordinates, seen, self.conduct, may_hurry=False)
            return self._searched(slow, found.peak.x)
        return found

    def _searched(self, posterior: Posterior, guess: Array | None) -> Estimate:
        predictor, coordinates = posterior.predictor, posterior.coordinates
        # This finds any fault in the policy, before the clock can hide it.
        predictor.on_run, _ = self.on_run, predictor.is_quick
        with leaving_when(self.is_overdue):
            peaks = peaks_of(posterior, guess)
        was_cut_short = self.is_overdue()
        if not peaks or peaks[0].jacobian is None:
            x = peaks[0].x if peaks else coordinates.start if guess is None else guess
            found = posterior.at(x, "fine")
            # Slow runs leave no time for a Jacobian, and then nothing is known of the errors.
            none = np.zeros((len(found.means), len(x)))
            peaks = [found._replace(jacobian=none) if found.jacobian is None else found]
        predictor.on_run = None
        if peaks[0].height == -np.inf:
            # A run by itself says why it fails.
            self.conduct.run(coordinates.case, predictor.until)
            raise predictor.failure or ModelError("The model gives no finite value for the data.")
        return Estimate(posterior, peaks, was_cut_short)


def _start_from(guess: Estimate | Mapping[str, Any], coordinates: Coordinates) -> Array:
    """Whatever the guess lacks is as declared. A walk goes on from its last level."""
    declared, wanted = coordinates.declared, coordinates.wanted
    if not isinstance(guess, Estimate):
        for name in guess:
            if not set(parameter_named(declared.model, name)[1]) & set(wanted.places):
                raise ModelError(f"guess= has {name!r}, which is not estimated.")
        return coordinates.steady(
            parameter_values(declared.model, guess, declared.p)[wanted.places]
        )
    theirs, natural = guess.coordinates, guess.coordinates.natural(guess.peak.x)
    known = dict(zip(theirs.wanted.labels, natural, strict=False))
    values = [
        known.get(x, own) for x, own in zip(wanted.labels, declared.p[wanted.places], strict=True)
    ]
    start = coordinates.natural(coordinates.steady(np.array(values)))
    paths = dict(zip(theirs.dates, theirs.levels, strict=True))
    for (label, dates), own in zip(coordinates.dates.items(), coordinates.levels, strict=True):
        if label in paths:
            periods = theirs.dates[label].searchsorted(np.append(-np.inf, dates), side="right")
            start[own] = natural[paths[label][periods]]
    return coordinates.of(start)
