"""Run a problem under a policy that the user gives."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import TINY, Array, lobatto_points, stack
from transcribe.collocation.schemes import HERMITE_SIMPSON
from transcribe.errors import ModelError, SolveError, listing, unknown_name
from transcribe.evidence.faults import undefined_term
from transcribe.evidence.verdict import DEFAULT_TOL
from transcribe.host import guest
from transcribe.modelling.arguments import is_symbolic
from transcribe.modelling.case import Case, as_mapping, bind
from transcribe.modelling.components import slices
from transcribe.modelling.consistency import check_times
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.scope import ANYTHING
from transcribe.modelling.statement import Control
from transcribe.modelling.timeline import Timeline
from transcribe.modelling.values import as_numbers, as_vector, repeated
from transcribe.results.describe import describe
from transcribe.results.solution import Origin, Solution
from transcribe.simulation.breaks import policy_jumps
from transcribe.simulation.integrator import Flow, Inputs, IntegrationFailure, open_loop
from transcribe.simulation.rollout import Policy, auxiliary_errors, roll_out
from transcribe.trajectory.mesh import even_mesh, remesh
from transcribe.trajectory.trajectory import Samples, Trajectory

_FRACTIONS = lobatto_points(6)
_ACCURACY = 1e-11
_INTERPOLATION = 1e-7


@guest
def simulate(
    problem: Problem,
    controls: Mapping[str, Any] | None = None,
    variables: Mapping[str, Any] | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    skip: Collection[str] = (),
) -> Solution:
    """Integrate the problem under a fixed policy. Bounds and constraints are not enforced.

    A control is a constant, a function of time, an expression in the problem's symbols (a feedback
    law) or, if it has `changes_at`, one value for each period. `initial` gives or replaces states'
    initial values, and `skip` names optional impulses that do not happen.
    """
    model = compiled(problem)
    skipped = frozenset([skip] if isinstance(skip, str) else skip)
    for name in skipped - set(model.optional):
        raise unknown_name("optional impulse", name, model.optional)
    case = bind(model.skipping(skipped), parameters)
    given = {"controls": controls, "variables": variables, "initial": initial}
    return simulate_case(case, *(as_mapping(value, name) for name, value in given.items()))


def simulate_case(
    case: Case, controls: dict[str, Any], variables: dict[str, Any], initial: dict[str, Any]
) -> Solution:
    values = _variables(case, variables)
    start = _initial_state(case, values, initial)
    flow, inputs = _controls(case, values, controls)
    policy = Policy(flow, inputs, start, values)
    try:
        trajectory = _resolved(case, policy)
    except IntegrationFailure as failure:
        raise SolveError(_explain(case, policy, failure)) from None
    if not np.isfinite(trajectory.cost):
        raise SolveError(f"The objective is {trajectory.cost} under this policy.")
    record = describe(trajectory, None, "simulated", 1e3 * _ACCURACY, "LSODA", 0)
    return Solution(record, Origin(trajectory, HERMITE_SIMPSON, DEFAULT_TOL))


def _timeline(case: Case, variables: Array) -> Timeline:
    events, times = case.model.events, case.event_times(variables)
    required = np.flatnonzero(events.required)
    check_times([events.names[index] for index in required], times[required], times[required])
    return Timeline(case, times, as_given=True)


def _resolved(case: Case, policy: Policy) -> Trajectory:
    """Integrate on finer meshes until the polynomials kept follow the true curves."""
    timeline = _timeline(case, policy.variables)
    mesh, jumps, none = even_mesh(timeline, 200), policy_jumps(case, timeline, policy), np.zeros(0)
    mesh = remesh(mesh, timeline, np.ones(mesh.intervals), jumps, none)
    for _ in range(8):
        trajectory = roll_out(case, timeline, mesh, policy, _FRACTIONS, _ACCURACY)
        policy, trajectory = _match_auxiliaries(policy, trajectory)
        parts = np.ones(mesh.intervals)
        for curve in (trajectory.states, trajectory.controls):
            # The highest difference of the coefficients is the size of the highest term.
            top = np.abs(np.diff(curve.coefficients, len(_FRACTIONS) - 1, axis=1))[:, 0] / 5e3
            sizes = np.abs(curve.coefficients).max(axis=(0, 1)) + TINY
            worst = np.max(top / sizes, axis=1, initial=0.0)
            parts = np.maximum(parts, np.minimum(np.ceil((worst / _INTERPOLATION) ** 0.2), 8))
        if parts.max() == 1 or parts.sum() > 20_000 + timeline.segments:
            break
        mesh = remesh(mesh, timeline, parts, jumps, none)
    return trajectory


def _match_auxiliaries(policy: Policy, trajectory: Trajectory) -> tuple[Policy, Trajectory]:
    """Where the dynamics use a reading of the trajectory, repeat until the two agree."""
    for _ in range(100):
        errors = auxiliary_errors(trajectory)
        if np.all(np.abs(errors) <= 1e-9 * np.abs(policy.variables)):
            return policy, trajectory
        policy = policy._replace(variables=policy.variables + errors)
        trajectory = roll_out(
            trajectory.case, trajectory.timeline, trajectory.mesh, policy, _FRACTIONS, _ACCURACY
        )
    raise SolveError("The dynamics depend on readings of the trajectory that do not converge.")


def _variables(case: Case, given: dict[str, Any]) -> Array:
    model = case.model
    declared = slices(model.statement.variables)
    values, is_known = (
        np.ones(model.nv),
        model.idle_variables | (np.ptp(case.variables, axis=0) == 0),
    )
    values = case.variables.clip(values)
    for name, value in given.items():
        if name not in declared:
            raise unknown_name("variable", name, declared)
        part = declared[name]
        values[part], is_known[part] = (
            as_vector(value, len(values[part]), f"Variable {name!r}"),
            True,
        )
    if missing := [name for name, part in declared.items() if not is_known[part].all()]:
        raise ModelError(
            f"A simulation needs a value for {listing(missing)}: variables={{{missing[0]!r}: ...}}."
        )
    return values


def _initial_state(case: Case, variables: Array, given: dict[str, Any]) -> Array:
    values, declared = case.initial_values(variables), slices(case.model.states)
    for name, value in given.items():
        if name not in declared:
            raise unknown_name("state", name, declared)
        part = declared[name]
        values[part] = as_vector(value, len(values[part]), f"The initial value of {name!r}")
    if missing := [name for name, part in declared.items() if np.isnan(values[part]).any()]:
        raise ModelError(
            f"A simulation needs an initial value for {listing(missing)}: "
            f"initial={{{missing[0]!r}: ...}}."
        )
    return values


def _controls(case: Case, variables: Array, given: dict[str, Any]) -> tuple[Flow, Inputs]:
    model, places = case.model, slices(case.model.controls)
    for name in given.keys() - places.keys():
        raise unknown_name("control", name, places)
    constant, laws = np.zeros(model.nu), []
    functions: list[tuple[slice, Callable[[float], Any], str]] = []
    for control in model.controls:
        name, part, what = control.name, places[control.name], f"Control {control.name!r}"
        lower, upper = (bound[part] for bound in case.declared["controls"])
        if name not in given and np.any(lower < upper):
            raise ModelError(f"A simulation needs a policy for {name!r}: controls={{{name!r}: 0}}.")
        value, law = given.get(name, lower), control.symbol
        if is_symbolic(value):
            law = model.scope.column(value, what, ANYTHING - {"control", "reading"})
            if law.numel() not in (1, control.size):
                raise ModelError(f"{what} has {law.numel()} components; expected {control.size}.")
        elif callable(value) and not isinstance(value, ca.DM):
            _check_takes_time(value, what)
            functions.append((part, value, what))
        elif control.changes_at is not None and np.size(value) > control.size:
            functions.append((part, _by_period(case, variables, control, value), what))
        else:
            constant[part] = as_vector(value, control.size, what)
        laws.append(repeated(law, control.size))

    def at(time: float) -> Array:
        values = constant.copy()
        for part, function, what in functions:
            values[part] = as_vector(
                function(time), part.stop - part.start, f"{what} at t={time:g}"
            )
        return values

    is_open = not any(map(is_symbolic, given.values()))
    return open_loop(model) if is_open else Flow(model, stack(laws)), at if functions else constant


def _check_takes_time(function: Callable[..., Any], what: str) -> None:
    try:
        inspect.signature(function).bind(0.0)
    except TypeError:
        raise ModelError(
            f"{what} must be a function of time alone. For a feedback law, give an expression in "
            "the problem's symbols."
        ) from None
    except ValueError:
        pass  # Some built-in functions do not tell their signatures.


def _by_period(
    case: Case, variables: Array, control: Control, value: Any
) -> Callable[[float], Array]:
    times = case.event_times(variables)
    dates = np.unique(times[case.model.events.changes[control.name]])
    dates = dates[(dates > times[0]) & (dates < times[1])]
    table = as_numbers(value, f"Control {control.name!r}")
    if table.size != (len(dates) + 1) * control.size or len(table) != len(dates) + 1:
        raise ModelError(
            f"Control {control.name!r} has {len(dates) + 1} periods in the horizon, but got "
            f"values of shape {table.shape}."
        )
    return lambda time: table[np.searchsorted(dates, time, side="right")]


def _explain(case: Case, policy: Policy, failure: IntegrationFailure) -> str:
    timeline = _timeline(case, policy.variables)
    segment = np.searchsorted(timeline.times[1:-1], [failure.time], side="right")
    x, t = failure.state[None, : case.model.nx], np.array([[failure.time]])
    signals = timeline.signals(segment, t[0])
    inputs = policy.inputs(failure.time) if callable(policy.inputs) else policy.inputs
    constants = np.concatenate([policy.variables, case.p])
    (u,) = policy.flow.controls(x, inputs[None], t, signals, constants)
    cause = undefined_term(case.model, Samples(x, u, t, signals), constants)
    cause = (
        cause
        or f"the integrator cannot get past t={failure.time:g}: a state blows up there, "
        "or a step in the rates makes it chatter"
    )
    return f"The simulation failed: {cause}. Check the policy, and the model's domain."
