"""A start found in the logarithms of the compartments.

Newton's method changes a positive state by a modest factor a step, so it crawls when an outbreak
must move by many decades. In logarithms that is one step, and long intervals stay stable. The
answer only ever serves as a start for the problem as it was stated.
"""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from transcribe.arrays import TINY, Array, lobatto_points, stack, used
from transcribe.collocation.mesh import Mesh, remesh
from transcribe.curves import Curve
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Pinned, State
from transcribe.modelling.timeline import Timeline
from transcribe.trajectory import Trajectory

_FRACTIONS = lobatto_points(4)


def positive_states(start: Trajectory) -> Array:
    """The compartments that no impulse empties, and that either begin above zero or fill at once
    and then feed others."""
    model = start.model
    after_impulses = start.tap_states[3 : 2 + 2 * len(model.impulses) : 2]
    feeds = used(model.x, model.rates) & (start.case.initial == 0)
    is_positive = (start.tap_states[0] > 0) | (feeds & (_seeds(start) > 0))
    return (
        start.compartments
        & is_positive
        & (start.extinct is None)
        & np.all(after_impulses != 0, axis=0)
    )


def _seeds(start: Trajectory) -> Array:
    """What a compartment that starts empty is given instead: what it has very soon anyway."""
    return start.states.at_fractions((0.5,))[0, 0] / 4


def spans_decades(start: Trajectory, decades: float) -> bool:
    values = start.states.at_fractions((0.5, 1.0))[..., positive_states(start)]
    return bool(np.any(values.min(axis=(0, 1)) < 10**-decades * values.max(axis=(0, 1))))


def in_logarithms(start: Trajectory, chosen: Array) -> Case:
    """The same problem, in which the symbols of the `chosen` states stand for their logarithms."""
    case, model, statement = start.case, start.model, start.model.statement
    seeds = np.where(chosen & (case.initial == 0), _seeds(start), 0.0)
    places = slices(model.states)

    def where(name: str, if_chosen: ca.SX, otherwise: ca.SX) -> ca.SX:
        pairs = zip(chosen[places[name]], if_chosen.elements(), otherwise.elements(), strict=True)
        return stack([first if is_chosen else second for is_chosen, first, second in pairs])

    def logarithm(name: str, value: ca.SX) -> ca.SX:
        return where(name, ca.log(value), value)

    original = stack([where(each.name, ca.exp(each.symbol), each.symbol) for each in model.states])
    changed = statement.map_expressions(lambda each: ca.substitute(each, model.x, original))

    def transformed(state: State) -> State:
        name, own = state.name, chosen[places[state.name]]
        lower, upper = (bound[places[name]] for bound in case.states)
        return dataclasses.replace(
            state,
            lower=ca.SX(ca.DM(np.where(own, np.log(np.maximum(lower, 0)), lower))),
            upper=ca.SX(ca.DM(np.where(own, np.log(upper), upper))),
            initial=Pinned(
                logarithm(name, state.initial.value + seeds[places[name]]), state.initial.given
            ),
            final=Pinned(logarithm(name, state.final.value), state.final.given),
            guess=None,
            scale=np.where(own, 1.0, np.nan),
        )

    rates = {
        each.name: where(
            each.name, changed.rates[each.name] / each.symbol, changed.rates[each.name]
        )
        for each in changed.states
    }
    impulses = tuple(
        dataclasses.replace(
            each, jump={name: logarithm(name, value) for name, value in each.jump.items()}
        )
        for each in changed.impulses
    )
    states = tuple(map(transformed, model.states))
    statement = dataclasses.replace(changed, states=states, rates=rates, impulses=impulses)
    return Case(Model(statement, model.skipped), case.p)


def mesh_for_exponentials(logs: Trajectory, chosen: Array, most: int) -> Mesh:
    """Polynomials follow an exponential only while it changes by a small factor an interval."""
    assert logs.duals is not None
    changes = np.ptp(logs.states.coefficients[..., chosen], axis=1)
    weights = np.abs(logs.duals.costates.coefficients[..., chosen]).max(axis=1)
    errors = np.sum(weights * changes**5, axis=1) / 720 / (abs(logs.cost) + TINY)
    for_cost = (errors / (1e-5 * logs.mesh.widths / logs.timeline.segments)) ** 0.25
    steepest = changes.max(axis=1)
    parts = np.clip(for_cost, np.maximum(steepest / 2, 2), np.maximum(5 * steepest, 2))
    parts *= min(1.0, 0.8 * most / parts.sum())
    switches = logs.mesh.edges[logs.mesh.jumps & ~logs.mesh.is_knot]
    return remesh(logs.mesh, logs.timeline, parts, switches, np.zeros(0))


def from_logarithms(logs: Trajectory, chosen: Array, mesh: Mesh, like: Trajectory) -> Trajectory:
    """`logs` as a trajectory of the original problem, of which `like` is a start."""
    case, duals = like.case, logs.duals
    assert duals is not None
    places, left = mesh.places(_FRACTIONS), np.array(_FRACTIONS) == 1

    def curve(values: Array) -> Curve:
        return Curve.through(mesh.edges, _FRACTIONS, values)

    def factor(states: Array) -> Array:
        return np.where(chosen, np.exp(np.clip(states, -600, 600)), 1.0)

    states = logs.states(places, left)
    densities = np.zeros((*places.shape, len(case.model.limits.equal)))
    paths = case.model.path.numel()
    densities[..., :paths] = duals.densities(places, left)[..., :paths]
    conditions = duals.conditions.copy()
    after_impulses = factor(logs.tap_states[3 : 2 + 2 * len(case.model.impulses) : 2]).ravel()
    conditions[: len(after_impulses)] /= after_impulses
    timeline = Timeline(case, logs.timeline.event_times)
    return dataclasses.replace(
        logs,
        case=case,
        timeline=timeline,
        mesh=mesh,
        states=curve(np.where(chosen, factor(states), states)),
        controls=curve(logs.controls(places, left)),
        tap_states=np.where(chosen, factor(logs.tap_states), logs.tap_states),
        compartments=like.compartments,
        duals=dataclasses.replace(
            duals,
            costates=curve(duals.costates(places, left) / factor(states)),
            densities=curve(densities),
            atoms=np.zeros((timeline.segments, 2, densities.shape[2])),
            conditions=conditions,
        ),
    )
