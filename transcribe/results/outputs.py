"""Add to a record what follows from it: the outputs, and both sides of each constraint."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, depends, finite, lobatto_points, remembered, rows, stack, used
from transcribe.errors import ModelError
from transcribe.evidence.verdict import Status, status_of
from transcribe.host import quiet
from transcribe.modelling.components import labels_of, symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Constraint, Window
from transcribe.modelling.steps import in_force
from transcribe.modelling.windows import within
from transcribe.results.expressions import evaluator
from transcribe.results.record import Constant, Deferred, Limit, Record, Series, mixed
from transcribe.results.tiers import mean_tiers, with_tiers
from transcribe.trajectory.curves import basis, interpolation
from transcribe.trajectory.following import Evaluate, sampled
from transcribe.trajectory.trajectory import flat

# A constraint's sides are only ever drawn.
_DRAWN = lobatto_points(4)
# Shares add up to their total if they miss it by less than this part of it.
_ROUNDING = 1e-6
# A side that is spelt with more operations than this goes by the constraint's name.
_SHORT = 7
# A constraint is reached within this share of its size.
_REACHED = 1e-4
# It is passed beyond this share, which is what an optimum may leave at the default tolerance.
_PASSED = 1e-5
_SEARCHED = tuple(np.linspace(0, 1, 17).tolist())


def finished(record: Record, model: Model, status: Status) -> Record:
    """The record that a user sees. Any outputs that it already has are replaced."""
    omits_noise = model.statement.is_random and not record.runs
    record = dataclasses.replace(record, status=status, omits_noise=omits_noise)
    if not record.scenarios:
        return with_tiers(_with_outputs(record, model), model)
    own = status if status == "failed" else status_of("scenario")
    # The verdict has allowed what is left over a hard limit, whatever the tolerance was.
    soft = model.soft_constraints | {x.name for x in model.statement.constraints if x.chance}

    def allowed(excess: dict[str, float]) -> dict[str, float]:
        return {k: x * (k in soft or not record.keeps_constraints) for k, x in excess.items()}

    if isinstance(later := record.scenarios, Deferred):
        briefs = {
            number: one._replace(status=own, error=record.error, excess=allowed(one.excess))
            for number, one in later.briefs.items()
        }
        build = functools.partial(_finished_later, later, model, own)
        return _as_a_whole(record, model, Deferred(briefs, build, later.witnesses))
    each = [
        finished(dataclasses.replace(scenario, error=record.error), model, own)
        for scenario in record.scenarios
    ]
    each = [dataclasses.replace(one, excess=allowed(one.excess)) for one in each]

    def with_means(field: str) -> dict[str, Any]:
        return getattr(record, field) | {
            name: mixed(
                [getattr(one, field)[name] for one in each], np.array(record.weights), record.edges
            )
            for name, item in getattr(each[0], field).items()
            if item.kind == "output"
        }

    means = {field: with_means(field) for field in ("series", "constants")}
    record = dataclasses.replace(record, **means, tiers=mean_tiers(each, record.weights))  # type: ignore[arg-type]
    return _as_a_whole(record, model, each)


@quiet
def _finished_later(records: Deferred, model: Model, status: Status, number: int) -> Record:
    return finished(records[number], model, status)


def _as_a_whole(plan: Record, model: Model, scenarios: Sequence[Record]) -> Record:
    """Its series and constants must have the outputs' means already."""
    plan = dataclasses.replace(plan, scenarios=scenarios, calendar=model.statement.calendar)
    briefs = plan.briefs
    return dataclasses.replace(
        plan,
        arcs={
            name: each for name, each in plan.arcs.items() if plan.series[name].kind == "control"
        },
        excess={name: max(one.excess.get(name, 0.0) for one in briefs) for name in plan.binding()},
    )


def _with_outputs(record: Record, model: Model) -> Record:
    series = {name: each for name, each in record.series.items() if each.kind != "output"}
    constants = {name: each for name, each in record.constants.items() if each.kind != "output"}
    bare = dataclasses.replace(record, series=dict(series), constants=dict(constants))
    for output in model.statement.outputs:
        evaluate = _evaluator(bare, model, output.symbol, output.counts_the_past)
        if model.scope.is_running(output.symbol):
            series[output.name] = record.series_of("output", output.labels, evaluate)
        else:
            value = evaluate(record.edges[:1], False)[0]
            constants[output.name] = Constant("output", list(output.labels), value)
    limits = {each.name: _limit(each, bare, model) for each in _sides(model)}
    return dataclasses.replace(
        record,
        series=series,
        constants=constants,
        limits=limits,
        calendar=model.statement.calendar,
        arcs={name: each for name, each in record.arcs.items() if series[name].kind == "control"},
        excess=_excess(bare, model, limits),
    )


