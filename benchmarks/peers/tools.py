"""One function for each peer: declare a statement, solve it, and return its cost, its
iterations and a function that reads its path.

Each takes the number of intervals, a variant of its method and IPOPT's time limit, and raises if
the peer reports a failure.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.peers.statements import Path, Statement

Result = tuple[float, int | None, Callable[[], Path]]
_SHORTEST = 1e-3


def _guess_fractions(problem: Statement) -> Any:
    return np.linspace(0, 1, 41 if problem.earlier is None else 2 * len(problem.earlier.times))


def _ipopt(seconds: float) -> dict[str, Any]:
    own = {"print_level": 0, "sb": "yes", "max_cpu_time": seconds}
    return {"print_time": False} | {f"ipopt.{name}": value for name, value in own.items()}


def opti(problem: Statement, intervals: int, variant: str, seconds: float) -> Result:
    """Separated Hermite-Simpson, with controls that are "linear" or have a "free" midpoint."""
    nx, nu = len(problem.initial), len(problem.control)
    x, u = ca.SX.sym("x", nx), ca.SX.sym("u", nu)
    running = problem.running(x, u) if problem.running else 0
    limit = problem.limit(x, u) if problem.limit else 0
    node = ca.Function("f", [x, u], [ca.vertcat(*problem.rates(x, u, ca.exp)), running, limit])

    model, points = ca.Opti(), 2 * intervals + 1
    X = model.variable(nx, points)
    U = model.variable(nu, points if variant == "free" else intervals + 1)
    T = model.variable() if problem.is_free else problem.horizon
    at_points = U
    if variant == "linear":
        middles = (U[:, :-1] + U[:, 1:]) / 2
        at_points = ca.horzcat(ca.reshape(ca.vertcat(U[:, :-1], middles), nu, -1), U[:, -1])
    F, L, G = node.map(points)(X, at_points)
    h, left, middle, right = T / intervals, slice(0, -1, 2), slice(1, None, 2), slice(2, None, 2)
    ends = (X[:, left] + X[:, right]) / 2
    model.subject_to(X[:, middle] == ends + h / 8 * (F[:, left] - F[:, right]))
    simpson = F[:, left] + 4 * F[:, middle] + F[:, right]
    model.subject_to(X[:, right] == X[:, left] + h / 6 * simpson)
    model.subject_to(X[:, 0] == problem.initial)
    for values, pairs in (
        (X[:, 1:], problem.state_bounds),
        (X[:, -1], problem.final_bounds),
        (U, problem.control_bounds),
    ):
        for row, (lower, upper) in enumerate(pairs):
            if np.isfinite([lower, upper]).any():
                model.subject_to(model.bounded(lower, values[row, :], upper))
    if problem.limit:
        model.subject_to(G <= 0)
    if problem.is_free:
        model.subject_to(T >= _SHORTEST)
        model.set_initial(T, problem.horizon)
    cost = h / 6 * ca.sum2(L[:, left] + 4 * L[:, middle] + L[:, right])
    model.minimize(cost + (problem.terminal(X[:, -1], T) if problem.terminal else 0))
    model.set_initial(X, problem.states(np.linspace(0, 1, points)))
    model.set_initial(U, problem.controls(np.linspace(0, 1, U.shape[1])))
    model.solver("ipopt", _ipopt(seconds) | {"expand": True, "detect_simple_bounds": True})
    solution = model.solve()

    def path() -> Path:
        times = np.linspace(0, solution.value(T), points)
        return Path(times, solution.value(X), times, solution.value(at_points))

    return float(solution.value(model.f)), solution.stats()["iter_count"], path


def yapss(problem: Statement, intervals: int, variant: str, seconds: float) -> Result:
    """Its default Lobatto method, with `variant` points an interval."""
    import yapss
    from yapss.math import exp

    ocp = yapss.Problem(
        name="benchmark",
        nx=[len(problem.initial)],
        nu=[len(problem.control)],
        nq=[int(bool(problem.running))],
        nh=[int(bool(problem.limit))],
    )

    def objective(arg: Any) -> None:
        phase = arg.phase[0]
        arg.objective = (
            problem.terminal(phase.final_state, phase.final_time)
            if problem.terminal
            else phase.integral[0]
        )

    def continuous(arg: Any) -> None:
        phase = arg.phase[0]
        phase.dynamics[:] = problem.rates(phase.state, phase.control, exp)
        if problem.running:
            phase.integrand[0] = problem.running(phase.state, phase.control)
        if problem.limit:
            phase.path[0] = problem.limit(phase.state, phase.control)

    ocp.functions.objective, ocp.functions.continuous = objective, continuous
    bounds, guess = ocp.bounds.phase[0], ocp.guess.phase[0]
    bounds.initial_time.lower = bounds.initial_time.upper = 0
    bounds.final_time.lower = _SHORTEST if problem.is_free else problem.horizon
    bounds.final_time.upper = np.inf if problem.is_free else problem.horizon
    bounds.initial_state.lower = bounds.initial_state.upper = problem.initial
    bounds.state.lower, bounds.state.upper = np.transpose(problem.state_bounds)
    bounds.final_state.lower, bounds.final_state.upper = np.transpose(problem.final_bounds)
    bounds.control.lower, bounds.control.upper = np.transpose(problem.control_bounds)
    if problem.limit:
        bounds.path.upper = [0]
    fractions = _guess_fractions(problem)
    guess.time, guess.state = fractions * problem.horizon, problem.states(fractions)
    guess.control = problem.controls(fractions)
    ocp.mesh.phase[0].collocation_points = intervals * [int(variant)]
    ocp.mesh.phase[0].fraction = intervals * [1 / intervals]
    ocp.derivatives.method, ocp.derivatives.order = "auto", "second"
    ocp.ipopt_options.print_level, ocp.ipopt_options.sb = 0, "yes"
    ocp.ipopt_options.max_cpu_time = seconds
    solution = ocp.solve()
    if solution.nlp_info.ipopt_status not in (0, 1):
        raise RuntimeError(solution.nlp_info.ipopt_status_message)
    found = solution.phase[0]
    path = Path(found.time, found.state, found.time_c, found.control)
    return float(solution.objective), None, lambda: path


def maptor(problem: Statement, intervals: int, variant: str, seconds: float) -> Result:
    """Radau collocation of degree `variant` on a fixed mesh."""
    import maptor

    def sides(pair: tuple[float, float]) -> Any:
        ends = tuple(float(end) if np.isfinite(end) else None for end in pair)
        return ends if any(end is not None for end in ends) else None

    ocp, degree = maptor.Problem("benchmark"), int(variant)
    phase = ocp.set_phase(1)
    time = phase.time(initial=0.0, final=(_SHORTEST, None) if problem.is_free else problem.horizon)
    ends = zip(problem.initial, problem.final_bounds, problem.state_bounds, strict=True)
    x = [
        phase.state(f"x{i}", initial=float(first), final=sides(last), boundary=sides(always))
        for i, (first, last, always) in enumerate(ends)
    ]
    u = [phase.control(f"u{i}", sides(pair)) for i, pair in enumerate(problem.control_bounds)]
    phase.dynamics(dict(zip(x, problem.rates(x, u, ca.exp), strict=True)))
    if problem.limit:
        phase.path_constraints(problem.limit(x, u) <= 0)
    if problem.running:
        ocp.minimize(phase.add_integral(problem.running(x, u)))
    elif problem.terminal:
        ocp.minimize(problem.terminal([each.final for each in x], time.final))
    phase.mesh([degree] * intervals, np.linspace(-1, 1, intervals + 1))
    fractions = np.linspace(0, 1, intervals * degree + 1)
    states, controls = problem.states(fractions), problem.controls(fractions)
    phase.guess(
        states=[states[:, k * degree : (k + 1) * degree + 1] for k in range(intervals)],
        controls=[controls[:, k * degree : (k + 1) * degree] for k in range(intervals)],
        terminal_time=float(problem.horizon),
    )
    options = _ipopt(seconds) | {"expand": True}
    solution = maptor.solve_fixed_mesh(ocp, nlp_options=options, show_summary=False)
    if not solution.status["success"]:
        raise RuntimeError(solution.status["message"])

    def path() -> Path:
        states = np.array([solution[f"x{i}"] for i in range(len(x))])
        controls = np.array([solution[f"u{i}"] for i in range(len(u))])
        return Path(solution["time_states"], states, solution["time_controls"], controls)

    return float(solution.status["objective"]), solution.raw_solution.stats()["iter_count"], path


def rockit(problem: Statement, intervals: int, variant: str, seconds: float) -> Result:
    """Direct collocation of degree 3, with controls of polynomial order `variant`."""
    import rockit

    ocp = rockit.Ocp(T=rockit.FreeTime(problem.horizon) if problem.is_free else problem.horizon)
    x, u = ocp.state(len(problem.initial)), ocp.control(len(problem.control), order=int(variant))
    ocp.set_der(x, ca.vertcat(*problem.rates(x, u, ca.exp)))
    ocp.subject_to(ocp.at_t0(x) == problem.initial)
    for values, pairs in (
        (x, problem.state_bounds),
        (ocp.at_tf(x), problem.final_bounds),
        (u, problem.control_bounds),
    ):
        for row, (lower, upper) in enumerate(pairs):
            if lower == upper:
                ocp.subject_to(values[row] == lower)
                continue
            if np.isfinite(lower):
                ocp.subject_to(values[row] >= lower)
            if np.isfinite(upper):
                ocp.subject_to(values[row] <= upper)
    if problem.limit:
        ocp.subject_to(problem.limit(x, u) <= 0)
    if problem.running:
        ocp.add_objective(ocp.integral(problem.running(x, u)))
    elif problem.terminal:
        ocp.add_objective(problem.terminal(ocp.at_tf(x), ocp.T))
    # A function of time, because rockit 0.6.7 fails on an array of guesses.
    fractions = _guess_fractions(problem)
    guess = ca.interpolant("guess", "linear", [fractions], problem.states(fractions).ravel("F"))
    ocp.set_initial(x, guess(ocp.t / problem.horizon))
    guess = ca.interpolant("guess", "linear", [fractions], problem.controls(fractions).ravel("F"))
    ocp.set_initial(
        u, guess(ocp.t / problem.horizon) if problem.earlier else ca.DM(problem.control)
    )
    ocp.method(rockit.DirectCollocation(N=intervals, degree=3))
    ocp.solver("ipopt", _ipopt(seconds) | {"expand": True, "detect_simple_bounds": True})
    solution = ocp.solve()

    def path() -> Path:
        (times, states), (_, controls) = (solution.sample(each, grid="control") for each in (x, u))
        return Path(times, states.T, times, controls.T)

    return float(solution.value(ocp.objective)), solution.stats["iter_count"], path


# Each variant with the share of a Hermite-Simpson mesh's intervals that has as many points.
TOOLS: dict[str, tuple[Any, dict[str, float]]] = {
    "opti": (opti, {"free": 1.0, "linear": 1.0}),
    "yapss": (yapss, {"4": 2 / 3, "8": 2 / 7}),
    "maptor": (maptor, {"3": 2 / 3, "7": 2 / 7}),
    "rockit": (rockit, {"0": 1.0, "1": 1.0}),
}
