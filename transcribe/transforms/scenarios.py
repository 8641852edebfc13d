"""One problem for many futures: a copy for each of whatever the uncertain parameters reach.

Anything that they do not reach is kept once, so that no constraint is repeated.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from transcribe import memory
from transcribe.arrays import Array, stack, used
from transcribe.errors import ModelError
from transcribe.modelling.case import Case
from transcribe.modelling.components import spread, symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.statement import (
    Constraint,
    Control,
    Named,
    Pinned,
    Reading,
    State,
    Statement,
)
from transcribe.results.question import Outlook
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.transforms.risk import THRESHOLD, UNIT, Blend, with_risk
from transcribe.transforms.transform import Transform
from transcribe.transforms.unstacking import Stack, as_stacked, name_in, unstacked

# The state that adds up the impulses' costs.
_IMPULSE_COSTS = "cost of impulses"


class Scenarios(Transform):
    """`values` has a row of all parameters for each scenario, and `numbers` what each is called.
    `size` is that of their costs, which only matters if it `has_risk`. With a `blend`, they stand
    for many more."""

    def __init__(
        self,
        original: Case,
        outlook: Outlook,
        values: Array,
        size: float = 1.0,
        numbers: Sequence[int] = (),
        blend: Blend | None = None,
    ) -> None:
        self.outlook, self.values, self._size, self._blend = outlook, values, size, blend
        self.numbers = tuple(numbers or range(len(values)))
        super().__init__(original)

    def apply(self) -> Case:
        case, outlook, blend = self.original, self.outlook, self._blend
        branches, groups = _branches(case, outlook.learn_at), len(blend.weights) if blend else 0
        key = outlook._replace(learn_at=None), tuple(branches.items()), self.numbers, groups
        inner, self.stack = self.kept(
            key, lambda: _rewritten(case.model, outlook, branches, self.numbers, groups)
        )
        is_own = spread(
            case.model.statement.parameters, lambda p: p.name in outlook.uncertain, bool
        )
        self.has_risk = inner.statement.parameters[-1].name == UNIT
        values = [case.p[~is_own], self.values[:, is_own].ravel()]
        values += [
            blend.values() if blend else np.zeros(0),
            np.full(int(self.has_risk), self._size),
        ]
        return Case(inner, np.concatenate(values))

    def lift(self, guess: Record) -> Record:
        return as_stacked(guess, self.stack)

    def restore(self, found: Solution) -> Record:
        return self.narrowed(unstacked(found._record, self.stack))

    def shares(self, found: Record) -> Array:
        """What each of the costs counts for in the risk, at an answer to the rewritten problem."""
        shares = np.abs(found.point_multipliers.get(THRESHOLD, np.ones(1)))
        return shares / shares.sum()


def costs_differ(model: Model, uncertain: Iterable[str]) -> bool:
    statement = _with_impulse_costs_as_a_state(model.statement)
    own, readings = _reached(statement, Model(statement).declared_readings, uncertain)
    named = [each for each in statement.named if each.name in own]
    return _uses(statement.minimised, symbols_of([*named, *readings]))


def differing_constraints(model: Model, uncertain: Iterable[str]) -> list[Constraint]:
    """Those that are not the same in every scenario."""
    own, readings = _reached(model.statement, model.declared_readings, uncertain)
    symbols = symbols_of([*(each for each in model.statement.named if each.name in own), *readings])
    return [
        x
        for x in model.statement.constraints
        if _uses(stack([x.residual, *(x.during or ())]), symbols)
    ]


def _branches(case: Case, learn_at: float | None) -> dict[str, float]:
    """When each control can first act on what is learnt; -inf for at once."""
    if learn_at is None:
        return {}
    model, branches = case.model, {}
    times = case.event_times(case.variables.clip(np.zeros(model.nv)))
    for control in model.controls:
        if control.source is not None:
            continue
        dates, time = model.events.changes.get(control.name), learn_at
        if time <= case.time_ranges.lower[0]:
            time = -np.inf
        elif dates is not None:
            time = np.min(times[dates][times[dates] >= learn_at], initial=np.inf)
        if time < case.time_ranges.upper[1] and control.name not in model.statement.slacks:
            branches[control.name] = float(time)
    return branches


def _rewritten(
    model: Model,
    outlook: Outlook,
    branches: dict[str, float],
    numbers: tuple[int, ...],
    groups: int,
) -> tuple[Model, Stack]:
    statement = _with_impulse_costs_as_a_state(model.statement)
    single = model if statement is model.statement else Model(statement)
    readings = single.declared_readings
    own, own_readings = _reached(statement, readings, outlook.uncertain | branches.keys())
    symbols = symbols_of([*(each for each in statement.named if each.name in own), *own_readings])
    _refuse_what_cannot_be_shared(single, own, symbols)
    count, copied = len(outlook.weights), sum(x.size for x in single.states if x.name in own)
    memory.require(
        count * copied * memory.BYTES_A_SOLVED_STATE,
        f"One plan for {count:,} scenarios",
        "Plan for a sample of them, and try that plan on them all with tr.sweep.",
    )
    constraints = {
        each.name
        for each in statement.constraints
        if _uses(stack([each.residual, *(each.during or ())]), symbols)
    }

    def part(is_own: bool) -> Statement:
        def chosen(items: Iterable[Any], names: Any = own) -> tuple[Any, ...]:
            return tuple(each for each in items if (each.name in names) == is_own)

        def by_name(values: dict[str, ca.SX]) -> dict[str, ca.SX]:
            return {name: each for name, each in values.items() if (name in own) == is_own}

        return dataclasses.replace(
            statement,
            **{kind: chosen(getattr(statement, kind)) for kind in _KINDS},  # type: ignore[arg-type]
            rates=by_name(statement.rates),
            constraints=tuple(
                dataclasses.replace(each, sides=None)
                for each in chosen(statement.constraints, constraints)
            ),
            impulses=tuple(
                dataclasses.replace(each, jump=by_name(each.jump)) for each in statement.impulses
            ),
            readings=[each for each in readings if (each in own_readings) == is_own],
            charge=statement.charge if is_own else 0.0,
            slacks=by_name(statement.slacks),
            outputs=(),
            drifts={},
            flows=(),
            noise={},
        )

    copies = [_copy(part(True), number, branches) for number in numbers]
    shared = part(False)
    before = [
        _on_its_side(each, branches[each.name], is_after=False)
        for each in statement.controls
        if branches.get(each.name, -np.inf) > -np.inf
    ]
    shared = dataclasses.replace(shared, controls=(*shared.controls, *before))
    whole = _joined(_within_every_bound(shared, part(True), copies), copies)
    if _uses(statement.minimised, symbols):
        whole = with_risk(whole, copies, outlook, groups)
    else:
        whole = dataclasses.replace(whole, objective=statement.minimised)
    whole = dataclasses.replace(whole, objective=statement.sense * ca.SX(whole.objective))
    return Model(whole), Stack(
        single, numbers, outlook.weights, own, frozenset(constraints), branches
    )


_KINDS = ("states", "controls", "variables", "parameters")


def _uses(expression: ca.SX, symbols: ca.SX) -> bool:
    return bool(symbols.numel() and ca.depends_on(expression, symbols))


def _with_impulse_costs_as_a_state(statement: Statement) -> Statement:
    """So that a scenario's whole cost is one expression."""
    if all(each.cost.is_zero() for each in statement.impulses):
        return statement
    name, total, final = _IMPULSE_COSTS, ca.SX.sym(_IMPULSE_COSTS), ca.SX.sym("final#costs")
    ends = (Pinned(ca.SX(0), np.array([is_given])) for is_given in (True, False))
    state = State(name, total, (name,), ca.SX(-np.inf), ca.SX(np.inf), None, None, *ends)
    return dataclasses.replace(
        statement,
        states=(*statement.states, state),
        rates=statement.rates | {name: ca.SX(0)},
        impulses=tuple(
            dataclasses.replace(each, jump=each.jump | {name: total + each.cost}, cost=ca.SX(0))
            for each in statement.impulses
        ),
        readings=[*statement.readings, Reading(final, total, "final", side="right")],
        objective=(0 if statement.objective is None else statement.objective)
        + statement.sense * final,
    )


