"""The modelling language."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import casadi as ca
import numpy as np

from transcribe.arrays import stack, used
from transcribe.data.dates import Calendar, are_dates
from transcribe.errors import ModelError, unknown_name
from transcribe.host import quiet
from transcribe.modelling import arguments, consistency, derived
from transcribe.modelling.arguments import TIME_ADVICE
from transcribe.modelling.case import as_mapping
from transcribe.modelling.components import symbols_of
from transcribe.modelling.labels import Matcher, for_new
from transcribe.modelling.model import Model
from transcribe.modelling.scope import (
    ANYTHING,
    DECIDED,
    TIMELESS,
    Owner,
    Scope,
    split_comparison,
)
from transcribe.modelling.statement import (
    Algebraic,
    Constraint,
    Control,
    Impulse,
    Named,
    Output,
    Parameter,
    Side,
    State,
    Statement,
    Unknown,
)
from transcribe.modelling.transforms.penalties import with_soft_constraint
from transcribe.modelling.values import as_labels, as_limit, is_infinity
from transcribe.modelling.windows import confined


class Problem:
    """An optimal control problem, declared piece by piece in CasADi SX symbols.

    Vectors take their size from `initial`, `bounds`, `labels` or `size`. `bounds` is
    `(lower, upper)`, where None is no bound. `guess` and `scale` are never required; a guess is
    a value, the `[start, end]` of a straight line, or a function of time.

    Given the date of t=0 as `origin`, and a `unit` of time such as "days", results show dates.
    """

    def __init__(
        self, name: str = "problem", *, origin: Any = None, unit: str | None = None
    ) -> None:
        if (origin is None) != (unit is None):
            raise ModelError("Dates need both keywords, as in origin='2021-01-04', unit='days'.")
        calendar = None if origin is None else Calendar.of(origin, unit)
        self.__setstate__(Statement(str(name), ca.SX.sym("t"), calendar=calendar))

    @property
    def name(self) -> str:
        """The name that reports and plots carry."""
        return self._statement.name

    @property
    def t(self) -> ca.SX:
        """The symbol for time."""
        return _copy(self._statement.t)

    def __getitem__(self, name: str) -> ca.SX:
        """The symbol that was declared under `name`."""
        symbols = {item.name: item.symbol for item in self._named}
        if name not in symbols:
            raise unknown_name("symbol", name, symbols)
        return _copy(symbols[name])

    @quiet
    def parameter(self, name: str, value: Any, *, labels: Any = None) -> ca.SX:
        """A constant (scalar, vector or matrix) that `parameters=` can change at solve time."""
        self._check_new(name)
        return self._declare("parameter", arguments.parameter(self._statement, name, value, labels))

    @quiet
    def state(
        self,
        name: str,
        initial: Any = None,
        *,
        final: Any = None,
        bounds: Any = None,
        size: int | None = None,
        guess: Any = None,
        scale: Any = None,
        labels: Any = None,
    ) -> ca.SX:
        """A quantity with a rate of change. An `initial` or `final` of None leaves it free."""
        self._check_new(name)
        ends = {"initial": initial, "final": final}
        fields = arguments.unknown(
            self._scope, self._statement, name, bounds, size, guess, scale, labels, ends
        )
        return self._declare("state", State(**fields))

    @quiet
    def control(
        self,
        name: str,
        bounds: Any = None,
        *,
        size: int | None = None,
        guess: Any = None,
        scale: Any = None,
        labels: Any = None,
        changes_at: Any = None,
        during: Any = None,
        initial: Any = None,
        choices: Any = None,
        dwell: Any = None,
    ) -> ca.SX:
        """A decision over time.

        changes_at: the times between which it is constant.
        during: `(from, until)`; it is zero at other times.
        initial: its value at the start, if it has `changes_at` or its `rate` is used.
        choices, dwell: the only values that it may take, and the least time on each.
        """
        self._check_new(name)
        scope, statement = self._scope, self._statement
        ends = {} if initial is None else {"initial": initial}
        fields = arguments.unknown(scope, statement, name, bounds, size, guess, scale, labels, ends)
        if changes_at is not None:
            changes_at = scope.column(changes_at, f"changes_at of {name!r}", DECIDED, TIME_ADVICE)
        window = arguments.window(scope, statement, during, repr(name))
        if (levels := arguments.levels(scope, statement, name, choices, dwell)) is not None:
            fields = arguments.within_levels(fields, statement, levels.choices)
        if window is not None and (levels is not None or ends):
            other = "initial" if ends else "choices"
            raise ModelError(f"Control {name!r} cannot have both during= and {other}=.")
        control = Control(**fields, changes_at=changes_at, during=window, levels=levels)
        return self._declare("control", control)

    @quiet
    def algebraic(
        self,
        name: str,
        bounds: Any = None,
        *,
        size: int | None = None,
        guess: Any = None,
        scale: Any = None,
        labels: Any = None,
    ) -> ca.SX:
        """A quantity that an equality in `subject_to` determines at each time. Where that has
        several roots, `bounds` or a `guess` chooses one."""
        self._check_new(name)
        fields = arguments.unknown(
            self._scope, self._statement, name, bounds, size, guess, scale, labels, {}
        )
        return self._declare("control", Control(**fields, source=Algebraic()))

    @quiet
    def rate(self, control: Any) -> ca.SX:
        """How fast a control changes, which makes it continuous. With `changes_at` it is each step
        over the time since the last change, and holds over that time."""
        advice = "It takes controls; a state's rate is what p.dynamics is given."
        column = self._scope.column(control, "p.rate", DECIDED | {"control"}, advice)
        paced = [each for each in self._statement.controls if used(each.symbol, column).any()]
        if not paced:
            raise ModelError(f"p.rate got {column}, which has no control in it. {advice}")
        known = {each.name: rate.symbol for each, rate in self._statement.paced}
        new = {each.name: derived.rate_of(each) for each in paced if each.name not in known}
        for rate in new.values():
            self._check_new(rate.name)
        known |= {name: self._declare("control", rate) for name, rate in new.items()}
        symbols, rates = symbols_of(paced), [known[u.name] for u in paced]
        return stack([ca.jtimes(column, symbols, stack(rates))])

    @quiet
    def delayed(self, quantity: Any, lag: Any, history: Any = None) -> ca.SX:
        """What a state, a control or an expression of them was a constant `lag` ago.

        `history` is what it was before the start: a value, an expression in `p.t` or a function of
        time. For states it defaults to their initial values.
        """
        past = derived.delayed(self._scope, self._statement, quantity, lag, history)
        self._check_new(past.name)
        return self._declare("control", past)

    @quiet
    def variable(
        self,
        name: str,
        bounds: Any = None,
        *,
        size: int | None = None,
        guess: Any = None,
        scale: Any = None,
        labels: Any = None,
    ) -> ca.SX:
        """A decision that is a number, such as a final time or the size of an impulse."""
        self._check_new(name)
        fields = arguments.unknown(
            self._scope, self._statement, name, bounds, size, guess, scale, labels, {}
        )
        line = fields["guess"]
        if callable(line) or (line is not None and np.any(line[0] != line[1])):
            raise ModelError(f"Variable {name!r} does not change in time; give one guess for it.")
        return self._declare("variable", Unknown(**fields))

    @quiet
    def signal(
        self,
        name: str,
        times: Any,
        values: Any,
        hold: Literal["step", "linear"] = "step",
        *,
        labels: Any = None,
        origin: Any = None,
        unit: str | None = None,
    ) -> ca.SX:
        """Data over time, one row of `values` a time; the last value holds from then on.

        `times` may be dates, given the date of t=0 as `origin` and a `unit` such as "days". They
        default to the problem's, and become the problem's if it has none.
        """
        self._check_new(name)
        calendar, is_dated = self._statement.calendar, are_dates(times)
        if is_dated and calendar and origin is None:
            origin, unit = calendar.origin, unit or calendar.unit
        signal = arguments.signal(self._statement, name, times, values, hold, labels, origin, unit)
        if is_dated and calendar is None:
            self._edit(calendar=Calendar.of(origin, unit))
        return self._declare("signal", signal)

    def output(self, name: str, expression: Any, *, labels: Any = None) -> ca.SX:
        """Name a quantity for look-ups, tables and plots. Returns `expression`, for further use."""
        self._check_new(name)
        expression = for_new(self._statement, name, labels, [expression])(expression, repr(name))
        column = self._scope.column(expression, f"Output {name!r}")
        if not column.numel():
            raise ModelError(f"Output {name!r} is empty; expected at least one component.")
        if labels is None and column.numel() > 1:
            labels = arguments.inherited_labels(self._statement, column)
        output = Output(name, _copy(column), as_labels(name, labels, column.numel()))
        self._edit(outputs=(*self._statement.outputs, output))
        return _copy(column)

    @quiet
    def horizon(self, end: Any, start: Any = 0) -> None:
        """The span of time. Either end is free if it depends on a variable.

        An `end` of `math.inf` declares the parameter "end of horizon". Unless that is given a
        value, solves and simulations lengthen it until the cost has settled.
        """
        if self._statement.horizon is not None:
            raise ModelError("The horizon is already set. To vary it, make its end a parameter.")
        first = self._scope.scalar(start, "The start of the horizon", DECIDED, TIME_ADVICE)
        end = self._open_end("end of horizon") if is_infinity(end) else end
        span = first, self._scope.scalar(end, "The end of the horizon", DECIDED, TIME_ADVICE)
        times = [(f"Impulse {each.name!r}", each.time) for each in self._statement.impulses]
        consistency.check_declared_times(dataclasses.replace(self._statement, horizon=span), times)
        self._edit(horizon=span)

    def dynamics(self, rates: Mapping[str, Any] | None = None, /, **named: Any) -> None:
        """The rate of change of states, as keywords or a dict. Each state gets exactly one."""
        rates = as_mapping(rates, "dynamics") | named
        for name in rates.keys() & self._statement.rates.keys():
            raise ModelError(f"State {name!r} already has a rate; a state takes exactly one.")
        checked = self._by_state(rates, "The rate of {!r}", ANYTHING)
        self._edit(rates=self._statement.rates | checked)

    @quiet
    def impulse(
        self,
        at: Any,
        jump: Mapping[str, Any],
        *,
        cost: Any = 0,
        name: str | None = None,
        optional: bool = False,
    ) -> None:
        """A sudden change: `jump` gives states their values just after time `at`.

        In `jump` and `cost`, states mean their values just before. `cost` is added to a minimised
        objective and taken off a maximised one. Impulses at free times keep the order in which
        they are declared. With `optional=True` the solver decides whether it happens.
        """
        others = self._statement.impulses
        name = arguments.entry_name("impulse", name, [each.name for each in others])
        what = f"impulse {name!r}"
        if not isinstance(jump, Mapping):
            raise ModelError(f"The jump of {what} must be a dict such as {{'S': S * (1 - c)}}.")
        time = self._scope.scalar(at, f"The time of {what}", DECIDED, TIME_ADVICE)
        allowed = ANYTHING - {"control"}
        advice = "Declare the size of an impulse with p.variable."
        after = self._by_state(jump, "The jump of {!r}", allowed, advice)
        price = self._scope.scalar(cost, f"The cost of {what}", allowed, advice)
        consistency.check_declared_times(self._statement, [(f"Impulse {name!r}", time)])
        self._edit(impulses=(*others, Impulse(name, time, after, price, bool(optional))))

    @quiet
    def subject_to(
        self, constraint: Any, name: str | None = None, *, penalty: Any = None, during: Any = None
    ) -> None:
        """Require a comparison. If it has states, controls, signals or time, it holds at all times,
        or only `during=(from, until)`.

        With a `penalty` it may be broken, at that price for each unit of excess, and of time if it
        holds at all times. The outputs "excess over <name>" and "penalty for <name>" report it.
        """
        others = self._statement.constraints
        name = arguments.entry_name("constraint", name, [each.name for each in others])
        what = f"Constraint {name!r}"
        if not isinstance(constraint, ca.MX) and not arguments.is_symbolic(constraint):
            raise ModelError(
                f"{what} is {constraint!r}, with no symbol in it; expected a comparison such as "
                "I <= 100. Write a <= x <= b as two constraints."
            )
        if isinstance(constraint, ca.SX):
            constraint = ca.vec(constraint)
        hard = Constraint(
            name,
            *split_comparison(self._scope.column(constraint, what), what),
            during=arguments.window(self._scope, self._statement, during, repr(name)),
        )
        is_running = self._scope.is_running(hard.residual)
        if hard.during is not None and not is_running:
            if not hard.residual.is_constant():
                raise ModelError(
                    f"{what} has no state, control, signal or time, so it holds once and takes no "
                    "during=. For a budget over a window, give that to p.integral."
                )
            hard = dataclasses.replace(hard, during=None)
        if as_limit(penalty) is None:
            return self._edit(constraints=(*others, hard))
        price = arguments.penalty(self._scope, self._statement, hard, penalty)
        softened = with_soft_constraint(self._statement, hard, price, is_running)
        for output in softened.outputs[len(self._statement.outputs) :]:
            self._check_new(output.name)
        return self.__setstate__(softened)

    def minimize(self, objective: Any) -> None:
        """Make `objective` as small as possible."""
        self._set_objective(objective, 1)

    def maximize(self, objective: Any) -> None:
        """Make `objective` as large as possible."""
        self._set_objective(objective, -1)

    @quiet
    def integral(self, expression: Any, *, during: Any = None) -> ca.SX:
        """The integral of `expression` over the horizon, or only `during=(from, until)`."""
        window = arguments.window(self._scope, self._statement, during, "p.integral")
        column = self._scope.column(expression, "The expression in p.integral")
        return self._read("integral", confined(column, self._statement.t, window))

    def initial(self, expression: Any) -> ca.SX:
        """`expression` at the start, before any impulse there."""
        return self._read("initial", expression)

    def final(self, expression: Any) -> ca.SX:
        """`expression` at the end, after any impulse there."""
        return self._read("final", expression, side="right")

    @quiet
    def at(self, time: Any, expression: Any, *, side: Side = "left") -> ca.SX:
        """`expression` at `time`. At an impulse, states are those just before, or with
        `side="right"` just after; controls and signals are those in force from `time` on."""
        arguments.check_side(side)
        moment = self._scope.scalar(time, "The time in p.at", DECIDED, TIME_ADVICE)
        consistency.check_declared_times(self._statement, [("p.at", moment)])
        return self._read("at", expression, moment, side)

    def __repr__(self) -> str:
        kinds = ("states", "controls", "variables", "parameters", "signals", "outputs")
        controls = self._statement.controls
        hidden = {*self._statement.slacks, *(each.name for each in controls if each.source)}
        groups = {
            kind: [each.name for each in getattr(self._statement, kind) if each.name not in hidden]
            for kind in (*kinds, "impulses")
        }
        groups["algebraic"] = [each.name for each in controls if each.kind == "algebraic"]
        parts = [f"{kind}: {', '.join(names)}" for kind, names in groups.items() if names]
        return f"<Problem {self.name!r}{'; ' if parts else ''}{'; '.join(parts)}>"

    def __getstate__(self) -> Statement:
        return self._statement

    def __setstate__(self, statement: Statement) -> None:
        self._statement = statement
        self._scope = Scope(statement)
        self._model: Model | None = None

    @property
    def _named(self) -> tuple[Named, ...]:
        return (*self._statement.named, *self._statement.outputs)

    def _edit(self, **changes: Any) -> None:
        self._statement = dataclasses.replace(self._statement, **changes)
        self._model = None

    def _open_end(self, name: str) -> ca.SX:
        """The one parameter that may be infinite."""
        self._check_new(name)
        end = Parameter(name, ca.SX.sym(name), (name,), np.array(np.inf))
        return self._declare("parameter", end)

    def _check_new(self, name: str) -> None:
        if not isinstance(name, str) or not name.strip():
            raise ModelError(f"A name must be a non-empty string, but is {name!r}.")
        if name == "t":
            raise ModelError("The name 't' is kept for time, which is p.t. Choose another.")
        if any(item.name == name for item in self._named):
            raise ModelError(f"The name {name!r} is already declared. Choose another.")

    def _declare(self, kind: str, item: Named) -> ca.SX:
        if isinstance(item, Unknown):
            consistency.check_unknown(self._statement, item)
        self._edit(**{kind + "s": (*getattr(self._statement, kind + "s"), item)})
        self._scope.add(item.symbol, Owner(kind, item.name))
        return _copy(item.symbol)

    def _by_state(
        self, values: Mapping[str, Any], what: str, allowed: frozenset[str], advice: str = ""
    ) -> dict[str, ca.SX]:
        states = {state.name: state for state in self._statement.states}
        columns = {}
        for name, value in values.items():
            if not isinstance(name, str) or name not in states:
                raise unknown_name("state", name, states)
            value = Matcher.of(self._statement, states[name])(value, what.format(name))
            column = self._scope.column(value, what.format(name), allowed, advice)
            columns[name] = arguments.sized(column, states[name].size, what.format(name))
        return columns

    def _set_objective(self, objective: Any, sense: int) -> None:
        if self._statement.objective is not None:
            raise ModelError("The objective is already set; add all its terms in one expression.")
        advice = "That varies in time: put it inside p.integral(...), p.final(...) or p.at(...)."
        expression = self._scope.scalar(objective, "The objective", TIMELESS, advice)
        self._edit(objective=expression, sense=sense)

    def _read(
        self, when: Any, expression: Any, time: ca.SX | None = None, side: Side = "left"
    ) -> ca.SX:
        column = self._scope.column(expression, f"The expression in p.{when}")
        return _copy(self._statement.read(when, column, time, side))


def compiled(problem: Problem) -> Model:
    """The problem's model, which is kept until the problem is edited."""
    if not isinstance(problem, Problem):
        hint = " Call it to get one." if callable(problem) else ""
        raise ModelError(f"Expected a Problem, but got {type(problem).__name__}.{hint}")
    if problem._model is None:
        problem._model = Model(problem._statement)
    return problem._model


def _copy(symbol: ca.SX) -> ca.SX:
    """SX can be assigned into. Slicing takes a quarter of the time of its own constructor."""
    return symbol[:, :]
