"""A folder of finished cases, from which an interrupted sweep resumes."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import tempfile
from collections import namedtuple
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, stack
from transcribe.errors import DataError, ModelError
from transcribe.evidence.cost_size import CAUTION, cost_size
from transcribe.evidence.verdict import DEFAULT_TOL
from transcribe.interpreter.following import Orders
from transcribe.laws.law import Law
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.derived import history_at
from transcribe.modelling.limits import finite_rows
from transcribe.modelling.model import Model
from transcribe.modelling.values import as_vector, is_function
from transcribe.results import storage
from transcribe.results.outputs import finished
from transcribe.results.question import Question
from transcribe.results.record import Record
from transcribe.results.rules import Rule
from transcribe.results.solution import Solution
from transcribe.simulating import simulate_case
from transcribe.solvers.answering import answer
from transcribe.solvers.options import quiet_settings
from transcribe.solvers.outer.endless import first_end
from transcribe.solvers.starts.policies import plain_variables
from transcribe.solvers.studies import origins

# A guess that is a function is sampled at this many times.
_GUESS_SAMPLES = 1001
# Its samples are kept for this many horizons.
_KEPT_SPANS = 16
# How a boundary point is spelt in the hash, which must not change while the format does not.
_Tap = namedtuple("Tap", "event after own")  # type: ignore[name-match]


class Finished(NamedTuple):
    """A case's solution, if it has one, and why it failed or is inaccurate."""

    solution: Solution | None
    reason: str


class Archive:
    """Files are named by a hash of the problem, its guesses, the options, any plan and the
    parameters, so that a changed problem never picks up another's results."""

    def __init__(
        self,
        folder: str | os.PathLike[str],
        model: Model,
        options: Mapping[str, Any],
        orders: Orders | None,
    ) -> None:
        self._orders = orders
        self._folder, self._model, self._options = Path(folder).expanduser(), model, options
        self._problem = hashlib.sha256(
            (_fingerprint(model) + repr(sorted(options.items()))).encode()
        )
        self._problem.update(b"" if orders is None else _decisions(orders))
        self._guesses = functools.lru_cache(_KEPT_SPANS)(functools.partial(_guesses, model))

    def check_writable(self) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self._folder) as file:
                file.write(b"\0")
        except OSError as error:
            raise type(error)(
                f"Cannot keep the sweep in {self._folder}: {error.strerror}. Give another folder=."
            ) from None

    def get(self, parameters: Array) -> Finished | None:
        """None if the case was never finished, or its files are damaged."""
        path, model = self._path(parameters), self._model
        try:
            note = json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
            reason, record = str(note["reason"]), storage.read(path) if note["solved"] else None
        except (OSError, DataError, ValueError, KeyError, TypeError):
            return None
        if record is None:
            return Finished(None, reason)
        question = Question(Case(model, parameters))
        if self._orders is not None:
            known = record.series | record.constants
            has_outputs = all(each.name in known for each in model.statement.outputs)
            again = functools.partial(simulate_case, question.case, self._orders)
            solution = Solution(record, question=question, whole=again)
            return Finished(solution, reason) if has_outputs else None
        # Outputs do not change the optimum, so they may have been added since.
        others = [finished(each, model, each.status) for each in record.runners_up]
        record = finished(dataclasses.replace(record, runners_up=others), model, record.status)
        if origin := origins.read(path.with_suffix(".origin"), model, parameters):
            return Finished(Solution(record, origin, question), reason)
        again = functools.partial(_solved_again, question, self._options, record)
        return Finished(Solution(record, question=question, whole=again), reason)

    def put(self, parameters: Array, result: Finished) -> None:
        path, solution = self._path(parameters), result.solution
        # The note comes last, and vouches for the other two files.
        path.with_suffix(".json").unlink(missing_ok=True)
        if solution is not None:
            solution.save(path)
        # A rewritten problem's origin could not be tied to its model again.
        if solution is not None and self._orders is None and not origins.is_rewritten(solution):
            assert solution._origin is not None
            origins.write(solution._origin, path.with_suffix(".origin"))
        note = {
            "version": storage.VERSION,
            "solved": solution is not None,
            "reason": result.reason,
        }
        with storage.replacing(path.with_suffix(".json")) as file:
            file.write(json.dumps(note).encode())

    def _path(self, parameters: Array) -> Path:
        digest, model = self._problem.copy(), self._model
        digest.update(parameters.tobytes())
        span = (0.0, 0.0)
        plan = self._orders.plan if self._orders else None
        functions = list(filter(is_function, plan.values())) if isinstance(plan, dict) else []
        if functions or any(callable(each.guess) for each in (*model.states, *model.controls)):
            with contextlib.suppress(ModelError):
                case = Case(model, parameters)
                first, last = case.event_times(plain_variables(case))[[START, END]].tolist()
                span = first, last if last < np.inf else first_end(case, DEFAULT_TOL)[0]
        digest.update(self._guesses(span))
        for function in functions:
            times = np.linspace(*span, _GUESS_SAMPLES).tolist()
            digest.update(np.array([np.ravel(function(time)) for time in times], float).tobytes())
        digest.update(_histories(model, parameters))
        return self._folder / f"{digest.hexdigest()[:24]}.solution"


