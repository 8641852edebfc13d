"""Every public name has a NumPy-style docstring with an example that runs, and useful types."""

import doctest
import inspect
import re
import typing
from functools import cached_property
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString

import transcribe as tr

MODULES = (
    tr,
    tr.analysis,
    tr.problems,
    tr.problems.classics,
    tr.problems.epidemics,
    tr.solvers.indirect,
)
SPECIAL = ("__call__", "__getitem__")
# Users get these from calls, and never make one.
RETURNED = {
    "Solution",
    "Feedback",
    "Report",
    "Finding",
    "Comparison",
    "Fit",
    "Controller",
    "Arc",
    "Isolation",
    "Conditions",
    "ReproductionNumber",
}


def function_of(member):
    if isinstance(member, staticmethod):
        return member.__func__
    return member.func if isinstance(member, cached_property) else getattr(member, "fget", member)


def classes_in_results(member):
    """Ours that its result, or a field of it, is declared to be."""
    function = inspect.unwrap(function_of(member))
    declared = inspect.get_annotations(function)
    texts = [
        getattr(each, "__forward_arg__", each)
        for name, each in declared.items()
        if name == "return" or (inspect.isclass(function) and not name.startswith("_"))
    ]
    known = vars(inspect.getmodule(function))
    found = (known.get(word) for text in texts for word in re.findall(r"\w+", str(text)))
    return [each for each in found if inspect.isclass(each) and "transcribe" in each.__module__]


def public_names():
    """What `__all__` lists, the classes that those return, and the members of all those classes."""
    pending = [getattr(module, name) for module in MODULES for name in module.__all__]
    found = {}
    while pending:
        each = pending.pop()
        if inspect.ismodule(each) or each in found.values():
            continue
        found[function_of(each).__qualname__] = each
        pending += classes_in_results(each)
        for name, member in vars(each).items() if inspect.isclass(each) else ():
            is_member = inspect.isfunction(function_of(member))
            member = function_of(member) if isinstance(member, staticmethod) else member
            pending += [member] * (is_member and (not name.startswith("_") or name in SPECIAL))
    return dict(sorted(found.items()))


PUBLIC = public_names()


def parameters_of(name):
    member = PUBLIC[name]
    function = vars(member).get("__init__") if inspect.isclass(member) else function_of(member)
    if name in RETURNED or function is None:
        return []
    return [each for each in inspect.signature(function).parameters.values() if each.name != "self"]


def test_the_search_finds_what_calls_return():
    assert {*RETURNED, "Fit.intervals", "Solution.scenarios", "Problem.state"} <= PUBLIC.keys()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_complete(name):
    member, parameters = PUBLIC[name], parameters_of(name)
    text = NumpyDocString(inspect.getdoc(member) or "")
    assert len(text["Summary"]) == 1 and text["Examples"]
    listed = [each.name.lstrip("*") for each in text["Parameters"] if each.desc]
    assert listed == [each.name for each in parameters]
    if inspect.isclass(member):
        fields = [each for each in inspect.get_annotations(member) if not each.startswith("_")]
        assert [each.name for each in text["Attributes"]] == fields
    elif inspect.isfunction(member):
        assert bool(text["Returns"]) == (inspect.signature(member).return_annotation != "None")


@pytest.mark.parametrize("name", [name for name in PUBLIC if not inspect.isclass(PUBLIC[name])])
def test_the_types_say_something(name):
    result = inspect.signature(function_of(PUBLIC[name])).return_annotation
    assert result not in ("Any", typing.Any, inspect.Signature.empty)


@pytest.mark.parametrize("name", [name for name in PUBLIC if parameters_of(name)])
def test_no_parameter_takes_anything(name):
    declared = {each.name: each.annotation for each in parameters_of(name)}
    assert inspect.Parameter.empty not in declared.values()
    assert [each for each, kind in declared.items() if re.search(r"\bAny\b", str(kind))] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    report = []
    failed, tried = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert tried and not failed, "".join(report)
    assert any(each.want for each in example.examples) and not list(tmp_path.iterdir())


def test_the_reference_lists_every_name():
    pages = (Path(__file__).parent.parent / "docs" / "reference").glob("*.rst")
    text = "".join(each.read_text(encoding="utf-8") for each in pages)
    whole = re.findall(r"automodule:: (\S+)", text)
    listed = {name for each in MODULES if each.__name__ in whole for name in each.__all__}
    listed |= set(re.findall(r"auto(?:class|function|exception):: \S*?(\w+)(?:\(\))?$", text, re.M))
    assert [name for name in PUBLIC if "." not in name and name not in listed] == []
