"""How time and memory grow: with the mesh, with the model, and over many solves."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import transcribe as tr
from benchmarks.table import Table, parser
from benchmarks.timing import fastest, fresh_processes, peak_megabytes, restart_on_one_thread
from transcribe import problems
from transcribe.collocation.schemes import HERMITE_SIMPSON
from transcribe.collocation.transcription import Transcription
from transcribe.modelling.case import bind
from transcribe.modelling.problem import compiled
from transcribe.modelling.timeline import Timeline
from transcribe.trajectory.mesh import even_mesh


def seasons() -> tr.Problem:
    """Three years of daily transmission rates, and a budget for distancing."""
    p = tr.Problem("seasons")
    days = np.arange(3 * 365)
    beta = p.signal("beta", days, 0.3 + 0.1 * np.sin(2 * np.pi * days / 365))
    S, I = p.state("S", initial=0.99), p.state("I", initial=0.01)
    u = p.control("u", bounds=(0, 0.5))
    p.horizon(len(days))
    infections = beta * (1 - u) * S * I
    p.dynamics(S=0.01 * (1 - S - I) - infections, I=infections - 0.1 * I)
    p.subject_to(p.integral(u) <= 20)
    p.minimize(p.integral(I + u**2))
    return p


def age_groups() -> tr.Problem:
    """Sixteen groups that all meet, each with its own level of distancing."""
    p, ages = tr.Problem("age groups"), np.arange(16)
    contacts = p.parameter("contacts", 0.01 + 0.05 * np.exp(-np.abs(ages[:, None] - ages) / 2))
    S, I = p.state("S", initial=0.999, size=16), p.state("I", initial=0.001, size=16)
    u = p.control("u", bounds=(0, 0.8), size=16)
    p.horizon(120)
    infections = (1 - u) * S * (contacts @ I)
    p.dynamics(S=-infections, I=infections - 0.15 * I)
    p.minimize(p.integral(I.T @ np.linspace(0.2, 3, 16) + u.T @ u))
    return p


MESHES: list[tuple[str, Callable[[], tr.Problem], tuple[int, ...]]] = [
    ("two_control_sir", problems.two_control_sir, (100, 1000, 10_000)),
    ("free time", problems.minimum_time_sir, (100, 1000, 10_000)),
    ("integral constraint", problems.classics.hanging_chain, (100, 1000, 10_000)),
    ("daily signal, 3 years", seasons, (1095, 3285, 10_950)),
    ("16 dense groups", age_groups, (100, 300)),
    *((f"ring of {n}", partial(problems.ring, n), (20,)) for n in (10, 30, 100)),
]


def on_mesh(build: Callable[[], tr.Problem], intervals: int) -> dict[str, Any]:
    """Runs in a fresh process, so that the peak of memory is this solve's."""
    tr.solve(problems.two_control_sir())
    before = peak_megabytes()

    def transcribe() -> int:
        case = bind(compiled(build()), None)
        timeline = Timeline.at(case, np.ones(case.model.nv))
        assembly = Transcription(
            case, timeline, even_mesh(timeline, intervals), HERMITE_SIMPSON
        ).assembly
        return len(assembly.jacobian_pattern.rows) + len(assembly.hessian_pattern.rows)

    started = time.process_time()
    solution = tr.solve(build(), intervals=intervals)
    seconds, memory = time.process_time() - started, peak_megabytes() - before
    building, nonzeros = fastest(transcribe)
    return {
        "nonzeros": nonzeros,
        "build_ms": 1e3 * building,
        "iterations": solution.iterations,
        "ms_each": 1e3 * seconds / solution.iterations,
        "added_MB": memory,
    }


def solving_again() -> None:
    print("\nSolving again from the earlier solution, with one parameter 3% higher:")
    for build, name in (
        (problems.two_control_sir, "beta"),
        (problems.minimum_time_sir, "beta"),
        (problems.multigroup_impulse, "b"),
        (problems.vaccination_treatment, "beta"),
        (problems.metapopulation, "gamma"),
    ):
        firsts, seconds = [], []
        for _ in range(7):
            started = time.process_time()
            problem = build()
            earlier = tr.solve(problem, search="local")
            middle = time.process_time()
            tr.solve(problem, guess=earlier, parameters={name: 1.03 * earlier[name]})
            firsts.append(middle - started)
            seconds.append(time.process_time() - middle)
        first, again = min(firsts), min(seconds)
        print(f"  {build.__name__:24}{first:7.3f} s, then {again:.4f} s ({first / again:.1f}x)")


def many_solves() -> None:
    peaks = []
    for count in (100, 1000):
        for _ in range(count):
            tr.solve(problems.two_control_sir())
        peaks.append(peak_megabytes())
    print(f"\nPeak memory: {peaks[0]:.1f} MB after 100 solves, {peaks[1]:.1f} MB after 1,000 more.")


def main() -> None:
    options = parser("growth", __doc__).parse_args()
    restart_on_one_thread()
    table = Table(
        {"problem": (22, ""), "intervals": (9, ""), "nonzeros": (9, ""), "build_ms": (8, ".0f")}
        | {"iterations": (10, ""), "ms_each": (8, ".1f"), "added_MB": (8, ".0f")}
    )
    with fresh_processes() as pool:
        for name, build, meshes in MESHES:
            for intervals in meshes:
                table.add(
                    problem=name, intervals=intervals, **pool.apply(on_mesh, (build, intervals))
                )
    table.write(options.csv)
    solving_again()
    many_solves()


if __name__ == "__main__":
    main()
