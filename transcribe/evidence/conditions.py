"""Pontryagin's conditions as tests with limits, which the verdict and `check` share.

What enters the cost at first order is held to a multiple of `tol`, and what enters at second order
to a multiple of its square root.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.collocation.magnitudes import cost_variation
from transcribe.evidence import pontryagin
from transcribe.evidence.estimate import Estimate
from transcribe.modelling.components import labels_of
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.trajectory.trajectory import Trajectory

CONSTANCY = "constancy of H"
# Room for what is summed over all intervals, or read from H, and is rougher than one value.
_ROUGH = 10


class Finding(NamedTuple):
    """One test in a `Report`.

    Attributes
    ----------
    value : float
        What was found, relative to the size of what it belongs to.
    limit : float
        The most that passes.
    time : float or None
        When it is at its worst.
    note : str
        What it concerns, such as the name of a constraint.

    Examples
    --------
    >>> import transcribe as tr
    >>> report = tr.check(tr.solve(tr.problems.two_control_sir()))
    >>> gap = report.findings["cost gap"]
    >>> gap.value < gap.limit
    True
    """

    value: float
    limit: float
    time: float | None = None
    note: str = ""

    @property
    def ok(self) -> bool:
        """Whether the test is passed.

        Examples
        --------
        >>> import transcribe as tr
        >>> report = tr.check(tr.solve(tr.problems.two_control_sir()))
        >>> report.findings["adjoint equation"].ok
        True
        """
        return bool(self.value <= self.limit)


def worst(
    trajectory: Trajectory, values: Array, limit: float, total: float | None = None
) -> Finding:
    """The largest of the intervals' `values`, or their `total`, with the time of the largest."""
    interval = int(np.argmax(values))
    value = float(values[interval] if total is None else total)
    time = trajectory.middle_time(interval) if values[interval] > 0 else None
    return Finding(value, float(limit), time)


def optimality_conditions(errors: Estimate, tol: float) -> dict[str, Finding]:
    trajectory, model, size = errors.trajectory, errors.trajectory.model, errors.cost_size
    first_order, second_order = _ROUGH * tol, float(np.sqrt(tol))
    scale = max(cost_variation(trajectory), size)
    is_pinned = np.any(errors.active & ~hamiltonian(model).mixed, axis=1)
    along = pontryagin.along(trajectory, errors.scheme, is_pinned)
    knots = pontryagin.knot_residuals(trajectory) / scale
    is_end = np.isin(np.arange(len(knots)), (0, len(knots) - 1))
    has_jump = ~is_end | [bool(each) for each in trajectory.timeline.impulses]

    def summed(values: Array, limit: float, more: float = 0.0) -> Finding:
        return worst(trajectory, values, limit, values.sum() + more)

    def at_knots(chosen: Array) -> Finding:
        knot = np.flatnonzero(chosen)[np.argmax(knots[chosen])]
        return Finding(float(knots[knot]), second_order, float(trajectory.knot_times[knot]))

    findings = {
        "adjoint equation": summed(along.adjoint / scale, _ROUGH * second_order),
        "transversality": at_knots(is_end),
        "minimality of H": summed(errors.gap / size, first_order),
        "complementarity": summed(errors.slackness / size, first_order, errors.elsewhere / size),
        CONSTANCY: _constancy(trajectory, along.unsteadiness / scale, second_order),
    }
    if has_jump.any():
        findings["jump conditions"] = at_knots(has_jump)
    if not model.nv:
        return findings
    residuals = pontryagin.variable_residuals(trajectory, errors.scheme, along.ends) / scale
    is_time = np.any(trajectory.case.time_slopes(trajectory.variables) != 0, axis=0)
    for name, chosen, room in (
        ("free-time condition", is_time, _ROUGH),
        ("variables", ~is_time, 1),
    ):
        if chosen.any():
            index = np.flatnonzero(chosen)[np.argmax(residuals[chosen])]
            label = repr(labels_of(model.variables)[index])
            findings[name] = Finding(float(residuals[index]), room * second_order, note=label)
    return findings


def _constancy(trajectory: Trajectory, departures: Array, limit: float) -> Finding:
    """Its time is where H jumps, which is where the departures' running sum turns."""
    edge = 1 + np.argmax(np.abs(np.cumsum(departures)))
    time = float(trajectory.time(trajectory.mesh.edges[edge]))
    return Finding(float(np.abs(departures).sum()), limit, time)
