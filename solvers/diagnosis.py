"""Say why a solve failed, in the user's names and times."""

from __future__ import annotations

import numpy as np

from transcribe.evidence.faults import undefined_anywhere
from transcribe.modelling.components import labels_of
from transcribe.solvers.passes import Pass
from transcribe.trajectory import Trajectory

_RUNAWAY = 1e8


def undefined(passes: list[Pass]) -> str | None:
    """If every attempt met NaN, or any ended at it, where the first such one did."""
    causes = [undefined_anywhere(each.trajectory) for each in passes]
    if not all(causes) and not any(each.result.met_nan for each in passes):
        return None
    cause = next(filter(None, causes), None)
    return cause and (
        f"The model is not defined where the solver needs it: {cause}. Bound the states and "
        "controls to the model's domain, or guard the division, log or root."
    )


def unbounded(found: Pass, start: Trajectory) -> str | None:
    """If the cost improves without end while something grows without end, name it."""
    trajectory, model = found.trajectory, found.trajectory.model
    growths = []
    # States may rightly grow by any factor, so they count only if the solver itself diverged.
    for items, now, then in (
        (model.controls, trajectory.controls.coefficients, start.controls.coefficients),
        (model.variables, trajectory.variables[None, None], start.variables[None, None]),
        (model.states, trajectory.states.coefficients, start.states.coefficients),
    )[: 3 if "Diverging" in found.result.status else 2]:
        largest, before = (np.abs(np.nan_to_num(each)).max(axis=(0, 1)) for each in (now, then))
        grown = np.flatnonzero(largest > _RUNAWAY * np.where(before > 0, before, 1.0))
        growths += [(labels_of(items)[index], largest[index]) for index in grown]
    if not growths or not (
        trajectory.cost < start.cost or np.isnan(start.cost) and trajectory.cost < 0
    ):
        return None
    label, size = growths[0]
    cost = model.statement.sense * trajectory.cost
    return (
        f"The problem is unbounded: the objective keeps improving (it reached {cost:.3g}) as "
        f"{label!r} grows without limit (it reached {size:.3g}). Give {label!r} bounds or a cost, "
        "and check the objective's sign."
    )


def unconverged(found: Pass, attempts: int) -> str:
    result = found.result
    return (
        f"The solver did not converge from any of {attempts} starts; the last ended with "
        f"{result.status!r} after {result.iterations} iterations. Look at this error's "
        ".solution.plot(), and try a guess=, bounds that keep the model in its domain, or a smooth "
        "form of any if_else. For a cost fmax(a, b) or fabs(a), charge a new control z with "
        "z >= a and z >= b (or -a)."
    )