def _reached(
    statement: Statement, readings: list[Reading], seeds: Iterable[str]
) -> tuple[frozenset[str], list[Reading]]:
    """The names and the readings that differ from one scenario to the next."""
    causes: dict[Any, ca.SX] = {each: each.expression for each in readings}
    for item in statement.named:
        if isinstance(item, State):
            jumps = [each.jump[item.name] for each in statement.impulses if item.name in each.jump]
            limits = [item.initial.value, item.final.value, item.lower, item.upper]
            causes[item] = stack([statement.rates[item.name], *limits, *jumps])
        elif item.name in statement.slacks:
            causes[item] = statement.slacks[item.name]
        elif isinstance(item, Control) and item.kind == "algebraic":
            equations = [each.residual for each in statement.constraints if each.equal.any()]
            causes[item] = stack([each for each in equations if _uses(each, item.symbol)])
        elif isinstance(item, Control) and item.source is not None:
            causes[item] = stack(
                [each for each in vars(item.source).values() if isinstance(each, ca.SX)]
            )
    own = found = [each for each in statement.named if each.name in seeds]
    while found:
        symbols = symbols_of(found)
        found = [
            each for each, cause in causes.items() if each not in own and _uses(cause, symbols)
        ]
        own = own + found
    names = frozenset(each.name for each in own if isinstance(each, Named))
    return names, [each for each in readings if each in own]


