"""A parameter that drifts: it is constant for a period, and then takes a random step."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, depends, stack
from transcribe.errors import ModelError
from transcribe.modelling.arguments import is_symbolic
from transcribe.modelling.components import labels_of
from transcribe.modelling.labels import matched
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Delay, Output, Parameter, Pinned
from transcribe.modelling.values import as_column
from transcribe.results.record import Constant, Record, Series

# A step within this share of a period from a time is at that time.
_ROUNDING = 1e-9
# Each step is an unknown, and the work grows as the cube of their number.
_MOST_STEPS = 1000
# The rewritten model has this parameter for a walk: what is added in each period.
_OFFSETS = "offsets of {}"
# It shows the sum as this output.
PATH = "walk of {}"


class Walk(NamedTuple):
    """The parameter at this `place` among the model's. It steps every `period` after the `start`,
    with a standard deviation of `size`, which is None if that is to be estimated."""

    label: str
    place: int
    start: float
    period: float
    size: float | None

    def dates(self, until: float) -> Array:
        """Those of its steps, up to and with that time."""
        if (count := (until - self.start) / self.period + _ROUNDING) > _MOST_STEPS:
            raise ModelError(
                f"{self.label!r} would take {count:,.0f} steps by t={until:g}; the limit is "
                f"{_MOST_STEPS:,}. Lengthen its period in drift=, or shorten the horizon."
            )
        return self.start + self.period * np.arange(1, int(count) + 1)


def walking(model: Model, dates: Mapping[str, Array]) -> Model:
    """With each labelled parameter moved by an offset, which changes on its dates. The offsets are
    more parameters, after the others. What has no time, as a bound has not, keeps the parameter
    itself."""
    key = Walk, tuple((label, tuple(own)) for label, own in dates.items())
    if dates and key not in model.cache:
        model.cache[key] = _rewritten(model, dates)
    return model.cache[key] if dates else model


def _rewritten(model: Model, dates: Mapping[str, Array]) -> Model:
    statement, labels = model.statement, labels_of(model.statement.parameters)
    symbols = stack([model.p[labels.index(label)] for label in dates])
    timing = stack([model.events.times, *(delay.lag for _, delay in statement.delays)])
    offsets, paths, firsts = [], [], []
    for (label, own), symbol in zip(dates.items(), symbols.elements(), strict=True):
        if depends(timing, symbol).any():
            raise ModelError(f"{label!r} sets a date or a lag, so it cannot drift.")
        offsets.append(Parameter.blank(_OFFSETS.format(label), len(own) + 1))
        offset, *later = offsets[-1].symbol.elements()
        firsts.append(symbol + offset)
        for date, each in zip(own.tolist(), later, strict=True):
            offset = ca.if_else(model.t >= date, each, offset)
        paths.append(symbol + offset)

    def moving(expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, symbols, stack(paths))

    def at_first(value: Any) -> Any:
        return ca.substitute(value, symbols, stack(firsts)) if isinstance(value, ca.SX) else value

    def changed(item: Any, **changes: Any) -> Any:
        return dataclasses.replace(item, **changes)

    outputs = [
        x if model.scope.readings(x.symbol) and not model.scope.is_running(x.symbol)
        else changed(x, symbol=moving(x.symbol))
        for x in statement.outputs
    ]  # fmt: skip
    for label, path in zip(dates, paths, strict=True):
        outputs.append(Output(PATH.format(label), path, (PATH.format(label),)))
    running = {each.name for each in model.controls}
    return Model(
        changed(
            statement,
            parameters=(*statement.parameters, *offsets),
            states=tuple(
                changed(x, initial=Pinned(at_first(x.initial.value), x.initial.given))
                for x in statement.states
            ),
            controls=tuple(
                changed(u, source=changed(s, of=moving(s.of), history=at_first(s.history)))
                if isinstance(s := u.source, Delay)
                else u
                for u in statement.controls
            ),
            rates={name: moving(rate) for name, rate in statement.rates.items()},
            step=statement.step
            and changed(
                statement.step, after={k: moving(x) for k, x in statement.step.after.items()}
            ),
            constraints=tuple(
                changed(x, residual=moving(x.residual), sides=x.sides and (*map(moving, x.sides),))
                if x in model.path_constraints
                else x
                for x in statement.constraints
            ),
            impulses=tuple(
                changed(x, jump={k: moving(v) for k, v in x.jump.items()}, cost=moving(x.cost))
                for x in statement.impulses
            ),
            readings=[changed(x, expression=moving(x.expression)) for x in statement.readings],
            slacks={k: moving(x) if k in running else x for k, x in statement.slacks.items()},
            outputs=tuple(outputs),
        )
    )


def with_walks(model: Model, control: str, law: Any) -> Any:
    """A control's law in the declared symbols, for a model that may be `walking`."""
    labels, outputs = (
        labels_of(model.statement.parameters),
        {x.name: x for x in model.statement.outputs},
    )
    places = [n for n, label in enumerate(labels) if PATH.format(label) in outputs]
    if not places or not is_symbolic(law):
        return law
    column = as_column(matched(model.statement, control, law), f"Control {control!r}")
    paths = stack([outputs[PATH.format(labels[n])].symbol for n in places])
    return ca.substitute(column, model.p[places], paths)


def with_paths(record: Record, model: Model, dates: Mapping[str, Array]) -> Record:
    """A record of `walking(model, dates)` in the names that were declared: a parameter that drifts
    is a function of time."""
    series, constants, (start, end) = (
        dict(record.series),
        dict(record.constants),
        record.edges[[0, -1]],
    )
    for parameter in model.statement.parameters:
        if not (own := [each for each in parameter.labels if each in dates]):
            continue
        inner = np.concatenate([dates[each] for each in own])
        edges = np.union1d([start, end], inner[(inner > start) & (inner < end)])
        values = np.tile(constants.pop(parameter.name).value.ravel("F"), (len(edges), 1))
        for label in own:
            offsets = np.ravel(constants.pop(_OFFSETS.format(label)).value)
            values[:, parameter.labels.index(label)] += offsets[
                dates[label].searchsorted(edges, "right")
            ]
            series.pop(PATH.format(label), None)
            constants.pop(PATH.format(label), None)
        path = Series.unbounded("signal", parameter.labels, values[:-1, None], values[[0, -1]])
        series[parameter.name] = dataclasses.replace(path, edges=edges)
    return without_offsets(dataclasses.replace(record, series=series, constants=constants), dates)


def without_offsets(record: Record, dates: Mapping[str, Array]) -> Record:
    """So that the expressions of a model with these dates can be read off a record that has the
    paths themselves."""
    zeros = {}
    for label, own in dates.items():
        blank = Parameter.blank(_OFFSETS.format(label), len(own) + 1)
        zeros[blank.name] = Constant("parameter", list(blank.labels), blank.value)
    return dataclasses.replace(record, constants=record.constants | zeros)
