"""A record's vectors in the order of another problem's labels."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from transcribe.errors import ModelError, listing
from transcribe.modelling.grids import Grid
from transcribe.modelling.statement import Statement
from transcribe.results.record import Record


def in_order_of(statement: Statement, record: Record) -> Record:
    """For use as a policy, a guess or a past, which read only its series and constants."""
    labels = {name: each.labels for name, each in (record.series | record.constants).items()}
    places = places_in(labels, statement)
    if not places:
        return record
    series = {
        name: each.part(places.get(name, slice(None))) for name, each in record.series.items()
    }
    constants = {
        name: dataclasses.replace(
            each, labels=[each.labels[i] for i in places[name]], value=each.value[places[name]]
        )
        for name, each in record.constants.items()
        if name in places
    }
    return dataclasses.replace(
        record,
        series=series,
        constants=record.constants | constants,
        scenarios=[in_order_of(statement, each) for each in record.scenarios],
        relaxed=record.relaxed and in_order_of(statement, record.relaxed),
    )


def carried(values: Mapping[str, Any], source: Statement, target: Statement) -> dict[str, Any]:
    """Values by name, from the order that one problem has to the other's."""
    places = places_in({each.name: each.labels for each in source.named}, target)
    return {
        name: np.asarray(value)[places[name]] if name in places else value
        for name, value in values.items()
    }


def places_in(labels: Mapping[str, Sequence[str]], statement: Statement) -> dict[str, list[int]]:
    """For each of the statement's vectors whose `labels` are in another order, where each is."""
    places: dict[str, list[int]] = {}
    unlabelled = []
    for item in (*statement.states, *statement.controls, *statement.variables):
        given = list(labels.get(item.name, ()))
        if len(given) != item.size or item.size == 1:
            continue
        numbered = [f"{item.name}[{index}]" for index in range(item.size)]
        if numbered in (given, list(item.labels)) and set(given) != set(item.labels):
            unlabelled.append(item)
        elif given == list(item.labels):
            unlabelled += [item] * (given == numbered)
        elif sorted(given) == sorted(item.labels):
            places[item.name] = [given.index(label) for label in item.labels]
        elif (grid := Grid.of(item)) and given == [
            f"{item.name}[{x}]" for x in grid.transposed.words
        ]:
            places[item.name] = np.arange(item.size).reshape(grid.shape[::-1]).T.ravel().tolist()
        elif not set(given).isdisjoint(item.labels):
            raise ModelError(
                f"The given solution has {listing(given)}, but the problem has "
                f"{listing(item.labels)}."
            )
    for item in unlabelled:
        for name in [name for name, each in places.items() if len(each) == item.size][:1]:
            raise ModelError(
                f"The components of {name!r} are in another order than in the given solution, and "
                f"{item.name!r} has no labels to match by. Give it labels= in both problems."
            )
    return places
