"""The search without gradients, which is SciPy's differential evolution."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import SolveError, listing
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.tuning.candidates import CORRECTIONS, Candidates
from transcribe.solvers.tuning.scores import INFEASIBLE, Scorer

# SciPy needs a population of this many.
_FEWEST = 5
# Costs that agree to this share need no further search.
AGREED = 1e-6
# Nor do those that agree to this share of their standard error.
_OF_THE_ERROR = 0.25
# Half of a first population has its variables' shares raised to this power, as a threshold is often
# a small part of its range.
_TOWARDS_ZERO = 3
# A first population's corrections are at most this share of their range.
_CORRECTED = 0.4
# A population that is carried on to other futures is scattered by these shares of each range.
_SCATTER = (0.002, 0.05)
# A descent's last candidate is nudged by these shares of the range.
_NUDGES = np.geomspace(5e-4, 0.03, 6)
OUT_OF_TIME = "time_limit ran out during the search, so a better policy may well exist."


class Population(NamedTuple):
    """Some candidates with their scores, best first."""

    shares: Array
    scores: Array

    @classmethod
    def of(cls, shares: Array, scores: Array, most: int | None = None) -> Population:
        order = np.argsort(scores, kind="stable")[:most]
        return cls(shares[order], scores[order])


def spread_out(candidates: Candidates, count: int) -> Array:
    """The starts, and others all over the ranges."""
    from scipy.stats import qmc

    if not candidates.size:
        return candidates.starts[:1]
    generator, variables = np.random.default_rng(0), candidates.variables
    shares = qmc.Halton(candidates.size, rng=generator).random(count)
    shares[::2, candidates.is_from_zero] **= _TOWARDS_ZERO
    # Most are small, since the noise-free optimum is usually near.
    reach = _CORRECTED * generator.random((count, 1)) ** 2
    common = generator.uniform(-1, 1, (count, 1))
    shares[:, variables:] = 0.5 + reach * (shares[:, variables:] - 0.5 + common / 2)
    return np.vstack([candidates.starts, shares])


def around(population: Population, count: int) -> Array:
    """Its best few, and others scattered about them, so that a search can move again."""
    generator, kept = np.random.default_rng(0), population.shares[: (count + 1) // 2]
    reach = np.geomspace(*_SCATTER, count - len(kept))[:, None]
    centres = kept[np.arange(len(reach)) % min(len(kept), 2)]
    return np.vstack([kept, np.clip(centres + reach * generator.normal(size=centres.shape), 0, 1)])


def along(best: Array, candidates: Candidates) -> Array:
    """With a little more or less of each free control throughout. A descent ends beside a limit, on
    either side of it."""
    controls = np.eye(candidates.free_size).repeat(CORRECTIONS, axis=1)
    ways = np.hstack([np.zeros((len(controls), candidates.variables)), controls])
    return np.clip(best + np.kron(np.append(_NUDGES, -_NUDGES)[:, None], ways), 0, 1)


def evolved(
    scorer: Scorer, first: Array, members: int, generations: int, monitor: Monitor
) -> Population:
    """From the best `members` of the `first` candidates, until their costs agree."""
    from scipy.optimize import differential_evolution

    found = scorer(first)
    population = Population.of(first, found.values, max(members, _FEWEST))
    monitor.iterations, monitor.stage = monitor.iterations + 1, "searching"
    if not first.shape[1] or not generations or monitor.out_of_time:
        return population
    error, known = np.nan_to_num(found.errors[found.values.argmin()]), [population.scores]

    def scores(columns: Array) -> Array:
        # SciPy asks first for those that are known already.
        return known.pop() if known else scorer(columns.T).values

    def should_stop(intermediate_result: Any) -> bool:
        monitor.iterations += 1
        return monitor.out_of_time

    result = differential_evolution(
        scores,
        [(0, 1)] * first.shape[1],
        strategy="randtobest1bin",
        maxiter=generations,
        tol=AGREED,
        atol=_OF_THE_ERROR * error,
        recombination=0.9,
        rng=0,
        callback=should_stop,
        polish=False,
        init=population.shares,
        updating="deferred",
        vectorized=True,
    )
    return Population.of(result.population, result.population_energies)


def failure(scorer: Scorer, best: Array, advice: str = "") -> Exception | None:
    """Why the `best` candidate is no answer, if it is none."""
    found = scorer(best[None])
    if found.values[0] < INFEASIBLE:
        return None
    if np.isnan(scorer.outcomes(best[None])[0]).any():
        return next(iter(scorer.faults.values()))
    names = [
        x.name for x, excess in zip(scorer.limits.each, found.excesses[0], strict=True) if excess
    ]
    return SolveError(
        f"The search found no policy that keeps {listing(names)}. The nearest is this error's "
        f".solution. Widen the variables' bounds, or change the law.{advice}",
        reason="infeasible",
    )
