"""Time one peer to a given accuracy, with the answer known and without, and print it as JSON.

python -m benchmarks.peers TOOL PROBLEM REFERENCE ACCURACY SECONDS
"""

from __future__ import annotations

import contextlib
import io
import itertools
import json
import logging
import sys
import time
import warnings
from typing import Any

from benchmarks.peers.statements import STATEMENTS, Statement
from benchmarks.peers.tools import TOOLS

_LADDER = (7, 10, 14, 20, 28, 40, 56, 80, 113, 160, 226, 320, 452, 640)
_STATED_INTERVALS = 40
# A user starts on as many points as `transcribe` does. Quick runs are repeated, as its own are.
_FIRST_UNAIDED, _UNAIDED_REPEATS = 20, 3


def timed(
    tool: Any, problem: Statement, intervals: int, variant: str, seconds: float
) -> dict[str, Any]:
    started = time.process_time()
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            cost, iterations, path = tool(problem, intervals, variant, seconds)
    except Exception:  # Each peer has exceptions of its own for a failed solve.
        cost, iterations, path = float("nan"), None, None
    return {
        "seconds": time.process_time() - started,
        "cost": problem.sign * cost,
        "iterations": iterations,
        "path": path,
        "mesh": f"{intervals} ({variant})",
    }


def cheapest(
    name: str, problem: Statement, reference: float, accuracy: float, seconds: float
) -> dict[str, Any]:
    """The fastest run that is accurate enough, over meshes, variants and guesses; or else the
    most accurate. A line of meshes ends once it costs more than the best so far, or the limit."""
    tool, variants = TOOLS[name]
    reached: list[dict[str, Any]] = []
    missed: list[dict[str, Any]] = []
    for simulate in (True, False):
        for variant, share in variants.items():
            for rung in _LADDER:
                limit = min([seconds, *(1.5 * each["seconds"] for each in reached)])
                arguments = (tool, problem.helped(simulate), round(share * rung), variant, limit)
                run = timed(*arguments)
                run["error"] = abs(run["cost"] / reference - 1)
                if run["error"] <= accuracy:
                    repeats = [
                        timed(*arguments)["seconds"] for _ in range(4 * (run["seconds"] < 2))
                    ]
                    reached.append(run | {"seconds": min([run["seconds"], *repeats])})
                    break
                missed += [run] * (run["error"] < float("inf"))
                # The next mesh costs at least half as much again.
                if 1.5 * run["seconds"] > limit:
                    break
    if reached:
        return min(reached, key=lambda run: run["seconds"])
    return min(missed, key=lambda run: run["error"], default=run)


def unaided(name: str, problem: Statement, accuracy: float, seconds: float) -> dict[str, Any]:
    """What a user who lacks the answer must do: double the mesh until two costs agree, each solve
    starting from the last. The time is of the fastest method and guess that get there."""
    tool, variants = TOOLS[name]

    def doubling(variant: str, simulate: bool, limit: float) -> dict[str, Any] | None:
        intervals, total, cost = round(variants[variant] * _FIRST_UNAIDED), 0.0, float("nan")
        guessed = problem.helped(simulate)
        while total < limit and intervals <= variants[variant] * _LADDER[-1]:
            run = timed(tool, guessed, intervals, variant, min(limit - total, seconds))
            total += run["seconds"]
            if abs(run["cost"] / cost - 1) <= accuracy:
                return run | {"seconds": total}
            if run["path"] is not None:
                guessed = guessed.starting_from(run["path"]())
            intervals, cost = 2 * intervals, run["cost"]
        return None

    best: dict[str, Any] = {"seconds": 3 * seconds, "cost": float("nan"), "mesh": None}
    for simulate, variant in itertools.product((True, False), variants):
        for _ in range(_UNAIDED_REPEATS):
            if (run := doubling(variant, simulate, 1.5 * best["seconds"])) is None:
                break
            best = min(best, run, key=lambda each: each["seconds"])
            if run["seconds"] > 1:
                break
    return best


def main() -> None:
    name, problem = sys.argv[1], STATEMENTS[sys.argv[2]]
    reference, accuracy, seconds = map(float, sys.argv[3:])
    warnings.simplefilter("ignore")
    logging.disable()
    tool, variants = TOOLS[name]
    variant, share = next(iter(variants.items()))
    if name != "opti":
        __import__(name)
    # Loading the solver's library is not part of any timing.
    timed(tool, STATEMENTS["two_control_sir"].helped(True), 4, variant, seconds)
    stated = timed(tool, problem, round(share * _STATED_INTERVALS), variant, seconds)
    best = cheapest(name, problem, reference, accuracy, seconds)
    # Doubling cannot get, within the limit, to an accuracy that no single mesh has.
    doubled = unaided(name, problem, accuracy, seconds) if best["error"] <= accuracy else best
    found = {"stated": stated, "best": best, "unaided": doubled}
    print(json.dumps({key: run | {"path": None} for key, run in found.items()}))


main()
