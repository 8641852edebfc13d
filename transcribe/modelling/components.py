"""From named vectors to the components of their stack."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import Array, stack
from transcribe.modelling.statement import Constraint, Named, Reading


def spread(items: Sequence[Any], value: Callable[[Any], Any], dtype: type = float) -> Array:
    """`value(item)` for every component of every item."""
    parts = [np.broadcast_to(value(item), item.size) for item in items]
    return np.concatenate([[], *parts]).astype(dtype)


def slices(items: Sequence[Named | Constraint]) -> dict[str, slice]:
    """Where each item sits in the stacked vector."""
    ends = np.cumsum([0, *(item.size for item in items)]).tolist()
    return {item.name: slice(ends[index], ends[index + 1]) for index, item in enumerate(items)}


def placed(items: Sequence[Any]) -> Iterator[tuple[Any, slice]]:
    """Each item with its slice."""
    return zip(items, slices(items).values(), strict=True)


def symbols_of(items: Iterable[Named | Reading]) -> ca.SX:
    return stack(
        [each.symbol if each.symbol.is_column() else ca.vec(each.symbol) for each in items]
    )


def labels_of(items: Sequence[Named]) -> list[str]:
    return [label for item in items for label in item.labels]


def row_names(constraint: Constraint) -> list[str]:
    size = constraint.size
    suffixes = [""] if size == 1 else [f"[{index}]" for index in range(size)]
    return [repr(constraint.name + suffix) for suffix in suffixes]


def by_name(values: Array, names: list[str], wanted: list[str], missing: float = 0.0) -> Array:
    """The columns that are `wanted`, with `missing` for those that are not there."""
    places = {name: place for place, name in enumerate(names)}
    padded = np.concatenate([values, np.full((*values.shape[:-1], 1), missing)], axis=-1)
    return padded[..., [places.get(name, -1) for name in wanted]]
