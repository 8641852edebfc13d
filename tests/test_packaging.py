import os
import re
import shutil
import subprocess
import sys

from tests.test_manual import ROOT, code_of


def python(code, cwd=ROOT, **environment):
    command = [sys.executable, "-c", code]
    run = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_the_installed_package_works_beside_a_users_own_modules(tmp_path):
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    for name in ("transcribe", "solvers", "problems"):
        shutil.copytree(ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip = ["pip", "install", "--quiet", "--no-deps", "--no-build-isolation", "--no-index"]
    subprocess.run([sys.executable, "-m", *pip, "--target", site, source], check=True)
    work.mkdir()
    for name in ("solvers.py", "problems.py"):
        (work / name).write_text("raise RuntimeError('the user\\'s own module')")

    where = "print(tr.solvers.__file__, len(tr.problems.measles_cases()))"
    output = python(
        f"{code_of(ROOT / 'README.md')}\n{where}", work, PYTHONPATH=str(site), MPLBACKEND="Agg"
    )
    assert "305.049" in output
    assert output.endswith(f"{site / 'transcribe' / 'solvers' / '__init__.py'} 26\n")
    assert (site / "transcribe" / "py.typed").exists()
    assert len(list((site / "transcribe").rglob("*.py"))) == sum(
        len(list((ROOT / name).rglob("*.py"))) for name in ("transcribe", "solvers", "problems")
    )


def test_solving_loads_neither_pandas_nor_matplotlib():
    code = (
        "import sys, transcribe as tr; tr.solve(tr.problems.two_control_sir()); print(*sys.modules)"
    )
    assert not {"pandas", "matplotlib", "joblib"} & set(python(code).split())


def test_imports_run_one_way():
    naming = {
        path.relative_to(ROOT).as_posix()
        for path in (ROOT / "transcribe").rglob("*.py")
        if re.search(r"transcribe(\.| import )(solvers|problems)", path.read_text(encoding="utf-8"))
    }
    assert naming == {"transcribe/__init__.py"}
