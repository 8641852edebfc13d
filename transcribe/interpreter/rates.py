"""The rates of the controls, which follow from the policy."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from transcribe.arrays import gauss_rule
from transcribe.errors import ModelError
from transcribe.interpreter.policy import Policy
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.memory import last_date_of, so_far, stepped
from transcribe.modelling.model import Model
from transcribe.results.past import Past
from transcribe.results.record import Record
from transcribe.trajectory.curves import Curve

# A piece under this share of the horizon holds a jump, and has no slope.
_INSTANT = 1e-10
# One that changes by less than this share over a piece is constant there.
_LEVEL = 1e-11
# A date within this share of the horizon from either end is at that end.
_AT_AN_END = 1e-9


def with_rates(
    case: Case,
    policy: Policy,
    past: Past | None,
    span: tuple[float, float],
    known: Collection[str] = (),
) -> Policy:
    """With the rates among its inputs. Those of continuous controls may be `known` already."""
    model, table, places = case.model, policy.controls, slices(case.model.controls)
    if not model.statement.paced:
        return policy
    times, rounding = case.event_times(policy.variables), _AT_AN_END * (span[1] - span[0])
    dates = {u.name: np.unique(times[model.events.changes[u.name]]) for u, _ in stepped(model)}
    every = np.concatenate([[], *dates.values()])
    every = every[(every > table.edges[0]) & (every < table.edges[-1])]
    is_new = np.abs(every[:, None] - table.edges).min(axis=1) > rounding
    edges = np.union1d(table.edges, every[is_new])
    fractions = tuple(gauss_rule(table.coefficients.shape[1])[0].tolist())
    moments = edges[:-1, None] + np.diff(edges)[:, None] * fractions
    values, first_rates = table(moments), {}
    for control, rate in model.statement.paced:
        own = Curve(table.edges, table.coefficients[..., places[control.name]])
        if control.changes_at is None:
            if rate.name not in known:
                values[..., places[rate.name]] = _slopes(own)(moments)
            continue
        has_begun = past is not None and past.has_begun
        starts = dates[control.name][dates[control.name] < span[1] - rounding]
        starts = starts[starts > span[0] + (-rounding if has_begun else rounding)]
        first, levels = span[0], own(np.append(span[0], starts) + 2 * rounding)
        if past is not None and has_begun:
            first = past.values[last_date_of(control.name)][0]
            levels[0] = past.values[so_far(control.name)]
        steps = np.diff(levels, axis=0) / np.diff(starts, prepend=first)[:, None]
        steps = np.vstack([steps, np.zeros(control.size)])
        values[..., places[rate.name]] = steps[np.searchsorted(starts, moments)]
        first_rates[rate.name] = steps[0]
    return policy._replace(
        controls=Curve.through(edges, fractions, values), first_rates=first_rates
    )


def _slopes(table: Curve) -> Curve:
    """Those of its polynomials, since differences would be too noisy to integrate."""
    values, widths = table.coefficients, np.diff(table.edges)[:, None, None]
    if values.shape[1] == 1:
        return Curve(table.edges, 0 * values)
    changes = table.changes().coefficients
    # The slope of a constant is rounding, which no step would be short enough to follow.
    is_level = np.abs(changes).max(axis=1, keepdims=True) < _LEVEL * np.abs(values).max()
    is_instant = widths < _INSTANT * widths.sum()
    return Curve(table.edges, np.where(is_level | is_instant, 0.0, changes / widths))


def refuse_jumps(model: Model, record: Record) -> None:
    """At one the rate is infinite, and no cost or constraint on it would show that."""
    for control, _ in model.statement.paced:
        curve = record.series[control.name].curve(record.edges)
        for time in curve.edges[1:-1][curve.jumps()][: control.changes_at is None]:
            raise ModelError(
                f"The policy for {control.name!r} jumps at t={time:.6g}, where its rate is "
                "infinite. Give it a ramp there."
            )
