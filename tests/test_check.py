import dataclasses

import numpy as np
import pytest

import transcribe as tr
from benchmarks.references import CLASSICS, PAPERS
from tests import known
from transcribe.evidence.estimate import estimate
from transcribe.problems import classics
from transcribe.results.describe import describe
from transcribe.trajectory.curves import Curve


@pytest.mark.parametrize("name", [*PAPERS, *CLASSICS, *known.KNOWN])
def test_right_answers_pass(name):
    build, cost, *resolution = (PAPERS | CLASSICS | known.KNOWN)[name]
    report = tr.check(tr.solve(build()))
    assert report.ok, report
    assert report.cost == pytest.approx(cost, rel=2e-5 + sum(resolution))


def failures(solution, **changes):
    """The tests that fail once parts of the trajectory or of its multipliers are changed."""
    origin = solution._origin
    trajectory, duals = origin.trajectory, origin.trajectory.duals

    def changed(owner):
        values = {name: getattr(owner, name) for name in changes if name in vars(owner)}
        return {
            name: Curve(value.edges, changes[name](value.coefficients.copy()))
            if isinstance(value, Curve)
            else changes[name](value)
            for name, value in values.items()
        }

    on_duals = {name: value for name, value in changed(duals).items() if name != "variables"}
    spoiled = dataclasses.replace(
        trajectory, duals=dataclasses.replace(duals, **on_duals), **changed(trajectory)
    )
    record = describe(spoiled, estimate(spoiled, origin.scheme))
    report = tr.check(tr.Solution(record, origin._replace(trajectory=spoiled), solution._question))
    assert report.ok == all(finding.ok for finding in report.findings.values())
    return {name for name, finding in report.findings.items() if not finding.ok}


@pytest.mark.parametrize(
    ("name", "changes", "expected"),
    [
        ("two_control_sir", {"cost": lambda cost: cost * (1 - 1e-4)}, {"cost gap"}),
        ("two_control_sir", {"controls": lambda u: 0.5 * u}, {"dynamics", "minimality of H"}),
        ("two_control_sir", {"states": lambda x: 1.01 * x}, {"dynamics"}),
        ("two_control_sir", {"costates": lambda each: 1.1 * each}, {"adjoint equation"}),
        ("two_control_sir", {"costates": lambda each: each + 1}, {"transversality"}),
        ("multigroup_impulse", {"conditions": lambda each: 2 * each}, {"jump conditions"}),
        ("multigroup_impulse", {"variables": lambda c: c / 2}, {"variables"}),
        ("minimum_time_sir", {"costates": lambda each: 2 * each}, {"free-time condition"}),
        ("metapopulation", {"controls": lambda u: 1.01 * u}, {"constraints"}),
    ],
)
def test_spoiled_answers_fail(solved, name, changes, expected):
    assert failures(solved(name)[1], **changes) >= expected


def test_a_multiplier_off_its_constraint_fails_complementarity():
    solution = tr.solve(classics.bryson_denham())
    assert "complementarity" in failures(solution, densities=lambda each: each + 1)


def test_a_coarse_mesh_fails_and_says_where():
    report = tr.check(tr.solve(classics.bryson_denham(), intervals=4))
    assert not report.ok
    assert "upper bound of 'x'" in report.findings["constraints"].note
    assert 0.25 < report.findings["constraints"].time < 0.75
    assert "FAIL" in repr(report)
    assert not tr.check(tr.solve(known.sir(), scheme="trapezoidal", intervals=40)).ok


def test_unstable_dynamics_are_replayed_in_pieces():
    assert "pieces" in tr.check(tr.solve(known.unstable())).findings["dynamics"].note


def test_a_simulation_is_checked_for_feasibility_only():
    report = tr.check(tr.simulate(known.sir(), {"u": 0.3, "v": 0}))
    assert not report.ok
    assert report.findings["cost gap"].ok
    assert report.findings["constraints"].value == pytest.approx(1 / 3)
    assert np.isinf(report.findings["optimality"].value)
