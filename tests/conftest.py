import functools
import signal

import matplotlib
import pytest
from hypothesis import settings

import transcribe as tr
from benchmarks.restatements import jitter_factors

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=15, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--jitter", type=int, help="change every problem's rates by up to 1e-12, with this seed"
    )


def pytest_collection_modifyitems(items):
    """The notebooks take longest. Left to the end, they would keep all workers but one idle."""
    items.sort(key=lambda item: item.originalname != "test_notebooks_run")


@pytest.fixture(scope="session", autouse=True)
def jitter(request):
    """A test that fails with some seeds only has a verdict on a knife's edge."""
    dynamics, seed = tr.Problem.dynamics, request.config.getoption("jitter")

    @functools.wraps(dynamics)
    def jittered(problem, *given, **named):
        before = problem._statement.rates
        dynamics(problem, *given, **named)
        rates, (factor, _) = problem._statement.rates, jitter_factors(seed)
        problem._edit(rates={name: factor * rate for name, rate in rates.items()} | before)

    with pytest.MonkeyPatch.context() as patch:
        if seed is not None:
            patch.setattr(tr.Problem, "dynamics", jittered)
        yield


@pytest.fixture(scope="session")
def solved():
    """(problem, solution) of a catalogue problem, solved once."""

    @functools.cache
    def solve(name, tol=None):
        problem = getattr(tr.problems, name)()
        return problem, tr.solve(problem, tol=tol)

    return solve


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def ctrl_c():
    """Python's own handler, which a process started in the background does not have."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
