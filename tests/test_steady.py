"""Equilibria and R0, against closed forms and the catalogue's own functions."""

import pickle

import casadi as ca
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import transcribe as tr
from tests.compartmental import declare, leaky_vaccine, ross_macdonald, seir, tuberculosis
from transcribe.analysis import equilibria, reproduction_number

OFF = {"u": 0, "v": 0}


def closed_sir(**start):
    p, S, I, R, beta, gamma = declare({"S": 0.99, "I": 0.01, "R": 0} | start, beta=0.3, gamma=0.1)
    p.flow("S", "I", beta * S * I)
    p.flow("I", "R", gamma * I)
    return p


def test_tuberculosis_and_its_relapses():
    p, infections = tuberculosis()
    R0 = reproduction_number(p, ["L1", "I", "L2", "R"], new={"L1": infections}, controls=OFF)
    assert pytest.approx(2.202067, abs=1e-6) == R0
    other = {"beta": 80, "mu": 0.02, "relapse": 0.01}
    moved = reproduction_number(
        p, ["L1", "I", "L2", "R"], {"L1": infections}, OFF, parameters=other
    )
    assert float(R0.formula.subs(other)) == pytest.approx(moved, rel=1e-10)
    with pytest.raises(tr.ModelError, match="'I' still gains individuals, from 'R'"):
        reproduction_number(p, ["L1", "I", "L2"], {"L1": infections}, OFF)
    assert equilibria(p, OFF)["stable"].tolist() == [False, True]


def test_a_formula_leaves_out_a_parameter_that_must_stay_zero():
    p, infections = tuberculosis()
    R0 = reproduction_number(
        p, ["L1", "I", "L2"], {"L1": infections}, OFF, parameters={"relapse": 0}
    )
    assert pytest.approx(2.133452, abs=1e-6) == R0
    assert sympy.Symbol("relapse") not in R0.formula.free_symbols


@given(st.floats(-2, 9), st.floats(0.05, 5), st.floats(-6, -1))
def test_seir_in_any_units(decades, beta, mortality):
    people, mu = 20 + 10**decades, 10**mortality
    p, R0 = seir(people, beta, mu), beta * 0.25 / ((0.25 + mu) * (0.2 + mu))
    assert reproduction_number(p, ["E", "I"]) == pytest.approx(R0, rel=1e-9)
    table = equilibria(p)
    assert table["S"].tolist() == pytest.approx([people, people / R0][: 1 + (R0 > 1)], rel=1e-8)
    assert table["stable"].tolist() == ([False, True] if R0 > 1 else [True])
    assert table["I"].iloc[-1] == pytest.approx(max(R0 - 1, 0) * mu * people / beta, rel=1e-6)
    assert table["cases"].isna().all() and table["isolated"].all()


def test_the_formula_and_the_elasticities_follow_the_state_without_disease():
    values = {"beta": 0.9, "sigma": 0.25, "gamma": 0.2, "mu": 1e-4, "psi": 3e-4}
    R0 = reproduction_number(seir(), ["E", "I"], parameters=values)
    beta, sigma, gamma, mu, psi = sympy.symbols(list(values))
    expected = beta * sigma * mu / ((sigma + mu) * (gamma + mu) * (mu + psi))
    assert R0.formula == expected
    assert R0.disease_free.to_dict() == pytest.approx({"S": 2.5e5, "E": 0, "I": 0, "R": 7.5e5})
    slopes = {
        x: float((expected.diff(sympy.Symbol(x)) * sympy.Symbol(x) / expected).subs(values))
        for x in values
    }
    assert R0.elasticities.to_dict() == pytest.approx(slopes, abs=1e-8)
    assert R0._repr_latex_().startswith(r"$\displaystyle R_0 = \frac{\beta")
    assert pickle.loads(pickle.dumps(R0)) == R0


def test_a_vector_and_its_host():
    R0 = reproduction_number(ross_macdonald(), ["Ih", "Iv"])
    a, b, c, r, g, births = sympy.symbols("a b c r g births")
    assert R0.formula**2 == a**2 * b * c * births / (1000 * r * g**2)
    halves = {"a": 1, "b": 0.5, "c": 0.5, "r": -0.5, "g": -1, "births": 0.5}
    assert R0.elasticities.to_dict() == pytest.approx(halves)
    assert R0.matrix.loc["Ih", "Iv"] == pytest.approx(0.3 * 0.5 / 0.1)


