"""The numbers that a search decides, each as a share of its range.

They are the variables; and for each control that is left free, a few corrections to its noise-free
optimum, between which it is corrected along straight lines.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import ModelError, listing
from transcribe.interpreter.arguments import unused_variables
from transcribe.interpreter.closed_loop import left_to
from transcribe.interpreter.following import Orders
from transcribe.laws.law import Law
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Bounds, Case
from transcribe.modelling.components import labels_of, placed, spread
from transcribe.modelling.endless import end_parameter
from transcribe.modelling.laws import dates_of
from transcribe.modelling.statement import Control
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.solvers.tuning.imposing import free_controls
from transcribe.trajectory.curves import Curve

# A free control is corrected at this many times. More would fit the luck of the runs.
CORRECTIONS = 8
# A search has too little to go on with more numbers than this.
_MOST_NUMBERS = 40
# A control that is not held is a straight line in at least this many pieces.
_PIECES = 200


@dataclass(eq=False)
class Corrected:
    """The schedules of some candidates. Each of the control components at these `places` has its
    `times`, its noise-free values on either side of each, and how far each of its `corrections`
    reaches there. Each copy follows one of the candidates, its `owner`."""

    places: list[int]
    sloped: list[int]
    times: Array
    base: Array
    reaches: Array
    bounds: Bounds
    corrections: Array
    owners: Array

    @functools.cached_property
    def curve(self) -> Curve:
        """With a component for each place and candidate."""
        values = self.base[..., None] + np.einsum("iepk,cpk->iepc", self.reaches, self.corrections)
        values = np.clip(values, *(each[:, None] for each in self.bounds))
        return Curve(self.times, values.reshape(*values.shape[:2], -1))

    def at(self, time: float, left: bool, numbers: Array) -> Array:
        values = self.curve(np.array(time), left).reshape(len(self.places), -1)
        return values[:, self.owners[numbers]]

    def among(self, chosen: Array) -> Corrected:
        return dataclasses.replace(self, owners=self.owners[chosen])


class Candidates:
    """A candidate is a row of `size` shares: of the `variables` that are tuned, and then of the
    corrections to the `free` controls. `starts` has any that are worth trying first."""

    def __init__(
        self, case: Case, orders: Orders, base: Solution | None, guess: Solution | None
    ) -> None:
        model, self.case, self._orders = case.model, case, orders
        self.free = free_controls(model, orders)
        self._check_covered()
        self._lower, self._upper = case.variables
        self.is_tuned = self._that_matter() & (self._lower < self._upper)
        labels = np.array(labels_of(model.variables), dtype=object)
        if len(wide := labels[self.is_tuned & np.isinf(self._upper - self._lower)]):
            raise ModelError(
                f"A search without gradients needs bounds on {listing(wide)}, as in "
                f"p.variable({wide[0]!r}, bounds=(0, 1))."
            )
        self._corrected = self._template(base) if self.free else None
        self.variables = int(self.is_tuned.sum())
        self.free_size = sum(each.size for each in self.free)
        self.size = self.variables + CORRECTIONS * self.free_size
        if self.size > _MOST_NUMBERS:
            raise ModelError(
                f"The search would have {self.size} numbers to decide, and the limit is "
                f"{_MOST_NUMBERS}; each free control has {CORRECTIONS}. Give policy= a law or a "
                "schedule for more of the controls."
            )
        self.is_from_zero = np.append(
            self._lower[self.is_tuned] >= 0, np.zeros(self.size - self.variables, bool)
        )
        self.starts = np.array([self._start(each) for each in (guess, base, None)])

    def _check_covered(self) -> None:
        model, advice = self.case.model, "Give it in policy= too."
        if model.optional and isinstance(self._orders.plan, dict):
            raise ModelError(
                f"A search cannot decide whether {listing(model.optional)} happens. Make it "
                "compulsory, with a size that may be zero."
            )
        for control in self.free:
            is_paced = control in dict(model.statement.paced)
            if control.levels or is_paced or control.initial:
                raise ModelError(
                    f"A search cannot decide {control.name!r}, which has choices, an initial value "
                    f"or a rate. {advice}"
                )
            moves = model.events.free[[START, END, *model.events.changes.get(control.name, ())]]
            if moves.any() or end_parameter(self.case):
                raise ModelError(
                    f"A search needs fixed dates and a fixed end to decide {control.name!r}. "
                    f"{advice}"
                )
        if any(x.final.given.any() for x in model.states) or any(
            x.equal.any() and not x.is_soft and x.name not in model.defining_constraints
            for x in model.statement.constraints
        ):
            raise ModelError(
                "A search without gradients cannot meet a final value or an equality exactly. "
                "Make it an inequality, or give it a penalty."
            )

    def _that_matter(self) -> Array:
        model, plan = self.case.model, self._orders.plan
        matters = ~unused_variables(model, plan if isinstance(plan, dict) else {})
        decided = left_to(plan, self.case, {}) if isinstance(plan, Law) else {}
        is_open = model.statement.decisions - decided.keys()
        return matters & spread(model.variables, lambda each: each.name in is_open, bool)

    def _template(self, base: Solution | None) -> Corrected:
        """With one candidate, which corrects nothing."""
        case, model = self.case, self.case.model
        start, end = case.event_times(np.zeros(model.nv))[[START, END]]
        knots = np.linspace(start, end, CORRECTIONS)
        dates = {
            u: dates_of(case, np.zeros(model.nv), u) for u in self.free if u.changes_at is not None
        }
        times = np.concatenate([[start, end], *dates.values()])
        if len(dates) < len(self.free):
            even = np.linspace(start, end, 1 + (CORRECTIONS - 1) * -(-_PIECES // CORRECTIONS))
            times = np.concatenate(
                [times, even, base._record.edges[base._record.jumps] if base else []]
            )
        times = np.unique(times.round(12))
        ends, places, sloped = np.column_stack([times[:-1], times[1:]]), list[int](), list[int]()
        values, reaches = [], []
        for control, part in (pair for pair in placed(model.controls) if pair[0] in self.free):
            moments, left = ends, np.array([False, True])
            if control in dates:
                edges = np.append(dates[control], end)
                period = edges.searchsorted(ends.mean(axis=1)) - 1
                moments = np.tile((edges[period] + edges[period + 1])[:, None] / 2, 2)
            own = self._noise_free(base, control, moments, left)
            hats = np.stack([np.interp(moments, knots, each) for each in np.eye(len(knots))], -1)
            widths = np.ptp(case.controls, axis=0)[part]
            widths = np.where(
                np.isfinite(widths), widths, np.abs(own).max(axis=(0, 1)) + ~own.any(axis=(0, 1))
            )
            values.append(own)
            reaches.append(hats[:, :, None] * widths[:, None])
            places += range(part.start, part.stop)
            sloped += range(part.start, part.stop) if control not in dates else ()
        bounds, none = (
            Bounds(*(each[places] for each in case.controls)),
            np.zeros((1, len(places), len(knots))),
        )
        return Corrected(
            places,
            sloped,
            times,
            np.dstack(values),
            np.concatenate(reaches, 2),
            bounds,
            none,
            np.zeros(1, int),
        )

    def _noise_free(
        self, base: Solution | None, control: Control, moments: Array, left: Array
    ) -> Array:
        if base is None:
            return np.zeros((*moments.shape, control.size))
        return np.nan_to_num(base._record.series[control.name](base._record.edges, moments, left))

    def _start(self, known: Solution | None) -> Array:
        """Its variables, or those that were declared as guesses."""
        values = np.full(self.case.model.nv, np.nan)
        for variable, part in placed(self.case.model.variables):
            if known is not None and variable.name in known._record.constants:
                values[part] = known._record.constants[variable.name].value
            elif isinstance(variable.guess, np.ndarray):
                values[part] = variable.guess[0]
        shares = ((values - self._lower) / (self._upper - self._lower))[self.is_tuned]
        return np.append(
            np.nan_to_num(shares, nan=0.5).clip(0, 1), np.full(self.size - self.variables, 0.5)
        )

    def shown(self, record: Record) -> Record:
        """A variable that nothing uses has no value."""
        constants, model = dict(record.constants), self.case.model
        for variable, part in placed(model.variables):
            if unused_variables(model, record.rules)[part].all() and np.all(
                self._lower[part] < self._upper[part]
            ):
                blank = np.full(variable.size, np.nan)
                constants[variable.name] = dataclasses.replace(
                    constants[variable.name], value=blank
                )
        return dataclasses.replace(record, constants=constants)

    def values(self, shares: Array) -> Array:
        """All the variables, a row for each candidate."""
        values = np.tile(self.case.variables.clip(0.0), (len(shares), 1))
        lower, upper = self._lower[self.is_tuned], self._upper[self.is_tuned]
        values[:, self.is_tuned] = np.minimum(
            lower + shares[:, : self.variables] * (upper - lower), upper
        )
        return values

    def schedules(self, shares: Array, owners: Array) -> Corrected | None:
        if self._corrected is None:
            return None
        corrections = (2 * shares[:, self.variables :] - 1).reshape(len(shares), -1, CORRECTIONS)
        return dataclasses.replace(self._corrected, corrections=corrections, owners=owners)

    def orders(self, shares: Array, is_fed: bool = False) -> Orders:
        """Of one candidate. Free controls that are `fed` to each copy need no schedule here."""
        model, plan, (values,) = self.case.model, self._orders.plan, self.values(shares[None])
        decided = left_to(plan, self.case, {}) if isinstance(plan, Law) else {}
        is_open = model.statement.decisions - decided.keys()
        variables = {
            x.name: values[part] for x, part in placed(model.variables) if x.name in is_open
        }
        if (corrected := self.schedules(shares[None], np.zeros(1, int))) is not None:
            assert isinstance(plan, dict)
            curve = corrected.curve
            plan = plan | {
                u.name: 0.0 if is_fed else Curve(curve.edges, curve.coefficients[..., part])
                for u, part in placed(self.free)
            }
        return self._orders._replace(plan=plan, variables=variables)
