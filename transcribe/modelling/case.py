"""A model with numbers for its parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, depends, remembered, rows, stack, used
from transcribe.errors import ModelError, unknown_name
from transcribe.modelling import consistency, steps
from transcribe.modelling.boundary import END, START
from transcribe.modelling.components import labels_of, placed, spread
from transcribe.modelling.labels import matched
from transcribe.modelling.limits import KINDS
from transcribe.modelling.lookup import grid_of
from transcribe.modelling.model import Model
from transcribe.modelling.operations import are_rough, steps_in
from transcribe.modelling.statement import Parameter
from transcribe.modelling.values import as_numbers

# Bounds further apart than this ratio tell nothing of a quantity's size.
_FAR = 1e3


class Bounds(NamedTuple):
    lower: Array
    upper: Array

    def clip(self, values: Array | float) -> Array:
        return np.minimum(np.maximum(values, self.lower), self.upper)

    def inside(self) -> Array:
        """A plain value within each pair, away from zero where models are often singular."""
        lower, upper = self
        with np.errstate(invalid="ignore", over="ignore"):
            is_wide = (lower > 0) & (upper > _FAR * lower)
            middle = np.where(is_wide, np.sqrt(np.abs(lower * upper)), (lower + upper) / 2)
            from_lower, from_upper = (
                lower + np.maximum(np.abs(lower), 1),
                upper - np.maximum(np.abs(upper), 1),
            )
        values = np.where(
            np.isfinite(middle), middle, np.where(np.isfinite(lower), from_lower, from_upper)
        )
        has_one = (lower < 1) & (upper > 1) & (lower <= -_FAR) & (upper >= _FAR)
        return np.where(np.isfinite(values) & ~has_one, values, 1.0)


class Constants(NamedTuple):
    """What the parameters decide before any solve. The bounds are of the states, controls and
    variables in a row, and `simple` has the values of those written as constraints."""

    lower: Any
    upper: Any
    declared_lower: Any
    declared_upper: Any
    simple: Any
    initial: Any
    final: Any
    times: Any


class Case:
    """`states`, `controls` and `variables` are the bounds that a solve keeps, which include those
    written as constraints; `declared` has them without. `initial` and `final` are NaN where they
    are not fixed numbers. In discrete time, `step_times` has the steps from the start to the end,
    which are `every` apart."""

    def __init__(self, model: Model, parameters: Array) -> None:
        self.model, self.p = model, parameters
        self.cache: dict[Any, Any] = {}
        values = _constants(model).once(np.zeros(model.nv), parameters)
        splits = np.cumsum([model.nx, model.nu])

        def by_kind(lower: Array, upper: Array) -> list[Bounds]:
            return list(map(Bounds, np.split(lower, splits), np.split(upper, splits)))

        self.states, self.controls, self.variables = by_kind(values.lower, values.upper)
        declared = by_kind(values.declared_lower, values.declared_upper)
        self.declared = dict(zip(KINDS, declared, strict=True))
        self.simple_values = values.simple
        self.initial = np.where(model.boundary.is_fixed[0], values.initial, np.nan)
        self.final = np.where(model.boundary.is_fixed[1], values.final, np.nan)
        self._check(values.times)
        self.step_times: Array | None = None
        if (step := model.statement.step) is not None:
            self.every = float(self.values_of([step.every])[0])
            self.step_times = self._steps(values.times)

    def __reduce__(self) -> tuple[Any, ...]:
        return Case, (self.model, self.p)

    def skipping(self, impulses: frozenset[str]) -> Case:
        model = self.model.skipping(impulses)
        return self if model is self.model else Case(model, self.p)

    def event_times(self, variables: Array) -> Array:
        return self.model.events.evaluate.once(variables, self.p)[0]

    def values_of(self, expressions: Sequence[ca.SX]) -> Array:
        """Of scalars that depend on the parameters alone."""
        return Batch([self.model.p], ca.SX(0, 1), [stack(expressions)]).once(self.p, np.zeros(0))[0]

    @cached_property
    def lags(self) -> Array:
        delays = self.model.statement.delays
        lags = self.values_of([delay.lag for _, delay in delays])
        for index in np.flatnonzero(~(lags > 0))[:1]:
            raise ModelError(
                f"The lag of {delays[index][0].name!r} is {lags[index]:g}; it must be positive."
            )
        return lags

    def initial_values(self, variables: Array) -> Array:
        """The declared initial values, NaN where they are free."""
        values = _constants(self.model).once(variables, self.p).initial
        return np.where(
            spread(self.model.states, lambda each: each.initial.given, bool), values, np.nan
        )

    def gradient(self, weights: Constants) -> Array:
        """d/dp of the constants' weighted sum."""
        arguments = np.zeros(self.model.nv), np.concatenate(weights), self.p
        return _constants_gradient(self.model).once(*arguments)[0]

    def _check(self, times: Array) -> None:
        model = self.model
        for kind, bounds in self.declared.items():
            consistency.check_bounds(labels_of(getattr(model, kind)), *bounds)
        labels = labels_of(model.states)
        for which, values, fixed in zip(
            ("initial", "final"), (self.initial, self.final), model.boundary.is_fixed, strict=True
        ):
            for index in np.flatnonzero(fixed & ~np.isfinite(values))[:1]:
                raise ModelError(f"The {which} value of {labels[index]!r} is {values[index]}.")
            consistency.check_within(which, labels, values, *self.declared["states"])
        events = model.events
        is_open = (times == np.inf) & (events.parameters_of @ np.isinf(self.p))
        for index in np.flatnonzero(~events.free & ~np.isfinite(times) & ~is_open)[:1]:
            raise ModelError(f"{events.names[index]} is at t={times[index]}; it must be finite.")
        earliest, latest = self._time_ranges(self.declared["variables"])
        required = np.flatnonzero(events.required)
        names = [events.names[index] for index in required]
        consistency.check_times(names, earliest[required], latest[required])

    def _steps(self, times: Array) -> Array:
        events, delays = self.model.events, self.model.statement.delays
        for event in np.flatnonzero(events.free)[:1]:
            raise steps.refusal(
                f"a free time, as that of {events.names[event].lower()} is",
                "Make it a parameter, and compare its values with tr.sweep.",
            )
        found = steps.step_times(times[START], times[END], self.every)
        # A comparison with p.t may be at any time, as it is read only at the steps.
        for name, time in zip(events.names, times[: events.switches.start], strict=False):
            steps.on_a_step(found, time, name)
        for (control, _), lag in zip(delays, self.lags, strict=True):
            steps.step_count(lag, self.every, f"The lag of {control.name!r}")
        return found

    def time_slopes(self, variables: Array) -> Array:
        """d(event times)/d(variables)."""
        if not self.model.events.free.any():
            return np.zeros((len(self.model.events.free), self.model.nv))
        slopes = _time_jacobian(self.model)[0].once(variables, self.p)[0]
        return slopes.reshape(len(self.model.events.free), self.model.nv)

    def greatest_gap(self, first: int, second: int) -> float:
        """The longest that the bounds let one event follow another by; infinite if not known."""
        model, times = self.model, self.model.events.as_declared
        gap = times[second] - times[first]
        slopes = stack([ca.gradient(gap, model.v)])
        if depends(slopes, model.v).any() or are_rough(model.v, gap).any():
            return np.inf
        at_zero, slopes = Batch([model.v], model.p, [gap, slopes]).once(np.zeros(model.nv), self.p)
        ends = np.where(slopes > 0, self.variables.upper, self.variables.lower)
        return float(at_zero[0] + slopes[slopes != 0] @ ends[slopes != 0])

    @cached_property
    def time_ranges(self) -> Bounds:
        """The range of each event's time; infinite where it is not affine in the variables."""
        return self._time_ranges(self.variables)

    def _time_ranges(self, variables: Bounds) -> Bounds:
        if not self.model.events.free.any():
            return Bounds(*[self.event_times(np.zeros(self.model.nv))] * 2)
        origin, is_affine = np.zeros(self.model.nv), _time_jacobian(self.model)[1]
        times, slopes = self.event_times(origin), self.time_slopes(origin)
        with np.errstate(invalid="ignore"):
            ends = [np.where(slopes == 0, 0.0, slopes * bound) for bound in variables]
            return Bounds(
                np.where(is_affine, times + np.minimum(*ends).sum(axis=1), -np.inf),
                np.where(is_affine, times + np.maximum(*ends).sum(axis=1), np.inf),
            )


