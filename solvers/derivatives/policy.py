"""`Solution.sensitivity` of a quantity, and `Solution.gain`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from transcribe.arrays import Array, finite
from transcribe.errors import ModelError
from transcribe.host import guest
from transcribe.modelling.arguments import is_symbolic
from transcribe.modelling.case import Case
from transcribe.modelling.components import labels_of, slices
from transcribe.modelling.endless import cut_at, end_parameter
from transcribe.modelling.memory import so_far
from transcribe.modelling.model import Model
from transcribe.modelling.steps import last_steps
from transcribe.replay import known_sizes
from transcribe.results import expressions
from transcribe.results.describe import describe
from transcribe.results.question import Question
from transcribe.results.record import Deferred, Record, Series, find
from transcribe.results.solution import Origin, Solution
from transcribe.results.today import continued, holding
from transcribe.solvers.answering import answer
from transcribe.solvers.derivatives.convergence import Cause, Reader, settled_slopes
from transcribe.solvers.derivatives.kinks import with_triggers
from transcribe.solvers.settings import make_settings
from transcribe.transforms.steps import at_steps
from transcribe.transforms.unstacking import name_in

if TYPE_CHECKING:
    import pandas as pd

# A rewritten problem shows a quantity as it was declared if the two agree to this share.
_SAME = 1e-4
# The gain at the horizon's end is that with this share of it left.
_LAST_MOMENT = 1e-6
# A horizon without end is doubled until a derivative changes by less than this share.
_SETTLED = 3e-3
# But at most this often.
_MOST_DOUBLINGS = 5
# A state under this share of the least size that it counts as is zero, but for rounding.
_ROUNDING = 1e-8
_INSTEAD = "Solve again with the parameter changed, and this solution as guess=."


@guest
def of_quantity(solution: Solution, parameter: str, of: Any, times: Array) -> tuple[Array, bool]:
    """In the shape (times, components, the parameter's components); and whether it varies in
    time."""
    model = _solved(solution)[1].case.model
    # The cost's own derivative tells whether there is one at all.
    solution.sensitivity(parameter)
    solution = _across_kinks(solution)
    origin, record = _solved(solution)[0], solution._record
    parameters = {name: x for name, x in record.constants.items() if x.kind == "parameter"}
    item, part = find("parameter", parameter, parameters)
    name = next(name for name, each in parameters.items() if each is item)
    names = [name, *(name_in(number, name) for number in range(len(record.scenarios)))]
    components = np.arange(item.value.size).reshape(item.value.shape, order="F").ravel()[part]
    largest = np.abs(finite(item.value)).max() or 1.0
    sizes = [abs(each) or largest for each in item.value.ravel(order="F")]
    read, is_running = _reader(model, record, of)
    read = _by_steps(read, record) if record.is_discrete else read
    _check_shown(origin, record, read, of)
    what = f"the derivative of {of if is_symbolic(of) else repr(of)} in {parameter!r}"
    times = times if is_running else record.edges[:1]

    def slopes(origin: Origin) -> Array:
        causes = [_cause(origin, names, each, sizes[each]) for each in components]
        return settled_slopes(origin, causes, read, times, what)

    return _to_the_end(solution, slopes), is_running


@guest
def gain(solution: Solution, times: Array) -> pd.DataFrame:
    """A row for each time and control."""
    import pandas as pd

    _, question = _solved(solution)
    if question.futures:
        raise ModelError("A plan for several scenarios has no one state for its gain to be in.")
    statement = question.case.model.statement
    # A control that cannot jump answers through its rate.
    rates = [rate for control, rate in statement.paced if control.changes_at is None]
    controls = [*(each for each in statement.controls if each.name in statement.decisions), *rates]
    solution = _across_kinks(solution)
    values = [_gain(solution, [each.name for each in controls], time) for time in times.tolist()]
    index = pd.MultiIndex.from_product([times, labels_of(controls)], names=["t", "control"])
    columns = pd.Index(labels_of(statement.states), name="state")
    return pd.DataFrame(np.reshape(values, (len(index), len(columns))) + 0.0, index, columns)


def _gain(solution: Solution, controls: list[str], time: float) -> Array:
    """What is left from this time on has today's states among its parameters."""
    question, record = _solved(solution)[1], solution._record
    case, (start, end) = question.case, record.edges[[0, -1]]
    time = float(np.clip(time, start, end - _LAST_MOMENT * (end - start)))
    if record.is_discrete:
        time = float(last_steps(record.edges, np.array(time), False))
    today = continued(case, record, time)
    today = holding(case, today) if time > start else today
    if today.given.keys() >= set(controls):
        return np.zeros((sum(len(record.series[x].labels) for x in controls), case.model.nx))
    rest = _again(Question.of(case, None, today), solution)
    sizes = known_sizes(case.model.statement, solution)

    def size_of(name: str, component: int, value: float) -> float:
        size, floor = (each[component] for each in sizes[name])
        return abs(value) if abs(value) > _ROUNDING * floor else size or 1.0

    def read(record: Record, times: Array) -> Array:
        return np.hstack([record.series[name](record.edges, times, False) for name in controls])

    def slopes(origin: Origin) -> Array:
        causes = [
            _cause(origin, [so_far(name)], each, size_of(name, each, value))
            for name in slices(case.model.states)
            for each, value in enumerate(today.given[name])
        ]
        return settled_slopes(origin, causes, read, np.array([time]), f"the gain at t={time:g}")

    _check_shown(_solved(rest)[0], rest._record, read, controls[0])
    return _to_the_end(rest, slopes)[0]


def _across_kinks(solution: Solution) -> Solution:
    question = _solved(solution)[1]
    model = with_triggers(question.case.model, solution._record)
    if model is question.case.model:
        return solution
    return _again(question._replace(case=Case(model, question.case.p)), solution)


def _again(question: Question, guess: Solution) -> Solution:
    tol = _solved(guess)[0].tol
    found, doubt = answer(
        question, lambda model: make_settings(model, tol, search="local", progress=False), guess
    )
    if doubt:
        raise ModelError(
            f"There is no derivative from t={found.t[0]:g} on, for want of an optimum. {doubt}"
        )
    return found


def _to_the_end(solution: Solution, slopes: Callable[[Origin], Array]) -> Array:
    """A horizon without end was cut where the cost had settled, which a derivative need not
    have."""
    origin, question = _solved(solution)
    found = slopes(origin)
    if not end_parameter(question.case):
        return found
    for _ in range(_MOST_DOUBLINGS):
        longer = cut_at(question.case, solution.t[-1] + np.ptp(solution.t))
        solution, last = _again(question._replace(case=longer), solution), found
        found = slopes(_solved(solution)[0])
        if not np.any(np.abs(found - last) > _SETTLED * np.abs(finite(found)).max()):
            return found
    raise ModelError("The derivative does not settle as the horizon grows.")


def _solved(solution: Solution) -> tuple[Origin, Question]:
    origin, question, record = solution._origin, solution._question, solution._record
    if origin is None or question is None or origin.trajectory.duals is None:
        raise ModelError(
            "Only a solution that is fresh from tr.solve has the derivatives of its policy. For a "
            "loaded one, use tr.solve(problem, guess=solution)."
        )
    if record.status != "optimal":
        raise ModelError(
            f"Only an optimum has derivatives of its policy, but this is {record.status!r}."
        )
    if question.case.model.statement.delays or isinstance(record.scenarios, Deferred):
        having = "a delay" if question.case.model.statement.delays else "so many scenarios"
        raise ModelError(f"A policy with {having} has no derivatives here. {_INSTEAD}")
    if question.imposed is not None:
        raise ModelError(f"A solve with policy= has no derivatives of its policy. {_INSTEAD}")
    return origin, question


def _cause(origin: Origin, names: list[str], component: int, size: float) -> Cause:
    """One component of those parameters of the problem that was solved."""
    model = origin.trajectory.model
    direction, places = np.zeros(model.p.numel()), slices(model.statement.parameters)
    direction[[places[name].start + component for name in names if name in places]] = 1.0
    if not direction.any():
        raise ModelError(
            f"{names[0]!r} is no parameter of the problem as it was solved. {_INSTEAD}"
        )
    return Cause(direction, float(size))


def _reader(model: Model, record: Record, of: Any) -> tuple[Reader, bool]:
    """And whether the quantity varies in time."""
    outputs = {each.name: each for each in model.statement.outputs}
    if not is_symbolic(of):
        items = record.series | record.constants
        item, part = find("quantity", of, items)
        name = next(name for name, each in items.items() if each is item)
        if name not in outputs:

            def by_name(record: Record, times: Array) -> Array:
                if isinstance(item, Series):
                    return record.series[name](record.edges, times, False)[:, part]
                return np.tile(record.constants[name].value.ravel()[part], (len(times), 1))

            return by_name, isinstance(item, Series)
        of = outputs[name].symbol[part]

    def by_expression(record: Record, times: Array) -> Array:
        return expressions.evaluate(record, model, of, times, False)[0]

    return by_expression, expressions.evaluate(record, model, of, record.edges[:1], False)[1]


def _by_steps(read: Reader, solved: Record) -> Reader:
    """For the records of the problem in continuous time that the one in discrete time became."""
    signals = {name: each for name, each in solved.series.items() if each.kind == "signal"}

    def by_steps(record: Record, times: Array) -> Array:
        if not record.is_discrete:
            record = at_steps(record, solved.edges)
            record = dataclasses.replace(record, series=record.series | signals)
        return read(record, times)

    return by_steps


def _check_shown(origin: Origin, record: Record, read: Reader, of: Any) -> None:
    """The problem that was solved may be a rewritten one, with other names or another clock."""
    times = (record.edges[:-1] + record.edges[1:]) / 2
    try:
        inner, outer = read(describe(origin.trajectory), times), read(record, times)
        is_same = np.allclose(inner, outer, rtol=0, atol=_SAME * np.abs(finite(outer)).max())
    except (KeyError, ModelError):
        is_same = False
    if not is_same:
        raise ModelError(
            f"{of!r} has no derivative here, as it is no single quantity of the problem as that "
            f"was solved. {_INSTEAD}"
        )
