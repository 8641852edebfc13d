"""Run tasks on whichever of joblib's back ends the caller has chosen."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

Result = TypeVar("Result")

# A back end that only returns whole lists gets this many tasks a worker at once: enough to even out
# their times, and few enough that an interruption loses little.
_TASKS_EACH = 4
# Starting workers pays once the work that is left would take this many seconds.
WORTH_WORKERS = 10.0


def configured_jobs() -> int | None:
    """What an enclosing `joblib.parallel_config` asks for, if anything."""
    import joblib

    _, given = joblib.parallel.get_active_backend()
    implied = joblib.effective_n_jobs(None)
    return given if given is not None or implied == 1 else implied


def worker_count(n_jobs: int | None) -> int:
    import joblib

    return int(joblib.effective_n_jobs(n_jobs))


def in_parallel(tasks: Iterator[Callable[[], Result]], n_jobs: int | None) -> Iterator[Result]:
    """The results in any order. A task is drawn only shortly before it runs."""
    import joblib

    calls = (joblib.delayed(task)() for task in tasks)
    try:
        workers = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
    except ValueError:
        with joblib.Parallel(n_jobs, batch_size=1) as workers:
            count = _TASKS_EACH * worker_count(n_jobs)
            while some := list(itertools.islice(calls, count)):
                yield from workers(some)
    else:
        yield from workers(calls)
