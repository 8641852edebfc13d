"""Try structurally different strategies on a rough copy, and keep those that lead somewhere new."""

from __future__ import annotations

import functools
import logging
import math

import casadi as ca
import numpy as np

from transcribe.arrays import Array, finite
from transcribe.collocation.stiffness import decays
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.solvers.starts.first_mesh import growth
from transcribe.solvers.wide.descent import SAME_DECISIONS, Ends, descend
from transcribe.solvers.wide.shooting import CELLS, TIME_ROOM, Shooting
from transcribe.trajectory.mesh import even_mesh
from transcribe.trajectory.trajectory import Trajectory

log = logging.getLogger("transcribe")

# The effort of every control in each third of the horizon, as a share of its useful range.
_STRATEGIES = (
    *((effort,) * 3 for effort in (0, 1, 2 / 3, 1 / 3)),
    *((1, 1, 0), (0, 1, 1), (1, 0, 0), (0, 0, 1)),
)
# This many more are random, and differ from control to control.
_RANDOM = 4
# Each of those has this many stretches.
_STRETCHES = 5
# A step holds at most this many of the fastest time constants. Runge-Kutta is stable up to 2.78.
_STEP = 1.5
# A step with its gradient takes about this many times the operations of the model's own terms.
_OPERATIONS_A_STEP = 20
# And this many more, for the call.
_OVERHEAD = 200
# An implicit step takes about this many more, times the cube of the number of states.
_TO_SOLVE = 10
# Explicit steps are more accurate, so they may take this many times as long.
_RATHER_EXPLICIT = 3
# Each strategy is tried this often, on average.
_TRIES = 40
# With a budget for fewer tries than this, the strategies could not be told apart.
_FEWEST_TRIES = 10
# The price of a squared relative violation, in costs.
_PRICE = 1000.0
# Under constraints, a first descent at this lower price lets each policy find its way round them.
_LOW_PRICE = 30.0
# That descent has this share of the tries, and so has one from spliced policies.
_BRIEF = 0.4
# A policy that pays more than this share of the cost for its violations is not worth solving from.
_FEASIBLE = 0.05
# Under a penalty a policy may cost this share less than the optimum in its basin.
_CHEATED = 0.01
# Two policies are in one basin unless the cost rises at one of these shares of the way between.
_BETWEEN = np.linspace(0, 1, 10)[1:-1, None]
# A lower ridge than this share of the cost is the roughness of the copy.
_RIDGE = 1e-3
# A policy that is still going down is worth a solve within this share of the known optimum's cost.
_WITHIN_REACH = 0.03
# One that is dearer by more than this many costs is of no interest, even as a runner-up.
_HOPELESS = 5.0
# The best policy is spliced with this many others.
_PARTNERS = 3
# A splice changes over at one of these shares of the horizon.
_CUTS = np.linspace(0, 1, 21)[1:-1, None]
# This many of the cheapest splices are improved.
_SPLICES = 4
# The copy is to be trusted where a simulation confirms its cost to this share.
_FAITHFUL = 0.1
# A copy on which the known optimum is dearer by this share is too coarse to judge the others.
_TOO_COARSE = 0.5


def screened(
    found: Trajectory, cost_size: float, operations: float, has_failed: bool
) -> list[Trajectory] | None:
    """Simulations of rough optima, best first. The basin of `found` is left out unless its solve
    `has_failed`. None if no faithful search can be made within this many `operations`."""
    model, timeline = found.model, found.timeline
    decay = np.max(finite(decays(found) / found.steps)) * found.steps.sum()
    least = max(growth(found) / _STEP, 2 * CELLS, timeline.segments)
    terms = hamiltonian(model).flows.function.n_instructions() + ca.n_nodes(model.rooted_controls)
    size = _OPERATIONS_A_STEP * terms + _OVERHEAD
    explicit, implicit = (max(least, decay / _STEP), size), (least, size + _TO_SOLVE * model.nx**3)
    is_stiff = _RATHER_EXPLICIT * math.prod(implicit) < math.prod(explicit)
    steps, size = implicit if is_stiff else explicit
    # A segment with a free end needs the steps for as long as it may get.
    fewest = 1 + np.floor((timeline.free[:-1] | timeline.free[1:]) * TIME_ROOM * steps)
    count = 1 + len(_STRATEGIES) + _RANDOM
    tries = min(_TRIES * count, operations / (max(steps, fewest.sum()) * size * (1 + 2 * _BRIEF)))
    if not tries >= _FEWEST_TRIES * count:
        return None
    mesh = even_mesh(timeline, math.ceil(steps), fewest.astype(int))
    shooting = Shooting(found, mesh, cost_size, is_stiff)
    ends = _descended(shooting, found, tries)
    costs = cost_size * (ends.merits.value - ends.merits.penalty)
    log.debug("screened on %d steps: %s", steps, np.sort(costs[ends.are_distinct]))

    def confirmed(number: int) -> Trajectory | None:
        run = shooting.simulated(ends.policies[number])
        return run if run and abs(run.cost - costs[number]) < _FAITHFUL * cost_size else None

    gap = (costs[0] - found.cost) / cost_size
    if not gap < _TOO_COARSE or (gap < -_FAITHFUL and not confirmed(0)):
        return None
    basins = sorted(_basins(shooting, ends)[not has_failed :], key=ends.merits.value.__getitem__)
    return list(filter(None, map(confirmed, basins)))


