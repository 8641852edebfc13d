"""`controller`: the controls to apply now, from the states as they are measured."""

from __future__ import annotations

import time
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from transcribe.errors import AccuracyWarning, ModelError, listing, unknown_name
from transcribe.hints import Numbers, Time, Values
from transcribe.host import guest, quiet, warn
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case, as_mapping, bind, parameter_values
from transcribe.modelling.components import placed
from transcribe.modelling.labels import matched
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.values import as_count, as_limit, as_positive, as_vector
from transcribe.solvers.backends.callbacks import Callback
from transcribe.solvers.control.coverage import check_covered, fewest_intervals
from transcribe.solvers.control.preparation import prepared
from transcribe.solvers.control.stepping import Flag, Stepper
from transcribe.solvers.planning.since import as_time
from transcribe.solvers.planning.windows import longest_span, read_terminal, read_window
from transcribe.solvers.settings import check_solvable

if TYPE_CHECKING:
    import pandas as pd

# With more moves times states than this, the programme takes minutes to build.
_MOST_VALUES = 5000
_FOLLOWED = "The controls are those that its last good plan had for this time."
_WARNINGS = {
    "inaccurate": "A step of the controller is inaccurate: its states are off, or a limit is "
    "passed between its nodes, by over 0.1%. Give tr.controller more intervals=.",
    "failed": f"A step of the controller found no optimum. {_FOLLOWED} If a limit cannot be kept, "
    "a penalty= on it always leaves a plan. A kink in the cost, as of fabs or fmax, must be "
    "written as such a soft limit.",
    "out of time": f"A step of the controller ran out of time. {_FOLLOWED}",
}


@guest
def controller(
    problem: Problem,
    every: float,
    *,
    window: float | None = None,
    terminal: Collection[str] = (),
    parameters: Mapping[str, Numbers] | None = None,
    intervals: int | None = None,
    time_limit: float | None = None,
) -> Controller:
    """Build a model predictive controller, whose steps take about a millisecond on a small model.

    Each step plans over the window, with the controls held from one step to the next.

    Parameters
    ----------
    problem : Problem
        The controller's model, cost and limits.
    every : float
        The time between steps.
    window : float, optional
        How far each plan looks ahead. By default, to the end.
    terminal : collection of str, optional
        Constraints on ``p.final``, and states with a final value, that hold at the end of every
        window. The others wait until a window reaches the horizon's end.
    parameters : dict, optional
        Values that replace the declared ones, by name.
    intervals : int, optional
        The mesh intervals from one step to the next. By default, as many as the first plan needs.
    time_limit : float, optional
        The seconds that a step may take. It stops after the iteration in which they run out.

    Returns
    -------
    Controller
        Ready for its first step.

    Raises
    ------
    ModelError
        If an argument is faulty, or the problem has what only `replan` can take.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.Problem()
    >>> x, u = p.state("x", initial=1), p.control("u", bounds=(-1, 1))
    >>> p.horizon(10)
    >>> p.dynamics(x=u)
    >>> p.subject_to(p.final(x) <= 0, name="home")
    >>> p.minimize(p.integral(u**2))
    >>> mpc = tr.controller(p, every=0.5, window=2, terminal=["home"])
    >>> round(mpc.step(0, {"x": 1})["u"], 4)
    -0.5
    """
    model, every = compiled(problem), as_positive(every, "every")
    check_solvable(model)
    case = bind(model, parameters)
    check_covered(case, every)
    reach = min(ahead := read_window(case, every, as_limit(window)), longest_span(case))
    if reach / every * model.nx > _MOST_VALUES:
        raise ModelError(
            f"A window of {reach:g} has {np.ceil(reach / every):,.0f} steps of {model.nx} states, "
            f"and the limit is {_MOST_VALUES:,} in all. Give a shorter window=, or use tr.replan."
        )
    count = None if intervals is None else as_count(intervals, "intervals")
    seconds = None if as_limit(time_limit) is None else as_positive(time_limit, "time_limit")
    return Controller(
        case, prepared(case, every, ahead, read_terminal(model, terminal), count), seconds
    )


