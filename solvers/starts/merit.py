"""Rank policies by a quick simulation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array
from transcribe.modelling.case import Case
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.redundancy import conserved
from transcribe.modelling.timeline import Timeline
from transcribe.simulation.rollout import boundary_terms
from transcribe.solvers.starts.guesses import FRACTIONS, at_rest, simulated
from transcribe.solvers.starts.policies import Controls, declared_or_usual
from transcribe.trajectory.mesh import Mesh, even_mesh
from transcribe.trajectory.trajectory import Trajectory

# Few samples serve for a cost, which the integrator sums.
_INTERVALS = 8
# A limit needs more, to see its peak.
_WITH_LIMITS = 64
# Violations that add up to less than this are as good as none.
_NEGLIGIBLE = 1e-2
# No final value counts as missed by more than this many times the distance to it.
_WORST_MISS = 1e3
_ROUNDING = 1e-9


class Merit(NamedTuple):
    """How infeasible a simulation is, in powers of two above the negligible; then its cost."""

    infeasibility: float
    cost: float


def merit_mesh(case: Case, timeline: Timeline) -> Mesh:
    return even_mesh(timeline, _WITH_LIMITS if case.model.path.numel() else _INTERVALS)


def merit(case: Case, variables: Array, controls: Controls = declared_or_usual) -> Merit:
    timeline = Timeline.at(case, variables)
    trajectory = simulated(at_rest(case, timeline, merit_mesh(case, timeline), variables), controls)
    if trajectory is None or not np.isfinite(trajectory.cost):
        return Merit(np.inf, np.inf)
    return Merit(
        float(np.round(np.log2(1 + _infeasibility(trajectory) / _NEGLIGIBLE))), trajectory.cost
    )


def _infeasibility(trajectory: Trajectory) -> float:
    """The sum of the violations, each relative to the largest value of what it limits."""
    case, model = trajectory.case, trajectory.model
    limits = hamiltonian(model).flows(*trajectory.sample(FRACTIONS), trajectory.constants).limits
    excess = np.where(model.limits.equal | conserved(case), 0.0, np.maximum(limits, 0)).max(axis=0)
    total = np.sum(model.limits.imposed * excess / (np.abs(limits).max(axis=0) + TINY))
    miss = np.nan_to_num(np.abs(case.final - trajectory.boundary_states[1]))
    total += np.sum(miss / (np.fmax(np.abs(case.final - case.initial), miss / _WORST_MISS) + TINY))
    residuals = boundary_terms(trajectory)[1]
    broken = ~model.boundary.equal & (residuals > _ROUNDING * np.abs(residuals).max(initial=0))
    is_disordered = np.any(
        case.event_times(trajectory.variables) != trajectory.timeline.event_times
    )
    return float(np.nan_to_num(total + broken.sum() + is_disordered, nan=np.inf))
