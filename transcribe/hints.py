"""The types of the public arguments and results, as an editor shows them."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import sparray, spmatrix

# A number, a list, an array, a pandas Series or DataFrame, or a dict by label.
Numbers: TypeAlias = ArrayLike | ca.DM | sparray | spmatrix | Mapping[Any, float]
# One value, which may be a symbol.
Scalar: TypeAlias = float | ca.SX
# A scalar or a vector in the problem's symbols. Where an entry may be left out, it is None.
Expression: TypeAlias = ca.SX | Numbers | Sequence[Scalar | None] | Mapping[Any, Scalar]
# (lower, upper), where None is no bound.
Limits: TypeAlias = Sequence[Expression | None]
# One for each component; or two sets, for the rows and the columns of a matrix.
Labels: TypeAlias = Iterable[Hashable] | Sequence[Iterable[Hashable]]
Size: TypeAlias = int | tuple[int, int]
OfTime: TypeAlias = Callable[[float], Numbers]
# For each control: a constant, a value for each period, a function of time, or a law.
PolicyByName: TypeAlias = Mapping[str, Expression | OfTime]
# What a plot or a table shows: names, labels and expressions, alone, in a list or under titles.
Shown: TypeAlias = str | ca.SX | Sequence[str | ca.SX] | Mapping[str, str | ca.SX]

Date: TypeAlias = str | datetime.date | np.datetime64
Time: TypeAlias = float | Date
Times: TypeAlias = Time | ArrayLike | Sequence[Time]
# (from, until), where None is an open end.
Span: TypeAlias = Sequence[Time | ca.SX | None]
Unit: TypeAlias = Literal["hours", "days", "weeks", "months", "years"]

SchemeName: TypeAlias = Literal[
    "hermite-simpson", "trapezoidal", "radau", "lobatto-5", "runge-kutta"
]
# The values of each parameter, of which every combination is a case.
Cases: TypeAlias = Mapping[str, Iterable[Numbers] | float]
NoiseName: TypeAlias = Literal["normal", "lognormal", "poisson", "negative-binomial"]
# Beside the name, a number is a known dispersion.
Noise: TypeAlias = NoiseName | tuple[NoiseName, float]
Search: TypeAlias = Literal["wide", "local", "grid"]
Risk: TypeAlias = Literal["mean", "worst"] | float

# A float for one component at one time, and else an array. Which it is depends on the name that was
# asked for, so any narrower type would make a type checker object to correct programs.
Values: TypeAlias = Any
# An array of matplotlib's Axes, or whatever was given as `ax`.
Panels: TypeAlias = NDArray[np.object_] | Any


class Prior(Protocol):
    """A continuous distribution of one number, as SciPy's are."""

    def logpdf(self, x: ArrayLike, /) -> ArrayLike: ...

    def median(self) -> ArrayLike: ...

    def support(self) -> tuple[ArrayLike, ArrayLike]: ...


class SolveOptions(TypedDict, total=False):
    """The keywords of `solve` that a study passes on to each of its solves."""

    tol: float | None
    scheme: SchemeName | None
    intervals: int | None
    max_intervals: int | None
    time_limit: float | None
    search: Search | None
    solver: str
    options: Mapping[str, object] | None
