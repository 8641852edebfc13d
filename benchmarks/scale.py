"""CPU time and memory for large networks, each solved as written in a process of its own."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import transcribe as tr
from benchmarks.references import EPIDEMICS, LARGER_ITALIES, Reference
from benchmarks.table import Table, parser
from benchmarks.timing import fresh_processes, peak_megabytes, restart_on_one_thread
from transcribe.problems import epidemics, ring


class Size(NamedTuple):
    """`seconds` is the target. The rings have no independent `reference`."""

    build: Callable[[], tr.Problem]
    tol: float
    seconds: float
    reference: Reference | None = None


def _italy(n: int, tol: float, seconds: float) -> Size:
    reference = LARGER_ITALIES.get(n, EPIDEMICS["italy, n=10"])
    return Size(reference.build, tol, seconds, reference)


SIZES = {
    "italy_10": _italy(10, 1e-6, 10),
    "italy_30": _italy(30, 1e-4, 30),
    "italy_107": _italy(107, 1e-4, 180),
    "bubar": Size(epidemics.bubar, 1e-6, 3, EPIDEMICS["bubar"]),
    "ring_100": Size(partial(ring, 100), 1e-4, 15),
    "ring_300": Size(partial(ring, 300), 1e-3, 120),
}


def measure(name: str) -> dict[str, Any]:
    size = SIZES[name]
    # Loading the solver's library is not part of any timing.
    tr.solve(tr.problems.two_control_sir())
    started = time.process_time()
    solution = tr.solve(size.build(), tol=size.tol, search="local", progress=False)
    seconds, memory = time.process_time() - started, peak_megabytes()
    report, error, allowed = tr.check(solution), None, size.tol
    if size.reference:
        error, allowed = (
            solution.cost / size.reference.cost - 1,
            allowed + size.reference.resolution,
        )
    is_right = solution.status == "optimal" and report.ok and abs(error or 0) <= allowed
    return {
        "tol": size.tol,
        "scheme": solution.scheme,
        "iterations": solution.iterations,
        "cost": solution.cost,
        "estimated": solution.error,
        "true": error,
        "seconds": seconds,
        "target": size.seconds,
        "MB": memory,
        "verdict": "MISS: wrong"
        if not is_right
        else "MISS: slow"
        if seconds > size.seconds
        else "ok",
    }


def main() -> int:
    command = parser("scale", __doc__)
    command.add_argument("problems", nargs="*", help=f"default: {' '.join(SIZES)}")
    options = command.parse_args()
    if unknown := set(options.problems) - SIZES.keys():
        command.error(f"no such problem: {', '.join(sorted(unknown))}")
    restart_on_one_thread()
    table = Table(
        {"problem": (9, ""), "tol": (5, ".0e"), "scheme": (15, ""), "iterations": (10, "")}
        | {"cost": (11, ".8g"), "estimated": (9, ".1e"), "true": (8, ".1e")}
        | {"seconds": (7, ".1f"), "target": (6, ""), "MB": (5, ".0f"), "verdict": (0, "")}
    )
    with fresh_processes() as pool:
        for name in options.problems or SIZES:
            table.add(problem=name, **pool.apply(measure, (name,)))
    return table.finish(options.csv)


if __name__ == "__main__":
    raise SystemExit(main())
