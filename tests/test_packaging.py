import ast
import graphlib
import os
import re
import shutil
import subprocess
import sys

from tests.test_manual import ROOT, code_of
from transcribe.solvers.refinement.steps import STEPS
from transcribe.solvers.starts.ladder import RUNGS

FOLDERS = ("transcribe", "solvers", "problems", "analysis")


def python(code, cwd=ROOT, **environment):
    command = [sys.executable, "-c", code]
    run = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_the_installed_package_works_beside_a_users_own_modules(tmp_path):
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip = ["pip", "install", "--quiet", "--no-deps", "--no-build-isolation", "--no-index"]
    subprocess.run([sys.executable, "-m", *pip, "--target", site, source], check=True)
    work.mkdir()
    for name in ("solvers.py", "problems.py", "analysis.py"):
        (work / name).write_text("raise RuntimeError('the user\\'s own module')")

    where = "print(tr.solvers.__file__, len(tr.problems.measles_cases()))"
    output = python(
        f"{code_of(ROOT / 'README.md')}\n{where}", work, PYTHONPATH=str(site), MPLBACKEND="Agg"
    )
    assert "305.049" in output
    assert output.endswith(f"{site / 'transcribe' / 'solvers' / '__init__.py'} 26\n")
    assert (site / "transcribe" / "py.typed").exists()
    assert len(list((site / "transcribe").rglob("*.py"))) == sum(
        len(list((ROOT / name).rglob("*.py"))) for name in FOLDERS
    )


def test_solving_loads_no_library_that_it_does_not_need():
    code = (
        "import sys, transcribe as tr; tr.solve(tr.problems.two_control_sir()); print(*sys.modules)"
    )
    assert not {"pandas", "matplotlib", "joblib", "sympy", "libsbml"} & set(python(code).split())


def test_imports_run_one_way():
    naming = {
        path.relative_to(ROOT).as_posix()
        for path in (ROOT / "transcribe").rglob("*.py")
        if re.search(
            r"transcribe(\.| import )(solvers|problems|analysis)", path.read_text(encoding="utf-8")
        )
    }
    assert naming == {"transcribe/__init__.py"}


# From the bottom up. A folder or module imports only those before it.
LAYERS = [
    "errors",
    "hints",
    "host",
    "memory",
    "arrays",
    "data",
    "modelling",
    "importing",
    "trajectory",
    "collocation",
    "simulation",
    "evidence",
    "results",
    "laws",
    "loading",
    "interpreter",
    "ensemble",
    "stochastic",
    "replay",
    "transforms",
    "checking",
    "simulating",
    "comparing",
    "solvers.progress",
    "solvers.monitor",
    "solvers.workers",
    "solvers.backends",
    "solvers.settings",
    "solvers.refinement",
    "solvers.starts",
    "solvers.rivals",
    "solvers.search",
    "solvers.outcome",
    "solvers.diagnosis",
    "solvers.conclusion",
    "solvers.rounding",
    "solvers.outer",
    "solvers.bellman",
    "solvers.wide",
    "solvers.planning",
    "solvers.answering",
    "solvers.chances",
    "solvers.options",
    "solvers.estimation",
    "solvers.tuning",
    "solvers.solve",
    "solvers.control",
    "solvers.derivatives",
    "solvers.indirect",
    "solvers.studies",
    "problems",
    "analysis",
]


def imports_by_module():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removeprefix("transcribe."): path
        for folder in FOLDERS
        for path in (ROOT / folder).rglob("*.py")
        if path.stem != "__init__"
    }
    return {
        module: paths.keys()
        & {
            name.removeprefix("transcribe.")
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{each.name}" for each in node.names))
        }
        for module, path in paths.items()
    }


def test_no_layer_imports_a_higher_one():
    def height(module):
        return next(n for n, layer in enumerate(LAYERS) if f"{module}.".startswith(f"{layer}."))

    pairs = [(module, each) for module, used in imports_by_module().items() for each in used]
    assert len(pairs) > 100
    assert [(module, each) for module, each in pairs if height(each) > height(module)] == []


def test_each_start_and_step_names_a_test_that_exists():
    tests = "".join(path.read_text() for path in (ROOT / "tests").glob("test_*.py"))
    sources = [*(ROOT / "solvers").rglob("*.py"), *(ROOT / "transcribe").rglob("*.py")]
    source = "".join(path.read_text() for path in sources)
    for each in (*RUNGS, *STEPS):
        assert re.search(rf"    {each.__name__}(: \d+)?,  # test_", source), each.__name__
    named = set(re.findall(r"(?<![/\w])test_\w+", source))
    assert {name for name in named if f"def {name}(" not in tests} == set()


def test_no_modules_import_each_other_in_a_circle():
    imports = imports_by_module()
    assert set(graphlib.TopologicalSorter(imports).static_order()) == imports.keys()
