"""The rates of the controls in a policy that the user gives."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from transcribe.arrays import TINY, Array, depends, stack
from transcribe.errors import ModelError
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.statement import Control
from transcribe.simulation.integrator import Inputs, just_inside
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.following import following
from transcribe.trajectory.trajectory import Trajectory

# A function is followed from this many even pieces. One under the second share of the horizon
# holds a jump, and has no slope.
_PIECES, _INSTANT = 64, 1e-10
# A control that changes by this share of its size in no time jumps.
_JUMP = 1e-6
# One that changes by less than this share over a piece is constant there.
_LEVEL = 1e-11


def with_rates(
    case: Case, variables: Array, law: ca.SX | None, inputs: Inputs
) -> tuple[ca.SX | None, Inputs]:
    """Constant inputs have the rate of zero that they come with."""
    model, times, places = case.model, case.event_times(variables), slices(case.model.controls)
    (start, end), paced = times[[START, END]], model.statement.paced
    for control, rate in paced if law is not None else ():
        assert law is not None
        if not ca.is_equal(law[places[control.name]], control.symbol):
            law[places[rate.name]] = _along_the_flow(case, control, law)
    if not paced or not callable(inputs):
        return law, inputs
    given = inputs
    slopes = {
        u.name: _slopes(given, places[u.name], start, end) for u, _ in paced if u.changes_at is None
    }
    periods = {
        name: np.unique(np.clip(np.append(times[dates], start), start, end))
        for name, dates in model.events.changes.items()
    }

    def slope(control: Control, time: float) -> Array | float:
        if control.changes_at is None:
            return slopes[control.name](time)
        dates = periods[control.name][periods[control.name] < end]
        if (following := np.searchsorted(dates, time, side="right")) == len(dates):
            return 0.0
        early, late = dates[following - 1 : following + 1]
        before, after = (given(just_inside(each, end)[0]) for each in (early, late))
        return (after - before)[places[control.name]] / (late - early)

    def at(time: float) -> Array:
        values = given(time)
        for control, rate in paced:
            values[places[rate.name]] = slope(control, time)
        return values

    return law, at


def _slopes(
    given: Callable[[float], Array], part: slice, start: float, end: float
) -> Callable[[float], Array]:
    """Of polynomials that follow the function. Differences would be too noisy to integrate."""

    def values(times: Array, _: Array | bool) -> Array:
        return np.array([given(time)[part] for time in times.tolist()])

    curve = following(values, np.linspace(start, end, _PIECES + 1))
    widths = np.diff(curve.edges)
    is_instant = widths < _INSTANT * (end - start)
    changes = curve.changes().coefficients
    # The slope of a constant is rounding, which no step would be short enough to follow.
    is_level = (
        np.abs(changes).max(axis=1, keepdims=True) < _LEVEL * np.abs(curve.coefficients).max()
    )
    changes = np.where(is_level | is_instant[:, None, None], 0.0, changes)
    return Curve(curve.edges, changes / widths[:, None, None]).pieces()


def _along_the_flow(case: Case, control: Control, law: ca.SX) -> ca.SX:
    model = case.model
    own = law[slices(model.controls)[control.name]]
    rates = ca.substitute(model.rates, model.u, law)
    slope = stack([ca.jtimes(own, stack([model.x, model.t]), stack([rates, ca.SX(1)]))])
    others = stack([each.symbol for each in model.controls if each.kind == "rate"])
    if (
        control.changes_at is not None
        or depends(own, model.s).any()
        or depends(slope, others).any()
    ):
        raise ModelError(
            f"The rate of {control.name!r} cannot be found from this feedback law. Give its policy "
            "as values or as a function of time."
        )
    return slope


def refuse_jumps(trajectory: Trajectory) -> None:
    """At one the rate is infinite, and no cost or constraint on it would show that."""
    model, places = trajectory.model, slices(trajectory.model.controls)
    for control, _ in model.statement.paced:
        values = trajectory.controls.coefficients[..., places[control.name]]
        steps = np.abs(values[1:, 0] - values[:-1, -1]) / (np.abs(values).max(axis=(0, 1)) + TINY)
        for edge in np.flatnonzero(np.any(steps > _JUMP, axis=1) & (control.changes_at is None))[
            :1
        ]:
            raise ModelError(
                f"The policy for {control.name!r} jumps at t="
                f"{trajectory.time(trajectory.mesh.edges[edge + 1]):.6g}, where its rate is "
                "infinite. Give it a ramp there."
            )
