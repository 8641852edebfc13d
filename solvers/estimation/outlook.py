"""The question that `since=fit` asks: from the last row on, each future with a past of its own."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from transcribe import memory
from transcribe.arrays import Array, stack, used
from transcribe.errors import ModelError, listing
from transcribe.modelling.boundary import END
from transcribe.modelling.case import Case, as_mapping, parameter_named, parameter_values
from transcribe.modelling.components import labels_of
from transcribe.modelling.model import Model
from transcribe.modelling.values import as_count
from transcribe.results.past import recall
from transcribe.results.question import Futures, Question
from transcribe.results.record import Record
from transcribe.results.today import Today, continued
from transcribe.solvers.estimation.conduct import Conduct
from transcribe.solvers.estimation.estimate import Estimate
from transcribe.solvers.estimation.forecasts import continued_walks
from transcribe.solvers.estimation.walks import walking, with_paths
from transcribe.solvers.planning.futures import read_futures, read_outlook
from transcribe.solvers.planning.since import check_today


def is_a_number(scenarios: Any) -> bool:
    return isinstance(scenarios, numbers.Real)


def _places_in(model: Model, estimate: Estimate) -> list[int]:
    labels, wanted = labels_of(model.statement.parameters), estimate.coordinates.wanted.labels
    if missing := [each for each in wanted if each not in labels]:
        raise ModelError(f"The fit estimates {listing(missing)}, which this problem does not have.")
    return [labels.index(each) for each in wanted]


class FromFit:
    """Asks from the time `today`, until which the `conduct` was followed. The estimates go into the
    `case`, whose model need not be the fit's own. Any `parameters` go over them from today on."""

    def __init__(
        self,
        estimate: Estimate,
        case: Case,
        parameters: Mapping[str, Any] | None,
        today: float | None = None,
        conduct: Conduct | None = None,
    ) -> None:
        self._estimate, self._given = estimate, as_mapping(parameters, "parameters")
        values = case.p.copy()
        values[_places_in(case.model, estimate)] = estimate.estimates
        self.case = Case(case.model, parameter_values(case.model, parameters, values))
        self.today = estimate.coordinates.last if today is None else today
        self._conduct = conduct or estimate.conduct
        ours, theirs = case.model.statement.calendar, estimate.seen.clock.in_effect()
        if ours and theirs and ours != theirs:
            raise ModelError(
                f"The fit counts {theirs.unit} from {theirs.origin}, but this problem counts "
                f"{ours.unit} from {ours.origin}. Give both the same origin= and unit=."
            )
        check_today(self.case, self.today, "The fit's last row")

    def question(
        self,
        scenarios: Any,
        risk: Any,
        learn_at: Any,
        shaped: Callable[[Today], Today] = lambda today: today,
    ) -> Question:
        """Each today is `shaped` before it is used."""
        case = self.case
        futures: Futures | None
        if is_a_number(scenarios):
            case, futures, records = self._drawn(as_count(scenarios, "scenarios"), risk, learn_at)
        elif (futures := read_futures(case, scenarios, risk, learn_at)) is None:
            records = [self.past(case.p, ())]
        else:
            self._refuse_walks(futures.outlook.uncertain)
            records = [self.past(each, futures.outlook.uncertain) for each in futures.values]
        cases = [Case(case.model, each) for each in futures.values] if futures else [case]
        todays = (
            shaped(continued(x, own, self.today)) for x, own in zip(cases, records, strict=True)
        )
        return Question(case, futures, tuple(map(recall, cases, todays)))

    def past(self, row: Array, names: Iterable[str]) -> Record:
        """Under the estimates, but with what a `row` of the case's parameters has for these
        `names`. A walk keeps its fitted path."""
        coordinates, values, model = (
            self._estimate.coordinates,
            self._estimate.values.copy(),
            self.case.model,
        )
        labels, theirs = (
            labels_of(x.statement.parameters) for x in (model, coordinates.declared.model)
        )
        for place in (place for name in names for place in parameter_named(model, name)[1]):
            if labels[place] in theirs and labels[place] not in coordinates.dates:
                values[theirs.index(labels[place])] = row[place]
        record = self._conduct.run(Case(coordinates.case.model, values), self.today)._record
        return with_paths(record, coordinates.declared.model, coordinates.dates)

    def _drawn(self, count: int, risk: Any, learn_at: Any) -> tuple[Case, Futures, list[Record]]:
        estimate, case, generator = self._estimate, self.case, np.random.default_rng(0)
        coordinates, end = estimate.coordinates, case.time_ranges.upper[END]
        if coordinates.dates and not np.isfinite(end):
            raise ModelError("Draws of a walk need a horizon with a latest end.")
        memory.require(count * memory.BYTES_A_CASE, f"The pasts of {count:,} draws")
        draws = estimate.sampler.fresh(count, generator)
        dates, rows = continued_walks(estimate, draws, end, generator)
        theirs, known = walking(coordinates.declared.model, dates), len(coordinates.declared.p)
        records = [self._conduct.run(Case(theirs, each), self.today)._record for each in rows]
        values = np.tile(case.p, (count, 1))
        values[:, _places_in(case.model, estimate)] = rows[:, coordinates.wanted.places]
        values = np.array([parameter_values(case.model, self._given, each) for each in values])
        offsets, held = (
            rows[:, known:].copy(),
            {x for name in self._given for x in _labels(case.model, name)},
        )
        # A value that is given holds from today on, and does not walk.
        offsets[:, [x in held for x, own in dates.items() for _ in range(len(own) + 1)]] = 0.0
        _refuse_walking_bounds(case.model, dates.keys() - held)
        case = Case(walking(case.model, dates), np.append(case.p, 0 * offsets[0]))
        values = np.hstack([values, offsets])
        labels = np.array(labels_of(case.model.statement.parameters))
        is_apart = np.any(values != case.p, axis=0)
        names = {parameter_named(case.model, each)[0].name for each in labels[is_apart].tolist()}
        outlook = read_outlook(case, names, np.full(count, 1 / count), risk, learn_at)
        return case, Futures(outlook, values), records

    def _refuse_walks(self, uncertain: frozenset[str]) -> None:
        coordinates = self._estimate.coordinates
        owners = {parameter_named(self.case.model, x)[0].name for x in coordinates.wanted.labels}
        if coordinates.dates and (named := sorted(owners & uncertain)):
            raise ModelError(
                f"The scenarios give {listing(named)}, but not the walk that goes with each row. "
                "Give scenarios= a number, which draws them together."
            )


def _labels(model: Model, name: str) -> list[str]:
    labels = labels_of(model.statement.parameters)
    return [labels[place] for place in parameter_named(model, name)[1]]


def _refuse_walking_bounds(model: Model, walking: set[str]) -> None:
    bounds = stack(
        [x for each in (*model.states, *model.controls) for x in (each.lower, each.upper)]
    )
    for label, is_used in zip(
        labels_of(model.statement.parameters), used(model.p, bounds), strict=True
    ):
        if is_used and label in walking:
            raise ModelError(
                f"{label!r} drifts, but bounds= cannot vary in time. Use p.subject_to."
            )
