"""A catalogue: one module for each paper, classical problems, and epidemic models."""

from transcribe.problems import classics, epidemics
from transcribe.problems.beltritti import metapopulation, ring
from transcribe.problems.iacoviello_liuzzi import (
    measles_africa,
    measles_cases,
    minimum_time_sir,
    two_control_sir,
)
from transcribe.problems.ledzewicz_schaettler import vaccination_treatment
from transcribe.problems.medhin_wang import (
    multigroup_equilibria,
    multigroup_impulse,
    multigroup_r0,
)
from transcribe.problems.piunovskiy import impulse_isolation, isolation_closed_form

__all__ = [
    "classics",
    "epidemics",
    "impulse_isolation",
    "isolation_closed_form",
    "measles_africa",
    "measles_cases",
    "metapopulation",
    "minimum_time_sir",
    "multigroup_equilibria",
    "multigroup_impulse",
    "multigroup_r0",
    "ring",
    "two_control_sir",
    "vaccination_treatment",
]
