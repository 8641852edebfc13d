"""Derivatives on finer and finer meshes, until they settle.

A mesh that is good for the cost need not be good for a derivative: a regulator at rest needs no
mesh at all, but its gain does.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array, finite, remembered
from transcribe.collocation.schemes import HERMITE_SIMPSON
from transcribe.errors import AccuracyWarning, ModelError, SolveError
from transcribe.host import warn
from transcribe.results.record import Record
from transcribe.results.solution import Origin
from transcribe.solvers.derivatives.tangent import Tangent
from transcribe.solvers.settings import make_settings
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Trajectory

# Meshes are halved until a derivative changes by less than this share of its largest value.
_SETTLED = 5e-4
# At most this many are tried.
_MOST_MESHES = 7
# After the second, none has more values of states and controls than this.
_MOST_VALUES = 20_000
# A larger change than this, from mesh to mesh or from side to side, is worth a warning.
_DOUBTFUL = 0.02
# One that still changes by this share has no value.
_MEANINGLESS = 0.3
# A derivative is negligible if a large change of the parameter moves its quantity by this share.
_NEGLIGIBLE = 1e-4
# A time this share of the horizon from a switch is on one side of it, however the switch is nudged.
_BESIDE = 1e-7
# A derivative's largest value is sought at this many times.
_PROBES = 41

# From a record and some times to a row of values for each.
Reader = Callable[[Record, Array], Array]


class Cause(NamedTuple):
    """A direction in which the parameters may change, and a change that counts as large."""

    direction: Array
    size: float


def settled_slopes(
    origin: Origin, causes: Sequence[Cause], read: Reader, times: Array, what: str
) -> Array:
    """In the shape (times, components, causes). `what` names them in a warning."""
    start, end = origin.trajectory.knot_times[[0, -1]]
    asked = np.append(times, np.linspace(start, end, _PROBES))
    found: list[tuple[Array, Array, Array, Array]] = []
    for tangent in _tangents(origin):
        rising, falling, least = _slopes(tangent, causes, read, asked)
        # A high quantile is not misled by one probe that falls on a switch.
        sizes = np.maximum(np.quantile(np.abs(finite(rising[len(times) :])), 0.9, axis=0), least)
        rising, falling = rising[: len(times)], falling[: len(times)]
        sizes = np.maximum(sizes, np.abs(finite(rising)))
        change = np.abs(rising - (found[-1][1] if found else np.inf)) / sizes
        found.append((np.nan_to_num(change, nan=np.inf), rising, falling, sizes))
        if np.all(change <= _SETTLED):
            break
    if len(found) < 2:
        raise SolveError(f"The optimum was not found again to the digits that {what} needs.")
    # Along a limit on the states, rounding may take over on the finest meshes.
    change, rising, falling, sizes = min(found[::-1], key=lambda x: min(x[0].max(), _DOUBTFUL))
    if (is_parted := np.abs(rising - falling) > _DOUBTFUL * sizes).any():
        place = np.unravel_index(is_parted.argmax(), is_parted.shape)
        warn(
            f"{what[0].upper()}{what[1:]} is one-sided{_when(times, is_parted)}: a limit is just "
            f"met, so that an arc begins or ends. It is {rising[place]:.4g} for a rise, which is "
            f"what is returned, but {falling[place]:.4g} for a fall.",
            AccuracyWarning,
        )
    elif (is_doubtful := change > _DOUBTFUL).any():
        warn(
            f"{what[0].upper()}{what[1:]} does not settle as the mesh is refined"
            f"{_when(times, is_doubtful)}; it last changed by {min(change.max(), 10):.0%}. It is "
            "one-sided where an arc begins or ends, and may be infinite on a singular arc or a "
            f"limit on the states. Where it changed by over {_MEANINGLESS:.0%}, it is NaN.",
            AccuracyWarning,
        )
    return np.where((change > _MEANINGLESS) & ~is_parted, np.nan, rising)


def _when(times: Array, is_marked: Array) -> str:
    own = times[is_marked.any(axis=(1, 2))]
    if len(times) == 1:
        return ""
    return f" at t={own[0]:g}" + f" and {len(own) - 1} more of the times" * (len(own) > 1)


def _slopes(
    tangent: Tangent, causes: Sequence[Cause], read: Reader, times: Array
) -> tuple[Array, Array, Array]:
    """For a rise and for a fall; and the least that is not negligible."""
    trajectory = tangent.trajectory
    edges = trajectory.time(trajectory.mesh.edges[trajectory.mesh.jumps | trajectory.mesh.is_knot])
    is_changed = np.any([each.direction for each in causes], axis=0)
    has_free_edges = trajectory.mesh.switches.size or trajectory.timeline.free.any()
    if has_free_edges or trajectory.model.events.parameters_of[:, is_changed].any():
        margin = _BESIDE * np.ptp(edges)
        nearest = edges[np.abs(times[:, None] - edges).argmin(axis=1)]
        times = np.where(np.abs(times - nearest) < margin, nearest + margin, times)
        times = times.clip(edges[0] + margin, edges[-1] - margin)
    sides, least = [], []
    for cause in causes:
        changes = tangent.changes(*cause)
        values = [(read(each.before, times), read(each.after, times)) for each in changes]
        slopes = [(b - a) / x.apart for (a, b), x in zip(values, changes, strict=True)]
        sides.append([slopes[0], slopes[-1]])
        least.append(_NEGLIGIBLE * np.abs(finite(values[0][0])).max(axis=0) / cause.size + TINY)
    rising, falling = np.moveaxis(np.array(sides), 0, -1)
    return rising, falling, np.transpose(least)


@remembered
def _made(_: Trajectory) -> list[Tangent]:
    return []


def _tangents(origin: Origin) -> Iterator[Tangent]:
    """On the solution's mesh, and on each with half the intervals' widths. They are kept."""
    guess, made = origin.trajectory, _made(origin.trajectory)
    model, settings = guess.model, make_settings(guess.model, progress=False)
    scheme = origin.scheme if origin.scheme.is_damped else HERMITE_SIMPSON
    if settings.scheme.is_explicit and not settings.may_switch:
        raise ModelError(
            "This model couples too many states for the derivatives of its policy. Solve again "
            "with the parameter changed, and this solution as guess=."
        )
    for number in range(_MOST_MESHES):
        if number == len(made):
            mesh = _halved(guess.mesh) if number else guess.mesh
            if number > 1 and mesh.intervals * (model.nx + model.nu) > _MOST_VALUES:
                return
            try:
                with settings.monitor:
                    made.append(Tangent(guess, mesh, scheme, settings))
            except SolveError:
                return
        yield made[number]
        guess = made[number].trajectory


def _halved(mesh: Mesh) -> Mesh:
    edges = np.interp(np.arange(2 * mesh.intervals + 1) / 2, range(mesh.intervals + 1), mesh.edges)
    jumps = np.zeros(len(edges), dtype=bool)
    jumps[::2] = mesh.jumps
    return Mesh(edges, jumps, None if mesh.degrees is None else mesh.degrees.repeat(2, axis=0))
