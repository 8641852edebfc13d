"""Whatever carries labels is matched by them. Sorting puts "10-14" before "5-9"."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import transcribe as tr
from transcribe import problems

AGES = ["0-4", "5-9", "10-14"]


def shuffled(*values):
    return pd.Series(values, AGES, dtype=float).sort_index()


def draining(ages=AGES, **control):
    """S' = -rate·v, whose optimum has v = rate·price/2 in each group."""
    p = tr.Problem()
    S = p.state("S", initial=shuffled(10, 20, 30), labels=ages)
    v = p.control("v", **(control or {"labels": ages}))
    rate, price = p.parameter("rate", shuffled(1, 2, 3)), p.parameter("price", shuffled(2, 2, 2))
    p.horizon(1)
    p.dynamics(S=-rate * v)
    p.minimize(p.integral(ca.sumsqr(v)) + p.final(ca.dot(price, S)))
    return p


def by_age(solution, name, time):
    return [solution(f"{name}[{age}]", time) for age in AGES]


@pytest.mark.parametrize("control", [{"labels": AGES}, {"size": 3}])
@pytest.mark.parametrize(
    "policy",
    [
        shuffled(0, 1, 2),
        shuffled(0, 1, 2).to_frame(),
        shuffled(0, 1, 2).to_dict(),
        shuffled(0, 1, 2).rename("v[{}]".format),
        lambda _: shuffled(0, 1, 2),
        pd.Series([0, 1, 2]),
    ],
)
def test_a_policy(policy, control):
    run = tr.simulate(draining(**control), {"v": policy})
    assert by_age(run, "S", 1) == pytest.approx([10, 18, 24])


def test_a_feedback_law_and_a_table_of_periods():
    p = draining(labels=AGES, changes_at=[0.5])
    table = pd.DataFrame([shuffled(0, 2, 0), shuffled(0, 0, 4)])
    assert by_age(tr.simulate(p, {"v": table}), "S", 1) == pytest.approx([10, 18, 24])
    p = draining()
    law = {age: index * p.t for index, age in reversed(list(enumerate(AGES)))}
    assert by_age(tr.simulate(p, {"v": law}), "S", 1) == pytest.approx([10, 19, 27])


def test_parameters_and_initial_values():
    given = {"parameters": {"rate": shuffled(3, 2, 1)}, "initial": {"S": shuffled(7, 8, 9)}}
    assert by_age(tr.simulate(draining(), {"v": 1}, **given), "S", 1) == pytest.approx([4, 6, 8])
    table = tr.sweep(draining(), {"rate": [shuffled(3, 2, 1)]})
    assert by_age(table["solution"][0], "v", 0.5) == pytest.approx([3, 2, 1], rel=1e-4)


def test_bounds_and_today():
    p = draining(labels=AGES, bounds=(0, shuffled(5, 0.5, 5)))
    update = tr.solve(p, since=(0.5, {"S": shuffled(7, 8, 9)}))
    assert by_age(update, "S", 1) == pytest.approx([6.5, 7.5, 4.5], rel=1e-4)


def test_variables_jumps_and_penalties():
    p = tr.Problem()
    S, cut = p.state("S", initial=4, labels=AGES), p.variable("cut", labels=AGES)
    p.horizon(1)
    p.dynamics(S=shuffled(0, 0, 2))
    p.impulse(at=0, jump={"S": S - cut})
    p.subject_to(p.final(S) <= 0, name="none", penalty=shuffled(1, 10, 100))
    p.minimize(0)
    assert tr.simulate(p, variables={"cut": shuffled(1, 2, 3)}).cost == pytest.approx(323)


def test_without_labels_the_first_order_holds():
    p = tr.Problem()
    p.state("S", initial=pd.Series([1.0, 2, 3], AGES))
    p.state("I", initial=shuffled(10, 20, 30))
    p.horizon(1)
    p.dynamics(S=p["I"], I=0)
    assert tr.simulate(p)("S", 1) == pytest.approx([11, 22, 33])


