"""From the record of a rewritten problem to one in the names of the original."""

from __future__ import annotations

import dataclasses
from typing import Any

from transcribe.modelling.model import Model
from transcribe.results.outputs import with_outputs
from transcribe.results.record import Record


def narrowed(record: Record, model: Model) -> Record:
    """Without what the rewrite added, and with the model's outputs."""
    statement = model.statement

    def only(items: dict[str, Any], declared: tuple[Any, ...]) -> dict[str, Any]:
        return {each.name: items[each.name] for each in declared if each.name in items}

    crossings = {name: each for name, each in record.constants.items() if each.kind == "crossing"}
    record = dataclasses.replace(
        record,
        series=only(record.series, statement.named),
        constants=only(record.constants, statement.named) | crossings,
        costates=only(record.costates, statement.states),
        arcs=only(record.arcs, statement.controls),
        path_multipliers=only(record.path_multipliers, statement.constraints),
        point_multipliers=only(record.point_multipliers, statement.constraints),
    )
    return with_outputs(record, model)
