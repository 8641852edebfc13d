"""Adaptive integration of a model's rates and integrals, by SciPy's LSODA."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import ODEintWarning, odeint

from transcribe.arrays import HAIR, Array, Batch, depends, finite, remembered, stack
from transcribe.modelling.model import Model

Inputs = Array | Callable[[float], Array]


def just_inside(start: Any, end: Any) -> tuple[Any, Any]:
    """The ends of a span, moved in by a few roundings so that a jump at either is left out."""
    margin = np.minimum(1e-14 * np.maximum(np.abs(start), np.abs(end)), (end - start) / 4)
    return start + margin * (start != 0), end - margin


class IntegrationFailure(ArithmeticError):
    """The integrator stopped at `time`, with the model at `state`."""

    def __init__(self, time: float, state: Array) -> None:
        super().__init__(f"integration failed at t={time:g}")
        self.time, self.state = time, state


class Flow:
    """The rates of y = (states, running cost, integrals).

    `law` gives the controls as an expression in the model's symbols; where it has the control's
    own symbol, the value is an input.
    """

    def __init__(self, model: Model, law: ca.SX | None = None) -> None:
        self.size = model.nx + 1 + model.nq
        law = model.u if law is None else law
        self.follows_time = bool(depends(law, model.t).any())
        rates = stack([model.rates, model.running_cost, model.integrands])
        intercept, slope = ca.SX.sym("intercept", model.ns), ca.SX.sym("slope", model.ns)
        rates = ca.substitute(
            ca.substitute(rates, model.u, law), model.s, intercept + slope * model.t
        )
        moving = stack([model.x, ca.SX.sym("integrals", 1 + model.nq), model.t, model.u])
        fixed = stack([intercept, slope, model.v, model.p])
        self._rates = ca.Function("rates", [moving, fixed], [stack([rates])])
        point = [model.x, model.u, model.t, model.s]
        self.controls = Batch(point, stack([model.v, model.p]), [law])

    def rates(
        self, inputs: Inputs, fixed: Array, first: float, last: float
    ) -> Callable[[Array, float], Array]:
        """The right-hand side, for a segment's signal lines, the variables and the parameters.

        Time is kept between `first` and `last`, beyond which a jump may lie.
        """
        size = self.size
        moving, result = np.zeros(self._rates.numel_in(0)), np.zeros(size)
        buffer, run = self._rates.buffer()
        buffer.set_arg(0, moving.data)
        buffer.set_res(0, result.data)
        if fixed.size:
            buffer.set_arg(1, fixed.data)
        if not callable(inputs):
            moving[size + 1 :] = inputs

        # The last argument keeps alive what `run` points to.
        def evaluate(y: Array, t: float, _: object = (buffer, fixed)) -> Array:
            t = first if t < first else last if t > last else t
            moving[:size], moving[size] = y, t
            if callable(inputs):
                moving[size + 1 :] = inputs(t)
            run()
            return result

        return evaluate

    def advance(
        self,
        start: Array,
        times: Array,
        inputs: Inputs,
        fixed: Array,
        accuracy: float,
        longest_step: float = 0.0,
    ) -> Array:
        """y at each of the sorted `times`, from `start` at the first of them."""
        span = times[-1] - times[0]
        if span <= 1e-13 * abs(times[-1]):
            return np.tile(start, (len(times), 1))
        rates = self.rates(inputs, fixed, *just_inside(times[0], times[-1]))
        first = rates(start, times[0]).copy()
        if not np.isfinite(first).all():
            # x·log(x) and S·I/N have limits at zero, which a hair above it gives.
            if not np.isfinite(rates(np.where(start == 0, HAIR, start), times[0])).all():
                raise IntegrationFailure(times[0], start)
            start = np.where(start == 0, HAIR, start)
        size = np.where(np.abs(start) > HAIR, np.abs(start), np.abs(finite(first)) * span)
        size = np.where(size > 0, size, 1e-6 * np.min(size[size > 0], initial=1.0))
        # Compartments need relative accuracy however small they get, but a state that is only
        # round-off cannot have it: hence further tries.
        for floor in (1e-9, 1e-1, 1e5) if accuracy < 1e-6 else (1e-5,):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ODEintWarning)
                path, info = odeint(
                    rates,
                    start,
                    times,
                    rtol=accuracy,
                    atol=np.maximum(accuracy * floor * size, 1e-280),
                    tcrit=times[-1:],
                    hmax=longest_step,
                    mxstep=int(30 / accuracy**0.3),
                    full_output=True,
                )
            arrived = np.append(True, info["tcur"] >= times[1:] - 1e-9 * span)
            good = np.logical_and.accumulate(arrived & np.isfinite(path).all(axis=1))
            if good[-1] and info["message"] == "Integration successful.":
                if not np.isfinite(first).all() and _rests_on_a_hair(rates, path[-1], times[-1]):
                    raise IntegrationFailure(times[0], np.where(start == HAIR, 0.0, start))
                return path
        last = max(int(good[:-1].sum()) - 1, 0)
        raise IntegrationFailure(times[last], path[last])


def _rests_on_a_hair(rates: Callable[[Array, float], Array], y: Array, time: float) -> bool:
    """Whether the rates still depend on how thin the hair is, as log(x) does if x stays at zero."""
    thinner = np.where(np.abs(y) < 1e10 * HAIR, 1e-10 * y, y)
    return not np.allclose(rates(y, time).copy(), rates(thinner, time), atol=HAIR**0.2)


open_loop = remembered(Flow)


@remembered
def jump_maps(model: Model) -> list[Batch]:
    """For each impulse, (x, t, signals) -> the states just after it."""
    point, constants = [model.x, model.t, model.s], stack([model.v, model.p])
    return [Batch(point, constants, [jump]) for jump in model.boundary.jumps]
