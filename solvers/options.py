"""What the studies share: the options that they pass to each solve."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import unknown_name
from transcribe.modelling.model import Model
from transcribe.solvers.settings import Settings, make_settings

# Parameters within this share of each other are trusted to have their optimum in one basin.
_SAME_BASIN = 0.15


def quiet_settings(model: Model, options: Mapping[str, Any]) -> Settings:
    """Settings for one solve, with a clock of its own and no progress line."""
    known = list(inspect.signature(make_settings).parameters)[1:]
    for name in options.keys() - known:
        raise unknown_name("option of solve", name, known)
    return make_settings(model, **options, progress=False)


def is_near(parameters: Array, others: Array) -> Array:
    """For each row of `others`, whether its optimum can be trusted to be in the same basin."""
    sizes = np.maximum(np.abs(parameters), np.abs(others))
    return np.all(np.abs(parameters - others) <= _SAME_BASIN * sizes, axis=-1)
