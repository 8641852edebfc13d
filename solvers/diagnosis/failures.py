"""Why a solve found nothing."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array, depends, rows, stack, used
from transcribe.collocation.magnitudes import cost_variation, limit_sizes, magnitudes
from transcribe.evidence.discontinuities import crossings
from transcribe.evidence.faults import undefined_anywhere
from transcribe.evidence.verdict import allowed_violation
from transcribe.modelling.components import labels_of
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.solvers.backends.interface import Status
from transcribe.solvers.diagnosis.doubts import about_crossing, advice_on_kinks
from transcribe.solvers.refinement.records import Answer
from transcribe.solvers.settings import Settings
from transcribe.trajectory.trajectory import Trajectory

# A quantity has run away if it is this many times its size in the start.
_RUNAWAY = 1e8
# The cost has gone with it if it has fallen by this many times its variation in the start.
_PLUNGE = 10


def broken_at_start(guess: Trajectory, tol: float) -> str | None:
    """If the initial values break a limit by themselves, name them."""
    model, case = guess.model, guess.case
    if guess.timeline.impulses[0] or guess.timeline.free[0]:
        return None
    is_given, samples = ~np.isnan(case.initial), guess.sample((0.0,))
    x = np.vstack([np.where(is_given, case.initial, samples.x[0]), samples.x[1:]])
    limits = hamiltonian(model).flows(x, *samples[1:], guess.constants).limits
    decided = stack([model.u, model.v, rows(model.x, np.flatnonzero(~is_given))])
    excess = np.where(model.limits.equal, np.abs(limits[0]), limits[0])
    is_broken = excess > allowed_violation(tol) / 2 * limit_sizes(guess, samples, limits)
    for row in np.flatnonzero(is_broken & ~depends(model.limits.residual, decided))[:1]:
        states = np.flatnonzero(used(model.x, model.limits.residual[int(row)]))
        values = ", ".join(
            f"{labels_of(model.states)[each]!r} ({case.initial[each]:.10g})" for each in states[:6]
        )
        cause = f", by the initial value of {values}" if values else ""
        return (
            f"The problem is infeasible: {model.limits.names[row]} is violated by "
            f"{excess[row]:.4g} at the start{cause}. No decision can change that, so change the "
            "initial value or the constraint."
        )
    return None


def undefined(answers: list[Answer]) -> str | None:
    """If every attempt met NaN, or any ended at it, where the first such one did."""
    causes = [undefined_anywhere(each.best.trajectory) for each in answers]
    if not all(causes) and not any(
        each.best.result.status is Status.NOT_A_NUMBER for each in answers
    ):
        return None
    cause = next(filter(None, causes), None)
    return cause and (
        f"The model is not defined where the solver needs it: {cause}. Bound the states and "
        "controls to the model's domain, or guard the division, log or root."
    )


def unbounded(answer: Answer) -> str | None:
    """If the cost improves without end while something grows without end, name it."""
    start, model = answer.start.guess, answer.start.guess.model
    sizes = magnitudes(start)
    for found in (answer.best, answer.last):
        trajectory = found.trajectory
        if not trajectory.cost < np.nan_to_num(start.cost) - _PLUNGE * cost_variation(start):
            continue
        quantities: list[tuple[tuple, Array, Array]] = [
            (model.controls, trajectory.controls.coefficients, sizes.controls),
            (model.variables, trajectory.variables[None, None], sizes.variables),
        ]
        # States may rightly grow by any factor, so they count only if the solver itself diverged.
        if found.result.status is Status.DIVERGED:
            quantities.append((model.states, trajectory.states.coefficients, sizes.states))
        for items, values, before in quantities:
            largest = np.abs(np.nan_to_num(values)).max(axis=(0, 1))
            for index in np.flatnonzero(largest > _RUNAWAY * before)[:1]:
                label, cost = labels_of(items)[index], model.statement.sense * trajectory.cost
                return (
                    f"The problem is unbounded: the objective keeps improving (it reached "
                    f"{cost:.3g}) as {label!r} grows without limit (it reached "
                    f"{largest[index]:.3g}). Give {label!r} bounds or a cost, and check the "
                    "objective's sign."
                )
    return None


def unconverged(answers: list[Answer], settings: Settings, is_feasible: bool) -> str:
    """`is_feasible` says that a solve on meshes of its own met every constraint."""
    if is_feasible and not settings.adaptive and answers[0].best.result.status is Status.INFEASIBLE:
        return (
            f"The constraints cannot be met on {settings.intervals} intervals, though they can on "
            "a finer mesh. Give more intervals, or leave `intervals` out."
        )
    result, model = answers[-1].best.result, answers[-1].start.guess.model
    met = [
        each for answer in answers for each in crossings(answer.best.trajectory) if each.is_decided
    ]
    advice = f"In one of them {about_crossing(met[0])}" if met else advice_on_kinks(model)
    return (
        f"The solver did not converge from any of {len(answers)} starts; the last ended with "
        f"{result.words!r} after {result.iterations} iterations. "
        f"{advice or 'Look at .solution.plot() of this error, and try a guess=.'}"
    )
