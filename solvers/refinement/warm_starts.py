"""Starts from a guess that has multipliers."""

from __future__ import annotations

from transcribe.collocation.schemes import Scheme
from transcribe.solvers.backends.interface import Launch
from transcribe.solvers.refinement.bounds import has_unprotected
from transcribe.solvers.refinement.next_mesh import best_gain
from transcribe.solvers.refinement.records import Start
from transcribe.solvers.settings import Settings
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Trajectory

# A guess with a larger error than this is too far off to leave compartments unprotected.
_FAR_OFF = 3e-2
# The share of the error that a finer mesh can at best reach, to which it is worth solving.
_WORTH_SOLVING = 1e-2
# A fixed mesh is solved to this share of its own error.
_OF_FIXED_ERROR = 3e-3
# That error is taken as at most this.
_LARGEST_FIXED_ERROR = 1e-3
# Its guess is on that very mesh, so is at most this far from the answer.
_ON_FIXED_MESH = 1e-5
# A warm start that needs more than this is crawling, and is better judged as it stands.
_ITERATIONS = {Launch.WARM: 100, Launch.PATIENT: 300}


def warm_starts(
    guess: Trajectory, mesh: Mesh, scheme: Scheme, error: float, settings: Settings
) -> list[Start]:
    """For a guess with this relative error: as stated, then with more and more care."""
    distance = min(error, 1.0)
    accuracy = _WORTH_SOLVING * distance * best_gain(scheme, distance)
    if not settings.adaptive:
        accuracy = _OF_FIXED_ERROR * settings.barrier_share * min(distance, _LARGEST_FIXED_ERROR)
        distance = min(distance, _ON_FIXED_MESH)
    ways = [
        (Launch.WARM, False),
        (Launch.WARM, True),
        (Launch.PATIENT, True),
        (Launch.PATIENT, False),
    ]
    if not has_unprotected(guess, scheme):
        ways = [ways[0], ways[-1]]
    elif error > _FAR_OFF:
        ways = ways[1:]
    accuracy = max(accuracy, settings.accuracy)
    return [
        Start(guess, mesh, scheme, accuracy, launch, protect, distance, _ITERATIONS[launch])
        for launch, protect in ways
    ]
