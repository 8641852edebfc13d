"""SciPy's `odeint`, kept from disturbing the program that calls us."""

from __future__ import annotations

import inspect
import types
from typing import Any

from scipy.integrate import LSODA, odeint

from transcribe.arrays import Array
from transcribe.errors import ModelError
from transcribe.host import checkpoint


def lsoda(*arguments: Any, **options: Any) -> tuple[Array, dict[str, Any], bool]:
    """`odeint`'s path and statistics, and whether it failed.

    It tells of a failure by a warning. Filters belong to the host and all its threads, so they
    cannot be used to catch it; instead a copy of the function gets a `warnings` of its own. If a
    later SciPy gets round that, the warning shows, and the statistics still tell of the failure.
    """
    _refuse_nesting()
    failures: list[Any] = []
    listener = types.SimpleNamespace(warn=lambda message, *_, **__: failures.append(message))
    copy = types.FunctionType(
        odeint.__code__,
        odeint.__globals__ | {"warnings": listener},
        argdefs=odeint.__defaults__,
        closure=odeint.__closure__,
    )
    copy.__kwdefaults__ = odeint.__kwdefaults__
    path, info = copy(*arguments, **options, full_output=True)
    checkpoint()
    return path, info, bool(failures)


def _refuse_nesting() -> None:
    """LSODA is not re-entrant: a second run would wait for ever, or spoil the first."""
    frame = inspect.currentframe()
    while frame is not None:
        is_stepping = frame.f_code is LSODA.step.__code__ and isinstance(
            frame.f_locals.get("self"), LSODA
        )
        if frame.f_code is odeint.__code__ or is_stepping:
            raise ModelError(
                "This call is inside SciPy's odeint or LSODA, which transcribe uses too, and which "
                "cannot run within itself. Give the outer integration to solve_ivp with another "
                "method, such as 'DOP853' or 'Radau'."
            )
        frame = frame.f_back
