"""The rates of the infected compartments, split into new infections and all else."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np

from transcribe.analysis.steady.field import Field
from transcribe.arrays import Array, Batch, depends, finite, rows
from transcribe.errors import ModelError, listing
from transcribe.modelling.case import as_mapping
from transcribe.modelling.components import slices
from transcribe.modelling.labels import matched
from transcribe.modelling.lookup import select

# A difference under this share of the terms that make it up is rounding.
ROUNDING = 1e-10
# The assumptions are tried at this many random states without disease.
_TRIALS = 4


class Split:
    """Near a state without disease, the `infected` change at the rate (F - V)·x. F is the Jacobian
    of the `new` infections, which has a row for every state."""

    def __init__(self, field: Field, infected: Any, new: Any) -> None:
        self.field, x = field, field.model.x
        names = (
            [infected]
            if isinstance(infected, str) or not isinstance(infected, Iterable)
            else infected
        )
        self.infected = np.zeros(field.model.nx, bool)
        for name in names:
            self.infected[places_of(field, name)] = True
        if not self.infected.any():
            raise ModelError("infected is empty; expected names of states, such as ['E', 'I'].")
        self.labels = self.named(self.infected)
        given = self._of_flows() if new is None else self._as_given(as_mapping(new, "new"))
        self.new = field.with_inputs(given, "new=")
        places = np.flatnonzero(self.infected)
        own = rows(x, places)
        self.F = ca.jacobian(rows(self.new, places), own)
        self.V = ca.jacobian(rows(self.new - field.rates, places), own)
        self._batch = Batch([x], field.model.p, [self.new, ca.vec(ca.jacobian(self.new, x).T)])
        self._check_structure()

    def named(self, chosen: Array) -> list[str]:
        return [label for label, is_so in zip(self.field.labels, chosen, strict=True) if is_so]

    def slopes(self, states: Array, parameters: Array | None = None) -> tuple[Array, Array]:
        """The Jacobians, in all the states, of the new infections and of the other changes."""
        field = self.field
        values = field.case.p if parameters is None else parameters
        new = field.from_above(lambda x: self._batch.once(x, values)[1].reshape(len(x), -1), states)
        return new, field.from_above(lambda x: field(x, values)[1], states) - new

    def matrices(self, states: Array) -> tuple[Array, Array]:
        """F and V, once they are known to have the signs that the method needs."""
        block = np.ix_(self.infected, self.infected)
        new, others = self.slopes(states)
        F, V = new[block], -others[block]
        if not np.isfinite([F, V]).all():
            raise ModelError(
                "The rates of the infected have no finite slope at the state without disease, so "
                "there is no next-generation matrix."
            )
        noise = ROUNDING * (np.abs(F) + np.abs(V))
        for row, column in np.argwhere(-noise > F)[:1]:
            raise ModelError(
                f"New infections in {self.labels[row]!r} fall as {self.labels[column]!r} rises. "
                "They must be gains alone: leave recovery and progression out of new=."
            )
        for row, column in np.argwhere((noise < V) & ~np.eye(len(V), dtype=bool))[:1]:
            raise ModelError(
                f"Without its new infections, {self.labels[row]!r} would lose individuals as "
                f"{self.labels[column]!r} rises, even when empty. So new= has more than its rate "
                f"does, or {self.labels[row]!r} is not infected."
            )
        return F, V

    def _as_given(self, new: dict[str, Any]) -> ca.SX:
        model = self.field.model
        column = ca.SX.zeros(model.nx)
        for name, value in new.items():
            places, what = places_of(self.field, name), f"new[{name!r}]"
            if not self.infected[places].all():
                raise ModelError(
                    f"new= has infections in {name!r}, which is not among the infected, "
                    f"{listing(self.labels)}."
                )
            part = model.scope.column(in_order(self.field, name, value), what)
            if part.numel() != len(places):
                raise ModelError(f"{what} has {part.numel()} components; expected {len(places)}.")
            column[places] += part
        return column

    def _of_flows(self) -> ca.SX:
        """Those into an infected state from an uninfected one, or from the outside. But one from
        the outside in proportion to other infected states is shedding, as of bacteria."""
        field = self.field
        entering = [
            (source, field.labels.index(target), rate)
            for flow in field.model.statement.flows
            for source, target, rate in zip(
                flow.sources, flow.targets, flow.rate.elements(), strict=True
            )
            if target in self.labels and source not in self.labels
        ]
        if not entering:
            raise ModelError(
                "No p.flow leads into the infected, so say which terms are new infections, as in "
                f"new={{{self.labels[0]!r}: beta * S * I}}."
            )
        column = ca.SX.zeros(field.model.nx)
        entries = {target for source, target, _ in entering if source is not None}
        for source, target, rate in entering:
            slopes = ca.jacobian(rate, field.model.x)
            is_shed = (
                source is None and entries and target not in entries and slopes[target].is_zero()
            )
            column[target] += 0 if is_shed and not ca.depends_on(slopes, field.model.x) else rate
        return column

    def _check_structure(self) -> None:
        field, infected = self.field, self.infected
        trials = field.random_states(_TRIALS) * ~infected
        for states in trials:
            rates, slopes = field(states)
            new = self._batch.once(states, field.case.p)[0]
            for row in np.flatnonzero(infected & (finite(rates) != 0))[:1]:
                is_source = ~infected & (finite(slopes[row]) > 0)
                is_fed = (finite(slopes[:, infected]) > 0).any(axis=1)
                sources = self.named(is_source & is_fed) or self.named(is_source)
                cause = (
                    f"from {listing(sources)}. Add what can become infectious again to the infected"
                    if sources and not self._is_fed_from_outside(row)
                    else "from the outside. A model with imported cases has no R0; and a state "
                    "that gains births is not infected"
                )
                raise ModelError(
                    f"With no one infected, {field.labels[row]!r} still gains individuals, {cause}."
                )
            for row in np.flatnonzero(finite(new) != 0)[:1]:
                raise ModelError(f"new[{field.labels[row]!r}] is not zero when no one is infected.")
        if not depends(self.new, rows(field.model.x, np.flatnonzero(infected))).any():
            raise ModelError(
                f"The new infections depend on none of {listing(self.labels)}. List every "
                "compartment that is infected, and the infectious ones above all."
            )

    def _is_fed_from_outside(self, row: int) -> bool:
        return bool(finite(self.field(np.zeros(self.field.model.nx))[0])[row] != 0)


def places_of(field: Field, name: Any) -> list[int]:
    """Of a state, one of its components, or a row or a column of them."""
    states = {each.name: each for each in field.model.states}
    state, part = select("state", name, states)
    return np.arange(field.model.nx)[slices(field.model.states)[state.name]][part].tolist()


def in_order(field: Field, name: str, value: Any) -> Any:
    """A value for a whole state is matched to it by its labels."""
    model = field.model
    return matched(model.statement, name, value) if name in slices(model.states) else value
