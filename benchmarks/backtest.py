"""Forecasts of Italy's intensive care from each week, beside "no change" and a log-linear trend.

The file has a row a day, with the columns date, cases, ward, icu and deaths. The Dipartimento della
Protezione Civile publishes such figures (pcm-dpc/COVID-19, CC BY 4.0).

The score is the weighted interval score of Bracher, Ray, Gneiting and Reich, "Evaluating epidemic
forecasts in an interval format". Lower is better. The error is the median's, on average. Every
method sees only the rows up to its origin.
"""

from __future__ import annotations

import multiprocessing
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import transcribe as tr
from benchmarks.table import Table, parser
from benchmarks.timing import restart_on_one_thread

_PEOPLE = 59.6e6
# Each fit is to this many weeks, or to all that there are from the first origin on.
_WINDOW, _FIRST_ORIGIN = 9, 6
_AHEAD = (7, 14)
# The trend is fitted to this many days.
_TREND_DAYS = 14
_QUANTILES = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
# The 90% intervals should hold at least this share.
_HELD = 0.8


def read(path: Path) -> pd.DataFrame:
    return tr.read_table(path, index="date")[["cases", "ward", "icu", "deaths"]]


def fitted(returns: pd.DataFrame, guess: Any = None) -> Any:
    """An SEIR model whose R walks from week to week, and so do the shares that need a bed or die:
    testing and the ages of the infected keep changing. Cases and deaths are summed by the week,
    which takes out their weekday pattern."""
    p = tr.Problem("Italy", origin=returns.index[0] - pd.Timedelta(days=1), unit="days")
    week = returns.iloc[:7]
    R, seed = p.parameter("R", 1.2), p.parameter("seed", 5 * week["cases"].mean() / 0.35)
    to_ward, to_icu = p.parameter("to ward", 0.02), p.parameter("to icu", 0.003)
    dying = p.parameter("dying", 0.02)
    S, E = p.state("S", initial=0.9 * _PEOPLE), p.state("E", initial=0.6 * seed)
    I, sick = p.state("I", initial=seed), p.state("sick", initial=0.6 * seed)
    ward = p.state("ward", initial=p.parameter("first ward", week["ward"].iloc[0]))
    icu = p.state("icu", initial=p.parameter("first icu", week["icu"].iloc[0]))
    p.horizon(len(returns) + max(_AHEAD))
    new = R / 5 * S * I / _PEOPLE
    p.dynamics(S=-new, E=new - E / 3, I=E / 3 - I / 5, sick=E / 3 - sick / 3)
    p.dynamics(ward=to_ward * sick / 3 - ward / 12, icu=to_icu * sick / 3 - icu / 12)
    p.output("cases", 0.35 * E / 3)
    p.output("deaths", dying * ward)
    weekly = returns.iloc[6::7].astype(float)
    weekly[["cases", "deaths"]] = returns[["cases", "deaths"]].rolling(7).sum()
    wanted = {"R": (0.3, 4), "seed": (1e3, 1e7), "to ward": (1e-3, 0.5), "to icu": (1e-4, 0.1)}
    wanted |= {"dying": (1e-4, 0.2), "first ward": (10, 1e5), "first icu": (1, 1e4)}
    return tr.fit(
        p,
        weekly,
        wanted,
        noise="negative-binomial",
        counts=["cases", "deaths"],
        drift=dict.fromkeys(["R", "to ward", "to icu", "dying"], 7),
        guess=guess,
        progress=False,
    )


def _no_change(past: Any, ahead: int) -> Any:
    return past[-1] + 0 * ahead


def _trend(past: Any, ahead: int) -> Any:
    days = np.arange(1 - _TREND_DAYS, 1)
    return np.polynomial.Polynomial.fit(days, past[-_TREND_DAYS:], 1)(ahead)


def _baseline(rule: Any, icu: Any, ahead: int) -> Any:
    """Its quantiles are those of its own past errors in the logarithm, with both signs."""
    logs = np.log(icu)
    days = range(_TREND_DAYS, len(logs) - ahead + 1)
    errors = np.array([logs[day - 1 + ahead] - rule(logs[:day], ahead) for day in days])
    return np.exp(rule(logs, ahead) + np.quantile(np.append(errors, -errors), _QUANTILES))


def forecasts(returns: pd.DataFrame, weeks: int) -> list[dict[str, Any]]:
    """From the end of this many weeks."""
    warnings.simplefilter("ignore", tr.AccuracyWarning)
    known, rows = returns.iloc[: 7 * weeks], []
    fit = fitted(known.iloc[-7 * _WINDOW :])
    dates = known.index[-1] + pd.to_timedelta(_AHEAD, unit="D")
    ours = fit.forecast(dates, _QUANTILES)["icu"].to_numpy()
    for ahead, date, own in zip(_AHEAD, dates, ours, strict=True):
        truth, icu = returns["icu"][date], known["icu"].to_numpy()
        methods = {"no change": _no_change, "trend": _trend}
        found = {"fit": own, **{k: _baseline(rule, icu, ahead) for k, rule in methods.items()}}
        for method, quantiles in found.items():
            # Twice the mean pinball loss is the weighted interval score.
            score = 2 * np.mean(((truth < quantiles) - _QUANTILES) * (quantiles - truth))
            low, high = quantiles[np.isin(_QUANTILES.round(3), [0.05, 0.95])]
            rows.append({"days": ahead, "method": method, "score": score})
            rows[-1] |= {
                "error": abs(np.median(quantiles) - truth),
                "held": low <= truth <= high,
                "status": fit.status,
            }
    return rows


def main() -> int:
    command = parser("backtest", __doc__)
    command.add_argument("returns", type=Path, help="the CSV file")
    options = command.parse_args()
    restart_on_one_thread()
    returns = read(options.returns)
    origins = range(_FIRST_ORIGIN, (len(returns) - max(_AHEAD)) // 7 + 1)
    with multiprocessing.get_context("spawn").Pool() as pool:
        found = pool.map(partial(forecasts, returns), origins, chunksize=1)
    statuses = pd.Series([each[0]["status"] for each in found]).value_counts()
    print(f"{len(origins)} origins, with the statuses {statuses.to_dict()}\n")
    rows = pd.DataFrame([row for each in found for row in each])
    means = rows.groupby(["days", "method"])[["score", "error", "held"]].mean()
    columns = {
        "days": (4, ""),
        "method": (9, ""),
        "score": (6, ".1f"),
        "error": (6, ".1f"),
        "held": (5, ".0%"),
    }
    table = Table(columns | {"verdict": (0, "")})
    for (days, method), score, error, held in means.itertuples():
        is_best = score <= means.loc[days, "score"].min()
        verdict = "MISS: beaten" if not is_best else "MISS: too narrow" if held < _HELD else "ok"
        table.add(
            days=days,
            method=method,
            score=score,
            error=error,
            held=held,
            verdict=verdict * (method == "fit"),
        )
    return table.finish(options.csv)


if __name__ == "__main__":
    raise SystemExit(main())
