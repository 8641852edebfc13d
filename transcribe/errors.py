"""The exceptions and the warning that the toolkit raises."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any


class ModelError(ValueError):
    """A declaration, or an argument that goes with one, is faulty."""


class UnknownName(ModelError, KeyError):
    """A name that was never declared; a KeyError too, so that lookups behave like a mapping's."""

    def __str__(self) -> str:
        return str(self.args[0])


class DataError(ValueError):
    """A file is unreadable or ambiguous."""


class SolveError(RuntimeError):
    """No solution was found. `solution` is the last iterate, with status "failed",
    unless the message says otherwise."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class AccuracyWarning(UserWarning):
    """A result was returned without reaching the accuracy that was asked for."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> UnknownName:
    """The error for a misspelt name, with the nearest known one."""
    names = list(known)
    if not isinstance(name, str):
        return UnknownName(f"Expected the name of a {kind} in quotes, but got {name!r}.")
    by_lower_case = {each.lower(): each for each in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    choices = f"Expected one of: {listing(names)}." if names else "There are none."
    return UnknownName(f"There is no {kind} named {name!r}.{hint} {choices}")


def listing(names: Iterable[str], most: int = 12) -> str:
    """Names in quotes, cut short when there are many."""
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more
