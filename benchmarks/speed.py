"""CPU time from declaring a problem to an answer of a stated true accuracy, beside other tools.

We are asked for that accuracy and find our own mesh. Each peer gets `states >= 0`, a guess, and
the cheapest of its meshes and methods that happens to reach the known answer. A second ratio
has it double its mesh until two costs agree, as a user without the answer must.
"""

from __future__ import annotations

import json
import statistics
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import transcribe as tr
from benchmarks.references import CLASSICS, PAPERS, RINGS
from benchmarks.table import Table, parser
from benchmarks.timing import fastest, peak_megabytes, restart_on_one_thread
from transcribe.problems import ring

PEERS = ("opti", "yapss", "maptor", "rockit")
# Two costs that agree may still be this many times the accuracy off, and count as right.
_UNAIDED_SLACK = 3
_ROOT = Path(__file__).parent.parent


class Race(NamedTuple):
    """Without a `reference`, one is made by solving ten times more finely and re-simulating."""

    build: Callable[[], tr.Problem]
    reference: float | None
    accuracy: float


RACES = {
    "two_control_sir": Race(*PAPERS["two_control_sir"][:2], 1e-6),
    "minimum_time_sir": Race(*PAPERS["minimum_time_sir"][:2], 1e-6),
    "goddard_cops": Race(*CLASSICS["goddard_cops"][:2], 1e-6),
    "ring_3": Race(partial(ring, 3), RINGS[3], 1e-5),
    "ring_10": Race(partial(ring, 10), RINGS[10], 1e-5),
    "ring_30": Race(partial(ring, 30), None, 1e-4),
}


def run_race(table: Table, name: str, race: Race, python: Path | None, limit: float) -> None:
    """The peers search locally, so their ratios are to our local search."""
    seconds, solution = fastest(lambda: tr.solve(race.build(), tol=race.accuracy, search="local"))
    wide, _ = fastest(lambda: tr.solve(race.build(), tol=race.accuracy))
    memory, report = peak_megabytes(), tr.check(solution)
    reference = race.reference
    note = f"{solution.status}; check {'passed' if report.ok else 'FAILED'}; {memory:.0f} MB"
    if reference is None:
        reference = tr.check(tr.solve(race.build(), tol=race.accuracy / 10)).cost
        note += f"; reference {reference:.8g}"
    table.add(
        problem=name,
        tool="transcribe",
        seconds=seconds,
        iterations=solution.iterations,
        mesh=len(set(solution.t)) - 1,
        error=abs(solution.cost / reference - 1),
        note=note,
    )
    table.add(problem=name, tool="and widely", seconds=wide, ratio=wide / seconds)
    for peer in PEERS if python else ():
        command = [python, "-m", "benchmarks.peers", peer, name, reference, race.accuracy, limit]
        run = subprocess.run(list(map(str, command)), cwd=_ROOT, capture_output=True, text=True)
        if run.returncode:
            table.add(problem=name, tool=peer, note=f"did not run: {run.stderr.strip()[-200:]}")
            continue
        found = json.loads(run.stdout.splitlines()[-1])
        best, unaided = found["best"], found["unaided"]
        is_right = abs(unaided["cost"] / reference - 1) <= _UNAIDED_SLACK * race.accuracy
        is_reached = best["error"] <= race.accuracy
        table.add(
            problem=name,
            tool=peer,
            **{column: best[column] for column in ("seconds", "iterations", "mesh", "error")},
            ratio=best["seconds"] / seconds if is_reached else None,
            unaided=unaided["seconds"] / seconds if is_right and is_reached else None,
            as_stated=_as_stated(found["stated"], reference),
            note="" if is_reached else f"accuracy not reached within {limit:g} s a solve",
        )


def _as_stated(run: dict[str, Any], reference: float) -> str:
    """What the peer does with no added bounds, and the initial state as its guess."""
    error = abs(run["cost"] / reference - 1)
    if error != error:
        return "fails"
    return f"WRONG: {run['cost']:.6g}" if error > 1e-2 else f"within {error:.0e}"


def main() -> None:
    arguments = parser("speed", __doc__)
    arguments.add_argument("problems", nargs="*", help=f"default: {' '.join(RACES)}")
    arguments.add_argument(
        "--peers",
        type=Path,
        default=_ROOT / ".venv-peers/bin/python",
        help="the Python that has the peers; `make peers` makes the default",
    )
    arguments.add_argument(
        "--limit", type=float, default=10, help="seconds for one solve by a peer"
    )
    options = arguments.parse_args()
    if unknown := set(options.problems) - RACES.keys():
        arguments.error(f"no such problem: {', '.join(unknown)}")
    restart_on_one_thread()
    python = options.peers.absolute() if options.peers.exists() else None
    if python is None:
        print(
            f"No peers at {options.peers}, so only transcribe runs. `make peers` installs them.\n"
        )
    table = Table(
        {"problem": (16, ""), "tool": (10, ""), "seconds": (8, ".3f"), "iterations": (10, "")}
        | {"mesh": (12, ""), "error": (8, ".1e"), "ratio": (6, ".2f"), "unaided": (7, ".2f")}
        | {"as_stated": (16, ""), "note": (0, "")}
    )
    # Loading the solver's library is not part of any timing.
    tr.solve(RACES["two_control_sir"].build())
    for name in options.problems or RACES:
        run_race(table, name, RACES[name], python, options.limit)
    table.write(options.csv)
    peers = [row for row in table.rows if row["tool"] in PEERS]
    for column in ("ratio", "unaided") if python else ():
        ratios = [
            min(found)
            for name in options.problems or RACES
            if (found := [r[column] for r in peers if r["problem"] == name and r.get(column)])
        ]
        print(f"Geometric mean of the least {column!r}: {statistics.geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
