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
# The violations have settled if this share of them changes by less than it takes to be infeasible.
_MOST = 0.99
# Paths are given this many spans to come to rest.
_TO_REST = 30
# They have if they are spread over no more than this many cells.
_AT_REST = 2.0
# But a slow drift one way is followed for this many rounds.
_DRIFTING_ROUNDS = 60
# It gives up after this many rounds.
_MOST_ROUNDS = 400


def settled(
    design: Design,
    law: Law,
    outlooks: list[Outlook],
    sweep: Callable[[list[Outlook]], list[Outlook]],
) -> tuple[list[Outlook], int, bool]:
    """With the number of sweeps, and whether it was still drifting one way. Each `sweep` rewrites
    the last decisions of the `law`."""
    survey, grid, per_span = design.survey, design.grid, design.span / design.step
    fading, probes = math.exp(-survey.discount * design.step), grid.interpolation(survey.probes)
    points, furthest = grid.points(), (design.lasts - law.times[-1]) / design.span
    is_inside = np.all((points >= survey.box.lower) & (points <= survey.box.upper), axis=1)

    # Where a state is extinct it stays so, and paths have another end.
    extinct = (survey.is_log & (points < EXTINCT)) @ 2 ** np.arange(len(survey.is_log))
    faces = [extinct == each for each in np.unique(extinct) if each]

    def at_probes(table: Array) -> Array:
        return probes @ grid.with_bends(table).ravel()

    history, sweeps, is_carrying, least = [at_probes(outlooks[0].values)], 0, True, np.inf
    uncarried = outlooks
    for number in range(1, _MOST_ROUNDS + 1):
        first, count = outlooks[0], _SWEEPS if is_carrying else math.ceil(_PLAIN * per_span)
        for _ in range(count):
            before = outlooks
            outlooks = sweep([each._replace(values=fading * each.values) for each in before])
        sweeps += count
        violations = outlooks[0].violations
        counts = (
            np.full(len(survey.probes), True)
            if violations is None
            else at_probes(violations) <= FEASIBLE
        )
        if not counts.any():
            return outlooks, sweeps, False
        change = np.array([x.values - y.values for x, y in zip(outlooks, before, strict=True)])
        spans = (
            min(_FIRST_CARRY * 2.0 ** (number - 1), furthest) if is_carrying else count / per_span
        )
        added, last = 0 * change, change
        if is_carrying:
            watched = is_inside if violations is None else is_inside & (violations <= FEASIBLE)
            size = np.abs(change[0, watched]).sum()
            if number >= _FIRST_CHECKED and size > _GROWN * least:
                outlooks, is_carrying, history = uncarried, False, [at_probes(uncarried[0].values)]
                continue
            least, uncarried = min(size, least if number >= _FIRST_CHECKED else np.inf), outlooks
            added, last = _carried(design, law, change, round(spans * per_span))
        if fading < 1:
            # All paths gain much the same in the end, and the rest is a geometric series.
            gains = np.full(grid.size, np.median(at_probes(last[0])[counts]))
            for face in faces:
                gains[face] = np.median(last[0, face])
            added += gains * fading / (1 - fading)
        outlooks = [x._replace(values=x.values + y) for x, y in zip(outlooks, added, strict=True)]
        history.append(now := at_probes(outlooks[0].values))
        for back in (1, _PATIENCE):
            if len(history) > back and _FIRST_CARRY * 2.0 ** (number - 1) >= furthest:
                moved = np.abs(now - history[-1 - back])[counts] / survey.sizes(now[counts])
                pace = np.quantile(moved, [0.5, 1.0]) * furthest / (back * spans)
                limits = [_SETTLED, _RESTLESS] if back == 1 else [_RESTLESS, np.inf]
                if np.all(pace <= limits) and (
                    back > 1 or _are_alike(first.violations, violations)
                ):
                    ways = np.sign(
                        np.median(np.diff(history[-1 - back :], axis=0)[:, counts], axis=1)
                    )
                    is_drifting = bool(pace[0] > _SETTLED and abs(ways.sum()) == back)
                    if is_drifting and number < _DRIFTING_ROUNDS:
                        continue
                    return (
                        _anchored(design, law, outlooks, survey.probes[counts]),
                        sweeps,
                        is_drifting,
                    )
    raise SolveError(
        "The cost to go never settles. A cost that goes on for ever needs a discount, such as "
        "casadi.exp(-0.03 * p.t). Or give the horizon an end.",
        reason="unsettled",
    )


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