@pytest.mark.parametrize("strength", [0.4, 1])
def test_the_catalogues_own_functions_agree(strength):
    beta = strength * np.array([[1, 0.3, 0.05], [0.02, 1, 0.1], [0.2, 0.05, 0.7]])
    p = tr.problems.multigroup_impulse(beta=beta)
    R0 = reproduction_number(p, "I", {"I": p["S"] * (p["beta"] @ p["I"])}, {"u": 0})
    assert pytest.approx(tr.problems.multigroup_r0(beta=beta)) == R0
    assert R0.formula is None
    nudged = beta * np.where([[0, 1, 0], [0, 0, 0], [0, 0, 0]], 1 + 1e-6, 1)
    expected = (tr.problems.multigroup_r0(beta=nudged) / R0 - 1) / 1e-6
    assert R0.elasticities["beta[1]"] == pytest.approx(expected, rel=1e-4)
    known, table = tr.problems.multigroup_equilibria(beta=beta), equilibria(p, {"u": 0})
    assert table.iloc[:, :6].to_numpy() == pytest.approx(
        np.array([np.ravel(x) for x in known.values()])
    )
    assert table["stable"].tolist() == [False] * (len(known) - 1) + [True]


def test_a_backward_bifurcation_has_three_equilibria_below_one():
    beta, leak, phi, theta = 25, 0.02, 0.1, 0.001
    p = leaky_vaccine(beta)
    assert reproduction_number(p, "I") == pytest.approx(beta * (theta + leak * phi) / (theta + phi))
    I = sympy.Symbol("I")
    V = phi * (1 - I) / (leak * beta * I + theta + phi)
    expected = sorted(map(float, sympy.solve(beta * (1 - I - V + leak * V) - 1)))
    table = equilibria(p)
    assert table["I"].tolist() == pytest.approx([0, *expected])
    assert table["stable"].tolist() == [True, False, True]


def test_two_strains():
    p, S, A, B, a, b = declare({"S": 1, "A": 0.01, "B": 0.01}, a=2, b=3)
    p.dynamics(S=1 - S - a * S * A - b * S * B, A=a * S * A - A, B=b * S * B - B)
    table = equilibria(p).set_index("S")
    assert table.index.tolist() == pytest.approx([1, 1 / 2, 1 / 3])
    assert table["eigenvalue"].tolist() == pytest.approx([2, 1 / 2, -1 / 3])
    new = {"A": a * S * A, "B": b * S * B}
    assert reproduction_number(p, ["A", "B"], new).formula == sympy.Max(*sympy.symbols("a b"))
    with pytest.warns(UserWarning, match="no elasticities"):
        assert (
            reproduction_number(p, ["A", "B"], new, parameters={"a": 3}).elasticities.isna().all()
        )


def test_two_groups_have_a_formula():
    p = tr.Problem()
    S, I = (
        p.state("S", [60, 39], labels=["young", "old"]),
        p.state("I", [0, 1], labels=["young", "old"]),
    )
    mixing = np.array([[0.3, 0.1], [0.05, 0.2]])
    p.flow("S", "I", p.parameter("q", 1) * S * (mixing @ (I / (S + I))))
    p.flow("I", None, p.parameter("gamma", 0.1) * I)
    R0, sizes = reproduction_number(p, ["I"]), np.array([60, 40])
    expected = np.linalg.eigvals(sizes[:, None] * mixing / sizes).max()
    assert R0.disease_free.tolist() == pytest.approx([60, 40, 0, 0])
    assert float(R0.formula.subs({"q": 2, "gamma": 0.5})) == pytest.approx(4 * expected)


def test_a_closed_population():
    p = closed_sir()
    R0 = reproduction_number(p, "I")
    assert pytest.approx(3) == R0 and R0.formula == sympy.Symbol("beta") / sympy.Symbol("gamma")
    assert reproduction_number(closed_sir(S=0.49, R=0.5), "I") == pytest.approx(1.5)
    assert reproduction_number(p, "I", at={"S": 0.2}) == pytest.approx(0.6)
    ((_, row),) = equilibria(p).iterrows()
    assert row[["S", "I", "R"]].tolist() == pytest.approx([0.99, 0, 0.01])
    assert not row["isolated"] and not row["stable"]
    p.flow("R", "S", 0.05 * p["R"])
    table = equilibria(p)
    assert table[["S", "I", "R"]].to_numpy() == pytest.approx(
        np.array([[1, 0, 0], [1 / 3, 2 / 9, 4 / 9]])
    )
    assert table["stable"].tolist() == [False, True]


def test_bacteria_are_not_put_back_among_the_people():
    p, S, E, I, R, W, cases = declare({"S": 90, "E": 4, "I": 6, "R": 0, "W": 500, "cases": 6})
    p.flow("S", "E", 0.001 * S * W)
    p.flow("E", "I", E / 2)
    p.flow("I", "R", I / 4)
    p.dynamics(W=0.01 * I - W / 10, cases=E / 2)
    assert reproduction_number(p, ["E", "I", "W"]) == pytest.approx(0.001 * 100 * 0.01 * 4 * 10)


