"""What the draws say of any time: with the walk to come, and for new data with their noise."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, stack
from transcribe.ensemble.readout import Readout
from transcribe.errors import AccuracyWarning, ModelError
from transcribe.host import checkpoint, warn
from transcribe.interpreter.following import check_succession
from transcribe.modelling.boundary import END
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Output
from transcribe.modelling.values import as_labels
from transcribe.results.record import Record, find
from transcribe.solvers.estimation.conduct import Conduct, Succession, in_force_from
from transcribe.solvers.estimation.draws import Draws
from transcribe.solvers.estimation.estimate import Estimate
from transcribe.solvers.estimation.observations import SAME_LENGTH, check_within
from transcribe.solvers.estimation.posterior import Quantity
from transcribe.solvers.estimation.predictor import Predictor
from transcribe.solvers.estimation.tempering import sobol_normals
from transcribe.solvers.estimation.walks import walking

if TYPE_CHECKING:
    import pandas as pd

# Where each run is a simulation or a solve of its own, this many draws are run.
_SLOW_DRAWS = 256
# Quantiles of new data are from this many values of the noise in each cell.
_NOISY_DRAWS = 65_536
# Or from fewer, if that would make more than this in all.
_MOST_VALUES = 4_000_000
# Periods whose lengths differ by less than this share are equal.
_ROUNDING = 1e-6
# The output that holds whatever a user asks for.
_ASKED = "asked#"


def continued_walks(
    estimate: Estimate, draws: Draws, until: float, generator: np.random.Generator
) -> tuple[dict[str, Array], Array]:
    """The dates of each walk until that time, and each draw's parameters for those. A walk is
    reflected at its bounds."""
    coordinates, count = estimate.coordinates, len(draws.xs)
    dates = {
        x.label: x.dates(max(until, coordinates.last)) for x in coordinates.wanted.walks.values()
    }
    sizes, ahead = draws.dispersions[:, len(estimate.posterior.of_data) :], []
    for own, size, every in zip(coordinates.levels, sizes.T, dates.values(), strict=True):
        steps = np.zeros((count, len(every) + 1 - len(own)))
        steps = (
            generator.permutation(sobol_normals(*steps.shape, generator)) if steps.size else steps
        )
        levels = draws.xs[:, own[-1:]] + size[:, None] * steps.cumsum(axis=1)
        levels = _reflected(levels, *(side[own[-1]] for side in coordinates.box))
        ahead.append(np.exp(levels) if coordinates.is_log[own[-1]] else levels)
    return dates, coordinates.values(draws.xs, ahead)


def _reflected(values: Array, lower: float, upper: float) -> Array:
    if np.isfinite(width := upper - lower):
        folded = upper - np.abs((values - lower) % (2 * width) - width)
    else:
        folded = np.where(values < lower, 2 * lower - values, 2 * upper - values)
    return np.where((values < lower) | (values > upper), folded, values)


def read_quantities(model: Model, given: Any) -> tuple[list[str], ca.SX]:
    """The argument `of=`: a label for each row of one column."""
    statement = model.statement
    if isinstance(given, Mapping):
        columns = [model.scope.column(each, f"{name!r} in of=") for name, each in given.items()]
        labels = [
            as_labels(str(x), None, own.numel()) for x, own in zip(given, columns, strict=True)
        ]
    elif isinstance(given, str | list | tuple):
        items = {each.name: each for each in (*statement.named, *statement.outputs)}
        found = [find("quantity", x, items) for x in ([given] if isinstance(given, str) else given)]
        columns = [ca.vec(item.symbol)[part] for item, part in found]
        labels = [item.labels[part] for item, part in found]
    if not isinstance(given, Mapping | str | list | tuple) or not given:
        raise ModelError(
            f'of= takes names, or a dict such as {{"R0": beta / gamma}}, not {given!r}.'
        )
    return [label for each in labels for label in each], stack(columns)


def _predictor(
    estimate: Estimate,
    readout: Readout,
    dates: Mapping[str, Array],
    values: Array,
    asked: ca.SX | None = None,
    conduct: Conduct | None = None,
) -> Predictor:
    """For rows like these `values`. With what is `asked`, those are its columns."""
    coordinates, model = estimate.coordinates, estimate.coordinates.declared.model
    if asked is not None:
        output = Output(_ASKED, asked, tuple(f"{_ASKED}{n}" for n in range(asked.numel())))
        model = Model(dataclasses.replace(model.statement, outputs=(output,)))
        readout = readout._replace(labels=list(output.labels), is_count=np.zeros(output.size, bool))
    is_varied = np.append(
        coordinates.is_varied, np.ones(len(values) - len(coordinates.is_varied), bool)
    )
    case, may_hurry = Case(walking(model, dates), values), estimate.posterior.predictor.may_hurry
    return Predictor(case, conduct or estimate.conduct, readout, is_varied, may_hurry)


def today_of(estimate: Estimate, expression: ca.SX) -> Quantity:
    """The value of a scalar at the last row."""
    coordinates, model = estimate.coordinates, estimate.coordinates.declared.model
    if all(each.kind == "parameter" for each in model.scope.owners(expression, "It")):
        function, count = Batch([model.p], ca.SX(0, 1), [expression]), model.p.numel()
        return lambda xs: function(coordinates.values(xs)[:, :count], np.zeros(0))[0][:, 0]
    readout = at_times(estimate, np.array([coordinates.last]))
    predictor = _predictor(estimate, readout, coordinates.dates, estimate.values, expression)
    return lambda xs: predictor(coordinates.values(xs), "fine", are_near=True)[:, 0, 0]


def at_times(estimate: Estimate, times: Array) -> Readout:
    """Rows like those of the data. A count is over a period as long as the last row's. Where the
    data's periods vary a little, as months do, it is since the row before if that is about as long.
    """
    known = estimate.seen.readout
    last = known.ends.argmax()
    length, before = known.ends[last] - known.starts[last], np.append(known.ends[last], times[:-1])
    ratios = np.abs(np.log(np.append(times - before, known.ends - known.starts) / length))
    is_like, others = ratios[: len(times)] < np.log(SAME_LENGTH), ratios[len(times) :]
    is_like &= np.any((others > _ROUNDING) & (others < np.log(SAME_LENGTH)))
    start = estimate.solution.t[0]
    starts = np.where(is_like, before, np.maximum(times - length, start))
    return known._replace(times=times, starts=starts, ends=times)


def at_rows(estimate: Estimate, index: pd.Index) -> Readout:
    """The argument `times`."""
    if not len(index):
        raise ModelError("A forecast needs at least one time.")
    times, starts, ends = estimate.seen.clock.periods(index, "The times of the forecast", True)
    readout = at_times(estimate, ends)
    readout = readout if starts is None else readout._replace(times=times, starts=starts)
    check_within(estimate.coordinates.declared, readout.moments, "The forecast is asked for")
    if (start := estimate.solution.t[0]) > readout.moments[0]:
        raise ModelError(f"The fit starts at t={start:g}, after t={readout.moments[0]:g}.")
    if estimate.coordinates.declared.model.events.free[END] and readout.moments[-1] > (
        end := estimate.solution.t[-1]
    ):
        raise ModelError(f"The fit ends at t={end:g}, before t={readout.moments[-1]:g}.")
    return readout


def of_new_data(
    estimate: Estimate, readout: Readout, quantiles: Array, plans: Sequence[Record] = ()
) -> Array:
    """In the shape (quantiles, times, columns)."""
    means, draws = runs(estimate, readout, None, plans)
    columns = np.tile(np.arange(means.shape[2]), means.shape[1])
    found = with_noise(estimate, means.reshape(len(means), -1), columns, draws, quantiles)
    return found.reshape(len(quantiles), *means.shape[1:])


def runs(
    estimate: Estimate, readout: Readout, asked: ca.SX | None = None, plans: Sequence[Record] = ()
) -> tuple[Array, Draws]:
    """In the shape (draws, times, columns), and those draws. The `plans` are followed from the last
    row on."""
    generator, draws = np.random.default_rng(0), estimate.sampler.population()
    declared = estimate.coordinates.declared
    reads_ahead = asked is not None and declared.model.scope.readings(asked)
    until = declared.time_ranges.upper[END] if reads_ahead else readout.moments[-1]
    dates, values = continued_walks(estimate, draws, until, generator)
    conduct = followed_by(estimate, plans) if plans else estimate.conduct
    if (end := conduct.span(declared)[1]) < readout.moments[-1]:
        raise ModelError(f"The plan ends at t={end:g}, before t={readout.moments[-1]:g}.")
    predictor = _predictor(estimate, readout, dates, values[0], asked, conduct)
    rows = np.arange(len(values))
    rows = rows if predictor.is_quick else generator.permutation(rows)[:_SLOW_DRAWS]
    found = predictor(values[rows], "fair")
    if not (is_sound := np.isfinite(found).all(axis=(1, 2))).all():
        failed = f"The model breaks down in {(~is_sound).sum()} of {len(rows)} draws"
        if not is_sound.any():
            raise predictor.failure or ModelError(f"{failed}.")
        warn(f"{failed}, which are left out.", AccuracyWarning)
    return found[is_sound], draws.among(rows[is_sound])


def followed_by(estimate: Estimate, plans: Sequence[Record]) -> Conduct:
    """What was done until the last row, and from then on the plans."""
    today, past = estimate.coordinates.last, estimate.solution._record
    first, *later = in_force_from(plans, today)
    if first.edges[0] < today:
        series = {name: each.pinned(first.edges) for name, each in first.series.items()}
        edges = np.append(today, first.edges[first.edges > today])
        to_come = {name: x for name, x in first.impulses.items() if x is None or x >= today}
        first = dataclasses.replace(first, edges=edges, series=series, impulses=to_come)
    check_succession(estimate.coordinates.declared, [past, first, *later])
    return Succession(estimate.conduct, past, [first, *later])


def with_noise(
    estimate: Estimate, means: Array, columns: Array, draws: Draws, quantiles: Array
) -> Array:
    """The quantiles of new data, from each draw's `means` for cells in these `columns`."""
    posterior, generator = estimate.posterior, np.random.default_rng(0)
    repeats = max(min(_NOISY_DRAWS, _MOST_VALUES // len(columns)) // len(means), 1)
    found = np.full((len(quantiles), len(columns)), np.nan)
    for column, (noise, known, _) in enumerate(estimate.seen.noises):
        checkpoint()
        number, own = (
            posterior.of_column[column],
            means[:, columns == column].repeat(repeats, axis=0),
        )
        dispersions = known if number is None else draws.dispersions[:, [number]].repeat(repeats, 0)
        if dispersions is not None and own.size:
            new = noise.draw(generator, own.clip(0) if noise.is_positive else own, dispersions)
            found[:, columns == column] = np.quantile(new, quantiles, axis=0)
    return found
