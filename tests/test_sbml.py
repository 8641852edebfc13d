"""Problem.from_sbml, on small models with closed forms."""

import gzip
import math
import sys

import numpy as np
import pytest

import transcribe as tr

libsbml = pytest.importorskip("libsbml")

TIMES = np.array([0, 0.4, 1.3, 2])
MATHML = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
# The lists of a model, in the order that Level 2 requires.
LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "compartment ": "Compartments",
    "species ": "Species",
    "parameter ": "Parameters",
    "initialAssignment": "InitialAssignments",
    ("assignmentRule", "rateRule", "algebraicRule"): "Rules",
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}


def maths(formula):
    if formula.startswith("<"):
        return MATHML.format(formula)
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def element(tag, inside="", **attributes):
    spelt = {k: str(x).lower() if isinstance(x, bool) else x for k, x in attributes.items()}
    listed = " ".join(f'{key}="{x}"' for key, x in spelt.items() if x is not None)
    return f"<{tag} {listed}>{inside}</{tag}>"


def parameter(key, value=None, constant=True):
    return element("parameter", id=key, value=value, constant=constant)


def compartment(size=2, constant=True, **others):
    return element("compartment", id="V", size=size, constant=constant, **others)


def species(key, **others):
    flags = dict.fromkeys(["hasOnlySubstanceUnits", "boundaryCondition", "constant"], False)
    return element("species", id=key, compartment="V", **flags | others)


def assigned(key, formula):
    return element("assignmentRule", maths(formula), variable=key)


def rate(key, formula):
    return element("rateRule", maths(formula), variable=key)


def initially(key, formula):
    return element("initialAssignment", maths(formula), symbol=key)


def algebraic(formula):
    return element("algebraicRule", maths(formula))


def output(key, formula):
    return [parameter(key, constant=False), assigned(key, formula)]


def state(key, start, formula):
    return [parameter(key, start, constant=False), rate(key, formula)]


def share(key, stoichiometry=1, constant=True, **others):
    return element(
        "speciesReference", species=key, stoichiometry=stoichiometry, constant=constant, **others
    )


def reaction(law, reactants="", products="", local="", **others):
    lists = {"Reactants": reactants, "Products": products}
    inside = "".join(element(f"listOf{name}", each) for name, each in lists.items() if each)
    if law:
        inside += element("kineticLaw", maths(law) + local)
    return element("reaction", inside, id="J", reversible=False, **others)


def event(trigger, key="E", delay=None, is_true_before=True, remembers=True, **values):
    inside = element("trigger", maths(trigger), initialValue=is_true_before, persistent=True)
    inside += element("delay", maths(delay)) if delay else ""
    changes = [element("eventAssignment", maths(x), variable=k) for k, x in values.items()]
    inside += element("listOfEventAssignments", "".join(changes))
    return element("event", inside, id=key, useValuesFromTriggerTime=remembers)


def document(*parts, level=(3, 2), root="", **attributes):
    flat = [each for part in parts for each in ([part] if isinstance(part, str) else part)]
    groups = {name: [x for x in flat if x[1:].startswith(tags)] for tags, name in LISTS.items()}
    lists = [element(f"listOf{name}", "".join(each)) for name, each in groups.items() if each]
    address = "http://www.sbml.org/sbml/level{}/version{}".format(*level) + "/core" * (level[0] > 2)
    model = element("model", "".join(lists), **attributes)
    return f'<sbml xmlns="{address}" level="{level[0]}" version="{level[1]}" {root}>{model}</sbml>'


@pytest.fixture
def load(tmp_path):
    def load(content, controls=None):
        path = tmp_path / "modèle 模型.xml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        p = tr.Problem.from_sbml(path, controls=controls)
        p.horizon(2)
        return p

    return load


def assert_gives(run, **expected):
    for name, values in expected.items():
        assert run(name, TIMES) == pytest.approx(values + 0 * TIMES, rel=1e-6, abs=1e-9), name