def bind(model: Model, parameters: Mapping[str, Any] | None) -> Case:
    return Case(model, parameter_values(model, parameters))


def parameter_values(
    model: Model, parameters: Mapping[str, Any] | None, base: Array | None = None
) -> Array:
    """The declared values, or those of `base`, with `parameters` in their places."""
    values = (model.declared_parameters if base is None else base).copy()
    for name, value in as_mapping(parameters, "parameters").items():
        owner, places, shape = parameter_named(model, name)
        value = matched(model.statement, name, value) if name == owner.name else value
        numbers = as_numbers(value, f"Parameter {name!r}", finite=not np.isinf(owner.value).all())
        if numbers.size != 1 and numbers.squeeze().shape != tuple(n for n in shape if n != 1):
            raise ModelError(f"Parameter {name!r} has shape {numbers.shape}; expected {shape}.")
        values[places.start : places.stop] = numbers.ravel(order="F")
    return values


def parameter_named(model: Model, name: Any) -> tuple[Parameter, range, tuple[int, ...]]:
    """By its name, or by the label of one component. Also the places of what is named among all
    the parameters' values, and its shape."""
    found = _parameters_by_name(model)
    if not isinstance(name, str) or name not in found:
        known = (each for each in found if "[" in str(name) or found[each][0].name == each)
        raise unknown_name("parameter", name, known)
    return found[name]


