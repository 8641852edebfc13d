"""The solution file: a zip of `record.json` and the numpy arrays that it points to."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from transcribe.errors import DataError
from transcribe.results.record import Arc, Constant, Record, Series

FORMAT = "transcribe solution"
VERSION = 1
_INDEX = "record.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, IndexError)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    draft = target.with_name(f".{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write(record: Record, path: str | os.PathLike[str]) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:

        def encode(value: Any) -> Any:
            if dataclasses.is_dataclass(value):
                return vars(value)
            name = f"{len(archive.namelist())}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)
            return name

        index = json.dumps({"format": FORMAT, "version": VERSION, "record": record}, default=encode)
        archive.writestr(_INDEX, index)


def read(path: str | os.PathLike[str]) -> Record:
    with Path(path).expanduser().open("rb") as file:
        looks_like_zip = file.read(2) == b"PK"
        try:
            with zipfile.ZipFile(file) as archive:
                index = json.loads(archive.read(_INDEX)) if _INDEX in archive.namelist() else None
                if isinstance(index, dict) and index.get("format") == FORMAT:
                    if index["version"] <= VERSION:
                        return _checked(_decode(index["record"], archive))
                    problem = (
                        f"has format version {index['version']}, which is newer than the {VERSION} "
                        "that this release reads. Upgrade transcribe-ocp"
                    )
                else:
                    problem = "is not a solution file; expected one written by Solution.save"
        except (*_DAMAGE, AttributeError, NotImplementedError, RuntimeError, OSError):
            problem = (
                "is truncated or damaged. Save it again, or restore a copy"
                if looks_like_zip
                else "is empty or not a solution file; expected one written by Solution.save"
            )
    raise DataError(f"{path} {problem}.")


def _decode(data: dict[str, Any], archive: zipfile.ZipFile) -> Record:
    def array(name: str | None) -> Any:
        if name is None:
            return None
        with archive.open(name) as member:
            values = np.lib.format.read_array(member, allow_pickle=False)
            # Reading to the end is what checks the CRC.
            member.read()
        return values

    def with_arrays(fields: dict[str, Any], *names: str) -> dict[str, Any]:
        return fields | {name: array(fields[name]) for name in names}

    def series(fields: dict[str, Any]) -> Series:
        return Series(**with_arrays(fields, "coefficients", "ends", "bounds"))

    readers: dict[str, Any] = {
        "series": series,
        "costates": series,
        "path_multipliers": series,
        "point_multipliers": array,
        "constants": lambda fields: Constant(**with_arrays(fields, "value", "sensitivity")),
        "arcs": lambda components: [[Arc(*arc) for arc in arcs] for arcs in components],
    }
    fields = with_arrays(data, "edges", "jumps")
    for field, reader in readers.items():
        fields[field] = {name: reader(value) for name, value in data[field].items()}
    fields["hamiltonian"] = data["hamiltonian"] and series(data["hamiltonian"])
    return Record(**fields)


def _checked(record: Record) -> Record:
    for series in (*record.series.values(), *record.costates.values()):
        if series.coefficients.shape[::2] != (len(record.edges) - 1, len(series.labels)):
            raise ValueError("shapes disagree")
    return record