class Controller:
    """A model predictive controller, as `controller` builds it.

    It remembers its last plan, the controls that it gave, and what budgets have spent. A step at an
    earlier time than the last starts afresh.

    Examples
    --------
    >>> import transcribe as tr
    >>> mpc = tr.controller(tr.problems.two_control_sir(), every=2, window=40)
    >>> sorted(mpc.step(0, {"x": 200, "y": 50}))
    ['u1', 'u2']
    """

    def __init__(self, case: Case, stepper: Stepper, time_limit: float | None) -> None:
        self._case, self._stepper, self._status = case, stepper, "ready"
        self._time_limit, self._deadline = time_limit or np.inf, [np.inf]
        self._watch = None if time_limit is None else _watch(self._deadline)
        function = stepper.function(self._watch)
        self._given = {name: np.zeros(function.numel_in(name)) for name in function.name_in()}
        self._found = {name: np.zeros(function.numel_out(name)) for name in function.name_out()}
        self._buffer, self._run = function.buffer()
        for index, values in enumerate(self._given.values()):
            self._buffer.set_arg(index, values.data) if values.size else None
        for index, values in enumerate(self._found.values()):
            self._buffer.set_res(index, values.data)
        held = [each for each in case.model.controls if each.name in case.model.statement.decisions]
        self._states, self._controls = list(placed(case.model.states)), list(placed(held))
        self._checked = case

    @property
    def status(self) -> str:
        """How the last step ended, or "ready" before the first.

        It is "optimal" at a local optimum for the window; "inaccurate" if that needs more
        intervals; or "failed" or "out of time", when the controls come from the last good plan.

        Examples
        --------
        >>> import transcribe as tr
        >>> mpc = tr.controller(tr.problems.two_control_sir(), every=2, window=40)
        >>> controls = mpc.step(0, {"x": 200, "y": 50})
        >>> mpc.status
        'optimal'
        """
        return self._status

    @quiet
    def step(
        self,
        t: Time,
        states: Mapping[str, Numbers] | pd.Series,
        parameters: Mapping[str, Numbers] | None = None,
    ) -> dict[str, Values]:
        """Plan from the measured states, and give the controls to apply until the next step.

        Parameters
        ----------
        t : float or date
            The time now.
        states : dict
            Every state, by name. It may also have a control, if the value that was applied since
            the last step differs from the one that was given.
        parameters : dict, optional
            Values for this step, in place of the controller's.

        Returns
        -------
        dict
            Each control's value, within its bounds. `status` says how far to trust them.

        Raises
        ------
        ModelError
            If a value is missing or not finite, or the time is outside the horizon.

        Warns
        -----
        AccuracyWarning
            If the status is not "optimal".

        Examples
        --------
        >>> import transcribe as tr
        >>> mpc = tr.controller(tr.problems.two_control_sir(), every=2, window=40)
        >>> round(mpc.step(0, {"x": 200, "y": 50}, parameters={"beta": 0.05})["u1"], 3)
        0.2
        """
        self._deadline[0] = time.perf_counter() + self._time_limit
        self._take(t, as_mapping(states, "states"), parameters)
        self._run()
        self._given["memory"][:] = self._found["next_memory"]
        flag, values = Flag(int(self._found["flag"][0])), self._found["u"]
        is_late = flag is Flag.FAILED and time.perf_counter() > self._deadline[0]
        self._status = "out of time" if is_late else flag.name.lower()
        if flag is not Flag.OPTIMAL:
            warn(_WARNINGS[self._status], AccuracyWarning)
        return {
            each.name: float(values[part.start]) if each.size == 1 else values[part].copy()
            for each, part in self._controls
        }

    @guest
    def function(self) -> ca.Function:
        """The step as a CasADi function, which needs nothing of this package, and can generate C.

        Its inputs are ``t``; the vectors ``x``, ``p`` and ``applied`` of the states, parameters and
        last controls, in the order of their declaration; and ``memory``. A NaN in ``p`` or
        ``applied`` keeps the controller's own value, and a memory of zeros is a first step.

        Its outputs are the controls ``u``; a ``flag`` of 0 for optimal, 1 for inaccurate or 2 for
        failed; the estimated ``error``; and ``next_memory``. It has a limit on iterations in place
        of one on time.

        Returns
        -------
        casadi.Function
            It shares no memory with this controller.

        Examples
        --------
        >>> import transcribe as tr
        >>> f = tr.controller(tr.problems.two_control_sir(), every=2, window=40).function()
        >>> first = f(t=0, x=[200, 50])
        >>> second = f(t=2, x=[132, 36], memory=first["next_memory"])
        >>> int(second["flag"])
        0
        """
        return self._stepper.function()

    def __repr__(self) -> str:
        name, moves = self._case.model.statement.name, self._stepper.window.moves
        return f"Controller of {name!r}, with {moves} moves: {self._status}"

    def _fitting(self, case: Case) -> Case:
        """Other parameters may move the model's times, but the mesh is built."""
        window, is_changed = self._stepper.window, case.p != self._case.p
        if min(window.length, longest_span(case)) > window.reach:
            raise ModelError(
                f"These parameters make the horizon longer than the {window.reach:g} that the "
                "controller was built for. Build it with them."
            )
        if case.model.events.parameters_of[:, is_changed].any():
            count = fewest_intervals(case, window.every, window.reach)
            if window.intervals % count:
                raise ModelError(
                    "These parameters move the model's times off the controller's mesh. Build it "
                    f"with intervals= a multiple of {count}."
                )
        return case

    def _take(self, t: Any, values: dict[str, Any], parameters: Any) -> None:
        model, given = self._case.model, self._given
        own = (
            parameter_values(model, parameters, self._case.p)
            if parameters is not None
            else self._case.p
        )
        if not np.array_equal(own, self._checked.p):
            self._checked = self._fitting(Case(model, own))
        now, (first, last) = as_time(model, t, "The step"), self._checked.time_ranges
        if not first[START] <= now < last[END]:
            raise ModelError(f"t={now:g} is outside the horizon [{first[START]:g}, {last[END]:g}).")
        given["t"][0], given["p"][:], given["applied"][:], missing = now, own, np.nan, []
        for target, items in (("x", self._states), ("applied", self._controls)):
            for item, part in items:
                if item.name not in values and all(label in values for label in item.labels):
                    values[item.name] = [values.pop(label) for label in item.labels]
                if item.name in values:
                    value = matched(model.statement, item.name, values.pop(item.name))
                    given[target][part] = as_vector(value, item.size, f"The value of {item.name!r}")
                elif target == "x":
                    missing.append(item.name)
        for name in values:
            known = [item.name for item, _ in (*self._states, *self._controls)]
            raise unknown_name("state or control", name, known)
        if missing:
            raise ModelError(
                f"A step needs the value of every state, but lacks {listing(missing)}."
            )


def _watch(deadline: list[float]) -> ca.Function:
    """A CasADi function that tells whether the clock has passed the deadline."""

    def is_late(_: list[Any], outputs: list[Any]) -> None:
        outputs[0][:] = time.perf_counter() > deadline[0]

    return Callback([ca.Sparsity.dense(1, 1)], [ca.Sparsity.dense(1, 1)], is_late)
