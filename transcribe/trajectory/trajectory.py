"""A solved or simulated trajectory in the model's standard form, as curves over progress."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.modelling.timeline import Timeline
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Duals:
    """Multipliers of the minimised objective.

    `densities` has one component for each of the model's limits, per unit of time, and `atoms`
    is what each limit has at the very instants at which a segment starts and ends.
    `integral_weights` is what each integrand counts for in the Hamiltonian. `conditions` belongs
    to the point conditions, `variables` and `times` to the bounds on variables and knots (positive
    at the upper one), and `durations` to the rule that no segment is shorter than zero.
    """

    costates: Curve
    densities: Curve
    atoms: Array
    integral_weights: Array
    conditions: Array
    variables: Array
    times: Array
    durations: Array
    sensitivities: Array | None


class Samples(NamedTuple):
    """The model's running inputs, one row a point."""

    x: Array
    u: Array
    t: Array
    s: Array


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`cost` is the minimised objective. `compartments` marks the states that the dynamics keep
    from going negative, and `extinct` those that stay empty, in each segment."""

    case: Case
    timeline: Timeline
    mesh: Mesh
    knot_times: Array
    states: Curve
    controls: Curve
    boundary_states: Array
    variables: Array
    integrals: Array
    cost: float
    compartments: Array
    extinct: Array | None = None
    duals: Duals | None = None
    cache: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def model(self) -> Model:
        return self.case.model

    @cached_property
    def steps(self) -> Array:
        """The length of each interval in time."""
        return self.mesh.widths * np.diff(self.knot_times)[self.mesh.segment]

    @cached_property
    def constants(self) -> Array:
        """What the running terms share at all times: variables, then parameters."""
        return np.concatenate([self.variables, self.case.p])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cache": {}}

    def time(self, progress: Array) -> Array:
        return np.interp(progress, np.arange(len(self.knot_times)), self.knot_times)

    def sample(self, fractions: tuple[float, ...]) -> Samples:
        """The trajectory at the same `fractions` of every interval. The arrays are shared."""
        if fractions not in self.cache:
            self.cache[fractions] = self._sampled(fractions)
        return self.cache[fractions]

    def _sampled(self, fractions: tuple[float, ...]) -> Samples:
        times = self.time(self.mesh.places(fractions))
        signals = self.timeline.signals(self.mesh.segment[:, None], times)
        controls = self.case.controls.clip(self.controls.at_fractions(fractions))
        parts = (self.states.at_fractions(fractions), controls)
        return Samples(*map(flat, (*parts, times[..., None], signals)))

    def multipliers(self, fractions: tuple[float, ...]) -> tuple[Array, Array, Array]:
        """Costates and densities to go with `sample`, then what the Hamiltonian's points share."""
        duals = self.duals
        assert duals is not None
        densities = flat(duals.densities.at_fractions(fractions))
        return (
            flat(duals.costates.at_fractions(fractions)),
            np.where(self.model.limits.equal, densities, np.maximum(densities, 0)),
            np.concatenate([self.constants, duals.integral_weights]),
        )

    def node_inputs(self, fractions: tuple[float, ...]) -> tuple[Array, Array]:
        """Inputs and data for the node kernel, with a duration of one."""
        x, u, t, _ = self.sample(fractions)
        inputs = np.hstack([x, u, np.tile(self.variables, (len(t), 1)), t, np.ones_like(t)])
        return inputs, np.repeat(self.timeline.lines[self.mesh.segment], len(fractions), axis=0)

    def by_interval(self, values: Array) -> Array:
        """One row a point as (intervals, fractions, ...)."""
        count = self.mesh.intervals
        return values.reshape(count, len(values) // count, *values.shape[1:])

    def middle_time(self, interval: int) -> float:
        return float(self.time(self.mesh.edges[interval : interval + 2]).mean())

    def boundary_inputs(self) -> Array:
        first = self.mesh.knot_edges[self.timeline.boundary_knots()]
        coefficients = self.controls.coefficients
        controls = np.vstack([coefficients[:, 0], coefficients[-1:, -1]])[first]
        at_points = np.hstack([self.boundary_states, controls]).ravel()
        return np.concatenate([self.variables, self.integrals, at_points])


def flat(values: Array) -> Array:
    """(intervals, fractions, components) as one row a point."""
    return values.reshape(values.shape[0] * values.shape[1], values.shape[2])