@remembered
def _parameters_by_name(model: Model) -> dict[str, tuple[Parameter, range, tuple[int, ...]]]:
    wholes, components = {}, {}
    for parameter, part in placed(model.statement.parameters):
        wholes[parameter.name] = parameter, range(part.start, part.stop), parameter.value.shape
        places = {label: place for place, label in enumerate(parameter.labels, part.start)}
        for label in parameter.labels_by_rows:
            components[label] = parameter, range(places[label], places[label] + 1), ()
        # A matrix without labels= also goes by its table's labels, or by row and column.
        if grid := grid_of(parameter):
            for word, label in zip(grid.words, parameter.labels_by_rows, strict=True):
                components.setdefault(f"{parameter.name}[{word}]", components[label])
    return {**wholes, **components, **wholes}


def as_mapping(value: Any, argument: str) -> dict[str, Any]:
    """A dict from a mapping, a pandas Series or None."""
    if value is not None and not hasattr(value, "items"):
        raise ModelError(f"{argument} takes a dict from names to values, but got {value!r}.")
    return {} if value is None else dict(value.items())


@remembered
def _expressions(model: Model) -> Constants:
    limits = model.limits
    bounds = [
        stack([each[kind][side] for kind in KINDS])
        for each in (limits.bounds, limits.declared_bounds)
        for side in (0, 1)
    ]
    simple = stack([each.value for each in limits.simple])
    return Constants._make([*bounds, simple, *model.boundary.pinned, model.events.times])


@remembered
def _constants(model: Model) -> Batch:
    return Batch([model.v], model.p, _expressions(model))


@remembered
def _constants_gradient(model: Model) -> Batch:
    everything = stack(_expressions(model))
    weights = ca.SX.sym("weights", everything.numel())
    return Batch([model.v, weights], model.p, [ca.jtimes(everything, model.p, weights, True)])


@remembered
def _time_jacobian(model: Model) -> tuple[Batch, Array]:
    slopes = ca.jacobian(model.events.times, model.v)
    is_stepped = used(model.v, stack(steps_in(model.events.times)))
    is_curved = depends(ca.vec(ca.densify(slopes.T)), model.v).reshape(slopes.shape).any(axis=1)
    is_curved |= depends(model.events.times, rows(model.v, np.flatnonzero(is_stepped)))
    return Batch([model.v], model.p, [slopes.T]), np.logical_not(is_curved)
