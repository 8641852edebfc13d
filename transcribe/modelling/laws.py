"""Laws: expressions that give controls from the states, and what they remember.

A law on a control with dates is read on those and held. In any law, the control's own symbol is its
value until now. Either needs a memory, which changes only on dates and at crossings.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, stack, used
from transcribe.errors import ModelError
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import spread, symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.scope import ANYTHING
from transcribe.modelling.statement import Control
from transcribe.modelling.values import repeated
from transcribe.modelling.windows import confined

# A date is read this share of the horizon late, so that what jumps on it has jumped.
JUST_AFTER = 1e-12
# A law with hysteresis may pass through this many tiers at one instant.
MOST_TIERS = 20


def checked_law(model: Model, control: Control, law: Any) -> ca.SX:
    what = f"Control {control.name!r}"
    advice = "A law takes states, time, signals, delayed values and the control's own symbol."
    column = model.scope.column(law, what, ANYTHING - {"reading"}, advice)
    for other in model.controls:
        if other is not control and other.kind != "delayed" and used(other.symbol, column).any():
            raise ModelError(f"{what} cannot depend on the control {other.name!r}. {advice}")
    if column.numel() not in (1, control.size):
        raise ModelError(f"{what} has {column.numel()} components; expected {control.size}.")
    has_hysteresis = control.changes_at is None and used(control.symbol, column).any()
    if has_hysteresis and not has_tiers(model, column):
        raise ModelError(
            f"The law for {control.name!r} uses its value until now, so it must move in steps, as "
            "with casadi.if_else on thresholds. Or give the control changes_at=."
        )
    return repeated(column, control.size)


def moving_symbols(model: Model) -> ca.SX:
    """What a law may watch."""
    delayed = symbols_of(control for control, _ in model.statement.delays)
    return stack([model.x, delayed, symbols_of(model.statement.signals), model.t])


def has_tiers(model: Model, law: ca.SX) -> bool:
    """Whether it changes only in steps."""
    return not ca.sparsify(ca.jacobian(law, moving_symbols(model))).nnz()


class Laws:
    """The checked laws are `given` by name. `controls` has every control of the model, in terms of
    its own input or of the `memory`. The `recalled` expressions are that memory's next values: on
    dates for the rows that are `held`, and at every stop for the others."""

    def __init__(self, model: Model, given: Mapping[str, ca.SX]) -> None:
        self.model, self.given = model, dict(given)
        self.remembering = [
            each
            for each in model.controls
            if each.name in given
            and (each.changes_at is not None or used(each.symbol, given[each.name]).any())
        ]
        kept = {each.name: ca.SX.sym("until now", each.size) for each in self.remembering}
        self.memory, own = stack(list(kept.values())), symbols_of(self.remembering)
        live = {name: ca.substitute(law, own, self.memory) for name, law in given.items()}
        held = {each.name: kept[each.name] for each in self.remembering if _is_held(each)}
        self.controls = stack([(live | held).get(u.name, u.symbol) for u in model.controls])
        self.recalled = stack([confined(live[u.name], model.t, u.during) for u in self.remembering])
        self.held = spread(self.remembering, _is_held, bool)

    def first_memory(self) -> ca.SX:
        """Before the start, a control has its initial value; or else is as near zero as it may
        be."""

        def before(control: Control) -> ca.SX:
            idle = ca.fmin(ca.fmax(0, control.lower), control.upper)
            if control.initial is None:
                return 0 * control.symbol if control.during else idle
            return ca.if_else(ca.DM(1.0 * control.initial.given), control.initial.value, idle)

        return stack([before(each) for each in self.remembering])

    def dates(self, case: Case, variables: Array) -> list[Array]:
        """For each row of the memory, when a law is read into it. One that is not held has none."""
        return [
            dates_of(case, variables, control) if _is_held(control) else np.zeros(0)
            for control in self.remembering
            for _ in range(control.size)
        ]

    def unsettled(self, time: float) -> ModelError:
        names = " or ".join(repr(u.name) for u in self.remembering if not _is_held(u))
        return ModelError(
            f"At t={time:.4g} the law for {names} never settles on a value, as each of its values "
            "leads to another. A threshold for relaxing must be below that for tightening."
        )


def _is_held(control: Control) -> bool:
    return control.changes_at is not None


def dates_of(case: Case, variables: Array, control: Control) -> Array:
    """When a held control takes a new value: at the start, on its dates, and as its window
    opens."""
    model, times = case.model, case.event_times(variables)
    dates = times[model.events.changes[control.name]]
    if control.during is not None:
        (opens,) = Batch([model.v], model.p, [control.during[0]]).once(variables, case.p)
        dates = np.append(dates, opens)
    return np.union1d(times[START], dates[(dates > times[START]) & (dates < times[END])])
