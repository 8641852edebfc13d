"""CPU time and memory of `read_table` beside `pandas.read_csv`, on large files that it makes."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import transcribe as tr
from benchmarks.table import Table, parser
from benchmarks.timing import fresh_processes, peak_megabytes, restart_on_one_thread

_ROWS_AT_ONCE, _PLACES = 100_000, 500
# How many times pandas' own time and memory a reading may take.
_TARGET = 3
# The best of this many counts. They take turns, since the machine's speed drifts.
_RUNS = 3

# For each kind of file, its columns and what pandas must be told about it.
FILES: dict[str, tuple[list[str], dict[str, Any]]] = {
    "cases by place": (["date", "code", "place", "new", "total", "rate"], {}),
    "numbers alone": (["new", "total", "rate", "share"], {}),
    "semicolons": (
        ["date", "place", "new", "total", "rate"],
        {"sep": ";", "decimal": ",", "encoding": "cp1252"},
    ),
    "line list": (["id", "time", "place", "new"], {}),
}


def write(path: Path, name: str, megabytes: float) -> None:
    (columns, dialect), generator, first = FILES[name], np.random.default_rng(0), 0
    while not first or path.stat().st_size < 1e6 * megabytes:
        rows = first + np.arange(_ROWS_AT_ONCE)
        places = pd.Series(rows % _PLACES).astype(str)
        table = pd.DataFrame(
            {
                "id": "case " + pd.Series(rows).astype(str),
                "date": np.datetime64("2000-01-01") + rows // _PLACES,
                "time": np.datetime64("2020-01-01T00:00:00") + 7 * rows,
                "code": places.str.zfill(5),
                "place": "Région " + places,
                "new": pd.Series(generator.poisson(300, len(rows)), dtype="Int64").mask(
                    rows % 97 == 5
                ),
                "total": 13 * rows,
                "rate": generator.random(len(rows)).round(4),
                "share": generator.random(len(rows)),
            }
        )
        table[columns].to_csv(path, mode="a", header=not first, index=False, na_rep="NA", **dialect)
        first += _ROWS_AT_ONCE


def measure(path: Path, name: str, is_ours: bool) -> tuple[float, float, tuple[int, int]]:
    before, started = peak_megabytes(), time.process_time()
    table = tr.read_table(path) if is_ours else pd.read_csv(path, **FILES[name][1])
    return time.process_time() - started, peak_megabytes() - before, table.shape


def main() -> int:
    command = parser("reading", __doc__)
    command.add_argument("--megabytes", type=float, default=200, help="of each file")
    options = command.parse_args()
    restart_on_one_thread()
    table = Table(
        {"file": (14, ""), "rows": (9, ""), "seconds": (7, ".1f"), "pandas_s": (8, ".1f")}
        | {"MB": (5, ".0f"), "pandas_MB": (9, ".0f"), "verdict": (0, "")}
    )
    with fresh_processes() as pool:
        for name in FILES:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "table.csv")
                pool.apply(write, (path, name, options.megabytes))
                runs = [pool.apply(measure, (path, name, each)) for each in _RUNS * (True, False)]
            ours, theirs = min(runs[::2]), min(runs[1::2])
            is_within = max(ours[0] / theirs[0], ours[1] / (theirs[1] or 1)) <= _TARGET
            table.add(
                file=name,
                rows=ours[2][0],
                seconds=ours[0],
                pandas_s=theirs[0],
                MB=ours[1],
                pandas_MB=theirs[1],
                verdict="MISS: wrong"
                if ours[2] != theirs[2]
                else "ok"
                if is_within
                else "MISS: slow",
            )
    return table.finish(options.csv)


if __name__ == "__main__":
    raise SystemExit(main())