def _guesses(model: Model, span: tuple[float, float]) -> bytes:
    """Nothing if none is declared. A function is known by its values over the horizon."""
    parts = []
    for each in (*model.states, *model.controls, *model.variables):
        if (guess := each.guess) is not None:
            values = guess
            if callable(guess):
                what = f"The guess for {each.name!r}"
                times = np.linspace(*span, _GUESS_SAMPLES).tolist()
                values = np.array([as_vector(guess(time), each.size, what) for time in times])
            parts += [each.name.encode(), np.asarray(values, dtype=float).tobytes()]
    return b"".join(parts)


def _histories(model: Model, parameters: Array) -> bytes:
    """A function is known by its values over its lag."""
    values = []
    with contextlib.suppress(ModelError):
        for number, (control, delay) in enumerate(model.statement.delays):
            if not isinstance(delay.history, ca.SX):
                case = Case(model, parameters)
                start = case.event_times(plain_variables(case))[START]
                times = np.linspace(start - case.lags[number], start, _GUESS_SAMPLES).tolist()
                values += [history_at(control, delay, time).tobytes() for time in times]
    return b"".join(values)


def _decisions(orders: Orders) -> bytes:
    """A function is known by its values, in each case."""
    plan = orders.plan
    given = plan if isinstance(plan, dict) else getattr(plan, "rules", {})
    parts = [] if isinstance(plan, dict) else [_tables(plan)]
    for name, value in [*given.items(), *orders.variables.items()]:
        if isinstance(value, Rule):
            parts.append(repr(dataclasses.replace(value, function=None)).encode())
            parts += [value.function.serialize().encode()] if value.function is not None else []
        elif not is_function(value):
            parts.append(np.asarray(value, dtype=float).tobytes())
        parts.append(name.encode())
    return b"".join(parts) or b"no decisions"


def _tables(plan: Any) -> bytes:
    """And what a plan that starts late starts from."""
    if isinstance(plan, Law):
        tables = [plan.times, plan.region, plan.controls.table, *(x.nodes for x in plan.axes)]
        tables += [table for each in plan.actions for table in (each.gains, each.sizes.table)]
        return b"".join(hashlib.sha256(each.tobytes()).digest() for each in tables)
    assert isinstance(plan, Record)
    arrays = [
        plan.edges,
        *(each.value for each in plan.constants.values() if each.kind != "output"),
    ]
    arrays += [each.coefficients for each in plan.series.values() if each.kind != "output"]
    return repr((list(plan.series), plan.impulses)).encode() + b"".join(
        each.tobytes() for each in arrays
    )


def _solved_again(question: Question, options: Mapping[str, Any], record: Record) -> Solution:
    """The same optimum, with all that the solver knows of it."""
    settings = quiet_settings(question.case.model, options)
    found, _ = answer(question, lambda _: settings, Solution(record))
    size = cost_size(found._trajectory, abs(found.cost))
    if not abs(found.cost - record.cost) <= CAUTION * (settings.tol + record.error) * size:
        raise ModelError(
            "The sweep's folder lacks what a check needs, and solving again gives "
            f"{found.cost:.8g} for its {record.cost:.8g}. Check tr.solve(problem, guess=solution)."
        )
    return Solution(record, found._origin, question)


def _fingerprint(model: Model) -> str:
    statement = model.statement
    unknowns = (*model.states, *model.controls, *model.variables)
    bounds = [bound for each in unknowns for bound in (each.lower, each.upper)]
    terms = [model.running_terms, model.boundary.outputs, model.events.times]
    declared_for = [
        item for u in model.controls for item in (u.initial, u.levels, u.source) if item
    ]
    extras = [part for item in declared_for for part in vars(item).values()]
    terms += [model.windows, *(each for each in extras if isinstance(each, ca.SX))]
    # The rates alone would not tell discrete time from continuous.
    terms += [statement.step.every] if statement.step else []
    everything = stack([*terms, *bounds, *model.boundary.pinned])
    function = ca.Function("problem", [stack(ca.symvar(everything))], [everything])
    declared = sum(len(finite_rows(side)) for side in model.limits.declared_bounds["states"])
    equal = np.append(model.limits.equal[: model.path.numel()], np.zeros(declared, dtype=bool))
    arrays: list[Any] = [equal, model.boundary.equal, model.held, *model.boundary.is_fixed]
    arrays += [part for each in statement.signals for part in (each.times, each.values)]
    arrays += [each for each in extras if isinstance(each, np.ndarray)]
    arrays += [u.kind for u in model.controls if u.source]
    facts = (
        statement.sense,
        model.optional,
        [_Tap(*each) for each in model.boundary.points],
        model.events.changes,
        [each.name for each in statement.constraints],
        [each.name for each in statement.impulses],
        [(each.labels_by_rows, getattr(each, "hold", "")) for each in statement.named],
        [np.asarray(each).tolist() for each in arrays],
    )
    return function.serialize() + repr(facts)
