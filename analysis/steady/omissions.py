"""Transmission that is on the wrong side of a split. Whatever it is, the number is then still a
threshold at one; but it is not R0."""

from __future__ import annotations

import numpy as np

from transcribe.analysis.steady.split import ROUNDING, Split
from transcribe.arrays import finite
from transcribe.errors import ModelError
from transcribe.host import warn

# Two terms are multiples of each other if their ratio is the same at this many random states.
_TRIALS = 3
# It is the same within this share.
_SAME_RATIO = 1e-6


def check_transmission(split: Split) -> None:
    """Recovery and progression do not depend on the number of susceptibles."""
    labels, multiples = split.field.labels, _multiples_of_new_infections(split)
    for row in (row for row, entry, _, ratio in multiples if row == entry and ratio < 0):
        raise ModelError(
            f"new= has more infections in {labels[row]!r} than its rate has. Give the term as it "
            "is in the rate, with any factor for a control."
        )
    gains = [(row, state) for row, _, state, ratio in multiples if ratio > 0]
    for row, state in (gains or _gains_that_rise(split))[:1]:
        warn(
            f"Beside its new infections, {labels[row]!r} has a gain that rises with "
            f"{labels[state]!r}. If that is transmission, add it to new=; the number is otherwise "
            "a threshold, but not R0.",
            UserWarning,
        )


def _multiples_of_new_infections(split: Split) -> list[tuple[int, int, int, float]]:
    """Each infected state whose other changes answer an uninfected state as some new infections
    do: its place, that of those infections, that of the uninfected state, and the ratio."""
    trials = [split.slopes(each) for each in split.field.random_states(_TRIALS)]
    new, others = finite(np.array(trials)).swapaxes(0, 1)
    found = []
    for entry, state in np.argwhere((new > 0).all(axis=0) & ~split.infected):
        ratios = others[:, :, state] / new[:, entry, state, None]
        is_steady = np.ptp(ratios, axis=0) <= _SAME_RATIO * np.abs(ratios[0])
        chosen = np.flatnonzero(split.infected & is_steady & (np.abs(ratios[0]) > _SAME_RATIO))
        found += [(int(row), int(entry), int(state), ratios[0, row]) for row in chosen]
    return found


def _gains_that_rise(split: Split) -> list[tuple[int, int]]:
    """Each infected state, and an uninfected one that speeds its growth when disease is rare."""
    infected, found = split.infected, []
    states = split.field.random_states(1)[0] * ~infected
    new, before = (each[:, infected] for each in split.slopes(states))
    for state in np.flatnonzero(~infected & split.field.behind(infected)):
        after = split.slopes(states * (1 + (np.arange(len(states)) == state)))[1][:, infected]
        rises = (after - before > ROUNDING * (np.abs(new) + np.abs(before))).any(axis=1)
        found += [(int(row), int(state)) for row in np.flatnonzero(rises & infected)]
    return found
