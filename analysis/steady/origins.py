"""Where the infected were before their infection."""

from __future__ import annotations

import itertools

import numpy as np

from transcribe.analysis.steady.split import ROUNDING, Split
from transcribe.arrays import Array, finite

# Parameters are changed by up to this share, so that two rates are equal by no coincidence.
_NUDGE = 0.01
# The ways out of a compartment are tried in every combination, up to this many.
_MOST_EXITS = 10


def returning(split: Split) -> Array:
    """The matrix that moves the infected back to the susceptible state that supplies most of them.
    What is not known to be people, such as bacteria in water, goes nowhere."""
    field, infected = split.field, split.infected
    states = field.random_states(1)[0]
    nudges = np.random.default_rng(0).uniform(1 - _NUDGE, 1, len(field.case.p))
    new = finite(split.slopes(states)[0])
    others = finite(split.slopes(states * ~infected, field.case.p * nudges)[1])
    is_susceptible = ~infected & (others[:, infected] < 0).any(axis=1)
    supplies = new.clip(0) * np.nan_to_num(field.case.initial) * is_susceptible
    origins = {x: int(supplies[x].argmax()) for x in np.flatnonzero(supplies.any(axis=1)).tolist()}
    pending = list(origins)
    for stage in pending:
        for later in np.flatnonzero(infected & _entered_from(split, others, stage)).tolist():
            if later not in origins:
                origins[later] = origins[stage]
                pending.append(later)
    matrix = np.diag(1.0 * ~infected)
    matrix[list(origins.values()), list(origins)] = 1
    return matrix


def _entered_from(split: Split, slopes: Array, stage: int) -> Array:
    """The states to which people move on: by a declared flow, or with gains that add up to just
    what the `stage` loses."""
    labels = split.field.labels
    flows = split.field.model.statement.flows
    pairs = {pair for each in flows for pair in zip(each.sources, each.targets, strict=True)}
    is_entered = np.array([(labels[stage], each) in pairs for each in labels])
    gains, loss = slopes[:, stage], -slopes[stage, stage]
    exits = np.flatnonzero(gains > 0)[:_MOST_EXITS]
    for count in range(1, len(exits) + 1):
        for chosen in map(list, itertools.combinations(exits, count)):
            is_entered[chosen] |= abs(gains[chosen].sum() - loss) <= ROUNDING * loss
    return is_entered
