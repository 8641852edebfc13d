"""Asked, estimated and true relative error of the cost, at three tolerances."""

from __future__ import annotations

import time

import transcribe as tr
from benchmarks.references import CLASSICS, PAPERS, Reference
from benchmarks.table import Table, parser

TOLERANCES = (1e-4, 1e-6, 1e-8)


def measure(reference: Reference, tol: float) -> dict[str, object]:
    """A miss is a status other than "optimal", or an error provably above `tol`."""
    started = time.process_time()
    try:
        solution = tr.solve(reference.build(), tol=tol)
    except tr.SolveError as error:
        return {"verdict": f"MISS ({error})"}
    true = abs(solution.cost / reference.cost - 1)
    verdict = "ok" if true <= tol + reference.resolution else "MISS"
    if solution.status != "optimal":
        verdict = f"MISS ({solution.status})"
    elif verdict == "ok" and reference.resolution > tol:
        verdict = "ok, as far as the reference can tell"
    return {
        "estimated": solution.error,
        "true": true,
        "resolution": reference.resolution,
        "intervals": len(set(solution.t)) - 1,
        "seconds": time.process_time() - started,
        "verdict": verdict,
    }


def main(arguments: list[str] | None = None) -> int:
    options = parser("accuracy", __doc__).parse_args(arguments)
    error = (10, ".1e")
    table = Table(
        {"problem": (24, ""), "asked": (6, ".0e")}
        | dict.fromkeys(("estimated", "true", "resolution"), error)
        | {"intervals": (9, ""), "seconds": (7, ".2f"), "verdict": (0, "")}
    )
    for name, reference in (PAPERS | CLASSICS).items():
        for tol in TOLERANCES:
            table.add(problem=name, asked=tol, **measure(reference, tol))
    return table.finish(options.csv)


if __name__ == "__main__":
    raise SystemExit(main())
