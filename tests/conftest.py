import functools

import matplotlib
import pytest
from hypothesis import settings

import transcribe as tr

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=15, deadline=None, database=None)
settings.load_profile("seeded")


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
