"""What of a problem's past can still matter, whatever that past was."""

from __future__ import annotations

import casadi as ca
import numpy as np

from transcribe.arrays import depends, remembered, stack
from transcribe.errors import ModelError
from transcribe.modelling.components import symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.operations import are_rough, terms_with
from transcribe.modelling.penalties import tight
from transcribe.modelling.statement import Control, Reading

TODAY = "the time today"
UNTIL = "the end of the window"


def so_far(name: str) -> str:
    """The name for today's value of a state or decision, or for the past of anything else."""
    return f"{name} so far"


def past_of(reading: Reading) -> str:
    return so_far(reading.symbol[0].name())


def worst_of(constraint: str) -> str:
    return so_far(f"the worst of {constraint}")


def last_change_of(control: str) -> str:
    return so_far(f"the last change of {control}")


def last_date_of(control: str) -> str:
    return so_far(f"the last date of {control}")


@remembered
def only_added(model: Model) -> frozenset[Reading]:
    """The readings that the cost has a constant multiple of, which may be zero. Their past is
    spent, and no decision can depend on it."""
    cost, readings = model.statement.minimised, model.declared_readings
    varying = symbols_of([*model.statement.variables, *readings])
    symbols = symbols_of(readings)
    is_curved = depends(stack([ca.gradient(cost, symbols)]), varying) | are_rough(symbols, cost)
    ends = np.cumsum([each.symbol.numel() for each in readings])
    parts = np.split(is_curved, ends[:-1])
    return frozenset(each for each, part in zip(readings, parts, strict=False) if not part.any())


@remembered
def inner_readings(model: Model) -> list[Reading]:
    """Those that the trajectory, or another reading, depends on."""
    parts = [*model.statement.rates.values(), *(x.expression for x in model.declared_readings)]
    parts += [jump for each in model.impulses for jump in each.jump.values()]
    parts += [each.residual for each in model.path_constraints if each.is_soft]
    return model.scope.readings(stack([*parts, model.declared_equations]))


@remembered
def needing_their_past(model: Model) -> list[Reading]:
    residuals = stack([each.residual for each in model.statement.constraints])
    costs = stack([each.cost for each in model.impulses])
    in_use = {*model.scope.readings(stack([residuals, costs])), *inner_readings(model)}
    return [x for x in model.declared_readings if x in in_use or x not in only_added(model)]


@remembered
def capped(model: Model) -> dict[str, ca.SX]:
    """For each constraint such as `I <= peak`, the part of its residual that the variables make."""
    found, running = {}, stack([model.x, model.u, model.s, model.t])
    for each in model.path_constraints if model.nv and not model.auxiliaries else ():
        slopes = ca.jacobian(each.residual, model.v)
        is_apart = not ca.depends_on(ca.vec(slopes), stack([running, model.v]))
        is_cap = slopes.nnz() and is_apart and not each.is_soft and not each.equal.any()
        if is_cap and not are_rough(model.v, each.residual).any():
            found[each.name] = stack([slopes @ model.v])
    return found


@remembered
def stepped(model: Model) -> list[tuple[Control, Control]]:
    """Each control with dates whose rate is used, and that rate."""
    return [pair for pair in model.statement.paced if pair[0].changes_at is not None]


def price_of_a_step(model: Model, control: Control, rate: Control, integrand: ca.SX) -> ca.SX:
    """What the `rate` adds to the `integrand`. A step is charged over the period before it, so a
    step still to come adds this to a stretch of the past."""
    own = stack([terms_with(rate.symbol, row) for row in tight(model, integrand).elements()])
    check_step_is_apart(model, control, rate, own)
    return own - ca.substitute(own, rate.symbol, ca.SX.zeros(rate.size))


def check_step_is_apart(model: Model, control: Control, rate: Control, term: ca.SX) -> None:
    for owner in model.scope.owners(term, "It"):
        is_own = owner.name in (control.name, rate.name)
        if owner.kind in ("state", "control", "signal", "reading") and not is_own:
            raise ModelError(
                f"Solving from today on needs the price and limits of a step in {control.name!r} "
                f"to be known without the path since its last date, but they depend on {owner}."
            )
