"""Print rows as they come, and keep them for a CSV file."""

from __future__ import annotations

import argparse
import csv
from pathlib import Path
from typing import Any


def parser(name: str, description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    default = Path("benchmark-results") / f"{name}.csv"
    arguments.add_argument("--csv", type=Path, default=default, help=f"default: {default}")
    return arguments


class Table:
    """`columns` gives each column its width, and the format of its numbers."""

    def __init__(self, columns: dict[str, tuple[int, str]]) -> None:
        self._columns = columns
        self.rows: list[dict[str, Any]] = []
        self._print(dict(zip(columns, columns, strict=True)))

    def add(self, **row: Any) -> None:
        self.rows.append(row)
        self._print(row)

    def write(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(self._columns))
            writer.writeheader()
            writer.writerows(self.rows)

    def finish(self, path: Path) -> int:
        """Write the file and return the exit status: 1 if any verdict is a miss."""
        self.write(path)
        misses = sum(row["verdict"].startswith("MISS") for row in self.rows)
        print(f"\n{len(self.rows) - misses} of {len(self.rows)} rows pass. Written to {path}.")
        return int(misses > 0)

    def _print(self, row: dict[str, Any]) -> None:
        cells = []
        for name, (width, style) in self._columns.items():
            value = row.get(name)
            text = (
                format(value, style) if isinstance(value, float) else "" if value is None else value
            )
            cells.append(str(text).ljust(width))
        print("  ".join(cells).rstrip(), flush=True)
