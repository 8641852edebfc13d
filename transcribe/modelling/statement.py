"""Plain records of what a user has declared."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self

import casadi as ca
import numpy as np

from transcribe.arrays import Array, stack
from transcribe.data.dates import Calendar
from transcribe.modelling.values import as_labels

Side = Literal["left", "right"]
When = Literal["integral", "initial", "final", "at"]
# From one time until another. An open end is infinite.
Window = tuple[ca.SX, ca.SX]
# The labels along one axis of a vector or a matrix.
Order = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Named:
    """Anything with a name and a symbol; `labels` has one entry a component.

    Values that carry labels are matched to its `orders`, which has one for each axis, or None.
    """

    name: str
    symbol: ca.SX
    labels: tuple[str, ...]
    orders: tuple[Order | None, ...] = field(default=(None,), kw_only=True)

    @property
    def size(self) -> int:
        return int(self.symbol.numel())

    @property
    def labels_by_rows(self) -> tuple[str, ...]:
        """As users count them. A matrix parameter's `labels` go by columns, as its symbols do."""
        rows = self.symbol.shape[0]
        if self.symbol.is_column():
            return self.labels
        return tuple(label for row in range(rows) for label in self.labels[row::rows])


@dataclass(frozen=True, eq=False)
class Parameter(Named):
    value: Array

    @classmethod
    def blank(cls, name: str, size: int = 1) -> Self:
        """For a rewrite to add, and to give a value with each case."""
        labels = as_labels(name, None, size)
        return cls(name, ca.SX.sym(name, size), labels, np.zeros(size if size > 1 else ()))


@dataclass(frozen=True, eq=False)
class Output(Named):
    """Its `symbol` is any expression. In a solution from today on, its integrals include the past
    only if it `counts_the_past`."""

    counts_the_past: bool = False


@dataclass(frozen=True, eq=False)
class Signal(Named):
    times: Array
    values: Array
    hold: str

    def line(self, times: Array) -> tuple[Array, Array]:
        """Intercept and slope of the piece in force from each of `times` on."""
        piece = np.clip(np.searchsorted(self.times, times, side="right") - 1, 0, None)
        slopes = np.zeros_like(self.values)
        if self.hold == "linear":
            slopes[:-1] = np.diff(self.values, axis=0) / np.diff(self.times)[:, None]
        return self.values[piece] - slopes[piece] * self.times[piece, None], slopes[piece]


@dataclass(frozen=True, eq=False)
class Pinned:
    """An initial or final value: `value` counts only in the components that are `given`."""

    value: ca.SX
    given: Array


@dataclass(frozen=True, eq=False)
class Unknown(Named):
    """A variable, and what states and controls share with one.

    `guess` is the two ends of a straight line, or a function of time.
    """

    lower: ca.SX
    upper: ca.SX
    guess: Array | Callable[[float], Any] | None
    scale: Array | None

    @classmethod
    def free(cls, name: str, size: int = 1, **more: Any) -> Self:
        """One without bounds, for a rewrite to add."""
        symbol, infinite = ca.SX.sym(name, size), ca.SX(ca.DM.inf(size))
        return cls(name, symbol, (name,) * size, -infinite, infinite, None, None, **more)


@dataclass(frozen=True, eq=False)
class State(Unknown):
    """In the rewrite of discrete time, one that is the `ramp_of` another state runs from that one's
    value at a step to its value at the next."""

    initial: Pinned
    final: Pinned
    ramp_of: str | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, item: Unknown, initial: Pinned | None) -> Self:
        """`item` as a state with a free end, for a rewrite to add."""
        free = Pinned(ca.SX.zeros(item.size), np.zeros(item.size, dtype=bool))
        fields = {each.name: getattr(item, each.name) for each in dataclasses.fields(Unknown)}
        return cls(**fields, initial=initial or free, final=free)


@dataclass(frozen=True, eq=False)
class Rate:
    """How fast the control with the symbol `of` changes. If that has dates, its first period may
    have begun before the horizon does, at the time `since`."""

    kind: ClassVar[str] = "rate"
    of: ca.SX
    since: ca.SX | None = None


@dataclass(frozen=True, eq=False)
class TiedRate:
    """A rate that constraints have tied to the steps of the control `of`."""

    kind: ClassVar[str] = "rate"
    of: ca.SX


@dataclass(frozen=True, eq=False)
class Delay:
    """What `of` was a `lag` ago. Before the start it was `history`, a function of that time.

    From today on it has `recorded` curves instead, and `history` is the number of the one to take.
    """

    kind: ClassVar[str] = "delayed"
    of: ca.SX
    lag: ca.SX
    history: ca.SX | Callable[[float], Any]
    recorded: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False)
