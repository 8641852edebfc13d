"""What `Lockstep` does, for a model in discrete time: readings with many rows of parameters."""

from __future__ import annotations

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, depends, stack
from transcribe.ensemble.lockstep import NeedsInterpreter
from transcribe.ensemble.readout import Readout, sums_between
from transcribe.interpreter.policy import Policy
from transcribe.interpreter.stepping import inputs_at
from transcribe.modelling.case import Case
from transcribe.modelling.components import spread, symbols_of
from transcribe.modelling.steps import covering, snapped


class Stepwise:
    """Runs begin at `start`, from the policy's states if those are `measured`."""

    # So a fit's result is always compared with the interpreter's run.
    is_plain = False

    def __init__(
        self, case: Case, policy: Policy, start: float, measured: bool, readout: Readout
    ) -> None:
        model, statement, shown = case.model, case.model.statement, readout.expressions(case.model)
        assert statement.step is not None and case.step_times is not None
        has_memory = policy.ruling and policy.ruling.laws.remembering
        needs_more = statement.delays or model.auxiliaries or policy.law or has_memory
        # At the end a law keeps its last value, and is not read again.
        reads_a_law = policy.ruling and depends(shown, model.u).any()
        if needs_more or reads_a_law or model.scope.readings(shown):
            raise NeedsInterpreter
        self._readout, self._variables = readout, policy.variables
        self._steps = steps = covering(case.step_times, start, max(readout.moments[-1], start))
        self._inputs = inputs_at(case, policy, steps)
        # At the end of the horizon, the controls are those of the last step.
        if len(steps) > 1 and steps[-1] == case.step_times[-1]:
            self._inputs[-1, : model.nu] = self._inputs[-2, : model.nu]

        constants = stack([model.v, model.p])
        inputs = stack([model.u, symbols_of(statement.signals), model.t])
        after = stack([statement.step.after[each.name] for each in model.states])
        outputs = ca.substitute([after, shown], [model.u], [policy.dynamics.controls])
        step = ca.Function("step", [model.x, inputs, constants], outputs)
        is_declared = spread(model.states, lambda each: each.initial.given, bool) & (not measured)
        first = ca.if_else(ca.DM(is_declared), model.boundary.pinned[0], ca.DM(policy.initial))
        row = ca.MX.sym("constants", constants.numel())
        initial = ca.Function("initial", [constants], [first])(row)
        values = step.mapaccum(len(steps))(initial, ca.DM(self._inputs.T), row)[1]
        self._run = Batch([row], ca.MX(0, 1), [ca.vec(values)])

    def __call__(self, values: Array, tolerance: float, most_steps: int) -> Array:
        """In the shape (rows, times, columns). It is NaN for a row that breaks down."""
        readout, steps = self._readout, self._steps
        constants = np.hstack([np.tile(self._variables, (len(values), 1)), values])
        (path,) = self._run(constants, np.zeros(0))
        path = path.reshape(len(values), len(steps), -1).transpose(1, 0, 2)
        times, starts, ends = (
            snapped(steps, each).clip(steps[0], steps[-1])
            for each in (readout.times, readout.starts, readout.ends)
        )
        found = path[steps.searchsorted(times, "right") - 1]
        if readout.is_count.any():
            moments = np.unique(np.concatenate([steps, starts, ends]))
            held = path[steps.searchsorted(moments[:-1], "right") - 1]
            counts = sums_between(np.diff(moments)[:, None, None] * held, moments, starts, ends)
            found = np.where(readout.is_count, counts, found)
        return np.where(np.isfinite(found).all(axis=(0, 2))[:, None], found, np.nan).transpose(
            1, 0, 2
        )
