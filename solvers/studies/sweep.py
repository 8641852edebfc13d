"""Solve one problem for many values of its parameters."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from transcribe import memory
from transcribe.arrays import TINY, Array
from transcribe.errors import ModelError, SolveError
from transcribe.hints import (
    Cases,
    Numbers,
    PolicyByName,
    SolveOptions,
)
from transcribe.host import guest
from transcribe.interpreter.following import Orders, own_start
from transcribe.laws.feedback import Feedback
from transcribe.modelling.case import Case, parameter_values
from transcribe.modelling.memory import TODAY
from transcribe.modelling.model import Model
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.values import as_count
from transcribe.results.comparison import EXCESS, variable_columns
from transcribe.results.past import recall
from transcribe.results.question import Question
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.simulating import as_orders, check_complete, check_is_random
from transcribe.solvers.answering import answer
from transcribe.solvers.options import is_near, quiet_settings
from transcribe.solvers.planning.bygones import warn_of_bygones
from transcribe.solvers.planning.futures import table_of_cases, weights_of
from transcribe.solvers.progress import progress_bar
from transcribe.solvers.studies.archive import Archive, Finished
from transcribe.solvers.studies.neighbours import Neighbours
from transcribe.solvers.studies.origins import at_home, is_rewritten
from transcribe.solvers.studies.runs import random_runs
from transcribe.solvers.studies.trials import one_by_one, side_by_side
from transcribe.solvers.workers import WORTH_WORKERS, configured_jobs, in_parallel, worker_count
from transcribe.stochastic.draws import as_seed

if TYPE_CHECKING:
    import pandas as pd

# A simulation is quicker than sending its model, so a worker gets several at once. It still gets at
# least this many batches, to keep all workers busy to the end.
_BATCHES_EACH = 4
# No batch is larger, so that progress is shown and saved.
_LARGEST_BATCH = 100


@guest
def sweep(
    problem: Problem,
    cases: Cases | pd.DataFrame | None = None,
    *,
    folder: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    progress: bool | None = None,
    policy: PolicyByName | Solution | Feedback | None = None,
    variables: Mapping[str, Numbers] | None = None,
    runs: int | None = None,
    seed: int | None = None,
    **options: Unpack[SolveOptions],
) -> pd.DataFrame:
    """Solve every case, each from the nearest finished one; or try one policy in every case.

    A case that fails has the status "failed" and its reason. It does not stop the others.

    Parameters
    ----------
    problem : Problem
        What to solve.
    cases : dict or DataFrame, optional
        Lists of values by parameter, for every combination; or a table, a row a case. Only random
        runs need none.
    folder : str or path-like, optional
        Where finished cases are kept, so that the same call resumes after an interruption.
    n_jobs : int, optional
        joblib's number of workers. By default that of an enclosing ``joblib.parallel_config``,
        or else all cores if the sweep looks like taking more than ten seconds.
    parameters : dict, optional
        Values that are common to all cases.
    progress : bool, optional
        Whether to show progress. By default it shows after two seconds, in a terminal or a
        notebook.
    policy : dict, Solution or Feedback, optional
        What to simulate in each case, instead of solving; as for `simulate`.
    variables : dict, optional
        Under a policy, a value for each variable that it does not have itself.
    runs : int, optional
        This many random runs of each case, a row each.
    seed : int, optional
        Makes the runs repeatable, with any number of workers. Alone, it asks for one of each case.
    **options
        `tol`, `scheme`, `intervals`, `search`, `max_intervals`, `time_limit`, `solver` and
        `options`, as for `solve`. They apply to each solve, and `time_limit` is not for them all.

    Returns
    -------
    pandas.DataFrame
        A row for each case: the parameters, cost, error, status, the variables, the outputs
        that are numbers, reason and solution. Under a policy, also the worst excess over each
        constraint; and for random runs, the number of each.

    Raises
    ------
    ModelError
        If an argument is faulty, or the solutions could not fit in memory.
    OSError
        If `folder` cannot be written.

    Warns
    -----
    AccuracyWarning
        If some random runs fail, as those with a negative rate do. If all fail, that is an error.

    Examples
    --------
    >>> import transcribe as tr
    >>> table = tr.sweep(tr.problems.two_control_sir(), {"b2": [0, 0.1]})
    >>> table["cost"].round(2).tolist()
    [637.49, 305.05]
    """
    model, is_random = compiled(problem), runs is not None or seed is not None
    orders = _read_orders(model, {} if policy is None and is_random else policy, variables, options)
    count = as_count(1 if runs is None else runs, "runs")
    if is_random:
        check_is_random(model, "seed" if runs is None else "runs")
    if is_random and folder is not None:
        raise ModelError("Random runs are not kept in a folder=. The same seed= gives them again.")
    table, names = _read_cases(model, cases, is_random)
    memory.require(
        len(table) * (count * memory.BYTES_A_RUN if is_random else memory.BYTES_A_CASE),
        f"The solutions of {len(table) * count:,} cases",
        "Sweep a part at a time, and keep only the columns that you need.",
    )
    base = parameter_values(model, parameters)
    finished: dict[int, Finished] = {}
    vectors = np.tile(base, (len(table), 1))
    for number, row in enumerate(table[names].to_dict("records")):
        try:
            vectors[number] = parameter_values(model, row, base)
        except ModelError as error:
            vectors[number], finished[number] = np.nan, Finished(None, str(error))
    watched = [each.name for each in model.statement.constraints] if orders else []
    if orders and is_random:
        sound = {number: each for number, each in enumerate(vectors) if number not in finished}
        rows = [
            finished.get(number, Finished(None, ""))
            for number in range(len(table))
            for _ in range(count)
        ]
        with progress_bar(problem.name, "run", len(rows), progress) as bar:
            for number, result in random_runs(model, sound, orders, count, as_seed(seed), n_jobs):
                rows[number] = result
                bar.update()
        return _with_results(_by_run(table, count), rows, watched)

    if orders and isinstance(plan := orders.plan, Record) and TODAY in plan.constants:
        with contextlib.suppress(ModelError):  # Each case reports a faulty plan in its own row.
            _warn_if_late(Case(model, base), plan, vectors)
    archive = None if folder is None else Archive(folder, model, options, orders)
    for number in range(len(table)):
        if archive and number not in finished and (kept := archive.get(vectors[number])):
            finished[number] = kept
    if archive and len(finished) < len(table):
        archive.check_writable()
    runner = _Runner(model, vectors, finished, options, orders)
    with progress_bar(problem.name, "case", len(table), progress, len(finished)) as bar:
        for number, result in runner.results(n_jobs):
            if archive:
                archive.put(vectors[number], result)
            runner.finish(number, result)
            bar.update()
    return _with_results(table, [finished[number] for number in range(len(table))], watched)


def _read_orders(
    model: Model, policy: Any, variables: Any, options: Mapping[str, Any]
) -> Orders | None:
    if policy is None:
        if variables is not None:
            raise ModelError("variables= needs policy=, as a solve decides them for itself.")
        quiet_settings(model, options)
        return None
    for name in options:
        raise ModelError(f"A sweep under a policy solves nothing, so {name}= has no use.")
    orders = as_orders(model, policy, variables, "policy")
    check_complete(model, orders)
    return orders


def _read_cases(model: Model, cases: Any, is_random: bool) -> tuple[pd.DataFrame, list[str]]:
    import pandas as pd

    if cases is None and is_random:
        return pd.DataFrame(index=range(1)), []
    if cases is None:
        raise ModelError("A sweep needs cases, such as {'beta': [0.2, 0.3]}; or runs=.")
    table, names = table_of_cases(model, cases, "cases")
    weights_of(table, names)
    return table, names


def _by_run(table: pd.DataFrame, runs: int) -> pd.DataFrame:
    repeated = table.iloc[np.arange(len(table)).repeat(runs)].reset_index(drop=True)
    repeated = repeated.rename(columns={"run": "run (parameter)"})
    return repeated.assign(run=np.tile(np.arange(runs), len(table)))


def _warn_if_late(case: Case, plan: Record, vectors: Array) -> None:
    if (today := own_start(case, plan)) is not None:
        advice = "For a past of its own in each, try tr.simulate(p, [fit.solution, plan]) instead."
        warn_of_bygones(case, recall(case, today), vectors, "case", advice)


class _Runner:
    """Hands out the cases that are not in `finished`, which grows meanwhile."""

    def __init__(
        self,
        model: Model,
        vectors: Array,
        finished: dict[int, Finished],
        options: Mapping[str, Any],
        orders: Orders | None,
    ) -> None:
        self._orders = orders
        self._model, self._vectors, self._options = model, vectors, options
        self._finished, self._newly_finished = finished, deque(finished)
        self._pending = deque(number for number in range(len(vectors)) if number not in finished)
        # An endless horizon is near no other.
        vectors = np.where(np.isinf(vectors), 0.0, vectors)
        self._places = vectors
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
        n_jobs = configured_jobs() if n_jobs is None else n_jobs
        if self._orders is not None:
            pending = list(self._pending)
            yield from side_by_side(self._model, self._vectors, pending, self._orders, n_jobs)
            self._pending = deque(each for each in pending if each not in self._finished)
        started, count = time.monotonic(), 0
        while self._pending and n_jobs in (None, 1):
            yield from map(self._adopted, self._task([self._pending.popleft()])())
            count += 1
            remaining = (time.monotonic() - started) / count * len(self._pending)
            if n_jobs is None and count >= 2 and remaining > WORTH_WORKERS:
                n_jobs = -1
        if self._pending:
            numbers, size = list(self._pending), 1
            if self._orders is not None:
                share = len(numbers) // (_BATCHES_EACH * worker_count(n_jobs))
                size = min(max(share, 1), _LARGEST_BATCH)
            batches = (numbers[first : first + size] for first in range(0, len(numbers), size))
            for batch in in_parallel(map(self._task, batches), n_jobs):
                yield from map(self._adopted, batch)

    def _adopted(self, result: tuple[int, Finished]) -> tuple[int, Finished]:
        return result[0], adopted(result[1], self._model)

    def _task(self, numbers: list[int]) -> Callable[[], list[tuple[int, Finished]]]:
        if self._orders is not None:
            return partial(one_by_one, numbers, self._model, self._vectors[numbers], self._orders)
        (number,) = numbers
        while self._newly_finished:
            result = self._finished[other := self._newly_finished.popleft()]
            if result.solution and not result.reason:
                self._solved.add(other)
        nearest, fresh = self._solved.nearest(number), self._from_scratch.nearest(number)
        guess = None if nearest is None else self._finished[nearest].solution
        # A chain of warm starts can cling to an optimum long after another has overtaken it.
        is_far = fresh is None or not is_near(self._places[number], self._places[fresh])
        if is_far:
            self._from_scratch.add(number)
        return partial(
            _solve_one, number, self._model, self._vectors[number], guess, is_far, self._options
        )


def adopted(result: Finished, model: Model) -> Finished:
    """Tied to the model in this process, and not to a worker's copy."""
    solution, reason = result
    if solution and (theirs := solution._question) and theirs.case.model is not model:
        origin = solution._origin
        if origin and not is_rewritten(solution):
            origin = at_home(origin, model)
        solution = Solution(
            solution._record, origin, theirs._replace(case=Case(model, theirs.case.p))
        )
    return Finished(solution, reason)


