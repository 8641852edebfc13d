"""Refuse at once what could never fit in memory, before the system has to kill the process."""

from __future__ import annotations

import contextlib
import sys
from pathlib import Path

from transcribe.errors import ModelError

# Each is somewhat under the least that was measured, so that nothing which fits is refused.
BYTES_A_NUMBER = 8
BYTES_A_SYMBOL = 250
# A state of one scenario, from the first mesh to the verdict.
BYTES_A_SOLVED_STATE = 200_000
# A state or control on one interval of a mesh.
BYTES_A_MESH_VALUE = 3000
# A row of a sweep, with its solution.
BYTES_A_CASE = 30_000
# One that is a random run, whose path is not kept.
BYTES_A_RUN = 1000
# Less than this fits on any machine, which then need not be asked.
_SURELY_FITS = 200_000_000
# Where Linux states a container's limit, under each version of its control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require(size: float, what: str, advice: str = "") -> None:
    """`size` is the least number of bytes that `what` needs."""
    if size > _SURELY_FITS and size > (room := capacity()):
        raise ModelError(
            f"{what} would need at least {size / 1e9:,.1f} GB of memory, and this process can have "
            f"{room / 1e9:,.1f} GB. {advice}".strip()
        )


def capacity() -> int:
    """The machine's memory in bytes, or any lower limit on this container or process."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(each for each in limits if each > 0)
