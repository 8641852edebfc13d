"""Feasible policies whose cost a solve must not exceed: a guess, starts, and failed iterates."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from transcribe.arrays import lobatto_points
from transcribe.errors import ModelError
from transcribe.evidence.feasibility import worst_violation
from transcribe.evidence.verdict import allowed_violation
from transcribe.modelling.case import Case
from transcribe.results.describe import describe
from transcribe.results.solution import Solution
from transcribe.simulation.integrator import IntegrationFailure
from transcribe.simulation.rollout import roll_out
from transcribe.solvers.refinement.records import Pass
from transcribe.solvers.starts import reuse
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Trajectory

# A start's simulation is rough, and may be off by this share of its cost and of its limits.
_ROUGH = 1e-3
# Controls that differ by less than this share on average are in one basin, whose optimum is lower.
_SAME_BASIN = 0.05
# To confirm one, it is integrated to a tolerance far below any that a solve is asked for.
_ACCURACY = 1e-11
_FRACTIONS = lobatto_points(9)


def _as_policy(start: Trajectory) -> Trajectory:
    """An iterate's free times have left those of its timeline."""
    return start if start.duals is None else reuse.as_trajectory(start.case, describe(start))


class Rival:
    """Policies are integrated accurately only once they seem to beat an answer, which is rare.
    `best` is the cheapest that then proved feasible, and `is_guess` says that it is the user's."""

    def __init__(self, case: Case, guess: Solution | None, tol: float) -> None:
        self.best: Trajectory | None = None
        self.is_guess = False
        self._case, self._guess, self._tol = case, guess, tol
        self._starts: list[Trajectory] = []

    def consider(self, start: Trajectory) -> None:
        if start.duals is None and np.isfinite(start.cost):
            self._starts.append(start)

    def consider_failed(self, found: Pass) -> None:
        """IPOPT may have failed on a policy that is better than any that it finishes."""
        if not found.converged and np.isfinite(found.trajectory.cost):
            self._starts.append(found.trajectory)

    def beats(self, found: Pass) -> bool:
        """Whether some feasible policy is cheaper than the answer, beyond its error."""
        cost, size = found.trajectory.cost, found.verdict.estimate.cost_size
        floor = (
            cost - max(self._tol, min(found.error, _ROUGH)) * size if found.converged else np.inf
        )
        for start in [each for each in self._starts if each.cost < floor - _ROUGH * size]:
            self._starts.remove(start)
            if worst_violation(start, (0.0, 0.5, 1.0), _ROUGH).ok:
                with contextlib.suppress(ModelError):
                    self._confirm(_as_policy(start), is_guess=False)
        if self._guess is not None and not (
            found.converged and found.verdict.is_optimal and self._resembles_guess(found.trajectory)
        ):
            guess, self._guess = self._guess, None
            model, known = self._case.model, guess._record.series | guess._record.constants
            # If its times do not fit this problem, it is not feasible here.
            with contextlib.suppress(ModelError):
                if all(x.name in known for x in (*model.controls, *model.statement.variables)):
                    self._confirm(reuse.as_trajectory(self._case, guess._record), is_guess=True)
        return self.best is not None and self.best.cost < floor

    def _confirm(self, policy: Trajectory, is_guess: bool) -> None:
        if not reuse.is_admissible(policy):
            return
        edges = policy.mesh.edges
        stopping = dataclasses.replace(policy, mesh=Mesh(edges, np.ones(len(edges), dtype=bool)))
        try:
            again = roll_out(stopping, policy.controls, _FRACTIONS, _ACCURACY)
        except IntegrationFailure:
            return
        again = dataclasses.replace(again, compartments=policy.compartments)
        is_feasible = worst_violation(again, _FRACTIONS, allowed_violation(self._tol) / 10).ok
        if is_feasible and again.cost < (np.inf if self.best is None else self.best.cost):
            self.best, self.is_guess = again, is_guess

    def _resembles_guess(self, found: Trajectory) -> bool:
        assert self._guess is not None
        origin = self._guess._origin
        if (
            origin is None
            or origin.trajectory.model is not found.model
            or origin.trajectory.timeline.order != found.timeline.order
        ):
            return False
        ours, theirs = (
            each.controls.on(found.mesh.edges, (0.5,))[:, 0] for each in (found, origin.trajectory)
        )
        distance = found.steps @ np.abs(ours - theirs) / found.steps.sum()
        return bool(
            np.all(distance <= _SAME_BASIN * np.abs(ours).max(axis=0))
            and np.allclose(found.variables, origin.trajectory.variables, rtol=_SAME_BASIN)
        )
