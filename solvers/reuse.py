"""Start from an earlier solution."""

from __future__ import annotations

import dataclasses

import numpy as np

from transcribe.arrays import Array
from transcribe.collocation.mesh import Mesh
from transcribe.curves import Curve
from transcribe.errors import ModelError
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.timeline import Timeline
from transcribe.results.record import Record
from transcribe.solvers.starts import (
    FRACTIONS,
    Recipe,
    find_compartments,
    plain_variables,
    straight_lines,
)
from transcribe.trajectory import Trajectory


def carried_over(case: Case, earlier: Trajectory) -> Trajectory | None:
    """`earlier` with its mesh and multipliers, if it has the same model and order of events."""
    if earlier.model is not case.model or earlier.duals is None or earlier.extinct is not None:
        return None
    variables = case.variables.clip(earlier.variables)
    timeline = Timeline.at(case, variables)
    if timeline.order != earlier.timeline.order:
        return None
    return dataclasses.replace(
        earlier, case=case, timeline=timeline, knot_times=timeline.times, variables=variables
    )


def check_fit(case: Case, record: Record) -> None:
    """A guess needs something in common with the problem, and no name of a different size."""
    model, known = case.model, record.series | record.constants
    shared = [
        each for each in (*model.states, *model.controls, *model.variables) if each.name in known
    ]
    if not shared:
        raise ModelError(
            f"The guess, a solution of {record.name!r}, has none of this problem's states, "
            "controls or variables."
        )
    for each in shared:
        if len(known[each.name].labels) != each.size:
            raise ModelError(
                f"{each.name!r} has size {len(known[each.name].labels)} in the guess, but size "
                f"{each.size} in the problem."
            )


def recorded_variables(case: Case, record: Record) -> Array:
    values = plain_variables(case)
    for name, part in slices(case.model.variables).items():
        if name in record.constants:
            known = record.constants[name].value.ravel()
            values[part] = np.where(np.isfinite(known), known, values[part])
    return case.variables.clip(values)


def sampled(
    case: Case, timeline: Timeline, mesh: Mesh, variables: Array, record: Record
) -> Trajectory:
    """The record's states and controls by name, stretched over the horizon; lines for the rest."""
    model = case.model
    lines = straight_lines(case, timeline, mesh, variables, Recipe())
    span = timeline.times[[0, -1]]
    times = np.interp(lines.time(mesh.places(FRACTIONS)), span, record.edges[[0, -1]])
    left = np.broadcast_to(np.array(FRACTIONS) == 1, times.shape)

    def filled(curve: Curve, items: tuple) -> Curve:
        values = curve.at_fractions(FRACTIONS)
        for name, part in slices(items).items():
            if name in record.series:
                known = record.series[name](record.edges, times, left)
                values[..., part] = np.where(np.isfinite(known), known, values[..., part])
        return Curve.through(mesh.edges, FRACTIONS, values)

    states = filled(lines.states, model.states)
    before = np.array([not tap.after for tap in model.boundary.taps])
    start = dataclasses.replace(
        lines,
        states=states,
        controls=filled(lines.controls, model.controls),
        tap_states=states(timeline.tap_knots().astype(float), before),
    )
    return dataclasses.replace(start, compartments=find_compartments(start))
