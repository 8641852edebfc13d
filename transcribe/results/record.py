"""Everything a solution shows, as plain data in the user's names, units and signs."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from transcribe.arrays import Array, gauss_rule
from transcribe.data.dates import Calendar
from transcribe.errors import unknown_name
from transcribe.evidence.verdict import Status
from transcribe.modelling.steps import snapped
from transcribe.results.rules import Rule
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.following import Evaluate, following

Scope = Literal["convex", "grid", "wide", "local"]
SCOPES = get_args(Scope)
STATUSES = get_args(Status)
# Of a record that is still inside the solver.
UNJUDGED = "unjudged"
# The scheme of a record in discrete time, whose edges are its steps.
DISCRETE = "discrete"
# Of the records that are built on demand this many are kept, which takes about 100 MB.
_MOST_BUILT = 1000


class Arc(NamedTuple):
    """A stretch of time on which a control is of one kind, as `Solution.arcs` lists them.

    Attributes
    ----------
    kind : str
        "lower" or "upper" on that bound, "constrained" where a constraint decides the control,
        "singular" where H is linear in it, "off" outside its window, and else "interior".
    start : float
        The time at which it begins.
    end : float
        The time at which it ends.

    Examples
    --------
    >>> import transcribe as tr
    >>> first = tr.solve(tr.problems.two_control_sir()).arcs("u1")[0]
    >>> first.kind, round(first.end)
    ('upper', 25)
    """

    kind: str
    start: float
    end: float


def joined_arcs(arcs: Iterable[Arc]) -> list[Arc]:
    """Neighbours of one kind become one."""
    runs = [list(run) for _, run in itertools.groupby(arcs, lambda arc: arc.kind)]
    return [run[0]._replace(end=run[-1].end) for run in runs]


@dataclass(frozen=True, eq=False)
class Series:
    """A function of time. `coefficients` are those of a Curve on its own `edges`, or else the
    record's; `ends` has the values before the start and after the end, which impulses there make
    different."""

    kind: str
    labels: list[str]
    coefficients: Array
    ends: Array
    bounds: Array
    is_clipped: bool = False
    edges: Array | None = None

    def __call__(self, edges: Array, times: Array, left: Array | bool) -> Array:
        left, curve = np.broadcast_to(left, times.shape), self.curve(edges)
        if self.coefficients.shape[1] == 1:
            # It only steps, so a time that is early by a rounding would read a whole step early.
            times = snapped(curve.edges, times)
        values = curve(times, left)
        values[(times <= edges[0]) & left] = self.ends[0]
        values[(times >= edges[-1]) & ~left] = self.ends[1]
        return np.clip(values, *self.bounds) if self.is_clipped else values

    def curve(self, edges: Array) -> Curve:
        """Without its `ends`, and not clipped. The `edges` are the record's."""
        return Curve(edges if self.edges is None else self.edges, self.coefficients)

    def pinned(self, edges: Array) -> Series:
        """For a record with other edges than these."""
        return replace(self, edges=self.curve(edges).edges)

    @classmethod
    def unbounded(
        cls, kind: str, labels: Sequence[str], coefficients: Array, ends: Array
    ) -> Series:
        bounds = np.outer([-np.inf, np.inf], np.ones(len(labels)))
        return cls(kind, list(labels), coefficients, ends, bounds)

    @classmethod
    def stepped(cls, kind: str, labels: Sequence[str], values: Array) -> Series:
        """With a row of `values` at each edge, which holds until the next."""
        return cls.unbounded(kind, labels, values[:-1, None], values[[0, -1]])

    @classmethod
    def following(
        cls, kind: str, labels: Sequence[str], evaluate: Evaluate, edges: Array
    ) -> Series:
        """On edges of its own, since it may have kinks and steps that the states do not."""
        curve, ends = following(evaluate, edges), evaluate(edges[[0, -1]], np.array([True, False]))
        return replace(cls.unbounded(kind, labels, curve.coefficients, ends), edges=curve.edges)

    def part(self, components: slice | list[int]) -> Series:
        arrays = {
            name: getattr(self, name)[..., components]
            for name in ("coefficients", "ends", "bounds")
        }
        labels = np.array(self.labels, dtype=object)[components].tolist()
        return replace(self, labels=labels, **arrays)


