"""A statement in standard form: stacked vectors, running terms and boundary terms.

    minimise  objective(v, q, b) + ∫ running_cost dt
    such that x' = rates,  q = ∫ integrands dt,  path <= 0,  conditions(v, q, b) <= 0

b is the trajectory at the boundary points: the ends, both sides of each impulse, and wherever
else it is read. A maximised objective is negated.
"""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, rows, stack, used
from transcribe.modelling.algebraic import defining_rows, with_roots
from transcribe.modelling.boundary import Boundary, Events
from transcribe.modelling.components import slices, symbols_of
from transcribe.modelling.limits import Limits
from transcribe.modelling.operations import is_defined_throughout, steps_in
from transcribe.modelling.statement import Reading, Statement
from transcribe.modelling.terms import Terms


class Model(Terms):
    """`equations` has the rows of `path` that determine the algebraic variables."""

    def __init__(self, statement: Statement, skipped: frozenset[str] = frozenset()) -> None:
        super().__init__(statement, skipped)
        self.cache: dict[Any, Any] = {}
        self.events = Events(self)
        self.boundary = Boundary(self, self.events)
        self.limits = Limits(self)
        self.equations = defining_rows(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.statement, self.skipped)

    @property
    def optional(self) -> list[str]:
        return [each.name for each in self.statement.impulses if each.optional]

    def skipping(self, names: frozenset[str]) -> Model:
        """The same problem with a different choice of optional impulses."""
        if names == self.skipped:
            return self
        if names not in self.cache:
            self.cache[names] = Model(self.statement, names)
        return self.cache[names]

    @functools.cached_property
    def has_ramps(self) -> bool:
        """Whether it is a rewrite of discrete time, whose rates are constant within each step."""
        return any(each.ramp_of for each in self.states)

    @functools.cached_property
    def originals(self) -> Array:
        """For each state's component its own number, or that of the one whose ramp it is."""
        places, numbers = slices(self.states), np.arange(self.nx)
        parts = [numbers[places[each.ramp_of or each.name]] for each in self.states]
        return np.concatenate([numbers[:0], *parts])

    def with_ramps(self, values: Array) -> Array:
        """One for each state's component, of which a state and its ramp both get the larger."""
        largest = values.copy()
        np.maximum.at(largest, self.originals, values)
        return largest[self.originals]

    @functools.cached_property
    def idle_variables(self) -> Array:
        """Variables that nothing depends on, such as the size of a skipped impulse."""
        everything = stack([self.running_terms, self.boundary.outputs, self.events.times])
        return ~used(self.v, everything)

    @functools.cached_property
    def defining_constraints(self) -> frozenset[str]:
        """Those with some of the `equations`."""
        places = slices(self.path_constraints).items()
        return frozenset(
            name
            for name, part in places
            if any(part.start <= row < part.stop for row in self.equations)
        )

    @functools.cached_property
    def declared_equations(self) -> ca.SX:
        """The `equations` as they were written."""
        return rows(stack([each.residual for each in self.path_constraints]), self.equations)

    @functools.cached_property
    def rooted_controls(self) -> ca.SX:
        """`u`, with the algebraic variables at or near the root of the `equations`."""
        return with_roots(self, rows(self.path, self.equations)) if len(self.equations) else self.u

    @functools.cached_property
    def declared_readings(self) -> list[Reading]:
        """Those that the cost, the dynamics or a constraint uses, in the order of declaration."""
        return self.scope.readings_behind(self.expressions)

    @functools.cached_property
    def steps(self) -> list[ca.SX]:
        """Those of the running terms that may jump between two events."""
        moving = stack([self.x, self.u, self.t, symbols_of(self.statement.signals)])
        found = steps_in(self.running_terms) if self.has_steps else []
        return [each for each in found if ca.depends_on(each, moving)]

    @functools.cached_property
    def windows_by_phases(self) -> Batch:
        return Batch([self.phases], ca.SX(0, 1), [self.windows])

    @functools.cached_property
    def is_defined_for_all_states(self) -> bool:
        """If not, it may change fast where a compartment is all but empty."""
        return is_defined_throughout(self.running_terms, self.x)
