"""Solve one problem for many values of its parameters."""

from __future__ import annotations

import dataclasses
import itertools
import os
import time
from collections import deque
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from transcribe.arrays import TINY, Array
from transcribe.errors import ModelError, SolveError, unknown_name
from transcribe.host import guest
from transcribe.modelling.case import Case, as_mapping, parameter_values
from transcribe.modelling.model import Model
from transcribe.modelling.problem import Problem, compiled
from transcribe.results.compare import variable_columns
from transcribe.results.solution import Solution
from transcribe.solvers.solve import solve_case
from transcribe.solvers.studies.archive import Archive, Finished
from transcribe.solvers.studies.neighbours import Neighbours
from transcribe.solvers.studies.options import is_near, progress_bar, quiet_settings
from transcribe.solvers.studies.origins import at_home

if TYPE_CHECKING:
    import pandas as pd

MOST_CASES = 1_000_000
# Starting workers pays once the cases that are left would take this many seconds.
_WORTH_WORKERS = 10.0


@guest
def sweep(
    problem: Problem,
    cases: Mapping[str, Any] | pd.DataFrame,
    *,
    folder: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Solve every case, each from the nearest finished one, and return a row for each.

    cases: lists of values by parameter, for every combination; or a DataFrame, a row a case.
    folder: where finished cases are kept, so that the same call resumes after an interruption.
    n_jobs: joblib's number of workers. By default, that of an enclosing `joblib.parallel_config`,
        or else all cores if the sweep looks like taking more than ten seconds.
    parameters: values common to all cases. Other keywords go to `solve`.

    The columns are the parameters, cost, error, status, the variables, the outputs that are
    numbers, reason and solution.
    A case that fails has status "failed" and its reason; it does not stop the others.
    """
    model = compiled(problem)
    quiet_settings(model, options)
    table = _table_of_cases(model, cases)
    base = parameter_values(model, parameters)
    finished: dict[int, Finished] = {}
    vectors = np.full((len(table), len(base)), np.nan)
    for number, row in enumerate(table.to_dict("records")):
        try:
            vectors[number] = parameter_values(model, row, base)
        except ModelError as error:
            finished[number] = Finished(None, str(error))

    archive = None if folder is None else Archive(folder, model, options)
    for number in range(len(table)):
        if archive and number not in finished and (kept := archive.get(vectors[number])):
            finished[number] = kept
    if archive and len(finished) < len(table):
        archive.check_writable()
    runner = _Runner(model, vectors, finished, options)
    with progress_bar(problem.name, "case", len(table), progress, len(finished)) as bar:
        for number, result in runner.results(n_jobs):
            if archive:
                archive.put(vectors[number], result)
            runner.finish(number, result)
            bar.update()
    return _with_results(table, [finished[number] for number in range(len(table))])


class _Runner:
    """Hands out the cases that are not in `finished`, which grows meanwhile."""

    def __init__(
        self,
        model: Model,
        vectors: Array,
        finished: dict[int, Finished],
        options: Mapping[str, Any],
    ) -> None:
        self._model, self._vectors, self._options = model, vectors, options
        self._finished, self._newly_finished = finished, deque(finished)
        self._pending = deque(number for number in range(len(vectors)) if number not in finished)
        spans = np.fmax.reduce(vectors, initial=-np.inf) - np.fmin.reduce(vectors, initial=np.inf)
        varied = vectors[:, spans > 0]
        self._solved = Neighbours(varied / spans[spans > 0], norm=1)
        # Here distances are ratios, and the two signs lie far apart.
        ratios = np.sign(varied) * (np.log(np.abs(varied) + TINY) - 2 * np.log(TINY))
        self._from_scratch = Neighbours(ratios, norm=np.inf)

    def finish(self, number: int, result: Finished) -> None:
        self._finished[number] = result
        # Tasks may be made in another thread, which alone then touches the neighbours.
        self._newly_finished.append(number)

    def results(self, n_jobs: int | None) -> Iterator[tuple[int, Finished]]:
        import joblib

        n_jobs = _configured_jobs() if n_jobs is None else n_jobs
        started, count = time.monotonic(), 0
        while self._pending and n_jobs in (None, 1):
            yield _solve_one(*self._task(self._pending.popleft()))
            count += 1
            remaining = (time.monotonic() - started) / count * len(self._pending)
            if n_jobs is None and count >= 2 and remaining > _WORTH_WORKERS:
                n_jobs = -1
        if self._pending:
            tasks = (joblib.delayed(_solve_one)(*self._task(number)) for number in self._pending)
            workers = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
            for number, (solution, reason) in workers(tasks):
                if solution is not None:
                    solution = Solution(solution._record, at_home(solution._origin, self._model))
                yield number, Finished(solution, reason)

    def _task(self, number: int) -> tuple[Any, ...]:
        while self._newly_finished:
            result = self._finished[other := self._newly_finished.popleft()]
            if result.solution and not result.reason:
                self._solved.add(other)
        nearest, fresh = self._solved.nearest(number), self._from_scratch.nearest(number)
        guess = None if nearest is None else self._finished[nearest].solution
        # A chain of warm starts can cling to an optimum long after another has overtaken it.
        is_far = fresh is None or not is_near(self._vectors[number], self._vectors[fresh])
        if is_far:
            self._from_scratch.add(number)
        return number, self._model, self._vectors[number], guess, is_far, self._options


def _configured_jobs() -> int | None:
    """What an enclosing `joblib.parallel_config` asks for, if anything."""
    import joblib

    with joblib.parallel_config() as config:
        is_given = isinstance(config["n_jobs"], int)
    n_jobs = joblib.Parallel().n_jobs
    return n_jobs if is_given or n_jobs != 1 else None


def _solve_one(
    number: int,
    model: Model,
    parameters: Array,
    guess: Solution | None,
    is_far: bool,
    options: Mapping[str, Any],
) -> tuple[int, Finished]:
    settings = dataclasses.replace(quiet_settings(model, options), distrust_guess=is_far)
    try:
        solution, doubt = solve_case(Case(model, parameters), settings, guess)
    except (ModelError, SolveError) as error:
        return number, Finished(None, str(error))
    return number, Finished(solution, doubt or "")


def _table_of_cases(model: Model, cases: Any) -> pd.DataFrame:
    import pandas as pd

    if not isinstance(cases, pd.DataFrame):
        grid = {
            name: list(values) if np.iterable(values) and not isinstance(values, str) else [values]
            for name, values in as_mapping(cases, "cases").items()
        }
        if (count := np.prod([float(len(each)) for each in grid.values()])) > MOST_CASES:
            raise ModelError(f"The grid has {count:,.0f} cases; the limit is {MOST_CASES:,}.")
        cases = pd.DataFrame(list(itertools.product(*grid.values())), columns=list(grid))
    known = [each.name for each in model.statement.parameters]
    for name in cases.columns:
        if name not in known:
            raise unknown_name("parameter", name, known)
    if cases.empty or not cases.columns.is_unique:
        raise ModelError(
            "A sweep needs at least one parameter, named once, with at least one value."
        )
    return cases


def _with_results(table: pd.DataFrame, results: list[Finished]) -> pd.DataFrame:
    import pandas as pd

    solutions = [each.solution for each in results]
    figures = {
        "cost": [each.cost if each else np.nan for each in solutions],
        "error": [each.error if each else np.nan for each in solutions],
        "status": [each.status if each else "failed" for each in solutions],
    }
    # Filled one by one, since numpy would try to read a Solution as a sequence.
    boxed = np.empty(len(solutions), dtype=object)
    for number, solution in enumerate(solutions):
        boxed[number] = solution
    rest = {"reason": [each.reason for each in results], "solution": boxed}
    variables = pd.DataFrame(
        [variable_columns(each._record) if each else {} for each in solutions], index=table.index
    )
    own = [*figures, *rest]
    parts = [
        table.rename(columns={name: f"{name} (parameter)" for name in own}),
        pd.DataFrame(figures, index=table.index),
        variables.rename(columns={name: f"{name} (variable)" for name in own}),
        pd.DataFrame(rest, index=table.index),
    ]
    return pd.concat(parts, axis=1)
