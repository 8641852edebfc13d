"""Known answers. docs/papers.md and docs/robustness.md give the method behind each."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks import features
from transcribe import Problem, problems
from transcribe.problems import classics, epidemics


class Reference(NamedTuple):
    """`resolution` is the relative error that the reference itself may have."""

    build: Callable[[], Problem]
    cost: float
    resolution: float


PAPERS = {
    "two_control_sir": Reference(problems.two_control_sir, 305.04918016, 1e-10),
    "two_control_sir, b2=0": Reference(partial(problems.two_control_sir, b2=0), 637.487458, 1e-9),
    "two_control_sir, b1=0": Reference(partial(problems.two_control_sir, b1=0), 315.577426, 2e-9),
    "minimum_time_sir": Reference(problems.minimum_time_sir, 48.709909412, 1e-10),
    "measles_africa": Reference(problems.measles_africa, 20634576.2454, 1e-10),
    "multigroup_impulse": Reference(problems.multigroup_impulse, 0.4578395, 1.1e-7),
    "impulse_isolation": Reference(problems.impulse_isolation, 0.6759615385, 1e-10),
    "vaccination_treatment": Reference(problems.vaccination_treatment, 507.82124, 3e-7),
    "metapopulation": Reference(problems.metapopulation, 5801434.3, 1e-7),
}

CLASSICS = {
    build.__name__: Reference(build, cost, resolution)
    for build, cost, resolution in (
        (classics.orbit_raising, 1.5252777, 2e-7),
        (classics.hypersensitive, 3.36206, 2e-6),
        (classics.robot_arm, 9.140939067, 1e-5),
        (classics.goddard, 18550.8718638, 1e-7),
        (classics.catalyst_mixing, -0.0480556, 5e-6),
        # The sum of its infinitely many arcs; the published 0.2683944 is 2.1e-6 too high.
        (classics.fuller, 0.26839383057, 1e-10),
        (classics.bryson_denham, 4.0, 0.0),
        (classics.rayleigh_mixed, 44.8044433, 1e-6),
        (classics.hanging_chain, 5.068480111, 1e-5),
        (classics.shuttle_reentry, 34.1412, 2e-6),
        (classics.tumour_antiangiogenesis, 7571.66986, 1e-7),
        (classics.tuberculosis_two_strain, 5152.0731, 1e-7),
        (classics.sir_lockdown, 0.5949067251, 1e-5),
        (classics.goddard_cops, 1.0128369183, 1e-10),
    )
}

HARDER_CLASSICS = {
    build.__name__: Reference(build, cost, resolution)
    for build, cost, resolution in (
        (classics.zermelo, 5.26493205, 1e-7),
        (classics.alp_rider, 2030.85609, 5e-6),
        (classics.brachistochrone_wall, 0.323331164025862, 1e-6),
        (classics.hang_glider, 1248.03103, 1e-7),
        (classics.linear_tangent, 0.554570879, 1e-8),
        (classics.heat_diffusion, 0.468159793, 1e-6),
        (classics.robbins, 19.43178, 2e-6),
        (classics.moonlander_planar, 0.9617997, 5e-6),
        (classics.quadrotor, 1.49218, 5e-5),
        (classics.container_crane, 0.005150396, 5e-6),
        (classics.missile_bunt, 40.911939, 1e-6),
        (classics.park_ramirez, 32.69513, 5e-6),
        (classics.betts_biehn_campbell, 312.2657235001562, 1e-9),
        (classics.semiconductor_laser, 5.6894e-11, 1e-4),
        (classics.staged_rocket, 390.2373201069, 1e-10),
        (classics.luus_reactor, 0.133094, 2e-5),
        (classics.delayed_product, 2 + math.tanh(1), 0.0),
    )
}

EPIDEMICS = {
    build.__name__: Reference(build, cost, resolution)
    for build, cost, resolution in (
        (epidemics.acemoglu_targeted, 0.1216616, 1e-5),
        (epidemics.bubar, 710945.42, 2e-6),
        (epidemics.cholera, 205464384.0, 1e-6),
        (epidemics.delayed_vaccination, 4.64185045, 1e-8),
        (epidemics.dengue, 1201967.137, 1e-7),
        (epidemics.flatten_curve, 2.33806310587, 1e-8),
        (epidemics.kantner, 86.1122, 2e-6),
        (epidemics.miclo, 42.069435566619504, 1e-8),
        (epidemics.morris_fixed, 0.15056109, 2e-6),
        (epidemics.sidthe, 18.58845, 1e-6),
        (epidemics.stockpile, 3294777.99224627, 1e-8),
    )
} | {"italy, n=10": Reference(partial(epidemics.italy, 10), 222579.25, 2e-6)}

FEATURES = {
    build.__name__: Reference(build, cost, resolution)
    for build, cost, resolution in (
        (features.least_fuel, 3 - 5**0.5, 0.0),
        (features.rest_on_a_kink, 2 * 2**0.5 / 3, 0.0),
        (features.faster_beyond, 2.25, 0.0),
        (features.limited_ramp, 6.0, 0.0),
        (features.endless_harvest, (4 * 0.45 / 0.55) ** -0.1 * 0.45 * 0.55 / 0.1, 0.0),
        (features.one_pulse, 7.5, 0.0),
        (features.implicit_regulator, math.tanh(1), 0.0),
        (features.weekly_regulator, 144 / 89, 0.0),
        # The relaxed optimum, which switching can only approach.
        (classics.fishing, 1.34408, 1e-3),
    )
}

CATALOGUE = PAPERS | CLASSICS | HARDER_CLASSICS | EPIDEMICS | FEATURES

# No policy attains this infimum, so "inaccurate" with a warning of chatter is right too.
UNATTAINED = {"acemoglu_targeted"}

# These come to rest, or their epidemic ends, so a longer horizon has the same optimum.
FREE_TAILS = {
    "rest_on_a_kink",
    "hypersensitive",
    "fuller",
    "flatten_curve",
    "miclo",
    "morris_fixed",
}

LARGER_ITALIES = {
    n: Reference(partial(epidemics.italy, n), cost, resolution)
    for n, cost, resolution in ((30, 724331.0, 3e-5), (107, 2643197.0, 5e-5))
}

RINGS = {3: 15.970587, 10: 47.7994}

# Iacoviello and Liuzzi's Table I: b1, b2, published, trapezoid on 199 intervals, exact.
MINIMUM_TIMES = (
    (0.2, 0.1, 48.70, 48.701571, 48.709909412),
    (0.4, 0.3, 23.07, 23.073752, 23.077352918),
    (0.6, 0.5, 15.01, 15.007858, 15.010167619),
    (0.8, 0.7, 11.11, 11.107369, 11.109071708),
    (1.0, 0.9, 8.81, 8.813149, 8.814497595),
    (1.2, 1.1, 7.30, 7.303483, 7.304599821),
)

# Medhin and Wang's table: u as a share of beta, c, published, RK4.
FIXED_POLICIES = (
    (0.00, 0.0, 0.533489, 0.533614890),
    (0.01, 0.0, 0.523788, 0.523907394),
    (0.02, 0.0, 0.520120, 0.520232126),
    (0.03, 0.0, 0.522487, 0.522592568),
    (0.00, 0.1, 0.521285, 0.521404730),
    (0.00, 0.2, 0.523069, 0.523187696),
    (0.01, 0.1, 0.511869, 0.511981219),
    (0.02, 0.1, 0.508492, 0.508597393),
    (0.02, 0.2, 0.511201, 0.511305036),
)
UNBOUNDED_MINIMA = (0.445744, 0.457544, 0.463080)

# Piunovskiy, Plakhov and Tumanov's regimes, by figure, with starts on both sides of each border.
_FIGURE_1 = {"c": 1, "k": 10, "beta": 0.05, "gamma": 0.02}
_FIGURE_2 = {"c": 1, "k": 10, "beta": 0.1, "gamma": 0.1}
_FIGURE_3 = {"c": 2, "k": 0.5, "beta": 0.1, "gamma": 0.2}
ISOLATION_STARTS: tuple[tuple[int, dict[str, float]], ...] = (
    (5, {"x0": 1, "y0": 5}),
    (5, {"x0": 1, "y0": 12}),
    (5, {"x0": 1, "y0": 30}),
    (5, {"x0": 1, "y0": 0.05}),
    (5, {"x0": 0.1, "y0": 1}),
    (1, {"x0": 30, "y0": 5, **_FIGURE_1}),
    (1, {"x0": 10, "y0": 5, **_FIGURE_1}),
    (2, {"x0": 30, "y0": 5, **_FIGURE_2}),
    (2, {"x0": 12, "y0": 5, **_FIGURE_2}),
    (3, {"x0": 1, "y0": 2, **_FIGURE_3}),
)
