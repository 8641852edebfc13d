"""A control with choices as the shares of time that it spends on each of them.

Switching fast between 0 and 1 has the effect of one half, but a cost of u² that is twice as large.
So the rates and integrands become their means over the levels, which is what switching can really
reach. This is Sager's outer convexification. It is exact wherever the shares are zero or one.
"""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from transcribe.arrays import Array, depends, remembered, rows, stack
from transcribe.modelling.case import Case
from transcribe.modelling.components import symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.operations import are_rough
from transcribe.modelling.statement import Constraint, Control, Statement
from transcribe.results.record import Record, Series
from transcribe.results.solution import Solution
from transcribe.transforms.transform import Transform


class Shares(Transform):
    """Each component has a share for every choice but the first, which gets what is left."""

    @staticmethod
    def accepts(case: Case) -> bool:
        return bool(_curved_controls(case.model))

    def apply(self) -> Case:
        return Case(self.kept(None, lambda: _rewritten(self.original.model)), self.original.p)

    def lift(self, guess: Record) -> Record:
        """All of the time goes to the two choices next to the guess."""
        series = dict(guess.series)
        for control, choices in _curved_controls(self.original.model):
            own = series[control.name]
            shares = (
                np.concatenate([np.interp(x, choices, row) for row in np.eye(len(choices))[1:]], -1)
                for x in (own.coefficients, own.ends)
            )
            labels = [_name(control)] * control.size * (len(choices) - 1)
            lifted = Series.unbounded("control", labels, *shares)
            series[_name(control)] = dataclasses.replace(lifted, edges=own.edges)
        return dataclasses.replace(guess, series=series)

    def restore(self, found: Solution) -> Record:
        """With each control at its mean."""
        series = dict(found._record.series)
        for control, choices in _curved_controls(self.original.model):
            own, steps = series[_name(control)], _steps(control, choices)
            means = (choices[0] + each @ steps for each in (own.coefficients, own.ends))
            mean = Series.unbounded("control", control.labels, *means)
            series[control.name] = dataclasses.replace(mean, edges=own.edges)
        return self.narrowed(dataclasses.replace(found._record, series=series))


def _name(control: Control) -> str:
    return f"shares of {control.name}"


def _steps(control: Control, choices: Array) -> Array:
    """From the shares to how far each component is above its first choice."""
    return np.kron(choices[1:, None] - choices[0], np.eye(control.size))


def _flows(statement: Statement) -> ca.SX:
    integrands = [each.expression for each in statement.readings if each.when == "integral"]
    return stack([*statement.rates.values(), *integrands])


def _curved_rows(flows: ca.SX, symbol: ca.SX) -> Array:
    """Those that are not known to be linear in a scalar."""
    if are_rough(symbol, flows).any():
        return depends(flows, symbol)
    return depends(stack([ca.jacobian(flows, symbol)]), symbol)


@remembered
def _curved_controls(model: Model) -> list[tuple[Control, Array]]:
    """With their choices. One whose rate is used must stay a control, to have that rate."""
    flows, paced = _flows(model.statement), dict(model.statement.paced)
    return [
        (control, control.levels.choices)
        for control in model.controls
        if control.levels
        and control not in paced
        and any(_curved_rows(flows, each).any() for each in control.symbol.elements())
    ]


def _rewritten(model: Model) -> Model:
    statement, curved = model.statement.bare(), _curved_controls(model)
    flows, controls, means, limits = _flows(statement), [], [], []
    # Each component adds the mean of the rows that are curved in it, less their plain value.
    mixed, counts = ca.SX.zeros(flows.numel()), np.zeros(flows.numel())
    for control, choices in curved:
        own = Control.free(_name(control), control.size * (len(choices) - 1))
        zeros = ca.SX.zeros(own.size)
        controls.append(
            dataclasses.replace(own, lower=zeros, upper=zeros + 1, changes_at=control.changes_at)
        )
        means.append(choices[0] + ca.DM(_steps(control, choices).T) @ own.symbol)
        shares = ca.reshape(own.symbol, control.size, len(choices) - 1)
        if len(choices) > 2:
            limits.append(Constraint.of(f"all {own.name}", ca.sum2(shares) - 1))
        for row, symbol in enumerate(control.symbol.elements()):
            chosen = np.flatnonzero(_curved_rows(flows, symbol))
            first, *others = (ca.substitute(rows(flows, chosen), symbol, x) for x in choices)
            if len(chosen):
                mixed[chosen.tolist()] += first + (ca.hcat(others) - first) @ shares[row, :].T
                counts[chosen] += 1
    changed = iter((mixed + ca.DM(1 - counts) * flows).elements())

    def taken(old: ca.SX) -> ca.SX:
        return stack([next(changed) for _ in range(old.numel())])

    statement = dataclasses.replace(
        statement,
        rates={name: taken(rate) for name, rate in statement.rates.items()},
        readings=[
            dataclasses.replace(x, expression=taken(x.expression)) if x.when == "integral" else x
            for x in statement.readings
        ],
        controls=(*(each for each in statement.controls if each not in dict(curved)), *controls),
        constraints=(*statement.constraints, *limits),
    )
    return Model(statement.substituted(symbols_of(dict(curved)), stack(means)))
