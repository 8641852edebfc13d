"""Discrete time: put each step's values into the declared next values."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import SolveError
from transcribe.interpreter.policy import Policy
from transcribe.modelling.case import Case
from transcribe.modelling.components import labels_of, slices, spread
from transcribe.modelling.steps import covering, just_after, signals_at
from transcribe.simulation.delay_line import before_the_start
from transcribe.trajectory.curves import Curve


def inputs_at(case: Case, policy: Policy, steps: Array) -> Array:
    """The policy's inputs, the signals and the time, with a row for each step."""
    signals = signals_at(case.model.statement.signals, steps)
    return np.column_stack([policy.controls(just_after(steps)), signals, steps])


class Stepping:
    """It takes the place of a `March`, and its `stops` are the steps. `histories` has what each
    delay's source was before the first."""

    def __init__(
        self,
        case: Case,
        policy: Policy,
        constants: Array,
        span: tuple[float, float],
        histories: list[Curve],
    ) -> None:
        assert case.step_times is not None
        model, self.stops = case.model, covering(case.step_times, *span)
        self._case, self._constants, self.dynamics = case, constants, policy.dynamics
        self.time, self.states, self.memory = float(self.stops[0]), policy.initial, np.zeros(0)
        self.integrals = np.zeros(sum(x.symbol.numel() for x in self.dynamics.integrals))
        self._inputs = inputs_at(case, policy, self.stops)
        self._kept: list[Array] = []
        delayed = [control for control, _ in model.statement.delays]
        self._columns = list(slices(delayed).values())
        self._is_delayed = spread(model.controls, lambda each: each in delayed, bool)
        # Each delayed value from the first step on, as far as it is known.
        self._lines = [list(each) for each in before_the_start(case, histories, self.time)]

    def values(self, following: float | None) -> Array:
        """The states, controls and signals here. At the end, the controls are the last."""
        values = self._here()[0]
        if following is None:
            held = self._case.model.nx + np.flatnonzero(~self._is_delayed)
            values[held] = self._kept[-1][held]
        return values

    def towards(self, stop: float) -> bool:
        """One step. No threshold is ever crossed on the way."""
        values, states, terms, sources = self._here()
        for index in np.flatnonzero(~np.isfinite(states))[:1]:
            raise SolveError(
                f"The simulation failed: the step from t={self.time:g} makes "
                f"{labels_of(self._case.model.states)[index]!r} {states[index]}. Check the policy, "
                "and the model's domain.",
                reason="undefined",
            )
        self._kept.append(values)
        for line, columns in zip(self._lines, self._columns, strict=True):
            line.append(sources[columns])
        self.time, self.states, self.integrals = stop, states, self.integrals + terms
        return False

    def path(self) -> Curve:
        return Curve(self.stops, np.array(self._kept)[:, None])

    def delayed(self) -> list[Curve]:
        """Each delayed value, until a lag after the end."""
        stops, every = self.stops, self._case.every
        later = [stops[-1] + every * np.arange(1, len(x) + 2 - len(stops)) for x in self._lines]
        return [
            Curve(np.append(stops, edges), np.array(line)[:, None])
            for line, edges in zip(self._lines, later, strict=True)
        ]

    def _here(self) -> list[Array]:
        number = len(self._kept)
        inputs = self._inputs[number]
        if self._lines:
            inputs[np.flatnonzero(self._is_delayed)] = np.hstack([x[number] for x in self._lines])
        return self.dynamics.one_step.once(self.states, inputs, self.memory, self._constants)
