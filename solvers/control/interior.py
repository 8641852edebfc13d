"""A primal-dual interior-point method, written in CasADi's own expressions.

Of CasADi's solvers only `sqpmethod` generates C that needs no library. It aborts on a NaN, seldom
comes back from a poor start, and cannot tell a minimum from a saddle. This one follows Wächter and
Biegler, "On the implementation of an interior-point filter line-search algorithm for large-scale
nonlinear programming", with a filter that holds the last point alone.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import TINY, stack
from transcribe.modelling.case import Bounds

# A solution leaves at most this in any row and in the gradient, of a programme that is scaled.
_RESIDUAL = 1e-8
# The barrier ends at this.
_LAST_BARRIER = 1e-11
# It falls once the residuals are within this many times its value.
_CENTRED = 100
# It falls by this factor at least.
_FALL = 0.1
# A step goes at least this share of the way to a bound.
_TO_A_BOUND = 0.99
# A step that fails is tried again at this share of its length.
_SHORTER = 0.3
# One that has shrunk to this share is taken all the same.
_SHORTEST = 1e-2
# A step that lowers the cost may raise the sum of the violations up to this.
_VIOLATION = 1e-1
# A change of the cost under this is rounding.
_ROUNDING = 1e-13
# The rows give way by this much, so that there is room inside even where two limits meet.
# All curvature is raised by it too, and then any order of pivots will do.
_GIVE = 1e-8
# Stands in for an infinite bound, which times zero would be NaN.
_FAR = 1e30
# Curvature that is negative by less than this may be that of a flat direction.
_FLAT = 1e-6
# Where it is negative, what is added to it grows by the first factor; and then fades by the second.
_DAMPING = (10, 0.2)


class _Iterate(NamedTuple):
    """The unknowns `z` and the rows each have a slack and a multiplier `below` and `above`. An
    equality has its multiplier in `above`. `reach` is the share of the next step to try."""

    is_optimum: Any
    barrier: Any
    damping: Any
    reach: Any
    z: Any
    room_below: Any
    room_above: Any
    below: Any
    above: Any


# Where the vectors start among its fields.
_VECTORS = _Iterate._fields.index("z")


class Interior:
    """For the least `cost` with the unknowns `z`, and then the `rows`, between two bounds. Any
    bound may be infinite, or equal to the other. `fixed` has those that are so at every call, and
    else NaN; no work is then spent on them."""

    def __init__(
        self, z: ca.SX, parameters: ca.SX, cost: ca.SX, rows: ca.SX, fixed: Bounds
    ) -> None:
        self._z, self._cost, self._values = z, cost, stack([z, rows])
        count = self._values.numel()
        self._given = [parameters, ca.SX.sym("lower", count), ca.SX.sym("upper", count)]
        lower, upper = (
            stack(
                [
                    x if np.isnan(k) else k
                    for x, k in zip(symbols.elements(), known.tolist(), strict=True)
                ]
            )
            for symbols, known in zip(self._given[1:], fixed, strict=True)
        )
        self._is_equal = ca.DM(1.0 * ~np.isinf(fixed).any(axis=0)) * (lower == upper)
        self._has_lower = (lower > -np.inf) * (1 - self._is_equal)
        self._has_upper = (upper < np.inf) * (1 - self._is_equal)
        give = ca.DM(_GIVE * (np.arange(count) >= z.numel())) * (1 - self._is_equal)
        self._lower = ca.fmax(lower, -_FAR) - give
        self._upper = ca.fmin(upper, _FAR) + give
        prices = ca.SX.sym("prices", count)
        hessian, gradient = ca.hessian(cost + ca.dot(prices, self._values), z)
        self._evaluate = ca.Function(
            "values", [z, prices, parameters], [cost, self._values, gradient]
        )
        self._hessian = ca.Function("hessian", [z, prices, parameters], [ca.triu(hessian)])
        vectors = (ca.SX.sym(name, count) for name in _Iterate._fields[_VECTORS + 1 :])
        now = _Iterate._make([*map(ca.SX.sym, _Iterate._fields[:_VECTORS]), z, *vectors])
        self._places = np.cumsum([0, *(each.numel() for each in now)]).tolist()
        self._start, after = self._first_iterate(), stack(self._next(self._pruned(now)))
        self._step = ca.Function("iteration", [stack(now), *self._given], [after], {"cse": True})

    def _pruned(self, iterate: _Iterate) -> _Iterate:
        """With numbers for the slacks and multipliers of bounds that never are."""
        never_below, never_above, never_equal = (
            ca.DM([1.0 * x.is_zero() for x in each.elements()])
            for each in (self._has_lower, self._has_upper, self._is_equal)
        )
        return iterate._replace(
            room_below=never_below + (1 - never_below) * iterate.room_below,
            room_above=never_above + (1 - never_above) * iterate.room_above,
            below=(1 - never_below) * iterate.below,
            above=(1 - never_above * never_equal) * iterate.above,
        )

    def solver(self, barrier: float, iterations: int, is_late: ca.Function | None) -> ca.Function:
        """From a guess, its multipliers, the parameters and the bounds to a solution, its
        multipliers, and whether it is a minimum. It starts from this `barrier`."""
        iterate, *given = inputs = self._step.mx_in()
        stops = iterate[0] if is_late is None else ca.logic_or(iterate[0], is_late(iterate[0]))
        choice = ca.Function.if_else("choice", ca.Function("stay", inputs, [iterate]), self._step)
        once = ca.Function("once", inputs, [choice(stops, *inputs)])
        z, prices = ca.MX.sym("z", self._z.numel()), ca.MX.sym("prices", self._values.numel())
        iterate = self._start(z, prices, barrier, *given)
        for _ in range(iterations):
            iterate = once(iterate, *given)
        last = _Iterate(*ca.vertsplit(iterate, self._places))
        outputs = [last.z, last.above - last.below, last.is_optimum]
        return ca.Function("interior", [z, prices, *given], outputs)

    def _first_iterate(self) -> ca.Function:
        """Each slack and its multiplier are raised until their product is the barrier."""
        z, lower, upper, count = self._z, self._lower, self._upper, self._z.numel()
        prices, barrier = ca.SX.sym("prices", self._values.numel()), ca.SX.sym("barrier")
        pushes = [
            ca.fmin(barrier / ca.fmax(sign * prices, ca.sqrt(barrier)), (upper - lower) / 4)
            for sign in (-1, 1)
        ]
        inside = ca.fmin(ca.fmax(z, (lower + pushes[0])[:count]), (upper - pushes[1])[:count])
        values = self._evaluate(inside, prices, self._given[0])[1]
        room_below = ca.if_else(self._has_lower, ca.fmax(values - lower, pushes[0]), 1)
        room_above = ca.if_else(self._has_upper, ca.fmax(upper - values, pushes[1]), 1)
        below = self._has_lower * ca.fmax(-prices, barrier / room_below)
        above = self._has_upper * ca.fmax(prices, barrier / room_above) + self._is_equal * prices
        first = _Iterate(0, barrier, 0, 1, inside, room_below, room_above, below, above)
        return ca.Function("start", [z, prices, barrier, *self._given], [stack(first)])

    def _measured(self, at: _Iterate) -> tuple[ca.SX, ca.SX, list[ca.SX]]:
        """The cost; the Lagrangian's gradient; and the misses of the lower slacks, the upper ones
        and the equalities."""
        cost, values, gradient = self._evaluate(at.z, at.above - at.below, self._given[0])
        misses = [
            self._has_lower * (values - self._lower - at.room_below),
            self._has_upper * (self._upper - values - at.room_above),
            self._is_equal * (values - self._lower),
        ]
        return cost, gradient, misses

    def _products(self, at: _Iterate) -> ca.SX:
        return _largest([at.room_below * at.below, self._has_upper * at.room_above * at.above])

    def _next(self, now: _Iterate) -> _Iterate:
        cost, gradient, misses = self._measured(now)
        error = ca.fmax(_largest([gradient, *misses]), self._products(now))
        lower = ca.fmax(ca.fmin(_FALL * now.barrier, now.barrier**1.5), _LAST_BARRIER)
        barrier = ca.if_else(error <= _CENTRED * now.barrier, lower, now.barrier)
        direction, is_convex = self._direction(now, barrier, gradient, misses)
        trial, length = self._tried(now, barrier, direction)
        new_cost, new_gradient, new_misses = self._measured(trial)

        def merit(cost: ca.SX, at: _Iterate) -> ca.SX:
            return cost - barrier * ca.sum1(ca.log(at.room_below * at.room_above))

        violation, new_violation = ca.norm_1(stack(misses)), ca.norm_1(stack(new_misses))
        is_cheaper = merit(new_cost, trial) <= merit(cost, now) + _ROUNDING
        is_cheaper *= new_violation <= ca.fmax(violation, _VIOLATION)
        is_nearer = new_violation <= (1 - length / 10) * violation + _RESIDUAL
        is_better = ca.logic_or(is_cheaper, is_nearer)
        is_defined = ca.fabs(new_cost + new_violation + ca.sum1(new_gradient)) < np.inf
        goes = is_convex * is_defined * ca.logic_or(is_better, now.reach <= _SHORTEST)
        is_optimum = (
            goes * (now.damping <= _FLAT) * (_largest([new_gradient, *new_misses]) <= _RESIDUAL)
        )
        is_optimum *= self._products(trial) <= _CENTRED * _LAST_BARRIER
        damping = ca.if_else(
            is_convex,
            ca.if_else(goes, _DAMPING[1], 1) * now.damping,
            ca.fmax(_DAMPING[0] * now.damping, _FLAT),
        )
        reach = ca.if_else(ca.logic_or(goes, 1 - is_convex), 1, _SHORTER * now.reach)
        pairs = zip(trial[_VECTORS:], now[_VECTORS:], strict=True)
        kept = (ca.if_else(goes, *each) for each in pairs)
        barrier = ca.if_else(goes, barrier, now.barrier)
        return self._pruned(_Iterate(is_optimum, barrier, damping, reach, *kept))

    def _direction(
        self, now: _Iterate, barrier: ca.SX, gradient: ca.SX, misses: list[ca.SX]
    ) -> tuple[_Iterate, ca.SX]:
        """A row's multiplier changes by its stiffness times its own change, plus a pull."""
        has_lower, has_upper, is_equal = self._has_lower, self._has_upper, self._is_equal
        (under, over, off), hessian = (
            misses,
            self._hessian(now.z, now.above - now.below, self._given[0]),
        )
        from_below, from_above = now.below / now.room_below, has_upper * now.above / now.room_above
        pull_below = has_lower * (barrier / now.room_below - now.below) - from_below * under
        pull_above = has_upper * (barrier / now.room_above - now.above) - from_above * over
        stiffness = from_below + from_above + is_equal / _GIVE + _GIVE**2
        pull = pull_above - pull_below + off / _GIVE
        change, of_prices, is_convex = self._newton(hessian, gradient, stiffness, pull, now.damping)
        direction = now._replace(
            z=change[: now.z.numel()],
            room_below=has_lower * (change + under),
            room_above=has_upper * (over - change),
            below=pull_below - from_below * change,
            above=pull_above + from_above * change + is_equal * of_prices,
        )
        return direction, is_convex

    def _newton(
        self, hessian: ca.SX, gradient: ca.SX, stiffness: ca.SX, pull: ca.SX, damping: ca.SX
    ) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The changes of the values and of their multipliers; and whether the step leads to a
        minimum, which it does if the matrix has one negative pivot for each row."""
        cuts = [0, self._z.numel(), self._values.numel()]
        (of_bounds, of_rows), pulls = ca.vertsplit(stiffness, cuts), ca.vertsplit(pull, cuts)
        jacobian = ca.jacobian(self._values[cuts[1] :], self._z)
        curvature = ca.triu2symm(hessian) + ca.diag(of_bounds + damping + _GIVE)
        matrix = ca.blockcat(curvature, jacobian.T, jacobian, -ca.diag(1 / of_rows))
        right, factors = -stack([gradient + pulls[0], pulls[1] / of_rows]), ca.ldl(matrix, True)
        solution = ca.ldl_solve(right, *factors)
        # Without pivoting, one round of refinement restores the digits.
        solution += ca.ldl_solve(right - matrix @ solution, *factors)
        step, of_prices = ca.vertsplit(solution, cuts)
        return (
            stack([step, jacobian @ step]),
            stack([of_bounds * step + pulls[0], of_prices]),
            ca.sum1(factors[0] < 0) == of_rows.numel(),
        )

    def _tried(self, now: _Iterate, barrier: ca.SX, direction: _Iterate) -> tuple[_Iterate, ca.SX]:
        """A step that keeps the slacks and their multipliers positive, and its length."""
        share = ca.fmax(_TO_A_BOUND, 1 - barrier)

        def longest(values: list[ca.SX], changes: list[ca.SX]) -> ca.SX:
            steepest = ca.mmax(-stack(changes) / (stack(values) + TINY))
            return share / ca.fmax(steepest, share)

        primal = now.reach * longest(
            [now.room_below, now.room_above], [direction.room_below, direction.room_above]
        )
        above = (self._has_upper * each.above for each in (now, direction))
        dual = longest([now.below, next(above)], [direction.below, next(above)])
        # The multipliers of equalities go with the unknowns.
        lengths = [primal] * 3 + [dual, dual + self._is_equal * (primal - dual)]
        steps = zip(now[_VECTORS:], direction[_VECTORS:], lengths, strict=True)
        return _Iterate(*now[:_VECTORS], *(x + share * dx for x, dx, share in steps)), primal


def _largest(columns: list[ca.SX]) -> ca.SX:
    """Magnitude, among the entries that are not plainly zero."""
    return ca.norm_inf(ca.sparsify(stack(columns)))
