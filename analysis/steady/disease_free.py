"""The state that a disease invades."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import null_space

from transcribe.analysis.steady.equilibria import NEUTRAL, growth_rates
from transcribe.analysis.steady.origins import returning
from transcribe.analysis.steady.split import ROUNDING, Split, in_order, places_of
from transcribe.arrays import Array, Batch, finite, stack
from transcribe.errors import ModelError, listing
from transcribe.host import checkpoint
from transcribe.modelling.case import as_mapping
from transcribe.modelling.components import symbols_of
from transcribe.modelling.values import as_vector

# The uninfected are followed for this many of their slowest time constants at a go.
_TIME_CONSTANTS = 40
_MOST_GOES = 8
# A model that has not come to rest by so many evaluations goes round for ever.
_MOST_EVALUATIONS = 100_000
# The integration's relative tolerance. Newton's method then gives the remaining digits.
_TOLERANCE = 1e-10
_NEWTON_STEPS = 3
_ADVICE = "Give the values of the uninfected states as at=."
_RESTLESS = f"Without the disease, the model does not come to rest. {_ADVICE}"


class DiseaseFree:
    """It is where the uninfected settle, from the initial values with the infected put back among
    the susceptible. `start` is that point, in the parameters. Only the `free` states are sought:
    those on which infection depends, and which were not `given`."""

    def __init__(self, split: Split, at: Any) -> None:
        self._split, field = split, split.field
        model = field.model
        self.given = self._read(as_mapping(at, "at"))
        self.free = field.behind(split.infected) & ~split.infected & np.isnan(self.given)
        is_known = ~np.isnan(field.case.initial)
        declared = stack([each.initial.value for each in model.states]).elements()
        initial = stack(
            [x if known else 0 * x for x, known in zip(declared, is_known, strict=True)]
        )
        self.start = returning(split) @ initial + np.where(
            is_known | split.infected, 0, field.sizes
        )
        self._start = Batch([symbols_of(model.statement.variables)], model.p, [self.start])
        self.states = self.at(field.case.p)
        self._check(is_known)

    def at(self, parameters: Array) -> Array:
        variables = np.zeros(sum(each.size for each in self._split.field.model.statement.variables))
        (start,) = self._start.once(variables, parameters)
        return self._settled(np.where(np.isnan(self.given), start, self.given), parameters)

    def _read(self, at: dict[str, Any]) -> Array:
        field = self._split.field
        given = np.full(field.model.nx, np.nan)
        for name, value in at.items():
            places = places_of(field, name)
            given[places] = as_vector(in_order(field, name, value), len(places), f"at[{name!r}]")
        if (is_infected := self._split.infected & (finite(given) != 0)).any():
            raise ModelError(
                f"at= must be free of disease, but has {listing(self._split.named(is_infected))}."
            )
        return given

    def _settled(self, states: Array, parameters: Array) -> Array:
        """A simulation comes near, and Newton's method does the rest."""
        field, free = self._split.field, self.free
        sizes, evaluations = field.sizes[free], itertools.count()

        def linearised(values: Array) -> tuple[Array, Array]:
            checkpoint()
            states[free] = values
            rates, slopes = field(states, parameters)
            if next(evaluations) > _MOST_EVALUATIONS or not np.isfinite(rates[free]).all():
                raise ModelError(_RESTLESS)
            return rates[free], finite(slopes[np.ix_(free, free)])

        values = states[free]
        for _ in range(_MOST_GOES if free.any() else 0):
            (rates, slopes), reach = linearised(values), np.abs(values) + sizes
            if np.all(np.abs(rates) <= _TOLERANCE * (np.abs(slopes) @ reach)):
                for _ in range(_NEWTON_STEPS):
                    values = values - _newton_step(*linearised(values), reach)
                states[free] = np.where(np.abs(values) < ROUNDING * sizes, 0, values)
                return states
            speeds = np.abs([*np.linalg.eigvals(slopes), np.abs(rates / reach).max()])
            span = 0, _TIME_CONSTANTS / speeds[speeds > NEUTRAL * speeds.max()].min()
            options = {"rtol": _TOLERANCE, "atol": _TOLERANCE * sizes}
            run = solve_ivp(
                lambda _, y: linearised(y)[0],
                span,
                values,
                "LSODA",
                jac=lambda _, y: linearised(y)[1],
                **options,
            )
            values = run.y[:, -1]
        if free.any():
            raise ModelError(_RESTLESS)
        return states

    def _check(self, is_known: Array) -> None:
        field, free = self._split.field, self.free
        if free.any() and not self.states[free].any() and np.isnan(self.given).all():
            raise ModelError(
                f"Without the disease, {listing(self._split.named(free))} would run out, as with "
                f"deaths or vaccination and no births. {_ADVICE}"
            )
        eigenvalues = np.linalg.eigvals(finite(field(self.states)[1][np.ix_(free, free)]))
        margin = NEUTRAL * np.abs(eigenvalues).max(initial=0)
        if (growth_rates(field, eigenvalues) > margin).any():
            raise ModelError(
                "The state without disease is unstable even with no one infected, so R0 is no "
                f"threshold there. A compartment that is infected may be left out. {_ADVICE}"
            )
        if (np.abs(eigenvalues) <= margin).any() and (free & ~is_known).any():
            raise ModelError(
                f"{listing(self._split.named(free & ~is_known))} has no initial value, and the "
                f"model has many states without disease. {_ADVICE}"
            )


def _newton_step(rates: Array, slopes: Array, units: Array) -> Array:
    """Where there are many states of rest, it leaves the conserved totals as they are."""
    scaled = slopes * units / units[:, None]
    totals = null_space(scaled.T, NEUTRAL).T
    right = np.concatenate([rates / units, np.zeros(len(totals))])
    matrix = np.vstack([scaled, totals * (np.abs(scaled).max() or 1)])
    return units * np.linalg.lstsq(matrix, right, rcond=None)[0]
