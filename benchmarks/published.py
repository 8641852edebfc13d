"""Solve every paper's problem, and print our figures beside the published and reference ones."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import transcribe as tr
from benchmarks import references
from benchmarks.table import Table, parser
from transcribe import problems
from transcribe.solvers.indirect import boundary_value_problem, forward_backward_sweep


class Figure(NamedTuple):
    """It passes within `within` of the reference if that is given, and else a relative 1e-5."""

    name: str
    reference: float
    ours: float
    published: str | None = None
    indirect: float | None = None
    within: float | None = None
    remark: str = ""
    holds: bool = True


def iacoviello_liuzzi() -> Iterator[Figure]:
    for name in ("two_control_sir", "two_control_sir, b2=0", "two_control_sir, b1=0"):
        build, cost, _ = references.PAPERS[name]
        yield _cost(name, cost, tr.solve(build()), indirect=boundary_value_problem(build()).cost)
    both = tr.solve(problems.two_control_sir(), tol=1e-8)
    for state, value in (("x", 0.0729992), ("y", 5.7144847)):
        yield Figure(f"  costate of {state} at t=0", value, both.costate(state, 0))
    for control, time in (("u1", 24.81), ("u2", 30.77)):
        yield Figure(f"  {control} leaves its bound", time, both.arcs(control)[0].end, within=0.01)

    problem = problems.minimum_time_sir()
    for b1, b2, published, trapezoid, exact in references.MINIMUM_TIMES:
        bounds, printed = {"b1": b1, "b2": b2}, f"{published:.2f}"
        theirs = tr.solve(problem, parameters=bounds, scheme="trapezoidal", intervals=199)
        name = f"minimum_time_sir, b={b1},{b2}"
        holds = f"{theirs.cost:.2f}" == printed
        remark = "the paper's mesh; every printed digit"
        yield Figure(name, trapezoid, theirs.cost, printed, remark=remark, holds=holds)
        yield _cost("  exact", exact, tr.solve(problem, parameters=bounds))


def measles() -> Iterator[Figure]:
    problem, cases = problems.measles_africa(), problems.measles_cases()
    theirs = tr.solve(problem)
    cost = references.PAPERS["measles_africa"].cost
    yield _cost("measles_africa", cost, theirs, indirect=boundary_value_problem(problem).cost)
    squares = float(np.sum((cases["y"] - theirs("y", cases.index)) ** 2))
    yield Figure("  squares, published fit", 1.624e12, squares, within=1e9)
    ours = tr.fit(problem, cases, {"beta": (0.001, 1), "gamma": (0.001, 0.7)})
    remark = "DIFFERS: the paper's fit is not the least-squares one"
    yield Figure("  squares, our fit", 5.19e11, ours.sum_of_squares, within=1e9, remark=remark)
    for name, published, best in (("beta", "0.0044", 0.001), ("gamma", "0.05", 0.0775)):
        yield Figure(
            f"  {name}", best, ours.parameters[name], published, within=5e-5, remark=remark
        )
    treated = {"b2": 0.1}
    indirect = boundary_value_problem(problem, parameters=treated).cost
    counterfactual = tr.solve(problem, parameters=treated)
    yield _cost("  counterfactual, b2=0.1", indirect, counterfactual, indirect=indirect)


def medhin_wang() -> Iterator[Figure]:
    problem = problems.multigroup_impulse()
    best = tr.solve(problem)
    yield _cost(
        "multigroup_impulse",
        references.PAPERS["multigroup_impulse"].cost,
        best,
        published="0.461618",
        indirect=forward_backward_sweep(problem).cost,
        remark="DIFFERS: the published optimum is 0.8% higher; inferred data",
    )
    for group, share in enumerate((0.2659, 0.0115, 0.2556)):
        yield Figure(
            f"  c{group + 1}", share, best["c"][group], within=1e-4, remark="inferred data"
        )
    for share, c, published, reference in references.FIXED_POLICIES:
        run = tr.simulate(problem, {"u": share * best["beta"]}, {"c": c})
        remark = f"{run.cost - published:.1e} above the paper; inferred data"
        yield Figure(
            f"  u={share} beta, c={c}", reference, run.cost, f"{published:.6f}", remark=remark
        )

    unbounded = problems.multigroup_impulse(bounded=False)
    optima, swept = tr.multistart(unbounded), forward_backward_sweep(unbounded).cost
    for minimum in references.UNBOUNDED_MINIMA:
        nearest = optima[int(np.argmin([abs(each.cost - minimum) for each in optima]))]
        indirect = swept if abs(swept - minimum) < 1e-4 else None
        remark = "an I goes negative; " * bool(nearest["I"].min() < 0) + "inferred data"
        yield _cost(
            "  no bounds, local minimum", minimum, nearest, indirect=indirect, remark=remark
        )


def piunovskiy() -> Iterator[Figure]:
    for figure, start in references.ISOLATION_STARTS:
        exact = problems.isolation_closed_form(**start)
        solution = tr.solve(problems.impulse_isolation(**start))
        time = solution.impulses["isolation"]
        policy = "never" if time is None else "now" if time < 1e-3 else "wait"
        remark = policy + "; DIFFERS from the misprinted V3" * (policy == "wait")
        name = f"impulse_isolation, Fig. {figure}, ({start['x0']}, {start['y0']})"
        yield _cost(name, exact.value, solution, remark=remark, holds=policy == exact.policy)
        if exact.time and time:
            yield Figure("  time of isolation", exact.time, time, within=0.01)


def ledzewicz_schaettler() -> Iterator[Figure]:
    build, cost, _ = references.PAPERS["vaccination_treatment"]
    solution = tr.solve(build())
    u, v = solution.arcs("u"), solution.arcs("v")
    as_conjectured = [arc.kind for arc in u + v] == ["upper", "singular", "lower", "upper", "lower"]
    yield _cost(
        "vaccination_treatment",
        cost,
        solution,
        holds=as_conjectured,
        remark="the paper has no numbers",
    )
    for name, time, arc in (
        ("u singular from", 6.47, u[0]),
        ("u off from", 30.5, u[1]),
        ("v off from", 11.865, v[0]),
    ):
        yield Figure(f"  {name}", time, arc.end, within=0.05)
    for time, value in ((10, 0.1804), (15, 0.1477), (20, 0.1135), (25, 0.0876)):
        remark = "DIFFERS from the misprinted Proposition 4"
        yield Figure(f"  u({time})", value, solution("u", time), within=1e-3, remark=remark)


def beltritti() -> Iterator[Figure]:
    build, cost, _ = references.PAPERS["metapopulation"]
    problem = build()
    solution = tr.solve(problem)
    yield _cost("metapopulation", cost, solution, remark="the paper has no numbers")
    yield Figure("  patch 3 has all until", 35.36, solution.arcs("u[3]")[0].end, within=0.05)
    yield Figure("  no vaccination", 9283907.58, tr.simulate(problem, {"u": 0}).cost)
    by_population = problem["M"] / problem["S"] * [0.5, 0.3, 0.2]
    yield Figure(
        "  doses by population", 6181076.00, tr.simulate(problem, {"u": by_population}).cost
    )
    for n, cost in references.RINGS.items():
        yield _cost(f"ring of {n}", cost, tr.solve(problems.ring(n)))
    build, cost, _ = references.CLASSICS["goddard_cops"]
    yield _cost("goddard_cops", cost, tr.solve(build()))


def _cost(
    name: str, reference: float, solution: tr.Solution, holds: bool = True, **more: Any
) -> Figure:
    return Figure(
        name, reference, solution.cost, holds=holds and solution.status == "optimal", **more
    )


def verdict(figure: Figure) -> str:
    allowed = figure.within or 1e-5 * abs(figure.reference)
    values = [figure.ours] if figure.indirect is None else [figure.ours, figure.indirect]
    passes = figure.holds and all(abs(value - figure.reference) <= allowed for value in values)
    return ("ok" if passes else "MISS") + (f" ({figure.remark})" if figure.remark else "")


PAPERS = (iacoviello_liuzzi, measles, medhin_wang, piunovskiy, ledzewicz_schaettler, beltritti)


def main(arguments: list[str] | None = None) -> int:
    options = parser("published", __doc__).parse_args(arguments)
    number = (13, ".10g")
    table = Table(
        {
            "figure": (36, ""),
            "published": (9, ""),
            "reference": number,
            "ours": number,
            "indirect": number,
            "difference": (10, "+.1e"),
            "verdict": (0, ""),
        }
    )
    for paper in PAPERS:
        try:
            for figure in paper():
                table.add(
                    figure=figure.name,
                    published=figure.published,
                    reference=float(figure.reference),
                    ours=float(figure.ours),
                    indirect=figure.indirect,
                    difference=float(figure.ours / figure.reference - 1),
                    verdict=verdict(figure),
                )
        except tr.SolveError as error:
            table.add(figure=paper.__name__, verdict=f"MISS ({error})")
    return table.finish(options.csv)
