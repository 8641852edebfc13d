"""Estimate parameters from observations, by SciPy's bounded least squares."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import least_squares

from transcribe.arrays import TINY, Array
from transcribe.errors import AccuracyWarning, ModelError, SolveError, unknown_name
from transcribe.host import CALLER, guest
from transcribe.modelling.arguments import pair
from transcribe.modelling.case import Bounds, Case, as_mapping
from transcribe.modelling.components import slices
from transcribe.modelling.model import Model
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.values import as_numbers
from transcribe.results.solution import Solution
from transcribe.simulating import simulate_case
from transcribe.solvers.solve import solve_case
from transcribe.solvers.studies.fit_result import Fit, standard_errors
from transcribe.solvers.studies.observations import Observations
from transcribe.solvers.studies.options import is_near, progress_bar, quiet_settings

if TYPE_CHECKING:
    import pandas as pd

_STEP = 1e-4
_SAMPLES_EACH = 8


@guest
def fit(
    problem: Problem,
    data: pd.DataFrame,
    parameters: Mapping[str, Any],
    *,
    controls: Mapping[str, Any] | None = None,
    variables: Mapping[str, Any] | None = None,
    origin: Any = None,
    unit: str | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """The parameters whose optimally controlled trajectory is nearest the data, in least squares.

    data: time as the index and columns named after states; missing values are skipped. For dates,
        give the date of t=0 as `origin` and a `unit` such as "days".
    parameters: `(lower, upper)` for each one to estimate. The search starts at the declared values,
        and also from the best of a few spread over the bounds.
    controls, variables: a known policy, as for `simulate`, in place of the optimal one.

    Other keywords go to `solve`.
    """
    model = compiled(problem)
    places, bounds = _estimated(model, as_mapping(parameters, "parameters"))
    observations = Observations(data, Case(model, model.declared_parameters), origin, unit)
    if observations.is_present.sum() < len(places):
        raise ModelError(
            f"{observations.is_present.sum()} observations cannot fix {len(places)} parameters."
        )
    is_known = controls is not None or variables is not None
    is_known |= not model.nu + model.nv + len(model.optional)
    if is_known and options:
        raise ModelError(
            f"A fit under a known policy solves nothing, so {next(iter(options))}= has no use."
        )

    def run(case: Case, guess: Solution | None, same_mesh: bool) -> Solution:
        if is_known:
            return simulate_case(
                case, as_mapping(controls, "controls"), as_mapping(variables, "variables"), {}
            )
        settings = quiet_settings(model, options)
        return solve_case(
            case, dataclasses.replace(settings, adaptive=False) if same_mesh else settings, guess
        )[0]

    with progress_bar(problem.name, "solve", None, progress) as bar:
        misfit = _Misfit(model, places, bounds, observations, run, bar.update)
        estimates, has_converged = _minimise(misfit, bounds.clip(model.declared_parameters[places]))
        result = _result(misfit, estimates, list(as_mapping(parameters, "parameters")))
    if not has_converged or result.solution.status == "inaccurate":
        cause = (
            "the solve at its estimates is inaccurate"
            if has_converged
            else "its search did not converge"
        )
        warnings.warn(f"The fit is doubtful: {cause}.", AccuracyWarning, stacklevel=CALLER)
    return result


class _Misfit:
    """Residuals as a function of the estimates; NaN where the model cannot be solved."""

    def __init__(
        self,
        model: Model,
        places: Array,
        bounds: Bounds,
        observations: Observations,
        run: Callable[[Case, Solution | None, bool], Solution],
        tick: Callable[[], Any],
    ) -> None:
        self.model, self.places, self.bounds, self.observations = (
            model,
            places,
            bounds,
            observations,
        )
        self._run, self._tick = run, tick
        self._latest: Solution | None = None
        self._from_scratch = model.declared_parameters
        self.failure: Exception | None = None

    def solution(self, estimates: Array, same_mesh: bool = False) -> Solution:
        values = self.model.declared_parameters.copy()
        values[self.places] = estimates
        self._tick()
        guess = self._latest if same_mesh or is_near(values, self._from_scratch) else None
        solution = self._run(Case(self.model, values), guess, same_mesh)
        self._latest = self._latest if same_mesh else solution
        self._from_scratch = values if guess is None else self._from_scratch
        return solution

    def __call__(self, estimates: Array, same_mesh: bool = False) -> Array:
        present = self.observations.is_present
        try:
            return self.observations.residuals(self.solution(estimates, same_mesh))[present]
        except (SolveError, ModelError) as error:
            self.failure = error
            return np.full(present.sum(), np.nan)

    def sizes(self, estimates: Array) -> Array:
        width = self.bounds.upper - self.bounds.lower
        declared = np.abs(self.model.declared_parameters[self.places])
        floor = 1e-2 * np.minimum(width, np.where(declared > 0, declared, 1.0))
        return np.maximum(np.abs(estimates), floor)

    def jacobian(self, estimates: Array) -> Array:
        """Differences on one mesh, so that a change of mesh is not taken for an effect."""
        columns = []
        for index, step in enumerate(np.diag(_STEP * self.sizes(estimates))):
            above, below = self.bounds.clip(estimates + step), self.bounds.clip(estimates - step)
            change = self(above, same_mesh=True) - self(below, same_mesh=True)
            columns.append(np.nan_to_num(change / (above - below)[index]))
        return np.column_stack(columns)


def _minimise(misfit: _Misfit, declared: Array) -> tuple[Array, bool]:
    lower, upper = misfit.bounds
    observed = misfit.observations.values[misfit.observations.is_present]
    scale = float(np.linalg.norm(observed)) or 1.0

    def squares(estimates: Array) -> float:
        return float(np.nan_to_num(np.sum((misfit(estimates) / scale) ** 2) / 2, nan=np.inf))

    def descend(start: Array) -> Any:
        sizes = misfit.sizes(start)
        found = least_squares(
            lambda z: misfit(misfit.bounds.clip(z * sizes)) / scale,
            start / sizes,
            lambda z: misfit.jacobian(misfit.bounds.clip(z * sizes)) * sizes / scale,
            bounds=(lower / sizes, upper / sizes),
            ftol=1e-9,
            xtol=1e-7,
            gtol=1e-13,
        )
        found.x = misfit.bounds.clip(found.x * sizes)
        return found

    results = [descend(declared)] if np.isfinite(squares(declared)) else []
    samples = _spread_over(misfit.bounds, declared)
    values = [squares(each) for each in samples]
    if min(values) < min((each.cost for each in results), default=np.inf):
        results.append(descend(samples[int(np.argmin(values))]))
    if not results:
        assert misfit.failure is not None
        raise misfit.failure
    best = min(results, key=lambda each: each.cost)
    # The method only creeps towards a bound, so an estimate pressed against one is put on it.
    nearest = np.where(best.grad > 0, lower, upper)
    snapped = np.where(np.abs(best.x - nearest) < 1e-2 * misfit.sizes(best.x), nearest, best.x)
    is_better = np.any(snapped != best.x) and squares(snapped) <= best.cost * (1 + 1e-5) + 1e-16
    return snapped if is_better else best.x, bool(best.success)


def _spread_over(bounds: Bounds, declared: Array) -> Array:
    """A Latin hypercube, in logarithms where a range covers decades."""
    from scipy.stats import qmc

    reach = 10 * np.where(declared != 0, np.abs(declared), 1.0)
    lower = np.where(np.isfinite(bounds.lower), bounds.lower, declared - reach)
    upper = np.where(np.isfinite(bounds.upper), bounds.upper, declared + reach)
    generator = np.random.default_rng(0)
    fractions = qmc.LatinHypercube(len(declared), seed=generator).random(
        _SAMPLES_EACH * min(len(declared), 5)
    )
    is_wide = (lower > 0) & (upper > 30 * lower)
    ratio = np.where(is_wide, upper / np.where(is_wide, lower, 1.0), 1.0)
    return np.where(is_wide, lower * ratio**fractions, lower + fractions * (upper - lower))


def _result(misfit: _Misfit, estimates: Array, names: list[str]) -> Fit:
    import pandas as pd

    seen, (lower, upper) = misfit.observations, misfit.bounds
    solution = misfit.solution(estimates)
    table = seen.residuals(solution)
    residuals, sizes = table[seen.is_present], misfit.sizes(estimates)
    data_size = float(np.linalg.norm(seen.values[seen.is_present])) + TINY
    errors = standard_errors(misfit.jacobian(estimates), residuals, sizes, data_size)
    declared = {each.name: each.value for each in misfit.model.statement.parameters}

    def by_name(values: Array) -> dict[str, Any]:
        parts = np.split(values, np.cumsum([declared[name].size for name in names])[:-1])
        shaped = [
            part.reshape(declared[name].shape, order="F")
            for name, part in zip(names, parts, strict=True)
        ]
        return {
            name: each if each.ndim else each.item()
            for name, each in zip(names, shaped, strict=True)
        }

    return Fit(
        parameters=by_name(estimates),
        sum_of_squares=float(residuals @ residuals),
        standard_errors=by_name(errors),
        at_bound=by_name(np.minimum(estimates - lower, upper - estimates) <= 1e-6 * sizes),
        unidentified=by_name(np.isinf(errors) | (errors > upper - lower)),
        residuals=pd.DataFrame(table, index=seen.table.index, columns=seen.table.columns),
        solution=solution,
        _observations=seen,
    )


def _estimated(model: Model, wanted: dict[str, Any]) -> tuple[Array, Bounds]:
    """The places of the estimates among the parameters, and their bounds."""
    if not wanted:
        raise ModelError('Name what to estimate, as in parameters={"beta": (0, 1)}.')
    declared = {each.name: each for each in model.statement.parameters}
    places: list[int] = []
    ends = []
    for name, bounds in wanted.items():
        if name not in declared:
            raise unknown_name("parameter", name, declared)
        what, shape = f"bounds of {name!r}", declared[name].value.shape
        sides = [
            as_numbers(missing if side is None else side, f"The {what}", finite=False)
            for side, missing in zip(pair(bounds, what), (-np.inf, np.inf), strict=True)
        ]
        if any(side.size != 1 and side.shape != shape for side in sides) or np.any(
            sides[0] >= sides[1]
        ):
            raise ModelError(
                f"The {what} must be (lower, upper) with lower < upper, but are {bounds}."
            )
        ends.append([np.broadcast_to(side.squeeze(), shape).ravel(order="F") for side in sides])
        part = slices(model.statement.parameters)[name]
        places += range(part.start, part.stop)
    return np.array(places), Bounds(*np.hstack(ends))
