"""What a back end is asked, and what it answers."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from transcribe.arrays import Array
from transcribe.collocation.assembly import Functions
from transcribe.collocation.recovery import Point
from transcribe.collocation.scaling import Scales
from transcribe.modelling.case import Bounds
from transcribe.solvers.backends.settling import Allowance
from transcribe.solvers.monitor import Monitor


class Launch(enum.Enum):
    """How far the first point is trusted."""

    COLD = "not at all: the quickest way to some optimum"
    PATIENT = "not at all: slower, but surer"
    NEAR = "to be in the right basin"
    WARM = "to be near the optimum, multipliers too"


class Status(enum.Enum):
    CONVERGED = enum.auto()
    INFEASIBLE = enum.auto()
    DIVERGED = enum.auto()
    NOT_A_NUMBER = enum.auto()
    OUT_OF_ITERATIONS = enum.auto()
    FAILED = enum.auto()


class Request(NamedTuple):
    """`barrier` is the first barrier parameter of a warm start and `gap` the last of any, and
    `residual` bounds the infeasibilities, all scaled. Rows without a finite bound are left out.
    The run is given up as soon as `is_lost` is true of the unknowns and the scaled rows. It may end
    with larger residuals once they are within an `allowance`. The programme
    `is_narrow` if few unknowns belong to any one time, and `is_held` if its controls change only
    on dates."""

    point: Point
    scales: Scales
    unknowns: Bounds
    rows: Bounds
    launch: Launch
    barrier: float
    gap: float
    residual: float
    iterations: int
    is_lost: Callable[[Array, Array], bool] | None
    allowance: Allowance | None
    is_narrow: bool
    is_held: bool


class Result(NamedTuple):
    """`words` are the solver's own for its status, and are only ever shown. `movement` is the
    range of the objective over the later half of the iterations."""

    point: Point
    status: Status
    words: str
    iterations: int
    movement: float = float("inf")


class Programme(Protocol):
    """In its full or its reduced form. A back end may keep things in its `cache`."""

    cache: dict[Any, Any]

    @property
    def assembly(self) -> Functions: ...


class Backend(Protocol):
    def solve(self, program: Programme, request: Request, monitor: Monitor) -> Result: ...