@dataclass(frozen=True, eq=False)
class Constant:
    """A variable, an output or a parameter; the last may have the cost's `sensitivity` to it."""

    kind: str
    labels: list[str]
    value: Array
    sensitivity: Array | None = None


@dataclass(frozen=True, eq=False)
class Limit:
    """A constraint that holds at all times: a `value`, and the `limit` that is above it if it
    `is_upper`. Where the value is a sum over controls or states, it has their `shares`. The
    limit is NaN outside the constraint's window."""

    value: Series
    limit: Series
    shares: Series | None
    is_upper: bool
    is_soft: bool = False


@dataclass(frozen=True)
class GridValue:
    """The best cost by dynamic programming, and its estimated absolute `error`."""

    value: float
    error: float


@dataclass(frozen=True)
class Threshold:
    """A law changes its control where a `quantity` passes this `level`. The `name` may be empty."""

    quantity: str
    level: float
    name: str


@dataclass(frozen=True)
class Tier:
    """The `time` that one component of a control spent on a `level`."""

    control: str
    level: float
    time: float


@dataclass(frozen=True, eq=False)
class Record:
    """`jumps` marks the edges at which something jumps. `arcs` has a list for each component.

    `excess` has the constraints that are reached, each with how far it is passed at worst; an
    optimum has only its soft ones. A record with `scenarios` is their mean by `weights`, and
    one with `plans` is what came of following them in turn. One that is rounded to
    levels has the `relaxed` optimum. `runners_up` are the other optima that a search of this
    `scope` found, and `grid` is from a search on one.

    The controls with `rules` followed those laws; one that `follows_feedback` does not keep
    that. If its figures are from random `runs`, that is
    their number; and else it `omits_noise` if the problem has any. `breach` has upper limits on
    the chance that a new future breaks a constraint.
    """

    name: str
    status: Any
    cost: float
    error: float
    scheme: str
    iterations: int
    edges: Array
    jumps: Array
    series: dict[str, Series]
    constants: dict[str, Constant]
    impulses: dict[str, float | None]
    costates: dict[str, Series] = field(default_factory=dict)
    path_multipliers: dict[str, Series] = field(default_factory=dict)
    point_multipliers: dict[str, Array] = field(default_factory=dict)
    hamiltonian: Series | None = None
    arcs: dict[str, list[list[Arc]]] = field(default_factory=dict)
    limits: dict[str, Limit] = field(default_factory=dict)
    calendar: Calendar | None = None
    excess: dict[str, float] = field(default_factory=dict)
    scenarios: Sequence[Record] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    plans: list[Record] = field(default_factory=list)
    relaxed: Record | None = None
    scope: Scope = "local"
    runners_up: list[Record] = field(default_factory=list)
    grid: GridValue | None = None
    rules: dict[str, Rule] = field(default_factory=dict)
    thresholds: list[Threshold] = field(default_factory=list)
    tiers: list[Tier] = field(default_factory=list)
    runs: int = 0
    omits_noise: bool = False
    follows_feedback: bool = False
    breach: dict[str, float] = field(default_factory=dict)

    @property
    def keeps_constraints(self) -> bool:
        """Whether a verdict has found the hard ones kept."""
        return self.status in ("optimal", "rounded")

    @property
    def is_discrete(self) -> bool:
        """If so, a state's value at a step is the one that holds from then on."""
        return self.scheme == DISCRETE

    def series_of(self, kind: str, labels: Sequence[str], evaluate: Evaluate) -> Series:
        """Of a function of this record's quantities."""
        if self.is_discrete:
            return Series.stepped(kind, labels, evaluate(self.edges, False))
        return Series.following(kind, labels, evaluate, self.edges)

    def mesh_times(self) -> tuple[Array, Array]:
        """The edges, twice where something jumps, and whether each is taken from the left. In
        discrete time each step comes once."""
        times = np.repeat(self.edges, 1 + self.jumps * (not self.is_discrete))
        return times, np.append(np.diff(times) == 0, False)

    def binding(self) -> dict[str, list[int]]:
        """For each constraint, the scenarios that reach its limit."""
        briefs = self.briefs
        names = dict.fromkeys(name for each in briefs for name in each.excess)
        return {
            name: [number for number, each in enumerate(briefs) if name in each.excess]
            for name in names
        }

    @property
    def briefs(self) -> Sequence[Brief | Record]:
        """The figures of each scenario, for which no record need be built."""
        scenarios = self.scenarios
        return list(scenarios.briefs.values()) if isinstance(scenarios, Deferred) else scenarios


