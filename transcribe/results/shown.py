"""What a user asks a plot or a table to show: names and expressions, each under a title."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import stack
from transcribe.errors import ModelError
from transcribe.modelling.grids import Grid, flat
from transcribe.modelling.inheritance import Source, inherited, sources_in
from transcribe.modelling.lookup import words_of
from transcribe.modelling.model import Model
from transcribe.modelling.values import as_labels
from transcribe.results.record import Record

# An expression with more operations than this is too long to be its own title.
_SHORT = 9


class Asked(NamedTuple):
    """A name or an expression, and its title."""

    title: str
    what: str | ca.SX


def read_asked(given: Any, record: Record, model: Model | None) -> list[Asked]:
    """An expression that is a declared quantity, or a component of one, goes by that name."""
    if isinstance(given, Mapping):
        pairs: list[tuple[Any, Any]] = [(str(title), each) for title, each in given.items()]
    else:
        is_several = not isinstance(given, str | ca.SX) and np.iterable(given)
        pairs = [(None, each) for each in (given if is_several else [given])]
    if not pairs:
        raise ModelError(f"Expected at least one name or expression, but got {given!r}.")
    found = []
    for number, (title, what) in enumerate(pairs, 1):
        if not isinstance(what, str | ca.SX) or (isinstance(what, ca.SX) and what.is_empty()):
            raise ModelError(
                f"Expected a name in quotes, or an expression in the problem's symbols, but got "
                f"{what!r}."
            )
        if isinstance(what, ca.SX):
            what = _name_of(what, record, model) or what
        if title is None:
            title = what if isinstance(what, str) else _spelling(what, record)
        found.append(Asked(title or f"expression {number}", what))
    return found


def labels_for(asked: Asked, record: Record, model: Model | None) -> list[str]:
    """Of an expression's components."""
    assert isinstance(asked.what, ca.SX)
    sources = sources_in(model.statement) if model else _sources_by_name(asked.what, record)
    labels = inherited(asked.what, sources)
    words = labels.words if isinstance(labels, Grid) else labels
    return list(as_labels(asked.title, words, asked.what.numel()))


def retitled(asked: Asked, owner: str, labels: Sequence[str]) -> list[str]:
    """The `labels` of what was asked for by name, under its title."""
    if asked.title == asked.what:
        return list(labels)
    if len(labels) == 1:
        return [asked.title]
    return [asked.title + each.removeprefix(owner) for each in labels]


def _name_of(expression: ca.SX, record: Record, model: Model | None) -> str | None:
    """That of the quantity, component, row or column which it is."""
    keys = [each.element_hash() for each in ca.densify(flat(expression)).elements()]
    for item in (*model.statement.named, *model.statement.outputs) if model else ():
        own = [each.element_hash() for each in item.symbol.elements()]
        if item.name not in record.series or not set(keys) <= set(own):
            continue
        if keys == own or len(keys) == 1:
            return item.name if keys == own else item.labels[own.index(keys[0])]
        if grid := Grid.of(item):
            table = np.reshape(own, grid.shape)
            words = [f"{x},:" for x in grid.rows] + [f":,{x}" for x in grid.columns]
            for word, line in zip(words, (*table, *table.T), strict=True):
                if keys == line.tolist():
                    return f"{item.name}[{word}]"
    return None


def _spelling(expression: ca.SX, record: Record) -> str | None:
    """As CasADi prints it, if that is short and the same for each component."""
    elements = ca.densify(flat(expression)).elements()
    if any(ca.n_nodes(each) > _SHORT for each in elements):
        return None
    items = record.series | record.constants

    def spelt(row: int) -> str:
        def word(match: re.Match[str]) -> str:
            """CasADi calls the components of a vector S_0, S_1, and so on."""
            item, place = items.get(match[1]), int(match[2])
            if match[0] in items or item is None or np.ndim(getattr(item, "value", 0)) > 1:
                return match[0]
            is_whole = len(item.labels) == len(elements) and place == row
            return match[1] if is_whole else "".join(item.labels[place : place + 1])

        return re.sub(r"\b(\w+)_(\d+)\b", word, str(elements[row]))

    texts = set(map(spelt, range(len(elements))))
    if len(texts) > 1 or re.search("[@#]", text := texts.pop()):
        return None
    return text[1:-1] if text.startswith("(") else text


def _sources_by_name(expression: ca.SX, record: Record) -> list[Source]:
    """A loaded solution knows symbols by their names, and two sets of labels by their commas."""
    symbols, sources = {each.name(): each for each in ca.symvar(expression)}, list[Source]()
    for name, series in record.series.items():
        if series.kind in ("state", "control", "algebraic") and len(series.labels) > 1:
            names = [f"{name}_{place}" for place in range(len(series.labels))]
            column = stack([symbols[x] if x in symbols else ca.SX.sym(x) for x in names])
            words = words_of(name, series.labels)
            grid = Grid.spanning(each.rpartition(",")[::2] for each in words)
            sources.append((column, grid if grid.words == words else words))
    return sources
