"""Behave as a guest in the program that calls us.

Its numpy error state must not break our arithmetic, and an exception from one of its signal
handlers must reach it as itself. CasADi would swallow that exception, turn it into another, exit
on the spot or crash, so it is recorded and raised at the next `checkpoint`.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import inspect
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_SIGNALS = sorted(signal.valid_signals())
_SIGACTION = ctypes.CDLL(None).sigaction if os.name == "posix" else None
# Room for any system's `struct sigaction`, which is only copied and never read. Linux needs 152.
_SIGACTION_BYTES = 1024


class _Visit(threading.local):
    """Handlers run in the main thread only, so no other has anything `raised`."""

    is_watching = is_deferring = False
    raised: BaseException | None = None
    is_overdue: Callable[[], bool] | None = None


class Overdue(Exception):
    """Leaves work that a time limit has no more room for. It never reaches the caller."""


_visit = _Visit()


def quiet(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """For every public call: infinities and NaNs are tested for, and never signalled."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        with np.errstate(all="ignore"):
            return function(*arguments, **keywords)

    return call


def guest(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """For a public call that may run for long: it is `quiet`, and watches the signal handlers."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        with np.errstate(all="ignore"):
            if _visit.is_watching or threading.current_thread() is not threading.main_thread():
                return function(*arguments, **keywords)
            watchers: dict[int, _Watcher] = {}
            try:
                _visit.is_watching = _visit.is_deferring = True
                _watch(watchers)
                _visit.is_deferring = False
                raise_if_interrupted()
                return function(*arguments, **keywords)
            finally:
                _visit.is_deferring = True
                try:
                    _stop_watching(watchers)
                finally:
                    _visit.is_watching = _visit.is_deferring = False
                    raised, _visit.raised = _visit.raised, None
                if raised is not None:
                    raise raised

    return call


def warn(message: str, category: type[Warning]) -> None:
    """A warning that points at the caller's own line, however deep it comes from."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and _package(frame) == "transcribe":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def deferring() -> Iterator[None]:
    """Around code that calls back into Python. Handlers run, but their exceptions wait."""
    before, _visit.is_deferring = _visit.is_deferring, True
    try:
        yield
    finally:
        _visit.is_deferring = before
    raise_if_interrupted()


def is_interrupted() -> bool:
    return _visit.raised is not None


def raise_if_interrupted() -> None:
    if _visit.raised is not None and not _visit.is_deferring:
        raise _visit.raised


def checkpoint() -> None:
    """Where long work may be left, for an interruption or for want of time. Every loop that can
    run for seconds must pass one."""
    raise_if_interrupted()
    if _visit.is_overdue is not None and not _visit.is_deferring and _visit.is_overdue():
        raise Overdue


@contextlib.contextmanager
def leaving_when(is_overdue: Callable[[], bool]) -> Iterator[None]:
    """Within this, checkpoints raise `Overdue` once that is true."""
    before, _visit.is_overdue = _visit.is_overdue, is_overdue
    try:
        yield
    finally:
        _visit.is_overdue = before


class _Watcher:
    def __init__(self, handler: Callable[..., Any]) -> None:
        self.handler = handler

    def __call__(self, number: int, frame: FrameType | None) -> None:
        try:
            self.handler(number, frame)
        except BaseException as error:
            if _visit.is_watching:
                _visit.raised = error
            if not (_visit.is_deferring or (_visit.is_watching and _is_inside_casadi(frame))):
                raise


def _is_inside_casadi(frame: FrameType | None) -> bool:
    while frame is not None and _package(frame) != "casadi":
        frame = frame.f_back
    return frame is not None


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _watch(watchers: dict[int, _Watcher]) -> None:
    for number in _SIGNALS:
        if callable(handler := signal.getsignal(number)):
            watchers[number] = _Watcher(handler)
            _set_handler(number, watchers[number])


def _stop_watching(watchers: dict[int, _Watcher]) -> None:
    """A handler may have put another in its own place, which then stays."""
    for number, watcher in watchers.items():
        current: Any = signal.getsignal(number)
        if current is watcher:
            _set_handler(number, current.handler)


def _set_handler(number: int, handler: Callable[..., Any]) -> None:
    """Replace Python's handler alone. `signal.signal` also resets the system's, which would drop
    one that `faulthandler` or a C library has put in front, and the flag of `siginterrupt`."""
    native = ctypes.create_string_buffer(_SIGACTION_BYTES)
    is_saved = _SIGACTION is not None and _SIGACTION(number, None, native) == 0
    signal.signal(number, handler)
    if _SIGACTION is not None and is_saved:
        _SIGACTION(number, native, None)
