"""Feasible policies whose cost a solve must not exceed: the user's guess, and simulated starts."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from transcribe.errors import ModelError
from transcribe.evidence.feasibility import state_sizes, worst_violation
from transcribe.evidence.replay import FRACTIONS, replay
from transcribe.evidence.verdict import allowed_violation
from transcribe.modelling.case import Case
from transcribe.results.solution import Solution
from transcribe.simulation.integrator import IntegrationFailure
from transcribe.solvers.refinement.records import Pass
from transcribe.solvers.starts import reuse
from transcribe.trajectory.trajectory import Trajectory

# A start's simulation is rough, and may be off by this share of its cost and of its limits.
_ROUGH = 1e-3
# Controls that differ by less than this share on average are in one basin, whose optimum is lower.
_SAME_BASIN = 0.05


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

    def beats(self, found: Pass) -> bool:
        """Whether some feasible policy is cheaper than the answer, beyond its error."""
        cost, size = found.trajectory.cost, found.verdict.estimate.cost_size
        floor = (
            cost - max(self._tol, min(found.error, _ROUGH)) * size if found.converged else np.inf
        )
        for start in [each for each in self._starts if each.cost < floor - _ROUGH * size]:
            self._starts.remove(start)
            if worst_violation(start, (0.0, 0.5, 1.0), _ROUGH).ok:
                self._confirm(start, is_guess=False)
        if self._guess is not None and not (
            found.converged and found.verdict.is_optimal and self._resembles_guess(found.trajectory)
        ):
            guess, self._guess = self._guess, None
            # If its times do not fit this problem, it is not feasible here.
            with contextlib.suppress(ModelError):
                self._confirm(reuse.as_policy(self._case, guess._record), is_guess=True)
        return self.best is not None and self.best.cost < floor

    def _confirm(self, policy: Trajectory | None, is_guess: bool) -> None:
        if policy is None or not reuse.is_admissible(policy):
            return
        try:
            again = replay(
                dataclasses.replace(policy, duals=None), state_sizes(policy), np.inf
            ).trajectory
        except IntegrationFailure:
            return
        is_feasible = worst_violation(again, FRACTIONS, allowed_violation(self._tol) / 10).ok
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
