"""Declare what is left to chance: flows of individuals, and the chance that a limit holds."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import stack
from transcribe.errors import ModelError, unknown_name
from transcribe.modelling.consistency import declared_values
from transcribe.modelling.labels import Matcher
from transcribe.modelling.scope import Scope
from transcribe.modelling.statement import Flow, State, Statement
from transcribe.modelling.values import repeated


def flow(scope: Scope, statement: Statement, source: Any, target: Any, rate: Any) -> Flow:
    """Two vectors are joined component by component, and a scalar to each of a vector's."""
    what = f"The flow from {source!r} to {target!r}"
    if source is None and target is None:
        raise ModelError("A flow needs a state at one end at least; None is the outside.")
    (first, sources), (second, targets) = (_end(statement, each) for each in (source, target))
    size, vectors = max(len(sources), len(targets)), [first, second]
    if len(sources) > 1 and len(targets) > 1:
        targets = _in_order_of(sources, targets, what)
    vector = next((each for each in vectors if each is not None and each.size == size > 1), None)
    column = scope.column(Matcher.of(statement, vector)(rate, what), what)
    if column.numel() != size and not (column.numel() == 1 and column.is_constant()):
        raise ModelError(f"{what} has a rate of size {column.numel()}; expected {size}.")
    if column.is_constant() and np.any(declared_values(statement, column) < 0):
        raise ModelError(f"{what} has the negative rate {column}. Declare it the other way round.")
    sources, targets = (each * (size // len(each)) for each in (sources, targets))
    if any(one == other for one, other in zip(sources, targets, strict=True)):
        raise ModelError(f"{what} leads from a state to itself, and so moves no one.")
    return Flow(sources, targets, repeated(column, size))


def _end(statement: Statement, name: Any) -> tuple[State | None, tuple[str | None, ...]]:
    """A state with all its labels, or one component's label."""
    if name is None:
        return None, (None,)
    for state in statement.states if isinstance(name, str) else ():
        if name == state.name:
            return state, state.labels
        if name in state.labels:
            return None, (name,)
    raise unknown_name("state", name, [each.name for each in statement.states])


def _in_order_of(sources: tuple[Any, ...], targets: tuple[Any, ...], what: str) -> tuple[Any, ...]:
    """S[north] leads to I[north], wherever that is in its vector."""
    if len(sources) != len(targets):
        raise ModelError(f"{what} joins vectors of sizes {len(sources)} and {len(targets)}.")
    by_word = {each.rpartition("[")[2]: each for each in targets}
    words = [each.rpartition("[")[2] for each in sources]
    return tuple(by_word[each] for each in words) if set(words) == by_word.keys() else targets


def net_rates(statement: Statement, new: Flow) -> dict[str, ca.SX]:
    """What a flow adds to the rate of each state that it touches."""
    changes: dict[str | None, Any] = {}
    for source, target, rate in zip(new.sources, new.targets, new.rate.elements(), strict=True):
        changes[source] = changes.get(source, 0) - rate
        changes[target] = changes.get(target, 0) + rate
    return {
        state.name: stack([ca.SX(changes.get(label, 0)) for label in state.labels])
        for state in statement.states
        if not changes.keys().isdisjoint(state.labels)
    }


def added(terms: Mapping[str, ca.SX], more: Mapping[str, ca.SX]) -> dict[str, ca.SX]:
    return {**terms, **{x: terms[x] + each if x in terms else each for x, each in more.items()}}


def as_chance(chance: Any, what: str, is_soft: bool, is_equality: bool) -> float | None:
    if chance is None:
        return None
    if not isinstance(chance, numbers.Real) or not 0 < float(chance) < 1:
        raise ModelError(
            f"{what} has chance={chance!r}; expected a share between 0 and 1, such as 0.95. "
            "For a limit that holds in every future, leave it out."
        )
    if is_soft:
        raise ModelError(f"{what} has both chance= and penalty=. Give one, or declare it twice.")
    if is_equality:
        raise ModelError(f"{what} is an equality, and chance= takes an inequality.")
    return float(chance)
