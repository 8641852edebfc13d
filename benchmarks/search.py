"""Whether the default search finds the best strategy, and what it costs beside a local one."""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy as np

import transcribe as tr
from benchmarks import strategies
from benchmarks.references import CATALOGUE, Reference
from benchmarks.table import Table, parser
from benchmarks.timing import restart_on_one_thread
from transcribe.hints import Search

# A cost that is this share from its reference, beyond the reference's resolution, is another one.
_TOL = 1e-6
# The most that the default may take, in the geometric mean, as a multiple of a local solve.
_TARGET = 2.5


def measure(reference: Reference, limit: float | None = None) -> dict[str, Any]:
    row: dict[str, Any] = {}
    searches: tuple[Search, ...] = "local", "wide"
    for search in searches:
        started = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tr.AccuracyWarning)
            found = tr.solve(reference.build(), search=search, time_limit=limit, progress=False)
        row[f"{search}, s"] = time.process_time() - started
        row[f"{search} off by"] = found.cost / reference.cost - 1
    row |= {"status": found.status, "scope": found.scope, "optima": len(found.optima)}
    return row | {"ratio": row["wide, s"] / row["local, s"]}


def main(arguments: list[str] | None = None) -> int:
    groups = {
        "lockdowns": strategies.lockdowns(),
        "published": strategies.PUBLISHED,
        "catalogue": CATALOGUE,
    }
    command = parser("search", __doc__)
    command.add_argument("--groups", nargs="+", choices=groups, default=list(groups))
    command.add_argument("--limit", type=float, default=60, help="seconds for one solve")
    options = command.parse_args(arguments)
    table = Table(
        {"problem": (24, ""), "status": (10, ""), "scope": (6, ""), "optima": (6, "")}
        | {"local off by": (12, "+.1e"), "wide off by": (11, "+.1e")}
        | {"local, s": (8, ".2f"), "wide, s": (7, ".2f"), "ratio": (5, ".1f")}
    )
    # Loading the solver's library is not part of any timing.
    tr.solve(tr.problems.two_control_sir())
    lines, has_failed = [], False
    for group in options.groups:
        rows, missed = [], {"local": 0, "wide": 0}
        for name, reference in groups[group].items():
            rows.append(row := measure(reference, options.limit))
            table.add(problem=name, **row)
            for search in missed if row["status"] != "inaccurate" else ():
                missed[search] += abs(row[f"{search} off by"]) > _TOL + reference.resolution
        ratio = np.exp(np.mean(np.log([each["ratio"] for each in rows])))
        has_failed |= missed["wide"] > 0 or (group == "catalogue" and ratio > _TARGET)
        lines.append(
            f"{group}: of {len(rows)}, a local search misses {missed['local']} and a wide one "
            f"{missed['wide']}, in {ratio:.2f} times as long"
        )
    table.write(options.csv)
    print("", *lines, sep="\n")
    return int(has_failed)


if __name__ == "__main__":
    restart_on_one_thread()
    raise SystemExit(main())
