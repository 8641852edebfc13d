"""What to do next about a pass. Each step is a function that offers starts, or declines."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from transcribe.evidence.conditions import CONSTANCY
from transcribe.evidence.verdict import FIXED_MESH_ERROR, Doubt
from transcribe.solvers.backends.interface import Launch
from transcribe.solvers.refinement.degrees import with_degrees
from transcribe.solvers.refinement.history import History
from transcribe.solvers.refinement.next_mesh import has_loose_switch, next_mesh, sliding_mesh
from transcribe.solvers.refinement.records import Pass, Start
from transcribe.solvers.refinement.warm_starts import warm_starts
from transcribe.solvers.settings import Settings
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import Mesh, even_mesh

# A large mesh that was asked for is reached in steps of this factor, which is quicker than a cold
# start on it, and tells how long it will take.
MESH_FACTOR = 10
# A pass has gone astray if its error has grown by this factor, and is no longer slight.
_ASTRAY = 100
# An error under this is slight.
_SLIGHT_ERROR = 1e-3
# A pass that gains this share of the cost has gained more than a coarse mesh could explain.
_REFUTING = 1e-2
# A move to distant controls must gain this share of the estimated error.
_ESCAPE_GAIN = 0.01
# A slide must gain this share. One that gains less is only exploiting the mesh.
_SLIDE_GAIN = 0.3
# H's unsteadiness is worth sliding for once its square is this share of the estimated error.
_CREEPING = 0.1
# What a jump in H costs depends on a curvature that is not known, so a slide is tried from this
# share of the jump that the verdict allows.
_SUSPECT = 0.3


class Offer(NamedTuple):
    """The first of `starts` whose pass it `accepts` is kept. That pass `is_fresh` if its error
    cannot be compared with earlier ones."""

    starts: list[Start]
    accepts: Callable[[Pass], bool]
    is_fresh: bool = False


def enlarge(found: Pass, history: History, settings: Settings) -> Offer | None:
    """Go on towards the mesh that was asked for."""
    if history.largest >= (wanted := settings.intervals or 0):
        return None
    mesh = even_mesh(found.trajectory.timeline, min(MESH_FACTOR * history.largest, wanted))
    return _again(found, mesh, settings)._replace(is_fresh=True)


def polish(found: Pass, history: History, settings: Settings) -> Offer | None:
    """A rough pass is never the last."""
    mesh = found.trajectory.mesh
    if not settings.adaptive:
        is_done = not found.is_rough and found.is_accurate
        return None if is_done else _again(found, mesh, settings)._replace(is_fresh=True)
    if not (found.is_rough and found.is_accurate):
        return None
    finer = next_mesh(found, settings.tol, settings.max_intervals, history.is_struggling)
    return _again(found, finer or mesh, settings)


def sharpen(found: Pass, history: History, settings: Settings) -> Offer | None:
    """The cost is accurate before the switches are on mesh points."""
    if not settings.adaptive or not found.is_accurate or len(history.accepted) == 1:
        return None
    if not has_loose_switch(found, settings.tol):
        return None
    mesh = next_mesh(found, settings.tol, settings.max_intervals, history.is_struggling)
    if mesh is None:
        return None
    return Offer(_again(found, mesh, settings).starts[:1], lambda new: new.is_accurate)


def escape(found: Pass, history: History, settings: Settings) -> Offer | None:
    """Leave a saddle, or controls that sit in a poor local minimum of H."""
    verdict, trajectory, estimate = found.verdict, found.trajectory, found.verdict.estimate
    start = found.start._replace(mesh=trajectory.mesh, protect=True)
    if verdict.doubt is Doubt.SADDLE and verdict.downhill is not None:
        start = start._replace(guess=verdict.downhill, launch=Launch.NEAR)
        return Offer([start], _lower_than(found, 0.0), is_fresh=True)
    if verdict.is_optimal or not estimate.is_mostly_trapped:
        return None
    controls = trajectory.controls.coefficients.copy()
    controls[estimate.is_trapped] = estimate.better_controls[estimate.is_trapped, None]
    # With the cost that is expected there, or the solve would be given up as having strayed.
    cost = trajectory.cost - estimate.gap[estimate.is_trapped].sum()
    guess = dataclasses.replace(
        trajectory, controls=Curve(trajectory.mesh.edges, controls), cost=cost
    )
    start = start._replace(guess=guess, launch=Launch.WARM, distance=_SLIGHT_ERROR)
    return Offer([start], _lower_than(found, _ESCAPE_GAIN * min(found.error, 1.0)))


def slide(found: Pass, history: History, settings: Settings) -> Offer | None:
    """Where H jumps, let the solver move the mesh. A switch or a steep front cannot leave the fine
    intervals that were made for it, and would otherwise creep a little with each new mesh."""
    if not settings.adaptive or found.is_rough or found.error > _SLIGHT_ERROR:
        return None
    if found.start.scheme.is_explicit:
        # Its steps take the times of a mesh that stands still.
        return None
    constancy = found.verdict.conditions[CONSTANCY]
    if constancy.value < _SUSPECT * constancy.limit or constancy.value**2 < _CREEPING * found.error:
        return None
    # Close switches move as one, and every other time each by itself.
    mesh = sliding_mesh(found.trajectory, constancy.time or 0.0, history.taken["slide"] % 2 == 0)
    if not mesh.sliding:
        return None
    start = _again(found, mesh, settings).starts[0]
    start = start._replace(distance=max(start.distance, constancy.value**2))
    gains = _lower_than(found, _SLIDE_GAIN * found.error)

    def ends_doubt(new: Pass) -> bool:
        is_no_worse = new.trajectory.cost < found.trajectory.cost + new.barrier
        return is_no_worse and new.is_optimal and not found.is_optimal

    return Offer([start], lambda new: gains(new) or ends_doubt(new), is_fresh=True)


def refine(found: Pass, history: History, settings: Settings) -> Offer | None:
    """Spread the error over a new mesh."""
    if not settings.adaptive or found.is_optimal:
        return None
    # A condition that fails with a small error wants a finer mesh than the error does.
    tol = min(settings.tol, found.error) if found.is_accurate else settings.tol
    # Where only the states or the limits fall short, the cost's accuracy is not to be risked.
    nested = history.is_struggling or (found.error <= settings.tol and not found.is_accurate)
    if (mesh := next_mesh(found, tol, settings.max_intervals, nested)) is None:
        return None
    offer = _again(found, mesh, settings)
    has_needed_protection = (
        found.start.protect and not found.is_rough and found.error < _SLIGHT_ERROR
    )
    return offer._replace(starts=offer.starts[1:]) if has_needed_protection else offer


# In order of precedence, each with the most times that it is taken for one start, and a test that
# fails without it.
STEPS = {
    enlarge: 6,  # test_any_mesh_and_any_population
    polish: 2,  # test_order_of_convergence
    sharpen: 1,  # test_a_singular_arc_does_not_ring
    escape: 8,  # test_a_saddle_is_seen_through_the_noise_on_idle_controls
    slide: 5,  # test_stiffness_turns_the_solver_to_radau
    refine: 30,  # test_catalogue
}


def _again(found: Pass, mesh: Mesh, settings: Settings) -> Offer:
    scheme, error = found.start.scheme, found.error
    mesh = with_degrees(mesh, found.verdict.estimate, scheme)
    ceiling = max(_ASTRAY * error, _SLIGHT_ERROR if settings.adaptive else FIXED_MESH_ERROR)
    starts = warm_starts(found.trajectory, mesh, scheme, error, settings)

    def accepts(new: Pass) -> bool:
        # One that is surely cheaper refutes the last, however large its own relative error.
        is_cheaper = new.highest < found.lowest - found.verdict.estimate.cost_size * _REFUTING
        return new.converged and (new.error < ceiling or is_cheaper)

    return Offer(starts, accepts)


def _lower_than(found: Pass, gain: float) -> Callable[[Pass], bool]:
    ceiling = found.trajectory.cost - gain * found.verdict.estimate.cost_size
    return lambda new: new.converged and new.trajectory.cost < ceiling
