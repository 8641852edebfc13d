"""Tell from records over longer and longer horizons whether the cost has settled."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from transcribe.arrays import TINY, Array
from transcribe.errors import ModelError, SolveError
from transcribe.results.record import Record

# Each horizon is this many times the last. No season goes a whole number of times into both.
GROWTH = math.sqrt(5)
# A simulation gives up after this many horizons.
_MOST_HORIZONS = 45
# Or beyond this many steps, which an oscillation that never dies leads to.
_MOST_STEPS = 200_000
# Or beyond this many intervals, which a delay leads to.
_MOST_INTERVALS = 2500
# The shortest horizon that will do is found to within this factor.
_CLOSE = 1.15
# A cost that has settled is followed over these many times its horizon.
_FURTHER = (GROWTH**2, GROWTH**4, GROWTH**7)
# While each takes no more than this share of the budget.
_FURTHER_EFFORT = 0.15
# A state gathers pace if each rise is this many times the last.
_FASTER = 1.01
# And more than this share of its value.
_ROUNDING = 1e-9
# It is then followed until it has grown by this factor, as one case in a world's population could.
_OUTGROWN = 1e12
# But over no more than this many horizons.
_FURTHEST = 100
# Without a cost, the states settle to this share of their sizes.
_AT_REST = 1e-5


def lengthened(record: Record, factor: float = GROWTH) -> float:
    """The end of a longer horizon."""
    return float(record.edges[0] + factor * np.ptp(record.edges))


def past_growth(record: Record) -> float | None:
    """An end by which the states that still gather pace would have shown their effect, if any do.
    An outbreak that has yet to take off costs next to nothing over any shorter horizon."""
    step = np.ptp(record.edges) / 4
    values = np.abs(_states(record, record.edges[-1] - step * np.array([2, 1, 0])))
    early, late = np.diff(values, axis=0)
    is_growing = (early > _ROUNDING * values[-1]) & (late > _FASTER * early)
    if not is_growing.any():
        return None
    rates = np.log(late / early)[is_growing] / step
    grown = np.log(values[-1] / values[0])[is_growing] + 2 * step * rates
    wait = np.max((math.log(_OUTGROWN) - grown) / rates)
    return min(record.edges[-1] + wait, lengthened(record, _FURTHEST)) if wait > 0 else None


def settled(
    run: Callable[[float], Record],
    first: float,
    least: float,
    tol: float,
    name: str,
    effort: float = 1.0,
) -> float:
    """An end beyond which a simulation's cost changes by less than `tol`. The search goes out from
    the `first`, but not below the `least`, with this share of the usual `effort`."""
    records = [run(first)]
    while len(records) < _MOST_HORIZONS:
        last = records[-1]
        if _is_dear(last, effort):
            break
        try:
            longer = run(lengthened(last))
        except SolveError:
            if len(records) == 1:
                raise
            break
        later = stirring(run, last, tol) if _has_settled(last, longer, tol) else longer
        if later is None:
            return _shortest(run, last, longer, least, tol)
        records.append(later)
    raise SolveError(never_settles(records, name), reason="unsettled")


def stirring(run: Callable[[float], Record], quiet: Record, tol: float) -> Record | None:
    """The first much longer simulation with another cost, if there is one: a second wave may follow
    years of calm. Growth that is discounted away overflows in the end, which is no stirring."""
    for factor in _FURTHER:
        try:
            longer = run(lengthened(quiet, factor))
        except (SolveError, ModelError):
            return None
        if not _has_settled(quiet, longer, tol):
            return longer
        if _is_dear(longer, _FURTHER_EFFORT):
            return None
    return None


def _is_dear(record: Record, effort: float) -> bool:
    return max(record.iterations / _MOST_STEPS, len(record.edges) / _MOST_INTERVALS) > effort


def _shortest(
    run: Callable[[float], Record], enough: Record, longer: Record, least: float, tol: float
) -> float:
    """Decisions after the cost has settled are all but free, which makes them hard to solve for."""
    record, factor = enough, GROWTH
    for _ in range(_MOST_HORIZONS):
        end = lengthened(record, 1 / factor)
        if is_enough := end > least and _has_settled(shorter := run(end), longer, tol):
            record = shorter
        if factor < _CLOSE:
            return float(record.edges[-1])
        factor = factor if is_enough and factor == GROWTH else math.sqrt(factor)
    # Nothing ever happens.
    return float(enough.edges[-1])


def never_settles(records: Sequence[Record], name: str) -> str:
    advice = f"To cut the horizon off, give parameters={{{name!r}: ...}}."
    if not any(each.cost for each in records):
        return f"The states never settle as the horizon grows. {advice}"
    costs = ", ".join(f"{each.cost:.6g} by t={each.edges[-1]:.4g}" for each in records[-3:])
    return (
        f"The cost never settles, as far as the horizon could be grown: it is {costs}. A cost that "
        f"goes on for ever needs a discount, such as casadi.exp(-0.03 * p.t). {advice}"
    )


def _has_settled(last: Record, longer: Record, tol: float) -> bool:
    """Where there is no cost to go by, the states tell."""
    if last.cost or longer.cost:
        return abs(longer.cost - last.cost) <= tol * abs(longer.cost)
    sizes = np.abs(_states(last, last.edges)).max(axis=0) + TINY
    change = _states(longer, longer.edges[-1:]) - _states(last, last.edges[-1:])
    return bool(np.all(np.abs(change) <= _AT_REST * sizes))


def _states(record: Record, times: Array) -> Array:
    states = [each for each in record.series.values() if each.kind == "state"]
    return np.hstack([np.zeros((len(times), 0)), *(x(record.edges, times, True) for x in states)])
