"""What two notebooks say, in simulations by NumPy and SciPy alone."""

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


def in_the_city(betas, level_at):
    """Each run's days of closure and most beds in use, by small binomial steps. The level comes
    from the week's number and the beds in use on each Monday so far."""
    generator, step = np.random.default_rng(0), 1 / 40
    S, I, H = (np.full(len(betas), count) for count in (995_800, 4000, 200))
    closure, most, mondays = 0, H, []
    for week in range(16):
        mondays.append(H)
        level = level_at(week, mondays) + np.zeros(len(betas))
        closure += 7 * level**2
        for _ in range(round(7 / step)):
            cases = generator.binomial(S, step * betas * (1 - level) * I / 1e6)
            ended, discharged = generator.binomial([I, H], step / 8)
            S, I = S - cases, I + cases - ended
            H = H + generator.binomial(ended, 0.008 * 8) - discharged
            most = np.maximum(most, H)
    return closure, most


def of_the_city(names):
    rule, schedule, betas = names["rule"], names["schedule"], names["unseen"]["beta"].to_numpy()

    def by_the_rule(week, mondays):
        reported = mondays[max(week - 1, 0)]
        return np.select([reported > rule["red"], reported > rule["amber"]], [0.6, 0.3])

    def by(plan):
        return lambda week, _: plan("distancing", 7 * week + 3)

    ruled, scheduled = (in_the_city(betas, each) for each in (by_the_rule, by(schedule)))
    for (closure, most), trial in zip((ruled, scheduled), names["trials"].values(), strict=True):
        # Within four standard errors of the difference, in which the worlds are shared.
        apart = closure - trial["days of closure"]
        assert abs(apart.mean()) < 4 * apart.sem() + 1e-9
        assert np.mean(most > 1500) < 0.1 and trial["excess of beds"].gt(0).mean() < 0.1
    assert rule["amber"] == pytest.approx(200, rel=0.1)
    assert ruled[0].mean() / scheduled[0].mean() == pytest.approx(5 / 6, abs=0.05)
    assert ruled[1].max() - 1500 < (scheduled[1].max() - 1500) / 2

    three = names["three"]["beta"].to_numpy()
    slow, _, fast = closures = in_the_city(three, by_the_rule)[0]
    assert slow < scheduled[0][0] < fast
    for loop, closure in zip(names["weekly"], closures, strict=True):
        levels = loop("distancing", np.arange(3, 112, 7))
        assert 7 * np.sum(levels**2) < min(closure, scheduled[0][0])
        assert 1300 < loop["H"].max() <= 1500
