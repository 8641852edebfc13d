"""The part of a closed loop that learns: it observes the true model, and estimates again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from transcribe.arrays import Array, depends, stack, used
from transcribe.ensemble.readout import Readout
from transcribe.errors import ModelError, listing
from transcribe.modelling.case import Case, as_mapping
from transcribe.modelling.components import labels_of
from transcribe.modelling.steps import refusal
from transcribe.results.record import Record, find
from transcribe.results.today import Today
from transcribe.solvers.estimation.conduct import Conduct, Following, Succession, in_force_from
from transcribe.solvers.estimation.estimate import Estimate, Study
from transcribe.solvers.estimation.noise import NOISES, ColumnNoise
from transcribe.solvers.estimation.observations import (
    Observations,
    by_column,
    counted,
    readable,
)
from transcribe.solvers.estimation.predictor import Predictor
from transcribe.solvers.estimation.wanted import Wanted, read_wanted

# Exact states are fitted as if their noise were this share of their size. It only weighs them.
_NOMINAL_NOISE = 1e-2
# The fit looks back over this many more measurements than it needs.
_SPARE = 3
_NONE = np.zeros(0)


def wanted_by(case: Case, learn: Any, fit: Estimate | None) -> Wanted:
    """By default what the fit estimated. What both estimate keeps its prior and its walk."""
    if fit is None:
        return read_wanted(case, learn, argument="learn")
    theirs = fit.coordinates.wanted
    if learn is None:
        learn = dict(zip(theirs.labels, zip(*theirs.bounds, strict=True), strict=True))
    kept = read_wanted(case, learn, argument="learn").labels
    if dropped := [x.label for x in theirs.walks.values() if x.label not in kept]:
        raise ModelError(f"learn= lacks {listing(dropped)}, which drifts in the fit.")
    priors = {theirs.labels[n]: law for n, law in theirs.priors.items() if theirs.labels[n] in kept}
    drift = {each.label: (each.period, each.size) for each in theirs.walks.values()}
    return read_wanted(case, learn, priors, drift, "learn")


class FromStates:
    """Learns from states that are measured exactly. Each fit starts from an earlier measurement, so
    neither an old error nor an unstable model can grow without end."""

    def __init__(self, case: Case, learn: Any, first: Today | None) -> None:
        self._wanted, self._todays = read_wanted(case, learn, argument="learn"), [first]
        self._rows = -(-len(self._wanted.labels) // max(case.model.nx, 1)) + _SPARE

    def learnt(self, case: Case, plans: Sequence[Record], today: Today) -> Case:
        """With the parameters that explain the states until `today`."""
        self._todays = [*self._todays[-self._rows :], today]
        start, *later = self._todays
        states = case.model.states
        values = np.array([np.concatenate([x.given[s.name] for s in states]) for x in later if x])
        times, labels = np.array([x.time for x in later if x]), labels_of(states)
        sizes = np.abs(values).max(axis=0)
        sizes = _NOMINAL_NOISE * np.where(sizes > 0, sizes, sizes.max() or 1.0)
        seen = Observations.of(
            Readout(labels, np.zeros(len(labels), bool), times, times, times, "left"),
            values,
            [ColumnNoise(NOISES["normal"], each) for each in sizes],
        )
        conduct = Following(in_force_from(plans, start.time if start else -np.inf), {}, start)
        return Case(case.model, Study(case, self._wanted, conduct).estimate(seen, {}).values)


class FromData:
    """Learns from noisy readings of the `world`, which starts from `true`. They are added to the
    data of any `fit`; without one, the planner knows that things start from `first`."""

    def __init__(
        self,
        case: Case,
        world: Case,
        arguments: tuple[Any, Any, Any, Any],
        fit: Estimate | None,
        first: Today | None,
        true: Today | None,
    ) -> None:
        learn, observe, counts, seed = arguments
        if learn is None and fit is None:
            raise ModelError("observe= needs learn=, which says what the observations are to tell.")
        self._case = case
        self._wanted, self._world, self._true = wanted_by(case, learn, fit), world, true
        self._generator, self.estimate = np.random.default_rng(seed), fit
        self._fit, self._first = fit, first
        observe = as_mapping(observe, "observe")
        labels = self._columns(observe)
        is_count, side = (
            counted(case.model, labels, counts),
            fit.seen.readout.side if fit else "left",
        )
        for label, was_count in zip(*fit.seen.readout[:2], strict=True) if fit else ():
            if label in labels and is_count[labels.index(label)] > was_count:
                raise ModelError(
                    f"counts= has {label!r}, but the fit's column of that name is no count."
                )
            is_count |= was_count & (np.array(labels) == label)
        self._readout = Readout(labels, is_count, _NONE, _NONE, _NONE, side)
        is_steered = depends(self._readout.expressions(case.model), case.model.u) & ~is_count
        for column in np.flatnonzero(is_steered)[: case.step_times is not None]:
            raise refusal(
                f"observe= of {labels[column]!r}, which depends on a control not yet chosen",
                "Name it in counts=, to observe its total since the last plan.",
            )
        self._assumed = by_column(case.model, labels, observe)
        self._noises = [_sized(*each, fit) for each in zip(labels, self._assumed, strict=True)]
        self._seen = fit.seen if fit else None
        if fit is not None:
            _refuse_another_past(case, self._wanted, fit)

    def _columns(self, observe: Mapping[str, Any]) -> list[str]:
        if not observe:
            raise ModelError('Name what is observed, as in observe={"cases": "poisson"}.')
        model, labels = self._case.model, []
        items = {x.name: x for x in (*model.states, *model.controls, *model.statement.outputs)}
        for name in observe:
            item, part = find("state or output", name, items)
            labels += [each for each in item.labels[part] if each not in labels]
        for case, whose in ((self._case, "planner's"), (self._world, "true")):
            known = readable(case.model)
            if missing := [each for each in labels if each not in known]:
                raise ModelError(
                    f"The {whose} model has no {listing(missing)} that varies in time."
                )
        return labels

    def conduct(self, plans: Sequence[Record]) -> Conduct:
        if self._fit is None:
            return Following(list(plans), {}, self._first)
        return Succession(self._fit.conduct, self._fit.solution._record, plans)

    def learn(self, plans: Sequence[Record], edges: Array, lived: Record | None) -> None:
        """From a new row for each period between these times. A random run is read as it was
        `lived`."""
        readout = self._readout._replace(times=edges[1:], starts=edges[:-1], ends=edges[1:])
        world, conduct = self._world, Following(list(plans), {}, self._true)
        if lived is None:
            predictor = Predictor(world, conduct, readout, np.zeros(len(world.p), dtype=bool))
            (values,) = predictor(world.p[None], "fine")
        else:
            values = readout.off(lived)
        for own, (noise, dispersion, _) in zip(values.T, self._noises, strict=True):
            own[:] = noise.draw(
                self._generator, own.clip(0) if noise.is_positive else own, dispersion
            )
            own[~noise.is_possible(own)] = np.nan
        new = Observations.of(readout, values, self._assumed)
        self._seen = new if self._seen is None else self._seen.followed_by(new)
        if self._seen.is_present.any():
            study = Study(self._case, self._wanted, self.conduct(plans))
            self.estimate = study.estimate(self._seen, self.estimate)


def _refuse_another_past(case: Case, wanted: Wanted, fit: Estimate) -> None:
    """Each new fit runs the planner's model over the old data too."""
    model, theirs = case.model, fit.coordinates.declared.model
    parts = [model.rates, model.boundary.pinned[0], *model.boundary.jumps]
    acts = used(model.p, stack([*parts, fit.seen.readout.expressions(model)]))
    acts[wanted.places] = False
    known = dict(zip(labels_of(theirs.statement.parameters), fit.values, strict=False))
    for label, value, is_felt in zip(
        labels_of(model.statement.parameters), case.p, acts, strict=True
    ):
        if is_felt and known.get(label, value) != value:
            raise ModelError(
                f"{label!r} is {value:g} for the planner but was {known[label]:g} in the fit, "
                "whose data the loop fits again. Write a change from today on with p.t."
            )


def _sized(label: str, given: ColumnNoise, fit: Estimate | None) -> ColumnNoise:
    """The true noise needs a dispersion, which the fit may have found."""
    if given.dispersion is not None:
        return given
    if fit is not None and label in (labels := fit.seen.readout.labels):
        number = fit.posterior.of_column[column := labels.index(label)]
        if fit.seen.noises[column].noise is given.noise and number is not None:
            return given._replace(dispersion=float(fit.peak.dispersions[number]))
    raise ModelError(
        f"To make observations of {label!r}, observe= needs the size of their noise, as in "
        f"{{{label!r}: ({given.noise.name!r}, 10)}}."
    )
