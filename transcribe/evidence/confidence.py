"""What a sample of futures says of the chance that a new one breaks a limit."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import bdtr, betaincinv, gammaln, logsumexp

CONFIDENCE = 0.95


def upper_limit(broken: int, runs: int, confidence: float = CONFIDENCE) -> float:
    """Clopper and Pearson's, from runs that played no part in choosing the policy."""
    return 1.0 if broken >= runs else float(betaincinv(broken + 1, runs - broken, confidence))


def fewest_runs(allowed: float) -> int:
    """That could show a chance to be within what is `allowed`, if none of them broke the limit."""
    return math.ceil(math.log(1 - CONFIDENCE) / math.log1p(-allowed))


def most_broken(runs: int, allowed: float, confidence: float) -> int:
    """The most of the `runs` that may break a limit, with the `upper_limit` still `allowed`."""
    return max(int(np.sum(bdtr(np.arange(runs), runs, allowed) <= 1 - confidence)) - 1, 0)


def scenario_limit(deciding: int, scenarios: int) -> float:
    """For a plan that was made from independent draws, of which so many were `deciding`. It is
    Theorem 2 of Campi and Garatti, "Wait-and-judge scenario optimization"."""
    if deciding >= scenarios:
        return 1.0
    sizes = np.arange(deciding, scenarios + 1)
    ways = gammaln(sizes + 1) - gammaln(sizes - deciding + 1)

    def gap(kept: float) -> float:
        terms = ways + (sizes - deciding) * math.log(kept)
        return math.log((1 - CONFIDENCE) / (scenarios + 1)) + float(logsumexp(terms) - terms[-1])

    return 1 - brentq(gap, 1e-300, 1.0)
