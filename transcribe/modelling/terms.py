"""The parts of a model that hold at all times, as stacked vectors."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import casadi as ca
import numpy as np

from transcribe.arrays import depends, rows, stack, used
from transcribe.errors import ModelError, listing
from transcribe.modelling.components import spread, symbols_of
from transcribe.modelling.consistency import flatten
from transcribe.modelling.operations import KINKS, are_rough, rough_operations
from transcribe.modelling.scope import Scope
from transcribe.modelling.statement import Constraint, Control, Reading, Statement, Unknown
from transcribe.modelling.steps import check_steps
from transcribe.modelling.switches import TimeSwitch, without_time_switches
from transcribe.modelling.windows import in_force


class Terms:
    """`objective` is what is left of it beside the running cost. `skipped` names the optional
    impulses that do not happen. `windows` is one for each control, and then each row of `path`,
    while it is in force; elsewhere both count as zero. `tight_controls` is `u` with the value that
    each slack stands for in its place."""

    ns: int
    running_cost: ca.SX
    integrands: ca.SX

    def __init__(self, statement: Statement, skipped: frozenset[str] = frozenset()) -> None:
        _check_complete(statement)
        self.statement, self.skipped = statement, skipped
        self.scope = Scope(statement)
        self.states, self.controls = statement.states, statement.controls
        self.impulses = [each for each in statement.impulses if each.name not in skipped]
        self.t = statement.t
        self.x, self.u, self.s = map(symbols_of, (self.states, self.controls, statement.signals))
        self.nx, self.nu = self.x.numel(), self.u.numel()
        self.p, self.declared_parameters = flatten(statement.parameters)
        self.rates = stack([statement.rates[state.name] for state in self.states])
        self.held = spread(self.controls, lambda each: each.changes_at is not None, bool)

        running = [self.scope.is_running(each.residual) for each in statement.constraints]
        pairs = list(zip(statement.constraints, running, strict=True))
        self.path_constraints = [each for each, is_running in pairs if is_running]
        self.point_constraints = [each for each, is_running in pairs if not is_running]
        self.path = stack([each.residual for each in self.path_constraints])

        objective = statement.minimised
        self.readings, self.auxiliaries, self.ties = self._sort_readings(objective)
        self.variables = (*statement.variables, *self.auxiliaries)
        self.v = symbols_of(self.variables)
        self.nv = self.v.numel()
        self.objective = self._split_integrals(objective, self.readings, self.ties)
        confined: tuple[Control | Constraint, ...] = (*self.controls, *self.path_constraints)
        self.has_windows = any(each.during is not None for each in confined)
        self.windows = in_force(self.t, confined) if self.has_windows else ca.SX(0, 1)
        self._extract_switches()
        if self.has_windows:
            self._confine()

    @functools.cached_property
    def running_terms(self) -> ca.SX:
        return stack([self.rates, self.running_cost, self.integrands, self.path])

    @property
    def slacks(self) -> ca.SX:
        statement = self.statement
        return symbols_of([each for each in statement.named if each.name in statement.slacks])

    @functools.cached_property
    def soft_constraints(self) -> frozenset[str]:
        return frozenset(each.name for each in self.statement.constraints if each.is_soft)

    @property
    def expressions(self) -> ca.SX:
        """Everything that may have a reading in it, as it was declared."""
        statement = self.statement
        parts = [statement.minimised, *statement.rates.values()]
        parts += [each.residual for each in statement.constraints]
        return stack(
            parts + [part for each in self.impulses for part in (each.cost, *each.jump.values())]
        )

    def _extract_switches(self) -> None:
        """Each step in time becomes one more signal, after the declared ones."""
        parts = [self.rates, self.running_cost, self.integrands, self.path, self.windows]
        rough = rough_operations(stack(parts))
        slacks, self.tight_controls = self.statement.slacks, self.u
        if has_slacks := any(each.name in slacks for each in self.controls):
            self.tight_controls = stack([slacks.get(u.name, u.symbol) for u in self.controls])
        self.has_steps = bool(rough.difference(KINKS, [ca.OP_CALL]))
        self.has_kinks, self.has_calls = not rough.isdisjoint(KINKS), ca.OP_CALL in rough
        self.switches: list[TimeSwitch] = []
        if self.has_steps:
            terms, self.switches = without_time_switches(
                stack(parts := [*parts, self.tight_controls]),
                self.t,
                stack([self.x, self.u, self.s]),
            )
            ends = np.cumsum([0, *(part.numel() for part in parts)]).tolist()
            parts = ca.vertsplit(terms, ends)
            self.rates, self.running_cost, self.integrands, self.path, self.windows = parts[:5]
            self.tight_controls = parts[5] if has_slacks else self.u
        self.phases = stack([each.phase for each in self.switches])
        self.s = stack([self.s, self.phases])
        self.ns = self.s.numel()

    def gated(self, expression: ca.SX) -> ca.SX:
        """With each control zero outside its window."""
        if not self.has_windows or not self.nu:
            return expression
        return ca.substitute(expression, self.u, self.windows[: self.nu] * self.u)

    def _confine(self) -> None:
        if self.tight_controls is not self.u:
            is_slack = spread(self.controls, lambda u: u.name in self.statement.slacks)
            self.tight_controls = ca.if_else(
                ca.DM(is_slack), self.gated(self.tight_controls), self.u
            )
        pairs = zip(self.windows.elements()[self.nu :], self.path.elements(), strict=True)
        path = stack([row if on.is_one() else ca.if_else(on, row, 0) for on, row in pairs])
        self.rates, self.running_cost, self.integrands, self.path = map(
            self.gated, (self.rates, self.running_cost, self.integrands, path)
        )

    def _sort_readings(
        self, objective: ca.SX
    ) -> tuple[list[Reading], list[Unknown], list[Constraint]]:
        """The readings in use. One that the trajectory itself depends on becomes an
        auxiliary variable, tied to a fresh copy of the reading."""
        jumps = [jump for each in self.impulses for jump in each.jump.values()]
        outer = [objective, *(each.cost for each in self.impulses)]
        outer += [each.residual for each in self.point_constraints]
        direct = self.scope.readings(stack(outer))
        pending = [self.rates, self.path, *jumps, *(each.expression for each in direct)]
        inner: list[Reading] = []
        while found := [each for each in self.scope.readings(stack(pending)) if each not in inner]:
            inner += found
            pending = [each.expression for each in found]

        readings = [each for each in direct if each not in inner]
        auxiliaries: list[Unknown] = []
        ties: list[Constraint] = []
        for reading in inner:
            size, name = reading.symbol.numel(), f"p.{reading.when}(...) #{len(ties) + 1}"
            copy = ca.SX.sym("copy", size)
            free = ca.SX(ca.DM.inf(size))
            auxiliaries.append(
                Unknown(name, reading.symbol, (name,) * size, -free, free, None, None)
            )
            ties.append(Constraint(name, copy - reading.symbol, np.ones(size, dtype=bool)))
            readings.append(Reading(**vars(reading) | {"symbol": copy}))
        return readings, auxiliaries, ties

    def _split_integrals(
        self, objective: ca.SX, readings: Sequence[Reading], ties: Sequence[Constraint]
    ) -> ca.SX:
        """Fold integrals that only add to the objective into the running cost.

        The rest become unknowns `q`, so that no nonlinear use of them fills the Hessian.
        """
        integrals = [each for each in readings if each.when == "integral"]
        symbols = symbols_of(integrals)
        integrands = stack([each.expression for each in integrals])
        elsewhere = [each.residual for each in (*self.point_constraints, *ties)]
        elsewhere += [each.cost for each in self.impulses]
        weights = stack([ca.gradient(objective, symbols)]) if integrals else symbols
        varying = stack([self.v, *(each.symbol for each in readings)])
        is_kept = depends(weights, varying) | used(symbols, stack(elsewhere))
        is_kept |= are_rough(symbols, objective)
        folded, kept = np.flatnonzero(~is_kept), np.flatnonzero(is_kept)
        self.q, self.integrands = rows(symbols, kept), rows(integrands, kept)
        self.nq = len(kept)
        self.running_cost = stack([ca.dot(rows(weights, folded), rows(integrands, folded))])
        return ca.substitute(objective, rows(symbols, folded), ca.SX.zeros(len(folded)))


def _check_complete(statement: Statement) -> None:
    if statement.step is not None:
        check_steps(statement)
    missing = [state.name for state in statement.states if state.name not in statement.rates]
    if missing:
        raise ModelError(
            f"No rate is given for {listing(missing)}. Every state needs one: "
            f"p.dynamics({missing[0]}=...)."
        )
    if statement.horizon is None:
        raise ModelError("The problem has no horizon. Set it with p.horizon(end, start=0).")
    if not statement.states and not statement.controls:
        raise ModelError("The problem has no state. Declare one with p.state(name, initial=...).")
