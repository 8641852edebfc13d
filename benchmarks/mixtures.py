"""Solve random mixes of features, and judge each answer by a simulation of its own."""

from __future__ import annotations

import itertools
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import joblib

import transcribe as tr
from benchmarks import outbreaks
from benchmarks.robustness import sample
from benchmarks.table import Table, parser

RIGHT, SLOW, REFUSED = "right", "right, but slow", "refused"
HONEST, WRONG = "honest failure", "WRONG"
# What `tr.check` allows at the default tolerance, of the cost and of a constraint.
_COST, _EXCESS = 1e-5, 1e-4
_QUICK_SECONDS = 8.0
# The share of mixes that must be right and quick for the run to pass.
_TARGET = 0.95


def mixes(size: int) -> list[tuple[str, ...]]:
    every = itertools.combinations(outbreaks.FEATURES, size)
    return [mix for mix in every if not outbreaks.is_contradictory(mix)]


def measure(mix: tuple[str, ...], limit: float | None = None) -> dict[str, Any]:
    """With "since", the clock runs for the solve from today on, and the first plan is not
    judged."""
    row: dict[str, Any] = {"mix": " + ".join(mix), "seconds": 0.0, "gap": None, "excess": None}
    options, plan = outbreaks.options(mix), None
    options.update(time_limit=limit, progress=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tr.AccuracyWarning)
        try:
            problem = outbreaks.declared(mix)
            if "since" in mix:
                plan = _saved_and_loaded(tr.solve(problem, **options))
                options["since"] = outbreaks.TODAY, plan
            started = time.process_time()
            solution = tr.solve(problem, **options)
        except (tr.ModelError, tr.SolveError) as error:
            is_expected = isinstance(error, tr.ModelError) and outbreaks.is_refused(mix)
            return row | {"verdict": REFUSED if is_expected else HONEST, "message": str(error)}
    row["seconds"] = time.process_time() - started
    if solution.status == "inaccurate":
        return row | {"verdict": HONEST, "message": str(caught[-1].message)}
    cost, row["excess"] = outbreaks.resimulated(mix, _saved_and_loaded(solution), plan)
    row["gap"], report = abs(solution.cost / cost - 1), tr.check(solution)
    verdict = RIGHT if row["seconds"] <= _QUICK_SECONDS else SLOW
    is_sound = row["gap"] <= _COST and row["excess"] <= _EXCESS and report.ok
    failed = ", ".join(name for name, each in report.findings.items() if not each.ok)
    return row | {"verdict": verdict if is_sound else WRONG, "message": failed}


def _saved_and_loaded(solution: tr.Solution) -> tr.Solution:
    with tempfile.TemporaryDirectory() as folder:
        solution.save(Path(folder) / "solution")
        return tr.load(Path(folder) / "solution")


def main(arguments: list[str] | None = None) -> int:
    command = parser("mixtures", __doc__)
    command.add_argument("--size", type=int, default=3, help="features in each mix")
    command.add_argument("--sample", type=int, default=300, help="mixes, chosen at random")
    command.add_argument("--seed", type=int, default=0, help="of the sample")
    command.add_argument(
        "--with", dest="needed", nargs="+", default=[], help="only mixes with these"
    )
    command.add_argument("--limit", type=float, default=60, help="seconds for one solve")
    command.add_argument("--jobs", type=int, default=-1, help="processes; default: one a core")
    options = command.parse_args(arguments)
    chosen = [mix for mix in mixes(options.size) if set(options.needed) <= set(mix)]

    table = Table(
        {"mix": (60, ""), "seconds": (7, ".2f"), "gap": (7, ".1e"), "excess": (7, ".1e")}
        | {"verdict": (15, ""), "message": (0, "")}
    )
    workers = joblib.Parallel(options.jobs, return_as="generator", batch_size=1)
    solves = sample(chosen, options.sample, options.seed)
    for row in workers(joblib.delayed(measure)(mix, options.limit) for mix in solves):
        table.add(**row)
    table.write(options.csv)

    counts = Counter(row["verdict"] for row in table.rows)
    print(f"\n{len(table.rows)} mixes, written to {options.csv}:")
    for verdict in (RIGHT, SLOW, REFUSED, HONEST, WRONG):
        print(f"{counts[verdict]:6}  {counts[verdict] / len(table.rows):6.1%}  {verdict}")
    return int(counts[WRONG] > 0 or counts[RIGHT] < _TARGET * (len(table.rows) - counts[REFUSED]))


if __name__ == "__main__":
    # Workers must find `measure` under this module's own name.
    from benchmarks import mixtures

    raise SystemExit(mixtures.main())
