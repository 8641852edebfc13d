"""The cost to go without an end: the limit of longer and longer horizons.

Where states drift slowly, repeating Bellman's step would take thousands of sweeps. So what a sweep
changes is carried on along the present law's paths, by a plain matrix that is fifty times cheaper.
This is from Puterman and Shin, "Modified policy iteration algorithms for discounted Markov decision
problems". Around an equilibrium that the control holds, the matrix is too unlike the true step. The
changes then stop shrinking, and sweeps alone finish the work.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from transcribe.arrays import Array
from transcribe.errors import SolveError
from transcribe.laws.grid import EXTINCT
from transcribe.laws.law import FEASIBLE, Law
from transcribe.solvers.bellman.choice import Outlook
from transcribe.solvers.bellman.design import Design
from transcribe.solvers.bellman.paths import acted, flowed
from transcribe.solvers.bellman.system import CLEAR

# A change is carried on after this many sweeps.
_SWEEPS = 4
# At first for this many spans, and twice as far in each round, up to as long as paths are followed.
_FIRST_CARRY = 0.25
# From this round on, a carry that has made the changes grow is undone, and is the last.
_FIRST_CHECKED = 5
# They have grown if their sum is this many times its least. Less may be only flicker.
_GROWN = 2.0
# A round of sweeps alone is this many spans long.
_PLAIN = 0.25
# It has settled once the longest carry would change the usual probe by less than this share.
_SETTLED = 2e-4
# And none by more than this.
_RESTLESS = 3e-3
# Where decisions tie, it flickers for ever. So the pace over this many rounds of sweeps counts too.
_PATIENCE = 8
# But a slow drift one way is followed for this many rounds.
_DRIFTING_ROUNDS = 60
# The violations have settled if this share of them changes by less than it takes to be infeasible.
_MOST = 0.99
# Paths are given this many spans to come to rest.
_TO_REST = 30
# They have if they are spread over no more than this many cells.
_AT_REST = 2.0
# It gives up after this many rounds.
_MOST_ROUNDS = 400


class Settled(NamedTuple):
    """If it `is_drifting`, the values were still moving slowly one way."""

    outlooks: list[Outlook]
    sweeps: int
    is_drifting: bool


def settled(
    design: Design,
    law: Law,
    outlooks: list[Outlook],
    sweep: Callable[[list[Outlook]], list[Outlook]],
) -> Settled:
    """Each `sweep` rewrites the last decisions of the `law`."""
    watch, per_span = _Watch(design, law), design.span / design.step
    history, sweeps, is_carrying = [watch.at_probes(outlooks[0].values)], 0, True
    uncarried, least = outlooks, np.inf
    for number in range(1, _MOST_ROUNDS + 1):
        first, count = outlooks[0], _SWEEPS if is_carrying else math.ceil(_PLAIN * per_span)
        for _ in range(count):
            before = outlooks
            outlooks = sweep([each._replace(values=watch.fading * each.values) for each in before])
        sweeps, is_feasible = sweeps + count, watch.feasible_probes(outlooks[0])
        if not is_feasible.any():
            return Settled(outlooks, sweeps, False)

        change = np.array([x.values - y.values for x, y in zip(outlooks, before, strict=True)])
        carry = min(_FIRST_CARRY * 2.0 ** (number - 1), watch.furthest)
        added, spans = 0 * change, carry if is_carrying else count / per_span
        if is_carrying:
            size = np.abs(change[0, watch.feasible_nodes(outlooks[0])]).sum()
            if number >= _FIRST_CHECKED and size > _GROWN * least:
                outlooks, is_carrying = uncarried, False
                history = [watch.at_probes(outlooks[0].values)]
                continue
            least, uncarried = min(size, least if number >= _FIRST_CHECKED else np.inf), outlooks
            added, change = _carried(design, law, change, round(spans * per_span))
        added += watch.still_to_come(change[0], is_feasible)
        outlooks = [x._replace(values=x.values + y) for x, y in zip(outlooks, added, strict=True)]

        history.append(watch.at_probes(outlooks[0].values))
        if carry == watch.furthest:
            are_alike = _are_alike(first.violations, outlooks[0].violations)
            is_slow, is_drifting = watch.pace(np.array(history)[:, is_feasible], spans, are_alike)
            if is_slow and (not is_drifting or number >= _DRIFTING_ROUNDS):
                starts = design.survey.probes[is_feasible]
                return Settled(_anchored(design, law, outlooks, starts), sweeps, is_drifting)
    raise SolveError(
        "The cost to go never settles. A cost that goes on for ever needs a discount, such as "
        "casadi.exp(-0.03 * p.t). Or give the horizon an end.",
        reason="unsettled",
    )


class _Watch:
    """Reads the tables at the probes. `fading` is the discount over one step, and `furthest` the
    longest carry, in spans."""

    def __init__(self, design: Design, law: Law) -> None:
        self._survey, self._grid = survey, grid = design.survey, design.grid
        self.fading = math.exp(-survey.discount * design.step)
        self.furthest = (design.lasts - law.times[-1]) / design.span
        self._probes, points = grid.interpolation(survey.probes), grid.points()
        self._is_inside = np.all(
            (points >= survey.box.lower) & (points <= survey.box.upper), axis=1
        )
        extinct = (survey.is_log & (points < EXTINCT)) @ 2 ** np.arange(len(survey.is_log))
        self._faces = [extinct == each for each in np.unique(extinct) if each]

    def at_probes(self, table: Array) -> Array:
        return self._probes @ self._grid.with_bends(table).ravel()

    def feasible_probes(self, outlook: Outlook) -> Array:
        if outlook.violations is None:
            return np.ones(len(self._survey.probes), dtype=bool)
        return self.at_probes(outlook.violations) <= FEASIBLE

    def feasible_nodes(self, outlook: Outlook) -> Array:
        """Of those in the region."""
        return self._is_inside & (outlook.violations is None or outlook.violations <= FEASIBLE)

    def still_to_come(self, change: Array, is_feasible: Array) -> Array | float:
        """Under a discount all paths gain much the same in the end, and the rest is a geometric
        series. Those on which a state is extinct have an end of their own."""
        if self.fading == 1:
            return 0.0
        gains = np.full(len(change), np.median(self.at_probes(change)[is_feasible]))
        for face in self._faces:
            gains[face] = np.median(change[face])
        return gains * self.fading / (1 - self.fading)

    def pace(self, history: Array, spans: float, are_alike: bool) -> tuple[bool, bool]:
        """Whether the values at the probes move slowly enough, and whether all one way."""

        def moved(rounds: int) -> Array:
            change = np.abs(history[-1] - history[-1 - rounds]) / self._survey.sizes(history[-1])
            return change * self.furthest / (rounds * spans)

        if are_alike and np.median(moved(1)) <= _SETTLED and moved(1).max() <= _RESTLESS:
            return True, False
        if len(history) <= _PATIENCE:
            return False, False
        usual, steps = np.median(moved(_PATIENCE)), np.diff(history[-1 - _PATIENCE :], axis=0)
        is_one_way = abs(np.sign(np.median(steps, axis=1)).sum()) == _PATIENCE
        return bool(usual <= _RESTLESS), bool(usual > _SETTLED and is_one_way)


def _carried(design: Design, law: Law, change: Array, steps: int) -> tuple[Array, Array]:
    """The sum of the changes that would follow over these many steps, and the last of them."""
    onwards = math.exp(-design.survey.discount * design.step) * _transitions(design, law)
    total, last = np.zeros(change.size), change.ravel()
    for _ in range(steps):
        total += (last := onwards @ last)
    return total.reshape(change.shape), last.reshape(change.shape)


def _anchored(design: Design, law: Law, outlooks: list[Outlook], starts: Array) -> list[Outlook]:
    """Without a discount, any constant added to the values solves Bellman's equation too, and small
    errors gather in it. Where all paths come to rest at one state, only the final cost is left."""
    survey, grid = design.survey, design.grid
    if survey.discount:
        return outlooks
    backwards, (nodes, weights) = _transitions(design, law).T.tocsr(), grid.around(starts)
    shares = np.bincount(nodes.ravel(), weights.ravel() / len(starts), backwards.shape[0])
    for _ in range(round(_TO_REST * design.span / design.step)):
        shares = backwards @ shares
    modes, *places = np.unravel_index(np.arange(len(shares)), (len(outlooks), *grid.shape))
    if any(np.cov(each, aweights=shares, ddof=0) > _AT_REST**2 for each in places):
        return outlooks
    mode, rest = round(float(shares @ modes)), shares @ np.tile(grid.points(), (len(outlooks), 1))
    final_cost = survey.system.final.once(rest, survey.moment(law.times[-1]))[0]
    offset = grid.at(outlooks[mode].values, rest[None]) - final_cost
    return [each._replace(values=each.values - offset) for each in outlooks]


def _transitions(design: Design, law: Law) -> csr_array:
    """From each mode and node to those around where one step of the law ends."""
    grid, step, count = design.grid, len(law.times) - 1, law.values.shape[1]
    points, modes = np.tile(grid.points(), (count, 1)), np.repeat(np.arange(count), grid.size)
    points, modes, _, _ = acted(design, law, step, law.times[-1], points, modes)
    after = flowed(design, law, step, law.times[-1], design.step, points, modes)[0].after
    nodes, weights = grid.around(np.where(np.isfinite(after), after, points))
    starts = np.arange(len(points) + 1) * len(nodes)
    entries = weights.T.ravel(), (nodes + grid.size * modes).T.ravel(), starts
    return csr_array(entries, shape=(len(points), len(points)))


def _are_alike(first: Array | None, second: Array | None) -> bool:
    one, other = (CLEAR if each is None else each for each in (first, second))
    return bool(np.quantile(np.abs(one - other), _MOST) <= FEASIBLE)
