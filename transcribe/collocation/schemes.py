"""Collocation schemes, each a small table.

On an interval of length h with states X and rates F at `points`, the defects are
`state_defects @ X + h * rate_defects @ F`, integrals are `h * weights @ L`, and the state's
Bernstein coefficients are `state_interpolant @ X + h * rate_interpolant @ F`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import unknown_name


@dataclass(frozen=True, eq=False)
class Scheme:
    name: str
    order: int
    points: tuple[float, ...]
    weights: Array
    state_defects: Array
    rate_defects: Array
    state_interpolant: Array
    rate_interpolant: Array


TRAPEZOIDAL = Scheme(
    name="trapezoidal",
    order=2,
    points=(0.0, 1.0),
    weights=np.array([1, 1]) / 2,
    state_defects=np.array([[1.0, -1.0]]),
    rate_defects=np.array([[1, 1]]) / 2,
    state_interpolant=np.array([[1.0, 0.0], [1.0, 0.0], [0.0, 1.0]]),
    rate_interpolant=np.array([[0, 0], [1, 0], [0, 0]]) / 2,
)

HERMITE_SIMPSON = Scheme(
    name="hermite-simpson",
    order=4,
    points=(0.0, 0.5, 1.0),
    weights=np.array([1, 4, 1]) / 6,
    state_defects=np.array([[0.5, -1.0, 0.5], [1.0, 0.0, -1.0]]),
    rate_defects=np.array([[1 / 8, 0, -1 / 8], [1 / 6, 4 / 6, 1 / 6]]),
    state_interpolant=np.array([[1.0, 0, 0], [1, 0, 0], [0, 0, 1], [0, 0, 1]]),
    rate_interpolant=np.array([[0, 0, 0], [1, 0, 0], [0, 0, -1], [0, 0, 0]]) / 3,
)

SCHEMES = {scheme.name: scheme for scheme in (TRAPEZOIDAL, HERMITE_SIMPSON)}


def scheme_named(name: str) -> Scheme:
    if not isinstance(name, str) or name not in SCHEMES:
        raise unknown_name("scheme", name, SCHEMES)
    return SCHEMES[name]
