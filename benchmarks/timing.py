"""CPU time and memory, on one thread."""

from __future__ import annotations

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from multiprocessing.pool import Pool
from typing import TypeVar

Value = TypeVar("Value")

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def restart_on_one_thread() -> None:
    """The libraries read these variables when they load, which has already happened."""
    if not _ONE_THREAD.items() <= os.environ.items():
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | _ONE_THREAD)


def fresh_processes() -> Pool:
    """Each task gets a new process, so that its peak memory is its own."""
    return multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)


def fastest(run: Callable[[], Value]) -> tuple[float, Value]:
    """The least CPU time of five runs, or of one if it takes over two seconds."""
    times: list[float] = []
    while len(times) < 5 and min(times, default=0) < 2:
        started = time.process_time()
        value = run()
        times.append(time.process_time() - started)
    return min(times), value


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)
