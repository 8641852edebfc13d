"""Choose values for free times, and for the variables that go with them, by simulation.

The cost is seldom convex in the time of an impulse, and is often flat far from the best one, so
a local solver has to be started near it.
"""

from __future__ import annotations

import numpy as np

from transcribe.arrays import TINY, Array, rows, used
from transcribe.collocation.mesh import even_mesh
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Bounds, Case
from transcribe.modelling.components import spread
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.timeline import Timeline
from transcribe.simulation.rollout import boundary_terms
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.starts import Recipe, inside, plain_variables, start_from, straight_lines
from transcribe.trajectory import Trajectory

_SAMPLES = 24
_MOST_SWEPT = 8
_FEASIBLE = -7
_MULTIPLES = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)
_LEVELS = np.array([0, 0.003, 0.01, 0.03, 0.06, 0.12, 0.2, 0.3, 0.45, 0.6, 0.8, 1])


def promising_variables(case: Case, monitor: Monitor) -> list[list[Array]]:
    """Groups of values for the variables. Each group deserves a solve; within one, later values
    are for when earlier ones fail."""
    horizons, inner = horizon_choices(case), case.model.events.inner_free
    if not len(inner):
        return [horizons]
    return [[each] for each in _search(case, horizons[0], inner, monitor)]


def best_recipe(case: Case, variables: Array) -> Recipe:
    """The constant effort whose simulation does best."""
    recipes = [
        Recipe(effort, obey=False) for effort in np.linspace(0.03, 0.97, 15 if case.model.nu else 1)
    ]
    return min(recipes, key=lambda recipe: merit(case, variables, recipe))


def merit(case: Case, variables: Array, recipe: Recipe | None = None) -> tuple[float, float]:
    """Roughly how infeasible a simulation is, in powers of two; then its cost."""
    timeline = Timeline.at(case, variables)
    trajectory = start_from(case, timeline, even_mesh(timeline, 8), variables, recipe or Recipe())
    if trajectory is None or not np.isfinite(trajectory.cost):
        return np.inf, np.inf
    with np.errstate(all="ignore"):
        return float(np.round(np.log2(_infeasibility(trajectory) + 1e-2))), trajectory.cost


def _infeasibility(trajectory: Trajectory) -> float:
    """The sum of the violations, each relative to the largest value of what it limits."""
    case, model = trajectory.case, trajectory.model
    samples = trajectory.sample((0.0, 0.5, 1.0))
    limits = hamiltonian(model).flows(*samples, trajectory.constants)[3]
    excess = np.where(model.limits.equal, 0.0, np.maximum(limits, 0)).max(axis=0)
    total = np.sum(excess / (np.abs(limits).max(axis=0) + TINY))
    miss = np.nan_to_num(np.abs(case.final - trajectory.tap_states[1]))
    total += np.sum(miss / (np.fmax(np.abs(case.final - case.initial), miss / 1e3) + TINY))
    residuals = boundary_terms(trajectory)[1]
    broken = np.where(
        model.boundary.equal, 0.0, residuals > 1e-9 * np.abs(residuals).max(initial=0)
    )
    disorder = np.abs(case.event_times(trajectory.variables) - trajectory.timeline.event_times)
    return float(np.nan_to_num(total + broken.sum() + (disorder.max() > 0), nan=np.inf))


def horizon_choices(case: Case) -> list[Array]:
    """A free final time with no guess is tried at multiples of the model's own time scale."""
    model, plain = case.model, plain_variables(case)
    is_guessed = spread(model.variables, lambda each: each.guess is not None, bool)
    in_end = used(model.v, model.events.times[END])
    if not in_end.any():
        return [plain, inside(case.variables)]
    timeline = Timeline.at(case, plain)
    lines = straight_lines(case, timeline, even_mesh(timeline, 1), plain, Recipe())
    samples = lines.sample((0.0,))
    rates = np.abs(hamiltonian(model).flows(*samples, lines.constants)[0][0])
    with np.errstate(all="ignore"):
        paces = rates / np.abs(samples.x[0])
    pace = np.max(paces[np.isfinite(paces)], initial=0.0) or 1.0
    lower = np.where(np.isfinite(case.variables.lower), case.variables.lower, 0.0)
    width = case.variables.upper - lower
    # The ladder is centred on the middle of a narrow range, and else on three time constants.
    is_narrow = np.all(width[in_end] * pace < 300)
    centre = plain - lower if is_narrow or is_guessed[in_end].all() else 3 / pace
    ladder = [
        np.where(in_end, lower + np.minimum(each * centre, 0.95 * width), plain)
        for each in _MULTIPLES
    ]
    middle = _MULTIPLES.index(1)
    if is_guessed[in_end].all():
        return [plain, ladder[middle + 1], ladder[middle - 1], ladder[middle + 2]]
    best = _least_infeasible(case, ladder, middle)
    order = sorted(range(len(ladder)), key=lambda rung: abs(rung - best - 0.1))
    return list({ladder[rung].tobytes(): ladder[rung] for rung in order}.values())


