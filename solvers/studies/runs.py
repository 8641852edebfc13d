"""The random runs of a sweep: so many of each case, a block at a time."""

from __future__ import annotations

import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import AccuracyWarning, ModelError
from transcribe.host import guest, warn
from transcribe.interpreter.following import Orders
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.results.question import Question
from transcribe.results.solution import Pending, Solution
from transcribe.solvers.studies.archive import Finished
from transcribe.solvers.workers import WORTH_WORKERS, configured_jobs, in_parallel
from transcribe.stochastic.draws import streams
from transcribe.stochastic.flock import Results
from transcribe.stochastic.sample import Sample
from transcribe.stochastic.trial import Trial


def random_runs(
    model: Model,
    vectors: dict[int, Array],
    orders: Orders,
    runs: int,
    seed: int,
    n_jobs: int | None,
) -> Iterator[tuple[int, Finished]]:
    """`vectors` has the parameters of each case. Its rows are numbered from `runs` times its own
    number, and each row has the stream of that number."""
    cases = {}
    for number, vector in vectors.items():
        try:
            cases[number] = Case(model, vector)
        except ModelError as error:
            yield from ((number * runs + run, Finished(None, str(error))) for run in range(runs))
    if not cases:
        return
    values, first = np.array([each.p for each in cases.values()]), next(iter(cases.values()))
    is_varied = np.append(np.zeros(model.nv, dtype=bool), np.any(values != first.p, axis=0))
    trial, rows = (
        Trial(first, orders, True, is_varied),
        np.add.outer(runs * np.array(list(cases)), range(runs)).ravel(),
    )
    constants = np.hstack([np.tile(trial.nominal[: model.nv], (len(values), 1)), values])
    sample = Sample(trial, constants.repeat(runs, axis=0), streams(seed, rows[-1] + 1)[rows])
    questions, faults = {number: Question(each) for number, each in cases.items()}, []
    for block, results in _by_blocks(sample, n_jobs):
        sample.keep(block, results)
        for place, row, fault in zip(
            block.tolist(), rows[block].tolist(), results.faults, strict=True
        ):
            if fault is None:
                solution = Solution(Pending(sample.records, place), None, questions[row // runs])
                yield row, Finished(solution, "")
            else:
                faults.append(fault)
                yield row, Finished(None, str(fault))
    if len(faults) == len(rows):
        raise faults[0]
    if faults:
        warn(
            f"{len(faults):,} of {len(rows):,} runs failed, so a mean over the rest may mislead. "
            f"The first: {faults[0]}",
            AccuracyWarning,
        )


def _by_blocks(sample: Sample, n_jobs: int | None) -> Iterator[tuple[Array, Results]]:
    """The first block shows whether workers would pay."""
    blocks, n_jobs = sample.blocks(), configured_jobs() if n_jobs is None else n_jobs
    tasks = (
        partial(_results, sample.trial, x, sample.constants[x], sample.keys[x]) for x in blocks
    )
    if n_jobs is None or len(blocks) == 1:
        started = time.monotonic()
        yield next(tasks)()
        n_jobs = -1 if (time.monotonic() - started) * (len(blocks) - 1) > WORTH_WORKERS else 1
    yield from in_parallel(tasks, n_jobs)


@guest
def _results(trial: Trial, block: Array, constants: Array, keys: Array) -> tuple[Array, Results]:
    return block, trial.results(constants, keys)
