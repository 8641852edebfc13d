"""Watch over a solve: interruptions, the time limit, and a progress line."""

from __future__ import annotations

import sys
import time
from typing import Any

from transcribe.host import is_interrupted, raise_if_interrupted

# A solve that is over this soon needs no progress line.
_QUIET_SECONDS = 2.0


def someone_is_watching() -> bool:
    """Whether output goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Monitor:
    """A context manager around one whole solve, and around any that it is made of."""

    def __init__(self, name: str, time_limit: float | None, progress: bool | None) -> None:
        self.iterations = 0
        self.stage = "starting"
        self._name = name
        self._started = time.monotonic()
        self._deadline = self._started + (time_limit or float("inf"))
        self._last_call = self._started
        show = someone_is_watching() if progress is None else progress
        self._show_after = (0.0 if progress else _QUIET_SECONDS) if show else float("inf")
        self._line: Any = None
        self._depth = 0

    def __enter__(self) -> Monitor:
        self._depth += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if self._depth:
            return
        if self._line is not None:
            self._line.close()
        self._show_after = float("inf")

    @property
    def out_of_time(self) -> bool:
        """Asked between all larger pieces of work, so it keeps the progress line alive too."""
        raise_if_interrupted()
        self._show()
        return time.monotonic() > self._deadline

    def is_stopping(self) -> bool:
        """For long work inside the NLP solver, where nothing may be raised."""
        return is_interrupted() or time.monotonic() > self._deadline

    def affords(self, seconds: float) -> bool:
        """Whether there is time for work that cannot be interrupted. If not, the time is up."""
        if time.monotonic() + seconds > self._deadline:
            self._deadline = self._started
            return False
        return True

    def should_stop(self, after_step: bool) -> bool:
        """Called by the NLP solver at its first point and after each step."""
        self.iterations += after_step
        now = time.monotonic()
        self._show()
        # The next step will take about as long as the last, and so will reading the result.
        ahead, self._last_call = 2 * (now - self._last_call) * after_step, now
        return is_interrupted() or not self.affords(ahead)

    def _show(self) -> None:
        if time.monotonic() - self._started < self._show_after:
            return
        if self._line is None:
            from tqdm import tqdm

            layout = "{desc}: {n} iterations{postfix} [{elapsed}]"
            self._line = tqdm(desc=self._name, bar_format=layout, leave=False)
        self._line.set_postfix_str(self.stage, refresh=False)
        self._line.update(self.iterations - self._line.n)