@pytest.mark.parametrize("shedding", [0.05, 0.25, 3])
def test_nor_are_they_when_no_one_is_counted_as_recovered(shedding):
    p, S, I, B, xi, g = declare({"S": 0.99, "I": 0.01, "B": 5}, xi=shedding, g=0.25)
    p.dynamics(S=-S * B, I=S * B - g * I, B=xi * I - B)
    assert reproduction_number(p, ["I", "B"], {"I": S * B}) == pytest.approx(4 * shedding)


def test_a_count_of_reported_cases_changes_nothing():
    p, S, E, I, _ = declare({"S": 700, "E": 100, "I": 200, "reported": 0})
    p.dynamics(S=I / 5 - S * I / 1000, E=S * I / 1000 - E / 2, I=E / 2 - I / 5, reported=E / 20)
    assert reproduction_number(p, ["E", "I"], {"E": S * I / 1000}) == pytest.approx(5)


def test_a_guard_at_zero_has_the_slope_from_above():
    p, S, I, beta = declare({"S": 0.99, "I": 0.01}, beta=0.6)
    new = beta * S * ca.fmax(I, 0)
    p.dynamics(S=0.1 * (1 - S) - new, I=new - 0.1 * I - ca.if_else(I > 0, 0.3 * I, 0))
    R0 = reproduction_number(p, "I", {"I": new})
    assert (R0, R0.formula.subs("beta", 2), R0.elasticities["beta"]) == pytest.approx((1.5, 5, 1))
    assert equilibria(p)["stable"].tolist() == [False, True]


def test_flows_from_the_outside_are_infections_unless_they_are_shedding():
    p, S, I, J, W = declare({"S": 1, "I": 0, "J": 0, "W": 0})
    p.flow("S", "I", S * (I + W))
    p.flow(None, "I", 0.2 * I)
    p.flow(None, "J", 3 * J * (1 - J))
    p.flow(None, "W", 0.5 * I)
    p.dynamics(I=-I, J=-J, W=-W)
    matrix = reproduction_number(p, ["I", "J", "W"]).matrix
    assert np.diag(matrix) == pytest.approx([1.7, 3, 0])


def test_elasticities_in_a_closed_population():
    p, S, V, I, e, b, d = declare({"S": 0.5, "V": 0.3, "I": 0.2}, e=0.3, b=0.01, d=0.01)
    p.flow("S", "I", S * I)
    p.flow("V", "I", e * V * I)
    p.dynamics(S=(b - d) * S, I=-I)
    found = reproduction_number(p, "I").elasticities
    assert found["e"] == pytest.approx(0.09 / 0.79) and found[["b", "d"]].isna().all()
    with pytest.raises(tr.ModelError, match="would run out"):
        reproduction_number(closed_sir_with_deaths(), "I")


def closed_sir_with_deaths():
    p = closed_sir()
    p.flow("S", None, 0.01 * p["S"])
    return p


def test_a_share_of_the_incidence_on_the_wrong_side_is_noticed():
    p, S, E, I = declare({"S": 99, "E": 0, "I": 1})
    new = S * I / (S + E + I)
    p.dynamics(S=1 - S / 100 - new, E=0.9 * new - E, I=0.1 * new + E - I / 2)
    with pytest.warns(UserWarning, match="'I' has a gain that rises with 'S'"):
        reproduction_number(p, ["E", "I"], {"E": 0.9 * new})
    with pytest.raises(tr.ModelError, match="more infections in 'I'"):
        reproduction_number(p, ["E", "I"], {"E": 0.9 * new, "I": 0.2 * new})


def test_logistic_hosts_and_a_control_that_stays_in_the_formula():
    p, S, I, r, K, beta, cull = declare({"S": 1, "I": 1}, r=0.5, K=1e4, beta=1e-3, cull=0.1)
    u = p.control("u")
    p.dynamics(S=r * S * (1 - S / K) - beta * S * I - u * S, I=beta * S * I - 2 * I)
    R0 = reproduction_number(p, ["I"], {"I": beta * S * I}, {"u": cull})
    assert pytest.approx(4) == R0 and R0.elasticities["cull"] == pytest.approx(-0.25)
    assert float(R0.formula.subs({"r": 2, "K": 10, "beta": 1, "cull": 1})) == 2.5
    table = equilibria(p, {"u": I / 100})
    assert table["S"].tolist() == pytest.approx([0, 1e4, 2000])


