"""The speed problems in a form that every peer can read: functions of lists of scalars."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

INF = float("inf")
Pairs = list[tuple[float, float]]


class Path(NamedTuple):
    """A peer's answer, for its next guess. States and controls have a column for each time."""

    times: Any
    states: Any
    control_times: Any
    controls: Any


@dataclass(frozen=True)
class Statement:
    """`rates(x, u, exp)`, `running(x, u)` and `limit(x, u) <= 0`; `terminal(x, T)` is minimised.

    With `is_free`, `horizon` is only a guess, as `control` always is. `sign` is -1 for a maximum.
    """

    initial: list[float]
    state_bounds: Pairs
    final_bounds: Pairs
    control_bounds: Pairs
    control: list[float]
    horizon: float
    rates: Callable[..., list[Any]]
    running: Callable[..., Any] | None = None
    terminal: Callable[..., Any] | None = None
    limit: Callable[..., Any] | None = None
    is_free: bool = False
    sign: int = 1
    simulate: bool = False
    earlier: Path | None = None

    def helped(self, simulate: bool) -> Statement:
        """With `states >= 0` and, if asked, a simulation as the guess."""
        bounds = [(max(lower, 0.0), upper) for lower, upper in self.state_bounds]
        return replace(self, state_bounds=bounds, simulate=simulate)

    def starting_from(self, path: Path) -> Statement:
        return replace(self, earlier=path, horizon=path.times[-1] if self.is_free else self.horizon)

    def controls(self, fractions: Any) -> Any:
        if self.earlier is None:
            return np.tile(np.array(self.control, dtype=float)[:, None], len(fractions))
        return self._along(fractions, self.earlier.control_times, self.earlier.controls)

    def _along(self, fractions: Any, times: Any, rows: Any) -> Any:
        wanted = np.asarray(fractions) * self.horizon
        return np.array([np.interp(wanted, times, row) for row in np.atleast_2d(rows)])

    def states(self, fractions: Any) -> Any:
        """The guess at these fractions of the horizon, one column each."""
        if self.earlier is not None:
            return self._along(fractions, self.earlier.times, self.earlier.states)
        if not self.simulate:
            return np.tile(np.array(self.initial, dtype=float)[:, None], len(fractions))
        path = solve_ivp(
            lambda _, x: self.rates(x, self.control, np.exp),
            (0, self.horizon),
            self.initial,
            dense_output=True,
        )
        return np.maximum(path.sol(np.asarray(fractions) * self.horizon), 1e-9)


def _sir(x: Any, u: Any, _: Any) -> list[Any]:
    infections = 0.044 * x[0] * x[1] / (x[0] + x[1])
    return [-infections - u[0] * x[0], infections - 0.1 * x[1] - u[1] * x[1]]


def _rocket(x: Any, u: Any, exp: Any) -> list[Any]:
    drag = 310 * x[1] ** 2 * exp(-500 * (x[0] - 1))
    return [x[1], (u[0] - drag) / x[2] - 1 / x[0] ** 2, -2 * u[0]]


def _ring(n: int) -> Statement:
    own = np.linspace(0.25, 0.4, n).tolist()
    infected = [0.01] + [0.001] * (n - 1)

    def rates(x: Any, u: Any, _: Any) -> list[Any]:
        new = [
            x[i] * (own[i] * x[n + i] + 0.02 * (x[n + (i - 1) % n] + x[n + (i + 1) % n]))
            for i in range(n)
        ]
        return [-new[i] - u[i] * x[i] for i in range(n)] + [
            new[i] - 0.1 * x[n + i] for i in range(n)
        ]

    return Statement(
        initial=[0.99 - each for each in infected] + infected,
        state_bounds=[(-INF, INF)] * (2 * n),
        final_bounds=[(-INF, INF)] * (2 * n),
        control_bounds=[(0, 1)] * n,
        control=[0.01] * n,
        horizon=60,
        rates=rates,
        running=lambda x, u: sum(x[n + i] for i in range(n)),
        limit=lambda x, u: sum(u[i] * x[i] for i in range(n)) - 0.01 * n,
    )


_FIXED_TIME = Statement(
    initial=[200, 50],
    state_bounds=[(-INF, INF)] * 2,
    final_bounds=[(-INF, INF)] * 2,
    control_bounds=[(0, 0.2), (0, 0.1)],
    control=[0.1, 0.05],
    horizon=80,
    rates=_sir,
    running=lambda x, u: x[1] + u[0] ** 2 + 10 * u[1] ** 2,
)

STATEMENTS = {
    "two_control_sir": _FIXED_TIME,
    "minimum_time_sir": replace(
        _FIXED_TIME,
        final_bounds=[(-INF, INF), (-INF, 0.01)],
        horizon=50,
        running=None,
        terminal=lambda x, T: T,
        is_free=True,
    ),
    "goddard_cops": Statement(
        initial=[1, 0, 1],
        state_bounds=[(1, INF), (0, INF), (0.6, 1)],
        final_bounds=[(-INF, INF), (-INF, INF), (0.6, 0.6)],
        control_bounds=[(0, 3.5)],
        control=[1.0],
        horizon=0.2,
        rates=_rocket,
        terminal=lambda x, T: -x[0],
        is_free=True,
        sign=-1,
    ),
    **{f"ring_{n}": _ring(n) for n in (3, 10, 30)},
}
