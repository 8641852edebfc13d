"""What is to be estimated: the arguments `parameters=`, `priors=` and `drift=`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import ModelError, listing
from transcribe.modelling.arguments import pair
from transcribe.modelling.boundary import START
from transcribe.modelling.case import Bounds, Case, as_mapping, parameter_named
from transcribe.modelling.components import labels_of
from transcribe.modelling.labels import matched
from transcribe.modelling.model import Model
from transcribe.modelling.values import as_numbers, as_positive
from transcribe.solvers.estimation.walks import Walk


class Wanted(NamedTuple):
    """`shapes` has the names as they were given. The rest has an entry for each estimate, by its
    number: its label, its place among the model's parameters, and so on."""

    shapes: dict[str, tuple[int, ...]]
    labels: list[str]
    places: Array
    bounds: Bounds
    priors: dict[int, Any]
    walks: dict[int, Walk]

    def by_name(self, values: Array) -> dict[str, Any]:
        ends = np.cumsum([math.prod(each) for each in self.shapes.values()])
        return {
            name: part.reshape(shape, order="F") if shape else part.item()
            for (name, shape), part in zip(
                self.shapes.items(), np.split(values, ends), strict=False
            )
        }


def read_wanted(
    case: Case, parameters: Any, priors: Any = None, drift: Any = None, argument: str = "parameters"
) -> Wanted:
    model, shapes, ends = case.model, {}, []
    if not (parameters := as_mapping(parameters, argument)):
        raise ModelError(f'Name what to estimate, as in {argument}={{"beta": (0, 1)}}.')
    places: list[int] = []
    for name, bounds in parameters.items():
        own, shapes[name] = parameter_named(model, name)[1:]
        if set(own) & set(places):
            raise ModelError(f"{argument}= has {name!r} twice, as a vector and as a component.")
        places += own
        ends.append(_bounds(model, name, bounds, shapes[name]))
    labels = [labels_of(model.statement.parameters)[place] for place in places]
    bounds = Bounds(*np.hstack(ends))

    def each_of(given: Any, keyword: str) -> dict[int, Any]:
        found: dict[int, Any] = {}
        for name, value in as_mapping(given, keyword).items():
            if not (
                own := [places.index(x) for x in parameter_named(model, name)[1] if x in places]
            ):
                raise ModelError(
                    f"{keyword}= has {name!r}, which is not estimated. Add it to {argument}=."
                )
            found |= dict.fromkeys(own, value)
        return found

    laws = each_of(priors, "priors")
    for number, law in laws.items():
        bounds.lower[number], bounds.upper[number] = _support(labels[number], law, bounds, number)
    start = case.time_ranges.lower[START]
    if (steps := each_of(drift, "drift")) and (
        model.events.free[START] or model.events.parameters_of[START, places].any()
    ):
        raise ModelError("drift= counts its periods from the start, so that must be fixed.")
    walks = {n: Walk(labels[n], places[n], start, *_step(labels[n], x)) for n, x in steps.items()}
    return Wanted(shapes, labels, np.array(places), bounds, laws, walks)


def _bounds(model: Model, name: str, given: Any, shape: tuple[int, ...]) -> list[Array]:
    what, sides = f"bounds of {name!r}", []
    for side, missing in zip(pair(given, what), (-np.inf, np.inf), strict=True):
        value = missing if side is None else matched(model.statement, name, side) if shape else side
        sides.append(as_numbers(value, f"The {what}", finite=False))
    if any(side.size != 1 and side.shape != shape for side in sides) or np.any(
        sides[0] >= sides[1]
    ):
        advice = " To estimate some components only, name each by its label." * bool(shape)
        raise ModelError(
            f"The {what} must be (lower, upper) with lower < upper, but are {given}.{advice}"
        )
    return [np.broadcast_to(side.squeeze(), shape).ravel(order="F") for side in sides]


def _support(label: str, law: Any, bounds: Bounds, number: int) -> tuple[float, float]:
    """The part of its bounds that the prior allows."""
    needed = ("logpdf", "support", "median")
    try:
        lower, upper = map(float, law.support())
        is_sound = np.isfinite(law.logpdf(float(law.median())))
    except (AttributeError, TypeError, ValueError):
        is_sound = False
    # One that is not frozen would pass for its standard form.
    if not is_sound or callable(law):
        raise ModelError(
            f"The prior of {label!r} must be one continuous distribution with {listing(needed)}, "
            f"such as scipy.stats.norm(0.3, 0.05), but is {law!r}."
        )
    lower, upper = max(lower, bounds.lower[number]), min(upper, bounds.upper[number])
    if not lower < upper:
        raise ModelError(f"The prior of {label!r} allows no value within its bounds.")
    return lower, upper


def _step(label: str, given: Any) -> tuple[float, float | None]:
    """The period, and the size if that is known."""
    what = f"drift of {label!r}"
    period, size = pair(given, what, "(period, size)") if np.ndim(given) else (given, None)
    return (
        as_positive(period, f"The period of the {what}"),
        None if size is None else as_positive(size, f"The size of the {what}"),
    )