def _solve_one(
    number: int,
    model: Model,
    parameters: Array,
    guess: Solution | None,
    is_far: bool,
    options: Mapping[str, Any],
) -> list[tuple[int, Finished]]:
    settings = quiet_settings(model, options)
    # A neighbour's optimum is only a head start, and another strategy may have overtaken it.
    search = settings.search_for(has_guess=False)
    settings = dataclasses.replace(settings, distrust_guess=is_far, search=search)
    try:
        solution, doubt = answer(Question(Case(model, parameters)), lambda _: settings, guess)
    except (ModelError, SolveError) as error:
        return [(number, Finished(None, str(error)))]
    return [(number, Finished(solution, doubt or ""))]


def _with_results(table: pd.DataFrame, results: list[Finished], watched: list[str]) -> pd.DataFrame:
    import pandas as pd

    solutions = [each.solution for each in results]
    figures = {
        "cost": [each.cost if each else np.nan for each in solutions],
        "error": [each.error if each else np.nan for each in solutions],
        "status": [each.status if each else "failed" for each in solutions],
    }
    for name in watched:
        figures[EXCESS.format(name)] = [
            each._brief.excess.get(name, 0.0) if each else np.nan for each in solutions
        ]
    # Filled one by one, since numpy would try to read a Solution as a sequence.
    boxed = np.empty(len(solutions), dtype=object)
    for number, solution in enumerate(solutions):
        boxed[number] = solution
    rest = {"reason": [each.reason for each in results], "solution": boxed}
    variables = pd.DataFrame(
        [variable_columns(each._brief) if each else {} for each in solutions], index=table.index
    )
    own = [*figures, *rest]
    parts = [
        table.rename(columns={name: f"{name} (parameter)" for name in own}),
        pd.DataFrame(figures, index=table.index),
        variables.rename(columns={name: f"{name} (variable)" for name in own}),
        pd.DataFrame(rest, index=table.index),
    ]
    return pd.concat(parts, axis=1)
