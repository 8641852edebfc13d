"""Turn what users pass as numbers into arrays and SX columns, or say what is wrong with it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse

from transcribe import memory
from transcribe.arrays import Array, stack
from transcribe.errors import ModelError

NAN_ADVICE = (
    "If it comes from math.exp, math.log or float() on a symbol, use casadi.exp, casadi.log and "
    "so on: Python's math module turns a symbol into NaN."
)


def as_numbers(value: Any, what: str, *, finite: bool = True) -> Array:
    """A fresh float array of `value`, which may hold no NaN."""
    if isinstance(value, ca.SX | ca.MX) or has_symbols(value):
        raise ModelError(f"{what} must be numbers, but is the symbolic expression {value}.")
    if isinstance(value, ca.DM):
        value = value.full().squeeze()
    _require_room(value, memory.BYTES_A_NUMBER, what)
    if scipy.sparse.issparse(value):
        value = value.toarray()
    try:
        raw = np.asarray(value)
        if value is None or raw.dtype.kind not in "biufO":
            raise TypeError
        array = raw.astype(float)
    except (TypeError, ValueError, RuntimeError):
        raise ModelError(f"{what} must be real numbers, but is {_brief(value)}.") from None
    if np.isnan(array).any():
        raise ModelError(f"{what} contains NaN or a missing value. {NAN_ADVICE}")
    if finite and np.isinf(array).any():
        raise ModelError(f"{what} must be finite, but is {_brief(value)}.")
    return array


def is_infinity(value: Any) -> bool:
    return isinstance(value, numbers.Real) and value == np.inf


def has_symbols(value: Any) -> bool:
    """Whether it is a sequence with an expression in it."""
    return _is_sequence(value) and any(isinstance(item, ca.SX | ca.MX) for item in value)


def is_function(value: Any) -> bool:
    """CasADi's matrices can be called too."""
    return callable(value) and not isinstance(value, ca.SX | ca.DM)


def as_limit(value: Any) -> Any:
    """None for no limit, which infinity means too."""
    return None if is_infinity(value) else value


def as_vector(value: Any, size: int, what: str) -> Array:
    """Exactly `size` numbers; a single one is repeated, and a matrix is read row by row."""
    flat = as_numbers(value, what).ravel()
    if flat.size not in (1, size):
        raise ModelError(f"{what} has {flat.size} components; expected {size}.")
    return np.broadcast_to(flat, size).copy()


def as_count(value: Any, what: str, least: int = 1) -> int:
    """A whole number."""
    is_whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not is_whole or value < least:
        raise ModelError(f"{what} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def as_positive(value: Any, what: str) -> float:
    """One number above zero."""
    number = as_numbers(value, what)
    if number.size != 1 or number.item() <= 0:
        raise ModelError(f"{what} must be one positive number, but is {_brief(value)}.")
    return float(number.item())


def as_column(value: Any, what: str, *, finite: bool = True) -> ca.SX:
    """A dense SX column from numbers, an expression, or a sequence of either."""
    if isinstance(value, ca.MX):
        raise ModelError(f"{what} is a CasADi MX; build it from the problem's own SX symbols.")
    if isinstance(value, ca.SX):
        if not value.is_vector() and not value.is_empty():
            raise ModelError(
                f"{what} is a {value.shape[0]}x{value.shape[1]} matrix; expected a scalar or a "
                "vector. Flatten it with casadi.vec."
            )
        # A copy, since SX can be assigned into.
        return stack([value[:] if value.is_column() else ca.vec(value)])
    _require_room(value, memory.BYTES_A_SYMBOL, what)
    if has_symbols(value):
        return stack([as_column(item, what, finite=finite) for item in value])
    array = as_numbers(value, what, finite=finite)
    if sum(length > 1 for length in array.shape) > 1:
        raise ModelError(f"{what} has shape {array.shape}; expected a scalar or a vector.")
    return ca.SX(array.ravel().tolist()) if array.size else ca.SX(0, 1)


def as_partial_column(value: Any, what: str, missing: float) -> tuple[ca.SX, Array]:
    """A column in which None becomes `missing`, and a mask of the entries that were given."""
    items = list(value) if _is_sequence(value) else [value]
    given = np.array([item is not None for item in items], dtype=bool)
    finite = bool(np.isfinite(missing))
    if given.all():
        column = as_column(value, what, finite=finite)
        return column, np.ones(column.numel(), dtype=bool)
    column = as_column([missing if item is None else item for item in items], what, finite=finite)
    if column.numel() != given.size:
        raise ModelError(f"{what} mixes None with vectors; give one entry a component.")
    return column, given


def repeated(column: ca.SX, size: int) -> ca.SX:
    """`column`, with a scalar repeated to `size`."""
    return column if column.numel() == size else ca.repmat(column, size, 1)


def as_guess(value: Any, size: int, what: str) -> Array | Callable[[float], Any] | None:
    """A function of time, or the two ends of a straight line."""
    if value is None or is_function(value):
        return value
    array = as_numbers(value, what)
    if array.shape == (2, size) or (size == 1 and array.size == 2):
        return array.reshape(2, size)
    return np.tile(as_vector(array, size, what), (2, 1))


def as_labels(name: str, labels: Any, size: int) -> tuple[str, ...]:
    """The name of each component in tables and plots."""
    if labels is None:
        return (name,) if size == 1 else tuple(f"{name}[{index}]" for index in range(size))
    words = label_words(labels)
    if len(words) != size or len(set(words)) != size:
        raise ModelError(f"{name!r} needs {size} different labels, but got {words}.")
    return tuple(f"{name}[{word}]" for word in words)


def label_words(labels: Any) -> list[str]:
    """The entries of a `labels=` argument."""
    _require_room(labels, memory.BYTES_A_SYMBOL, "labels=")
    if isinstance(labels, str) or not np.iterable(labels):
        return [str(labels)]
    return [str(label) for label in labels]


def _require_room(value: Any, bytes_each: int, what: str) -> None:
    """A range, a sparse matrix or a broadcast array may stand for far more than it holds."""
    count = len(value) if isinstance(value, range) else math.prod(getattr(value, "shape", ()))
    memory.require(count * bytes_each, what)


def _is_sequence(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return True
    return getattr(value, "dtype", None) == np.dtype(object) and np.ndim(value) == 1


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."