def _excess(record: Record, model: Model, limits: dict[str, Limit]) -> dict[str, float]:
    found = {}
    for constraint in model.statement.constraints:
        if record.keeps_constraints and constraint.name not in model.soft_constraints:
            continue
        if record.is_discrete and constraint.sides is not None:
            evaluate = _evaluator(record, model, stack(constraint.sides))
            low, high = np.hsplit(evaluate(record.edges, False), 2)
        elif (limit := limits.get(constraint.name)) is not None:
            sides = [limit.value.coefficients, limit.limit.coefficients][:: 2 * limit.is_upper - 1]
            low, high = (flat(basis(len(_DRAWN) - 1, _SEARCHED) @ each) for each in sides)
        elif constraint.sides is not None:
            evaluate, edges = _evaluator(record, model, stack(constraint.sides)), record.edges
            low, high = np.hsplit(flat(sampled(evaluate, edges[:-1], edges[1:], _DRAWN)), 2)
        else:
            continue
        excess = np.where(constraint.equal, np.abs(low - high), low - high)
        worst = np.where(_counts(record, model, constraint, len(low)), excess, -np.inf).max(axis=0)
        size = np.abs(finite(np.vstack([low, high]))).max(axis=0)
        if (column := sizes_beside_zero(model).get(constraint)) is not None:
            evaluate, edges = _evaluator(record, model, column), record.edges
            values = flat(sampled(evaluate, edges[:-1], edges[1:], _DRAWN))
            size = np.maximum(size, finite(values).max(axis=0))
        if not np.isnan(own := float(excess_over(worst, size))):
            found[constraint.name] = own
    return found


@remembered
def sizes_beside_zero(model: Model) -> dict[Constraint, ca.SX]:
    """Where p.final(x) >= 0 binds, both sides vanish. So it is as large as its constant term; or if
    it has none, as what it reads gets over time. The peak of each expression gives that."""
    assert model.statement.horizon is not None
    found, elapsed = {}, model.t - model.statement.horizon[0]
    for each in (x for x in model.point_constraints if x.sides is not None and not x.is_soft):
        pairs = zip(*(side.elements() for side in each.sides or ()), strict=True)
        is_chosen = [low.is_zero() or high.is_zero() for low, high in pairs]
        if any(is_chosen) and (readings := model.scope.readings_behind(each.residual)):
            symbols = symbols_of(readings)
            running = [x.expression * (elapsed if x.when == "integral" else 1) for x in readings]
            over_time = ca.substitute(each.residual, symbols, stack(running))
            both = ca.substitute([each.residual, over_time], [symbols], [0 * symbols])
            constant, over_time = map(ca.fabs, both)
            size = ca.if_else(ca.logic_and(constant > 0, constant < np.inf), constant, over_time)
            found[each] = stack([ca.if_else(ca.DM(is_chosen), size, 0)])
    return found


def excess_over(worst: Array, size: Array) -> Array:
    """From the worst of each row of a constraint, on the last axis. NaN if none is reached."""
    passed = np.where(worst > _PASSED * size, worst, 0.0).max(axis=-1)
    return np.where(np.any(worst >= -_REACHED * size, axis=-1), passed, np.nan)


