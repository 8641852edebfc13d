"""Random runs whose figures are kept. A record is made on demand, by running again."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from transcribe.arrays import Array
from transcribe.evidence.verdict import status_of
from transcribe.host import guest
from transcribe.interpreter.course import Course
from transcribe.interpreter.recording import recorded
from transcribe.modelling.case import Case
from transcribe.modelling.components import placed, slices
from transcribe.results.outputs import excess_over, finished
from transcribe.results.record import Brief, Constant, Deferred, Record
from transcribe.stochastic.flock import Flock, Results
from transcribe.stochastic.traces import Trace
from transcribe.stochastic.trial import Trial
from transcribe.trajectory.curves import Curve

# The steps' relative error in a mean cost, as measured on exact laws.
STEP_ERROR = 1e-3
METHOD = "Anderson-Koyama"
# Up to this many runs go side by side. More would no longer fit in a processor's cache.
_COPIES = 10_000
# A block has at most this many states in all.
_STATES = 200_000
# Paths are traced for about this many values at once, which takes 100 MB.
_TRACED = 2_500_000


def blocks_of(count: int, states: int) -> list[Array]:
    """They do not depend on the number of workers."""
    size = int(np.clip(_STATES // states, 1, _COPIES))
    return np.array_split(np.arange(count), -(-count // size))


class Sample:
    """Each run has a row of `constants`, and the key of its stream."""

    def __init__(self, trial: Trial, constants: Array, keys: Array) -> None:
        self.trial, self.constants, self.keys = trial, constants, keys
        self.records = Deferred({}, self._record)
        self._steps = np.ones(len(keys))
        self._traced: dict[int, tuple[Any, ...]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_traced": {}}

    def blocks(self) -> list[Array]:
        return blocks_of(len(self.keys), self.trial.case.model.nx)

    def keep(self, block: Array, results: Results) -> None:
        """The briefs of those that did not fail."""
        self._steps[block] = np.nan_to_num(results.steps, nan=1.0)
        model, process = self.trial.case.model, self.trial.process(self.trial.policy)
        named = {each.name for each in model.statement.constraints}
        excesses = {
            name: excess_over(results.worst[:, part], results.sizes[:, part]).tolist()
            for name, part in process.limits.parts().items()
            if name in named
        }
        columns = [
            (x, "variable", results.constants[:, part]) for x, part in placed(model.variables)
        ]
        columns += [(x, "output", results.outputs[:, part]) for x, part in placed(process.outputs)]
        columns = [each for each in columns if each[0].name not in model.statement.slacks]
        costs, status = (
            (model.statement.sense * results.costs + 0.0).tolist(),
            status_of("simulated"),
        )
        for row in np.flatnonzero(~results.faults.astype(bool)).tolist():
            self.records.briefs[int(block[row])] = Brief(
                status,
                costs[row],
                STEP_ERROR,
                {x.name: Constant(kind, list(x.labels), own[row]) for x, kind, own in columns},
                {name: own[row] for name, own in excesses.items() if own[row] == own[row]},
            )

    def trace(self, numbers: Iterable[int]) -> Results:
        """Run these again, for their records. The results are those of the last of them."""
        trial, block, self._traced = self.trial, np.fromiter(numbers, int), {}
        for chosen, case, policy in trial.groups(self.constants[block]):
            process, own = trial.process(policy), block[chosen]
            trace = Trace(process)
            flock = Flock(
                case, policy, process, self.constants[own], self.keys[own], None, trace, trial.until
            )
            results = flock.results()
            shared = trace, policy, results, flock.edges[-1]
            self._traced |= {number: (row, *shared) for row, number in enumerate(own.tolist())}
        return results

    @guest
    def _record(self, number: int) -> Record:
        model = self.trial.case.model
        if number not in self._traced:
            # Whoever asks for one run often goes on to the next.
            values = self._steps[number:].cumsum() * (model.nx + model.nu + 2)
            self.trace(range(number, number + max(int(values.searchsorted(_TRACED)), 1)))
        row, trace, policy, results, end = self._traced[number]
        path, (variables, parameters) = (
            trace.path(row, end),
            np.split(results.constants[row], [model.nv]),
        )
        ends = path.coefficients[[0, -1], [0, -1]]
        ends[:, : model.nx] = results.ends[row]
        times = zip(model.impulses, results.impulses[row].tolist(), strict=True)
        impulses = {each.name: time for each, time in times if not np.isnan(time)}
        skipped = frozenset(each.name for each in model.impulses if each.name not in impulses)
        places = slices((*model.states, *model.controls))
        course = Course(
            case=Case(model, parameters),
            policy=policy._replace(variables=variables, skipped=skipped),
            past=None,
            path=path,
            ends=ends,
            stops=path.edges,
            impulses=impulses,
            delayed=[
                Curve(path.edges, path.coefficients[..., places[u.name]])
                for u, _ in model.statement.delays
            ],
            readings={},
            points={},
            cost=float(results.costs[row]),
            steps=0,
        )
        record = dataclasses.replace(recorded(course), scheme=METHOD, runs=1)
        return finished(record, model, status_of("simulated"))
