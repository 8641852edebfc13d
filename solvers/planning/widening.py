"""From the answer for a few scenarios to the record of them all."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from transcribe.arrays import Array, finite, lobatto_points, stack
from transcribe.ensemble.adjoint import adjoint_of
from transcribe.ensemble.blocks import Ensemble, briefs_of
from transcribe.ensemble.runs import Runs
from transcribe.host import guest
from transcribe.modelling.components import placed
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Output
from transcribe.results.record import Brief, Constant, Deferred, Record, Series
from transcribe.solvers.planning.inspection import by_blocks
from transcribe.trajectory.curves import interpolation
from transcribe.trajectory.following import sampled
from transcribe.transforms.unstacking import Stack

_POINTS = lobatto_points(5)
# The mean of an output is sampled on at least this many intervals, since no mesh was made for it.
_OUTPUT_INTERVALS = 200


class _Sums(NamedTuple):
    """Over some scenarios. Curves are Bernstein coefficients, each followed by its two ends."""

    states: Array
    state_ends: Array
    outputs: Array
    costates: Array
    costate_ends: Array
    sensitivities: Array


def widened(
    plan: Record,
    few: Stack,
    ensemble: Ensemble,
    weights: Array,
    lacking: Array,
    witnesses: list[int],
) -> Record:
    """`plan` is for the `few`. Each scenario's cost counted for less in it than it should, by what
    it is `lacking`. The multipliers are linear in that, so those of the runs make it up."""
    model, edges = ensemble.schedule.case.model, plan.edges
    sense = model.statement.sense
    fine = np.union1d(edges, np.linspace(edges[0], edges[-1], _OUTPUT_INTERVALS + 1)[1:-1])
    work = partial(_summed, ensemble.like, fine, weights, lacking)
    blocks = by_blocks(ensemble, work)
    briefs = [brief for own, _ in blocks for brief in own]
    sums = _Sums(*map(sum, zip(*(each for _, each in blocks), strict=True)))  # type: ignore[arg-type]

    series, costates, constants = dict(plan.series), dict(plan.costates), dict(plan.constants)
    for state, part in placed(model.states):
        series[state.name] = dataclasses.replace(
            series[state.name], coefficients=sums.states[..., part], ends=sums.state_ends[:, part]
        )
        if state.name in costates and lacking.any():
            more = sense * sums.costates[..., part], sense * sums.costate_ends[:, part]
            costates[state.name] = _plus(costates[state.name], edges, edges, *more)
    for output, part in placed(_running_outputs(model)):
        own = sums.outputs[..., part]
        mean = Series.unbounded("output", output.labels, own, own[[0, -1], [0, -1]])
        series[output.name] = dataclasses.replace(mean, edges=fine)
    for parameter, part in placed(model.statement.parameters):
        old, shape = constants[parameter.name], parameter.value.shape
        if parameter.name in few.own:
            value = (weights @ ensemble.values[:, part]).reshape(shape, order="F")
            old = dataclasses.replace(old, value=value)
        constants[parameter.name] = _steeper(old, sense * sums.sensitivities[part])
    for name, constant in briefs[0].constants.items():
        if constant.kind == "output":
            values = weights @ np.array([each.constants[name].value for each in briefs])
            constants[name] = dataclasses.replace(constant, value=values)
    whole = dataclasses.replace(plan, series=series, costates=costates, constants=constants)
    scenarios = Deferred(
        dict(enumerate(briefs)), _Scenario(whole, few, ensemble, lacking), witnesses
    )
    return dataclasses.replace(whole, scenarios=scenarios, weights=weights.tolist())


def _running_outputs(model: Model) -> list[Output]:
    return [each for each in model.statement.outputs if model.scope.is_running(each.symbol)]


def _summed(
    like: Record,
    fine: Array,
    weights: Array,
    lacking: Array,
    runs: Runs,
    numbers: Array,
) -> tuple[list[Brief], _Sums]:
    model = runs.schedule.case.model

    def total(shares: Array, function: Any, edges: Array) -> Array:
        def evaluate(times: Array, left: Array | bool) -> Array:
            return np.tensordot(shares[numbers], function(times, left), 1)

        return interpolation(_POINTS) @ sampled(evaluate, edges[:-1], edges[1:], _POINTS)

    states = total(weights, runs.paths.of_all, like.edges)
    ends, outputs = np.tensordot(weights[numbers], runs.states[:, :2], 1), np.zeros(0)
    if (column := stack([each.symbol for each in _running_outputs(model)])).numel():
        outputs = total(weights, partial(runs.at, column), fine)
    multipliers = np.zeros_like(states), np.zeros_like(ends), np.zeros(model.p.numel())
    if lacking[numbers].any():
        adjoint = adjoint_of(runs)
        multipliers = (
            total(lacking, adjoint.costates, like.edges),
            np.tensordot(lacking[numbers], adjoint.outer, 1),
            lacking[numbers] @ adjoint.in_constants[:, model.nv :],
        )
    return briefs_of(runs, like), _Sums(states, ends, outputs, *multipliers)


def _plus(series: Series, old: Array, edges: Array, coefficients: Array, ends: Array) -> Series:
    """A series of a record with the `old` edges, with a curve on `edges` added to it."""
    own = interpolation(_POINTS) @ series.curve(old).on(edges, _POINTS)
    return dataclasses.replace(
        series, coefficients=own + coefficients, ends=series.ends + ends, edges=None
    )


def _steeper(parameter: Constant, slope: Array) -> Constant:
    if parameter.sensitivity is None:
        return parameter
    more = slope.reshape(parameter.value.shape, order="F")
    return dataclasses.replace(parameter, sensitivity=np.asarray(parameter.sensitivity + more))


class _Scenario:
    """Builds the record of any one. What is the same in all of them has the plan's multipliers."""

    def __init__(self, plan: Record, few: Stack, ensemble: Ensemble, lacking: Array) -> None:
        self._plan, self._ensemble, self._lacking = plan, ensemble, lacking
        self._members = dict(zip(few.numbers, plan.scenarios, strict=True))
        self._own, self._own_constraints = few.own, few.own_constraints

    @guest
    def __call__(self, number: int) -> Record:
        plan, model = self._plan, self._ensemble.schedule.case.model
        record, member = self._ensemble.record(number), self._members.get(number)
        solved, share = member or self._ensemble.like, float(member is not None)
        curves, ends, slopes = self._multipliers(number, record.edges)
        costates, constants = {}, dict(record.constants)
        for state, part in placed(model.states) if plan.costates else ():
            is_own = state.name in self._own
            own = (
                _times(solved.costates[state.name], share) if is_own else plan.costates[state.name]
            )
            more = is_own * curves[..., part], is_own * ends[:, part]
            costates[state.name] = _plus(own, plan.edges, record.edges, *more)
        for parameter, part in placed(model.statement.parameters):
            is_own, name = parameter.name in self._own, parameter.name
            slope = (solved if is_own else plan).constants[name].sensitivity
            slope = None if slope is None else slope * (share if is_own else 1.0)
            own_value = dataclasses.replace(constants[name], sensitivity=slope)
            constants[name] = _steeper(own_value, is_own * slopes[part])
        shares = dict.fromkeys(self._own_constraints, share)
        return dataclasses.replace(
            record,
            constants=constants,
            costates=costates,
            path_multipliers={
                name: _times(each, shares.get(name, 1.0)).pinned(plan.edges)
                for name, each in solved.path_multipliers.items()
            },
            point_multipliers={
                name: each * shares.get(name, 1.0)
                for name, each in solved.point_multipliers.items()
            },
            hamiltonian=plan.hamiltonian and plan.hamiltonian.pinned(plan.edges),
        )

    def _multipliers(self, number: int, edges: Array) -> tuple[Array, Array, Array]:
        """What the solve left out of the costates, their ends and the sensitivities."""
        model = self._ensemble.schedule.case.model
        if not (weight := model.statement.sense * self._lacking[number]):
            return np.zeros((1, 1, model.nx)), np.zeros((2, model.nx)), np.zeros(model.p.numel())
        runs, copy = self._ensemble.run_of(number)
        adjoint = adjoint_of(runs)
        values = sampled(partial(adjoint.costates, copy=copy), edges[:-1], edges[1:], _POINTS)
        found = interpolation(_POINTS) @ values, adjoint.outer[copy], adjoint.in_constants[copy]
        return weight * finite(found[0]), weight * found[1], weight * found[2][model.nv :]


def _times(series: Series, factor: float) -> Series:
    return dataclasses.replace(
        series, coefficients=factor * series.coefficients, ends=factor * series.ends
    )
