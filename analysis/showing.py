"""What `print` and Jupyter show of a problem."""

from __future__ import annotations

from transcribe.analysis.size import excess
from transcribe.modelling.problem import Problem


def as_text(problem: Problem) -> str:
    if reason := excess(problem._statement):
        return f"{problem!r}\nIt is too large to write out: {reason}."
    from transcribe.analysis.symbolic.equations import equations

    return equations(problem._statement).text()


def as_latex(problem: Problem) -> str | None:
    """With None, Jupyter shows the problem's one-line summary."""
    if excess(problem._statement):
        return None
    from transcribe.analysis.symbolic.equations import equations

    return equations(problem._statement).for_jupyter()
