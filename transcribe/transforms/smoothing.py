"""Kinks and triggers rounded off within a band about each surface, and exact outside it.

A rough solve of this shows which surfaces the optimum meets, and how.
"""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from transcribe.arrays import Array, remembered
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Parameter
from transcribe.modelling.surfaces import surfaces_of
from transcribe.transforms.transform import Transform

# Zeros that are added to the kinks. The cost's slope in one is that kink's price.
NUDGES = "nudges to the kinks"


class Smoothing(Transform):
    """`widths` has half the band of each level."""

    def __init__(self, original: Case, widths: Array) -> None:
        self._widths = widths
        super().__init__(original)

    def apply(self) -> Case:
        model, known = _smoothed(self.original.model), np.append(self.original.p, self._widths)
        return Case(model, np.append(known, np.zeros(model.p.numel() - len(known))))


@remembered
def _smoothed(model: Model) -> Model:
    surfaces = surfaces_of(model)
    assert surfaces is not None
    count = len(surfaces.kinks)
    widths = Parameter.blank("widths of the bands", count + len(surfaces.triggers))
    nudges = Parameter.blank(NUDGES, count)

    def within_band(level: ca.SX, number: int) -> ca.SX:
        return ca.fmin(ca.fmax(level / widths.symbol[number], -1), 1)

    def maximum(number: int, first: ca.SX, second: ca.SX) -> ca.SX:
        share = within_band(first - second, number)
        distance = share * (first - second) + widths.symbol[number] * (1 - share**2) / 2
        return (first + second + distance) / 2 + nudges.symbol[number]

    def sign(number: int, level: ca.SX) -> ca.SX:
        share = within_band(level, count + number)
        return share * (3 - share**2) / 2

    statement = surfaces.rewritten(maximum, sign)
    parameters = *statement.parameters, widths, *[nudges] * bool(count)
    return Model(dataclasses.replace(statement, parameters=parameters))
