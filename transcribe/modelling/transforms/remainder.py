"""What is left of a problem from today on.

The clock keeps running, so signals and dates stay where they are. Today, the measured states and
all that must be remembered of the past are parameters, so one rewrite serves day after day.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, depends, remembered, rows, stack, used
from transcribe.errors import ModelError
from transcribe.modelling.boundary import END, FIRST_IMPULSE, START
from transcribe.modelling.components import placed, slices, symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.statement import (
    Constraint,
    Control,
    Parameter,
    Pinned,
    Reading,
    Statement,
)
from transcribe.modelling.transforms.transform import kept

TODAY, UNTIL = "the time today", "the end of the window"


def so_far(name: str) -> str:
    """The parameter with today's value of a state or decision, or the past of anything else."""
    return f"{name} so far"


class Cut(NamedTuple):
    """The shape of a remainder. Its states are `measured`, or else start as declared.

    `passed` and `later` number the events that are before today and after a window's end. The
    `settled` components of the variables keep their values, and the `held` controls theirs until
    they may next change. The `peaks` are constraints whose past still limits a variable.
    """

    measured: bool
    passed: frozenset[int]
    later: frozenset[int]
    settled: frozenset[int]
    held: frozenset[str]
    peaks: frozenset[str]


class Memory(NamedTuple):
    """A parameter that holds the past of a `reading`, or else the `peak` of an expression. `needs`
    names the constraints that cannot do without it, and None for the rest of the problem."""

    name: str
    reading: Reading | None
    peak: ca.SX | None
    needs: list[str | None]


class Remainder(NamedTuple):
    """The parameters of `model` are the original's, and then those named here and by `so_far`.
    Each of the `budgets` is a memory's name with its constraint, should nothing more be spent."""

    model: Model
    memories: list[Memory]
    budgets: list[tuple[str, ca.SX]]


def remainder(model: Model, cut: Cut) -> Remainder:
    return kept(model, remainder, cut, lambda: _Rewrite(model, cut).result())


def acted(model: Model, passed: frozenset[int]) -> Array:
    """The components of the variables that have had an effect by the time of these events."""
    events, declared = model.events, symbols_of(model.statement.variables)
    parts = [model.rates, model.running_cost, model.integrands, model.boundary.pinned[0]]
    parts += [events.times[event] for event in passed]
    parts += [each.expression for each, event in events.of_reading.items() if event in passed]
    for event, impulse in enumerate(model.impulses, FIRST_IMPULSE):
        parts += [impulse.cost, *impulse.jump.values()] * (event in passed)
    caps = capped(model)
    parts += [
        rows(model.path, np.arange(part.start, part.stop))
        for name, part in slices(model.path_constraints).items()
        if name not in caps
    ]
    return used(declared, stack(parts))


@remembered
def capped(model: Model) -> dict[str, ca.SX]:
    """For each constraint such as `I <= peak`, the part of its residual that the variables make."""
    found, running = {}, stack([model.x, model.u, model.s, model.t])
    for each in model.path_constraints:
        slopes = ca.jacobian(each.residual, model.v)
        is_apart = not ca.depends_on(ca.vec(slopes), stack([running, model.v]))
        is_apart &= each.name not in model.soft_constraints and each.during is None
        if slopes.nnz() and is_apart and not each.equal.any() and not model.auxiliaries:
            found[each.name] = stack([slopes @ model.v])
    return found


