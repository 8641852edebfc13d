"""What is left of a problem from today on: the same problem, with its past pinned.

The clock keeps running, so signals and dates stay where they are. Today, the measured states and
all that must be remembered of the past are parameters, so one rewrite serves day after day.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, depends, gauss_rule, rows, stack
from transcribe.errors import ModelError
from transcribe.modelling.boundary import END, FIRST_IMPULSE, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices, symbols_of
from transcribe.modelling.memory import (
    TODAY,
    UNTIL,
    capped,
    check_step_is_apart,
    last_change_of,
    last_date_of,
    only_added,
    past_of,
    price_of_a_step,
    so_far,
    stepped,
    worst_of,
)
from transcribe.modelling.model import Model
from transcribe.modelling.statement import (
    Constraint,
    Control,
    Delay,
    Parameter,
    Pinned,
    Rate,
    Reading,
    State,
    Statement,
    Unknown,
)
from transcribe.modelling.windows import confined
from transcribe.results.cut import Cut, is_to_come
from transcribe.results.past import Past, depends_on_the_past
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.trajectory.curves import Curve
from transcribe.transforms.transform import Transform

# A budget that is overspent by less than this share is just used up, as an optimum leaves it.
_OVERSPENT = 1e-5
# The price of a step is summed over the past of its period at this many times.
_STEP_POINTS = 5


class Remainder(Transform):
    """`pasts` has one for each scenario, or one in all. `rows` has the parameters for each, given
    its `values` of the original's."""

    def __init__(self, original: Case, pasts: Sequence[Past], values: Array | None = None) -> None:
        self._pasts, self._values = pasts, original.p[None] if values is None else values
        super().__init__(original)

    def apply(self) -> Case:
        model, pasts = self.original.model, self._pasts
        cut = pasts[0].cut._replace(
            settled=frozenset().union(*(each.cut.settled for each in pasts)),
            peaks=frozenset.intersection(*(each.cut.peaks for each in pasts)),
        )
        histories = [tuple(same) for same in zip(*(each.histories for each in pasts), strict=True)]
        build = functools.partial(_Rewrite, model, cut, histories)
        self._rewrite = build() if histories else self.kept(cut, build)
        self.rows = np.array(list(map(self._row, range(len(pasts)), self._values)))
        known = self.rows[0, len(self.original.p) :]
        return Case(self._rewrite.result, np.append(self.original.p, known))

    @property
    def differing(self) -> frozenset[str]:
        """The parameters that are not the same in every scenario."""
        is_apart = np.any(self.rows != self.rows[0], axis=0)
        places = slices(self.case.model.statement.parameters).items()
        return frozenset(name for name, part in places if is_apart[part].any())

    def restore(self, found: Solution) -> Record:
        """With what it remembered, for a later today to go on from."""
        record = found._record
        if not record.scenarios:
            return self._restored(record, self._pasts[0])
        scenarios = list(map(self._restored, record.scenarios, self._pasts))
        return dataclasses.replace(self._restored(record, self._pasts[0]), scenarios=scenarios)

    def _restored(self, record: Record, past: Past) -> Record:
        memories = {name: record.constants.get(name, x) for name, x in past.constants().items()}
        own = self.narrowed(record)
        series = dict(own.series)
        for control, rate in stepped(self.original.model) if past.has_begun else ():
            # Before its start it has the step that it began with.
            old, ends = past.values[so_far(control.name)], series[rate.name].ends.copy()
            if control.name not in past.cut.held:
                since = past.values[last_date_of(control.name)]
                ends[0] = (series[control.name].ends[0] - old) / (past.time - since)
            series[rate.name] = dataclasses.replace(series[rate.name], ends=ends)
            ends = np.array([old, series[control.name].ends[1]])
            series[control.name] = dataclasses.replace(series[control.name], ends=ends)
        return dataclasses.replace(own, series=series, constants=own.constants | memories)

    def _row(self, scenario: int, own: Array) -> Array:
        rewrite, past = self._rewrite, self._pasts[scenario]
        values = dict(past.values)
        for (control, _), histories in zip(
            self.original.model.statement.delays, rewrite.histories, strict=False
        ):
            same = (
                np.array_equal(x.coefficients, histories[scenario].coefficients) for x in histories
            )
            values[so_far(control.name)] = np.array([list(same).index(True)])
        for name in rewrite.needs.keys() - values.keys():
            user = rewrite.needs[name]
            raise depends_on_the_past(
                f"Constraint {user!r}" if user else "The problem", past.time, user
            )
        numbers = [
            np.nan_to_num(values.get(x.name, np.zeros(x.size)), posinf=0)
            for x in rewrite.parameters
        ]
        row = np.concatenate([own, *numbers])
        places = slices(rewrite.result.statement.parameters)
        for name, excess in rewrite.budgets:
            less = row.copy()
            less[places[name]] *= 1 - _OVERSPENT
            over, under = (excess.once(each, np.zeros(0))[0].max() for each in (row, less))
            if over > 0 >= under:
                row += (less - row) * over / (over - under)
        return row


