"""Classical problems whose optima others have published. A guess appears only where the source
named in the docstring gives one."""

from transcribe.problems.classics.flight import (
    goddard,
    goddard_cops,
    hang_glider,
    linear_tangent,
    missile_bunt,
    moonlander_planar,
    orbit_raising,
    quadrotor,
    shuttle_reentry,
    staged_rocket,
)
from transcribe.problems.classics.life import (
    catalyst_mixing,
    park_ramirez,
    sir_lockdown,
    tuberculosis_two_strain,
    tumour_antiangiogenesis,
)
from transcribe.problems.classics.mechanics import (
    betts_biehn_campbell,
    brachistochrone_wall,
    bryson_denham,
    container_crane,
    fuller,
    hanging_chain,
    hypersensitive,
    rayleigh_mixed,
    robbins,
    robot_arm,
    zermelo,
)
from transcribe.problems.classics.stiff import alp_rider, heat_diffusion, semiconductor_laser

__all__ = [
    "alp_rider",
    "betts_biehn_campbell",
    "brachistochrone_wall",
    "bryson_denham",
    "catalyst_mixing",
    "container_crane",
    "fuller",
    "goddard",
    "goddard_cops",
    "hang_glider",
    "hanging_chain",
    "heat_diffusion",
    "hypersensitive",
    "linear_tangent",
    "missile_bunt",
    "moonlander_planar",
    "orbit_raising",
    "park_ramirez",
    "quadrotor",
    "rayleigh_mixed",
    "robbins",
    "robot_arm",
    "semiconductor_laser",
    "shuttle_reentry",
    "sir_lockdown",
    "staged_rocket",
    "tuberculosis_two_strain",
    "tumour_antiangiogenesis",
    "zermelo",
]
