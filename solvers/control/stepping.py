"""One step as a CasADi function: shift the last plan, solve, test, and remember."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, stack
from transcribe.solvers.control.scaled import Scaled
from transcribe.solvers.control.window import Window

# A step is inaccurate if an interval adds this relative error to a state, or a limit is passed by
# as much between the nodes.
INACCURATE = 1e-3
# No quantity's unit is under this share of its size in the first plan.
_LEAST_UNIT = 1e-3
# A unit that is off by this factor spoils the tests of a solution.
_FAR_OFF = 30
# The first barrier and the iterations of an attempt that trusts its plan. It mostly needs three.
_WARM = (1e-7, 25)
# The same for one that does not.
_COLD = (1e-3, 200)


class Flag(enum.IntEnum):
    OPTIMAL, INACCURATE, FAILED = range(3)


class Memory(NamedTuple):
    """What one step hands to the next. The `plan` starts at `time`. It has a column for each move:
    its unknowns, their multipliers, those of its rows, and its integrals. `rest` has the first
    three for the window as a whole."""

    has_begun: Any
    time: Any
    before: Any
    spent: Any
    plan: Any
    rest: Any


class Stepper:
    """`sizes` are those of the states, the controls and the variables, and `parameters` the
    declared ones. A first step starts from the memory `fresh`, whose plan is for the
    `declared_states`."""

    def __init__(self, window: Window, every: float, sizes: Array, parameters: Array) -> None:
        self.window, self.scaled = window, Scaled(window)
        self._every, self._sizes, self._parameters = every, sizes, parameters
        (unknowns, rows), moves, given = window.block, window.moves, window.given
        self._heights = np.cumsum([0, unknowns, unknowns, rows, given.spent.numel()]).tolist()
        left = window.unknowns.values.numel() - unknowns * moves
        self._rests = np.cumsum([0, left, left, window.rows.values.numel() - rows * moves]).tolist()
        shapes = 1, 1, len(window.held), given.spent.numel(), self._heights[-1] * moves
        self._places = np.cumsum([0, *shapes, self._rests[-1]]).tolist()
        self.fresh = np.zeros(self._places[-1])
        self.declared_states = np.zeros(given.states.numel())
        bounds = (stack([window.unknowns[side], window.rows[side]]) for side in (1, 2))
        self._read = ca.Function("read", list(given), [window.read, *bounds, window.applies])
        self._integrals = ca.Function(
            "sums", [window.unknowns.values, window.data], [window.integrals]
        )

    def parts(self, memory: Array) -> Memory:
        """Views of it."""
        found = Memory(*np.split(memory, self._places[1:-1]))
        return found._replace(plan=found.plan.reshape(self.window.moves, -1).T)

    def function(self, is_late: ca.Function | None = None) -> ca.Function:
        """`is_late` is asked before each iteration."""
        window, given = self.window, self.window.given
        sizes = {"t": 1, "x": given.states.numel(), "p": len(self._parameters)}
        sizes |= {"applied": len(window.held), "memory": len(self.fresh)}
        inputs = t, x, p, applied, memory = [ca.MX.sym(*each) for each in sizes.items()]
        now = self._shifted(t, x, memory)
        now = now._replace(before=_or_else(applied, now.before))
        data, lower, upper, applies = self._read(
            t, x, _or_else(p, self._parameters), now.before, now.spent
        )
        count, held = window.unknowns.values.numel(), len(window.held)
        found = self._attempts(is_late)(x, data, lower, upper, now.plan, now.rest)
        *solved, is_optimum, error, _ = found
        is_optimum *= applies
        plan, rest = (ca.if_else(is_optimum, *each) for each in zip(solved, now[-2:], strict=True))
        # A control that is tied to the last one has no bounds, and is exactly that.
        is_tied = lower[count : count + held] == 0
        controls = ca.if_else(
            is_tied, now.before, ca.fmin(ca.fmax(plan[:held, 0], lower[:held]), upper[:held])
        )
        plan[:held, 0] = controls
        flag = ca.if_else(is_optimum, 1 - (error <= INACCURATE), int(Flag.FAILED))
        after = ca.vertcat(1, t, now.before, now.spent, ca.vec(plan), rest)
        return ca.Function(
            "controller",
            inputs,
            [ca.densify(each) for each in (controls, flag, error, after)],
            list(sizes),
            ["u", "flag", "error", "next_memory"],
            {"default_in": [0, 0, np.nan, np.nan, 0]},
        )

    def _shifted(self, t: ca.MX, x: ca.MX, given: ca.MX) -> Memory:
        """To this time. If that is earlier than the last, all starts afresh."""
        window, moves, held = self.window, self.window.moves, len(self.window.held)
        goes_on = ca.logic_and(given[0], t > given[1] - self._every / 2)
        old = Memory(*ca.vertsplit(ca.if_else(goes_on, given, ca.DM(self.fresh)), self._places))
        passed = ca.if_else(goes_on, (t - old.time) / self._every, 0)
        shift, height = ca.floor(passed + 0.5), self._heights[-1]

        def column(number: ca.MX, rows: Array) -> ca.MX:
            return old.plan.nz[height * ca.fmin(ca.fmax(number, 0), moves - 1) + ca.DM(rows)]

        numbers, rows = np.divmod(np.arange(height * moves), height)
        plan = ca.reshape(column(shift + ca.DM(numbers), rows), height, moves)
        before = ca.if_else(shift > 0, column(shift - 1, np.arange(held)), old.before)
        # The last move stands for all the time beyond the plan.
        counts = ca.fmax(passed - ca.DM(np.arange(moves)), 0)
        counts = ca.fmin(counts, ca.DM([1] * (moves - 1) + [np.inf]))
        spent = old.spent + ca.reshape(old.plan, height, moves)[self._heights[-2] :, :] @ counts
        # The first plan was for the declared states, and is moved to the measured ones.
        states = np.flatnonzero(window.kinds < x.numel())
        offset = ca.if_else((1 - goes_on) * (ca.fabs(x) < np.inf), x - self.declared_states, 0)
        plan[states.tolist(), :] += ca.repmat(offset[window.kinds[states].tolist(), 0], 1, moves)
        return Memory(1, t, before, spent, plan, old.rest)

    def _units(self, x: ca.MX, last: ca.MX) -> ca.MX:
        """A state's unit follows its plan, since a compartment may grow by many decades."""
        window, states = self.window, self.window.given.states.numel()
        plan, measured = ca.SX.sym("plan", len(window.kinds), window.moves), window.given.states
        units = ca.SX(ca.DM(self._sizes))
        units[:states] = ca.fmax(_LEAST_UNIT * units[:states], ca.fabs(measured))
        for kind in np.unique(window.kinds).tolist():
            own = plan[np.flatnonzero(window.kinds == kind).tolist(), :]
            units[kind] = ca.fmax(units[kind], ca.mmax(ca.fabs(own)))
        rest = np.arange(len(self._sizes) - self._rests[1], len(self._sizes))
        every = units[np.append(np.tile(window.kinds, window.moves), rest).tolist()]
        return ca.Function("sizes", [measured, plan], [every])(x, last[: len(window.kinds), :])

    def _unpacked(self, plan: ca.MX, rest: ca.MX) -> list[ca.MX]:
        """The unknowns, their multipliers and those of the rows."""
        pairs = zip(
            ca.vertsplit(plan, self._heights),
            ca.vertsplit(rest, self._rests),
            strict=False,
        )
        return [ca.vertcat(ca.vec(moves), last) for moves, last in pairs]

    def _packed(self, w: ca.MX, prices: ca.MX, data: ca.MX) -> tuple[ca.MX, ca.MX]:
        """A memory's plan and rest."""
        moves, heights = self.window.moves, np.diff(self._heights)
        parts = zip((w, prices[: w.numel()], prices[w.numel() :]), heights.tolist(), strict=False)
        cut = [ca.vertsplit(each, [0, height * moves, each.numel()]) for each, height in parts]
        blocks = [ca.reshape(first, -1, moves) for first, _ in cut]
        return ca.vertcat(*blocks, self._integrals(w, data)), ca.vcat([rest for _, rest in cut])

    def _attempts(self, is_late: ca.Function | None) -> ca.Function:
        """From the last plan; if that fails, again with its limits let go; and once more from there
        if the units then prove to have been far off."""
        warm, cold = (self._attempt(self.scaled.method.solver(*x, is_late)) for x in (_WARM, _COLD))
        inputs, own = warm.mx_in(), warm.mx_out()

        def unless(
            is_done: ca.MX, found: Sequence[ca.MX], again: ca.Function, start: Sequence[ca.MX]
        ) -> Any:
            keep = ca.Function("keep", [*inputs, *own], own)
            retry = ca.Function("retry", [*inputs, *own], list(again(*inputs)))
            return ca.Function.if_else("choice", keep, retry)(is_done, *inputs[:-2], *start, *found)

        found = warm(*inputs)
        plan, first = ca.MX(inputs[-2]), self._heights[1]
        plan[first:, :] = 0
        found = unless(found[2], found, cold, [ca.densify(plan), inputs[-1]])
        return ca.Function("attempts", inputs, list(unless(found[-1], found, warm, found[:2])))

    def _attempt(self, solver: ca.Function) -> ca.Function:
        """From the states, the data, the bounds, a plan and its rest to another plan and rest;
        whether those are optimal; their error; and whether they are of about the size that was
        expected."""
        window, count = self.window, self.window.unknowns.values.numel()
        sizes = window.given.states.numel(), window.data.numel(), *[solver.numel_in(1)] * 2
        x, data, lower, upper = given = [ca.MX.sym("given", each) for each in sizes]
        plan = ca.MX.sym("plan", self._heights[-1], window.moves)
        rest = ca.MX.sym("rest", self._rests[-1])
        w, on_bounds, on_rows = self._unpacked(plan, rest)
        w, of_unknowns = ca.fmin(ca.fmax(w, lower[:count]), upper[:count]), self._units(x, plan)
        of_rows, of_cost = self.scaled.units(w, data, of_unknowns)
        units = ca.vertcat(of_unknowns, of_rows)
        parameters, prices = ca.vertcat(data, units, of_cost), ca.vertcat(on_bounds, on_rows)
        z, prices, is_optimum = solver(
            w / of_unknowns, prices * units / of_cost, parameters, lower / units, upper / units
        )
        found = self._packed(z * of_unknowns, prices / units * of_cost, data)
        is_fitting = ca.norm_inf(ca.log(self._units(x, found[0]) / of_unknowns)) < np.log(_FAR_OFF)
        outputs = [*found, is_optimum, self.scaled.error(z, parameters), is_fitting]
        return ca.Function("attempt", [*given, plan, rest], [ca.densify(each) for each in outputs])


def _or_else(values: ca.MX, otherwise: Any) -> ca.MX:
    """In place of each NaN."""
    return ca.if_else(ca.fabs(values) <= np.inf, values, otherwise) if values.numel() else values
