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
from transcribe.modelling.statement import Output, Parameter
from transcribe.modelling.transforms.pieces import slack_name
from transcribe.modelling.transforms.surfaces import surfaces_of

# Zeros that are added to the kinks. The cost's slope in one is that kink's price.
NUDGES = "nudges to the kinks"


def smoothed(case: Case, widths: Array) -> Case:
    """`widths` has half the band of each level."""
    model = _smoothed(case.model)
    nudges = np.zeros(model.p.numel() - len(case.p) - len(widths))
    return Case(model, np.concatenate([case.p, widths, nudges]))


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
    # Under the names of the slacks, for which they are the guess.
    outputs = [
        Output(slack_name(number), kink.value, (slack_name(number),))
        for number, kink in enumerate(surfaces.kinks)
    ]
    return Model(
        dataclasses.replace(
            statement,
            parameters=(*statement.parameters, widths, *[nudges] * bool(count)),
            outputs=tuple(outputs),
        )
    )
