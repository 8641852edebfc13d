"""Classical problems whose optima others have published. A guess appears only where the source
named in the docstring gives one."""

from transcribe.problems.classics.flight import (
    goddard,
    goddard_cops,
    orbit_raising,
    shuttle_reentry,
)
from transcribe.problems.classics.life import (
    catalyst_mixing,
    sir_lockdown,
    tuberculosis_two_strain,
    tumour_antiangiogenesis,
)
from transcribe.problems.classics.mechanics import (
    bryson_denham,
    fuller,
    hanging_chain,
    hypersensitive,
    rayleigh_mixed,
    robot_arm,
)

__all__ = [
    "bryson_denham",
    "catalyst_mixing",
    "fuller",
    "goddard",
    "goddard_cops",
    "hanging_chain",
    "hypersensitive",
    "orbit_raising",
    "rayleigh_mixed",
    "robot_arm",
    "shuttle_reentry",
    "sir_lockdown",
    "tuberculosis_two_strain",
    "tumour_antiangiogenesis",
]
