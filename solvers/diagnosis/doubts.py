"""Why an answer is not called optimal, with only the advice that the evidence supports."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import depends, stack
from transcribe.collocation.stiffness import is_stiff
from transcribe.errors import listing
from transcribe.evidence.chatter import chattering
from transcribe.evidence.conditions import Finding
from transcribe.evidence.discontinuities import Crossing
from transcribe.evidence.verdict import Doubt, Verdict
from transcribe.modelling.case import Case
from transcribe.modelling.components import labels_of
from transcribe.modelling.model import Model
from transcribe.modelling.operations import kinks_in, steps_in
from transcribe.solvers.backends.interface import Status
from transcribe.solvers.refinement.records import Answer, Stop
from transcribe.solvers.search import Search, is_feasible
from transcribe.solvers.starts.leads import choices_of_impulses

# A control without a bound whose peak is this many times its mean is on its way to an impulse.
_SPIKE = 30
_LONGEST_EXPRESSION = 60


def of_search(search: Search, case: Case) -> str | None:
    """None if the best answer is optimal, and no other that was tried could be better."""
    best, settings = search.best, search.settings
    if best is None:
        return (
            "time_limit ran out before any solve converged. This is no solution, only the last "
            "iterate."
        )
    if best.stop is not Stop.OPTIMAL:
        return _of_answer(best, search)
    for skipped in (
        choices_of_impulses(case) if case.model.optional and not settings.is_local else ()
    ):
        own = [each for each in search.answers if each.start.guess.model.skipped == skipped]
        if not any(
            each.best.converged or each.best.result.status is Status.INFEASIBLE for each in own
        ):
            why = "time_limit ran out" if settings.monitor.out_of_time else "the solver failed"
            names = listing(sorted(skipped)) or "none"
            return f"A better choice of optional impulses may exist: {why} with {names} skipped."
    floor = best.best.lowest - search.margin(best)
    for other in search.answers:
        if other.best.converged and other.stop is not Stop.OPTIMAL and is_feasible(other):
            is_elsewhere = other.best.trajectory.model is not best.best.trajectory.model
            if (
                settings.adaptive
                and is_elsewhere
                and other.best.lowest < floor
                and other.stop is not Stop.BEATEN
            ):
                return "A better choice of optional impulses may exist, but was not resolved."
    return None


def outdone(answer: Answer, is_guess: bool) -> str:
    whose = "the guess" if is_guess else "a policy that the solver started from"
    found = answer.best.trajectory
    reached = f" The best solve reached {found.model.statement.sense * found.cost:.6g}."
    return (
        f"No solve improved on {whose}, which is feasible and is returned as it is. It is not "
        f"shown to be optimal, and has no costates.{reached * answer.best.converged} Try "
        "tr.multistart."
    )


def of_replay(failures: dict[str, Finding], is_steep: bool) -> str:
    """`is_steep` says that only the cost differs, and that the problem has kinks or soft limits."""
    name, found = next(iter(failures.items()))
    if is_steep:
        return (
            f"The cost is the optimum's, but the policy costs a relative {found.value:.1e} more "
            "when it is simulated: it rides a kink or a soft limit, whose steep price magnifies "
            "the least overshoot. Lower that price towards the limit's multiplier, or make it a "
            "hard constraint."
        )
    when = "" if found.time is None else f" at t={found.time:.4g}"
    where = f" ({found.note}{when})".replace("( ", "(") if found.note or when else ""
    return (
        "This does not stand up when it is simulated on the problem as declared: the test of its "
        f"{name} gives {found.value:.1e} against {found.limit:.0e}{where}. tr.check has the rest."
    )


def doubt_about(verdict: Verdict) -> str:
    """What is wrong with an answer, and when."""
    estimate, trajectory, doubt = verdict.estimate, verdict.trajectory, verdict.doubt
    if verdict.crossing is not None:
        return about_crossing(verdict.crossing).removesuffix(".")
    if doubt is Doubt.SADDLE:
        return "it is a saddle, from which the cost curves downwards"
    error = f"the cost's estimated relative error is {estimate.error:.1e}"
    if doubt is Doubt.CONDITION:
        name, finding = next(iter(verdict.failed_conditions.items()))
        return (
            f"{error}, but the test of {name} gives {finding.value:.1e} against {finding.limit:.0e}"
        )
    worst = estimate.local
    if doubt in (Doubt.VIOLATION, Doubt.DRIFT):
        is_violated = doubt is Doubt.VIOLATION
        worst = estimate.violation if is_violated else estimate.drift
        what = "a constraint is violated" if is_violated else "a state may be off"
        error += f", but {what} by a relative {worst.max():.1e}"
    return f"{error}, most of all near t={trajectory.middle_time(int(np.argmax(worst))):.4g}"


def about_crossing(crossing: Crossing) -> str:
    cause = crossing.cause[:_LONGEST_EXPRESSION]
    if crossing.is_pole:
        return (
            f"the model has a pole at t={crossing.time:.4g}, where {cause!r} passes through zero "
            "between mesh points. Bound it to one side of zero."
        )
    return (
        f"the model jumps at t={crossing.time:.4g}, where {cause} changes. The solver cannot see "
        "such a jump move, so this may be no optimum. Smooth it, as with casadi.tanh, or for a "
        "control that takes a few values, give it choices=."
    )


def advice_on_kinks(model: Model) -> str:
    """Empty if the model is smooth in its decisions."""
    terms = stack([model.running_terms, model.boundary.outputs])
    decided = stack(
        [
            model.x,
            model.u,
            model.boundary.inputs[model.nv :],
            *(each.symbol for each in model.auxiliaries),
        ]
    )
    for part in [*kinks_in(terms), *steps_in(terms)]:
        if depends(part, decided).any():
            return f"The model is not smooth at {str(part)[:_LONGEST_EXPRESSION]}. Smooth it."
    return ""


def _of_answer(answer: Answer, search: Search) -> str:
    settings, verdict = search.settings, answer.best.verdict
    count = verdict.trajectory.mesh.intervals
    if answer.best.is_optimal:
        return (
            f"time_limit ran out before the {settings.intervals} intervals were solved; this is "
            f"on {count}."
        )
    if verdict.crossing is not None:
        what = "no solution" if verdict.crossing.is_pole else "doubtful"
        return f"This is {what}: {about_crossing(verdict.crossing)}"
    opening = (
        f"tol={settings.tol:g} was not reached" if settings.adaptive else "The mesh is too coarse"
    )
    if verdict.estimate.error >= 1:
        opening = "This is no solution, since its error exceeds its cost"
    return f"{opening}: on {count} intervals {doubt_about(verdict)}. {_advice(answer, search)}"


def _advice(answer: Answer, search: Search) -> str:
    settings, verdict = search.settings, answer.best.verdict
    trajectory, model = verdict.trajectory, verdict.trajectory.model
    if not settings.adaptive and not settings.monitor.out_of_time:
        return "Give more intervals, or leave `intervals` out."
    labels = labels_of(model.controls)
    if answer.stop is Stop.CHATTERS and (
        chatter := chattering(answer.last.verdict.estimate) or chattering(verdict.estimate)
    ):
        return (
            f"Control {labels[chatter.control]!r} chatters between t={chatter.start:.4g} and "
            f"t={chatter.end:.4g}: it switches faster with each mesh, so the optimum may not be "
            "attained. Give it changes_at, or a small quadratic cost."
        )
    if settings.monitor.out_of_time or answer.stop is Stop.OUT_OF_INTERVALS:
        budget = "time_limit" if settings.monitor.out_of_time else "max_intervals"
        return f"Raise {budget}, or loosen tol."
    if advice := advice_on_kinks(model):
        return advice
    if verdict.estimate.is_mostly_trapped:
        return (
            "H is much lower at distant controls, which no solve could reach. Bound the controls "
            "to where the model holds."
        )
    if answer.stop is Stop.CRAWLS:
        return (
            "The solver was still lowering the cost, very slowly, as it does in a flat and curved "
            "valley, so the true error may be larger. Solve again with this as guess=."
        )
    values, steps = np.abs(trajectory.controls.coefficients), trajectory.steps
    is_spike = values.max(axis=(0, 1)) * steps.sum() > _SPIKE * steps @ values.mean(axis=1)
    is_unbounded = np.isinf(np.ptp(trajectory.case.controls, axis=0))
    for control in np.flatnonzero(is_spike & is_unbounded)[:1]:
        return (
            f"Control {labels[control]!r} has a spike, and may want to be infinite. Give it "
            "bounds, or declare an impulse."
        )
    if not settings.may_switch and not verdict.scheme.is_damped and is_stiff(trajectory):
        return 'The model is stiff; try scheme="radau".'
    return "Refining did not help. Loosen tol, or try another guess= or tr.multistart."