def _least_infeasible(case: Case, ladder: list[Array], middle: int) -> int:
    """Climb up from the middle rung and then down, each while things get no worse."""
    best, least = middle, merit(case, ladder[middle])[0]
    for rungs in (range(middle + 1, len(ladder)), range(middle - 1, -1, -1)):
        for rung in rungs:
            if least <= _FEASIBLE or (score := merit(case, ladder[rung])[0]) > least:
                break
            if score < least:
                best, least = rung, score
            elif score == np.inf and rung > middle:
                break
    return best


def _search(case: Case, plain: Array, inner: Array, monitor: Monitor) -> list[Array]:
    model = case.model
    is_time = used(model.v, rows(model.events.times, inner))
    box = search_box(case, plain)
    movable = np.flatnonzero((box.upper > box.lower) & ~model.idle_variables)
    tried: dict[bytes, tuple[tuple[float, float], Array]] = {}

    def best_of(candidates: list[Array]) -> Array:
        for each in candidates:
            if each.tobytes() not in tried and not (tried and monitor.out_of_time):
                tried[each.tobytes()] = merit(case, each), each
        scored = [tried[each.tobytes()] for each in candidates if each.tobytes() in tried]
        return min(scored, key=lambda entry: entry[0])[1]

    def placed(fractions: Array) -> Array:
        values = plain.copy()
        values[movable] = (box.lower + fractions * (box.upper - box.lower))[movable]
        return values

    generator = np.random.default_rng(0)
    samples = [plain]
    for number in range(_SAMPLES):
        # Early times and the ends of a range get more than their share: optima gather there.
        fractions = np.clip(generator.uniform(-0.3, 1.3, model.nv), 0, 1)
        fractions[is_time] = np.sort(generator.random(is_time.sum())) ** (1 + 3 * (number % 2))
        samples.append(placed(fractions))
    best = best_of(samples)
    swept = sorted(movable, key=lambda index: not is_time[index])[:_MOST_SWEPT]
    for index in [*swept[::-1], *swept]:
        levels = _LEVELS if is_time[index] else np.linspace(0, 1, 5)
        line = [np.where(np.arange(model.nv) == index, placed(level), best) for level in levels]
        best = best_of([best, *line])

    is_guessed = spread(model.variables, lambda each: each.guess is not None, bool)
    chosen = [best, plain] if is_guessed[is_time].any() else [best]
    # With controls at mere guesses the ranking is rough, so distant runners-up get a solve too.
    apart = 0.15 * (box.upper - box.lower)[is_time]
    for _, each in sorted(tried.values(), key=lambda entry: entry[0]):
        is_new = all(np.any(np.abs(each - other)[is_time] > apart) for other in chosen)
        if is_new and len(chosen) < (3 if model.nu else 2):
            chosen.append(each)
    return chosen


def search_box(case: Case, plain: Array) -> Bounds:
    """The variables' bounds, with times kept in the horizon and the unbounded left alone."""
    model, times = case.model, case.event_times(plain)
    is_time = used(model.v, rows(model.events.times, model.events.inner_free))
    lower, upper = case.variables
    in_horizon = used(model.v, model.events.times[: END + 1])
    lower = np.where(is_time & ~np.isfinite(lower), times[START], lower)
    upper = np.where(is_time & ~np.isfinite(upper), times[END], upper)
    is_open = ~np.isfinite(upper - lower) | in_horizon
    return Bounds(np.where(is_open, plain, lower), np.where(is_open, plain, upper))