def test_a_matrix_a_signal_and_a_history():
    p = tr.Problem(origin="2021-01-04", unit="days")
    S = p.state("S", initial=[1, 0, 0], labels=AGES)
    moves = pd.DataFrame(0.0, AGES, AGES)
    moves.loc["5-9", "10-14"] = 1
    matrix = p.parameter("moves", moves.sort_index().iloc[:, ::-1])
    dates = pd.to_datetime(["2021-01-04", "2021-01-05"])
    supply = pd.DataFrame([shuffled(0, 0, 7), shuffled(0, 0, 5)], dates[::-1])
    p.horizon(1)
    past = p.delayed(S, 2, history=shuffled(0, 0, 3))
    p.dynamics(S=matrix @ past + p.signal("supply", dates, supply))
    assert tr.simulate(p)("S", 1) == pytest.approx([1, 3, 5])


def test_bounds_of_a_fit():
    data = pd.DataFrame([[9, 18, 27]], [1], [f"S[{age}]" for age in AGES])
    found = tr.fit(draining(), data, {"rate": (0, shuffled(9, 1.5, 9))}, controls={"v": 1})
    assert found.parameters["rate"] == pytest.approx([1, 1.5, 3], rel=1e-4)


def test_weights_go_with_their_scenarios():
    p = problems.two_control_sir()
    cases = {"beta": shuffled(0.01, 0.02, 0.03), "weight": pd.Series([1, 2, 3], AGES)}
    table = tr.sweep(p, cases, policy=tr.simulate(p, {"u1": 0, "u2": 0}))
    assert table["weight"].tolist() == pytest.approx((100 * table["beta"]).tolist())


def test_a_solution_of_a_problem_in_another_order():
    plan, other = tr.solve(draining()), draining(AGES[::-1])
    for run in (
        tr.simulate(other, plan),
        tr.solve(other, guess=plan),
        tr.solve(other, since=(0.5, plan)),
        tr.replan(draining(), 0.5, other),
        tr.replan(draining(), 0.25, other, since=(0.5, {"S": [9.5, 18, 25.5]})),
    ):
        assert by_age(run, "S", 1) == pytest.approx([9, 16, 21], rel=1e-4)
    with pytest.raises(tr.ModelError, match="'v' has no labels"):
        tr.simulate(draining(AGES[::-1], size=3), tr.solve(draining(size=3)))


def test_the_catalogue():
    contacts = pd.DataFrame(np.diag([1.0, 2, 3]), AGES, AGES)
    rates = {"d": shuffled(1, 1, 1), "gamma": pd.Series([0, 0, 5], AGES)}
    assert problems.multigroup_r0(beta=contacts, **rates) == pytest.approx(2)
    p = problems.metapopulation(
        N=shuffled(10, 20, 30), I0=shuffled(1, 2, 3), beta=contacts / 100, labels=AGES, T=1
    )
    assert by_age(tr.simulate(p, {"u": 0}), "S", 0) == pytest.approx([9, 18, 27])


def test_row_numbers_are_no_labels():
    table = pd.DataFrame({"group": [2, 0, 1], "name": list("cab"), "people": [30, 10, 20]})
    table = table.sort_values("group")
    p = tr.Problem()
    p.state("S", initial=table["people"], labels=table["group"])
    p.state("I", initial=table["people"], labels=list("abc"))
    p.horizon(1)
    p.dynamics(S=0, I=0)
    assert tr.simulate(p).to_frame([1]).iloc[0].tolist() == pytest.approx(2 * [10, 20, 30])
    with pytest.raises(tr.ModelError, match="numbers of its rows"):
        p.state("R", initial=table["people"], labels=range(3))


@pytest.mark.parametrize("labels", [["0-4", "5-9", "10-15"], ["0-4"], ["0-4", "0-4", "5-9"]])
def test_labels_that_partly_differ_are_refused(labels):
    with pytest.raises(tr.ModelError, match="expected '0-4', '5-9', '10-14'"):
        tr.simulate(draining(), {"v": pd.Series(1.0, labels)})


def test_labels_that_all_differ_go_by_place_with_a_warning():
    with pytest.warns(UserWarning, match="none in common") as caught:
        run = tr.simulate(draining(), {"v": pd.Series([0, 1, 2], list("abc"))})
    assert by_age(run, "S", 1) == pytest.approx([10, 18, 24]) and caught[0].filename == __file__


def test_an_order_that_was_only_implied_cannot_be_contradicted():
    p = tr.Problem()
    p.parameter("people", shuffled(1, 2, 3))
    with pytest.raises(tr.ModelError, match="Declare 'S' first"):
        p.state("S", labels=AGES)