def _refuse_what_cannot_be_shared(model: Model, own: frozenset[str], symbols: ca.SX) -> None:
    events, step = model.events, model.statement.step
    if step is not None and _uses(step.every, symbols):
        raise ModelError("every= of p.step is one for all scenarios, so it cannot be uncertain.")
    for event in range(events.switches.start):
        for index in np.flatnonzero(used(symbols, events.times[event]))[:1].tolist():
            raise ModelError(
                f"{events.names[event]} is at one time for all scenarios, so it cannot depend on "
                f"{symbols[index].name()!r}. An uncertain date can be compared with p.t in a rate."
            )
    for control in model.controls:
        given = {
            "during": stack(control.during or []),
            "initial": control.initial and control.initial.value,
            "dwell": control.levels and control.levels.dwell,
        }
        for keyword, value in given.items():
            if control.name not in own and value is not None and _uses(value, symbols):
                raise ModelError(
                    f"Control {control.name!r} is one for all scenarios, so its {keyword}= cannot "
                    "depend on what is uncertain."
                )
    for state in model.states:
        is_tied = any(
            ca.is_equal(model.statement.rates[state.name], u.symbol)
            for u in model.controls
            if u.kind == "rate" and u.size == state.size
        )
        if state.name in own and not state.initial.given.all() and not is_tied:
            raise ModelError(
                f"State {state.name!r} has a free initial value, which each scenario would choose "
                "for itself. Give it one; to decide it for all of them, make it a p.variable."
            )


def _copy(own: Statement, number: int, branches: dict[str, float]) -> Statement:
    """The own part of a statement, in symbols and names for one scenario."""
    renamed = functools.partial(name_in, number)
    items = [each for kind in _KINDS for each in getattr(own, kind)]
    fresh = {each: ca.SX.sym(renamed(each.name), *each.symbol.shape) for each in items}
    fresh |= {
        each: ca.SX.sym(renamed(f"{each.when}#{index}"), each.symbol.numel())
        for index, each in enumerate(own.readings)
    }
    values = dict(fresh)
    for control in own.controls:
        if (time := branches.get(control.name, -np.inf)) > -np.inf:
            is_known = own.t >= time
            values[control] = is_known * fresh[control] + (1 - is_known) * control.symbol
    copy = own.substituted(symbols_of(values), stack([ca.vec(each) for each in values.values()]))

    def as_own(item: Any, original: Any) -> Any:
        labels = tuple(map(renamed, item.labels))
        item = dataclasses.replace(
            item, name=renamed(item.name), labels=labels, symbol=fresh[original]
        )
        time = branches.get(original.name, -np.inf)
        return _on_its_side(item, time, is_after=True) if time > -np.inf else item

    def by_name(values: dict[str, ca.SX]) -> dict[str, ca.SX]:
        return {renamed(name): each for name, each in values.items()}

    return dataclasses.replace(
        copy,
        **{kind: tuple(map(as_own, getattr(copy, kind), getattr(own, kind))) for kind in _KINDS},  # type: ignore[arg-type]
        rates=by_name(copy.rates),
        slacks=by_name(copy.slacks),
        constraints=tuple(
            dataclasses.replace(each, name=renamed(each.name)) for each in copy.constraints
        ),
        impulses=tuple(
            dataclasses.replace(each, jump=by_name(each.jump)) for each in copy.impulses
        ),
    )


def _on_its_side(control: Control, time: float, is_after: bool) -> Control:
    """A held control has no values of its own for the periods in which it is not followed."""
    if control.changes_at is None:
        return control
    dates = [
        each
        for each in control.changes_at.elements()
        if not each.is_constant() or (float(each) > time if is_after else float(each) < time)
    ]
    initial = None if is_after else control.initial
    return dataclasses.replace(control, changes_at=stack(dates), initial=initial)


def _within_every_bound(shared: Statement, own: Statement, copies: list[Statement]) -> Statement:
    """A decision for all scenarios keeps to the bounds of each."""
    uncertain = symbols_of(own.parameters)

    def tightest(bound: ca.SX, tighter: Any) -> ca.SX:
        if not _uses(bound, uncertain):
            return bound
        every = (ca.substitute(bound, uncertain, symbols_of(each.parameters)) for each in copies)
        return functools.reduce(tighter, every)

    def bounded(items: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(
            dataclasses.replace(
                each, lower=tightest(each.lower, ca.fmax), upper=tightest(each.upper, ca.fmin)
            )
            for each in items
        )

    return dataclasses.replace(
        shared, controls=bounded(shared.controls), variables=bounded(shared.variables)
    )


def _joined(shared: Statement, copies: list[Statement]) -> Statement:
    parts = [shared, *copies]

    def merged(values: Iterable[dict[str, ca.SX]]) -> dict[str, ca.SX]:
        return {name: value for each in values for name, value in each.items()}

    return dataclasses.replace(
        shared,
        **{
            kind: tuple(item for each in parts for item in getattr(each, kind))
            for kind in (*_KINDS, "constraints")
        },  # type: ignore[arg-type]
        rates=merged(each.rates for each in parts),
        slacks=merged(each.slacks for each in parts),
        impulses=tuple(
            dataclasses.replace(same[0], jump=merged(each.jump for each in same))
            for same in zip(*(each.impulses for each in parts), strict=True)
        ),
        readings=[reading for each in parts for reading in each.readings],
    )