class Algebraic:
    """Whatever the equalities that hold at all times make it."""

    kind: ClassVar[str] = "algebraic"


@dataclass(frozen=True, eq=False)
class Levels:
    """The only values that a control may take, in order, each for at least `dwell`. If it was
    on a level `before` the horizon, that is a pair: the level, and the time since which."""

    choices: Array
    dwell: ca.SX
    before: tuple[ca.SX, ca.SX] | None = None


@dataclass(frozen=True, eq=False)
class Control(Unknown):
    """Any input of the rates. One with a `source` is no decision, but follows from that.

    It is zero outside the window `during`.
    """

    changes_at: ca.SX | None = None
    during: Window | None = None
    initial: Pinned | None = None
    levels: Levels | None = None
    source: Rate | TiedRate | Delay | Algebraic | None = None

    @property
    def kind(self) -> str:
        return "control" if self.source is None else self.source.kind


@dataclass(frozen=True, eq=False)
class Reading:
    """A number read off the trajectory, which `symbol` stands for: an integral, or a value."""

    symbol: ca.SX
    expression: ca.SX
    when: When
    time: ca.SX | None = None
    side: Side = "left"


@dataclass(frozen=True, eq=False)
class Constraint:
    """`residual` <= 0, or == 0 in the rows that are `equal`. It is the difference of the `sides`
    that were written, which are kept for plots. One that a transform adds has none. One that
    `is_soft` has a slack in its residual, and so can always be met. One with a `chance` need hold
    only in that share of the futures. One that `is_strict` was written with < or >."""

    name: str
    residual: ca.SX
    equal: Array
    sides: tuple[ca.SX, ca.SX] | None = None
    during: Window | None = None
    is_soft: bool = False
    chance: float | None = None
    is_strict: bool = False

    @classmethod
    def of(cls, name: str, residual: ca.SX, equal: bool = False, **more: Any) -> Self:
        return cls(name, residual, np.full(residual.numel(), equal), **more)

    @property
    def size(self) -> int:
        return len(self.equal)


@dataclass(frozen=True, eq=False)
class Impulse:
    """One that `may_lapse` came with an imported model, and a horizon may end before it."""

    name: str
    time: ca.SX
    jump: dict[str, ca.SX]
    cost: ca.SX
    optional: bool
    may_lapse: bool = False


@dataclass(frozen=True, eq=False)
class Flow:
    """For each row of the `rate`, the label that individuals leave and the one that they join. None
    is the outside."""

    sources: tuple[str | None, ...]
    targets: tuple[str | None, ...]
    rate: ca.SX


@dataclass(frozen=True, eq=False)
class Step:
    """Discrete time: what each state is `after` a step, of which one comes `every` so often."""

    every: ca.SX
    after: dict[str, ca.SX]


