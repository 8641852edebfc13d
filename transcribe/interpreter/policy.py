"""A policy, as the interpreter takes it."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.interpreter.dynamics import Dynamics
from transcribe.interpreter.ruling import Ruling
from transcribe.laws.law import Law
from transcribe.trajectory.curves import Curve


class Policy(NamedTuple):
    """`dynamics` holds the laws of any `ruling`. `controls` has their inputs over time, which jump
    only at the `breaks`, and are smooth between the `corners` unless they `may_hide_pulse`.
    `skipped` names the optional impulses that do not happen. `first_rates` has the rate of each
    control with dates, over the period that was open at the start. A `law` fills in the controls,
    and takes its impulses, as the run goes."""

    dynamics: Dynamics
    controls: Curve
    breaks: Array
    initial: Array
    variables: Array
    skipped: frozenset[str] = frozenset()
    corners: Array = np.zeros(0)
    may_hide_pulse: bool = False
    first_rates: Mapping[str, Array] = MappingProxyType({})
    law: Law | None = None
    ruling: Ruling | None = None
