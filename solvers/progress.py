"""Progress bars that leave nothing behind in the program that shows them."""

from __future__ import annotations

import functools
import sys
import threading
from typing import Any

# Work that is over within this many seconds needs no bar.
_QUIET_SECONDS = 2.0


def quiet_seconds(progress: bool | None) -> float:
    """How long to wait before showing progress. Unasked, it shows in a terminal or a notebook."""
    if progress is not None:
        return 0.0 if progress else float("inf")
    is_watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return _QUIET_SECONDS if is_watched else float("inf")


def progress_bar(
    name: str, unit: str, total: int | None, progress: bool | None, done: int = 0
) -> Any:
    delay = quiet_seconds(progress)
    is_hidden = delay == float("inf")
    return bar(desc=name, unit=unit, total=total, initial=done, disable=is_hidden, delay=delay)


def bar(**options: Any) -> Any:
    return _own_tqdm()(leave=False, **options)


@functools.cache
def _own_tqdm() -> Any:
    """tqdm itself starts a thread that stays, even when it is disabled. Its default lock also fixes
    multiprocessing's start method, which the host could then no longer set."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(threading.RLock())
    return Bar
