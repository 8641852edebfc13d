"""Solve an explicit scheme's programme in its reduced form, with any back end.

Every limit on the states becomes a dense row there, so of many only the nearest are imposed at
first, and any that the answer breaks are added.
"""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array, finite
from transcribe.collocation.reduced import Reduced, candidate_rows
from transcribe.collocation.transcription import Transcription
from transcribe.modelling.case import Bounds
from transcribe.solvers.backends.interface import Backend, Launch, Request, Result, Status
from transcribe.solvers.monitor import Monitor

# This many rows cost less than solving again would.
_CHEAP_ROWS = 250
# With more rows than this, the reduced form has lost its point.
_MOST_ROWS = 3000
# Beyond the cheap ones, a limit is imposed once its slack is under this share of its scale.
_NEAR = 0.02


def solve_reduced(
    backend: Backend, program: Transcription, request: Request, monitor: Monitor
) -> Result:
    candidates, bounds = candidate_rows(program, request.unknowns, request.rows)
    scales = np.append(request.scales.rows, request.scales.unknowns)[candidates]

    def slack(w: Array) -> Array:
        values = np.append(program.assembly.values(w), w)
        return np.minimum(values - bounds.lower, bounds.upper - values)[candidates] / scales

    # The states' own bounds seldom hold anything back, and there is one at every point.
    is_row = candidates < program.layout.rows
    is_kept = is_row & (is_row.sum() <= _CHEAP_ROWS) | (len(candidates) <= _CHEAP_ROWS)
    is_kept |= bounds.lower[candidates] == bounds.upper[candidates]
    is_kept |= slack(request.point.w) < _NEAR * (is_row | (request.launch is Launch.WARM))
    iterations, is_free = 0, request.unknowns.lower < request.unknowns.upper
    while True:
        reduced = Reduced(
            program, request.point.w, is_free, candidates[is_kept], monitor.is_stopping
        )
        result = backend.solve(reduced, _reduced(request, reduced, bounds), monitor)
        iterations += result.iterations
        point = reduced.restored(result.point)
        slacks = finite(slack(point.w))
        # As rows, the states' bounds hold only to the solver's tolerance.
        point = point._replace(w=request.unknowns.clip(point.w))
        result = result._replace(point=point, iterations=iterations)
        if result.status is not Status.CONVERGED or np.all(slacks[~is_kept] > -request.residual):
            return result
        is_kept |= slacks < _NEAR
        if is_kept.sum() > _MOST_ROWS:
            return result._replace(status=Status.FAILED, words="Too many limits on states bind")


def _reduced(request: Request, reduced: Reduced, bounds: Bounds) -> Request:
    return request._replace(
        point=reduced.point(request.point),
        scales=reduced.scales(request.scales),
        unknowns=Bounds(*(side[reduced.decisions] for side in request.unknowns)),
        rows=Bounds(*(side[reduced.kept] for side in bounds)),
        is_lost=None,
    )