class _Rewrite:
    def __init__(self, model: Model, cut: Cut) -> None:
        self._model, self._cut, self._statement = model, cut, model.statement
        self._parameters: list[Parameter] = []
        self._memories: list[Memory] = []
        self._readings = model.scope.readings_behind(model.expressions)
        self._new_readings: list[Reading] = []

    def result(self) -> Remainder:
        statement, cut = self._statement, self._cut
        assert statement.horizon is not None
        today = self._parameter(TODAY, 1)
        end = self._parameter(UNTIL, 1) if END in cut.later else statement.horizon[1]
        wholes = {each: self._whole(each) for each in self._readings}
        budgets = self._budgets(wholes)
        beyond = stack([each.symbol for each in self._readings if self._event(each) in cut.later])
        gone = {
            self._model.impulses[event - FIRST_IMPULSE].name
            for event in self._model.events.impulses
            if event in cut.passed | cut.later
        }
        constraints = [
            each for each in statement.constraints if not depends(each.residual, beyond).any()
        ]
        bare = dataclasses.replace(
            statement,
            horizon=(today, end),
            states=tuple(map(self._state, statement.states)),
            controls=tuple(map(self._control, statement.controls)),
            constraints=(*constraints, *self._peaks(), *self._holds()),
            impulses=tuple(each for each in statement.impulses if each.name not in gone),
            objective=None,
            charge=0.0,
            outputs=(),
            readings=[],
        )
        whole = bare.substituted(symbols_of(wholes), stack(list(wholes.values())))
        objective, charge = (
            self._to_come(each, wholes) for each in (statement.objective, statement.charge)
        )
        whole = self._settled(
            dataclasses.replace(
                whole,
                objective=objective,
                charge=charge,
                readings=self._readings + self._new_readings,
            )
        )
        # Outputs may read anything, and what they read they read from today on.
        others = [each for each in statement.readings if each not in self._readings]
        whole = dataclasses.replace(
            whole,
            parameters=(*statement.parameters, *self._parameters),
            outputs=statement.outputs,
            readings=whole.readings + others,
        )
        model = Model(self._without_bygones(whole))
        return Remainder(model, self._with_needs(model), budgets)

    def _parameter(self, name: str, size: int) -> ca.SX:
        self._parameters.append(Parameter.blank(name, size))
        return self._parameters[-1].symbol

    def _event(self, reading: Reading) -> int | None:
        """A reading that the dynamics use is in the model as a copy."""
        events = self._model.events.of_reading.items()
        return next(
            (event for each, event in events if each.expression is reading.expression), None
        )

    def _whole(self, reading: Reading) -> ca.SX:
        """What it reads over the whole horizon."""
        is_integral = reading.when == "integral"
        if not is_integral and self._event(reading) not in self._cut.passed:
            return reading.symbol
        name = so_far(reading.symbol[0].name())
        self._memories.append(Memory(name, reading, None, []))
        return self._parameter(name, reading.symbol.numel()) + is_integral * reading.symbol

    def _to_come(self, cost: Any, wholes: dict[Reading, ca.SX]) -> Any:
        """Terms that only add to the cost count from today to the end of the window."""
        if not isinstance(cost, ca.SX):
            return cost
        declared: tuple[Any, ...] = (*self._statement.variables, *wholes)
        varying, values = symbols_of(declared), []
        for reading, whole in wholes.items():
            event, symbol = self._event(reading), reading.symbol
            is_later = event in self._cut.later and reading.when == "at"
            if not ca.depends_on(ca.gradient(cost, symbol), varying):
                values.append(0 * symbol if is_later or event in self._cut.passed else symbol)
            else:
                values.append(self._at_the_end(reading) if is_later else whole)
        return ca.substitute(cost, symbols_of(wholes), stack(values))

    def _at_the_end(self, reading: Reading) -> ca.SX:
        symbol = ca.SX.sym(f"final#window {len(self._new_readings)}", reading.symbol.numel())
        self._new_readings.append(Reading(symbol, reading.expression, "final", side="right"))
        return symbol

    def _state(self, state: Any) -> Any:
        if self._cut.measured:
            measured = self._parameter(so_far(state.name), state.size)
            state = dataclasses.replace(state, initial=Pinned(measured, np.ones(state.size, bool)))
        if END in self._cut.later:
            state = dataclasses.replace(
                state, final=Pinned(state.final.value, np.zeros(state.size, bool))
            )
        return state

    def _control(self, control: Control) -> Control:
        """One that cannot jump goes on from today's value."""
        if START not in self._cut.passed:
            return control
        is_paced = any(control is each for each, _ in self._statement.paced)
        features = {
            "p.delayed": control.kind == "delayed",
            "p.rate with changes_at=": is_paced and control.changes_at is not None,
            "dwell=": control.levels is not None and not control.levels.dwell.is_zero(),
        }
        for feature in (name for name, applies in features.items() if applies):
            raise ModelError(
                f"Solving from today on cannot be combined with {feature}, as {control.name!r} "
                "would need more of the past than today's values."
            )
        if not is_paced:
            return dataclasses.replace(control, initial=None)
        today = self._parameter(so_far(control.name), control.size)
        return dataclasses.replace(control, initial=Pinned(today, np.ones(control.size, bool)))

    def _peaks(self) -> list[Constraint]:
        found = []
        for each in self._model.path_constraints:
            if each.name in self._cut.peaks:
                cap, name = capped(self._model)[each.name], so_far(f"the worst of {each.name}")
                rest = ca.substitute(each.residual, self._model.v, ca.SX.zeros(self._model.nv))
                self._memories.append(Memory(name, None, rest, []))
                limited = np.flatnonzero(depends(cap, self._model.v))
                residual = rows(self._parameter(name, each.size) + cap, limited)
                found.append(Constraint(name, residual, each.equal[limited]))
        return found

    def _holds(self) -> list[Constraint]:
        found = []
        for each in self._statement.controls:
            if each.name in self._cut.held:
                name, now = so_far(each.name), ca.SX.sym(f"initial#{each.name}", each.size)
                self._new_readings.append(Reading(now, each.symbol, "initial"))
                residual = now - self._parameter(name, each.size)
                found.append(Constraint(name, residual, np.ones(each.size, dtype=bool)))
        return found

    def _settled(self, statement: Statement) -> Statement:
        """Such a variable stays, to be shown, but a parameter does its work."""
        symbols, values, variables = [], [], []
        for variable, part in placed(statement.variables):
            lower, upper = ca.SX(variable.lower), ca.SX(variable.upper)
            if chosen := [
                each - part.start
                for each in range(part.start, part.stop)
                if each in self._cut.settled
            ]:
                lower[chosen] = upper[chosen] = value = self._parameter(
                    so_far(variable.name), variable.size
                )[chosen]
                symbols.append(variable.symbol[chosen])
                values.append(value)
            variables.append(dataclasses.replace(variable, lower=lower, upper=upper))
        changed = statement.substituted(stack(symbols), stack(values))
        return dataclasses.replace(changed, variables=tuple(variables))

    def _without_bygones(self, statement: Statement) -> Statement:
        """No decision that is still open could mend a constraint on the past alone."""
        open_items: tuple[Any, ...] = (
            *statement.states,
            *statement.controls,
            *statement.variables,
            *statement.signals,
            *statement.readings,
        )
        symbols = stack([statement.t, *(each.symbol for each in open_items)])
        constraints = []
        for each in statement.constraints:
            is_open = depends(each.residual, symbols)
            if is_open.all():
                constraints.append(each)
            elif is_open.any():
                residual = stack(
                    [
                        row if keep else ca.SX(-1)
                        for row, keep in zip(each.residual.elements(), is_open, strict=True)
                    ]
                )
                constraints.append(
                    dataclasses.replace(each, residual=residual, equal=each.equal & is_open)
                )
        return dataclasses.replace(statement, constraints=tuple(constraints))

    def _budgets(self, wholes: dict[Reading, ca.SX]) -> list[tuple[str, ca.SX]]:
        found, model = [], self._model
        for each in model.point_constraints:
            readings = model.scope.readings(each.residual)
            if (
                [reading.when for reading in readings] == ["integral"]
                and not each.equal.any()
                and not depends(each.residual, model.v).any()
            ):
                symbol = readings[0].symbol
                found.append(
                    (
                        so_far(symbol[0].name()),
                        ca.substitute(
                            each.residual,
                            symbol,
                            ca.substitute(wholes[readings[0]], symbol, 0 * symbol),
                        ),
                    )
                )
        return found

    def _with_needs(self, model: Model) -> list[Memory]:
        symbols = {each.name: each.symbol for each in self._parameters}
        users: dict[str | None, ca.SX] = {
            each.name: each.residual for each in model.statement.constraints
        }
        everything = stack([model.expressions, *(each.expression for each in model.readings)])
        for memory in self._memories:
            own = symbols[memory.name]
            memory.needs.extend(name for name, each in users.items() if ca.depends_on(each, own))
            if not memory.needs and ca.depends_on(everything, own):
                memory.needs.append(None)
            if (
                memory.needs
                and memory.reading
                and self._model.scope.readings(memory.reading.expression)
            ):
                raise ModelError(
                    f"since= cannot split p.{memory.reading.when}(...) into past and future, as it "
                    "has another such term inside it. Make the inner one a state."
                )
        # A constraint that waits for a later window will need its past then.
        declared = stack([each.residual for each in self._statement.constraints])
        wanted = self._model.scope.readings(declared)
        return [each for each in self._memories if each.needs or each.reading in wanted]
