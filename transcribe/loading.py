"""Open a saved result, of whichever kind it is."""

from __future__ import annotations

import os
from typing import Any

from transcribe.host import guest
from transcribe.laws.feedback import Feedback
from transcribe.laws.files import FEEDBACK
from transcribe.laws.law import Law
from transcribe.results import storage
from transcribe.results.solution import Solution


@guest
def load(path: str | os.PathLike[str]) -> Solution | Any:
    """Read what `Solution.save` or `Feedback.save` wrote, in this release or any earlier one.

    Nothing in the file is executed. It does not carry the equations, so `check` needs a solve from
    it first.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    Solution or Feedback
        It evaluates, plots and serves as a policy. A solution also tabulates, and serves as a
        guess.

    Raises
    ------
    DataError
        If the file is damaged anywhere, is of neither kind, or is from a later release.

    Examples
    --------
    >>> import tempfile
    >>> import transcribe as tr
    >>> p = tr.problems.two_control_sir()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tr.solve(p).save(f"{folder}/sir.solution")
    ...     loaded = tr.load(f"{folder}/sir.solution")
    >>> round(tr.simulate(p, loaded).cost, 2)
    305.05
    """
    found = storage.read(path, (storage.SOLUTION, FEEDBACK))
    return Feedback(found) if isinstance(found, Law) else Solution(found)
