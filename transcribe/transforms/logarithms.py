"""Positive states replaced by their logarithms.

Newton's method changes a positive state by a modest factor a step, so it crawls when an outbreak
must move by many decades. In logarithms that is one step, and long intervals stay stable.
"""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from transcribe.arrays import Array, finite, lobatto_points, stack
from transcribe.modelling.case import Case
from transcribe.modelling.components import by_name, slices
from transcribe.modelling.redundancy import conserved
from transcribe.modelling.statement import Pinned, State, Statement
from transcribe.modelling.timeline import Timeline
from transcribe.results.describe import describe
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Trajectory
from transcribe.transforms.transform import Transform

_FRACTIONS = lobatto_points(4)


class Logarithms(Transform):
    """The symbols of the `chosen` states stand for their logarithms. `seeds` is added to the
    initial values, for those that are zero."""

    def __init__(self, original: Case, chosen: Array, seeds: Array) -> None:
        self._chosen, self._seeds = chosen, seeds
        super().__init__(original)

    def apply(self) -> Case:
        return self.rewritten(_in_logarithms(self.original, self._chosen, self._seeds))

    def restore(self, found: Solution) -> Record:
        return describe(self.warm_start(found._trajectory, found._trajectory.mesh))

    def warm_start(self, logs: Trajectory, mesh: Mesh) -> Trajectory:
        """The answer on a `mesh`, with all its multipliers. A record would hold only the user's."""
        case, model, inner, duals = self.original, self.original.model, logs.model, logs.duals
        assert duals is not None

        def on_mesh(curve: Curve) -> Array:
            return curve.on(mesh.edges, _FRACTIONS)

        def curve(values: Array) -> Curve:
            return Curve.through(mesh.edges, _FRACTIONS, finite(values))

        states, at_points = (
            np.where(self._chosen, np.exp(each), each)
            for each in (on_mesh(logs.states), logs.boundary_states)
        )
        # A multiplier of a logarithm is that of the state, times the state.
        stretch, limits = np.where(self._chosen, states, 1.0), model.limits
        path = np.ones((*stretch.shape[:2], model.path.numel()))
        per_unit = [path, stretch[..., limits.lower_states], stretch[..., limits.upper_states]]
        densities = by_name(on_mesh(duals.densities), inner.limits.names, limits.names)
        conditions = by_name(duals.conditions, inner.boundary.names, model.boundary.names)
        of_jumps = np.where(self._chosen, at_points, 1.0)[model.boundary.after].ravel()
        conditions[: len(of_jumps)] /= of_jumps
        duals = dataclasses.replace(
            duals,
            costates=curve(on_mesh(duals.costates) / stretch),
            densities=curve(densities / np.concatenate(per_unit, axis=2)),
            atoms=np.zeros((logs.timeline.segments, 2, len(limits.names))),
            conditions=conditions,
        )
        return dataclasses.replace(
            logs,
            case=case,
            timeline=Timeline.at(case, logs.variables),
            mesh=mesh,
            states=curve(states),
            controls=curve(on_mesh(logs.controls)),
            boundary_states=at_points,
            duals=duals,
        )


def _in_logarithms(case: Case, chosen: Array, seeds: Array) -> Statement:
    model, places = case.model, slices(case.model.states)

    def where(name: str, if_chosen: ca.SX, otherwise: ca.SX) -> ca.SX:
        pairs = zip(chosen[places[name]], if_chosen.elements(), otherwise.elements(), strict=True)
        return stack([first if is_chosen else second for is_chosen, first, second in pairs])

    def logarithm(name: str, value: ca.SX) -> ca.SX:
        return where(name, ca.log(value), value)

    def transformed(state: State) -> State:
        name, own = state.name, chosen[places[state.name]]
        lower, upper = (bound[places[name]] for bound in case.states)
        # An end may pass a bound slightly, or break a constraint that has become one here.
        initial, final = (
            logarithm(name, ca.fmin(ca.fmax(value, ca.DM(lower)), ca.DM(upper)))
            for value in (state.initial.value + seeds[places[name]], state.final.value)
        )
        return dataclasses.replace(
            state,
            lower=ca.SX(ca.DM(np.where(own, np.log(np.maximum(lower, 0)), lower))),
            upper=ca.SX(ca.DM(np.where(own, np.log(upper), upper))),
            initial=Pinned(initial, state.initial.given),
            final=Pinned(final, state.final.given),
            guess=None,
            scale=np.where(own, 1.0, np.nan),
        )

    original = stack([where(each.name, ca.exp(each.symbol), each.symbol) for each in model.states])
    changed = _without_idle_constraints(case).substituted(model.x, original)
    rates = {
        each.name: where(
            each.name, changed.rates[each.name] / each.symbol, changed.rates[each.name]
        )
        for each in changed.states
    }
    impulses = tuple(
        dataclasses.replace(
            each, jump={name: logarithm(name, to) for name, to in each.jump.items()}
        )
        for each in changed.impulses
    )
    states = tuple(map(transformed, model.states))
    return dataclasses.replace(changed, states=states, rates=rates, impulses=impulses)


def _without_idle_constraints(case: Case) -> Statement:
    """Without those that are conserved, or that the states' bounds now hold."""
    model, is_idle = case.model, conserved(case).copy()
    is_idle[[each.row for each in model.limits.simple if each.kind == "states"]] = True
    idle = {name for name, part in slices(model.path_constraints).items() if is_idle[part].all()}
    kept = tuple(each for each in model.statement.constraints if each.name not in idle)
    return dataclasses.replace(model.statement, constraints=kept)