def test_states_with_signs():
    p, x, y, z = declare({"x": 1, "y": 1, "z": 1})
    p.dynamics(x=10 * (y - x), y=x * (28 - z) - y, z=x * y - 8 / 3 * z)
    table = equilibria(p)
    assert (
        sorted(table["x"]) == pytest.approx([-(72**0.5), 0, 72**0.5]) and not table["stable"].any()
    )
    p = tr.Problem()
    x = p.state("x", initial=0.5, bounds=(-2, 2))
    p.dynamics(x=x - x**3)
    assert equilibria(p).sort_values("x")["stable"].tolist() == [True, False, True]
    p, x = declare({"x": 1})
    p.dynamics(x=1 + x**2)
    assert equilibria(p).empty


def test_a_centre_and_a_threshold_are_not_stable():
    p, x, y = declare({"x": 2, "y": 1})
    p.dynamics(x=x * (1 - y), y=y * (x - 1))
    assert equilibria(p)["eigenvalue"].tolist() == pytest.approx([1, 1j])
    assert not equilibria(p)["stable"].any()
    p, I = declare({"I": 0.1})
    p.dynamics(I=I * (1 - I) - I)
    assert equilibria(p)[["I", "stable", "isolated"]].values.tolist() == [[0, False, True]]


@pytest.mark.parametrize("start", [0.2, 0.9, 3])
def test_the_greatest_sustainable_yield_is_not_stable(start):
    p, x = declare({"x": start})
    p.dynamics(x=x * (1 - x) - 0.25)
    ((_, row),) = equilibria(p).iterrows()
    assert row["x"] == pytest.approx(0.5) and not row["stable"]


def test_discrete_time():
    p, x, r = declare({"x": 0.1}, r=2.5)
    p.step(every=7, x=r * x * (1 - x))
    for value, is_stable in ((2.5, True), (3.2, False)):
        table = equilibria(p, parameters={"r": value})
        assert table["eigenvalue"].tolist() == pytest.approx([value, 2 - value])
        assert table["stable"].tolist() == [False, is_stable]
    p, S, I = declare({"S": 99, "I": 1})
    new = S * (1 - ca.exp(-0.006 * I))
    p.step(every=7, S=S - new, I=0.6 * I + new)
    assert reproduction_number(p, "I", {"I": new}) == pytest.approx(0.6 / 0.4)


@pytest.mark.parametrize(
    "infected, new, message",
    [
        (["I"], None, "still gains individuals, from 'E'"),
        (["E"], None, "'E' still gains individuals, from .*'I'"),
        (["S", "E", "I"], "infections", "gains births"),
        (["I"], "infections", "not among the infected"),
        (["E", "I"], "twice", "new= has more"),
        (["E", "I"], "net", "gains alone"),
        (["E", "I"], "births", "not zero when no one"),
        (["E", "J"], None, "no state named 'J'"),
        ([], None, "empty"),
    ],
)
def test_a_split_that_breaks_the_method_is_refused(infected, new, message):
    p = seir()
    infections = p["beta"] * p["S"] * p["I"] / (p["S"] + p["E"] + p["I"] + p["R"])
    terms = {"infections": 1, "twice": 2, "net": 1, "births": 1}
    extra = {"net": -p["sigma"] * p["E"], "births": p["S"]}.get(new, 0)
    with pytest.raises(tr.ModelError, match=message):
        reproduction_number(p, infected, new and {"E": terms[new] * infections + extra})


def test_the_recovered_are_not_infected_and_transmission_is_not_left_out():
    with pytest.raises(tr.ModelError, match="'R' would not die out"):
        reproduction_number(closed_sir(), ["I", "R"])
    p = leaky_vaccine(2)
    with pytest.warns(UserWarning, match="rises with 'V'"):
        reproduction_number(p, "I", {"I": p["beta"] * p["S"] * p["I"]})


def test_what_has_no_rest_is_refused():
    p, infections = tuberculosis()
    with pytest.raises(tr.ModelError, match=r"controls=\{'v': 0\}"):
        equilibria(p, {"u": 0})
    with pytest.raises(tr.ModelError, match="No p.flow leads"):
        reproduction_number(p, "I", controls=OFF)
    for rate, message in (
        (lambda p, x: ca.sin(p.t) - x, "p.t"),
        (lambda p, x: -p.delayed(x, 2), "p.delayed"),
    ):
        p, x = declare({"x": 1})
        p.dynamics(x=rate(p, x))
        with pytest.raises(tr.ModelError, match=message):
            equilibria(p)
    p = closed_sir()
    p.flow(None, "S", 0.01 * p["S"])
    with pytest.raises(tr.ModelError, match="does not come to rest|unstable"):
        reproduction_number(p, "I")
    assert reproduction_number(p, "I", at={"S": 1}) == pytest.approx(3)
