"""A fault in any rewrite is caught, by the verdict and by `check`."""

import dataclasses

import casadi as ca
import numpy as np
import pytest

import transcribe as tr
from benchmarks import features, outbreaks
from tests.test_declared import doubled
from tests.test_surfaces import mover
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.solvers.wide.lags import Lags
from transcribe.transforms.branches import Branches
from transcribe.transforms.chosen_impulses import ChosenImpulses
from transcribe.transforms.delays import Delays
from transcribe.transforms.elastic import Elastic
from transcribe.transforms.instants import Instants
from transcribe.transforms.levels import Switches
from transcribe.transforms.logarithms import Logarithms
from transcribe.transforms.pieces import Pieces
from transcribe.transforms.rates import Rates
from transcribe.transforms.remainder import Remainder
from transcribe.transforms.ruled import Ruled
from transcribe.transforms.scenarios import Scenarios
from transcribe.transforms.shares import Shares
from transcribe.transforms.smoothed_dates import SmoothedDates
from transcribe.transforms.smoothing import Smoothing
from transcribe.transforms.steps import Steps
from transcribe.transforms.timed_jumps import TimedJumps
from transcribe.transforms.transform import Transform


def faster(statement):
    return {"rates": {name: 1.02 * rate for name, rate in statement.rates.items()}}


def dearer(statement):
    return {"objective": 1.001 * statement.objective}


def without(word):
    def lost(constraint):
        residual, equal = constraint.residual - 1e3, np.zeros(constraint.size, dtype=bool)
        return dataclasses.replace(constraint, residual=residual, equal=equal)

    return lambda statement: {
        "constraints": tuple(lost(x) if word in x.name else x for x in statement.constraints)
    }


def plant(monkeypatch, kind, fault):
    apply, calls = kind.apply, []

    def faulty(transform):
        case = apply(transform)
        calls.append(statement := case.model.statement)
        return Case(Model(dataclasses.replace(statement, **fault(statement))), case.p)

    monkeypatch.setattr(kind, "apply", faulty)
    return calls


def outbreak(*mix):
    p, options = outbreaks.declared(mix), outbreaks.options(mix)
    if "since" in mix:
        options["since"] = outbreaks.TODAY, tr.simulate(p, {"u": 0.3})
    return p, options


def read_before_an_impulse():
    p, u, z = doubled(0.5)
    p.minimize(p.integral(u**2) + p.at(0.5, z))
    return p, {}


def half_by_law():
    p, x, u = mover(1, initial=1)
    p.dynamics(x=u + p.control("v"))
    p.minimize(p.integral(x**2 + u**2))
    return p, {"policy": {"v": -x}}


def limited_speed():
    p, x, u = mover(1, initial=0, bounds=(-3, 3))
    p.dynamics(x=u)
    p.subject_to(ca.fabs(u) <= 1, name="speed")
    p.minimize(p.final(x) + p.integral(u**2) / 10)
    return p, {}


def capped_until_the_end():
    p, x, u = mover(3, initial=0)
    p.step(x=x + u)
    p.subject_to(x <= 1)
    p.minimize(p.integral((u - 1) ** 2))
    return p, {}


ANSWERING = {
    Remainder: lambda: outbreak("since", "budget"),
    Ruled: half_by_law,
    Scenarios: lambda: outbreak("worst"),
    TimedJumps: lambda: outbreak("weekdays"),
    Switches: lambda: outbreak("choices", "dates"),
    Rates: lambda: outbreak("rate"),
    Instants: read_before_an_impulse,
    Delays: lambda: outbreak("delayed state"),
    Branches: limited_speed,
    ChosenImpulses: lambda: outbreak("trigger", "optional impulse"),
    Pieces: lambda: outbreak("trigger", "kink"),
    Steps: lambda: (features.weekly_regulator(), {}),
}
# Their answers are only starts, or a diagnosis.
STARTING = Shares, Smoothing, SmoothedDates, Logarithms, Elastic, Lags


def is_caught(p, options):
    with pytest.warns(tr.AccuracyWarning):
        solution = tr.solve(p, **options)
    return solution.status == "inaccurate" and not tr.check(solution).ok


def test_every_transform_is_tried():
    assert {*ANSWERING, *STARTING} == set(Transform.__subclasses__())


@pytest.mark.parametrize("fault", [faster, dearer])
@pytest.mark.parametrize("kind", ANSWERING, ids=lambda kind: kind.__name__)
def test_a_fault_in_a_rewrite(monkeypatch, kind, fault):
    p, options = ANSWERING[kind]()
    assert tr.check(tr.solve(p, **options)).ok
    calls = plant(monkeypatch, kind, fault)
    assert is_caught(*ANSWERING[kind]()) and calls


@pytest.mark.parametrize("kind", ANSWERING, ids=lambda kind: kind.__name__)
def test_a_fault_in_restoring_an_answer(monkeypatch, kind):
    restore = kind.restore

    def spoilt(record):
        series = {
            name: dataclasses.replace(each, coefficients=0.98 * each.coefficients)
            if name == "u"
            else each
            for name, each in record.series.items()
        }
        scenarios = [spoilt(each) for each in record.scenarios]
        return dataclasses.replace(record, series=series, scenarios=scenarios)

    monkeypatch.setattr(kind, "restore", lambda *arguments: spoilt(restore(*arguments)))
    assert is_caught(*ANSWERING[kind]())


@pytest.mark.parametrize(
    ("kind", "word", "build"),
    [
        (Branches, "branch", limited_speed),
        (Remainder, "budget", ANSWERING[Remainder]),
        (Steps, "last step", capped_until_the_end),
        (Delays, "going on", ANSWERING[Delays]),
        (Rates, "the steps", lambda: outbreak("rate", "dates")),
    ],
)
def test_a_constraint_that_a_rewrite_loses(monkeypatch, kind, word, build):
    plant(monkeypatch, kind, without(word))
    assert is_caught(*build())


def late_impulse():
    """(x - 1)² is least if the kick of one comes at once, but that costs (when - 2)² more."""
    p, x, u = mover(4, initial=0, bounds=(0, 0), changes_at=np.arange(0.5, 4, 0.5))
    when = p.variable("when", bounds=(0, 4))
    p.dynamics(x=u)
    p.impulse(at=when, jump={"x": x + 1}, cost=(when - 2.2) ** 2)
    p.minimize(p.integral((x - 1) ** 2))
    return p


@pytest.mark.parametrize(
    ("kind", "build"),
    [
        (Smoothing, lambda: outbreaks.declared(["trigger"])),
        (Shares, lambda: outbreaks.declared(["choices"])),
        (SmoothedDates, late_impulse),
        (Logarithms, tr.problems.epidemics.miclo),
    ],
)
def test_a_fault_in_a_start_does_not_reach_the_answer(monkeypatch, kind, build):
    right = tr.solve(build()).cost
    calls = plant(monkeypatch, kind, faster)
    solution = tr.solve(build())
    assert calls and solution.cost == pytest.approx(right, rel=2e-6) and tr.check(solution).ok
