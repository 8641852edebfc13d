"""Find one peer's cheapest way to a given accuracy, and print it as JSON.

python -m benchmarks.peers TOOL PROBLEM REFERENCE ACCURACY SECONDS
"""

from __future__ import annotations

import contextlib
import io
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


def timed(
    tool: Any, problem: Statement, intervals: int, variant: str, seconds: float
) -> dict[str, Any]:
    started = time.process_time()
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            cost, iterations = tool(problem, intervals, variant, seconds)
    except Exception:  # Each peer has exceptions of its own for a failed solve.
        cost, iterations = float("nan"), None
    return {
        "seconds": time.process_time() - started,
        "cost": problem.sign * cost,
        "iterations": iterations,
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
    print(
        json.dumps(
            {"stated": stated, "best": cheapest(name, problem, reference, accuracy, seconds)}
        )
    )


main()