class _Rewrite:
    """The `result` has the original's parameters, and then the new `parameters`. `needs` has those
    that it cannot do without, each with a constraint that uses it. Each of the `budgets` is such a
    name with its constraint's excess, should nothing more be spent."""

    def __init__(self, model: Model, cut: Cut, histories: list[tuple[Curve, ...]]) -> None:
        self._model, self._cut, self.histories = model, cut, histories
        self._statement = statement = model.statement.bare()
        assert statement.horizon is not None
        self.parameters: list[Parameter] = []
        self._known: dict[str, ca.SX] = {}
        self._today = self._parameter(TODAY, 1)
        end = self._parameter(UNTIL, 1) if END in cut.later else statement.horizon[1]
        wholes = {each: self._whole(each) for each in model.declared_readings}
        beyond = symbols_of(each for each in wholes if cut.is_later(model, each))
        impulses = enumerate(model.impulses, FIRST_IMPULSE)
        spent = [
            each
            for each in statement.variables
            if each.name in statement.slacks and not is_to_come(model, cut, each)
        ]
        dropped = stack([beyond, symbols_of(spent)])
        constraints = [self._as_due(each) for each in statement.constraints]
        constraints = [x for x in constraints if not depends(x.residual, dropped).any()]
        constraints += [*self._peaks(), *self._first_steps(), *self._times_to_come()]
        left = dataclasses.replace(
            statement,
            horizon=(self._today, end),
            states=tuple(map(self._state, statement.states)),
            controls=tuple(map(self._control, statement.controls)),
            variables=tuple(each for each in statement.variables if each not in spent),
            constraints=tuple(constraints),
            impulses=tuple(x for event, x in impulses if event not in cut.passed | cut.later),
            objective=None,
            charge=0.0,
            slacks={name: x for name, x in statement.slacks.items() if name not in slices(spent)},
            readings=[],
        ).substituted(symbols_of(wholes), stack(list(wholes.values())))
        objective, charge = (
            self._to_come(
                ca.substitute(
                    ca.SX(0 if x is None else x), symbols_of(spent), 0 * symbols_of(spent)
                ),
                wholes,
            )
            for x in (statement.objective, statement.charge)
        )
        left = dataclasses.replace(
            left, objective=objective, charge=charge, readings=statement.readings
        )
        left = _without_bygones(self._settled(left))
        self.result = Model(
            dataclasses.replace(left, parameters=(*statement.parameters, *self.parameters))
        )
        self.needs = self._needs()
        self.budgets = self._budgets()

    def _parameter(self, name: str, size: int) -> ca.SX:
        if name not in self._known:
            self.parameters.append(Parameter.blank(name, size))
            self._known[name] = self.parameters[-1].symbol
        return self._known[name]

    def _as_due(self, constraint: Constraint) -> Constraint:
        """A terminal one reads at the window's end what it would read later."""
        if constraint.name not in self._cut.terminal:
            return constraint
        readings = self._model.scope.readings(constraint.residual)
        later = [each for each in readings if self._cut.is_later(self._model, each)]
        now = [self._statement.read("final", each.expression, side=each.side) for each in later]
        residual = ca.substitute(constraint.residual, symbols_of(later), stack(now))
        return dataclasses.replace(constraint, residual=residual)

    def _whole(self, reading: Reading) -> ca.SX:
        """What it reads over the whole horizon."""
        if reading.when != "integral" and not self._cut.is_past(self._model, reading):
            return reading.symbol
        past = self._parameter(past_of(reading), reading.symbol.numel())
        return past + self._from_today(reading) if reading.when == "integral" else past

    def _from_today(self, integral: Reading) -> ca.SX:
        """With the price of each control's next step over the past of its period."""
        total, (points, weights) = integral.symbol, gauss_rule(_STEP_POINTS)
        for control, rate, since in self._open_periods():
            price = price_of_a_step(self._model, control, rate, integral.expression)
            times = [since + (self._today - since) * each for each in points.tolist()]
            shares = [self._in_open_period(price, control, rate, each) for each in times]
            is_steady = not ca.depends_on(price, self._model.t)
            total = total + (self._today - since) * (
                shares[0] if is_steady else ca.hcat(shares) @ weights
            )
        return total

    def _open_periods(self) -> list[tuple[Control, Control, ca.SX]]:
        """Each control whose steps are priced or limited, its rate, and its last date."""
        pairs = stepped(self._model) if START in self._cut.passed else []
        return [(u, rate, self._parameter(last_date_of(u.name), 1)) for u, rate in pairs]

    def _in_open_period(self, term: ca.SX, control: Control, rate: Control, time: ca.SX) -> ca.SX:
        old = self._parameter(so_far(control.name), control.size)
        key = f"the first rate of {control.name}"
        if key not in self._known:
            since = self._parameter(last_date_of(control.name), 1)
            step = (control.symbol - old) / (self._today - since)
            is_held = control.name in self._cut.held
            self._known[key] = self._statement.read("initial", rate.symbol if is_held else step)
        symbols = stack([control.symbol, rate.symbol, self._model.t])
        return ca.substitute(term, symbols, stack([old, self._known[key], time]))

    def _first_steps(self) -> Iterator[Constraint]:
        """A limit on a rate applies to today's step too, though its period is over."""
        for control, rate, since in self._open_periods():
            for each in self._model.path_constraints if control.name not in self._cut.held else ():
                own = np.flatnonzero(depends(each.residual, rate.symbol) & (not each.is_soft))
                residual = confined(rows(each.residual, own), self._model.t, each.during)
                check_step_is_apart(self._model, control, rate, residual)
                limited = self._in_open_period(residual, control, rate, (since + self._today) / 2)
                yield from [Constraint(f"{each.name} today", limited, each.equal[own])] * bool(
                    len(own)
                )

    def _times_to_come(self) -> Iterator[Constraint]:
        """Nothing may move into the past."""
        model, events = self._model, self._model.events
        times = [
            switch.time
            for event, switch in zip(events.switches, model.switches, strict=True)
            if events.free[event]
            and event not in self._cut.passed
            and events.leader[event] == event
        ]
        if times and START in self._cut.passed:
            yield Constraint.of("the times to come", self._today - stack(times))

    def _peaks(self) -> Iterator[Constraint]:
        for each in self._model.path_constraints:
            if each.name in self._cut.peaks:
                cap, name = capped(self._model)[each.name], worst_of(each.name)
                limited = np.flatnonzero(depends(cap, self._model.v))
                residual = rows(self._parameter(name, each.size) + cap, limited)
                yield Constraint(name, residual, each.equal[limited])

    def _to_come(self, cost: ca.SX, wholes: dict[Reading, ca.SX]) -> ca.SX:
        """Terms that only add to the cost count from today to the end of the window."""
        model, values = self._model, []
        for reading, whole in wholes.items():
            is_later = self._cut.is_later(model, reading) and reading.when == "at"
            if reading not in only_added(model):
                values.append(
                    self._statement.read("final", reading.expression, side="right")
                    if is_later
                    else whole
                )
            elif is_later or self._cut.is_past(model, reading):
                values.append(0 * whole)
            else:
                values.append(self._from_today(reading) if reading.when == "integral" else whole)
        return ca.substitute(cost, symbols_of(wholes), stack(values))

    def _state(self, state: State) -> State:
        if self._cut.measured:
            state = dataclasses.replace(state, initial=self._as_today(state))
        if END in self._cut.later and state.name not in self._cut.terminal:
            free = Pinned(state.final.value, np.zeros(state.size, bool))
            state = dataclasses.replace(state, final=free)
        return state

    def _as_today(self, item: Unknown) -> Pinned:
        return Pinned(self._parameter(so_far(item.name), item.size), np.ones(item.size, bool))

    def _control(self, control: Control) -> Control:
        """Whatever it remembers goes on from today."""
        if START not in self._cut.passed:
            return control
        statement, source, levels = self._model.statement, control.source, control.levels
        is_continuous = control in dict(statement.paced) and control.changes_at is None
        is_pinned = is_continuous or control.name in self._cut.held
        if levels is not None and not levels.dwell.is_zero():
            names = so_far(control.name), last_change_of(control.name)
            level, since = (self._parameter(name, control.size) for name in names)
            levels = dataclasses.replace(levels, before=(level, since))
        for paced, rate, since in self._open_periods():
            if control.name == rate.name and paced.name in self._cut.held:
                source = Rate(paced.symbol, since)
        if isinstance(source, Delay):
            recorded = self.histories[list(dict(statement.delays)).index(control)]
            source = Delay(
                source.of, source.lag, self._parameter(so_far(control.name), 1), recorded
            )
        initial = self._as_today(control) if is_pinned else None
        return dataclasses.replace(control, initial=initial, levels=levels, source=source)

    def _settled(self, statement: Statement) -> Statement:
        """Such a variable stays, to be shown, but a parameter does its work."""
        symbols, values, variables = [], [], []
        places = slices(self._model.statement.variables)
        for variable in statement.variables:
            lower, upper, first = (
                ca.SX(variable.lower),
                ca.SX(variable.upper),
                places[variable.name].start,
            )
            if chosen := [row for row in range(variable.size) if first + row in self._cut.settled]:
                value = self._parameter(so_far(variable.name), variable.size)[chosen]
                lower[chosen] = upper[chosen] = value
                symbols.append(variable.symbol[chosen])
                values.append(value)
            variables.append(dataclasses.replace(variable, lower=lower, upper=upper))
        changed = statement.substituted(stack(symbols), stack(values))
        return dataclasses.replace(changed, variables=tuple(variables))

    def _needs(self) -> dict[str, str | None]:
        left, needs = self.result, {}
        everything = stack([left.expressions, *(each.expression for each in left.readings)])
        for reading in self._model.declared_readings:
            own = self._known.get(name := past_of(reading))
            if own is None or not ca.depends_on(everything, own):
                continue
            if self._model.scope.readings(reading.expression):
                raise ModelError(
                    f"since= cannot split p.{reading.when}(...) into past and future, as it has "
                    "another such term inside it. Make the inner one a state."
                )
            users = (x.name for x in left.statement.constraints if ca.depends_on(x.residual, own))
            needs[name] = next(users, None)
        return needs

    def _budgets(self) -> list[tuple[str, Batch]]:
        left, found = self.result, []
        for name, user in self.needs.items():
            for each in (x for x in left.point_constraints if x.name == user and not x.equal.any()):
                readings = left.scope.readings(each.residual)
                excess = ca.substitute(
                    each.residual, symbols_of(readings), 0 * symbols_of(readings)
                )
                is_budget = any(reading.when == "integral" for reading in readings)
                if is_budget and not depends(excess, left.v).any():
                    found.append((name, Batch([left.p], ca.SX(0, 1), [excess])))
        return found


def _without_bygones(statement: Statement) -> Statement:
    """No decision that is still open could mend a constraint on the past alone."""
    items = *statement.states, *statement.controls, *statement.variables, *statement.signals
    symbols = stack([statement.t, symbols_of([*items, *statement.readings])])
    constraints = []
    for each in statement.constraints:
        if (is_open := depends(each.residual, symbols)).any():
            pairs = zip(each.residual.elements(), is_open, strict=True)
            residual = stack([row if keep else ca.SX(-1) for row, keep in pairs])
            constraints.append(
                dataclasses.replace(each, residual=residual, equal=each.equal & is_open)
            )
    return dataclasses.replace(statement, constraints=tuple(constraints))
