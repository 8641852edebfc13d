"""Find a quantity by its name, one component by its label, or a row or a column by one word."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from transcribe.errors import ModelError, unknown_name
from transcribe.modelling.grids import Grid, flat, numbers_to, plain_word, symbol_of
from transcribe.modelling.statement import Named

Part = slice | list[int]


def select(kind: str, name: object, items: Mapping[str, Any]) -> tuple[Any, Part]:
    """One of the `items`, which have labels, and the part of it that is named."""
    if (found := search(name, items)) is None:
        raise _unknown(kind, name, {key: each.labels for key, each in items.items()})
    return items[found[0]], found[1]


def search(name: object, items: Mapping[str, Any]) -> tuple[str, Part] | None:
    """As `select`, but with the item's key; or None."""
    if not isinstance(name, str):
        return None
    if name in items:
        return name, slice(None)
    for key, item in items.items():
        if name in item.labels:
            return key, [item.labels.index(name)]
    for key, item in items.items():
        if places := _places(name, key, item.labels):
            return key, places
    return None


def symbol_named(name: object, items: Sequence[Named]) -> ca.SX:
    for item in items:
        if isinstance(name, str) and name == item.name:
            return symbol_of(item)
    labels = {each.name: each.labels_by_rows for each in items}
    for item in items if isinstance(name, str) else ():
        grid = grid_of(item)
        places = _places(str(name), item.name, labels[item.name])
        if grid and not places:
            places = _places(str(name), item.name, [f"{item.name}[{x}]" for x in grid.words])
        if places:
            part = ca.vec(flat(item.symbol))[places]
            return part.T if grid and np.all(np.diff(places) == 1) and grid.shape[1] > 1 else part
    raise _unknown("symbol", name, labels)


def words_of(name: str, labels: Sequence[str]) -> tuple[str, ...]:
    """ "north" for "S[north]"."""
    return tuple(label[len(name) + 1 : -1] for label in labels)


def grid_of(item: Named) -> Grid | None:
    """A matrix parameter without labels= has those of its table, or else numbers."""
    if item.symbol.is_vector():
        return Grid.of(item)
    sides = zip(item.orders, item.symbol.shape, strict=False)
    orders = [order or numbers_to(count) for order, count in sides]
    return Grid(*orders) if len(orders) == 2 else Grid.numbered(item.symbol.shape)


def _places(name: str, owner: str, labels: Sequence[str]) -> list[int]:
    if name in labels:
        return [labels.index(name)]
    if not (name.startswith(f"{owner}[") and name.endswith("]")):
        return []
    asked = plain_word(words_of(owner, [name])[0])
    words = [plain_word(each) for each in words_of(owner, labels)]
    if asked in words:
        return [words.index(asked)]
    row = [n for n, x in enumerate(words) if x.startswith(asked.removesuffix(",:") + ",")]
    column = [n for n, x in enumerate(words) if x.endswith("," + asked.removeprefix(":,"))]
    if row and column:
        raise ModelError(
            f"{name!r} could be a row or a column. Write '{owner}[{asked},:]' for the row, or "
            f"'{owner}[:,{asked}]' for the column."
        )
    return row or column


def _unknown(kind: str, name: object, labels: Mapping[str, Sequence[str]]) -> ModelError:
    """What looks like a label is compared with those of its own quantity, or else with all."""
    if "[" not in str(name):
        return unknown_name(kind, name, labels)
    own = labels.get(str(name).partition("[")[0])
    return unknown_name(kind, name, own or [x for each in labels.values() for x in each])
