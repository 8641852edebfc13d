"""The modelling language."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any, ClassVar, Literal, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import stack, used
from transcribe.data.dates import Calendar, are_dates
from transcribe.errors import ModelError, unknown_name
from transcribe.hints import (
    Date,
    Expression,
    Labels,
    Limits,
    Numbers,
    OfTime,
    Scalar,
    Size,
    Span,
    Time,
    Times,
    Unit,
)
from transcribe.host import quiet
from transcribe.modelling import arguments, consistency, derived, flows, steps
from transcribe.modelling.arguments import TIME_ADVICE
from transcribe.modelling.case import as_mapping
from transcribe.modelling.components import symbols_of
from transcribe.modelling.grids import flat, matrix_shape, shaped, symbol_of
from transcribe.modelling.labels import Matcher
from transcribe.modelling.lookup import symbol_named
from transcribe.modelling.model import Model
from transcribe.modelling.penalties import with_soft_constraint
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
    Parameter,
    Side,
    State,
    Statement,
    Unknown,
)
from transcribe.modelling.values import as_limit, is_infinity
from transcribe.modelling.windows import confined


class Translators(NamedTuple):
    """From other people's forms of a model, and into written equations. They are built on this
    module, so the package hands them in."""

    from_ode: Callable[..., Problem]
    from_sbml: Callable[..., Problem]
    as_text: Callable[[Problem], str]
    as_latex: Callable[[Problem], str | None]


class Problem:
    """An optimal control problem, declared piece by piece in CasADi SX symbols.

    Each method that declares a quantity returns its symbol, and the mathematics is written in
    those. A faulty declaration raises `ModelError` and leaves the problem as it was.

    Parameters
    ----------
    name : str, default "problem"
        The name that reports and plots carry.
    origin : str or date, optional
        The date of t=0, such as "2021-01-04". Results then show dates, and dates serve as
        times.
    unit : {"hours", "days", "weeks", "months", "years"}, optional
        The model's unit of time. It goes with `origin`.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.Problem("regulator")
    >>> x, u = p.state("x", initial=1), p.control("u")
    >>> p.horizon(1)
    >>> p.dynamics(x=u)
    >>> p.minimize(p.integral(x**2 + u**2))
    >>> round(tr.solve(p).cost, 4)  # tanh 1
    0.7616
    """

    _translators: ClassVar[Translators]

    def __init__(
        self, name: str = "problem", *, origin: Date | None = None, unit: Unit | None = None
    ) -> None:
        if (origin is None) != (unit is None):
            raise ModelError("Dates need both keywords, as in origin='2021-01-04', unit='days'.")
        calendar = None if origin is None else Calendar.of(origin, unit)
        self.__setstate__(Statement(str(name), ca.SX.sym("t"), calendar=calendar))

    @staticmethod
    def from_ode(
        f: Callable[..., object],
        initial: Mapping[str, Numbers],
        *,
        parameters: Mapping[str, Numbers] | None = None,
        controls: Mapping[str, Limits | None] | None = None,
        name: str | None = None,
    ) -> Problem:
        """Start a problem from a right-hand side that was written for SciPy.

        Parameters
        ----------
        f : callable
            As for ``solve_ivp``: ``f(t, y, ...)`` returns the rates. Its further arguments are the
            parameters and the controls: by name, or else by position, the parameters first.
            odeint's ``f(y, t, ...)`` is recognised by the name ``t``.
        initial : dict
            Each state's initial value, in the order of ``y``. A vector takes several places.
        parameters : dict, optional
            Each parameter's value.
        controls : dict, optional
            Each control's ``(lower, upper)``.
        name : str, optional
            The problem's name. By default, that of `f`.

        Returns
        -------
        Problem
            With its states and their rates. Add a horizon and an objective.

        Raises
        ------
        ModelError
            If `f` cannot be followed in symbols, as with a Python ``if`` on a state, of which
            the message shows the line; or its arguments do not fit.

        Examples
        --------
        >>> import transcribe as tr
        >>> def decay(t, y, k, u):
        ...     return [-(k + u) * y[0]]
        >>> p = tr.Problem.from_ode(decay, {"x": 1}, parameters={"k": 0.5}, controls={"u": (0, 1)})
        >>> p.horizon(1)
        >>> round(tr.simulate(p, {"u": 0.5})("x", 1), 5)  # 1/e
        0.36788
        """
        return Problem._translators.from_ode(f, initial, parameters, controls, name)

    @staticmethod
    def from_sbml(
        source: str | os.PathLike[str], *, controls: Mapping[str, Limits | None] | None = None
    ) -> Problem:
        """Start a problem from a model in SBML. This needs the extra ``sbml``.

        Parameters
        ----------
        source : str or path-like
            The file, of Level 1 to 3, perhaps gzipped.
        controls : dict, optional
            The model's parameters that become controls, each with its ``(lower, upper)``. A local
            one is "reaction.k".

        Returns
        -------
        Problem
            With each quantity under its id in the file. A species is a concentration, unless it has
            only substance units. Add a horizon and an objective.

        Raises
        ------
        ModelError
            If the file is invalid, or uses what is not supported. The message names it.
        ImportError
            If libsbml is not installed.

        Examples
        --------
        >>> import pathlib
        >>> import tempfile
        >>> import transcribe as tr
        >>> text = '''<?xml version="1.0" encoding="UTF-8"?>
        ... <sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
        ...   <model id="growth"><listOfParameters>
        ...     <parameter id="x" value="1" constant="false"/>
        ...     <parameter id="k" value="2" constant="true"/>
        ...   </listOfParameters><listOfRules><rateRule variable="x">
        ...     <math xmlns="http://www.w3.org/1998/Math/MathML"><ci>k</ci></math>
        ...   </rateRule></listOfRules></model>
        ... </sbml>'''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "growth.xml")
        ...     _ = path.write_text(text)
        ...     p = tr.Problem.from_sbml(path, controls={"k": (0, 5)})
        >>> p.horizon(2)
        >>> round(tr.simulate(p, {"k": 3})("x", 2), 6)
        7.0
        """
        return Problem._translators.from_sbml(source, controls)

    @property
    def name(self) -> str:
        """The name that reports and plots carry.

        Examples
        --------
        >>> import transcribe as tr
        >>> tr.Problem("measles").name
        'measles'
        """
        return self._statement.name

    @property
    def t(self) -> ca.SX:
        """The symbol for time.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x = p.state("x", initial=0)
        >>> p.horizon(3)
        >>> p.dynamics(x=2 * p.t)
        >>> round(tr.simulate(p)("x", 3), 6)
        9.0
        """
        return self._statement.t[:, :]  # A copy, since SX can be assigned into.

    def __getitem__(self, name: str) -> ca.SX:
        """The symbol that was declared under a name, or one component's by its label.

        Parameters
        ----------
        name : str
            That of a state, control, variable, parameter, signal or output; or a label, such as
            ``"V[80-84]"``. With two sets of labels that is a row, ``"V[:,2]"`` is a column, and
            ``"V[80-84,2]"`` is one component.

        Returns
        -------
        casadi.SX
            Its symbol, in the shape that its declaration returned; or that part of it.

        Raises
        ------
        ModelError
            If there is no such name or label. It is a KeyError too.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.problems.two_control_sir()
        >>> p["u1"] * p["x"]
        SX((u1*x))
        >>> tr.problems.epidemics.bubar()["v[80s]"]
        SX(v_8)
        """
        return symbol_named(name, self._named)

    @quiet
    def parameter(self, name: str, value: Numbers, *, labels: Labels | None = None) -> ca.SX:
        """Declare a constant that ``parameters=`` can change in a solve, without a rebuild.

        Parameters
        ----------
        name : str
            What tables, plots and look-ups call it. No two quantities share a name.
        value : array_like
            A scalar, a vector or a matrix.
        labels : iterable, optional
            A name for each component, which makes ``"S[north]"``. A pandas Series or a dict that is
            given for the vector is matched by these. Two sets, as in ``(ages, doses)``, make a
            matrix with components such as ``"V[80-84,2]"``.

        Returns
        -------
        casadi.SX
            Its symbol, in the shape of `value`.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, rate = p.state("x", initial=0), p.parameter("rate", 1)
        >>> p.horizon(2)
        >>> p.dynamics(x=rate)
        >>> round(tr.simulate(p, parameters={"rate": 3})("x", 2), 6)
        6.0
        """
        self._check_new(name)
        return self._declare("parameter", arguments.parameter(self._statement, name, value, labels))

    @quiet
    def state(
        self,
        name: str,
        initial: Expression | None = None,
        *,
        final: Expression | None = None,
        bounds: Limits | None = None,
        size: Size | None = None,
        guess: Numbers | OfTime | None = None,
        scale: Numbers | None = None,
        labels: Labels | None = None,
    ) -> ca.SX:
        """Declare a quantity with a rate of change, which `dynamics` then gives.

        Parameters
        ----------
        name : str
            What tables, plots and look-ups call it. No two quantities share a name.
        initial : array_like or expression, optional
            Its value at the start, which may use parameters and variables. None leaves it free, or
            one component of it.
        final : array_like or expression, optional
            The same for the end.
        bounds : (lower, upper), optional
            Each side is a number, a vector or an expression of parameters. None is no bound.
        size : int or (int, int), optional
            The number of components, or a matrix's shape, if no other argument shows it.
        guess : array_like or callable, optional
            A value, the ``[start, end]`` of a straight line, or a function of time. It is never
            required; give one to choose among local optima.
        scale : array_like, optional
            Its typical size. It is never required.
        labels : iterable, optional
            A name for each component, which makes ``"S[north]"``. A pandas Series or a dict that is
            given for the vector is matched by these. Two sets, as in ``(ages, doses)``, make a
            matrix with components such as ``"V[80-84,2]"``.

        Returns
        -------
        casadi.SX
            Its symbol: a column, or with two sets of labels a matrix.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> S = p.state("S", initial=[900, 400], labels=["north", "south"])
        >>> p.horizon(1)
        >>> p.dynamics(S=-100)
        >>> round(tr.simulate(p)("S[south]", 1), 6)
        300.0
        """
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
        bounds: Limits | None = None,
        *,
        size: Size | None = None,
        guess: Numbers | OfTime | None = None,
        scale: Numbers | None = None,
        labels: Labels | None = None,
        changes_at: Expression | None = None,
        during: Span | None = None,
        initial: Expression | None = None,
        choices: Numbers | Set[float] | None = None,
        dwell: Scalar | None = None,
    ) -> ca.SX:
        """Declare a decision over time.

        Parameters
        ----------
        name : str
            What tables, plots and look-ups call it. No two quantities share a name.
        bounds : (lower, upper), optional
            Each side is a number, a vector or an expression of parameters. None is no bound.
        size : int or (int, int), optional
            The number of components, or a matrix's shape, if no other argument shows it.
        guess : array_like or callable, optional
            A value, the ``[start, end]`` of a straight line, or a function of time. It is never
            required; give one to choose among local optima.
        scale : array_like, optional
            Its typical size. It is never required.
        labels : iterable, optional
            A name for each component, which makes ``"S[north]"``. A pandas Series or a dict that is
            given for the vector is matched by these. Two sets, as in ``(ages, doses)``, make a
            matrix with components such as ``"V[80-84,2]"``.
        changes_at : array_like or expression, optional
            The times between which it is constant. They may use variables.
        during : (from, until), optional
            It is zero at other times. An end is a time, a date, an expression of variables, or
            None.
        initial : array_like or expression, optional
            Its value at the start, if it has `changes_at` or a `dwell`, or its `rate` is used.
        choices : array_like, optional
            The only values that it may take. A solution's status is then "rounded".
        dwell : float or expression, optional
            The least time on each of the `choices`.

        Returns
        -------
        casadi.SX
            Its symbol: a column, or with two sets of labels a matrix.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x = p.state("x", initial=0, final=3)
        >>> u = p.control("u", bounds=(0, 2), changes_at=[1])
        >>> p.horizon(2)
        >>> p.dynamics(x=u)
        >>> p.minimize(p.integral(x))
        >>> tr.solve(p)("u", [0.5, 1.5]).round(3)
        array([1., 2.])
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
        bounds: Limits | None = None,
        *,
        size: Size | None = None,
        guess: Numbers | OfTime | None = None,
        scale: Numbers | None = None,
        labels: Labels | None = None,
    ) -> ca.SX:
        """Declare a quantity that an equality in `subject_to` determines at each time.

        Where that has several roots, `bounds` or a `guess` chooses one. The index must be one.

        Parameters
        ----------
        name : str
            What tables, plots and look-ups call it. No two quantities share a name.
        bounds : (lower, upper), optional
            Each side is a number, a vector or an expression of parameters. None is no bound.
        size : int or (int, int), optional
            The number of components, or a matrix's shape, if no other argument shows it.
        guess : array_like or callable, optional
            A value, the ``[start, end]`` of a straight line, or a function of time. It is never
            required; give one to choose among local optima.
        scale : array_like, optional
            Its typical size. It is never required.
        labels : iterable, optional
            A name for each component, which makes ``"S[north]"``. A pandas Series or a dict that is
            given for the vector is matched by these. Two sets, as in ``(ages, doses)``, make a
            matrix with components such as ``"V[80-84,2]"``.

        Returns
        -------
        casadi.SX
            Its symbol: a column, or with two sets of labels a matrix.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, z = p.state("x", initial=0), p.algebraic("z")
        >>> p.subject_to(z**3 + z == 10)
        >>> p.horizon(1)
        >>> p.dynamics(x=z)
        >>> round(tr.simulate(p)("x", 1), 6)
        2.0
        """
        self._check_new(name)
        fields = arguments.unknown(
            self._scope, self._statement, name, bounds, size, guess, scale, labels, {}
        )
        return self._declare("control", Control(**fields, source=Algebraic()))

    @quiet
    def rate(self, control: Expression) -> ca.SX:
        """How fast a control changes. Using this makes the control continuous.

        With ``changes_at`` it is each step over the time since the last change, and holds over that
        time.

        Parameters
        ----------
        control : expression
            A control, or an expression of controls.

        Returns
        -------
        casadi.SX
            The rate, for constraints and costs.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=0), p.control("u", initial=0)
        >>> p.horizon(2)
        >>> p.dynamics(x=u)
        >>> p.subject_to(p.rate(u) <= 1)
        >>> p.maximize(p.final(x))
        >>> round(tr.solve(p).cost, 4)
        2.0
        """
        advice = "It takes controls; a state's rate is what p.dynamics is given."
        column = self._scope.column(flat(control), "p.rate", DECIDED | {"control"}, advice)
        paced = [each for each in self._statement.controls if used(each.symbol, column).any()]
        if not paced:
            raise ModelError(f"p.rate got {column}, which has no control in it. {advice}")
        known = {each.name: rate.symbol for each, rate in self._statement.paced}
        new = {each.name: derived.rate_of(each) for each in paced if each.name not in known}
        for rate in new.values():
            self._check_new(rate.name)
        known |= {name: self._declare("control", rate) for name, rate in new.items()}
        symbols, rates = symbols_of(paced), [known[u.name] for u in paced]
        return shaped(stack([ca.jtimes(column, symbols, stack(rates))]), matrix_shape(control))

    @quiet
    def delayed(
        self, quantity: Expression, lag: Scalar, history: Expression | OfTime | None = None
    ) -> ca.SX:
        """What a quantity was a constant time ago.

        Parameters
        ----------
        quantity : expression
            A state, a control or an expression of them.
        lag : float or expression
            A positive number or parameter.
        history : array_like, expression or callable, optional
            What it was before the start: a value, an expression in `t`, or a function of time. For
            states it defaults to their initial values.

        Returns
        -------
        casadi.SX
            The delayed value.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x = p.state("x", initial=1)
        >>> p.horizon(2)
        >>> p.dynamics(x=p.delayed(x, 1))
        >>> round(tr.simulate(p)("x", 2), 6)
        3.5
        """
        history = arguments.history(self._statement, quantity, history)
        past = derived.delayed(self._scope, self._statement, flat(quantity), lag, history)
        self._check_new(past.name)
        return shaped(self._declare("control", past), matrix_shape(quantity))

    @quiet
    def variable(
        self,
        name: str,
        bounds: Limits | None = None,
        *,
        size: Size | None = None,
        guess: Numbers | None = None,
        scale: Numbers | None = None,
        labels: Labels | None = None,
    ) -> ca.SX:
        """Declare a decision that is a number, such as a final time or the size of an impulse.

        Parameters
        ----------
        name : str
            What tables, plots and look-ups call it. No two quantities share a name.
        bounds : (lower, upper), optional
            Each side is a number, a vector or an expression of parameters. None is no bound.
        size : int or (int, int), optional
            The number of components, or a matrix's shape, if no other argument shows it.
        guess : array_like, optional
            A value to start from. It is never required.
        scale : array_like, optional
            Its typical size. It is never required.
        labels : iterable, optional
            A name for each component, which makes ``"S[north]"``. A pandas Series or a dict that is
            given for the vector is matched by these. Two sets, as in ``(ages, doses)``, make a
            matrix with components such as ``"V[80-84,2]"``.

        Returns
        -------
        casadi.SX
            Its symbol: a column, or with two sets of labels a matrix.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=0, final=6), p.control("u", bounds=(0, 2))
        >>> T = p.variable("T", bounds=(0, None))
        >>> p.horizon(T)
        >>> p.dynamics(x=u)
        >>> p.minimize(T)
        >>> round(tr.solve(p)["T"], 4)
        3.0
        """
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
        times: Times,
        values: Numbers,
        hold: Literal["step", "linear"] = "step",
        *,
        labels: Labels | None = None,
        origin: Time | None = None,
        unit: Unit | None = None,
    ) -> ca.SX:
        """Declare data over time. The last value holds from then on.

        Parameters
        ----------
        name : str
            What tables, plots and look-ups call it. No two quantities share a name.
        times : array_like
            Increasing numbers or dates. The first must not be after the start of the horizon.
        values : array_like
            A value for each time, or for a vector a row.
        hold : {"step", "linear"}, default "step"
            Whether each value holds until the next, or they are joined by lines.
        labels : iterable, optional
            A name for each component, which makes ``"S[north]"``. A pandas Series or a dict that is
            given for the vector is matched by these. Two sets, as in ``(ages, doses)``, make a
            matrix with components such as ``"V[80-84,2]"``.
        origin : str or date, optional
            The date of t=0, for `times` that are dates. It defaults to the problem's, and becomes
            the problem's if that has none.
        unit : {"hours", "days", "weeks", "months", "years"}, optional
            The model's unit of time, likewise.

        Returns
        -------
        casadi.SX
            Its symbol: a column, or with two sets of labels a matrix.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem(origin="2021-01-04", unit="days")
        >>> supply = p.signal("supply", ["2021-01-04", "2021-01-11"], [100, 300])
        >>> given = p.state("given", initial=0)
        >>> p.horizon(14)
        >>> p.dynamics(given=supply)
        >>> round(tr.simulate(p)("given", "2021-01-18"), 4)
        2800.0
        """
        self._check_new(name)
        calendar, is_dated = self._statement.calendar, are_dates(times)
        clock: tuple[Any, str | None] = origin, unit
        if is_dated and calendar and origin is None:
            clock = calendar.origin, unit or calendar.unit
        signal = arguments.signal(self._statement, name, times, values, hold, labels, *clock)
        if is_dated and calendar is None:
            self._edit(calendar=Calendar.of(*clock))
        return self._declare("signal", signal)

    def output(self, name: str, expression: Expression, *, labels: Labels | None = None) -> ca.SX:
        """Name a quantity for look-ups, tables, plots, fits and files.

        Parameters
        ----------
        name : str
            What tables, plots and look-ups call it. No two quantities share a name.
        expression : expression
            Anything in the problem's symbols. One that does not vary is shown as a variable is.
        labels : iterable, optional
            A name for each component, or two sets for a matrix. By default, those of the states and
            controls that it is made from.

        Returns
        -------
        casadi.SX
            The `expression`, for further use.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=0), p.control("u")
        >>> p.horizon(2)
        >>> p.dynamics(x=u)
        >>> doses = p.output("doses", p.integral(u))
        >>> round(tr.simulate(p, {"u": 3})["doses"], 6)
        6.0
        """
        self._check_new(name)
        output = arguments.output(self._scope, self._statement, name, expression, labels)
        self._edit(outputs=(*self._statement.outputs, output))
        return symbol_of(output)

    @quiet
    def horizon(self, end: Scalar, start: Scalar = 0) -> None:
        """Set the span of time. Either end is free if it depends on a variable.

        Parameters
        ----------
        end : float or expression
            ``math.inf`` is no end, and declares the parameter "end of horizon". Unless that is
            given a value, solves and simulations lengthen it until the cost has settled.
        start : float or expression, default 0
            The time at which the initial values hold.

        Examples
        --------
        >>> import math
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x = p.state("x", initial=1)
        >>> p.horizon(math.inf)
        >>> p.dynamics(x=-x / 4)
        >>> p.minimize(p.integral(x))
        >>> round(tr.simulate(p).cost, 5)
        4.0
        """
        if self._statement.horizon is not None:
            raise ModelError("The horizon is already set. To vary it, make its end a parameter.")
        first = self._scope.scalar(start, "The start of the horizon", DECIDED, TIME_ADVICE)
        end = self._open_end("end of horizon") if is_infinity(end) else end
        span = first, self._scope.scalar(end, "The end of the horizon", DECIDED, TIME_ADVICE)
        statement = self._statement
        impulses = tuple(consistency.until(statement, x, span[1]) for x in statement.impulses)
        times = [(f"Impulse {each.name!r}", each.time) for each in impulses]
        consistency.check_declared_times(dataclasses.replace(statement, horizon=span), times)
        self._edit(horizon=span, impulses=impulses)

    def dynamics(
        self, rates: Mapping[str, Expression] | None = None, /, **named: Expression
    ) -> None:
        """Give states their rates of change. Each state gets one, in any number of calls.

        It is added to the state's flows. A state with a `flow` or `noise` needs none.

        Parameters
        ----------
        rates : dict, optional
            The rates by state, for names that are not Python identifiers.
        **named : expression
            The rates by state.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> S, I = p.state("S", initial=0.99), p.state("I", initial=0.01)
        >>> p.horizon(100)
        >>> p.dynamics(S=-0.3 * S * I, I=0.3 * S * I)
        >>> round(tr.simulate(p)("I", 100), 6)
        1.0
        """
        rates = as_mapping(rates, "dynamics") | named
        for name in rates.keys() & self._statement.drifts.keys():
            raise ModelError(f"State {name!r} already has a rate; a state takes exactly one.")
        checked = self._by_state(rates, "The rate of {!r}", ANYTHING)
        self._edit(
            rates=flows.added(self._statement.rates, checked),
            drifts=self._statement.drifts | checked,
        )

    @quiet
    def step(
        self,
        values: Mapping[str, Expression] | None = None,
        /,
        *,
        every: Scalar = 1,
        **named: Expression,
    ) -> None:
        """Give states their values one step later, for a model in discrete time.

        It takes the place of `dynamics`. Everything holds its value from one step to the next, so
        an integral is `every` times a sum over the steps.

        Parameters
        ----------
        values : dict, optional
            The next values by state, for names that are not Python identifiers.
        every : float or parameter, default 1
            The length of a step. The horizon is a whole number of them.
        **named : expression
            The next values by state.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=1), p.control("u")
        >>> p.horizon(21)
        >>> p.step(every=7, x=2 * x + u)
        >>> tr.simulate(p, {"u": 1})("x", [0, 7, 14, 21]).round(6)
        array([ 1.,  3.,  7., 15.])
        """
        values = as_mapping(values, "step") | named
        after = self._by_state(values, "The next value of {!r}", ANYTHING)
        self.__setstate__(steps.with_step(self._scope, self._statement, every, after))

    @quiet
    def flow(self, source: str | None, target: str | None, rate: Expression) -> None:
        """Declare that individuals move from one state to another.

        The rate is taken from the first state's `dynamics` and added to the second's. In a random
        run they move one at a time, by chance, and none leaves a state that is empty.

        Parameters
        ----------
        source : str or None
            A state's name, one component's label, or a row or column such as ``"V[:,2]"``. None is
            the outside, as for births.
        target : str or None
            Likewise. Two vectors are joined component by component.
        rate : expression
            How many move in a unit of time. It is never negative.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> I, R = p.state("I", initial=100), p.state("R", initial=0)
        >>> p.horizon(10)
        >>> p.flow("I", "R", 0.1 * I)
        >>> round(tr.simulate(p)("I", 10), 2)
        36.79
        >>> tr.simulate(p, seed=0)("I", 10).is_integer()
        True
        """
        statement = self._statement
        with_ends = arguments.with_slices(statement, source, target)
        new = flows.flow(self._scope, with_ends, source, target, rate)
        rates = flows.added(statement.rates, flows.net_rates(statement, new))
        self._edit(rates=rates, flows=(*statement.flows, new))

    @quiet
    def noise(self, sizes: Mapping[str, Expression] | None = None, /, **named: Expression) -> None:
        """Add diffusion to states: dx gains size·dW, in Itô's sense.

        Each component has a Wiener process of its own. Random runs and `feedback` honour it.

        Parameters
        ----------
        sizes : dict, optional
            The sizes by state, for names that are not Python identifiers.
        **named : expression
            The sizes by state. They may depend on anything that a rate may.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x = p.state("x", initial=0)
        >>> p.horizon(1)
        >>> p.noise(x=2)
        >>> p.minimize(p.final(x**2))
        >>> round(tr.sweep(p, runs=2000, seed=0)["cost"].mean())  # the variance is 2²
        4
        """
        sizes, statement = as_mapping(sizes, "noise") | named, self._statement
        for name in sizes.keys() & statement.noise.keys():
            raise ModelError(f"State {name!r} already has noise; a state takes one size.")
        checked = self._by_state(sizes, "The noise of {!r}", ANYTHING)
        still = {name: ca.SX.zeros(each.numel()) for name, each in checked.items()}
        self._edit(rates=still | statement.rates, noise=statement.noise | checked)

    @quiet
    def impulse(
        self,
        at: Scalar,
        jump: Mapping[str, Expression],
        *,
        cost: Scalar = 0,
        name: str | None = None,
        optional: bool = False,
    ) -> None:
        """Declare a sudden change of the states.

        In `jump` and `cost`, states mean their values just before. Impulses at one time, or at
        free times, keep the order in which they are declared.

        Parameters
        ----------
        at : float or expression
            Its time, which is free if it depends on a variable.
        jump : dict
            The values of states just after it, by name. The others do not change.
        cost : expression, default 0
            It is added to a minimised objective, and taken off a maximised one.
        name : str, optional
            By default "impulse 1", and so on.
        optional : bool, default False
            Whether the solver decides if it happens.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> S = p.state("S", initial=100)
        >>> p.horizon(10)
        >>> p.dynamics(S=0)
        >>> p.impulse(at=4, jump={"S": 0.2 * S}, cost=50, optional=True, name="campaign")
        >>> p.minimize(p.integral(S))
        >>> solution = tr.solve(p)
        >>> solution.impulses, round(solution.cost, 2)
        ({'campaign': 4.0}, 570.0)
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
        self,
        constraint: ca.SX | Sequence[ca.SX],
        name: str | None = None,
        *,
        penalty: Expression | None = None,
        during: Span | None = None,
        chance: float | None = None,
    ) -> None:
        """Require a comparison.

        If it has states, controls, signals or time in it, it holds at all times; else it holds
        once.

        Parameters
        ----------
        constraint : expression
            A comparison with ``<=``, ``>=`` or ``==``, of scalars or vectors. A range takes two
            calls.
        name : str, optional
            For `Solution.multiplier` and plots. By default "constraint 1", and so on.
        penalty : array_like or expression, optional
            It may then be broken, at this price for each unit of excess, and of time if it holds at
            all times. The outputs "excess over <name>" and "penalty for <name>" report that.
        during : (from, until), optional
            It holds only then. An end is a time, a date, an expression of variables, or None.
        chance : float, optional
            It need hold only in this share of the scenarios or random runs, such as 0.95. Without
            either, it simply holds.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=0), p.control("u")
        >>> p.horizon(2)
        >>> p.dynamics(x=u)
        >>> p.subject_to(p.final(x) >= 4, name="goal")
        >>> p.minimize(p.integral(u**2))
        >>> solution = tr.solve(p)
        >>> round(solution.cost, 3), round(solution.multiplier("goal"), 3)
        (8.0, 4.0)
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
            constraint, penalty = arguments.comparisons(self._statement, constraint, penalty)
        column = self._scope.column(constraint, what)
        hard = Constraint(
            name,
            *split_comparison(column, what),
            is_strict=any(row.is_op(ca.OP_LT) for row in column.elements()),
            during=arguments.window(self._scope, self._statement, during, repr(name)),
        )
        chance = flows.as_chance(chance, what, as_limit(penalty) is not None, any(hard.equal))
        hard = dataclasses.replace(hard, chance=chance)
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

    def minimize(self, objective: Scalar) -> None:
        """Make an objective as small as possible.

        Parameters
        ----------
        objective : expression
            One value, made of `integral`, `initial`, `final`, `at`, variables and parameters.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=0), p.control("u")
        >>> p.horizon(2)
        >>> p.dynamics(x=u)
        >>> p.minimize(p.integral(u**2) - p.final(x))
        >>> round(tr.solve(p).cost, 4)
        -0.5
        """
        self._set_objective(objective, 1)

    def maximize(self, objective: Scalar) -> None:
        """Make an objective as large as possible.

        Parameters
        ----------
        objective : expression
            One value, made of `integral`, `initial`, `final`, `at`, variables and parameters.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=0), p.control("u")
        >>> p.horizon(2)
        >>> p.dynamics(x=u)
        >>> p.maximize(p.final(x) - p.integral(u**2))
        >>> round(tr.solve(p).cost, 4)
        0.5
        """
        self._set_objective(objective, -1)

    @quiet
    def integral(self, expression: Expression, *, during: Span | None = None) -> ca.SX:
        """The integral of an expression over the horizon.

        Parameters
        ----------
        expression : expression
            A scalar, a vector or a matrix.
        during : (from, until), optional
            Only this part of the horizon counts. An end is a time, a date, an expression of
            variables, or None.

        Returns
        -------
        casadi.SX
            A symbol for that value.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=0), p.control("u")
        >>> p.horizon(2)
        >>> p.dynamics(x=u)
        >>> p.minimize(p.integral(x, during=(1, None)))
        >>> round(tr.simulate(p, {"u": 2}).cost, 6)
        3.0
        """
        window = arguments.window(self._scope, self._statement, during, "p.integral")
        column = self._scope.column(flat(expression), "The expression in p.integral")
        value = self._read("integral", confined(column, self._statement.t, window))
        return shaped(value, matrix_shape(expression))

    def initial(self, expression: Expression) -> ca.SX:
        """An expression's value at the start, before any impulse there.

        Parameters
        ----------
        expression : expression
            A scalar, a vector or a matrix.

        Returns
        -------
        casadi.SX
            A symbol for that value.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x = p.state("x", initial=5)
        >>> p.horizon(2)
        >>> p.dynamics(x=3)
        >>> round(tr.simulate(p)(p.final(x) - p.initial(x)), 6)
        6.0
        """
        return self._read("initial", expression)

    def final(self, expression: Expression) -> ca.SX:
        """An expression's value at the end, after any impulse there.

        Parameters
        ----------
        expression : expression
            A scalar, a vector or a matrix.

        Returns
        -------
        casadi.SX
            A symbol for that value.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=0), p.control("u")
        >>> p.horizon(2)
        >>> p.dynamics(x=u)
        >>> p.minimize(p.final(x**2))
        >>> round(tr.simulate(p, {"u": 3}).cost, 5)
        36.0
        """
        return self._read("final", expression, side="right")

    @quiet
    def at(self, time: Scalar, expression: Expression, *, side: Side = "left") -> ca.SX:
        """An expression's value at one time.

        Parameters
        ----------
        time : float or expression
            It may depend on parameters and variables.
        expression : expression
            A scalar, a vector or a matrix. Controls and signals are those in force from `time` on.
        side : {"left", "right"}, default "left"
            At an impulse, whether states are those just before or just after.

        Returns
        -------
        casadi.SX
            A symbol for that value.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=0), p.control("u")
        >>> p.horizon(2)
        >>> p.dynamics(x=u)
        >>> p.subject_to(p.at(0.5, x) == 1)
        >>> p.minimize(p.integral(u**2))
        >>> round(tr.solve(p).cost, 4)
        2.0
        """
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

    def __str__(self) -> str:
        return self._translators.as_text(self)

    def _repr_latex_(self) -> str | None:
        return self._translators.as_latex(self)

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
        return symbol_of(item)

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
        column = self._scope.column(flat(expression), f"The expression in p.{when}")
        return shaped(self._statement.read(when, column, time, side), matrix_shape(expression))


def compiled(problem: Problem) -> Model:
    """The problem's model, which is kept until the problem is edited."""
    if not isinstance(problem, Problem):
        hint = " Call it to get one." if callable(problem) else ""
        raise ModelError(f"Expected a Problem, but got {type(problem).__name__}.{hint}")
    if problem._model is None:
        problem._model = Model(problem._statement)
    return problem._model