@dataclass(frozen=True, eq=False)
class Statement:
    """A whole problem. Editing a problem makes a new statement, so old solutions keep theirs.

    `readings` alone is shared and only grows: asking for one does not change the problem.
    `slacks` names the controls and variables that are no part of a policy, each with the value
    that any optimum gives it. `charge` is what they add to the minimised objective.

    The `rates` are the noise-free model: the `drifts` and the mean of the `flows`. Those two and
    the `noise` are only for random runs, so no rewrite keeps them up to date. With a `step`, each
    rate is a state's change over one step, divided by its length.
    """

    name: str
    t: ca.SX
    parameters: tuple[Parameter, ...] = ()
    signals: tuple[Signal, ...] = ()
    states: tuple[State, ...] = ()
    controls: tuple[Control, ...] = ()
    variables: tuple[Unknown, ...] = ()
    rates: dict[str, ca.SX] = field(default_factory=dict)
    horizon: tuple[ca.SX, ca.SX] | None = None
    constraints: tuple[Constraint, ...] = ()
    impulses: tuple[Impulse, ...] = ()
    objective: ca.SX | None = None
    sense: int = 1
    outputs: tuple[Output, ...] = ()
    calendar: Calendar | None = None
    readings: list[Reading] = field(default_factory=list)
    slacks: dict[str, ca.SX] = field(default_factory=dict)
    charge: ca.SX | float = 0.0
    drifts: dict[str, ca.SX] = field(default_factory=dict)
    flows: tuple[Flow, ...] = ()
    noise: dict[str, ca.SX] = field(default_factory=dict)
    step: Step | None = None

    @property
    def is_random(self) -> bool:
        return bool(self.flows or self.noise)

    @property
    def minimised(self) -> ca.SX:
        """The objective as a solve sees it, but for the impulses' costs."""
        return ca.SX(self.sense * (0 if self.objective is None else self.objective) + self.charge)

    @property
    def named(self) -> tuple[Named, ...]:
        return (*self.states, *self.controls, *self.variables, *self.parameters, *self.signals)

    @property
    def decisions(self) -> set[str]:
        """The names of the controls and variables that make a policy."""
        controls = [each for each in self.controls if each.source is None]
        return {each.name for each in (*controls, *self.variables)} - self.slacks.keys()

    @property
    def delays(self) -> list[tuple[Control, Delay]]:
        return [(u, u.source) for u in self.controls if isinstance(u.source, Delay)]

    @property
    def paced(self) -> list[tuple[Control, Control]]:
        """Each control whose rate is used, with that rate."""
        return [
            (control, rate)
            for rate in self.controls
            if isinstance(rate.source, Rate)
            for control in self.controls
            if control.symbol[0].element_hash() == rate.source.of[0].element_hash()
        ]

    @property
    def terms(self) -> list[ca.SX]:
        """The objective, the rates, the constraints and the integrands."""
        return [
            ca.SX(0) if self.objective is None else self.objective,
            *self.rates.values(),
            *(each.residual for each in self.constraints),
            *(each.expression for each in self.readings if each.when == "integral"),
        ]

    def with_terms(self, change: Callable[[ca.SX], ca.SX]) -> Statement:
        """`change` gets all the `terms` in one column."""
        ends = np.cumsum([0, *(each.numel() for each in self.terms)]).tolist()
        changed = iter(ca.vertsplit(change(stack(self.terms)), ends))
        return dataclasses.replace(
            self,
            objective=next(changed),
            rates={name: next(changed) for name in self.rates},
            constraints=tuple(
                dataclasses.replace(each, residual=next(changed)) for each in self.constraints
            ),
            readings=[
                dataclasses.replace(x, expression=next(changed)) if x.when == "integral" else x
                for x in self.readings
            ],
        )

    def bare(self) -> Statement:
        """Without what is only shown or random, and with readings of its own for a rewrite to add
        to."""
        constraints = tuple(dataclasses.replace(each, sides=None) for each in self.constraints)
        return dataclasses.replace(
            self,
            constraints=constraints,
            outputs=(),
            readings=list(self.readings),
            drifts={},
            flows=(),
            noise={},
        )

    def read(
        self, when: When, expression: ca.SX, time: ca.SX | None = None, side: Side = "left"
    ) -> ca.SX:
        """The symbol of a new reading."""
        symbol = ca.SX.sym(f"{when}#{len(self.readings)}", expression.numel())
        self.readings.append(Reading(symbol, expression, when, time, side))
        return symbol

    def map_expressions(self, change: Callable[[ca.SX], Any]) -> Statement:
        """A copy with `change` applied to every expression, symbols included."""
        return Statement(**_map_leaves(vars(self), ca.SX, change))

    def substituted(self, symbols: ca.SX, values: ca.SX) -> Statement:
        """With `values` for `symbols` throughout, the symbols' own declarations included."""
        expressions: list[ca.SX] = []
        self.map_expressions(expressions.append)
        # All at once, so that they go on sharing what they have in common.
        changed = iter(ca.substitute(expressions, [symbols], [values]))
        return self.map_expressions(lambda _: next(changed))

    def __reduce__(self) -> tuple[Any, ...]:
        # SX does not pickle, and symbols keep their identity only if serialised together.
        expressions: list[ca.SX] = []

        def set_aside(expression: ca.SX) -> _Slot:
            expressions.append(expression)
            return _Slot(len(expressions) - 1)

        skeleton = vars(self.map_expressions(set_aside))
        serializer = ca.StringSerializer()
        serializer.pack(expressions)
        return _restore, (skeleton, serializer.encode())


class _Slot(int):
    """The place of an expression in a pickled statement."""


def _restore(skeleton: dict[str, Any], encoded: str) -> Statement:
    expressions = ca.StringDeserializer(encoded).unpack()
    return Statement(**_map_leaves(skeleton, _Slot, expressions.__getitem__))


def _map_leaves(tree: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    if isinstance(tree, kind):
        return change(tree)
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        return dataclasses.replace(tree, **_map_leaves(vars(tree), kind, change))
    if isinstance(tree, dict):
        return {key: _map_leaves(value, kind, change) for key, value in tree.items()}
    if isinstance(tree, tuple | list):
        return type(tree)(_map_leaves(value, kind, change) for value in tree)
    return tree