def _descended(shooting: Shooting, found: Trajectory, tries: float) -> Ends:
    """The first policy starts as that of `found`."""
    model, bounds, merit = found.model, shooting.bounds, functools.partial(shooting, price=_PRICE)
    policies = np.array([shooting.own, *_strategies(shooting, model.nu)])
    if len(model.limits.equal) or model.boundary.count or np.isfinite(found.case.final).any():
        lenient = functools.partial(shooting, price=_LOW_PRICE)
        policies = descend(lenient, policies, bounds, _BRIEF * tries).policies
    ends = descend(merit, policies, bounds, tries)
    if len(basins := _basins(shooting, ends)) == 1:
        return ends
    # Where there are several strategies, the best may be one for a while and then another.
    best, *others = ends.policies[sorted(basins, key=ends.merits.value.__getitem__)]
    is_early = np.zeros((len(_CUTS), len(best)), dtype=bool)
    is_early[:, : len(shooting.passed)] = shooting.passed < _CUTS
    masks = np.vstack([is_early, ~is_early])
    splices = np.unique(np.vstack([np.where(masks, x, best) for x in others[:_PARTNERS]]), axis=0)
    splices = splices[
        np.abs(splices[:, None] - ends.policies[basins]).mean(axis=2).min(axis=1) > SAME_DECISIONS
    ]
    cheapest = splices[np.argsort(merit(splices).value)[:_SPLICES]]
    later = descend(merit, np.vstack([ends.policies[basins], cheapest]), bounds, _BRIEF * tries)
    later.has_settled[: len(basins)] |= ends.has_settled[basins]
    return later


def _basins(shooting: Shooting, ends: Ends) -> list[int]:
    """The numbers of the first policy, and of the promising ones that ridges part from it and from
    each other. One that is better than them all needs no ridge."""
    policies, values, kept = ends.policies, ends.merits.value, [0]
    merit = functools.partial(shooting, price=_PRICE)
    is_promising = ends.are_distinct & (ends.merits.penalty < _FEASIBLE)
    # Where the first has not shed its violations, the true optimum sets the standard.
    own = values[0] if values[0] < shooting.to_beat + _FAITHFUL else shooting.to_beat - _CHEATED
    is_promising &= values < own + np.where(ends.has_settled, _HOPELESS, _WITHIN_REACH)
    for number in sorted(1 + np.flatnonzero(is_promising[1:]), key=values.__getitem__):
        ridges = (
            merit(policies[number] + _BETWEEN * (policies[other] - policies[number])).value.max()
            - max(values[number], values[other])
            for other in kept
        )
        is_best = values[number] < values[kept].min(initial=own) - _RIDGE
        if is_best or all(each > _RIDGE for each in ridges):
            kept.append(int(number))
    return kept


def _strategies(shooting: Shooting, controls: int) -> list[Array]:
    """The variables and any free initial states start from where they were. If there are any, two
    more strategies move only them, to each end of their range or else to their size."""
    efforts = [np.outer(each, np.ones(controls)) for each in _STRATEGIES]
    efforts += list(np.random.default_rng(0).random((_RANDOM, _STRETCHES, controls)))
    (lowest, highest), rest = shooting.useful, shooting.own[len(shooting.passed) :]
    shares = (x[(len(x) * shooting.passed).astype(int), shooting.components] for x in efforts)
    policies = [np.append(lowest + each * (highest - lowest), rest) for each in shares]
    for sign, side in zip((-1, 1), shooting.bounds if len(rest) else (), strict=False):
        ends = np.where(np.isfinite(side), side, sign)[len(lowest) :]
        policies.append(np.append(shooting.own[: len(lowest)], ends))
    return policies
