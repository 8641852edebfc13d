"""The result of a solve or a simulation."""

from __future__ import annotations

import functools
import itertools
import math
import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import TINY, Array
from transcribe.errors import ModelError, unknown_name
from transcribe.evidence.estimate import estimate
from transcribe.hints import Panels, Shown, Times, Values
from transcribe.host import quiet
from transcribe.modelling.arguments import check_side, is_symbolic
from transcribe.modelling.grids import flat, matrix_shape
from transcribe.modelling.lookup import Part, select
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Side
from transcribe.modelling.values import as_numbers
from transcribe.results import expressions, storage, summary
from transcribe.results.question import Question
from transcribe.results.record import Arc, Brief, Deferred, Record, Series
from transcribe.results.totals import period_edges, table_of_totals

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from transcribe.collocation.schemes import Scheme
    from transcribe.trajectory.trajectory import Trajectory

_NEAR = 1e-6


class Origin(NamedTuple):
    """What a solution came from, for checks and warm starts. A file does not keep it."""

    trajectory: Trajectory
    scheme: Scheme
    tol: float
    relaxed: Origin | None = None
    runners_up: tuple[Origin | None, ...] = ()


class Derivatives(NamedTuple):
    """Those of a policy need the solver, which is built on this module. So the package hands them
    in."""

    of_quantity: Callable[[Solution, str, Any, Array], tuple[Array, bool]]
    gain: Callable[[Solution, Array], pd.DataFrame]


class Pending(NamedTuple):
    """One of some records, which may not be built yet."""

    records: Deferred
    number: int


