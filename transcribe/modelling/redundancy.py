"""Constraints that the rest of the problem already keeps, such as S + I + R == 1.

Imposed at every node they would leave the programme more equations than unknowns, or no interior.
They are left out of it, and the verdict still measures them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import TINY, Array, Batch, depends, finite, remembered, rows, stack
from transcribe.modelling.case import Case
from transcribe.modelling.limits import repeats
from transcribe.modelling.model import Model

# An identity holds at any point, so a few random ones tell it from a coincidence.
_PROBES = 4
_NEWTON_STEPS = 8
# Terms that cancel to this share of their size cancel exactly.
_ROUNDING = 1e-11


class _Drift(NamedTuple):
    """For some rows g: their values, their change by the flow and by each impulse, and the sizes
    of the terms in those changes. `descent` is the gradient in the states of one `picked` row."""

    value: Any
    change: Any
    terms: Any
    descent: Any


@remembered
def redundant_conditions(model: Model) -> Array:
    """The point conditions that repeat an earlier one, or that are kept as bounds."""
    boundary = model.boundary
    redundant = repeats(rows(boundary.outputs, 1 + np.arange(boundary.count)), boundary.equal)
    for each in model.limits.simple:
        if each.kind == "variables":
            redundant[boundary.first_constraint + each.row] = True
    return redundant


@remembered
def conserved(case: Case) -> Array:
    """The limits on states whose boundary neither the flow nor an impulse can cross."""
    model, found = case.model, np.zeros(len(case.model.limits.equal), dtype=bool)
    candidates, drift = _drift(model)
    if drift is None:
        return found
    count, generator = len(candidates), np.random.default_rng(0)
    picked = np.repeat(np.eye(count), _PROBES, axis=0)
    initial = np.abs(finite(case.initial))
    sizes = np.where(initial > 0, initial, initial.mean() or 1.0)

    def near(values: Array) -> Array:
        return values * generator.uniform(0.5, 1.5, (len(picked), len(values)))

    x, u = near(sizes), near(np.where(case.controls.upper > 0, 1.0, -1.0))
    u = np.where(np.isfinite(np.ptp(case.controls, axis=0)), case.controls.clip(u), u)
    t, s, v = near(np.ones(1)), near(np.ones(model.ns)), near(np.ones(model.nv))
    for _ in range(_NEWTON_STEPS):
        here = drift(x, u, t, s, v, picked, case.p)
        direction = here.descent * sizes**2
        length = np.sum(here.value * picked, axis=1) / (np.sum(direction * here.descent, 1) + TINY)
        x = x - length[:, None] * direction
    is_still = np.abs(here.change) <= _ROUNDING * here.terms
    is_still = is_still.reshape(len(picked), -1, count).all(axis=1)[picked > 0]
    found[candidates] = is_still.reshape(count, _PROBES).all(axis=1)
    return found


@remembered
def _drift(model: Model) -> tuple[Array, Batch | None]:
    imposed = model.limits.imposed[: model.path.numel()]
    on_states = depends(model.path, model.x) & ~depends(model.path, stack([model.u, model.s]))
    candidates = np.flatnonzero(imposed & on_states)
    if not len(candidates):
        return candidates, None
    limits, picked = rows(model.path, candidates), ca.SX.sym("picked", len(candidates))
    slopes, in_time = ca.jacobian(limits, model.x), ca.jacobian(limits, model.t)
    # A rate is itself a difference, whose rounding is that of its terms.
    # Arbitrary shares keep them from cancelling, without the need for the whole Jacobian.
    shares = np.cos(np.arange(1, 1 + model.nx))
    rate_terms = ca.fabs(model.rates) + ca.fabs(ca.jtimes(model.rates, model.x, model.x * shares))
    changes = [slopes @ model.rates + in_time]
    terms = [ca.fabs(slopes) @ rate_terms + ca.fabs(in_time)]
    for jump in model.boundary.jumps:
        changes.append(ca.substitute(limits, model.x, jump) - limits)
        terms.append(ca.fabs(slopes) @ (ca.fabs(model.x) + ca.fabs(jump)))
    outputs = _Drift(limits, stack(changes), stack(terms), slopes.T @ picked)
    inputs = [model.x, model.u, model.t, model.s, model.v, picked]
    return candidates, Batch(inputs, model.p, outputs)