T, DECAY = TIMES, np.exp(-TIMES)
GROWING = [compartment(constant=False), rate("V", "1")]
# For each model: its parts, and the closed forms.
MODELS = {
    "concentrations and amounts": (
        [
            compartment(),
            species("A", initialAmount=6),
            species("B", initialConcentration=1, hasOnlySubstanceUnits=True),
            reaction("A * V", share("A"), share("B", 2)),
        ],
        {"A": 3 * DECAY, "B": 2 + 12 * (1 - DECAY), "V": 2, "J": 6 * DECAY},
    ),
    "boundary species, and one on both sides": (
        [
            compartment(),
            species("A", initialAmount=6, boundaryCondition=True),
            species("B", initialConcentration=1),
            reaction("A", share("A") + share("B"), share("B", 3)),
        ],
        {"A": 3, "B": 1 + 3 * T},
    ),
    "a compartment that grows": (
        [
            *GROWING,
            species("A", initialConcentration=3),
            species("B", initialAmount=4, constant=True),
            species("C", initialConcentration=1, boundaryCondition=True),
            species("D", initialAmount=2),
            rate("D", "1"),
            reaction("A * V", share("A")),
            *output("slope", "rateOf(C)"),
        ],
        {"A": 6 * DECAY / (2 + T), "amount of A": 6 * DECAY, "B": 4 / (2 + T), "D": 1 + T}
        | {"C": 2 / (2 + T), "slope": -2 / (2 + T) ** 2},
    ),
    "no dimensions": (
        [
            compartment(None, spatialDimensions=0),
            species("A", initialAmount=3),
            reaction("A", share("A")),
        ],
        {"A": 3 * DECAY},
    ),
    "assignments in any order": (
        [
            compartment(),
            species("A", initialAmount=6),
            *(parameter("a", 9), parameter("b"), state("x", 9, "-x"), output("y", "2 * x + time")),
            *(
                initially("a", "y + A"),
                initially("x", "b"),
                initially("b", "3"),
                initially("V", "b"),
            ),
        ],
        {"a": 8, "A": 2, "y": 6 * DECAY + T},
    ),
    "local parameters and functions": (
        [
            element("functionDefinition", maths("lambda(k, A, k - A)"), id="less"),
            *(compartment(1), species("A", initialAmount=1), parameter("k", 5)),
            reaction(
                "less(2 * k, k) * A + rateOf(k)",
                share("A"),
                local=element("listOfLocalParameters", element("localParameter", id="k", value=1)),
            ),
        ],
        {"A": DECAY, "k": 5, "J.k": 1},
    ),
    "a stoichiometry with a rule": (
        [
            *(compartment(1), species("A", initialAmount=0), rate("n", "2")),
            reaction("1", products=share("A", constant=False, id="n")),
        ],
        {"A": T + T**2, "n": 1 + 2 * T},
    ),
    "nothing changes": ([parameter("t", 2), parameter("t_", 3), parameter("spare")], {"t__": 2}),
    "rules with no maths": (
        [
            parameter("x", 3, constant=False),
            element("rateRule", variable="x"),
            element("initialAssignment", symbol="x"),
            element("algebraicRule"),
        ],
        {"x": 3},
    ),
    "an algebraic rule": (
        [state("x", 0, "z"), parameter("z", -1, constant=False), algebraic("z^2 - (1 + time)^2")],
        {"z": -1 - T, "x": -T - T**2 / 2},
    ),
    "a root chosen by an initial assignment": (
        [parameter("z", 1, constant=False), initially("z", "-2"), algebraic("z^2 - 4")],
        {"z": -2},
    ),
    "a size from an algebraic rule": (
        [compartment(1, False), species("A", initialConcentration=3), algebraic("V - 2 - time")],
        {"A": 6 / (2 + T)},
    ),
    "delays": (
        [
            *(
                state("x", 1, "delay(x, 1)"),
                output("y", "time^2"),
                output("z", "delay(y, time / 2)"),
            ),
            *(output("w", "delay(x + y, 3)"), parameter("first"), initially("first", "2 * x")),
        ],
        {"x": 1 + T + np.maximum(T - 1, 0) ** 2 / 2, "z": T**2 / 4, "w": 1 + (T - 3) ** 2},
    ),
    "events at fixed times": (
        [
            *(*GROWING, species("A", initialAmount=0), state("x", 0, "k")),
            *(parameter("k", 1, False), parameter("late", 0, False), parameter("n", 0, False)),
            event("time >= 0.4", k="3", x="k", A="1"),
            event("1.3 < time", "F", late="1"),
            event("time >= 0", "G", delay="1", is_true_before=False, remembers=False, n="x"),
            event("time >= 0", "H", k="99"),
        ],
        {"x": np.where(T > 0, 3 * T - 0.2, 0), "A": (T > 0) * 2.4 / (2 + T)}
        | {"late": T > 1.3, "n": 2.8 * (T > 1)},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_closed_forms(load, name):
    parts, expected = MODELS[name]
    assert_gives(tr.simulate(load(document(*parts))), **expected)


def test_conversion_factors(load):
    both = [species("A", initialAmount=0), species("B", initialAmount=0, conversionFactor="own")]
    parts = compartment(), both, parameter("own", 6), parameter("common", 4)
    text = document(*parts, reaction("1", share("A"), share("B")), conversionFactor="common")
    assert_gives(tr.simulate(load(text)), A=-2 * T, B=3 * T)


def test_level_2(load):
    varying = element("speciesReference", element("stoichiometryMath", maths("time")), species="A")
    half = maths('<cn type="rational">1<sep/>2</cn>')
    products = varying + element(
        "speciesReference", element("stoichiometryMath", half), species="B"
    )
    local = element("listOfParameters", parameter("k", 4))
    both = species("A", initialAmount=0), species("B", initialAmount=0)
    text = document(compartment(), *both, reaction("k", "", products, local), level=(2, 4))
    assert_gives(tr.simulate(load(text)), A=T**2, B=T)


def test_level_1(load):
    text = """<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model>
      <listOfCompartments><compartment name="V"/></listOfCompartments>
      <listOfSpecies><species name="A" compartment="V" initialAmount="1"/></listOfSpecies>
      <listOfParameters><parameter name="y" value="0"/></listOfParameters>
      <listOfRules>
        <parameterRule name="y" formula="log(A) + log10(100) + sqr(3) + sqrt(4) + pow(2, 3)"/>
      </listOfRules>
      <listOfReactions><reaction name="J"><listOfReactants>
        <speciesReference species="A" stoichiometry="1" denominator="2"/>
      </listOfReactants><kineticLaw formula="2 * A"/></reaction></listOfReactions>
    </model></sbml>"""
    assert_gives(tr.simulate(load(text)), A=DECAY, y=21 - T)


# With h = 0.5 and n = -7.
FORMULAS = {
    "sec(h) + 2 * csc(h) + 3 * cot(h)": 1 / math.cos(0.5) + 2 / math.sin(0.5) + 3 / math.tan(0.5),
    "sech(h) + 2 * csch(h) + coth(h)": 1 / math.cosh(0.5) + 2 / math.sinh(0.5) + 1 / math.tanh(0.5),
    "arcsec(1 / h) + 2 * arccsc(1 / h) + arccot(-2 * h)": 5 * math.pi / 12,
    "arcsech(h) + 2 * arccsch(2 * h)": math.log((2 + 3**0.5) * (1 + 2**0.5) ** 2),
    "arccoth(1 / h) + arctanh(h) + arcsinh(0 * h) + arccosh(2 * h)": math.log(3),
    "log(2, h) + log10(2000 * h) + ln(exponentiale) + floor(log10(1000))": 6,
    "root(3, n - 1) + sqrt(8 * h) + root(4, 32 * h) + n^2": 51,
    "10 * quotient(n, 2) + rem(n, 2)": -31,
    "factorial(-n) + factorial(0) + factorial(3)": 5047,
    "ceil(h) + 2 * floor(-h) + abs(n) + max(h, n, 3) + min(h, n) + max(h)": 2.5,
    "lt(n, h, 1) + 2 * lt(n, 1, h) + 4 * eq(h, h, 0.5) + 8 * geq(h, h, n) + 16 * (h != n)": 29,
    "xor(h, n, true) + 2 * and(h, n) + 4 * or() + 8 * and() + 16 * implies(h, 0) + 32 * !h": 11,
    "plus() + times() + plus(h) + times(n, h, 2) - -h": -5,
    "piecewise(1, h > 1, 2, h > 0, 3, true) + piecewise(NaN, h > 1, 5) + piecewise(4)": 11,
    "avogadro / 1e23 + 1.5e-3 + pi": 6.02214179 + 0.0015 + math.pi,
    '<cn type="rational">-3<sep/>4</cn>': -0.75,
    "<semantics><ci>h</ci></semantics>": 0.5,
    "<apply><plus/>" + "<ci>h</ci>" * 1200 + "</apply>": 600,
    "-INF": -math.inf,
    "-1 / 0": -math.inf,
    "NaN": math.nan,
    "0 / 0": math.nan,
    "factorial(h)": math.nan,
    "piecewise(1, h > 1)": math.nan,
}


def test_mathml(load):
    outputs = [output(f"y{k}", formula) for k, formula in enumerate(FORMULAS)]
    run = tr.simulate(load(document(parameter("h", 0.5), parameter("n", -7), *outputs)))
    for k, (formula, expected) in enumerate(FORMULAS.items()):
        assert run(f"y{k}", 1) == pytest.approx(expected, rel=1e-12, nan_ok=True), formula


@pytest.mark.parametrize(("last", "has_gap"), [("2 * x >= 3", False), ("2 * x > 3", True)])
def test_pieces_that_leave_no_gap_need_no_nan(load, last, has_gap):
    pieces = f"piecewise(1, x < 0.5, 2, x >= 0.5 && 2 * x < 3, 3, {last})"
    p = load(document(state("x", 0, pieces)))
    assert ("minus one" in repr(p)) == has_gap
    assert tr.simulate(p)("x", 2) == pytest.approx(4.5)


def test_parameters_act_through_assignments_and_events(load):
    parts = [compartment(), species("A", initialAmount=6), parameter("a", 1), parameter("b")]
    parts += [state("x", None, "-x"), initially("x", "b"), initially("b", "2 * a")]
    p = load(document(*parts, parameter("n", 0, False), event("time >= a", n="1")))
    run = tr.simulate(p, parameters={"a": 1.5, "V": 3, "initial amount of A": 12})
    assert_gives(run, x=3 * DECAY, A=4, n=T > 1.5)
    assert run(p["A"] * p["V"], 1) == pytest.approx(12)


def test_a_parameter_becomes_a_control(load):
    parts = parameter("u", 0), parameter("n", 0, False), event("time > 1", n="x")
    p = load(document(*parts, output("push", "u"), state("x", 1, "push")), {"u": (-5, 5)})
    p.minimize(p.integral(p["x"] ** 2 + p["u"] ** 2))
    solution = tr.solve(p)
    assert solution.cost == pytest.approx(math.tanh(2), rel=1e-6)
    assert solution("n", 2) == pytest.approx(math.cosh(1) / math.cosh(2), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "words"),
    [("kk", "Did you mean 'k'"), ("x", "a rule or an event sets it"), ("k", "initial assignment")],
)
def test_what_cannot_be_a_control(load, name, words):
    with pytest.raises(tr.ModelError, match=words):
        load(document(parameter("k", 1), state("x", 1, "k"), initially("x", "k")), {name: (0, 1)})


def package(name, version, required):
    address = f"http://www.sbml.org/sbml/level3/version1/{name}/version{version}"
    return f'xmlns:{name}="{address}" {name}:required="{required}"'


X = state("x", 1, "-x")
VESSEL = [compartment(), species("A", initialAmount=1)]
PLAIN = document(X, name="é $x$ &lt;b&gt;")
REFUSED = {
    "event 'E'.*'x < 0.5'": document(X, event("x < 0.5", x="1")),
    "event 'E'.*'time <= 1'": document(X, event("time <= 1", x="1")),
    "event 'E'.*'time >= x'": document(X, event("time >= x", x="1")),
    "event 'E'.*delay varies": document(X, event("time >= 1", delay="x", x="1")),
    "event 'E'.*before its delay": document(X, event("time >= 1", delay="1", x="2 * x")),
    "event 'E'.*compartment 'V'": document(GROWING, event("time >= 1", V="1")),
    "'E' and 'F'": document(X, event("time >= 1", x="1"), event("time >= 1", "F", x="2")),
    "fast reaction 'J'": document(VESSEL, reaction("A", share("A"), fast=True), level=(3, 1)),
    "constraint 'x > 0'": document(X, element("constraint", maths("x > 0"))),
    "package 'comp'": document(X, root=package("comp", 1, "true")),
    "package 'fbc'": document(X, root=package("fbc", 2, "false")),
    "rule for 'y', a delay whose length varies": document(X, output("y", "delay(x, x)")),
    "delay.*uses time": document(X, initially("x", "time"), output("y", "delay(x, 1)")),
    "'J' has no kinetic law": document(VESSEL, reaction(None, share("A"))),
    "stoichiometry of 'A'": document(VESSEL, reaction("1", share("A", None))),
    "parameter 'k' has no value": document(parameter("k"), state("x", 1, "k")),
    "compartment 'V' has no value": document(compartment(None), VESSEL[1]),
    "'y', 'z'": document(parameter("y", 1, False), parameter("z", 1, False), algebraic("y - z")),
    "not valid SBML.*'k'": document(state("x", 1, "k")),
    "not valid SBML.*[Cc]ircular": document(output("y", "z"), output("z", "y")),
    "not valid SBML.*[Rr]ecursi": document(
        element("functionDefinition", maths("lambda(a, f(a))"), id="f")
    ),
    "not XML": "S,I\n1,2",
    "no element found": "",
    "not SBML.*'html'": "<html/>",
    "no model": PLAIN.partition("<model")[0] + "</sbml>",
    "not valid SBML": "<sbml/>",
    "entity 'a'": '<!DOCTYPE sbml [<!ENTITY a "b">]>' + PLAIN,
    "nested": document(output("y", "<apply><abs/>" * 5000 + "<pi/>" + "</apply>" * 5000)),
    "cannot be read as text": gzip.compress(PLAIN.encode())[:-9],
}


@pytest.mark.parametrize("words", REFUSED)
def test_the_rest_is_refused_by_name(load, words):
    with pytest.raises(tr.ModelError, match=f"(?s){words}"):
        load(REFUSED[words])


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        ('<?xml version="1.0" encoding="UTF-16"?>' + PLAIN).encode("utf-16"),
        ("<?xml version='1.0' encoding='ISO-8859-1'?>" + PLAIN).encode("latin-1"),
        gzip.compress(PLAIN.encode()),
        document(X, root=package("layout", 1, "false")),
    ],
    ids=["BOM", "UTF-16", "Latin-1", "gzip", "layout"],
)
def test_files_of_every_form(load, content):
    p = load(content)
    assert p.name == "modèle 模型"
    assert_gives(tr.simulate(p), x=DECAY)


def test_what_is_no_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        tr.Problem.from_sbml(tmp_path / "absent.xml")
    with pytest.raises(tr.ModelError, match="Expected the path"):
        tr.Problem.from_sbml(PLAIN)


def test_without_libsbml(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=r"transcribe-ocp\[sbml\]"):
        load(PLAIN)


@pytest.mark.parametrize("trigger", ["time > when", "time >= 10 * when"])
def test_an_event_after_the_horizon_does_not_happen(load, trigger):
    p = load(document(parameter("when", 2), parameter("n", 1, False), event(trigger, n="5")))
    assert tr.simulate(p)("n", 2) == 1
    assert tr.simulate(p, parameters={"when": 0.1})("n", [0, 2]) == pytest.approx([1, 5])
