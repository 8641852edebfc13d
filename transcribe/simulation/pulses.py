"""Find the pulses and corners in functions of time, which a mesh or a step could pass over."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, finite, remembered, stack
from transcribe.modelling.components import symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.operations import (
    LOGIC,
    STEPS,
    is_linear,
    nodes_of,
    operands_of,
    operations_in,
)
from transcribe.simulation.vectorised import Vectorised

# These make no pulse of terms that have none, and jumps are located by other means.
_PLAIN = {ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_NEG, ca.OP_TWICE, ca.OP_SQ}
_PLAIN |= {*STEPS, *LOGIC, ca.OP_IF_ELSE_ZERO, ca.OP_FMOD}
# Of a straight line in time, these are a discount or a season.
_STEADY = (ca.OP_EXP, ca.OP_SIN, ca.OP_COS)
# The horizon is cut into this many cells. What fills one is too long to be missed.
_CELLS = 512
# Each is sampled this often, so a table's spike that is shorter still may be missed.
_SAMPLES = 128
# A cell is plain if a polynomial of this degree follows it.
_DEGREE = 4
# That is, to this share of the function's range. Less adds a millionth to its integral.
_MISS = 1e-3
# What is busy throughout cannot be overlooked, so a feature must be this many times the usual.
_UNUSUAL = 10
# The usual miss is that of this share of the cells.
_MOST = 0.75
# A corner's second difference is over this share of the function's size, which is rounding's.
_ROUNDING = 1e-10
# Of more corners than this, only the unusual ones count. The rest are a curve's fine table.
_MOST_CORNERS = 500
# A corner is sought at these multiples of the last spacing, which gives one 16 times as fine.
_AROUND = np.arange(-17, 18) / 16
# After this many times, rounding would hide its second difference.
_ZOOMS = 5
# Times are rounded to this many digits of the horizon, so that a corner on a date is at that date.
_DIGITS = 9


def pulse_times(model: Model, constants: Array, start: float, end: float) -> Array:
    """The corners, and each pulse's peak with a time on either side. The `constants` are the
    declared variables and the parameters. What depends on one that is NaN is left out."""
    if (function := forcing_of(model)) is None or not end > start:
        return np.zeros(0)
    return _pulse_times(
        function, tuple(np.where(constants_in_pulses(model), constants, 0)), start, end
    )


@functools.lru_cache(maxsize=16)
def _pulse_times(function: Batch, constants: tuple[float, ...], start: float, end: float) -> Array:
    def values_at(times: Array) -> Array:
        values = finite(function(times.reshape(-1, 1), np.array(constants))[0])
        return values.T.reshape(-1, *times.shape)

    times, found = np.linspace(start, end, _CELLS * _SAMPLES + 1), [np.zeros(0)]
    for number, values in enumerate(values_at(times)):
        if len(corners := times[_corners(values), None]):
            for zoom in range(_ZOOMS):
                near = np.clip(corners + (times[1] - start) * _AROUND / 16**zoom, start, end)
                sharpest = np.abs(np.diff(values_at(near)[number], 2)).argmax(axis=1)
                corners = np.take_along_axis(near, 1 + sharpest[:, None], axis=1)
        found += [corners.ravel(), times[_pulses(values)]]
    inner = np.unique(np.concatenate(found).round(_DIGITS - round(np.log10(end - start))))
    return inner[(inner > start) & (inner < end)]


def _corners(values: Array) -> Array:
    """The samples whose second difference stands out from those just beyond their neighbours'."""
    bends = np.pad(np.abs(np.diff(values, 2)), 3)
    here, beyond = bends[2:-2], np.minimum(bends[:-4], bends[4:])
    is_corner = (here >= bends[1:-3]) & (here > bends[3:-1]) & (here > _UNUSUAL * beyond)
    is_corner[[1, 2, -3, -2]] = False
    found = np.flatnonzero(is_corner & (here > _ROUNDING * np.abs(values).max()))
    usual = np.sort(here[found])[-_MOST_CORNERS] if len(found) > _MOST_CORNERS else 0.0
    return found[here[found] > _UNUSUAL * usual]


def _pulses(values: Array) -> Array:
    """The first, the most unusual and the last sample of each cell that is not plain."""
    cells = values[1:].reshape(_CELLS, _SAMPLES) - values[0]
    polynomials = np.linalg.qr(np.vander(np.linspace(-1, 1, _SAMPLES), _DEGREE + 1))[0]
    misses = np.abs(cells - cells @ polynomials @ polynomials.T)
    worst, least = misses.max(axis=1), _MISS * np.ptp(values) + _ROUNDING * abs(values[0])
    found = np.flatnonzero(worst > max(least, _UNUSUAL * np.quantile(worst, _MOST)))
    firsts = _SAMPLES * found
    return np.concatenate([firsts, firsts + 1 + misses[found].argmax(axis=1), firsts + _SAMPLES])


@remembered
def forcing_of(model: Model) -> Batch | None:
    """The parts of the terms that depend on time alone and could hold a pulse, if there are any."""
    statement, t = model.statement, model.t
    terms = stack([*statement.terms, *(delay.of for _, delay in statement.delays)])
    if not ca.depends_on(terms, t):
        return None
    parts = ca.extract_parametric(terms, stack([t, _constants(model)]))[2]
    wild = [each for each in parts if ca.depends_on(each, t) and _may_pulse(each, t)]
    return Vectorised([t], _constants(model), [stack(wild)]) if wild else None


def _constants(model: Model) -> ca.SX:
    return stack([symbols_of(model.statement.variables), model.p])


@remembered
def constants_in_pulses(model: Model) -> Array:
    """Other constants may change without a new search."""
    if (function := forcing_of(model)) is None:
        return np.zeros(_constants(model).numel(), dtype=bool)
    return np.array(function.function.which_depends("i1", ["o0"], 1, False), dtype=bool)


def _may_pulse(expression: ca.SX, t: ca.SX) -> bool:
    for node in nodes_of(expression, operations_in(expression) - _PLAIN):
        inside = node.dep(1) if node.is_op(ca.OP_DIV) else stack(operands_of(node))
        if ca.depends_on(inside, t) and not (node.op() in _STEADY and is_linear(inside, t)):
            return True
    return False
