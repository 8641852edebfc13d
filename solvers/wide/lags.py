"""Delays as first-order lags, which is rough, but needs no memory."""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from transcribe.modelling.case import Case
from transcribe.modelling.statement import Pinned, State
from transcribe.results.record import Record
from transcribe.transforms.transform import Transform


class Lags(Transform):
    """Each delayed value becomes a state that follows its source, on average a lag behind. It
    starts as it does in the `record`."""

    def __init__(self, original: Case, record: Record) -> None:
        self._record = record
        super().__init__(original)

    def apply(self) -> Case:
        statement, followers, rates = self.original.model.statement.bare(), [], {}
        for delayed, delay in statement.delays:
            first = ca.SX(ca.DM(self._record.series[delayed.name].coefficients[0, 0]))
            followers.append(State.of(delayed, Pinned(first, np.ones(delayed.size, dtype=bool))))
            rates[delayed.name] = (delay.of - delayed.symbol) / delay.lag
        return self.rewritten(
            dataclasses.replace(
                statement,
                states=(*statement.states, *followers),
                controls=tuple(each for each in statement.controls if each.name not in rates),
                rates=statement.rates | rates,
            )
        )