def _counts(record: Record, model: Model, constraint: Constraint, samples: int) -> Array:
    """For each of the samples along a record, whether each row of the constraint holds there."""
    if not record.is_discrete:
        is_on = _is_on(record, model, constraint.during)
        return np.repeat(is_on, samples // len(is_on))[:, None]
    window = stack(constraint.during or [ca.SX(-np.inf), ca.SX(np.inf)])
    opens, closes = _evaluator(record, model, window)(record.edges[:1], False)[0]
    return in_force(record.edges, opens, closes, ~depends(constraint.residual, model.u))


def _is_on(record: Record, model: Model, window: Window | None) -> Array:
    """For each interval."""
    middles = (record.edges[:-1] + record.edges[1:]) / 2
    if window is None:
        return np.ones(len(middles), dtype=bool)
    return _evaluator(record, model, within(model.t, window))(middles, False)[:, 0] > 0


def _evaluator(
    record: Record, model: Model, column: ca.SX, counts_the_past: bool = True
) -> Evaluate:
    try:
        return evaluator(record, model, column, counts_the_past)[0]
    except ModelError:
        # As when it reads a time that a free horizon does not reach. The solution still stands.
        return lambda times, _: np.full((len(times), column.numel()), np.nan)


class _Sides(NamedTuple):
    """`column` has the values, then the limits, then the shares; each group has its `labels`."""

    name: str
    column: ca.SX
    labels: tuple[list[str], list[str], list[str]]
    is_upper: bool
    during: Window | None


@remembered
def _sides(model: Model) -> list[_Sides]:
    """Of the inequalities that hold at all times. The limit is the side that is not steered."""
    found, steered = [], stack([model.x, model.u])
    for constraint in model.statement.constraints:
        if constraint.sides is None or constraint.equal.any():
            continue
        if not model.scope.is_running(constraint.residual):
            continue
        value, limit = constraint.sides
        is_upper = depends(value, steered).any() or not depends(limit, steered).any()
        value, limit = (value, limit) if is_upper else (limit, value)
        shares, owners = _shares(model, value)
        names = (
            _names(model, constraint, value, constraint.name),
            _names(model, constraint, limit, "limit"),
        )
        column, labels = stack([value, limit, shares]), (*names, owners)
        found.append(_Sides(constraint.name, column, labels, bool(is_upper), constraint.during))
    return found


def _shares(model: Model, total: ca.SX) -> tuple[ca.SX, list[str]]:
    """What each control, or else each state, adds to a total that is linear in them."""
    for symbols, items in ((model.u, model.controls), (model.x, model.states)):
        if len(chosen := np.flatnonzero(used(symbols, total))):
            if len(chosen) == 1 or total.numel() > 1:
                break
            own, labels = rows(symbols, chosen), labels_of(items)
            return own * ca.gradient(total, own), [labels[each] for each in chosen]
    return ca.SX(0, 1), []


def _names(model: Model, constraint: Constraint, side: ca.SX, otherwise: str) -> list[str]:
    """A label for each row: that of a quantity which it is, or its own short spelling."""
    statement = model.statement
    known = {
        element.element_hash(): label
        for item in (*statement.outputs, *statement.named)
        for element, label in zip(item.symbol.elements(), item.labels, strict=True)
    }

    def name(row: ca.SX) -> str | None:
        if row.element_hash() in known:
            return known[row.element_hash()]
        if row.is_constant():
            return f"{float(row):g}"
        if ca.n_nodes(row) > _SHORT or re.search("[@#]", spelt := str(row)):
            return None
        symbols = {each.name(): known.get(each.element_hash(), "t") for each in ca.symvar(row)}
        spelt = spelt[1:-1] if spelt.startswith("(") else spelt
        return re.sub(r"\w+", lambda word: symbols.get(word[0], word[0]), spelt).replace("*", "·")

    return [
        name(row) or (otherwise if constraint.size == 1 else f"{otherwise}[{index}]")
        for index, row in enumerate(side.elements())
    ]


def _limit(sides: _Sides, record: Record, model: Model) -> Limit:
    evaluate, edges = _evaluator(record, model, sides.column), record.edges
    coefficients = interpolation(_DRAWN) @ sampled(evaluate, edges[:-1], edges[1:], _DRAWN)
    parts = np.split(coefficients, np.cumsum([len(each) for each in sides.labels[:2]]), axis=2)
    parts[1][~_is_on(record, model, sides.during)] = np.nan
    value, limit, shares = (
        Series.unbounded("side", labels, part, np.array([part[0, 0], part[-1, -1]]))
        for labels, part in zip(sides.labels, parts, strict=True)
    )
    miss = np.abs(shares.coefficients.sum(axis=2) - value.coefficients[..., 0]).max()
    adds_up = bool(shares.labels) and miss <= _ROUNDING * np.abs(value.coefficients).max()
    return Limit(
        value,
        limit,
        shares if adds_up else None,
        sides.is_upper,
        sides.name in model.soft_constraints,
    )
