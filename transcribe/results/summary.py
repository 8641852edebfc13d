"""Short tables for the terminal and for notebooks."""

from __future__ import annotations

import html
from collections.abc import Sequence

import numpy as np

from transcribe.arrays import Array
from transcribe.host import quiet
from transcribe.results.record import Arc, Record

Rows = Sequence[Sequence[str]]

_MOST_SHOWN = 6
# The price of levels is shown as a share only up to this many times the relaxed cost.
_MOST_TIMES = 100
_SCOPES = {
    "convex": "no policy is better",
    "grid": "no policy on a grid of the states is clearly better",
    "wide": "the best of the strategies tried",
    "local": "other strategies may be better",
}


@quiet
def of_record(record: Record) -> tuple[str, Rows]:
    """A solution's title and rows."""
    start, end = record.edges[[0, -1]]
    rows = [("cost", f"{record.cost:.10g}  (estimated relative error {record.error:.1e})")]
    if record.runs > 1:
        spread = f"{record.error * abs(record.cost):.2g}"
        rows = [
            (
                "cost",
                f"{record.cost:.6g}  (standard error {spread}, over {record.runs:,} fresh runs)",
            )
        ]
    method = f"{len(record.edges) - 1} intervals, {record.scheme}"
    if record.is_discrete:
        method = f"{len(record.edges) - 1} steps"
    if record.iterations:
        method += f", {record.iterations} iterations"
    rows.append(("time", f"{start:.6g} to {end:.6g}  ({method})"))
    if record.omits_noise:
        rows.append(("chance", "left out: this is the noise-free model. Give seed= or runs="))
    elif record.runs == 1:
        rows.append(("chance", "this is one random run"))
    if (relaxed := record.relaxed) is not None:
        # A share of a cost that is all but zero says nothing.
        has_share = abs(record.cost) < _MOST_TIMES * abs(relaxed.cost)
        price = (
            f"  (the levels cost {abs(record.cost / relaxed.cost - 1):.2%})" if has_share else ""
        )
        rows.append(("relaxed", f"{relaxed.cost:.10g}{price}"))
    if record.keeps_constraints:
        rows.append(("scope", f"{record.scope}: {_SCOPES[record.scope]}"))
    if (grid := record.grid) is not None:
        gap = record.cost - grid.value
        share = f"{gap / abs(grid.value):+.2%}" if abs(gap) < abs(grid.value) else f"{gap:+.3g}"
        rows.append(
            ("grid", f"{grid.value:.6g} ± {grid.error:.2g}  (the cost's gap to it is {share})")
        )
    if record.runners_up:
        rows.append(("other optima", numbers(np.array([x.cost for x in record.runners_up]))))
    rows += _of_futures(record)
    for name, constant in record.constants.items():
        if constant.kind != "parameter" and not np.isnan(constant.value).all():
            rows.append((name, numbers(constant.value)))
    for name, time in record.impulses.items():
        rows.append((name, "does not happen" if time is None else f"at t={time:.6g}"))
    for name, series in record.series.items():
        if series.kind == "state":
            rows.append((name, f"{numbers(series.ends[0])} to {numbers(series.ends[1])}"))
        elif tiers := [each for each in record.tiers if [each.control] == series.labels]:
            rows.append(
                (name, ", ".join(f"{x.level:.4g} for a time of {x.time:.4g}" for x in tiers))
            )
        elif len(record.arcs.get(name, ())) == 1:
            arcs = record.arcs[name][0]
            rows.append((name, _sequence(_as_levels(record, name, arcs) if relaxed else arcs)))
        elif series.kind in ("control", "algebraic"):
            values = series(record.edges, *record.mesh_times())
            rows.append((name, f"between {values.min():.4g} and {values.max():.4g}"))
    return f"Solution of {record.name!r}: {record.status}", rows


def _of_futures(record: Record) -> list[tuple[str, str]]:
    rows = [("plans", str(len(record.plans)))] if record.plans else []
    briefs = record.briefs
    if record.runs > 1:
        rows.append(
            ("runs", f"{len(briefs)} are kept as scenarios; what differs is shown as their mean")
        )
        return rows + _of_breaches(record, "")
    if costs := [each.cost for each in briefs]:
        spread = f"with costs from {min(costs):.6g} to {max(costs):.6g}"
        rows.append(("scenarios", f"{len(costs)}, {spread}; what differs is shown as its mean"))
    for name, excess in record.excess.items():
        words = [f"exceeded by {excess:.4g}"] if excess else []
        if record.scenarios:
            own = [
                number
                for number in record.binding()[name]
                if not excess or briefs[number].excess[name]
            ]
            listed = ", ".join([*map(str, own[:_MOST_SHOWN]), *["..."] * (len(own) > _MOST_SHOWN)])
            which = (
                "every scenario"
                if len(own) == len(costs)
                else f"scenario{'s' * (len(own) > 1)} {listed}"
            )
            words = [
                f"exceeded in {which}, by up to {excess:.4g}" if excess else f"binds in {which}"
            ]
        rows += [(name, each) for each in words]
    return rows + _of_breaches(record, ", if the scenarios are independent draws")


def _of_breaches(record: Record, assumption: str) -> list[tuple[str, str]]:
    return [
        (f"breach of {name}", f"a chance of at most {chance:.2%}, with 95% confidence{assumption}")
        for name, chance in record.breach.items()
    ]


def numbers(values: Array) -> str:
    words = [f"{value:.6g}" for value in values.ravel()[:_MOST_SHOWN]]
    if values.size == 1:
        return words[0]
    return "[" + ", ".join(words + ["..."] * (values.size > _MOST_SHOWN)) + "]"


def as_text(title: str, rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)) for row in rows]
    return "\n".join([title, *map(str.rstrip, lines)])


def as_html(title: str, rows: Rows, notes: Sequence[str] = ()) -> str:
    """Everything is escaped, and shielded from the notebook's TeX."""

    def cells(row: Sequence[str]) -> str:
        return "".join(f'<td style="text-align:left">{html.escape(cell)}</td>' for cell in row)

    body = "".join(f"<tr>{cells(row)}</tr>" for row in rows)
    after = "".join(f"<p>{html.escape(each)}</p>" for each in notes)
    heading = f"<b>{html.escape(title)}</b>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}<table>{body}</table>{after}</div>'


def _as_levels(record: Record, name: str, arcs: list[Arc]) -> list[Arc]:
    """Each with its value for its kind, if the control has levels."""
    series = record.series[name]
    if series.coefficients.shape[1] > 1:
        return arcs
    values = series(record.edges, np.array([(arc.start + arc.end) / 2 for arc in arcs]), False)
    return [arc._replace(kind=f"{value:g}") for arc, value in zip(arcs, values[:, 0], strict=True)]


def _sequence(arcs: list[Arc]) -> str:
    parts = [f"{arc.kind} until {arc.end:.4g}" for arc in arcs[:-1][:_MOST_SHOWN]]
    parts += ["..."] * (len(arcs) - 1 > _MOST_SHOWN)
    return ", ".join(
        [*parts, *(f"then {arc.kind}" if parts else f"{arc.kind} throughout" for arc in arcs[-1:])]
    )
