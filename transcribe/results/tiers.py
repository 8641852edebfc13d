"""What a record shows of its laws: their thresholds, and the time that was spent in each tier."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, depends, rows, stack
from transcribe.modelling.components import labels_of, symbols_of
from transcribe.modelling.laws import MOST_TIERS, moving_symbols
from transcribe.modelling.model import Model
from transcribe.modelling.operations import COMPARISONS, nodes_of
from transcribe.modelling.statement import Control, Named
from transcribe.results.record import Record, Threshold, Tier
from transcribe.results.rules import Rule

# A comparison is on a quantity if it is a straight line in that, at this many random states.
_PROBES = 8
# That is, to this share of its range.
_STRAIGHT = 1e-9
# Levels are one if they agree to this many digits.
_DIGITS = 9


def with_tiers(record: Record, model: Model) -> Record:
    tiers, thresholds = list[Tier](), list[Threshold]()
    for control in (each for each in model.controls if each.name in record.rules):
        rule, series = record.rules[control.name], record.series[control.name]
        curve = series.curve(record.edges)
        values, widths = curve.at_fractions((0.5,))[:, 0], np.diff(curve.edges)
        own = [
            Tier(label, level, time)
            for label, column in zip(series.labels * rule.has_tiers, values.T, strict=False)
            for level, time in _times_at(column, widths)
        ]
        levels = sorted({0.0, *(each.level for each in own)})
        if len(levels) <= MOST_TIERS and rule.inputs:
            tiers += own
        thresholds += _watch(model, control, rule).thresholds(record, levels[:MOST_TIERS])
    return dataclasses.replace(record, tiers=tiers, thresholds=list(dict.fromkeys(thresholds)))


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def _times_at(values: Array, widths: Array) -> Iterator[tuple[float, float]]:
    distinct, places = np.unique(values, return_inverse=True)
    levels, merged = np.unique(list(map(_rounded, distinct)), return_inverse=True)
    return zip(levels.tolist(), np.bincount(merged[places], widths).tolist(), strict=True)


def mean_tiers(records: Sequence[Record], weights: Sequence[float]) -> list[Tier]:
    times: dict[tuple[str, float], float] = {}
    for record, weight in zip(records, weights, strict=True):
        for tier in record.tiers:
            key = tier.control, tier.level
            times[key] = times.get(key, 0.0) + weight * tier.time
    return [Tier(*key, time) for key, time in sorted(times.items())]


def _watch(model: Model, control: Control, rule: Rule) -> _Watch:
    """The last is kept, since all the runs of a trial share their rule."""
    key = _Watch, control.name
    if key not in model.cache or model.cache[key][0] != rule:
        model.cache[key] = rule, _Watch(model, control, rule.in_symbols_of(model, control))
    return model.cache[key][1]


class _Watch:
    """A threshold on a late report is one on what is reported too."""

    def __init__(self, model: Model, control: Control, law: ca.SX) -> None:
        statement, moving = model.statement, moving_symbols(model)
        nodes = stack(nodes_of(law, COMPARISONS))
        nodes = rows(nodes, np.flatnonzero(depends(nodes, moving))).elements()
        margins = stack([each.dep(1) - each.dep(0) for each in nodes])
        late = [control for control, _ in statement.delays]
        prompt = ca.substitute(
            margins, symbols_of(late), stack([x.of for _, x in statement.delays])
        )
        self._constants = (*statement.variables, *statement.parameters)
        constants = symbols_of(self._constants)
        known = {each.element_hash() for each in stack([moving, constants]).elements()}

        def is_known(expression: ca.SX) -> bool:
            return all(each.element_hash() in known for each in ca.symvar(expression))

        margins = stack([margins, prompt if is_known(prompt) else margins])
        watched = [x for x in (*model.states, *late, *statement.outputs) if is_known(x.symbol)]
        self._labels = labels_of(watched)
        self._names = [_name_of_level(each, constants, self._constants) for each in nodes] * 2
        self._values = Batch([moving, control.symbol], constants, [margins, symbols_of(watched)])
        self._points = np.random.default_rng(0).uniform(0.1, 1, (_PROBES, moving.numel()))
        self._size = control.size

    def thresholds(self, record: Record, levels: Sequence[float]) -> Iterator[Threshold]:
        """A threshold may depend on which of the `levels` the control is on."""
        values = (record.constants.get(each.name) for each in self._constants)
        numbers = [
            np.zeros(item.size) if each is None else each.value.ravel(order="F")
            for item, each in zip(self._constants, values, strict=True)
        ]
        for level in levels if self._names else ():
            own = np.full((_PROBES, self._size), level)
            margins, quantities = self._values(self._points, own, np.concatenate([[], *numbers]))
            across, along = (each - each.mean(axis=0) for each in (margins, quantities))
            slopes = along.T @ across / (across**2).sum(axis=0)
            misses = np.abs(along[:, :, None] - slopes * across[:, None]).max(axis=0)
            is_straight = misses < _STRAIGHT * np.ptp(quantities, axis=0)[:, None]
            crossings = quantities.mean(axis=0)[:, None] - slopes * margins.mean(axis=0)
            for quantity, margin in np.argwhere(is_straight):
                value = _rounded(crossings[quantity, margin])
                yield Threshold(self._labels[quantity], value, self._names[margin])


def _name_of_level(comparison: ca.SX, symbols: ca.SX, items: Sequence[Named]) -> str:
    """That of the variable or parameter on one side of it, if there is one."""
    sides = (comparison.dep(0), comparison.dep(1))
    pairs = itertools.product(sides, zip(symbols.elements(), labels_of(items), strict=True))
    return next((label for side, (symbol, label) in pairs if ca.is_equal(side, symbol)), "")