class Solution:
    """Values, multipliers and evidence, as `solve`, `simulate` and `load` return them.

    It never changes, whatever happens to its problem. Call it with a name and times for values, or
    index it by a name for those at the mesh times. A name may also be one component's label, such
    as "S[north]"; or with two sets of labels, a row or a column, such as "V[80-84]" or "V[:,2]".
    If the problem has an origin, times may be dates.

    Examples
    --------
    >>> import transcribe as tr
    >>> solution = tr.solve(tr.problems.two_control_sir())
    >>> solution.status, round(solution.cost, 2)
    ('optimal', 305.05)
    >>> round(solution("u1", 10), 3)
    0.2
    """

    _derivatives: ClassVar[Derivatives]

    def __init__(
        self,
        record: Record | Pending,
        origin: Origin | None = None,
        question: Question | None = None,
        whole: Callable[[], Solution] | None = None,
    ) -> None:
        # `whole` gives what to check in its place: the plan of a scenario, or a solve made again.
        self._source, self._origin, self._question, self._whole = record, origin, question, whole

    @property
    def _record(self) -> Record:
        source = self._source
        return source.records[source.number] if isinstance(source, Pending) else source

    @property
    def _model(self) -> Model | None:
        """None if it was loaded."""
        if self._question:
            return self._question.case.model
        return self._origin.trajectory.model if self._origin else None

    @property
    def _brief(self) -> Brief | Record:
        source = self._source
        return source.records.briefs[source.number] if isinstance(source, Pending) else source

    @property
    def cost(self) -> float:
        """The value of the objective.

        Examples
        --------
        >>> import transcribe as tr
        >>> round(tr.solve(tr.problems.two_control_sir()).cost, 2)
        305.05
        """
        return self._brief.cost

    @property
    def error(self) -> float:
        """The estimated relative error of the cost; if it is "sampled", its standard error.

        Examples
        --------
        >>> import transcribe as tr
        >>> tr.solve(tr.problems.two_control_sir(), tol=1e-8).error < 1e-8
        True
        """
        return self._brief.error

    @property
    def status(self) -> str:
        """How far the result can be trusted.

        It is "optimal", "inaccurate" or "simulated"; "rounded" for a control with choices;
        "searched" for thresholds that were found without gradients; "sampled" for a policy that was
        tuned on random runs; "failed" inside a `SolveError`; or "scenario" for one of the futures
        of a plan.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.problems.two_control_sir()
        >>> tr.solve(p).status, tr.simulate(p, {"u1": 0, "u2": 0}).status
        ('optimal', 'simulated')
        """
        return self._brief.status

    @property
    def scheme(self) -> str:
        """The method that gave it, such as "hermite-simpson", "radau" if stiff, or "discrete".

        Examples
        --------
        >>> import transcribe as tr
        >>> tr.solve(tr.problems.two_control_sir()).scheme
        'hermite-simpson'
        """
        return self._record.scheme

    @property
    def iterations(self) -> int:
        """The NLP solver's iterations over all meshes and starts.

        Examples
        --------
        >>> import transcribe as tr
        >>> tr.solve(tr.problems.two_control_sir()).iterations < 100
        True
        """
        return self._record.iterations

    @property
    def t(self) -> Array:
        """The mesh times. One at which something jumps appears twice: before, then after.

        Examples
        --------
        >>> import transcribe as tr
        >>> tr.solve(tr.problems.two_control_sir(), intervals=40).t[:3]
        array([0., 2., 4.])
        """
        return self._record.mesh_times()[0]

    @property
    def impulses(self) -> dict[str, float | None]:
        """The time of each impulse, or None for an optional one that does not happen.

        Examples
        --------
        >>> import transcribe as tr
        >>> tr.solve(tr.problems.multigroup_impulse()).impulses
        {'vaccination': 10.0}
        """
        return dict(self._record.impulses)

    @cached_property
    def scenarios(self) -> tuple[Solution, ...]:
        """What a plan for several scenarios leads to in each, in the order of their rows.

        The plan itself reads as their weighted mean. Its costates, multipliers and sensitivities
        are the sums of theirs, and a check of any of them is of the whole plan. A "sampled" one has
        200 of its fresh runs here.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=0), p.control("u")
        >>> p.horizon(1)
        >>> p.dynamics(x=p.parameter("gain", 1) * u)
        >>> p.subject_to(p.final(x) >= 2, name="goal")
        >>> p.minimize(p.integral(u**2))
        >>> plan = tr.solve(p, scenarios={"gain": [1, 2]})
        >>> [round(each("x", 1), 3) for each in plan.scenarios]
        [2.0, 4.0]
        """
        whole = functools.partial(Solution, self._record, self._origin, self._question)
        records: Sequence[Record | Pending] = self._record.scenarios
        if isinstance(records, Deferred):
            records = [Pending(records, number) for number in range(len(records))]
        return tuple(Solution(each, self._origin, self._question, whole) for each in records)

    @property
    def binding(self) -> dict[str, list[int]]:
        """For each constraint that some scenario reaches, the numbers of those that do.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=0), p.control("u")
        >>> p.horizon(1)
        >>> p.dynamics(x=p.parameter("gain", 1) * u)
        >>> p.subject_to(p.final(x) >= 2, name="goal")
        >>> p.minimize(p.integral(u**2))
        >>> plan = tr.solve(p, scenarios={"gain": [1, 2]})
        >>> plan.binding
        {'goal': [0]}
        """
        return self._record.binding()

    @property
    def breach(self) -> dict[str, float]:
        """For each constraint, an upper 95% limit on the chance that a new future breaks it.

        With ``runs=`` it is from fresh runs. With ``scenarios=`` alone it assumes that they are
        independent draws, and that only those which reach a limit shaped the plan. It is empty
        without either, and with unequal weights or ``learn_at=``.

        Examples
        --------
        >>> import numpy as np
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=0), p.control("u")
        >>> p.horizon(1)
        >>> p.dynamics(x=p.parameter("gain", 1) * u)
        >>> p.subject_to(p.final(x) >= 2, name="goal")
        >>> p.minimize(p.integral(u**2))
        >>> gains = np.random.default_rng(0).uniform(1, 2, 50)
        >>> round(tr.solve(p, scenarios={"gain": gains}).breach["goal"], 2)
        0.13
        """
        return dict(self._record.breach)

    @cached_property
    def plans(self) -> tuple[Solution, ...]:
        """The plans that `replan` made, in order.

        Examples
        --------
        >>> import transcribe as tr
        >>> closed = tr.replan(tr.problems.two_control_sir(), every=40)
        >>> [float(each.t[0]) for each in closed.plans]
        [0.0, 40.0]
        """
        return tuple(Solution(each, question=self._question) for each in self._record.plans)

    @cached_property
    def relaxed(self) -> Solution | None:
        """If a control has choices, the optimum when it may take any value between them.

        Examples
        --------
        >>> import transcribe as tr
        >>> solution = tr.solve(tr.problems.classics.fishing())
        >>> solution.status, round(solution.relaxed.cost, 4)
        ('rounded', 1.3441)
        """
        record, origin = self._record.relaxed, self._origin and self._origin.relaxed
        return None if record is None else Solution(record, origin, self._question)

    @property
    def scope(self) -> str:
        """How far its claim to be the best reaches.

        It is "convex" if the problem is proved to have no better policy; "grid" if dynamic
        programming gives the same cost; "wide" if structurally different strategies were tried; and
        else "local", the best among its neighbours only. "grid" and "wide" are evidence, not proof.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.problems.two_control_sir()
        >>> tr.solve(p).scope, tr.solve(p, search="local").scope
        ('wide', 'local')
        """
        return self._record.scope

    @property
    def optima(self) -> tuple[Solution, ...]:
        """The distinct local optima that were found, best first. The first is this solution.

        A result that is not "optimal" or "rounded" is no optimum, and is left out.

        Examples
        --------
        >>> import transcribe as tr
        >>> [round(each.cost, 3) for each in tr.solve(tr.problems.classics.luus_reactor()).optima]
        [0.133, 0.244]
        """
        origins = self._origin.runners_up if self._origin else ()
        pairs = itertools.zip_longest(self._record.runners_up, origins)
        others = [Solution(record, origin, self._question) for record, origin in pairs if record]
        return (*[self] * self._record.keeps_constraints, *others)

    def __getitem__(self, name: str) -> Values:
        """A quantity that varies, at the mesh times; or the value of one that does not.

        Parameters
        ----------
        name : str
            A quantity's name, or one component's label.

        Returns
        -------
        float or ndarray
            With time on the first axis, and any components on the last.

        Examples
        --------
        >>> import transcribe as tr
        >>> round(tr.solve(tr.problems.minimum_time_sir())["tf"], 2)
        48.71
        """
        return self(name)

    # With __getitem__ alone, Python and pandas would take a solution for a sequence.
    __iter__ = None

    @quiet
    def __call__(
        self, what: str | ca.SX | Sequence[ca.SX], t: Times | None = None, *, side: Side = "right"
    ) -> Values:
        """The value of a name, or of any expression in the problem's symbols.

        Parameters
        ----------
        what : str or expression
            A quantity's name, one component's label, or an expression.
        t : float, date or array_like, optional
            One time or several. By default the mesh times, `t`.
        side : {"right", "left"}, default "right"
            At a jump, whether the value is the one just after or just before.

        Returns
        -------
        float or ndarray
            With time on the first axis, and any components on the last. A name with two sets of
            labels has them there row by row; an expression that is a matrix keeps its shape.

        Raises
        ------
        ModelError
            If the name is unknown, or a time is outside the horizon.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=0, final=p.parameter("goal", 4)), p.control("u")
        >>> p.horizon(2)
        >>> p.dynamics(x=u)
        >>> p.minimize(p.integral(u**2))
        >>> solution = tr.solve(p)
        >>> solution("x", [0.5, 1.5]).round(4)
        array([1., 3.])
        >>> round(solution(x * u, 1), 4)
        4.0
        """
        record = self._record
        times, left = self._times(t, side)
        if is_symbolic(what):
            column, matrix = flat(what), matrix_shape(what)
            rows, is_running = expressions.evaluate(
                record, self._model, column, times.ravel(), left
            )
            values = _shaped(rows, times.shape) if is_running or t is not None else _plain(rows[0])
            return values.reshape(*values.shape[:-1], *matrix) if matrix else values
        item, part = select("quantity", what, record.series | record.constants)
        if isinstance(item, Series):
            return self._read(item, part, t, side)
        value = (
            item.value if item.value.ndim != 1 and part == slice(None) else item.value.ravel()[part]
        )
        if t is None:
            return _plain(value)
        return _shaped(np.tile(value.ravel(), (times.size, 1)), times.shape)

    def costate(self, state: str, t: Times | None = None, *, side: Side = "right") -> Values:
        """λ = ∂cost/∂state, for `Problem.minimize` and `Problem.maximize` alike.

        Parameters
        ----------
        state : str
            A state's name, or one component's label.
        t : float, date or array_like, optional
            One time or several. By default the mesh times, `t`.
        side : {"right", "left"}, default "right"
            At a jump, whether the value is the one just after or just before.

        Returns
        -------
        float or ndarray
            With time on the first axis, and any components on the last.

        Raises
        ------
        ModelError
            If it is a simulation, which has no multipliers.

        Examples
        --------
        >>> import transcribe as tr
        >>> solution = tr.solve(tr.problems.two_control_sir())
        >>> round(solution.costate("y", 0), 2)
        5.71
        """
        self._need_multipliers("costates")
        return self._read(*select("state", state, self._record.costates), t, side)

    def multiplier(
        self, constraint: str, t: Times | None = None, *, side: Side = "right"
    ) -> Values:
        """How much the objective improves for each unit by which a constraint is eased.

        For a constraint that holds at all times this is per unit of time. For ``a == b`` it is for
        each unit added to b.

        Parameters
        ----------
        constraint : str
            The name that `Problem.subject_to` was given.
        t : float, date or array_like, optional
            One time or several. By default the mesh times, `t`.
        side : {"right", "left"}, default "right"
            At a jump, whether the value is the one just after or just before.

        Returns
        -------
        float or ndarray
            With time on the first axis, and any components on the last. A constraint that holds
            once has no axis for time.

        Raises
        ------
        ModelError
            If it is a simulation, which has no multipliers.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=0), p.control("u")
        >>> p.horizon(2)
        >>> p.dynamics(x=u)
        >>> p.subject_to(u * (1 + p.t) <= 1, name="supply")
        >>> p.maximize(p.final(x))
        >>> round(tr.solve(p).multiplier("supply", 1), 3)
        0.5
        """
        record = self._record
        self._need_multipliers("multipliers")
        if constraint in record.point_multipliers:
            return _plain(record.point_multipliers[constraint])
        if constraint not in record.path_multipliers:
            names = [*record.path_multipliers, *record.point_multipliers]
            raise unknown_name("constraint", constraint, names)
        return self._read(record.path_multipliers[constraint], slice(None), t, side)

    def hamiltonian(self, t: Times | None = None, *, side: Side = "right") -> Values:
        """H = L + λ·f, where L has each integrand with the weight that the optimum gives it.

        Parameters
        ----------
        t : float, date or array_like, optional
            One time or several. By default the mesh times, `t`.
        side : {"right", "left"}, default "right"
            At a jump, whether the value is the one just after or just before.

        Returns
        -------
        float or ndarray
            In the shape of `t`.

        Raises
        ------
        ModelError
            If it is a simulation, which has no multipliers.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=0, final=p.parameter("goal", 4)), p.control("u")
        >>> p.horizon(2)
        >>> p.dynamics(x=u)
        >>> p.minimize(p.integral(u**2))
        >>> tr.solve(p).hamiltonian([0, 2]).round(3)
        array([-4., -4.])
        """
        return self._read(self._need_multipliers("Hamiltonian"), slice(None), t, side)

    @quiet
    def sensitivity(
        self, parameter: str, *, of: str | ca.SX | None = None, t: Times | None = None
    ) -> Values:
        """How the optimum changes with a parameter, through bounds, times and initial values too.

        Parameters
        ----------
        parameter : str
            A parameter's name, or one component's label.
        of : str or expression, optional
            What changes, as the policy stays optimal: any quantity's name, one component's label,
            or an expression. By default the cost.
        t : float, date or array_like, optional
            The times at which to read it. By default the mesh times, `t`.

        Returns
        -------
        float or ndarray
            In the shape of ``solution(of, t)``, and then that of the parameter.

        Raises
        ------
        ModelError
            If it is not a finished solve, or the cost has no single derivative here. With `of`, if
            it is loaded or not optimal, or the problem has a delay.

        Warns
        -----
        AccuracyWarning
            If it is one-sided, where an arc begins or ends; it is then that for a rise. Or if it
            does not settle as the mesh is refined.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=0, final=p.parameter("goal", 4)), p.control("u")
        >>> p.horizon(2)
        >>> p.dynamics(x=u)
        >>> p.minimize(p.integral(u**2))
        >>> solution = tr.solve(p)
        >>> round(solution.sensitivity("goal"), 3)  # the cost is goal²/2
        4.0
        >>> solution.sensitivity("goal", of="x", t=[1, 2]).round(3)
        array([0.5, 1. ])
        """
        record = self._record
        is_cost = (
            isinstance(of, str) and of == "cost" and of not in record.series | record.constants
        )
        if of is not None and not is_cost:
            return self._of_quantity(parameter, of, t)
        if t is not None:
            raise ModelError("The cost has no time. For t=, name a quantity as of=.")
        constants = self._record.constants
        parameters = {name: each for name, each in constants.items() if each.kind == "parameter"}
        item, part = select("parameter", parameter, parameters)
        if item.sensitivity is None:
            raise ModelError("Only a finished solution from tr.solve has sensitivities.")
        slope = item.sensitivity if part == slice(None) else item.sensitivity.ravel()[part]
        if np.isnan(slope).any():
            raise ModelError(
                f"The cost has no single derivative in {parameter!r} here: it moves a time that "
                "coincides with another event, or the model is not differentiable in it. "
                "Change it slightly and solve again."
            )
        return _plain(slope)

    def _of_quantity(self, parameter: str, of: Any, t: Any) -> Values:
        times = self._times(t, "right")[0]
        slopes, is_running = self._derivatives.of_quantity(self, parameter, flat(of), times.ravel())
        shape = times.shape if is_running or t is not None else ()
        slopes = np.broadcast_to(slopes, (math.prod(shape), *slopes.shape[1:]))
        shape += matrix_shape(of) or slopes.shape[1:2] * (slopes.shape[1] > 1)
        shape += np.shape(self.sensitivity(parameter))
        return slopes.reshape(shape).copy() if shape else float(slopes.item())

    @quiet
    def gain(self, t: Times) -> pd.DataFrame:
        """d(controls)/d(states): how the best controls at a time answer a surprise in the states.

        A control that is on a bound, or held until its next date, has a gain of zero.

        Parameters
        ----------
        t : float, date or array_like
            One time or several.

        Returns
        -------
        pandas.DataFrame
            A row for each control, and a column for each state. For several times, the index has
            the time as well.

        Raises
        ------
        ModelError
            If it is loaded or not optimal, or the problem has a delay or scenarios.

        Warns
        -----
        AccuracyWarning
            If it is one-sided, where an arc begins or ends; or has no finite value, as on a
            singular arc.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> x, u = p.state("x", initial=1), p.control("u")
        >>> p.horizon(1)
        >>> p.dynamics(x=u)
        >>> p.minimize(p.integral(x**2 + u**2))
        >>> float(tr.solve(p).gain(0.5).loc["u", "x"].round(3))  # -tanh(0.5)
        -0.462
        """
        if t is None:
            raise ModelError("gain needs a time, or several.")
        times = self._times(t, "right")[0]
        table = self._derivatives.gain(self, times.ravel())
        return table if times.ndim else table.droplevel("t")

    def arcs(self, control: str) -> list[Arc] | Any:
        """The stretches on which a control is on a bound, on a constraint, or free.

        Parameters
        ----------
        control : str
            A control's name, or one component's label.

        Returns
        -------
        list of Arc
            Each is ``(kind, start, end)``, in order. For a vector, one list for each component.

        Raises
        ------
        ModelError
            If it is a simulation, which has no multipliers.

        Examples
        --------
        >>> import transcribe as tr
        >>> solution = tr.solve(tr.problems.vaccination_treatment())
        >>> [arc.kind for arc in solution.arcs("u")]
        ['upper', 'singular', 'lower']
        """
        self._need_multipliers("arcs")
        if self.scenarios and not self.scenarios[0]._record.arcs.keys() <= self._record.arcs.keys():
            raise ModelError("Each scenario has controls of its own here; ask one of .scenarios.")
        controls = {name: self._record.series[name] for name in self._record.arcs}
        item, part = select("control", control, controls)
        name = next(name for name, each in controls.items() if each is item)
        arcs = [list(self._record.arcs[name][each]) for each in np.arange(len(item.labels))[part]]
        return arcs[0] if len(arcs) == 1 else arcs

    @quiet
    def to_frame(self, t: Times | None = None, *, dates: bool = True) -> pd.DataFrame:
        """States, controls, signals and outputs as a table.

        Parameters
        ----------
        t : float, date or array_like, optional
            One time or several. By default the mesh times, `t`.
        dates : bool, default True
            Whether a last column has the dates, if the problem has an origin.

        Returns
        -------
        pandas.DataFrame
            A column for each component, indexed by time.

        Examples
        --------
        >>> import transcribe as tr
        >>> solution = tr.solve(tr.problems.two_control_sir())
        >>> table = solution.to_frame([0, 40, 80])
        >>> list(table.columns), len(table)
        (['x', 'y', 'u1', 'u2'], 3)
        """
        import pandas as pd

        record, (times, left) = self._record, self._times(t, "right")
        series = record.series.values()
        values = np.hstack([each(record.edges, times.ravel(), left) for each in series])
        labels = [label for each in series for label in each.labels]
        frame = pd.DataFrame(values, index=pd.Index(times.ravel(), name="t"), columns=labels)
        if dates and record.calendar:
            name = "date (of t)" if "date" in labels else "date"
            frame[name] = record.calendar.dates(times.ravel())
        return frame

    @quiet
    def totals(
        self,
        what: Shown,
        every: float | None = None,
        *,
        between: Times | None = None,
        how: Literal["integral", "change"] | None = None,
        dates: bool = True,
    ) -> pd.DataFrame:
        """What a rate adds up to in each period, such as the doses given in each week.

        It is the integral over time, so that of a state is in person-days or the like. For a plan
        with scenarios it is their weighted mean.

        Parameters
        ----------
        what : str, expression, sequence or dict
            Names, labels or expressions that vary in time. A dict gives each a title.
        every : float, optional
            The length of a period, counted from this solution's start. A shorter one at the end is
            kept. By default there is one period, the whole horizon.
        between : array_like, optional
            In place of `every`, the times or dates at which periods begin and end.
        how : {"integral", "change"}, optional
            "change" gives what a quantity gains in each period, for a state that is a running
            total. It includes impulses, each in the period that begins at or before it; an integral
            does not.
        dates : bool, default True
            Whether the periods are in dates, if the problem has an origin.

        Returns
        -------
        pandas.DataFrame
            A row for each period, indexed by its interval, and a column for each component.

        Raises
        ------
        ModelError
            If `what` does not vary in time, or a time is outside the horizon.

        Warns
        -----
        UserWarning
            If a state only rises, as a running total does, and `how` is not given.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.Problem()
        >>> S, v = p.state("S", initial=1000, labels=["young", "old"]), p.control("v", size=2)
        >>> p.horizon(10)
        >>> p.dynamics(S=-v)
        >>> run = tr.simulate(p, {"v": [1, 5]})
        >>> run.totals("v", every=7).round(6).to_numpy().tolist()
        [[7.0, 35.0], [3.0, 15.0]]
        >>> float(run.totals("S", how="change")["S[old]"].sum().round(6))
        -50.0
        """
        times = None if between is None else self._times(between, "right")[0]
        edges = period_edges(self._record, every, times)
        return table_of_totals(self._record, self._model, what, edges, how, dates)

    @quiet
    def plot(
        self,
        names: Shown | None = None,
        *,
        ax: Axes | Sequence[Axes] | Panels | None = None,
        stacked: bool = False,
        costates: bool = False,
    ) -> Panels:
        """Draw states, controls, outputs and constraints, a panel each.

        A constraint is drawn against its limit, and shaded where it binds.

        Parameters
        ----------
        names : str, expression, sequence or dict, optional
            What to draw: names, labels, expressions, and costates as in ``"costate of S"``. A dict
            gives each a title. By default, everything that has a name.
        ax : Axes or sequence of Axes, optional
            One for all the panels, or one for each. By default a new figure is made.
        stacked : bool, default False
            Stack a vector's components, and show a total as the shares that make it up. Otherwise
            more than ten components make a heat map.
        costates : bool, default False
            Add the costates of the states that are drawn; or if none is, of all.

        Returns
        -------
        ndarray of Axes
            The panels; or `ax`, if that was given.

        Raises
        ------
        ModelError
            If a name is unknown, or a simulation is asked for costates.

        Examples
        --------
        >>> import transcribe as tr
        >>> p = tr.problems.two_control_sir()
        >>> panels = tr.solve(p).plot(["y", p["u1"] * p["x"], "costate of y"])
        >>> [each.get_ylabel() for each in panels]
        ['y', 'u1*x', 'costate of y']
        """
        from transcribe.results.plots import plot_records

        return plot_records({"": self._record}, {"": self._model}, names, ax, stacked, costates)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `load` reads. An existing file is replaced whole or not at all.

        Parameters
        ----------
        path : str or path-like
            Its folder must exist.

        Examples
        --------
        >>> import tempfile
        >>> import transcribe as tr
        >>> solution = tr.solve(tr.problems.two_control_sir())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     solution.save(f"{folder}/sir.solution")
        ...     tr.load(f"{folder}/sir.solution").cost == solution.cost
        True
        """
        storage.write(self._record, path)

    def __repr__(self) -> str:
        return summary.as_text(*summary.of_record(self._record))

    def _repr_html_(self) -> str:
        return summary.as_html(*summary.of_record(self._record))

    @property
    def _trajectory(self) -> Trajectory:
        """Of one that is fresh from a solve. It may be of a rewritten problem."""
        assert self._origin is not None
        return self._origin.trajectory

    @cached_property
    def _cost_size(self) -> float:
        """What its error is relative to."""
        if self._origin is None or self._trajectory.duals is None:
            return abs(self.cost) + TINY
        return estimate(*self._origin[:2]).cost_size

    @quiet
    def _read(self, series: Series, part: Part, t: Any, side: Side) -> Any:
        times, left = self._times(t, side)
        return _shaped(series(self._record.edges, times.ravel(), left)[:, part], times.shape)

    def _times(self, t: Any, side: Side) -> tuple[Array, Array | bool]:
        check_side(side)
        if t is None:
            return self._record.mesh_times()
        if self._record.calendar:
            t = self._record.calendar.times(t, "The times")
        times, (start, end) = as_numbers(t, "The time"), self._record.edges[[0, -1]]
        slack = _NEAR * (end - start)
        for time in times[(times < start - slack) | (times > end + slack)][:1]:
            raise ModelError(f"t={time:g} is outside the horizon [{start:g}, {end:g}].")
        return times, side == "left"

    def _need_multipliers(self, what: str) -> Series:
        if self._record.hamiltonian is None:
            raise ModelError(f"A {self.status} trajectory has no {what}; tr.solve gives them.")
        return self._record.hamiltonian


def _shaped(values: Array, shape: tuple[int, ...]) -> Any:
    values = values.reshape(shape if values.shape[1] == 1 else (*shape, values.shape[1]))
    return values if values.ndim else float(values)


def _plain(value: Array) -> Any:
    return float(value.item()) if value.size == 1 else value.copy()
