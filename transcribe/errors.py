"""The exceptions and the warning that the toolkit raises."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from transcribe import Solution

Reason = Literal[
    "infeasible",
    "unbounded",
    "undefined",
    "sliding",
    "unsettled",
    "levels",
    "time limit",
    "unconverged",
]


class ModelError(ValueError):
    """A declaration, or an argument that goes with one, is faulty. It is a ValueError.

    Examples
    --------
    >>> import transcribe as tr
    >>> try:
    ...     tr.Problem().control("u", bounds=(1, 0))
    ... except tr.ModelError as error:
    ...     print("u" in str(error))
    True
    """


class UnknownName(ModelError, KeyError):
    """A name that was never declared; a KeyError too, so that lookups behave like a mapping's."""

    def __str__(self) -> str:
        return str(self.args[0])


class DataError(ValueError):
    """A file is unreadable or ambiguous. It is a ValueError.

    Examples
    --------
    >>> import tempfile
    >>> import transcribe as tr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     open(f"{folder}/empty", "w").close()
    ...     try:
    ...         tr.load(f"{folder}/empty")
    ...     except tr.DataError as error:
    ...         print("not a solution file" in str(error))
    True
    """


class SolveError(RuntimeError):
    """No solution was found. It is a RuntimeError.

    Parameters
    ----------
    message : str
        The reason, and what to do.
    solution : Solution, optional
        Kept as the attribute of that name. It is the last iterate, with status "failed", unless
        the message says otherwise; or None if there was none.
    reason : str, optional
        Kept as the attribute of that name, for programs to test in place of the message:

        - "infeasible": no policy was found that keeps the constraints. The message says so if it is
          proved that there is none;
        - "unbounded": the cost improves for ever;
        - "undefined": the model is NaN or infinite where it is needed, or a state blows up;
        - "sliding": each side of a trigger drives the simulation to the other;
        - "unsettled": with no end, the cost never settles;
        - "levels": no policy on a control's choices was found that keeps the constraints;
        - "time limit": time ran out before there was anything to show;
        - "unconverged": any other failure of the solver.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.problems.minimum_time_sir()
    >>> p.subject_to(p["tf"] <= 20, name="deadline")
    >>> try:
    ...     tr.solve(p)
    ... except tr.SolveError as error:
    ...     print(error.reason, error.solution.status)
    infeasible failed
    """

    def __init__(
        self, message: str, solution: Solution | None = None, reason: Reason = "unconverged"
    ) -> None:
        super().__init__(message)
        self.reason: Reason = reason
        self.solution: Solution | Any = solution


class AccuracyWarning(UserWarning):
    """A result was returned without reaching the accuracy that was asked for.

    Examples
    --------
    >>> import transcribe as tr
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     solution = tr.solve(tr.problems.two_control_sir(), max_intervals=4)
    >>> solution.status, caught[0].category is tr.AccuracyWarning
    ('inaccurate', True)
    """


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
