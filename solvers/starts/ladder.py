"""The starts that are made from the problem alone, cheapest first."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from transcribe.arrays import Array
from transcribe.collocation.layout import path_kinds
from transcribe.collocation.schemes import HERMITE_SIMPSON, RADAU
from transcribe.collocation.stiffness import is_stiff
from transcribe.modelling.angles import periods
from transcribe.modelling.case import Case
from transcribe.modelling.components import spread
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.solvers.backends.interface import Launch
from transcribe.solvers.refinement.one_pass import log
from transcribe.solvers.refinement.records import Start
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts.first_mesh import first_start, fitted_guess
from transcribe.solvers.starts.gradients import starts_by_gradients, suits_gradients
from transcribe.solvers.starts.logarithms import spans_many_decades, starts_by_logarithms
from transcribe.solvers.starts.merit import merit
from transcribe.solvers.starts.policies import Controls, constant_effort, declared_or_usual
from transcribe.trajectory.trajectory import Trajectory

# A start that is going to work does so well within this many iterations.
_QUICK = 150
# A last resort gets this many.
_LAST_RESORT = 500
# Shares of the useful range, kept off its ends, where a start would rest on its bounds.
_EFFORTS = np.linspace(0.03, 0.97, 15)
# The share that counts as full effort.
_FULL_EFFORT = 0.95


class Ladder:
    """`choices` are values for the variables, the most promising first."""

    def __init__(self, case: Case, choices: list[Array], settings: Settings) -> None:
        self.case, self.choices, self.settings = case, choices, settings

    def __iter__(self) -> Iterator[Start]:
        for rung in RUNGS:
            for start in rung(self):
                log.debug("start: %s", rung.__name__)
                yield start

    @cached_property
    def usual(self) -> Trajectory | None:
        return self.guess(declared_or_usual)

    @cached_property
    def needs_logarithms(self) -> bool:
        """An explicit scheme leaves the solver no states to lose among the decades."""
        is_explicit = self.settings.scheme.is_explicit
        return not is_explicit and self.usual is not None and spans_many_decades(self.usual)

    @cached_property
    def best_controls(self) -> Controls:
        """The constant effort whose simulation does best."""
        model, (lower, upper) = self.case.model, self.case.controls
        efforts = _EFFORTS if model.nu else _EFFORTS[:1]
        if np.any(hamiltonian(model).nonlinear & (lower < 0) & (upper > 0)):
            efforts = np.append(efforts, -efforts)
        candidates = [constant_effort(effort) for effort in efforts]

        def rank(controls: Controls) -> tuple[float, ...]:
            is_late = self.settings.monitor.out_of_time
            return (np.inf,) if is_late else merit(self.case, self.choices[0], controls)

        return min(candidates, key=rank)

    @cached_property
    def best(self) -> Trajectory | None:
        return self.guess(self.best_controls)

    def guess(
        self, controls: Controls, choice: int = 0, simulate: bool = True
    ) -> Trajectory | None:
        variables = self.choices[choice % len(self.choices)]
        return fitted_guess(self.case, variables, controls, self.settings, simulate)

    def quick(self, guess: Trajectory | None) -> list[Start]:
        # A free time that was found by a scan must be kept in its basin.
        launch = Launch.NEAR if len(self.case.model.events.inner_free) else Launch.COLD
        if launch is Launch.COLD and path_kinds(self.case.model).tied.any():
            # A quick barrier is gone before the controls have reached their equality.
            launch = Launch.PATIENT
        return [first_start(guess, self.settings, launch, iterations=_QUICK)] if guess else []

    def patient(self, guess: Trajectory | None, launch: Launch = Launch.PATIENT) -> list[Start]:
        return [first_start(guess, self.settings, launch, _LAST_RESORT)] if guess else []


def gradients(ladder: Ladder) -> list[Start]:
    """For a large network, whose every iteration is dear."""
    if not suits_gradients(ladder.case, ladder.settings) or ladder.usual is None:
        return []
    return starts_by_gradients(ladder.usual, ladder.settings)


def usual(ladder: Ladder) -> list[Start]:
    """Over very many decades it is unlikely to work, so it waits until after the logarithms."""
    model, (lower, upper) = ladder.case.model, ladder.case.controls
    is_guessed = spread(model.controls, lambda each: each.guess is not None, bool)
    if np.any((periods(model) > 0) & (upper - lower > periods(model) / 2) & ~is_guessed):
        # No direction is more usual than another, and the wrong one leads nowhere.
        return ladder.quick(ladder.best)
    return [] if ladder.needs_logarithms else ladder.quick(ladder.usual)


def other_scheme(ladder: Ladder) -> list[Start]:
    """Radau for a stiff model, and the full form for one that defeats the reduced form."""
    guess, settings = ladder.usual, ladder.settings
    if not settings.may_switch or guess is None or ladder.needs_logarithms:
        return []
    if not is_stiff(guess) and not settings.scheme.is_explicit:
        return []
    scheme = RADAU if is_stiff(guess) else HERMITE_SIMPSON
    return [start._replace(scheme=scheme) for start in ladder.patient(guess)]


def logarithms(ladder: Ladder) -> list[Start]:
    if ladder.settings.scheme.is_explicit or ladder.best is None:
        return []
    return starts_by_logarithms(ladder.best, ladder.best_controls, ladder.settings)


def best_constant(ladder: Ladder) -> list[Start]:
    return ladder.quick(ladder.usual if ladder.needs_logarithms else ladder.best)


def straight_lines(ladder: Ladder) -> list[Start]:
    return ladder.patient(ladder.guess(declared_or_usual, simulate=False), Launch.COLD)


def full_effort(ladder: Ladder) -> list[Start]:
    return ladder.patient(ladder.guess(constant_effort(_FULL_EFFORT), choice=1), Launch.COLD)


# In order, each beside a test that fails without it.
RUNGS = (
    gradients,  # test_a_large_network_starts_from_gradient_steps
    usual,  # test_catalogue
    other_scheme,  # test_stiffness_turns_the_solver_to_radau
    logarithms,  # test_the_example_runs[kantner]
    best_constant,  # test_the_known_optimum_is_found[on_off]
    straight_lines,  # test_problems_with_closed_forms[unstable]
    full_effort,  # test_a_reactor_in_tiny_units
)
