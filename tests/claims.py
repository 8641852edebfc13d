"""What the notebook "From case counts to a plan" says, in a simulation by SciPy alone."""

import numpy as np
import pytest
from scipy.integrate import odeint

PEOPLE, BEDS, TODAY, END = 2e6, 1500, 56, 238


def lived(truth, policy):
    """The days of closure, and the most beds that are lacking."""

    def rates(x, _, beta):
        new = beta * x[0] * x[2] / PEOPLE
        return [-new, new - x[1] / 3, x[1] / 3 - x[2] / 6, 0.02 * x[2] / 6 - x[3] / 10]

    levels = [policy("distancing", day + 3) if day >= TODAY else 0 for day in range(0, END, 7)]
    state, peak = [0.85 * PEOPLE, truth["seed"], truth["seed"], 0], 0
    for level in levels:
        week = odeint(
            rates, state, np.linspace(0, 7, 71), (truth["beta"] * (1 - level),), rtol=1e-10
        )
        state, peak = week[-1], max(peak, week[:, 3].max())
    return 7 * np.sum(np.square(levels)), max(peak - BEDS, 0)


def of_the_region(names):
    """`names` are the notebook's variables, once it has run."""
    rows = [row for _, row in names["unseen"].iterrows()]
    nominal, robust = (
        np.array([lived(x, names[plan]) for x in rows]) for plan in ("nominal", "robust")
    )
    for own, trial in zip((nominal, robust), names["trials"].values(), strict=True):
        assert own[:, 1] == pytest.approx(trial["excess of beds"], abs=0.1)
    assert np.mean(nominal[:, 1] > 0) > 0.5 and np.mean(robust[:, 1] > 0) < 1 / 4
    assert robust[0, 0] > 4 / 3 * nominal[0, 0]

    planned_for = names["fit"].sample(30, seed=0)
    assert max(lived(row, names["robust"])[1] for _, row in planned_for.iterrows()) < 0.5

    worlds, loops = names["worlds"], names["loops"]
    weekly = np.array(
        [lived(x, loop) for (_, x), loop in zip(worlds.iterrows(), loops, strict=True)]
    )
    assert weekly[:, 0].max() < robust[0, 0]
    assert weekly[:, 1].max() < nominal[worlds.index, 1].max() / 3
    assert [each.plans[-1]["beta"] for each in loops] == pytest.approx(worlds["beta"], rel=0.02)
