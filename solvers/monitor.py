"""Watch over a solve: interruptions, the time limit, and a progress line."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from typing import Any, TypeVar

from transcribe.errors import SolveError
from transcribe.host import Overdue, is_interrupted, leaving_when, raise_if_interrupted
from transcribe.modelling.values import as_limit, as_positive
from transcribe.solvers.progress import bar, quiet_seconds

Item = TypeVar("Item")

# Setting up may run this many seconds past the limit, so that a small problem has an iterate to
# show however short its time.
_GRACE = 2.0


class Monitor:
    """A context manager around one whole solve, and around any that it is made of.

    Once the time is up, a solve finishes with what it has. Until the NLP solver's first step it
    has nothing, so then it is left at once, with a SolveError.
    """

    def __init__(self, name: str, time_limit: float | None, progress: bool | None) -> None:
        self.iterations = 0
        self.stage = "starting"
        self._name = name
        self._started = self._last_call = time.monotonic()
        is_limited = as_limit(time_limit) is not None
        self._limit = as_positive(time_limit, "time_limit") if is_limited else float("inf")
        self._deadline = self._started + self._limit
        self._show_after = quiet_seconds(progress)
        self._line: Any = None
        self._depth = 0
        self._outermost = contextlib.ExitStack()

    def __enter__(self) -> Monitor:
        if not self._depth and self._limit < float("inf"):
            self._outermost.enter_context(
                leaving_when(lambda: not self.iterations and self._is_past_grace())
            )
        self._depth += 1
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._depth -= 1
        if self._depth:
            return
        self._outermost.close()
        if self._line is not None:
            self._line.close()
        self._show_after = float("inf")
        if isinstance(error, Overdue) and self._is_past_grace():
            raise SolveError(
                f"time_limit={self._limit:g} ran out while the problem was being set up, so there "
                "is no iterate to show. Raise time_limit, or make the problem smaller.",
                reason="time limit",
            ) from None

    def if_in_time(self, items: Iterator[Item]) -> Item | None:
        """The next of the `items`, unless the time is up before it is ready."""
        with contextlib.suppress(Overdue), leaving_when(self._is_past_grace):
            item = None if self.out_of_time else next(items, None)
            return None if self.out_of_time else item
        return None

    def _is_past_grace(self) -> bool:
        return time.monotonic() > self._started + self._limit + _GRACE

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
            layout = "{desc}: {n} iterations{postfix} [{elapsed}]"
            self._line = bar(desc=self._name, bar_format=layout)
        self._line.set_postfix_str(self.stage, refresh=False)
        self._line.update(self.iterations - self._line.n)
