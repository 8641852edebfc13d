"""Every subset of the controls, as a solve in which the others are off."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.analysis.comparisons.jobs import Job
from transcribe.arrays import Array
from transcribe.errors import ModelError, listing, unknown_name
from transcribe.modelling.case import Case, as_mapping
from transcribe.modelling.components import placed
from transcribe.modelling.labels import matched
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Control, Unknown
from transcribe.modelling.values import as_vector
from transcribe.simulating import as_orders
from transcribe.solvers.settings import check_objective

# This many make 256 solves, which is already more rows than anyone reads.
_MOST_SWITCHES = 8


class _Switch(NamedTuple):
    """Some `components` of a control or a variable, and their values when they are `off`."""

    name: str
    owner: Unknown
    components: list[int]
    off: Array


class Subsets:
    """`jobs` has one for each by name, the smallest first."""

    def __init__(self, case: Case, controls: Any) -> None:
        check_objective(case.model)
        switches = _switches(case, controls)
        self._members: dict[str, frozenset[int]] = {}
        self.jobs: dict[str, Job] = {}
        for size in range(len(switches) + 1):
            for on in itertools.combinations(range(len(switches)), size):
                name = " + ".join(switches[each].name for each in on) or "none"
                while name in self.jobs:
                    name += " (control)"
                self._members[name] = frozenset(on)
                self.jobs[name] = _job(case, [x for n, x in enumerate(switches) if n not in on])

    def pairs(self) -> Iterator[tuple[str, str]]:
        """Each subset, the smallest first, with each that it contains."""
        for (whole, ours), (part, theirs) in itertools.product(self._members.items(), repeat=2):
            if theirs < ours:
                yield whole, part


def _switches(case: Case, controls: Any) -> list[_Switch]:
    statement = case.model.statement
    if controls is None:
        controls = [each.name for each in statement.controls if each.name in statement.decisions]
    if isinstance(controls, str | list | tuple):
        pairs = [(name, 0.0) for name in ([controls] if isinstance(controls, str) else controls)]
    else:
        pairs = list(as_mapping(controls, "controls").items())
    if not pairs:
        raise ModelError(
            "There is no control to switch off. Name variables in controls=, or give named=."
        )
    if len(pairs) > _MOST_SWITCHES:
        raise ModelError(
            f"{len(pairs)} controls have {2 ** len(pairs):,} subsets; the limit is "
            f"{_MOST_SWITCHES} controls. Choose some with controls=, or list strategies in named=."
        )
    found = [_switch(case, *each) for each in pairs]
    for one, other in itertools.combinations(found, 2):
        if one.owner is other.owner and set(one.components) & set(other.components):
            raise ModelError(f"{listing([one.name, other.name])} overlap in controls=; keep one.")
    return found


def _switch(case: Case, name: Any, value: Any) -> _Switch:
    model, known = case.model, dict[str, tuple[Unknown, list[int], Array]]()
    for kind in ("controls", "variables"):
        for item, part in placed(getattr(model, kind)):
            if item.name in model.statement.decisions:
                bounds = np.array(case.declared[kind])[:, part]
                known |= {label: (item, [n], bounds) for n, label in enumerate(item.labels)}
                known[item.name] = item, list(range(item.size)), bounds
    if not isinstance(name, str) or name not in known:
        raise unknown_name("control or variable", name, known)
    owner, components, bounds = known[name]
    value = matched(model.statement, name, value) if name == owner.name else value
    off = as_vector(value, len(components), f"The value at which {name!r} is off")
    (lower, upper), levels = bounds[:, components], getattr(owner, "levels", None)
    if levels and len(components) < owner.size:
        raise ModelError(f"{owner.name!r} has choices, so it can only be switched as a whole.")
    if np.any((off < lower) | (off > upper)) or (levels and not np.isin(off, levels.choices).all()):
        allowed = "choices" if levels else f"bounds [{lower.min():g}, {upper.max():g}]"
        raise ModelError(
            f"{name!r} cannot be off at {value}, which its {allowed} do not allow. Say which value "
            f"means that it is not used, as in controls={{{name!r}: {upper.min():g}, ...}}; or "
            "leave it out of controls=, so that every strategy has it."
        )
    is_continuous = any(x is owner and x.changes_at is None for x, _ in model.statement.paced)
    if is_continuous and (first := getattr(owner, "initial", None)) is not None:
        given = np.where(first.given, case.values_of([first.value]), np.nan)[components]
        if np.any(np.abs(given - off) > 0):
            raise ModelError(
                f"{name!r} cannot be off at {value} throughout, since it has another initial= "
                "and cannot jump. Give that as its value in controls=, or leave it out."
            )
    return _Switch(name, owner, components, off)


def _job(case: Case, off: list[_Switch]) -> Job:
    """A policy holds whole controls. Anything else is held by its bounds."""
    statement, policy = case.model.statement, {}
    pinned: dict[Unknown, Any] = {}
    for _, owner, components, values in off:
        if isinstance(owner, Control) and len(components) == owner.size:
            policy[owner.name] = values
            continue
        lower, upper = (ca.SX(getattr(pinned.get(owner, owner), x)) for x in ("lower", "upper"))
        lower[components] = upper[components] = values
        pinned[owner] = dataclasses.replace(owner, lower=lower, upper=upper)
    if pinned:
        statement = dataclasses.replace(
            statement,
            controls=tuple(pinned.get(each, each) for each in statement.controls),
            variables=tuple(pinned.get(each, each) for each in statement.variables),
        )
        case = Case(Model(statement), case.p)
    return Job(case, as_orders(case.model, policy, None, "controls") if policy else None)
