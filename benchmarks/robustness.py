"""Solve every catalogue problem, as stated and restated, and count the wrong "optimal" results."""

from __future__ import annotations

import functools
import time
import warnings
from collections import Counter
from typing import Any

import joblib
import numpy as np

import transcribe as tr
from benchmarks.references import CATALOGUE, FREE_TAILS, UNATTAINED
from benchmarks.restatements import RESTATEMENTS, as_problem, jittered
from benchmarks.table import Table, parser

TOL = 1e-6
RIGHT, CHATTERS = "right", "right: chatters"
WRONG, UNCHECKED, HONEST = 'WRONG "optimal"', '"optimal" FAILS check', "honest failure"
# The share of rows that must be right for the run to pass.
_TARGET = 0.98
# This only has to tell how large each quantity gets.
_SIZING_TOL = 1e-3


def all_rows() -> list[tuple[str, str]]:
    return [
        (name, way)
        for name in CATALOGUE
        for way in RESTATEMENTS
        if way != "longer horizon" or name in FREE_TAILS
    ]


def sample(rows: list[Any], count: int, seed: int) -> list[Any]:
    chosen = np.random.default_rng(seed).permutation(len(rows))[:count]
    return [rows[index] for index in sorted(chosen)]


def restated(name: str, way: str, jitter: int = 0) -> tr.Problem | None:
    """None if that way of writing it does not apply. `jitter` is a seed, or zero for none."""
    statement = RESTATEMENTS[way](CATALOGUE[name].build().__getstate__(), _rough_solution(name))
    if statement is None:
        return None
    return as_problem(jittered(statement, jitter) if jitter else statement)


def measure(
    name: str, way: str, jitter: int = 0, limit: float | None = None
) -> dict[str, Any] | None:
    """An answer is right within `TOL`, which is what a solve promises, plus the reference's own
    resolution."""
    if (problem := restated(name, way, jitter)) is None:
        return None
    reference, started = CATALOGUE[name], time.process_time()
    solution, message = _solve(problem, time_limit=limit)
    seconds, error = time.process_time() - started, abs(solution.cost / reference.cost - 1)
    passes = None if solution.status == "failed" else tr.check(solution).ok
    verdict = HONEST
    if solution.status in ("optimal", "rounded"):
        verdict = RIGHT if passes else UNCHECKED
        verdict = verdict if error <= TOL + reference.resolution else WRONG
    elif name in UNATTAINED and solution.status == "inaccurate" and "chatter" in message:
        verdict = CHATTERS if error <= 3 * solution.error + reference.resolution else HONEST
    return {
        "problem": name,
        "written": way,
        "jitter": jitter,
        "status": solution.status,
        "estimated": solution.error,
        "true": error,
        "check": {True: "passes", False: "fails", None: None}[passes],
        "seconds": seconds,
        "verdict": verdict,
        "message": message if verdict == HONEST else "",
    }


@functools.cache
def _rough_solution(name: str) -> tr.Solution:
    return _solve(CATALOGUE[name].build(), tol=_SIZING_TOL, time_limit=20)[0]


def _solve(problem: tr.Problem, **options: Any) -> tuple[tr.Solution, str]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solution = tr.solve(problem, progress=False, **options)
        except tr.SolveError as error:
            return error.solution, str(error)
    return solution, " ".join(str(each.message) for each in caught)


def main(arguments: list[str] | None = None) -> int:
    command = parser("robustness", __doc__)
    command.add_argument("problems", nargs="*", help="default: the whole catalogue")
    command.add_argument("--written", nargs="+", choices=RESTATEMENTS, help="default: every way")
    command.add_argument("--sample", type=int, help="run only this many rows, chosen at random")
    command.add_argument("--seed", type=int, default=0, help="of the sample")
    command.add_argument(
        "--jitter", type=int, nargs="+", default=[0], help="seeds of changes by 1e-12; 0 is none"
    )
    command.add_argument("--limit", type=float, default=60, help="seconds for one solve")
    command.add_argument("--jobs", type=int, default=-1, help="processes; default: one a core")
    options = command.parse_args(arguments)
    if unknown := set(options.problems) - CATALOGUE.keys():
        command.error(f"no such problem: {', '.join(sorted(unknown))}")
    rows = [
        (name, way)
        for name, way in all_rows()
        if name in (options.problems or CATALOGUE) and way in (options.written or RESTATEMENTS)
    ]
    rows = sample(rows, options.sample or len(rows), options.seed)

    table = Table(
        {"problem": (24, ""), "written": (21, ""), "jitter": (6, ""), "status": (10, "")}
        | {"estimated": (9, ".1e"), "true": (7, ".1e"), "check": (6, ""), "seconds": (7, ".2f")}
        | {"verdict": (14, ""), "message": (0, "")}
    )
    workers = joblib.Parallel(options.jobs, return_as="generator", batch_size=1)
    solves = [(*each, jitter, options.limit) for each in rows for jitter in options.jitter]
    for row in workers(joblib.delayed(measure)(*each) for each in solves):
        if row is not None:
            table.add(**row)
    table.write(options.csv)

    counts, total = Counter(row["verdict"] for row in table.rows), max(len(table.rows), 1)
    print(f"\n{len(table.rows)} rows, written to {options.csv}:")
    for verdict in (RIGHT, CHATTERS, HONEST, UNCHECKED, WRONG):
        print(f"{counts[verdict]:6}  {counts[verdict] / total:6.1%}  {verdict}")
    is_sound = not counts[WRONG] and not counts[UNCHECKED]
    return int(not is_sound or counts[RIGHT] + counts[CHATTERS] < _TARGET * total)


if __name__ == "__main__":
    # Workers must find `measure` under this module's own name.
    from benchmarks import robustness

    raise SystemExit(robustness.main())
