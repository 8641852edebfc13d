"""The states at which a model's rates are zero, by Newton's method from many starts.

An equilibrium with a disease and the one without it may differ by little, and Newton's method is
drawn to the second. So it also runs on each *face*, a set of compartments that can stay occupied
while the others stay empty, with the rates per head and in logarithms. The empty compartments are
then no solution.
"""

from __future__ import annotations

import numpy as np

from transcribe.analysis.steady.field import Field
from transcribe.arrays import Array, finite
from transcribe.host import checkpoint, warn

_MOST_ITERATIONS = 80
# The starts on each face, for a model small enough to afford them all.
_STARTS = 48
# A larger one has as many as this budget allows, divided by the cube of its size.
_BUDGET = 2e7
_FEWEST_STARTS = 4
# Starts range over these powers of ten times the whole population.
_DECADES = (-7, 1)
# One step changes a logarithm by this at most.
_LONGEST_STEP = 2.0
# At a root, each rate is under this share of the flows that make it up.
_BALANCED = 1e-10
# A step under this share of the states is the last.
_SETTLED = 1e-13
# Each of n uncoupled strains doubles the faces.
_MOST_FACES = 64


class Roots:
    """Of the `active` states, with their conserved totals as they are at the start."""

    def __init__(self, field: Field, active: Array) -> None:
        self.field, self.active = field, active
        self.start = np.where(np.isnan(field.case.initial), field.sizes, field.case.initial)
        weights = field.conserved(active)
        weights = weights[~(weights[:, np.isnan(field.case.initial[active])] != 0).any(axis=1)]
        self.weights = np.zeros((len(weights), len(active)))
        self.weights[:, active] = weights
        self._positive = field.is_compartment & active
        self._generator = np.random.default_rng(0)

    def search(self) -> Array:
        """A row a root, with repeats. Those with the fewest occupied compartments come first."""
        found = [self._newton(self._starts(face), face, True) for face in self._faces()]
        found.append(self._newton(self._starts(self.active), self.active, False))
        return np.vstack(found)

    def are_roots(self, states: Array) -> Array:
        rates, slopes = self.field(states)
        # The sizes of the terms in each residual.
        reach = np.abs(states) + ~self._positive * self.field.sizes
        flows = np.einsum("kij,kj->ki", np.abs(finite(slopes)), reach)
        sizes = np.hstack([flows[:, self.active], reach @ np.abs(self.weights.T)])
        return np.all(np.abs(self._residuals(states, rates)) <= _BALANCED * sizes, axis=1)

    def _residuals(self, states: Array, rates: Array) -> Array:
        """The rates, and the changes of the totals."""
        return np.hstack([rates[:, self.active], (states - self.start) @ self.weights.T])

    def _faces(self) -> list[Array]:
        faces = [self._filled(self.active & ~self._positive)]
        seen = {faces[0].tobytes()}
        for face in faces:
            for state in np.flatnonzero(self.active & ~face):
                larger = self._filled(face | (np.arange(len(face)) == state))
                if larger.tobytes() not in seen:
                    seen.add(larger.tobytes())
                    faces.append(larger)
            if len(faces) > _MOST_FACES:
                warn(
                    f"The compartments can be empty in over {_MOST_FACES} ways, which were not "
                    "all searched. Equilibria at which some are empty may be missing.",
                    UserWarning,
                )
                return [faces[0], self.active]
        return sorted(faces, key=np.sum)

    def _filled(self, face: Array) -> Array:
        """With all the compartments into which it flows."""
        trials = self.field.random_states(3)
        while (fed := self.active & ~face & finite(self.field(trials * face)[0]).any(axis=0)).any():
            face = face | fed
        return face

    def _starts(self, face: Array) -> Array:
        field, generator = self.field, self._generator
        count = int(np.clip(_BUDGET / max(face.sum(), 1) ** 3, _FEWEST_STARTS, _STARTS))
        shape, half = (count, len(face)), count // 2
        states = field.sizes.sum() * 10 ** generator.uniform(*_DECADES, shape)
        states[:half] = field.sizes * 10 ** generator.normal(0, 1, (half, len(face)))
        signed = field.sizes * generator.standard_cauchy(shape)
        lower, upper = field.case.declared["states"]
        is_boxed = np.isfinite(upper - lower)
        boxed = lower + (upper - lower) * generator.uniform(size=shape)
        states = np.where(self._positive, states, signed)
        states[::3] = np.where(is_boxed, boxed, states)[::3]
        states[0] = np.where(self._positive & (self.start <= 0), states[-1], self.start)
        return np.where(self.active, states * face, self.start)

    def _newton(self, states: Array, face: Array, in_logarithms: bool) -> Array:
        """The roots that the `states` lead to. Where those are not isolated, steps are shortest."""
        is_log = self._positive & face & in_logarithms
        rows = np.concatenate([face[self.active], np.ones(len(self.weights), bool)])
        moving = np.arange(len(states) if face.any() else 0)
        for _ in range(_MOST_ITERATIONS):
            checkpoint()
            if not len(moving):
                break
            here = states[moving]
            rates, slopes = self.field(here)
            residuals = self._residuals(here, rates)
            units = np.where(is_log, here, np.abs(here) + self.field.sizes)
            slopes = slopes * units[:, None] - (rates * is_log)[:, None] * np.eye(len(face))
            matrix = np.hstack([slopes[:, self.active], self.weights * units[:, None]])
            sizes = np.abs(finite(matrix)).sum(axis=2) + np.abs(residuals) + np.finfo(float).tiny
            matrix, residuals = (
                (matrix / sizes[..., None])[:, rows][..., face],
                (residuals / sizes)[:, rows],
            )
            steps = -np.einsum(
                "kij,kj->ki", np.linalg.pinv(finite(matrix), _SETTLED), finite(residuals)
            )
            longest = np.abs(steps).max(axis=1, keepdims=True)
            steps *= _LONGEST_STEP / np.maximum(longest, _LONGEST_STEP)
            moved = here[:, face] + units[:, face] * np.where(is_log[face], np.expm1(steps), steps)
            states[np.ix_(moving, np.flatnonzero(face))] = moved
            moving = moving[longest[:, 0] > _SETTLED]
        is_rounding = ~is_log & (np.abs(states) < _BALANCED * self.field.sizes)
        states = np.where(is_rounding, 0.0, states)
        return states[self.are_roots(states) & ~(states[:, self._positive] < 0).any(axis=1)]