class Brief(NamedTuple):
    """What a table shows of a record. The `constants` are its variables and outputs."""

    status: Any
    cost: float
    error: float
    constants: dict[str, Constant]
    excess: dict[str, float]


class Deferred(Sequence[Record]):
    """Records that are built when they are first asked for, each with the figures of its brief. The
    `witnesses` are those that are enough to vouch for the rest."""

    def __init__(
        self,
        briefs: dict[int, Brief],
        build: Callable[[int], Record],
        witnesses: Sequence[int] = (),
    ) -> None:
        self.briefs, self.witnesses = briefs, witnesses
        self._build, self._built = build, dict[int, Record]()

    def __len__(self) -> int:
        return len(self.briefs)

    def __getitem__(self, number: Any) -> Any:
        if number not in self.briefs:
            raise IndexError(number)
        if number not in self._built:
            if len(self._built) >= _MOST_BUILT:
                del self._built[next(iter(self._built))]
            record, brief = self._build(number), self.briefs[number]
            figures = brief._replace(constants=record.constants | brief.constants)
            self._built[number] = replace(record, **figures._asdict())
        return self._built[number]


def integrals_between(function: Callable[[Array], Array], edges: Array, times: Array) -> Array:
    """From each of the sorted `times` to the next, of a function that is smooth between `edges`."""
    cuts = np.union1d(edges[(edges > times[0]) & (edges < times[-1])], times)
    (points, weights), steps = gauss_rule(5), np.diff(cuts)[:, None]
    values = function((cuts[:-1, None] + steps * points).ravel())
    parts = steps * (weights @ values.reshape(len(steps), len(points), values.shape[1]))
    totals = np.zeros((len(times) - 1, values.shape[1]))
    np.add.at(totals, np.searchsorted(times, cuts[:-1], side="right") - 1, parts)
    return totals


def find(kind: str, name: object, items: dict[str, Any]) -> tuple[Any, slice]:
    """The item called `name`, or the one with a component of that label; and which part of it."""
    if isinstance(name, str) and name in items:
        return items[name], slice(None)
    for item in items.values():
        if isinstance(name, str) and name in item.labels:
            index = item.labels.index(name)
            return item, slice(index, index + 1)
    labels = [label for item in items.values() for label in item.labels if "[" in str(name)]
    raise unknown_name(kind, name, labels or items)


def mixed(items: list[Any], shares: Array, edges: Array) -> Any:
    """The sum of series, constants or arrays, each times its share.

    A constant's sensitivity is to the same change in every scenario.
    """
    mix, first = functools.partial(np.tensordot, shares, axes=1), items[0]
    if isinstance(first, Constant):
        slope = (
            None
            if first.sensitivity is None
            else np.asarray(sum(each.sensitivity for each in items))
        )
        return dataclasses.replace(
            first, value=np.asarray(mix([each.value for each in items])), sensitivity=slope
        )
    if not isinstance(first, Series):
        return mix(items)
    if not all(np.array_equal(each.edges, first.edges) for each in items):  # type: ignore[arg-type]
        return Series.following(
            first.kind,
            first.labels,
            lambda times, left: mix([each(edges, times, left) for each in items]),
            edges,
        )
    bounds = np.array([each.bounds for each in items])
    return dataclasses.replace(
        first,
        coefficients=mix([each.coefficients for each in items]),
        ends=mix([each.ends for each in items]),
        bounds=np.array([bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)]),
    )
